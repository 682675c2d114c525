"""Making mirrors from an export, without asking their remotes."""

from __future__ import annotations

import re
import time
from collections.abc import Sequence
from functools import partial

from refcache.api.upkeep.outcome import Outcome, attempt
from refcache.base.errors import InputError
from refcache.base.events import CacheUse, Work
from refcache.base.parallel import run_all
from refcache.base.units import format_time
from refcache.base.urls import RepoUrl, parse_url, redact
from refcache.git.runner import Git, require_git
from refcache.store.directory import Store
from refcache.store.mirrors.build import name_origin, publish
from refcache.store.mirrors.mirror import Mirror
from refcache.store.seeds.catalog import Catalog, Reading, listed_name
from refcache.store.seeds.seed import DATA_NAME, Seed
from refcache.store.seeds.storage import open_storage
from refcache.store.seeds.storage.interface import MissingFileError, Timeouts, WritableStorage
from refcache.store.seeds.unpacking import unpack_latest

_AT_ONCE = 4


def import_mirrors(store: Store, address: str, only: Sequence[RepoUrl], work: Work) -> list[Outcome]:
    require_git()
    catalog = Catalog(open_storage(address, Timeouts(store.settings.stall_timeout)))
    wanted = [(url.text, None) for url in only] or _everything(catalog, work)
    store.prepare()

    def step(url: str, reading: Reading | None, work: Work) -> Outcome:
        return attempt(redact(url), work, partial(_import, store, catalog, url, reading, work))

    return run_all([partial(step, *one) for one in wanted], work, _AT_ONCE)


def _everything(catalog: Catalog, work: Work) -> Sequence[tuple[str, Reading | None]]:
    """List the export's repositories as (URL, seed). The seed is None if it must still be looked up."""
    storage = catalog.storage
    records = catalog.records(storage.files(work), work) if isinstance(storage, WritableStorage) else {}
    try:
        entries = catalog.manifest(work)
    except MissingFileError as error:
        if not records:
            raise InputError(
                f"There is no export at {storage.address}: {error.message}", error.hint
            ) from None
        entries = []
    except InputError as error:
        if not records:
            raise
        work.warn(f"{error.message} Using only each seed's own record.")
        entries = []
    found: list[tuple[str, Reading | None]] = [
        (reading.url if isinstance(reading, Seed) else name, reading) for name, reading in records.items()
    ]
    for entry in entries:
        if listed_name(entry) not in records:
            has_record = re.fullmatch(DATA_NAME, entry.layers[0].bundle.file)
            found.append((entry.url, None if has_record else entry))
    return found


def _import(store: Store, catalog: Catalog, text: str, reading: Reading | None, work: Work) -> Outcome:
    if isinstance(reading, Exception):
        raise reading
    url = parse_url(text)
    mirror = Mirror(store, url, Git(work, url.text))
    with mirror.writing("import"), store.staged(mirror.key) as staging:
        # Never replace a mirror. It may be newer than the seed, and workspaces may borrow from it.
        if mirror.exists():
            return Outcome(url.text, "already cached", mirror.path, CacheUse.HIT)
        if not (seed := reading or next(catalog.candidates(url, work), None)):
            raise InputError(f"{catalog.storage.address} doesn't have {url}.")
        seed = unpack_latest(catalog, url, seed, mirror.git.at(staging))
        name_origin(staging, url)
        mirror.adopt(staging)
        publish(mirror, staging)
        if 0 < seed.fetched < time.time():
            # Use the seed's date. Otherwise an export from here would take this mirror for newer than a later
            # seed.
            mirror.note(last_fetched=format_time(seed.fetched))
    return Outcome(url.text, "imported", mirror.path, CacheUse.MISS)
