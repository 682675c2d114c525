"""What keeps a workspace from being emptied. Each guard arises after the plan was made."""

import fcntl
import json
import os
import shutil
import subprocess
import threading
import time
from contextlib import ExitStack

import pytest

from refcache import Cache, Rule, plan_prune
from refcache.base.events import Work
from refcache.base.system.references import folders_by_lsof
from refcache.base.system.tree_deletion import DOOMED_PREFIX, delete_trees
from refcache.base.system.users import JobUser
from refcache.disk import applying, setting_aside  # noqa: F401 (a plain user can't import later)
from refcache.disk.setting_aside import SetAside
from refcache.store.directory import Store
from refcache.store.workspace_leases import end_job, start_job
from tests.support.ageing import edit_record
from tests.support.clones import assert_equals_fresh_clone
from tests.support.containers import Container
from tests.support.machine import needs_root, refcache, wait_for
from tests.support.repos import git
from tests.support.workspaces import age_workspace, workspace_records

USER = 54321 if os.geteuid() == 0 else os.geteuid()
ROOT, PLAIN, SUDO = (0, 0), (USER, USER), (USER, 0)  # the job's user, and the admin's
RULE = Rule(older_than=0, workspaces=True)


class Runner:
    """Two idle job workspaces, `ws` and `other`, and a plan to empty both."""

    def __init__(self, users, repo, cache, checkout, folder, stack):
        self.job_user, self.admin = users
        self.repo, self.cache, self.checkout, self.folder, self.stack = repo, cache, checkout, folder, stack
        self.ws, self.other = folder / "ws", folder / "other"
        for path in (self.ws, self.other):
            checkout(repo, path, workspace=path)
            cache.release(path)
        self.give(cache.path, self.ws, self.other)
        self.plan = plan_prune(cache.survey(measure=True), RULE)
        assert [item.kind for item in self.plan.removed] == ["workspace", "workspace", "mirror"]

    def give(self, *paths):
        if os.geteuid() == 0:
            subprocess.run(["chown", "-hR", f"{self.job_user}:{self.job_user}", *paths], check=True)

    def apply(self, plan=None):
        """Returns why `ws` was spared, if it was."""

        def apply():
            result = Cache(self.cache.path).apply(plan or self.plan)
            return [item.reason for item in result.spared if item.name == str(self.ws)]

        return "".join(self.as_admin(apply))

    def as_admin(self, do):
        return do() if self.admin == os.geteuid() else JobUser(self.admin, self.admin).run(do)

    def start(self, *command, **options):
        user = {"user": self.job_user, "group": self.job_user} if os.geteuid() == 0 else {}
        process = self.stack.enter_context(subprocess.Popen(command, **user, **options))
        self.stack.callback(process.kill)

    def as_root(self, do, undo):
        if os.geteuid() != 0 or subprocess.run(do).returncode:
            pytest.skip(f"needs the right to run {do[0]}")
        self.stack.callback(subprocess.run, undo)


@pytest.fixture(
    params=[
        pytest.param(ROOT, marks=needs_root),
        PLAIN,
        pytest.param(SUDO, marks=[needs_root, pytest.mark.slow]),
    ],
    ids=["root", "plain", "sudo"],
)
def runner(request, make_repo, cache, checkout, tmp_path):
    with ExitStack() as stack:
        yield Runner(request.param, make_repo("acme/app", {"src/a": "a"}), cache, checkout, tmp_path, stack)


def files_under(path):
    return sorted(os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names)


def a_lease(runner):
    runner.checkout(runner.repo, runner.ws / "sub", workspace=runner.ws)
    return "in use: a job that has not been released"


def a_job_that_came_and_went(runner):
    runner.checkout(runner.repo, runner.ws / "sub", workspace=runner.ws)
    runner.cache.release(runner.ws / "sub")
    runner.give(runner.ws)
    return "used since the plan was made"


def a_checkout_that_wrote_no_record(runner):
    descriptor = os.open(runner.ws, os.O_RDONLY)
    runner.stack.callback(os.close, descriptor)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    return "in use: Still locked by another checkout"


def a_process_in_a_subfolder(runner):
    runner.start("sleep", "60", cwd=runner.ws / "src")
    return "in use: process"


