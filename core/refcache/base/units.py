"""Sizes, ages and times, as people type and read them."""

from __future__ import annotations

import re
import time

from refcache.base.errors import InputError
from refcache.base.text import count

MINUTE, HOUR, DAY = 60, 3600, 86400
_AMOUNT = r"([0-9]{1,18}(?:\.[0-9]{1,9})?|\.[0-9]{1,9})\s*([a-zA-Z]+)"
_SIZE_PREFIXES = {"k": "kilo", "m": "mega", "g": "giga", "t": "tera", "p": "peta"}
_AGE_UNITS = (
    ("year", 365 * DAY, "y yr"),
    ("month", 30 * DAY, "mo"),
    ("week", 7 * DAY, "w wk"),
    ("day", DAY, "d"),
    ("hour", HOUR, "h hr"),
    ("minute", MINUTE, "m min"),
    ("second", 1, "s sec"),
)


def parse_size(text: str) -> int:
    """Parse a size into bytes. GB and G are powers of 1000; GiB and Gi are powers of 1024."""
    units = dict.fromkeys(("b", "byte", "bytes"), 1)
    for power, (letter, word) in enumerate(_SIZE_PREFIXES.items(), 1):
        units |= dict.fromkeys((letter, f"{letter}b", f"{word}byte", f"{word}bytes"), 1000**power)
        units |= dict.fromkeys((f"{letter}i", f"{letter}ib"), 1024**power)
    match = re.fullmatch(_AMOUNT, text.strip())
    if not match or match[2].lower() not in units:
        raise InputError(f"'{text}' is not a size.", "Give a number and a unit, such as 50GB or 1.5GiB.")
    whole, _, fraction = match[1].partition(".")
    scale: int = 10 ** len(fraction)
    return int(whole + fraction) * units[match[2].lower()] // scale


def parse_age(text: str) -> float:
    """Parse an age into seconds. Several parts are added up, as in `1h 30m`."""
    units = {"ms": 0.001}
    for word, seconds, short_forms in _AGE_UNITS:
        for name in (word, *short_forms.split()):
            units[name] = seconds
            if len(name) > 1:
                units[f"{name}s"] = seconds
    parts = re.findall(_AMOUNT, text)
    if any(unit == "M" for _, unit in parts):
        raise InputError(f"'{text}' could mean minutes or months.", "Write min or months.")
    if not parts or re.sub(_AMOUNT, "", text).strip() or any(unit.lower() not in units for _, unit in parts):
        raise InputError(f"'{text}' is not an age.", "Give a number and a unit, such as 30d, 2 weeks or 90s.")
    return sum(float(number) * units[unit.lower()] for number, unit in parts)


def percent_full(fraction: float) -> int:
    """A percentage, rounded up as df does."""
    from math import ceil  # here, since every job imports this module

    return ceil(round(fraction * 100, 9))


def format_size(size: int) -> str:
    """Format a size with only the standard library, for code that a job may run.

    The UI and the commands that only people run use `formatting.format_size`, which gives the same text.
    """
    if size < 0:
        return f"-{format_size(-size)}"
    for power, letter in enumerate("kMGTP", 1):
        # From 999.95 on, rounding would give "1000.0", so the next unit takes over.
        if size >= 1000 and (size < 999.95 * 1000**power or letter == "P"):
            return f"{size / 1000**power:.1f} {letter}B"
    return f"{size} B"


def format_age(seconds: float) -> str:
    """Such as `90 minutes`, for a setting or a limit. `parse_age` reads it back exactly."""
    for word, length, _ in _AGE_UNITS:
        if seconds >= length and seconds % length == 0 and word not in ("month", "week"):
            return count(int(seconds // length), word).replace(",", "")
    return f"{seconds:.3f}".rstrip("0").rstrip(".") + " seconds"


def format_exact_size(size: int) -> str:
    """Such as `1.5 GiB`, for a setting or a limit. `parse_size` reads it back exactly."""
    for power, letter in reversed(list(enumerate("kMGTP", 1))):
        for unit, factor in ((f"{letter}B", 1000**power), (f"{letter.upper()}iB", 1024**power)):
            if size >= factor and size * 100 % factor == 0:
                whole, hundredths = divmod(size * 100 // factor, 100)
                return f"{whole}.{hundredths:02}".rstrip("0").rstrip(".") + f" {unit}"
    return f"{size} B"


def format_span(seconds: float) -> str:
    """Format a duration, such as `4 days`. This imports humanize, so don't use it on a job's path."""
    import humanize

    # humanize would call 20 days a month, which misleads beside a limit of 30 days.
    return humanize.naturaldelta(seconds, months=seconds >= 60 * DAY).partition(",")[0]


def format_ago(moment: float | None, now: float) -> str:
    """Format a past time, such as `3 days ago`. This uses humanize, so don't use it on a job's path."""
    if moment is None:
        return "never"
    if now - moment < MINUTE:
        return "just now"
    return f"{format_span(now - moment)} ago"


def format_time(moment: float) -> str:
    seconds, milliseconds = divmod(int(moment * 1000 + 0.01), 1000)
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds)) + f".{milliseconds:03}Z"


def parse_time(value: object) -> float | None:
    """An ISO 8601 time from a record, or None if it is something else."""
    import datetime

    if not isinstance(value, str):
        return None
    try:
        # Python before 3.11 doesn't know the Z.
        moment = datetime.datetime.fromisoformat(value.replace("Z", "+00:00"))
        return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.timezone.utc)).timestamp()
    except (ValueError, OverflowError):
        return None
