"""Resolving a ref, and building the snapshot of its commit."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import CacheError, Failure, GitError, InputError
from refcache.base.events import CacheUse
from refcache.base.system.files import is_real_dir, read_record, remove
from refcache.base.system.sizes import measure
from refcache.base.units import format_time
from refcache.git.gitdir import (
    WITHOUT_LFS,
    create_git_dir,
    write_alternates,
    write_config,
    write_ref,
)
from refcache.git.refs import Refs, Resolved, Wanted, unknown_commit
from refcache.git.remote import fetch, fetch_wanted, list_remote, peel
from refcache.git.runner import Git, Patience
from refcache.git.writing import write_files
from refcache.store import ledger, locks
from refcache.store.activity import writing
from refcache.store.directory import Store
from refcache.store.layout import COMMIT_RECORD, REPO_RECORD, snapshot_group
from refcache.store.mirrors.build import with_mirror
from refcache.store.mirrors.mirror import Mirror
from refcache.store.mirrors.refresh import Refresh, serve
from refcache.store.snapshots.hit import SnapshotRequest, SnapshotResult, hand_out, inside, place_for, reuse


def snapshot(store: Store, request: SnapshotRequest, wanted: Wanted, git: Git) -> SnapshotResult:
    git = git._replace(patience=Patience.FULL)
    resolved = _resolve(git, wanted)
    if found := reuse(store, request, resolved.commit, git.work):
        return found
    group = snapshot_group(request.url)
    with writing(store, group, git.url, "snapshot", git.work) as writer, store.staged(group) as staging:
        if found := reuse(store, request, resolved.commit, git.work):
            return found
        builder = git._replace(work=writer.work, umask=store.umask).holding(writer.lock)
        commit = _build(store, request, resolved, builder.at(staging / ".git", staging), staging)
        inside(staging, request.subdirectory)
        # The SHA may have been an annotated tag's, whose commit is cached already.
        return reuse(store, request, commit, git.work) or _publish(store, request, staging, commit, git)


def _resolve(git: Git, wanted: Wanted) -> Resolved:
    if wanted.commit:
        return Resolved("", wanted.commit)
    return list_remote(git, everything=wanted.is_default or wanted.on_demand).resolve(wanted, git.url)


def _build(store: Store, request: SnapshotRequest, resolved: Resolved, git: Git, staging: Path) -> str:
    git_dir = staging / ".git"
    config = create_git_dir(git_dir, sha256=len(resolved.commit) == 64)
    write_config(git_dir, (*config, ("remote.origin.url", git.url), ("gc.auto", "0")))
    (git_dir / "info/exclude").write_text(f"/{COMMIT_RECORD}\n")
    commit = _copy_from_mirror(store, request, resolved, git, git_dir) or _download(
        store, resolved, git, git_dir
    )
    write_ref(git_dir, "HEAD", commit)
    # This reads every tree and file of the commit from the snapshot's own objects, which verifies them.
    write_files(git.configured(*WITHOUT_LFS, ("core.sparseCheckout", "false")), commit)
    return commit


def _copy_from_mirror(
    store: Store, request: SnapshotRequest, resolved: Resolved, git: Git, git_dir: Path
) -> str:
    mirror = Mirror(store, request.url, git.at(None)._replace(patience=Patience.OUTAGES))

    def copy(refs: Refs | None, rebuilt: bool) -> str:
        if refs is None:
            return ""
        # Ask by commit, so that it doesn't matter if a tag has moved since. Only a pull request needs its ref
        # too.
        wanted = Wanted(*resolved) if Wanted(*resolved).on_demand else Wanted(commit=resolved.commit)
        served = serve(mirror, refs, wanted, Refresh.IF_MISSING, stale_ok=False)
        commit = served.resolved.commit
        write_alternates(git_dir, mirror.path / "objects")
        (git_dir / "shallow").write_text(f"{commit}\n")
        git.run(
            "pack-objects", "-q", "--revs", str(git_dir / "objects/pack/pack"), stdin=f"{commit}\n".encode()
        )
        (git_dir / "objects/info/alternates").unlink()
        kept = wanted.kept_as if wanted.kept_as in served.refs.targets else ""
        mirror.note_use(CacheUse.MISS, f"snapshot {commit[:7]}", kept, asked_remote=served.asked_remote)
        return commit

    try:
        return with_mirror(mirror, copy) if mirror.exists() else ""
    except GitError as error:
        if not (error.failure is Failure.NETWORK and error.in_transfer):
            raise
        return ""  # one commit may get through where the mirror's update doesn't


def _download(store: Store, resolved: Resolved, git: Git, git_dir: Path) -> str:
    fetch_wanted(git, Wanted(*resolved), lambda source: fetch(git, [source], "--depth=1"))
    (git_dir / "FETCH_HEAD").unlink(missing_ok=True)
    if commit := peel(git, resolved.commit):
        ledger.add_counts(store, git.work, fetched_bytes=measure(git_dir / "objects/pack").allocated)
        return commit
    if resolved.ref:
        raise GitError(Failure.MISSING_REF, f"{resolved.ref} moved while it was fetched.", "Try again.")
    raise unknown_commit(resolved.commit, git.url)


def _publish(store: Store, request: SnapshotRequest, staging: Path, commit: str, git: Git) -> SnapshotResult:
    if is_real_dir(staging / COMMIT_RECORD):
        raise InputError(f"That commit has a directory named {COMMIT_RECORD}, where the record goes.")
    now = format_time(time.time())
    asked = {
        key: value for key, value in (("ref", request.ref), ("subdirectory", request.subdirectory)) if value
    }
    record = {"url": git.url, "commit": commit, **asked, "clonedAt": now, "lastAccessed": now}
    # Write the record twice, so that the measured size includes the record itself.
    store.write_record(staging / COMMIT_RECORD, record)
    store.write_record(staging / COMMIT_RECORD, record | {"sizeBytes": measure(staging).allocated})
    store.share_tree(staging)
    group = store.root / snapshot_group(request.url)
    with locks.using(store, group.name, git.work):
        store.make_dir(group)
        if not is_real_dir(group):
            raise CacheError(f"{group} is in the way, and is not a folder.", "Move it out of the cache.")
        try:
            about = {"url": git.url, "normalized": request.url.normalized, "lastFetched": now}
            store.write_record(group / REPO_RECORD, read_record(group / REPO_RECORD) | about)
        except OSError:
            with suppress(OSError):
                group.rmdir()
            raise
        folder = place_for(group, commit)
        invalid = store.discard(folder) if folder.exists() else None
        os.rename(staging, folder)
        result = hand_out(store, request, folder, commit, CacheUse.MISS, git.work)
    if invalid:
        remove(invalid)
    return result
