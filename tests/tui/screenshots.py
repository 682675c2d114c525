"""`make screenshots`: a picture of each screen of the running demo."""

import asyncio
import re
import sys
from pathlib import Path

from refcache_tui.app import RefcacheApp
from refcache_tui.demo.stage import staged_demo
from tests.support.machine import PROJECT
from tests.tui.driving import until


async def tour(stage, folder, size, theme):
    app = RefcacheApp(stage.cache, demo=True, host="runner-07")
    app.theme = theme

    async def shoot(name, *keys):
        await pilot.press(*keys)
        await until(pilot, lambda: not app.is_taking_keys and not app.workers)
        await pilot.pause(0.5)
        app._show_notice(None)
        await pilot.pause()
        # Without the web fonts, so that a picture loads nothing from elsewhere.
        picture = re.sub(r"(?s)@font-face \{.*?\}", "", app.export_screenshot())
        assert stage.home.parent.name not in picture
        (folder / f"{name}.svg").write_text(picture)

    async with app.run_test(size=size) as pilot:
        await until(pilot, lambda: not app.view.loading)
        await shoot("usage", "2")
        await shoot("shortfall", "3", *"150MB", "enter")
        await shoot("prune", "w")
        await shoot("confirm", "a")
        await shoot("workspaces", "n", "5")
        await shoot("folders", "enter")
        await shoot("repository", "escape", "1", "enter")
        await shoot("largest", "L")
        await shoot("add", "1", "a", *"acme/api git@git.example.com:acme/new.git", "ctrl+j", *"https:/oops")
        await shoot("help", "escape", "question_mark")
        await shoot("delete", "escape", "down", "down", "down", "d", "w")
        await shoot("history", "n", "4", "down")
        await pilot.press("g", "1", "G", "f", "g")
        await until(pilot, lambda: not app.tasks.active())
        stage.start_job()
        await pilot.press("f")
        await until(
            pilot,
            lambda: (
                sum(bool(task.seconds_left() and task.progress.rate) for task in app.tasks.running()) == 2
            ),
        )
        await shoot("repositories", "down", "down")
        await shoot("activity", "4")


def main(folder=PROJECT / "screenshots", size="112x26", theme="refcache-dark"):
    Path(folder).mkdir(exist_ok=True)
    with staged_demo() as stage:
        asyncio.run(tour(stage, Path(folder), tuple(map(int, size.split("x"))), theme))


if __name__ == "__main__":
    main(*sys.argv[1:])
