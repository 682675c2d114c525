import os
import random

import pytest

from refcache import Cache, CacheError, RefcacheError, Rule, plan_prune, plan_removal
from tests.support.ageing import mirror_record
from tests.support.clones import assert_equals_fresh_clone, assert_whole, files_of
from tests.support.machine import du, needs_root, refcache
from tests.support.repos import git

FIRST, SECOND, GROUP = 54321, 54322, 54320


def test_a_new_cache_is_tagged_and_versioned(repo, cache):
    cache.warm([repo.url])
    assert (cache.path / "CACHEDIR.TAG").read_text().startswith("Signature: 8a477f597d28d172789f06886806bc55")
    assert (cache.path / ".refcache/version").read_text() == "1\n"


def test_a_newer_format_is_refused_by_name_but_fails_no_job(repo, cache, checkout, warnings):
    cache.warm([repo.url])
    (cache.path / ".refcache/version").write_text("2\n")
    before = files_of(cache.path)
    with pytest.raises(CacheError, match="format version 2"):
        cache.entries()
    assert checkout(repo).cache == "bypassed"
    refcache("snapshot", repo.url, status=1)
    refcache("checkout", repo.url, "--ref", "nope", status=2)
    assert "format version 2" in warnings[0]
    assert files_of(cache.path) == before


@pytest.mark.parametrize(
    "content",
    [None, "", "{", "[]", '{"url": 5, "size_bytes": "x", "recent": 1}', "[" * 99999, " " * 1_000_001 + "{}"],
    ids=range(7),
)
def test_a_lost_or_garbled_record_is_rebuilt_and_hides_nothing(repo, cache, checkout, content):
    mirror = cache.warm([repo.url])[0].path
    for record in (mirror_record(mirror), cache.path / ".refcache/counters.json"):
        record.unlink() if content is None else record.write_text(content)
    assert [(entry.url, entry.size_bytes) for entry in cache.entries()] == [(repo.url, du(mirror))]
    assert repo.url in mirror_record(mirror).read_text()
    assert checkout(repo).cache == "hit"
    assert cache.stats().total.hits == 1


def test_unknown_things_and_links_survive_removing_everything(repo, cache, tmp_path):
    cache.warm([repo.url])
    group = cache.snapshot(repo.url).path.parent
    outside = tmp_path / "outside.git"
    git(tmp_path, "clone", "--bare", repo.url, outside)
    for link in (cache.path / "linked_0123abcd.git", cache.path / "0123456789ab", group / "abcdef0"):
        link.symlink_to(outside)
    (cache.path / ".refcache/trash/link").symlink_to(outside)
    theirs = [cache.path / "notes.txt", cache.path / "ba9876543210/1234567/photo", group / "mine/file"]
    for path in theirs:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    assert len(cache.entries()) == 2
    cache.apply(plan_removal(cache.survey(), cache.entries(), "force"))
    cache.apply(plan_prune(cache.survey(), Rule(max_size=0)))
    cache.doctor(repair=True)
    assert cache.entries() == []
    assert all(path.exists() for path in [*theirs, group / "abcdef0"])
    assert_whole(outside)


@pytest.mark.slow
def test_an_unwritable_cache_is_bypassed_by_checkout_and_named_by_warm(repo, cache, ws, open_to_all):
    cache.path.mkdir(mode=0o555)
    user = FIRST if os.geteuid() == 0 else None
    ran = refcache("checkout", repo.url, "--path", ws, "--json", user=user)
    assert (ran.json["cache"], ran.json["mirror"]) == ("bypassed", None)
    assert "not writable" in ran.stderr
    assert "not writable" in refcache("warm", repo.url, status=1, user=user).stderr
    assert refcache("list", "--json", user=user).json == []


@needs_root
@pytest.mark.slow
def test_two_users_of_one_group_share_a_cache(repo, cache, tmp_path, open_to_all):
    (cache.path / ".refcache").mkdir(parents=True)
    (cache.path / ".refcache/config.toml").write_text("shared = true\n")
    for folder in (cache.path, cache.path / ".refcache"):
        os.chown(folder, FIRST, GROUP)
    for n, user in enumerate([FIRST, SECOND, FIRST]):
        commit = repo.commit(on=f"team/{n % 2}/work")
        ran = refcache(
            "checkout", repo.url, "--ref", f"team/{n % 2}/work", "--path", f"ws{user}", "--json", user=user
        )
        assert (ran.json["commit"], ran.json["cache"]) == (commit, "updated" if n else "miss")
        ran = [
            ran,
            refcache("snapshot", repo.url, user=user),
            refcache("snapshot", repo.url, "--ref", commit, user=user),
            refcache("release", f"ws{user}", user=user),
            refcache("maintain", user=FIRST + SECOND - user),
            refcache("doctor", user=user),
        ]
        assert not any("warning" in each.stderr for each in ran)
    refcache("pin", repo.url, user=FIRST)
    refcache("unpin", repo.url, user=SECOND)
    refcache("prune", "--older-than", "0s", "--borrowed", "force", "--yes", user=SECOND)
    assert cache.entries() == list(cache.path.glob(".refcache/trash/*")) == []


