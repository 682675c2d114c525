"""A reused workspace is written as soon as the remote has agreed, while the talk with it still goes on."""

import fcntl
import threading
import time
from contextlib import suppress

import pytest

from refcache import GitError, InputError
from tests.support.clones import assert_equals_fresh_clone
from tests.support.machine import wait_for
from tests.support.repos import git


def test_files_change_as_soon_as_the_commit_is_stored(repo, cache, checkout, ws, warnings):
    checkout(repo)
    commit = repo.commit({"src/a.c": "newer", "docs/guide": None})
    job = threading.Thread(target=checkout, args=(repo,), kwargs={"ref": "main", "commit": commit})
    with open(cache.path / ".refcache/locks/records.edit") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # keeps the fetch from ending
        job.start()
        wait_for(lambda: not (ws / "docs/guide").exists())
    job.join()
    assert warnings == []
    assert_equals_fresh_clone(ws, repo.url)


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


def test_a_commit_that_the_mirror_has_is_written_once_the_remote_has_let_us_in(repo, server, checkout, ws):
    checkout(repo)
    (ws / "built").write_text("by the last job")
    was_there = []

    def look(request):
        if b"command=ls-refs" in request.body:
            with suppress(AssertionError):
                wait_for(lambda: not (ws / "built").exists(), 5)
        else:
            time.sleep(0.3)  # time enough to do it too soon
        was_there.append((ws / "built").exists())

    server.before_request = look
    assert checkout(repo, ref="main", commit=repo.rev()).cache == "hit"
    assert was_there == [True, False]
    assert_equals_fresh_clone(ws, repo.url)


def test_a_mistyped_commit_changes_no_file(repo, checkout, ws):
    checkout(repo)
    (ws / "built").write_text("by the last job")
    with pytest.raises(InputError, match="has no commit"):
        checkout(repo, ref="main", commit="1" * 40)
    assert git(ws, "status", "--short", "--branch") == "## main...origin/main\n?? built"
