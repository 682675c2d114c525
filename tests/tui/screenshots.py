"""`make screenshots`: a picture of each screen of the running demo."""

import asyncio
import re
import sys
from pathlib import Path

from refcache_tui.app import RefcacheApp
from refcache_tui.demo.stage import staged_demo
from refcache_tui.hosts.app import HostsApp
from tests.support.machine import PROJECT
from tests.tui.driving import is_read, screen_text, until
from tests.tui.still_fleet import still_board


def save(app, stage, file):
    # Without the web fonts, so that a picture loads nothing from elsewhere.
    picture = re.sub(r"(?s)@font-face \{.*?\}", "", app.export_screenshot())
    # Some viewers drop the spaces that begin a piece of text, unless they are told to keep them.
    picture = picture.replace("<svg ", '<svg xml:space="preserve" ', 1)
    # The same length, so that nothing shifts.
    file.write_text(picture.replace(stage.root.name[-8:], "x" * 8))


async def shoot_hosts(stage, folder, size, theme):
    board = still_board({"workspace": 0.38, "docker-image": 0.27, "package-cache": 0.11, "mirror": 0.07})
    app = HostsApp(stage.cache, board)
    app.theme = theme
    async with app.run_test(size=(size[0], min(size[1], 24))) as pilot:
        await until(pilot, lambda: "7 of 8" in screen_text(app))
        await pilot.pause(0.5)
        save(app, stage, folder / "hosts.svg")
    board.stop()


async def tour(stage, folder, size, theme):
    app = RefcacheApp(stage.cache, demo=True, host="runner-07")
    app.theme = theme

    async def shoot(name, *keys):
        await pilot.press(*keys)
        await until(pilot, lambda: not app.is_taking_keys and not app.workers)
        await pilot.pause(0.5)
        app._show_notice(None)
        await pilot.pause()
        save(app, stage, folder / f"{name}.svg")

    async with app.run_test(size=size) as pilot:
        await until(pilot, lambda: is_read(app))
        await shoot("disk")
        await shoot("folders", "enter")
        await shoot("prune", "escape", "3")
        await shoot("confirm", "a")
        await shoot("savings", "n", "5")
        await shoot("repository", "2", "enter")
        await shoot("largest", "L")
        await shoot("history", "2", "4", *["down"] * 3)
        await pilot.press("g", "2", *"/lint", "enter", "f", "escape", "g")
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


def main(folder=PROJECT / "screenshots", size="124x34", theme="refcache-dark"):
    Path(folder).mkdir(exist_ok=True)
    with staged_demo() as stage:
        for visit in (shoot_hosts, tour):
            asyncio.run(visit(stage, Path(folder), tuple(map(int, size.split("x"))), theme))


if __name__ == "__main__":
    main(*sys.argv[1:])