def a_process_with_a_file_open(runner, path="src/a"):
    with open(runner.ws / path) as file:
        runner.start("sleep", "60", stdin=file)
    return "in use: process"


def a_process_reading_the_git_directory(runner):
    return a_process_with_a_file_open(runner, ".git/config")


def another_tools_fetch(runner):
    time.sleep(0.02)
    git(runner.ws, "-c", "safe.directory=*", "fetch")
    return "in use: git has run there"


def another_tools_clone_deep_inside(runner):
    git(runner.folder, "clone", runner.repo.url, runner.ws / "src/vendor/lib")
    return "in use: git has run there"


def a_new_directory_at_the_path(runner):
    shutil.rmtree(runner.ws)
    runner.ws.mkdir()
    (runner.ws / "notes").write_text("mine")
    runner.give(runner.ws)
    return "not the directory that was recorded"


def a_symlink_at_the_path(runner):
    runner.ws.rename(runner.folder / "moved")
    runner.ws.symlink_to(runner.folder / "moved")
    return "not the directory that was recorded"


def a_home_inside(runner):
    edit_record(*workspace_records(runner.cache.path, runner.ws), home=str(runner.ws / "src"))
    return "holds a home directory"


def someones_own_checkout_inside(runner):
    runner.checkout(runner.repo, runner.ws / "src/mine")
    runner.cache.release(runner.ws / "src/mine")
    age_workspace(runner.cache.path, runner.ws / "src/mine", 1)
    return "holds someone's own checkout"


def a_bind_mount_inside(runner):
    inside = runner.ws / "src"
    runner.as_root(["mount", "--bind", runner.repo.path, inside], ["umount", inside])
    return "holds a mount"


def a_damaged_record_beside_a_good_one(runner):
    (record,) = workspace_records(runner.cache.path, runner.ws)
    record.with_name(f"{record.name.partition('.')[0]}.0.leased").write_text('{"work')
    return "a damaged record"


def a_record_that_others_can_change(runner):
    workspace_records(runner.cache.path, runner.ws)[0].chmod(0o664)
    return "a record that others can change"


@pytest.mark.parametrize(
    "guard",
    [
        a_lease,
        a_job_that_came_and_went,
        a_checkout_that_wrote_no_record,
        a_process_in_a_subfolder,
        a_process_with_a_file_open,
        a_process_reading_the_git_directory,
        another_tools_fetch,
        another_tools_clone_deep_inside,
        a_new_directory_at_the_path,
        a_symlink_at_the_path,
        a_home_inside,
        someones_own_checkout_inside,
        a_bind_mount_inside,
        a_damaged_record_beside_a_good_one,
        a_record_that_others_can_change,
    ],
)
def test_a_workspace_is_spared_whole_and_the_rest_goes(runner, guard):
    reason = guard(runner)
    before = files_under(runner.ws)
    assert runner.apply().startswith(reason)
    assert files_under(runner.ws) == before != []
    assert os.listdir(runner.other) == []


@pytest.mark.parametrize(("path", "spared"), [(".git/config", False), ("src/a", True)])
def test_our_own_look_into_a_git_directory_is_no_use_of_the_workspace(runner, path, spared):
    """The UI reads .git/config on one thread while it removes on another."""

    def apply():
        with open(runner.ws / path):
            return [item.reason for item in Cache(runner.cache.path).apply(runner.plan).spared]

    reasons = runner.as_admin(apply)
    assert "".join(reasons).startswith("in use: process") == bool(os.listdir(runner.ws)) == spared


def test_the_cache_inside_spares_a_workspace(runner):
    os.rename(runner.cache.path, runner.ws / "cache")
    runner.cache = Cache(runner.ws / "cache")
    plan = plan_prune(runner.cache.survey(), RULE)
    assert runner.apply(plan).startswith("holds the cache")
    assert (runner.ws / "cache/CACHEDIR.TAG").exists()


