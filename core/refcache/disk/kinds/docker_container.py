"""Containers that have stopped."""

from __future__ import annotations

from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kinds.docker_kind import (
    MAY_HOLD_DATA,
    DockerKind,
    DockerObject,
    LocalEngine,
    used_during_a_job,
)
from refcache.disk.kinds.docker_mounts import note_mounts
from refcache.docker.engine import Engine


class DockerContainers(DockerKind):
    name = "docker-container"
    plural = "Docker containers"
    cost = "What it wrote is lost for good, with its logs. Its volumes stay."
    by_rule = False

    def items_of(self, local: LocalEngine, host: LocalHost, only: str | None = None) -> list[DiskItem]:
        items = []
        for container in local.engine.measured_containers():
            if not container.stopped or only not in (None, container.id):
                continue
            if (used := local.engine.container_last_change(container.id)) is not None:
                reason = used_during_a_job(used, host) or MAY_HOLD_DATA
                found = DockerObject(local, container.id)
                items.append(
                    self.item(
                        found, f"container {container.name}", local.layer_disk, container.size, used, reason
                    )
                )
        return items

    def remove_from(self, found: DockerObject, item: DiskItem, host: LocalHost) -> None:
        found.local.engine.remove_container(found.id)

    def note_job_on(self, engine: Engine, host: LocalHost, started: float) -> None:
        note_mounts(engine, host)
