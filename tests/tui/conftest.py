import os

import pytest

from refcache_tui.widgets import kinds
from tests.support.ageing import age
from tests.tui.still_cache import KINDS


@pytest.fixture(autouse=True)
def notices_stay(monkeypatch):
    """On a machine that stalls, one could come and go between two looks."""
    monkeypatch.setattr("refcache_tui.frame.app.Notice.is_read", False)


@pytest.fixture
def still_kinds(monkeypatch):
    """For a StillCache."""
    monkeypatch.setattr(kinds, "item_kinds", lambda: KINDS)
    for name in ("kind_look", "groups"):
        getattr(kinds, name).cache_clear()
    yield
    for name in ("kind_look", "groups"):
        getattr(kinds, name).cache_clear()


@pytest.fixture
def three(make_repo, cache):
    """From large and old to small and recent."""
    sizes = {"large": 600_000, "medium": 300_000, "small": 0}
    repos = {name: make_repo(f"acme/{name}", bulk=size) for name, size in sizes.items()}
    for outcome, days in zip(cache.warm([repo.url for repo in repos.values()]), (40, 20, 2), strict=True):
        age(outcome.path, days)
    return repos


@pytest.fixture
def run_job(cache, checkout, tmp_path, monkeypatch):
    def run(repo, name, built=(), *, release=True):
        """A job in a workspace of its own, which builds files of these sizes."""
        root = tmp_path / "work" / name
        root.mkdir(parents=True)
        monkeypatch.setenv("REFCACHE_JOB", f"{name} #1")
        checkout(repo, root, workspace=root)
        for path, size in dict(built).items():
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            (root / path).write_bytes(os.urandom(size))
        if release:
            cache.release(root)
        monkeypatch.delenv("REFCACHE_JOB")
        return root

    return run
