"""`refcache action`: run as the GitHub Action, whose entry files call this.

Inputs come from the runner's environment. Results go to the runner's files and its log.
"""

from __future__ import annotations

import json
import os
import re
import threading
from pathlib import Path

from refcache.api.cache import Cache
from refcache.base.errors import InputError, explain_fault
from refcache.base.events import CacheUse, CancelToken, Event, Level, Progress
from refcache.base.system.files import unique_name
from refcache.base.text import printable
from refcache.base.urls import GITHUB
from refcache.checkout.options import CheckoutOptions, Submodules
from refcache.cli.flags import Add, Namespace
from refcache.cli.progress import Pace, describe_progress
from refcache.cli.workflow import apply_workflow, cache_dir_for
from refcache.git.auth import Credentials, basic_credential
from refcache.store.config import parse_switch
from refcache.store.mirrors.refresh import Refresh

_VERDICTS = {
    CacheUse.HIT: "Cache hit: no git objects were downloaded.",
    CacheUse.UPDATED: "Cache hit: only what was new was downloaded.",
    CacheUse.MISS: "Cache miss: the repository is mirrored now, for the next job.",
    CacheUse.BYPASSED: "The cache was not used.",
}


def add_arguments(add: Add) -> None:
    add("stage", choices=("main", "post"))


class ActionLog:
    """Shows events in a workflow's log."""

    def __init__(self) -> None:
        self.show_progress = True
        self._lock = threading.Lock()
        self._in_group = False
        self._pace = Pace()

    def __call__(self, event: Event) -> None:
        with self._lock:
            if isinstance(event, Progress):
                if self.show_progress and self._pace.due():
                    self.line(f"{event.url}  {describe_progress(event)}")
            elif event.level is Level.STEP:
                self.end_group()
                self._command("group", event.text)
                self._in_group = True
            elif event.level is Level.WARNING:
                self._command("warning", event.text)
            else:
                self.line(event.text)

    def mask(self, *secrets: str) -> None:
        for secret in filter(None, map(str.strip, secrets)):
            self._command("add-mask", secret)

    def annotate(self, level: str, text: str) -> None:
        self.end_group()
        self._command(level, text)

    def end_group(self) -> None:
        if self._in_group:
            self._command("endgroup", "")
            self._in_group = False

    def line(self, text: str) -> None:
        # The runner obeys `::` at the start of a line, and its older `##[` anywhere in one.
        inert = printable(text).replace("##[", "## [")
        print(f"> {inert}" if inert.lstrip().startswith("::") else inert, flush=True)

    def _command(self, name: str, data: str) -> None:
        escaped = data.replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A")
        print(f"::{name}::{escaped}", flush=True)


def run(args: Namespace) -> int:
    log = ActionLog()
    try:
        _return_to_the_job()
        step = _main if args.stage == "main" else _post
        step(log, args.cancel)
    except Exception as error:
        cache_dir = os.path.expanduser(_input("reference-cache"))
        text = explain_fault(error, f"the Action's {args.stage} step", cache_dir)
        log.annotate("error" if args.stage == "main" else "warning", text)
        return 1 if args.stage == "main" else 0
    return 0


def _return_to_the_job() -> None:
    """Restore the job's variables and working directory.

    action/run.cjs starts us without them, so that the job's Python settings can't affect our start-up.
    """
    if carried := os.environ.pop("INPUT_REFCACHE_JOB", None):
        job = json.loads(carried)
        os.environ.update(job["variables"])
        os.chdir(job["directory"])


def _input(name: str) -> str:
    # Strip only ASCII space. A branch could be named with a no-break space and 40 hex digits, and must not
    # pass for a SHA.
    return os.environ.get(f"INPUT_{name.upper()}", "").strip(" \t\r\n\v\f")


def _switch(name: str, default: bool) -> bool:
    try:
        return parse_switch(_input(name)) if _input(name) else default
    except InputError as error:
        raise InputError(f"The input {name} is wrong: {error}") from None


