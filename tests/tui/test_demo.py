import os

import pytest

from refcache_tui.demo.stage import staged_demo
from tests.support.machine import processes_mentioning, wait_for
from tests.tui.driving import cached, drive, in_terminal


@pytest.mark.slow
def test_the_demo_is_a_full_runner_that_fetches_and_prunes_for_real():
    async def steps(admin):
        await admin.sees("Disk 92% full", "pinned", "used by", "in use")
        await admin.press("G", "f")
        await admin.sees(": updated")
        await admin.press("4")
        await admin.sees("Refused access", "waited 47.1 s")
        await admin.press("1")
        await admin.sees("~/runner-2/_work/monorepo/monorepo", "Nightly #8097, 9d")
        assert str(stage.home) not in admin.text
        await admin.pilot.resize_terminal(80, 24)
        await admin.sees("runner-2/…/monorepo", "runner-1/…/monorepo")
        await admin.press("3", *"0s", "enter", "w", "a", "y")
        await admin.finishes()
        await admin.until(lambda: admin.app.view.stats.free_bytes > 200_000_000)

    with staged_demo() as stage:
        mirrors = stage.cache.entries(filter="kind:mirror")
        assert sum(bool(mirror.borrowers) for mirror in mirrors) > len(mirrors) / 2
        drive(stage.cache, steps)
        assert [found.state for found in stage.cache.workspaces() if os.listdir(found.path)] == ["in-use"]
        assert cached(stage.cache) == ["game-assets.git", "monorepo.git"]
    assert not stage.home.parent.exists()


@pytest.mark.slow
def test_the_command_says_that_it_is_a_demo_and_cleans_up(tmp_path):
    with in_terminal("demo") as terminal:
        terminal.sees("Build #912")
        assert "DEMO" in terminal.shown
        terminal.quit()
    assert os.listdir(tmp_path / "home/tmp") == []
    assert not (tmp_path / "cache").exists()
    wait_for(lambda: not processes_mentioning(str(tmp_path)), 2)
