"""Whole workflows under act, a real workflow runner, in a network that has only loopback.

The network is a namespace of its own, so `python -m tests.support.act` starts the git server inside it.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.machine import PROJECT
from tests.support.server import GitServer

TOKEN = "ghs_actT0ken"
_ACT = Path(sys.executable).with_name("act")
_OFFLINE = (
    "--action-offline-mode --no-cache-server --pull=false --container-daemon-socket - --no-skip-checkout "
    "-P self-hosted=-self-hosted"
)


def run_workflows(folder, upstream, *jobs, variables=None, actions=None):
    """Run each list of steps as a workflow of acme/app, in order. Returns how each went."""
    if subprocess.run(["unshare", "--net", "ip", "link", "set", "lo", "up"]).returncode:
        pytest.skip("needs the iproute2 package, and the right to make namespaces")
    folder.mkdir(exist_ok=True)
    order = {
        "folder": folder,
        "upstream": upstream,
        "jobs": jobs,
        "variables": variables or {},
        "actions": actions or {},
    }
    command = f"ip link set lo up && exec {sys.executable} -m tests.support.act"
    done = subprocess.run(
        ["unshare", "--mount", "--net", "sh", "-c", command],
        input=json.dumps(order, default=str),
        stdout=subprocess.PIPE,
        cwd=PROJECT,
        text=True,
        check=True,
    )
    return json.loads(done.stdout)


def _run(order, server, steps):
    folder = Path(order["folder"])
    workflow = {"name": "CI", "on": "push", "jobs": {"build": {"runs-on": "self-hosted", "steps": steps}}}
    (folder / "ci.yml").write_text(yaml.safe_dump(workflow))
    variables = {
        "GITHUB_SERVER_URL": server.url,
        "GITHUB_API_URL": f"{server.url}/api",
        "GITHUB_GRAPHQL_URL": f"{server.url}/graphql",
        "GITHUB_REPOSITORY": "acme/app",
        "GIT_PAGER": "cat",  # steps get a terminal
        **order["variables"],
    }
    options = [f"--env={name}={value}" for name, value in variables.items()]
    options += (f"--local-repository={name}={path}" for name, path in order["actions"].items())
    server.reset_counts()
    done = subprocess.run(
        [_ACT, "push", "-W", "ci.yml", *_OFFLINE.split(), "-s", f"GITHUB_TOKEN={TOKEN}", *options],
        env=os.environ | {"ACT_DISABLE_VERSION_CHECK": "1"},
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
    )
    return {
        "status": done.returncode,
        "log": done.stdout,
        "bytes": server.bytes_sent,
        "packs": server.packs_sent,
    }


if __name__ == "__main__":
    order = json.load(sys.stdin)
    server = GitServer(Path(order["upstream"]), port=8080)
    server.token = TOKEN
    json.dump([_run(order, server, steps) for steps in order["jobs"]], sys.stdout)
