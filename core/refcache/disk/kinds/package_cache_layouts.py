"""What is a cache in each tool's folder.

A job can point a link or a variable anywhere, so a folder's name proves nothing. Each function here yields
only what has the shape that its tool gives it, in an order that the tool survives being cut short.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from refcache.system.files import MAX_RECORD_BYTES, is_real_dir, scan

Layout = Callable[[Path], Iterator[Path]]

_BYTE = "[0-9a-f]{2}"
_UV_BUCKETS = (
    "environments|wheels|built-wheels|sdists|builds|simple|flat-index|git|interpreter|python|binaries|osv"
)
_MAVEN_NOTES = re.compile(
    r"_remote\.repositories|resolver-status\.properties|maven-metadata-(?!local\.).+\.xml"
    r"|.+\.(sha1|sha256|sha512|md5|lastUpdated)"
)


def pip(root: Path) -> Iterator[Path]:
    yield from _folders(root, "http|http-v2", only="[0-9a-f]")
    yield from _folders(root, "wheels", only=_BYTE)


def uv(root: Path) -> Iterator[Path]:
    if _has(root, "CACHEDIR.TAG"):
        yield from _folders(root, rf"({_UV_BUCKETS})-v\d+")
        # The others point into this one.
        yield from _folders(root, r"archive-v\d+")


def npm(root: Path) -> Iterator[Path]:
    for cache in _folders(root, "_cacache"):
        yield from _folders(cache, r"index-v\d+|content-v\d+")
    yield from _folders(root, "_npx", only="[0-9a-f]+")


def yarn_1(root: Path) -> Iterator[Path]:
    yield from _folders(root, r"v\d+", only=r"npm-.+|\.tmp|.+-[0-9a-f-]{36,}(-integrity)?")


def yarn(root: Path) -> Iterator[Path]:
    yield from _folders(root, "index", only=_BYTE)
    yield from _folders(root, "metadata", only="npm")
    # A project's own cache may be committed, and has a .gitignore. The global one has none.
    yield from _folders(root, "cache", only=r".+-[0-9a-f]{10}-\w+\.zip(\.tmp|\.flock)?")


def pnpm(root: Path) -> Iterator[Path]:
    """Projects and global programs run from `links`, whose files are hard links and outlive `files`."""
    for store in _folders(root, r"v\d+"):
        if files := _folders(store, "files", only=_BYTE):
            yield from _folders(store, "index", only=_BYTE)
            database = ("index.db-wal", "index.db-shm", "index.db")
            yield from (store / name for name in database if _has(store, name))
            yield from files


def go_builds(root: Path) -> Iterator[Path]:
    """Not `fuzz`, which holds the inputs that fuzzing has found."""
    if b"cached build artifacts from the Go build system" in _read(root / "README"):
        yield from _folders(root, _BYTE)


def go_modules(root: Path) -> Iterator[Path]:
    for cache in _folders(root, "cache"):
        for downloads in _folders(cache, "download"):
            # A module's path starts with a host, which has a dot.
            hosts = {host.name for host in _folders(downloads, r".+\..+")}
            if hosts:
                yield from (path for path in _folders(root, ".+") if path.name.partition("@")[0] in hosts)
                yield from _folders(cache, "vcs")
                yield downloads


def cargo(root: Path) -> Iterator[Path]:
    for name in ("src", "cache", "index", "checkouts", "db"):
        for folder in _folders(root, name):
            yield from _folders(folder, ".*-[0-9a-f]{16}")


def gradle(root: Path) -> Iterator[Path]:
    if _folders(root, r"journal-\d+"):
        yield from _folders(root, r"(modules|jars|transforms|build-cache|journal)-\d+|\d+\.\d+[\w.+-]*")


def gradle_wrapper(root: Path) -> Iterator[Path]:
    yield from _folders(root, "gradle-.+-(bin|all)", only="[0-9a-z]{20,26}")


def maven(root: Path) -> Iterator[Path]:
    """Each version that was downloaded. What `mvn install` put among them may exist nowhere else."""
    # Maven downloads its own plugins before anything else.
    if not (_has(root, "org/apache/maven") or _has(root, "cached/org/apache/maven")):
        return
    pending = [str(root)]
    while pending:
        entries = scan(folder := pending.pop())
        below = [entry.path for entry in entries if entry.is_dir(follow_symlinks=False)]
        pending += (path for path in below if not os.path.basename(path).startswith("."))
        if not below and _maven_downloaded(Path(folder), [entry.name for entry in entries]):
            yield Path(folder)


def _maven_downloaded(folder: Path, names: list[str]) -> bool:
    # Lines are `FILE>REPOSITORY=`, with no repository for a file that was installed here.
    origins = re.findall(r"(?m)^([^#>\n]+)>(.*)=\r?$", os.fsdecode(_read(folder / "_remote.repositories")))
    if not origins or not all(repository for _, repository in origins):
        return False
    known = {name for name, _ in origins}
    # A downloaded snapshot is also copied to a name without its time.
    known |= {re.sub(r"\d{8}\.\d{6}-\d+", "SNAPSHOT", name) for name in known}
    return all(name in known or _MAVEN_NOTES.fullmatch(name) for name in names)


def nuget(root: Path) -> Iterator[Path]:
    """Each version that came from a server. One from a folder may have been built by a job long gone."""
    for package in _folders(root, "[^.].*"):
        for version in _folders(package, r"\d.*"):
            if re.search(rb'"source":\s*"https?://', _read(version / ".nupkg.metadata")):
                yield version


def nuget_downloads(root: Path) -> Iterator[Path]:
    yield from _folders(root, r"[0-9a-f]{40}\$.*")


def ccache(root: Path) -> Iterator[Path]:
    """Not ccache.conf, which may lie here too."""
    for folder in _folders(root, "[0-9a-f]", only=r"[0-9a-f]|stats.*|CACHEDIR\.TAG|\.cleaned"):
        if _has(folder, "stats") or _has(folder, "CACHEDIR.TAG"):
            yield folder


def bazel(root: Path) -> Iterator[Path]:
    """All of a user's together: output bases link into `install` and `cache`."""
    for user in _folders(root, "_bazel_.+"):
        yield from _folders(user, "[0-9a-f]{32}")
        yield from _folders(user, "cache|install")


def playwright(root: Path) -> Iterator[Path]:
    """Not the browser profiles beside them, which hold logins."""
    yield from (path for path in _folders(root, r"\w+-\d+") if _has(path, "INSTALLATION_COMPLETE"))


def _folders(parent: Path, named: str, *, only: str | None = None) -> list[Path]:
    """Never links. With `only`, those that hold something, and nothing by another name."""
    found = sorted(Path(entry.path) for entry in scan(parent) if re.fullmatch(named, entry.name))
    return [path for path in found if is_real_dir(path) and (only is None or _holds_only(path, only))]


def _holds_only(folder: Path, named: str) -> bool:
    entries = scan(folder)
    return bool(entries) and all(re.fullmatch(named, entry.name) for entry in entries)


def _has(folder: Path, name: str) -> bool:
    return os.path.lexists(folder / name)


def _read(path: Path) -> bytes:
    """Without changing its time of access, where we may: that would count as a use of the cache."""
    for quietly in (getattr(os, "O_NOATIME", 0), 0):
        try:
            with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | quietly), "rb") as file:
                return file.read(MAX_RECORD_BYTES) or b""
        except PermissionError:
            continue
        except OSError:
            break
    return b""
