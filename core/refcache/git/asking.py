"""Questions about the machine's config that git answers, so that we needn't imitate it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.errors import GitError, InputError
from refcache.git.machine import Machine
from refcache.git.runner import Git


def ask_machine(git: Git, git_dir: Path | None = None) -> Machine:
    """The config that a new clone of `git.url` would have at `git_dir`, whatever stands there now."""
    machine = _list(git.at(None))
    # With no repository, git is left to find conditional settings wherever it runs.
    if git_dir is None or not (machine.is_conditional or machine.template):
        return machine._replace(is_conditional=False)
    with _posing_as_new(git_dir) as common:
        git = git.at(git_dir).with_variables(GIT_COMMON_DIR=str(common))
        machine = _list(git)
        if machine.template and (machine.template / "config").is_file():
            os.symlink(machine.template / "config", common / "config")
            return _list(git)._replace(is_conditional=True)
    return machine


def _list(git: Git) -> Machine:
    try:
        # `includeIf "hasconfig:remote.*.url:…"` looks at this.
        listing = git.plain(("remote.refcache.url", git.url)).run("config", "--list", "-z")
    except GitError as error:
        raise InputError(f"Git can't read this machine's config. {error.evidence}") from None
    return Machine.parse(listing)


@contextmanager
def _posing_as_new(git_dir: Path) -> Iterator[Path]:
    """Git takes the config from the common directory that is yielded, and only HEAD from `git_dir`."""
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
    """Where git would really go."""
    if not any(key.startswith("url.") for key, _ in (*git.machine.settings, *git.config)):
        return git.url
    return git.at(None).run("ls-remote", "--get-url", "--", git.url).strip()


def headers_for(git: Git, url: str, scope: str) -> tuple[list[str], bool]:
    """The machine's extra headers for a URL, and whether they would shut out one set at `scope`."""
    headers = git.machine.headers
    if not headers:
        return [], False
    # Git skips a value once it has met a closer match. It reports only the last one that it takes, so
    # each header gets a key of its own, set by every header up to that one.
    scopes = [*(key[len("http") : -len("extraheader")] for key, _ in headers), f".{scope}."]
    probes = [(f"probe{scopes[n]}h{last}", str(n)) for last in range(len(scopes)) for n in range(last + 1)]
    answer = git.at(None).plain(*probes).run("config", "--get-urlmatch", "probe", url, ok=(0, 1)).splitlines()
    taken: list[str] = []
    for number, (_, value) in enumerate(headers):
        if f"probe.h{number} {number}" in answer:
            taken = [*taken, value] if value else []
    return taken, f"probe.h{len(headers)} {len(headers)}" not in answer
