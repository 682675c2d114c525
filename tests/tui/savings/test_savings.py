import pytest

from refcache.base.units import format_size
from tests.tui.driving import drive

pytestmark = pytest.mark.slow


def test_an_age_opens_the_repositories_that_were_last_used_then(three, cache):
    async def steps(admin):
        await admin.press("tab", "down", "down", "down", "enter")
        await admin.until(lambda: admin.app.current_mode == "repositories" and admin.names == ["large"])

    drive(cache, steps, size=(80, 24), on="savings")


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
        await admin.press("5")
        saved = format_size(stats.saved_bytes)
        await admin.sees(f"Downloads avoided: {saved} (an estimate)", f"{saved} today", "3 hits", "│ 3 today")
        await admin.press("enter")
        await admin.sees("Health", "3 hits")

    drive(cache, steps, size=(160, 40))


def test_a_cache_that_has_only_cost_so_far_says_why(three, cache):
    async def steps(admin):
        await admin.press("5")
        await admin.sees("Downloads avoided: 0 B", "Warming downloaded 9", "No job has needed")

    drive(cache, steps, size=(80, 24))
