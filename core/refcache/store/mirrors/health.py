"""Signs of damage in a mirror, and what killed git processes leave in one."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

from refcache.base.events import Event, Message
from refcache.base.system.files import is_real_dir, read_small, scan, walk_files
from refcache.git.configfile import read_config_text
from refcache.git.runner import Git


def missing_part(path: str | Path) -> str | None:
    if not is_real_dir(f"{path}/objects"):
        return "its objects folder is missing"
    if not is_real_dir(f"{path}/refs"):
        return "its refs folder is missing"
    if not re.match(rb"ref: refs/|[0-9a-f]{40}", read_small(f"{path}/HEAD")):
        return "its HEAD is missing or garbled"
    return None


def visible_damage(path: Path) -> str | None:
    """Damage that shows without running git, as a crash or a full disk leaves it.

    This takes about a millisecond.
    """
    if problem := missing_part(path):
        return problem
    config = read_config_text(path)
    if "repositoryformatversion" not in config.lower():
        return "its config is missing or garbled"
    if (path / "shallow").exists() or re.search(r"(?im)^\s*(promisor|partialclone)", config):
        return "it lacks part of the history"
    return broken_object_file(path)


def broken_object_file(path: Path) -> str | None:
    for pack in packs(path):
        if not _ends_as_indexed(pack):
            return f"{pack.name} is cut short"
    for loose in loose_objects(path):
        with suppress(FileNotFoundError):
            if loose.stat().st_size == 0:
                return "it has an empty object file"
    return None


def _ends_as_indexed(pack: Path) -> bool:
    """Whether a pack ends with the checksum that its index repeats near its own end."""
    try:
        with open(pack, "rb") as data, open(pack.with_suffix(".idx"), "rb") as index:
            data.seek(max(data.seek(0, os.SEEK_END) - 20, 0))
            index.seek(max(index.seek(0, os.SEEK_END) - 64, 0))
            checksum = data.read()
            return len(checksum) == 20 and checksum in index.read()
    except FileNotFoundError:
        return True  # being written or repacked


def verify(git: Git) -> str | None:
    """Have git read every object. Returns the damage, if any."""
    complaints: list[str] = []

    def hear(event: Event) -> None:
        # Only lines that start like this count. Fsck also reports oddly formed old commits, which a new clone
        # would have too.
        if isinstance(event, Message) and re.match("(error|fatal):", event.text):
            complaints.append(event.text)

    checker = git._replace(work=git.work.branch(hear))
    report = checker.run("fsck", "--no-dangling", "--no-reflogs", "--progress", ok=tuple(range(256)))
    complaints += re.findall(r"(?m)^missing .*", report)
    return f"git fsck says: {complaints[0][:200]}" if complaints else None


def packs(path: Path) -> list[Path]:
    files = scan(path / "objects/pack")
    return [Path(file.path) for file in files if file.name.endswith(".pack") and file.name[0] != "."]


def unindexed_packs(path: Path) -> list[Path]:
    """Packs that have no index.

    They are not debris: one may hold the last copy of a commit that a borrower uses.
    """
    return [pack for pack in packs(path) if not pack.with_suffix(".idx").exists()]


def loose_objects(path: Path) -> list[os.DirEntry[str]]:
    folders = (folder for folder in scan(path / "objects") if len(folder.name) == 2)
    return [file for folder in folders for file in scan(folder.path) if not file.name.startswith("tmp_")]


def debris(path: Path) -> list[Path]:
    """Lock files and half-written objects. They are debris only while nobody else holds the write lock."""
    found = [file for file in scan(path) if file.name.endswith((".lock", "packed-refs.new"))]
    if is_real_dir(path / "refs"):
        found += (file for file in walk_files(path / "refs") if file.name.endswith(".lock"))
    files = list(walk_files(path / "objects")) if is_real_dir(path / "objects") else []
    names = {file.name for file in files}
    for file in files:
        stem, _, suffix = file.name.rpartition(".")
        orphaned = suffix in ("rev", "mtimes") and f"{stem}.pack" not in names
        abandoned_keep = suffix == "keep" and _is_left_by_a_fetch(Path(file.path))
        if file.name.startswith(("tmp_", ".tmp-")) or suffix == "lock" or orphaned or abandoned_keep:
            found.append(file)
    return [Path(file.path) for file in found]


def _is_left_by_a_fetch(keep: Path) -> bool:
    """Whether a `.keep` file was left by a killed fetch, and not made by an admin.

    A fetch writes its name into the file, unless the disk is full. It creates the file before the pack's
    index, and an admin does so after.
    """
    if reason := read_small(keep):
        return reason.startswith(b"fetch-pack ")
    try:
        return keep.lstat().st_mtime < keep.with_suffix(".idx").lstat().st_mtime
    except FileNotFoundError:
        return True
