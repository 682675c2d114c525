import os
import shutil

import pytest

from refcache import Cache, Credentials, RefcacheError, Rule, plan_prune, plan_removal
from refcache.base.units import DAY
from tests.support.machine import du, needs_lfs, overwrite
from tests.support.repos import git

pytestmark = needs_lfs
MODEL = b"model" * 40_000
ATTRIBUTES = {".gitattributes": "*.bin filter=lfs diff=lfs merge=lfs -text\n"}


@pytest.fixture
def assets(make_repo, server):
    pointers = {"model.bin": server.lfs_pointer(MODEL), "art/logo.bin": server.lfs_pointer(b"logo")}
    return make_repo("acme/assets", ATTRIBUTES | pointers)


def test_off_leaves_pointers_and_on_brings_content_at_the_same_commit(assets, checkout, ws, tmp_path):
    git(tmp_path, "lfs", "install", "--skip-repo")
    for lfs in (False, True, False):
        checkout(assets, lfs=lfs)
        assert (ws / "model.bin").read_bytes().startswith(b"modelmodel" if lfs else b"version https")
        assert git(ws, "status", "--porcelain") == ""


def test_a_second_workspace_downloads_nothing(assets, cache, checkout, server, tmp_path):
    mirror = checkout(assets, lfs=True).mirror
    assert server.lfs_sent == 2
    checkout(assets, tmp_path / "second", lfs=True)
    assert server.lfs_sent == 2
    assert (tmp_path / "second/model.bin").read_bytes() == MODEL
    assert (tmp_path / "second/.git/hooks/pre-push").exists()
    assert cache.entries()[0].size_bytes == du(mirror) > len(MODEL)


def test_objects_go_with_their_mirror(assets, cache):
    cache.warm([assets.url], lfs=True)
    assert len(list(cache.path.glob("*.git/lfs/objects/*/*/*"))) == 2
    cache.apply(plan_removal(cache.survey(), cache.entries(), "keep"))
    assert list(cache.path.rglob("lfs")) == []


def test_warm_lfs_allows_an_offline_checkout(assets, cache, checkout, server, ws):
    cache.warm([assets.url])
    with pytest.raises(RefcacheError, match="lacks LFS objects"):
        checkout(assets, lfs=True, refresh="never")
    cache.warm([assets.url], lfs=True)
    server.reset_counts()
    checkout(assets, lfs=True, refresh="never")
    assert (ws / "model.bin").read_bytes() == MODEL
    assert server.requests == []


def test_lfsconfig_names_the_endpoint(assets, cache, checkout, server, other_server, ws):
    checkout(assets)
    (ws / ".lfsconfig").write_text(f"[lfs]\nurl = {server.url}/wrong\n")
    other_server.lfs, server.lfs = server.lfs, {}
    assets.commit({".lfsconfig": f"[lfs]\nurl = {other_server.url}/store\n"})
    for _ in range(2):
        checkout(assets, lfs=True)
    assert (ws / "model.bin").read_bytes() == MODEL
    assert other_server.lfs_sent == 2
    assert git(ws, "status", "--porcelain") == ""


def test_submodules_get_their_objects_with_the_token(repo, assets, server, checkout, ws, tmp_path, use_cache):
    server.token = "s3cret-token"
    git(
        tmp_path, "config", "--global", f"http.{server.url}/.extraheader", "Authorization: basic b2xkOm9sZA=="
    )
    repo.set_submodules({"assets": ("../assets", assets.rev())})
    with_token = Cache(tmp_path / "cache", credentials=Credentials(token=server.token))
    checkout(repo, using=with_token, lfs=True, submodules="true", use_cache=use_cache)
    assert (ws / "assets/model.bin").read_bytes() == MODEL
    shutil.rmtree(ws / ".git/modules/assets/lfs")
    git(ws / "assets", "lfs", "fetch")


def test_a_sparse_checkout_downloads_only_its_files(assets, checkout, server, ws, use_cache):
    checkout(assets, lfs=True, sparse_checkout=(".",), use_cache=use_cache)
    assert (ws / "model.bin").read_bytes() == MODEL
    assert server.lfs_sent == 1


def test_a_corrupt_cached_object_is_downloaded_again(assets, cache, checkout, ws):
    cache.warm([assets.url], lfs=True)
    for path in cache.path.glob("*.git/lfs/objects/*/*/*"):
        overwrite(path, b"x" * path.stat().st_size)
    checkout(assets, lfs=True)
    assert (ws / "model.bin").read_bytes() == MODEL


def test_a_missing_object_fails_the_job_and_spares_the_mirror(assets, cache, checkout, server, warnings):
    cache.warm([assets.url])
    server.lfs.clear()
    with pytest.raises(RefcacheError, match="does not exist"):
        checkout(assets, lfs=True)
    assert warnings == []


def test_old_objects_are_pruned_from_a_mirror_that_stays(assets, cache, checkout, ws):
    mirror = checkout(assets, lfs=True).mirror
    cache.release(ws)
    old = max(mirror.glob("lfs/objects/*/*/*"), key=os.path.getsize)
    os.utime(old, (0, 0))
    (item,) = cache.apply(plan_prune(cache.survey(), Rule(older_than=30 * DAY))).removed
    assert (item.kind, item.freed_bytes) == ("lfs", 0)
    assert len(list(mirror.glob("lfs/objects/*/*/*"))) == 1
    assert cache.entries()[0].size_bytes == du(mirror)
    git(ws, "lfs", "fsck")
