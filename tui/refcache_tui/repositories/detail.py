"""One repository: what it is made of, who depends on it, and whether it is whole."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container
from textual.content import Content

from refcache import Borrower, Detail, Repository
from refcache.formatting import format_size
from refcache_tui import look
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.repositories import panels as tables
from refcache_tui.repositories.managing import ManagingScreen
from refcache_tui.repositories.panels import fact_lines, path_of
from refcache_tui.widgets.bars import Tabs
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.table import Table

_TITLES = ("Used by", "Snapshots", "Recent use", "Branches", "Tags")


class RepositoryScreen(ManagingScreen):
    AUTO_FOCUS = "#borrowers"
    CHANGES = ManagingScreen.CHANGES | {"stop", "detach", "repair"}
    HELP = (
        "A job that dies without saying so counts as running for some hours, unless you end it here. "
        "Detach gives an idle workspace its own copy of the objects, so that the mirror can go."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,backspace", "back", "Back", tooltip="Back to the list"),
        Binding("right,l,tab", "panel(1)", "Next", key_display="→", tooltip="Next panel"),
        Binding("left,h,shift+tab", "panel(-1)", "Previous", show=False, tooltip="Previous panel"),
        Binding("L", "largest", "Largest paths", show=False, tooltip="Why is it so large? Its largest paths"),
        Binding("x", "stop", "End job", tooltip="Stop counting this job as running"),
        Binding("D", "detach", "Detach", tooltip="Detach this workspace from the mirror"),
        Binding(
            "d,delete", "remove", "Remove", tooltip="Remove the selected snapshot, or else the repository"
        ),
        Binding("v", "doctor", "Doctor", tooltip="Doctor: check every object"),
        Binding("R", "repair", "Repair", show=False, tooltip="Repair any damage"),
        Binding("f", "fetch", "Fetch", show=False, tooltip="Fetch from the remote"),
        Binding("p", "pin", "Pin", show=False, tooltip="Pin or unpin"),
        Binding("m", "maintain", "Maintain", show=False, tooltip="Maintain the mirror: merge its packs"),
        Binding("c", "copy('URL')", "Copy URL", show=False, tooltip="Copy the URL"),
        Binding(
            "C", "copy('path')", "Copy path", show=False, tooltip="Copy the path, or the selected snapshot's"
        ),
    ]

    def __init__(self, repository: Repository) -> None:
        super().__init__()
        self._repository = repository
        self._detail: Detail | None = None
        self._described: Repository | None = None
        self._gone = False
        clock = self.ui.clock
        self._borrowers, self._snapshots = tables.borrowers(clock), tables.snapshots(clock)
        self._recent = tables.recent(clock)
        self._branches = tables.names(
            "branches", "Branch", lambda: self._detail.default_branch if self._detail else ""
        )
        self._tags = tables.names("tags", "Tag", str)
        self._panels: list[Table[Any]] = [
            self._borrowers,
            self._snapshots,
            self._recent,
            self._branches,
            self._tags,
        ]
        self._panel = 0

    def compose_body(self) -> ComposeResult:
        yield Drawing(self._draw_facts, id="facts")
        yield Tabs(id="panel-tabs")
        yield Container(*self._panels, id="panels")

    def _draw_facts(self, width: int, height: int) -> list[Content]:
        workspaces = self.ui.view.workspaces.get(self._repository.repository, ())
        return fact_lines(self._repository, self._detail, workspaces, self.ui.clock(), width, self.hints)

    def show_body(self) -> None:
        current = self.ui.view.find(self._repository.repository)
        self._gone = current is None and not self.ui.view.loading
        self._repository = current or self._repository
        if self._gone and self.is_active:
            self.ui.tell(f"{self._repository.repository} is no longer in the cache.")
            self.dismiss()
            return
        if self._described is not self._repository:
            self._described = self._repository
            self.in_background("detail", partial(self.ui.cache.describe, self._repository), self._show_detail)
        self._borrowers.show(
            self._repository.borrowers, [look.text("No workspace reads from this mirror.", look.MUTED)]
        )
        self._snapshots.show(self._repository.snapshots, [look.text("It has no snapshots.", look.MUTED)])
        self._show_panels()

    def _show_detail(self, detail: Detail) -> None:
        self._detail = detail
        none = [look.text("None." if self._repository.mirror else "There is no mirror.", look.MUTED)]
        self._branches.show(sorted(detail.branches, key=lambda name: name != detail.default_branch), none)
        self._tags.show(tables.newest_version_first(detail.tags), none)
        self._recent.show(detail.recent, none)
        self.query_one("#facts").refresh()
        self._show_panels()

    def _show_panels(self) -> None:
        labels = []
        for index, table in enumerate(self._panels):
            title = _TITLES[index]
            figure = "" if table is self._recent else f" {len(table.rows):,}"
            labels.append(look.line(title, (figure, look.MUTED)))
            table.border_title = title + figure
            table.set_class(index == self._panel, "-current")
        self.query_one("#panel-tabs", Tabs).show(labels, self._panel)
        self.refresh_bindings()

    def chosen(self) -> Sequence[Repository]:
        return [self._repository]

    def pointed_at(self) -> Repository:
        return self._repository

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        if action in ("stop", "detach") and not self._borrower():
            return False
        return super().check_action(action, parameters)

    def _borrower(self) -> Borrower | None:
        return self._borrowers.current if self._panels[self._panel] is self._borrowers else None

    def action_back(self) -> None:
        self.dismiss()

    def action_panel(self, step: int) -> None:
        self._panel = (self._panel + step) % len(self._panels)
        self._show_panels()
        self._panels[self._panel].focus()

    def choose_panel(self, index: int) -> None:
        self.action_panel(index - self._panel)

    def on_descendant_focus(self, event: events.DescendantFocus) -> None:
        if isinstance(self.focused, Table):
            self._panel = self._panels.index(self.focused)
            self._show_panels()

    def action_copy(self, what: str) -> None:
        snapshot = self._snapshots.current if self._panels[self._panel] is self._snapshots else None
        if what == "URL":
            self.copy(self._repository.url)
        else:
            self.copy(snapshot.path if snapshot else path_of(self._repository))

    def action_remove(self) -> None:
        if self._panels[self._panel] is not self._snapshots:
            super().action_remove()
        elif snapshot := self._snapshots.current:
            subject = f"snapshot {snapshot.path.name} of {self._repository.repository}"
            self.ask_to_remove(subject, lambda item: item.path == snapshot.path)

    def action_doctor(self) -> None:
        self.ui.operations.doctor(self._repository, repair=False)

    def action_repair(self) -> None:
        self.ui.operations.doctor(self._repository, repair=True)

    def action_stop(self) -> None:
        if not (borrower := self._borrower()):
            return
        if borrower.git_dir and not borrower.lease_until:
            self.ui.tell("No job is running there. Press D to detach it.")
            return
        effect = (
            "It stops counting as running, and its credentials are removed. "
            "If the job is still running, its git commands may fail."
            if borrower.git_dir
            else "It stops counting as a user of the snapshot, which may then be pruned."
        )
        body = [
            look.text(look.from_home(borrower.workspace)),
            look.text(borrower.job, look.MUTED),
            look.text(effect),
        ]
        self._confirm("Has this job ended?", body, "It has", partial(self.ui.operations.release, borrower))

    def action_detach(self) -> None:
        borrower, mirror = self._borrower(), self._repository.mirror
        if not (borrower and mirror and borrower.git_dir):
            self.ui.tell("Only a workspace can be detached. Press x to end a job's use of a snapshot.")
        elif borrower.lease_until:
            self.ui.tell("A job is running there. If it has died, press x first.", "warning")
        else:
            size = format_size(mirror.size_bytes)
            effect = f"It gets its own links to the mirror's objects, or on another disk a copy of {size}."
            body = [look.text(look.from_home(borrower.path)), Content(""), look.text(effect)]
            self._confirm(
                "Detach this workspace?", body, "Detach", partial(self.ui.operations.detach, mirror, borrower)
            )

    def _confirm(self, question: str, body: list[Content], verb: str, do: partial[None]) -> None:
        self.app.push_screen(Confirm(question, body, verb), lambda agreed: do() if agreed else None)
