"""Writing a commit's files, with the content of LFS files if that was asked for."""

from __future__ import annotations

from contextlib import ExitStack

from refcache.checkout.job import Job, Target
from refcache.errors import BusyError, RefcacheError, explain
from refcache.git.configfile import Config
from refcache.git.gitdir import write_ref
from refcache.git.runner import Git
from refcache.mirrors import lfs
from refcache.mirrors.mirror import Mirror
from refcache.mirrors.refresh import Refresh
from refcache.store.files import remove

LFS_FILTER: Config = (
    ("filter.lfs.clean", "git-lfs clean -- %f"),
    ("filter.lfs.smudge", "git-lfs smudge -- %f"),
    ("filter.lfs.process", "git-lfs filter-process"),
    ("filter.lfs.required", "true"),
)


def place_with_lfs(job: Job, target: Target, git: Git, commit: str, mirror: Mirror | None) -> None:
    workspace = target.workspace
    # git-lfs prefers the work tree's .lfsconfig, which may be the last job's, to the one in HEAD.
    write_ref(workspace.git_dir, "HEAD", commit)
    remove(workspace.path / ".lfsconfig")
    lfs.drop_corrupt(workspace.git_dir)
    with ExitStack() as stack:
        missing = lfs.lend(mirror, workspace.git_dir, lfs.objects_of(git, commit)) if mirror else None
        if missing and job.options.refresh is Refresh.NEVER and not workspace.sparse:
            raise RefcacheError(
                f"The cache lacks LFS objects of {git.url}, and refresh is 'never'.", "Warm it with --lfs."
            )
        if mirror and missing:
            try:
                git = stack.enter_context(lfs.downloading(mirror, git))
                missing = lfs.lend(mirror, workspace.git_dir, missing)
            except BusyError as error:
                git.work.warn(f"{error.message} Downloading the LFS files without waiting.", git.url)
        # In a sparse checkout, the filter downloads just the files that are written.
        if (missing or not mirror) and not workspace.sparse:
            lfs.download(git, commit)
        with_content = git.configured(*LFS_FILTER)
        workspace.place(with_content, commit, lfs=True, keep_submodules=target.wants_submodules(job))
        if mirror and missing:
            try:
                lfs.keep(mirror, workspace.git_dir)
            except OSError as error:
                git.work.warn(f"LFS objects were not cached. {explain(error)}", git.url)
