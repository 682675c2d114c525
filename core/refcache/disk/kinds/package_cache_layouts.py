"""Which parts of each tool's folder are cache, and so may be removed.

A job can point a link or a variable anywhere, so a folder's name proves nothing. Each function here yields
only what has the shape that its tool gives it. The order is such that the tool still works if a removal stops
halfway. A file that doesn't fit, or a folder that can't be read, is skipped.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from refcache.base.system.files import MAX_RECORD_BYTES, is_real_dir, scan

Layout = Callable[[Path], Iterator[Path]]

_BYTE = "[0-9a-f]{2}"
_UV_BUCKETS = (
    "environments|wheels|built-wheels|sdists|builds|simple|flat-index|git|interpreter|python|binaries|osv"
)
_YARN_ARCHIVE = r".+-[0-9a-f]{10}-\w+\.zip((-[0-9a-f]+)?\.tmp|\.flock)?"
_BAZEL_OUTPUT = r"action_cache|execroot|external|install|sandbox|server|bazel-.+|java\.?log.*|command[.-].*"
_MAVEN_NOTES = re.compile(
    r"_remote\.repositories|resolver-status\.properties|maven-metadata-(?!local\.).+\.xml"
    r"|.+\.(sha1|sha256|sha512|md5|lastUpdated)"
)


def pip(root: Path) -> Iterator[Path]:
    yield from _holding(root, "http|http-v2", "[0-9a-f]")
    yield from _holding(root, "wheels", _BYTE)


def uv(root: Path) -> Iterator[Path]:
    if _has(root, "CACHEDIR.TAG"):
        yield from _folders(root, rf"({_UV_BUCKETS})-v\d+")
        # The other folders point into the archive, so it is removed last.
        yield from _folders(root, r"archive-v\d+")


def npm(root: Path) -> Iterator[Path]:
    for cache in _folders(root, "_cacache"):
        yield from _folders(cache, r"index-v\d+|content-v\d+")
    yield from _holding(root, "_npx", "[0-9a-f]+")


def yarn_1(root: Path) -> Iterator[Path]:
    yield from _holding(root, r"v\d+", r"npm-.+|\.tmp|.+-[0-9a-f-]{36,}(-integrity)?")


def yarn(root: Path) -> Iterator[Path]:
    yield from _holding(root, "index", _BYTE)
    yield from _holding(root, "metadata", "npm")
    # A project's own cache may be committed, and has a .gitignore. The global one has none.
    if not _has(root, "cache/.gitignore"):
        yield from _holding(root, "cache", _YARN_ARCHIVE, files=True)


def pnpm(root: Path) -> Iterator[Path]:
    """Yield the store's index and files, but not `links`.

    Projects and global programs run from `links`. Its files are hard links, so they survive the removal of
    `files`.
    """
    for store in _folders(root, r"v\d+"):
        if files := _holding(store, "files", _BYTE):
            yield from _holding(store, "index", _BYTE)
            database = ("index.db-wal", "index.db-shm", "index.db")
            yield from (store / name for name in database if _has(store, name))
            yield from files


def go_builds(root: Path) -> Iterator[Path]:
    """Yield the build cache, but not `fuzz`, which holds the inputs that fuzzing has found."""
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
    yield from _holding(root, "gradle-.+-(bin|all)", "[0-9a-z]{20,26}")


def maven(root: Path) -> Iterator[Path]:
    """Yield each downloaded version.

    A version that `mvn install` added stays, since it may exist nowhere else.
    """
    # Maven downloads its own plugins before anything else.
    if not (_has(root, "org/apache/maven") or _has(root, "cached/org/apache/maven")):
        return
    pending = [str(root)]
    while pending:
        entries = _entries(folder := pending.pop())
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
    """Yield each version that came from a server.

    A version that came from a local folder stays, since an old job may have built it.
    """
    for package in _folders(root, "[^.].*"):
        for version in _folders(package, r"\d.*"):
            if re.search(rb'"source":\s*"https?://', _read(version / ".nupkg.metadata")):
                yield version


def nuget_downloads(root: Path) -> Iterator[Path]:
    yield from _folders(root, r"[0-9a-f]{40}\$.*")


def ccache(root: Path) -> Iterator[Path]:
    """Yield the cached results, but not ccache.conf, which may be in the same folder."""
    for folder in _folders(root, "[0-9a-f]"):
        if _has(folder, "stats") or _has(folder, "CACHEDIR.TAG"):
            yield from _whole_or_in_part(folder, r"[0-9a-f]|stats.*|CACHEDIR\.TAG|\.cleaned")


def sccache(root: Path) -> Iterator[Path]:
    for folder in _folders(root, "[0-9a-f]"):
        yield from _holding(folder, "[0-9a-f]", "[0-9a-f]{64}", files=True)
    yield from _holding(root, "preprocessor", "[0-9a-f]")


def poetry(root: Path) -> Iterator[Path]:
    """Yield the downloads, but not `virtualenvs`, which programs run from."""
    yield from _holding(root, "artifacts", _BYTE)
    for cache in _folders(root, "cache"):
        for repositories in _folders(cache, "repositories"):
            yield from _holding(repositories, ".+", f"_http_?|{_BYTE}")


def pre_commit(root: Path) -> Iterator[Path]:
    """Yield the hooks and their database.

    The `patch` files stay, since they hold someone's unstaged changes.
    """
    hooks = _folders(root, r"repo\w{8}")
    if hooks and b"maintained by the pre-commit project" in _read(root / "README"):
        # Remove the database first, since pre-commit assumes that each folder listed in it exists.
        yield from _named(root, r"db\.db")
        yield from hooks


def composer(root: Path) -> Iterator[Path]:
    """A server's folder is named after its URL, with hyphens for the punctuation."""
    yield from _holding(root, "repo|vcs", r"\w+---.+|git-.+")
    for files in _folders(root, "files"):
        for vendor in _folders(files, ".+"):
            yield from _holding(vendor, ".+", r"[0-9a-f]{40}\.\w+", files=True)


