"""Asking before something chosen by name is removed."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import ClassVar

from textual.binding import Binding, BindingType
from textual.content import Content

from refcache import Borrowed, DiskItem, DiskReport, Plan, plan_by_name
from refcache.formatting import count, format_ago, format_size
from refcache_tui import look
from refcache_tui.dialogs.confirm import Question
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.plans.lines import borrowed_choice, describe_plan, lines_of, next_borrowed, switch

Chosen = Callable[[DiskItem], bool]


class ConfirmRemove(Question[Plan]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("M", "borrowed", "Mirrors"),
        Binding("i", "dependents", "Idle workspaces"),
    ]

    def __init__(self, subject: str, report: DiskReport, chosen: Chosen) -> None:
        super().__init__(
            f"Remove {subject if len(subject) <= 60 else look.item_name(subject, 60)}?", "Remove"
        )
        self._chosen = chosen
        self._borrowed, self._with_dependents = Borrowed.KEEP, False
        self._plan_from(report)

    def _plan_from(self, report: DiskReport) -> None:
        self._report, self._items = report, list(filter(self._chosen, report.items_and_parts()))
        needing = (each.ends_with for item in self._items for each in item.dependents if each.ends_with)
        holders = {folder for path in needing for folder in (path, *path.parents)}
        self._dependents = [
            item
            for item in report.items
            if item.path in holders and not item.reason and not self._chosen(item)
        ]
        going = [*self._dependents, *self._items] if self._with_dependents else self._items
        self._plan = plan_by_name(report, going, self._borrowed)

    def follow(self, report: DiskReport) -> None:
        self._plan_from(report)
        if self.is_mounted:
            self.show()

    def body(self) -> Sequence[Content]:
        if not self._items:
            return [look.text("It is gone already.")]
        headline, *rest = describe_plan(lines_of(self._plan), self._borrowed, by_name=True)
        choices = []
        if dependents := self._dependents:
            size = format_size(sum(item.own_bytes for item in dependents))
            choices.append(
                switch(
                    "i", self._with_dependents, f"Its {count(len(dependents), 'idle workspace')} too ({size})"
                )
            )
        if any(item.dependents for item in self._items):
            choices.append(look.line(("M", look.KEY), " ", borrowed_choice(self._borrowed)))
        if not all(item.measured for item in self._items):
            rest.append(look.text("It is still being measured, so the figure may be off.", look.MUTED))
        elif old := [item.measured_at for item in self._items if 0 < item.measured_at < time.time() - 60]:
            rest.append(look.text(f"The size was measured {format_ago(min(old), time.time())}.", look.MUTED))
        return [headline, *choices, *rest]

    def answer(self) -> Plan | None:
        return self._plan if self._plan.removed else None

    def action_borrowed(self) -> None:
        self._borrowed = next_borrowed(self._borrowed)
        self.follow(self._report)

    def action_dependents(self) -> None:
        self._with_dependents = not self._with_dependents
        self.follow(self._report)


class RemovingScreen(CacheScreen):
    def acted(self) -> None:
        """Called after an action on the chosen rows, so that a list can clear its marks."""

    def show_view(self) -> None:
        super().show_view()
        if isinstance(self.app.screen, ConfirmRemove) and self.ui.view.report:
            self.app.screen.follow(self.ui.view.report)

    def ask_to_remove(self, subject: str, chosen: Chosen) -> None:
        def apply(plan: Plan | None) -> None:
            if plan:
                self.ui.operations.remove(subject, plan)
                self.acted()

        if report := self.ui.view.report:
            self.app.push_screen(ConfirmRemove(subject, report, chosen), apply)
        else:
            self.ui.tell("The disks are still being looked at.", "warning")
