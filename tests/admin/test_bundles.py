import hashlib
import json
import os

import pytest

from refcache import Cache
from tests.support.clones import assert_equals_fresh_clone
from tests.support.machine import refcache
from tests.support.repos import git


@pytest.fixture
def big(make_repo):
    repo = make_repo("big/one", bulk=300_000)
    repo.tag("v1")
    repo.git("branch", "a-twin", "main")
    return repo


@pytest.fixture
def exported(big, cache, tmp_path):
    cache.warm([big.url])
    refcache("export", "seed")
    return tmp_path / "seed"


@pytest.fixture
def fresh(tmp_path):
    return Cache(tmp_path / "fresh")


@pytest.mark.parametrize("over_http", [False, True])
def test_a_new_runner_starts_warm_and_fetches_only_the_difference(
    big, exported, fresh, server, other_server, checkout, ws, over_http
):
    for path in exported.iterdir():
        other_server.routes[f"/seed/{path.name}"] = lambda _, path=path: (200, {}, path.read_bytes())
    refcache("import", f"{other_server.url}/seed" if over_http else exported, "--cache-dir", fresh.path)
    assert checkout(big, using=fresh, refresh="never").ref == "refs/heads/main"
    big.commit()
    server.reset_counts()
    assert checkout(big, using=fresh).cache == "updated"
    assert server.bytes_sent < 10_000
    assert_equals_fresh_clone(ws, big.url)
    assert [outcome.summary for outcome in fresh.import_bundles(exported)] == ["already cached"]


def test_bundles_are_standard_and_a_second_export_replaces_them(big, exported, cache, tmp_path):
    commit = big.commit()
    cache.warm([big.url])
    cache.export_bundles(exported)
    (bundle,) = exported.glob("*.bundle")
    git(tmp_path, "clone", bundle, "plain")
    assert git(tmp_path / "plain", "rev-parse", "HEAD") == commit
    assert len(os.listdir(exported)) == 2


@pytest.mark.parametrize("checksum_matches", [False, True])
def test_a_damaged_bundle_is_refused_and_changes_nothing(exported, fresh, checksum_matches):
    (bundle,) = exported.glob("*.bundle")
    good = bundle.read_bytes()
    bundle.write_bytes(good[:100_000] + b"rot" + good[100_003:])
    if checksum_matches:
        sums = (hashlib.sha256(data).hexdigest() for data in (good, bundle.read_bytes()))
        (exported / "manifest.json").write_text((exported / "manifest.json").read_text().replace(*sums))
    assert "is damaged" in refcache("import", exported, "--cache-dir", fresh.path, status=1).stderr
    assert fresh.entries() == list(fresh.path.glob(".refcache/staging/*")) == []


@pytest.mark.parametrize(
    "change",
    [
        {"file": "../../etc/passwd"},
        {"url": "ext::sh -c id"},
        {"head": "refs/heads/../x"},
        {"size_bytes": "1"},
    ],
)
def test_a_manifest_is_not_trusted(exported, fresh, change):
    manifest = json.loads((exported / "manifest.json").read_text())
    manifest["bundles"][0] |= change
    (exported / "manifest.json").write_text(json.dumps(manifest))
    refcache("import", exported, "--cache-dir", fresh.path, status=2)
    assert fresh.entries() == []
