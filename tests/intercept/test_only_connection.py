"""The job's connection is the only one. `both` holds each job to plain git's count of requests and bytes."""

import os
import random
import subprocess

import pytest

from refcache import Cache
from tests.support.clones import assert_equals_fresh_clone
from tests.support.intercepting import shell, through_the_cache
from tests.support.machine import needs_git, needs_root, processes_mentioning, refcache, script
from tests.support.repos import git

pytestmark = needs_git(2, 26)
INIT = "rm -rf r; git init -q r && cd r && git fetch -q "
JOBS = {
    "shallow": INIT + "--no-tags --depth=1 {url} +{tip}:refs/remotes/origin/main",
    "mirror": INIT + "{url} '+refs/heads/*:refs/remotes/origin/*' '+refs/tags/*:refs/tags/*'",
}


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


@pytest.fixture
def big(repo):
    """With enough objects for git to keep a pack, and enough bytes for ours to be delivered."""
    repo.commit({f"bulk/{n}": noise(2500, n) for n in range(120)})
    return repo


def line_for(kind, repo):
    return JOBS[kind].format(url=repo.url, tip=repo.rev())


@pytest.mark.parametrize("kind", JOBS)
def test_a_first_jobs_pack_is_kept_and_the_next_downloads_only_the_new_commit(big, cache, both, kind):
    first = both(line_for(kind, big))
    assert (first.outcomes, first.notes, [entry.kind for entry in cache.entries()]) == (["miss"], "", [kind])
    assert processes_mentioning(str(cache.path)) == []
    big.commit()
    second = both(line_for(kind, big))
    assert (second.outcomes, second.notes, second.downloaded < 2000) == (["updated"], "", True)
    third = both(line_for(kind, big), look_at=())
    assert (third.outcomes, third.packs) == (["hit"], 0)
    assert all(finding.verdict != "problem" for finding in cache.doctor())


def test_a_mirror_that_a_job_left_serves_checkouts_and_follows_the_server(big, cache, checkout, ws, both):
    both(f"git clone --single-branch {big.url} r")
    assert checkout(big, fetch_depth=0).cache == "updated"
    assert_equals_fresh_clone(ws, big.url)
    big.delete("feature")
    big.commit(on="feature/two")
    both(line_for("mirror", big))
    assert checkout(big, fetch_depth=0).cache == "hit"


@pytest.mark.parametrize("kind", JOBS)
def test_what_another_branch_gained_is_not_waited_for(big, cache, both, kind):
    cache.warm([big.url])
    big.commit({"large": noise(1_000_000)}, on="feature")
    big.commit()
    ours = both(line_for(kind, big) if kind == "shallow" else f"git clone --single-branch {big.url} r")
    assert (ours.outcomes, ours.downloaded < 3000) == (["updated"], True)


@needs_root
@pytest.mark.parametrize("is_warm", [False, True])
def test_a_disk_with_room_for_the_job_only_is_left_to_the_job(repo, small_disk, tmp_path, is_warm):
    cache = Cache(small_disk / "cache")
    if is_warm:
        cache.warm([repo.url])
    repo.commit({"other": noise(5_000_000)}, on="feature")
    repo.commit({f"bulk/{n}": noise(16_000, n) for n in range(105)})
    ran = shell(f"git clone --depth 1 {repo.url} r", small_disk, through_the_cache(cache.path, tmp_path))
    assert ran.returncode == 0, ran.stderr
    assert "too low on space" in cache.log()[0].note and len(cache.entries()) == is_warm


@pytest.mark.parametrize(
    ("policy", "note"), [('min-free = "100%"', "too low on space"), ('max-size = "200kB"', "max-size")]
)
def test_the_pack_only_passes_through_where_the_policy_leaves_no_room(
    big, cache, both, settings, policy, note
):
    settings(policy)
    assert note in both(line_for("shallow", big)).notes
    assert cache.entries() == list(cache.path.glob(".refcache/spares/*")) == []


def test_a_server_that_allows_only_gits_own_requests(big, server, cache, both):
    cache.warm([big.url])
    big.commit()
    server.gate = lambda request: len(server.requests) > 2 and 429
    assert both(line_for("shallow", big)).outcomes == ["updated"]


