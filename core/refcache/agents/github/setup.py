"""Setting a runner up, and undoing that."""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from refcache.agents.agent import SetupPlan
from refcache.agents.github.hooks import hook_path, hook_script, remembered_hook, serves_containers
from refcache.agents.github.runner import Runner
from refcache.agents.text_file import TextFile
from refcache.agents.trial import why_git_fails
from refcache.base.errors import CacheError, InputError, explain
from refcache.base.system.files import MAX_RECORD_BYTES, replace_file
from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER, without_shims
from refcache.intercept import exec_path, shim
from refcache.store.directory import Store

_CONTAINER_LIMITS = (
    "A job's container can read everything in the cache.",
    "In a container job the runner now ignores a PATH in the `env` of a workflow, a job or a step, "
    "and in GITHUB_ENV. Use GITHUB_PATH instead.",
    "A job whose image sets no PATH passes only if refcache can reach Docker's socket.",
)
_DELETED_WORKSPACE = (
    "A job that deletes its own workspace folder must make it again, or it now fails: the runner starts "
    'the end hook there. Use `rm -rf "$GITHUB_WORKSPACE" && mkdir "$GITHUB_WORKSPACE"`.'
)
_GUESSED_PATH = (
    "{name} is stopped, so refcache can't see the PATH that run.sh will start with. Its jobs get the PATH "
    "in its .env. To use another, set PATH in that file above refcache's lines, and run setup again."
)


class Files(NamedTuple):
    """The runner's two files that we change."""

    env: TextFile
    path: str | None  # the text of `.path`, which only a service reads

    @classmethod
    def of(cls, runner: Runner) -> Files:
        file = path_file(runner)
        try:
            if file.exists() and (not file.is_file() or file.stat().st_size > MAX_RECORD_BYTES):
                raise InputError(f"{file} is not a plain file of at most 1 MB.")
            return cls(runner.read_env(), os.fsdecode(file.read_bytes()) if file.exists() else None)
        except OSError as error:
            raise InputError(f"Can't read the runner's PATH. {explain(error)}") from None

    @property
    def job_variables(self) -> dict[str, str]:
        """What these files give a job. `.env` outranks `.path`."""
        variables = self.env.variables
        return variables | {"PATH": variables.get("PATH") or (self.path or "").strip()}

    def without_ours(self, runner: Runner) -> Files:
        entry = f"{runner.own_folder / SHIM_FOLDER}:"
        return Files(self.env.without_block(), self.path and self.path.replace(entry, ""))


class Change(NamedTuple):
    """What setting up or undoing does to one runner."""

    runner: Runner
    before: Files
    after: Files
    variables: dict[str, str]  # empty for an undo
    kept_hooks: dict[str, str]  # the admin's own hooks, by the name of the runner's variable
    inherited_hooks: dict[str, str]  # the hooks set in the runner's own environment, which `.env` overrides
    containers: bool = False
    path_is_a_guess: bool = False  # the runner is stopped, and takes its PATH from whoever starts it
    had_containers: bool = False

    @property
    def needs_restart(self) -> bool:
        return self.before.env.variables != self.after.env.variables or (
            self.runner.is_service and self.before.path != self.after.path
        )


