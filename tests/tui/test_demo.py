import os

from refcache_tui.demo.stage import staged_demo
from tests.support.machine import processes_mentioning, wait_for
from tests.tui.driving import drive, in_terminal


def test_the_demo_has_something_of_everything_and_fetches_for_real():
    async def steps(admin):
        await admin.sees("12 repositories", "pinned", "borrowed by", "in use by")
        await admin.press("G", "f")
        await admin.sees("Receiving objects")
        await admin.sees(": updated")

    with staged_demo() as stage:
        assert stage.cache.stats().snapshots == 4
        drive(stage.cache, steps)
    assert not stage.cache.path.parent.exists()


def test_the_command_says_that_it_is_a_demo_and_cleans_up(tmp_path):
    with in_terminal("demo") as terminal:
        terminal.sees("CI / build #912")
        assert "DEMO" in terminal.shown
        terminal.quit()
    assert os.listdir(tmp_path / "home/tmp") == []
    assert not (tmp_path / "cache").exists()
    wait_for(lambda: not processes_mentioning(str(tmp_path)), 2)
