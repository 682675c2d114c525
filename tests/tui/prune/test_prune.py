import os
import shutil
import subprocess
import threading

import pytest

from refcache import Cache
from refcache_tui.widgets.disk_bar import Filling
from tests.support.ageing import age
from tests.support.clones import assert_whole
from tests.support.machine import needs_root
from tests.tui.driving import drive
from tests.tui.still_cache import StillCache


def going(admin):
    return [row.name.rpartition("/")[2] for row in admin.app.screen.table.rows if row.goes]


def df_percent(path):
    return int(subprocess.check_output(["df", "--output=pcent", path]).split()[1][:-1])


@needs_root
@pytest.mark.parametrize("measured", [True, False], ids=["measured", "still measuring"])
def test_three_keys_take_a_full_disk_to_80_percent(repo, small_disk, checkout, monkeypatch, measured):
    cache, roots = Cache(small_disk / "cache"), [small_disk / name for name in ("old", "new", "busy")]
    for root in roots:
        root.mkdir()
        checkout(repo, root, using=cache, workspace=root)
        (root / "built").write_bytes(os.urandom(700_000))
        if root.name != "busy":
            cache.release(root)
    total, _, free = shutil.disk_usage(small_disk)
    (small_disk / "other").write_bytes(bytes(free - int(total * 0.065)))
    assert df_percent(small_disk) == 94
    may_measure, measure = threading.Event(), cache.measure
    if not measured:
        monkeypatch.setattr(
            cache, "measure", lambda *args, **more: may_measure.wait(60) and measure(*args, **more)
        )

    async def steps(admin):
        await admin.sees(f"{df_percent(small_disk)}% full", "Workspace ")
        await admin.press("3", "a")
        await admin.sees("Removes 1 item" if measured else "Sizes are still coming in")
        await admin.press("y")
        may_measure.set()
        await admin.sees("removed 1 item", "Nothing needs to go")
        await admin.press("1")
        await admin.sees(f"{df_percent(small_disk)}% full")

    drive(cache, steps, size=(80, 24), on="disk", wait=measured)
    assert [(root / "built").exists() for root in roots] == [False, True, True]
    assert df_percent(small_disk) <= 80


@pytest.mark.slow
def test_it_opens_on_a_plan_and_looks_elsewhere_when_a_kind_is_unticked(still_kinds):
    async def steps(admin):
        await admin.sees("94% → ")
        assert "ci-base:11" in going(admin)
        await admin.press("tab", "j", "space")
        await admin.until(lambda: "☐ ■ Docker images" in admin.selected and "ci-base:11" not in going(admin))
        assert "image" not in {row.kind for row in admin.app.screen.table.rows}
        await admin.press("G", "space")
        await admin.sees("Prune never removes them")

    drive(StillCache(), steps, size=(80, 24), on="prune")


@pytest.mark.slow
def test_the_keys_of_the_application_are_not_swallowed(still_kinds):
    async def steps(admin):
        await admin.press("5")
        await admin.sees("Downloads avoided")
        await admin.press("3", "e", "question_mark")
        await admin.sees("On this screen")
        await admin.press("escape")
        assert admin.app.focused.value == ""
        await admin.press("q")
        assert admin.app.return_code == 0

    drive(StillCache(), steps, size=(80, 24), on="prune")


def test_the_plan_follows_the_typing_and_gives_reasons(three, cache):
    cache.pin(*cache.find([three["large"].url]))

    async def steps(admin):
        await admin.press("3", "e", "tab", "1")
        await admin.sees("'1' is not an age")
        await admin.press("d")
        await admin.until(lambda: going(admin) == ["medium", "small"])
        await admin.sees("pinned", "unused for over 1 day")
        await admin.press("left", "0")
        await admin.until(lambda: going(admin) == ["medium"])
        assert len(cache.entries()) == 3
        await admin.press("enter", "a", "enter", "a", "y")
        await admin.until(lambda: going(admin) == [])

    drive(cache, steps)
    assert [entry.url for entry in cache.entries()] == [three["large"].url, three["small"].url]


@pytest.mark.slow
def test_freeing_an_amount_looks_elsewhere_when_a_row_is_unticked(three, cache):
    async def steps(admin):
        await admin.press("3", "e", *"200kB", "enter")
        await admin.until(lambda: going(admin) == ["large"])
        await admin.press("space")
        await admin.until(lambda: going(admin) == ["medium"])
        assert [row.name for row in admin.app.screen.staying.rows] == ["acme/large", "acme/small"]
        await admin.sees("kept by you")
        await admin.press("a", "y")
        await admin.sees("removed 1 item", "sets a goal")
        await admin.press("4")
        await admin.sees("Removed acme/medium [mirror]")

    drive(cache, steps)
    assert [entry.url for entry in cache.entries()] == [three["large"].url, three["small"].url]


@pytest.mark.slow
def test_borrowed_and_unreferenced_switches_and_an_unmet_target(three, cache, checkout, ws):
    checkout(three["large"])
    cache.release(ws)
    age(cache.snapshot(three["small"].url).path, 1)

    async def steps(admin):
        await admin.press("3", "u")
        await admin.sees("no workspace uses it")
        await admin.press("e", "tab", "tab", *"1kB", "enter")
        await admin.sees("What has to stay", "used by a workspace")
        await admin.pilot.click("#borrowed")
        await admin.sees("affects 1 workspace")
        await admin.press("a")
        await admin.sees(str(ws))
        await admin.press("y")
        await admin.finishes()

    drive(cache, steps)
    assert cache.entries() == []
    assert_whole(ws)


@pytest.mark.slow
def test_typing_goes_straight_to_the_field_that_it_fits(three, cache):
    async def steps(admin):
        await admin.press("3", "e", *"10days")
        await admin.until(lambda: admin.app.current_mode == "prune" and going(admin) == ["large", "medium"])
        await admin.sees("unused for over 10 days")
        await admin.press("escape", "e", *"1kB")
        await admin.until(lambda: admin.app.screen.query_one("#free_up").value == "1kB")

    drive(cache, steps)


@pytest.mark.slow
def test_a_plan_that_falls_short_offers_the_key_that_meets_it(three, cache, checkout, ws):
    checkout(three["large"])
    cache.release(ws)
    age(cache.entries()[0].path, 40)

    async def steps(admin):
        await admin.press("3", "e", *"800kB", "enter")
        await admin.sees("less than was asked for", "B meets it", "next checkout repairs")
        assert going(admin) == ["medium", "small"]
        await admin.press("B")
        await admin.until(lambda: going(admin) == ["large", "medium"])
        assert "less than was asked for" not in admin.text

    drive(cache, steps)


@pytest.mark.slow
def test_detaching_is_not_blamed_on_hard_links_that_do_not_exist(make_repo, cache, checkout, ws):
    checkout(make_repo("acme/app", bulk=600_000))
    cache.release(ws)

    async def steps(admin):
        await admin.press("3", "e", *"500kB", "enter", "M")
        await admin.sees("detaching frees little", "B meets it")
        assert "hard-linked" not in admin.text

    drive(cache, steps)


def test_the_bar_after_a_plan_takes_build_output_from_the_workspaces():
    after = Filling(100, 0, {"workspace": 70}).without({"build-output": 40})
    assert after.by_group() == {"Workspaces": 30, "other": 30}
