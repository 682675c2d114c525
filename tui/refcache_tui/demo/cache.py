"""The demo's cache. Its mirrors and workspaces are real and tiny, but shown as large. The rest is made up."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from refcache import (
    AgentJob,
    AgentStatus,
    Cache,
    Detail,
    Disk,
    DiskItem,
    DiskReport,
    Entry,
    Expense,
    Folder,
    LargePath,
    LogRecord,
    Plan,
    Reason,
    Repository,
    item_kinds,
    plan_by_name,
)
from refcache.base.units import DAY, MINUTE
from refcache.disk.item import PINNED, Inner
from refcache.disk.kinds.workspace import BUILD_OUTPUT, COST_OF_DEAD_OUTPUT
from refcache.disk.other_files import OTHER, WELL_KNOWN
from refcache_tui.demo import script
from refcache_tui.demo.host import HOST

DISK = "demo:/"  # no real disk can be called that
_GB = 10**9
_MIRROR_BYTES = {
    f"{HOST}/{sample.name}": int(sample.gigabytes * _GB) for sample in (*script.SAMPLES, *script.SHALLOW)
}
_BYTES_A_FILE = 400_000


def pipeline_folder(root: Path, job: script.Job) -> Path:
    return root / f"runner-{job.runner}/_work" / job.repository.partition("/")[2]


class DemoCache(Cache):
    def __init__(self, root: Path) -> None:
        super().__init__(root / "cache")
        self._began = time.time()
        self._jobs = {pipeline_folder(root, job): job for job in script.JOBS}
        things = (self._made_up(thing, root) for thing in script.THINGS if thing.kind in item_kinds())
        self._things = {item.key: item for item in things}
        self._pinned: set[str] = set()
        self._freed: dict[str, int] = {}  # by path, for the history
        self._other_bytes = 0
        self._root = root
        self._cleaned: set[str] = set()  # the workspaces whose build output has gone

    def _made_up(self, thing: script.Thing, root: Path) -> DiskItem:
        size = int(thing.gigabytes * _GB)
        return DiskItem(
            kind=thing.kind,
            key=f"{thing.kind}:{thing.name}",
            name=f"{thing.name}, {thing.agent}" if thing.agent else thing.name,
            where=thing.agent,
            repositories=(f"{HOST}/{thing.repository}",) if thing.repository else (),
            disk=DISK,
            path=root / thing.place if thing.place else None,
            size_bytes=size,
            freeable_bytes=size,
            last_accessed=self._began - thing.days_unused * DAY,
            reason=thing.reason,
            expense=Expense.NOTHING if thing.kind == "runner" else Expense.REBUILD,
        )

    def fill_with_other_files(self) -> None:
        taken = sum(item.own_bytes for item in self.report().items)
        self._other_bytes = (script.DISK_GIGABYTES - script.FREE_GIGABYTES) * _GB - taken

    def disks(self, report: DiskReport | None = None) -> tuple[Disk, ...]:
        if not report:
            return ()
        used, total = (
            self._other_bytes + sum(item.own_bytes for item in report.items),
            script.DISK_GIGABYTES * _GB,
        )
        return (Disk(DISK, total, used, total - used),)

    def report(self, **more: Any) -> DiskReport:
        real = super().report(kinds=lambda kind: not kind.slow)
        things = (
            replace(item, reason=PINNED) if item.key in self._pinned else item
            for item in self._things.values()
        )
        report = replace(
            real,
            cache_disk=DISK,
            items=tuple(map(self._with_build_output, (*map(self._enlarged, real.items), *things))),
            others=tuple(self._other_files()),
            problems=(),
        )
        return replace(report, disks=self.disks(report))

    def _enlarged(self, item: DiskItem) -> DiskItem:
        size = item.size_bytes
        if isinstance(item.detail, Entry):
            size = _enlarged_entry(item.detail).size_bytes
        elif item.path and (job := self._job_in(item.path)):
            size = int(job.gigabytes * _GB)
            used = item.last_accessed if item.reason else self._began - (job.days_ago or 0) * DAY
            item = replace(
                item,
                name=f"{job.repository}, runner-{job.runner}",
                where=f"runner-{job.runner}",
                last_accessed=used,
            )
        return replace(
            item, disk=DISK, size_bytes=size, freeable_bytes=size, others_bytes=0, shared=(), measured=True
        )

    def _with_build_output(self, item: DiskItem) -> DiskItem:
        if item.kind != "workspace" or item.size_bytes < _GB:
            return replace(item, inner=None)
        built = int(item.size_bytes * script.BUILD_OUTPUT)
        if item.key in self._cleaned:
            rest = item.size_bytes - built
            return replace(item, size_bytes=rest, freeable_bytes=rest, inner=None)
        inner = Inner(BUILD_OUTPUT, built, built, built // _BYTES_A_FILE)
        # Jenkins reuses its last job's build output, so removing that is not free.
        if self._began - item.last_accessed > DAY and item.where != "jenkins":
            inner = inner._replace(expense=Expense.NOTHING, cost=COST_OF_DEAD_OUTPUT)
        return replace(item, inner=inner)

    def _other_files(self) -> Iterator[DiskItem]:
        for path, gigabytes, days in script.OTHER_FILES:
            name, advice = WELL_KNOWN.get(path, (path, ""))
            yield DiskItem(
                kind=OTHER,
                key=path,
                name=name,
                disk=DISK,
                path=Path(path),
                size_bytes=int(gigabytes * _GB),
                last_accessed=self._began - days * DAY,
                reason=Reason.kept("refcache never deletes these"),
                cost=advice,
            )

    def with_other_files(self, report: DiskReport, **more: Any) -> DiskReport:
        return report

    def record_sizes(self, report: DiskReport) -> None:
        """Record nothing, because the demo's trend is made up."""

    def agents(self, **more: Any) -> list[AgentStatus]:
        def agent(kind: str, name: str, job: str = "", minutes: float = 0) -> AgentStatus:
            jobs = (AgentJob(job, None, self._began - minutes * MINUTE),) if job else ()
            return AgentStatus(kind, name, self._root / name, "ci", running=True, cached=True, jobs=jobs)

        fetching = any(activity.job == script.FETCHING.name for activity in self.activity())
        problem = "is not set up, so its jobs download everything. Run `refcache setup`."
        return [
            agent("github", "runner-1", script.RUNNING, 14),
            agent("github", "runner-2", script.FETCHING.name if fetching else ""),
            agent("gitlab", "gitlab-1", "pages #3391", 3),
            replace(agent("jenkins", "jenkins"), cached=False, problem=problem, setup_arguments=("setup",)),
        ]

    def found_repositories(self) -> list[str]:
        return [*super().found_repositories(), f"git@{HOST}:acme/docs.git"]

    def _job_in(self, path: Path) -> script.Job | None:
        return None if str(path) in self._freed else self._jobs.get(path) or self._jobs.get(path.parent)

    def measure(self, item: DiskItem, **more: Any) -> DiskItem:
        return item

    def scan(self) -> Iterator[Entry]:
        return map(_enlarged_entry, super().scan())

    def describe(self, repository: Repository) -> Detail:
        detail = super().describe(repository)
        scale = repository.size_bytes / (sum(detail.sizes.values()) or 1)
        return replace(detail, sizes={name: int(size * scale) for name, size in detail.sizes.items()})

    def largest(self, repository: Repository, **more: Any) -> list[LargePath]:
        paths = super().largest(repository, **more)
        scale = 0.9 * repository.entries[0].size_bytes / (sum(path.size_bytes for path in paths) or 1)
        return [LargePath(path.path, int(path.size_bytes * scale), path.deleted) for path in paths]

    def log(self, repository: str | None = None, **more: Any) -> list[LogRecord]:
        return [
            record._replace(freed_bytes=self._freed.get(record.path, record.freed_bytes))
            if record.action == "remove"
            else record
            for record in super().log(repository, **more)
        ]

    def explore(self, subject: DiskItem | Disk, report: DiskReport, **more: Any) -> Folder:
        if isinstance(subject, Disk):
            return _tree(
                DISK,
                report.other_bytes(subject) - sum(item.size_bytes for item in report.others),
                script.OTHER_FOLDERS,
                self._began,
            )
        shares = (
            script.WORKSPACE_FOLDERS if subject.path and self._job_in(subject.path) else script.ANY_FOLDERS
        )
        top = _tree(str(subject.path), subject.size_bytes, shares, subject.last_accessed)
        top.largest_files = [
            (f"{top.location}/{folder}/part-1.bin", int(top.size_bytes * shares[folder]) >> 1, top.changed)
            for folder in sorted(shares, key=lambda folder: -shares[folder])
        ]
        return top

    def dated_files_in(self, folder: Folder) -> list[tuple[str, int, float]]:
        parts = () if folder.folders else range(1, 9)
        return [(f"part-{n}.bin", folder.size_bytes >> n, folder.changed) for n in parts]

    def pin_item(self, item: DiskItem, *, pinned: bool = True) -> None:
        if item.key not in self._things:
            super().pin_item(item, pinned=pinned)
        self._pinned = self._pinned | {item.key} if pinned else self._pinned - {item.key}

    def apply(self, plan: Plan, *, replan: bool = False, **more: Any) -> Plan:
        real, keys = super().report(kinds=lambda kind: not kind.slow), {line.name for line in plan.removed}
        chosen = [item for item in real.items if item.key in keys]
        done = super().apply(plan_by_name(real, chosen, plan.borrowed), **more)
        outputs = {line.name: line.subject.key_in_report for line in plan.removed if line.subject.is_inner}
        self._cleaned.update(outputs.values())
        gone = {line.name for line in done.removed} | (keys & self._things.keys()) | outputs.keys()
        removed = tuple(line for line in plan.removed if line.name in gone)
        self._freed |= {
            str(line.subject.path): line.freed_bytes for line in removed if line.name not in outputs
        }
        self._things = {key: item for key, item in self._things.items() if key not in gone}
        return replace(plan, removed=removed, spared=(*plan.spared, *done.spared))


def _enlarged_entry(entry: Entry) -> Entry:
    size = _MIRROR_BYTES.get(entry.repository, entry.size_bytes)
    return replace(entry, size_bytes=size // 8 if entry.commit else size, measured=True)


def _tree(location: str, size: int, shares: Mapping[str, float], changed: float) -> Folder:
    inside: dict[str, dict[str, float]] = {}
    for path, share in shares.items():
        name, _, rest = path.partition("/")
        inside.setdefault(name, {})[rest] = share
    folders = [
        _tree(
            f"{location.rstrip('/')}/{name}",
            int(size * sum(deeper.values()) / sum(shares.values())),
            deeper,
            changed,
        )
        for name, deeper in inside.items()
        if name
    ]
    return Folder(Path(location).name, location, size, size // _BYTES_A_FILE, folders, changed=changed)
