"""Repositories with thousands of refs get plain git's result, by whichever way is quicker."""

import os
import time

import pytest

from tests.support.machine import needs_git

pytestmark = [needs_git(2, 29), pytest.mark.slow]


def add_branches(repo, count, padding=""):
    """Each has a commit of its own, after one that only it has."""
    commit = (
        "commit refs/heads/{0}{1}\ncommitter T <t@example.invalid> 1700000000 +0000\ndata <<E\n{1} {2}\nE\n"
    )
    stream = (
        f"{commit.format(padding, n, 'old')}from {tip}\n{commit.format(padding, n, 'new')}"
        for tip in [repo.rev()]
        for n in range(count)
    )
    repo.git("fast-import", "--quiet", input="".join(stream))
    repo.git("pack-refs", "--all")


def test_more_branches_than_one_request_names(repo, cache, both):
    add_branches(repo, 5100)
    cache.warm([repo.url])
    for options in ("--depth 1 --no-single-branch", ""):
        ours = both(f"rm -rf r; git clone --bare {options} {repo.url} r")
        assert (ours.outcomes, ours.packs) == (["hit"], 0)
    repo.commit(on="7")
    assert both(f"rm -rf r; git clone --bare {repo.url} r").outcomes == ["updated"]


def test_a_tag_on_a_file_comes_with_a_shallow_clone(make_repo, cache, both):
    repo = make_repo("acme/keys")
    repo.tag("key", "main:README")
    repo.tag("nested", "key")
    cache.warm([repo.url])
    assert both(f"git clone --depth 1 {repo.url} r").outcomes == ["hit"]


@pytest.mark.parametrize(("bandwidth", "steps_aside"), [(None, True), (1_000_000, False)])
def test_the_cache_steps_aside_for_an_hour_where_the_server_is_quicker(
    make_repo, server, cache, both, bandwidth, steps_aside
):
    repo = make_repo("acme/tagged", bulk=1000 if steps_aside else 150_000)
    add_branches(repo, 1500, padding=f"{'x' * 240}/" * 3)
    cache.warm([repo.url])
    server.bandwidth = bandwidth
    line = f"rm -rf r; git clone --depth 1 {repo.url} r"
    assert ("skip the cache" in both(line).notes) == steps_aside
    assert both(line).outcomes == ([] if steps_aside else ["hit"])
    if steps_aside:
        assert both(line.replace("--depth 1", "--single-branch")).outcomes == ["hit"]
        (mark,) = cache.path.glob(".refcache/spares/aside-*")
        os.utime(mark, (time.time() - 3700,) * 2)
        assert both(line).outcomes == ["hit"]
