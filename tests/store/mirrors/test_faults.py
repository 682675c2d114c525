import os
import random
import threading

import pytest

from refcache import Cache, CancelledError, CancelToken, GitError, Progress
from refcache.base.events import Work
from refcache.base.urls import parse_url
from refcache.git.runner import git_version
from refcache.store.activity import writing
from refcache.store.directory import Store
from refcache.store.layout import repository_key
from tests.support.clones import assert_equals_fresh_clone, assert_whole, files_of
from tests.support.damage import DAMAGE, lose_a_blob, truncate_a_pack
from tests.support.machine import needs_git, processes_mentioning, refcache, start, wait_for
from tests.support.repos import git


def add_bulk(repo, seed=0):
    return repo.commit({"bulk": random.Random(seed).randbytes(600_000)})


@pytest.mark.parametrize("warm_before", [False, True])
@pytest.mark.slow
def test_sixteen_checkouts_at_once_download_once(repo, cache, server, tmp_path, warm_before):
    if warm_before:
        cache.warm([repo.url])
    commit = add_bulk(repo)
    server.reset_counts()
    server.latency = 0.05
    spellings = [repo.url, f"{repo.url}.git"] * 8
    jobs = [start("checkout", url, "--path", f"ws{n}", "--json") for n, url in enumerate(spellings)]
    assert [job.communicate()[1].count("warning") + job.returncode for job in jobs] == [0] * 16
    assert server.packs_sent == 1
    (entry,) = cache.entries()
    assert len(entry.borrowers) == 16
    assert {git(tmp_path / f"ws{n}", "rev-parse", "HEAD^{commit}") for n in range(16)} == {commit}


@pytest.mark.parametrize("warm_before", [False, True])
def test_a_fetch_killed_five_times_leaves_nothing_behind(repo, cache, server, checkout, ws, warm_before):
    if warm_before:
        cache.warm([repo.url])
    add_bulk(repo)
    server.stall = "pack"
    for _ in range(5):
        server.stalled.clear()
        job = start("warm", repo.url)
        assert server.stalled.wait(30)
        wait_for(lambda: list(cache.path.rglob("tmp_pack_*")))
        job.kill()
        job.communicate()
        wait_for(lambda: not processes_mentioning(f"{server.url}/"))
    for mirror in cache.path.glob("*.git"):
        for name in ("packed-refs.lock", "refs/heads/main.lock"):
            (mirror / name).touch()
    server.stall = None
    assert checkout(repo).cache != "bypassed"
    assert [
        path for pattern in ("tmp_*", "*.lock", "*.keep", "staging/*") for path in cache.path.rglob(pattern)
    ] == []
    assert_equals_fresh_clone(ws, repo.url)


def test_an_empty_keep_file_is_cleared_unless_it_was_put_beside_a_pack(repo, cache):
    folder = cache.warm([repo.url])[0].path / "objects/pack"
    (index,) = folder.glob("*.idx")
    by_hand, packless = index.with_suffix(".keep"), folder / f"pack-{'0' * 40}.keep"
    for file in (by_hand, packless):
        file.touch()
        os.utime(file, (later := index.stat().st_mtime + 60, later))
    refcache("doctor", "--repair")
    assert list(folder.glob("*.keep")) == [by_hand]
    os.utime(by_hand, (later - 120, later - 120))
    refcache("doctor", "--repair")
    assert list(folder.glob("*.keep")) == []


@pytest.mark.slow
def test_fifty_fetches_leave_few_packs(repo, cache):
    for _ in range(50):
        repo.commit()
        (outcome,) = cache.warm([repo.url])
    assert len(list(outcome.path.glob("objects/pack/*.pack"))) <= 16
    assert git(outcome.path, "rev-list", "--count", "main") == "52"


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_mirror_is_rebuilt_once_and_the_job_succeeds(
    repo, cache, server, checkout, ws, warnings, damage
):
    DAMAGE[damage](cache.warm([repo.url])[0].path)
    server.reset_counts()
    allowed = [("miss", 1)]
    if damage == "deleted-pack" and git_version() < (2, 39):
        allowed.append(("updated", 0))  # older git sees no damage, and fetches everything again
    assert (checkout(repo).cache, len(warnings)) in allowed
    assert server.packs_sent == 1
    assert_equals_fresh_clone(ws, repo.url)


