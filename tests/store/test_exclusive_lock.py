"""The locks that we take with filelock, against the same locks as the released commits take them."""

import subprocess
from contextlib import contextmanager

import pytest

from refcache import BusyError, Cache
from refcache.base.events import Work
from refcache.base.urls import parse_url
from refcache.store.directory import Store
from refcache.store.exclusive_lock import exclusive
from refcache.store.layout import repository_key
from tests.support.released import RELEASES, unpack_released

pytestmark = pytest.mark.slow

_HOLD = """
import sys
from pathlib import Path
sys.path.insert(0, sys.argv[1])
from refcache.store import locks
from refcache import BusyError, Cache
assert locks.__file__.startswith(sys.argv[1])
try:
    with locks.hold(Cache(sys.argv[2])._store, Path(sys.argv[3]), locks.Work(), timeout=0):
        print("held", flush=True)
        sys.stdin.read()
except BusyError:
    print("busy", flush=True)
"""


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    return unpack_released(tmp_path_factory.mktemp("released"), request.param)


@pytest.fixture
def store(tmp_path):
    (store := Store(tmp_path / "cache")).prepare()
    return store


@contextmanager
def tried_by(released, store, lock):
    python, *_, core = released.program
    command = [python, "-I", "-c", _HOLD, core, store.root, lock]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process.stdout.readline().strip()


def test_each_keeps_the_other_out(released, store):
    lock = store.locks / "config.edit"
    with exclusive(store, lock, Work(), timeout=0), tried_by(released, store, lock) as answer:
        assert answer == "busy"
    with tried_by(released, store, lock) as answer:
        assert answer == "held"
        with pytest.raises(BusyError), exclusive(store, lock, Work(), timeout=0):
            pass


def test_editing_settings_waits_for_a_release(released, store, monkeypatch):
    monkeypatch.setattr("refcache.store.config_editing._LOCK_SECONDS", 0.1)
    with tried_by(released, store, store.locks / "config.edit"), pytest.raises(BusyError):
        Cache().configure("max-age", "30d")
    Cache().configure("max-age", "30d")


def test_an_export_waits_for_a_release(released, store, repo, tmp_path):
    (cache := Cache(settings={"lock-timeout": "0.1s"})).warm([repo.url])
    lock = store.locks / f"{repository_key(parse_url(repo.url).identity)}-export.write"
    with tried_by(released, store, lock):
        assert isinstance(cache.export_bundles(tmp_path / "seeds")[0].error, BusyError)
    assert cache.export_bundles(tmp_path / "seeds")[0].error is None
