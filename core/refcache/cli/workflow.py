"""What a GitHub workflow's environment says about a checkout: its defaults, and what is unsafe."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.lean_typing import Any
from refcache.base.urls import GITHUB, RepoUrl, parse_server
from refcache.checkout.options import CheckoutOptions
from refcache.git.auth import Credentials, locate
from refcache.git.refs import Wanted
from refcache.store.layout import default_cache_dir, expand_home


def apply_workflow(
    repository: str | None, options: CheckoutOptions, credentials: Credentials, *, allow_unsafe: bool
) -> tuple[str, CheckoutOptions]:
    own = os.environ.get("GITHUB_REPOSITORY", "")
    if not (repository := repository or own):
        raise InputError("No repository was given.", "Give a URL, a local path or owner/name.")
    url = locate(repository, credentials)
    options = options._replace(workspace=options.workspace or os.environ.get("GITHUB_WORKSPACE") or None)
    options = options._replace(await_ref=options.await_ref or os.environ.get("GITHUB_ACTIONS") == "true")
    if _is_named(url, own, credentials) and not options.ref and not options.commit:
        ref, commit = os.environ.get("GITHUB_REF"), os.environ.get("GITHUB_SHA")
        # When a pull request is closed, the event has its base branch's short name.
        if ref and commit and not ref.startswith("refs/"):
            ref = f"refs/heads/{ref}"
        return repository, options._replace(ref=ref, commit=commit)
    if not allow_unsafe:
        _refuse_fork(url, Wanted.parse(options.ref, options.commit), credentials)
    return repository, options


def cache_dir_for(given: str | None, options: CheckoutOptions) -> Path:
    """The cache's directory. A checkout without the cache must work even for a user who has no home."""
    try:
        return expand_home(given) if given else default_cache_dir()
    except InputError:
        if options.use_cache:
            raise
        return Path(os.devnull)


def _is_named(url: RepoUrl, full_name: object, credentials: Credentials) -> bool:
    if not full_name or url.host != parse_server(credentials.server_url or GITHUB).host:
        return False
    return f"/{url.path.strip('/').removesuffix('.git')}".lower().endswith(f"/{full_name}".lower())


def _refuse_fork(url: RepoUrl, wanted: Wanted, credentials: Credentials) -> None:
    """Refuse to check out a fork's code in a workflow that runs with the base repository's secrets."""
    name = os.environ.get("GITHUB_EVENT_NAME")
    if name not in ("pull_request_target", "workflow_run"):
        return
    event = _read_event()
    if name == "pull_request_target":
        head = _at(event, "pull_request.head.repo")
        commits = [_at(event, "pull_request.head.sha"), _at(event, "pull_request.merge_commit_sha")]
    else:
        cause = str(_at(event, "workflow_run.event"))
        if not cause.startswith("pull_request"):
            return
        head = _at(event, "workflow_run.head_repository")
        commits = [_at(event, "workflow_run.head_commit.id")]
        # After pull_request_target, head_sha is the base branch's.
        commits += [] if cause == "pull_request_target" else [_at(event, "workflow_run.head_sha")]
    # A deleted fork has no repository in the event, but its pull refs are still there.
    if _at(head, "id") == _at(event, "repository.id"):
        return
    if (
        _is_named(url, _at(head, "full_name"), credentials)
        or re.fullmatch(r"(?i)refs/pull/\d+/\w+", wanted.ref)
        or wanted.commit in (str(commit).lower() for commit in commits if commit)
    ):
        raise InputError(
            f"Refusing to check out a fork's pull request in a '{name}' workflow, "
            "where its code would run with this repository's secrets.",
            "If nothing from it is executed, set allow-unsafe-pr-checkout to true.",
        )


def _read_event() -> object:
    try:
        with open(os.environ.get("GITHUB_EVENT_PATH", ""), "rb") as file:
            return json.load(file)
    except (OSError, ValueError):
        raise InputError(
            "The workflow's event (GITHUB_EVENT_PATH) can't be read, so a fork's code can't be ruled out."
        ) from None


def _at(value: Any, path: str) -> Any:
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value
