"""A shallow copy is an entry like any other, and stays small however many commits jobs fetch."""

import os
import random
import subprocess

import pytest

from refcache import Kind
from refcache.store.mirrors.shallow_copy import RECENT_FETCHES
from tests.support.intercepting import shell, through_the_cache
from tests.support.machine import du, needs_git, overwrite, refcache
from tests.support.released import unpack_released
from tests.support.repos import git

pytestmark = needs_git(2, 26)


@pytest.fixture
def job(repo, cache, tmp_path):
    variables = through_the_cache(cache.path, tmp_path / "shim")

    def run(options="--depth 1"):
        ran = shell(f"rm -rf r; git clone -q {options} {repo.url} r", tmp_path, variables)
        assert ran.returncode == 0, ran.stderr
        return cache.log(limit=1)[0].outcome

    return run


def test_it_is_listed_shown_pinned_and_removed(repo, cache, job):
    assert [job(), job()] == ["miss", "hit"]
    (entry,) = cache.entries()
    assert (entry.kind, entry.url, entry.hits, entry.size_bytes) == (
        Kind.SHALLOW,
        repo.url,
        1,
        du(entry.path),
    )
    assert [row["kind"] for row in refcache("list", "--json", "--filter", "kind:shallow").json] == ["shallow"]
    shown = refcache("show", "app", "--json").json
    assert (shown["mirror"], shown["shallow"]["path"]) == (None, str(entry.path))
    assert f"Shallow copy  {entry.path}" in refcache("show", "app").stdout
    assert [use.cache for use in cache.describe(cache.find([repo.url])[0]).recent] == ["hit", "miss"]
    refcache("pin", repo.url)
    refcache("prune", "--max-size", "1kB", "--yes")
    assert entry.path.exists()
    refcache("unpin", repo.url)
    refcache("prune", "--max-size", "1kB", "--yes")
    assert (entry.path.exists(), job()) == (False, "miss")


def test_doctor_reads_it_and_repairs_it_by_removal(cache, job):
    job()
    (pack,) = cache.entries()[0].path.glob("*.pack")
    overwrite(pack, pack.read_bytes().replace(b"PACK", b"PICK"))
    refcache("doctor", "--quick")
    assert f"{pack.name} is corrupt" in refcache("doctor", status=1).stdout
    refcache("doctor", "--repair")
    assert cache.entries() == []


def test_someone_elses_folder_of_that_name_is_no_entry(cache):
    (folder := cache.path / "notes_0123456789abcdef.shallow").mkdir(parents=True)
    (folder / "notes.txt").write_text("mine")
    assert cache.entries() == []


def test_it_does_not_need_the_mirror_that_it_began_from(repo, cache, job):
    mirror = cache.warm([repo.url])[0].path
    assert (job(), len(cache.entries())) == ("hit", 1)
    repo.commit()
    assert job() == "updated"
    subprocess.run(["rm", "-rf", mirror], check=True)
    assert job() == "hit"


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.slow
def test_it_holds_the_recent_commits_and_no_history(repo, server, cache, job, tmp_path, depth):
    repo.commit({"steady": random.Random(0).randbytes(100_000)})
    job(f"--depth {depth}")
    for number in range(2 * RECENT_FETCHES + 2):
        repo.commit({"changing": random.Random(number).randbytes(20_000)})
        server.reset_counts()
        assert (job(f"--depth {depth}"), server.bytes_sent < 25_000) == ("updated", True)
    (entry,) = cache.entries()
    assert (
        entry.size_bytes < 100_000 + (RECENT_FETCHES + depth + 3) * 30_000
        and len(os.listdir(entry.path)) < 12
    )
    assert git(tmp_path / "r", "rev-list", "HEAD") == repo.git("rev-list", f"-{depth}", "main")


@pytest.mark.parametrize("version", ["0.1", "0.2"])
@pytest.mark.slow
def test_a_release_neither_takes_it_for_a_mirror_nor_harms_it(repo, cache, job, tmp_path, version):
    (tmp_path / "released").mkdir()
    released = unpack_released(tmp_path / "released", version)
    job()
    assert released("list", "--json").json == []
    released("doctor", "--repair")
    assert released("checkout", repo.url, "--path", tmp_path / "ws", "--json").json["cache"] == "miss"
    assert git(tmp_path / "ws", "rev-list", "HEAD") == repo.git("rev-list", "main")
    released("release", tmp_path / "ws")
    released("remove", "--all", "--yes", "--borrowed", "force")
    assert ([entry.kind for entry in cache.entries()], job()) == ([Kind.SHALLOW], "hit")


@pytest.mark.parametrize("version", ["0.1", "0.2"])
@pytest.mark.slow
def test_a_release_completes_and_uses_a_mirror_that_a_jobs_pack_began(repo, job, tmp_path, version):
    (tmp_path / "released").mkdir()
    released = unpack_released(tmp_path / "released", version)
    job("--single-branch")
    released("doctor")
    ran = released("checkout", repo.url, "--ref", "feature", "--path", tmp_path / "ws", "--json")
    assert (ran.json["cache"], git(tmp_path / "ws", "rev-parse", "HEAD")) == ("updated", repo.rev("feature"))
    assert job("") == "hit"
