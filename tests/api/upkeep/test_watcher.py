"""`upkeep`, and the watcher that makes room while jobs run."""

import os
import shlex
import shutil
import signal
import subprocess
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import pytest

from refcache import Cache, Disk, FreeSpace, Rule
from refcache.api.upkeep.floor_alarm import FloorAlarm
from refcache.disk.trend import read_samples, record_sample, trend_file
from refcache.store import watchers
from refcache.store.directory import Store
from tests.support.disks import df, ext4, fill, use_up_inodes
from tests.support.github_runner import FakeRunner
from tests.support.machine import REFCACHE, processes_mentioning, refcache, start, wait_for

MB = 1_000_000


@pytest.fixture
def disk(tmp_path):
    with ext4(tmp_path / "disk", 40, inodes=512) as disk:
        yield disk


@pytest.fixture
def cache(disk, monkeypatch):
    monkeypatch.setenv("REFCACHE_DIR", str(disk / "cache"))
    cache = Cache(disk / "cache")
    cache.save_policy(Rule(min_free=FreeSpace(8 * MB), include=("all",)))
    return cache


@pytest.fixture
def runner(disk):
    with closing(FakeRunner(disk / "runner")) as runner:
        runner.listen()
        yield runner


@pytest.fixture
def watch(cache, tmp_path):
    started = []

    def watch():
        with open(log := tmp_path / f"watcher-{len(started)}.log", "w") as output:
            started.append(process := start("upkeep", "--watch", stdout=output, stderr=output))
        process.said = log.read_text
        wait_for(process.said)
        return process

    yield watch
    for process in started:
        process.terminate()
        process.wait()
        assert "Traceback" not in process.said() and "a bug in refcache" not in process.said()


def test_a_round_enforces_the_policy_and_records_the_disk(cache, runner, disk):
    old, newer = (runner.workspace(f"acme/app{days}", days, size=4 * MB) for days in (9, 2))
    fill(disk, leaving=6 * MB)
    assert "Removed 1 item" in refcache("upkeep").stdout
    assert (os.listdir(old), bool(os.listdir(newer))) == ([], True)
    (sample,) = read_samples(Store(cache.path))
    assert sample.kinds[str(disk)]["workspace"] == max(sample.largest.values()) > 4 * MB
    assert refcache("upkeep", "--json").json["pruned"]["removed"] == []


def test_a_round_writes_down_that_a_dead_jobs_lease_has_ended(cache, runner, checkout, repo):
    workspace = runner.start_job("acme/app")
    cache.start_job(workspace)
    checkout(repo, workspace, cache, workspace=workspace)
    cache.upkeep()
    assert cache.stats().leases == 1
    runner.end_job()
    cache.upkeep()
    assert cache.stats().leases == 0
    assert list(cache.path.glob(".refcache/workspaces/*.leased")) == []


