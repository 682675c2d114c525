"""Putting our `git` on the PATH of a GitHub job's container, which only `GITHUB_PATH` can do.

The runner passes those entries on unchanged. Steps on the host get them too, but the paths don't exist there.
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
# Our `git` must not be found in an image that has no git, or `command -v git || apt-get install git` would
# skip the install. So each entry is a symlink whose target passes through one of these folders, which exist
# only if git is installed.
_GIT_CORES = ("/usr/lib/git-core", "/usr/libexec/git-core", "/usr/local/libexec/git-core")
# In an image that sets no PATH, the runner makes our entries the whole PATH. So we also add these folders
# below `_ROOT`. For such a container, `_watch` creates `_ROOT` as a link to /, which gives it Docker's
# default PATH.
_USUAL = ("usr/local/sbin", "usr/local/bin", "usr/sbin", "usr/bin", "sbin", "bin")
_ROOT = "root"
_INSPECT_SECONDS = 10


def _inside(folder: Path) -> str:
    """Return the folder's path inside the job's container.

    The folder is in the runner's temporary folder, which is in its work folder.
    """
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
    """Create the links that the PATH entries name.

    Return a function that watches for the job's container. Run it in a process of its own.
    """
    remove(folder / _ROOT)
    for number, core in enumerate(_GIT_CORES):
        remove(parent := folder / f"git-{number}")
        parent.mkdir()
        parent.chmod(0o755)
        (parent / SHIM_FOLDER).symlink_to(f"{core}/../../../..{_inside(folder)}/{SHIM_FOLDER}")
    held = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    return partial(_watch, held, folder.parent.parent, cache_dir, time.time())


def _watch(folder: int, work: Path, cache_dir: Path, since: float) -> None:
    """Wait for the job's container. If it has no PATH, create the link that gives it Docker's default.

    There is time for this, because the runner creates, starts and inspects the container before its first
    step.
    """
    for engine, container in _created_containers(cache_dir, since):
        with suppress(EngineError, ValueError, LookupError, TypeError):
            answer = Connection(engine, Work()).ask("GET", f"/containers/{container}/json", _INSPECT_SECONDS)
            found = json.loads(answer.body)
            mounts = {mount["Destination"]: mount["Source"] for mount in found["Mounts"]}
            if os.path.realpath(mounts[_WORK]) == os.path.realpath(work):
                if not any(pair.startswith("PATH=") and pair[5:] for pair in found["Config"]["Env"] or ()):
                    # On the host this link is dangling, so a program that follows links can't leave the
                    # folder through it.
                    os.symlink(f"{_WORK}/..", _ROOT, dir_fd=folder)
                return


def _created_containers(cache_dir: Path, since: float) -> Iterator[tuple[str, str]]:
    """Yield the engine's socket and the container's id, each time that a container is created."""
    # Import this here, so that the hook doesn't wait for it.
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
                    # Skip lines that aren't events, such as the HTTP headers.
                    with suppress(ValueError, LookupError, TypeError):
                        yield engine, json.loads(line)["Actor"]["ID"]