class RunnerSetupPlan(SetupPlan):
    def __init__(self, change: Change, *, asked_for_containers: bool = False) -> None:
        self._change, self._asked_for_containers = change, asked_for_containers
        self.changes_anything = change.after != change.before
        self.variables, self.containers = change.variables, change.containers
        self.restart = change.runner.how_to_restart if change.needs_restart else None
        self.is_stopped = not (change.runner.is_service or change.runner.listener())

    def carry_out(self, store: Store) -> None:
        carry_out(self._change, store)

    def describe(self, *, dry_run: bool) -> Iterator[str]:
        change, is_undo = self._change, not self.variables
        runner, before, after = change.runner, change.before, change.after
        took, added = ("Would take", "Would add") if dry_run else ("Took", "Added")
        if is_undo and not self.changes_anything:
            yield f"{runner.name} is not set up, so there is nothing to undo."
        elif not self.changes_anything:
            renewed = "would be renewed" if dry_run else "were renewed"
            yield f"{runner.name} is already set up, and its .env is right. refcache's scripts {renewed}."
        if after.env != before.env and is_undo:
            yield f"{took} refcache's lines out of {runner.env_path}."
        elif after.env != before.env:
            yield f"{added} to {runner.env_path}:"
            yield from (f"  {name}={value}" for name, value in self.variables.items())
        if after.path != before.path and is_undo:
            yield f"{took} refcache's folder out of {path_file(runner)}."
        elif after.path != before.path:
            yield f"{added} refcache's folder to the start of {path_file(runner)}."
        if self.containers:
            uses = "would use" if dry_run else "uses"
            yield f"Git in the job containers of {runner.name} {uses} the cache."
        elif change.had_containers:
            uses = "would no longer use" if dry_run else "no longer uses"
            yield f"Git in the job containers of {runner.name} {uses} the cache."
        for hook in change.kept_hooks.values():
            yield f"Your own hook {hook} still runs."
        if self.restart:
            yield self.restart_advice(runner.name, dry_run=dry_run)
        if is_undo and runner.own_folder.exists():
            yield (
                f"Leave {runner.own_folder} in place: its git now only runs plain git. The runner needs that "
                "folder until it restarts, and so does any kept build folder where a tool such as CMake "
                "has saved git's path."
            )

    def limits(self) -> Iterator[str]:
        if self._change.path_is_a_guess:
            yield _GUESSED_PATH.format(name=self._change.runner.name)
        if self.changes_anything and self._change.runner.HOOKS:
            yield _DELETED_WORKSPACE
        if self._asked_for_containers:
            yield from _CONTAINER_LIMITS


def path_file(runner: Runner) -> Path:
    return Path(os.path.realpath(runner.directory / ".path"))


def plan_setup(
    runner: Runner, cache_dir: Path, *, containers: bool | None = None, admins_path: str = ""
) -> Change:
    """Plan a runner's set-up. If `containers` is None, a runner that is set up keeps its earlier choice.

    `admins_path` is the PATH of the shell that runs `setup`. The admin may start a stopped runner from that
    shell next.
    """
    folder = shim.folder_in(runner.own_folder, cache_dir)
    if runner.HOOKS and " " in str(folder):
        raise InputError(
            f"{runner.directory} has a space in its path. The runner doesn't quote a hook's path, "
            "so every job would fail.",
            "Move the runner, or put the folder that `refcache env --path` prints on its PATH.",
        )
    before, listener = Files.of(runner), runner.listener()
    theirs = before.without_ours(runner)
    started_with = listener.variables if listener and any(listener.variables) else None
    has_path_file = bool((theirs.path or "").strip())

    variables = {"REFCACHE_DIR": str(cache_dir)}
    is_a_guess = not (theirs.env.variables.get("PATH") or started_with or runner.is_service)
    if theirs.env.variables.get("PATH") or not (runner.is_service and has_path_file):
        path = _path_of_its_jobs(runner, before, started_with)
        if is_a_guess and runner.user.uid == os.geteuid():
            path = _with_gained_folders(path, admins_path)
        variables["PATH"] = f"{folder}:{path}"
    variables |= {name: str(hook_path(runner, stage)) for name, stage in runner.HOOKS.items()}
    after = Files(
        before.env.with_block(variables), f"{folder}:{theirs.path}" if has_path_file else before.path
    )

    inherited = _inherited_hooks(runner, theirs.env, started_with)
    hooks = inherited | theirs.env.variables
    kept = {name: hooks[name] for name in runner.HOOKS if hooks.get(name) not in (None, "", variables[name])}
    had_containers = before.env != theirs.env and serves_containers(runner)
    if containers is None:
        containers = had_containers
    return Change(runner, before, after, variables, kept, inherited, containers, is_a_guess, had_containers)


