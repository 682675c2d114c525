"""The reasons to keep a folder that apply to every kind."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from refcache.agents.known import holds_a_registration
from refcache.base.reasons import Reason
from refcache.base.system.users import JobUser
from refcache.disk.host import LocalHost


def in_use(paths: Iterable[Path], host: LocalHost) -> Reason | None:
    for path in paths:
        if point := host.mounts.inside(str(path)):
            return Reason.kept("holds a mount", point)
        if user := host.references.to(path):
            return Reason.in_use(user)
    return None


def holds_something_vital(path: Path, host: LocalHost) -> Reason | None:
    cache = host.store.root
    if cache.is_relative_to(path) or path.is_relative_to(cache):
        return Reason.kept("holds the cache", str(cache))
    return holds_more_than_a_job(path, host)


def holds_more_than_a_job(path: Path, host: LocalHost, homes: Iterable[str] = ()) -> Reason | None:
    """Return a reason to keep the folder if it contains an agent or a home directory.

    Several guards ask this about each workspace, so the answer is cached in `host.memo`.
    """
    homes = tuple(homes)
    question = (holds_more_than_a_job, str(path), homes)
    if question not in host.memo:
        host.memo[question] = _agent_or_home_in(path, host, homes)
    reason: Reason | None = host.memo[question]
    return reason


def _agent_or_home_in(path: Path, host: LocalHost, homes: Iterable[str]) -> Reason | None:
    for agent in host.agents:
        if agent.home and agent.home.is_relative_to(path):
            return Reason.kept("holds a runner", str(agent.home))
    if holds_a_registration(path):
        return Reason.kept("holds a runner", str(path))
    if "homes" not in host.lasting:
        us = JobUser(os.geteuid(), os.getegid())
        accounts = filter(None, (user.account for user in (us, *host.users)))
        host.lasting["homes"] = _real([os.environ.get("HOME", ""), *(account.pw_dir for account in accounts)])
    held = (home for home in (*host.lasting["homes"], *_real(homes)) if home.is_relative_to(path))
    return next((Reason.kept("holds a home directory", str(home)) for home in held), None)


def _real(paths: Iterable[str]) -> list[Path]:
    return [Path(os.path.realpath(path)) for path in sorted(paths) if os.path.isabs(path)]


def on_the_network(path: Path, host: LocalHost) -> Reason | None:
    mount = host.mounts.holding(str(path))
    if mount and mount.is_on_the_network:
        return Reason.kept("on a network disk", "other machines' jobs may be using it", by_name=True)
    return None


def belongs_to_another(owner: JobUser) -> Reason | None:
    if owner.may_be_acted_for:
        return None
    return Reason.kept("another user's", f"only {owner} or root may remove it")


def only_root_can_delete(sudo_helps: bool) -> Reason:
    cure = "sudo would remove it" if sudo_helps else "remove it by hand"
    return Reason.kept("can't be deleted", f"its files are another user's, as containers leave them; {cure}")


def work_folder_around(path: Path, owner: JobUser, host: LocalHost) -> Path | None:
    """The agent's work folder that `path` is in, if `owner` runs that agent and owns the folder.

    Only inside such a folder does root delete with its own rights.
    """
    for agent in host.agents:
        work = agent.work_folder_around(path)
        with suppress(OSError):
            if work and agent.user.uid == owner.uid == work.lstat().st_uid:
                return work
    return None
