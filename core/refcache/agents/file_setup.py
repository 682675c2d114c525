"""Setting up an agent by editing its files, so that our `git` is first on its jobs' PATH."""

from __future__ import annotations

import os
import shlex
import stat
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from refcache.agents.agent import Agent, SetupPlan, SetupState
from refcache.agents.text_file import TextFile
from refcache.agents.trial import why_closed_to, why_git_fails
from refcache.base.errors import CacheError, InputError, explain
from refcache.base.system.files import MAX_RECORD_BYTES, nearest_existing, replace_file
from refcache.base.system.users import JobUser
from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER, without_shims
from refcache.intercept import exec_path, shells, shim
from refcache.store.directory import Store


class Edit(NamedTuple):
    """A change to one file. None stands for no file."""

    path: Path
    before: bytes | None
    after: bytes | None
    adds_our_lines: bool  # False if it takes them out
    new_mode: int = 0o644  # if there is no file yet


def read_for_editing(path: Path) -> bytes | None:
    try:
        if not path.exists():
            return None
        if not path.is_file() or path.stat().st_size > MAX_RECORD_BYTES:
            raise InputError(f"{path} is not a plain file of at most 1 MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Can't read the agent's file. {explain(error)}", "Try it with sudo.") from None


def with_lines(path: Path, lines: Sequence[str], *, at_top: bool = False, new_mode: int = 0o644) -> Edit:
    """Return the edit that sets our block in a file to these lines. With no lines, it removes the block."""
    before = read_for_editing(path)
    text = TextFile.parse(before, str(path))
    after = text.with_lines(lines, at_top=at_top) if lines else text.without_block()
    return Edit(path, before, after.to_bytes(), bool(lines), new_mode)


def shell_lines(folder: Path, cache_dir: Path) -> list[str]:
    """Return our lines for a file that a shell reads.

    They preserve whether the command before them failed, since the file's exit status may matter.
    """
    path, cache = shlex.quote(str(folder)), shlex.quote(str(cache_dir))
    return [
        "_rc_status=$?",
        f'export PATH={path}:"$PATH" REFCACHE_DIR={cache}',
        '[ "$_rc_status" = 0 ]',
    ]


def profiles_of(home: Path) -> list[Path]:
    """Return the three login profiles, starting with the one that a login shell reads.

    A shell reads only the first of them that exists.
    """
    names = [home / name for name in (".bash_profile", ".bash_login", ".profile")]
    used = next(filter(os.path.exists, names), names[-1])
    return [used, *(name for name in names if name != used)]


def profile_edits(home: Path, lines: Sequence[str]) -> list[Edit]:
    used, *others = profiles_of(home)
    return [with_lines(used, lines), *(with_lines(other, ()) for other in others)]


class FileSetupPlan(SetupPlan):
    def __init__(
        self,
        agent: Agent,
        folder: Path,
        edits: Iterable[Edit],
        cache_dir: Path | None,
        *,
        restart: str | None = None,
        is_stopped: bool = False,
        limits: Sequence[str] = (),
    ) -> None:
        """`folder` is to hold our `git`. With no `cache_dir`, this is an undo."""
        self._agent, self._folder, self._cache_dir, self._limits = agent, folder, cache_dir, limits
        self.edits = [edit for edit in edits if edit.after != edit.before]
        self.changes_anything = bool(self.edits)
        self.variables = {"PATH": f"{folder}:$PATH", "REFCACHE_DIR": str(cache_dir)} if cache_dir else {}
        self.restart = restart if self.edits else None
        self.is_stopped = is_stopped
        if cache_dir:
            exec_path.require_usable(folder, cache_dir)

    def carry_out(self, store: Store) -> None:
        user = self._agent.user
        # Act as the jobs' user. Jobs can write there, so root must not follow their symlinks, or leave files
        # that root owns.
        with user.acting_in_this_process():
            if self._cache_dir:
                shim.install(self._folder, self._cache_dir)
            else:
                # The scripts stay, since a running job, or a kept build folder, may still name them.
                (self._folder / EXEC_FOLDER / exec_path.SWITCH).unlink(missing_ok=True)
        if self._cache_dir and (fault := _why_git_fails(self._folder, user)):
            raise CacheError(
                f"refcache's git doesn't work in {self._folder}, so no file was changed: {fault}"
            )
        for edit in self.edits:
            _apply(edit)

    def describe(self, *, dry_run: bool) -> Iterator[str]:
        name = self._agent.name
        if not self.edits:
            yield f"{name} is {'already' if self._cache_dir else 'not'} set up, so its files need no change."
        for edit in self.edits:
            if edit.adds_our_lines:
                yield f"{'Would add' if dry_run else 'Added'} refcache's lines to {edit.path}."
            else:
                yield f"{'Would take' if dry_run else 'Took'} refcache's lines out of {edit.path}."
        if self.restart:
            yield self.restart_advice(name, dry_run=dry_run)

    def limits(self) -> Sequence[str]:
        return self._limits if self.edits else ()


