"""The manual's recipe for a container job, on a real Docker engine."""

import os
import shutil
import subprocess

import pytest

from refcache import Cache
from tests.support.docker import Engine
from tests.support.machine import PROJECT, needs_node
from tests.support.repos import Upstream
from tests.support.server import GitServer

pytestmark = [needs_node, pytest.mark.slow]
RUNNER = 54321
JOB = """env INPUT_REFERENCE-CACHE=/var/cache/refcache node /action/action/main.cjs && git log -1 &&
STATE_path=$PWD STATE_cache=/var/cache/refcache node /action/action/post.cjs"""


def test_jobs_as_root_and_as_the_runners_user_share_the_runners_cache(tmp_path, open_to_all):
    if not os.path.exists("/usr/bin/python3"):
        pytest.skip("needs the python3 package")
    for part in ("action", "core"):
        shutil.copytree(PROJECT / part, tmp_path / "action" / part)
    # As root's Python leaves it under a strict umask.
    (compiled := tmp_path / "action/core/refcache/__pycache__").mkdir(exist_ok=True)
    compiled.chmod(0o700)
    cache = Cache(tmp_path / "cache")
    cache.path.mkdir()
    os.chown(cache.path, RUNNER, RUNNER)
    with Engine(tmp_path / "engine") as engine:
        engine.add_image("busybox")
        with engine.network():
            server = GitServer(tmp_path / "upstream")
        repo = Upstream(server.root / "acme/app.git", f"{server.url}/acme/app")
        repo.commit({f"file{number}": str(number) for number in range(500)})  # enough for a tip pack
        for number, (user, verdict) in enumerate([(0, "miss"), (0, "hit"), (RUNNER, "hit")]):
            (workspace := tmp_path / f"work{number}").mkdir()
            os.chown(workspace, user, user)
            # The image is given this machine's git, Python and Node.
            programs = {path: f"{path}:ro" for path in ("/usr", "/lib", "/lib64") if os.path.exists(path)}
            volumes = programs | {
                os.path.realpath(shutil.which("node")): "/opt/node:ro",
                tmp_path / "action": "/action:ro",
                workspace: "/__w/app/app",
                cache.path: "/var/cache/refcache",
            }
            variables = {
                "PATH": "/opt:/usr/bin:/bin",
                "RUNNER_TEMP": "/dev/shm",
                "GITHUB_SERVER_URL": server.url,
                "GITHUB_REPOSITORY": "acme/app",
                "GITHUB_WORKSPACE": "/__w/app/app",
            }
            options = [f"--volume={source}:{target}" for source, target in volumes.items()]
            options += [f"--env={name}={value}" for name, value in variables.items()]
            log = engine.run(*options, f"--user={user}", "--workdir=/__w/app/app", "busybox", "sh", "-c", JOB)
            assert f"Cache {verdict}" in log and repo.rev() in log and "::warning" not in log, log
            assert len(os.listdir(workspace)) == 501
        server.close()
    subprocess.run(["find", cache.path, "-mindepth", "1", "-delete"], user=RUNNER, group=RUNNER, cwd="/")
    assert os.listdir(cache.path) == []
