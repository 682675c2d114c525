"""A cache that came with an image, or that actions/checkout's reference-cache uses too."""

import os
import shutil
import subprocess
import time
import uuid

import pytest

from refcache import Cache, Rule, plan_prune
from refcache.base.units import DAY
from tests.support.ageing import age
from tests.support.machine import needs_root, overwrite
from tests.support.repos import git


@pytest.fixture
def in_image(make_repo, tmp_path):
    """A cache whose mirror and snapshot of acme/old are in an overlay's lower layer."""
    lower, upper, work, merged = (tmp_path / name for name in ("lower", "upper", "work", "merged"))
    url = make_repo("acme/old", bulk=200_000).url
    (Cache(lower).warm([url])[0].path / "lfs/objects").mkdir(parents=True)
    age(Cache(lower).snapshot(url).path, 1)
    for folder in (upper, work, merged):
        folder.mkdir()
    options = f"lowerdir={lower},upperdir={upper},workdir={work},redirect_dir=off"
    if subprocess.run(["mount", "-t", "overlay", "-o", options, "overlay", merged]).returncode:
        pytest.skip("needs the right to mount an overlay")
    yield Cache(merged)
    subprocess.run(["umount", "--lazy", merged], check=True)


@needs_root
def test_entries_of_a_lower_layer_can_be_pruned_and_free_nothing(in_image, make_repo):
    new = in_image.warm([make_repo("acme/new", bulk=200_000).url])[0].path
    for_the_disk = plan_prune(in_image.survey(), Rule(free_up=10**15))
    assert [item.name for item in for_the_disk.removed] == [new.name]
    assert "part of the image" in for_the_disk.shortfall
    plan = plan_prune(in_image.survey(), Rule(max_size=0))
    result = in_image.apply(plan)
    assert (in_image.entries(), result.spared) == ([], ())
    assert result.freed_bytes == plan.freed_bytes == for_the_disk.freed_bytes > 200_000


@needs_root
def test_a_damaged_mirror_of_a_lower_layer_is_repaired(in_image):
    (mirror,) = in_image.entries(filter="kind:mirror")
    overwrite(next(mirror.path.glob("objects/pack/*.pack")), b"cut")
    assert "repaired" in [finding.verdict for finding in in_image.doctor(repair=True)]
    git(mirror.path, "fsck")


def test_a_fetch_by_the_reference_cache_is_a_use(repo, cache):
    mirror = cache.warm([repo.url])[0].path
    age(mirror, 40)
    repo.commit()
    cache.warm(refresh=cache.entries())
    rule = Rule(older_than=30 * DAY)
    assert len(plan := plan_prune(cache.survey(), rule).removed) == 1, plan
    git(mirror, "fetch", "--force", "--prune", "--tags", "origin", "+refs/heads/*:refs/heads/*")
    assert plan_prune(cache.survey(), rule).removed == ()


def test_its_unfinished_clone_is_a_leftover_only_once_it_is_dead(repo, cache):
    mirror = cache.warm([repo.url])[0].path
    clone = shutil.copytree(mirror, mirror.with_name(f"{mirror.name}.tmp.{uuid.uuid4()}"))
    (lock := mirror.with_name(f"{mirror.name}.lock.lock")).mkdir()
    (mine := mirror.with_name(f"{mirror.name}.tmp.mine")).mkdir()
    long_ago = (time.time() - 3600,) * 2

    def survives():
        cache.apply(plan_prune(cache.survey(), Rule()))
        return clone.exists()

    os.utime(lock, long_ago)
    assert survives()
    for path in (clone, mine, *clone.rglob("*")):
        os.utime(path, long_ago)
    os.utime(lock)
    assert survives()
    os.utime(lock, long_ago)
    assert not survives() and mine.exists()
