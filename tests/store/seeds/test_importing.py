import pytest

from refcache import InputError
from refcache.base.events import Work
from refcache.store.seeds.storage import open_storage
from refcache.store.seeds.storage.interface import Storage, Timeouts
from tests.support.machine import files_containing, needs_root, refcache
from tests.support.seeds import assert_untouched, edit_record, imported, refs_of, rewrite

pytestmark = pytest.mark.slow


def rot(data):
    return data[:500] + bytes([data[500] ^ 1]) + data[501:]


def edit_file(pattern, change):
    return lambda export: export.one(pattern).write_bytes(change(export.one(pattern).read_bytes()))


def with_ref(line):
    return lambda export: rewrite(export, "*.bundle", lambda data: data.replace(b"\n\n", line(data), 1))


def named(name):
    return with_ref(lambda data: b"\n%s %s\n\n" % (data.split(b"\n")[1][:40], name))


DAMAGE = {
    "a flipped bit": edit_file("*.bundle", rot),
    "a flipped bit in the index": edit_file("*.idx", rot),
    "cut short": edit_file("*.bundle", lambda data: data[:-1]),
    "too long": edit_file("*.bundle", lambda data: data * 2),
    "a torn record": edit_file("*_*.json", lambda data: data[:100]),
    "rot before the checksum was taken": lambda export: rewrite(export, "*.bundle", rot),
    "the same in the index": lambda export: rewrite(export, "*.idx", rot),
    "another pack's index": lambda export: rewrite(export, "*.idx", lambda data: data[:-40] + bytes(40)),
    "no bundle": lambda export: rewrite(export, "*.bundle", lambda _: b"gitdir: ../upstream/big/one.git\n"),
    "a ref to nothing": with_ref(lambda _: b"\n%s refs/heads/x\n\n" % (b"1" * 40)),
    "a ref that climbs": named(b"refs/heads/../../config"),
    "a file outside": lambda e: edit_record(e, lambda r: r["bundles"][0]["index"].update(file="../x.idx")),
    "config in the head": lambda e: edit_record(e, lambda r: r.update(head="refs/heads/x\n[core]")),
    "another repository": lambda e: edit_record(e, lambda r: r.update(url="http://127.0.0.1:1/other")),
}


def test_a_damaged_seed_changes_nothing(folder, export, fresh):
    export(folder)
    good = {file: file.read_bytes() for file in folder.folder.iterdir()}
    for name, damage in DAMAGE.items():
        damage(folder)
        (outcome,) = fresh.import_bundles(folder.address)
        assert "is damaged" in str(outcome.error), name
        assert_untouched(fresh)
        for file, data in good.items():
            file.write_bytes(data)


def test_a_seed_gives_only_objects_branches_and_tags(big, folder, export, cache):
    export(folder)
    named(b"refs/replace/" + big.rev().encode())(folder)
    edit_record(folder, lambda record: record.update(config="[core]\nhooksPath=x"))
    mirror = imported(folder.address)
    assert refs_of(mirror) == refs_of(big.path)
    assert (mirror / "config").read_text() == (cache.entries()[0].path / "config").read_text()
    files = {file.suffix or file.name for file in mirror.rglob("*") if file.is_file()}
    assert files == {"HEAD", "config", "packed-refs", ".pack", ".idx"}


@pytest.mark.parametrize("has_index", [True, False])
def test_git_builds_the_index_only_if_the_export_has_none(folder, export, fresh, has_index):
    export(folder)
    if not has_index:
        folder.one("*.idx").unlink()
    events = []
    assert fresh.import_bundles(folder.address, on_event=events.append)[0].summary == "imported"
    assert any(getattr(event, "phase", "") == "Indexing objects" for event in events) != has_index


def test_a_seed_that_is_replaced_while_it_is_read_gives_way_to_the_new_one(big, place, export, monkeypatch):
    export(place)
    read, pending = Storage.read, [lambda: (big.commit(), export(place, force=True))]

    def overtaken(self, name, *args):
        if name.endswith(".bundle") and pending:
            pending.pop()()
        read(self, name, *args)

    monkeypatch.setattr(Storage, "read", overtaken)
    assert refs_of(imported(place.address)) == refs_of(big.path)


def test_the_manifest_is_not_needed_where_files_can_be_listed(place, export):
    export(place)
    (opened := open_storage(place.address, Timeouts(10))).write_small("manifest.json", b"{", Work())
    assert imported(place.address)
    opened.delete(["manifest.json"], Work())
    assert imported(place.address)


def test_a_web_import_logs_in_and_starts_a_cut_download_again(
    big, folder, export, website, other_server, fresh
):
    export(folder)
    address = website().replace("//", "//reader:hunter2@")
    data = (bundle := folder.one("*.bundle")).read_bytes()
    answers = [(200, {}, data), (200, {"Content-Length": len(data), "Connection": "close"}, data[:100_000])]
    other_server.routes[f"/seed/{bundle.name}"] = lambda _: answers.pop()
    ran = refcache("import", address, "--cache-dir", fresh.path)
    assert refs_of(fresh.entries()[0].path) == refs_of(big.path)
    assert {tuple(login) for _, _, login in other_server.requests} == {("Basic cmVhZGVyOmh1bnRlcjI=",)}
    assert "hunter2" not in ran.stdout + ran.stderr and not files_containing("hunter2", fresh.path)


def test_an_empty_place_is_an_error(place, fresh):
    with pytest.raises(InputError, match="There is no export at"):
        fresh.import_bundles(place.address)


@needs_root
def test_a_seed_that_would_fill_the_disk_is_refused(big, folder, export, small_disk):
    export(folder)
    (small_disk / "ballast").write_bytes(bytes(3_950_000))
    assert (
        "disk is full" in refcache("import", folder.address, "--cache-dir", small_disk / "c", status=1).stderr
    )
