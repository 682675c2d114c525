"""Getting onto the PATH of a GitHub job's container, which only `GITHUB_PATH` can do.

The runner passes those entries on as they are, and to steps on the host too, where they lead nowhere.
"""

from __future__ import annotations

import json
import os
import selectors
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from refcache.base.events import Work
from refcache.base.system.files import remove
from refcache.docker.connection import Connection, EngineError
from refcache.docker.sockets import find_sockets
from refcache.git.environment import SHIM_FOLDER
from refcache.intercept.containers.lifetime import start_listener

_WORK = "/__w"  # where the runner mounts its work folder
# Our `git` must not show in an image that has none, or `command -v git || apt-get install git` skips the
# install. So each entry is a link that leads through a folder where git keeps its programs.
_GIT_CORES = ("/usr/lib/git-core", "/usr/libexec/git-core", "/usr/local/libexec/git-core")
# In an image that sets no PATH, the runner makes our entries the whole PATH. For such a container these
# spare ones come to lead to Docker's default.
_USUAL = ("usr/local/sbin", "usr/local/bin", "usr/sbin", "usr/bin", "sbin", "bin")
_ROOT = "root"
_INSPECT_SECONDS = 10


def _inside(folder: Path) -> str:
    """The folder is in the runner's temporary one, and that in its work folder."""
    return f"{_WORK}/{folder.parent.name}/{folder.name}"


def serve_job(cache_dir: Path, workspace: str, folder: Path, github_path: str) -> None:
    # The job's container sees the folder's parent too, and may have left a link in its place.
    if folder.is_symlink():
        folder.unlink()
    start_listener(cache_dir, workspace, folder, agents_module=__name__)
    entries = [f"git-{number}/{SHIM_FOLDER}" for number in range(len(_GIT_CORES))]
    entries += (f"{_ROOT}/{usual}" for usual in _USUAL)
    with open(github_path, "a") as file:  # its last line comes first on PATH
        file.write("\n" + "".join(f"{_inside(folder)}/{entry}\n" for entry in reversed(entries)))


def prepare(folder: Path, cache_dir: Path) -> Callable[[], None]:
    """Makes the entries. Returns the watch for the job's container, to run in a process of its own."""
    remove(folder / _ROOT)
    for number, core in enumerate(_GIT_CORES):
        remove(parent := folder / f"git-{number}")
        parent.mkdir()
        parent.chmod(0o755)
        (parent / SHIM_FOLDER).symlink_to(f"{core}/../../../..{_inside(folder)}/{SHIM_FOLDER}")
    held = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    return partial(_watch, held, folder.parent.parent, cache_dir, time.time())


def _watch(folder: int, work: Path, cache_dir: Path, since: float) -> None:
    """The runner creates, starts and inspects the container before its first step, which leaves time."""
    for engine, container in _created_containers(cache_dir, since):
        with suppress(EngineError, ValueError, LookupError, TypeError):
            answer = Connection(engine, Work()).ask("GET", f"/containers/{container}/json", _INSPECT_SECONDS)
            found = json.loads(answer.body)
            mounts = {mount["Destination"]: mount["Source"] for mount in found["Mounts"]}
            if os.path.realpath(mounts[_WORK]) == os.path.realpath(work):
                if not any(pair.startswith("PATH=") and pair[5:] for pair in found["Config"]["Env"] or ()):
                    # On the host this leads nowhere, so nothing that follows links can stray.
                    os.symlink(f"{_WORK}/..", _ROOT, dir_fd=folder)
                return


def _created_containers(cache_dir: Path, since: float) -> Iterator[tuple[str, str]]:
    """The engine and the id of each, as they come."""
    # Not on the hook's time.
    from refcache.store.directory import Store

    allowed = Store(cache_dir).may_look_at
    engines = find_sockets([os.environ], {os.geteuid(): Path.home()}, allowed)
    query = {"since": f"{since:.9f}", "filters": '{"type":["container"],"event":["create"]}'}
    with selectors.DefaultSelector() as selector:
        for engine in engines:
            with suppress(OSError):
                stream = Connection(engine, Work()).send("GET", "/events", _INSPECT_SECONDS, query)
                selector.register(stream, selectors.EVENT_READ, (engine, bytearray()))
        while selector.get_map():
            for key, _ in selector.select():
                (engine, unread), chunk = key.data, b""
                with suppress(OSError):
                    chunk = os.read(key.fd, 1 << 16)
                if not chunk:
                    selector.unregister(key.fileobj)
                *lines, unread[:] = (unread + chunk).split(b"\n")
                for line in lines:
                    with suppress(ValueError, LookupError, TypeError):  # the headers
                        yield engine, json.loads(line)["Actor"]["ID"]