def _apply(edit: Edit) -> None:
    """Write the edit as the owner of the file's folder, since that user could have put a link there.

    The file keeps its own owner.
    """
    with JobUser.owning(nearest_existing(edit.path.parent).stat()).acting_in_this_process():
        path = Path(os.path.realpath(edit.path))
        if edit.after is None:
            path.unlink()
            return
        earlier = path.stat() if path.exists() else None
        path.parent.mkdir(exist_ok=True)
        replace_file(path, edit.after, stat.S_IMODE(earlier.st_mode) if earlier else edit.new_mode)
    if earlier and os.geteuid() == 0:
        _restore_owner(path, earlier)


def _restore_owner(path: Path, earlier: os.stat_result) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        if os.fstat(descriptor).st_nlink == 1:
            os.fchown(descriptor, earlier.st_uid, earlier.st_gid)
    finally:
        os.close(descriptor)


def _why_git_fails(folder: Path, user: JobUser) -> str | None:
    return why_git_fails(
        folder, user, {"PATH": f"{folder}:{without_shims(os.environ.get('PATH', os.defpath))}"}
    )


def git_folder_in(home: Path) -> Path:
    return home / ".refcache" / SHIM_FOLDER


def cache_behind(folder: Path) -> Path | None:
    route = exec_path.route_of(folder / EXEC_FOLDER)
    return route.cache_dir if route else None


def state_of(agent: Agent, folder: Path, files: Iterable[Path], store: Store, *, run_git: bool) -> SetupState:
    """Check the set-up of an agent that `setup` configures by editing files.

    The agent counts as set up if one of `files` mentions `folder`, which holds our `git`.
    """
    again = f"Run `{agent.setup_command(store)}`."
    try:
        is_named = any(os.fsencode(folder) in (read_for_editing(file) or b"") for file in files)
    except InputError as error:
        return SetupState(False, f"can't be checked. {error}")
    route = exec_path.route_of(folder / EXEC_FOLDER)
    if route and route.cache_dir != store.root:
        return SetupState.with_another_cache(route.cache_dir)
    if not is_named:
        was_set_up = route is not None and agent.path in agent.machine.set_up_folders
        return SetupState(
            was_set_up, f"{'has lost the lines that setup added' if was_set_up else 'is not set up'}. {again}"
        )
    if not (route and shells.is_ours(folder / "git")):
        return SetupState(True, f"has lost {folder}, or a job has overwritten it. {again}")
    if not os.access(route.python, os.X_OK):
        return SetupState(True, f"goes without the cache, since {route.python} is gone. {again}")
    if problem := why_closed_to(agent.user, route):
        return SetupState(True, problem)
    # Anyone can create a folder that looks like root's agent, and root must not run the scripts in it.
    may_run = run_git and (agent.user.uid or folder.stat().st_uid == 0)
    if may_run and (fault := _why_git_fails(folder, agent.user)):
        return SetupState(True, f"has a git that fails some jobs: {fault} {again}")
    is_current = shells.is_current(folder / "git")
    return SetupState(True, None, None if is_current else f"has the scripts of another release. {again}")
