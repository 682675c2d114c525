"""The methods of Cache for the machine's disks: what fills them, and freeing them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from refcache.api.for_entries import EntryMethods
from refcache.base.events import CancelToken, Listener, Work
from refcache.base.lean_typing import TYPE_CHECKING

if TYPE_CHECKING:
    from refcache.api.agent_status import AgentStatus
    from refcache.api.reports.stats import Stats
    from refcache.api.watch import RunnerStatus, Watch
    from refcache.base.system.folder_tree import Folder
    from refcache.disk.disks import Disk
    from refcache.disk.item import DiskItem
    from refcache.disk.kind import ItemKind
    from refcache.disk.plan import Plan
    from refcache.disk.released import Survey
    from refcache.disk.report import DiskReport
    from refcache.disk.rule import Rule
    from refcache.disk.workspaces.workspace import Workspace
    from refcache.store.entries.entry import Entry


class DiskMethods(EntryMethods):
    def report(
        self,
        *,
        kinds: Callable[[ItemKind], bool] = lambda kind: True,
        on_partial: Callable[[DiskReport], object] | None = None,
        cancel: CancelToken | None = None,
        search: bool = True,
    ) -> DiskReport:
        """What fills each disk, with the sizes that are known. It needs no cache, and changes nothing.

        `on_partial` gets the report without the slow kinds first, if they keep it waiting.
        Without `search` it comes sooner, but an item that something points into passes for idle.
        """
        from refcache.disk.survey import take_report

        with self._reading():
            return take_report(self._host(None, cancel), kinds, on_partial, search=search)

    def disks(self, report: DiskReport | None = None) -> tuple[Disk, ...]:
        """A report's disks as they are now, or else those that are known with no search."""
        from refcache.disk.disks import read_disks

        return read_disks([disk.path for disk in report.disks] if report else self._host().disks)

    def measure(self, item: DiskItem, *, cancel: CancelToken | None = None) -> DiskItem:
        from refcache.disk.survey import measure_item

        with self._reading():
            return measure_item(item, self._host(None, cancel))

    def measured(
        self,
        report: DiskReport,
        *,
        again: bool = False,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> DiskReport:
        """With every item walked that may have changed, or with `again` all of them."""
        from dataclasses import replace

        from refcache.disk.survey import measure_items

        with self._reading():
            items = [item for item in report.items if again or not item.measured]
            report = report.with_items(measure_items(items, self._host(on_event, cancel)))
        # A walk takes time, and jobs go on writing.
        return replace(report, disks=self.disks(report))

    def explore(
        self, subject: DiskItem | Disk, report: DiskReport, *, cancel: CancelToken | None = None
    ) -> Folder:
        """An item folder by folder, or what is on a disk beside its items."""
        from refcache.disk.exploring import explore

        with self._reading():
            return explore(subject, report, self._host(None, cancel))

    def files_in(self, folder: Folder) -> list[tuple[str, int]]:
        from refcache.base.system.folder_tree import files_in

        return files_in(folder)

    def agents(self, *, on_problem: Callable[[str], object] | None = None) -> list[AgentStatus]:
        """The programs that run jobs on this machine, with their jobs.

        `on_problem` gets a sentence about each that could not be read.
        """
        from refcache.api.agent_status import agent_statuses

        with self._reading():
            statuses = agent_statuses(host := self._host())
        if on_problem:
            for problem in host.problems:
                on_problem(problem)
        return statuses

    def runners(self) -> list[RunnerStatus]:
        """The GitHub runners on this machine, and whether each uses this cache."""
        from refcache.api.watch import runner_statuses

        with self._reading():
            return runner_statuses(self._host())

    def found_repositories(self) -> list[str]:
        """The URLs of the repositories that this machine's job workspaces are for."""
        from refcache.disk.workspaces.found import found_repositories

        with self._reading():
            return found_repositories(self._host())

    def workspaces(
        self, *, measure: bool = False, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> list[Workspace]:
        """Largest first. One is walked if a job has run since it last was, and with `measure` all are."""
        from refcache.disk.released import list_workspaces

        with self._reading():
            return list_workspaces(self._host(on_event, cancel), lambda item: measure or not item.measured)

    def stats(self, *, measure: bool = True) -> Stats:
        """Without `measure`, a workspace that a job has changed counts with the size that it had before."""
        from refcache.api.reports.stats import summarize
        from refcache.disk.released import list_workspaces

        with self._reading():
            workspaces = list_workspaces(self._host(), lambda item: measure and not item.measured)
            return summarize(self._store, self.entries(), workspaces)

    def summarize(self, entries: Sequence[Entry]) -> Stats:
        """The figures of these entries and the cache's counters, without the workspaces."""
        from refcache.api.reports.stats import summarize

        with self._reading():
            return summarize(self._store, entries)

    def metrics(self) -> str:
        """Prometheus text."""
        from refcache.api.reports.metrics import PolicyWatch, render_metrics
        from refcache.disk.policy import plan_policy
        from refcache.store.entries.entry import group_entries
        from refcache.store.watchers import running_watcher

        report = self.measured(self.report())
        with self._reading():
            plan = plan_policy(report, self._host())
        watch = PolicyWatch(
            not self.policy_problem() if self.settings.has_policy else None,
            bool(running_watcher(self._store)),
        )
        return render_metrics(self.stats(), group_entries(self.entries()), report, plan, watch)

    def plan(
        self, rule: Rule, *, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> Plan:
        """Find what the rule may take, and measure what it would. `rule.disk` may be any path on a disk."""
        from refcache.disk.survey import plan_now

        with self._reading():
            self._store.require_valid_settings()
            return plan_now(rule, self._host(on_event, cancel))

    def survey(
        self, *, measure: bool = False, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> Survey:
        """What `plan_prune` and `plan_removal` decide from. `measure` walks the workspaces that may go."""
        from refcache.disk.released import take_survey

        with self._reading():
            self._store.require_valid_settings()
            return take_survey(self._host(on_event, cancel), measure=measure)

    def apply(
        self,
        plan: Plan,
        *,
        replan: bool = False,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> Plan:
        """Carry a plan out, sparing whatever has come into use since. Returns what happened.

        With `replan`, the next item in line takes the place of one that stays, or frees too little.
        """
        from refcache.disk.applying import apply_plan
        from refcache.disk.pointers import with_search_done
        from refcache.disk.released import with_subjects

        if not plan.removed:
            return plan
        with self._reading():
            self._store.require_valid_settings()
            host = self._host(on_event, cancel)
            return apply_plan(with_search_done(with_subjects(plan, host), host), host, replan=replan)

    def upkeep(self, *, on_event: Listener | None = None, cancel: CancelToken | None = None) -> Plan | None:
        """Enforce the policy, record the disks' sizes, and repack mirrors where that is due.

        Returns what the policy removed, or None if another process was enforcing it.
        """
        from refcache.api.upkeep.round import make_room, tidy_up

        with self._reading():
            result = make_room(self._store, work := Work(on_event, cancel))
            tidy_up(self._store, work)
            return result.pruned

    def policy_problem(self) -> str | None:
        """Why a saved policy is not being enforced, with the cure."""
        from refcache.api.upkeep.enforcement import why_policy_is_not_enforced

        with self._reading():
            return why_policy_is_not_enforced(self._store)

    def pin_item(self, item: DiskItem, *, pinned: bool = True) -> None:
        """Keep an item from any removal, or stop doing so. A mirror's pin is its repository's."""
        from refcache.disk.choosing import pin_item

        with self._writing():
            pin_item(item, self._host(), pinned=pinned)

    def save_policy(self, rule: Rule) -> None:
        """Make this the rule that is enforced after jobs. `free_up` and `unreferenced` aren't saved."""
        from refcache.disk.policy import save_policy

        with self._writing():
            save_policy(self._store, rule)

    def configure(self, key: str, value: str | None) -> None:
        """Set one key of config.toml, or with None remove it. The file's other lines stay."""
        from refcache.disk.policy import check_kinds
        from refcache.store.config import parse_kinds
        from refcache.store.config_editing import checked_setting, save_settings

        changes = checked_setting(key, value)
        check_kinds(parse_kinds(changes.get("include") or ""))
        # Not `_writing`: this is also how a wrong setting is put right.
        with self._reading():
            self._store.prepare()
            save_settings(self._store, changes)

    def watch(self) -> Watch:
        """As release 0.2 has it. `scan`, `report` and `stamp` do the same."""
        from refcache.api.watch import Watch

        return Watch(self._store)
