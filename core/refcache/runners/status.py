"""Whether each runner on this machine uses the cache, and if not, why."""

from __future__ import annotations

import os
import stat
from dataclasses import dataclass
from pathlib import Path

from refcache.base.errors import InputError
from refcache.git.environment import EXEC_FOLDER
from refcache.intercept.exec_path import served_cache
from refcache.runners.discovery import find_runners
from refcache.runners.hooks import HOOKS
from refcache.runners.runner import Runner
from refcache.store.directory import Store


@dataclass(frozen=True)
class RunnerStatus:
    path: Path
    name: str
    is_set_up: bool
    problem: str | None  # why its jobs don't use this cache, with the cure

    @property
    def summary(self) -> str:
        return f"The runner {self.name} {self.problem or 'is set up, and its HTTP fetches use this cache.'}"


def runner_statuses(store: Store) -> list[RunnerStatus]:
    return [status_of(runner, store) for runner in find_runners(store)]


def status_of(runner: Runner, store: Store) -> RunnerStatus:
    again = f"Run `refcache setup {runner.directory} --cache-dir {store.root}`."
    try:
        env = runner.read_env()
    except InputError as error:
        return RunnerStatus(runner.directory, runner.name, False, f"can't be checked. {error}")
    if env == env.without_block():
        return RunnerStatus(runner.directory, runner.name, False, f"is not set up. {again}")
    served = served_cache(runner.own_folder / EXEC_FOLDER)
    if served and served[0] != store.root:
        return RunnerStatus(runner.directory, runner.name, False, f"uses another cache, {served[0]}.")
    problem = _broken_part(runner, env.variables, served)
    return RunnerStatus(
        runner.directory, runner.name, True, f"{problem} {again}" if problem else _hindrance(runner, store)
    )


def _broken_part(runner: Runner, variables: dict[str, str], served: tuple[Path, str] | None) -> str | None:
    for name in ("GIT_EXEC_PATH", *HOOKS):
        if Path(variables.get(name, "")).parent != runner.own_folder:
            return f"has another {name} after refcache's lines in its .env."
        if not os.path.exists(variables[name]):
            return f"has lost {variables[name]}, so its jobs fail."
    if not served:
        return "has refcache switched off."
    return None if os.access(served[1], os.X_OK) else f"goes without the cache, since {served[1]} is gone."


def _hindrance(runner: Runner, store: Store) -> str | None:
    served = served_cache(runner.own_folder / EXEC_FOLDER)
    for path, needed, what in (
        (Path(served[1] if served else "/"), 0o1, "run refcache's Python"),
        (Path(__file__), 0o4, "read refcache's code"),
        (store.root, 0o7, "write to the cache"),
    ):
        if closed := _closed_to(runner.directory.stat(), path, needed):
            return f"goes without the cache: its user can't {what}. See the mode of {closed}."
    listener = runner.listener()
    if listener and listener.started < runner.env_path.stat().st_mtime - 1:
        return f"has not been restarted since its .env changed. To do so: {runner.how_to_restart}"
    return None


def _closed_to(user: os.stat_result, path: Path, needed: int) -> Path | None:
    """What keeps the owner of `user` from a path, going by modes. Its groups are taken on trust."""
    if user.st_uid == 0:
        return None
    real = Path(os.path.realpath(path))
    for place, bits in (*((folder, 0o1) for folder in {*path.parents, *real.parents}), (real, needed)):
        if os.path.exists(place):
            status = place.stat()
            mode = stat.S_IMODE(status.st_mode)
            allowed = (
                mode >> 6 if status.st_uid == user.st_uid else mode | (mode >> 3 if status.st_gid else 0)
            )
            if allowed & bits != bits:
                return place
    return None
