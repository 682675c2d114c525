"""Finding the process that runs the job which called us."""

from __future__ import annotations

from refcache.base.system.processes import Process, all_processes, ancestors


def _is_a_worker(process: Process) -> bool:
    return any(word.endswith("Runner.Worker") for word in process.arguments[:2])


def worker_above_us() -> Process | None:
    return next(filter(_is_a_worker, ancestors()), None)


def running_workers() -> list[Process]:
    return list(filter(_is_a_worker, all_processes().values()))
