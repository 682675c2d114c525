import os
import shutil

from refcache.base.units import format_size
from tests.tui.driving import drive


def parts(admin):
    return {part.name: part for part in admin.app.screen.table.rows}


def test_usage_accounts_for_the_whole_disk_and_counts_no_hard_link_as_reclaimable(
    three, cache, run_job, tmp_path
):
    run_job(three["small"], "idle", {"out": 400_000})
    os.link(next(cache.entries()[0].path.glob("objects/pack/*.pack")), tmp_path / "kept.pack")

    async def steps(admin):
        await admin.press("2")
        await admin.until(lambda: parts(admin) and parts(admin)["Workspaces"].reclaimable_bytes > 400_000)
        mirrors = parts(admin)["Mirrors"]
        assert 600_000 < mirrors.size_bytes - mirrors.reclaimable_bytes < 700_000
        assert sum(part.size_bytes for part in parts(admin).values()) == shutil.disk_usage(tmp_path).total
        await admin.sees(format_size(mirrors.reclaimable_bytes))
        await admin.press("enter")
        await admin.sees("idle #1")
        await admin.press("2", "down", "enter")
        await admin.sees("kind:mirror", "3 of 3")
        await admin.press("2", "left", "tab", "down", "down", "down", "enter")
        await admin.until(lambda: admin.app.current_mode == "repositories" and admin.names == ["large"])

    drive(cache, steps, size=(80, 24))


def test_savings_and_hits_agree_with_stats_and_a_row_opens_its_repository(
    make_repo, cache, checkout, tmp_path
):
    repo = make_repo("acme/app", bulk=300_000)
    for number in range(4):
        checkout(repo, tmp_path / f"job{number}")
    repo.commit()
    checkout(repo)
    stats = cache.stats()
    assert (stats.total.hits, stats.total.updates, stats.saved_bytes > 500_000) == (3, 1, True)

    async def steps(admin):
        assert admin.app.screen.table.current.hits == 3
        await admin.press("2")
        saved = format_size(stats.saved_bytes)
        await admin.sees(f"Downloads avoided: {saved} (an estimate)", f"{saved} today", "3 hits", "│ 3 today")
        await admin.press("tab", "enter")
        await admin.sees("Health", "3 hits")

    drive(cache, steps, size=(160, 40))


def test_a_cache_that_has_only_cost_so_far_says_why(three, cache):
    async def steps(admin):
        await admin.press("2")
        await admin.sees("Downloads avoided: -9", "Later jobs pay that back")

    drive(cache, steps, size=(80, 24))
