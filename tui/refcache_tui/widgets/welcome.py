"""What an empty cache says."""

from __future__ import annotations

import os
from pathlib import Path

from textual.content import Content

from refcache_tui import look

_OPENPACKAGE = "~/.openpackage/cache/git"


def welcome(path: Path, *, read_only: bool) -> list[Content]:
    rows = [
        look.text("This cache is empty.", "bold"),
        look.text(look.tail(path, 70), look.MUTED),
        Content(""),
        *(
            []
            if read_only
            else [
                look.line("Press ", ("a", look.KEY), " to add repositories, or let jobs fill it:"),
                Content(""),
            ]
        ),
        look.line(("  in a shell     ", look.MUTED), "refcache checkout owner/name"),
        look.line(("  in a workflow  ", look.MUTED), f"reference-cache: {look.tail(path, 40)}"),
    ]
    theirs = os.path.realpath(os.path.expanduser(_OPENPACKAGE))
    if os.path.isdir(theirs) and theirs != str(path):
        rows += [Content(""), look.text("This machine has an OpenPackage cache. To manage that:")]
        rows.append(look.text(f"  refcache --cache-dir {_OPENPACKAGE}"))
    return rows
