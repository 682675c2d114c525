"""Checking out without git, from the archive that GitHub's REST API serves."""

from __future__ import annotations

import os
import re
import shutil
import tarfile
import tempfile
import zlib
from pathlib import Path
from typing import IO
from urllib.parse import quote

from refcache.base.errors import InputError, RefcacheError
from refcache.base.events import CacheUse, Level, Work
from refcache.base.urls import RepoUrl, parse_url
from refcache.base.web import download
from refcache.checkout.options import CheckoutOptions, CheckoutResult, Submodules
from refcache.checkout.tree import sweep
from refcache.git.auth import Access, Credentials
from refcache.git.refs import Wanted, is_commit_id
from refcache.git.runner import retry_delays
from refcache.store.mirrors.refresh import Refresh

_NEEDS_GIT = "Put git 2.18 or newer on PATH."


def check_out_archive(
    url: RepoUrl,
    wanted: Wanted,
    path: Path,
    options: CheckoutOptions,
    credentials: Credentials,
    timeout: float,
    work: Work,
) -> CheckoutResult:
    for name, asked in (
        ("lfs", options.lfs),
        ("submodules", options.submodules is not Submodules.NONE),
        ("ssh-key", credentials.ssh_key),
        ("refresh 'never'", options.refresh is Refresh.NEVER),
    ):
        if asked:
            raise InputError(f"{name} can't be used without git.", _NEEDS_GIT)
    access = Access(credentials, [url])
    repository = url.path.strip("/").removesuffix(".git")
    if url.origin != access.server.origin or repository.count("/") != 1:
        raise InputError(
            f"Without git, only owner/name on {access.server.origin} can be fetched.", _NEEDS_GIT
        )
    work.say(Level.STEP, f"Git 2.18 or newer was not found: downloading an archive of {url}", url.text)
    address = f"{_api_url(access.server)}/repos/{repository}/tarball/{quote(wanted.commit or wanted.ref)}"
    token = credentials.token or (url.login and (url.login[1] or url.login[0]))
    with tempfile.TemporaryFile(dir=os.environ.get("RUNNER_TEMP")) as file:
        download(
            address.rstrip("/"),
            _Saved(file),
            work,
            timeout,
            f"Bearer {token}" if token else None,
            delays=retry_delays(),
        )
        file.seek(0)
        commit = _unpack(file, path)
    return CheckoutResult(path, commit or wanted.commit, wanted.ref, None, CacheUse.BYPASSED)


class _Saved:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def restart(self) -> None:
        self._file.seek(0)
        self._file.truncate()

    def write(self, chunk: bytes) -> None:
        self._file.write(chunk)


def _api_url(server: RepoUrl) -> str:
    """The REST API's URL. GITHUB_API_URL is for the workflow's server, and must not get another's token."""
    workflow_server = os.environ.get("GITHUB_SERVER_URL")
    same = not workflow_server or parse_url(f"{workflow_server.rstrip('/')}/_").origin == server.origin
    if same and (configured := os.environ.get("GITHUB_API_URL")):
        return configured.rstrip("/")
    if server.host == "github.com" or server.host.endswith(".ghe.com"):
        return f"https://api.{server.host}"
    return f"{server.origin}/api/v3"


def _unpack(file: IO[bytes], path: Path) -> str:
    """Replace the directory's content. The whole archive is checked first. Returns its commit."""
    try:
        with tarfile.open(fileobj=file, mode="r:gz") as archive:
            members = _checked_members(archive)
            path.mkdir(parents=True, exist_ok=True)
            sweep(path)
            # Links go last, so that nothing is written through one.
            for name, member in sorted(members.items(), key=lambda item: item[1].issym()):
                _extract(archive, member, path / name, path)
            commit = archive.pax_headers.get("comment", "")
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise RefcacheError(f"The downloaded archive is damaged: {error}.", "Try again.") from None
    return commit if is_commit_id(commit) else ""


def _checked_members(archive: tarfile.TarFile) -> dict[str, tarfile.TarInfo]:
    members = {}
    for member in archive:
        _, *parts = member.name.split("/")
        plain = member.isfile() or member.isdir() or member.issym()
        if (
            member.name.startswith("/")
            or not plain
            or re.search(r"(?i)(^|/)(\.\.?|\.git|)(/|$)", member.name)
        ):
            raise _unsafe(member)
        if parts:
            members["/".join(parts)] = member
    links = {name for name, member in members.items() if member.issym()}
    for name, member in members.items():
        if links.intersection(map(str, Path(name).parents)):
            raise _unsafe(member)
    return members


def _unsafe(member: tarfile.TarInfo) -> RefcacheError:
    return RefcacheError(f"The archive has the unsafe entry '{member.name}', and was not unpacked.")


def _extract(archive: tarfile.TarFile, member: tarfile.TarInfo, target: Path, root: Path) -> None:
    if not target.parent.resolve().is_relative_to(root):
        raise _unsafe(member)
    (target if member.isdir() else target.parent).mkdir(parents=True, exist_ok=True)
    if member.issym():
        target.symlink_to(member.linkname)
    elif content := archive.extractfile(member):
        mode = 0o777 if member.mode & 0o100 else 0o666
        with open(os.open(target, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
            shutil.copyfileobj(content, file)
