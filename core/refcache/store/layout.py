"""Where a cache is, what the things in it are called, and how to recognise them."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.system.files import Record, read_small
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
_USUAL_PLACES = ("/var/cache/refcache", "~/.cache/refcache", "~/.openpackage/cache/git")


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
    """The name of a shallow copy's folder, which is the same for every spelling of the URL."""
    suffix = f"_{repository_key(url.identity)}.shallow"
    return readable(url.identity)[: MAX_NAME_BYTES - len(suffix)] + suffix


def snapshot_group(url: RepoUrl) -> str:
    return digest(url.normalized, 12)


def repository_key(identity: str) -> str:
    """The name of a repository's locks and of its pin. It is the same for every spelling of the URL."""
    return digest(identity, 16)


def looks_like_mirror(path: str | Path) -> bool:
    """Whether a folder with a mirror's name really is a mirror, or the remains of one.

    It might be someone's own files.
    """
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


def checked_out_commit(folder: str | Path) -> str | None:
    """The snapshot's HEAD, read without git."""
    head = read_small(f"{folder}/.git/HEAD").strip()
    if head.startswith(b"ref: refs/") and b".." not in head and b"\0" not in head:
        name = head[5:]
        packed = re.search(rb"(?m)^(\w+) %s$" % re.escape(name), read_small(f"{folder}/.git/packed-refs"))
        head = read_small(f"{folder}/.git/{os.fsdecode(name)}").strip() or (packed[1] if packed else b"")
    return head.decode() if len(head) in (40, 64) and not head.strip(b"0123456789abcdef") else None


def recorded_commit(record: Record) -> str | None:
    """The commit of a valid record. OpenPackage records only 7 digits of it."""
    commit = record.get("commit")
    if not isinstance(commit, str) or len(commit) < 7 or commit.strip("0123456789abcdef"):
        return None
    return commit if isinstance(record.get("url"), str) else None


def find_caches() -> list[Path]:
    """The usual places for a cache that exist on this machine and are not empty."""
    import glob  # here, since every job imports this module

    places = list(_USUAL_PLACES)
    if os.geteuid() == 0:
        # Under sudo, the admin most likely means the cache of an agent's user.
        places += (
            path for homes in ("/home", "/var/lib") for path in glob.glob(f"{homes}/*/.cache/refcache")
        )
    with suppress(InputError):
        places.insert(0, str(default_cache_dir()))
    found = []
    for place in dict.fromkeys(os.path.realpath(os.path.expanduser(place)) for place in places):
        with suppress(OSError):
            if os.listdir(place):
                found.append(Path(place))
    return found


def no_cache_at(root: Path) -> InputError:
    others = " or ".join(f"--cache-dir {path}" for path in find_caches())
    return InputError(
        f"There is no cache at {root}: the directory doesn't exist.",
        f"Try {others}." if others else "Name another with --cache-dir, or fill it with `refcache warm`.",
    )