def test_todays_items_go_only_when_the_disk_is_about_to_be_full(cache, runner, disk):
    today, just_now = runner.workspace("acme/a", 0.2, size=2 * MB), runner.workspace("acme/b", 0, size=MB)
    runner.start_job("acme/busy")
    fill(disk, leaving=3 * MB)
    assert cache.upkeep().removed == ()
    fill(disk, leaving=MB // 2)
    result = cache.upkeep()
    assert (os.listdir(today), bool(os.listdir(just_now))) == ([], True)
    # The warning is about the disk as it is now.
    assert "last day" not in result.shortfall
    assert f"stays {(8 * MB - df(disk)) / MB:.1f} MB short" in result.shortfall


def test_the_workspace_that_filled_the_disk_goes_once_its_job_is_over(cache, runner, disk):
    innocent = runner.workspace("acme/earlier", 0.01, size=MB)
    fill(culprit := runner.start_job("acme/app"))
    assert cache.upkeep().removed == ()
    runner.end_job()
    (line,) = cache.upkeep().removed
    assert line.reason == "the disk is too full for a job to start"
    assert (os.listdir(culprit), bool(os.listdir(innocent))) == ([], True)


def test_the_listener_can_write_its_log_on_a_full_disk(cache, runner, disk):
    (runner.directory / "_diag").mkdir()
    (log := runner.directory / "_diag/Runner_20260101-000000-utc.log").write_text("started\n")
    cache.upkeep()
    fill(disk)
    with log.open("a") as file:
        file.write("a line\n" * 10_000)
    assert log.read_text() == "started\n" + "a line\n" * 10_000


def test_a_starting_job_waits_only_for_the_floor(cache, runner, disk):
    cache.configure("max-age", "1d")
    first, second = (runner.workspace(f"acme/app{days}", days, size=4 * MB) for days in (9, 8))
    fill(disk, leaving=6 * MB)
    cache.start_job(runner.start_job("acme/next"))
    assert (os.listdir(first), bool(os.listdir(second))) == ([], True)


def test_the_watcher_makes_room_in_the_middle_of_a_job(cache, runner, disk, watch):
    idle = runner.workspace("acme/idle", size=10 * MB)
    watcher, busy = watch(), runner.start_job("acme/busy")
    wait_for(trend_file(Store(cache.path)).exists)
    fill(busy, leaving=4 * MB)
    wait_for(lambda: "Removed workspace acme/idle" in watcher.said())
    assert (os.listdir(idle), os.listdir(busy)) == ([], ["filler"])
    assert "acme/idle" in watchers.log_file(Store(cache.path)).read_text()


@pytest.mark.parametrize("use_up", [fill, use_up_inodes])
def test_the_watcher_starts_and_works_with_nothing_free(cache, runner, disk, watch, use_up):
    idle = runner.workspace("acme/idle", size=10 * MB)
    use_up(disk)
    watch()
    wait_for(lambda: not (idle / "output").exists())


def test_a_cache_has_one_watcher_which_gives_way_to_a_newer_release(cache, watch):
    first, store = watch(), Store(cache.path)
    assert f"Process {first.pid} is already watching" in refcache("upkeep", "--watch").stderr
    watchers.ask_to_give_way(store, watchers.WatcherRecord(1, "10.0.0", for_a_job=False))
    assert first.wait(30) == 0
    assert "Handing over to refcache 10.0.0" in first.said()


@pytest.mark.slow
def test_the_watcher_reads_changed_settings_and_survives_wrong_ones(cache, runner, disk, watch):
    idle, config = runner.workspace("acme/idle", size=MB), cache.path / ".refcache/config.toml"
    config.write_text("min-free = lots\n")
    watcher = watch()
    wait_for(lambda: "a setting is wrong" in watcher.said())
    config.write_text(f"min-free = {df(disk) + MB // 2}B\n")
    wait_for(lambda: not (idle / "output").exists())
    shutil.rmtree(cache.path)
    wait_for(lambda: "is gone" in watcher.said())
    assert (watcher.said().count("a setting is wrong"), watcher.poll(), cache.exists) == (1, None, False)


def test_rounds_that_cannot_help_come_less_often_until_the_disk_is_much_fuller():
    alarm, floor, rounds = FloorAlarm(), FreeSpace(20_000 * MB), []
    disk = Disk("/", 100_000 * MB, 90_000 * MB, 10_000 * MB)
    for second in range(3600):
        if alarm.rings(disk, floor, second):
            rounds.append(second)
            alarm.note_round(disk, floor, second, freed_something=False)
    assert rounds[:4] == [0, 2, 6, 14]
    assert rounds[-1] - rounds[-2] == 600
    assert alarm.rings(Disk("/", 100_000 * MB, 96_000 * MB, 4_000 * MB), floor, rounds[-1] + 1)


def test_a_year_of_records_stays_small_and_a_damaged_line_loses_only_itself(cache, runner):
    runner.workspace("acme/app")
    store, report = Store(cache.path), cache.report()
    for hours in range(0, 365 * 24, 31):
        record_sample(store, replace(report, now=report.now + hours * 3600))
    samples = read_samples(store)
    assert len(samples) < 100
    assert samples[-1].time - samples[0].time > 350 * 86400
    trend_file(store).write_bytes(b'{"time": "\xff"}\n[1]\n' + trend_file(store).read_bytes())
    assert read_samples(store) == samples


@pytest.mark.slow
def test_the_start_hook_leaves_a_watcher_that_outlives_a_crash_by_one_round(cache, runner, disk, tmp_path):
    idle, workspace = runner.workspace("acme/idle", size=10 * MB), runner.note_run("acme/app")
    hook = shlex.join([REFCACHE, "job", "start", str(workspace)])
    worker = subprocess.Popen(
        [runner.directory / "bin/Runner.Worker", "-c", f"{hook}; echo started; read -r _"],
        executable="/bin/sh",
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"RUNNER_TRACKING_ID": "github_1", "DEPLOY_TOKEN": "secret"},
    )
    watcher = None
    try:
        assert worker.stdout.readline() == b"started\n"
        watcher = wait_for(lambda: (found := watchers.running_watcher(Store(cache.path))) and found.pid)
        variables = Path(f"/proc/{watcher}/environ").read_bytes()
        assert b"RUNNER_TRACKING_ID" not in variables
        assert b"secret" not in variables
        fill(workspace, leaving=4 * MB)
        wait_for(lambda: not (idle / "output").exists() and df(disk) > 10 * MB)
        fill(workspace)
        worker.kill()
        worker.communicate()
        wait_for(lambda: df(disk) > 20 * MB)
        wait_for(lambda: not processes_mentioning(f"{cache.path} {worker.pid}"))
    finally:
        worker.kill()
        with suppress(OSError, TypeError):
            os.kill(watcher, signal.SIGKILL)


def test_doctor_and_metrics_say_when_nothing_enforces_the_policy(cache, watch):
    def findings():
        return [finding.message for finding in cache.doctor(quick=True) if finding.check == "policy"]

    assert findings() == ["A policy is saved, but nothing enforces it. Run `refcache setup --service`."]
    assert f'refcache_policy_enforced{{cache="{cache.path}"}} 0' in cache.metrics()
    watch()
    assert "a watcher enforces it" in findings()[0]
    assert f'refcache_policy_enforced{{cache="{cache.path}"}} 1' in cache.metrics()
