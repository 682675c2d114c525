"""Asking, warming and pruning other machines, by running refcache's own commands on them."""

from __future__ import annotations

import json
import resource
import shlex
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from refcache.api.upkeep.outcome import Outcome
from refcache.base.errors import RefcacheError, explain
from refcache.base.events import POLL_SECONDS, CancelToken, Listener
from refcache.base.old_python import KEYWORDS_ONLY
from refcache.base.parallel import Background
from refcache.base.units import HOUR, MINUTE, format_age, format_exact_size
from refcache.disk.kinds import KINDS
from refcache.disk.rule import Rule
from refcache.fleet import answers, ssh
from refcache.fleet.answers import HostPlan, HostStats
from refcache.fleet.host import Host
from refcache.fleet.ssh import Limits, Reply
from refcache.fleet.ssh_errors import HostError, Trouble, diagnose
from refcache.store.config import Borrowed

T = TypeVar("T")
# pipx installs into ~/.local/bin, which a shell that runs one command seldom has on its PATH. The command
# runs through sh, because the login shell may be fish or csh.
_USUAL_COMMAND = """sh -c 'PATH="$PATH:$HOME/.local/bin" exec refcache "$@"' refcache"""
_MOST_STATS_BYTES = 10**6
_LONG_WORK = Limits(HOUR, 16 * 10**6)
# A host that is warming sends a line every second. An older release is silent while it waits for a lock.
_WARMING, _OLDER_WARMING = Limits(2 * MINUTE, _LONG_WORK.bytes), Limits(15 * MINUTE, _LONG_WORK.bytes)
# A login costs both ends CPU, and a jump host accepts only a few at once. So at most this many hosts are
# logging in at a time. A host that takes long stops counting, so that it holds up no other.
_MOST_NEW = 12
_NEW_FOR_SECONDS = 0.4
_FILES_FOR_EACH = 6


class _UnknownFlagError(HostError):
    def __init__(self) -> None:
        super().__init__(Trouble.FAILED, "Its refcache is too old for this.", "Upgrade it.")


