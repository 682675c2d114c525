"""A job's git in a container on a real engine, with `job start --containers` and without. Needs root."""

import shlex
import subprocess
import time
from contextlib import contextmanager

import pytest

from benchmarks.timing import REFCACHE, race, report
from tests.support import docker_images
from tests.support.docker import CLIENT, Engine
from tests.support.server import GitServer

PLAIN, THROUGH = "without refcache", "through the host's relay"


class Containers:
    CASES = ("containers",)

    def __init__(self, jobs):
        self.jobs, self.rounds = jobs, jobs.rounds
        self._job = jobs.folder / "container-job"

    def containers(self):
        try:
            with self._container():
                self._compare("In a container, depth 1, after a push", self._shallow, 0.7, self.rounds)
                self._compare(
                    "In a container, a full clone, after a push", self._full, 0.4, min(self.rounds, 3)
                )
                self._compare("In a container, a first job", self._shallow, 1.15, self.rounds, is_first=True)
                self._time_the_hook()
        except pytest.skip.Exception as reason:
            print(f"\nContainers are left out: that {reason}")

    @contextmanager
    def _container(self):
        folder, outer, name = self.jobs.folder, self.jobs.server, self.jobs.repo.path.name
        with Engine(folder / "engine") as engine, engine.network():
            self.server = GitServer(outer.root)
            self.server.latency, self.server.bandwidth = outer.latency, outer.bandwidth
            self._url = f"{self.server.url}/{name}"
            image = engine.add_image("git", docker_images.busybox_with_git())
            running = engine.run("--detach", f"--volume={folder}:{folder}", image, "tail", "-f", "/dev/null")
            self._step = [CLIENT, "--host", engine.host, "exec", running, "sh", "-ec"]
            yield
            self._end_job(self.jobs.fresh())
            self.server.close()

    def _shallow(self):
        """As actions/checkout does it."""
        path, commit = self.jobs.fresh(), self.jobs.repo.rev()
        fetch = f"git fetch -q --no-tags --depth=1 origin +{commit}:refs/remotes/origin/main"
        start = f"git init -q {path}; cd {path}; git remote add origin {self._url}"
        return f"{start}; {fetch}; git checkout -q --force -B main origin/main"

    def _full(self):
        return f"git clone -q {self._url} {self.jobs.fresh()}"

    def _start_job(self, cache):
        """Returns the start of a shell line."""
        command = [
            REFCACHE,
            "job",
            "start",
            self._job,
            "--containers",
            self.jobs.fresh(),
            "--cache-dir",
            cache,
        ]
        entry = subprocess.check_output(command, text=True).strip()
        time.sleep(0.3)  # a container takes longer than this to start
        return f"PATH={shlex.quote(entry)}:$PATH; "

    def _end_job(self, cache):
        subprocess.run([REFCACHE, "job", "end", self._job, "--cache-dir", cache], check=True)

    def _compare(self, title, line, limit, rounds, *, is_first=False):
        cache = self.jobs.fresh()

        def through():
            return [*self._step, self._start_job(self.jobs.fresh() if is_first else cache) + line()]

        def plain():
            self._end_job(cache)  # so that no pack is being kept meanwhile
            return [*self._step, line()]

        subprocess.run(through(), check=True, capture_output=True)
        results = race({THROUGH: through, PLAIN: plain}, rounds, self.server, self.jobs.repo.commit)
        report(title, results, {PLAIN: limit})

    def _time_the_hook(self):
        start = [REFCACHE, "job", "start", self._job, "--cache-dir", cache := self.jobs.fresh()]
        contenders = {
            "job start --containers": lambda: [*start, "--containers", self.jobs.fresh()],
            "job start": lambda: start,
        }
        report("Starting the relay", race(contenders, self.rounds, None, lambda: self._end_job(cache)), {})
