"""Settings: a flag, then a REFCACHE_ variable, then config.toml."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from refcache.base.compat import StrEnum
from refcache.base.errors import InputError
from refcache.base.lean_typing import Any, NamedTuple
from refcache.base.text import meaningful_lines, unquote
from refcache.base.units import HOUR, MINUTE, format_exact_size, parse_age, parse_size
from refcache.base.urls import redact
from refcache.store.seed_address import parse_seed
from refcache.system.files import read_text_file


class Borrowed(StrEnum):
    """What removal does with an idle entry that a workspace still borrows."""

    KEEP = "keep"
    DETACH = "detach"
    FORCE = "force"


class OnMiss(StrEnum):
    """What a checkout does when there is no mirror yet."""

    WAIT = "wait"
    SHALLOW = "shallow"  # and the mirror fills behind it


class FreeSpace(NamedTuple):
    """An amount of free disk: bytes, or a percentage of the disk."""

    amount: float
    is_percent: bool = False

    @classmethod
    def parse(cls, text: str) -> FreeSpace:
        if "%" not in text:
            return cls(parse_size(text))
        match = re.fullmatch(r"([0-9]{1,3}(?:\.[0-9]{1,3})?)\s*%", text.strip())
        if not match or float(match[1]) > 100:
            raise InputError(f"'{text}' is not a share of the disk.", "Give 0% to 100%, or a size.")
        return cls(float(match[1]), is_percent=True)

    def of(self, disk_bytes: int) -> int:
        return int(disk_bytes * self.amount / 100 if self.is_percent else self.amount)

    def __str__(self) -> str:
        return f"{self.amount:g}%" if self.is_percent else format_exact_size(int(self.amount))


class Settings(NamedTuple):
    """Sizes are in bytes, and ages and timeouts in seconds."""

    max_size: int | None = None
    max_age: float | None = None
    min_free: FreeSpace | None = None
    borrowed: Borrowed = Borrowed.KEEP
    lease_time: float = 6 * HOUR
    lock_timeout: float = 10 * MINUTE
    stall_timeout: float = 2 * MINUTE
    shared: bool = False
    workspaces: bool = False
    intercept: tuple[str, ...] = ()  # URL prefixes; with none, every URL
    on_miss: OnMiss = OnMiss.WAIT
    seed: str = ""  # the address of an export


def parse_switch(text: str) -> bool:
    word = text.strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"'{text}' is neither true nor false.")
    return word in ("true", "yes", "on", "1")


def _parse_borrowed(text: str) -> Borrowed:
    try:
        return Borrowed(text.strip().lower())
    except ValueError:
        raise InputError(f"'{text}' is not keep, detach or force.") from None


_PREFIX = r"(?i)https?://[^@*?]*|[\w.-]+(:[0-9]+)?(/[^@*?]*)?"


def _parse_on_miss(text: str) -> OnMiss:
    try:
        return OnMiss(text.strip().lower())
    except ValueError:
        raise InputError(f"'{text}' is neither wait nor shallow.") from None


def _parse_prefixes(text: str) -> tuple[str, ...]:
    """Also as a TOML array, or with commas."""
    prefixes = tuple(word.removesuffix("*") for word in re.split(r"[\s,;\[\]\"']+", text) if word)
    wrong = next((word for word in prefixes if not re.fullmatch(_PREFIX, word)), None)
    if wrong:
        raise InputError(
            f"'{redact(wrong)}' is not the start of an HTTP address.",
            "Give one such as https://github.com/acme/.",
        )
    return () if prefixes == ("all",) else prefixes


PARSERS: dict[str, Callable[[str], Any]] = {
    "max-size": parse_size,
    "max-age": parse_age,
    "min-free": FreeSpace.parse,
    "borrowed": _parse_borrowed,
    "intercept": _parse_prefixes,
    "on-miss": _parse_on_miss,
    "seed": parse_seed,
    "lease-time": parse_age,
    "lock-timeout": parse_age,
    "stall-timeout": parse_age,
    "shared": parse_switch,
    "workspaces": parse_switch,
}


def newer_file(path: Path) -> Path:
    """Where the keys that release 0.1 doesn't know are saved."""
    return path.with_name("config-newer.toml")


def load_settings(path: Path, overrides: Mapping[str, str]) -> tuple[Settings, list[str]]:
    """The settings, and what was wrong with any that had to be left out.

    A job must survive a typo in the file, so one bad line doesn't take the others with it.
    """
    problems: list[str] = []
    sources = _sources(path, problems)
    values = {}
    for where, key, text in sources:
        try:
            values[key.replace("-", "_")] = parse_setting(key, text)
        except InputError as error:
            problems.append(f"{where}: {error}")
    values |= {key.replace("-", "_"): parse_setting(key, text) for key, text in overrides.items()}
    return Settings(**values), problems


def _sources(path: Path, problems: list[str]) -> list[tuple[str, str, str]]:
    """Where, which key and what text. Later ones outrank earlier ones."""
    files = filter(os.path.exists, (path, newer_file(path)))
    sources = [source for file in files for source in _read_file(file, problems)]
    for key in PARSERS:
        variable = "REFCACHE_" + key.upper().replace("-", "_")
        if os.environ.get(variable):
            sources.append((variable, key, os.environ[variable]))
    return sources


def setting_sources(path: Path) -> dict[str, tuple[str, str]]:
    """For each key that is set and understood: its text, and the variable or the line that it is from."""
    found = {}
    for where, key, text in _sources(path, []):
        with suppress(InputError):
            parse_setting(key, text)
            found[key] = (redact(text), where)
    return found


def canonical_key(text: str) -> str:
    return re.sub(r"[\s_]+", "-", unquote(text.strip()).lower())


def require_known_key(key: str) -> None:
    if key not in PARSERS:
        raise InputError(f"'{key[:80]}' is an unknown key.", f"The keys are {', '.join(PARSERS)}.")


def parse_setting(key: str, text: str) -> Any:
    require_known_key(key)
    return PARSERS[key](text)


def _read_file(path: Path, problems: list[str]) -> list[tuple[str, str, str]]:
    """Read line by line: tomllib would refuse `max-size = 50 gb`, and can't say where a value stood."""
    try:
        lines = meaningful_lines(read_text_file(path))
    except InputError as error:
        problems.append(str(error))
        return []
    found: dict[str, tuple[str, str, str]] = {}
    for number, line in lines:
        where = f"{path}, line {number}"
        key, value = split_line(line)
        if not key or not value:
            problems.append(f"{where}: expected `key = \"value\"`, found '{line[:80]}'.")
        elif key in found and found[key][2] != value:
            problems.append(f"{where}: {key} is set twice. Keep one.")
        else:
            found[key] = (where, key, value)
    return list(found.values())


def split_line(line: str) -> tuple[str, str]:
    key, _, value = line.partition("=")
    return canonical_key(key), unquote(value.strip())
