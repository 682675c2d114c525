"""A search for pointers: links, `#!` lines, virtual environments and settings that lead to another path.

It lists folders, shallow ones first, and opens only the few files that can be a pointer.
"""

from __future__ import annotations

import os
import re
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from typing import NamedTuple

from refcache.base.events import Work

_PROGRAM_FOLDERS = ("bin", "sbin", ".bin", "libexec", "shims")
_NEVER_ENTERED = (".git", "__pycache__")
# Package folders hold most of a machine's files, so only their subfolders that match are entered.
_PACKAGE_FOLDERS = {
    "node_modules": re.compile(r"\.bin|@.*"),
    "site-packages": re.compile(r".*\.dist-info"),  # enough to see that a package is installed as links
}
_EDITABLE_INSTALL = (".pth", ".egg-link", "_finder.py")  # in site-packages
_SETTINGS_NAME = re.compile(
    r"\.?[^.]+|.+\.(xml|properties|toml|cfg|conf|config|ini|json|ya?ml|env|sh|bash|zsh|fish|gradle|kts|\w*rc)"
)
# Histories and logs. They name a path because it was once used, not because it is still needed.
_RECORD_NAME = re.compile(r".*(history|hist|viminfo|lesshst|log)|.*zcompdump.*")
_SETTINGS_DEPTH = 4  # folders below the home
_MOST_SETTINGS = 200  # A folder with more files than this is assumed to hold data, not settings.
_MOST_BYTES = 65536
# Follow links to folders down to this depth: ~/.m2 or ~/.local/share may lead to a larger disk.
_FOLLOWED_DEPTH = 2
# Lines to ignore: comments, and git's `safe.directory`, which actions add and never remove.
_IDLE_LINE = re.compile(r"(?m)^[ \t]*(#|;|directory[ \t]*=).*")
# Keys of our own JSON output. A saved plan or report names every item, and needs none of them.
_OUR_OUTPUT = re.compile(r'"(freed_bytes|freeable_bytes|build_output_bytes)":')
_HOME_WORD = re.compile(r"(~|\$HOME|\$\{(HOME|user\.home|env\.HOME)\})(?=/)")
_PATH = re.compile(r"""(?<![\w./})])/(?:[^\s"'`<>:;,=()\[\]{}$\\]| (?!/))+""")
_MOST_SPACES = 4
_LONGEST_PATH = 4096
_MOST_LINKS = 8


class Area(Enum):
    """What a folder and everything below it is used for."""

    HOME = "home"
    WORK = "work"  # jobs' folders
    CACHE = "cache"  # what tools download
    SKIPPED = "skipped"


class Form(Enum):
    LINK = "link"
    SCRIPT = "script"  # or a file that tells Python where a program is
    SETTING = "setting"
    VARIABLE = "variable"


class Pointer(NamedTuple):
    source: str  # a path, or a variable's name. Never a file's text or a variable's value: they may be secret
    target: str  # a real path, except that its last name may be a link
    form: Form
    area: Area


class _Folder(NamedTuple):
    path: str
    area: Area
    home: str  # empty outside a home
    depth: int  # below the home
    has_settings: bool


