"""What the admin can ask for, each as a task that goes through Cache."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from refcache import (
    Borrower,
    Cache,
    DiskItem,
    Entry,
    GitError,
    InputError,
    Item,
    Outcome,
    Plan,
    RefcacheError,
    Repository,
    Rule,
    UrlList,
    Verdict,
    plan_prune,
)
from refcache.formatting import count, format_size
from refcache_tui.work.tasks import Task, Tasks, reason_first


class Operations:
    def __init__(self, cache: Cache, tasks: Tasks) -> None:
        self._cache = cache
        self._tasks = tasks
        self._by_host: dict[str, Cache] = {}

    def give_token(self, server: str, token: str) -> None:
        """Use a token for this server only, until the UI ends. Tasks that the server refused are retried."""
        credentials = self._cache.credentials._replace(token=token, server_url=server)
        self._by_host[_host(self._cache.name_of(f"{server}/_"))] = self._cache.with_credentials(credentials)
        for task in self._tasks.refused():
            if task.refused_by == server:
                self._tasks.retry(task)

    def warm(self, listed: UrlList, *, recursive: bool, lfs: bool) -> None:
        def warm(url: str, **watching: Any) -> list[Outcome]:
            cache = self._cache_for(self._cache.name_of(url))
            return cache.warm([url], recursive=recursive, lfs=lfs, alongside=listed.repositories, **watching)

        def name_bad_lines(task: Task) -> str:
            task.log.extend(listed.problems[1:])
            raise InputError(listed.problems[0])

        for url in listed.repositories:
            self._for_outcomes("warm", self._cache.name_of(url), partial(warm, url), url)
        if listed.problems:
            self._tasks.submit("warm", count(len(listed.problems), "bad line"), name_bad_lines)

    def fetch(self, repositories: Sequence[Repository]) -> None:
        def refresh(repository: Repository, **watching: Any) -> list[Outcome]:
            return self._cache_for(repository.repository).warm(refresh=repository.entries[:1], **watching)

        queued = {task.subject for task in self._tasks.active(ours=True) if task.action == "fetch"}
        for repository in repositories:
            if repository.repository not in queued:
                self._for_outcomes(
                    "fetch", repository.repository, partial(refresh, repository), repository.url
                )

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
        steps = [partial(self._cache.pin, repository, pinned=pinned) for repository in repositories]
        self._pin(subject_of(repositories), steps, pinned)

    def pin(self, subject: str, items: Sequence[DiskItem], *, pinned: bool) -> None:
        self._pin(subject, [partial(self._cache.pin_item, item, pinned=pinned) for item in items], pinned)

    def _pin(self, subject: str, steps: Sequence[Callable[[], None]], pinned: bool) -> None:
        def pin(task: Task) -> str:
            for step in steps:
                step()
            return "kept from any removal" if pinned else "may be removed again"

        self._tasks.submit("pin" if pinned else "unpin", subject, pin, quick=True)

    def remove(self, subject: str, plan: Plan) -> None:
        self._tasks.submit("remove", subject, partial(self._apply, plan), quick=True)

    def prune(self, plan: Plan | None, rule: Rule, kept: Collection[str]) -> None:
        """Start a prune. Without a plan, one is made as soon as everything has been measured."""

        def measure_first(task: Task) -> str:
            report = self._cache.report(cancel=task.cancel)
            report = self._cache.measured(report, on_event=task.hear, cancel=task.cancel)
            return self._apply(plan_prune(replace(report, disks=self._cache.disks(report)), rule, kept), task)

        self._tasks.submit(
            "prune", "the disk", partial(self._apply, plan) if plan else measure_first, quick=True
        )

    def _apply(self, plan: Plan, task: Task) -> str:
        result = self._cache.apply(plan, replan=not plan.by_name, on_event=task.hear, cancel=task.cancel)
        going = {item.name for item in plan.removed}
        late = [item for item in result.spared if item.name in going or item.failed]
        task.log.extend(
            f"Removed {_label(item)} ({format_size(item.freed_bytes)})" for item in result.removed
        )
        task.log.extend(f"Kept {_label(item)}: {item.text}" for item in late)
        summary = f"removed {count(len(result.removed), 'item')}, freed {format_size(result.freed_bytes)}"
        if failed := next((item for item in late if item.failed), None):
            raise RefcacheError(f"{summary}; {_label(failed)} {failed.text}")
        if late:
            summary += f"; kept {len(late)} ({late[0].text})"
        if result.sudo_bytes:
            summary += f"; sudo would free {format_size(result.sudo_bytes)} more"
        return summary

    def save_policy(self, rule: Rule) -> None:
        self._simply("save", "the policy", partial(self._cache.save_policy, rule), "saved")

    def release(self, borrower: Borrower) -> None:
        end = partial(self._cache.end_lease, borrower)
        self._simply("end", f"the job in {borrower.workspace}", end, "it no longer counts as running")

    def detach(self, entry: Entry, borrower: Borrower) -> None:
        def detach(task: Task) -> str:
            self._cache.detach(entry, borrower, cancel=task.cancel)
            return "no longer depends on the cache"

        self._tasks.submit("detach", str(borrower.path), detach, quick=True)

    def doctor(self, repository: Repository | None, *, repair: bool) -> None:
        def examine(task: Task) -> str:
            entries = repository.entries if repository else None
            cache = self._cache_for(repository.repository) if repository else self._cache
            findings = cache.doctor(entries, repair=repair, on_event=task.hear, cancel=task.cancel)
            task.log.extend(
                f"{finding.verdict:8}  {finding.check}: {finding.message}" for finding in findings
            )
            if problems := [finding for finding in findings if finding.verdict is Verdict.PROBLEM]:
                raise RefcacheError(f"{count(len(problems), 'problem')}. {problems[0].message}")
            repaired = sum(finding.verdict is Verdict.REPAIRED for finding in findings)
            return f"repaired {count(repaired, 'problem')}" if repaired else "healthy"

        self._tasks.submit(
            "repair" if repair else "doctor", repository.repository if repository else "the cache", examine
        )

    def _simply(self, action: str, subject: str, do: Callable[[], None], summary: str) -> None:
        def run(task: Task) -> str:
            do()
            return summary

        self._tasks.submit(action, subject, run, quick=True)

    def _cache_for(self, repository: str) -> Cache:
        return self._by_host.get(_host(repository), self._cache)

    def _for_outcomes(
        self, action: str, subject: str, do: Callable[..., list[Outcome]], url: str = ""
    ) -> None:
        def run(task: Task) -> str:
            outcomes = do(on_event=task.hear, cancel=task.cancel)
            if errors := [(outcome.url, outcome.error) for outcome in outcomes if outcome.error]:
                task.log.extend(str(error) for _, error in errors[1:])
                address, error = errors[0]
                if isinstance(error, GitError) and error.refused:
                    task.refused_by = web_server(address)
                # A submodule's error keeps its URL, to show which repository failed.
                is_subject = self._cache.name_of(address) == subject
                raise RefcacheError(reason_first(str(error), address)) if is_subject else error
            if len(outcomes) == 1:
                return outcomes[0].summary
            return count(len(outcomes), "mirror") if outcomes else "it has no mirror"

        self._tasks.submit(action, subject, run, url=url)


def web_server(url: str) -> str:
    """A URL's web server, such as `https://github.com`. Empty for an address that can't use a token."""
    found = re.match(r"https?://[^/@\s]+(?=/|$)", url.lower())
    return found[0] if found else ""


def _host(repository: str) -> str:
    return repository.partition("/")[0]


def subject_of(repositories: Sequence[Repository]) -> str:
    return (
        repositories[0].repository
        if len(repositories) == 1
        else count(len(repositories), "repository", "repositories")
    )


def _label(item: Item) -> str:
    return f"{item.subject.name} [{item.subject.kind}]"
