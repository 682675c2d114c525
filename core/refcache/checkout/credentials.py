"""The folder that holds a job's secrets while git needs them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.system.files import is_real_dir, read_small, remove, scan, unique_name, walk_files
from refcache.base.urls import RepoUrl, digest
from refcache.git.auth import Access, Credentials
from refcache.git.configfile import Config, render_config
from refcache.store.checkout_state import read_state

_PREFIX = "refcache-credentials-"
# Where the runner mounts RUNNER_TEMP in the containers of Docker actions.
_CONTAINER_TEMP = "/github/runner_temp"
# GitHub's published host keys.
_GITHUB_HOST_KEYS = (
    "github.com ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl\n"
    "github.com ecdsa-sha2-nistp256 AAAAE2VjZHNhLXNoYTItbmlzdHAyNTYAAAAIbmlzdHAyNTYAAABBBEmKSENjQEezOmxkZMy7o"
    "pKgwFB9nkt5YRrYMjNuG5N87uRgg6CLrbo5wAdT/y6v0mKV0U2w0WZ2YB/++Tpockg=\n"
)


def _temp_dir() -> Path:
    return Path(os.path.abspath(os.environ.get("RUNNER_TEMP") or os.environ.get("TMPDIR") or "/tmp"))


def _prefix_for(workspace: Path) -> str:
    """The start of the folder's name.

    It lets `release` find the folder even if the job has deleted the workspace.
    """
    return f"{_PREFIX}{digest(str(workspace), 12)}-"


class Secrets:
    """One checkout's folder of secrets. It is created only when there is something to put in it."""

    def __init__(self, workspace: Path) -> None:
        self.folder = _temp_dir() / (_prefix_for(workspace) + unique_name())

    def access(self, credentials: Credentials, urls: Iterable[RepoUrl]) -> Access:
        return Access(credentials, urls, self._ssh_command(credentials) if credentials.ssh_key else "")

    def persist(self, hidden: Config, ssh_command: str) -> Config:
        """What a repository's config needs so that the job's own git commands authenticate."""
        local: Config = (("core.sshCommand", ssh_command),) if ssh_command else ()
        if not hidden:
            return local
        # With this file name and key, a later actions/checkout removes our login before it adds its own.
        name, in_any_repository = f"git-credentials-{unique_name()}.config", "includeIf.gitdir:/.path"
        # The file is readable by all, because git fails on an include that it can't read, and the job may go
        # on as another user. But the folder can't be listed, so only those who can read the repository's
        # config learn the file's name.
        self._write(name, render_config(hidden), 0o644)
        # Git skips an include that doesn't exist, so we can name both the host's path and the container's.
        places = (self.folder, f"{_CONTAINER_TEMP}/{self.folder.name}")
        return (*local, *((in_any_repository, f"{place}/{name}") for place in places))

    def discard(self) -> None:
        remove(self.folder)

    def _ssh_command(self, credentials: Credentials) -> str:
        import shlex

        for name, content in _ssh_files(credentials).items():
            self._write(name, content)
        folder = shlex.quote(str(self.folder))
        if os.environ.get("RUNNER_TEMP") == str(self.folder.parent):
            # In a container the same folder has another path, which RUNNER_TEMP gives there.
            fallback = re.sub(r'([$`"\\}])', r"\\\1", str(self.folder.parent))
            folder = f'"${{RUNNER_TEMP:-{fallback}}}"/{self.folder.name}'
        return _ssh_command(credentials, f"{folder}/key", f"{folder}/known_hosts")

    def _write(self, name: str, content: bytes, mode: int = 0o600) -> None:
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        self.folder.mkdir(mode=0o700, exist_ok=True)
        self.folder.chmod(0o711)
        with open(os.open(self.folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)
            os.fchmod(file.fileno(), mode)


def _ssh_files(credentials: Credentials) -> dict[str, bytes]:
    key = (credentials.ssh_key or "").replace("\r\n", "\n").strip()
    own_hosts = b""
    with suppress(OSError):
        own_hosts = Path(os.path.expanduser("~/.ssh/known_hosts")).read_bytes()
    given = (credentials.ssh_known_hosts or "").replace("\r\n", "\n")
    return {
        "key": os.fsencode(f"{key}\n"),
        "known_hosts": own_hosts + os.fsencode(f"\n{given}\n{_GITHUB_HOST_KEYS}"),
    }


def _ssh_command(credentials: Credentials, key: str, known_hosts: str) -> str:
    # Without strict checking ssh would ask about a new host, and nobody is there to answer.
    checking = "yes -o CheckHostIP=no" if credentials.ssh_strict else "accept-new"
    return f'ssh -i {key} -o StrictHostKeyChecking={checking} -o UserKnownHostsFile=\\"{known_hosts}\\"'


def access_in_memory(credentials: Credentials, urls: Iterable[RepoUrl]) -> Access:
    """Access that writes no secret to disk, for a background process that nobody cleans up after.

    With an SSH key, this needs Linux.
    """
    if not credentials.ssh_key:
        return Access(credentials, urls)
    paths = []
    for name, content in _ssh_files(credentials).items():
        descriptor = os.memfd_create(name)
        os.fchmod(descriptor, 0o600)
        os.write(descriptor, content)
        paths.append(f"/proc/{os.getpid()}/fd/{descriptor}")
    return Access(credentials, urls, _ssh_command(credentials, *paths))


@contextmanager
def temporary_access(credentials: Credentials, urls: Iterable[RepoUrl]) -> Iterator[Access]:
    secrets = Secrets(Path())
    try:
        yield secrets.access(credentials, urls)
    finally:
        secrets.discard()


def remove_secrets(workspace: Path, noted_folder: object) -> None:
    """Delete a workspace's secrets. `noted_folder` comes from a file that the job could have changed."""
    for entry in scan(_temp_dir()):
        if entry.name.startswith(_prefix_for(workspace)):
            remove(entry.path)
    if os.path.basename(str(noted_folder)).startswith(_PREFIX):
        remove(str(noted_folder))


def remove_references(git_dir: Path) -> None:
    """Take the lines that name a secrets folder out of a repository's config and its submodules'."""

    def may_hold_a_repository(folder: os.DirEntry[str]) -> bool:
        return folder.name == "modules" or not os.path.isfile(f"{os.path.dirname(folder.path)}/HEAD")

    configs = (file for file in walk_files(git_dir, may_hold_a_repository) if file.name == "config")
    for config in map(Path, configs):
        if _PREFIX.encode() in (text := read_small(config)):
            lines = text.splitlines(keepends=True)
            config.write_bytes(b"".join(line for line in lines if _PREFIX.encode() not in line))


def release_credentials(path: Path) -> None:
    """Remove a checkout's secrets.

    This doesn't run git, since the job may have changed the workspace's config.
    """
    remove_secrets(path, read_state(path / ".git").get("secrets"))
    if is_real_dir(path / ".git"):
        with suppress(PermissionError):
            remove_references(path / ".git")
