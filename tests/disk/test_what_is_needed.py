"""A prune takes nothing that a job, a program or a person would miss."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from refcache import Cache, FreeSpace, Rule
from refcache.base.events import Work
from refcache.disk.host import LocalHost
from refcache.disk.setting_aside import SetAside
from refcache.store.directory import Store
from tests.support.disks import df
from tests.support.github_runner import backdate
from tests.support.machine import needs_root, refcache, script
from tests.support.released import unpack_released
from tests.support.repos import git
from tests.support.workspaces import age_workspace

EVERYTHING = Rule(older_than=0, workspaces=True)
WAIT = "echo up; read line"


def prune(cache, rule=EVERYTHING):
    return cache.apply(cache.plan(rule), replan=True)


def why_kept(cache, workspace):
    (line,) = [line for line in prune(cache).spared if line.name == str(workspace)]
    assert os.listdir(workspace)
    return line.reason


def test_a_clone_that_someone_named_as_a_workspace_is_not_a_jobs(repo, cache, tmp_path):
    git(tmp_path, "clone", repo.url, mine := tmp_path / "mine")
    for _ in range(2):
        refcache("checkout", repo.url, "--path", ".tools", env={"GITHUB_WORKSPACE": str(mine)})
        refcache("release", mine / ".tools")
    age_workspace(cache.path, mine, 40)
    refcache("prune", "--older-than", "30d", "--workspaces", "--yes")
    assert (mine / "README").exists() and (mine / ".tools/README").exists()
    assert [found.obstacle for found in cache.workspaces()] == ["someone's own checkout"]
    assert "No item" in refcache("remove", "--item", mine, "--yes", status=2).stderr


@pytest.fixture(scope="module")
def release_0_2(tmp_path_factory):
    return unpack_released(tmp_path_factory.mktemp("released"), "0.2")


@pytest.mark.parametrize("work", ["commit", "stash", "worktree", None])
@pytest.mark.slow
def test_a_directory_that_release_0_2_recorded_goes_only_with_no_sign_of_a_person(
    release_0_2, repo, cache, ws, work
):
    git(".", "clone", repo.url, ws)
    (ws / "README").write_text("changed")
    steps = {
        "commit": ("commit", "-am", "mine"),
        "stash": ("stash",),
        "worktree": ("worktree", "add", ws / "other"),
    }
    git(ws, *steps.get(work, ("status",)))
    for stage in ("start", "end"):
        release_0_2("job", stage, ws)
    # Our own jobs there give it no more credit.
    cache.start_job(ws)
    cache.end_job(ws)
    if work:
        assert why_kept(cache, ws).startswith("may be someone's own")
    else:
        assert [line.name for line in prune(cache).removed] == [str(ws)]


@pytest.mark.parametrize("by_0_2", [False, True])
@pytest.mark.slow
def test_a_runners_own_folder_is_no_workspace(add_runner, release_0_2, cache, tmp_path, by_0_2):
    runner = add_runner()
    stopped = shutil.copytree(runner.directory, tmp_path / "elsewhere")
    for folder in (runner.directory, stopped):
        for stage in ("start", "end"):
            (release_0_2 if by_0_2 else refcache)("job", stage, folder)
    assert prune(cache).removed == ()
    assert (runner.directory / ".credentials").exists() and (stopped / ".credentials").exists()


@pytest.mark.parametrize("inside", ["", "deep/down"])
def test_a_worktree_elsewhere_keeps_its_repository(add_runner, repo, cache, tmp_path, inside):
    workspace = add_runner().note_run("acme/app", days=40)
    git(".", "clone", repo.url, workspace / inside)
    git(workspace / inside, "worktree", "add", tmp_path / "outside")
    assert why_kept(cache, workspace) == f"a worktree elsewhere needs its repository: {tmp_path}/outside"
    shutil.rmtree(tmp_path / "outside")
    assert len(prune(cache).removed) == 1


def test_a_checkout_that_borrows_objects_keeps_their_workspace(add_runner, repo, cache):
    runner = add_runner()
    lender = runner.note_run("acme/app", days=40)
    git(".", "clone", repo.url, lender)
    git(".", "clone", "--shared", lender, runner.start_job("acme/other"))
    assert why_kept(cache, lender).startswith("another checkout needs its repository")


@needs_root
@pytest.mark.parametrize(
    ("mounted", "then"),
    [("app/app/data", "true"), ("app", "true"), (".", "cd $1/app/app"), (".", "exec 3<$1/app/app/README")],
)
def test_a_container_that_reaches_into_a_workspace_keeps_it(
    add_runner, keep_running, cache, tmp_path, mounted, then
):
    runner = add_runner()
    workspace, other = runner.workspace("acme/app"), runner.workspace("acme/other")
    (workspace / "data").mkdir()
    (inside := tmp_path / "inside").mkdir()
    program = script(tmp_path / "container", f"mount --bind {runner.work}/{mounted} $1 && {then} && {WAIT}")
    keep_running("unshare", "--mount", program, inside)
    assert why_kept(cache, workspace).startswith("in use: ")
    assert os.listdir(other) == []


@pytest.mark.parametrize("how", ["virtualenv", "by a link", "argument", "relative", "mapped"])
def test_a_service_that_runs_from_a_workspace_keeps_it(add_runner, keep_running, cache, tmp_path, how):
    runner = add_runner()
    workspace = runner.workspace("acme/app", size=4096)
    (workspace / "venv/bin").mkdir(parents=True)
    (workspace / "venv/bin/python").symlink_to(shutil.which("sh"))
    (tmp_path / "current").symlink_to(workspace / "venv")
    library = next(word for word in Path("/proc/self/maps").read_text().split() if "/libm" in word)
    shutil.copy(library, workspace / "lib.so")
    command = {
        "virtualenv": [workspace / "venv/bin/python", "-c", WAIT],
        "by a link": [tmp_path / "current/bin/python", "-c", WAIT],
        "argument": ["sh", "-c", WAIT, f"--config={workspace}/README"],
        "relative": ["sh", "-c", WAIT, str(workspace.relative_to("/") / "README")],
        "mapped": [
            sys.executable,
            "-uc",
            "import ctypes, os; ctypes.CDLL(os.environ['LIB']); print(); input()",
        ],
    }[how]
    keep_running(*command, cwd="/", env=os.environ | {"LIB": str(workspace / "lib.so")})
    assert why_kept(cache, workspace).startswith("in use: process")


@pytest.mark.parametrize("lease", ["none", "released", "run out"])
def test_a_live_worker_keeps_its_workspace_whatever_the_leases_say(add_runner, repo, cache, checkout, lease):
    runner = add_runner()
    idle, workspace = runner.workspace("acme/idle"), runner.workspace("acme/app")
    if lease != "none":
        checkout(repo, workspace, Cache(cache.path, settings={"lease-time": "0s"}), workspace=workspace)
    if lease == "released":
        cache.release(workspace)
    runner.start_job("acme/app")
    assert why_kept(cache, workspace) == "in use: a job on actions-runner"
    assert os.listdir(idle) == []
    runner.end_job()
    assert str(workspace) in [line.name for line in prune(cache).removed]


def test_a_time_in_the_future_or_a_garbled_file_does_not_hide_the_running_job(add_runner, cache):
    runner = add_runner()
    shared = runner.workspace("acme/app")
    runner.note_run("acme/liar", days=-100)
    runner.start_job("other/app")
    assert why_kept(cache, shared).startswith("in use")
    runner.mapping("other/app").write_text("{")
    assert why_kept(cache, shared).startswith("in use")


def test_a_job_that_begins_during_the_rename_gets_its_workspace_back(add_runner, cache, monkeypatch):
    runner = add_runner()
    workspace, following = (
        runner.workspace("acme/app", days=9, size=9000),
        runner.workspace("acme/next", size=9000),
    )
    move = SetAside.move

    def move_as_a_job_begins(aside, parts, bin):
        move(aside, parts, bin)
        if not runner.worker:
            runner.start_job("acme/app")

    monkeypatch.setattr(SetAside, "move", move_as_a_job_begins)
    result = prune(cache, Rule(free_up=1, workspaces=True))
    assert ([line.name for line in result.removed], result.shortfall) == ([str(following)], None)
    assert sorted(os.listdir(workspace)) == ["README", "output"]


def test_the_policy_leaves_what_was_used_within_min_idle(add_runner, disk):
    runner, cache = add_runner(inside=disk), Cache(disk / "cache")
    built = runner.workspace("acme/build", days=0.01, size=2_000_000)
    cache.save_policy(Rule(min_free=FreeSpace(df(disk) + 1_000_000), workspaces=True))
    assert cache.release(disk / "other").removed == ()
    cache.configure("min-idle", "5min")
    assert [line.name for line in cache.release(disk / "other").removed] == [str(built)]


def test_a_change_to_its_files_is_a_use(add_runner, cache):
    runner = add_runner()
    changed, untouched = runner.workspace("acme/a", days=50), runner.workspace("acme/b", days=40)
    cache.configure("max-age", "30d")
    refcache("disk")
    (changed / "README").write_text("someone is debugging here")
    refcache("prune", "--workspaces", "--yes")
    assert (bool(os.listdir(changed)), os.listdir(untouched)) == (True, [])
    assert time.time() - cache.report().items[0].last_accessed < 60


def test_a_pinned_workspace_stays_even_when_it_is_made_anew(add_runner, cache):
    runner = add_runner()
    workspace = runner.workspace("acme/app")
    refcache("pin", "--item", "acme/app, actions-runner")
    shutil.rmtree(workspace.parent)
    runner.workspace("acme/app")
    assert why_kept(cache, workspace) == "pinned"
    assert "pinned" in refcache("remove", "--item", workspace, "--yes", status=3).stderr
    refcache("unpin", "--item", workspace.parent)
    refcache("remove", "--item", workspace, "--yes")
    assert os.listdir(workspace) == []


def test_ending_another_hosts_job_leaves_the_job_that_has_the_same_path_here(repo, cache, ws):
    refcache("checkout", repo.url, "--workspace", ws)
    (ours,) = cache.entries()[0].borrowers
    theirs = ours.record.with_name(ours.record.name.replace("-", "-0", 1))
    theirs.write_text(json.dumps(json.loads(ours.record.read_text()) | {"host": "another", "folder": ""}))
    (dead,) = (borrower for borrower in cache.entries()[0].borrowers if borrower.host == "another")
    cache.end_lease(dead)
    assert [file.suffix for file in (cache.path / ".refcache/workspaces").iterdir()] == [".leased"]


def test_a_job_with_no_name_is_known_by_its_folder(cache, ws):
    refcache("job", "start", ws)
    assert [job.name for job in LocalHost(Store(cache.path), Work()).jobs] == [f"a job in {ws}"]


def test_each_of_two_jobs_in_one_workspace_has_its_own_lease(cache, ws):
    for job, stage in (("a", "start"), ("b", "start"), ("a", "end"), ("a", "end")):
        refcache("job", stage, ws, env={"REFCACHE_JOB": job})
        script(ws / "built", "")
    assert why_kept(cache, ws) == "in use: b"
    refcache("job", "end", ws, env={"REFCACHE_JOB": "b"})
    assert len(list(cache.path.glob(".refcache/workspaces/*"))) == 1
    assert len(prune(cache).removed) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"pipelineDirectory": "../../precious"},
        {"pipelineDirectory": "/"},
        {"pipelineDirectory": ""},
        {"pipelineDirectory": "_tool", "workspaceDirectory": "_tool/x"},
        {"pipelineDirectory": "good"},
        {"pipelineDirectory": ["app"]},
        {"workspaceDirectory": "app/../../../precious"},
        {"workspaceDirectory": "app/\0"},
        {"lastRunOn": "yesterday"},
        {"lastRunOn": "13/45/2024 15:51:14 +00:00"},
        b"\xff\0garbage",
        b"[" * 100_000,
        "a link",
        "a pipe",
    ],
    ids=lambda change: str(change)[:40],
)
def test_a_garbled_or_misleading_file_is_named_and_costs_one_item(add_runner, cache, change):
    runner = add_runner()
    precious = script(runner.directory.parent / "precious/file", "")
    tool = script(runner.work / "_tool/x/file", "")
    good, bad = runner.workspace("acme/good"), runner.workspace("acme/app")
    mapping = runner.mapping("acme/app")
    if isinstance(change, dict):
        runner.note_run("acme/app", 3, **change)
    elif isinstance(change, bytes):
        mapping.write_bytes(change)
    elif change == "a pipe":
        mapping.unlink()
        os.mkfifo(mapping)
    else:
        shutil.rmtree(bad.parent)
        bad.parent.symlink_to(precious.parent)
    plan = cache.plan(EVERYTHING)
    assert [str(mapping) in problem for problem in plan.basis.report.problems] == [True]
    assert [line.name for line in cache.apply(plan).removed] == [str(good)]
    assert precious.exists() and tool.exists()


@pytest.mark.parametrize("settings", ["{", '{"workFolder": "."}', '{"workFolder": "/"}', '{"workFolder": 1}'])
def test_a_runner_whose_settings_are_garbled_is_named(add_runner, cache, settings):
    runner = add_runner()
    runner.workspace("acme/app")
    (runner.directory / ".runner").write_text(settings)
    report = cache.report(kinds=EVERYTHING.may_take)
    assert (report.items, [".runner" in problem for problem in report.problems]) == ((), [True])


@needs_root
def test_root_is_not_led_outside_by_a_jobs_links_or_settings(add_runner, tmp_path):
    victim = script(tmp_path / "victim/app/app/file", "")
    backdate(tmp_path / "victim", 9)
    runner = add_runner(user=54321)
    workspace = runner.workspace("acme/app")
    (workspace / "link").symlink_to(victim.parent)
    cache = Cache(runner.directory / "cache")
    cache.configure("workspace-dirs", f"{tmp_path}/victim/*")
    runner.give(cache.path)
    assert [line.name for line in prune(cache).removed] == [str(workspace)]
    # The runner's user may name any work folder, but root's rights don't follow them there.
    shutil.copytree(runner.work / "_PipelineMapping", tmp_path / "victim/_PipelineMapping")
    (runner.directory / ".runner").write_text(json.dumps({"workFolder": str(tmp_path / "victim")}))
    assert prune(cache).removed == ()
    assert victim.exists()


def test_only_a_job_in_our_start_hook_counts_as_waiting(add_runner, cache, tmp_path):
    runner = add_runner()
    probe = "from refcache import Cache; print(len(Cache()._host().jobs))"
    hook = f"{sys.executable} -c '{probe}' refcache job start; true"
    worker = shutil.copy(shutil.which("sh"), runner.directory / "bin/Runner.Worker")
    step = script(runner.work / "_temp/step.sh", hook)
    running = [
        subprocess.check_output([worker, "-c", line], text=True) for line in (hook, f"sh {step}; true")
    ]
    assert running == ["0\n", "1\n"]
