"""The service that keeps a cache's watcher running, and whether anything enforces the saved policy."""

from __future__ import annotations

import os
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from refcache.agents.known import find_agents
from refcache.agents.machine import Machine
from refcache.base.events import Work
from refcache.base.system.files import nearest_existing
from refcache.base.system.processes import all_processes
from refcache.base.system.services import Service
from refcache.base.system.users import JobUser
from refcache.base.units import DAY
from refcache.base.urls import digest
from refcache.git.environment import without_shims
from refcache.intercept.shells import python_words
from refcache.store.directory import Store
from refcache.store.watchers import last_enforcement, running_watcher

_USUAL_PATH = ("/usr/local/bin", "/usr/bin", "/bin")


def watcher_service(store: Store) -> Service:
    """The service for a cache's watcher.

    It runs as the cache's owner and not as root, since jobs can write the cache's settings.
    """
    user = JobUser(os.geteuid(), os.getegid())
    if user.uid == 0:
        user = JobUser.owning(nearest_existing(store.root).stat())
    # Put the admin's git on its PATH, since systemd and cron give it only a minimal one.
    git = shutil.which("git", path=without_shims(os.environ.get("PATH", "")))
    variables = {"PATH": ":".join(dict.fromkeys([*([os.path.dirname(git)] if git else []), *_USUAL_PATH]))}
    if only_under := os.environ.get("REFCACHE_ONLY_UNDER"):
        variables["REFCACHE_ONLY_UNDER"] = only_under
    name = f"refcache-watcher-{digest(str(store.root), 8)}"
    command = [*_our_program(), *watcher_arguments(store)]
    return Service(name, f"refcache watches the disks for {store.root}", user, command, variables)


def watcher_arguments(store: Store) -> list[str]:
    return ["upkeep", "--watch", "--cache-dir", str(store.root)]


def command_line_by_python() -> list[str]:
    return python_words("refcache.cli.main", "sys.exit(m.run(sys.argv[1:]))", with_packages=True)


def _our_program() -> list[str]:
    for script in (Path(sys.executable).with_name("refcache"), Path(sys.argv[0]).absolute()):
        if script.name == "refcache" and os.access(script, os.X_OK):
            return [str(script)]
    return command_line_by_python()


def stop_watcher(store: Store) -> None:
    """Stop a running watcher, which removing its crontab line doesn't do.

    It is found by its arguments. The pid in the cache can't be trusted, since jobs can write it.
    """
    arguments = watcher_arguments(store)
    for process in all_processes().values():
        if process.arguments[-len(arguments) :] == arguments:
            with suppress(OSError):
                os.kill(int(process.pid), signal.SIGTERM)


def why_policy_is_not_enforced(store: Store) -> str | None:
    """Why the saved policy is not enforced. None if it is enforced, or if no policy is saved."""
    if not store.settings.has_policy:
        return None
    if store.setting_problems:
        return "The policy is not enforced while a setting is wrong. See `refcache doctor`."
    # If the Action or an admin's own timer enforces the policy, we can only tell by the time of the last run.
    if running_watcher(store) or time.time() - last_enforcement(store) < DAY:
        return None
    if any(agent.has_job_hooks and agent.cache_dir == store.root for agent in find_agents(Machine(store))):
        return None
    return "A policy is saved, but nothing enforces it. Run `refcache setup --service`."


def why_docker_is_not_freed(store: Store) -> str | None:
    """Why the policy can't remove the Docker items that it includes. None if it can, or includes none."""
    # The watcher imports this module, and stays small only if it doesn't load the kinds.
    from refcache.disk.host import LocalHost
    from refcache.disk.kinds import KINDS
    from refcache.disk.kinds.docker_kind import DockerKind, sockets_of
    from refcache.disk.rule import Rule

    rule = Rule.of(store.settings)
    if rule.is_empty or not any(
        isinstance(kind, DockerKind) and rule.may_take(kind) for kind in KINDS.values()
    ):
        return None
    user, sockets = watcher_service(store).user, sockets_of(LocalHost(store, Work()))
    closed = user.run(lambda: [path for path in sockets if not os.access(path, os.W_OK)])
    if not closed:
        return None
    return (
        f"The watcher's user {user} may not use Docker at {closed[0]}, so the policy frees nothing there. "
        "Add that user to the group docker, or run `refcache prune` with sudo."
    )
