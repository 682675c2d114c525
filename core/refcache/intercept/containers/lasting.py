"""A listener that outlives jobs, for an agent that has no hook to start one. It lasts as long as the watcher.

The folder has two parts. Containers mount `scripts` read-only, so that no job can change the `git` of the
next. They mount `claims` writable, since a fetch claims its pipes by making a file there.
"""

from __future__ import annotations

import os
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

from refcache.base.system.files import is_real_dir, remove, scan
from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER
from refcache.intercept import exec_path
from refcache.intercept.containers.lifetime import address_for
from refcache.intercept.containers.listener import Listener, write_scripts
from refcache.intercept.containers.slots import CLAIMS, Slots
from refcache.intercept.shells import python_words
from refcache.store.directory import Store
from refcache.store.watchers import running_watcher

SCRIPTS = "scripts"
SWITCH = "on"  # `setup --undo` deletes this file
_CHECK_SECONDS = 2


def keep_served(folder: Path, cache_dir: Path) -> None:
    """Start a listener, unless the folder has one."""
    with socket.socket(socket.AF_UNIX) as probe:
        try:
            probe.bind(address_for(str(folder)))
        except OSError:
            return
    command = [*python_words(__name__, "m.main()"), str(cache_dir), str(folder)]
    no_output = [(os.POSIX_SPAWN_OPEN, number, os.devnull, os.O_RDWR, 0) for number in (0, 1, 2)]
    os.posix_spawn(command[0], command, os.environ, file_actions=no_output, setsid=True)


def main() -> None:
    store, folder = Store(Path(sys.argv[1])), Path(sys.argv[2])

    def end_if_unwanted(*_: object) -> None:
        if not (running_watcher(store) and (folder / SWITCH).exists()):
            sys.exit()

    # Jobs can write the folder, so it is served with their user's rights and no more.
    owner = folder.lstat()
    if os.geteuid() == 0 and owner.st_uid != 0:
        os.setgroups([])
        os.setgid(owner.st_gid)
        os.setuid(owner.st_uid)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    signal.signal(signal.SIGALRM, end_if_unwanted)
    signal.setitimer(signal.ITIMER_REAL, _CHECK_SECONDS, _CHECK_SECONDS)
    # A listener ends after a day. Starting anew then clears the claims that have piled up.
    while all(is_real_dir(folder / name) for name in (SCRIPTS, CLAIMS)):
        _serve(folder, store.root)


def _serve(folder: Path, cache_dir: Path) -> None:
    door = socket.socket(socket.AF_UNIX)
    door.bind(address_for(str(folder)))
    door.listen()
    programs = folder / SCRIPTS / SHIM_FOLDER
    for path in (programs, *scan(folder / CLAIMS)):
        remove(os.fspath(path))
    (folder / SCRIPTS).chmod(0o755)
    (folder / CLAIMS).chmod(0o777)
    write_scripts(programs)
    slots = Slots(programs / EXEC_FOLDER)
    (programs / EXEC_FOLDER / CLAIMS).rmdir()
    (programs / EXEC_FOLDER / CLAIMS).symlink_to(f"../../../{CLAIMS}")
    listener = Listener(str(cache_dir), slots, door)
    try:
        listener.refill()
        (programs / EXEC_FOLDER / exec_path.SWITCH).touch()
        if caller := listener.serve():
            caller.close()
    finally:
        with suppress(OSError):
            (programs / EXEC_FOLDER / exec_path.SWITCH).unlink()
        listener.end(None)
