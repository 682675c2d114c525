"""The pattern file of a sparse checkout."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from refcache.checkout.tree import parents_of
from refcache.errors import InputError


def sparse_patterns(entries: Sequence[str], cone_mode: bool) -> str:
    """What goes in `info/sparse-checkout`. Empty for a full checkout."""
    lines = [line.strip() for entry in entries for line in entry.splitlines() if line.strip()]
    if not lines or not cone_mode:
        return "".join(f"{line}\n" for line in lines)
    wanted = {_cone_folder(line) for line in lines} - {"."}
    cones = sorted(folder for folder in wanted if not parents_of([folder]) & wanted)
    patterns = ["/*", "!/*/"]
    for parent in sorted(parents_of(cones)):
        patterns += (f"/{_escape(parent)}/", f"!/{_escape(parent)}/*/")
    patterns += (f"/{_escape(folder)}/" for folder in cones)
    return "".join(f"{pattern}\n" for pattern in patterns)


def _cone_folder(line: str) -> str:
    folder = os.path.normpath(line.strip("/") or ".")
    if folder.startswith("!") or re.search(r"[*?]", folder) or folder.split("/")[0] == "..":
        raise InputError(
            f"The sparse-checkout entry '{line}' is not a directory of the repository.",
            "For patterns, turn sparse-checkout-cone-mode off.",
        )
    return folder


def _escape(folder: str) -> str:
    return re.sub(r"([\[\\])", r"\\\1", folder)
