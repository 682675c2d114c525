"""Containers that have stopped, and the folders that a container still needs."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Reason
from refcache.disk.kinds.docker_kind import (
    MAY_HOLD_DATA,
    DockerKind,
    Found,
    LocalEngine,
    sockets_of,
    used_during_a_job,
)
from refcache.docker.connection import EngineError
from refcache.docker.engine import Engine

_PATIENCE_SECONDS = 8  # a job may be waiting for room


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
                found = Found(local, container.id)
                items.append(
                    self.item(
                        found, f"container {container.name}", local.layer_disk, container.size, used, reason
                    )
                )
        return items

    def remove_from(self, found: Found, item: DiskItem, host: LocalHost) -> None:
        found.local.engine.remove_container(found.id)


def why_a_container_needs(folder: Path, host: LocalHost) -> Reason | None:
    """The kernel knows only those that run now, and a full disk is what stops a service.

    One with no restart policy that has ended is a build's, and never comes back.
    """
    for socket in sorted(set(sockets_of(host)) - host.given_up_on):
        try:
            engine = Engine(socket, host.work, _PATIENCE_SECONDS)
            for container in engine.containers():
                mounts_it = any(
                    Path(os.path.realpath(path)).is_relative_to(folder) for path in container.binds
                )
                if mounts_it and (not container.stopped or engine.container_restarts(container.id)):
                    return Reason.in_use(f"the container {container.name} mounts it")
        except EngineError:
            host.given_up_on.add(socket)
    return None
