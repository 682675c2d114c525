"""Sizes, ages, errors and text from outside, as people read and type them. For the UI; not a stable API."""

from refcache.base.errors import explain, explain_fault, surviving_faults
from refcache.base.text import count, printable, unquote
from refcache.base.units import (
    DAY,
    HOUR,
    MINUTE,
    format_age,
    format_ago,
    format_exact_size,
    format_span,
    format_time,
    parse_age,
    parse_size,
    percent_full,
)
from refcache.store.entries.filters import filter_terms, split_comparison

__all__ = [
    "DAY",
    "HOUR",
    "MINUTE",
    "count",
    "explain",
    "explain_fault",
    "filter_terms",
    "format_age",
    "format_ago",
    "format_exact_size",
    "format_size",
    "format_span",
    "format_time",
    "parse_age",
    "parse_size",
    "percent_full",
    "printable",
    "split_comparison",
    "surviving_faults",
    "unquote",
]


def format_size(size: int) -> str:
    """Such as `41.2 GB`, by humanize. A count of bytes ends in B too, so that columns stay narrow."""
    import humanize  # here, since a command with --json shows no size

    return humanize.naturalsize(size).replace("Bytes", "B").replace("Byte", "B")
