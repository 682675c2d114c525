"""Runs refcache under another user id. Code is loaded first, since that user may not get to read it."""

import importlib
import os
import re
import sys
from pathlib import Path

import humanize

import refcache
from refcache.cli.main import run

GROUP = 54320

# Loading these takes longer than most commands do.
SELDOM_NEEDED = (
    r"hosts|fleet_flags|seed(s|ing)|web|archive|bundles|export|import_|completion|policy_offer|commands.setup"
)

if __name__ == "__main__":
    is_common = sys.argv[2] in (
        "checkout",
        "release",
        "prune",
        "list",
        "snapshot",
        "maintain",
        "doctor",
        "warm",
    )
    top = Path(refcache.__file__).parents[1]
    for file in top.glob("refcache/**/[!_]*.py"):
        name = ".".join(file.relative_to(top).with_suffix("").parts)
        if not (is_common and re.search(SELDOM_NEEDED, name)):
            importlib.import_module(name)
    for name in (
        "datetime",
        "encodings.idna",
        "hashlib",
        "heapq",
        "locale",
        "pwd",
        "shlex",
        "shutil",
        "zlib",
    ):
        importlib.import_module(name)
    # Humanize loads parts of itself on first use.
    for name in humanize.__all__:
        getattr(humanize, name)
    user = int(sys.argv[1])
    os.setgroups([GROUP])
    os.setgid(user)
    os.setuid(user)
    os.umask(0o022)
    sys.exit(run(sys.argv[2:]))
