"""One cache, shared with the released version: each reads, leases and prunes what the other wrote."""

import pytest

from tests.support.clones import assert_equals_fresh_clone, assert_whole
from tests.support.containers import Container
from tests.support.machine import files_containing, needs_root, refcache
from tests.support.released import unpack_released


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return unpack_released(tmp_path_factory.mktemp("released"))


@pytest.fixture(params=["released first", "ours first"])
def versions(request, released):
    return (released, refcache) if request.param == "released first" else (refcache, released)


def pruned(version, *options):
    return [
        item["kind"]
        for item in version("prune", "--max-size", "1kB", "--yes", "--json", *options).json["removed"]
    ]


def test_each_uses_the_others_entries(versions, repo, server, ws, tmp_path):
    one, other = versions
    one("checkout", repo.url, "--path", ws, "--ref", "refs/pull/7/merge")
    snapshot = one("snapshot", repo.url, "--json").json["path"]
    server.reset_counts()
    assert (
        other("checkout", repo.url, "--path", "second", "--ref", "refs/pull/7/merge", "--json").json["cache"]
        == "hit"
    )
    assert other("snapshot", repo.url, "--json").json["path"] == snapshot
    assert server.packs_sent == 0
    for version in versions:
        assert sorted(entry["kind"] for entry in version("list", "--json").json) == ["mirror", "snapshot"]
        assert version("stats", "--json").json["misses"] == 2
        assert version("doctor", "--repair", "--json").json["healthy"]
    assert_whole(ws)


def test_each_honours_and_ends_the_others_lease(versions, repo, server, ws, tmp_path, monkeypatch):
    one, other = versions
    server.token = "s3cret-token"
    monkeypatch.setenv("REFCACHE_TOKEN", server.token)
    one("checkout", repo.url, "--path", ws)
    assert pruned(other, "--borrowed", "force") == []
    other("release", ws)
    assert files_containing("AUTHORIZATION", tmp_path) == []
    assert pruned(one) == pruned(other) == []
    assert pruned(other, "--borrowed", "detach") == ["mirror"]
    assert_whole(ws)


@pytest.mark.parametrize("first", [("--no-cache",), ("--sparse-checkout", "docs"), ("--submodules", "true")])
@pytest.mark.slow
def test_each_takes_over_the_others_workspace(versions, repo, make_repo, ws, first):
    one, other = versions
    repo.set_submodules({"lib": ("../lib", make_repo("acme/lib").rev())})
    one("checkout", repo.url, "--path", ws, "--fetch-depth", "0", *first)
    repo.commit()
    cache = first[:1] if first == ("--no-cache",) else ()
    assert (
        "warning"
        not in other("checkout", repo.url, "--path", ws, "--fetch-depth", "0", "--no-clean", *cache).stderr
    )
    assert_equals_fresh_clone(ws, repo.url)


@needs_root
@pytest.mark.slow
def test_the_released_version_in_another_container_leaves_our_lease(released, repo, tmp_path):
    work = tmp_path / "work"
    ours, theirs = Container(work), Container(work)
    try:
        ours.refcache("checkout", repo.url, "--path", work / "app")
        for command in (
            ("checkout", repo.url, "--path", work / "app"),
            ("release", work / "app"),
            ("prune", "--max-size", "1kB", "--borrowed", "force", "--yes"),
        ):
            theirs.run(*released.program, *command)
        ours.run("git", "-C", work / "app", "fsck")
    finally:
        ours.stop()
        theirs.stop()


def test_settings_that_it_does_not_know_leave_the_released_version_its_policy(released, repo, cache, ws):
    cache.warm([repo.url])
    (cache.path / ".refcache/config.toml").write_text("on-miss = wait\n")
    for key, value in (("max-size", "1kB"), ("workspaces", "true"), ("intercept", "git.example.com")):
        refcache("config", key, value)
    refcache("config", "on-miss", "shallow")
    assert (cache.settings.workspaces, cache.settings.on_miss) == (True, "shallow")
    assert [item["kind"] for item in released("prune", "--yes", "--json").json["removed"]] == ["mirror"]
    assert "warning" not in released("checkout", repo.url, "--path", ws).stderr
