"""Saving settings, and a prune rule as the cache's policy."""

from __future__ import annotations

from collections.abc import Mapping

import filelock

from refcache.base.errors import BusyError
from refcache.base.units import format_age, format_exact_size
from refcache.disk.plan import Rule
from refcache.store.config import Borrowed
from refcache.store.config_editing import edited_files
from refcache.store.directory import Store


def save_policy(store: Store, rule: Rule) -> None:
    changes = {
        "max-age": None if rule.older_than is None else format_age(rule.older_than),
        "max-size": None if rule.max_size is None else format_exact_size(rule.max_size),
        "min-free": None if rule.min_free is None else str(rule.min_free),
        "borrowed": None if rule.borrowed == Borrowed.KEEP else str(rule.borrowed),
        "workspaces": "true" if rule.workspaces else None,
    }
    save_settings(store, changes)


def save_settings(store: Store, changes: Mapping[str, str | None]) -> None:
    try:
        with filelock.FileLock(store.locks / "config.edit", timeout=5, mode=0o664) as lock:
            store.share(lock.lock_file)
            for file, content in edited_files(store.config_file, changes).items():
                store.write(file, content)
    except filelock.Timeout:
        raise BusyError(f"Another process is saving {store.config_file}.", "Try again.") from None
