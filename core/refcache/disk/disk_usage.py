"""What takes the cache's disk, and how much of it a prune could give back."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

from refcache.disk.plan import Rule
from refcache.disk.planner import plan_prune
from refcache.disk.survey import Survey
from refcache.entries.entry import Kind


@dataclass(frozen=True)
class Share:
    count: int
    size_bytes: int
    reclaimable_bytes: int  # what the disk would gain, with no borrower harmed


@dataclass(frozen=True)
class DiskUsage:
    """Workspaces on other disks are left out."""

    mirrors: Share
    snapshots: Share
    workspaces: Share
    leftovers: Share  # with the spares
    other_bytes: int  # other files, and what the file system keeps for itself
    free_bytes: int
    disk_bytes: int

    @property
    def reclaimable_bytes(self) -> int:
        shares = (self.mirrors, self.snapshots, self.workspaces, self.leftovers)
        return sum(share.reclaimable_bytes for share in shares)


def disk_usage(survey: Survey) -> DiskUsage:
    freed: Counter[Kind] = Counter()
    freed[Kind.LEFTOVER] = sum(spare.size_bytes for spare in survey.spares)
    for item in plan_prune(replace(survey, spares=()), Rule(older_than=0, workspaces=True)).removed:
        if not item.workspace or item.workspace.on_cache_disk:
            freed[Kind.MIRROR if item.kind is Kind.LFS else item.kind] += item.freed_bytes
    workspaces = [workspace for workspace in survey.workspaces if workspace.on_cache_disk]
    sizes = {
        Kind.MIRROR: [entry.size_bytes for entry in survey.entries if entry.kind is Kind.MIRROR],
        Kind.SNAPSHOT: [entry.size_bytes for entry in survey.entries if entry.kind is Kind.SNAPSHOT],
        Kind.WORKSPACE: [workspace.size_bytes for workspace in workspaces],
        Kind.LEFTOVER: [size for _, size in survey.leftovers] + [spare.size_bytes for spare in survey.spares],
    }
    shares = [Share(len(found), sum(found), freed[kind]) for kind, found in sizes.items()]
    links = [
        file for files in (*survey.shared.values(), *(w.shared_files for w in workspaces)) for file in files
    ]
    counted_twice = sum(file.size for file in links) - sum({file.inode: file.size for file in links}.values())
    known = sum(share.size_bytes for share in shares) - counted_twice
    mirrors, snapshots, checkouts, leftovers = shares
    other = max(survey.disk_bytes - survey.free_bytes - known, 0)
    return DiskUsage(mirrors, snapshots, checkouts, leftovers, other, survey.free_bytes, survey.disk_bytes)
