"""A plan on screen: the disk before and after, the goal, what is removed and what stays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, Horizontal
from textual.content import Content
from textual.widget import Widget
from textual.widgets import Input, Static

from refcache import Borrowed, Rule
from refcache.formatting import count
from refcache_tui import look
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.plans.lines import Line, borrowed_choice, goals_in_words, next_borrowed, switch
from refcache_tui.plans.rule_form import RuleForm
from refcache_tui.plans.table import KindRow, KindTable, PlanTable, cost_of, explain_line
from refcache_tui.widgets.drawing import Drawing, Paragraph
from refcache_tui.widgets.kinds import kind_look, kind_names


class PlanScreen(CacheScreen):
    """The base of the prune screens. A subclass makes plans, passes them to `show_plan`, and applies them."""

    AUTO_FOCUS = "#plan"
    SHOWS_SUMMARY = False
    KEYS: ClassVar[list[BindingType]] = [
        Binding("a", "apply", "Apply", tooltip="Carry the plan out"),
        Binding("space", "tick", "Keep", tooltip="Keep this row or kind, or allow its removal again"),
        Binding(
            "tab", "other_list(1)", "Kinds, what stays", tooltip="Next list: kinds, what stays, what goes"
        ),
        Binding("shift+tab", "other_list(-1)", "Previous list", show=False),
        Binding("tab", "next_field", "Next field", tooltip="In the goal, move to the next field"),
        Binding("e", "edit", "Edit goal", tooltip="Edit the goal"),
        Binding(
            "u", "unreferenced", "Snapshots", show=False, tooltip="Also remove snapshots that nothing uses"
        ),
        Binding(
            "M", "borrowed", "Mirrors", show=False, tooltip="Mirrors that workspaces use: keep, detach, force"
        ),
        Binding("B", "force", "Force", show=False, tooltip="Remove even mirrors that workspaces use"),
        Binding("escape", "leave", "Back", show=False, tooltip="Leave the field, or go back"),
    ]

    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self.form = RuleForm(rule)
        self.table = PlanTable(self.ui.clock, "plan", "Why it goes")
        self.staying = PlanTable(self.ui.clock, "staying", "Why it stays")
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

    def goal_note(self) -> str:
        """Where the goal comes from, if that is worth saying."""
        return ""

    def draw_goal(self, width: int) -> Content:
        goals = ", and ".join(goals_in_words(self.form.rule)) or "none"
        goal = look.line(("Goal  ", look.MUTED), (goals, "bold"), (self.goal_note(), look.MUTED))
        return look.as_many_as_fit([goal, look.line(("e", look.KEY), " changes it")], width)

    def replan(self) -> None:
        """Make a new plan, because the rule has changed."""
        raise NotImplementedError

    def tick_line(self, line: Line) -> None:
        raise NotImplementedError

    async def go_back(self) -> None:
        raise NotImplementedError

    def compose_body(self) -> ComposeResult:
        yield self._outcome
        yield Drawing(lambda width, _: [self.draw_goal(width)], id="goal")
        yield self.form
        yield Horizontal(Static(id="unreferenced"), Static(id="borrowed"), id="switches")
        yield Static(id="remarks")
        yield Container(self.table, self._kinds, self.staying, id="lists")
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
        """Show a plan's lines.

        `idle` maps each kind that is present to the bytes it could free. `nothing` is shown if there are no
        lines.
        """
        planned = dict.fromkeys((*idle, *self.unticked_kinds), 0)
        for line in lines:
            if line.goes:
                planned[line.kind] = planned.get(line.kind, 0) + line.freed_bytes
        rows = [KindRow(name, planned[name], idle.get(name, 0)) for name in kind_names() if name in planned]
        rows.sort(key=lambda row: -row.idle_bytes)
        self._kinds.show(rows, follow=self._kinds.has_focus)
        staying = [line for line in lines if not (line.goes or line.heading)]
        self.table.show([line for line in lines if line.goes or line.heading], nothing, follow=follow)
        self.staying.show(staying, [look.text("Nothing is in the way.", look.MUTED)], follow=follow)
        # The list is only as tall as it needs to be, so that a short plan leaves room for what stays.
        self.table.styles.height = max(len(self.table.rows), len(nothing), 2) + 3
        self.table.border_title = _list_title("Will be removed", sum(line.goes for line in lines))
        self.staying.border_title = _list_title("Stays", len(staying))
        self._remarks = remarks
        self._show_words()

    def _show_words(self) -> None:
        rule, problem = self.form.rule, self.form.problem
        remarks = self.query_one("#remarks", Static)
        remarks.update(look.text(problem, look.BAD) if problem else look.lines(self._remarks))
        remarks.display = bool(problem or any(self._remarks))
        choice = borrowed_choice(rule.borrowed, explained=self.app.size.width >= 110)
        self.query_one("#borrowed", Static).update(look.line(("M", look.KEY), " ", choice))
        self.query_one("#unreferenced", Static).update(switch("u", rule.unreferenced, "Unused snapshots too"))
        is_usual = rule.borrowed is Borrowed.KEEP and not rule.unreferenced
        self.query_one("#switches").display = self.is_editing or not is_usual
        self.form.display = self.is_editing or bool(problem)
        self.query_one("#goal").display = not self.form.display
        self.query_one("#goal").refresh()
        self.query_one("#lists").set_class(self._kinds.has_focus, "-choosing-kinds")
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
        return explain_line(self._current_line) if self._current_line else Content("")

    @property
    def _current_line(self) -> Line | None:
        return self.staying.current if self.staying.has_focus else self.table.current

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
        if event.widget and event.widget.id in ("unreferenced", "borrowed", "goal"):
            await self.run_action("edit" if event.widget.id == "goal" else event.widget.id)

    def action_edit(self) -> None:
        self.form.display = True
        self.form.edit()

    def action_next_field(self) -> None:
        self.form.next_field()

    def action_other_list(self, step: int) -> None:
        lists: list[Widget] = [self.table, self._kinds, self.staying]
        place = next((place for place, each in enumerate(lists) if each.has_focus), 0)
        chosen = lists[(place + step) % len(lists)]
        # In a small window the kinds take the place of what stays, and a hidden list can't have the focus.
        self.query_one("#lists").set_class(chosen is self._kinds, "-choosing-kinds")
        self.set_focus(chosen)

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
            if self._current_line:
                self.tick_line(self._current_line)
        elif row := self._kinds.current:
            self.tick_kind(row.kind)

    def tick_kind(self, kind: str) -> None:
        if not kind_look(kind).by_rule:
            self.ui.tell(
                "Jobs can't make these again, so Prune never removes them. d on the Disk screen does."
            )
            return
        self.unticked_kinds ^= {kind}
        self._kinds.redraw()
        self.replan()


def _list_title(title: str, items: int) -> str:
    return f"{title}: {count(items, 'item')}" if items else title
