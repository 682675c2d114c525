"""Where an engine keeps its layers. We only need to know which disk that is, and read nothing there."""

from __future__ import annotations

import os
import re

from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import read_small
from refcache.base.system.processes import process_ids, read_status
from refcache.docker.objects import Info

_CONTAINERD_CONFIG = "/etc/containerd/config.toml"
_CONTAINERD_ROOT = "/var/lib/containerd"


class _Process(NamedTuple):
    pid: int
    parent: int
    program: str


def layer_folder(info: Info, listener: int) -> str:
    """The folder that holds the engine's image layers.

    `listener` is the process behind the engine's socket: dockerd, or the systemd that started it. Docker's
    API doesn't say where containerd's store is. If dockerd started containerd, the store is in Docker's
    folder. If containerd runs as a service of its own, it has its own folder.
    """
    if not info.uses_containerd:
        return info.root
    processes = _daemons()
    engines = [
        found for found in processes if found.program == "dockerd" and listener in (found.pid, found.parent)
    ]
    if not engines:
        hidden_service = info.root == "/var/lib/docker" and os.path.exists(_CONTAINERD_ROOT)
        return _CONTAINERD_ROOT if hidden_service else info.root
    containerds = {found.parent: found for found in processes if found.program == "containerd"}
    if engines[0].pid in containerds:
        return info.root
    beside = containerds.get(engines[0].parent)
    return _root_of(_arguments(beside.pid) if beside else [])


def _daemons() -> list[_Process]:
    found = []
    for pid in process_ids():
        if (status := read_status(pid)) and status.program in ("dockerd", "containerd"):
            found.append(_Process(int(pid), int(status.parent), status.program))
    return found


def _arguments(pid: int) -> list[str]:
    return re.split("[\0=]", os.fsdecode(read_small(f"/proc/{pid}/cmdline")))


def _root_of(arguments: list[str]) -> str:
    following = dict(zip(arguments, arguments[1:]))
    config = following.get("--config") or following.get("-c") or _CONTAINERD_CONFIG
    before_tables = re.split(r"(?m)^\s*\[", os.fsdecode(read_small(os.path.realpath(config))))[0]
    setting = re.search(r"""(?m)^\s*root\s*=\s*["']([^"'\0]+)""", before_tables)
    return following.get("--root") or (setting[1] if setting else _CONTAINERD_ROOT)
