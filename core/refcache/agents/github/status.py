"""Whether a runner uses the cache, and if not, why."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.agents.agent import SetupState
from refcache.agents.github.hooks import hook_path, runs_hook
from refcache.agents.github.runner import Runner
from refcache.agents.github.setup import Files, path_file, plan_setup
from refcache.agents.trial import why_closed_to, why_git_fails
from refcache.base.errors import InputError
from refcache.git.environment import SHIM_FOLDER
from refcache.intercept import exec_path, shells
from refcache.store.directory import Store


def status_of(runner: Runner, store: Store, command: str, *, run_git: bool = False) -> SetupState:
    """Check whether the runner's jobs use this cache. `command` is the one that would set it up.

    With `run_git`, also run our `git` as a job would, which takes a moment.
    """
    again = f"Run `{command}`."
    try:
        files = Files.of(runner)
    except InputError as error:
        return SetupState(False, f"can't be checked. {error}")
    if files.env == files.env.without_block():
        return SetupState(False, f"is not set up. {again}")
    is_released = Path(files.env.variables.get("GIT_EXEC_PATH", "")).parent == runner.own_folder
    folder = runner.exec_folder(is_released=is_released)
    route = exec_path.route_of(folder)
    if route and route.cache_dir != store.root:
        return SetupState.with_another_cache(route.cache_dir)
    if runner.HOOKS and " " in str(runner.directory):
        return SetupState(
            True, "can't start its hooks, since its path has a space. Run `refcache setup --undo`."
        )
    if problem := _broken_part(runner, files, folder, route):
        return SetupState(True, f"{problem} {again}")
    if not is_released and (problem := _outdated_part(runner, store)):
        return SetupState(True, f"{problem} {again}")
    if route and (problem := why_closed_to(runner.user, route)):
        return SetupState(True, problem)
    may_try = run_git and not is_released and _is_safe_to_run(runner)
    if may_try and (
        fault := why_git_fails(runner.own_folder / SHIM_FOLDER, runner.user, files.job_variables)
    ):
        return SetupState(
            True, f"has a git that fails some jobs: {fault} To renew its scripts, run `{command}`."
        )
    if changed := _changed_since_start(runner):
        problem = f"has not been restarted since its {changed} changed. To do so: {runner.how_to_restart}"
        return SetupState(True, problem, needs_restart=True)
    if not is_released and not all(map(shells.is_current, _scripts(runner))):
        return SetupState(True, None, f"has the scripts of another release. To renew them, run `{command}`.")
    upgrade = "uses this cache as release 0.2 set it up, so git fails in a step that runs as another user."
    return SetupState(True, None, f"{upgrade} To upgrade, run `{command}`." if is_released else None)


def _scripts(runner: Runner) -> list[Path]:
    folder = runner.exec_folder(is_released=False)
    hooks = [hook_path(runner, stage) for stage in runner.HOOKS.values()]
    return [folder.parent / "git", folder / exec_path.SCRIPT, *hooks]


def _is_safe_to_run(runner: Runner) -> bool:
    """Whether we may run the scripts in this runner's folder.

    Anyone can create a folder that looks like root's runner, and root must not run the scripts in it.
    """
    return bool(runner.user.uid or runner.listener()) or runner.directory.stat().st_uid == 0


def _broken_part(runner: Runner, files: Files, folder: Path, route: exec_path.Route | None) -> str | None:
    variables = files.env.variables
    for name in runner.HOOKS:
        if Path(variables.get(name, "")).parent != runner.own_folder:
            return f"has another {name} after refcache's lines in its .env."
        if not os.path.exists(variables[name]):
            return f"has lost {variables[name]}, so its jobs fail."
    gits = [folder.parent / "git"] if folder.parent.name == SHIM_FOLDER else []
    for script in (*gits, folder / exec_path.SCRIPT):
        if not shells.is_ours(script):
            return f"has lost {script}, or a job has overwritten it."
    if not route:
        return "has refcache switched off."
    return (
        None if os.access(route.python, os.X_OK) else f"goes without the cache, since {route.python} is gone."
    )


def _outdated_part(runner: Runner, store: Store) -> str | None:
    """What `setup` would write differently today."""
    try:
        change = plan_setup(runner, store.root)
    except InputError as error:
        return f"can't be set up as it is. {error.message}"
    for name, hook in change.kept_hooks.items():
        if not runs_hook(runner, runner.HOOKS[name], hook):
            return f"does not run your own hook {hook}."
    path = change.before.env.variables.get("PATH")
    if not path and change.before.path != change.after.path:
        return "goes without the cache, since its .path was rewritten, as config.sh does."
    if not path and "PATH" in change.variables:
        return "goes without the cache, since its .env has no PATH, and only a service reads .path."
    if path and not path.startswith(f"{runner.own_folder / SHIM_FOLDER}:"):
        return "has another PATH after refcache's lines in its .env."
    if path and path != change.variables.get("PATH", path):
        return "has been given a new PATH, and refcache's copy of the old one in .env hides it."
    return None


def _changed_since_start(runner: Runner) -> str | None:
    if listener := runner.listener():
        files = {".env": runner.env_path} | ({".path": path_file(runner)} if runner.is_service else {})
        for name, file in files.items():
            if file.exists() and listener.started < file.stat().st_mtime - 1:
                return name
    return None
