"""One cache, shared with each earlier release: each reads, leases and prunes what the other wrote."""

import json
import subprocess

import pytest

from tests.support.clones import assert_equals_fresh_clone, assert_whole
from tests.support.containers import Container
from tests.support.intercepting import wait_for_fillers
from tests.support.machine import PROJECT, files_containing, needs_root, refcache
from tests.support.released import RELEASES, unpack_released
from tests.support.repos import git

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    return unpack_released(tmp_path_factory.mktemp("released"), request.param)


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
    wait_for_fillers(cache.path)


@pytest.mark.parametrize("released", ["0.2", "0.3"], indirect=True)
def test_each_honours_the_others_job_and_empties_its_workspace_afterwards(versions, repo, ws):
    one, other = versions
    everything = ("prune", "--older-than", "0s", "--workspaces", "--yes", "--json")
    ws.mkdir()
    one("job", "start", ws, **({"env": {"REFCACHE_JOB": "CI"}} if one is refcache else {}))
    git(".", "clone", repo.url, ws)
    assert other(*everything).json["removed"] == []
    other("job", "end", ws)
    assert [item["path"] for item in other(*everything).json["removed"]] == [str(ws)]
    assert list(ws.iterdir()) == []


_EXPORTS = """
import inspect, json, sys
sys.path.insert(0, sys.argv[1])
import refcache

def arguments(thing):
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[each.name, each.kind.name, each.default is each.empty] for each in found]

names = {}
for name in refcache.__all__:
    thing = getattr(refcache, name)
    names[name] = arguments(thing)
    for member in (each for each in dir(thing) if inspect.isclass(thing) and each[0] != "_"):
        names[f"{name}.{member}"] = arguments(getattr(thing, member, None))
print(json.dumps(names))
"""


def test_every_name_and_argument_that_it_exports_is_still_there(released):
    theirs, ours = (
        json.loads(subprocess.check_output([released.program[0], "-I", "-c", _EXPORTS, core]))
        for core in (released.program[-1], PROJECT / "core")
    )
    assert theirs.keys() - ours.keys() == set()
    for name, arguments in theirs.items():
        by_place = [argument[0] for argument in arguments if argument[1] != "KEYWORD_ONLY"]
        assert [argument[0] for argument in ours[name][: len(by_place)]] == by_place, name
        assert {argument[0] for argument in arguments} <= {argument[0] for argument in ours[name]}, name
        assert {a[0] for a in ours[name] if a[2]} <= {a[0] for a in arguments if a[2]}, name
