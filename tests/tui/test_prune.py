from refcache.units import DAY
from tests.support.ageing import age
from tests.support.clones import assert_whole
from tests.tui.driving import drive


def going(admin):
    return [row.item.entry.url.rpartition("/")[2] for row in admin.app.screen.table.rows if row.goes]


def test_the_plan_follows_the_typing_and_gives_reasons(three, cache):
    cache.pin(*cache.find([three["large"].url]))

    async def steps(admin):
        await admin.press("3")
        await admin.sees("type a rule")
        await admin.press("e", "tab", "1")
        await admin.sees("'1' is not an age")
        await admin.press("d")
        await admin.until(lambda: going(admin) == ["medium", "small"])
        await admin.sees("spared: pinned", "unused for over 1 day")
        await admin.press("left", "0")
        await admin.until(lambda: going(admin) == ["medium"])
        assert len(cache.entries()) == 3
        await admin.press("enter", "a", "enter", "a", "y")
        await admin.until(lambda: going(admin) == [])

    drive(cache, steps)
    assert [entry.url for entry in cache.entries()] == [three["large"].url, three["small"].url]


def test_freeing_an_amount_looks_elsewhere_when_a_row_is_unticked(three, cache):
    async def steps(admin):
        await admin.press("3", "e", *"200kB", "enter")
        await admin.until(lambda: going(admin) == ["large"])
        await admin.press("space")
        await admin.until(lambda: going(admin) == ["medium"])
        await admin.sees("kept by you")
        await admin.press("a", "y")
        await admin.sees("removed 1 item", "type a rule")
        await admin.press("4")
        await admin.sees("Removed mirror 127.0.0.1")

    drive(cache, steps)
    assert [entry.url for entry in cache.entries()] == [three["large"].url, three["small"].url]


def test_borrowed_and_unreferenced_switches_and_an_unmet_target(three, cache, checkout, ws):
    checkout(three["large"])
    cache.release(ws)
    age(cache.snapshot(three["small"].url).path, 1)

    async def steps(admin):
        await admin.press("3", "u")
        await admin.sees("no borrower")
        await admin.press("e", "tab", "tab", *"1kB", "enter")
        await admin.sees("In the way", "spared: borrowed")
        await admin.pilot.click("#borrowed")
        await admin.sees("affects 1 workspace")
        await admin.press("a")
        await admin.sees(str(ws))
        await admin.press("y")
        await admin.finishes()

    drive(cache, steps)
    assert cache.entries() == []
    assert_whole(ws)


def test_a_rule_is_saved_as_the_policy(three, cache):
    async def steps(admin):
        await admin.press("3", "e", "tab", *"90d", "tab", *"5 gb", "enter", "s")
        await admin.sees("keep the cache under 5 GB")
        await admin.press("y")
        await admin.sees("of 5.0 GB")

    drive(cache, steps)
    assert (cache.settings.max_age, cache.settings.max_size) == (90 * DAY, 5 * 10**9)
