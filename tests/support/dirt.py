"""What jobs leave in a workspace."""

import os
import shutil

from tests.support.repos import git


def write(path, text="dirt"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def nest(folder, depth=1100, name="nest"):
    """Deeper than a path can name, and than Python recurses."""
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    for _ in range(depth):
        os.mkdir(name, dir_fd=descriptor)
        outer, descriptor = descriptor, os.open(name, os.O_RDONLY, dir_fd=descriptor)
        os.close(outer)
    os.close(os.open("config", os.O_CREAT, dir_fd=descriptor))
    os.close(descriptor)


def hide_a_change(flag):
    def dirty(ws):
        git(ws, "update-index", flag, "README")
        write(ws / "README")

    return dirty


def commit_locally(ws):
    write(ws / "committed")
    git(ws, "checkout", "-B", "local/work")
    git(ws, "add", "-f", "committed")
    git(ws, "commit", "--allow-empty", "-m", "local")
    git(ws, "tag", "-f", "local-tag")


def swap_folder_for_link(ws):
    shutil.rmtree(ws / "src")
    (ws / "src").symlink_to(ws.parent / "home")


def write_again_with(key, value):
    def dirty(ws):
        git(ws, "config", key, value)
        git(ws, "rm", "-rq", "--cached", ".")
        git(ws, "reset", "--hard")

    return dirty


DIRT = {
    "local-autocrlf": write_again_with("core.autocrlf", "true"),
    "local-symlinks": write_again_with("core.symlinks", "false"),
    "own-submodules": lambda ws: git(ws, "submodule", "update", "--init"),
    "untracked": lambda ws: write(ws / "new/dir/file"),
    "ignored": lambda ws: write(ws / "src/a.o"),
    "modified": lambda ws: write(ws / "src/a.c", "z"),
    "deleted": lambda ws: (ws / "docs/guide").unlink(),
    "mode": lambda ws: (ws / "README").chmod(0o755),
    "attributes": lambda ws: (write(ws / "src/.gitattributes", "* text eol=crlf"), write(ws / "src/a.c")),
    "skip-worktree": hide_a_change("--skip-worktree"),
    "assume-unchanged": hide_a_change("--assume-unchanged"),
    "commit": commit_locally,
    "stash": lambda ws: (write(ws / "run"), git(ws, "stash")),
    "inner-repository": lambda ws: git(ws / "docs", "init"),
    "sparse": lambda ws: git(ws, "sparse-checkout", "set", "docs"),
    "link-for-folder": swap_folder_for_link,
    "garbled-index": lambda ws: write(ws / ".git/index"),
    "garbled-config": lambda ws: write(ws / ".git/config", "[[["),
    "garbled-head": lambda ws: write(ws / ".git/HEAD"),
    "garbled-refs": lambda ws: write(ws / ".git/packed-refs"),
    "garbled-saved-index": lambda ws: [write(path) for path in ws.glob(".git/refcache/index-*")],
    "merge-in-progress": lambda ws: write(ws / ".git/MERGE_HEAD", "1" * 40),
    "repacked": lambda ws: git(ws, "repack", "-ad"),
    "made-shallow": lambda ws: git(ws, "fetch", "--depth=1"),
}