def test_a_rebuild_keeps_what_other_borrowers_stand_on(repo, cache, checkout, ws, tmp_path):
    add_bulk(repo)
    cache.warm([repo.url])
    repo.commit({"only-here": "x"}, on="doomed")
    mirror = checkout(repo, ref="doomed").mirror
    repo.delete("doomed")
    truncate_a_pack(mirror)
    assert checkout(repo, tmp_path / "second").cache == "miss"
    assert_whole(ws)


def test_a_damaged_remote_is_not_blamed_on_the_network(repo, cache):
    lose_a_blob(repo)
    (outcome,) = cache.warm([repo.url])
    assert "failed while sending (remote: aborting" in str(outcome.error)
    assert "on the remote side). Try again later" in str(outcome.error)


@pytest.mark.parametrize(
    ("status", "words", "tries"),
    [(401, "refused access", 1), (404, "not found", 1), (503, "can't be reached", 3)],
)
def test_a_remotes_error_is_named_and_the_mirror_untouched(
    repo, cache, server, checkout, ws, status, words, tries
):
    mirror = cache.warm([repo.url])[0].path
    before = files_of(mirror)
    server.reset_counts()
    server.fail_with = status
    with pytest.raises(GitError, match=f"{words}.*{status}"):
        checkout(repo)
    assert server.conversations == tries
    assert files_of(mirror) == before
    assert not ws.exists()
    assert cache.stats().total.failures == 1


def test_passing_network_faults_are_retried(repo, server, checkout):
    add_bulk(repo)
    drops = iter([False, False, True])
    server.fail_with, server.drop = [502], lambda: next(drops, False)
    assert checkout(repo).cache == "miss"
    assert server.conversations == 3


def test_stale_if_error_serves_only_what_is_cached_when_the_remote_is_down(
    repo, cache, server, checkout, warnings
):
    cache.warm([repo.url])
    cached, newer = repo.rev(), repo.commit()
    server.fail_with = 503
    assert checkout(repo, stale_if_error=True).commit == cached
    assert "may be out of date" in warnings[0]
    with pytest.raises(GitError, match="503"):
        checkout(repo, stale_if_error=True, commit=newer)


@pytest.mark.parametrize("stall", ["answer", "pack"])
@pytest.mark.slow
def test_a_silent_remote_ends_at_the_stall_timeout_and_leaves_no_process(repo, cache, server, stall):
    add_bulk(repo)
    server.stall = stall
    ran = refcache("checkout", repo.url, "--stall-timeout", "2s", status=1)
    assert "sent nothing for 2 seconds" in ran.stderr
    wait_for(lambda: not processes_mentioning(f"{server.url}/"))
    assert list(cache.path.glob(".refcache/staging/*")) == cache.entries() == []


@pytest.fixture
def stalled_fetch(repo, cache, server):
    cache.warm([repo.url])
    add_bulk(repo)
    server.stall = "pack"
    job = start("warm", repo.url, env={"REFCACHE_JOB": "nightly"})
    assert server.stalled.wait(30)
    server.stall = None
    yield job
    server.resume.set()
    job.communicate()


def test_a_hit_does_not_wait_for_a_stalled_fetch(stalled_fetch, repo, cache, checkout):
    assert checkout(repo, ref=repo.rev("main~1"), refresh="if-missing").cache == "hit"
    assert stalled_fetch.poll() is None
    assert cache.entries()[0].state == "fetching"
    assert [(activity.job, activity.pid) for activity in cache.activity()] == [("nightly", stalled_fetch.pid)]


