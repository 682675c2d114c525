"""Which jobs run on this machine now: a runner's workers, and the leases of other agents."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from refcache.disk.workspaces.lease_records import LeaseRecord, read_lease_records
from refcache.runners.pipelines import Pipelines, read_pipelines
from refcache.runners.runner import LISTENER, WORKER, Runner, runner_of
from refcache.store.directory import Store
from refcache.store.workspace_leases import OWN
from refcache.system.processes import Process, lineage
from refcache.system.users import JobUser


class RunningJob(NamedTuple):
    runner: Runner | None  # None for another agent's
    uid: int
    started: float
    name: str


class Jobs:
    def __init__(
        self, store: Store, runners: Sequence[Runner], processes: dict[str, Process], starting: Path | None
    ) -> None:
        self._runners, self._processes, self._starting = runners, processes, starting
        self.records, self.damaged = read_lease_records(store)
        self._ours = [r for r in self.records if r.host == os.uname().nodename and r.kind != OWN]

    @cached_property
    def pipelines(self) -> dict[Runner, Pipelines]:
        return {runner: read_pipelines(runner) for runner in self._runners}

    @cached_property
    def workers(self) -> dict[str, RunningJob]:
        """By process id, and with those that wait in our start hook."""
        found = ((process, runner_of(process, WORKER)) for process in self._processes.values())
        return {
            process.pid: RunningJob(runner, runner.user.uid, process.started, self._job_on(runner))
            for process, runner in found
            if runner in self._runners and runner
        }

    @cached_property
    def running(self) -> list[RunningJob]:
        waiting = self._waiting_workers()
        jobs = [job for pid, job in self.workers.items() if pid not in waiting]
        # Where we see a runner's listener, its workers are the truth: a killed job leaves its lease.
        seen = {runner_of(process, LISTENER) for process in self._processes.values()}
        seen |= {job.runner for job in self.workers.values()}
        for record in self._ours:
            runner = self._runner_around(record)
            if record.leased and record.root != self._starting and not (runner and runner in seen):
                jobs.append(RunningJob(runner, record.uid, record.time, record.job or "a job"))
        return jobs

    @property
    def agents(self) -> list[JobUser]:
        """The users whose jobs have left records."""
        return [record.user for record in self._ours if record.user and record.same_view]

    def stamp(self, uid: int) -> str:
        times = [record.time for record in self._ours if record.uid == uid]
        for runner, pipelines in self.pipelines.items():
            times += (found.last_run for found in pipelines.found if runner.user.uid == uid)
        busy = sorted(job.name for job in self.running if job.uid == uid)
        return f"{max(times, default=0)} {busy}"

    def _runner_around(self, record: LeaseRecord) -> Runner | None:
        folders = ((runner, pipelines.work_folder) for runner, pipelines in self.pipelines.items())
        return next((runner for runner, work in folders if work and record.root.is_relative_to(work)), None)

    def _job_on(self, runner: Runner) -> str:
        names = (r.job for r in reversed(self._ours) if r.leased and self._runner_around(r) == runner)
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
