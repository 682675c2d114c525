"""An entry, as JSON and as text."""

from __future__ import annotations

from refcache.base.text import count
from refcache.cli.output import json_time
from refcache.store.entries.entry import Entry, State


def entry_json(entry: Entry) -> dict[str, object]:
    found: dict[str, object] = {
        "kind": entry.kind,
        "url": entry.url,
        "path": f"{entry.root}/{entry.name}",
        "size_bytes": entry.size_bytes,
        "last_accessed": json_time(entry.last_accessed),
        "last_fetched": json_time(entry.last_fetched),
        "pinned": entry.pinned,
        "state": entry.state,
        "borrowers": [str(borrower.path) for borrower in entry.borrowers],
        "hits": entry.hits,
    }
    if entry.commit:
        found["commit"] = entry.commit
    return found


def entry_label(entry: Entry) -> str:
    return (entry.url or entry.name) + (f" @ {entry.commit[:7]}" if entry.commit else "")


def entry_state(entry: Entry) -> str:
    used = f"used by {count(len(entry.borrowers), 'workspace')}"
    state = used if entry.state is State.BORROWED else entry.state.replace("-", " ")
    return f"{state}, pinned" if entry.pinned else state
