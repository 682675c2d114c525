"""The demo's git host: generated repositories, reached through a stand-in for ssh that can be slow."""

from __future__ import annotations

import random
import shlex
import sys
from pathlib import Path

from refcache.events import Work
from refcache.git.runner import Git

HOST = "git.example.com"
_BYTES_PER_SECOND = 1_500_000
_FILE_BYTES = 40_000
_THROTTLE = f"""
import os, time
while data := os.read(0, 32768):
    os.write(1, data)
    time.sleep(len(data) / {_BYTES_PER_SECOND})
"""


class Host:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._commits = 0
        self.ssh = root / "ssh"
        root.mkdir()
        self.ssh.write_text(
            f"""#!/bin/sh
case "$*" in *git@{HOST}*) ;; *) echo "fatal: the demo reaches only {HOST}" >&2; exit 1 ;; esac
for command; do :; done
cd {shlex.quote(str(root))}
[ -e slow ] || {{ eval "git ${{command#git-}}"; exit; }}
eval "git ${{command#git-}}" | {shlex.quote(sys.executable)} -IS -c {shlex.quote(_THROTTLE)}
"""
        )

    def url(self, name: str) -> str:
        return f"git@{HOST}:{name}.git"

    def slow_down(self) -> None:
        (self._root / "slow").touch()

    def push(self, name: str, megabytes: float, releases: int = 0) -> None:
        """Add a commit of about this size, and after it a small one for each release."""
        git = Git(Work(), name, self._root / f"{name}.git").configured(("core.compression", "0"))
        is_new = not (self._root / f"{name}.git").exists()
        if is_new:
            (self._root / name).parent.mkdir(exist_ok=True)
            git.run("init", "--bare", "--template=")
            git.run("symbolic-ref", "HEAD", "refs/heads/main")
            git.run("config", "pack.window", "0")
        noise = random.Random(f"{name} {self._commits}")
        files = [noise.randbytes(_FILE_BYTES) for _ in range(int(megabytes * 1e6 / _FILE_BYTES))]
        stream = self._commit(files, b"" if is_new else b"from refs/heads/main^0\n")
        for number in range(releases):
            stream += self._commit([b"%d" % number], b"")
            for ref in (f"tags/v1.{number}.0", f"heads/release/1.{number}"):
                stream += f"reset refs/{ref}\nfrom refs/heads/main\n".encode()
        git.run("fast-import", "--quiet", stdin=stream)

    def _commit(self, files: list[bytes], parent: bytes) -> bytes:
        self._commits += 1
        when = 1_750_000_000 + self._commits
        head = f"commit refs/heads/main\ncommitter Demo <demo@{HOST}> {when} +0000\ndata 6\nUpdate\n"
        changes = (
            b"M 644 inline data/%d/%d.bin\ndata %d\n%s\n" % (self._commits, index, len(content), content)
            for index, content in enumerate(files)
        )
        return head.encode() + parent + b"".join(changes)
