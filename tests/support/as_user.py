"""Runs refcache under another user id. Code is loaded first, since that user may not get to read it."""

import importlib
import os
import pkgutil
import sys

import refcache
from refcache.cli.main import run

GROUP = 54320

if __name__ == "__main__":
    lazily_used = ["datetime", "encodings.idna", "humanize", "locale", "pwd", "shutil"]
    for name in [
        module.name for module in pkgutil.walk_packages(refcache.__path__, "refcache.")
    ] + lazily_used:
        importlib.import_module(name)
    # humanize and filelock load parts of themselves on first use.
    for package in map(importlib.import_module, ("humanize", "filelock")):
        for name in package.__all__:
            getattr(package, name)
    user = int(sys.argv[1])
    os.setgroups([GROUP])
    os.setgid(user)
    os.setuid(user)
    os.umask(0o022)
    sys.exit(run(sys.argv[2:]))
