"""The cache never costs a job its room, and a hit never needs any. Plain git shows what a job needs."""

import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from refcache import Cache
from tests.support.disks import df, ext4, fill, use_up_inodes
from tests.support.intercepting import as_for_a_container, shell, through_the_cache
from tests.support.machine import needs_git
from tests.support.repos import git

pytestmark = needs_git(2, 29)
MB = 1_000_000
OTHER_HITS = ("--depth 1", "-c transfer.fsckObjects=true", "in a container")


@pytest.fixture
def disk(tmp_path):
    with ext4(tmp_path / "disk", 128) as mounted:
        yield mounted


@pytest.fixture
def cache(disk):
    return Cache(disk / "cache")


def outcomes(cache, latest=1):
    return [record.outcome for record in cache.log(limit=latest)]


def succeeds(line, folder, variables):
    ran = shell(line, folder, variables)
    assert ran.returncode == 0, ran.stderr
    return ran


def add_refs(repo, count):
    """Half are branches, and half annotated tags."""
    tip = repo.rev()
    branch = "reset refs/heads/topic/{0}\nfrom {1}\n"
    tag = "tag t{0}\nfrom {1}\ntagger T <t@example.invalid> 1700000000 +0000\ndata 2\nT\n"
    repo.git(
        "fast-import", "--quiet", input="".join((branch + tag).format(n, tip) for n in range(count // 2))
    )
    repo.git("pack-refs", "--all")


def loose_refs(mirror):
    return [path for path in (mirror / "refs").rglob("*") if path.is_file()]


def followed(path):
    return git(path, "show-ref", "--dereference", "--heads", "--tags")


@pytest.mark.slow
@pytest.mark.parametrize("how", ["clone", "warm", "checkout"])
def test_many_new_refs_go_straight_to_packed_refs(repo, cache, disk, variables, checkout, tmp_path, how):
    repo.commit(on="topic")
    succeeds(f"git clone --single-branch -b topic {repo.url} first", tmp_path, variables)
    repo.delete("topic")
    add_refs(repo, 6000 if how == "warm" else 3000)
    tip = repo.commit()
    fill(disk, leaving=10 * MB)  # less than a block for each ref
    if how == "clone":
        succeeds(f"git clone {repo.url} r", disk, variables)
    elif how == "warm":
        assert not cache.warm([repo.url])[0].error
    else:
        checkout(repo, ref="main", commit=tip, refresh="always")
    mirror = cache.entries()[0].path
    assert followed(mirror) == followed(repo.path) and len(loose_refs(mirror)) < 5
    assert git(mirror, "fsck", "--no-dangling") == ""


@pytest.mark.slow
@pytest.mark.parametrize("state", ["warm", "cold", "behind"])
def test_four_clones_at_once_need_no_more_room_than_with_plain_git(make_repo, cache, disk, variables, state):
    repo = make_repo("acme/big", bulk=8 * MB)
    if state != "cold":
        cache.warm([repo.url])
    if state == "behind":
        repo.commit({"new": random.Random(0).randbytes(100_000)})
    fill(disk, leaving=4 * 16 * MB + 3 * MB)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: succeeds(f"git clone {repo.url} r{n}", disk, variables), range(4)))
    assert set(outcomes(cache, 4)) <= ({"miss"} if state == "cold" else {"hit", "updated"})
    assert not list(cache.path.glob(".refcache/spares/*")) + list(cache.path.glob(".refcache/fetching/*"))


@pytest.mark.parametrize("options", ["", *(pytest.param(one, marks=pytest.mark.slow) for one in OTHER_HITS)])
def test_a_hit_needs_only_the_room_of_the_jobs_own_pack(
    make_repo, server, cache, disk, variables, settings, tmp_path, options
):
    repo = make_repo("acme/big", bulk=5 * MB)
    cache.warm([repo.url])
    settings('min-free = "50MB"')
    if options == "in a container":
        variables, options = as_for_a_container(cache.path, tmp_path / "exec"), ""
    fill(disk, leaving=7 * MB)
    server.reset_counts()
    succeeds(f"git clone --bare {options} {repo.url} r", disk, variables)
    assert (outcomes(cache), server.packs_sent) == (["hit"], 0)
    assert git(disk / "r", "fsck") == "" and sorted(os.listdir(disk / "r/objects")) == ["info", "pack"]


@pytest.mark.slow
@pytest.mark.parametrize("exhaust", [fill, use_up_inodes])
@pytest.mark.parametrize("options", ["", "--depth 1"])
def test_a_cache_on_a_full_disk_still_serves(make_repo, server, tmp_path, exhaust, options):
    repo = make_repo("acme/big", bulk=300_000)
    with ext4(tmp_path / "small", 16, inodes=200) as disk:
        variables = through_the_cache(disk / "cache", tmp_path / "shim")
        succeeds(f"git clone {options} {repo.url} first", tmp_path, variables)
        repo.commit()
        exhaust(disk)
        server.reset_counts()
        succeeds(f"git clone {options} {repo.url} r", tmp_path, variables)
    assert server.bytes_sent < 10_000 and git(tmp_path / "r", "rev-parse", "HEAD") == repo.rev()
    assert git(tmp_path / "r", "fsck") == "" and not list(tmp_path.glob("r/.git/objects/tmp*"))


def test_below_the_floor_new_commits_are_served_but_not_kept(
    make_repo, server, cache, disk, variables, settings
):
    repo = make_repo("acme/big", bulk=MB)
    succeeds(f"git clone --depth 1 {repo.url} first", disk, variables)
    settings('min-free = "50MB"')
    repo.commit({"new": random.Random(0).randbytes(300_000)})
    fill(disk, leaving=20 * MB)
    server.reset_counts()
    succeeds(f"git clone --depth 1 {repo.url} r && rm -rf r", disk, variables)
    assert outcomes(cache) == ["updated"] and server.bytes_sent < 400_000 and df(disk) > 19.9 * MB


@pytest.mark.slow
def test_doctor_reports_a_run_of_jobs_that_went_without_the_cache(repo, cache, variables, settings, tmp_path):
    def notes_after_clones(count):
        succeeds(f"rm -rf r; git clone {repo.url} r; " * count, tmp_path, variables)
        return [
            found.message for found in cache.doctor() if (found.check, found.verdict) == ("bypasses", "note")
        ]

    settings('min-free = "1TB"')
    assert notes_after_clones(2) == []
    (note,) = notes_after_clones(1)
    assert "The last 3 fetches" in note and "too low on space" in note
    settings("")
    assert notes_after_clones(1) == []


def test_warm_leaves_no_upkeep_for_the_first_job(repo, tmp_path):
    mirror = Cache(tmp_path / "cache").warm([repo.url])[0].path
    assert (mirror / "objects/info/commit-graph").exists()
