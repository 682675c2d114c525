"""The kinds of item, in the order in which they are shown.

To add one, write a module here and list it below.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from refcache.disk.item import DiskItem
from refcache.disk.kind import ItemKind
from refcache.disk.kinds.agent_files import AgentTools, JobCaches, RunnerFiles
from refcache.disk.kinds.build_output import BuildOutputs
from refcache.disk.kinds.docker_build_cache import DockerBuildCache
from refcache.disk.kinds.docker_container import DockerContainers
from refcache.disk.kinds.docker_image import DockerImages
from refcache.disk.kinds.docker_volume import DockerVolumes
from refcache.disk.kinds.job_volume import CacheVolumes, LeftVolumes, WorkspaceVolumes
from refcache.disk.kinds.leftover import Leftovers, SparePacks
from refcache.disk.kinds.lfs import LfsObjects
from refcache.disk.kinds.mirror import Mirrors, ShallowCopies
from refcache.disk.kinds.package_cache import PackageCache
from refcache.disk.kinds.remains import Remains
from refcache.disk.kinds.snapshot import Snapshots
from refcache.disk.kinds.tool import ToolCache
from refcache.disk.kinds.workspace import Workspaces
from refcache.disk.rule import ALL

_WORKSPACES = Workspaces()
_LISTED: list[ItemKind] = [
    _WORKSPACES,
    BuildOutputs(_WORKSPACES),
    DockerImages(),
    DockerBuildCache(),
    DockerContainers(),
    DockerVolumes(),
    PackageCache(),
    JobCaches(),
    ToolCache(),
    RunnerFiles(),
    Mirrors(),
    ShallowCopies(),
    LfsObjects(),
    Snapshots(),
    SparePacks(),
    Leftovers(),
]
KINDS: Mapping[str, ItemKind] = {kind.name: kind for kind in (*_LISTED, Remains(_LISTED))}
# Each of these finds more items for the kind whose name it has, such as workspaces that are Docker volumes.
MORE_SOURCES: list[ItemKind] = [AgentTools(), WorkspaceVolumes(), CacheVolumes(), LeftVolumes()]


def all_sources() -> list[ItemKind]:
    return [*KINDS.values(), *MORE_SOURCES]


def handler_of(item: DiskItem) -> ItemKind:
    """Return the kind that found the item. That kind also judges, measures and removes it."""
    return item.source if isinstance(item.source, ItemKind) else KINDS[item.kind]


def item_kinds() -> Mapping[str, ItemKind]:
    """Return the kinds by name, in the order in which they are shown."""
    return KINDS


def ignored_kinds(included: Iterable[str]) -> Iterator[str]:
    """Yield a warning for each word of the setting `include` that has no effect."""
    for name in included:
        if name in KINDS and not KINDS[name].by_rule:
            yield f"The setting include names {name}, which no rule may remove, so it is ignored."
        elif name not in KINDS and name != ALL:
            from difflib import get_close_matches

            guess = "".join(f" Did you mean {kind}?" for kind in get_close_matches(name, list(KINDS), 1))
            yield f"The setting include names '{name[:80]}', which is not a kind, so it is ignored.{guess}"