@needs_root
@pytest.mark.slow
def test_doctor_opens_an_existing_cache_to_the_group(repo, cache, open_to_all):
    cache.path.mkdir()
    os.chown(cache.path, FIRST, GROUP)
    cache.path.chmod(0o2775)
    refcache("warm", repo.url, user=FIRST)
    (cache.path / ".refcache/config.toml").write_text("shared = true\n")
    assert "The group can't write" in refcache("doctor", user=FIRST, status=1).stdout
    refcache("doctor", "--repair", user=FIRST)
    repo.commit()
    assert refcache("warm", repo.url, "--json", user=SECOND).json[0]["cache"] == "updated"


@needs_root
def test_a_new_cache_is_open_to_its_group_as_soon_as_shared_is_set(repo, cache, open_to_all):
    cache.path.mkdir()
    os.chown(cache.path, 0, GROUP)
    cache.path.chmod(0o2775)
    refcache("config", "shared", "true")
    assert refcache("warm", repo.url, "--json", user=FIRST).json[0]["cache"] == "miss"


@needs_root
def test_root_does_not_lock_the_owner_out(repo, cache, open_to_all):
    cache.path.mkdir()
    os.chown(cache.path, FIRST, FIRST)
    for name in ("one", "two"):
        repo.commit(on=f"{name}/work")
        cache.warm([repo.url])
    cache.snapshot(repo.url)
    cache.save_policy(Rule(max_size=10**9))
    assert [path for path in cache.path.rglob("*") if path.lstat().st_uid != FIRST] == []
    repo.commit(on="two/work")
    assert refcache("checkout", repo.url, "--json", user=FIRST).json["cache"] == "updated"


def fill(disk):
    with open(disk / "filler", "wb", buffering=0) as file, pytest.raises(OSError, match="No space"):
        while True:
            file.write(bytes(4096))


@needs_root
@pytest.mark.slow
class TestAFullDisk:
    @pytest.fixture
    def cache(self, small_disk, repo):
        cache = Cache(small_disk / "cache")
        cache.warm([repo.url])
        cache.snapshot(repo.url)
        before = sorted(entry.name for entry in cache.entries())
        yield cache
        assert sorted(entry.name for entry in cache.entries()) == before
        assert [finding for finding in cache.doctor() if finding.verdict == "problem"] == []

    @pytest.fixture
    def big(self, make_repo):
        return make_repo("too/big", bulk=5_000_000)

    def test_during_a_clone(self, cache, big, checkout, ws, warnings):
        assert "disk is full" in cache.warm([big.url])[0].summary
        assert checkout(big, using=cache).cache == "bypassed"
        assert "disk is full" in warnings[0]
        assert_equals_fresh_clone(ws, big.url)

    def test_during_a_fetch(self, cache, repo, checkout, ws):
        repo.commit({"bulk": random.Random(0).randbytes(5_000_000)})
        assert "disk is full" in cache.warm([repo.url])[0].summary
        assert checkout(repo, using=cache).cache == "bypassed"
        assert_equals_fresh_clone(ws, repo.url)

    def test_during_a_snapshot(self, cache, big, make_repo):
        for repo in (big, make_repo("big/files", {"text": "a" * 5_000_000})):
            with pytest.raises(RefcacheError, match="disk is full"):
                cache.snapshot(repo.url)

    def test_during_a_records_write(self, cache, repo, small_disk, checkout, ws, tmp_path, warnings):
        checkout(repo, using=cache)
        fill(small_disk)
        ran = refcache("snapshot", repo.url, "--cache-dir", cache.path)
        assert "disk is full" in ran.stderr
        assert checkout(repo, tmp_path / "second", using=cache).cache == "bypassed"
        assert "disk is full" in warnings[0]
        cache.release(ws)
        assert cache.find([repo.url])[0].state == "borrowed"

    def test_during_maintain(self, cache, small_disk):
        fill(small_disk)
        assert "disk is full" in cache.maintain()[0].summary


@needs_root
@pytest.mark.slow
def test_a_detach_that_fills_the_workspaces_disk_keeps_the_mirror(make_repo, cache, checkout, small_disk):
    checkout(make_repo("big/one", bulk=2_500_000), small_disk / "ws")
    cache.release(small_disk / "ws")
    ran = refcache("remove", "--all", "--borrowed", "detach", "--yes", status=1)
    assert "disk is full" in ran.stdout
    assert cache.entries()[0].state == "borrowed"
    assert_whole(small_disk / "ws")


@needs_root
def test_prune_works_on_a_full_disk_and_meets_min_free(make_repo, small_disk):
    cache = Cache(small_disk / "cache")
    for name in "abc":
        cache.warm([make_repo(f"big/{name}", bulk=1_000_000).url])
    fill(small_disk)
    ran = refcache("prune", "--min-free", "40%", "--yes", "--json", "--cache-dir", cache.path)
    assert [entry.url[-1] for entry in cache.entries()] == ["c"]
    assert abs(ran.json["freed_bytes"] - cache.stats().free_bytes) < 20_000
