"""The demo's git host: generated repositories, reached through a stand-in for ssh that can be slow."""

from __future__ import annotations

import random
import sys
from pathlib import Path

from refcache.base.events import Work
from refcache.git.runner import Git
from refcache.intercept.shells import render

HOST = "git.example.com"
_BYTES_PER_SECOND = 1_500_000
_FILE_BYTES = 40_000
_REPOSITORY_BYTES = 200_000
_RELEASES = 3
_MISTAKE = "backup/staging-db.sql.gz"
# Each path's share of a repository.
_PATHS = {
    _MISTAKE: 0.46,
    "assets/intro.mp4": 0.22,
    "vendor/toolchain.tar.xz": 0.14,
    "tests/fixtures/orders.json": 0.08,
    "docs/architecture.png": 0.05,
    "package-lock.json": 0.03,
    "src/schema.ts": 0.02,
}
_THROTTLE = f"""
import os, time
while data := os.read(0, 32768):
    os.write(1, data)
    time.sleep(len(data) / {_BYTES_PER_SECOND})
"""


class Host:
    def __init__(self, root: Path) -> None:
        self._root = root
        self.ssh = root / "ssh"
        root.mkdir()
        source = Path(__file__).with_name("ssh.sh")
        code = render(source, host=HOST, root=root, python=sys.executable, throttle=_THROTTLE)
        self.ssh.write_text(f"#!/bin/sh\n{code}")

    def url(self, name: str) -> str:
        return f"git@{HOST}:{name}.git"

    def slow_down(self) -> None:
        (self._root / "slow").touch()

    def create(self, name: str) -> None:
        """Create a repository in whose history a large file was added and later deleted."""
        (self._root / name).parent.mkdir(exist_ok=True)
        git = self._git(name)
        git.run("init", "--bare", "--template=")
        (self._root / f"{name}.git/HEAD").write_text("ref: refs/heads/main\n")
        with open(self._root / f"{name}.git/config", "a") as config:
            config.write("[pack]\nwindow = 0\ncompression = 0\n")
        noise = random.Random(name)
        files = {path: noise.randbytes(int(_REPOSITORY_BYTES * share)) for path, share in _PATHS.items()}
        stream = _commit(0, files)
        for number in range(_RELEASES):
            stream += _commit(1 + number, {"VERSION": b"1.%d" % number}) + b"D %s\n" % _MISTAKE.encode()
            for ref in (f"tags/v1.{number}.0", f"heads/release/1.{number}"):
                stream += f"reset refs/{ref}\nfrom refs/heads/main\n".encode()
        self._import(name, stream)

    def push(self, name: str, megabytes: float) -> None:
        """Add a commit of this size. It has many files, so that fetching it shows steady progress."""
        noise = random.Random(f"{name} again")
        files = {
            f"data/{n}.bin": noise.randbytes(_FILE_BYTES) for n in range(int(megabytes * 1e6 / _FILE_BYTES))
        }
        self._import(name, _commit(_RELEASES + 1, files, b"from refs/heads/main^0\n"))

    def pack_tip(self, name: str) -> tuple[str, Path]:
        """The newest commit, and a pack of it with no history."""
        git, prefix = self._git(name), self._root / f"{name}.git/pack"
        objects = git.run("rev-list", "--objects", "--no-walk", "main")
        checksum = git.run("pack-objects", "--quiet", str(prefix), stdin=objects.encode()).strip()
        return objects.split()[0], Path(f"{prefix}-{checksum}.pack")

    def _import(self, name: str, stream: bytes) -> None:
        """Import commits as one pack with no deltas.

        Random data has no deltas to find, and one pack is quicker to write and to serve than loose objects.
        """
        git = self._git(name).configured(("fastimport.unpackLimit", "0"))
        git.run("fast-import", "--quiet", "--depth=0", stdin=stream)

    def _git(self, name: str) -> Git:
        return Git(Work(), name, self._root / f"{name}.git").configured(("core.compression", "0"))


def _commit(number: int, files: dict[str, bytes], parent: bytes = b"") -> bytes:
    committer = f"Demo <demo@{HOST}> {1_750_000_000 + number} +0000"
    head = f"commit refs/heads/main\ncommitter {committer}\ndata 6\nUpdate\n"
    changes = (
        b"M 644 inline %s\ndata %d\n%s\n" % (path.encode(), len(data), data) for path, data in files.items()
    )
    return head.encode() + parent + b"".join(changes)