@pytest.mark.slow
def test_symlinks_are_not_followed_and_closed_or_deep_folders_go(runner):
    outside = runner.folder / "outside"
    (outside / "folder").mkdir(parents=True)
    (outside / "folder/file").write_text("kept")
    for link in ("link", "src/link"):
        (runner.ws / link).symlink_to(outside / "folder")
    os.link(outside / "folder/file", runner.ws / "hard")
    nest = "for _ in $(seq 30); do mkdir -p $0; cd -P $0; done"
    subprocess.run(["bash", "-c", nest, "deep/" * 40], cwd=runner.ws / "src", check=True)
    runner.give(outside, runner.ws)
    (runner.ws / "src").chmod(0)
    (runner.ws / ".git/refs").chmod(0o500)
    assert runner.apply(plan_prune(runner.cache.survey(measure=True), RULE)) == ""
    assert os.listdir(runner.ws) == os.listdir(runner.cache.path / ".refcache/emptied") == []
    assert (outside / "folder/file").read_text() == "kept"


@needs_root
def test_outside_a_runner_nobody_deletes_what_the_jobs_user_could_not(runner):
    (runner.ws / "src/by-a-container").mkdir(mode=0o755)
    (runner.ws / "src/by-a-container/file").write_text("root's")
    assert runner.apply(plan_prune(runner.cache.survey(measure=True), RULE)) == ""
    assert os.listdir(runner.ws) == os.listdir(runner.other) == []
    left = files_under(runner.cache.path / ".refcache/emptied")
    assert [path.endswith("by-a-container/file") for path in left] == [True] * (runner.job_user != 0)
    again = plan_prune(runner.cache.survey(), Rule())
    assert [line.why.summary for line in again.spared] == ["can't be deleted"] * len(left)


def test_a_file_that_cannot_be_deleted_is_named_and_is_out_of_the_next_jobs_way(runner):
    emptied = runner.cache.path / ".refcache/emptied"
    runner.as_root(["chattr", "+i", runner.ws / "src/a"], ["chattr", "-fR", "-i", runner.ws, emptied])
    reason = runner.apply()
    assert reason.startswith(f"failed: Can't delete {emptied}/") and "src/a: Operation not" in reason
    assert os.listdir(runner.ws) == os.listdir(runner.other) == []
    assert "src/a" in runner.cache.log(failed=True)[0].error
    subprocess.run(["chattr", "-R", "-i", emptied], check=True)
    runner.apply(plan_prune(runner.cache.survey(), Rule()))
    assert os.listdir(emptied) == []


@needs_root
@pytest.mark.parametrize("admin", [0, USER + 1])
def test_a_job_cannot_have_a_folder_emptied_that_is_not_its_own(repo, cache, tmp_path, open_to_all, admin):
    victim, shared = tmp_path / "victim", {"REFCACHE_SHARED": "true"}
    victim.mkdir()
    shutil.chown(victim, admin)
    refcache("checkout", repo.url, "--path", "real", "--workspace", tmp_path / "ws", user=USER, env=shared)
    # As a job could: a well-formed record of any directory, in a file of its own.
    start_job(Store(cache.path), victim, Work())
    (victim / "precious").write_text("data")
    end_job(Store(cache.path), victim)
    shutil.chown(*workspace_records(cache.path, victim), USER)
    subprocess.run(["chgrp", "-R", "54320", cache.path], check=True)
    ran = refcache("prune", "--workspaces", "--older-than", "0s", "--yes", "--json", user=admin, env=shared)
    (reason,) = [item["reason"] for item in ran.json["spared"] if item["path"] == str(victim)]
    assert reason.startswith("another user's" if admin else "can't be deleted")
    assert (victim / "precious").exists()


def test_a_record_that_was_pointed_elsewhere_or_garbled_is_reported_and_acts_on_nothing(repo, cache, ws):
    refcache("checkout", repo.url, "--workspace", ws)
    refcache("release", ws)
    (record,) = workspace_records(cache.path, ws)
    good = json.loads(record.read_text())
    for change in ({"workspace": "/", "path": "/"}, {"path": "\0"}, {"lease_seconds": None}, {"job": []}):
        record.write_text(json.dumps(good | change))
        assert [found.removable for found in cache.workspaces()] == [False]
    assert str(record) in refcache("prune", "--workspaces", "--older-than", "0s", "--yes").stderr
    assert (ws / "README").exists()
    assert str(record) in refcache("doctor", "--quick", status=1).stdout
    refcache("doctor", "--quick", "--repair")
    assert not record.exists()


