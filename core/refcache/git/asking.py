"""Asking git about the machine's config, so that we don't have to imitate its rules."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.errors import GitError, InputError
from refcache.git.machine import MachineConfig
from refcache.git.runner import Git


def ask_machine(git: Git, git_dir: Path | None = None) -> MachineConfig:
    """The config that a new clone of `git.url` at `git_dir` would have, whatever is in that folder now."""
    machine = _list(git.at(None))
    # Without a `git_dir`, git will apply any conditional settings itself, wherever it runs.
    if git_dir is None or not (machine.is_conditional or machine.template):
        return machine._replace(is_conditional=False)
    with _posing_as_new(git_dir) as common:
        git = git.at(git_dir).with_variables(GIT_COMMON_DIR=str(common))
        machine = _list(git)
        if machine.template and (machine.template / "config").is_file():
            os.symlink(machine.template / "config", common / "config")
            return _list(git)._replace(is_conditional=True)
    return machine


def _list(git: Git) -> MachineConfig:
    try:
        # `includeIf "hasconfig:remote.*.url:…"` needs a remote with this URL.
        listing = git.plain(("remote.refcache.url", git.url)).run("config", "--list", "-z")
    except GitError as error:
        raise InputError(f"Git can't read this machine's config. {error.evidence}") from None
    return MachineConfig.parse(listing)


@contextmanager
def _posing_as_new(git_dir: Path) -> Iterator[Path]:
    """Make `git_dir` look like a new repository for a moment, and yield the GIT_COMMON_DIR to use with it.

    Git then reads the config from that empty folder, and only HEAD from `git_dir`.
    """
    head, common = git_dir / "HEAD", git_dir / f"asking-{os.urandom(4).hex()}"
    for folder in (common, common / "objects", common / "refs"):
        folder.mkdir()
    with suppress(FileNotFoundError):
        head.rename(common / "HEAD")
    try:
        head.write_text("ref: refs/heads/master\n")
        yield common
    finally:
        head.unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            (common / "HEAD").rename(head)
        (common / "config").unlink(missing_ok=True)
        for folder in (common / "objects", common / "refs", common):
            folder.rmdir()


def rewritten_url(git: Git) -> str:
    """The URL that git would really use, after the machine's `insteadOf` rules."""
    if not any(key.startswith("url.") for key, _ in (*git.machine.settings, *git.config)):
        return git.url
    return git.at(None).run("ls-remote", "--get-url", "--", git.url).strip()


def headers_for(git: Git, url: str, scope: str) -> tuple[list[str], bool]:
    """The machine's extra headers for a URL, and whether git would ignore one that we set for `scope`."""
    headers = git.machine.headers
    if not headers:
        return [], False
    # Git ignores a URL-specific value once it has seen one with a closer match, and `--get-urlmatch` prints
    # only the last value that it accepts. To learn which headers it accepts, we make a probe key for each
    # header. That key is set under the URL of every header up to that one, with the header's number as its
    # value. A header is accepted if its key ends up with its own number.
    scopes = [*(key[len("http") : -len("extraheader")] for key, _ in headers), f".{scope}."]
    probes = [(f"probe{scopes[n]}h{last}", str(n)) for last in range(len(scopes)) for n in range(last + 1)]
    answer = git.at(None).plain(*probes).run("config", "--get-urlmatch", "probe", url, ok=(0, 1)).splitlines()
    taken: list[str] = []
    for number, (_, value) in enumerate(headers):
        if f"probe.h{number} {number}" in answer:
            taken = [*taken, value] if value else []
    return taken, f"probe.h{len(headers)} {len(headers)}" not in answer
