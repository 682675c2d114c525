"""The actions on repositories that the list and the single repository's screen share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from refcache import Entry, Plan, Repository, Survey
from refcache_tui.dialogs.confirm import ConfirmDelete
from refcache_tui.operations import subject_of
from refcache_tui.screens.base import CacheScreen


class ManagingScreen(CacheScreen):
    SECTION = "repositories"
    CHANGES: ClassVar[frozenset[str]] = frozenset({"fetch", "delete", "pin", "maintain"})

    def chosen(self) -> Sequence[Repository]:
        raise NotImplementedError

    def acted(self) -> None:
        """What was chosen has been dealt with."""

    def action_fetch(self) -> None:
        self.ui.operations.fetch(self.chosen())
        self.acted()

    def action_maintain(self) -> None:
        self.ui.operations.maintain(self.chosen())
        self.acted()

    def action_pin(self) -> None:
        if chosen := self.chosen():
            self.ui.operations.toggle_pins(chosen)
            self.acted()

    def action_delete(self) -> None:
        if chosen := self.chosen():
            self.delete(subject_of(chosen), [entry for repository in chosen for entry in repository.entries])

    def delete(self, subject: str, entries: Sequence[Entry]) -> None:
        names = {entry.name for entry in entries}

        def ask(survey: Survey) -> None:
            current = [entry for entry in survey.entries if entry.name in names]
            if not current:
                self.ui.tell(f"{subject} is already gone.")
                self.ui.feed.rescan()
            elif self.is_active:
                self.app.push_screen(ConfirmDelete(subject, survey, current), apply)

        def apply(plan: Plan | None) -> None:
            if plan:
                self.ui.operations.apply("delete", subject, plan)
                self.acted()

        self.in_background("delete", self.ui.feed.survey, ask)