def test_git_activity_counts_as_a_lease_from_its_time(repo, cache, checkout, ws):
    checkout(repo, workspace=ws)
    cache.release(ws)
    age_workspace(cache.path, ws, 2)
    for hours, state in ((5, "in-use"), (7, "idle")):
        os.utime(ws / ".git/FETCH_HEAD", (then := time.time() - hours * 3600, then))
        assert [(found.state, found.last_accessed) for found in cache.workspaces()] == [
            (state, pytest.approx(then, abs=1))
        ]


@needs_root
def test_a_containers_namesake_is_unreachable_and_its_release_ends_no_other_lease(repo, cache, tmp_path):
    disk = tmp_path / "disk"
    first, second = Container(disk), Container(disk)
    try:
        for container in (first, second):
            container.refcache("checkout", repo.url, "--workspace", disk / "ws")
        first.refcache("release", disk / "ws")
        assert [found.state for found in cache.workspaces()] == ["unreachable"]
        first.refcache("prune", "--workspaces", "--older-than", "0s", "--yes")
        assert first.run("ls", "-A", disk / "ws").stdout == ""
        second.refcache("prune", "--workspaces", "--older-than", "0s", "--yes")
        assert "README" in second.run("ls", disk / "ws").stdout
    finally:
        first.stop()
        second.stop()


@pytest.mark.parametrize("step", ["move", "delete"])
@pytest.mark.parametrize("path", ["", "src/new"])
def test_a_job_that_starts_during_removal_waits_and_keeps_its_lease(
    repo, cache, checkout, ws, monkeypatch, step, path
):
    checkout(repo, workspace=ws)
    cache.release(ws)
    age_workspace(cache.path, ws, 2)
    job = threading.Thread(target=checkout, args=(repo, ws / path), kwargs={"workspace": ws})
    original = getattr(SetAside, step)

    def once_the_job_waits(*args):
        if not job.ident:
            job.start()
            wait_for(lambda: any(cache.path.glob(".refcache/workspaces/*.leased")))
        return original(*args)

    monkeypatch.setattr(SetAside, step, once_the_job_waits)
    result = cache.apply(plan_prune(cache.survey(), Rule(older_than=86400, workspaces=True)))
    job.join()
    # Until the deleting starts, what was set aside is put back for the job.
    assert [item.kind for item in result.removed] == (["workspace"] if step == "delete" else [])
    assert not any(item.failed for item in result.spared)
    assert [file.suffix for file in workspace_records(cache.path, ws / path)] == [".leased"]
    assert_equals_fresh_clone(ws / path, repo.url)


def test_the_next_job_finishes_what_a_killed_prune_left_in_its_workspace(repo, cache, ws, monkeypatch):
    job = ("checkout", repo.url, "--path", "app", "--no-clean")
    refcache(*job, env={"GITHUB_WORKSPACE": str(ws)})
    refcache("release", ws / "app")
    (cache.path / ".refcache/emptied").write_text("so that nothing can be moved there")
    monkeypatch.setattr(setting_aside, "delete_trees", lambda *_: os.kill(os.getpid(), 9))
    assert cache.apply(plan_prune(cache.survey(), RULE)).spared[0].failed
    assert [name.startswith(DOOMED_PREFIX) for name in os.listdir(ws)] == [True]
    refcache(*job, env={"GITHUB_WORKSPACE": str(ws)})
    assert os.listdir(ws) == ["app"]
    assert_equals_fresh_clone(ws / "app", repo.url)


@needs_root
def test_deleting_stops_at_a_mount_that_appeared_after_the_checks(tmp_path):
    inside, data = tmp_path / "doomed/a/mount", tmp_path / "data"
    inside.mkdir(parents=True)
    data.mkdir()
    (data / "file").write_text("kept")
    if subprocess.run(["mount", "--bind", data, inside]).returncode:
        pytest.skip("needs the right to mount")
    folder = os.open(tmp_path, os.O_RDONLY)
    try:
        assert [error.filename for error in delete_trees(folder, ["doomed"])] == ["doomed/a/mount"]
    finally:
        os.close(folder)
        subprocess.run(["umount", inside], check=True)
    assert os.listdir(data) == ["file"]


@pytest.mark.skipif(not shutil.which("lsof"), reason="needs the lsof package")
def test_without_proc_lsof_tells_where_processes_work(tmp_path):
    assert (str(os.getpid()), str(tmp_path)) in folders_by_lsof()
