import fcntl
import os
import shutil

import pytest

from refcache import Borrowed, Cache, FreeSpace, Rule, plan_prune, plan_removal
from refcache.base.units import DAY
from refcache.disk.detach import detach
from refcache.store.directory import Store
from refcache.store.layout import repository_key
from refcache.store.spares import spare_path
from tests.support.ageing import age, days_ago, edit_record
from tests.support.clones import assert_equals_fresh_clone, assert_whole
from tests.support.machine import du, refcache


@pytest.fixture
def three(make_repo, cache):
    """Mirrors a, b and c, last used 30, 20 and 10 days ago."""
    repos = {name: make_repo(f"acme/{name}", bulk=200_000) for name in "abc"}
    for outcome, days in zip(cache.warm([repo.url for repo in repos.values()]), (30, 20, 10), strict=True):
        age(outcome.path, days)
    return repos


@pytest.fixture
def borrowed(three, cache, checkout, ws):
    """Mirror a, with an idle workspace."""
    mirror = checkout(three["a"]).mirror
    cache.release(ws)
    age(mirror, 30)
    return mirror


def prune(cache, **rule):
    return cache.apply(plan_prune(cache.survey(), Rule(**rule)))


def left(cache):
    return "".join(sorted(entry.url[-1] for entry in cache.entries()))


def test_by_age(three, cache):
    sizes = sum(du(entry.path) for entry in cache.entries(filter="accessed>15d"))
    result = prune(cache, older_than=15 * DAY)
    assert (left(cache), result.freed_bytes) == ("c", sizes)
    assert cache.stats().total.evictions == 2


def test_by_size_the_least_recently_used_goes_first(three, cache, checkout, ws):
    checkout(three["a"])
    shutil.rmtree(ws)
    result = prune(cache, max_size=cache.stats().size_bytes - 1)
    assert (left(cache), result.shortfall) == ("ac", None)


def test_refreshing_everything_is_not_a_use(three, cache):
    refcache("warm", "--all")
    refcache("warm", three["a"].url)
    prune(cache, older_than=DAY)
    assert left(cache) == "a"


def test_planning_changes_nothing_and_says_why_a_target_is_missed(three, cache, checkout):
    cache.pin(*cache.find([three["a"].url]))
    checkout(three["b"])
    plan = plan_prune(
        cache.survey(), Rule(max_size=1000, min_free=FreeSpace(100, True), borrowed=Borrowed.FORCE)
    )
    assert [item.entry.url[-1] for item in plan.removed] == ["c"]
    assert [item.reason.partition(":")[0] for item in plan.spared] == ["pinned", "in use"]
    assert all(words in plan.shortfall for words in ("over 1.0 kB", "short of 100% free", "pinned", "in use"))
    assert left(cache) == "abc"


def test_keep_skips_a_borrowed_mirror_and_names_the_workspace(borrowed, cache, ws):
    (spared,) = prune(cache, older_than=DAY).spared
    assert spared.reason == f"borrowed: {ws}"
    assert left(cache) == "a"


def test_detach_keeps_the_workspace_whole_and_counts_only_what_is_freed(borrowed, three, cache, ws):
    plan = plan_removal(cache.survey(), cache.entries(filter="acme/a"), Borrowed.DETACH)
    result = cache.apply(plan)
    assert 0 < result.freed_bytes == plan.freed_bytes < result.removed[0].size_bytes - 200_000
    assert left(cache) == "bc"
    assert_equals_fresh_clone(ws, three["a"].url)


@pytest.mark.parametrize("taken", ["workspace", "mirror"])
def test_detach_is_no_failure_if_another_prune_came_first(borrowed, three, cache, ws, monkeypatch, taken):
    (entry,) = cache.entries(filter="acme/a")
    plan = plan_removal(cache.survey(), [entry], Borrowed.DETACH)

    def just_too_late(*arguments):
        shutil.rmtree(ws if taken == "workspace" else entry.path)
        return detach(*arguments)

    monkeypatch.setattr("refcache.disk.kinds.mirror.detach", just_too_late)
    result = cache.apply(plan)
    assert [line.reason for line in result.spared] == ([] if taken == "workspace" else ["already gone"])
    assert left(cache) == "bc"


def test_detach_covers_submodules(repo, make_repo, cache, checkout, ws):
    repo.set_submodules({"lib": ("../lib", make_repo("acme/lib").rev())})
    checkout(repo, submodules="true")
    cache.release(ws)
    prune(cache, max_size=0, borrowed=Borrowed.DETACH)
    assert cache.entries() == []
    assert_whole(ws / "lib")


def test_force_removes_and_the_next_checkout_rebuilds(borrowed, three, cache, checkout, ws):
    prune(cache, older_than=DAY, borrowed=Borrowed.FORCE)
    assert left(cache) == ""
    checkout(three["a"])
    assert_equals_fresh_clone(ws, three["a"].url)


