import os

import pytest

from refcache.base.urls import parse_url
from refcache.store.layout import mirror_name, snapshot_group
from tests.support.clones import assert_equals_fresh_clone
from tests.support.machine import files_containing
from tests.support.repos import git


def test_names_are_the_documented_ones():
    url = parse_url("https://token@github.com/actions/checkout")
    assert mirror_name(url) == "https___github_com_actions_checkout_c734f6fc.git"
    assert len(mirror_name(parse_url("https://example.invalid/" + "é" * 900)).encode()) == 200


@pytest.mark.parametrize(
    "url",
    [
        "https://github.com/User/Repo.git",
        "https://u:p@github.com/user/repo/",
        "git@github.com:user/repo.git",
        "ssh://git@github.com/user/repo",
        "git://github.com/user/repo.git/",
    ],
)
def test_every_spelling_shares_a_folder_of_snapshots(url):
    assert snapshot_group(parse_url(url)) == "b719fba9ee6d"


def test_spellings_share_a_mirror_and_each_fetches_from_its_own(repo, cache, server, checkout, ws):
    for url in (repo.url, f"{repo.url}.git", f"{repo.url}/", repo.url.replace("http:", "HTTP:")):
        commit = repo.commit()
        server.reset_counts()
        assert checkout(url).commit == commit
        assert all((".git/" in path) == url.endswith(".git") for _, path, _ in server.requests)
    assert len(cache.entries()) == 1


def test_lookalikes_and_other_ports_get_their_own_mirrors(make_repo, cache, other_server):
    urls = [make_repo("foo/bar-baz").url, make_repo("foo-bar/baz").url, f"{other_server.url}/foo/bar-baz"]
    assert len({outcome.path for outcome in cache.warm(urls)}) == 3


@pytest.mark.parametrize("kind", ["--bare", "--mirror"])
def test_another_tools_mirror_is_adopted_as_it_stands(repo, cache, server, checkout, ws, tmp_path, kind):
    path = cache.path / mirror_name(parse_url(f"{repo.url}.git"))
    git(tmp_path, "clone", kind, repo.url.replace("//", "//user:s3cret@") + ".git", path)
    assert [(entry.url, entry.state) for entry in cache.entries()] == [(f"{repo.url}.git", "idle")]
    assert os.listdir(cache.path) == [path.name]
    server.reset_counts()
    result = checkout(repo)
    assert (result.mirror, result.cache, server.packs_sent) == (path, "hit", 0)
    assert [git(path, "config", key) for key in ("gc.auto", "maintenance.auto")] == ["0", "false"]
    assert files_containing("s3cret", cache.path) == []
    assert_equals_fresh_clone(ws, repo.url)


def test_empty_folders_in_a_cache_inside_a_repository_never_touch_it(repo, cache, checkout, tmp_path):
    git(tmp_path, "init")
    git(tmp_path, "commit", "--allow-empty", "-m", "outer")
    before = {path: path.read_bytes() for path in (tmp_path / ".git").rglob("*") if path.is_file()}
    for name in ("x.git", mirror_name(parse_url(repo.url)), "lost_0123abcd.git"):
        (cache.path / name).mkdir(parents=True)
    assert [entry.state for entry in cache.entries()] == ["damaged"] * 2
    cache.maintain()
    assert checkout(repo).commit == repo.rev()
    cache.doctor(repair=True)
    assert [entry.state for entry in cache.entries()] == ["in-use"]
    assert (cache.path / "x.git").exists()
    assert {path: path.read_bytes() for path in (tmp_path / ".git").rglob("*") if path.is_file()} == before


def test_someones_files_under_a_mirrors_name_are_left_alone(repo, cache, checkout, warnings):
    theirs = cache.path / mirror_name(parse_url(repo.url)) / "notes.txt"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    assert checkout(repo).cache == "bypassed"
    assert "is not a mirror" in warnings[0]
    assert cache.entries() == []
    assert theirs.exists()
