"""Volumes on this machine's disks that no container has attached."""

from __future__ import annotations

import time
from pathlib import Path

from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kinds.docker_kind import (
    MAY_HOLD_DATA,
    DockerKind,
    Found,
    LocalEngine,
    disk_holding,
    found_in,
    used_during_a_job,
)


class DockerVolumes(DockerKind):
    name = "docker-volume"
    plural = "Docker volumes"
    cost = "Its files are lost for good."
    by_rule = False

    def items_of(self, local: LocalEngine, host: LocalHost, only: str | None = None) -> list[DiskItem]:
        events = local.engine.events(time.time())
        last_event = {event.subject: event.time for event in events if event.type == "volume"}
        items = []
        for volume in local.engine.volumes():
            if volume.folder and not volume.attached:
                used = max(volume.created, last_event.get(volume.name, 0))
                disk = disk_holding(volume.folder, host) or local.disk
                reason = used_during_a_job(used, host) or MAY_HOLD_DATA
                items.append(
                    self.item(
                        Found(local, volume.name), f"volume {volume.name}", disk, volume.size, used, reason
                    )
                )
        return items

    def folders(self, item: DiskItem, host: LocalHost) -> list[Path]:
        found = found_in(item)
        return [Path(found.local.info.root, "volumes", found.id)]

    def remove_from(self, found: Found, item: DiskItem, host: LocalHost) -> None:
        found.local.engine.remove_volume(found.id)
