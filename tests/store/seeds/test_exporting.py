import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from refcache import Cache, InputError, Progress
from refcache.store.seeds.storage.interface import WritableStorage
from tests.support.machine import needs_git, overwrite, refcache
from tests.support.repos import git
from tests.support.seeds import edit_record, imported, refs_of

pytestmark = pytest.mark.slow

AT_REST = [".bundle", ".idx", ".json", ".json"]


def snapshot(place):
    return {file.name: file.stat().st_mtime_ns for file in place.folder.iterdir()}


@pytest.fixture
def before_write(monkeypatch):
    """Runs an action once, just before an export writes the file whose name ends like this."""

    def arrange(ending, action):
        write, pending = WritableStorage.write, [action]

        def interrupted(place, name, *args):
            if name.endswith(ending) and pending:
                pending.pop()()
            write(place, name, *args)

        monkeypatch.setattr(WritableStorage, "write", interrupted)

    return arrange


def test_an_import_has_the_refs_and_default_branch_and_reports_progress(big, place, export, fresh):
    sent, received = [], []
    export(place, on_event=sent.append)
    (outcome,) = fresh.import_bundles(place.address, on_event=received.append)
    assert refs_of(outcome.path) == refs_of(big.path)
    for events, phase in ((sent, "Writing the seed"), (received, "Downloading the seed")):
        last = [event for event in events if isinstance(event, Progress) and event.phase == phase][-1]
        assert (last.url, last.percent) == (big.url, 100) and last.bytes > 300_000
    assert all(finding.verdict != "problem" for finding in fresh.doctor(fresh.entries()))
    assert [outcome.summary for outcome in fresh.import_bundles(place.address)] == ["already cached"]


def test_the_commands_keep_their_json_and_take_names(big, repo, cache, folder, fresh):
    cache.warm([big.url, repo.url])
    rows = refcache("export", "seed", "--json").json
    assert {row["path"] for row in rows} == set(map(str, folder.folder.glob("*.bundle")))
    (row,) = refcache("import", "seed", f"{repo.url}.git/", "--json", "--cache-dir", fresh.path).json
    assert row.keys() == rows[0].keys() == {"url", "summary", "path", "cache", "error"}
    assert (row["summary"], row["cache"]) == ("imported", "miss")


def test_import_takes_its_address_from_the_setting(repo, cache, folder, fresh):
    cache.warm([repo.url])
    refcache("export", folder.folder)
    assert "the setting seed" in refcache("import", "--cache-dir", fresh.path, status=2).stderr
    refcache("import", "--cache-dir", fresh.path, env={"REFCACHE_SEED": str(folder.folder)})
    assert [entry.url for entry in fresh.entries()] == [repo.url]


@needs_git(2, 29)
def test_sha256_repositories_travel_too(make_repo, cache, folder, tmp_path):
    repo = make_repo("new/hash", sha256=True)
    cache.warm([repo.url])
    cache.export_bundles(folder.address)
    assert refs_of(imported(folder.address)) == refs_of(repo.path)
    git(tmp_path, "clone", folder.one("*.bundle"), "plain")


def test_pull_requests_and_dropped_commits_stay_behind(big, folder, export, checkout):
    private = [big.commit(on="gone"), big.commit({"pr": "1"}, on="refs/pull/1/head")]
    checkout(big, ref="refs/pull/1/head")
    big.delete("gone")
    export(folder)
    objects = git(imported(folder.address), "cat-file", "--batch-all-objects", "--batch-check")
    assert big.rev() in objects and not any(commit in objects for commit in private)


def test_what_is_unchanged_is_not_written_again_even_by_another_machine(bucket, export, fresh):
    export(bucket)
    before = snapshot(bucket)
    assert export(bucket) == export(bucket, using=fresh) == "unchanged"
    assert snapshot(bucket) == before
    assert export(bucket, force=True).startswith("exported")
    assert bucket.kinds() == AT_REST


def test_a_stale_mirror_does_not_replace_a_newer_seed(big, folder, export, fresh):
    export(folder)
    fresh.import_bundles(folder.address)
    big.commit()
    export(folder)
    assert "seed is newer" in fresh.export_bundles(folder.address)[0].summary
    assert refs_of(imported(folder.address)) == refs_of(big.path)


@pytest.mark.parametrize("pattern", ["*.bundle", "*.idx", "*_*.json"])
def test_the_next_export_mends_a_file_that_was_changed(folder, export, pattern):
    export(folder)
    file = folder.one(pattern)
    file.write_bytes(file.read_bytes()[::-1])
    os.utime(file, (time.time() + 1,) * 2)
    assert export(folder).startswith("exported")
    assert imported(folder.address) and folder.kinds() == AT_REST


def test_a_damaged_mirror_does_not_replace_its_seed(big, folder, export, cache):
    export(folder)
    (pack,) = cache.entries()[0].path.glob("objects/pack/*.pack")
    good = pack.read_bytes()
    overwrite(pack, good[:100_000] + b"rot" + good[100_003:])
    assert cache.export_bundles(folder.address, force=True)[0].error
    assert refs_of(imported(folder.address)) == refs_of(big.path)


