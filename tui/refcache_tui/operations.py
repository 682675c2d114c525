"""What the admin can ask for, each as a task that goes through Cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from refcache import (
    Borrower,
    Cache,
    Entry,
    Item,
    Outcome,
    Plan,
    RefcacheError,
    Repository,
    Rule,
    Verdict,
)
from refcache.formatting import count, format_size
from refcache_tui.tasks import Task, Tasks


class Operations:
    def __init__(self, cache: Cache, tasks: Tasks) -> None:
        self._cache = cache
        self._tasks = tasks

    def add(self, urls: Sequence[str], *, recursive: bool, lfs: bool) -> None:
        warm = partial(self._cache.warm, recursive=recursive, lfs=lfs, alongside=urls)
        for url in urls:
            self._for_outcomes("warm", self._cache.name_of(url), partial(warm, [url]))

    def fetch(self, repositories: Sequence[Repository]) -> None:
        queued = {task.subject for task in self._tasks.active(ours=True) if task.action == "fetch"}
        for repository in repositories:
            if repository.repository not in queued:
                refresh = partial(self._cache.warm, refresh=repository.entries[:1])
                self._for_outcomes("fetch", repository.repository, refresh)

    def maintain(self, repositories: Sequence[Repository]) -> None:
        for repository in repositories:
            self._for_outcomes(
                "maintain", repository.repository, partial(self._cache.maintain, repository.entries)
            )

    def export_bundles(self, folder: str) -> None:
        self._for_outcomes("export", "all mirrors", partial(self._cache.export_bundles, folder))

    def import_bundles(self, source: str) -> None:
        self._for_outcomes("import", "bundles", partial(self._cache.import_bundles, source))

    def toggle_pins(self, repositories: Sequence[Repository]) -> None:
        pinned = not all(repository.pinned for repository in repositories)

        def pin(task: Task) -> str:
            for repository in repositories:
                self._cache.pin(repository, pinned=pinned)
            return "kept from any removal" if pinned else "may be removed again"

        self._tasks.submit("pin" if pinned else "unpin", subject_of(repositories), pin, quick=True)

    def apply(self, action: str, subject: str, plan: Plan) -> None:
        def apply(task: Task) -> str:
            result = self._cache.apply(plan, on_event=task.hear, cancel=task.cancel)
            task.log.extend(
                f"Removed {_label(item)} ({format_size(item.freed_bytes)})" for item in result.removed
            )
            late = result.spared[len(plan.spared) :]
            task.log.extend(f"Spared {_label(item)}: {item.reason}" for item in late)
            summary = f"removed {count(len(result.removed), 'item')}, freed {format_size(result.freed_bytes)}"
            if failed := next((item for item in late if item.failed), None):
                raise RefcacheError(f"{summary}; one {failed.reason}")
            return summary + (f"; spared {len(late)} ({late[0].reason})" if late else "")

        self._tasks.submit(action, subject, apply, quick=True)

    def save_policy(self, rule: Rule) -> None:
        self._simply("save", "the policy", partial(self._cache.save_policy, rule), "enforced after every job")

    def release(self, borrower: Borrower) -> None:
        self._simply("release", str(borrower.workspace), partial(self._cache.end_lease, borrower), "released")

    def detach(self, entry: Entry, borrower: Borrower) -> None:
        def detach(task: Task) -> str:
            self._cache.detach(entry, borrower, cancel=task.cancel)
            return "no longer depends on the cache"

        self._tasks.submit("detach", str(borrower.path), detach, quick=True)

    def doctor(self, repository: Repository | None, *, repair: bool) -> None:
        def examine(task: Task) -> str:
            entries = repository.entries if repository else None
            findings = self._cache.doctor(entries, repair=repair, on_event=task.hear, cancel=task.cancel)
            task.log.extend(
                f"{finding.verdict:8}  {finding.check}: {finding.message}" for finding in findings
            )
            if problems := [finding for finding in findings if finding.verdict is Verdict.PROBLEM]:
                raise RefcacheError(f"{count(len(problems), 'problem')}. {problems[0].message}")
            repaired = sum(finding.verdict is Verdict.REPAIRED for finding in findings)
            return f"repaired {count(repaired, 'problem')}" if repaired else "healthy"

        self._tasks.submit(
            "repair" if repair else "verify", repository.repository if repository else "the cache", examine
        )

    def _simply(self, action: str, subject: str, do: Callable[[], None], summary: str) -> None:
        def run(task: Task) -> str:
            do()
            return summary

        self._tasks.submit(action, subject, run, quick=True)

    def _for_outcomes(self, action: str, subject: str, do: Callable[..., list[Outcome]]) -> None:
        def run(task: Task) -> str:
            outcomes = do(on_event=task.hear, cancel=task.cancel)
            if errors := [outcome.error for outcome in outcomes if outcome.error]:
                task.log.extend(map(str, errors[1:]))
                raise errors[0]
            if len(outcomes) == 1:
                return outcomes[0].summary
            return count(len(outcomes), "mirror") if outcomes else "there is no mirror to do that to"

        self._tasks.submit(action, subject, run)


def subject_of(repositories: Sequence[Repository]) -> str:
    return (
        repositories[0].repository
        if len(repositories) == 1
        else count(len(repositories), "repository", "repositories")
    )


def _label(item: Item) -> str:
    if item.entry is None:
        return item.name
    commit = f" @{item.entry.commit[:7]}" if item.entry.commit else ""
    return f"{item.kind} {item.entry.repository}{commit}"
