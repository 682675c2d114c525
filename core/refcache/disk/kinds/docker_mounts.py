"""The folders that Docker's containers mount.

The kernel shows only the mounts of running containers. But a full disk can stop a service's container, and it
still needs its folders.
"""

from __future__ import annotations

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.reasons import Reason
from refcache.base.system.files import read_record, scan, whole_number
from refcache.base.units import DAY, format_time
from refcache.disk.host import LocalHost
from refcache.disk.kinds.docker_kind import record_of, records_folder, sockets_of, write_record
from refcache.docker.connection import EngineError, RefusedError, SlowEngineError
from refcache.docker.engine import Engine

FRESH_SECONDS = 1.0  # how long an answer is reused, so that 500 removals don't ask 500 times
_AFTER_A_HANG_SECONDS = 30
_PATIENCE_SECONDS = 8  # a job may be waiting for room
_STOPPED_ENGINE_COUNTS = 7 * DAY  # after that, an engine with no socket is taken to be uninstalled
_PART = "mounts"


class _Answer(NamedTuple):
    mounts: dict[str, str]  # the container's name for each path
    time: float = 0


def why_a_container_needs(folder: Path, host: LocalHost) -> Reason | None:
    for answer in _answers(host):
        for path, container in answer.mounts.items():
            if f"{path}/".startswith(f"{folder}/"):
                return Reason.in_use(f"the container {container} mounts it")
    return None


def note_mounts(engine: Engine, host: LocalHost) -> _Answer:
    """Ask the engine for its containers' mounts, and record them for use when it doesn't answer."""
    answer = _Answer(_read_mounts(engine), time.time())
    recorded = _recorded(engine.path, host)
    if answer.mounts != recorded.mounts or (answer.mounts and answer.time - recorded.time > DAY):
        record = {"socket": engine.path, "time": int(answer.time), "mounts": answer.mounts}
        with suppress(OSError):
            write_record(engine.path, host, record, _PART)
    return answer


def _read_mounts(engine: Engine) -> dict[str, str]:
    """Return the mounted folders, with their containers' names.

    A stopped container with no restart policy is taken to be left over from a build, and is ignored.
    """
    mounts = {}
    for container in engine.containers():
        if container.binds and (not container.stopped or engine.container_restarts(container.id)):
            mounts.update(dict.fromkeys(map(os.path.realpath, container.binds), container.name))
    return mounts


def _answers(host: LocalHost) -> list[_Answer]:
    """Return the latest answer of each engine. An engine whose answer is too old is asked again."""
    if _PART not in host.lasting:
        sockets = {*sockets_of(host), *_stopped_engines(host)}
        host.lasting[_PART] = dict.fromkeys(sorted(sockets), (0.0, None))
    known: dict[str, tuple[float, _Answer | None]] = host.lasting[_PART]
    for socket, (next_question, last) in known.items():
        if time.monotonic() >= next_question:
            known[socket] = _ask(socket, last, host)
    return [answer for _, answer in known.values() if answer]


def _ask(socket: str, last: _Answer | None, host: LocalHost) -> tuple[float, _Answer]:
    """Ask an engine for its mounts. Return when to ask again, and the answer to use until then."""
    try:
        try:
            answer = note_mounts(Engine(socket, host.work, _PATIENCE_SECONDS), host)
        except RefusedError:
            answer = note_mounts(Engine(socket, host.work, _PATIENCE_SECONDS), host)
    except EngineError as error:
        last = last or _recorded(socket, host)
        outcome = (
            f"refcache uses its answer from {format_time(last.time)} to know which folders containers mount."
            if last.time
            else "refcache can't tell which folders its stopped containers mount."
        )
        host.note_unanswered(socket, f"{error.message.removesuffix('.')}. So {outcome}")
        return time.monotonic() + (_AFTER_A_HANG_SECONDS if isinstance(error, SlowEngineError) else 0), last
    return time.monotonic() + FRESH_SECONDS, answer


def _recorded(socket: str, host: LocalHost) -> _Answer:
    """Return the engine's latest recorded answer, from any of the caches of this machine's runners."""
    answers = (_parse(read_record(record_of(socket, store, _PART))) for store in host.caches)
    return max(answers, key=lambda answer: answer.time)


def _parse(record: dict[str, object]) -> _Answer:
    mounts, moment = record.get("mounts"), whole_number(record.get("time")) or 0
    if not isinstance(mounts, dict):
        return _Answer({})
    return _Answer({path: str(name) for path, name in mounts.items()}, min(moment, time.time()))


def _stopped_engines(host: LocalHost) -> list[str]:
    """The sockets of engines that have stopped lately.

    Their sockets are gone, but their containers will come back.
    """
    sockets = []
    for store in host.caches:
        with suppress(OSError):
            for file in scan(records_folder(store)):
                record = read_record(file.path) if file.name.endswith(f".{_PART}.json") else {}
                socket, answer = str(record.get("socket")), _parse(record)
                is_recent = time.time() - answer.time < _STOPPED_ENGINE_COUNTS
                is_this_machines = file.name == record_of(socket, store, _PART).name
                if answer.mounts and is_recent and is_this_machines and host.may_look_at(socket):
                    sockets.append(socket)
    return sockets
