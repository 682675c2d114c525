"""Changing settings in their files, and keeping the rest of each as the admin wrote it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.base.system.files import read_text_file
from refcache.base.text import meaningful_lines, unquote
from refcache.store.config import (
    canonical_key,
    config_files,
    file_name_for,
    parse_setting,
    parse_switch,
    setting_lines,
    split_line,
)
from refcache.store.directory import Store
from refcache.store.seed_address import seed_to_save

_LOCK_SECONDS = 5


def checked_setting(key: str, value: str | None) -> dict[str, str | None]:
    """Check one setting, and return it as a change for `save_settings`.

    An unknown key can be removed, but not set.
    """
    key = canonical_key(key)
    if value is not None:
        value = unquote(value.strip())
        value = seed_to_save(value) if key == "seed" else value
        if not value.isprintable() or re.search(r'["\\#]', value):
            raise InputError(
                f"A setting can't hold a quote, a backslash, # or a control character: '{value}'."
            )
        if isinstance(parsed := parse_setting(key, value), bool):
            value = str(parsed).lower()
    return {key: value}


def save_settings(store: Store, changes: Mapping[str, str | None]) -> None:

    from refcache.store.exclusive_lock import exclusive  # it loads filelock, and job hooks load this module

    # An admin who names kinds with this release has seen every agent that it finds, so the policy applies to
    # all of them.
    if changes.get("include") or parse_switch(changes.get("workspaces") or "false"):
        changes = {"all-agents": "true", **changes}
    with exclusive(store, store.locks / "config.edit", Work(), timeout=_LOCK_SECONDS):
        for file, content in edited_files(store.config_file, changes).items():
            store.write(file, content)


def edited_files(path: Path, changes: Mapping[str, str | None]) -> dict[Path, bytes]:
    """The new content of each settings file.

    A key is set in the file that it belongs in, and removed from the others.
    """
    edited = {}
    for file in reversed(config_files(path)):
        own = {key: value if file_name_for(key) == file.name else None for key, value in changes.items()}
        if file.exists() or file == path or any(own.values()):
            edited[file] = edited_config(file, own)
    return edited


def edited_config(path: Path, changes: Mapping[str, str | None]) -> bytes:
    """The file with these keys set, or removed where None. Its other lines and comments stay.

    This uses no TOML library, which would refuse the slightly wrong files that `config.py` accepts.
    """
    pending = {key: value for key, value in changes.items() if value is not None}
    lines = []
    old = read_text_file(path).lstrip("\ufeff") if path.exists() else ""
    replaced = [(first, last) for first, last, line in setting_lines(old) if split_line(line)[0] in changes]
    for number, line in enumerate(re.split(r"\r*\n|\r", old), 1):
        if any(first < number <= last for first, last in replaced):
            continue
        content = "".join(text for _, text in meaningful_lines(line))
        if (key := split_line(content)[0]) not in changes:
            lines.append(line)
        elif key in pending:
            lines.append(_setting_line(key, pending.pop(key)) + line.partition(content)[2].rstrip())
    lines = lines[:-1] if lines[-1:] == [""] else lines
    lines += (_setting_line(key, value) for key, value in pending.items())
    return "".join(f"{line}\n" for line in lines).encode()


def _setting_line(key: str, value: str) -> str:
    return f"{key} = {value}" if value in ("true", "false") else f'{key} = "{value}"'
