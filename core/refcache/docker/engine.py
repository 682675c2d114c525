"""The requests that refcache makes of an engine. No removal is ever forced."""

from __future__ import annotations

import json
import re
import time
from collections.abc import Callable, Sequence

from refcache.base.events import Work
from refcache.base.lean_typing import TYPE_CHECKING, Any
from refcache.docker import podman
from refcache.docker.connection import Connection, EngineError, RefusedError, SlowEngineError
from refcache.docker.objects import (
    BuildRecord,
    Container,
    Event,
    Image,
    ImageDetails,
    Info,
    Volume,
    with_uses_of_children,
)

if TYPE_CHECKING:
    from typing import TypeVar

    T = TypeVar("T")

GREETING_SECONDS = 2.0
ANSWER_SECONDS = 15.0
MEASURING_SECONDS = 30.0  # the engine walks the files of containers and volumes
REMOVAL_SECONDS = 300.0

# The oldest and newest API versions that we use, as the N in 1.N. After 1.51, the answer of /system/df has
# another format.
_OLDEST, _NEWEST = 40, 51
_WITH_TYPED_USAGE = 42
_WITH_IDENTITY = 53
_SILENT_BUILDS = range(43, 46)  # in these API versions, BuildKit logs no event with containerd's store

_NOT_FOUND = 404
_RECORDS_AT_ONCE = 500


