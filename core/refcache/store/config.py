"""The settings. A flag overrides a REFCACHE_ variable, which overrides config.toml."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.lean_typing import Any, NamedTuple
from refcache.base.old_python import StrEnum
from refcache.base.system.files import nearest_existing, read_text_file
from refcache.base.text import meaningful_lines, unquote
from refcache.base.units import HOUR, MINUTE, format_exact_size, parse_age, parse_size
from refcache.base.urls import redact
from refcache.store.seed_address import parse_seed

MOST_INODES_KEPT_FREE = 0.2


class Borrowed(StrEnum):
    """What removal does with an idle entry that a workspace still borrows."""

    KEEP = "keep"
    DETACH = "detach"
    FORCE = "force"


class OnMiss(StrEnum):
    """What a checkout does when there is no mirror yet."""

    WAIT = "wait"
    SHALLOW = "shallow"  # The job makes a shallow fetch, and the mirror is filled in the background.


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
            raise InputError(f"'{text}' is not a percentage of the disk.", "Give 0% to 100%, or a size.")
        return cls(float(match[1]), is_percent=True)

    def of(self, disk_bytes: int) -> int:
        return int(disk_bytes * self.amount / 100 if self.is_percent else self.amount)

    def of_inodes(self, disk_bytes: int, inodes: int) -> int:
        """Inodes to keep free: the same percentage as for bytes, capped at 20%."""
        return int(inodes * min(self.of(disk_bytes) / (disk_bytes or 1), MOST_INODES_KEPT_FREE))

    def is_missed_at(self, path: Path) -> bool:
        """Whether less than this is free on the disk that holds, or would hold, `path`."""
        disk = os.statvfs(nearest_existing(path))
        total, free = disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize
        return free < self.of(total) or disk.f_favail < self.of_inodes(total, disk.f_files)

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
    intercept: tuple[str, ...] = ()  # URL prefixes to cache. If there are none, every URL is cached.
    on_miss: OnMiss = OnMiss.WAIT
    seed: str = ""  # the address of an export
    include: tuple[str, ...] = ()  # the kinds of item outside the cache that the policy may remove
    min_idle: float = HOUR
    workspace_dirs: tuple[str, ...] = ()  # globs
    runners: tuple[str, ...] = ()  # runner folders, in addition to those that refcache finds itself
    # The folders to search for runners, homes and Docker. If there are none, the search has no limit.
    only_under: tuple[str, ...] = ()
    stale_if_error: float | None = None
    # Whether `include` also applies to agents that release 0.3 didn't know, even if they aren't set up.
    all_agents: bool = False

    @property
    def has_policy(self) -> bool:
        return any(limit is not None for limit in (self.max_size, self.max_age, self.min_free))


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


_QUOTES = "\"'\u201c\u201d\u2018\u2019"
_BETWEEN_WORDS = rf"[\s,;\[\]{_QUOTES}]+"
_PREFIX = r"(?i)https?://[^@*?]*|[\w.-]+(:[0-9]+)?(/[^@*?]*)?"


def _parse_on_miss(text: str) -> OnMiss:
    try:
        return OnMiss(text.strip().lower())
    except ValueError:
        raise InputError(f"'{text}' is neither wait nor shallow.") from None


def _parse_prefixes(text: str) -> tuple[str, ...]:
    """URL prefixes, separated by spaces or commas, or as a TOML array."""
    prefixes = tuple(word.removesuffix("*") for word in re.split(_BETWEEN_WORDS, text) if word)
    wrong = next((word for word in prefixes if not re.fullmatch(_PREFIX, word)), None)
    if wrong:
        raise InputError(
            f"'{redact(wrong)}' is not the start of a repository's address.",
            "Give one such as https://github.com/acme/.",
        )
    return () if prefixes == ("all",) else prefixes


def parse_kinds(text: str) -> tuple[str, ...]:
    """Names of kinds.

    They are not checked against the known kinds here, since a later release may have more.
    """
    words = tuple(word for word in re.split(_BETWEEN_WORDS, text.lower().replace("_", "-")) if word)
    if wrong := next((word for word in words if not re.fullmatch("[a-z][a-z0-9-]*", word)), None):
        raise InputError(f"'{wrong[:80]}' is not the name of a kind.", "Give one such as workspace, or all.")
    return () if words == ("none",) else words


def _parse_paths(text: str) -> tuple[str, ...]:
    """A list of paths.

    Each must start with / or ~, which is how we tell one path with a space in it from two paths.
    """
    text = re.sub(r"(?s)^\[(.*?),?\s*\]$", r"\1", text.strip()).strip()
    words = re.split(
        rf"[{_QUOTES}]\s*,\s*[{_QUOTES}]|[{_QUOTES}]?(?:\s*[,;:]\s*|\s+)[{_QUOTES}]?(?=[/~])", text
    )
    paths = tuple(path for word in words if (path := word.strip(f"{_QUOTES} ")) and text.lower() != "none")
    if wrong := next((path for path in paths if path[0] not in "/~" or "\0" in path), None):
        raise InputError(f"'{wrong[:80]}' is not an absolute path.", "Start it with / or ~.")
    return paths


def _parse_age_or_off(text: str) -> float:
    return 0 if text.strip().lower() in ("0", "off", "false", "no", "none") else parse_age(text)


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
    "include": parse_kinds,
    "min-idle": _parse_age_or_off,
    "workspace-dirs": _parse_paths,
    "runners": _parse_paths,
    "only-under": _parse_paths,
    "stale-if-error": _parse_age_or_off,
    "all-agents": parse_switch,
}
# Releases 0.1 and 0.2 treat an unknown key as an error, and then enforce no policy. So each key is saved in a
# file that only releases which know it read. In the last file an unknown key is only a warning, so all future
# keys can go there.
_FILE_OF_KEY = {
    **dict.fromkeys(("max-size", "max-age", "min-free", "borrowed", "shared"), "config.toml"),
    **dict.fromkeys(("lease-time", "lock-timeout", "stall-timeout"), "config.toml"),
    **dict.fromkeys(("workspaces", "intercept", "on-miss", "seed"), "config-newer.toml"),
}
_OPEN_FILE = "config-extra.toml"


class LoadedSettings(NamedTuple):
    settings: Settings
    problems: list[str]  # While there is any problem, refcache removes nothing.
    warnings: list[str]


def config_files(path: Path) -> tuple[Path, ...]:
    """`path` and the two other settings files beside it. Later files override earlier ones."""
    return path, path.with_name("config-newer.toml"), path.with_name(_OPEN_FILE)


def file_name_for(key: str) -> str:
    return _FILE_OF_KEY.get(key, _OPEN_FILE)


def load_settings(path: Path, overrides: Mapping[str, str]) -> LoadedSettings:
    """The settings, and what was wrong with any that had to be left out.

    A bad line is skipped and the others still apply, since a typo must not fail a job.
    """
    problems: list[str] = []
    sources = _sources(path, problems)
    values, warnings = {}, []
    for where, key, text in sources:
        if key not in PARSERS and where.startswith(str(path.with_name(_OPEN_FILE))):
            warnings.append(f"{where}: '{key[:80]}' is unknown to this release, and is ignored.")
            continue
        try:
            values[key.replace("-", "_")] = parse_setting(key, text)
        except InputError as error:
            problems.append(f"{where}: {error}")
    values |= {key.replace("-", "_"): parse_setting(key, text) for key, text in overrides.items()}
    return LoadedSettings(Settings(**values), problems, warnings)


def _sources(path: Path, problems: list[str]) -> list[tuple[str, str, str]]:
    """Each setting as (where it was set, key, text). Later ones override earlier ones."""
    files = filter(os.path.exists, config_files(path))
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
    """Read a settings file line by line.

    tomllib would refuse `max-size = 50 gb`, and can't tell which line a value is on.
    """
    try:
        lines = setting_lines(read_text_file(path))
    except InputError as error:
        problems.append(str(error))
        return []
    found: dict[str, tuple[str, str, str]] = {}
    for number, _, line in lines:
        where = f"{path}, line {number}"
        key, value = split_line(line)
        if not key or not value:
            problems.append(f"{where}: expected `key = \"value\"`, found '{line[:80]}'.")
        elif key in found and found[key][2] != value:
            problems.append(f"{where}: {key} is set twice. Keep one.")
        else:
            found[key] = (where, key, value)
    return list(found.values())


def setting_lines(text: str) -> list[tuple[int, int, str]]:
    """Each setting as (first line number, last line number, text). An array may span several lines."""
    found: list[tuple[int, int, str]] = []
    for number, line in meaningful_lines(text):
        is_open = found and re.fullmatch(r"[^=]*=\s*\[(.*[^\]])?", found[-1][2])
        if is_open and not re.match(r"[\w-]+\s*=", line):
            found[-1] = (found[-1][0], number, f"{found[-1][2]} {line}")
        else:
            found.append((number, number, line))
    return found


def split_line(line: str) -> tuple[str, str]:
    key, _, value = line.partition("=")
    return canonical_key(key), unquote(value.strip())
