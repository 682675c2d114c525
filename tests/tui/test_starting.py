import asyncio
from contextlib import closing

import pytest

from refcache_tui.app import RefcacheApp
from tests.support.github_runner import FakeRunner
from tests.support.machine import refcache
from tests.support.repos import git
from tests.tui.driving import cached, drive, in_terminal, screen_text, until
from tests.tui.still_cache import StillCache


def test_the_app_starts_without_eager_tasks(still_kinds):
    # Python 3.11 has no eager factory, so another one takes its place there.
    def plain_factory(loop, coroutine, **options):
        return asyncio.Task(coroutine, loop=loop, **options)

    async def factory_once_started():
        loop = asyncio.get_running_loop()
        loop.set_task_factory(getattr(asyncio, "eager_task_factory", plain_factory))
        app = RefcacheApp(StillCache([]))
        async with app.run_test() as pilot:
            await pilot.press("2")
            await until(pilot, lambda: "No repository yet" in screen_text(app))
            return loop.get_task_factory()

    assert asyncio.run(factory_once_started()) is None


@pytest.mark.slow
def test_an_empty_cache_opens_the_one_that_it_finds(repo, tmp_path, monkeypatch):
    # The default place is offered first, before any that this machine really has.
    monkeypatch.delenv("REFCACHE_DIR")
    refcache("warm", repo.url, "--cache-dir", tmp_path / "home/.cache/refcache")
    with in_terminal("ui", "--cache-dir", tmp_path / "empty") as terminal:
        terminal.sees("Repositories")
        terminal.press("2")
        terminal.sees("~/.cache/refcache")
        terminal.press("O")
        terminal.sees("Open which cache?")
        terminal.press("a")
        terminal.sees("acme/app")
        terminal.quit()


@pytest.mark.slow
def test_an_empty_cache_says_why_the_runner_does_not_use_it(cache, tmp_path):
    runner = tmp_path / "home/actions-runner"
    (runner / "bin").mkdir(parents=True)
    (runner / ".runner").write_text('{"agentName": "runner-07"}')

    async def steps(admin):
        await admin.sees("The runner runner-07 is not set up", "refcache setup ~/actions-runner")
        refcache("setup", runner, "--cache-dir", tmp_path / "other")
        await admin.press("r")
        await admin.sees("runner-07 uses another cache")
        refcache("setup", runner)
        await admin.press("r")
        await admin.sees("runner-07 is set up")

    drive(cache, steps, size=(80, 24))


@pytest.mark.slow
def test_what_the_workspaces_name_is_warmed_with_one_key(repo, make_repo, cache, tmp_path):
    with closing(FakeRunner(tmp_path / "home/actions-runner")) as runner:
        git(tmp_path, "clone", "-q", repo.url, runner.note_run("acme/app", days=3))

        async def steps(admin):
            await admin.sees("to warm the 1 repository", "acme/app")
            await admin.press("W")
            await admin.until(lambda: admin.names == ["app"])
            git(tmp_path, "clone", "-q", make_repo("acme/later").url, runner.note_run("acme/later", days=1))
            await admin.press("r")
            await admin.sees("also build 1 repository")
            await admin.press("W")
            await admin.until(lambda: len(admin.names) == 2)

        drive(cache, steps, size=(80, 24))
    assert cached(cache) == ["app", "later"]


def test_a_bug_in_reading_the_cache_is_a_message(still_kinds):
    class Buggy(StillCache):
        def scan(self):
            raise KeyError("size")

        def log(self, *names, **filters):
            raise KeyError("time")

    async def steps(admin):
        await admin.sees("KeyError", "crash.log", "The cache can't be read")
        await admin.press("4")
        await admin.sees("✗ This is a bug")

    drive(Buggy(), steps)
