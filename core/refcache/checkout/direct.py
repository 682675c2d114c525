"""Filling a workspace straight from the remote, without a cache."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from refcache.base.errors import Failure, GitError, UnknownRefError
from refcache.base.events import CacheUse, Work
from refcache.base.system.files import read_small, remove, scan
from refcache.checkout.context import filter_config
from refcache.checkout.lfs import write_with_lfs
from refcache.checkout.refs import select_refs
from refcache.checkout.stages.found import Found, claim
from refcache.checkout.stages.prepared import INCOMING, Objects, prepare
from refcache.checkout.stages.written import Filled, write
from refcache.git.fetching import fetch_refs
from refcache.git.gitdir import create_git_dir, write_alternates, write_config, write_packed_refs
from refcache.git.refs import HEADS, OURS, TAGS, Refs, Resolved, Wanted, unknown_commit
from refcache.git.remote import fetch_wanted, list_remote, peel, read_refs
from refcache.git.runner import Git
from refcache.store.mirrors.health import broken_object_file, loose_objects

# Fetched refs go under this prefix. The last checkout's refs can then stay, and tell the remote which objects
# we have.
_NEW = f"{OURS}new/"
# Our own copies of these files, as the last fetch left them. The job may have changed the real ones since.
_AS_FETCHED = {"shallow": "refcache/shallow", "packed-refs": "refcache/tips"}


def fill_from_remote(found: Found, work: Work) -> Filled:
    context, target = found.context, found.target
    spec = target.usable_filter(context.options.filter or ("blob:none" if target.sparse else None))
    source = f"depth={context.depth} filter={spec} tags={context.options.fetch_tags}"
    if found.has_objects_from(source):
        # A job that made the history shallower may have dropped objects. That is no damage, so it gets no
        # warning.
        is_recut = read_small(target.git_dir / "shallow") != read_small(
            target.git_dir / _AS_FETCHED["shallow"]
        )
        try:
            if not broken_object_file(target.git_dir):
                return _fill(found, spec, source, work)
        except GitError as error:
            if error.failure not in (Failure.DAMAGE, Failure.OTHER):
                raise
        if not is_recut:
            work.warn(f"{target.path} is damaged, and is being rebuilt.", target.url.text)
        found = found.again().distrusting_objects()
    return _fill(found, spec, source, work)


def _fill(found: Found, spec: str | None, source: str, work: Work) -> Filled:
    context, target, wanted = found.context, found.target, found.target.wanted
    git = found.git(work)
    listing = _list_refs(found, git.at(None))
    resolved = listing.resolve(wanted, git.url)
    objects = Objects(len(resolved.commit) == 64, source=source, partial=filter_config(spec))
    with _incoming(found, objects) as incoming:
        fetched = _download(found, git.at(incoming), listing, resolved, spec)._replace(head=listing.head)
        # Resolve the ref again, since it may have moved between the listing and the fetch.
        resolved = fetched.resolve(Wanted(resolved.ref, wanted.commit) if resolved.ref else wanted, git.url)
        if not (commit := peel(git.at(incoming), resolved.commit)):
            raise unknown_commit(resolved.commit, git.url)
        resolved = resolved._replace(commit=commit)
        prepared = prepare(found, objects)
        _move_objects(incoming, target.git_dir)
    refs = select_refs(
        fetched, resolved, context.depth, context.options.fetch_tags, is_submodule=target.level > 0
    )
    write_packed_refs(
        target.git_dir / _AS_FETCHED["packed-refs"],
        refs._replace(targets=refs.targets | {f"{OURS}tip": commit}),
    )
    written = (write_with_lfs if context.options.lfs else write)(prepared, git, commit)
    return Filled(written, refs, resolved, CacheUse.BYPASSED)


@contextmanager
def _incoming(found: Found, objects: Objects) -> Iterator[Path]:
    """A repository to fetch into, so that a failed fetch leaves the workspace as it was."""
    git_dir = found.target.git_dir
    claim(git_dir)
    remove(incoming := git_dir / INCOMING)
    try:
        config = create_git_dir(incoming, sha256=objects.sha256, extended=bool(objects.partial))
        # Don't let git read the workspace's refs. It would use the job's config, and assume that each ref has
        # its full history.
        config += (("core.alternateRefsCommand", "true"), ("remote.origin.url", found.target.url.text))
        write_config(incoming, (*config, *objects.partial))
        if found.has_objects_from(objects.source):
            write_alternates(incoming, git_dir / "objects")
            for name, kept in _AS_FETCHED.items():
                if (git_dir / kept).is_file():
                    (incoming / name).write_bytes((git_dir / kept).read_bytes())
        yield incoming
    finally:
        remove(incoming)


def _move_objects(incoming: Path, git_dir: Path) -> None:
    for kept in _AS_FETCHED.values():
        remove(git_dir / kept)
    if (incoming / "shallow").exists():
        (git_dir / _AS_FETCHED["shallow"]).write_bytes((incoming / "shallow").read_bytes())
    files = [Path(file.path) for file in (*scan(incoming / "objects/pack"), *loose_objects(incoming))]
    for file in (*files, *incoming.glob("shallow")):
        target = git_dir / file.relative_to(incoming)
        target.parent.mkdir(exist_ok=True)
        file.replace(target)


def _list_refs(found: Found, git: Git) -> Refs:
    wanted, depth, is_submodule = found.target.wanted, found.context.depth, found.target.level > 0
    needs_no_listing = wanted.commit and (not wanted.ref or wanted.on_demand or wanted.ref.startswith(HEADS))
    if depth and needs_no_listing and not is_submodule:
        return Refs({}, {})
    return list_remote(git, everything=not depth or is_submodule or wanted.is_default or wanted.on_demand)


def _download(found: Found, git: Git, listing: Refs, resolved: Resolved, spec: str | None) -> Refs:
    """Fetch, and return the fetched refs under the names that they have on the remote."""
    wanted, depth = found.target.wanted, found.context.depth
    flags = [f"--depth={depth}" if depth else "--update-shallow", *([f"--filter={spec}"] if spec else [])]
    broad = [
        *([HEADS] if not depth else []),
        *([TAGS] if found.context.options.fetch_tags or not depth else []),
    ]

    def attempt(*asked: str) -> None:
        sources = {f"{prefix}*": f"{prefix}*" for prefix in broad}
        default = [listing.head] if found.target.level and listing.head.startswith(HEADS) else []
        for source in (*asked, *default):
            if not source.startswith(tuple(broad)):
                sources[source] = source if source.startswith("refs/") else "refs/wanted"
        refspecs = [f"+{source}:{_NEW}{name}" for source, name in sources.items()]
        # An empty refmap keeps git from also updating refs/remotes, where old names could clash.
        fetch_refs(git, refspecs, "--refmap=", *flags, remote="origin")

    by_name = resolved.ref and (resolved.ref.startswith(TAGS) or not wanted.commit)
    try:
        fetch_wanted(git, Wanted(resolved.ref) if by_name else Wanted(*resolved), attempt)
    except UnknownRefError:
        if depth or by_name:
            raise
        attempt()  # an old server serves only tips by SHA, but the commit may be in a branch's history
    local = read_refs(git)
    targets, peeled = (
        {name.removeprefix(_NEW): value for name, value in refs.items() if name.startswith(_NEW)}
        for refs in (local.targets, local.peeled)
    )
    return Refs(targets, peeled)