def conan(root: Path) -> Iterator[Path]:
    """Yield the sources, build folders and archives.

    The packages stay, because Conan doesn't record which of them a server could send again.
    """
    if not _has(root, "cache.sqlite3"):
        return
    hashed = ".{1,5}[0-9a-f]{13}"
    built = [folder for builds in _folders(root, "b") for folder in _folders(builds, hashed)]
    for folder in (*_folders(root, hashed), *built):
        yield from _folders(folder, "s|b")
        for downloads in _folders(folder, "d"):
            yield from _named(downloads, r"conan_\w+\.t(gz|xz|zst)")


def bazel(root: Path) -> Iterator[Path]:
    """Yield all of a user's Bazel folders together, since output bases link into `install` and `cache`."""
    for user in _folders(root, "_bazel_.+"):
        yield from _folders(user, "[0-9a-f]{32}")
        yield from _folders(user, "cache|install")


def bazel_output_base(root: Path) -> Iterator[Path]:
    """All that Bazel has put into a folder that `--output_base` names."""
    if _has(root, "DO_NOT_BUILD_HERE") and _has(root, "lock"):
        # These two are how we recognise the folder, so they go last.
        yield from _named(root, _BAZEL_OUTPUT)
        yield from (root / "DO_NOT_BUILD_HERE", root / "lock")


def bazel_disk_cache(root: Path) -> Iterator[Path]:
    # Remove `ac` first, because an action's result refers to its outputs in `cas`.
    yield from _holding(root, "ac|cas", _BYTE)


def bazel_downloads(root: Path) -> Iterator[Path]:
    yield from _holding(root, "content_addressable", r"sha\d+|blake3")
    yield from _holding(root, "contents", r"[0-9a-f]{64}|_trash|gc_lock")


def playwright(root: Path) -> Iterator[Path]:
    """Yield the installed browsers, but not the browser profiles beside them, which hold logins."""
    yield from (path for path in _folders(root, r"\w+-\d+") if _has(path, "INSTALLATION_COMPLETE"))


def _entries(folder: str | Path) -> list[os.DirEntry[str]]:
    try:
        return scan(folder)
    except PermissionError:
        return []


def _named(parent: Path, pattern: str) -> list[Path]:
    return sorted(Path(entry.path) for entry in _entries(parent) if re.fullmatch(pattern, entry.name))


def _folders(parent: Path, pattern: str) -> list[Path]:
    """The folders in `parent` whose names match. Symlinks don't count."""
    return list(filter(is_real_dir, _named(parent, pattern)))


def _holding(parent: Path, pattern: str, content: str, *, files: bool = False) -> list[Path]:
    """The removable parts of each folder in `parent` whose name matches `pattern`.

    If every name in a folder matches `content`, the part is the whole folder. Otherwise the parts are its
    matching subfolders, or with `files` its matching files.
    """
    return [
        part
        for folder in _folders(parent, pattern)
        for part in _whole_or_in_part(folder, content, files=files)
    ]


def _whole_or_in_part(folder: Path, content: str, *, files: bool = False) -> list[Path]:
    """Return the folder itself if every name in it matches `content`.

    Otherwise return only the matching subfolders, or with `files` the matching files, so that the rest stays.
    """
    entries = _entries(folder)
    fitting = [entry for entry in entries if re.fullmatch(content, entry.name)]
    if entries and len(fitting) == len(entries):
        return [folder]
    return sorted(Path(entry.path) for entry in fitting if entry.is_dir(follow_symlinks=False) != files)


def _has(folder: Path, name: str) -> bool:
    return os.path.lexists(folder / name)


def _read(path: Path) -> bytes:
    """Read a file without changing its access time, if we may. A change would count as a use of the cache."""
    for quietly in (getattr(os, "O_NOATIME", 0), 0):
        try:
            with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | quietly), "rb") as file:
                return file.read(MAX_RECORD_BYTES) or b""
        except PermissionError:
            continue
        except OSError:
            break
    return b""
