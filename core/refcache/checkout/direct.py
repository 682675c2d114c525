"""Filling a workspace straight from the remote, without a cache."""

from __future__ import annotations

from refcache.checkout.job import Filled, Job, Target
from refcache.checkout.lfs import place_with_lfs
from refcache.checkout.refs import select_refs
from refcache.errors import Failure, GitError
from refcache.events import CacheUse, Work
from refcache.git.refs import HEADS, OURS, TAGS, Refs, Resolved, Wanted, unknown_commit
from refcache.git.remote import fetch, fetch_wanted, list_remote, peel, read_refs
from refcache.git.runner import Git

# Fetched refs land here, so that the last checkout's can stay and tell the remote what we have.
_INCOMING = f"{OURS}incoming/"


def fill_from_remote(job: Job, target: Target, work: Work) -> Filled:
    try:
        return _fill(job, target, work)
    except GitError as error:
        if error.failure not in (Failure.DAMAGE, Failure.OTHER) or not target.workspace.kept_objects:
            raise
        work.warn(f"{target.workspace.path} is damaged, and is being rebuilt.", target.workspace.url.text)
    target.workspace.forget_objects()
    return _fill(job, target, work)


def _fill(job: Job, target: Target, work: Work) -> Filled:
    workspace, wanted, options = target.workspace, target.wanted, job.options
    git = target.workspace_git(job, work)
    depth = job.depth
    listing = _ask(git, wanted, depth)
    resolved = listing.resolve(wanted, git.url)
    spec = None if target.level else options.filter or ("blob:none" if workspace.sparse else None)
    partial = target.filter_config(spec)
    workspace.start_over()
    source = f"depth={depth} filter={spec} tags={options.fetch_tags}"
    workspace.reset(git, sha256=len(resolved.commit) == 64, source=source, extended=bool(partial))
    workspace.write_config(partial)

    flags = [*([f"--depth={depth}"] if depth else []), *([f"--filter={spec}"] if spec else [])]
    fetched = _download(git, wanted, resolved, flags, depth, options.fetch_tags)._replace(head=listing.head)
    # By name again where no commit was given: the ref may have moved since the listing.
    resolved = fetched.resolve(Wanted(resolved.ref, wanted.commit) if resolved.ref else wanted, git.url)
    if not (commit := peel(git, resolved.commit)):
        raise unknown_commit(resolved.commit, git.url)
    if options.lfs:
        place_with_lfs(job, target, git, commit, None)
    else:
        workspace.place(git, commit, lfs=False, keep_submodules=target.wants_submodules(job))
    resolved = resolved._replace(commit=commit)
    refs = select_refs(fetched, resolved, depth, options.fetch_tags)
    return Filled(refs, resolved, CacheUse.BYPASSED, None, partial)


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
        refspecs = [f"+{source}:{_INCOMING}{name}" for source, name in sources.items()]
        # An empty refmap keeps git from also updating refs/remotes, where old names could clash.
        fetch(git, refspecs, "--refmap=", *flags, remote="origin")

    by_name = resolved.ref and (resolved.ref.startswith(TAGS) or not wanted.commit)
    fetch_wanted(git, Wanted(resolved.ref) if by_name else Wanted(*resolved), attempt)
    local = read_refs(git)
    targets, peeled = (
        {name.removeprefix(_INCOMING): value for name, value in found.items() if name.startswith(_INCOMING)}
        for found in (local.targets, local.peeled)
    )
    return Refs(targets, peeled)
