"""Starts and ends a job's listener. The container can change the shared folder, so we end it by a socket."""

from __future__ import annotations

import _socket
import os
import sys
import zlib
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import InputError, RefcacheError

READY = b"ready\n"
_START_SECONDS = 10
_END_SECONDS = 2  # the most that a job waits for a pack to be kept


def address_for(job: str) -> bytes:
    """An abstract socket's name. It has no file, and disappears with its process."""
    name = os.fsencode(os.path.abspath(job))
    return b"\0refcache-%d-%08x%08x" % (os.geteuid(), zlib.crc32(name), zlib.adler32(name))


def start_listener(cache_dir: Path, job: str, folder: Path, *, agents_module: str = "") -> None:
    """Returns once a fetch through the folder would be answered.

    If an agent needs more in the folder, the listener calls `prepare(folder, cache_dir)` of `agents_module`.
    """
    import select
    import subprocess

    from refcache.base.system.files import remove
    from refcache.git.environment import SHIM_FOLDER
    from refcache.intercept.exec_path import require_usable
    from refcache.intercept.shells import python_words

    if sys.platform != "linux":
        raise InputError("Named pipes reach a container only on Linux.")
    require_usable(folder, cache_dir)
    end_listener(job)
    remove(folder / SHIM_FOLDER)
    if not folder.exists():
        folder.mkdir(parents=True)
        folder.chmod(0o755)
    # The listener forks first, so that it is no child of the hook.
    start = python_words("refcache.intercept.containers.listener", "import os; os.fork() or m.main()")
    command = [*start, str(cache_dir), str(folder), agents_module]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, cwd="/", start_new_session=True
    ) as process:
        assert process.stdin and process.stdout
        with suppress(BrokenPipeError), process.stdin:
            process.stdin.write(os.fsencode(os.path.abspath(job)))
        said = b""
        while select.select([process.stdout], [], [], _START_SECONDS)[0]:
            if not (chunk := os.read(process.stdout.fileno(), 4096)):
                break
            said += chunk
        process.kill()
    if not said.endswith(READY):
        reason = os.fsdecode(said).strip().rpartition("\n")[2] or "It gave no answer."
        raise RefcacheError(f"The relay for containers did not start. {reason}")


def end_listener(job: str) -> None:
    """This runs at the end of every job, so it avoids the `socket` module, which is slow to import."""
    caller = _socket.socket(_socket.AF_UNIX)
    with suppress(OSError):
        caller.settimeout(_END_SECONDS)
        caller.connect(address_for(job))
        caller.recv(1)
    caller.close()
