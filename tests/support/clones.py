"""The rule of checkout: the result equals a fresh clone's."""

import os
import shutil
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from tests.support.repos import git


def files_of(top):
    """Every file, link and folder, but for the git directories of the checkout and its submodules."""
    found = {}
    for folder, subfolders, names in os.walk(top):
        if folder == str(top) and ".git" in subfolders:
            subfolders.remove(".git")
        for path in (Path(folder, name) for name in (*subfolders, *names)):
            key = str(path.relative_to(top))
            if path.is_symlink():
                found[key] = ("link", os.readlink(path))
            elif path.is_dir():
                found[key] = "folder"
            elif path.name != ".git":
                found[key] = (path.read_bytes(), bool(path.stat().st_mode & 0o100))
    return found


def state_of(workspace):
    return {
        "files": files_of(workspace),
        "history": git(workspace, "rev-list", "HEAD"),
        "branch": git(workspace, "symbolic-ref", "-q", "HEAD", check=False),
        "refs": git(
            workspace,
            "for-each-ref",
            "--format=%(refname) %(objectname) %(*objectname) %(symref) %(upstream)",
        ),
        "status": git(workspace, "status", "--porcelain", "--ignored"),
        "index": git(workspace, "ls-files", "--stage", "-v"),
    }


def fresh_clone_state(url, ref=None, *clone_options):
    scratch = Path(tempfile.mkdtemp(dir=os.environ["TMPDIR"]))
    # Straight from the server's folder where that gives the same, since HTTP takes most of a clone's time.
    served = Path(os.environ["HOME"]).with_name("upstream") / f"{urlsplit(str(url)).path[1:]}.git"
    source = served if served.is_dir() and not clone_options else url
    git(
        scratch,
        "clone",
        "-q",
        "--template=",
        *(["--branch", ref] if ref else []),
        *clone_options,
        source,
        "fresh",
    )
    state = state_of(scratch / "fresh")
    shutil.rmtree(scratch)
    return state


def assert_equals_fresh_clone(workspace, url, ref=None, *clone_options):
    assert state_of(workspace) == fresh_clone_state(url, ref, *clone_options)
    assert_whole(workspace)


def assert_whole(workspace):
    assert git(workspace, "fsck", "--full", "--no-dangling") == ""
