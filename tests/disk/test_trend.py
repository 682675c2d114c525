"""The disk over time, and the other files."""

import os
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import pytest

from refcache import Disk, Trend
from refcache.base.units import DAY, HOUR
from refcache.disk import other_files
from refcache.disk.trend import Sample, read_samples, record_sample, trend_file
from refcache.store.directory import Store
from tests.support.ageing import age
from tests.support.machine import du, refcache
from tests.support.repos import git

GB = 10**9
NOW = 1_790_000_000


def full_in(used_hours_ago, hours=168):
    samples = [Sample(NOW - n * HOUR, {"/": int(used_hours_ago(n) * GB)}) for n in range(hours, 0, -1)]
    used = int(used_hours_ago(0) * GB)
    return Trend(samples).full_in(Disk("/", 500 * GB, used, 500 * GB - used), NOW)


def test_a_steady_rise_is_forecast_despite_jobs_that_come_and_go():
    assert full_in(lambda n: 400 - n) == 100 * HOUR
    assert full_in(lambda n: 400 - n + (9 if n % 5 == 1 else 0)) == pytest.approx(100 * HOUR, rel=0.1)


def test_a_rise_since_a_prune_is_forecast():
    assert full_in(lambda n: 300 - 2 * n if n < 60 else 480) == 100 * HOUR


@pytest.mark.parametrize(
    "used",
    [
        lambda n: 400,
        lambda n: 300 + n,
        lambda n: 400 + n * 7 % 5,
        lambda n: 400 - n / 1e4,
        lambda n: 400 + 50 * (n < 2),
    ],
    ids=["flat", "falling", "noise", "too slow to matter", "one large job"],
)
def test_nothing_is_forecast_unless_use_is_clearly_rising(used):
    assert full_in(used) is None


def test_an_hour_is_too_short_for_a_forecast():
    assert full_in(lambda n: 400 - n, hours=1) is None


def record_days_ago(cache, days, less_used=0):
    report = cache.measured(cache.report())
    disks = tuple(replace(disk, used_bytes=disk.used_bytes - less_used) for disk in report.disks)
    record_sample(Store(cache.path), replace(report, now=time.time() - days * DAY, disks=disks))


def test_disk_since_says_what_grew_and_null_for_longer_ago(cache, add_runner):
    runner = add_runner()
    cache.warm()
    runner.workspace("acme/large", size=900_000)
    growing = runner.workspace("acme/growing")
    record_days_ago(cache, 2)
    before = du(growing.parent)
    (growing / "more").write_bytes(os.urandom(500_000))
    new = runner.workspace("acme/new", size=100_000)

    def grew(age):
        items = refcache("disk", "--since", age, "--measure", "--json").json["items"]
        return [
            (Path(item["path"]).name, item["grew_bytes"]) for item in items if item["kind"] == "workspace"
        ]

    assert grew("1d") == [("growing", du(growing.parent) - before), ("new", du(new.parent)), ("large", 0)]
    assert {size for _, size in grew("3d")} == {None}
    assert "+503.8 kB" in refcache("disk", "--since", "1d").stdout
    assert "is not an age" in refcache("disk", "--since", "yesterday", status=2).stderr


def test_the_forecast_is_in_disk_stats_and_metrics(cache):
    cache.warm()
    step = cache.disks()[0].used_bytes // 10
    for days in (4, 3, 2, 1):
        record_days_ago(cache, days, less_used=days * step)
    (disk,) = refcache("disk", "--json").json["disks"]
    assert disk["full_in_seconds"] == pytest.approx(disk["free_bytes"] / step * DAY, rel=0.1)
    assert refcache("stats", "--json").json["disks"][0]["full_in_seconds"]
    assert "refcache_filesystem_full_in_seconds{" in cache.metrics()


def test_looking_writes_nothing_without_a_cache_and_some_items_are_never_a_sample(cache, add_runner):
    add_runner().workspace("acme/app")
    cache.with_other_files(cache.measured(cache.report()))
    assert not cache.path.exists()
    cache.warm()
    cache.measured(replace(cache.report(), items=()))
    cache.measured(cache.report(kinds=lambda kind: kind.in_cache))
    assert read_samples(Store(cache.path)) == []
    for _ in range(2):
        cache.measured(cache.report())
    assert len(read_samples(Store(cache.path))) == 1


@pytest.mark.parametrize(
    "damage", [b"\0" * 99, b'{"time":1,"used":{"/":-1}}', b'{"time":1,"used":[]}', b"[" * 10**5]
)
def test_a_damaged_record_loses_only_the_trend(cache, damage):
    cache.warm()
    cache.with_other_files(cache.measured(cache.report()))
    for file in (trend_file(Store(cache.path)), *cache.path.glob(".refcache/other-files-*")):
        file.write_bytes(damage)
    (disk,) = refcache("disk", "--since", "1s", "--json").json["disks"]
    assert (disk["grew_bytes"], disk["full_in_seconds"]) == (None, None)


def test_a_jobs_end_is_in_the_history_and_the_trend_and_is_a_use_of_its_mirror(repo, cache, ws):
    age(cache.warm([repo.url])[0].path, 40)
    ws.mkdir()
    job = {"REFCACHE_JOB": "CI #7", "RUNNER_NAME": "runner-2"}
    refcache("job", "start", ws, env=job)
    git(ws, "clone", "-q", repo.url, ".")
    for _ in range(2):
        refcache("job", "end", ws, env=job)
    ended, warmed = cache.log()
    assert (ended.action, ended.job, ended.agent, ended.url) == ("job", "CI #7", "runner-2", repo.url)
    assert (warmed.result, warmed.outcome) == ("mirrored", "miss")
    assert time.time() - cache.entries()[0].last_accessed < 60
    assert cache.trend().seconds_known(cache.disks()[0].path, time.time() + 5) > 0


def test_other_files_are_split_and_the_well_known_are_named(cache, add_runner, tmp_path, monkeypatch):
    sizes = {"log/journal/a": 3, "log/syslog": 2, "opt/sdk/a/x": 4, "opt/sdk/b/y": 4, "held": 5}
    for name, megabytes in sizes.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(os.urandom(megabytes * 10**6))
    add_runner().workspace("acme/app", size=9_000_000)
    known = {f"{tmp_path}/{name}": other_files.WELL_KNOWN[f"/var/{name}"] for name in ("log", "log/journal")}
    monkeypatch.setattr(other_files, "WELL_KNOWN", known)
    cache.warm()
    with (
        open(tmp_path / "held") as held,
        subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=[held.fileno()]),
    ):
        held.close()
        (tmp_path / "held").unlink()
        found = {item.name: item for item in cache.with_other_files(cache.report()).others}
    assert {name: item.size_bytes // 10**6 for name, item in found.items()} == {
        "files deleted but still open": 5,
        "system logs": 2,
        "system journal": 3,
        f"{tmp_path}/opt/sdk": 8,
    }
    assert "(cat)" in found["files deleted but still open"].cost
    assert "journalctl --vacuum-size" in refcache("disk").stdout
    refcache("remove", "--item", "system journal", "--yes", status=2)
    assert (tmp_path / "log/journal/a").exists()


def test_other_files_in_a_home_are_listed_folder_by_folder(cache, add_runner):
    add_runner()
    for name, megabytes in (("data/x", 7), ("downloads/y", 3)):
        (Path.home() / name).parent.mkdir()
        (Path.home() / name).write_bytes(os.urandom(megabytes * 10**6))
    found = cache.with_other_files(cache.report()).others
    assert [item.path.name for item in found] == ["data", "downloads"]
