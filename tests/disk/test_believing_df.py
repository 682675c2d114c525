"""A prune goes by what `df` says, and reports that."""

import os
import subprocess

import pytest

from refcache import FreeSpace, Progress, Rule
from tests.support.disks import btrfs, df, xfs
from tests.support.github_runner import backdate

MB = 1_000_000


def prune(cache, **rule):
    return cache.apply(cache.plan(Rule(workspaces=True, **rule)), replan=True)


def kept(workspaces):
    return [bool(os.listdir(workspace)) for workspace in workspaces]


def test_two_prunes_in_a_row_on_btrfs_take_one_workspace(add_runner, cache, stack, tmp_path):
    disk = stack.enter_context(btrfs(tmp_path / "disk"))
    runner = add_runner(inside=disk)
    workspaces = [runner.workspace(f"acme/app{n}", days=9 - n, size=10 * MB) for n in range(3)]
    subprocess.run(["sync", "-f", disk], check=True)
    floor = FreeSpace(df(disk) + 5 * MB)
    for _ in range(2):
        prune(cache, min_free=floor, disk=str(disk))
    assert kept(workspaces) == [False, True, True]


@pytest.mark.parametrize("file_system", ["xfs", "btrfs"])
def test_a_workspace_that_frees_little_is_followed_by_the_next(
    add_runner, cache, stack, tmp_path, file_system
):
    mounted = xfs(tmp_path / "disk") if file_system == "xfs" else btrfs(tmp_path / "disk", "loop,compress")
    runner = add_runner(inside=(disk := stack.enter_context(mounted)))
    workspaces = [runner.workspace(f"acme/app{n}", days=9 - n, size=10 * MB) for n in range(3)]
    if file_system == "xfs":
        subprocess.run(["cp", "--reflink=always", workspaces[0] / "output", disk / "copy"], check=True)
    else:
        (workspaces[0] / "output").unlink()
        (workspaces[0] / "text").write_bytes(b"compresses well " * (10 * MB // 16))
        backdate(workspaces[0], 9)
    subprocess.run(["sync", "-f", disk], check=True)
    before = df(disk)
    result = prune(cache, free_up=8 * MB, disk=str(disk))
    assert kept(workspaces) == [False, False, True]
    assert result.removed[0].freed_bytes < MB
    assert result.freed_bytes == pytest.approx(df(disk) - before, abs=MB)


def test_a_prune_goes_on_while_a_job_keeps_the_disk_below_its_floor(add_runner, cache, disk):
    runner = add_runner(inside=disk)
    workspaces = [runner.workspace(f"acme/app{n}", days=9 - n, size=2 * MB) for n in range(3)]
    floor = df(disk) + MB

    def write_meanwhile(event):
        if isinstance(event, Progress) and not (disk / "build").exists():
            (disk / "build").write_bytes(bytes(2 * MB))

    plan = cache.plan(Rule(workspaces=True, min_free=FreeSpace(floor), disk=str(disk)))
    cache.apply(plan, replan=True, on_event=write_meanwhile)
    assert df(disk) >= floor
    assert kept(workspaces) == [False, False, True]


def test_a_prune_stops_once_someone_else_has_made_the_room(add_runner, cache, disk):
    workspace = add_runner(inside=disk).workspace("acme/app", size=2 * MB)
    (disk / "build").write_bytes(bytes(2 * MB))
    plan = cache.plan(Rule(workspaces=True, min_free=FreeSpace(df(disk) + MB), disk=str(disk)))
    (disk / "build").unlink()
    result = cache.apply(plan, replan=True)
    assert (len(plan.removed), result.removed, result.shortfall) == (1, (), None)
    assert os.listdir(workspace)
