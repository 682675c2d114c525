"""A remote repository, reached with the caller's URL and credentials."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from refcache.base.errors import Failure, GitError
from refcache.base.events import Work
from refcache.base.urls import RepoUrl
from refcache.git.asking import ask_machine
from refcache.git.auth import Access
from refcache.git.login import login_config
from refcache.git.machine import MachineConfig
from refcache.git.refs import Refs, Wanted, unknown_commit, unknown_ref
from refcache.git.runner import Git

MOST_ARGUMENTS = 5000  # This many object ids fit well within the system's limit on a command line.


def git_for(
    url: RepoUrl,
    access: Access,
    work: Work,
    stall_timeout: float,
    *,
    machine: MachineConfig | None = None,
    top: RepoUrl | None = None,
) -> Git:
    """A Git that can reach `url` with these credentials.

    `machine` is the config of the job's own repository, if there is one. For a submodule, `top` is the URL of
    the top repository.
    """
    git = Git(
        work, url.text, secrets=access.secrets(url), stall_timeout=stall_timeout, throttle=access.throttle
    )
    git = git._replace(login_hint=access.login_hint(access.rewritten(url) if top else url))
    machine = machine or ask_machine(git)
    git = git._replace(machine=machine).configured(*machine.transport())
    if access.ssh_command:
        git = git.with_variables(GIT_SSH_COMMAND=access.ssh_command)
    if top:
        git = _for_submodule(git.configured(*access.rewrites(url)), top)
    return git.configured(*login_config(git, access, url))


def _for_submodule(git: Git, top: RepoUrl) -> Git:
    """Allow only safe protocols, and those that the machine's config allows.

    A submodule's URL comes from a repository and not from the user, so it can't be trusted.
    """
    git = git.with_variables(GIT_PROTOCOL_FROM_USER="0")
    if git.machine.get("protocol.file.allow") or git.machine.get("protocol.allow"):
        return git
    return git.configured(("protocol.file.allow", "always" if top.is_local else "user"))


def list_remote(git: Git, *, everything: bool) -> Refs:
    """Ask the remote for its refs. Only the full listing has HEAD, but it also has every pull request."""
    scope = ["--symref"] if everything else ["--heads", "--tags"]
    listing = Refs.parse(git.reach("ls-remote", *scope, "--", git.url))
    return listing.with_head_guessed(git.machine.get("init.defaultbranch") or "master")


def read_refs(git: Git) -> Refs:
    """The refs of git's own repository. Fails as damage if one points at a missing object."""
    listing = git.run("show-ref", "--dereference", ok=(0, 1))
    head = os.fsdecode(Path(git.git_dir or "", "HEAD").read_bytes())
    if "/.invalid" in head:  # with reftable, the file is only a stand-in
        head = git.run("symbolic-ref", "-q", "HEAD", ok=(0, 1)) or git.run("rev-parse", "HEAD")
    return Refs.parse(listing, head.removeprefix("ref:").strip())


def fetch(
    git: Git,
    refspecs: Sequence[str],
    *options: str,
    remote: str = "",
    before_retry: Callable[[], None] | None = None,
) -> None:
    """Run `git fetch`. With more than `MOST_ARGUMENTS` refspecs, this needs git 2.29."""
    stdin = b""
    if len(refspecs) > MOST_ARGUMENTS:
        stdin, options, refspecs = os.fsencode("\n".join(refspecs) + "\n"), (*options, "--stdin"), ()
    arguments = ("--progress", "--no-tags", *options, "--", remote or git.url, *refspecs)
    git.reach("fetch", *arguments, stdin=stdin, before_retry=before_retry)


def fetch_wanted(git: Git, wanted: Wanted, attempt: Callable[[str], object]) -> None:
    """Call `attempt` with the source to fetch: the commit, or the ref if the server won't serve by SHA.

    If the ref was fetched, the caller must check that it brought the commit, since the ref may have moved.
    """
    for source in filter(None, (wanted.commit, wanted.ref)):
        try:
            attempt(source)
            return
        except GitError as error:
            if error.failure is not Failure.MISSING_REF:
                raise
    raise unknown_commit(wanted.commit, git.url) if wanted.commit else unknown_ref(wanted, git.url)


def peel(git: Git, object_id: str) -> str:
    """The commit that an object is or points at. Empty if the repository doesn't have one."""
    return git.run("rev-parse", "--quiet", "--verify", f"{object_id}^{{commit}}", ok=(0, 1)).strip()