def test_hard_links_of_a_dissociated_workspace_are_not_counted_as_freed(three, cache, checkout):
    checkout(three["a"], dissociate=True)
    plan = plan_removal(cache.survey(), cache.entries(filter="acme/a"), Borrowed.KEEP)
    assert cache.apply(plan).freed_bytes == plan.freed_bytes < 100_000


def test_apply_checks_again(three, cache, checkout, tmp_path):
    plan = plan_prune(cache.survey(), Rule(older_than=DAY, borrowed=Borrowed.FORCE))
    checkout(three["a"])
    cache.pin(*cache.find([three["b"].url]))
    checkout(three["c"], tmp_path / "brief")
    shutil.rmtree(tmp_path / "brief")
    result = cache.apply(plan)
    assert [item.reason.partition(":")[0] for item in result.spared] == [
        "in use",
        "pinned",
        "used since the plan was made",
    ]
    assert left(cache) == "abc"


def test_a_busy_machine_is_pruned_around_a_checkout_in_progress(three, cache):
    with open(next(cache.path.glob(".refcache/locks/*.use"))) as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        result = prune(cache, older_than=DAY)
    assert (len(result.removed), len(result.spared)) == (2, 1)


def test_a_lease_runs_out(three, cache, checkout):
    checkout(three["a"], using=Cache(cache.path, settings={"lease-time": "0s"}))
    assert cache.entries(filter="acme/a")[0].state == "borrowed"


def test_a_borrower_is_forgotten_once_it_points_elsewhere(borrowed, three, cache, checkout):
    checkout(three["b"])
    assert cache.entries(filter="acme/a")[0].borrowers == ()


@pytest.mark.parametrize("elsewhere", [{"host": "another"}, {"view": "mnt:[1]"}])
def test_a_borrower_that_cannot_be_checked_counts_for_thirty_days(borrowed, cache, ws, elsewhere):
    shutil.rmtree(ws)
    (record,) = cache.path.glob(".refcache/borrowers/*")
    edit_record(record, since=days_ago(29), **elsewhere)
    assert (
        prune(cache, older_than=DAY, borrowed=Borrowed.DETACH)
        .spared[0]
        .reason.startswith("can't be detached")
    )
    edit_record(record, since=days_ago(31))
    prune(cache, older_than=DAY)
    assert left(cache) == ""


def test_a_garbled_borrower_record_still_protects_its_mirror(borrowed, cache):
    next(cache.path.glob(".refcache/borrowers/*")).write_text("{")
    prune(cache, older_than=DAY)
    assert left(cache) == "a"


def test_size_rules_spare_a_snapshot_that_was_just_used(repo, cache):
    fresh = cache.snapshot(repo.url).path
    age(cache.snapshot(repo.url, ref="v1").path, 1)
    result = prune(cache, max_size=0)
    assert [entry.path for entry in cache.entries()] == [fresh]
    assert "used in the last 10 minutes" in result.shortfall


def test_the_policy_is_enforced_at_release_and_not_at_checkout(three, repo, cache, checkout, ws):
    cache.save_policy(Rule(max_size=400_000))
    checkout(repo)
    assert left(cache) == "abcp"
    cache.release(ws)
    assert left(cache) == "cp"
    assert du(cache.path) < 500_000
    cache.save_policy(Rule(max_size=1))
    assert "used by a workspace" in refcache("release", ws).stderr


def test_one_process_enforces_the_policy_at_a_time(three, cache, ws):
    cache.save_policy(Rule(max_size=0))
    with open(cache.path / ".refcache/locks/policy.enforce", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert cache.release(ws) is None
    assert left(cache) == "abc"
    assert len(cache.release(ws).removed) == 3


@pytest.fixture
def spare(repo, cache):
    cache.warm([repo.url])
    path = spare_path(Store(cache.path), repository_key(cache.name_of(repo.url)), "tip", "x")
    path.parent.mkdir()
    path.write_bytes(b"x" * 2**20)
    return path


def test_spares_count_towards_the_size_and_go_first(spare, cache):
    size = cache.stats().size_bytes
    assert size == cache.entries()[0].size_bytes + 2**20
    assert plan_prune(cache.survey(), Rule(max_size=size, older_than=DAY)).removed == ()
    done = cache.apply(plan_prune(cache.survey(), Rule(max_size=size - 1)))
    assert (done.freed_bytes, spare.exists(), len(cache.entries())) == (2**20, False, 1)


def test_a_spare_goes_when_it_is_stale_or_with_its_mirror(spare, cache):
    mirror_bytes = cache.entries()[0].size_bytes
    plan = plan_removal(cache.survey(), cache.entries(), Borrowed.KEEP)
    assert plan.freed_bytes == mirror_bytes + 2**20
    os.utime(spare, (0, 0))
    assert [item.kind for item in plan_prune(cache.survey(), Rule()).removed] == ["leftover"]
    cache.apply(plan)
    assert not spare.exists()
