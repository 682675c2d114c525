"""With `on-miss: shallow`, a first job doesn't wait for the mirror, which fills behind it."""

import os
import signal
from pathlib import Path

import pytest

from refcache import Cache, Credentials
from tests.support.clones import assert_equals_fresh_clone
from tests.support.intercepting import shell, wait_for_fillers
from tests.support.machine import REFCACHE, files_containing, refcache, wait_for
from tests.support.repos import git


@pytest.fixture
def heavy(make_repo):
    """Its history is large, and its tip is small."""
    repo = make_repo("acme/heavy", bulk=600_000)
    repo.commit({"bulk": None})
    return repo


@pytest.fixture
def first_job(heavy, cache, tmp_path):
    def run(**more):
        ran = shell(f"rm -rf r; {REFCACHE} checkout {heavy.url} --path r --on-miss shallow", tmp_path, more)
        assert ran.returncode == 0, ran.stderr
        assert git(tmp_path / "r", "rev-list", "HEAD") == heavy.rev()

    yield run
    wait_for_fillers(cache.path)


def test_the_filler_outlives_the_job_and_runs_once_at_low_priority(first_job, server, cache):
    server.stall = "pack"
    first_job(RUNNER_TRACKING_ID="github_1", REFCACHE_JOB="first")  # returns only if the filler holds no pipe
    assert server.stalled.wait(30)
    (activity,) = cache.activity()
    assert (activity.action, activity.job) == ("fill behind a job", "first")
    assert os.getpriority(os.PRIO_PROCESS, activity.pid) >= 10
    assert b"RUNNER_TRACKING_ID" not in Path(f"/proc/{activity.pid}/environ").read_bytes()
    first_job()
    server.resume.set()
    wait_for_fillers(cache.path)
    assert (server.packs_sent, cache.stats().total.misses, len(cache.entries())) == (3, 2, 1)


@pytest.mark.slow
def test_warm_all_makes_up_for_a_filler_that_died(first_job, heavy, server, cache):
    server.stall = "pack"
    first_job()
    assert server.stalled.wait(30)
    os.kill(cache.activity()[0].pid, signal.SIGKILL)
    wait_for(lambda: not cache.activity())
    server.stall = None
    assert [outcome["url"] for outcome in refcache("warm", "--all", "--json").json] == [heavy.url]
    refcache("remove", "--all", "--yes")
    assert refcache("warm", "--all", "--json").json == []


@pytest.mark.parametrize("policy", ['max-size = "300kB"', 'min-free = "100%"'])
@pytest.mark.slow
def test_the_filler_respects_the_policy_and_does_not_try_at_every_job(first_job, server, cache, policy):
    (cache.path / ".refcache").mkdir(parents=True)
    (cache.path / ".refcache/config.toml").write_text(policy)
    first_job()
    wait_for_fillers(cache.path)
    server.reset_counts()
    first_job()
    wait_for_fillers(cache.path)
    assert (cache.entries(), server.packs_sent) == ([], 1)
    assert refcache("warm", "--all", "--json").json == []


def test_after_a_shallow_miss_the_next_job_has_all_history(repo, make_repo, cache, checkout, ws):
    repo.set_submodules({"lib": ("../lib", make_repo("acme/lib").rev())})
    eager = Cache(cache.path, settings={"on-miss": "shallow"})
    first = checkout(repo, using=eager, submodules="true")
    assert (first.cache, first.mirror, git(ws, "rev-list", "--count", "HEAD")) == ("miss", None, "1")
    wait_for_fillers(cache.path)
    assert len(cache.entries()) == 2
    assert checkout(repo, using=eager, submodules="true").cache == "hit"
    assert_equals_fresh_clone(ws, repo.url, None, "--recurse-submodules")


@pytest.mark.parametrize(("depth", "commits"), [(0, 3), (2, 2)])
@pytest.mark.slow
def test_a_given_depth_is_kept_and_depth_zero_waits(repo, cache, checkout, ws, depth, commits):
    repo.commit()
    assert bool(checkout(repo, on_miss="shallow", fetch_depth=depth).mirror) == (depth == 0)
    assert git(ws, "rev-list", "--count", "HEAD") == str(commits)
    wait_for_fillers(cache.path)


@pytest.mark.parametrize("login", ["token", "key"])
def test_the_filler_logs_in_and_writes_no_secret(repo, server, sshd, cache, checkout, tmp_path, login):
    server.token, key = "s3cret-token", sshd.key.read_text()
    secrets = (
        {"token": server.token} if login == "token" else {"ssh_key": key, "ssh_known_hosts": sshd.known_hosts}
    )
    using = Cache(cache.path, credentials=Credentials(server_url=server.url, **secrets))
    checkout("acme/app", using=using, on_miss="shallow", persist_credentials=False)
    wait_for_fillers(cache.path)
    assert len(cache.entries()) == 1
    assert files_containing(server.token, tmp_path) == []
    assert files_containing(key.splitlines()[2], tmp_path) == [sshd.key]
