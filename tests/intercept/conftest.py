import pytest

from tests.support.intercepting import repository_state, shell, wait_for_fillers
from tests.support.machine import refcache


@pytest.fixture
def variables(cache):
    yield refcache("env", "--json").json
    wait_for_fillers(cache.path)


@pytest.fixture
def both(variables, server, tmp_path):
    """Runs a line in two folders, and holds ours to plain git's result. `packs` is what we downloaded."""

    def run(line, look_at=("r",), before=lambda: None):
        before()
        theirs = shell(line, tmp_path / "theirs")
        before()
        server.reset_counts()
        ours = shell(line, tmp_path / "ours", variables)
        ours.packs = server.packs_sent
        assert (ours.returncode, ours.stdout) == (theirs.returncode, theirs.stdout), (
            ours.stderr + theirs.stderr
        )
        for name in look_at:
            assert repository_state(tmp_path / "ours" / name) == repository_state(
                tmp_path / "theirs" / name
            ), line
        return ours

    return run
