from pathlib import Path

import pytest

from refcache import Disk
from refcache_tui.app import RefcacheApp
from refcache_tui.hosts.app import HostsApp
from tests.tui.driving import Admin, is_read, screen_text, until
from tests.tui.still_cache import DISK, GB, ITEMS, NOW, StillCache, item
from tests.tui.still_fleet import still_board

pytestmark = pytest.mark.slow

# For each picture: the keys that lead to it, and what it must say.
SCREENS = {
    "disk": ([], "Grew since yesterday"),
    "disks": ([], "Docker did not answer"),
    "no-colour": ([], "Grew since"),
    "light": (["t", "j", "space"], "1 marked"),
    "folders": (["enter"], "core.dump"),
    "remove": ([*"/acme/web", "enter", "j", "d"], "Stays"),
    "help": (["question_mark"], "On this screen"),
    "repositories": (["2"], "fetching 62%"),
    "repository": (["2", "enter"], "no sign of damage"),
    "warm": ([*"2wacme/api", "ctrl+j", *"oops"], "line 2"),
    "empty": (["2"], "is not set up"),
    "prune": (["3"], "Frees"),
    "question": (["3", "a"], "Prune?"),
    "activity": (["4", "down", "down", "down"], "The policy had removed"),
    "kinds": (["3", "tab"], "Kinds that"),
    "hosts": ([], "7 of 8"),
    "savings": (["5"], "avoided"),
}
CACHES = {
    "empty": StillCache([]),
    "disks": StillCache(
        items=[*ITEMS, item("image", "cuda:12", 80 * GB, 3, disk="/data")],
        disks=(DISK, Disk("/data", 1000 * GB, 900 * GB, 50 * GB)),
        problems=("Docker did not answer within 10 seconds.",),
    ),
}

# Those that do more with a large window than widen their columns.
ROOMY = ("disk", "repositories", "prune", "activity")
PICTURES = {
    **{f"{name}-80x24": (name, (80, 24)) for name in SCREENS},
    "disk-120x35": ("disk", (120, 35)),
    **{f"{name}-160x45": (name, (160, 45)) for name in ROOMY},
}


@pytest.mark.parametrize(("name", "size"), PICTURES.values(), ids=PICTURES)
def test_screen(snap_compare, still_kinds, monkeypatch, name, size):
    monkeypatch.setattr("refcache_tui.frame.app.find_caches", lambda: [Path("/srv/cache")])
    keys, words = SCREENS[name]
    if name == "no-colour":
        monkeypatch.setenv("NO_COLOR", "1")
    if name == "hosts":
        app = HostsApp(StillCache([]), still_board({"checkout": 0.4, "image": 0.3, "mirror": 0.1}))
    else:
        app = RefcacheApp(CACHES.get(name, StillCache()), host="runner-07", clock=lambda: NOW)

    async def get_there(pilot):
        await until(pilot, lambda: is_read(app) and app.view.found and app.view.report.others)
        await until(pilot, lambda: name in ("empty", "hosts") or "62%" in screen_text(app))
        await Admin(pilot).press(*keys)
        await until(pilot, lambda: words in screen_text(app) and not app.workers)
        for field in app.screen.query("TextArea, Input"):
            field.cursor_blink = False
            field.notify_style_update()  # or a line that was drawn between two blinks is used again
        await pilot.pause(0.3)

    assert snap_compare(app, terminal_size=size, run_before=get_there)
