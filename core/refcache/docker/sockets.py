"""Where engines listen. Only unix sockets count: an engine behind TCP or SSH fills another machine's disk."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from refcache.base.system.files import read_record, scan

_USUAL = ("/var/run/docker.sock", "/run/docker.sock", "/run/podman/podman.sock")
_IN_RUNTIME_FOLDER = ("docker.sock", "podman/podman.sock")


def find_sockets(
    environments: Iterable[Mapping[str, str]], homes: Mapping[int, Path], allowed: Callable[[Path], bool]
) -> list[str]:
    """Return the sockets that docker or podman would use in these environments or as these users.

    Each socket is listed once.
    """
    places = list(_USUAL)
    for variables in environments:
        places += _socket_of(variables.get("DOCKER_HOST")) + _socket_of(variables.get("CONTAINER_HOST"))
        if runtime := variables.get("XDG_RUNTIME_DIR"):
            places += (f"{runtime}/{name}" for name in _IN_RUNTIME_FOLDER)
        if (config := variables.get("DOCKER_CONFIG")) and allowed(Path(config)):
            places += _of_contexts(Path(config))
    for uid, home in homes.items():
        places += (f"/run/user/{uid}/{name}" for name in _IN_RUNTIME_FOLDER)
        places.append(f"{home}/.docker/run/docker.sock")
        places += _of_contexts(home / ".docker")
    real = dict.fromkeys(os.path.realpath(place) for place in places if _is_path(place))
    return [path for path in real if allowed(Path(path)) and _is_socket(path)]


def _socket_of(address: object) -> list[str]:
    return [address[len("unix://") :]] if isinstance(address, str) and address.startswith("unix://") else []


def _of_contexts(config: Path) -> Iterator[str]:
    try:
        contexts = scan(config / "contexts/meta")
    except OSError:
        return
    for context in contexts:
        endpoints = read_record(f"{context.path}/meta.json").get("Endpoints")
        if isinstance(endpoints, dict) and isinstance(docker := endpoints.get("docker"), dict):
            yield from _socket_of(docker.get("Host"))


def _is_path(text: str) -> bool:
    return text.startswith("/") and text.isprintable()


def _is_socket(path: str) -> bool:
    try:
        return stat.S_ISSOCK(os.stat(path).st_mode)
    except OSError:
        return False
