"""The particulars of one repository."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.events import Work
from refcache.base.system.files import read_record
from refcache.base.system.sizes import measure
from refcache.base.units import parse_time
from refcache.git.refs import HEADS, TAGS, Refs
from refcache.git.remote import read_refs
from refcache.git.runner import Git
from refcache.store import ledger
from refcache.store.directory import Store
from refcache.store.entries.entry import Repository
from refcache.store.layout import SHALLOW_RECORD
from refcache.store.mirrors.health import debris, loose_objects, packs, visible_damage


@dataclass(frozen=True)
class Use:
    time: float
    cache: str
    what: str
    job: str


@dataclass(frozen=True)
class Detail:
    repository: Repository
    sizes: dict[str, int]  # packs, loose objects, LFS, snapshots, leftovers, other
    packs: int
    default_branch: str
    branches: tuple[str, ...]
    tags: tuple[str, ...]
    recent: tuple[Use, ...]  # latest first
    damage: str | None


def describe(store: Store, repository: Repository) -> Detail:
    sizes = dict.fromkeys(("packs", "loose objects", "LFS", "snapshots", "leftovers", "other"), 0)
    sizes["snapshots"] = sum(entry.size_bytes for entry in repository.snapshots)
    refs, pack_count, recent = Refs({}, {}), 0, []
    damage = next((entry.damage for entry in repository.entries if entry.damage), None)
    if mirror := repository.mirror:
        path = mirror.path
        left = [] if mirror.fetching else debris(path)
        sizes["leftovers"] = measure(*left).allocated
        among_packs = measure(*(file for file in left if file.parent.name == "pack")).allocated
        sizes["packs"] = measure(path / "objects/pack").allocated - among_packs
        sizes["loose objects"] = measure(*(file.path for file in loose_objects(path))).allocated
        sizes["LFS"] = measure(path / "lfs").allocated
        sizes["other"] = max(measure(path).allocated + sizes["snapshots"] - sum(sizes.values()), 0)
        pack_count = len(packs(path))
        damage = damage or visible_damage(path)
        with suppress(GitError, OSError):
            refs = read_refs(Git(Work(), mirror.url, path))
        recent += _uses(ledger.record_path(store, mirror.name))
    if shallow := repository.shallow:
        sizes["packs"] += shallow.size_bytes
        pack_count += len(list(shallow.path.glob("*.pack")))
        recent = sorted([*recent, *_uses(shallow.path / SHALLOW_RECORD)], key=lambda use: -use.time)
    branches, tags = (
        tuple(name.removeprefix(prefix) for name in refs.targets if name.startswith(prefix))
        for prefix in (HEADS, TAGS)
    )
    return Detail(
        repository, sizes, pack_count, refs.head.removeprefix(HEADS), branches, tags, tuple(recent), damage
    )


def _uses(record: Path) -> list[Use]:
    rows = read_record(record).get("recent")
    return [
        Use(moment, *map(str, row[1:4]))
        for row in (reversed(rows) if isinstance(rows, list) else ())
        if isinstance(row, list) and len(row) >= 4 and (moment := parse_time(row[0]))
    ]
