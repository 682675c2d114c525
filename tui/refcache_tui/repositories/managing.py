"""The actions on repositories that the list and the single repository's screen share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from refcache import Repository
from refcache_tui import look
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.plans.removing import RemovingScreen
from refcache_tui.repositories.largest import LargestScreen
from refcache_tui.work.operations import subject_of


class ManagingScreen(RemovingScreen):
    SECTION = "repositories"
    CHANGES: ClassVar[frozenset[str]] = frozenset({"fetch", "remove", "pin", "maintain"})

    def chosen(self) -> Sequence[Repository]:
        raise NotImplementedError

    def pointed_at(self) -> Repository | None:
        raise NotImplementedError

    def action_fetch(self) -> None:
        def fetch(agreed: bool | None) -> None:
            if agreed:
                self.ui.operations.fetch(chosen)
                self.acted()

        chosen = self.chosen()
        if shallow := [each for each in chosen if each.shallow and not each.mirror]:
            words = (
                f"The cache has only recent commits of {subject_of(shallow)}. A fetch downloads all history."
            )
            self.app.push_screen(Confirm("Make a full mirror?", [look.text(words)], "Fetch"), fetch)
        else:
            fetch(True)

    def action_maintain(self) -> None:
        self.ui.operations.maintain(self.chosen())
        self.acted()

    def action_pin(self) -> None:
        if chosen := self.chosen():
            self.ui.operations.toggle_pins(chosen)
            self.acted()

    def action_remove(self) -> None:
        if chosen := self.chosen():
            paths = {entry.path for each in chosen for entry in each.entries}
            self.ask_to_remove(subject_of(chosen), lambda item: item.path in paths)

    def action_largest(self) -> None:
        if (repository := self.pointed_at()) and repository.mirror:
            self.app.push_screen(LargestScreen(repository))
        elif repository:
            self.ui.tell("It has no mirror, so there is no history to look into.")