def test_a_wait_is_bounded_and_names_the_holder(stalled_fetch, repo, cache, checkout, ws, warnings):
    impatient = Cache(cache.path, settings={"lock-timeout": "0.3s"})
    assert checkout(repo, using=impatient).cache == "bypassed"
    assert f"nightly, pid {stalled_fetch.pid}" in warnings[0]
    assert_equals_fresh_clone(ws, repo.url)
    refcache("warm", repo.url, "--lock-timeout", "0.3s", status=3)
    refcache("remove", repo.url, "--yes", "--borrowed", "force", status=3)


def test_progress_is_typed_and_cancel_ends_git(repo, cache, server):
    repo.commit({f"f{n}": random.Random(n).randbytes(20_000) for n in range(100)})
    server.bandwidth = 300_000
    cancel, seen = CancelToken(), []

    def hear(event):
        if isinstance(event, Progress) and event.rate:
            seen.append(event)
            threading.Thread(target=cancel.cancel).start()

    with pytest.raises(CancelledError):
        cache.warm([repo.url], on_event=hear, cancel=cancel)
    assert (seen[0].phase, seen[0].url) == ("Receiving objects", repo.url)
    assert 0 < seen[0].percent < 100
    assert 0 < seen[0].bytes < 2_000_000
    wait_for(lambda: not processes_mentioning(f"{server.url}/"))
    assert cache.entries() == cache.activity() == []


def test_ten_thousand_pull_refs_are_not_mirrored_and_one_is_kept_when_asked_for(
    repo, cache, server, checkout
):
    commit = repo.rev()
    with open(repo.path / "packed-refs", "w") as packed:
        packed.writelines(f"{commit} refs/pull/{n}/head\n" for n in range(10_000))
    repo.commit({"bulk": random.Random(0).randbytes(300_000)}, on="refs/pull/7/merge")
    mirror = checkout(repo, ref="refs/pull/7/merge").mirror
    assert [ref for ref in git(mirror, "show-ref").split() if "pull" in ref] == ["refs/refcache/pull/7/merge"]
    checkout(repo, ref="main")
    newer = repo.commit(on="refs/pull/7/merge")
    server.reset_counts()
    checkout(repo, ref="refs/pull/7/merge", commit=newer)
    checkout(repo, ref="main")
    if git_version() >= (2, 30):  # older git may be sent every ref
        assert server.bytes_sent < 20_000


@pytest.mark.parametrize("recorded", [True, False])
def test_a_lost_index_costs_no_borrower_an_object(repo, cache, checkout, ws, recorded):
    mirror = checkout(repo, ref="feature").mirror
    cache.release(ws)
    repo.delete("feature")
    cache.warm([repo.url])
    next(mirror.glob("objects/pack/*.idx")).unlink()
    assert "is damaged" in refcache("remove", repo.url, "--borrowed", "detach", "--yes", status=1).stdout
    workspace = ws if recorded else ws.rename(ws.with_name("moved"))
    refcache("doctor", "--repair")
    assert_whole(workspace)


@needs_git(2, 29)
def test_a_remote_that_changes_its_hash_gets_a_new_mirror(repo, make_repo, cache):
    cache.warm([repo.url])
    repo.path.rename(repo.path.with_name("old"))
    assert cache.warm([make_repo("acme/app", sha256=True).url])[0].cache == "miss"


def test_names_in_gits_message_are_not_taken_for_its_words(tmp_path, cache):
    (tmp_path / "access denied, too small").mkdir()
    assert cache.warm(["./access denied, too small"])[0].error.failure == "not-found"


def test_an_unreferenced_commit_is_served_without_waiting_for_a_fetch(repo, cache, checkout):
    cache.warm([repo.url])
    gone = repo.rev("feature")
    repo.delete("feature")
    cache.warm([repo.url])
    with writing(Store(cache.path), repository_key(parse_url(repo.url).identity), repo.url, "fetch", Work()):
        assert checkout(repo, ref=gone, refresh="if-missing").cache == "hit"
