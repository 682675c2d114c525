import shutil
import subprocess

import pytest

from refcache.git.runner import git_version
from tests.support.ageing import backdate_objects, days_ago, edit_record, mirror_record
from tests.support.clones import assert_whole, files_of
from tests.support.machine import du, needs_git, overwrite, refcache
from tests.support.repos import git


def has(mirror, commit):
    return git(mirror, "cat-file", "-t", commit, check=False) == "commit"


def test_a_borrower_keeps_a_deleted_branch_through_any_maintenance(repo, cache, checkout, ws):
    mirror = checkout(repo, ref="feature").mirror
    cache.release(ws)
    repo.delete("feature")
    cache.warm([repo.url])
    for _ in range(2):
        backdate_objects(mirror)
        assert cache.maintain()[0].error is None
    git(mirror, "gc", "--auto")
    assert_whole(ws)


def test_without_borrowers_unreachable_objects_last_fourteen_days_from_when_that_is_seen(repo, cache):
    mirror, commit = cache.warm([repo.url])[0].path, repo.rev("feature")
    cache.maintain()
    backdate_objects(mirror)
    repo.delete("feature")
    cache.warm([repo.url])
    cache.maintain()
    assert has(mirror, commit)
    backdate_objects(mirror)
    cache.maintain()
    assert has(mirror, commit) == (git_version() < (2, 37))
    assert_whole(mirror)


@needs_git(2, 24)
def test_maintain_packs_objects_and_refs_and_writes_a_graph(repo, cache):
    for _ in range(4):
        repo.commit()
        mirror = cache.warm([repo.url])[0].path
    refcache("maintain", repo.url)
    assert len(list(mirror.glob("objects/pack/*.pack"))) == 1
    assert list(mirror.glob("refs/heads/*")) == []
    assert (mirror / "objects/info/commit-graph").exists()
    assert cache.entries()[0].size_bytes == du(mirror)


def test_on_demand_refs_expire_after_a_job_with_no_one_asking(repo, cache, checkout, ws):
    repo.commit(on="refs/pull/8/merge")
    mirror = checkout(repo, ref="refs/pull/7/merge").mirror
    edit_record(
        mirror_record(mirror),
        asked={"refs/refcache/pull/7/merge": days_ago(15)},
        last_maintained=days_ago(15),
    )
    checkout(repo, ref="refs/pull/8/merge")
    cache.release(ws)
    assert git(mirror, "for-each-ref", "--format=%(refname)", "refs/refcache") == "refs/refcache/pull/8/merge"


@pytest.mark.slow
def test_release_merges_packs_when_there_are_many(repo, cache, checkout, ws):
    for _ in range(9):
        repo.commit()
        mirror = checkout(repo).mirror
    cache.release(ws)
    assert len(list(mirror.glob("objects/pack/*.pack"))) < 4
    assert_whole(ws)


def verdicts(findings):
    return {
        finding.check: finding.verdict
        for finding in findings
        if finding.verdict != "ok" and finding.check != "git"
    }


def test_doctor_passes_a_healthy_cache(repo, cache, checkout):
    checkout(repo)
    cache.snapshot(repo.url)
    ran = refcache("doctor", "--json")
    assert [finding["check"] for finding in ran.json["findings"]] == [
        "git",
        "settings",
        "permissions",
        "locks",
        "entries",
        "leftovers",
        "borrowers",
        "workspaces",
        "disks",
        "bypasses",
        "policy",
        "crashes",
        "runners",
    ]
    assert verdicts(cache.doctor()) == {}


def test_doctor_finds_and_mends_damage_leftovers_and_dangling_borrowers(repo, make_repo, cache, checkout, ws):
    mirror = checkout(make_repo("big/one", bulk=100_000)).mirror
    shutil.rmtree(ws)
    pack = next(mirror.glob("objects/pack/*.pack"))
    overwrite(pack, pack.read_bytes()[:50_000] + b"rot" + pack.read_bytes()[50_003:])
    (cache.snapshot(repo.url).path / "README").write_text("edited")
    (cache.path / ".refcache/staging/dead.1").mkdir()
    (cache.warm([repo.url])[0].path / "objects/pack/tmp_pack_1").touch()
    assert verdicts(cache.doctor(quick=True)) == {"leftovers": "problem", "borrowers": "note"}
    assert refcache("doctor", status=1).stdout.count("is damaged") == 2
    assert cache.entries()[0].state == "damaged"
    assert verdicts(cache.doctor(repair=True)) == dict.fromkeys(
        ["entries", "leftovers", "borrowers"], "repaired"
    )
    assert verdicts(cache.doctor()) == {}
    assert [entry.state for entry in cache.entries()] == ["idle", "idle"]
    assert_whole(mirror)


def test_a_repair_that_cannot_reach_the_remote_keeps_the_mirror(repo, cache, server):
    mirror = cache.warm([repo.url])[0].path
    (mirror / "HEAD").unlink()
    before = files_of(mirror)
    server.fail_with = 401
    assert "Not repaired" in refcache("doctor", "--repair", status=1).stdout
    assert files_of(mirror) == before


def test_history_that_is_merely_odd_is_not_damage(repo, cache):
    tree = repo.git("rev-parse", "main^{tree}")
    text = f"tree {tree}\nauthor No Email 1 +0000\ncommitter T <t@t> 1 +0000\n\nx\n"
    repo.git(
        "branch", "odd", repo.git("hash-object", "--literally", "-t", "commit", "-w", "--stdin", input=text)
    )
    cache.warm([repo.url])
    assert verdicts(cache.doctor()) == {}


def test_metrics_count_and_survive_eviction(repo, cache, checkout, ws, tmp_path):
    for _ in range(3):
        checkout(repo)
    refcache("warm", f"{repo.url}-nope", status=1)
    shutil.rmtree(ws)
    assert f'refcache_entries{{cache="{cache.path}",kind="mirror"}} 1\n' in cache.metrics()
    refcache("remove", "--all", "--yes")
    refcache("metrics", "--output", "refcache.prom")
    lines = (line.split() for line in (tmp_path / "refcache.prom").read_text().splitlines() if line[0] != "#")
    values = {name.partition("{")[0].removeprefix("refcache_"): int(value) for name, value in lines}
    assert (
        values.items()
        >= {
            "hits_total": 2,
            "misses_total": 1,
            "evictions_total": 1,
            "failures_total": 1,
            "entries": 0,
        }.items()
    )
    assert values["fetched_bytes_total"] > 0


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from the prometheus package")
def test_promtool_accepts_the_metrics_of_a_repository_with_an_awkward_name(make_repo, cache):
    cache.warm([str(make_repo('q"uo\\te} 1').path)])
    assert 'q\\"uo\\\\te} 1' in cache.metrics()
    subprocess.run(["promtool", "check", "metrics"], input=cache.metrics(), text=True, check=True)
