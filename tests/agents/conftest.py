from contextlib import ExitStack
from pathlib import Path

import pytest

from refcache import Rule
from tests.support.machine import idle_process


@pytest.fixture
def home():
    return Path.home()


@pytest.fixture
def start():
    """Starts an `idle_process` that ends with the test."""
    with ExitStack() as stack:
        yield lambda *words, **options: stack.enter_context(idle_process(*words, **options))


@pytest.fixture
def states(cache):
    return lambda kind="workspace": {
        item.name: item.state for item in cache.report().items if item.kind == kind
    }


@pytest.fixture
def prune(cache):
    """Removes all that may go."""
    return lambda: cache.apply(cache.plan(Rule(older_than=0, include=("all",))))
