from tests.support.ageing import age
from tests.support.clones import assert_whole
from tests.tui.driving import drive


def going(admin):
    return [row.item.entry.url.rpartition("/")[2] for row in admin.app.screen.table.rows if row.goes]


def test_the_plan_follows_the_typing_and_gives_reasons(three, cache):
    cache.pin(*cache.find([three["large"].url]))

    async def steps(admin):
        await admin.press("3")
        await admin.sees("Type how much")
        await admin.press("tab", "1")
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
        await admin.press("3", *"200kB", "enter")
        await admin.until(lambda: going(admin) == ["large"])
        await admin.press("space")
        await admin.until(lambda: going(admin) == ["medium"])
        await admin.sees("kept by you")
        await admin.press("a", "y")
        await admin.sees("removed 1 item", "Type how much")
        await admin.press("4")
        await admin.sees("Removed mirror 127.0.0.1")

    drive(cache, steps)
    assert [entry.url for entry in cache.entries()] == [three["large"].url, three["small"].url]


def test_borrowed_and_unreferenced_switches_and_an_unmet_target(three, cache, checkout, ws):
    checkout(three["large"])
    cache.release(ws)
    age(cache.snapshot(three["small"].url).path, 1)

    async def steps(admin):
        await admin.press("3", "escape", "u")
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


def test_typing_goes_straight_to_the_field_that_it_fits(three, cache):
    async def steps(admin):
        await admin.press("3", *"10days")
        await admin.until(lambda: admin.app.current_mode == "prune" and going(admin) == ["large", "medium"])
        await admin.sees("unused for over 10 days")
        await admin.press("escape", "2", "3", "e", *"1kB")
        await admin.until(lambda: admin.app.screen.query_one("#free_up").value == "1kB")

    drive(cache, steps)


def test_a_plan_that_falls_short_offers_the_key_that_meets_it(three, cache, checkout, ws):
    checkout(three["large"])
    cache.release(ws)
    age(cache.entries()[0].path, 40)

    async def steps(admin):
        await admin.press("3", *"800kB", "enter")
        await admin.sees("less than was asked for", "f meets it", "next checkout heals")
        assert [row.goes for row in admin.app.screen.table.rows] == [True, True, False]
        await admin.press("f")
        await admin.until(lambda: going(admin) == ["large", "medium"])
        assert "less than was asked for" not in admin.text

    drive(cache, steps)


def test_detaching_is_not_blamed_on_hard_links_that_do_not_exist(make_repo, cache, checkout, ws):
    checkout(make_repo("acme/app", bulk=600_000))
    cache.release(ws)

    async def steps(admin):
        await admin.press("3", *"500kB", "enter", "b")
        await admin.sees("detaching frees little", "f meets it")
        assert "hard-linked" not in admin.text

    drive(cache, steps)
