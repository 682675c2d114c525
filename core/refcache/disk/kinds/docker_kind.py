"""What Docker's four kinds share: this machine's engines, and what running jobs mean for them."""

from __future__ import annotations

import os
import time
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple
from urllib.parse import quote

from refcache.base.reasons import Reason
from refcache.disk.host import LocalHost
from refcache.disk.item import GONE, DiskItem, SparedError
from refcache.disk.kind import ItemKind, Removal, Terms
from refcache.docker.connection import EngineError, RefusedError, SlowEngineError
from refcache.docker.data_folders import layer_folder
from refcache.docker.engine import Engine
from refcache.docker.objects import Info
from refcache.docker.sockets import find_sockets
from refcache.store.directory import Store

MAY_HOLD_DATA = Reason.kept("it may hold data", "no prune removes it", by_name=True)

_NOT_FOUND, _CONFLICT = 404, 409
_NOTING_SECONDS = 4.0
# How long we skip an engine that hung, so that a plan doesn't wait again for each item.
_LEFT_ALONE_SECONDS = 30


@dataclass(frozen=True)
class LocalEngine:
    engine: Engine
    info: Info
    suffix: str  # added to its items' names, to tell them from another engine's
    disk: str  # the disk that holds Docker's data folder
    layer_disk: str
    layer_store: Path
    # A cache that lasts from finding the items through all rechecks, each of which gets a new `engine`.
    memo: dict[str, object] = field(default_factory=dict)


class DockerObject(NamedTuple):
    """An item's `detail`."""

    local: LocalEngine
    id: str
    parts: tuple[str, ...] = ()  # what to remove, in order, if not `id`


class DockerKind(ItemKind):
    title = group = "Docker"
    slow = True
    says_if_there_is_no_engine: ClassVar[bool] = True

    @abstractmethod
    def items_of(self, local: LocalEngine, host: LocalHost, only: str | None = None) -> list[DiskItem]:
        """This kind's items on one engine.

        With `only`, just the item with that id needs to be listed and up to date.
        """

    @abstractmethod
    def remove_from(self, found: DockerObject, item: DiskItem, host: LocalHost) -> None: ...

    def note_job_on(self, engine: Engine, host: LocalHost, started: float) -> None:
        """Record what a job that has used this engine leaves behind."""

    def note_job_end(self, host: LocalHost, started: float) -> None:
        if Engine not in host.memo:
            host.memo[Engine] = list(_engines_used_since(started, host))
        for engine in host.memo[Engine]:
            with suppress(EngineError):
                self.note_job_on(engine, host, started)

    def find(self, host: LocalHost) -> Iterator[DiskItem]:
        if self.says_if_there_is_no_engine and not (local_engines(host) or sockets_of(host)):
            host.note("Docker has no socket on this machine.")
        for local in local_engines(host):
            try:
                yield from self._list(local, host)
            except EngineError as error:
                host.note(str(error))

    def find_again(self, item: DiskItem, host: LocalHost) -> DiskItem | None:
        found = found_in(item)
        local, hung_at = found.local, found.local.memo.get("hung at")
        if isinstance(hung_at, float) and time.monotonic() < hung_at + _LEFT_ALONE_SECONDS:
            raise SlowEngineError(f"Docker at {local.engine.path} didn't answer in time.")
        try:
            items = self._list(replace(local, engine=Engine(local.engine.path, host.work)), host, found.id)
        except SlowEngineError:
            local.memo["hung at"] = time.monotonic()
            raise
        return next((again for again in items if again.key == item.key), None)

    def _list(self, local: LocalEngine, host: LocalHost, only: str | None = None) -> list[DiskItem]:
        """Docker may fail a question about something that is being removed just then, so we ask twice."""
        with suppress(RefusedError):
            return self.items_of(local, host, only)
        return self.items_of(local, host, only)

    def remove(self, item: DiskItem, host: LocalHost, terms: Terms) -> Removal:
        try:
            self.remove_from(found_in(item), item, host)
        except RefusedError as refusal:
            if refusal.status == _CONFLICT:
                raise SparedError(Reason.kept("Docker needs it", refusal.words)) from None
            # If someone else removes an image at the same moment, Docker 20.10 answers 500 and not 404.
            if refusal.status == _NOT_FOUND or not self.find_again(item, host):
                raise SparedError(GONE) from None
            raise
        return Removal(item.size_bytes, item.freeable_bytes)

    def item(
        self, found: DockerObject, name: str, disk: str, size: int, last_used: float, reason: Reason | None
    ) -> DiskItem:
        return DiskItem(
            kind=self.name,
            key=f"{self.name}:{found.local.info.root}:{found.id}",
            name=name + found.local.suffix,
            disk=disk,
            size_bytes=size,
            freeable_bytes=size,
            last_accessed=last_used,
            reason=reason,
            estimated=True,
            detail=found,
        )


