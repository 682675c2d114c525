"""Add: one URL or many, pasted or in a list file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical
from textual.content import Content
from textual.screen import ModalScreen
from textual.widgets import Button, Checkbox, Input, Label, Static, TextArea

from refcache import InputError, UrlList, hide_logins, parse_url_list, read_url_list
from refcache.formatting import count, format_size, unquote
from refcache_tui import look
from refcache_tui.work.view import View

_TIGHT = 0.8


class TickBox(Checkbox):
    """A checkbox that shows its state by shape. Textual's own shows an X either way, in two colours."""

    def render(self) -> Content:
        label = self.label.stylize("bold $background on $primary") if self.has_focus else self.label
        return look.line(look.tick(self.value), " ", label)


@dataclass(frozen=True)
class Addition:
    listed: UrlList
    recursive: bool
    lfs: bool


class AddScreen(ModalScreen[Addition | None]):
    AUTO_FOCUS = "TextArea"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss", "Cancel", priority=True),
        Binding("enter", "enter", "Warm", priority=True),
        Binding("ctrl+j,shift+enter", "new_line", "New line", priority=True),
    ]

    def __init__(
        self, server: str | None, text: str = "", title: str = "Warm repositories", caution: str = ""
    ) -> None:
        super().__init__()
        self._caution = caution
        self._heading = title
        self._server = server
        self._logins: dict[str, str] = {}
        self._listed = UrlList((), ())
        self._text = hide_logins(text, self._logins)

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog", id="add") as dialog:
            dialog.border_title = look.text(self._heading)
            yield Label("URLs, paths or owner/name. Paste a list, or separate them by spaces.")
            yield TextArea(compact=True, show_line_numbers=True, highlight_cursor_line=False, id="urls")
            with Horizontal(classes="field"):
                yield Label("or a list file")
                yield Input(placeholder="text, CSV, JSON, YAML or Markdown", compact=True, id="file")
            with Horizontal(classes="field"):
                yield TickBox("Submodules too", compact=True, id="recursive")
                yield TickBox("LFS files too", compact=True, id="lfs")
            if self._caution:
                yield Static(look.text(self._caution, look.CAUTION), id="caution")
            yield Static(id="feedback")
            with Horizontal(classes="buttons"):
                yield Button("Cancel (esc)", id="cancel", compact=True)
                yield Button("Warm (enter)", id="submit", compact=True)

    def on_mount(self) -> None:
        self.query_one(TextArea).insert(self._text)

    def on_text_area_changed(self) -> None:
        # A pasted token must not stay on the screen, so it is swapped for a stand-in at once.
        area = self.query_one(TextArea)
        if (hidden := hide_logins(area.text, self._logins)) != area.text:
            area.text = hidden
            area.move_cursor(area.document.end)
        self._check()

    def on_input_changed(self, event: Input.Changed) -> None:
        self._listed = self._read_list(os.path.expanduser(unquote(event.value.strip())))
        self._check()

    def _read_list(self, path: str) -> UrlList:
        if not path:
            return UrlList((), ())
        try:
            if not os.path.isfile(path):
                raise InputError(f"There is no file {path}.")
            listed = read_url_list(path, self._server)
        except InputError as error:
            return UrlList((), (str(error),))
        return UrlList(
            listed.repositories, tuple(f"{os.path.basename(path)}, {problem}" for problem in listed.problems)
        )

    def _check(self) -> UrlList:
        """Say what is wrong and what would be added."""
        text = self.query_one(TextArea).text
        for stand_in, login in self._logins.items():
            text = text.replace(f"//{stand_in}@", f"//{login}@")
        typed = parse_url_list(text, self._server)
        urls = tuple(dict.fromkeys(typed.repositories + self._listed.repositories))
        problems = typed.problems + self._listed.problems
        skipped = f", skipping {count(len(problems), 'bad line')}" if problems else ""
        adding = f"{count(len(urls), 'repository', 'repositories')} to warm{skipped}."
        rows = [look.text(adding, look.CAUTION if problems else look.GOOD)] if urls else []
        rows += [look.text(problem, look.BAD) for problem in problems[:3]]
        self.query_one("#feedback", Static).update(look.lines(rows))
        return UrlList(urls, problems)

    def action_enter(self) -> None:
        if self.focused is self.query_one("#cancel"):
            self.dismiss(None)
        elif (listed := self._check()).repositories:
            self.dismiss(Addition(listed, *(box.value for box in self.query(TickBox))))

    def action_new_line(self) -> None:
        self.query_one(TextArea).insert("\n")

    def on_button_pressed(self, event: Button.Pressed) -> None:
        self.set_focus(event.button)
        self.action_enter()


def warming_cost(view: View, found: Sequence[str] = ()) -> str:
    """A warning about the size of new mirrors, if the cache's disk is short of room.

    `found` names the repositories to be mirrored.
    """
    disk = next((disk for disk in view.disks if view.report and disk.path == view.report.cache_disk), None)
    if not disk or disk.fullness <= _TIGHT:
        return ""
    words = f"{disk.path} has only {format_size(disk.free_bytes)} free. A mirror holds all history"
    sizes = [repository.mirror.size_bytes for repository in view.repositories if repository.mirror]
    clones = sum(
        max((each.size_bytes - each.build_output_bytes for each in view.workspaces.get(name, ())), default=0)
        for name in found
    )
    if clones:
        return f"{words}. Their clones here take {format_size(clones)}, and shallow ones are smaller."
    if sizes:
        usual, largest = format_size(sum(sizes) // len(sizes)), format_size(max(sizes))
        return f"{words}: yours take {usual} on average, and up to {largest}."
    return f"{words}, so it takes about as much as a full clone's .git."
