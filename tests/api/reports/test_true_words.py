"""A figure or a reason on screen is true, or says how old it is."""

import fcntl
import select
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from refcache.store.directory import Store
from refcache.store.spares import spare_path
from refcache.store.workspace_leases import gate_path
from tests.support.github_runner import FakeRunner
from tests.support.intercepting import shell, through_the_cache
from tests.support.machine import du, needs_git, needs_root, refcache, start


@needs_git(2, 26)
def test_a_shallow_copy_is_counted_as_itself(repo, cache, tmp_path):
    shell(f"git clone -q --depth 1 {repo.url}", tmp_path, through_the_cache(cache.path, tmp_path / "shim"))
    stats, size = cache.stats(), du(cache.entries()[0].path)
    assert (stats.snapshots, stats.snapshot_bytes, stats.shallow_copies, stats.shallow_bytes) == (
        0,
        0,
        1,
        size,
    )
    metrics = cache.metrics()
    for name, kind, value in (
        ("entries", "snapshot", 0),
        ("entries", "shallow", 1),
        ("size_bytes", "shallow", size),
    ):
        assert f'refcache_{name}{{cache="{cache.path}",kind="{kind}"}} {value}\n' in metrics


@pytest.mark.slow
def test_a_hook_says_that_it_waits_for_a_stopped_prune(cache, ws):
    (store := Store(cache.path)).prepare()
    with open(gate_path(store, ws), "w") as gate:
        code = f"import fcntl, time; fcntl.flock({gate.fileno()}, {fcntl.LOCK_EX}); print(); time.sleep(60)"
        prune = subprocess.Popen(
            [sys.executable, "-uc", code], pass_fds=[gate.fileno()], stdout=subprocess.PIPE
        )
    prune.stdout.readline()
    prune.send_signal(signal.SIGSTOP)
    hook = start("job", "start", ws)
    has_spoken = select.select([hook.stderr], [], [], 10)[0]
    prune.kill()
    prune.communicate()
    said = hook.communicate()[1]
    assert has_spoken
    assert f"Waiting for a prune of {ws} (process {prune.pid}, which is stopped), for up to 10" in said


def test_the_log_finds_a_removed_workspace_by_its_path(repo, cache, checkout, tmp_path):
    for ws in (tmp_path / "work/app", tmp_path / "work/app2"):
        checkout(repo, ws, workspace=ws)
        cache.release(ws)
    refcache("remove", "--item", tmp_path / "work/app", "--yes")
    (tmp_path / "link").symlink_to("work")
    for path in (f"{tmp_path}/work/app", f"{tmp_path}/work/app/", "./work/app", "work/app/", "./link/app"):
        assert [record.action for record in cache.log(path)] == ["remove", "checkout"], path
    assert [record.action for record in cache.log(f"{tmp_path}/work/app/build")] == ["remove"]
    assert len(cache.log("./work")) == 3
    assert len(cache.log("acme/app")) == 3


@needs_root
def test_a_read_only_file_system_is_named(repo, small_disk):
    flag = ("--cache-dir", small_disk / "cache")
    refcache("warm", repo.url, *flag)
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    for command in (("warm", repo.url), ("pin", repo.url), ("doctor", "--quick")):
        done = refcache(*command, *flag, status=1)
        assert "read-only file system" in (done.stdout + done.stderr).lower(), command


def test_stats_counts_a_job_that_does_not_use_the_cache_and_says_what_warming_cost(repo, cache):
    cache.warm([repo.url])
    with closing(FakeRunner(Path.home() / "actions-runner")) as runner:
        runner.start_job("acme/app")
        said = " ".join(refcache("stats").stdout.split())
    assert "Jobs 1 running" in said
    assert "Avoided 0 B" in said
    assert cache.stats().warmed_bytes == -cache.stats().saved_bytes > 0


def test_list_has_the_spare_packs(repo, cache):
    cache.warm([repo.url])
    spare = spare_path(Store(cache.path), "key", "history", "name")
    spare.parent.mkdir(exist_ok=True)
    spare.write_bytes(bytes(40_960))
    assert refcache("list").stdout.splitlines()[-1].split()[:3] == ["41.0", "kB", "spare"]
