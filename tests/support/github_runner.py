"""A GitHub runner's folder and processes, as the runner's source lays them out. It has never had refcache."""

import json
import os
import random
import shutil
import subprocess
import time
from datetime import datetime, timezone

from refcache.base.units import DAY
from tests.support.machine import wait_for


def backdate(top, days):
    then = time.time() - days * DAY
    for path in (*top.rglob("*"), top):
        os.utime(path, (then, then), follow_symlinks=False)


class FakeRunner:
    def __init__(self, folder, user=None, work=None):
        """`work` is a folder elsewhere that `_work` is a link to."""
        self.directory, self.user = folder, user
        self.work = work or folder / "_work"
        self.worker = self.listener = None
        (folder / "bin").mkdir(parents=True)
        self.work.mkdir(parents=True, exist_ok=True)
        if work:
            (folder / "_work").symlink_to(work)
        settings = {"agentName": folder.name, "gitHubUrl": "http://127.0.0.1:1/acme", "workFolder": "_work"}
        (folder / ".runner").write_text(json.dumps(settings, indent=2), encoding="utf-8-sig")
        (folder / ".credentials").write_text("{}")
        (folder / "config.sh").write_text("")
        self.give(folder, self.work)

    def give(self, *paths):
        if self.user not in (None, os.geteuid()):
            subprocess.run(["chown", "-hR", f"{self.user}:{self.user}", *paths], check=True)

    def mapping(self, repository):
        return self.work / "_PipelineMapping" / repository / "PipelineFolder.json"

    def note_run(self, repository, days=0, **changes):
        """What the worker does as a job starts. Returns the workspace."""
        name = repository.partition("/")[2]
        when = datetime.fromtimestamp(time.time() - days * DAY, timezone.utc)
        record = {
            "repositoryName": repository,
            "pipelineDirectory": name,
            "workspaceDirectory": f"{name}/{name}",
            "lastRunOn": when.strftime("%m/%d/%Y %H:%M:%S +00:00"),
        }
        self.mapping(repository).parent.mkdir(parents=True, exist_ok=True)
        self.mapping(repository).write_text(json.dumps(record | changes, indent=2), encoding="utf-8-sig")
        new = not (self.work / name / name).exists()
        (self.work / name / name).mkdir(parents=True, exist_ok=True)
        self.give(self.work / "_PipelineMapping", *[self.work / name] * new)
        return self.work / name / name

    def workspace(self, repository, days=3, size=0):
        """That of a job which ran so long ago, and left `size` bytes."""
        path = self.note_run(repository, days)
        (path / "README").write_text(repository)
        (path / "output").write_bytes(random.Random(repository).randbytes(size))
        self.give(path.parent)
        backdate(path.parent, days)
        return path

    def start(self, name, env=None):
        """A process with the name and the folder of one of the runner's."""
        user = {} if self.user in (None, os.geteuid()) else {"user": self.user, "group": self.user}
        program = str(self.directory / "bin" / name)
        process = subprocess.Popen(
            [program],
            executable=shutil.which("cat"),
            stdin=subprocess.PIPE,
            cwd=self.directory,
            env=env,
            **user,
        )
        wait_for(lambda: subprocess.getoutput(f"cat /proc/{process.pid}/cmdline").startswith(program))
        return process

    def listen(self, env=None):
        self.listener = self.start("Runner.Listener", None if env is None else os.environ | env)

    def start_job(self, repository):
        self.end_job()
        self.worker = self.start("Runner.Worker")
        return self.note_run(repository)

    def end_job(self):
        if self.worker:
            self.worker.kill()
            self.worker.communicate()
        self.worker = None

    def close(self):
        self.end_job()
        if self.listener:
            self.listener.kill()
            self.listener.communicate()
        self.listener = None
