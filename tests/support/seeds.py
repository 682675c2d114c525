"""Looking into exports, and rewriting them."""

import hashlib
import json
import tempfile

from refcache import Cache
from tests.support.repos import git


def refs_of(path):
    return git(path, "show-ref", "--head", "--dereference"), git(path, "symbolic-ref", "HEAD")


def imported(address):
    """The mirror that a new cache gets from an export, checked by git."""
    (outcome,) = Cache(tempfile.mkdtemp()).import_bundles(address)
    assert outcome.summary == "imported"
    git(outcome.path, "fsck", "--full")
    return outcome.path


def assert_untouched(cache):
    assert cache.entries() == list(cache.path.glob(".refcache/staging/*")) == []


def edit_record(export, change):
    file = export.one("*_*.json")
    change(record := json.loads(file.read_text()))
    file.write_text(json.dumps(record))


def rewrite(export, pattern, change):
    """Change a file, and its checksum and size in the record too."""
    file = export.one(pattern)
    file.write_bytes(data := change(file.read_bytes()))

    def update(record):
        (bundle,) = record["bundles"]
        stored = bundle if bundle["file"] == file.name else bundle["index"]
        stored |= {"sha256": hashlib.sha256(data).hexdigest(), "size_bytes": len(data)}

    edit_record(export, update)
