"""Writing mirrors to a folder or a bucket, for other machines to start from."""

from __future__ import annotations

import re
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial

from refcache.api.upkeep.maintain import open_mirror
from refcache.api.upkeep.outcome import Outcome, attempt
from refcache.base.errors import BusyError, CancelledError, InputError, RefcacheError, explain
from refcache.base.events import Work
from refcache.base.units import format_size, parse_time
from refcache.git.refs import HEADS, Refs
from refcache.store import locks
from refcache.store.activity import Writer, writing
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.exclusive_lock import exclusive
from refcache.store.mirrors.mirror import Mirror
from refcache.store.seeds.catalog import Catalog
from refcache.store.seeds.cleanup import claim_file, clean_up, holder_of
from refcache.store.seeds.publishing import MirrorState, intact_seed, publish
from refcache.store.seeds.seed import CLAIM_NAME, Seed, name_of
from refcache.store.seeds.storage import open_storage
from refcache.store.seeds.storage.interface import MissingFileError, Timeouts, WritableStorage


def export_mirrors(
    store: Store, mirrors: Sequence[Entry], address: str, work: Work, *, force: bool
) -> list[Outcome]:
    """Add to or update an export. Meanwhile, readers still see only complete seeds."""
    storage = open_storage(address, Timeouts(store.settings.stall_timeout))
    if not isinstance(storage, WritableStorage):
        raise InputError(
            f"{storage.address} is a web address, which can only be read.",
            "Export to the folder that it serves, or to s3://bucket/prefix.",
        )
    catalog, files = Catalog(storage), storage.files(work)
    with suppress(MissingFileError):
        catalog.manifest(work)  # fails if it is another program's file, which we must not replace
    records = catalog.records(files, work)
    claimed = {match[1] for file in files if (match := re.fullmatch(CLAIM_NAME, file))}

    def export(entry: Entry) -> Outcome:
        mirror = open_mirror(store, entry, work)
        earlier = intact_seed(records.get(name_of(mirror.url)), files)
        with locks.using(store, mirror.key, work):
            summary, seed = _export(storage, mirror, None if force else earlier)
        if name_of(mirror.url) in claimed:
            _withdraw_claim(storage, mirror)
        return Outcome(entry.url, summary, storage.path_of(seed.layers[0].bundle.file) if seed else None)

    outcomes = [attempt(entry.url, work, partial(export, entry)) for entry in mirrors]
    try:
        clean_up(storage, catalog, work)
    except CancelledError:
        raise
    except (RefcacheError, OSError) as error:
        if not any(outcome.error for outcome in outcomes):
            raise
        work.warn(f"The manifest was not updated. {explain(error)}")
    return outcomes


def _export(storage: WritableStorage, mirror: Mirror, earlier: Seed | None) -> tuple[str, Seed | None]:
    if not (state := _current_state(mirror)):
        return "skipped, since it is empty or was just removed", None
    if earlier and state.is_same_as(earlier):
        return "unchanged", earlier
    if earlier and state.is_older_than(earlier):
        return "skipped, since the seed is newer than this mirror", earlier
    with _exporting(mirror) as writer, mirror.store.staged(_key(mirror)) as scratch:
        git = mirror.reporting_to(writer.work).git.holding(writer.lock)
        seed, sent = publish(storage, state, earlier, git, scratch, _holder(mirror))
    return f"exported{' the difference' if len(seed.layers) > 1 else ''}, {format_size(sent)}", seed


def _withdraw_claim(storage: WritableStorage, mirror: Mirror) -> None:
    """Delete the claim of a killed export from this cache, so that its files go now and not in a day."""
    with suppress(BusyError), _exporting(mirror, timeout=0) as writer:
        storage.delete([claim_file(name_of(mirror.url), _holder(mirror))], writer.work)


def _key(mirror: Mirror) -> str:
    """Exports have a lock of their own, so that jobs go on fetching."""
    return f"{mirror.key}-export"


def _holder(mirror: Mirror) -> str:
    """The name under which this cache claims a mirror's files. Needs the export's lock."""
    # We use a separate marker file, because some versions of filelock change a lock file's times whenever
    # they take it.
    marker = locks.lock_path(mirror.store, _key(mirror), "holder")
    if not marker.exists():
        mirror.store.write(marker, b"")
    return holder_of(marker)


def _exporting(mirror: Mirror, timeout: float | None = None) -> AbstractContextManager[Writer]:
    return writing(
        mirror.store, _key(mirror), mirror.url.text, "export", mirror.git.work, timeout, hold=exclusive
    )


def _current_state(mirror: Mirror) -> MirrorState | None:
    if not mirror.exists():
        return None
    fetched = parse_time(mirror.record().get("last_fetched")) or time.time()
    refs = mirror.refs()
    head = refs.head if refs.head.startswith(HEADS) else ""
    return MirrorState(mirror.url, Refs(refs.followed(), {}, head), fetched) if refs.followed() else None
