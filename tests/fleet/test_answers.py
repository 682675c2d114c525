from pathlib import Path

import pytest

from refcache.fleet.answers import read_plan, read_stats
from tests.support.disks import df, ext4, fill
from tests.support.github_runner import FakeRunner
from tests.support.machine import refcache


@pytest.mark.slow
def test_a_host_is_as_full_as_the_fullest_disk_that_its_jobs_use(tmp_path):
    with (
        ext4(tmp_path / "cache", 20) as roomy,
        ext4(tmp_path / "work", 20) as work,
        ext4(tmp_path / "boot", 20) as boot,
    ):
        FakeRunner(Path.home() / "actions-runner", work=work / "jobs").workspace("acme/app", size=2_000_000)
        fill(work, leaving=1_000_000)
        fill(boot)
        refcache("config", "min-free", "20%", "--cache-dir", roomy / "cache")
        stats = read_stats(refcache("stats", "--json", "--cache-dir", roomy / "cache").stdout.encode())
        disk = stats.fullest_disk
        assert (disk.path, disk.free_bytes) == (str(work), df(work))
        assert stats.fullness == df(work, "used") / (df(work, "used") + df(work))
        assert list(disk.sizes) == ["workspace"]
        assert stats.free_bytes == df(roomy)
        planned = refcache("prune", "--workspaces", "--dry-run", "--json", "--cache-dir", roomy / "cache")
        assert [item.disk for item in read_plan(planned.stdout.encode()).removed] == [disk.path]
