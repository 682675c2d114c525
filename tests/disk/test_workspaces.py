"""Recording, measuring and planning. What guards a workspace is in test_workspace_guards.py."""

import os
import shutil
import subprocess

import pytest

from refcache import Borrowed, Cache, CancelledError, CancelToken, FreeSpace, Rule, disk_usage, plan_prune
from refcache.base.events import Work
from refcache.base.units import DAY
from refcache.store.directory import Store
from refcache.store.workspace_leases import end_job, start_job
from tests.support.ageing import age
from tests.support.clones import assert_equals_fresh_clone
from tests.support.machine import du, needs_root, refcache
from tests.support.repos import git
from tests.support.workspaces import age_workspace


@pytest.fixture
def job(cache, checkout, tmp_path):
    def job(repo, path, *, built=0, days=0, using=cache, **options):
        path = tmp_path / path
        mirror = checkout(repo, path, using, workspace=path, **options).mirror
        (path / "build").mkdir()
        (path / "build/out").write_bytes(b"x" * built)
        using.release(path)
        if days:
            age_workspace(using.path, path, days)
            age(mirror, days + 0.001)
        return path

    return job


def plan(cache, **rule):
    return plan_prune(cache.survey(measure=True), Rule(workspaces=True, **rule))


def kinds(items):
    return [item.workspace.path.name if item.workspace else item.entry.url[-1] for item in items]


def test_a_job_workspace_is_listed_and_goes_before_its_mirror(repo, cache, ws):
    refcache("checkout", repo.url, "--path", "src", env={"GITHUB_WORKSPACE": str(ws), "REFCACHE_JOB": "CI"})
    (ws / "output").write_bytes(b"x" * 100_000)
    expected = {"path": str(ws), "size_bytes": du(ws), "repositories": [repo.url], "job": "CI"}
    (listed,) = refcache("workspaces", "--json").json
    assert listed.items() >= (expected | {"state": "in-use", "removable": False}).items()
    refcache("release", ws / "src")
    assert refcache("stats", "--json").json["workspace_bytes"] == du(ws)
    assert "--include workspace" in refcache("prune", "--max-size", "0B", "--yes").stderr
    inode = ws.stat().st_ino
    result = refcache("prune", "--max-size", "0B", "--workspaces", "--yes", "--json").json
    assert [(item["kind"], item["url"]) for item in result["removed"]] == [
        ("workspace", repo.url),
        ("mirror", repo.url),
    ]
    assert (result["removed"][0]["path"], os.listdir(ws), ws.stat().st_ino) == (str(ws), [], inode)
    assert cache.workspaces() == [] == os.listdir(cache.path / ".refcache/emptied")
    refcache("checkout", repo.url, "--workspace", ws)
    assert_equals_fresh_clone(ws, repo.url)


def test_of_a_named_workspace_only_the_checkout_is_a_jobs(repo, cache, checkout, ws):
    checkout(repo, "app", workspace=ws)
    (ws / "notes").write_text("mine")
    cache.release(ws / "app")
    refcache("remove", "--workspaces", repo.url, "--yes")
    assert sorted(path.name for path in ws.rglob("*")) == ["app", "notes"]
    assert cache.entries() == []


def test_a_failed_checkout_makes_no_job_workspace_of_a_folder(repo, cache, ws):
    ws.mkdir()
    (ws / "notes").write_text("mine")
    refcache("checkout", f"{repo.url}-typo", "--workspace", ws, status=1)
    assert cache.workspaces() == []


def test_a_directory_named_to_job_start_counts_though_it_borrows_nothing(repo, cache, ws):
    store = Store(cache.path)
    store.prepare()
    start_job(store, ws, Work())
    git(".", "clone", repo.url, ws / "app")
    assert [found.state for found in cache.workspaces()] == ["in-use"]
    end_job(store, ws)
    assert [(found.urls, found.removable) for found in cache.workspaces()] == [((repo.url,), True)]
    cache.apply(plan(cache, older_than=0))
    assert os.listdir(ws) == []


def test_the_least_recently_used_goes_first_and_no_more_than_is_asked(job, make_repo, cache):
    a, b = make_repo("acme/a"), make_repo("acme/b")
    for repo, name, days in ((a, "old", 30), (b, "middle", 20), (a, "new", 10)):
        job(repo, name, built=1_000_000, days=days)
    assert kinds(plan(cache, free_up=500_000).removed) == ["old"]
    assert kinds(plan(cache, free_up=10**12).removed) == ["old", "middle", "b", "new", "a"]
    assert kinds(plan(cache, older_than=15 * DAY).removed) == ["old", "middle", "b"]
    assert kinds(plan(cache, max_size=cache.stats().size_bytes - 1).removed) == ["middle", "b"]
    assert plan_prune(cache.survey(), Rule(free_up=10**12)).removed == ()


