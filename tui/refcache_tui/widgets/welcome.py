"""What an empty cache says."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from textual.content import Content

from refcache_tui import look


def welcome(path: Path, others: Sequence[Path], *, read_only: bool) -> list[Content]:
    rows = [
        look.text("This cache is empty.", "bold"),
        look.text(look.tail(path, 70), look.MUTED),
        Content(""),
    ]
    if others:
        rows.append(look.line("Jobs may be using another. Press ", ("o", look.KEY), " to open:"))
        rows += [look.text(f"  {look.tail(other, 68)}", "bold") for other in others]
    rows += [look.line("To open any other cache: ", ("refcache --cache-dir DIR", look.ACCENT)), Content("")]
    if not read_only:
        rows.append(look.line("Press ", ("a", look.KEY), " to add repositories here, or let jobs fill it:"))
    return [
        *rows,
        look.line(("  in a shell     ", look.MUTED), "refcache checkout owner/name"),
        look.line(("  in a workflow  ", look.MUTED), f"reference-cache: {path}"),
    ]