class PointerSearch:
    def __init__(self, network_disks: Iterable[str], is_timed: Callable[[str], bool]) -> None:
        """`is_timed` says whether a file's access time counts as a use.

        Such a file must be read without changing it.
        """
        self.unread: list[str] = []
        self.cut_short_at: str | None = None
        self._is_timed = is_timed
        self._network_disks = tuple(f"{point}/" for point in network_disks)
        self._real_folders: dict[str, str] = {}

    def everywhere(
        self,
        areas: Mapping[str, Area],
        homes: Collection[str],
        program_folders: Collection[str],
        may_enter: Callable[[str], bool],
        work: Work,
        seconds: float,
    ) -> Iterator[Pointer]:
        """Search below each of `areas` and `homes`.

        In `program_folders` outside those, read only the top level.
        """
        deadline, seen = time.monotonic() + seconds, {*areas, *homes}
        waiting = deque(_Folder(home, Area.HOME, home, 0, True) for home in homes)
        waiting += (
            _Folder(path, area, "", 0, False)
            for path, area in areas.items()
            if area is not Area.SKIPPED and path not in homes
        )
        for path in program_folders:
            if not any(f"{path}/".startswith(f"{top}/") for top in seen):
                yield from self._read_folder(_Folder(path, Area.HOME, "", 0, False), True, [])
        while waiting:
            work.check()
            folder = waiting.popleft()
            if time.monotonic() > deadline:
                self.cut_short_at = folder.path
                return
            name = folder.path.rpartition("/")[2]
            has_programs = name in _PROGRAM_FOLDERS or folder.path in program_folders or folder.path in homes
            below: list[os.DirEntry[str]] = []
            yield from self._read_folder(folder, has_programs, below)
            only = _PACKAGE_FOLDERS.get(name)
            if name.startswith("@") and folder.path.endswith(f"/node_modules/{name}"):
                continue
            for entry in below:
                if entry.name in _NEVER_ENTERED or (only and not only.fullmatch(entry.name)):
                    continue
                path = entry.path
                if entry.is_symlink():
                    path = os.path.realpath(path)
                    if any(f"{top}/".startswith(f"{path.rstrip('/')}/") for top in homes):
                        continue
                    if not may_enter(path) or any(f"{path}/".startswith(f"{top}/") for top in seen):
                        continue
                    seen.add(path)
                elif path in seen:
                    continue
                depth = folder.depth + 1
                is_hidden = depth > 1 or entry.name.startswith(".")
                has_settings = folder.has_settings and is_hidden and depth <= _SETTINGS_DEPTH
                waiting.append(_Folder(path, folder.area, folder.home, depth, has_settings))

    def _read_folder(
        self, folder: _Folder, has_programs: bool, below: list[os.DirEntry[str]]
    ) -> Iterator[Pointer]:
        try:
            with os.scandir(folder.path) as listing:
                entries = list(listing)
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError:
            self.unread.append(folder.path)
            return
        has_settings = folder.has_settings and (len(entries) <= _MOST_SETTINGS or not folder.depth)
        follows_links = folder.home and folder.depth < _FOLLOWED_DEPTH
        has_packages = folder.path.endswith("/site-packages")
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                below.append(entry)
                continue
            if entry.is_symlink():
                yield from (pointers := list(self.read(entry.path, Form.LINK, folder.area)))
                if not pointers or self._may_hang(pointers[-1].target):
                    continue
                if follows_links and os.path.isdir(entry.path):
                    below.append(entry)
                    continue
            name = entry.name
            if name == "pyvenv.cfg" or has_programs or (has_packages and name.endswith(_EDITABLE_INSTALL)):
                yield from self.read(entry.path, Form.SCRIPT, folder.area)
            if has_settings and _SETTINGS_NAME.fullmatch(name) and not _RECORD_NAME.fullmatch(name):
                yield from self.read(entry.path, Form.SETTING, folder.area, folder.home)

    def read(self, source: str, form: Form, area: Area, home: str = "") -> Iterator[Pointer]:
        """The pointers in one link, script or settings file."""
        for path in self._named_by(source, form, home):
            yield from (Pointer(source, target, form, area) for target in self.targets(path))

    def _named_by(self, source: str, form: Form, home: str) -> Iterable[str]:
        if form is Form.LINK:
            try:
                return [os.path.join(os.path.dirname(source), os.readlink(source))]
            except OSError:
                return []
        if form is Form.SETTING:
            text = _IDLE_LINE.sub("", self._text_of(source, _MOST_BYTES))
            if "\0" in text or _OUR_OUTPUT.search(text):
                return []
            return _paths_in(_HOME_WORD.sub(lambda _: home, text))
        text = self._text_of(source, _LONGEST_PATH)
        if source.endswith("/pyvenv.cfg"):
            return [path.strip() for path in re.findall(r"(?m)^home *= *(/[^\0\n]*)", text)]
        if source.endswith(_EDITABLE_INSTALL):
            return _paths_in(text)
        # Read more than the `#!` line: a wrapper, such as pip's, names the real program after `exec`.
        return _paths_in(_IDLE_LINE.sub("", text[2:])) if text.startswith("#!") else []

    def targets(self, path: str) -> list[str]:
        """The real path that `path` names. If that is a link, also each path that the link leads through."""
        if len(path) >= _LONGEST_PATH:
            return []
        return self._follow(path, _MOST_LINKS)

    def _follow(self, path: str, links_left: int) -> list[str]:
        folder, _, name = path.rstrip("/").rpartition("/")
        folder = self._real_folder(folder, links_left)
        if name in ("", ".", ".."):
            return [(folder.rpartition("/")[0] if name == ".." else folder) or "/"]
        target = f"{folder}/{name}"
        if links_left and not self._may_hang(target):
            with suppress(OSError):
                further = os.path.join(f"{folder}/", os.readlink(target))
                return [target, *self._follow(further, links_left - 1)]
        return [target]

    def _real_folder(self, folder: str, links_left: int) -> str:
        """Like `realpath`, but cached, and it never touches a network disk. Returns "" for the root."""
        if (real := self._real_folders.get(folder)) is None:
            real = ""
            for name in filter(None, folder.split("/")):
                if (step := f"{real}/{name}") not in self._real_folders:
                    self._real_folders[step] = self._follow(step, links_left)[-1].rstrip("/")
                real = self._real_folders[step]
            self._real_folders[folder] = real
        return real

    def _may_hang(self, path: str) -> bool:
        return f"{path}/".startswith(self._network_disks)

    def _text_of(self, path: str, most_bytes: int) -> str:
        # Only its owner and root may read a file without changing its time of access.
        quietly = getattr(os, "O_NOATIME", 0)
        if not os.path.isfile(path):
            return ""
        for flags in (quietly, 0):
            if flags != quietly and self._is_timed(os.path.realpath(path)):
                return ""
            with suppress(OSError), open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | flags), "rb", 0) as file:
                data = file.read(most_bytes) or b""
                if data.startswith((b"\xff\xfe", b"\xfe\xff")):
                    return data.decode("utf-16", "replace")
                return os.fsdecode(data.removeprefix(b"\xef\xbb\xbf"))
        if os.path.exists(path):
            self.unread.append(path)
        return ""


def _paths_in(text: str) -> set[str]:
    """The absolute paths in a text.

    A space may end a path or be part of it, so both readings are returned.
    """
    found = (match.split(" ") for match in _PATH.findall(text.partition("\0")[0]))
    return {" ".join(words[: last + 1]) for words in found for last in range(len(words[: _MOST_SPACES + 1]))}
