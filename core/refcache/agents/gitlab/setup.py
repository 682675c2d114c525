"""Setting a GitLab Runner up. It needs no restart.

Every stage of a shell job is a login shell, so the user's profile applies to all of them. Setting PATH in
config.toml instead would break every job. For the docker executor we edit config.toml, which the runner
reloads by itself.
"""

from __future__ import annotations

import mmap
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from refcache.agents.agent import SetupOptions, SetupState
from refcache.agents.file_setup import (
    Edit,
    FileSetupPlan,
    git_folder_in,
    profile_edits,
    profiles_of,
    read_for_editing,
    shell_lines,
    state_of,
)
from refcache.agents.gitlab.containers import OLD_SCRIPT_KEY, SCRIPT_KEY, ConfigEditor, uses_docker
from refcache.agents.gitlab.daemons import read_runners
from refcache.base.errors import InputError
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.store.directory import Store
from refcache.store.watchers import running_watcher

if TYPE_CHECKING:
    from refcache.agents.gitlab.agent import GitLabRunner

_CONTAINER_LIMITS = (
    "A job's container can read everything in the cache.",
    "Git in containers is cached only while the watcher runs. Without it, a job runs plain git.",
)


class _Plan(FileSetupPlan):
    def __init__(self, agent: GitLabRunner, cache_dir: Path | None, *, containers: bool, asked: bool) -> None:
        """`asked` is True if the admin asked for containers. A config that can't be read is then an error."""
        self._runner, home = agent, agent.own_folder.parent
        folder = git_folder_in(home)
        lines = shell_lines(folder, cache_dir) if cache_dir and agent.has_shell_jobs else []
        edits = profile_edits(home, lines)
        if asked or (agent.container_folder and (not cache_dir or agent.runners is not None)):
            edits += _config_edits(agent, containers=containers)
        limits = list(_CONTAINER_LIMITS) if containers else []
        if cache_dir and not containers and any(map(uses_docker, agent.runners or ())):
            limits.append(f"Git in the job containers of {agent.name} is cached only with --containers.")
        super().__init__(agent, folder, edits, cache_dir, limits=limits)
        self.containers = containers

    def carry_out(self, store: Store) -> None:
        folder = self._runner.own_folder / "containers"
        with self._runner.user.acting_in_this_process():
            # Create the folders now. Otherwise Docker would create them as root, and the watcher couldn't
            # write to them.
            if self.containers:
                for name in ("scripts", "claims"):
                    (folder / name).mkdir(parents=True, exist_ok=True)
                (folder / "on").touch()
        super().carry_out(store)
        if not self.containers:
            with self._runner.user.acting_in_this_process():
                (folder / "on").unlink(missing_ok=True)

    def limits(self) -> list[str]:
        return list(self._limits)


def plan_setup(agent: GitLabRunner, options: SetupOptions) -> FileSetupPlan:
    """Unless the options say otherwise, a runner that is set up keeps its choice about containers."""
    if agent.has_shell_jobs and not agent.user.home(agent.variables.get("HOME", "")):
        raise InputError(f"The user of {agent.name} has no home, so refcache has no profile to set PATH in.")
    has_docker = agent.runners is None or any(map(uses_docker, agent.runners))
    containers = (
        bool(agent.container_folder) if options.containers is None else options.containers and has_docker
    )
    return _Plan(
        agent, options.cache_dir, containers=containers, asked=bool(options.containers and has_docker)
    )


def plan_undo(agent: GitLabRunner) -> FileSetupPlan:
    return _Plan(agent, None, containers=False, asked=False)


def _config_edits(agent: GitLabRunner, *, containers: bool) -> Iterator[Edit]:
    if not agent.configs:
        raise InputError(
            f"refcache doesn't know which config.toml {agent.name} has.", "Start it, and try again."
        )
    editor = ConfigEditor(agent.own_folder / "containers")
    for config in agent.configs:
        if (before := read_for_editing(config)) is None:
            raise InputError(f"There is no {config}.", "Register the runner first.")
        read_runners(config)  # raises if it is not valid
        text = os.fsdecode(before)
        after = editor.with_ours(text, _script_key(agent)) if containers else editor.without_ours(text)
        yield Edit(config, before, os.fsencode(after), adds_our_lines=containers)


def _script_key(agent: GitLabRunner) -> str:
    """Return the name that this runner uses for the script setting. Older releases know only the old name.

    We search the program's file for the names, since root shouldn't run the program to ask.
    """
    for program in (*agent.programs, shutil.which("gitlab-runner") or ""):
        with (
            suppress(OSError, ValueError),
            open(program, "rb") as file,
            mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as code,
        ):
            is_old = code.find(OLD_SCRIPT_KEY.encode()) >= 0 and code.find(SCRIPT_KEY.encode()) < 0
            return OLD_SCRIPT_KEY if is_old else SCRIPT_KEY
    return SCRIPT_KEY


def setup_state(agent: GitLabRunner, store: Store, *, run_git: bool) -> SetupState:
    home = agent.own_folder.parent
    in_docker = list(filter(uses_docker, agent.runners or ()))
    again = f"Run `{agent.setup_command(store, '--containers')}` as root."
    if agent.has_shell_jobs:
        state = state_of(agent, git_folder_in(home), profiles_of(home)[:1], store, run_git=run_git)
    elif not in_docker:
        return SetupState(False, "is not cached, since refcache serves only the shell and docker executors.")
    elif not (agent.container_folder and agent.cache_dir):
        return SetupState(False, f"is not set up. {again}")
    elif agent.cache_dir != store.root:
        return SetupState.with_another_cache(agent.cache_dir)
    else:
        state = SetupState(True, None)
    if state.problem:
        return state
    if not agent.container_folder:
        return (
            state._replace(notice=f"doesn't cache git in its job containers. {again}") if in_docker else state
        )
    if not all(map(ConfigEditor(agent.container_folder).is_in, in_docker)):
        return SetupState(True, f"has a docker runner in its config.toml that is not set up. {again}")
    if not running_watcher(store):
        problem = "has no watcher to serve its job containers. Run `refcache setup --service`."
        return SetupState(True, problem, needs_watcher=True)
    return state