def test_a_mirror_that_has_to_stay_takes_no_workspace_along(job, repo, cache, checkout):
    idle = job(repo, "idle")
    planned = plan(cache, max_size=0)
    checkout(repo)
    assert plan(cache, max_size=0).removed == ()
    assert cache.apply(planned).spared[0].reason.startswith("its mirror stays")
    assert (idle / "README").exists()


@needs_root
@pytest.mark.parametrize("dissociate", [False, True])
def test_the_plan_and_the_usage_agree_with_df(job, make_repo, small_disk, dissociate):
    cache = Cache(small_disk / "cache")
    repo = make_repo("acme/a", bulk=400_000)
    for name in ("one", "two"):
        job(repo, small_disk / name, built=300_000, using=cache, dissociate=dissociate)
    job(repo, "on another disk", built=1_000_000, using=cache, dissociate=True)
    usage = disk_usage(cache.survey(measure=True))
    assert usage.other_bytes < 100_000
    with open(small_disk / "filler", "wb", buffering=0) as filler, pytest.raises(OSError):
        while True:
            filler.write(bytes(4096))
    planned = plan(cache, free_up=10**9)
    result = cache.apply(planned)
    assert ([item.kind for item in result.removed], result.spared) == (
        ["workspace", "workspace", "mirror"],
        (),
    )
    for figure in (planned.freed_bytes, result.freed_bytes, usage.reclaimable_bytes):
        assert figure == pytest.approx(shutil.disk_usage(small_disk).free, rel=0.05)


@needs_root
def test_the_policy_empties_workspaces_one_by_one_and_never_that_of_its_job(job, repo, small_disk):
    cache = Cache(small_disk / "cache")
    paths = [job(repo, small_disk / f"ws{n}", built=600_000, days=9 - n, using=cache) for n in range(4)]
    cache.save_policy(Rule(min_free=FreeSpace(shutil.disk_usage(small_disk).free + 900_000), workspaces=True))
    assert kinds(cache.release(small_disk / "elsewhere").removed) == ["ws0", "ws1"]
    assert list(cache.path.glob(".refcache/sizes/*")) == []  # the others were not walked
    cache.save_policy(Rule(min_free=FreeSpace(100, True), workspaces=True))
    job(repo, paths[0], using=cache)
    assert [bool(os.listdir(path)) for path in paths] == [True, False, False, False]


def test_hard_links_are_neither_reclaimable_nor_evicted(make_repo, cache, checkout):
    checkout(make_repo("acme/a", bulk=500_000), dissociate=True)
    assert disk_usage(cache.survey()).mirrors.reclaimable_bytes < 100_000
    freed = cache.apply(plan(cache, max_size=0)).freed_bytes
    assert 0 < cache.stats().total.evicted_bytes == freed < 100_000


def test_detach_says_that_the_workspaces_would_keep_the_objects(job, make_repo, cache):
    job(make_repo("acme/a", bulk=500_000), "idle")
    (spared,) = plan_prune(cache.survey(), Rule(free_up=10**9, borrowed=Borrowed.DETACH)).spared
    assert spared.reason.startswith("detaching frees little")


def test_a_walk_counts_each_folder_as_du_does_and_its_size_lasts_until_the_next_job(job, repo, cache):
    path = job(repo, "idle", built=300_000)
    os.link(path / "build/out", path / "build/again")
    (path / "build/outside").symlink_to("/usr")
    watch = cache.watch()
    (workspace,) = watch.workspaces()
    assert not workspace.measured
    cancel = CancelToken()
    cancel.cancel()
    with pytest.raises(CancelledError):
        watch.explore(workspace, cancel)
    top = watch.explore(workspace)
    assert [found.size_bytes for found in (top, *top.folders)] == [du(f.path) for f in (top, *top.folders)]
    assert top.files == len(subprocess.check_output(["find", path, "!", "-type", "d"]).splitlines())
    assert [(found.measured, found.size_bytes) for found in cache.watch().workspaces()] == [(True, du(path))]
    job(repo, "idle")
    assert not watch.workspaces()[0].measured


def test_a_watch_notices_a_workspace_that_was_deleted_by_hand(job, repo, cache):
    path, watch = job(repo, "idle"), cache.watch()
    assert next(iter(list(watch.scan()))).borrowers and not watch.changed()
    shutil.rmtree(path)
    assert watch.changed()
    assert not next(iter(list(watch.scan()))).borrowers and not watch.changed()
    assert watch.workspaces() == []


def test_a_checkout_by_the_released_version_is_listed_and_stays(job, repo, cache):
    job(repo, "idle")
    shutil.rmtree(cache.path / ".refcache/workspaces")
    assert [(found.own, found.removable) for found in cache.workspaces()] == [(True, False)]
    assert plan(cache, max_size=0).removed == ()
