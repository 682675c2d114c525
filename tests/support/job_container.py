"""A GitHub job in a container, with the hooks, mounts and variables that the runner's source gives it."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager

from tests.support.docker import CLIENT
from tests.support.intercepting import shell
from tests.support.self_hosted import COMPLETED, STARTED


class JobContainer:
    def __init__(self, engine, name, prepended):
        self._engine, self.name = engine, name
        env = json.loads(engine.docker("inspect", "--format={{json .Config.Env}}", name)) or []
        own = [pair[5:] for pair in env if pair.startswith("PATH=")]
        self._path = ["--env", "PATH=" + ":".join([*prepended, *own])] if prepended else []

    def command(self, *words, variables=None):
        settings = [f"--env={name}={value}" for name, value in (variables or {}).items()]
        step = ["exec", "-i", "--workdir=/__w/app/app", *settings, *self._path, self.name, *words]
        return [CLIENT, "--host", self._engine.host, *step]

    def run(self, *words, variables=None):
        """Returns what the step printed."""
        command = self.command(*words, variables=variables)
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=100)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def step(self, line):
        return self.run("sh", "-ec", line)


@contextmanager
def container_job(runner, engine, image, *options, variables=None):
    """`options` are the workflow's, for `docker create`."""
    temp = runner.work / "_temp"
    shutil.rmtree(temp, ignore_errors=True)
    places = {"/__w": runner.work, "/__w/_temp": temp, "/github/home": temp / "_github_home"}
    for folder in (*places.values(), runner.workspace, temp / "_runner_file_commands"):
        folder.mkdir(parents=True, exist_ok=True)
    (added := temp / "_runner_file_commands/add_path").touch()
    job = {
        "GITHUB_WORKSPACE": runner.workspace,
        "RUNNER_TEMP": temp,
        "GITHUB_PATH": added,
        "GITHUB_RUN_ID": 7,
    }
    job |= engine.environment | {"REFCACHE_ONLY_UNDER": engine.folder} | (variables or {})
    env = runner.variables() | {name: str(value) for name, value in job.items()}

    def hook(name):
        done = shell(f'[ -z "${name}" ] || bash -e ${name}', runner.workspace, env)
        assert done.returncode == 0 and "warning" not in done.stderr, done.stderr

    hook(STARTED)
    mounts = [f"--volume={source}:{target}" for target, source in places.items()]
    settings = ["--env=HOME=/github/home", "--env=GITHUB_ACTIONS=true", "--env=CI=true", "--network=host"]
    name = f"job-{os.urandom(6).hex()}"
    try:
        engine.docker(
            "create",
            f"--name={name}",
            *options,
            *settings,
            *mounts,
            "--entrypoint=tail",
            image,
            "-f",
            "/dev/null",
        )
        engine.docker("start", name)
        engine.docker("ps", "--all", f"--filter=name={name}", "--filter=status=running")
        yield JobContainer(engine, name, added.read_text().split()[::-1])
    finally:
        engine.docker("rm", "--force", name, check=False)
        hook(COMPLETED)
