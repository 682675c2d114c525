"""A checkout's arguments, checked: what to fetch, where it goes, and whether we may clear that place."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import is_real_dir, real
from refcache.base.urls import GITHUB, RepoUrl
from refcache.checkout.context import Sparse
from refcache.checkout.options import CheckoutOptions
from refcache.git.auth import Credentials, locate
from refcache.git.refs import Wanted


class CheckoutRequest(NamedTuple):
    options: CheckoutOptions
    url: RepoUrl
    wanted: Wanted
    sparse: Sparse | None
    path: Path

    @classmethod
    def checked(cls, url: RepoUrl, options: CheckoutOptions, cache_root: Path) -> CheckoutRequest:
        options = options.checked()
        wanted = Wanted.parse(options.ref, options.commit)
        sparse = Sparse.parse(options.sparse_checkout, options.sparse_checkout_cone_mode)
        # The destination is chosen last, because that may remove a file that is in the way.
        return cls(options, url, wanted, sparse, choose_destination(url, options, cache_root))


def choose_source(repository: str, options: CheckoutOptions, credentials: Credentials) -> RepoUrl:
    url = locate(repository, credentials)
    if url.is_local and real(url.path) == real(Path(options.workspace or ".", options.path or ".")):
        # The local folder of that name is an earlier checkout in the destination itself, so the text means
        # owner/name.
        return locate(repository, credentials._replace(server_url=credentials.server_url or GITHUB))
    return url


def choose_destination(url: RepoUrl, options: CheckoutOptions, cache_root: Path) -> Path:
    workspace = real(options.workspace) if options.workspace else None
    if workspace is None:
        path = real(options.path or url.name)
    else:
        path = real(workspace / (options.path or "."))
        if not path.is_relative_to(workspace):
            raise InputError(
                f"The path {path} is outside the workspace {workspace}.", "Choose a path inside it."
            )
    hint = "Choose another path."
    if cache_root.is_relative_to(path) and (options.use_cache or cache_root.exists()):
        raise InputError(f"{path} holds the cache {cache_root}, which a checkout would delete.", hint)
    if workspace and ".git" in path.relative_to(workspace).parts:
        raise InputError(f"{path} is inside a git directory.", hint)
    if path.is_relative_to(cache_root):
        raise InputError(f"{path} is inside the cache {cache_root}.", hint)
    if url.is_local and real(url.path).is_relative_to(path):
        raise InputError(f"{path} holds the repository that it would be checked out from.", hint)
    if path.exists() and not path.is_dir():
        if workspace in (None, path):
            raise InputError(f"{path} is a file.", hint)
        path.unlink()
    if workspace is None and path.is_dir() and not _is_ours_or_empty(path):
        raise InputError(
            f"{path} has files that refcache didn't put there, and a checkout would delete them.",
            "Choose an empty directory, or allow it with --workspace.",
        )
    return path


def _is_ours_or_empty(path: Path) -> bool:
    names = os.listdir(path)
    if not is_real_dir(path / ".git"):
        return not names
    # A checkout that was killed at once leaves nothing but an empty .git.
    return is_real_dir(path / ".git/refcache") or (names == [".git"] and not os.listdir(path / ".git"))