class Engine:
    """An engine that has answered a ping.

    All later requests together may take `seconds`, not counting removals.
    """

    def __init__(self, path: str, work: Work, seconds: float = 90) -> None:
        self.path = path
        self._work = work
        self._deadline = time.monotonic() + seconds
        self._connection = Connection(path, work)
        self._usage: dict[str, Any] = {}
        self._too_slow: dict[str, SlowEngineError] = {}
        headers = self._connection.ask("GET", "/_ping", min(GREETING_SECONDS, seconds / 4)).headers
        if not (version := re.fullmatch(r"1\.(\d{1,4})", headers.get("api-version", ""))):
            raise self._connection.not_understood()
        self._version = int(version[1])
        if self._version < _OLDEST:
            raise EngineError(f"Docker at {path} is too old: refcache needs 19.03 or later.")
        self.reports_builds = self._version not in _SILENT_BUILDS
        self.is_podman = "libpod-api-version" in headers
        self.process = self._connection.peer

    def info(self) -> Info:
        return self._get("/info", Info.read)

    def images(self) -> list[Image]:
        """Return the images, without the intermediate ones that the old builder leaves.

        Docker removes an intermediate image together with the image that is built on it.
        """
        return self._get("/images/json", _each(Image.read))

    def image_details(self, image: str) -> ImageDetails | None:
        version = _WITH_IDENTITY if self._version >= _WITH_IDENTITY else None
        return self._find(f"/images/{image}/json", ImageDetails.read, version=version)

    def layer_sizes(self, image: str) -> tuple[int, ...]:
        """Return the sizes of the image's layers, from the lowest up. Empty layers are left out."""
        steps = self._find(f"/images/{image}/history", _each(lambda step: int(step["Size"]))) or []
        return tuple(size for size in reversed(steps) if size > 0)

    def registry_has(self, reference: str, seconds: float) -> bool | None:
        """Have the engine ask the registry, with no login. None if the answer doesn't tell."""
        try:
            if self.is_podman:
                return self._podmans_registry_has(reference, seconds)
            self._ask("GET", f"/distribution/{reference}/json", self._at_most(seconds))
        except EngineError as error:
            return False if re.search("(?i)manifest unknown|: not found", error.message) else None
        return True

    def _podmans_registry_has(self, reference: str, seconds: float) -> bool | None:
        """Ask Podman whether the registry has the image.

        Podman lacks Docker's request for this, and its image ids are not digests that a registry knows.
        """
        if reference.startswith("localhost/"):  # Podman's prefix for an image with no registry
            return None
        repository, _, image = reference.partition("@")
        digests, layers = self._get(f"/images/{image or reference}/json", podman.digests_and_layers)
        if not layers:  # a list of manifests, for which Podman would answer from its own copy
            return None
        deadline = time.monotonic() + self._at_most(seconds)
        names = [name for name in digests if name.startswith(f"{repository}@")] if image else [reference]
        for name in names:
            try:
                self._connection.ask(
                    "GET", f"/v4.0.0/libpod/manifests/{name}/json", deadline - time.monotonic()
                )
            except RefusedError as refusal:
                if podman.has_fetched_a_manifest(refusal.words):
                    return True
                if name == names[-1]:
                    raise
            else:
                return True
        return None

    def containers(self) -> list[Container]:
        return self._get("/containers/json", _each(Container.read), {"all": "1"})

    def container_last_change(self, container: str) -> float | None:
        return self._find(f"/containers/{container}/json", Container.last_change)

    def container_restarts(self, container: str) -> bool:
        return bool(self._find(f"/containers/{container}/json", Container.restarts))

    def measured_containers(self) -> list[Container]:
        if self.is_podman:
            return self._get("/containers/json", _each(Container.read), {"all": "1", "size": "1"})
        return self._measured("container", "Containers", Container.read)

    def volumes(self) -> list[Volume]:
        if self.is_podman:
            usage = dict(self._measured("volume", "Volumes", podman.volume_usage))
            return self._get("/volumes", lambda listing: podman.volumes(listing, usage))
        return self._measured("volume", "Volumes", Volume.read)

    def unmeasured_volumes(self, *, only_unattached: bool = False) -> list[Volume]:
        """List the volumes quickly, without their sizes.

        The `attached` field of the results is not reliable.
        """
        query = {"filters": json.dumps({"dangling": ["true"]})} if only_unattached else None
        return self._get("/volumes", lambda answer: _each(Volume.read)(answer.get("Volumes")), query)

    def volume_times(self, *, only_unattached: bool = False) -> dict[str, float]:
        """Return each volume's creation time, by name."""
        volumes = self.unmeasured_volumes(only_unattached=only_unattached)
        return {volume.name: volume.created for volume in volumes}

    def build_records(self) -> list[BuildRecord]:
        """BuildKit's records, each before those that it is built on."""
        return with_uses_of_children(self._measured("build-cache", "BuildCache", BuildRecord.read))

    def events(self, until: float) -> list[Event]:
        """Return all the events that the engine remembers, oldest first."""
        query = {"since": "1", "until": f"{until:.9f}"}
        if self.is_podman:
            # If `until` is in the past, Podman ends its answer after about one event, so we leave it out.
            query = {"since": str(int(until - podman.EVENT_SECONDS)), "stream": "false"}
        lines = self._ask("GET", "/events", self._at_most(ANSWER_SECONDS), query).splitlines()
        events = self._read(b"[%s]" % b",".join(filter(None, lines)), _each(Event.read))
        return podman.as_dockers_events(events, self.images) if self.is_podman else events

    def remove_image(self, reference: str) -> None:
        """Given one of an image's several names, this removes only the name."""
        self._ask("DELETE", f"/images/{reference}", REMOVAL_SECONDS)

    def tag_image(self, image: str, tag: str) -> None:
        repository, _, label = tag.rpartition(":")
        self._ask("POST", f"/images/{image}/tag", ANSWER_SECONDS, {"repo": repository, "tag": label})

    def remove_container(self, container: str) -> None:
        self._ask("DELETE", f"/containers/{container}", REMOVAL_SECONDS)

    def remove_volume(self, name: str) -> None:
        self._ask("DELETE", f"/volumes/{name}", REMOVAL_SECONDS)

    def remove_build_records(self, ids: Sequence[str], unused_since: float, *, only_layers: bool) -> int:
        """Remove records from the build cache, and return how many were removed.

        The engine keeps a record that is in use, or that a remaining record is built on. With `only_layers`,
        it also keeps those that belong to an image, and BuildKit's internal ones.
        """
        ids = [record for record in ids if re.fullmatch(r"[a-zA-Z0-9]+", record)]
        removed = 0
        for start in range(0, len(ids), _RECORDS_AT_ONCE):
            # The filter accepts only one value, but that value may be a regular expression.
            pattern = '"^(' + "|".join(ids[start : start + _RECORDS_AT_ONCE]) + ')$"'
            filters = {"id": {pattern: True}}
            # Newer engines round the moment down to a whole second.
            if (idle := time.time() - int(unused_since) - 1.01) > 0:
                filters["until"] = {f"{idle:.3f}s": True}
            query = {"all": "0" if only_layers else "1", "filters": json.dumps(filters)}
            answer = self._ask("POST", "/build/prune", REMOVAL_SECONDS, query)
            removed += self._read(answer, lambda report: len(report.get("CachesDeleted") or ()))
        return removed

    def _measured(self, kind: str, field: str, read: Callable[[Any], T]) -> list[T]:
        """Return the objects of one kind from /system/df, with their sizes.

        An older engine measures everything for each request, so there one answer is reused for all kinds.
        """
        asked = kind if self._version >= _WITH_TYPED_USAGE else ""
        if asked not in self._usage and asked not in self._too_slow:
            try:
                self._usage[asked] = self._ask_for_usage(asked)
            except SlowEngineError:
                self._too_slow[asked] = SlowEngineError(
                    f"Docker at {self.path} is too slow to measure its build cache, containers or volumes."
                )
        if asked in self._too_slow:
            raise self._too_slow[asked]
        return self._read(self._usage[asked], lambda usage: _each(read)(usage.get(field)))

    def _ask_for_usage(self, kind: str) -> bytes:
        deadline = time.monotonic() + self._at_most(MEASURING_SECONDS)
        while True:
            try:
                return self._ask("GET", "/system/df", deadline - time.monotonic(), {"type": kind})
            except RefusedError as refusal:
                # Before Docker 23, only one client at a time may ask.
                if "already running" not in refusal.words:
                    raise
            self._work.check()
            time.sleep(0.1)

    def _at_most(self, seconds: float) -> float:
        return min(seconds, self._deadline - time.monotonic())

    def _ask(
        self,
        method: str,
        target: str,
        seconds: float,
        query: dict[str, str] | None = None,
        version: int | None = None,
    ) -> bytes:
        prefix = f"/v1.{version or min(self._version, _NEWEST)}"
        return self._connection.ask(method, prefix + target, seconds, query).body

    def _get(
        self,
        target: str,
        read: Callable[[Any], T],
        query: dict[str, str] | None = None,
        version: int | None = None,
    ) -> T:
        return self._read(self._ask("GET", target, self._at_most(ANSWER_SECONDS), query, version), read)

    def _find(self, target: str, read: Callable[[Any], T], version: int | None = None) -> T | None:
        """Fetch one object. Return None if it has been removed since it was listed."""
        try:
            return self._get(target, read, version=version)
        except RefusedError as refusal:
            if refusal.status == _NOT_FOUND:
                return None
            raise

    def _read(self, body: bytes, read: Callable[[Any], T]) -> T:
        try:
            return read(json.loads(body))
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
            raise self._connection.not_understood() from None


def _each(read: Callable[[Any], T]) -> Callable[[Any], list[T]]:
    return lambda answers: [read(answer) for answer in answers or ()]
