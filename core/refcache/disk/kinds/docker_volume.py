"""Volumes on this machine's disks that no container has attached."""

from __future__ import annotations

import re
import time
from pathlib import Path

from refcache.agents.known import job_volume
from refcache.base.system.files import read_record
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kinds.docker_kind import (
    MAY_HOLD_DATA,
    DockerKind,
    DockerObject,
    LocalEngine,
    disk_holding,
    found_in,
    record_of,
    used_during_a_job,
    write_record,
)
from refcache.docker.engine import Engine
from refcache.store.directory import Store

_PART = "volumes"
_ANONYMOUS = "[0-9a-f]{64}"


class DockerVolumes(DockerKind):
    name = "docker-volume"
    plural = "Docker volumes"
    cost = "Its files are lost for good."

    def items_of(self, local: LocalEngine, host: LocalHost, only: str | None = None) -> list[DiskItem]:
        events = local.engine.events(time.time())
        last_event = {event.subject: event.time for event in events if event.type == "volume"}
        left_by_jobs = {name for store in host.caches for name in _noted(local.engine, store, "left") or ()}
        items = []
        for volume in local.engine.volumes():
            if volume.folder and not volume.attached and not job_volume(volume.name, volume.labels):
                used = max(volume.created, last_event.get(volume.name, 0))
                disk = disk_holding(volume.folder, host) or local.disk
                reason = used_during_a_job(used, host) or (
                    None if volume.name in left_by_jobs else MAY_HOLD_DATA
                )
                items.append(
                    self.item(
                        DockerObject(local, volume.name),
                        f"volume {volume.name}",
                        disk,
                        volume.size,
                        used,
                        reason,
                    )
                )
        return items

    def note_job_on(self, engine: Engine, host: LocalHost, started: float) -> None:
        """Record the anonymous volumes that this job left behind.

        GitHub's runner removes a service container but not its anonymous volumes, and no later job can refer
        to those. A volume that is still attached when the job ends may belong to a deployed service, so it is
        never recorded as left behind.
        """
        made = {name: when for name, when in engine.volume_times().items() if re.fullmatch(_ANONYMOUS, name)}
        earlier = _noted(engine, host.store, "seen")
        events = (event for event in engine.events(time.time()) if event.time >= started)
        new = {event.subject for event in events if (event.type, event.action) == ("volume", "create")}
        # The engine may have dropped the event, so also compare with the volumes that we saw last time. The
        # time alone is not enough: an older engine reports a volume's last change as its creation time.
        if earlier is not None:
            new.update(name for name in made.keys() - earlier if made[name] >= started)
        left = (new | (_noted(engine, host.store, "left") or set())) & made.keys()
        if left:
            left &= engine.volume_times(only_unattached=True).keys()
        write_record(engine.path, host, {"seen": sorted(made), "left": sorted(left)}, _PART)

    def folders(self, item: DiskItem, host: LocalHost) -> list[Path]:
        found = found_in(item)
        return [Path(found.local.info.root, "volumes", found.id)]

    def remove_from(self, found: DockerObject, item: DiskItem, host: LocalHost) -> None:
        found.local.engine.remove_volume(found.id)


def _noted(engine: Engine, store: Store, field: str) -> set[str] | None:
    names = read_record(record_of(engine.path, store, _PART)).get(field)
    return set(map(str, names)) if isinstance(names, list) else None
