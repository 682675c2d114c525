"""Setting a runner up, and undoing that."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.urls import digest
from refcache.git.environment import EXEC_FOLDER
from refcache.intercept import exec_path
from refcache.runners.env_file import EnvFile
from refcache.runners.hooks import HOOKS, hook_script
from refcache.runners.runner import Runner
from refcache.store.directory import Store
from refcache.system.files import replace_file


class Change(NamedTuple):
    """What setting up or undoing does to one runner."""

    runner: Runner
    before: EnvFile
    after: EnvFile
    variables: dict[str, str]  # empty for an undo
    kept_hooks: dict[str, str]  # the admin's own, by the runner's variable

    @property
    def needs_restart(self) -> bool:
        return self.before.variables != self.after.variables


def plan_setup(runner: Runner, cache_dir: Path) -> Change:
    before, listener = runner.read_env(), runner.listener()
    # A service's own variables count too, and `.env` outranks them.
    theirs = (listener.variables if listener else {}) | before.without_block().variables
    variables = exec_path.variables_for(runner.own_folder, cache_dir, theirs)
    variables |= {name: str(runner.own_folder / f"job-{stage}.sh") for name, stage in HOOKS.items()}
    kept = {name: theirs[name] for name in HOOKS if theirs.get(name) not in (None, "", variables[name])}
    return Change(runner, before, before.with_block(variables), variables, kept)


def plan_undo(runner: Runner) -> Change:
    before = runner.read_env()
    return Change(runner, before, before.without_block(), {}, {})


def carry_out(change: Change, store: Store) -> None:
    runner, folder = change.runner, change.runner.own_folder / EXEC_FOLDER
    with _as_owner_of(runner.directory):
        if change.variables:
            # The files come first: a runner that restarts meanwhile must find all that `.env` names.
            exec_path.install(change.variables)
            for name, stage in HOOKS.items():
                script = hook_script(
                    stage, runner.directory, folder, store.root, change.kept_hooks.get(name, "")
                )
                replace_file(Path(change.variables[name]), os.fsencode(script), 0o755)
        else:
            # The folder stays, since a runner that has not restarted yet would fail every job without it.
            (folder / exec_path.SWITCH).unlink(missing_ok=True)
        if change.after != change.before:
            _write(runner.env_path, change.after.to_bytes())
    record = store.home / "runners" / f"{digest(f'{os.uname().nodename}:{runner.directory}', 16)}.json"
    if change.variables:
        store.make_dir(record.parent)
        store.write_record(record, {"path": str(runner.directory), "host": os.uname().nodename})
    else:
        with suppress(OSError):
            record.unlink()


def _write(path: Path, data: bytes | None) -> None:
    if data is None:
        path.unlink()
    else:
        replace_file(path, data, stat.S_IMODE(path.stat().st_mode) if path.exists() else None)


@contextmanager
def _as_owner_of(directory: Path) -> Iterator[None]:
    """Jobs can write there, so root must not follow their symlinks, nor leave files of its own."""
    owner = directory.stat()
    if os.geteuid() != 0 or owner.st_uid == 0:
        yield
        return
    group, groups = os.getegid(), os.getgroups()
    os.setgroups([owner.st_gid])
    os.setegid(owner.st_gid)
    os.seteuid(owner.st_uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(group)
        os.setgroups(groups)
