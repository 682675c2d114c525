"""Sizes are kept from one walk to the next, and files change in between with no job."""

import json
import os
import time

import pytest

from refcache.base.units import DAY
from tests.support.machine import refcache

MB = 1 << 20


@pytest.fixture
def dump(add_runner, cache):
    """A large file deep in an idle workspace that has been measured."""
    cache.warm([])
    dump = add_runner().workspace("acme/app") / "build/deep/dump"
    dump.parent.mkdir(parents=True)
    dump.write_bytes(os.urandom(3 * MB))
    cache.workspaces()
    return dump


def workspace_in(report):
    return next(item for item in report.items if item.kind == "workspace")


@pytest.mark.parametrize("new_size", [None, 0, 5 * MB], ids=["deleted", "emptied", "grown"])
def test_a_large_file_that_changes_shows_at_once_and_is_measured_again(cache, dump, new_size):
    before = workspace_in(cache.report())
    assert before.measured
    dump.unlink() if new_size is None else dump.write_bytes(os.urandom(new_size))
    seen = workspace_in(cache.report())
    assert not seen.measured
    assert seen.size_bytes - before.size_bytes == pytest.approx((new_size or 0) - 3 * MB, abs=50_000)
    walked = cache.measure(seen)
    assert (walked.size_bytes, walked.freeable_bytes) == (seen.size_bytes, seen.freeable_bytes)
    assert workspace_in(cache.report()).measured


@pytest.mark.slow
def test_commands_say_how_old_a_size_is(cache, dump):
    assert "measured" not in refcache("disk").stderr
    # As release 0.3 left them, three days ago.
    for file in (cache.path / ".refcache/sizes").iterdir():
        record = json.loads(file.read_text())
        del record["measured_at"], record["large_files"]
        file.write_text(json.dumps(record))
        os.utime(file, (time.time() - 3 * DAY - 60,) * 2)
    prune = "prune --dry-run --include workspace --free-up 1MB"
    refcache("config", "min-idle", "0s")
    for command in ("disk", "workspaces", "stats", prune):
        assert "was measured 3 days ago" in refcache(*command.split()).stderr, command
    assert refcache("workspaces", "--json").json[0]["measured_at"]
    assert f'item_size_age_seconds{{cache="{cache.path}"}} 2592' in cache.metrics()
    assert "measured" not in refcache("disk", "--measure").stderr
