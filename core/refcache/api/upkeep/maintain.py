"""Keeping a mirror quick and small without taking an object from any borrower."""

from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from refcache.api.upkeep.outcome import Outcome, attempt
from refcache.base.errors import BusyError, CacheError
from refcache.base.events import Progress, Work
from refcache.base.system.sizes import disk_space, measure
from refcache.base.units import DAY, format_size, format_time, parse_time
from refcache.base.urls import parse_url
from refcache.git.refs import OURS, REPORTED
from refcache.git.runner import Git, git_version
from refcache.store import ledger, locks
from refcache.store.borrowers import Borrowers
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.mirrors import packs
from refcache.store.mirrors.health import loose_objects
from refcache.store.mirrors.health import packs as list_packs
from refcache.store.mirrors.mirror import Mirror
from refcache.store.room import room_for_fetches

ON_DEMAND_LIFETIME = 14 * DAY
_MANY_LOOSE_OBJECTS = 1000


def open_mirror(store: Store, entry: Entry, work: Work) -> Mirror:
    """Open an entry's mirror without credentials, for work that doesn't contact the remote."""
    if not entry.url:
        raise CacheError(
            f"{entry.path} doesn't say which repository it mirrors.", "Run `refcache doctor --repair`."
        )
    return Mirror(store, parse_url(entry.url), Git(work, entry.url), entry.path)


def maintain_all(store: Store, mirrors: Iterable[Entry], work: Work) -> list[Outcome]:
    def maintain_entry(entry: Entry) -> Outcome:
        return maintain(open_mirror(store, entry, work))

    return [attempt(entry.url, work, partial(maintain_entry, entry)) for entry in mirrors]


def maintain(mirror: Mirror, timeout: float | None = None) -> Outcome:
    with mirror.writing("maintain", timeout):
        if not mirror.exists():
            return Outcome(mirror.url.text, "removed meanwhile")
        mirror.git.work.emit(Progress(mirror.url.text, "Repacking"))
        before = measure(mirror.path).allocated
        needed = sum(mirror.pack_sizes().values())
        if disk_space(mirror.path)[1] < needed:
            raise CacheError(f"The disk is full: repacking {mirror.url} takes {format_size(needed)}.")
        if not mirror.adopted:
            mirror.adopt(mirror.path)
        _expire_on_demand_refs(mirror)
        # Check for borrowers only now. A job that starts later reads the current refs, so it needs no
        # unreachable object.
        packs.repack_all(mirror.git, mirror.path, expire=not _may_be_borrowed(mirror))
        packs.write_commit_graph(mirror.git)
        mirror.note(last_maintained=format_time(time.time()))
        after = measure(mirror.path).allocated
    return Outcome(mirror.url.text, f"repacked, {format_size(before)} to {format_size(after)}", mirror.path)


def maintain_if_needed(mirror: Mirror, *, may_repack_all: bool = True) -> None:
    """Do only the maintenance that is due. It is skipped if the mirror is busy, or if jobs need the room."""
    last = parse_time(mirror.record().get("last_maintained"))
    untidy = (
        len(list_packs(mirror.path)) >= packs.UNTIDY_PACKS
        or len(loose_objects(mirror.path)) > _MANY_LOOSE_OBJECTS
    )
    lacks_graph = git_version() >= (2, 24) and not (mirror.path / "objects/info/commit-graph").exists()
    sizes = mirror.pack_sizes().values()
    untidy = untidy and _fits_beside_jobs(mirror.store, packs.bytes_to_merge(sizes))
    is_due = may_repack_all and last and time.time() - last > ON_DEMAND_LIFETIME
    with suppress(BusyError):
        if is_due and _fits_beside_jobs(mirror.store, sum(sizes)):
            maintain(mirror, timeout=0)
        elif untidy or lacks_graph or not last:
            with mirror.writing("maintain", timeout=0):
                if not mirror.exists():
                    return
                if untidy:
                    packs.merge_small_packs(mirror.git, mirror.path)
                packs.write_commit_graph(mirror.git)
                mirror.note(last_maintained=format_time(last or time.time()))


def _fits_beside_jobs(store: Store, size: int) -> bool:
    """Whether a repack of this size fits on the disk.

    A repack frees its space again, so it may go below `min-free`. It may use up to a quarter of the free
    space that running fetches don't need.
    """
    return disk_space(store.root)[1] - room_for_fetches(store) >= 4 * size


def _expire_on_demand_refs(mirror: Mirror) -> None:
    now = time.time()
    ours = [name for name in mirror.refs().targets if name.startswith(OURS) and not name.startswith(REPORTED)]
    with mirror.editing() as record:
        asked = ledger.section(record, "asked")
        used = {name: parse_time(asked.get(name)) or now for name in ours}
        expired = [name for name, moment in used.items() if now - moment > ON_DEMAND_LIFETIME]
        record["asked"] = {
            name: format_time(used[name])
            for name in sorted(used, key=used.__getitem__)
            if name not in expired
        }
    if expired:
        commands = "".join(f"delete {name}\n" for name in expired)
        mirror.git.run("update-ref", "--stdin", stdin=commands.encode(errors="surrogateescape"))


def _may_be_borrowed(mirror: Mirror) -> bool:
    try:
        with locks.alone(mirror.store, mirror.key, mirror.git.work, timeout=0):
            return bool(Borrowers(mirror.store).of(mirror.path.name))
    except BusyError:
        return True
