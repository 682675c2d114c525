"""The plan view: before and after, the goal, a tick for each kind, and the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content
from textual.widgets import Input, Static

from refcache import Borrowed, Rule
from refcache_tui import look
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.plans.lines import Line, borrowed_choice, next_borrowed, switch
from refcache_tui.plans.rule_form import RuleForm
from refcache_tui.plans.table import KindRow, KindTable, PlanTable, cost_of, explain_line
from refcache_tui.widgets.drawing import Drawing, Paragraph
from refcache_tui.widgets.kinds import kind_look, kind_names


class PlanScreen(CacheScreen):
    """Whoever derives from it makes the plans, hands them to `show_plan`, and applies them."""

    AUTO_FOCUS = "#plan"
    SHOWS_SUMMARY = False
    KEYS: ClassVar[list[BindingType]] = [
        Binding("a", "apply", "Apply", tooltip="Carry the plan out"),
        Binding("space", "tick", "Tick", tooltip="Keep this row or kind, or let it go again"),
        Binding("tab,shift+tab", "other_list", "Kinds", tooltip="Move between the kinds and the rows"),
        Binding("tab", "next_field", "Next field", tooltip="In the goal, move to the next field"),
        Binding("e", "edit", "Edit goal", tooltip="Edit the goal"),
        Binding("u", "unreferenced", "Snapshots", show=False, tooltip="Also take every unused snapshot"),
        Binding("b", "borrowed", "Mirrors", show=False, tooltip="Keep, detach or force mirrors in use"),
        Binding("B", "force", "Force", show=False, tooltip="Force mirrors in use, or stop doing so"),
        Binding("escape", "leave", "Back", show=False, tooltip="Leave the field, or go back"),
    ]

    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self.form = RuleForm(rule)
        self.table = PlanTable(self.ui.clock)
        self.unticked_kinds: set[str] = set()
        self._kinds = KindTable(self.unticked_kinds)
        self._outcome = Paragraph(self.draw_outcome, id="outcome")
        self._remarks: Sequence[Content] = ()

    @property
    def rule(self) -> Rule:
        outside = [name for name in kind_names() if kind_look(name).by_rule and not kind_look(name).in_cache]
        ticked = [name for name in outside if name not in self.unticked_kinds]
        return replace(self.form.rule, include=tuple(ticked), exclude=tuple(sorted(self.unticked_kinds)))

    def draw_outcome(self, width: int, height: int) -> Sequence[Content]:
        raise NotImplementedError

    def replan(self) -> None:
        """The rule has changed."""
        raise NotImplementedError

    def tick_line(self, line: Line) -> None:
        raise NotImplementedError

    async def go_back(self) -> None:
        raise NotImplementedError

    def compose_body(self) -> ComposeResult:
        yield self._outcome
        yield self.form
        yield Horizontal(Static(id="unreferenced"), Static(id="borrowed"), id="switches")
        yield self._kinds
        yield Static(id="remarks")
        yield self.table
        yield Drawing(lambda width, _: [self._status()], id="status")

    def show_plan(
        self,
        lines: Sequence[Line],
        idle: Mapping[str, int],
        remarks: Sequence[Content],
        nothing: Sequence[Content],
        *,
        follow: bool = True,
    ) -> None:
        """`idle` has each kind that is there, and what it could free. `nothing` stands for no lines."""
        planned = dict.fromkeys((*idle, *self.unticked_kinds), 0)
        for line in lines:
            if line.goes:
                planned[line.kind] = planned.get(line.kind, 0) + line.freed_bytes
        rows = [KindRow(name, planned[name], idle.get(name, 0)) for name in kind_names() if name in planned]
        rows.sort(key=lambda row: -row.idle_bytes)
        self._kinds.show(rows, follow=self._kinds.has_focus)
        self._kinds.display = bool(rows)
        self._kinds.styles.height = len(rows) + 1
        self.table.show(lines, nothing, follow=follow)
        self._remarks = remarks
        self._show_words()

    def _show_words(self) -> None:
        rule, problem = self.form.rule, self.form.problem
        remarks = self.query_one("#remarks", Static)
        remarks.update(look.text(problem, look.BAD) if problem else look.lines(self._remarks))
        choice = borrowed_choice(rule.borrowed, explained=self.app.size.width >= 110)
        self.query_one("#borrowed", Static).update(look.line(("b", look.KEY), " ", choice))
        self.query_one("#unreferenced", Static).update(
            switch("u", rule.unreferenced, "Every unused snapshot")
        )
        is_usual = rule.borrowed is Borrowed.KEEP and not rule.unreferenced
        self.query_one("#switches").set_class(is_usual and not self.is_editing, "-usual")
        self._outcome.redraw()
        self.on_table_moved()

    @property
    def is_editing(self) -> bool:
        return isinstance(self.focused, Input)

    def _status(self) -> Content:
        if self.is_editing:
            return look.line("Type 20GB, 30d or 10%.", look.keys(("enter", "Back to the plan and its keys")))
        if self._kinds.has_focus and self._kinds.current:
            return look.text(cost_of(self._kinds.current))
        return explain_line(self.table.current) if self.table.current else Content("")

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        if action in ("edit", "other_list", "next_field"):
            return self.is_editing == (action == "next_field")
        return super().check_action(action, parameters)

    def on_table_moved(self) -> None:
        self.query_one("#status").refresh()

    def on_descendant_focus(self) -> None:
        self._show_words()

    def on_rule_form_changed(self) -> None:
        self._show_words()
        self.replan()

    def on_input_submitted(self) -> None:
        self.table.focus()

    async def on_click(self, event: events.Click) -> None:
        if event.widget and event.widget.id in ("unreferenced", "borrowed"):
            await self.run_action(event.widget.id)

    def action_edit(self) -> None:
        self.form.edit()

    def action_next_field(self) -> None:
        self.form.next_field()

    def action_other_list(self) -> None:
        self.set_focus(self._kinds if self.table.has_focus and self._kinds.rows else self.table)

    async def action_leave(self) -> None:
        if self.is_editing:
            self.set_focus(self.table)
        else:
            await self.go_back()

    def action_unreferenced(self) -> None:
        self.form.change(unreferenced=not self.form.rule.unreferenced)

    def action_borrowed(self) -> None:
        self.form.change(borrowed=next_borrowed(self.form.rule.borrowed))

    def action_force(self) -> None:
        self.form.change(
            borrowed=Borrowed.KEEP if self.form.rule.borrowed is Borrowed.FORCE else Borrowed.FORCE
        )

    def on_table_ticked(self) -> None:
        self.action_tick()

    def action_tick(self) -> None:
        if not self._kinds.has_focus:
            if self.table.current:
                self.tick_line(self.table.current)
        elif row := self._kinds.current:
            self.tick_kind(row.kind)

    def tick_kind(self, kind: str) -> None:
        if not kind_look(kind).by_rule:
            self.ui.tell("These don't come back by themselves, so they go only by name, with d on Disk.")
            return
        self.unticked_kinds ^= {kind}
        self._kinds.redraw()
        self.replan()
