from tests.support.clones import assert_whole
from tests.support.machine import overwrite
from tests.tui.driving import drive


def test_a_borrower_is_released_and_then_detached(repo, cache, checkout, ws, monkeypatch):
    monkeypatch.setenv("REFCACHE_JOB", "CI #7")
    checkout(repo)

    async def steps(admin):
        await admin.press("enter")
        await admin.sees("CI #7", "running")
        await admin.press("e")
        await admin.sees("If it has died")
        await admin.press("x", "y")
        await admin.sees("borrowed by 1")
        assert cache.entries()[0].state == "borrowed"
        await admin.press("e", "y")
        await admin.sees("Nothing depends on it")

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
        await admin.sees(f"Delete snapshot {latest.name}")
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
