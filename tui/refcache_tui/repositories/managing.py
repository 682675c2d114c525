"""The actions on repositories that the list and the single repository's screen share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from refcache import Repository
from refcache_tui.frame.removing import RemovingScreen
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
        self.ui.operations.fetch(self.chosen())
        self.acted()

    def action_maintain(self) -> None:
        self.ui.operations.maintain(self.chosen())
        self.acted()

    def action_pin(self) -> None:
        if chosen := self.chosen():
            self.ui.operations.toggle_pins(chosen)
            self.acted()

    def action_remove(self) -> None:
        if chosen := self.chosen():
            self.ask_to_remove(subject_of(chosen), {entry.name for each in chosen for entry in each.entries})

    def action_largest(self) -> None:
        if (repository := self.pointed_at()) and repository.mirror:
            self.app.push_screen(LargestScreen(repository))
        elif repository:
            self.ui.tell("It has only snapshots, and no mirror to look into.")