@pytest.mark.slow
def test_twelve_first_jobs_download_no_history(make_repo, server, cache, variables, tmp_path):
    for number in range(12):
        repo = make_repo(f"acme/heavy{number}", bulk=100_000)
        repo.commit({"bulk": None})
        assert shell(f"git clone --depth 1 {repo.url}", tmp_path, variables).returncode == 0
        assert processes_mentioning(str(cache.path)) == []
    assert (server.packs_sent, len(cache.entries()), server.bytes_sent < 100_000) == (12, 12, True)


def test_a_login_that_ends_with_the_command_is_enough(big, server, both, tmp_path):
    server.token = "s3cret-token"
    line = f"export GIT_ASKPASS={tmp_path}/askpass; {line_for('shallow', big)} && rm $GIT_ASKPASS"
    for outcome in ("miss", "hit"):
        ours = both(line, before=lambda: script(tmp_path / "askpass", f"echo {server.token}"))
        assert (ours.returncode, ours.outcomes) == (0, [outcome])


@pytest.mark.parametrize("option", ["--no-tags", "--revision=main"])
def test_a_clone_that_lists_no_tags_is_cached(big, both, option):
    if option.startswith("--revision") and needs_git(2, 49).args[0]:
        option = "--no-tags --branch main"  # which sends the same request
    line = f"rm -rf r; git clone --depth 1 {option} {big.url} r"
    both(line, look_at=())
    big.tag("v2")
    assert both(line).outcomes == ["hit"]
    big.tag("v3", big.commit())
    ours = both(line)
    assert (ours.outcomes, ours.downloaded < 3000) == (["updated"], True)


def test_a_server_that_offers_refs_in_wants_and_bands_throughout_is_cached(big, both):
    big.git("config", "uploadpack.allowRefInWant", "true")
    big.git("config", "uploadpack.allowSidebandAll", "true")
    for outcome in ("miss", "updated"):
        big.commit()
        assert both(f"rm -rf r; git clone {big.url} r").outcomes == [outcome]


@pytest.mark.parametrize("way", ["on PATH", "as release 0.2 set it up"])
def test_a_reused_workspace_is_left_alone(big, cache, variables, both, way):
    both(f"git clone --depth 1 {big.url} r", look_at=())
    if way != "on PATH":
        variables.clear()
        variables.update(refcache("env", "--json").json)
    big.commit()
    ours = both("git -C r fetch --depth 1")
    assert (ours.outcomes, ours.requests) == ([], ours.plain.requests)


def test_history_that_a_job_asks_for_later_becomes_the_mirror(big, cache, both):
    line = f"rm -rf r; git clone --depth 1 {big.url} r && git -C r fetch --unshallow"
    assert (both(line).notes, {entry.kind for entry in cache.entries()}) == ("", {"shallow", "mirror"})
    big.commit()
    ours = both(line)
    assert (ours.outcomes, ours.downloaded < 4000) == (["updated", "updated"], True)
    assert all(finding.verdict != "problem" for finding in cache.doctor())


def test_a_shallow_server_leaves_no_mirror(big, server, cache, both):
    git(server.root, "clone", "--bare", "--depth", "1", f"file://{big.path}", "cut.git")
    assert "is shallow" in both(f"git clone {server.url}/cut r").notes
    assert cache.entries() == []


@pytest.mark.parametrize("kind", JOBS)
@pytest.mark.slow
def test_twenty_jobs_that_want_one_new_commit_are_all_served(big, server, cache, variables, tmp_path, kind):
    shell(line_for(kind, big), tmp_path, variables)
    tip, jobs = big.commit(), []
    server.reset_counts()
    for number in range(20):
        (folder := tmp_path / f"job{number}").mkdir()
        jobs.append(subprocess.Popen(line_for(kind, big), shell=True, cwd=folder, env=os.environ | variables))
    assert [job.wait(120) for job in jobs] == [0] * 20
    assert (len(server.requests), server.bytes_sent < 40_000) == (20 * (2 if kind == "shallow" else 3), True)
    for number in range(20):
        assert git(tmp_path / f"job{number}/r", "rev-parse", "origin/main") == tip
        git(tmp_path / f"job{number}/r", "fsck", "--full")
    assert {record.outcome for record in cache.log()[:20]} <= {"hit", "updated"}
    assert len(list(cache.entries()[0].path.rglob("*.pack"))) == 2
    assert all(finding.verdict != "problem" for finding in cache.doctor())
