"""Reading the history. Lines are matched as text first, so that only those wanted are parsed."""

from __future__ import annotations

import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from refcache.base.text import printable
from refcache.base.units import format_time, parse_time
from refcache.store.directory import Store
from refcache.store.history import FAILED, LIFETIME, MOST_BYTES, NOT_KEPT, LogRecord, log_files

_A_PROBLEM = re.compile(rf'"outcome":"(?:{FAILED}|bypassed)"|"note":"{re.escape(NOT_KEPT)}')
_BLANK = LogRecord(0.0, "")._asdict()


def read_log(
    store: Store,
    *,
    repository: str,
    whole_name: bool,
    failed: bool,
    since: float | None,
    words: str,
    folder: str = "",
    problems: bool = False,
) -> Iterator[LogRecord]:
    """Yield the matching history records, newest first.

    `repository` is a name as lists show it, or without `whole_name` a part of one. Records of what happened
    in `folder` or below it match too, and so does the removal of a folder around it.
    """
    terms = [json.dumps(term, ensure_ascii=False)[1:-1] for term in words.lower().split()]
    unwanted = [term[1:] for term in terms if term.startswith("!") and len(term) > 1]
    wanted = [term for term in terms if not term.startswith("!")]
    wanted += [json.dumps(repository.lower(), ensure_ascii=False)[1:-1]] if repository and not folder else []
    wanted += [f'"outcome":"{FAILED}"'] if failed else []
    earliest = time.time() - min(LIFETIME, LIFETIME if since is None else since)
    for name in reversed(log_files(store)):
        if name < format_time(earliest)[:10]:
            return
        lines = _matching_lines(_read(store, name), wanted, unwanted)
        for line in filter(_A_PROBLEM.search, lines) if problems else lines:
            record = _parse(line)
            if not record or record.time < earliest:
                continue
            if whole_name:
                is_named = record.repository == repository
            else:
                is_named = repository.lower() in record.repository.lower()
            if is_named or (folder and _concerns(record, folder)):
                yield record


def _concerns(record: LogRecord, folder: str) -> bool:
    path, folder = f"{record.path}/", f"{folder.rstrip('/')}/"
    removed_it = record.action == "remove" and record.path != "" and folder.startswith(path)
    return removed_it or path.startswith(folder)


def _read(store: Store, name: str) -> str:
    with suppress(FileNotFoundError):
        path = store.history / name
        if path.is_file() and not path.is_symlink():
            with open(path, "rb") as file:
                return file.read(MOST_BYTES).decode(errors="replace")
    return ""


def _matching_lines(text: str, wanted: list[str], unwanted: list[str]) -> list[str]:
    if not (wanted or unwanted):
        return text.split("\n")[::-1]
    lowered = text.lower()
    if not all(term in lowered for term in wanted):
        return []
    pairs = list(zip(lowered.split("\n"), text.split("\n")))
    for term in wanted:
        pairs = [pair for pair in pairs if term in pair[0]]
    for term in unwanted:
        pairs = [pair for pair in pairs if term not in pair[0]]
    return [line for _, line in reversed(pairs)]


def _parse(line: str) -> LogRecord | None:
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        return None
    if not isinstance(fields, dict) or not (moment := parse_time(fields.get("time"))):
        return None
    known: dict[str, Any] = {"time": moment, "action": ""}
    for name, value in fields.items():
        if type(value) is type(_BLANK.get(name, NotImplemented)):
            if isinstance(value, str):
                known[name] = printable(value)
            elif abs(value) < 2**63:
                known[name] = value
        elif type(value) is int and isinstance(_BLANK.get(name), float) and abs(value) < 2**63:
            known[name] = float(value)
    return LogRecord(**known)


def log_stamp(store: Store) -> object:
    """A value that changes whenever a line is added."""
    with suppress(OSError):
        return [(name, os.lstat(store.history / name).st_size) for name in log_files(store)[-2:]]
    return None
