"""A reused workspace keeps its files until the remote has agreed and the commit is there."""

import pytest

from refcache import GitError, InputError
from tests.support.repos import git


def test_a_transfer_that_breaks_off_changes_no_file(repo, server, checkout, ws):
    checkout(repo)
    commit = repo.commit({"README": "newer"})
    server.gate = lambda request: b"command=fetch" in request.body and 503
    with pytest.raises(GitError):
        checkout(repo, ref="main", commit=commit)
    assert (ws / "README").read_text() == "acme/app"


def test_a_tag_that_has_moved_on_changes_no_file(repo, checkout, ws):
    checkout(repo)
    chosen = repo.commit({"README": "newer"})
    repo.tag("v1", repo.commit())
    with pytest.raises(InputError, match="no longer points"):
        checkout(repo, ref="v1", commit=chosen)
    assert (ws / "README").read_text() == "acme/app"


def test_a_new_tags_own_id_means_its_commit_and_spares_the_jobs_files(repo, checkout, ws):
    checkout(repo)
    (ws / "built").write_text("by the job")
    repo.tag("v2", repo.commit({".gitattributes": "* text", "README": None}))
    assert checkout(repo, ref=repo.git("rev-parse", "v2"), clean=False).commit == repo.rev()
    assert ((ws / "built").exists(), (ws / "README").exists()) == (True, False)


def test_a_mistyped_commit_changes_no_file(repo, checkout, ws):
    checkout(repo)
    (ws / "built").write_text("by the last job")
    with pytest.raises(InputError, match="has no commit"):
        checkout(repo, ref="main", commit="1" * 40)
    assert git(ws, "status", "--short", "--branch") == "## main...origin/main\n?? built"
