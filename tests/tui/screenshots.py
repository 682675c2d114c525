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
        await pilot.pause(0.5)
        app.clear_notifications()
        await pilot.pause()
        # Without the web fonts, so that a picture loads nothing from elsewhere.
        (folder / f"{name}.svg").write_text(re.sub(r"(?s)@font-face \{.*?\}", "", app.export_screenshot()))

    async with app.run_test(size=size) as pilot:
        await until(pilot, lambda: not app.view.loading)
        await shoot("usage", "2")
        await shoot("prune", "3", *"10d", "enter", "u")
        await shoot("confirm", "a")
        await shoot("repository", "n", "1", "enter")
        await shoot(
            "add", "escape", "a", *"acme/api git@git.example.com:acme/new.git", "ctrl+j", *"https:/oops"
        )
        await shoot("help", "escape", "question_mark")
        await shoot("delete", "escape", "down", "down", "down", "down", "d", "b")
        await pilot.press("n", "G", "f", "g")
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