@dataclass(frozen=True, **KEYWORDS_ONLY)
class Fleet:
    """Other machines that run refcache.

    Methods block, and raise HostError if the host is at fault. `each` runs a method on many hosts.
    """

    remote_command: str | None = None  # read by the host's shell
    cache_dir: str | None = None  # on the hosts
    server_url: str | None = None  # the server that owner/name refers to, when warming
    timeout: float = 30  # for `stats`

    def __post_init__(self) -> None:
        ssh.require_ssh()

    def each(
        self,
        hosts: Sequence[Host],
        act: Callable[[Host, CancelToken], T],
        on_result: Callable[[Host, T | RefcacheError], object],
        *,
        at_once: int = 500,
        cancel: CancelToken | None = None,
    ) -> None:
        """Run `act` for each host.

        `on_result` is called once for each, from any thread, as soon as it is done.
        """
        shared = CancelToken(cancel)

        def attempt(host: Host) -> T | RefcacheError:
            try:
                return act(host, shared)
            except RefcacheError as error:
                return error
            except OSError as error:
                return HostError(Trouble.FAILED, f"ssh could not be run. {explain(error)}")

        on_each(hosts, lambda host: on_result(host, attempt(host)), shared, at_once)

    def stats(self, host: Host, cancel: CancelToken | None = None, *, measure: bool = False) -> HostStats:
        """Ask a host for its figures. `measure` waits for it to measure changed items, which can take
        minutes.
        """
        limits = Limits(_LONG_WORK.seconds if measure else self.timeout, _MOST_STATS_BYTES)
        words = ["stats", "--json"]
        try:
            return self._ask(
                host, words if measure else [*words, "--no-measure"], answers.read_stats, limits, cancel
            )
        except _UnknownFlagError:
            return self._ask(host, words, answers.read_stats, limits, cancel)

    def warm(
        self,
        host: Host,
        repositories: Sequence[str],
        *,
        recursive: bool = False,
        lfs: bool = False,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> list[Outcome]:
        """Warm repositories on a host, which uses its own credentials.

        The list is sent on stdin, because a URL may hold a token.
        """
        words = ["warm", "--json", "--from-file", "-"]
        words += ["--recursive"] if recursive else []
        words += ["--lfs"] if lfs else []
        words += [f"--github-server-url={self.server_url}"] if self.server_url else []
        listed = "".join(f"{repository}\n" for repository in repositories).encode()

        def hear(line: str) -> bool:
            if (event := answers.read_event(line)) and on_event:
                on_event(event)
            return event is not None or line == "{}"

        def run(flags: list[str], limits: Limits) -> list[Outcome]:
            reply = ssh.call(host, self._command(host, words + flags), limits, cancel, listed, hear)
            outcomes = _read_reply(reply, answers.read_outcomes)
            # The host gives no outcome for a line that it can't use, such as a path on our machine. It only
            # prints an error.
            refused = (
                line.partition(": ")[2] for line in reply.last_lines if line.startswith("refcache: -, ")
            )
            errors = (RefcacheError(problem.partition(": ")[2]) for problem in refused)
            return [*outcomes, *(Outcome("", error.message, error=error) for error in errors)]

        try:
            return run(["--events"], _WARMING)
        except _UnknownFlagError:
            return run([], _OLDER_WARMING)

    def plan_prune(self, host: Host, rule: Rule, cancel: CancelToken | None = None) -> HostPlan:
        """Ask a host what a prune would remove. An empty rule means the host's saved policy."""
        return self._prune(host, rule, ["--dry-run"], cancel)

    def prune(self, host: Host, rule: Rule, agreed: HostPlan, cancel: CancelToken | None = None) -> HostPlan:
        """Removes what the rule still takes, and nothing that `agreed` doesn't list."""
        try:
            return self._prune(
                host, rule, ["--yes", "--within", "-"], cancel, json.dumps(agreed.json).encode()
            )
        except _UnknownFlagError:
            now, then = (
                {(item.kind, item.path) for item in plan.removed}
                for plan in (self.plan_prune(host, rule, cancel), agreed)
            )
        if now - then:
            raise HostError(Trouble.FAILED, "Its plan has changed, so nothing was removed.", "Plan again.")
        return self._prune(host, rule, ["--yes"], cancel)

    def open_ui(self, host: Host, *, read_only: bool = False, labelled: bool = False) -> int:
        """Gives this terminal to the host's own UI until that ends. Call it from the main thread.

        With `labelled`, the UI shows the host's name. A release that reports no `version` can't do that.
        """
        flags = ["--read-only"] if read_only else []
        flags += [f"--label={host.name}"] if labelled else []
        return ssh.open_terminal(host, self._command(host, ["ui", *flags]))

    def _prune(
        self, host: Host, rule: Rule, flags: list[str], cancel: CancelToken | None, stdin: bytes = b""
    ) -> HostPlan:
        words = ["prune", "--json", *flags, *_rule_flags(rule)]
        # Always name the included kinds, or the host's own settings would decide. Those settings should apply
        # only when there is no rule.
        *newer, oldest = [[]] if rule.is_empty and not rule.included else _ways_to_include(rule)
        for way in newer:
            with suppress(_UnknownFlagError):
                return self._ask(host, words + way, answers.read_plan, _LONG_WORK, cancel, stdin)
        return self._ask(host, words + oldest, answers.read_plan, _LONG_WORK, cancel, stdin)

    def _ask(
        self,
        host: Host,
        words: list[str],
        read: Callable[[bytes], T | None],
        limits: Limits,
        cancel: CancelToken | None,
        stdin: bytes = b"",
    ) -> T:
        return _read_reply(ssh.call(host, self._command(host, words), limits, cancel, stdin), read)

    def _command(self, host: Host, words: list[str]) -> str:
        cache_dir = host.cache_dir or self.cache_dir
        where = [f"--cache-dir={cache_dir}"] if cache_dir else []
        return f"{self.remote_command or _USUAL_COMMAND} {shlex.join(words + where)}"


def _read_reply(reply: Reply, read: Callable[[bytes], T | None]) -> T:
    if (answer := read(reply.output)) is not None:
        return answer
    if reply.status == 2 and any("unrecognized arguments" in line for line in reply.last_lines):
        raise _UnknownFlagError
    raise diagnose(reply.status, reply.last_lines, reply.output)


def _ways_to_include(rule: Rule) -> list[list[str]]:
    """The flags that name the included kinds: for this release, then for 0.2, then for 0.1.

    Outside its cache, release 0.2 knows only workspaces, and 0.1 knows nothing.
    """
    kinds = [name for name, kind in KINDS.items() if rule.needs_to_name(kind, KINDS)]
    older = [["--workspaces" if "workspace" in kinds else "--no-workspaces"], []]
    return older if set(kinds) <= {"workspace"} else [[f"--include={','.join(kinds)}"], *older]


def _rule_flags(rule: Rule) -> list[str]:
    values = {
        "older-than": None if rule.older_than is None else format_age(rule.older_than),
        "max-size": None if rule.max_size is None else format_exact_size(rule.max_size),
        "min-free": rule.min_free,
        "free-up": None if rule.free_up is None else format_exact_size(rule.free_up),
        "borrowed": None if rule.is_empty and rule.borrowed == Borrowed.KEEP else rule.borrowed,
        "disk": rule.disk,
        # Kinds outside the cache are left out by not being included, which older releases understand too.
        "exclude": ",".join(name for name in rule.exclude if name in KINDS and KINDS[name].in_cache) or None,
    }
    flags = [f"--{name}={value}" for name, value in values.items() if value is not None]
    return [*flags, "--unreferenced"] if rule.unreferenced else flags


def on_each(
    hosts: Sequence[Host], act: Callable[[Host], object], cancel: CancelToken, at_once: int = 500
) -> None:
    """Calls `act` on a thread for each host, also after a cancel, and returns when all have ended."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if files != resource.RLIM_INFINITY:
        at_once = max(min(at_once, (files - 64) // _FILES_FOR_EACH), 1)
    running: dict[Background, float] = {}  # with the time that each began
    started: list[Background] = []
    ended = threading.Event()

    def run(host: Host) -> None:
        try:
            act(host)
        finally:
            ended.set()

    try:
        for host in hosts:
            while True:
                running = {thread: began for thread, began in running.items() if thread.is_alive()}
                new = sum(time.monotonic() - began < _NEW_FOR_SECONDS for began in running.values())
                if len(running) < at_once and new < _MOST_NEW:
                    break
                ended.wait(POLL_SECONDS)
                ended.clear()
            started.append(Background(partial(run, host)))
            running[started[-1]] = time.monotonic()
        for thread in running:
            thread.join()
    except BaseException:
        cancel.cancel()
        for thread in running:
            thread.join()
        raise
    for thread in started:
        if thread.error:
            raise thread.error
