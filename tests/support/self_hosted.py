"""A self-hosted runner's directory, and jobs that are started as the runner's source starts them."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager

from tests.support.intercepting import shell
from tests.support.machine import REFCACHE

STARTED, COMPLETED = "ACTIONS_RUNNER_HOOK_JOB_STARTED", "ACTIONS_RUNNER_HOOK_JOB_COMPLETED"
SERVICE = "actions.runner.acme.runner-07.service"


class SelfHosted:
    def __init__(self, directory, *, service=True):
        self.directory, self.is_service = directory, service
        self.env, self.path, self.work = directory / ".env", directory / ".path", directory / "_work"
        self.workspace = self.work / "app/app"
        (directory / "bin").mkdir(parents=True)
        settings = {"agentName": "runner-07", "workFolder": "_work"}
        (directory / ".runner").write_text(json.dumps(settings), "utf-8-sig")
        self.env.write_text("LANG=C.UTF-8\n")
        self.configure()
        if service:
            (directory / ".service").write_text(f"{SERVICE}\n")

    def __fspath__(self):
        return str(self.directory)

    __str__ = __fspath__

    def configure(self):
        """What config.sh does to the PATH."""
        self.path.write_text(os.environ["PATH"] + "\n")

    def variables(self, encoding="utf-8-sig"):
        """What a runner that starts now gives its jobs."""
        lines = self.env.read_text(encoding, "replace").splitlines()
        service = {"PATH": self.path.read_text().rstrip("\n")} if self.is_service else {}
        return service | dict(line.split("=", 1) for line in lines if line.find("=") > 0)

    def job(self, line, variables=None):
        """Returns the exit status of each step, hooks included. The runner doesn't quote a hook's path."""
        job = {"GITHUB_WORKSPACE": str(self.workspace), "GITHUB_RUN_ID": "7"}
        variables = (variables or self.variables()) | job
        started, completed = (f'[ -z "${name}" ] || bash -e ${name}' for name in (STARTED, COMPLETED))
        return [shell(step, self.workspace, variables).returncode for step in (started, line, completed)]

    @contextmanager
    def listening(self, **variables):
        program = self.directory / "bin/Runner.Listener"
        shutil.copy(shutil.which("sleep"), program)
        with subprocess.Popen([program, "120"], env=os.environ | variables) as listener:
            try:
                yield
            finally:
                listener.kill()

    def diagnosis(self):
        """Doctor's verdict on this runner, and its words."""
        said = json.loads(
            subprocess.run([REFCACHE, "doctor", "--quick", "--json"], capture_output=True).stdout
        )
        (found,) = (finding for finding in said["findings"] if finding["path"] == str(self))
        return found["verdict"], found["message"]
