"""Finding damage in one entry, and repairing it."""

from __future__ import annotations

from dataclasses import replace

from refcache.api.upkeep.warm import warming_url
from refcache.base.errors import GitError, RefcacheError
from refcache.base.events import Work
from refcache.disk.applying import apply_plan
from refcache.disk.entry_kind import EntryKind
from refcache.disk.host import LocalHost
from refcache.disk.item import PINNED
from refcache.disk.kinds import KINDS
from refcache.disk.plan import Plan
from refcache.disk.planner import plan_by_name
from refcache.disk.survey import take_report
from refcache.git.auth import Access
from refcache.git.gitdir import WITHOUT_LFS
from refcache.git.remote import git_for, read_refs
from refcache.git.runner import Git
from refcache.store import ledger
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry, Kind
from refcache.store.entries.reader import EntryReader
from refcache.store.layout import COMMIT_RECORD, checked_out_commit
from refcache.store.mirrors import lfs
from refcache.store.mirrors.build import rebuild
from refcache.store.mirrors.health import unindexed_packs, verify, visible_damage
from refcache.store.mirrors.mirror import Mirror
from refcache.store.mirrors.shallow_copy import copy_damage


def find_damage(store: Store, entry: Entry, work: Work, *, quick: bool) -> str | None:
    inspect = {Kind.MIRROR: _inspect_mirror, Kind.SHALLOW: _inspect_shallow}.get(
        entry.kind, _inspect_snapshot
    )
    git = Git(work, entry.url)
    # Look twice. We hold no lock, so a repack or a removal in progress can look like damage.
    damage = inspect(entry, git, quick) and entry.path.exists() and inspect(entry, git, quick)
    if not damage:
        return entry.damage
    if entry.kind is Kind.MIRROR and store.keeps_records:
        # Record the damage, so that lists show it and the next job rebuilds the mirror.
        with ledger.editing(store, ledger.record_path(store, entry.name), work) as record:
            record["damage"] = damage
    return damage


def _inspect_mirror(entry: Entry, git: Git, quick: bool) -> str | None:
    if damage := visible_damage(entry.path):
        return damage
    try:
        read_refs(git.at(entry.path))
    except (GitError, OSError):
        return "its refs point at missing objects or can't be read"
    if unindexed_packs(entry.path):
        return "a pack has lost its index"
    if quick:
        return None
    if not all(lfs.is_intact(file.path) for file in lfs.stored_objects(entry.path)):
        return "an LFS object is corrupt"
    return verify(git.at(entry.path))


def _inspect_shallow(entry: Entry, git: Git, quick: bool) -> str | None:
    return copy_damage(entry.path, quick=quick)


def _inspect_snapshot(entry: Entry, git: Git, quick: bool) -> str | None:
    if entry.damage:
        return entry.damage
    if checked_out_commit(entry.path) != entry.commit:
        return "it is not at the commit that it is named for"
    if quick:
        return None
    git = git.at(entry.path / ".git", entry.path).configured(*WITHOUT_LFS)
    try:
        changes = git.run("--no-optional-locks", "status", "--porcelain", "--untracked-files=no")
    except GitError:
        return "git can't read it"
    changed = [line for line in changes.splitlines() if line[3:] != COMMIT_RECORD]
    return "its files were changed" if changed else verify(git)


def _plan_to_remove(entry: Entry, host: LocalHost) -> Plan:
    kind = KINDS[entry.kind]
    assert isinstance(kind, EntryKind)
    item = kind.item_of(entry, host.cache_disk)
    empty_report = take_report(host, lambda kind: False)
    return plan_by_name(empty_report, [replace(item, reason=PINNED) if entry.pinned else item])


def mend_damage(store: Store, entry: Entry, access: Access, work: Work) -> None:
    """Clone a damaged mirror again. Any other entry is removed, and the next request rebuilds it."""
    if entry.kind is Kind.MIRROR and entry.url:
        url = warming_url(store, entry)
        mirror = Mirror(store, url, git_for(url, access, work, store.settings.stall_timeout), entry.path)
        rebuild(mirror, mirror.generation())
        lfs.drop_corrupt(entry.path)
        return
    host = LocalHost(store, work)
    result = apply_plan(_plan_to_remove(entry, host), host)
    if result.spared and EntryReader(store).entry(entry.name):
        if entry.kind is Kind.SNAPSHOT:
            (entry.path / COMMIT_RECORD).unlink(missing_ok=True)
        raise RefcacheError(f"It is {result.spared[0].reason}.", "The next request for it rebuilds it.")
