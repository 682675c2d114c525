"""Leaving a watcher behind as a job starts, where no service runs one."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.agents.this_job import our_worker
from refcache.store.directory import Store
from refcache.store.watchers import running_watcher

# An agent kills whatever carries the job's mark, and the job's secrets have no place in the watcher.
_VARIABLES_KEPT = ("HOME", "PATH", "LANG", "TZ", "DOCKER_HOST", "CONTAINER_HOST", "XDG_", "REFCACHE_")
_VARIABLES_DROPPED = ("REFCACHE_TOKEN", "REFCACHE_JOB")


def leave_watcher(store: Store, workspace: Path) -> None:
    """It costs the job one fork: nothing waits for the watcher to start."""
    if not store.settings.min_free or store.setting_problems:
        return
    if not (worker := our_worker()):
        return
    if (running := running_watcher(store)) and not running.for_a_job:
        return
    from refcache.intercept.shells import python_words

    words = python_words("refcache.api.upkeep.watcher", "m.watch_a_job(*sys.argv[1:])", with_packages=True)
    variables = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_VARIABLES_KEPT) and name not in _VARIABLES_DROPPED
    }
    # The agent waits for whoever holds the hook's output.
    no_output = [(os.POSIX_SPAWN_OPEN, number, os.devnull, os.O_RDWR, 0) for number in (0, 1, 2)]
    command = [*words, str(store.root), worker.pid, str(workspace)]
    os.posix_spawn(command[0], command, variables, file_actions=no_output, setsid=True)
