import os
import shutil
import subprocess
import time

import pytest

from tests.support.folder_kinds import backdate, files_in, fill, held_open, items, prune, remove_by_name

OLD, CURRENT, NEXT = "2.99.0", "2.100.0", "2.101.0"
CURRENT_FOLDERS = {f"bin.{CURRENT}", f"externals.{CURRENT}"}
LEFTOVERS = {f"bin.{OLD}", f"externals.{OLD}", "_update"}


def unpack(runner, version):
    fill(runner.work, "_update/bin/Runner.Listener")
    fill(runner.directory, f"bin.{version}/Runner.Listener.dll", f"externals.{version}/node20/bin/node")


def folders(runner):
    found = (*runner.directory.glob("bin.*"), *runner.directory.glob("externals.*"), runner.work / "_update")
    return {path.name for path in found if path.exists()}


@pytest.fixture
def updated(runner):
    """As the runner's update script leaves it."""
    unpack(runner, OLD)
    (runner.directory / "bin").rename(runner.directory / f"bin.{CURRENT}")
    unpack(runner, CURRENT)
    for link in ("bin", "externals"):
        (runner.directory / link).symlink_to(runner.directory / f"{link}.{CURRENT}")
    (runner.work / "_update.sh").write_text("echo started; read line\n")
    backdate(runner.directory)
    return runner


def test_earlier_versions_and_the_download_go_even_during_a_job(updated):
    fill(updated.directory, "bin.backup/ours")
    updated.listen({})
    updated.start_job("acme/app")
    prune("runner")
    assert folders(updated) == CURRENT_FOLDERS | {"bin.backup"}


def test_the_current_version_doesnt_go_even_by_name(updated):
    for name in CURRENT_FOLDERS:
        assert remove_by_name(updated.directory / name) == 3


def test_the_version_that_the_service_still_runs_from_stays(updated):
    with held_open(updated.directory / f"externals.{OLD}/node20/bin/node"):
        prune("runner")
    assert folders(updated) == CURRENT_FOLDERS | {f"externals.{OLD}"}


@pytest.mark.parametrize("version", [NEXT, "2.98.0"], ids=["forward", "back"])
def test_nothing_goes_while_an_update_waits_for_a_job(updated, version):
    updated.listen({})
    unpack(updated, version)
    os.utime(waiting := updated.directory / f"bin.{version}", (time.time() + 1,) * 2)
    before = folders(updated)
    prune("runner")
    assert remove_by_name(waiting) == 3
    assert folders(updated) == before


def test_nothing_goes_while_the_update_script_runs(updated):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["sh", updated.work / "_update.sh"], **pipes) as script:
        script.stdout.readline()
        prune("runner")
    assert folders(updated) == CURRENT_FOLDERS | LEFTOVERS


def test_nothing_goes_after_an_update_that_stopped_halfway(updated):
    (updated.directory / "bin").unlink()
    prune("runner")
    assert folders(updated) == CURRENT_FOLDERS | LEFTOVERS


def test_a_newer_version_is_kept_though_no_listener_is_seen(updated):
    unpack(updated, NEXT)
    backdate(updated.directory)
    prune("runner")
    assert folders(updated) == CURRENT_FOLDERS | {f"bin.{NEXT}", f"externals.{NEXT}", "_update"}


def test_a_first_update_is_kept_though_no_listener_is_seen(runner):
    fill(runner.directory, "externals/node20/bin/node")
    unpack(runner, NEXT)
    backdate(runner.directory)
    prune("runner")
    assert folders(runner) == {f"bin.{NEXT}", f"externals.{NEXT}", "_update"}


def test_logs_go_but_for_open_ones_and_those_of_the_running_job(runner):
    logs = runner.directory / "_diag"
    finished = ("Worker_20240101-000000-utc.log", "SelfUpdate-20240101-000000.log.succeed", "pages/a_b_1.log")
    others = (open_log := "Runner_20240101-000000-utc.log", ".telemetry", "notes.txt")
    fill(logs, *finished, *others)
    backdate(logs)
    runner.listen({})
    runner.start_job("acme/app")
    fill(logs, *(not_uploaded := ("pages/c_d_1.log", "blocks/c_d.1")))
    with held_open(logs / open_log):
        prune("runner")
    assert files_in(logs) == {*others, *not_uploaded}


def test_links_lead_nowhere(updated, make_runner, tmp_path):
    fill(data := tmp_path / "data", "service.log")
    backdate(data)
    shutil.rmtree(updated.work / "_update")
    for link in (updated.directory / "_diag", updated.directory / "bin.1.0.0", updated.work / "_update"):
        link.symlink_to(data)
    (logs := make_runner("actions-runner-2").directory / "_diag").mkdir()
    (logs / "pages").symlink_to(data)
    prune("runner")
    assert files_in(data) == {"service.log"}
    assert {os.path.basename(item["path"]) for item in items("runner").values()} == CURRENT_FOLDERS
