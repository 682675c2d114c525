from refcache import Rule, Settings
from refcache.base.units import DAY
from tests.tui.driving import drive
from tests.tui.still_cache import StillCache


def write_config(cache, text):
    (cache.path / ".refcache/config.toml").write_text(text)


def test_a_rule_is_saved_as_the_policy(three, cache):
    async def steps(admin):
        await admin.press("3", "e", "tab", *"90d", "tab", *"5 gb", "enter")
        await admin.sees("goal is met")
        await admin.press("s")
        await admin.sees("keep the git cache under 5 GB", "What may go: The git cache, Workspaces")
        assert "can't be met" not in admin.text
        await admin.press("y")
        await admin.press("2")
        await admin.sees("of 5.0 GB")

    drive(cache, steps)
    assert (cache.settings.max_age, cache.settings.max_size) == (90 * DAY, 5 * 10**9)
    assert (cache.settings.min_free, "workspace" in Rule.of(cache.settings).included) == (None, True)


def test_saving_keeps_what_changed_in_the_file_meanwhile(three, cache):
    write_config(cache, 'max-size = "5GB"\n')

    async def steps(admin):
        await admin.press("3", "e", "tab", "tab", "tab", *"1kB", "enter")
        await admin.sees("5 GB", "goal is met")
        write_config(cache, 'max-size = "9GB"\nmax-age = "300d"\n')
        await admin.press("r", "s", "y")
        await admin.until(lambda: cache.settings.min_free)
        assert (cache.settings.max_age, cache.settings.max_size) == (300 * DAY, 9 * 10**9)
        await admin.press("s")
        await admin.sees("Save as the policy?")
        write_config(cache, 'max-age = "400d"\n')
        await admin.press("y")
        await admin.sees("Not saved", "400 days")

    drive(cache, steps)
    assert (cache.settings.max_age, cache.settings.max_size) == (400 * DAY, None)


def test_a_policy_that_cannot_be_met_is_not_promised(three, cache):
    cache.pin(*cache.find([three["large"].url]))

    async def steps(admin):
        await admin.press("3", "e", "tab", "tab", *"100kB", "enter")
        await admin.sees("What has to stay")
        await admin.press("s")
        await admin.sees("try to keep the git cache under 100 kB", "can't be met", "pinned")

    drive(cache, steps)


def test_it_opens_on_the_saved_policy_with_its_kinds_and_offers_the_usual_goal(still_kinds):
    async def steps(admin):
        await admin.sees("unused for 30 days (the saved policy)", "acme/ci-base:11")
        assert {row.kind for row in admin.app.screen.table.rows} == {"image", "mirror"}
        await admin.press("U")
        await admin.sees("keep 20% of each disk free", "Output")

    drive(StillCache(settings=Settings(max_age=30 * DAY, include=("image",))), steps, on="prune")
