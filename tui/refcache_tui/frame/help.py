"""Help and the command palette. Both are made from the key bindings, so they can't go out of date."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import ClassVar

from textual.app import ComposeResult, SystemCommand
from textual.binding import Binding, BindingType
from textual.containers import Container, VerticalScroll
from textual.content import Content
from textual.screen import ModalScreen
from textual.widgets import Static

from refcache_tui import look
from refcache_tui.dialogs.prompt import Prompt
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.widgets.table import Table


class HelpScreen(ModalScreen[None]):
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (130, "-wide")]  # noqa: RUF012
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,q,question_mark,enter", "dismiss", "Close"),
        Binding("j", "scroll_text(1)", "Down"),
        Binding("k", "scroll_text(-1)", "Up"),
    ]

    def __init__(self, about: CacheScreen) -> None:
        super().__init__()
        self._about = about

    def compose(self) -> ComposeResult:
        with VerticalScroll(classes="dialog", id="help") as dialog:
            dialog.border_title, dialog.border_subtitle = "Keys", "↑ ↓ scroll, esc closes"
            with Container(id="help-columns"):
                yield Static(
                    look.lines(
                        [
                            *self._group("On this screen", self._about.BINDINGS),
                            look.text(self._about.HELP, look.MUTED),
                        ]
                    )
                )
                yield Static(
                    look.lines(
                        [
                            *self._group("Everywhere", self.app.BINDINGS),
                            *self._group("In a list", Table.BINDINGS),
                        ]
                    )
                )

    def _group(self, title: str, bindings: Iterable[BindingType]) -> list[Content]:
        rows = []
        for binding in bindings:
            if isinstance(binding, Binding) and not self._is_refused(binding):
                keys = (self.app.get_key_display(Binding(key, "")) for key in binding.key.split(",")[:2])
                shown = " ".join(keys).replace("⏎", "enter")
                rows.append(
                    look.line((f"{shown:>12}", look.KEY), f"  {binding.tooltip or binding.description}")
                )
        return [look.text(title, "bold"), *rows, Content("")] if rows else []

    def _is_refused(self, binding: Binding) -> bool:
        return bool(self._about.refusal) and binding.action in {*self._about.CHANGES, "token"}

    def action_scroll_text(self, rows: int) -> None:
        self.query_one("#help").scroll_relative(y=rows, animate=False)


def key_commands(screen: CacheScreen) -> Iterator[SystemCommand]:
    app = screen.ui
    offered = {"Command palette"}
    for owner, bindings in ((screen, screen.BINDINGS), (app, app.BINDINGS)):
        for binding in Binding.make_bindings(bindings):
            title, action = binding.tooltip or binding.description, binding.action
            if title not in offered and owner.check_action(action.partition("(")[0], ()):
                offered.add(title)
                yield SystemCommand(
                    title, f"Key: {app.get_key_display(binding)}", partial(owner.run_action, action)
                )


def palette_commands(screen: CacheScreen) -> Iterator[SystemCommand]:
    """Every key of the screen, and the work that has no key."""
    app, operations = screen.ui, screen.ui.operations
    yield from key_commands(screen)

    async def watch(start: Callable[[], None]) -> None:
        start()
        await app.action_section("activity")

    def ask(heading: str, question: str, start: Callable[[str], None]) -> None:
        app.push_screen(Prompt(heading, question), lambda answer: start(answer) if answer else None)

    yield SystemCommand(
        "Doctor", "Check the whole cache", partial(watch, partial(operations.doctor, None, repair=False))
    )
    if app.read_only:
        return
    mirrored = [repository for repository in app.view.repositories if repository.mirror]
    yield SystemCommand(
        "Repair the cache",
        "Mend damage and clear leftovers",
        partial(watch, partial(operations.doctor, None, repair=True)),
    )
    yield SystemCommand(
        "Maintain all",
        "Merge the packs of every mirror",
        partial(watch, partial(operations.maintain, mirrored)),
    )
    yield SystemCommand(
        "Export",
        "Write every mirror as a git bundle",
        partial(ask, "Export bundles", "To which folder or s3:// address?", operations.export_bundles),
    )
    yield SystemCommand(
        "Import",
        "Make mirrors from exported bundles",
        partial(ask, "Import bundles", "From which folder, URL or s3:// address?", operations.import_bundles),
    )
