"""Filling a workspace straight from the remote, without a cache."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from refcache.checkout.job import Filled, Job, Target, filter_config
from refcache.checkout.lfs import place_with_lfs
from refcache.checkout.refs import select_refs
from refcache.checkout.workspace import Workspace
from refcache.errors import Failure, GitError
from refcache.events import CacheUse, Work
from refcache.git.configfile import Config
from refcache.git.gitdir import create_git_dir, write_alternates, write_config
from refcache.git.refs import HEADS, OURS, TAGS, Refs, Resolved, Wanted, unknown_commit
from refcache.git.remote import fetch, fetch_wanted, list_remote, peel, read_refs
from refcache.git.runner import Git
from refcache.mirrors.health import broken_object_file, loose_objects
from refcache.store.files import remove, scan

# Fetched refs land here, so that the last checkout's can stay and tell the remote what we have.
_NEW = f"{OURS}new/"
# Where the history ended when we left it. The job may have cut it shorter since.
_OUR_SHALLOW = "refcache/shallow"


def fill_from_remote(job: Job, target: Target, work: Work) -> Filled:
    workspace, options = target.workspace, job.options
    spec = target.usable_filter(options.filter or ("blob:none" if workspace.sparse else None))
    source = f"depth={job.depth} filter={spec} tags={options.fetch_tags}"
    if workspace.has_objects_from(source):
        try:
            if not broken_object_file(workspace.git_dir):
                return _fill(job, target, spec, source, work)
        except GitError as error:
            if error.failure not in (Failure.DAMAGE, Failure.OTHER):
                raise
        work.warn(f"{workspace.path} is damaged, and is being rebuilt.", workspace.url.text)
        workspace.forget_objects()
    return _fill(job, target, spec, source, work)


def _fill(job: Job, target: Target, spec: str | None, source: str, work: Work) -> Filled:
    workspace, wanted, options, depth = target.workspace, target.wanted, job.options, job.depth
    git = target.workspace_git(job, work)
    listing = _ask(git, wanted, depth)
    resolved = listing.resolve(wanted, git.url)
    sha256, partial = len(resolved.commit) == 64, filter_config(spec)
    flags = [f"--depth={depth}" if depth else "--update-shallow", *([f"--filter={spec}"] if spec else [])]
    with _incoming(workspace, source, partial, sha256=sha256) as incoming:
        fetched = _download(git.at(incoming), wanted, resolved, flags, depth, options.fetch_tags)
        fetched = fetched._replace(head=listing.head)
        # By name again where no commit was given: the ref may have moved since the listing.
        resolved = fetched.resolve(Wanted(resolved.ref, wanted.commit) if resolved.ref else wanted, git.url)
        if not (commit := peel(git.at(incoming), resolved.commit)):
            raise unknown_commit(resolved.commit, git.url)
        workspace.start_over()
        workspace.reset(git, sha256=sha256, source=source, extended=bool(partial))
        workspace.write_config(partial)
        _move_objects(incoming, workspace.git_dir)
    if options.lfs:
        place_with_lfs(job, target, git, commit, None)
    else:
        workspace.place(git, commit, lfs=False, keep_submodules=target.wants_submodules(job))
    resolved = resolved._replace(commit=commit)
    refs = select_refs(fetched, resolved, depth, options.fetch_tags)
    return Filled(refs, resolved, CacheUse.BYPASSED, None, partial)


@contextmanager
def _incoming(workspace: Workspace, source: str, partial: Config, *, sha256: bool) -> Iterator[Path]:
    """A repository to fetch into, so that a failed fetch leaves the workspace as it was."""
    workspace.claim()
    incoming = workspace.incoming
    remove(incoming)
    try:
        config = create_git_dir(incoming, sha256=sha256, extended=bool(partial))
        write_config(incoming, (*config, ("remote.origin.url", workspace.url.text), *partial))
        if workspace.has_objects_from(source):
            write_alternates(incoming, workspace.git_dir / "objects")
            for kept in (workspace.git_dir / _OUR_SHALLOW, workspace.git_dir / "packed-refs"):
                if kept.is_file():
                    (incoming / kept.name).write_bytes(kept.read_bytes())
        yield incoming
    finally:
        remove(incoming)


def _move_objects(incoming: Path, git_dir: Path) -> None:
    remove(git_dir / _OUR_SHALLOW)
    if (incoming / "shallow").exists():
        (git_dir / _OUR_SHALLOW).write_bytes((incoming / "shallow").read_bytes())
    files = [Path(file.path) for file in (*scan(incoming / "objects/pack"), *loose_objects(incoming))]
    for file in (*files, *incoming.glob("shallow")):
        target = git_dir / file.relative_to(incoming)
        target.parent.mkdir(exist_ok=True)
        file.replace(target)


def _ask(git: Git, wanted: Wanted, depth: int) -> Refs:
    if depth and wanted.commit and (not wanted.ref or wanted.on_demand or wanted.ref.startswith(HEADS)):
        return Refs({}, {})  # the request says all that we need to know
    return list_remote(git, everything=not depth or wanted.is_default or wanted.on_demand)


def _download(git: Git, wanted: Wanted, resolved: Resolved, flags: list[str], depth: int, tags: bool) -> Refs:
    """Fetch, and return what came under the remote's names."""
    broad = [*([f"{HEADS}*"] if not depth else []), *([f"{TAGS}*"] if tags or not depth else [])]

    def attempt(source: str) -> None:
        name = source if source.startswith("refs/") else "refs/wanted"
        sources = {pattern: pattern for pattern in broad}
        if not source.startswith(tuple(pattern[:-1] for pattern in broad)):
            sources[source] = name
        refspecs = [f"+{source}:{_NEW}{name}" for source, name in sources.items()]
        # An empty refmap keeps git from also updating refs/remotes, where old names could clash.
        fetch(git, refspecs, "--refmap=", *flags, remote="origin")

    by_name = resolved.ref and (resolved.ref.startswith(TAGS) or not wanted.commit)
    fetch_wanted(git, Wanted(resolved.ref) if by_name else Wanted(*resolved), attempt)
    local = read_refs(git)
    targets, peeled = (
        {name.removeprefix(_NEW): value for name, value in found.items() if name.startswith(_NEW)}
        for found in (local.targets, local.peeled)
    )
    return Refs(targets, peeled)