def _credentials(log: ActionLog) -> Credentials:
    token, key = _input("token"), _input("ssh-key")
    log.mask(token, token and basic_credential("x-access-token", token), *key.splitlines())
    return Credentials(
        token=token or None,
        server_url=_input("github-server-url") or os.environ.get("GITHUB_SERVER_URL") or GITHUB,
        ssh_key=key or None,
        ssh_known_hosts=_input("ssh-known-hosts"),
        ssh_strict=_switch("ssh-strict", True),
        ssh_user=_input("ssh-user") or "git",
    )


def _options() -> CheckoutOptions:
    depth = _input("fetch-depth")
    if depth and not re.fullmatch("[0-9]{1,10}", depth):
        raise InputError(f"The input fetch-depth is wrong: '{depth}' is not a number of commits.")
    submodules = Submodules.RECURSIVE
    if _input("submodules").lower() != submodules:
        submodules = Submodules.DIRECT if _switch("submodules", False) else Submodules.NONE
    return CheckoutOptions(
        ref=_input("ref"),
        path=_input("path"),
        use_cache=bool(_input("reference-cache")),
        dissociate=_switch("dissociate", False),
        fetch_depth=int(depth) if depth else None,
        fetch_tags=_switch("fetch-tags", False),
        clean=_switch("clean", True),
        submodules=submodules,
        lfs=_switch("lfs", False),
        sparse_checkout=tuple(_input("sparse-checkout").splitlines()),
        sparse_checkout_cone_mode=_switch("sparse-checkout-cone-mode", True),
        filter=_input("filter") or None,
        # False applies only to an empty input. The real default is in action.yml.
        persist_credentials=_switch("persist-credentials", False),
        set_safe_directory=_switch("set-safe-directory", True),
        refresh=_input("refresh") or Refresh.ALWAYS,  # type: ignore[arg-type]  # checked there
        await_ref=True,
        on_miss=_input("on-miss") or None,  # type: ignore[arg-type]
        stale_if_error=_switch("stale-if-error", False),
    )


def _main(log: ActionLog, cancel: CancelToken) -> None:
    credentials = _credentials(log)
    workspace = os.environ.get("GITHUB_WORKSPACE")
    if not workspace:
        raise InputError("GITHUB_WORKSPACE is not set.", "Outside a workflow, use `refcache checkout`.")
    log.show_progress = _switch("show-progress", True)
    allow_unsafe = _switch("allow-unsafe-pr-checkout", False)
    repository, options = apply_workflow(
        _input("repository"), _options(), credentials, allow_unsafe=allow_unsafe
    )
    settings = {"seed": _input("seed")} if _input("seed") else {}
    cache = Cache(
        cache_dir_for(_input("reference-cache"), options), credentials=credentials, settings=settings
    )
    _append(
        "GITHUB_STATE",
        path=str(Path(workspace, options.path or ".")),
        cache=str(cache.path) if options.use_cache else "",
    )
    result = cache.checkout(repository, options, on_event=log, cancel=cancel)
    log.end_group()
    if result.stale:
        log.line("The remote failed, and the cache answered in its place.")
    elif result.cache is CacheUse.MISS and not result.mirror:
        log.line("Cache miss: this job did not wait, and the mirror is made in the background.")
    else:
        log.line(
            _VERDICTS[result.cache] if options.use_cache else "No cache: set reference-cache to use one."
        )
    _append("GITHUB_OUTPUT", ref=result.ref, commit=result.commit, cache=result.cache)


def _post(log: ActionLog, cancel: CancelToken) -> None:
    from refcache.cli.plans import describe_total

    if path := os.environ.get("STATE_path"):  # noqa: SIM112 (the runner keeps our case)
        # With no cache there are still credentials to remove.
        cache = Cache(os.environ.get("STATE_cache") or os.devnull)  # noqa: SIM112
        pruned = cache.release(path, on_event=log, cancel=cancel)
        log.line(f"Released {path}")
        if pruned and pruned.removed:
            log.line(describe_total(pruned, done=True))


def _append(variable: str, **values: str) -> None:
    if path := os.environ.get(variable):
        with open(path, "a", encoding="utf-8", errors="surrogateescape") as file:
            for name, value in values.items():
                # The delimiter is random, so that a value can't end early and add outputs of its own.
                end = f"refcache_{unique_name()}"
                file.write(f"{name}<<{end}\n{value}\n{end}\n")
