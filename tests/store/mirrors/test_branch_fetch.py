"""Where only the job's branch tends to move, its commit is fetched while the refs are listed."""

import random

import pytest

from refcache import GitError, InputError
from tests.support.clones import assert_equals_fresh_clone
from tests.support.machine import wait_for
from tests.support.repos import git


@pytest.fixture
def job(repo, server, checkout):
    def run(commit):
        server.reset_counts()
        return checkout(repo, ref="main", commit=commit)

    checkout(repo)
    run(repo.commit())
    return run


def followed(path):
    return git(path, "for-each-ref", "refs/heads", "refs/tags"), git(path, "symbolic-ref", "HEAD")


def test_the_commit_is_asked_for_before_the_listing_has_come(repo, server, job, ws):
    def list_last(request):
        if b"command=ls-refs" in request.body:
            wait_for(lambda: server.packs_sent, 10)

    server.before_request = list_last
    result = job(repo.commit())
    assert (result.cache, server.packs_sent, server.conversations) == ("updated", 1, 2)
    assert followed(result.mirror) == followed(repo.path)
    assert "refs/refcache" not in git(result.mirror, "for-each-ref")
    assert_equals_fresh_clone(ws, repo.url)


CHANGES = {
    "another branch": lambda repo: repo.commit(on="feature"),
    "a tag": lambda repo: repo.tag("v2"),
    "a deletion": lambda repo: repo.delete("feature"),
    "the same branch again": lambda repo: repo.commit(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_whatever_else_has_moved_comes_too_and_the_next_job_asks_once(repo, server, job, ws, change):
    commit = repo.commit({"bulk": random.Random(0).randbytes(100_000)})
    CHANGES[change](repo)
    result = job(commit)
    assert (followed(result.mirror), git(ws, "rev-parse", "HEAD")) == (followed(repo.path), commit)
    assert server.bytes_sent < 110_000
    job(repo.commit())
    assert server.conversations == 1


def test_a_new_default_branch_is_followed(repo, job):
    repo.git("symbolic-ref", "HEAD", "refs/heads/feature")
    assert followed(job(repo.commit()).mirror) == followed(repo.path)


def test_a_job_that_runs_again_is_a_hit(repo, server, job):
    result = job(repo.rev("main~1"))
    assert (result.cache, server.packs_sent, followed(result.mirror)) == ("hit", 0, followed(repo.path))


def test_a_server_that_serves_only_its_tips_is_asked_as_usual(repo, server, job):
    server.protocol_v2 = False
    repo.git("config", "uploadpack.allowAnySHA1InWant", "false")
    commit = repo.commit()
    repo.commit()
    assert job(commit).commit == commit


def test_a_refusal_and_an_unknown_commit_are_named(repo, server, job):
    with pytest.raises(InputError, match="has no commit"):
        job("1" * 40)
    job(repo.commit())
    server.token = "needed"
    with pytest.raises(GitError) as refusal:
        job(repo.commit())
    assert refusal.value.refused
