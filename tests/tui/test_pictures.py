from pathlib import Path

import pytest

from refcache_tui.app import RefcacheApp
from tests.tui.driving import Admin, screen_text, until
from tests.tui.still_cache import ENTRIES, NOW, StillCache

# For each picture: the keys that lead to it, and what it must say.
SCREENS = {
    "repositories": (["2", "j", "space"], "1 marked"),
    "filtered": ([*"2/size>1GB", "enter"], "4 of 6 repositories"),
    "repository": (["2", "enter"], "no sign of damage"),
    "add": ([*"2wacme/api", "ctrl+j", *"oops"], "line 2"),
    "delete": (["2", "j", "j", "j", "d"], "Stays"),
    "sort": (["o"], "Sort by"),
    "help": (["question_mark"], "On this screen"),
    "savings": (["5"], "avoided"),
    "prune": (["3", *"100GB", "enter"], "w meets it"),
    "workspaces": ([], "Nightly #7"),
    "folders": (["enter"], "core.dump"),
    "largest": (["2", "L"], "db.sql.gz"),
    "activity": (["4"], "Deploy #6"),
    "light": (["2", "t"], "fetching 62%"),
    "empty": (["2"], "is not set up"),
}

# Those that do more with a large window than widen their columns.
ROOMY = ("repositories", "repository", "help", "savings", "prune", "workspaces", "activity")
PICTURES = {
    **{f"{name}-80x24": (name, (80, 24)) for name in SCREENS},
    **{f"{name}-200x50": (name, (200, 50)) for name in ROOMY},
}


@pytest.mark.parametrize(("name", "size"), PICTURES.values(), ids=PICTURES)
def test_screen(snap_compare, monkeypatch, name, size):
    monkeypatch.setattr("refcache_tui.frame.app.find_caches", lambda: [Path("/srv/cache")])
    keys, words = SCREENS[name]
    app = RefcacheApp(StillCache([] if name == "empty" else ENTRIES), host="runner-07", clock=lambda: NOW)

    async def get_there(pilot):
        await until(pilot, lambda: not app.view.loading and (name == "empty" or "62%" in screen_text(app)))
        await Admin(pilot).press(*keys)
        await until(pilot, lambda: words in screen_text(app) and not app.workers)
        for field in app.screen.query("TextArea, Input"):
            field.cursor_blink = False
        await pilot.pause(0.3)

    assert snap_compare(app, terminal_size=size, run_before=get_there)
