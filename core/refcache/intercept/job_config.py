"""The config of the git command that we are serving, for the mirror's own fetches."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.events import Work
from refcache.base.urls import RepoUrl
from refcache.git.auth import Access, Credentials
from refcache.git.machine import Machine
from refcache.git.remote import git_for
from refcache.git.runner import Git, Patience
from refcache.mirrors.mirror import Mirror


def config_of_the_job(url: RepoUrl, remote: str) -> Machine:
    """The job's repository holds its login by now, and git has named that repository in GIT_DIR."""
    git_dir = Path(os.path.abspath(os.environ["GIT_DIR"])) if os.environ.get("GIT_DIR") else None
    settings = Machine.parse(Git(Work(), url.text, git_dir).plain().run("config", "--list", "-z")).settings
    prefix = f"remote.{remote}."
    others = [pair for pair in settings if not pair[0].startswith("remote.")]
    own = [
        (f"remote.origin.{key.removeprefix(prefix)}", value)
        for key, value in settings
        if key.startswith(prefix)
    ]
    # Git has rewritten the URL already, and the longest rule wins.
    return Machine((*others, *own, (f"url.{url.text}.insteadof", url.text)), is_conditional=True)


def remote_as_the_job(mirror: Mirror, remote: str) -> Git:
    url, machine = mirror.url, config_of_the_job(mirror.url, remote)
    git = git_for(
        url,
        Access(Credentials(), [url]),
        mirror.git.work,
        mirror.store.settings.stall_timeout,
        machine=machine,
    )
    return git._replace(patience=Patience.NONE)
