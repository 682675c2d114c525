"""How git is started: an explicit git directory, the job's environment, no prompts."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable
from enum import Enum, auto
from functools import lru_cache
from itertools import count
from pathlib import Path

from refcache.base.errors import Failure, GitError, RefcacheError
from refcache.base.events import Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.child_process import StalledError, run_process
from refcache.base.units import format_age
from refcache.git.configfile import Config
from refcache.git.environment import git_environment
from refcache.git.http_trace import HttpTrace, trace_variables
from refcache.git.machine import MachineConfig
from refcache.git.throttle import Throttle
from refcache.git.transcript import Transcript

OLDEST_GIT = (2, 18)
# A job retries after each of these delays, about as long as actions/checkout does. Other commands retry only
# twice.
RETRY_DELAYS = (0.5, 2.0, 5.0, 10.0, 20.0)
_BRIEF_RETRIES = 2
# Commands that change nothing and end quickly, so they need no watchdog.
_BRIEF = ("version", "config", "show-ref", "rev-parse", "ls-files", "diff-files", "diff-tree")

_CONFIG: Config = (
    ("protocol.version", "2"),
    ("protocol.ext.allow", "never"),
    ("gc.auto", "0"),
    ("maintenance.auto", "false"),
    ("fetch.writeCommitGraph", "false"),
    ("fetch.showForcedUpdates", "false"),
    ("advice.fetchShowForcedUpdates", "false"),
    ("fetch.recurseSubmodules", "false"),
    ("submodule.recurse", "false"),
    ("fetch.pruneTags", "false"),
    ("clone.defaultRemoteName", "origin"),
    ("lfs.storage", "lfs"),
    # Keep every fetch as a pack, which appears whole or not at all. A killed fetch could leave loose commits
    # without their trees.
    ("fetch.unpackLimit", "1"),
    # We save the index for the next checkout, so it must be one complete file that git checks against the
    # disk.
    ("core.fsmonitor", ""),
    ("core.ignoreStat", "false"),
    ("core.trustCtime", "true"),
    ("core.checkStat", "default"),
    ("core.splitIndex", "false"),
    ("index.sparse", "false"),
)


class Patience(Enum):
    """Which network faults get all the retries. The others get only `_BRIEF_RETRIES`."""

    BRIEF = auto()  # no fault does
    OUTAGES = auto()  # All do except a transfer that breaks off, because a smaller one will be tried next.
    FULL = auto()  # every fault does


def retry_delays() -> tuple[float, ...]:
    return RETRY_DELAYS


class Git(NamedTuple):
    """Git, set up for one repository."""

    work: Work
    url: str = ""  # for events and messages
    git_dir: Path | None = None
    work_tree: Path | None = None
    config: Config = _CONFIG  # outranks the machine's
    env: tuple[tuple[str, str], ...] = ()
    secrets: tuple[str, ...] = ()
    locks: tuple[int, ...] = ()
    umask: int = -1
    stall_timeout: float | None = None
    machine: MachineConfig = MachineConfig()
    runs_as_the_job: bool = False
    patience: Patience = Patience.BRIEF
    throttle: Throttle | None = None
    login_hint: str = ""
    on_packet: Callable[[str], None] | None = None  # gets the lines of git's packet trace
    http_trace: HttpTrace | None = None

    def __repr__(self) -> str:
        return f"Git({self.url!r}, {self.git_dir!r})"

    def at(self, git_dir: Path | None, work_tree: Path | None = None) -> Git:
        return self._replace(git_dir=git_dir, work_tree=work_tree)

    def configured(self, *pairs: tuple[str, str]) -> Git:
        return self._replace(config=(*self.config, *pairs))

    def plain(self, *pairs: tuple[str, str]) -> Git:
        """A copy that has only these settings, and none of our usual ones."""
        return self._replace(config=pairs)

    def as_the_job(self) -> Git:
        """Git as a step of the job would run it. The machine's own hooks are run this way."""
        return self.plain(*(pair for pair in self.config if pair[0] == "safe.directory"))._replace(
            runs_as_the_job=True, env=()
        )

    def with_variables(self, **variables: str) -> Git:
        return self._replace(env=(*self.env, *variables.items()))

    def holding(self, lock: int | None) -> Git:
        """Git will inherit this lock, so that it stays held for as long as git runs."""
        return self if lock is None else self._replace(locks=(*self.locks, lock))

    def run(
        self,
        *args: str,
        stdin: bytes | Path = b"",
        ok: tuple[int, ...] = (0,),
        stall_timeout: float | None = None,
    ) -> str:
        """Do local work, and return what git printed."""
        return self._run(args, stdin, ok, stall_timeout)

    def stream(self, *args: str, stdin: bytes | Path = b"", on_output: Callable[[bytes], object]) -> None:
        """Do local work whose output is too large to hold."""
        self._stream(args, stdin, (0,), None, on_output)

    def reach(self, *args: str, stdin: bytes = b"", before_retry: Callable[[], None] | None = None) -> str:
        """Talk to the remote, under the stall timeout, trying again after network faults."""
        throttle = self.throttle or Throttle()
        for tried in count():
            began = time.monotonic()
            try:
                with throttle.taking(self.work):
                    return self._run(args, stdin, (0,), self.stall_timeout or float("inf"))
            except GitError as error:
                throttle.slowed |= bool(re.search(r"\b429\b", error.evidence))
                if not self._is_worth_retrying(error, tried):
                    raise
                self.work.explain_delay(f"Trying again: {error.message}", self.url)
            finally:
                self.work.note_remote(time.monotonic() - began)
            self.work.sleep(RETRY_DELAYS[tried])
            if before_retry:
                before_retry()
        raise AssertionError("the last try returns or raises")

    def _is_worth_retrying(self, error: GitError, tried: int) -> bool:
        # Don't retry after a stall, which is the error with no evidence: it has waited long enough.
        if error.failure is not Failure.NETWORK or not error.evidence or tried >= len(RETRY_DELAYS):
            return False
        is_outage = not error.in_transfer or bool(re.search(r"HTTP (429|502|503)\b", error.evidence))
        patient = self.patience is Patience.FULL or (self.patience is Patience.OUTAGES and is_outage)
        return patient or tried < _BRIEF_RETRIES

    def _run(
        self, args: tuple[str, ...], stdin: bytes | Path, ok: tuple[int, ...], stall: float | None
    ) -> str:
        chunks: list[bytes] = []
        self._stream(args, stdin, ok, stall, chunks.append)
        return os.fsdecode(b"".join(chunks))

    def _stream(
        self,
        args: tuple[str, ...],
        stdin: bytes | Path,
        ok: tuple[int, ...],
        stall: float | None,
        on_output: Callable[[bytes], object],
    ) -> None:
        said = Transcript(self.url, self.work, self.secrets, self.on_packet, self.http_trace)
        try:
            status = run_process(
                ["git", *args],
                self.work,
                env=self._environment(),
                cwd=self.work_tree,
                stdin=stdin,
                on_line=said.hear,
                on_output=on_output,
                on_alive=said.repeat_progress,
                stall_timeout=stall,
                locks=self.locks,
                umask=self.umask,
                is_brief=args[0] in _BRIEF,
            )
        except StalledError:
            stalled = GitError(
                Failure.NETWORK,
                f"{self.url} stalled: it sent nothing for {format_age(stall or 0)}.",
                "Check the network, or raise stall-timeout.",
            )
            stalled.in_transfer = said.progress is not None
            raise stalled from None
        except FileNotFoundError as error:
            if error.filename != "git":
                raise
            raise _no_git() from None
        if status not in ok:
            from refcache.git.failures import sort_failure

            raise sort_failure(self.url, list(said.lines), status, self.login_hint)

    def _environment(self) -> dict[str, str]:
        env = git_environment(self.config, runs_as_the_job=self.runs_as_the_job)
        env.update(self.env)
        if self.http_trace:
            env.update(trace_variables())
        # These variables are not set for hooks, which would pass them on to git in other repositories.
        if not self.runs_as_the_job:
            # With no repository, GIT_DIR=/dev/null keeps git from finding one in a folder above.
            env["GIT_DIR"] = str(self.git_dir or os.devnull)
            if self.work_tree:
                env["GIT_WORK_TREE"] = str(self.work_tree)
        return env


def git_version() -> tuple[int, ...]:
    """The version of the git on PATH, or () if there is none."""
    return _version_on(os.environ.get("PATH", ""))


@lru_cache(maxsize=4)
def _version_on(path: str) -> tuple[int, ...]:
    try:
        match = re.search(r"(\d+)\.(\d+)(?:\.(\d+))?", Git(Work()).run("version"))
    except (RefcacheError, OSError):
        return ()
    return tuple(map(int, match.groups("0"))) if match else ()


def require_git() -> None:
    if git_version() < OLDEST_GIT:
        raise _no_git()


def _no_git() -> RefcacheError:
    return RefcacheError("This needs git 2.18 or newer on PATH.", "Install git.")
