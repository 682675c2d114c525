import os
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from refcache import Rule


@pytest.fixture
def home():
    return Path.home()


@pytest.fixture
def start():
    """Starts a process that has this command line and does nothing, until its `end` is called."""
    with ExitStack() as stack:

        def start(*words, env=None, **options):
            # In POSIX mode, `yes` takes any words after the first. It blocks once its pipe is full.
            variables = os.environ | {"POSIXLY_CORRECT": "1"} | (env or {})
            command = list(map(str, words))
            process = subprocess.Popen(
                command, executable="/usr/bin/yes", stdout=subprocess.PIPE, env=variables, **options
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            assert process.stdout.read(1)
            process.end = lambda: (process.kill(), process.wait())
            return process

        yield start


@pytest.fixture
def states(cache):
    return lambda kind="workspace": {
        item.name: item.state for item in cache.report().items if item.kind == kind
    }


@pytest.fixture
def prune(cache):
    """Removes all that may go."""
    return lambda: cache.apply(cache.plan(Rule(older_than=0, include=("all",))))