def test_a_bucket_gets_only_the_difference_until_that_is_large(big, bucket, export, tmp_path):
    export(bucket)
    base = bucket.one("*.bundle")
    for change in (lambda: big.delete("a-twin"), big.commit, lambda: big.tag("v2")):
        change()
        assert export(bucket).startswith("exported the difference")
        (difference,) = set(bucket.folder.glob("*.bundle")) - {base}
        assert difference.stat().st_size < 2000
        assert refs_of(imported(bucket.address)) == refs_of(big.path)
    git(tmp_path, "clone", "--bare", base, "plain")
    git(tmp_path / "plain", "fetch", "--prune", difference, "+refs/*:refs/*")
    assert refs_of(tmp_path / "plain") == refs_of(big.path)
    big.commit({"large": os.urandom(50_000)})
    assert export(bucket).startswith("exported, ")
    assert bucket.kinds() == AT_REST


class KilledError(BaseException):
    pass


def kill():
    raise KilledError


@pytest.mark.parametrize("ending", [".bundle", ".idx", ".json", "manifest.json"])
def test_an_export_that_ends_at_any_step_leaves_a_seed_and_the_next_one_tidies(
    big, folder, export, before_write, ending
):
    export(folder)
    commits = [big.rev(), big.commit()]
    before_write(ending, kill)
    with pytest.raises(KilledError):
        export(folder)
    assert git(imported(folder.address), "rev-parse", "HEAD") == commits[ending == "manifest.json"]
    assert (
        folder.folder / json.loads(folder.one("manifest.json").read_text())["bundles"][0]["file"]
    ).exists()
    export(folder)
    assert folder.kinds() == AT_REST


def test_another_machines_unfinished_files_go_after_a_day(big, folder, export, before_write, fresh):
    before_write(".idx", kill)
    with pytest.raises(KilledError):
        export(folder, using=fresh)
    unfinished = [*folder.folder.iterdir(), folder.folder / "notes.bundle"]
    unfinished[-1].touch()
    export(folder)
    assert all(file.exists() for file in unfinished)
    for file in unfinished:
        os.utime(file, (time.time() - 90_000,) * 2)
    export(folder)
    assert [file.name for file in unfinished if file.exists()] == ["notes.bundle"]


@pytest.mark.parametrize(
    ("place", "ending"), [("folder", ".json"), ("bucket", ".claim"), ("bucket", ".json")], indirect=["place"]
)
def test_an_export_that_is_overtaken_still_publishes_a_whole_seed(
    big, place, export, before_write, fresh, ending
):
    export(place)
    big.commit()
    before_write(ending, lambda: export(place, using=fresh, force=True))
    export(place)
    assert refs_of(imported(place.address)) == refs_of(big.path)
    record = json.loads(place.one("*_*.json").read_text())
    assert len(place.kinds()) == 2 + 2 * len(record["bundles"])


def test_the_manifest_ends_up_with_what_every_machine_exported(
    big, repo, folder, export, before_write, fresh
):
    fresh.warm([repo.url])
    before_write("manifest.json", lambda: fresh.export_bundles(folder.address))
    export(folder)
    listed = json.loads(folder.one("manifest.json").read_text())["bundles"]
    assert {entry["url"] for entry in listed} == {big.url, repo.url}


def test_machines_export_at_once_while_another_imports(big, place, export, tmp_path):
    machines = [Cache(tmp_path / f"machine{number}") for number in range(3)]
    for machine in machines:
        export(place, using=machine)
    with ThreadPoolExecutor() as pool:
        exports = [pool.submit(one.export_bundles, place.address, force=True) for one in machines * 2]
        while not all(running.done() for running in exports):
            imported(place.address)
    assert not any(running.result()[0].error for running in exports)
    assert export(place) == "unchanged"
    assert imported(place.address) and place.kinds() == AT_REST


def test_deleting_a_record_takes_its_repository_out(folder, export, cache):
    export(folder)
    folder.one("*_*.json").unlink()
    cache.export_bundles(folder.address, [])
    assert json.loads(folder.one("*").read_text())["bundles"] == []


def test_a_later_releases_seed_and_another_programs_manifest_are_left_alone(folder, export, cache):
    export(folder)
    edit_record(folder, lambda record: record.update(format=3))
    before = snapshot(folder)
    assert "Upgrade" in cache.export_bundles(folder.address, force=True)[0].summary
    assert snapshot(folder) == before
    folder.one("manifest.json").write_text('{"name": "a web app"}')
    with pytest.raises(InputError, match="not a refcache manifest"):
        cache.export_bundles(folder.address)


@pytest.mark.parametrize(
    "address", ["http://127.0.0.1:1/seed", "s3:/bucket", "s3://", "s3://b/../x", "s3://k:hunter2@b", "gs://b"]
)
def test_an_address_that_cannot_be_written_is_refused(cache, address, tmp_path):
    with pytest.raises(InputError) as refusal:
        cache.export_bundles(address)
    assert "hunter2" not in str(refusal.value)
    assert not list(tmp_path.glob("*:"))


def test_a_file_in_the_folders_place_is_named(cache, tmp_path):
    (tmp_path / "notes").touch()
    with pytest.raises(InputError, match="notes is not a folder"):
        cache.export_bundles("notes")


def test_a_killed_export_is_tidied_even_if_the_next_has_nothing_to_write(folder, export, before_write):
    export(folder)
    before_write(".idx", kill)
    with pytest.raises(KilledError):
        export(folder, force=True)
    assert export(folder) == "unchanged"
    assert folder.kinds() == AT_REST
