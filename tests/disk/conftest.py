import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.disks import ext4
from tests.support.github_runner import FakeRunner


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def disk(tmp_path, stack):
    return stack.enter_context(ext4(tmp_path / "disk", 32, inodes=512))


@pytest.fixture
def add_runner(stack):
    """In a usual place, unless `inside` names another. There it is found only while it runs."""

    def add(name="actions-runner", inside=None, **options):
        runner = FakeRunner((inside or Path.home()) / name, **options)
        stack.callback(runner.close)
        if inside:
            runner.listen()
        return runner

    return add


@pytest.fixture
def keep_running(stack):
    """Starts a program, and returns once it has printed a line."""

    def start(*command, **options):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = stack.enter_context(subprocess.Popen(command, **pipes, **options))
        stack.callback(process.kill)
        assert process.stdout.readline()
        return process

    return start