def used_during_a_job(last_used: float, host: LocalHost) -> Reason | None:
    """Return an "in use" reason if a job that is still running had started by `last_used`.

    The engine doesn't say who used something, so any such job may have used it.
    """
    earlier = [job for job in host.jobs if job.started <= last_used]
    return Reason.in_use(max(earlier, key=lambda job: job.started).name) if earlier else None


def sockets_of(host: LocalHost) -> list[str]:
    environments = [os.environ, *(agent.variables for agent in host.agents)]
    homes = {
        os.geteuid(): Path(os.path.expanduser("~")),
        **{user.uid: home for user, home in host.users.items()},
    }
    return find_sockets(environments, homes, host.may_look_at)


def _engines_used_since(started: float, host: LocalHost) -> Iterator[Engine]:
    """The engines that a job may have used. Most jobs never use Docker, and shouldn't wait for its lists."""
    if not host.store.keeps_records:
        return
    for socket in sockets_of(host):
        with suppress(EngineError):
            engine = Engine(socket, host.work, _NOTING_SECONDS)
            if not engine.reports_builds or any(
                event.time >= started for event in engine.events(time.time())
            ):
                yield engine


def records_folder(store: Store) -> Path:
    return store.home / "docker"


def record_of(socket: str, store: Store, part: str = "") -> Path:
    """Return the path of one of our records about an engine. The record of its images has no `part`."""
    name = quote(os.uname().nodename + socket, safe="")[-200:]
    return records_folder(store) / (f"{name}.{part}.json" if part else f"{name}.json")


def write_record(socket: str, host: LocalHost, record: dict[str, Any], part: str = "") -> None:
    if host.store.keeps_records:
        host.store.make_dir(records_folder(host.store))
        host.store.write_record(record_of(socket, host.store, part), record)


def disk_holding(folder: str, host: LocalHost) -> str | None:
    """Return the disk that holds the folder.

    Return None if the folder doesn't exist here, as in a container that has only the engine's socket.
    """
    if not folder.startswith("/"):
        return None
    for place in (Path(folder), *Path(folder).parents):
        try:
            os.stat(place)
        except PermissionError:
            continue
        except OSError:
            break
        return host.disk_of(place)
    return None


def found_in(item: DiskItem) -> DockerObject:
    assert isinstance(item.detail, DockerObject)
    return item.detail


def local_engines(host: LocalHost) -> list[LocalEngine]:
    if LocalEngine not in host.memo:
        host.memo[LocalEngine] = _connect_to_all(host)
    return list(host.memo[LocalEngine])


def _connect_to_all(host: LocalHost) -> list[LocalEngine]:
    engines: dict[str, LocalEngine] = {}
    for path in sockets_of(host):
        try:
            local = _connect(path, host)
        except EngineError as error:
            host.note(str(error))
        else:
            # One engine may listen on several sockets.
            engines.setdefault(local.info.root, replace(local, suffix=f", {path}" if engines else ""))
    return list(engines.values())


def _connect(path: str, host: LocalHost) -> LocalEngine:
    engine = Engine(path, host.work)
    info = engine.info()
    layers = layer_folder(info, engine.process)
    disk, layer_disk = disk_holding(info.root, host), disk_holding(layers, host)
    if not (disk and layer_disk):
        raise EngineError(
            f"Docker at {path} keeps its data in {layers if disk else info.root}, which isn't here."
        )
    inside = "containerd" if info.uses_containerd else info.driver
    store = Path(layers, inside) if layers == info.root else Path(layers)
    return LocalEngine(engine, info, "", disk, layer_disk, store)
