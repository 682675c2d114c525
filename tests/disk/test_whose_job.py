"""What a job holds, and when it stops holding it."""

import os
import time
from pathlib import Path

import pytest

from refcache import Cache, FreeSpace, Progress, Rule
from refcache.agents.github import pipelines
from tests.support.disks import df
from tests.support.github_runner import backdate
from tests.support.machine import refcache

MB = 1_000_000
EVERYTHING = Rule(older_than=0, include=("all",))


def states(cache, kind):
    return {item.path.name: item.state for item in cache.report().items if item.kind == kind}


@pytest.mark.parametrize("listener", ["runs", "died too"])
def test_a_lease_and_a_hold_on_a_mirror_end_with_the_worker(add_runner, cache, checkout, repo, listener):
    runner = add_runner()
    if listener == "runs":
        runner.listen()
    workspace = runner.start_job("acme/app")
    cache.start_job(workspace)
    checkout(repo, workspace, workspace=workspace)
    assert {item.state for item in cache.report().items} == {"in-use"}
    runner.end_job()
    assert {item.state for item in cache.report().items} == {"idle"}
    cache.apply(cache.plan(EVERYTHING))
    assert (os.listdir(workspace), cache.entries()) == ([], [])


def test_the_next_worker_does_not_revive_a_dead_jobs_lease(add_runner, cache):
    runner = add_runner()
    runner.start_job("acme/app")
    cache.start_job(runner.workspace("acme/app", days=1))
    backdate(cache.path / ".refcache/workspaces", 0.1)
    (runner.start_job("acme/other") / "file").touch()
    assert states(cache, "workspace") == {"app": "idle", "other": "in-use"}


def test_release_says_so_if_a_job_still_holds_the_folder(cache, ws):
    ws.mkdir()
    refcache("job", "start", ws, env={"REFCACHE_JOB": "nightly"})
    (ws / "file").touch()
    said = refcache("release", ws).stderr
    assert "Released" not in said
    assert "nightly" in said
    assert "Released" in refcache("release", ws, "--force").stderr
    assert states(cache, "workspace") == {"ws": "idle"}


def test_temp_and_actions_go_only_while_there_is_no_worker(add_runner, cache):
    runner = add_runner()
    runner.listen()
    runner.start_job("acme/app")
    for name in ("_temp", "_actions"):
        (runner.work / name).mkdir()
        (runner.work / name / "file").write_bytes(bytes(MB))
    assert states(cache, "runner") == {"_temp": "in-use", "_actions": "in-use"}
    runner.end_job()
    cache.apply(cache.plan(Rule(free_up=2 * MB, include=("runner",), min_idle=3600)))
    assert sorted(os.listdir(runner.work)) == ["_PipelineMapping", "app"]


def test_temp_of_a_runner_that_we_cannot_see_is_left_for_min_idle(add_runner, cache):
    (temp := add_runner().work / "_temp").mkdir()
    (temp / "script.sh").write_bytes(bytes(MB))
    assert cache.plan(Rule(free_up=MB, include=("runner",), min_idle=3600)).removed == ()


@pytest.fixture
def jenkins(cache):
    top = Path.home() / "workspace"
    for name in ("app", "app@tmp", "app@script", "app@2", "app@2@tmp", "app2", "app2.tmp"):
        (top / name).mkdir(parents=True)
        (top / name / "file").write_text(name)
    backdate(top, 9)
    cache.configure("workspace-dirs", f"{top}/*")
    return top


@pytest.mark.parametrize("by", ["lease", "process"])
@pytest.mark.parametrize(
    ("folder", "held"),
    [
        ("app", {"app", "app@tmp", "app@script"}),
        ("app@2", {"app@2", "app@2@tmp"}),
        ("app2", {"app2", "app2.tmp"}),
        ("app@tmp", {"app", "app@tmp", "app@script"}),
    ],
)
def test_a_jobs_sibling_folders_are_its_own(jenkins, cache, keep_running, by, folder, held):
    plan = cache.plan(EVERYTHING)
    if by == "lease":
        cache.start_job(jenkins / folder)
    else:
        keep_running("sh", "-c", "echo; exec cat", cwd=jenkins / folder)
    cache.apply(plan)
    assert {path.parent.name for path in jenkins.glob("*/file")} == held


def test_a_process_in_a_listed_workspace_keeps_its_users_package_caches(jenkins, cache, keep_running):
    (npm := Path.home() / ".npm/_cacache/content-v2/sha512/ab/cd").mkdir(parents=True)
    (npm / ("e" * 124)).write_text("a package")
    assert set(states(cache, "package-cache").values()) == {"idle"}
    keep_running("sh", "-c", "echo; exec cat", cwd=jenkins / "app")
    assert set(states(cache, "package-cache").values()) == {"in-use"}


def test_a_process_that_wakes_during_a_prune_is_read_again(add_runner, cache, keep_running, tmp_path):
    runner = add_runner()
    first, second = runner.workspace("acme/first", days=9), runner.workspace("acme/second", days=8)
    sleeper = keep_running("sh", "-c", 'echo; read -r folder; cd "$folder"; echo; read -r _', cwd=tmp_path)

    def enter_the_second(event):
        if isinstance(event, Progress) and not os.listdir(first):
            sleeper.stdin.write(f"{second}\n".encode())
            sleeper.stdin.flush()
            sleeper.stdout.readline()

    cache.apply(cache.plan(EVERYTHING), on_event=enter_the_second)
    assert (os.listdir(first), bool(os.listdir(second))) == ([], True)


def test_a_fresh_mirror_outlasts_older_items_when_the_floor_is_just_missed(add_runner, make_repo, disk):
    cache, runner = Cache(disk / "cache"), add_runner(inside=disk)
    old = runner.workspace("acme/old", size=MB // 2)
    cache.warm([make_repo("acme/new", bulk=3 * MB).url])
    cache.save_policy(Rule(min_free=FreeSpace(df(disk) + MB), workspaces=True))
    cache.end_job(disk / "elsewhere")
    assert (os.listdir(old), len(cache.entries())) == ([], 1)


def test_an_item_that_goes_before_older_ones_says_why(add_runner, cache):
    runner = add_runner()
    runner.workspace("acme/small", days=9, size=MB // 2)
    runner.workspace("acme/large", days=2, size=3 * MB)
    (line,) = cache.plan(Rule(free_up=MB, workspaces=True)).removed
    assert (line.subject.path.name, line.reason) == ("large", "needed to reach the goal")


def test_removing_many_workspaces_reads_each_ones_record_only_a_few_times(add_runner, cache, monkeypatch):
    runner = add_runner()
    for number in range(20):
        runner.workspace(f"acme/app{number}", days=2 + number)
    runner.start_job("acme/busy")
    plan, reads, read = cache.plan(Rule(older_than=60, workspaces=True)), [], pipelines._read
    monkeypatch.setattr(pipelines, "_read", lambda *given: reads.append(given) or read(*given))
    # The whole list is also made again as time passes, which a count must not depend on.
    monkeypatch.setattr("refcache.disk.workspaces.finder._TRUSTED_FOR", time.time())
    assert len(cache.apply(plan).removed) == 20
    assert len(reads) < 8 * 20
