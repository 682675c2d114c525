"""Filling, ageing and pruning the folders of a runner and its user."""

import io
import json
import subprocess
from contextlib import contextmanager, redirect_stdout

from refcache.cli.main import run
from tests.support import github_runner


def fill(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("content")


def backdate(folder, days=30):
    github_runner.backdate(folder, days)


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir()}


def command(*args):
    """In this process, which is many times quicker. Gives the exit status and the output."""
    with redirect_stdout(io.StringIO()) as output:
        return run([*map(str, args)]), output.getvalue()


def items(kind):
    found = json.loads(command("disk", "--measure", "--json")[1])["items"]
    return {item["name"]: item for item in found if item["kind"] == kind}


def states(kind):
    return {name: item["state"] for name, item in items(kind).items()}


def prune(kind):
    status, output = command("prune", "--include", kind, "--older-than", "7d", "--yes")
    assert status == 0, output


def remove_by_name(path):
    return command("remove", "--item", path, "--yes")[0]


@contextmanager
def held_open(path):
    with path.open() as file, subprocess.Popen(["sleep", "600"], stdin=file) as process:
        file.close()
        try:
            yield
        finally:
            process.kill()
