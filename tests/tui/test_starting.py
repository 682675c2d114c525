import asyncio

from refcache_tui.app import RefcacheApp
from tests.support.machine import refcache
from tests.tui.driving import in_terminal, screen_text, until
from tests.tui.still_cache import StillCache


def test_the_app_starts_without_eager_tasks():
    # Python 3.11 has no eager factory, so another one takes its place there.
    def plain_factory(loop, coroutine, **options):
        return asyncio.Task(coroutine, loop=loop, **options)

    async def factory_once_started():
        loop = asyncio.get_running_loop()
        loop.set_task_factory(getattr(asyncio, "eager_task_factory", plain_factory))
        app = RefcacheApp(StillCache([]))
        async with app.run_test() as pilot:
            await until(pilot, lambda: "This cache is empty" in screen_text(app))
            return loop.get_task_factory()

    assert asyncio.run(factory_once_started()) is None


def test_an_empty_cache_opens_the_one_that_it_finds(repo, tmp_path, monkeypatch):
    # The default place is offered first, before any that this machine really has.
    monkeypatch.delenv("REFCACHE_DIR")
    refcache("warm", repo.url, "--cache-dir", tmp_path / "home/.cache/refcache")
    with in_terminal("ui", "--cache-dir", tmp_path / "empty") as terminal:
        terminal.sees("~/.cache/refcache")
        terminal.press("o")
        terminal.sees("Open which cache?")
        terminal.press("a")
        terminal.sees("acme/app")
        terminal.quit()
