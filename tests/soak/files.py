"""Writing a job's files, and seeing that they are still there."""

import os
from contextlib import suppress

from tests.support.repos import git


def write_files(folder, names, size=4096, owner=None):
    for name in names:
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(size))
    for path in (folder, *folder.rglob("*")) if owner else ():
        os.lchown(path, owner, owner)


def working_files(top):
    found = set()
    for folder, folders, files in os.walk(top):
        folders[:] = [name for name in folders if name != ".git"]
        found.update(f"{folder}/{name}"[len(str(top)) + 1 :] for name in files)
    return found


def assert_whole(workspace):
    """Twice: an fsck may miss the new packs if a repack or a detach runs beside it."""
    with suppress(AssertionError):
        git(workspace, "fsck", "--no-dangling")
        return
    git(workspace, "fsck", "--no-dangling")
