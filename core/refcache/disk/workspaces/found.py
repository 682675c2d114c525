"""The repositories that this machine's workspaces are for, to warm a new cache with."""

from __future__ import annotations

from contextlib import suppress

from refcache.base.errors import InputError
from refcache.base.urls import parse_url
from refcache.disk.host import LocalHost
from refcache.disk.workspaces.finder import WorkspaceFinder


def found_repositories(host: LocalHost) -> list[str]:
    """Those of the latest jobs first. Jobs write these names, so a path on this machine doesn't count."""
    directories = [found for found in WorkspaceFinder.of(host).directories.values() if found.is_a_jobs]
    uses = [(found.last_used, url) for found in directories for url in found.urls.values()]
    # An emptied workspace has no checkout to ask, but its runner still knows what it was for.
    filled = {found.root for found in directories if found.urls}
    for runner, pipelines in host.activity.pipelines.items():
        emptied = (found for found in pipelines.found if found.folder not in filled and runner.server_url)
        uses += ((found.last_run, f"{runner.server_url}/{found.repository}") for found in emptied)
    urls: dict[str, str] = {}
    for _, text in sorted(uses, reverse=True):
        with suppress(InputError):
            if not text.startswith(("/", "file:")):
                url = parse_url(text)
                urls.setdefault(url.identity, url.text)
    return list(urls.values())
