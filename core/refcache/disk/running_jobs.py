"""Which jobs run on this machine now: a runner's workers, and the leases of other agents."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from refcache.agents.github.pipelines import Pipelines, read_pipelines
from refcache.agents.github.runner import LISTENER, MAPPINGS, WORKER, Runner, runner_of
from refcache.base.system.processes import Process, lineage, sees_processes_of
from refcache.base.system.users import JobUser
from refcache.disk.workspaces.lease_records import LeaseRecord, read_lease_records
from refcache.store.directory import Store
from refcache.store.workspace_leases import OWN

# A borrower's time is cut to the second, and the start of a process is known only roughly.
_CLOCK_SLACK = 1.1


class RunningJob(NamedTuple):
    runner: Runner | None  # None for another agent's
    uid: int
    started: float
    name: str


class Jobs:
    def __init__(
        self,
        store: Store,
        runners: Sequence[Runner],
        processes: dict[str, Process],
        starting: Path | None,
        skips: Callable[[str], bool],
    ) -> None:
        """`skips` says which files are about workspaces that don't matter to this look."""
        self._runners, self._processes, self._starting, self._skips = runners, processes, starting, skips
        written, self.damaged = read_lease_records(store, skips)
        self.dead_leases = [record for record in written if self._is_dead_lease(record)]
        self.records = [r._replace(leased=False) if r in self.dead_leases else r for r in written]
        self._ours = [r for r in self.records if r.host == os.uname().nodename and r.kind != OWN]
        self.leases = [record for record in self._ours if record.leased]

    @cached_property
    def pipelines(self) -> dict[Runner, Pipelines]:
        return {runner: read_pipelines(runner, self._skips) for runner in self._runners}

    @cached_property
    def workers(self) -> dict[str, RunningJob]:
        """By process id, and with those that wait in our start hook."""
        return {
            process.pid: RunningJob(runner, runner.user.uid, process.started, self._job_on(runner))
            for process, runner in self._processes_of(WORKER)
        }

    @cached_property
    def running(self) -> list[RunningJob]:
        waiting = self._waiting_workers()
        jobs = [job for pid, job in self.workers.items() if pid not in waiting]
        for record in self.leases:
            runner = self._runner_around(record.root)
            # A runner's job is in the list already if we see its worker.
            if record.root != self._starting and runner not in self._running_runners:
                jobs.append(RunningJob(runner, record.uid, record.time, record.job or "a job"))
        return jobs

    def has_ended(self, folder: Path, since: float, *, same_view: bool) -> bool:
        """Whether the job that took a lease in this folder at that time is known to be gone.

        A worker that dies runs no hook, so it can't say so itself. `same_view` tells whether the job
        saw the machine as we do. If it did, we would see its worker too.
        """
        runner = self._runner_around(folder)
        if not (runner and runner.work_folder and os.path.isdir(runner.work_folder / MAPPINGS)):
            return False
        if runner not in self._running_runners and not (same_view and sees_processes_of(runner.user)):
            return False
        workers = (process for process, its_runner in self._processes_of(WORKER) if its_runner == runner)
        return not any(worker.started <= since + _CLOCK_SLACK for worker in workers)

    def can_see(self, runner: Runner) -> bool:
        """Whether we would see its worker, if it had one. From another container we wouldn't."""
        if runner in self._running_runners:
            return True
        from_here = (r for r in self._ours if r.same_view and self._runner_around(r.root) == runner)
        return any(from_here) and sees_processes_of(runner.user)

    def worker_around(self, folder: Path) -> RunningJob | None:
        """The job of the runner that this folder belongs to."""
        runner = self._runner_around(folder)
        return next((job for job in self.workers.values() if job.runner == runner), None)

    def _is_dead_lease(self, record: LeaseRecord) -> bool:
        if not record.leased or record.kind == OWN or record.host != os.uname().nodename:
            return False
        return not record.by_hand and self.has_ended(record.root, record.time, same_view=record.same_view)

    @property
    def agents(self) -> list[JobUser]:
        """The users whose jobs have left records."""
        return [record.user for record in self._ours if record.user and record.same_view]

    def last_seen(self, uid: int) -> float:
        """When a job of this user last started or ended."""
        times = [record.time for record in self._ours if record.uid == uid]
        for runner, pipelines in self.pipelines.items():
            if runner.user.uid == uid:
                times += (found.last_run for found in pipelines.found)
        return max(times, default=0)

    def _processes_of(self, program: str) -> list[tuple[Process, Runner]]:
        return self._runners_processes[program]

    @cached_property
    def _runners_processes(self) -> dict[str, list[tuple[Process, Runner]]]:
        known = {runner: runner for runner in self._runners}
        found: dict[str, list[tuple[Process, Runner]]] = {LISTENER: [], WORKER: []}
        for process in self._processes.values() if known else ():
            for program, processes in found.items():
                if (runner := runner_of(process, program)) and runner in known:
                    processes.append((process, known[runner]))
        return found

    @cached_property
    def _running_runners(self) -> set[Runner]:
        return {runner for program in (LISTENER, WORKER) for _, runner in self._processes_of(program)}

    def _runner_around(self, folder: Path) -> Runner | None:
        around = (r for r in self._runners if r.work_folder and folder.is_relative_to(r.work_folder))
        return next(around, None)

    def _job_on(self, runner: Runner) -> str:
        names = (r.job for r in reversed(self.leases) if self._runner_around(r.root) == runner)
        return next(filter(None, names), f"a job on {runner.name}")

    def _waiting_workers(self) -> set[str]:
        waiting = set()
        for process in self._processes.values() if self.workers else ():
            words = process.arguments
            if ("job", "start") in zip(words, words[1:]) and "refcache" in " ".join(words):
                for above in lineage(process.pid, self._processes):
                    if above.pid in self.workers:
                        waiting.add(above.pid)
                    # The script of a step is in _temp, and a hook's is not.
                    if above.pid in self.workers or any("/_temp/" in w for w in above.arguments[:5]):
                        break
        return waiting
