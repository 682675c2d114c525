"""Prune: a plan that changes as its rule is typed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content
from textual.widgets import Input, Static

from refcache import InputError, Plan, Rule, Survey, plan_prune
from refcache.formatting import format_size
from refcache_tui import look
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.screens.base import CacheScreen
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.plan_table import Line, PlanTable, plan_lines
from refcache_tui.widgets.plan_text import borrowed_choice, describe_plan, describe_policy, next_borrowed
from refcache_tui.widgets.rule_form import RuleForm


class PruneScreen(CacheScreen):
    SECTION = "prune"
    AUTO_FOCUS = "Table"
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
        Binding("b", "borrowed", "Borrowed", show=False, tooltip="Keep, detach or force borrowed entries"),
        Binding("escape", "leave", "Back", tooltip="Leave the field, or go back"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._rule = Rule.of(self.ui.cache.settings)
        self._problem = ""
        self._kept: set[str] = set()
        self._survey: Survey | None = None
        self._planned: tuple[Rule, frozenset[str]] | None = None
        self.plan: Plan | None = None
        self.table = PlanTable(self.ui.clock, self._kept)

    def compose_body(self) -> ComposeResult:
        yield RuleForm(self._rule)
        with Horizontal(id="switches"):
            yield Static(id="unreferenced")
            yield Static(id="borrowed")
        yield Drawing(self._draw_outcome, id="outcome")
        yield Static(id="shortfall")
        yield self.table
        yield Drawing(lambda width, _: [self._draw_status()], id="status")

    def show_body(self) -> None:
        self._show_switches()
        self.in_background("survey", self.ui.feed.survey, self._take_survey)

    def _take_survey(self, survey: Survey) -> None:
        self._survey = survey
        self._replan()

    def _replan(self) -> None:
        if self._survey:
            asked = (self._rule, frozenset(self._kept))
            self.in_background(
                "plan", partial(plan_lines, self._survey, *asked), partial(self._show_plan, asked)
            )

    def _show_plan(self, asked: tuple[Rule, frozenset[str]], planned: tuple[Plan, list[Line]]) -> None:
        same_rule = self._planned is not None and self._planned[0] == asked[0]
        self._planned, (self.plan, rows) = asked, planned
        hint = [
            look.line("Press ", ("e", look.KEY), " and type a rule. The plan follows as you type,"),
            look.text("and nothing is removed until you apply it."),
        ]
        self.table.show(
            rows,
            hint if self._rule.is_empty else [look.text("The cache already meets this rule.", look.GOOD)],
            follow=same_rule,
        )
        self._show_notice()

    def _show_notice(self) -> None:
        notice = self.query_one("#shortfall", Static)
        message = self._problem or (self.plan and self.plan.shortfall) or ""
        notice.update(look.text(message, look.BAD if self._problem else look.CAUTION))
        for name in ("#outcome", "#status"):
            self.query_one(name).refresh()

    def _show_switches(self) -> None:
        box = ("☑", look.GOOD) if self._rule.unreferenced else ("☐", "")
        self.query_one("#unreferenced", Static).update(
            look.line(("u", look.KEY), " ", box, " Unreferenced snapshots")
        )
        self.query_one("#borrowed", Static).update(
            look.line(("b", look.KEY), " ", borrowed_choice(self._rule.borrowed))
        )

    def _draw_outcome(self, width: int, height: int) -> Sequence[Content]:
        if not (plan := self.plan):
            return [look.text("Reading the cache…", look.MUTED)]
        total, left = max(plan.cache_bytes, 1), plan.remaining_bytes
        summary = look.line(
            (f"Frees {format_size(plan.freed_bytes)}", f"bold {look.GOOD}" if plan.removed else "bold"),
            f"  {len(plan.removed):,} to go, {len(plan.spared):,} spared",
            ("  cache ", look.MUTED),
            f"{format_size(plan.cache_bytes)} → {format_size(left)}",
        )
        if width >= 100 and self._survey:
            free = self._survey.free_bytes
            summary += look.line(
                ("  disk free ", look.MUTED), f"{format_size(free)} → {format_size(free + plan.freed_bytes)}"
            )
        return [
            summary,
            look.gauge([(left / total, look.ACCENT), ((plan.cache_bytes - left) / total, look.BAD)], width),
        ]

    def _draw_status(self) -> Content:
        if isinstance(self.focused, Input):
            return look.line(
                ("tab", look.KEY),
                " Next field  ",
                ("enter", look.KEY),
                " Go to the plan, where ",
                ("a", look.KEY),
                " applies it",
            )
        if not (row := self.table.current):
            return Content("")
        workspaces = (
            f"; affects {', '.join(map(str, row.item.workspaces))}"
            if row.goes and row.item.workspaces
            else ""
        )
        return look.line(
            ("Goes  ", f"bold {look.BAD}") if row.goes else ("Spared  ", f"bold {look.GOOD}"),
            row.item.reason + workspaces,
        )

    def on_table_moved(self) -> None:
        self.query_one("#status").refresh()

    def on_descendant_focus(self) -> None:
        self.on_table_moved()

    def on_input_changed(self) -> None:
        try:
            self._problem = ""
            self._change(replace(self._rule, **self.query_one(RuleForm).read()))
        except InputError as error:
            self._problem = str(error)
        self._show_notice()

    def on_input_submitted(self) -> None:
        self.table.focus()

    async def on_click(self, event: events.Click) -> None:
        if event.widget and event.widget.id in ("unreferenced", "borrowed"):
            await self.run_action(event.widget.id)

    def _change(self, rule: Rule) -> None:
        self._rule = rule
        self._show_switches()
        self._replan()

    def action_edit(self) -> None:
        self.query(Input).first().focus()

    async def action_leave(self) -> None:
        if self.table.has_focus:
            await self.ui.action_section("repositories")
        else:
            self.table.focus()

    def action_unreferenced(self) -> None:
        self._change(replace(self._rule, unreferenced=not self._rule.unreferenced))

    def action_borrowed(self) -> None:
        self._change(replace(self._rule, borrowed=next_borrowed(self._rule.borrowed)))

    def action_tick(self) -> None:
        if (row := self.table.current) and (row.goes or row.item.name in self._kept):
            self._kept ^= {row.item.name}
            self._replan()
        elif row:
            self.ui.tell(f"It is spared whatever you tick: {row.item.reason}")

    def on_table_ticked(self) -> None:
        self.action_tick()

    def action_apply(self) -> None:
        if self._problem or not self._survey:
            self.ui.tell(self._problem or "The cache is still being read.", "warning")
            return
        # Quick fingers can get here before the plan on screen has caught up with the rule.
        current = self.plan if self._planned == (self._rule, frozenset(self._kept)) else None
        plan = current or plan_prune(self._survey, self._rule, self._kept)
        if not plan.removed:
            self.ui.tell("This plan removes nothing.")
            return

        def apply(agreed: bool | None) -> None:
            if agreed:
                self.ui.operations.apply("prune", "the cache", plan)
                # Left standing, it would at once plan to free as much again.
                self.query_one("#free_up", Input).value = ""

        self.app.push_screen(Confirm("Prune the cache?", describe_plan(plan), "Prune"), apply)

    def action_save(self) -> None:
        rule = self._rule
        if self._problem:
            self.ui.tell(self._problem, "warning")
            return
        self.app.push_screen(
            Confirm("Save as the policy?", describe_policy(rule), "Save"),
            lambda agreed: self.ui.operations.save_policy(rule) if agreed else None,
        )
