"""Moving mirrors between machines as git bundles with a manifest."""

from __future__ import annotations

import io
import json
import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from refcache.admin.looking.entries import Entry
from refcache.admin.upkeep.maintain import open_mirror
from refcache.admin.upkeep.outcome import Outcome, attempt
from refcache.errors import Failure, GitError, InputError, RefcacheError
from refcache.events import CacheUse, Work
from refcache.git.auth import basic_credential
from refcache.git.gitdir import write_ref
from refcache.git.refs import HEADS, Wanted
from refcache.git.runner import Git
from refcache.mirrors.build import publish
from refcache.mirrors.mirror import Mirror
from refcache.store import locks
from refcache.store.disk import Store
from refcache.store.files import MAX_TEXT_FILE_BYTES, read_text_file, replace_file, sha256_of, unique_name
from refcache.text import decode
from refcache.units import format_size
from refcache.urls import parse_url, redact
from refcache.web import download

MANIFEST = "manifest.json"
MANIFEST_FORMAT = 1


class Bundle(NamedTuple):
    url: str
    file: str
    sha256: str
    size_bytes: int
    head: str


def _parse_manifest(text: str, where: str) -> list[Bundle]:
    try:
        manifest = json.loads(text)
        if manifest["format"] != MANIFEST_FORMAT:
            raise InputError(f"{where} has format {manifest['format']}.", "Upgrade refcache.")
        bundles = [Bundle(*(item[field] for field in Bundle._fields)) for item in manifest["bundles"]]
        for bundle in bundles:
            if [*map(type, bundle)] != [str, str, str, int, str] or not re.fullmatch(
                r"\w[\w.-]*\.bundle", bundle.file, re.ASCII
            ):
                raise ValueError(f"bad entry for {redact(str(bundle.url))[:200]}")
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{where} is not a refcache manifest ({error}).") from None
    return bundles


def export_bundles(store: Store, mirrors: Sequence[Entry], folder: Path, work: Work) -> list[Outcome]:
    """Add to or update an export. Someone importing meanwhile never sees a manifest ahead of its bundles."""
    folder.mkdir(parents=True, exist_ok=True)
    manifest = folder / MANIFEST
    earlier = _parse_manifest(read_text_file(manifest), str(manifest)) if manifest.exists() else []
    bundles = {bundle.url: bundle for bundle in earlier}

    def export(entry: Entry) -> Outcome:
        bundle = _write_bundle(open_mirror(store, entry, work), folder)
        if not bundle:
            return Outcome(entry.url, "skipped, since it is empty or was just removed")
        bundles[bundle.url] = bundle
        return Outcome(entry.url, f"exported, {format_size(bundle.size_bytes)}", folder / bundle.file)

    outcomes = [attempt(entry.url, work, partial(export, entry)) for entry in mirrors]
    content = {"format": MANIFEST_FORMAT, "bundles": [bundle._asdict() for bundle in bundles.values()]}
    replace_file(manifest, json.dumps(content, indent=2).encode() + b"\n")
    for name in {bundle.file for bundle in earlier} - {bundle.file for bundle in bundles.values()}:
        (folder / name).unlink(missing_ok=True)
    return outcomes


def _write_bundle(mirror: Mirror, folder: Path) -> Bundle | None:
    temporary = folder / f".tmp-{unique_name()}"
    try:
        with locks.using(mirror.store, mirror.key, mirror.git.work):
            refs = mirror.refs() if mirror.exists() else None
            if not refs or not refs.followed():
                return None
            head = refs.head if refs.head.startswith(HEADS) else ""
            git = mirror.git._replace(umask=-1)
            git.run("bundle", "create", str(temporary), *(["HEAD"] if head else []), "--branches", "--tags")
        checksum = sha256_of(temporary)
        name = f"{mirror.path.stem}-{checksum[:8]}.bundle"
        os.replace(temporary, folder / name)
    finally:
        temporary.unlink(missing_ok=True)
    return Bundle(mirror.url.text, name, checksum, (folder / name).stat().st_size, head)


class _Source:
    """A folder, or a folder's address on a web server."""

    def __init__(self, location: str, timeout: float) -> None:
        self._timeout = timeout
        self._authorization = None
        self.is_remote = urlsplit(location).scheme in ("http", "https")
        location = location.removesuffix(MANIFEST)
        if self.is_remote:
            url = parse_url(f"{location.rstrip('/')}/{MANIFEST}")
            self.base = url.text.removesuffix(MANIFEST)
            if url.login:
                self._authorization = f"Basic {basic_credential(url.login[0], url.login[1] or '')}"
        else:
            self.base = os.path.abspath(os.path.expanduser(location)) + "/"

    def manifest(self, work: Work) -> list[Bundle]:
        where = self.base + MANIFEST
        if not self.is_remote:
            return _parse_manifest(read_text_file(where), where)
        buffer = io.BytesIO()
        download(where, buffer, work, self._timeout, self._authorization, MAX_TEXT_FILE_BYTES)
        return _parse_manifest(decode(buffer.getvalue()), where)

    def fetch(self, bundle: Bundle, scratch: Path, work: Work) -> Path:
        if not self.is_remote:
            return Path(self.base, bundle.file)
        with open(scratch / bundle.file, "wb") as file:
            download(
                self.base + bundle.file, file, work, self._timeout, self._authorization, bundle.size_bytes
            )
        return scratch / bundle.file


def import_bundles(store: Store, location: str, work: Work) -> list[Outcome]:
    source = _Source(location, store.settings.stall_timeout)
    bundles = source.manifest(work)
    store.prepare()
    return [
        attempt(redact(bundle.url), work, partial(_import, store, source, bundle, work)) for bundle in bundles
    ]


def _import(store: Store, source: _Source, bundle: Bundle, work: Work) -> Outcome:
    url = parse_url(bundle.url)
    head = Wanted.parse(bundle.head).ref
    mirror = Mirror(store, url, Git(work, url.text))
    with mirror.writing("import"), store.staged(mirror.key) as scratch:
        # The mirror here may be newer than the bundle, and has borrowers to keep faith with.
        if mirror.exists():
            return Outcome(url.text, "already cached", mirror.path, CacheUse.HIT)
        scratch.mkdir()
        file, clone = source.fetch(bundle, scratch, mirror.git.work), scratch / "mirror.git"
        if sha256_of(file) != bundle.sha256:
            raise RefcacheError(
                f"{bundle.file} is damaged: its checksum is not the manifest's.", "Export it again."
            )
        try:
            mirror.git.at(None).run(
                "clone", "--bare", "--template=", "--progress", "--", str(file), str(clone)
            )
        except GitError as error:
            if error.failure is Failure.DISK_FULL:
                raise
            raise RefcacheError(
                f"{bundle.file} is damaged: git can't clone it.", "Export it again."
            ) from error
        mirror.git.at(clone).run("config", "--", "remote.origin.url", url.text)
        if head.startswith(HEADS):
            write_ref(clone, "HEAD", head)
        mirror.adopt(clone)
        publish(mirror, clone)
    return Outcome(url.text, "imported", mirror.path, CacheUse.MISS)
