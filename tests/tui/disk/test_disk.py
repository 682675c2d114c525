import os
import re
import shutil
import threading
from dataclasses import replace

import pytest

from refcache import Disk
from refcache_tui import look
from tests.support.clones import files_of
from tests.support.repos import git
from tests.tui.driving import cached, drive
from tests.tui.still_cache import DISK, GB, ITEMS, StillCache, item


def listed(admin):
    return [row.name.rpartition("/")[2] for row in admin.app.screen.table.rows]


async def only(admin, terms):
    await admin.press("escape", "/", *terms, "enter")


def test_items_are_measured_behind_the_screen_and_explored_folder_by_folder(repo, cache, run_job):
    run_job(repo, "large", {"build/deep/[b]big\x1b.o": 900_000, "build/a.o": 200_000, "log": 100_000})

    async def steps(admin):
        await admin.press("j")
        await admin.until(lambda: re.search(r"1\.\d MB .* Workspace .* just now", admin.selected))
        await admin.sees("Safe to remove")
        await admin.press("enter")
        await admin.until(lambda: listed(admin)[:1] == ["build"] and "log" in listed(admin))
        await admin.press("enter")
        await admin.until(lambda: listed(admin) == ["deep", "a.o"])
        await admin.press("right", "d")
        await admin.sees("[b]big\\x1b.o", "in 1 file", "Single folders aren't removed")
        await admin.press("left", "left")
        await admin.until(lambda: "build/" in admin.selected)
        await admin.press("left")
        await admin.sees("Last used")

    drive(cache, steps, size=(80, 24), on="disk")


def test_a_large_file_that_is_deleted_by_hand_shows_at_once(repo, cache, run_job, tmp_path, monkeypatch):
    monkeypatch.setattr("refcache_tui.work.feed._LOOK_SECONDS", 3600)
    run_job(repo, "large", {"build/deep/dump": 9_000_000, "log": 1_000_000})

    async def steps(admin):
        await admin.press("j")
        await admin.until(lambda: re.search(r"10\.\d MB .* Workspace", admin.selected))
        await admin.sees("Measured")
        (tmp_path / "work/large/build/deep/dump").unlink()
        await admin.until(lambda: re.search(r" 1\.\d MB .* Workspace", admin.selected))

    drive(cache, steps, size=(160, 45), on="disk")


def test_other_files_are_explored_and_never_deleted(repo, cache, run_job, tmp_path):
    run_job(repo, "job", {"out": 500_000})
    (tmp_path / "dumps").mkdir()
    (tmp_path / "dumps/core").write_bytes(os.urandom(900_000))

    async def steps(admin):
        await admin.press("d")
        await admin.sees("never deletes other files")
        await admin.press("enter")
        await admin.until(lambda: "dumps/" in admin.selected)
        await admin.press("d")
        await admin.sees("never deletes other files")

    drive(cache, steps, on="disk")
    assert (tmp_path / "dumps/core").exists()


def test_of_the_marked_items_only_the_idle_go_and_the_rest_say_why(repo, cache, run_job):
    idle, running, pinned = (run_job(repo, name, release=name != "busy") for name in ("old", "busy", "dear"))
    before = [files_of(path) for path in (running, pinned)]

    async def steps(admin):
        admin.app.screen.table.action_move([row.path for row in admin.app.screen.table.rows].index(pinned))
        await admin.press("p")
        await admin.sees("Pinned:")
        await only(admin, "kind:workspace")
        await admin.press("asterisk", "d")
        await admin.sees("Remove 3 items?", "Removes 1 item", "in use: busy #1", "pinned")
        await admin.press("enter")
        assert os.listdir(idle)
        await admin.press("d", "y")
        await admin.sees("removed 1 item")
        await admin.press("4")
        await admin.until(lambda: re.search(r"you +removed, freed", admin.text))

    drive(cache, steps, on="disk")
    assert os.listdir(idle) == []
    assert [files_of(path) for path in (running, pinned)] == before


def test_items_are_filtered_by_kind_age_size_and_state(still_kinds):
    async def steps(admin):
        for terms, names in {
            "docker used>30d": ["ci-base:11", "pgdata"],
            "size > 40 GB !state:in-use !other": ["mono, runner-2"],
            "kind:package state:idle": ["npm"],
        }.items():
            admin.app.screen.filter.put(terms)
            await admin.until(lambda: listed(admin) == names)  # noqa: B023
        await admin.sees("1 of 18 items, 16.0 GB")
        admin.app.screen.filter.put("state:busy")
        await admin.sees("'busy' is not one of idle, in-use")

    drive(StillCache(), steps, size=(80, 24), on="disk")


def test_a_kind_that_hangs_holds_up_no_other_and_undoes_no_measuring(still_kinds):
    class Hanging(StillCache):
        def report(self, kinds=None, on_partial=None, search=True):
            whole = super().report().with_items([replace(ITEMS[0], size_bytes=0, measured=False)])
            quick = replace(whole, items=tuple(item for item in whole.items if item.kind != "image"))
            if kinds:
                return quick
            on_partial(quick)
            answered.wait(60)
            return whole

        def measure(self, item, cancel):
            walked.append(item.key)
            return ITEMS[0]

    async def steps(admin):
        await admin.sees("94% full", "96.0 GB", "≥")
        assert "acme/android" not in admin.text
        answered.set()
        await admin.sees("acme/android", "96.0 GB")

    answered, walked = threading.Event(), []
    drive(Hanging(), steps, on="disk", wait=False)
    assert walked == [ITEMS[0].key]


