"""Where things are in a cache directory, and what they are called."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.urls import RepoUrl, digest

FORMAT_VERSION = 1
REPO_RECORD = ".opkg-repo.json"
COMMIT_RECORD = ".opkg-commit.json"
SHALLOW_CONTENTS = "contents.json"
SHALLOW_RECORD = "record.json"
FOREIGN_STAGING_PREFIX = ".temp-clone"
MAX_NAME_BYTES = 200
MIRROR_NAME = r"[A-Za-z0-9_]+_[0-9a-f]{8}\.git"
SHALLOW_NAME = r"[A-Za-z0-9_]+_[0-9a-f]{16}\.shallow"
SNAPSHOT_GROUP_NAME = r"[0-9a-f]{12}"
SNAPSHOT_NAME = r"[0-9a-f]{7,64}"
CACHEDIR_TAG = (
    b"Signature: 8a477f597d28d172789f06886806bc55\n"
    b"# refcache keeps copies of git repositories here. Backups can skip this folder.\n"
)


def default_cache_dir() -> Path:
    if configured := os.environ.get("REFCACHE_DIR"):
        return expand_home(configured)
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "refcache")
    return expand_home("~/Library/Caches/refcache" if sys.platform == "darwin" else "~/.cache/refcache")


def expand_home(cache_dir: str | Path) -> Path:
    path = Path(os.path.expanduser(cache_dir))
    if path.parts[:1] == ("~",):
        raise InputError(
            f"This user has no home directory, so the cache can't be at {cache_dir}.",
            "Name a cache directory with --cache-dir, REFCACHE_DIR or the input reference-cache.",
        )
    return path


def readable(text: str) -> str:
    return re.sub("[^A-Za-z0-9]", "_", text)


def mirror_name(url: RepoUrl) -> str:
    suffix = f"_{digest(url.text, 8)}.git"
    return readable(url.text)[: MAX_NAME_BYTES - len(suffix)] + suffix


def shallow_name(url: RepoUrl) -> str:
    """The same for every spelling of the URL."""
    suffix = f"_{repository_key(url.identity)}.shallow"
    return readable(url.identity)[: MAX_NAME_BYTES - len(suffix)] + suffix


def snapshot_group(url: RepoUrl) -> str:
    return digest(url.normalized, 12)


def repository_key(identity: str) -> str:
    """Names a repository's locks and its pin, whatever the spelling of its URL."""
    return digest(identity, 16)


def looks_like_mirror(path: str | Path) -> bool:
    """Whether a folder with a mirror's name is one, or the remains of one, and not someone's files."""
    try:
        names = set(os.listdir(path))
    except OSError:
        return False
    return not os.path.islink(path) and (not names or bool(names & {"HEAD", "objects", "packed-refs"}))


def looks_like_shallow_copy(path: str | Path) -> bool:
    try:
        names = os.listdir(path)
    except OSError:
        return False
    is_ours = (name in (SHALLOW_CONTENTS, SHALLOW_RECORD) or name.startswith("pack-") for name in names)
    return not os.path.islink(path) and (not names or any(is_ours))


def looks_like_snapshot(path: str | Path) -> bool:
    return not os.path.islink(path) and (
        os.path.lexists(f"{path}/{COMMIT_RECORD}") or os.path.isdir(f"{path}/.git")
    )
