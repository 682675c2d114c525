"""Runs the job's `git-lfs fetch`, `pull` or `filter-process`, and learns which objects it is about to need.

Every checkout of LFS files starts this, so the rest of refcache is loaded only once an object is missing.
"""

from __future__ import annotations

import os
import sys

from refcache.base.lean_typing import TYPE_CHECKING
from refcache.intercept.host import spawn
from refcache.intercept.packets import FLUSH, GarbledError, HungUpError, Peer, Pipes

if TYPE_CHECKING:
    from refcache.intercept.lfs.sharing import Sharing

_POINTER_START = b"version https://git-lfs.github.com/spec/v1\n"
_LONGEST_POINTER = 1024


def main() -> None:
    """Run git-lfs. The arguments are the cache, the scripts' folder and the real git-lfs's command.

    The script passes the job's stderr as file descriptor 9.
    """
    os.dup2(9, 2)
    os.close(9)
    cache_dir, _, *command = sys.argv[1:]
    status = 1
    try:
        wrapper = _Wrapper(cache_dir, command)
        status = wrapper.run_filter() if command[1] == "filter-process" else wrapper.run_download()
    except OSError as error:
        print(f"refcache: Can't run {command[0]}. {error.strerror}.", file=sys.stderr, flush=True)
    finally:
        os._exit(status)


class _Wrapper:
    def __init__(self, cache_dir: str, command: list[str]) -> None:
        self._cache_dir, self._command = cache_dir, command
        self._sharing: Sharing | None = None
        self._has_tried_the_cache = False
        self._pid = 0

    def run_download(self) -> int:
        """For `fetch` and `pull`. Returns git-lfs's exit status."""
        if sharing := self._open_cache():
            sharing.provide_for_download(self._command[1:])
        self._pid = spawn(self._command, [], {})
        return self._finish()

    def run_filter(self) -> int:
        """Only git's requests pass through us. The files go from git-lfs straight to git."""
        their_input, our_output = os.pipe()
        self._pid = spawn(self._command, [(os.POSIX_SPAWN_DUP2, their_input, 0)], {})
        os.close(their_input)
        git_lfs = Peer(Pipes(-1, our_output))
        try:
            self._pass_requests(Peer(Pipes(0, -1), on_behalf_of=git_lfs), git_lfs)
        except HungUpError:
            git_lfs.end_input()
        return self._finish()

    def _pass_requests(self, git: Peer, git_lfs: Peer) -> None:
        """A request is a list of headers and then the file, each up to a flush. See gitattributes(5)."""
        wants_content = is_in_headers = False
        try:
            while True:
                packet = git.packet()
                if packet[4:].rstrip(b"\n") == b"command=smudge":
                    wants_content = is_in_headers = True
                elif packet == FLUSH and is_in_headers:
                    is_in_headers = False
                elif wants_content and not is_in_headers:
                    wants_content = False
                    self._provide_for_smudge(packet[4:])
                git_lfs.send(packet)
        except GarbledError:
            while True:
                git_lfs.send(git.some())

    def _provide_for_smudge(self, content: bytes) -> None:
        if not (pointer := read_pointer(content)):
            return
        oid, size = pointer
        usual_place = f"{os.environ.get('GIT_DIR', '.git')}/lfs/objects/{oid[:2]}/{oid[2:4]}/{oid}"
        if not os.path.exists(usual_place) and (sharing := self._open_cache()):
            sharing.provide_for_smudge(oid, size)

    def _open_cache(self) -> Sharing | None:
        if not self._has_tried_the_cache:
            self._has_tried_the_cache = True
            try:
                from refcache.intercept.lfs.sharing import Sharing
            except Exception:  # refcache is half uninstalled, or is being upgraded
                return None
            self._sharing = Sharing.open(self._cache_dir, self._command, self._end_git_lfs)
        return self._sharing

    def _end_git_lfs(self) -> None:
        if self._pid:
            os.kill(self._pid, 15)

    def _finish(self) -> int:
        status = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        self._pid = 0
        if self._sharing:
            self._sharing.finish()
        return status if status >= 0 else 128 - status


def read_pointer(content: bytes) -> tuple[str, int] | None:
    """The object's id and size, if this is an LFS pointer to a file that isn't empty."""
    if len(content) >= _LONGEST_POINTER or not content.startswith(_POINTER_START):
        return None
    fields = {name: value for name, _, value in (line.partition(b" ") for line in content.split(b"\n"))}
    oid, size = fields.get(b"oid", b"").removeprefix(b"sha256:"), fields.get(b"size", b"")
    if len(oid) == 64 and set(oid) <= set(b"0123456789abcdef") and size.isdigit() and int(size):
        return oid.decode(), int(size)
    return None