def test_a_floor_out_of_reach_is_said_with_what_holds_the_disk(still_kinds):
    async def steps(admin):
        await admin.sees("16 GB can be freed", "No plan gets 20% of / free", "Other files")

    drive(StillCache([], ITEMS[-2:]), steps, size=(80, 24), on="disk")


@pytest.mark.slow
def test_the_header_follows_the_disk_and_keeps_what_is_free_in_a_narrow_window(still_kinds):
    cache = StillCache()

    async def steps(admin):
        await admin.sees("94% full, 30.0 GB free")
        cache._disks = (replace(DISK, used_bytes=489 * GB, free_bytes=11 * GB),)
        await admin.sees("98% full, 11.0 GB free")
        await admin.press("1")
        await admin.sees("98% full", "11.0 GB free")

    drive(cache, steps, size=(56, 16), on="savings")


@pytest.mark.slow
def test_a_repository_is_deleted_with_its_idle_workspaces(repo, cache, run_job):
    root = run_job(repo, "idle")

    async def steps(admin):
        await admin.press("d")
        await admin.sees("Nothing can be removed", "Its 1 idle workspace too")
        await admin.press("i", "y")
        await admin.sees("removed 2 items")

    drive(cache, steps)
    assert (cached(cache), os.listdir(root)) == ([], [])


def test_a_workspace_deleted_by_hand_stops_borrowing_at_once(repo, cache, run_job):
    root = run_job(repo, "idle")

    async def steps(admin):
        await admin.sees("used by 1 workspace")
        await admin.pilot.pause(1.5)  # past the scans that opening and measuring cause
        shutil.rmtree(root)
        await admin.sees("Safe to remove")

    drive(cache, steps)


def test_b_removes_the_build_output_and_keeps_the_clone(repo, cache, run_job):
    root = run_job(repo, "job", {"build/app": 1_500_000})

    async def steps(admin):
        await admin.press("j")
        await admin.sees("1.5 MB of this is build output")
        await admin.press("enter")
        await admin.sees("build/", "just now")
        await admin.press("L")
        await admin.until(lambda: "build/app" in admin.selected)
        await admin.press("escape", "b")
        await admin.sees("Remove the build output of", "frees 1.5 MB", "The clone stays")
        await admin.press("y")
        await admin.until(lambda: "freed 1.5 MB" in admin.text and "is build output" not in admin.text)

    drive(cache, steps, size=(80, 24), on="disk")
    assert not (root / "build").exists()
    assert git(root, "status", "--porcelain") == ""


def test_after_b_the_cursor_stays_where_it_was_and_not_with_the_row_that_shrank(repo, cache, run_job):
    for name, size in (("large", 3_000_000), ("middle", 2_000_000), ("small", 1_000_000)):
        run_job(repo, name, {"build/app": size})

    async def steps(admin):
        await admin.sees("3.1 MB", "2.1 MB", "1.1 MB")
        await admin.press("j")
        await admin.sees("3.0 MB of this is build output")
        await admin.press("b")
        await admin.sees("frees 3.0 MB")
        await admin.press("y")
        await admin.sees("freed 3.0 MB", "2.0 MB of this is build output")

    drive(cache, steps, size=(80, 24), on="disk")


def test_the_first_screen_has_the_trend_what_grew_and_a_policy_that_nothing_enforces(still_kinds):
    data = Disk("/data", 1000 * GB, 100 * GB, 850 * GB)
    items = [*ITEMS, item("image", "cuda:12", 80 * GB, 3, disk="/data")]

    async def steps(admin):
        await admin.sees(
            "Nothing enforces", "Full in about 4 days", "Grew since yesterday: +4.0 GB Docker acme/android"
        )
        assert "cuda:12" not in listed(admin)
        await admin.press("plus")
        assert listed(admin)[:3] == ["android:34", "mono, runner-1", "system journal"]
        await admin.press("plus")
        await admin.sees("+28 GB", "since 7 days ago")
        await admin.press("n")
        await admin.sees("Docker 80 GB", "Reserved for root 50 GB", "Nothing enforces")
        assert sorted(listed(admin)) == ["all other files", "cuda:12"]

    cache = StillCache([], items, (data, DISK), unenforced="Nothing enforces the policy.")
    drive(cache, steps, size=(80, 24), on="disk")


def test_a_cursor_that_nobody_moved_stays_on_top_when_the_other_files_are_split_up(still_kinds):
    may_split = threading.Event()

    class SlowToSplit(StillCache):
        def with_other_files(self, report, **options):
            may_split.wait(30)
            return replace(report, others=(item("other", "/srv/data", 360 * GB, 1, "/srv/data"),))

    async def steps(admin):
        await admin.until(lambda: "all remaining files" in admin.selected and admin.app.screen.follows)
        may_split.set()
        await admin.until(lambda: "/srv/data" in admin.selected)

    drive(SlowToSplit([], ITEMS[:1]), steps, on="disk")


@pytest.mark.parametrize(
    ("name", "width", "shown"),
    [
        ("127.0.0.1:5000/postgres:15", 20, "postgres:15"),
        ("acme/app, actions-runner", 20, "app, actions-runner"),
        ("acme/app, actions-runner-12", 16, "app, actio…er-12"),
        ("acme/monorepo, runner-2", 14, "acme/monorepo"),
    ],
)
def test_a_long_name_keeps_what_tells_it_from_others(name, width, shown):
    assert look.item_name(name, width) == shown
