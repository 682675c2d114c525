"""Pruning several hosts: one rule, one plan and one question."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content
from textual.widgets import Input, Static

from refcache import HostPlan, InputError, RefcacheError, Rule
from refcache.formatting import count
from refcache_tui import look
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.hosts.base import FleetScreen
from refcache_tui.hosts.board import Board, HostRow
from refcache_tui.hosts.plan_table import (
    FleetPlanTable,
    describe_plans,
    describe_total,
    explain_line,
    plan_lines,
    plans_that_remove,
)
from refcache_tui.plans.rule_form import RuleForm
from refcache_tui.plans.text import next_borrowed, rule_switches
from refcache_tui.widgets.drawing import Drawing


class FleetPruneScreen(FleetScreen):
    AUTO_FOCUS = "#free_up"
    HELP = (
        "The rule holds for each host by itself. A host checks every item again just before it goes, "
        "and removes nothing that this plan doesn't list."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("e,slash", "edit", "Edit rule", tooltip="Edit the rule; tab moves between fields"),
        Binding("a", "apply", "Apply", tooltip="Carry the plan out"),
        Binding("r", "plan", "Plan again", tooltip="Ask the hosts for their plans again"),
        Binding("w", "workspaces", "Workspaces", show=False, tooltip="Also take idle workspaces"),
        Binding(
            "u", "unreferenced", "Unreferenced", show=False, tooltip="Also take snapshots with no borrower"
        ),
        Binding("b", "borrowed", "Borrowed", show=False, tooltip="Keep, detach or force borrowed entries"),
        Binding("escape", "app.pop_screen", "Back", tooltip="Go back to the hosts"),
    ]

    def __init__(self, board: Board, rows: Sequence[HostRow], subject: str) -> None:
        super().__init__(board)
        self._rows, self._subject = rows, subject
        self._rule, self._problem = Rule(), ""
        self._answers: dict[HostRow, HostPlan | RefcacheError | None] = {}
        self._planning = board.token()
        self.table = FleetPlanTable()

    def draw_summary(self, width: int) -> Content:
        return look.line((f"Prune {self._subject}", "bold"), ("   The rule holds for each host.", look.MUTED))

    def compose_body(self) -> ComposeResult:
        yield RuleForm(self._rule)
        with Horizontal(id="switches"):
            yield from (Static(id=name) for name in rule_switches(self._rule, 0))
        yield Drawing(lambda width, _: [self._total()], id="fleet-total")
        yield self.table
        yield Static(id="fleet-explanation")

    def on_unmount(self) -> None:
        self._planning.cancel()

    def _total(self) -> Content:
        if self._problem:
            return look.text(self._problem, look.BAD)
        return describe_total(self._answers) if self._answers else Content("")

    def show_body(self) -> None:
        for name, content in rule_switches(self._rule, self.app.size.width).items():
            self.query_one(f"#{name}", Static).update(content)
        hint = [
            look.line("Type a rule, and ", ("enter", look.KEY), " asks each host what it would remove."),
            look.text("With no rule, each plans by its own saved policy."),
            look.text("Nothing goes until you apply the plan."),
        ]
        self.table.show(plan_lines(self._answers), hint)
        self.query_one("#fleet-total").refresh()
        self.on_table_moved()

    def on_table_moved(self) -> None:
        line = self.table.current
        self.query_one("#fleet-explanation", Static).update(explain_line(line) if line else "")

    def on_input_changed(self) -> None:
        self._planning.cancel()
        self._problem, self._answers = "", {}
        try:
            self._rule = replace(self._rule, **self.query_one(RuleForm).read())
        except InputError as error:
            self._problem = str(error)
        self.show_body()

    def on_input_submitted(self) -> None:
        self.action_plan()

    async def on_click(self, event: events.Click) -> None:
        if event.widget and event.widget.id in rule_switches(self._rule, 0):
            await self.run_action(event.widget.id)

    def action_edit(self) -> None:
        self.set_focus(next((field for field in self.query(Input) if field.value), self.query(Input).first()))

    def action_plan(self) -> None:
        if not self._problem:
            self._planning.cancel()
            rule, token, fleet = self._rule, self.board.token(), self.board.fleet
            self._planning, self._answers = token, dict.fromkeys(self._rows)
            self.board.on_each(
                self._rows, lambda row: fleet.plan_prune(row.host, rule, token), self._answers.__setitem__
            )
            self.table.focus()
        self.show_body()

    def _change(self, rule: Rule) -> None:
        self._rule = rule
        self.action_plan()

    def action_workspaces(self) -> None:
        self._change(replace(self._rule, workspaces=not self._rule.workspaces))

    def action_unreferenced(self) -> None:
        self._change(replace(self._rule, unreferenced=not self._rule.unreferenced))

    def action_borrowed(self) -> None:
        self._change(replace(self._rule, borrowed=next_borrowed(self._rule.borrowed)))

    def action_apply(self) -> None:
        # A copy: a plan that arrives while the question is open has not been agreed to.
        answers, rule = dict(self._answers), self._rule
        if not (plans := plans_that_remove(answers)):
            waiting = not answers or None in answers.values()
            self.ui.tell("There is no plan yet." if waiting else "This plan removes nothing.")
            return

        def apply(agreed: bool | None) -> None:
            if agreed:
                self.board.prune(rule, plans)
                self.app.pop_screen()

        question = f"Prune {count(len(plans), 'host')}?"
        self.app.push_screen(Confirm(question, describe_plans(answers, rule), "Prune"), apply)
