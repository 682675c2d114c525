"""A runner is found wherever it is, and its user is whoever runs it."""

import json
import os
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from refcache import Rule
from refcache.agents.github.runner import Runner
from tests.support.github_runner import FakeRunner, backdate
from tests.support.machine import needs_root, refcache

TAR_OWNER, USER = 1001, 54321


def workspaces(cache):
    return [item.path for item in cache.report().items if item.kind == "workspace"]


def as_roots_tar_leaves_it(runner):
    for path in (runner.directory, runner.directory / "bin", runner.directory / "config.sh"):
        os.chown(path, TAR_OWNER, TAR_OWNER)


@pytest.mark.parametrize("name", ["gh", "ci/agent 2", "runners/01"])
def test_a_stopped_runner_is_found_in_a_home_under_any_name(add_runner, cache, name):
    workspace = add_runner(name).workspace("acme/app")
    assert workspaces(cache) == [workspace.parent]


def test_a_stopped_runner_is_found_at_the_top_of_a_disk(disk, cache):
    with closing(FakeRunner(disk / "ci/r1")) as runner:
        workspace = runner.workspace("acme/app")
    assert workspaces(cache) == [workspace.parent]


def test_other_programs_folders_are_no_runners(cache):
    for name, file, text in (("src", "config.sh", ""), ("gitea", ".runner", '{"uuid": "1", "token": "t"}')):
        (Path.home() / name).mkdir()
        (Path.home() / name / file).write_text(text)
    assert cache.runners() == []


@pytest.mark.parametrize("work", ["_work", "jobs"])
def test_an_ephemeral_runner_keeps_its_workspaces_between_jobs(add_runner, cache, work):
    runner = add_runner()
    runner.workspace("acme/app")
    runner.work.rename(runner.directory / work)
    (runner.directory / ".runner").unlink()
    assert workspaces(cache) == [runner.directory / work / "app"]


@needs_root
@pytest.mark.parametrize("is_running", [True, False])
def test_roots_runner_in_anothers_folder_can_be_freed_and_set_up(add_runner, cache, is_running):
    Path.home().chmod(0o700)
    runner = add_runner()
    workspace = runner.workspace("acme/app")
    as_roots_tar_leaves_it(runner)
    if is_running:
        runner.listen()
    cache.apply(cache.plan(Rule(older_than=1, workspaces=True)))
    assert os.listdir(workspace) == []
    refcache("setup", runner.directory, env={"REFCACHE_DIR": ""})
    assert f"REFCACHE_DIR={Path.home()}/.cache/refcache" in (runner.directory / ".env").read_text()


@needs_root
def test_roots_package_cache_stays_under_a_job_of_roots_runner(add_runner, cache):
    runner = add_runner()
    as_roots_tar_leaves_it(runner)
    (npm := Path.home() / ".npm/_cacache/content-v2/sha512/ab/cd").mkdir(parents=True)
    (npm / ("e" * 124)).write_text("a package")
    backdate(Path.home() / ".npm", 9)
    runner.start_job("acme/app")
    assert [item.state for item in cache.report().items if item.kind == "package-cache"] == ["in-use"]


@needs_root
def test_the_user_is_the_processs_then_the_units_then_the_work_folders(add_runner, tmp_path, monkeypatch):
    monkeypatch.setattr("refcache.base.system.systemd_units.SYSTEM_UNITS", tmp_path)
    runner = add_runner()
    as_roots_tar_leaves_it(runner)
    subprocess.run(["chown", "-R", str(USER), runner.work], check=True)
    assert Runner(runner.directory).user.uid == USER
    (runner.directory / ".service").write_text("r.service\n")
    (tmp_path / "r.service").write_text("[Service]\nWorkingDirectory=/elsewhere\n")
    assert Runner(runner.directory).user.uid == USER
    (tmp_path / "r.service").write_text(f"[Service]\nUser=nobody\nWorkingDirectory={runner.directory}\n")
    assert Runner(runner.directory).user.uid == 65534
    runner.listen()
    assert Runner(runner.directory).user.uid == 0


@needs_root
def test_a_work_folder_of_roots_does_not_make_a_users_runner_roots(add_runner, tmp_path):
    runner = add_runner(user=USER)
    (tmp_path / "roots").mkdir()
    (runner.directory / ".runner").write_text(json.dumps({"workFolder": str(tmp_path / "roots")}))
    assert Runner(runner.directory).user.uid == USER
