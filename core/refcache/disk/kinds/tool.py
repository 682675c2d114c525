"""The agents' tool caches: TOOL/VERSION/ARCH, which counts as installed while ARCH.complete is beside it."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, cast

from refcache.agents.agent import Agent
from refcache.base.errors import explain
from refcache.base.reasons import Reason
from refcache.base.system.files import is_real_dir, read_small, scan
from refcache.base.system.pointer_search import Area
from refcache.base.system.users import JobUser
from refcache.base.text import printable
from refcache.disk.folder_kind import FolderKind, Place, path_of, place_of
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem

_MARKER = ".complete"
# On most self-hosted runners, setup-ruby tells the admin to build it into the cache.
_BUILT_BY_HAND = ("Ruby",)
# setup-python has builds only for these Linux distributions.
_SYSTEMS_WITH_PYTHON = (b"ubuntu", b"rhel")
OS_RELEASE = "/etc/os-release"
# Tools that leave no marker, and are installed again if a file is missing. For each: a pattern for a
# version's name, and that file's paths.
_UNMARKED = {
    "flutter": (r"(stable|beta|master|main)-.+-\w+", ("flutter/bin/flutter", "bin/flutter")),
    # The copies of refcache that the Action installs. A name with a suffix is an unfinished copy from a
    # killed job.
    "refcache": (r"[0-9a-f]{16}(\.\w{6})?", ("refcache",)),
}
_COST_BY_HAND = "A job that needs it may fail until someone installs it again."


class _Cache(NamedTuple):
    path: Path
    agents: list[Agent]

    @property
    def owner(self) -> JobUser:
        uid = os.stat(self.path).st_uid
        return next((agent.user for agent in self.agents if agent.user.uid == uid), self.agents[0].user)

    @property
    def is_an_agents_own(self) -> bool:
        """Whether this is an agent's default tool cache, and not one that a link or a variable led to."""
        return any(agent.own_tool_cache == self.path for agent in self.agents)


class ToolCache(FolderKind):
    """Versions of Node, Python and the like, which setup actions download."""

    name = "tool"
    title = "Tool"
    plural = "Tools"
    group = "Tools"
    cost = "Jobs download what they need again."
    may_be_pointed_into = True

    def locate(self, host: LocalHost) -> Iterator[DiskItem]:
        caches = _caches(host)
        for cache in caches:
            where = f", {cache.agents[0].name}" if len(caches) > 1 and len(cache.agents) == 1 else ""
            for tool in _folders(cache.path, host):
                yield from self._versions(tool, cache, where, host)

    def _versions(self, tool: Path, cache: _Cache, where: str, host: LocalHost) -> Iterator[DiskItem]:
        stamp = " ".join(map(host.job_stamp, sorted({agent.user.uid for agent in cache.agents})))
        place = Place(owner=cache.owner, bin=cache.path, stamp=stamp, reads_count=True, data=cache)
        for version in _folders(tool, host):
            # A folder with no marker counts as a tool only if we know its layout, or it is in an agent's own
            # tool cache.
            if _installed(version) or _is_known_unmarked(version) or cache.is_an_agents_own:
                reason = _why_not_downloaded(version, cache)
                cost = _COST_BY_HAND if reason else ""
                name = printable(f"{tool.name} {version.name}{where}")
                yield self.item(host, version, name, place, reason=reason, cost=cost)

    def parts(self, item: DiskItem, host: LocalHost) -> list[Path]:
        """Return the paths to remove. Each marker is removed before its files, or in the same rename.

        A marker without files would make a job fail.
        """
        version = path_of(item)
        known = [path for arch in _installed(version) for path in (Path(f"{arch}{_MARKER}"), arch)]
        return known if 0 < len(known) < len(scan(version)) else [version]

    def bins(self, host: LocalHost) -> Iterator[tuple[Path, JobUser]]:
        return ((cache.path, cache.owner) for cache in _caches(host))

    def why_needed(self, item: DiskItem, host: LocalHost) -> Reason | None:
        cache = cast(_Cache, place_of(item).data)
        for job in host.jobs:
            if (
                _may_use(job.agent, cache, host)
                if job.agent and job.agent.home
                else job.uid == cache.owner.uid
            ):
                return Reason.in_use(job.name)
        return super().why_needed(item, host)

    def agents_behind(self, item: DiskItem, host: LocalHost) -> list[Agent]:
        return cast(_Cache, place_of(item).data).agents

    def search_areas(self, host: LocalHost) -> Iterator[tuple[Path, Area]]:
        return ((cache.path, Area.CACHE) for cache in _caches(host))


def _caches(host: LocalHost) -> list[_Cache]:
    found: dict[Path, list[Agent]] = {}
    for agent in host.agents:
        for path in agent.tool_caches():
            found.setdefault(path, []).append(agent)
    return [_Cache(path, agents) for path, agents in sorted(found.items()) if host.may_look_at(path)]


def _may_use(agent: Agent, cache: _Cache, host: LocalHost) -> bool:
    if cache.path in agent.tool_caches():
        return True
    # Only root can read the environment of another user's agent, which may name a shared cache.
    return not cache.is_an_agents_own and os.geteuid() not in (0, agent.user.uid)


def _folders(parent: Path, host: LocalHost) -> Iterator[Path]:
    """The readable folders in `parent`. One that can't be read is reported and skipped."""
    if not _is_readable(parent, host):
        return
    for entry in sorted(scan(parent), key=lambda entry: entry.name):
        is_folder = entry.is_dir(follow_symlinks=False) and not entry.name.startswith(".")
        if is_folder and _is_readable(Path(entry.path), host):
            yield Path(entry.path)


def _is_readable(folder: Path, host: LocalHost) -> bool:
    try:
        scan(folder)
    except OSError as error:
        host.note(f"Can't read all of a tool cache. {explain(error)}")
        return False
    return True


def _is_known_unmarked(version: Path) -> bool:
    if version.parent.name not in _UNMARKED:
        return False
    name, files = _UNMARKED[version.parent.name]
    return bool(re.fullmatch(name, version.name)) and any(os.path.exists(version / file) for file in files)


def _setup_python_has_builds() -> bool:
    system = re.search(rb"""(?m)^ID=["']?([\w.-]+)""", read_small(os.path.realpath(OS_RELEASE)))
    return sys.platform != "linux" or bool(system and system[1] in _SYSTEMS_WITH_PYTHON)


def _installed(version: Path) -> list[Path]:
    markers = (
        entry.path for entry in scan(version) if entry.name.endswith(_MARKER) and entry.name != _MARKER
    )
    return sorted(Path(arch) for marker in markers if os.path.lexists(arch := marker[: -len(_MARKER)]))


def _why_not_downloaded(version: Path, cache: _Cache) -> Reason | None:
    """A reason to keep this version, if there is a sign that no job would download it again."""
    installed, status = _installed(version), os.stat(cache.path)
    if not (installed or _is_known_unmarked(version)):
        sign = f"it has no {_MARKER} marker"
    elif not all(map(is_real_dir, installed)):
        sign = "it is a link to a program elsewhere"
    elif version.parent.name in _BUILT_BY_HAND:
        sign = "on most runners it is built by hand"
    elif version.parent.name == "Python" and not _setup_python_has_builds():
        sign = "setup-python has no builds for this system"
    elif cache.owner.uid not in (0, status.st_uid) and not status.st_mode & 0o022:
        sign = "jobs can't write to this tool cache"
    else:
        return None
    return Reason.kept("may not come back", sign, by_name=True)
