"""Prune: a plan for this machine that is ready to apply, and follows every change."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

from textual.binding import Binding, BindingType
from textual.content import Content

from refcache import USUAL_FLOOR, Disk, DiskReport, Plan, Rule, plan_prune
from refcache_tui import look
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.frame.header import filling_of
from refcache_tui.plans.lines import Line, before_and_after, describe_plan, lines_of, plan_total
from refcache_tui.plans.screen import PlanScreen
from refcache_tui.prune.advice import describe_goal, describe_policy, next_in_line, remarks_on
from refcache_tui.work.view import Sizes, freed_by

_SAVED = ("older_than", "max_size", "min_free", "borrowed")


class Planned(NamedTuple):
    rule: Rule
    lines: list[Line]
    freed: Sizes
    remarks: list[Content]
    falls_short: bool


class PruneScreen(PlanScreen):
    SECTION = "prune"
    CHANGES = frozenset({"apply", "save"})
    HELP = (
        "It opens on the saved policy, or else on a plan that keeps 20% free. What costs nothing to lose "
        "goes first, then the least recently used. If you keep a row or a kind, it looks elsewhere."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        *PlanScreen.KEYS,
        Binding("s", "save", "Save as policy", tooltip="Save this goal as the policy"),
        Binding(
            "U", "usual_goal", "Usual goal", show=False, tooltip="Switch between the policy and 20% free"
        ),
        Binding("n", "next_disk", "Next disk", tooltip="Set the goal for one disk, or for each again"),
    ]

    def __init__(self) -> None:
        super().__init__(Rule())
        self._policy: Rule | None = None
        self._kept: set[str] = set()
        self._planned: Planned | None = None

    @property
    def _report(self) -> DiskReport | None:
        view = self.ui.view
        return view.report and replace(view.report, disks=view.disks)

    def show_body(self) -> None:
        self._follow_policy()
        self.replan()

    def show_disks(self) -> None:
        self.replan()

    def _follow_policy(self) -> None:
        """Apply changes of the saved policy to the form, except in fields that the user has changed."""
        if not self._report:
            return
        form, settings = self.form, self.ui.cache.settings
        old, policy = self._policy, Rule.of(settings)
        self._policy = policy
        if old is None and form.rule == Rule():
            if policy.is_empty:
                self._show_usual_goal()
            else:
                self._show_policy(policy)
        elif old and policy != old:
            own = form.own_rule
            new = (
                name for name in _SAVED if getattr(own, name) == getattr(old, name) != getattr(policy, name)
            )
            form.change(**{name: getattr(policy, name) for name in new})

    def _show_policy(self, policy: Rule) -> None:
        kinds = self._report.kinds.values() if self._report else ()
        self.unticked_kinds.clear()
        self.unticked_kinds.update(kind.name for kind in kinds if kind.by_rule and not policy.may_take(kind))
        self.form.change(free_up=None, **{name: getattr(policy, name) for name in _SAVED})

    def _show_usual_goal(self) -> None:
        self.unticked_kinds.clear()
        self.form.change(free_up=None, older_than=None, max_size=None, min_free=None)
        self.form.suggest_floor(USUAL_FLOOR)

    @property
    def _is_on_policy(self) -> bool:
        policy, rule = self._policy, self.form.rule
        if not policy or policy.is_empty or rule.free_up is not None:
            return False
        return all(getattr(rule, name) == getattr(policy, name) for name in _SAVED)

    @property
    def rule(self) -> Rule:
        """The rule to plan with. On the policy's goal, it also keeps what the policy keeps, like recent
        items.
        """
        rule, policy = super().rule, self._policy
        if not (policy and self._is_on_policy):
            return rule
        return replace(rule, min_idle=policy.min_idle, only_set_up_agents=policy.only_set_up_agents)

    def goal_note(self) -> str:
        return " (the saved policy)" if self._is_on_policy else ""

    def action_usual_goal(self) -> None:
        if self._policy and not self._policy.is_empty and not self._is_on_policy:
            self._show_policy(self._policy)
        else:
            self._show_usual_goal()

    def replan(self) -> None:
        def work_out(report: DiskReport, rule: Rule, kept: frozenset[str]) -> Planned:
            plan = plan_prune(report, rule, kept)
            lines = [*lines_of(plan), *next_in_line(plan, report, rule, kept)]
            return Planned(
                rule,
                lines,
                freed_by(plan.removed),
                remarks_on(plan, report, rule, kept),
                bool(plan.shortfall),
            )

        if report := self._report:
            given = (report, self.rule, frozenset(self._kept))
            self.in_background("plan", lambda: work_out(*given), self._show)

    def _show(self, planned: Planned) -> None:
        view, earlier, self._planned = self.ui.view, self._planned, planned
        idle = Counter({kind: 0 for sizes in view.taken.values() for kind, size in sizes.items() if size})
        for sizes in view.can_go.values():
            idle.update(sizes)
        idle.update(view.inner_bytes)
        measuring = [look.text("Measuring. The plan fills in as sizes come.", look.CAUTION)]
        nothing = self._why_nothing_goes(planned.rule) if view.can_plan and not planned.remarks else []
        remarks = planned.remarks if view.can_plan else measuring
        if planned.falls_short and view.can_plan and self._is_on_policy and self.unticked_kinds:
            remarks = [
                *remarks,
                look.line("The policy leaves some kinds out. ", ("U", look.KEY), " plans with all."),
            ]
        # A cursor that nobody has moved stays on the first row.
        follow = bool(earlier and earlier.rule == planned.rule and (self.table.cursor or self._kept))
        self.show_plan(planned.lines, idle, remarks, nothing, follow=follow)

    def _why_nothing_goes(self, rule: Rule) -> list[Content]:
        rows = [look.line(("e", look.KEY), " sets a goal, such as 20GB to free up, or 30d unused.")]
        if self._is_on_policy and any(disk.is_below(USUAL_FLOOR) for disk in self.ui.view.disks):
            rows.append(look.line(("U", look.KEY), f" plans for {USUAL_FLOOR} free, from every kind."))
        if not rule.is_empty:
            rows.insert(0, look.text("Nothing needs to go: this goal is met.", f"bold {look.GOOD}"))
        return rows

    def _disks_in_question(self) -> list[Disk]:
        disks, chosen = self.ui.view.disks, self.form.rule.disk
        freed = self._planned.freed if self._planned else {}
        concerned = (disk for disk in disks if disk.path in freed or disk.path == chosen)
        return sorted(concerned, key=lambda disk: disk.path != chosen) or list(disks[:1])

    def draw_outcome(self, width: int, height: int) -> Sequence[Content]:
        if not (planned := self._planned):
            return [look.text("" if self.ui.view.problem else "Looking at the disks…", look.MUTED)]
        rows: list[Content] = []
        for disk in self._disks_in_question()[: max(height // 12, 1)]:
            now = filling_of(self.ui.view, disk)
            after = now.without(planned.freed.get(disk.path, {}))
            total = Content("") if rows else plan_total(planned.lines)
            title = look.line(
                (look.tail(disk.path, max(width - 56, 8)), "bold"),
                *("  ", look.how_full(now.fullness), " → ", look.how_full(after.fullness), " full"),
            )
            rows += [look.fit(title, width - total.cell_length) + total, *before_and_after(now, after, width)]
        return rows

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        is_idle = action == "next_disk" and len(self.ui.view.disks) < 2
        return not is_idle and super().check_action(action, parameters)

    def action_next_disk(self) -> None:
        choices = [None, *(disk.path for disk in self.ui.view.disks), None]
        chosen = self.form.rule.disk
        self.form.change(disk=choices[choices.index(chosen) + 1] if chosen in choices else None)
        self.ui.tell(f"The goal is for {self.form.rule.disk or 'each disk'}.")

    def tick_line(self, line: Line) -> None:
        if line.goes or line.key in self._kept:
            self._kept ^= {line.key}
            self.replan()
        else:
            self.ui.tell(f"It stays anyway: {line.why}.")

    async def go_back(self) -> None:
        await self.ui.action_home()

    def _ready_report(self) -> DiskReport | None:
        self._follow_policy()
        if self.form.problem or not self._report:
            self.ui.tell(self.form.problem or "The disks are still being looked at.", "warning")
            return None
        return self._report

    def action_apply(self) -> None:
        if any(task.action == "prune" for task in self.ui.tasks.active(ours=True)):
            self.ui.tell("A prune is running. The plan follows it.")
        elif report := self._ready_report():
            # Plan again, because a quick key press can arrive before the plan on screen matches the rule.
            self._ask(plan_prune(report, self.rule, self._kept))

    def _ask(self, plan: Plan) -> None:
        rule, kept, can_plan = self.rule, frozenset(self._kept), self.ui.view.can_plan
        if can_plan and plan.removed:
            body = describe_plan(lines_of(plan), plan.borrowed)
            last = (
                "Each item is checked again first. If it is in use by then, another is removed in its place."
            )
        elif not can_plan and (goals := describe_goal(rule)):
            body = [look.text("Sizes are still coming in. Once they are known, refcache will:"), *goals]
            last = "Nothing that is in use or pinned goes. To see the rows first, answer No and wait."
        else:
            self.ui.tell("This plan removes nothing.")
            return

        def apply(agreed: bool | None) -> None:
            if agreed:
                self.ui.operations.prune(plan if can_plan else None, rule, kept)
                # Clear this goal, or the screen would at once plan to free the same amount again.
                self.form.change(free_up=None)

        self.app.push_screen(
            Confirm("Prune?", [*body, Content(""), look.text(last, look.MUTED)], "Prune"), apply
        )

    def action_save(self) -> None:
        if not (report := self._ready_report()):
            return
        policy = replace(self.rule, free_up=None, unreferenced=False, exclude=(), disk=None)
        named = (name for name in policy.include if policy.needs_to_name(report.kinds[name], report.kinds))
        policy = replace(policy, include=tuple(named))
        saved = self._policy

        def save(agreed: bool | None) -> None:
            self._follow_policy()
            if agreed and self._policy != saved:
                self.ui.tell(
                    "Not saved: the policy changed meanwhile. Look at it, and save again.", "warning"
                )
            elif agreed:
                self.ui.operations.save_policy(policy)

        body = describe_policy(policy, self.ui.cache.settings.min_idle, plan_prune(report, policy).shortfall)
        self.app.push_screen(Confirm("Save as the policy?", body, "Save"), save)
