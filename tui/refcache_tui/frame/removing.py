"""Asking before something chosen by name is deleted."""

from __future__ import annotations

from collections.abc import Collection

from refcache import Kind, Plan, Survey
from refcache_tui.dialogs.confirm import ConfirmDelete
from refcache_tui.frame.screen import CacheScreen


class RemovingScreen(CacheScreen):
    def acted(self) -> None:
        """What was chosen has been dealt with."""

    def ask_to_remove(self, subject: str, names: Collection[str]) -> None:
        """`names` are those of entries or of workspaces."""

        def ask(survey: Survey) -> None:
            entries = [entry for entry in survey.entries if entry.name in names]
            mirrored = {entry.repository for entry in entries if entry.kind is Kind.MIRROR}
            workspaces = [
                found
                for found in survey.workspaces
                if found.name in names or (found.removable and mirrored.intersection(found.repositories))
            ]
            if not (entries or workspaces):
                self.ui.tell(f"{subject} is already gone.")
                self.ui.feed.rescan()
            elif self.is_active:
                self.app.push_screen(ConfirmDelete(subject, survey, entries, workspaces), apply)

        def apply(plan: Plan | None) -> None:
            if plan:
                self.ui.operations.apply("remove", subject, plan)
                self.acted()

        self.in_background("delete", self.ui.feed.watch.survey, ask)