def _path_of_its_jobs(runner: Runner, files: Files, started_with: Mapping[str, str] | None) -> str:
    """Return the PATH that the runner's jobs would get without us. The most reliable source wins.

    `.env` can't refer to the PATH that the runner starts with, so it needs a copy.
    """
    candidates = (
        files.env.without_block().variables.get("PATH"),
        (started_with or {}).get("PATH"),
        files.env.variables.get("PATH"),
        (files.path or "").strip(),
        runner.service_variables.get("PATH"),
        os.environ.get("PATH"),
    )
    usable = (without_shims(path) for path in candidates if path and not {"\r", "\n"} & set(path))
    return next(filter(None, usable), os.defpath)


def _with_gained_folders(recorded: str, admins_path: str) -> str:
    """Add the folders that only the admin's PATH has. Each goes before the folder that follows it there."""
    folders = recorded.split(":")
    # The admin may have activated refcache's virtual environment only to run `setup`.
    our_own = f"{sys.prefix}/bin" if sys.prefix != sys.base_prefix else None
    place = len(folders)
    for folder in reversed(dict.fromkeys(without_shims(admins_path).split(":"))):
        if folder in folders:
            place = folders.index(folder)
        elif os.path.isabs(folder) and folder.isprintable() and folder != our_own:
            folders.insert(place, folder)
    return ":".join(folders)


def _inherited_hooks(runner: Runner, env: TextFile, started_with: Mapping[str, str] | None) -> dict[str, str]:
    if started_with is None:
        remembered = {name: remembered_hook(runner, stage) for name, stage in runner.HOOKS.items()}
        # Leave out a hook that has been deleted, since it would fail every job.
        started_with = {
            name: hook
            for name, hook in remembered.items()
            if os.path.exists(hook) and hook != env.variables.get(name)
        } | runner.service_variables
    return {name: started_with[name] for name in runner.HOOKS if name in started_with}


def plan_undo(runner: Runner) -> Change:
    before = Files.of(runner)
    return Change(runner, before, before.without_ours(runner), {}, {}, {})


def carry_out(change: Change, store: Store) -> None:
    runner, before, after = change.runner, change.before, change.after
    # Act as the runner's user. Jobs can write there, so root must not follow their symlinks, or leave files
    # that root owns.
    as_its_user = runner.user.acting_in_this_process
    if change.variables:
        # The scripts come first: a runner that restarts meanwhile must find all that `.env` names.
        with as_its_user():
            _write_scripts(change, store.root)
        if fault := why_git_fails(runner.own_folder / SHIM_FOLDER, runner.user, after.job_variables):
            raise CacheError(
                f"refcache's git doesn't work in {runner.own_folder}, so the runner's .env and .path "
                f"were not changed: {fault}"
            )
    with as_its_user():
        if not change.variables:
            # The scripts stay, since a runner that has not restarted yet would fail every job without them.
            for parent in (runner.own_folder / SHIM_FOLDER, runner.own_folder):
                (parent / EXEC_FOLDER / exec_path.SWITCH).unlink(missing_ok=True)
        if after.env != before.env:
            _write(runner.env_path, after.env.to_bytes())
        if after.path != before.path:
            _write(path_file(runner), os.fsencode(after.path or ""))


def _write_scripts(change: Change, cache_dir: Path) -> None:
    runner, folder = change.runner, change.runner.own_folder / SHIM_FOLDER
    shim.install(folder, cache_dir)
    for name, stage in runner.HOOKS.items():
        script = hook_script(
            stage,
            runner,
            folder / EXEC_FOLDER / exec_path.SWITCH,
            cache_dir,
            theirs=change.kept_hooks.get(name, ""),
            inherited=change.inherited_hooks.get(name, ""),
            containers=change.containers,
        )
        replace_file(hook_path(runner, stage), os.fsencode(script), 0o755)


def _write(path: Path, data: bytes | None) -> None:
    if data is None:
        path.unlink()
    else:
        replace_file(path, data, stat.S_IMODE(path.stat().st_mode) if path.exists() else None)
