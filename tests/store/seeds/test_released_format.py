"""A folder is also an export of format 1, which release 0.1 and other programs read."""

import hashlib
import json

import pytest

from refcache import InputError
from tests.support.machine import refcache
from tests.support.released import unpack_released
from tests.support.repos import git
from tests.support.seeds import assert_untouched, imported, refs_of

pytestmark = pytest.mark.slow


@pytest.fixture
def released(tmp_path):
    return unpack_released(tmp_path)


@pytest.fixture
def old(folder, export):
    """An export with only the files of format 1."""
    export(folder)
    for file in (folder.one("*_*.json"), folder.one("*.idx")):
        file.unlink()
    manifest = folder.folder / "manifest.json"
    manifest.write_text(manifest.read_text().replace(folder.one("*.bundle").name, "old.bundle"))
    folder.one("*.bundle").rename(folder.folder / "old.bundle")
    return folder


def test_a_released_export_imports_and_seeds(big, cache, folder, released, website, fresh, server):
    cache.warm([big.url])
    released("export", folder.address)
    for address in (folder.address, website() + "/manifest.json"):
        assert refs_of(imported(address)) == refs_of(big.path)
    server.reset_counts()
    refcache("warm", big.url, "--seed", folder.address, "--cache-dir", fresh.path)
    assert server.packs_sent == 0


def test_both_versions_take_turns_on_one_folder(big, cache, folder, export, released, fresh):
    export(folder)
    released("import", folder.address, "--cache-dir", fresh.path)
    assert refs_of(fresh.entries()[0].path) == refs_of(big.path)
    big.commit()
    cache.warm([big.url])
    released("export", folder.address)
    assert refs_of(imported(folder.address)) == refs_of(big.path)
    assert export(folder).startswith("exported")
    assert folder.kinds() == [".bundle", ".idx", ".json", ".json"]


def test_the_manifest_names_one_standard_bundle_that_is_current(big, folder, export, tmp_path):
    export(folder)
    commit = big.commit()
    export(folder)
    bundle = folder.one("*.bundle")
    entry = {
        "url": big.url,
        "file": bundle.name,
        "size_bytes": bundle.stat().st_size,
        "head": "refs/heads/main",
    }
    entry["sha256"] = hashlib.sha256(bundle.read_bytes()).hexdigest()
    assert json.loads(folder.one("manifest.json").read_text()) == {"format": 1, "bundles": [entry]}
    git(tmp_path, "clone", bundle, "plain")
    assert git(tmp_path / "plain", "rev-parse", "HEAD") == commit


def test_exporting_other_repositories_keeps_the_old_entries(old, repo, cache, fresh):
    cache.warm([repo.url])
    cache.export_bundles(old.address, cache.find([repo.url])[0].entries)
    assert [outcome.summary for outcome in fresh.import_bundles(old.address)] == ["imported"] * 2


@pytest.mark.parametrize("checksum_matches", [False, True])
def test_a_damaged_bundle_is_refused_and_changes_nothing(old, fresh, checksum_matches):
    bundle, manifest = old.one("*.bundle"), old.one("manifest.json")
    good = bundle.read_bytes()
    bundle.write_bytes(good[:100_000] + b"rot" + good[100_003:])
    if checksum_matches:
        sums = (hashlib.sha256(data).hexdigest() for data in (good, bundle.read_bytes()))
        manifest.write_text(manifest.read_text().replace(*sums))
    assert "is damaged" in refcache("import", old.address, "--cache-dir", fresh.path, status=1).stderr
    assert_untouched(fresh)


def test_a_manifest_is_not_trusted(old, fresh):
    (entry,) = json.loads(old.one("manifest.json").read_text())["bundles"]
    changes = {
        "file": "../../etc/passwd",
        "url": "ext::sh -c id",
        "head": "refs/heads/../x",
        "size_bytes": "1",
    }
    for key, value in changes.items():
        old.one("manifest.json").write_text(json.dumps({"format": 1, "bundles": [entry | {key: value}]}))
        with pytest.raises(InputError):
            raise fresh.import_bundles(old.address)[0].error
        assert_untouched(fresh)
