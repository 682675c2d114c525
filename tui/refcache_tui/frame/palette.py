"""What the command palette offers: every key of the screen, and the work that has no key."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from textual.app import SystemCommand
from textual.binding import Binding

from refcache_tui.dialogs.prompt import Prompt
from refcache_tui.frame.screen import CacheScreen


def palette_commands(screen: CacheScreen) -> Iterator[SystemCommand]:
    app, operations = screen.ui, screen.ui.operations
    offered = {"Command palette"}
    for owner, bindings in ((screen, screen.BINDINGS), (app, app.BINDINGS)):
        for binding in Binding.make_bindings(bindings):
            title, action = binding.tooltip or binding.description, binding.action
            if title not in offered and owner.check_action(action.partition("(")[0], ()):
                offered.add(title)
                yield SystemCommand(
                    title, f"Key: {app.get_key_display(binding)}", partial(owner.run_action, action)
                )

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
