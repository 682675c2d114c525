import os
import re
import shutil

from refcache import Cache
from tests.support.clones import files_of
from tests.support.machine import needs_root
from tests.tui.driving import cached, drive


def listed(admin):
    return [row.name.rpartition("/")[2] for row in admin.app.screen.table.rows]


def test_workspaces_are_measured_behind_the_screen_and_explored_folder_by_folder(repo, cache, run_job):
    run_job(repo, "small")
    run_job(repo, "large", {"build/deep/[b]big\x1b.o": 900_000, "build/a.o": 200_000, "log": 100_000})

    async def steps(admin):
        await admin.press("1")
        await admin.until(lambda: listed(admin) == ["large", "small"] and "MB" in admin.selected)
        await admin.sees("large #1, now", "Safe to delete")
        await admin.press("enter")
        await admin.until(lambda: listed(admin)[:1] == ["build"] and "log" in listed(admin))
        await admin.press("enter")
        await admin.until(lambda: listed(admin) == ["deep", "a.o"])
        await admin.press("right")
        await admin.sees("[b]big\\x1b.o", "in 1 file")
        await admin.press("left", "left")
        await admin.until(lambda: "build/" in admin.selected)
        await admin.press("left")
        await admin.sees("Last job")

    drive(cache, steps, size=(80, 24))


def test_only_idle_job_workspaces_are_deleted_and_the_rest_say_why(repo, cache, run_job, checkout, ws):
    idle, running = run_job(repo, "idle", {"out": 500_000}), run_job(repo, "running", release=False)
    checkout(repo)
    cache.release(ws)
    before = [files_of(path) for path in (running, ws)]

    async def steps(admin):
        await admin.press("1", "o", "n", "G")
        await admin.sees("Never deleted: someone's own checkout")
        await admin.press("asterisk", "d")
        await admin.sees("Remove 3 workspaces?", "Empties 1 workspace", "in use: running #1")
        await admin.press("enter")
        assert os.listdir(idle)
        await admin.press("d")
        await admin.sees("Stays")
        await admin.press("y")
        await admin.sees("removed 1 item")
        await admin.press("4")
        await admin.until(lambda: re.search(r"work/idle +you +\S+ +emptied, freed", admin.text))

    drive(cache, steps)
    assert os.listdir(idle) == []
    assert [files_of(path) for path in (running, ws)] == before


def test_a_repository_is_deleted_with_its_idle_workspaces(repo, cache, run_job):
    root = run_job(repo, "idle")

    async def steps(admin):
        await admin.press("d")
        await admin.sees("Nothing can be removed", "Its 1 idle workspace too")
        await admin.press("w", "y")
        await admin.sees("removed 2 items")

    drive(cache, steps)
    assert (cached(cache), os.listdir(root)) == ([], [])


def test_a_workspace_deleted_by_hand_stops_borrowing_at_once(repo, cache, run_job):
    root = run_job(repo, "idle")

    async def steps(admin):
        await admin.sees("used by 1 workspace", "idle)")
        shutil.rmtree(root)
        await admin.sees("Safe to remove")

    drive(cache, steps)


@needs_root
def test_five_keys_free_an_amount_from_a_full_disk_as_the_plan_says(repo, small_disk, checkout):
    cache, roots = Cache(small_disk / "cache"), [small_disk / name for name in ("old", "new")]
    for root in roots:
        root.mkdir()
        checkout(repo, root, using=cache, workspace=root)
        (root / "built").write_bytes(os.urandom(1_200_000))
        cache.release(root)
    (small_disk / "other").write_bytes(bytes(shutil.disk_usage(small_disk).free))
    promised = []

    async def steps(admin):
        await admin.sees("Disk 100% full", "idle)")
        await admin.press("3", *"1MB", "enter")
        await admin.sees("w meets it")
        await admin.press("w")
        await admin.sees("1 to go", "free 0 B → up to")
        promised.append(admin.app.screen.table.current.item.freed_bytes)
        await admin.press("a", "y")
        await admin.sees("removed 1 item")

    drive(cache, steps, size=(80, 24))
    assert [bool(os.listdir(root)) for root in roots] == [False, True]
    assert abs(shutil.disk_usage(small_disk).free - promised[0]) < promised[0] / 10
