"""Writing a git directory without starting git.

That saves a process, and thousands of refs take one write.
"""

from __future__ import annotations

import errno
import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from refcache.git.configfile import Config, render_config
from refcache.git.refs import Refs

# Leaves LFS pointers as they are, without starting git-lfs.
WITHOUT_LFS: Config = (
    ("filter.lfs.process", ""),
    ("filter.lfs.smudge", ""),
    ("filter.lfs.clean", ""),
    ("filter.lfs.required", "false"),
)
_FOLDERS = ("objects/info", "objects/pack", "refs/heads", "refs/tags", "hooks", "info")
# Tools expect the description and info/exclude to exist. GitPython, for example, reads the description.
_FILES = {
    "HEAD": "ref: refs/heads/master\n",
    "description": "Unnamed repository; edit this file 'description' to name the repository.\n",
    "info/exclude": "",
}


def create_git_dir(path: Path, *, sha256: bool, extended: bool = False) -> Config:
    """Lay out an empty repository as `git init` would, and return the config that it starts with."""
    for folder in _FOLDERS:
        os.makedirs(path / folder, exist_ok=True)
    for name, text in _FILES.items():
        (path / name).write_text(text)
    config = (
        ("core.repositoryformatversion", "1" if sha256 or extended else "0"),
        *_probe_file_system(path),
        ("core.bare", "false"),
        ("core.logallrefupdates", "true"),
        *([("extensions.objectformat", "sha256")] if sha256 else []),
    )
    write_config(path, config)
    return config


def _probe_file_system(path: Path) -> list[tuple[str, str]]:
    head = path / "HEAD"
    mode = head.stat().st_mode
    keeps_modes = False
    with suppress(OSError):
        head.chmod(mode ^ 0o100)
        keeps_modes = head.stat().st_mode != mode
        head.chmod(mode)
    found = [("core.filemode", str(keeps_modes).lower())]
    try:
        os.symlink("HEAD", path / "probe")
        os.unlink(path / "probe")
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        found.append(("core.symlinks", "false"))
    if ignores_case(path):
        found.append(("core.ignorecase", "true"))
    if sys.platform == "darwin":
        found.append(("core.precomposeunicode", "true"))
    return found


def ignores_case(git_dir: Path) -> bool:
    return (git_dir / "head").exists()


def copy_template(template: Path | None, path: Path) -> bytes:
    """Copy in the machine's template, if it has one.

    Returns the template's config, to be written before ours.
    """
    if not (template and template.is_dir()):
        return b""
    import shutil

    def copy(source: Path, target: Path) -> None:
        if source.is_dir() and not source.is_symlink():
            target.mkdir(exist_ok=True)
            for inner in source.glob("[!.]*"):
                if target / inner.name not in (path / "config", path / "HEAD"):
                    copy(inner, target / inner.name)
        else:
            if target.is_dir():
                target.rmdir()
            else:
                target.unlink(missing_ok=True)
            shutil.copy(source, target, follow_symlinks=False)

    copy(template.resolve(), path)
    return (template / "config").read_bytes() + b"\n" if (template / "config").is_file() else b""


def write_config(path: Path, config: Iterable[tuple[str, str]], first: bytes = b"") -> None:
    _write(path / "config", first + render_config(config))


def read_ref(path: Path, name: str) -> str:
    """The object that a ref points at, or "".

    It doesn't start git, which would act on a config that a job wrote.
    """
    for file, pattern in (
        (name, r"^(\w{40,64})$"),
        ("packed-refs", rf"(?m)^(\w{{40,64}}) {re.escape(name)}$"),
    ):
        if os.path.isfile(path / file) and (
            match := re.search(pattern, os.fsdecode((path / file).read_bytes()))
        ):
            return match[1]
    return ""


def write_packed_refs(file: Path, refs: Refs) -> None:
    lines = ["# pack-refs with: peeled fully-peeled sorted \n"]
    for name in sorted(refs.targets, key=None if "".join(refs.targets).isascii() else os.fsencode):
        lines.append(f"{refs.targets[name]} {name}\n")
        if name in refs.peeled:
            lines.append(f"^{refs.peeled[name]}\n")
    _write(file, os.fsencode("".join(lines)))


def write_ref(path: Path, name: str, target: str) -> None:
    """Point a ref at an object, or at another ref."""
    (path / name).parent.mkdir(parents=True, exist_ok=True)
    _write(path / name, os.fsencode(f"ref: {target}\n" if target.startswith("refs/") else f"{target}\n"))


def _write(path: Path, data: bytes) -> None:
    # Delete the file first: ext4 flushes a file that is truncated and written again, which is slow.
    path.unlink(missing_ok=True)
    path.write_bytes(data)


def write_alternates(path: Path, objects: Path) -> None:
    _write(path / "objects/info/alternates", os.fsencode(objects) + b"\n")
