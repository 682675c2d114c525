"""`refcache warm`: make or refresh mirrors."""

from __future__ import annotations

import json
import os
import threading
import time
from argparse import Namespace

from refcache.base.errors import InputError
from refcache.base.events import CancelToken, Event, Level, Progress
from refcache.base.url_lists import clone_address, read_url_list
from refcache.cli import flags
from refcache.cli.entry_output import report
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache, read_credentials
from refcache.cli.output import note
from refcache.cli.progress import Reporter
from refcache.git.auth import locate
from refcache.store.directory import Store
from refcache.store.mirrors.background_fill import unmet_wishes

_PROGRESS_SECONDS = 0.2
_HEARTBEAT_SECONDS = 1


def add_arguments(add: Add) -> None:
    flags.urls(add)
    flags.every_repository(add)
    add(
        "--from-file",
        metavar="FILE",
        action="append",
        help="a list of repositories as text, CSV, JSON, YAML or Markdown; - is stdin",
    )
    add("--found", action="store_true", help="the repositories that jobs on this machine have checked out")
    flags.runner(add)
    add("--recursive", action="store_true", help="also warm the default branch's submodules")
    add("--lfs", action="store_true", help="also download the default branch's LFS files")
    add("--jobs", metavar="N", type=int, default=4, help="warm N repositories at a time (default: 4)")
    flags.seed(add)
    flags.remote_access(add)
    flags.progress(add)
    add("--events", action="store_true", help="report progress on stderr as lines of JSON")
    flags.json(add)


def run(args: Namespace) -> int:
    if not (args.urls or args.from_file or args.all or args.found):
        raise InputError("Nothing to warm.", "Give URLs, --from-file FILE, --found or --all.")
    if args.jobs < 1:
        raise InputError(f"--jobs can't be {args.jobs}.", "Give 1 or more.")
    credentials = read_credentials(args)
    cache = open_cache(args, credentials)
    repositories, problems = [], []
    for text in map(clone_address, args.urls):
        try:
            locate(text, credentials)
            repositories.append(text)
        except InputError as error:
            problems.append(str(error))
    for name in args.from_file or ():
        listed = read_url_list("/dev/stdin" if name == "-" else name, credentials.server_url)
        repositories += listed.repositories
        problems += (f"{name}, {problem}" for problem in listed.problems)
    if args.found:
        found = cache.found_repositories()
        repositories += found
        if not found:
            problems.append("No workspace names a repository. `refcache disk` shows what was found.")
    if args.all:
        repositories += (url.text for url in unmet_wishes(Store(cache.path)))
    for problem in problems:
        note(f"refcache: {problem}")
    if problems and not repositories and not args.all:
        return InputError.exit_status
    with EventLines(args.cancel) if args.events else Reporter(args, results=False) as reporter:
        outcomes = cache.warm(
            repositories,
            refresh=cache.entries(filter="kind:mirror") if args.all else (),
            recursive=args.recursive,
            lfs=args.lfs,
            jobs=args.jobs,
            on_event=reporter,
            cancel=args.cancel,
        )
    return report(outcomes, args) or (InputError.exit_status if problems else 0)


class EventLines:
    """Prints events on stderr as lines of JSON, and cancels the work if their reader goes away.

    sshd sends no signal to a command without a terminal, so only a failed write shows that the reader has
    gone. An empty JSON object is written every second to find out.
    """

    def __init__(self, cancel: CancelToken) -> None:
        self._cancel = cancel
        self._lock = threading.Lock()
        self._ended = threading.Event()
        self._told_at: dict[str, float] = {}

    def __enter__(self) -> EventLines:
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()

    def __call__(self, event: Event) -> None:
        if not isinstance(event, Progress):
            if event.level in (Level.RESULT, Level.WARNING):
                self._write(event._asdict())
        elif time.monotonic() - self._told_at.get(event.url, 0) > _PROGRESS_SECONDS:
            self._told_at[event.url] = time.monotonic()
            self._write(event._asdict())

    def _beat(self) -> None:
        while not self._ended.wait(_HEARTBEAT_SECONDS):
            self._write({})

    def _write(self, record: dict[str, object]) -> None:
        try:
            with self._lock:
                os.write(2, f"{json.dumps(record)}\n".encode())
        except OSError:
            self._cancel.cancel()
