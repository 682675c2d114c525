"""Running an action's entry files as a GitHub runner would."""

import json
import os
import re
import shutil
import subprocess

import yaml

from tests.support.machine import PROJECT, REFCACHE

TOKEN = "ghs_j0bT0ken"


def _read_pairs(path):
    return {
        name: value for name, _, value in re.findall(r"(?s)([\w-]+)<<(\S+)\n(.*?)\n\2\n", path.read_text())
    }


class Runner:
    def __init__(self, folder, server, action=PROJECT):
        self.folder, self.action = folder, action
        self.manifest = yaml.safe_load((action / "action.yml").read_text())
        self.workspace, self.temp, self.tools, self.bin = (
            folder / name for name in ("work", "temp", "tools", "bin")
        )
        for path in (self.workspace, self.temp, self.bin):
            path.mkdir(parents=True)
        (self.bin / "refcache").symlink_to(REFCACHE)
        self.event = {}
        self.state = {}
        self.env = {
            "PATH": f"{self.bin}:{os.environ['PATH']}",
            "GITHUB_ACTIONS": "true",
            "GITHUB_SERVER_URL": server.url,
            "GITHUB_API_URL": f"{server.url}/api",
            "GITHUB_REPOSITORY": "acme/app",
            "GITHUB_WORKSPACE": str(self.workspace),
            "GITHUB_EVENT_NAME": "push",
            "GITHUB_EVENT_PATH": str(folder / "event.json"),
            "GITHUB_WORKFLOW": "CI",
            "GITHUB_JOB": "build",
            "GITHUB_RUN_ID": "42",
            "RUNNER_TEMP": str(self.temp),
            "RUNNER_TOOL_CACHE": str(self.tools),
        }

    def keep_only(self, **programs):
        """A PATH with git and these, and nothing of ours."""
        (self.bin / "refcache").unlink()
        for name, program in {"git": shutil.which("git"), **programs}.items():
            (self.bin / name).symlink_to(program)
        self.env["PATH"] = str(self.bin)

    def start(self, stage, inputs):
        context = {"${{ github.repository }}": self.env["GITHUB_REPOSITORY"], "${{ github.token }}": TOKEN}
        values = {name: spec.get("default") for name, spec in self.manifest["inputs"].items()}
        values |= {name.replace("_", "-"): value for name, value in inputs.items()}
        env = {
            f"INPUT_{name.upper()}": "" if value is None else str(context.get(value, value))
            for name, value in values.items()
        }
        env |= {f"STATE_{name}": value for name, value in self.state.items() if stage == "post"}
        for name in ("GITHUB_OUTPUT", "GITHUB_STATE"):
            env[name] = str(self.folder / name)
            (self.folder / name).write_text("")
        (self.folder / "event.json").write_text(json.dumps(self.event))
        return subprocess.Popen(
            [shutil.which("node"), self.action / self.manifest["runs"][stage]],
            env=os.environ | self.env | env,
            cwd=self.workspace,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, stage="main", status=0, **inputs):
        """Returns the step's outputs, and keeps its log."""
        process = self.start(stage, inputs)
        self.log = process.communicate(timeout=120)[0]
        assert status is None or process.returncode == status, self.log
        self.status = process.returncode
        self.state = _read_pairs(self.folder / "GITHUB_STATE")
        return _read_pairs(self.folder / "GITHUB_OUTPUT")
