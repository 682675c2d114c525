"""Writing a commit's files, with the content of LFS files."""

from __future__ import annotations

from contextlib import ExitStack

from refcache.base.errors import BusyError, RefcacheError, explain
from refcache.base.system.files import remove
from refcache.checkout.stages.inspected import Inspected
from refcache.checkout.stages.prepared import Prepared
from refcache.checkout.stages.written import Written, write
from refcache.git.configfile import Config
from refcache.git.gitdir import write_ref
from refcache.git.runner import Git
from refcache.store.mirrors import lfs
from refcache.store.mirrors.mirror import Mirror
from refcache.store.mirrors.refresh import Refresh

LFS_FILTER: Config = (
    ("filter.lfs.clean", "git-lfs clean -- %f"),
    ("filter.lfs.smudge", "git-lfs smudge -- %f"),
    ("filter.lfs.process", "git-lfs filter-process"),
    ("filter.lfs.required", "true"),
)


def write_with_lfs(
    prepared: Prepared, git: Git, commit: str, mirror: Mirror | None = None, before: Inspected | None = None
) -> Written:
    context, target = prepared.found.context, prepared.found.target
    # Remove the last job's .lfsconfig. git-lfs would prefer it to the one in HEAD.
    write_ref(target.git_dir, "HEAD", commit)
    remove(target.path / ".lfsconfig")
    lfs.drop_corrupt(target.git_dir)
    with ExitStack() as stack:
        missing = lfs.lend_for(mirror, git, commit) if mirror else None
        if missing and context.options.refresh is Refresh.NEVER and not target.sparse:
            raise RefcacheError(
                f"The cache lacks LFS objects of {git.url}, and refresh is 'never'.", "Warm it with --lfs."
            )
        if mirror and missing:
            try:
                git = stack.enter_context(lfs.downloading(mirror, git))
                missing = lfs.lend(mirror, target.git_dir, missing)
            except BusyError as error:
                git.work.warn(f"{error.message} Downloading the LFS files without waiting.", git.url)
        # In a sparse checkout, the filter downloads just the files that are written.
        if (missing or not mirror) and not target.sparse:
            lfs.download(git, commit)
        written = write(prepared, git.configured(*LFS_FILTER), commit, before)
        if mirror and missing:
            try:
                lfs.keep(mirror, target.git_dir)
            except OSError as error:
                git.work.warn(f"LFS objects were not cached. {explain(error)}", git.url)
    return written
