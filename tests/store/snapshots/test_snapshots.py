import hashlib
import json
import os
import shutil
import subprocess
import sys

import pytest

from refcache import InputError, RefcacheError, Rule, plan_prune
from refcache.base.urls import parse_url
from refcache.store.layout import snapshot_group
from tests.support.ageing import age
from tests.support.clones import assert_whole, files_of
from tests.support.machine import REFCACHE, du, needs_git, refcache, start
from tests.support.repos import git


def record_of(path):
    return json.loads((path / ".opkg-commit.json").read_text())


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_snapshot_is_a_self_contained_clone_of_depth_one(repo, cache, server, mirrored):
    if mirrored:
        mirror = cache.warm([repo.url])[0].path
    server.reset_counts()
    result = cache.snapshot(repo.url, ref="feature")
    assert server.packs_sent == (not mirrored)
    if mirrored:
        shutil.rmtree(mirror)
    commit = repo.rev("feature")
    assert (result.commit, result.cache) == (commit, "miss")
    assert result.path == cache.path / snapshot_group(parse_url(repo.url)) / commit[:7]
    assert git(result.path, "log", "--format=%H") == commit
    assert git(result.path, "status", "--porcelain") == ""
    assert_whole(result.path)
    assert record_of(result.path).items() >= {"url": repo.url, "commit": commit, "ref": "feature"}.items()
    assert json.loads((result.path.parent / ".opkg-repo.json").read_text()).keys() == {
        "url",
        "normalized",
        "lastFetched",
    }
    assert [(entry.kind, entry.size_bytes) for entry in cache.entries()] == [("snapshot", du(result.path))]


def test_refs_of_one_commit_share_a_folder_and_a_hit_downloads_nothing(repo, cache, server):
    first = cache.snapshot(repo.url, ref="v1")
    age(first.path, 5)
    before = record_of(first.path)
    server.reset_counts()
    again = cache.snapshot(f"{repo.url}.git", ref="light")
    assert (again.path, again.cache, server.packs_sent) == (first.path, "hit", 0)
    assert record_of(first.path)["lastAccessed"] > before["lastAccessed"]


def test_a_hit_by_sha_needs_neither_git_nor_the_network(repo, cache, server):
    result = cache.snapshot(repo.url)
    server.reset_counts()
    command = [sys.executable, "-X", "importtime", REFCACHE, "snapshot", repo.url, "--ref", result.commit]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ran.stdout == f"{result.path}\n"
    assert "subprocess" not in ran.stderr
    assert server.requests == []


@pytest.mark.parametrize("content", [None, "{", '{"url": "x", "commit": "0000000"}'])
def test_a_missing_or_invalid_record_means_a_rebuild(repo, cache, content):
    path = cache.snapshot(repo.url).path
    (path / "README").unlink()
    (path / ".opkg-commit.json").unlink() if content is None else (path / ".opkg-commit.json").write_text(
        content
    )
    assert [entry.url for entry in cache.entries()] == [repo.url]
    again = cache.snapshot(repo.url)
    assert (again.path, again.cache) == (path, "miss")
    assert (path / "README").exists()


def colliding_commits(repo):
    """Two real commits whose names share 7 digits, found by the birthday bound."""
    tree, seen = repo.git("rev-parse", "main^{tree}"), {}
    for n in range(200_000):
        text = f"tree {tree}\nauthor T <t@t> 1 +0000\ncommitter T <t@t> 1 +0000\n\n{n}\n"
        prefix = hashlib.sha1(f"commit {len(text)}\0{text}".encode()).hexdigest()[:7]
        if prefix in seen:
            return [
                repo.git("hash-object", "-t", "commit", "-w", "--stdin", input=each)
                for each in (seen[prefix], text)
            ]
        seen[prefix] = text
    raise AssertionError("no collision")


def test_two_commits_that_share_seven_digits_get_two_folders(repo, cache):
    first, second = colliding_commits(repo)
    paths = [cache.snapshot(repo.url, ref=commit).path for commit in (first, second)]
    assert [path.name for path in paths] == [first[:7], second[:12]]
    assert [git(path, "rev-parse", "HEAD") for path in paths] == [first, second]
    shutil.rmtree(paths[0])
    assert cache.snapshot(repo.url, ref=second).cache == "hit"


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_branch_that_moves_after_resolving_does_not_change_the_snapshot(repo, cache, server, mirrored):
    if mirrored:
        cache.warm([repo.url])
    resolved = repo.commit({"README": "resolved"})
    server.reset_counts()
    server.before_request = lambda request: server.conversations == 2 and repo.commit({"README": "moved"})
    result = cache.snapshot(repo.url, ref="main")
    assert repo.rev() != resolved == git(result.path, "rev-parse", "HEAD")
    assert (result.path.name, (result.path / "README").read_text()) == (resolved[:7], "resolved")


