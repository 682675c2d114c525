"""Prune: a plan that changes as its rule is typed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content
from textual.widgets import Input, Static

from refcache import Borrowed, InputError, Rule, Survey, plan_prune
from refcache_tui import look
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.plans.planning import Planned, policy_of, work_out
from refcache_tui.plans.rule_form import RuleForm
from refcache_tui.plans.table import PlanTable
from refcache_tui.plans.text import (
    describe_offer,
    describe_plan,
    describe_policy,
    item_name,
    next_borrowed,
    plan_outcome,
    rule_switches,
)
from refcache_tui.widgets.drawing import Drawing


class PruneScreen(CacheScreen):
    SECTION = "prune"
    AUTO_FOCUS = "#free_up"
    CHANGES = frozenset({"apply", "save"})
    HELP = (
        "The least recently used goes first. Pinned entries and those of running jobs never go. "
        "When you untick a row, the plan looks for the space elsewhere."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("e,slash", "edit", "Edit rule", tooltip="Edit the rule; tab moves between fields"),
        Binding("space", "tick", "Untick", tooltip="Keep this row, or let it go again"),
        Binding("a", "apply", "Apply", tooltip="Carry the plan out"),
        Binding("s", "save", "Save as policy", tooltip="Enforce this rule after every job"),
        Binding(
            "u", "unreferenced", "Unreferenced", show=False, tooltip="Also take snapshots with no borrower"
        ),
        Binding("w", "workspaces", "Workspaces", show=False, tooltip="Also take idle workspaces"),
        Binding("b", "borrowed", "Borrowed", show=False, tooltip="Keep, detach or force borrowed entries"),
        Binding("f", "force", "Force", show=False, tooltip="Take borrowed entries, or stop doing so"),
        Binding("escape", "leave", "Back", tooltip="Leave the field, or go back"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._rule = self._policy = Rule.of(self.ui.cache.settings)
        self._problem = ""
        self._kept: set[str] = set()
        self._survey: Survey | None = None
        self._planned: Planned | None = None
        self.table = PlanTable(self.ui.clock, self._kept)

    def compose_body(self) -> ComposeResult:
        yield RuleForm(self._rule)
        with Horizontal(id="switches"):
            yield Static(id="workspaces")
            yield Static(id="unreferenced")
            yield Static(id="borrowed")
        yield Drawing(self._draw_outcome, id="outcome")
        yield Static(id="shortfall")
        yield self.table
        yield Drawing(lambda width, _: [self._draw_status(width)], id="status")

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        is_editing = action == "edit" and isinstance(self.focused, Input)
        return not is_editing and super().check_action(action, parameters)

    def show_body(self) -> None:
        self._follow_policy()
        self._show_switches()
        self.in_background("survey", self.ui.feed.watch.survey, self._take_survey)

    def _follow_policy(self) -> bool:
        """Take in what has changed in the file, except where something else was typed here."""
        old, self._policy = self._policy, Rule.of(self.ui.cache.settings)
        if self._policy == old:
            return False
        untouched = {
            field.name: getattr(self._policy, field.name)
            for field in fields(Rule)
            if getattr(self._rule, field.name)
            == getattr(old, field.name)
            != getattr(self._policy, field.name)
        }
        self.query_one(RuleForm).follow(self._policy, untouched)
        self._change(replace(self._rule, **untouched))
        return True

    def _take_survey(self, survey: Survey) -> None:
        self._survey = survey
        self._replan()

    def _replan(self) -> None:
        if self._survey:
            plan = partial(work_out, self._survey, self._rule, frozenset(self._kept))
            self.in_background("plan", plan, self._show_plan)

    def _show_plan(self, planned: Planned) -> None:
        same_rule = self._planned is not None and self._planned.rule == planned.rule
        self._planned = planned
        hint = [
            look.text("Type how much to free, or tab to another field and type a rule."),
            look.text("The plan follows as you type, and nothing goes until you apply it."),
        ]
        met = [look.text("The cache already meets this rule.", look.GOOD)]
        nothing = hint if planned.rule.is_empty else [] if planned.plan.shortfall else met
        self.table.show(planned.lines, nothing, follow=same_rule)
        self._show_remarks()

    def _show_remarks(self) -> None:
        rows = [look.text(self._problem, look.BAD)] if self._problem else []
        if self._planned and not self._problem:
            plan, offer = self._planned.plan, self._planned.offer
            if plan.shortfall:
                rows.append(look.text(plan.shortfall, look.CAUTION))
            if offer:
                first = look.line(("enter", look.KEY), ", ") if isinstance(self.focused, Input) else ""
                rows.append(look.line(first, describe_offer(offer, plan)))
            if plan.provisional:
                rows.append(
                    look.text("Measuring workspaces. The plan grows as their sizes come in.", look.CAUTION)
                )
        self.query_one("#shortfall", Static).update(look.lines(rows))
        for name in ("#outcome", "#status"):
            self.query_one(name).refresh()

    def _show_switches(self) -> None:
        for name, content in rule_switches(self._rule, self.app.size.width).items():
            self.query_one(f"#{name}", Static).update(content)

    def _draw_outcome(self, width: int, height: int) -> Sequence[Content]:
        if not (self._planned and self._survey):
            return [look.text("Reading the cache…", look.MUTED)]
        return plan_outcome(self._planned.plan, self._survey, width)

    def _draw_status(self, width: int) -> Content:
        if isinstance(self.focused, Input):
            return look.keys(
                ("enter", "Go to the plan and its keys"), ("tab", "Next field"), ("esc", "Leave the field")
            )[2:]
        if not (row := self.table.current):
            return Content("")
        workspaces = (
            f"; affects {', '.join(map(str, row.item.workspaces))}"
            if row.goes and row.item.workspaces
            else ""
        )
        verdict = look.line(
            ("Goes: ", f"bold {look.BAD}") if row.goes else ("Spared: ", f"bold {look.GOOD}"),
            look.from_home(row.item.reason + workspaces),
        )
        room = width - verdict.cell_length - 2
        return (
            look.line(verdict, "  ", item_name(row.item, room).stylize(look.MUTED)) if room > 24 else verdict
        )

    def on_table_moved(self) -> None:
        self.query_one("#status").refresh()

    def on_descendant_focus(self) -> None:
        self._show_remarks()

    def on_input_changed(self) -> None:
        try:
            self._problem = ""
            self._change(replace(self._rule, **self.query_one(RuleForm).read()))
        except InputError as error:
            self._problem = str(error)
        self._show_remarks()

    def on_input_submitted(self) -> None:
        self.table.focus()

    async def on_click(self, event: events.Click) -> None:
        if event.widget and event.widget.id in ("workspaces", "unreferenced", "borrowed"):
            await self.run_action(event.widget.id)

    def _change(self, rule: Rule) -> None:
        self._rule = rule
        self._show_switches()
        self._replan()

    def action_edit(self) -> None:
        self.set_focus(self.query(Input).first())

    async def action_leave(self) -> None:
        if self.table.has_focus:
            await self.ui.action_section("repositories")
        else:
            self.table.focus()

    def action_workspaces(self) -> None:
        self._change(replace(self._rule, workspaces=not self._rule.workspaces))

    def action_unreferenced(self) -> None:
        self._change(replace(self._rule, unreferenced=not self._rule.unreferenced))

    def action_borrowed(self) -> None:
        self._change(replace(self._rule, borrowed=next_borrowed(self._rule.borrowed)))

    def action_force(self) -> None:
        forced = self._rule.borrowed is Borrowed.FORCE
        self._change(replace(self._rule, borrowed=Borrowed.KEEP if forced else Borrowed.FORCE))

    def action_tick(self) -> None:
        if (row := self.table.current) and (row.goes or row.item.name in self._kept):
            self._kept ^= {row.item.name}
            self._replan()
        elif row:
            self.ui.tell(f"It is spared whatever you tick: {row.item.reason}")

    def on_table_ticked(self) -> None:
        self.action_tick()

    def _ready_survey(self) -> Survey | None:
        if self._problem or not self._survey:
            self.ui.tell(self._problem or "The cache is still being read.", "warning")
            return None
        return self._survey

    def action_apply(self) -> None:
        if not (survey := self._ready_survey()):
            return
        # Not the plan on screen: quick fingers can get here before that has caught up with the rule.
        plan = plan_prune(survey, self._rule, self._kept)
        if not plan.removed:
            self.ui.tell("This plan removes nothing.")
            return

        def apply(agreed: bool | None) -> None:
            if agreed:
                self.ui.operations.apply("prune", "the disk", plan)
                # Left standing, it would at once plan to free as much again.
                self.query_one("#free_up", Input).value = ""

        self.app.push_screen(Confirm("Prune?", describe_plan(plan), "Prune"), apply)

    def action_save(self) -> None:
        self._follow_policy()
        if not (survey := self._ready_survey()):
            return
        policy, saved = policy_of(self._rule), self._policy

        def save(agreed: bool | None) -> None:
            self._follow_policy()
            if agreed and self._policy != saved:
                self.ui.tell(
                    "Not saved: the policy changed meanwhile. Look at it, and save again.", "warning"
                )
            elif agreed:
                self.ui.operations.save_policy(policy)

        body = describe_policy(policy, plan_prune(survey, policy).shortfall)
        self.app.push_screen(Confirm("Save as the policy?", body, "Save"), save)
