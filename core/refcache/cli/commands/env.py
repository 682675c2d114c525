"""`refcache env`: print what sends any git's fetches through the cache."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.urls import digest
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_json, print_path
from refcache.intercept import exec_path, shim
from refcache.store.directory import Store


def add_arguments(add: Add) -> None:
    add(
        "--path",
        action="store_true",
        help="print a folder to put first on PATH, instead of variables (recommended)",
    )
    add(
        "--dir",
        metavar="DIR",
        help="where to keep the scripts that git runs (default: ~/.local/share/refcache)",
    )
    flags.json(add)


def run(args: Namespace) -> int:
    store = Store(open_cache(args).path)
    data_home = os.environ.get("XDG_DATA_HOME") or "~/.local/share"
    parent = Path(os.path.expanduser(args.dir or f"{data_home}/refcache/{digest(str(store.root), 8)}"))
    if parent.parts[0] == "~" or (parent := Path(os.path.realpath(parent))).is_relative_to(store.root):
        raise InputError(
            f"The scripts can't go in {parent}, since git must still work if the cache is deleted.",
            "Name a folder with --dir.",
        )
    if args.path:
        _print_folder(parent, store, args)
    else:
        _print_variables(parent, store, args)
    return 0


def _print_folder(parent: Path, store: Store, args: Namespace) -> None:
    folder = shim.folder_in(parent, store.root)
    store.prepare()
    shim.install(folder, store.root)
    if args.json:
        print_json({"path": folder})
    else:
        print_path(folder)


def _print_variables(parent: Path, store: Store, args: Namespace) -> None:
    variables = exec_path.variables_for(parent, store.root, os.environ)
    store.prepare()
    exec_path.install(variables)
    if os.geteuid() == 0 and any(not folder.stat().st_mode & 0o001 for folder in (parent, *parent.parents)):
        note(f"warning: Other users can't reach {parent}, and their git would fail. --path is safer.")
    if args.json:
        print_json(variables)
    else:
        print("\n".join(f"{name}={value}" for name, value in variables.items()))