@pytest.mark.parametrize("subdirectory", ["nope", "README", "../..", "/etc", "out", ".git"])
def test_a_bad_subdirectory_leaves_no_folder_and_no_record(repo, cache, subdirectory):
    repo.commit({"out": ("120000", "/etc")})
    with pytest.raises(InputError, match="directory"):
        cache.snapshot(repo.url, subdirectory=subdirectory)
    assert list(cache.path.rglob(".opkg*")) == list(cache.path.glob(".refcache/staging/*")) == []


def test_a_subdirectory_is_what_is_printed(repo):
    ran = refcache("snapshot", repo.url, "--subdirectory", "src/deep/", "--json")
    assert list(ran.json) == ["path", "commit", "cache"]
    assert os.listdir(ran.json["path"]) == ["b.c"]


def test_a_failure_leaves_nothing(repo, cache, server):
    with pytest.raises(InputError, match="no commit"):
        cache.snapshot(repo.url, ref="1" * 40)
    server.fail_with = 401
    with pytest.raises(RefcacheError, match="refused"):
        cache.snapshot(repo.url)
    assert sorted(os.listdir(cache.path)) == [".refcache", "CACHEDIR.TAG"]


def test_many_at_once_download_once(repo, server):
    jobs = [start("snapshot", repo.url) for _ in range(6)]
    assert len({job.communicate()[0] for job in jobs}) == server.packs_sent == 1


@needs_git(2, 29)
def test_sha256_and_pull_refs(make_repo, repo, cache):
    cache.warm([repo.url])
    assert (cache.snapshot(repo.url, ref="refs/pull/7/merge").path / "pr.txt").exists()
    assert len(cache.snapshot(make_repo("new/hash", sha256=True).url).commit) == 64


def test_unreferenced_takes_snapshots_whose_borrower_is_gone(repo, cache, tmp_path):
    for name in ("kept", "gone"):
        (tmp_path / name).mkdir()
    kept = cache.snapshot(repo.url, borrower=tmp_path / "kept").path
    cache.snapshot(repo.url, ref="v1", borrower=tmp_path / "gone")
    cache.snapshot(repo.url, ref="feature")
    cache.warm([repo.url])
    (tmp_path / "gone").rmdir()
    cache.apply(plan_prune(cache.survey(), Rule(unreferenced=True)))
    assert [entry.path for entry in cache.entries(filter="kind:snapshot")] == [kept]
    assert len(cache.entries()) == 2


class TestAnOpenPackageCache:
    @pytest.fixture
    def theirs(self, repo, cache, tmp_path):
        group = cache.path / snapshot_group(parse_url(repo.url))
        folder = group / repo.rev()[:7]
        git(tmp_path, "clone", "--depth", "1", f"{repo.url}.git", folder)
        (group / ".temp-clone-4194000-1-ab/.git").mkdir(parents=True)
        then = "2024-01-02T03:04:05.678Z"
        (group / ".opkg-repo.json").write_text(
            json.dumps({"url": f"{repo.url}.git", "normalized": f"{repo.url}.git"})
        )
        record = {
            "url": f"{repo.url}.git",
            "commit": folder.name,
            "subdir": "src",
            "clonedAt": then,
            "lastAccessed": then,
        }
        (folder / ".opkg-commit.json").write_text(json.dumps(record | {"theirs": [1]}))
        return folder

    def test_looking_changes_nothing(self, theirs, repo, cache):
        before = files_of(cache.path)
        (entry,) = refcache("list", "--json").json
        assert (entry["commit"], entry["last_accessed"]) == (repo.rev(), "2024-01-02T03:04:05.678Z")
        assert entry["size_bytes"] == du(theirs)
        for command in (
            ["stats"],
            ["show", repo.url],
            ["metrics"],
            ["prune", "--older-than", "1d", "--dry-run"],
        ):
            refcache(*command)
        refcache("doctor", status=1)
        assert files_of(cache.path) == before

    def test_it_is_reused_and_keeps_unknown_keys(self, theirs, repo, cache, server):
        server.reset_counts()
        result = cache.snapshot(repo.url, ref=repo.rev())
        assert (result.path, result.cache, server.requests) == (theirs, "hit", [])
        assert record_of(theirs).items() >= {"theirs": [1], "subdir": "src"}.items()

    def test_it_is_pruned_with_its_leftovers(self, theirs):
        ran = refcache("prune", "--older-than", "30d", "--yes", "--json")
        assert [item["kind"] for item in ran.json["removed"]] == ["leftover", "snapshot"]
        assert not theirs.parent.exists()
