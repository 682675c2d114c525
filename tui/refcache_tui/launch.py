"""The `ui` and `demo` commands."""

from __future__ import annotations

import sys
from argparse import Namespace
from typing import TYPE_CHECKING

from refcache import Cache, InputError
from refcache.cli.opening import open_cache

if TYPE_CHECKING:
    from refcache_tui.app import RefcacheApp


def ui(args: Namespace) -> int:
    _require_terminal()
    while (app := _run(open_cache(args), demo=False)).next_cache:
        args.cache_dir = app.next_cache
    return app.return_code or 0


def demo(args: Namespace) -> int:
    from refcache_tui.demo.stage import staged_demo

    _require_terminal()
    print("Building a throwaway cache from generated repositories...", file=sys.stderr)
    with staged_demo() as stage:
        stage.start_job()
        status = _run(stage.cache, demo=True).return_code or 0
    print("The demo cache has been deleted.", file=sys.stderr)
    return status


def _require_terminal() -> None:
    if not (sys.stdin and sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError(
            "The UI needs a terminal.", "Over SSH, use `ssh -t`. In scripts, see `refcache --help`."
        )


def _run(cache: Cache, *, demo: bool) -> RefcacheApp:
    from refcache_tui.app import RefcacheApp

    # The screen's thread waits this long for each turn while another is reading the cache.
    sys.setswitchinterval(0.001)
    app = RefcacheApp(cache, demo=demo)
    try:
        app.run()
    finally:
        app.stop_work()
    return app
