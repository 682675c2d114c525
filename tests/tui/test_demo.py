import os

import pytest

from refcache import item_kinds
from refcache_tui.demo.stage import staged_demo
from tests.support.machine import processes_mentioning, wait_for
from tests.tui.driving import drive, in_terminal


@pytest.mark.slow
def test_the_demo_is_a_full_runner_with_every_kind_that_three_keys_bring_to_80_percent(tmp_path):
    theirs = tmp_path / "home/.cache/pip/http/entry"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("the user's own")

    async def steps(admin):
        await admin.sees("demo:/  94% full", "Full in about 4 days", "Grew since yesterday")
        items = admin.app.view.report.items
        assert {item.kind for item in items} >= {
            name
            for name, kind in item_kinds().items()
            if not kind.in_cache and not kind.tidies_up and not kind.inside
        }
        assert all(item.path.is_relative_to(stage.root) for item in items if item.path)
        await admin.press(*"2/llvm", "enter", "f")
        await admin.sees("Make a full mirror?")
        await admin.press("n", "escape", *"/lint", "enter", "f")
        await admin.sees(": updated", "30.0 GB free")
        await admin.press("enter")
        await admin.sees("no sign of damage")
        assert "~/" not in admin.text
        await admin.press("4")
        await admin.sees("Refused access", "waited 47.1 s", "GitLab", "Jenkins")
        await admin.press("3", "e", *"100d", "enter", "a", "y")
        await admin.until(lambda: admin.app.view.disks[0].free_bytes > 35 * 10**9)
        await admin.finishes()
        await admin.press("U", "a", "y")
        await admin.until(lambda: 0.75 < admin.app.view.disks[0].fullness <= 0.8)

    with staged_demo() as stage:
        drive(stage.cache, steps, on="disk")
        assert not list(stage.root.glob("runner-2/_work/legacy-portal/*/*"))
    assert theirs.exists()
    assert not stage.root.exists()


@pytest.mark.slow
def test_the_command_says_that_it_is_a_demo_and_cleans_up(tmp_path):
    with in_terminal("demo") as terminal:
        terminal.sees("Build #912")
        assert "DEMO" in terminal.shown
        terminal.quit()
    assert os.listdir(tmp_path / "home/tmp") == []
    assert not (tmp_path / "cache").exists()
    wait_for(lambda: not processes_mentioning(str(tmp_path)), 2)
