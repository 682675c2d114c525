import os
import subprocess

import pytest

from tests.support.clones import assert_whole
from tests.support.machine import overwrite, refcache
from tests.tui.driving import drive

pytestmark = pytest.mark.slow


def test_a_borrower_is_released_and_then_detached(repo, cache, checkout, ws, monkeypatch):
    monkeypatch.setenv("REFCACHE_JOB", "CI #7")
    refcache("checkout", repo.url, "--workspace", ws)

    async def steps(admin):
        await admin.press("enter")
        await admin.sees("CI #7", "running")
        await admin.press("D")
        await admin.sees("If it has died")
        await admin.press("x", "y")
        await admin.sees("used by 1 workspace")
        assert cache.entries()[0].state == "borrowed"
        assert not any(item.state == "in-use" for item in cache.report().items)
        await admin.press("D", "y")
        await admin.sees("No workspace reads")

    drive(cache, steps)
    assert not (ws / ".git/objects/info/alternates").exists()
    assert_whole(ws)


def test_panels_list_refs_and_use_and_one_snapshot_can_be_deleted(repo, cache, checkout):
    checkout(repo, ref="feature")
    kept = cache.snapshot(repo.url, ref="v1").path
    latest = cache.snapshot(repo.url).path

    async def steps(admin):
        await admin.press("enter", "c")
        assert admin.app.clipboard == repo.url
        await admin.sees("packs", "snapshots", "Branches 2", "Tags 2")
        for words in (["light", "v1"], ["main  default"], ["miss", "feature"], [kept.name]):
            await admin.press("left")
            await admin.sees(*words)
        await admin.press("C")
        assert admin.app.clipboard == str(latest)
        await admin.press("d")
        await admin.sees(f"Remove snapshot {latest.name}")
        await admin.press("y")
        await admin.sees("Snapshots 1")
        await admin.pilot.click("#panel-tabs", offset=(2, 0))
        await admin.sees("Directory")

    drive(cache, steps)
    assert (kept.exists(), latest.exists(), len(cache.entries())) == (True, False, 2)


def test_verify_finds_damage_and_repair_mends_it(three, cache):
    mirror = cache.entries()[0].path
    pack = next(mirror.glob("objects/pack/*.pack"))
    overwrite(pack, pack.read_bytes()[:9000] + b"rot" + pack.read_bytes()[9003:])

    async def steps(admin):
        await admin.press("enter")
        await admin.sees("no sign of damage")
        await admin.press("v")
        await admin.sees("Damaged:")
        await admin.press("R")
        await admin.sees("repaired 1 problem", "no sign of damage")

    drive(cache, steps)
    assert_whole(mirror)


def test_a_mirror_without_its_indexes_shows_as_damaged(three, cache):
    for index in cache.entries()[0].path.glob("objects/pack/*.idx"):
        index.unlink()

    async def steps(admin):
        await admin.press("enter")
        await admin.sees("Damaged:", "R Repair")
        assert "no sign of damage" not in admin.text

    drive(cache, steps)


def test_the_largest_paths_are_listed_with_the_deleted_ones_marked(make_repo, cache):
    repo = make_repo("acme/app", {"dump.sql": os.urandom(500_000), "video.mp4": os.urandom(200_000)})
    repo.commit({"dump.sql": None})
    cache.warm([repo.url])

    async def steps(admin):
        await admin.press("L")
        await admin.sees("Largest paths of", "video.mp4")
        rows = [(row.path, row.deleted) for row in admin.app.screen.table.rows]
        assert rows[:2] == [("dump.sql", True), ("video.mp4", False)]
        assert "deleted  dump.sql" in admin.selected

    drive(cache, steps, size=(80, 24))


def test_leaving_the_search_for_large_paths_ends_its_git(three, cache):
    mirror = cache.entries()[0].path
    (mirror / "objects/info").mkdir(exist_ok=True)

    async def steps(admin):
        # Git waits at this pipe for as long as nobody ends it.
        os.mkfifo(mirror / "objects/info/alternates")
        await admin.press("L")
        await admin.sees("esc Cancel")
        search = admin.app.screen.search
        await admin.until(lambda: child_processes("git"))
        await admin.press("escape")
        await admin.until(lambda: not child_processes("git"))
        assert search.cancel.cancelled

    drive(cache, steps)


def child_processes(name):
    return subprocess.run(["pgrep", "-P", str(os.getpid()), "-x", name], capture_output=True).stdout.split()
