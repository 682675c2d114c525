"""The `ui` and `demo` commands."""

from __future__ import annotations

import sys
from argparse import Namespace
from typing import TYPE_CHECKING

from refcache import Cache, InputError
from refcache.cli.opening import open_cache

if TYPE_CHECKING:
    from refcache import Fleet, HostList
    from refcache_tui.app import RefcacheApp


def ui(args: Namespace) -> int:
    _require_terminal()
    while (app := _run(_app(open_cache(args), label=args.label))).next_cache:
        args.cache_dir = app.next_cache
    return app.return_code or 0


def hosts(args: Namespace, listed: HostList, fleet: Fleet) -> int:
    from refcache_tui.hosts.app import HostsApp
    from refcache_tui.hosts.board import Board

    _require_terminal()
    board = Board(fleet, listed, args.hosts, read_only=args.read_only)
    try:
        while (app := _run(HostsApp(open_cache(args), board))).next_cache:
            args.cache_dir = app.next_cache
    finally:
        board.stop()
    return app.return_code or 0


def demo(args: Namespace) -> int:
    from refcache_tui.demo.stage import staged_demo

    _require_terminal()
    print("Building a made-up runner in a throwaway folder...", file=sys.stderr)
    with staged_demo() as stage:
        stage.start_job()
        status = _run(_app(stage.cache, demo=True)).return_code or 0
    print("The demo has been deleted.", file=sys.stderr)
    return status


def _require_terminal() -> None:
    if not (sys.stdin and sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError(
            "The UI needs a terminal.", "Over SSH, use `ssh -t`. In scripts, see `refcache --help`."
        )


def _app(cache: Cache, *, demo: bool = False, label: str | None = None) -> RefcacheApp:
    from refcache_tui.app import RefcacheApp

    app = RefcacheApp(cache, demo=demo, host="runner-07" if demo else "")
    app.badge = f"{(label or '')[:24]} {app.badge}".strip()
    return app


def _run(app: RefcacheApp) -> RefcacheApp:
    # While another thread reads the cache, the screen's thread waits this long each time it needs the GIL.
    sys.setswitchinterval(0.001)
    try:
        app.run()
    finally:
        app.stop_work()
    return app
