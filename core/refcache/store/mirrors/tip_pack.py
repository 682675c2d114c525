"""Tip packs: an uncompressed copy of the objects of a commit that jobs often check out into an empty folder.

Half of the time that git takes to write a tree goes to decompressing objects and resolving deltas.
"""

from __future__ import annotations

import json
import os
import time
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import surviving_faults
from refcache.base.events import Work
from refcache.base.system.files import scan, whole_number
from refcache.base.units import HOUR
from refcache.git.runner import Git
from refcache.store import ledger, locks, spares
from refcache.store.directory import Store
from refcache.store.mirrors.mirror import Mirror

_KIND = "tip"
_FEWEST_FILES = 500  # With fewer files, starting git takes longer than decompressing them.
_FEWEST_USES = 2
_REMAKE_AFTER = HOUR


def find_tip_pack(store: Store, key: str) -> Path | None:
    """The tip pack's folder of objects, if there is one.

    It also speeds up any commit that shares files with that tip.
    """
    folder = spares.spare_path(store, key, _KIND, "objects")
    packs = [file for file in scan(folder / "pack") if file.name.endswith(".pack")]
    if not packs or os.pathsep in str(folder):
        return None
    # Touch the pack too, since git searches the newest pack first.
    for path in (folder, Path(packs[0].path)):
        spares.note_use(path)
    return folder


def note_whole_write(mirror: Mirror, commit: str, files: int) -> None:
    """Record that a job had to write every file of this commit."""
    if files >= _FEWEST_FILES:
        with mirror.editing() as record:
            tip = ledger.section(record, "tip_pack")
            tip.update(commit=commit, uses=(whole_number(tip.get("uses")) or 0) + 1)


def order_tip_pack(mirror: Mirror) -> None:
    """Call this after a job. If a tip pack is due, it is made in the background, at low priority."""
    tip = ledger.section(mirror.record(), "tip_pack")
    is_there = spares.spare_path(mirror.store, mirror.key, _KIND, "objects").exists()
    if (whole_number(tip.get("uses")) or 0) < _FEWEST_USES or (
        is_there and tip.get("made") == tip.get("commit")
    ):
        return
    if 0 <= time.time() - (whole_number(tip.get("ordered")) or 0) < _REMAKE_AFTER:
        return
    from refcache.git.detached import start_detached

    with mirror.editing() as record:
        ledger.section(record, "tip_pack").update(uses=0, made=tip.get("commit"), ordered=int(time.time()))
    order = [str(mirror.store.root), mirror.key, str(mirror.path), str(tip.get("commit"))]
    start_detached(__name__, json.dumps(order).encode(), f"packing a tip in {mirror.store.root}")


def main(order: bytes) -> None:
    root, key, mirror, commit = json.loads(order)
    # ValueError: git had no size for an object, since the mirror has just gone.
    with surviving_faults("the process that packs a tip", root), suppress(ValueError):
        make_tip_pack(Store(Path(root)), key, Path(mirror), commit)


def make_tip_pack(store: Store, key: str, mirror: Path, commit: str) -> None:
    """Make a commit's tip pack. This takes no lock until the end, so that it never blocks a prune."""
    git = Git(Work(), umask=store.umask).at(mirror)
    listed = git.run("rev-list", "--objects", "--no-walk", "--stdin", stdin=f"{commit}\n".encode())
    names = "".join(line.partition(" ")[0] + "\n" for line in listed.split("\n") if line).encode()
    sizes = git.run("cat-file", "--batch-check=%(objectsize)", "--buffer", stdin=names)
    if not spares.has_room_for(store, sum(map(int, sizes.split()))):
        return
    with spares.scratch_folder(store) as scratch:
        (scratch / "objects/pack").mkdir(parents=True)
        # With the scratch folder as its own, git leaves no temporary file in the mirror.
        git = git.with_variables(
            GIT_OBJECT_DIRECTORY=str(scratch / "objects"),
            GIT_ALTERNATE_OBJECT_DIRECTORIES=str(mirror / "objects"),
        )
        options = ("--quiet", "--window=0", "--no-reuse-object", "--compression=0", "--max-pack-size=0")
        git.run("pack-objects", *options, str(scratch / "objects/pack/pack"), stdin=names)
        with locks.using(store, key, git.work):
            if mirror.exists():
                spares.keep(store, scratch / "objects", spares.spare_path(store, key, _KIND, "objects"))
