"""BuildKit's cache: one item for each day of last use, so that the old part can go while jobs build.

A record that is also an image's layer counts with that image, and goes with it.
"""

from __future__ import annotations

import time

from refcache.base.reasons import Reason
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, SparedError
from refcache.disk.kinds.docker_kind import DockerKind, DockerObject, LocalEngine, used_during_a_job
from refcache.docker.objects import BuildRecord

_IN_USE, _RECENT = "in use", "used lately"


class DockerBuildCache(DockerKind):
    name = "docker-build-cache"
    plural = "Docker build cache"
    cost = "Builds run these steps again."

    def items_of(self, local: LocalEngine, host: LocalHost, only: str | None = None) -> list[DiskItem]:
        groups: dict[str, list[BuildRecord]] = {}
        for record in local.engine.build_records():
            if not record.shared:
                groups.setdefault(_group_of(record, host), []).append(record)
        items = []
        for group, records in groups.items():
            used, size = max(record.last_used for record in records), sum(record.size for record in records)
            building = any(record.in_use for record in records)
            reason = Reason.in_use("a build") if building else used_during_a_job(used, host)
            found = DockerObject(local, group, tuple(record.id for record in records))
            if size:
                items.append(self.item(found, f"build cache {group}", local.layer_disk, size, used, reason))
        return items

    def remove_from(self, found: DockerObject, item: DiskItem, host: LocalHost) -> None:
        engine = found.local.engine
        if not engine.remove_build_records(found.parts, item.last_accessed, only_layers=False):
            raise SparedError(Reason.kept("Docker needs it", "other steps are built on these"))


def _group_of(record: BuildRecord, host: LocalHost) -> str:
    if record.in_use or used_during_a_job(record.last_used, host):
        return _IN_USE
    # Recent records get an item of their own. Otherwise one recent build would protect all of today's records
    # from the policy.
    if record.last_used > host.now - host.settings.min_idle:
        return _RECENT
    return time.strftime("of %Y-%m-%d", time.gmtime(record.last_used))
