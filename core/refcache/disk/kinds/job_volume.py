"""Docker volumes that agents make for their jobs. Each counts as the kind of thing that is in it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from refcache.agents.known import is_left_by_an_ended_job, job_volume
from refcache.base.reasons import Reason
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kinds.docker_kind import (
    DockerKind,
    DockerObject,
    LocalEngine,
    disk_holding,
    found_in,
    local_engines,
)
from refcache.docker.connection import EngineError
from refcache.docker.objects import Container, Volume

# While a job starts, there is a moment when its volumes are attached to no container.
_STARTING_SECONDS = 30
_GATE = "the agent that made this volume"


class _JobVolumes(DockerKind):
    says_if_there_is_no_engine = False

    def items_of(self, local: LocalEngine, host: LocalHost, only: str | None = None) -> list[DiskItem]:
        engine = local.engine
        volumes = [volume for volume in engine.unmeasured_volumes() if self._is_ours(volume, only)]
        if not volumes:
            return []
        # Measuring is slow, so it comes before the questions whose answers must be fresh. A recheck skips it.
        sizes = {} if only else {volume.name: volume.size for volume in engine.volumes()}
        containers = engine.containers()
        events = (event for event in engine.events(time.time()) if event.type == "volume")
        last_event = {event.subject: event.time for event in events}
        items = []
        for volume in volumes:
            holders = [container for container in containers if volume.name in container.volumes]
            used = max(volume.created, last_event.get(volume.name, 0), *(c.created for c in holders))
            made = job_volume(volume.name, volume.labels)
            found = DockerObject(local, volume.name, tuple(container.id for container in holders))
            disk = disk_holding(volume.folder, host) or local.disk
            reason = _why_in_use(holders, used, host)
            item = self.item(found, made.label if made else "", disk, sizes.get(volume.name, 0), used, reason)
            items.append(replace(item, cost=self.cost))
        return items

    def _is_ours(self, volume: Volume, only: str | None) -> bool:
        made = job_volume(volume.name, volume.labels)
        return bool(made and made.kind == self.name and volume.folder and only in (None, volume.name))

    def find_again(self, item: DiskItem, host: LocalHost) -> DiskItem | None:
        again = super().find_again(item, host)
        return again and replace(again, size_bytes=item.size_bytes, freeable_bytes=item.freeable_bytes)

    def awaits_setup(self, item: DiskItem, host: LocalHost) -> str:
        makers = (agent for agent in host.agents if agent.path in host.set_up_folders)
        return "" if any(agent.makes_volumes for agent in makers) else _GATE

    def folders(self, item: DiskItem, host: LocalHost) -> list[Path]:
        found = found_in(item)
        return [Path(found.local.info.root, "volumes", found.id)]

    def released_view(self, item: DiskItem) -> object:
        return None

    def remove_from(self, found: DockerObject, item: DiskItem, host: LocalHost) -> None:
        for container in found.parts:
            found.local.engine.remove_container(container)
        found.local.engine.remove_volume(found.id)


def _why_in_use(holders: list[Container], used: float, host: LocalHost) -> Reason | None:
    for container in holders:
        if not is_left_by_an_ended_job(container, host):
            return Reason.in_use(f"the container {container.name} has it")
    return Reason.in_use("a job may be starting") if time.time() - used < _STARTING_SECONDS else None


class WorkspaceVolumes(_JobVolumes):
    name = "workspace"
    plural = "Workspaces in Docker"
    cost = "Its next job checks out again, and builds from scratch."


class CacheVolumes(_JobVolumes):
    name = "job-cache"
    plural = "Job caches in Docker"
    cost = "Its next job runs without it, and makes it again."


class LeftVolumes(_JobVolumes):
    name = "docker-volume"
    plural = "Volumes of killed jobs"
    cost = "The job that it was made for is over."


def repositories_in_volumes(host: LocalHost) -> Iterator[tuple[float, str]]:
    """When each workspace in a volume was made, and the URL of its repository."""
    for local in local_engines(host):
        with suppress(EngineError):
            for volume in local.engine.unmeasured_volumes():
                if (made := job_volume(volume.name, volume.labels)) and made.url:
                    yield volume.created, made.url
