"""Sizes, ages, errors and text from outside, as people read and type them. For the UI; not a stable API."""

from refcache.errors import explain
from refcache.text import count, printable, unquote
from refcache.units import (
    DAY,
    HOUR,
    MINUTE,
    format_age,
    format_ago,
    format_exact_size,
    format_size,
    format_time,
    parse_age,
    parse_size,
)

__all__ = [
    "DAY",
    "HOUR",
    "MINUTE",
    "count",
    "explain",
    "format_age",
    "format_ago",
    "format_exact_size",
    "format_size",
    "format_time",
    "parse_age",
    "parse_size",
    "printable",
    "unquote",
]
