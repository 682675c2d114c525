"""The repositories that this machine's workspaces are for, to warm a new cache with."""

from __future__ import annotations

from contextlib import suppress

from refcache.base.errors import InputError
from refcache.base.urls import parse_url
from refcache.disk.host import LocalHost
from refcache.disk.kinds.job_volume import repositories_in_volumes
from refcache.disk.workspaces.finder import WorkspaceFinder


def found_repositories(host: LocalHost) -> list[str]:
    """Those of the latest jobs first. Jobs write these names, so a path on this machine doesn't count."""
    directories = [found for found in WorkspaceFinder.of(host).directories.values() if found.is_a_jobs]
    uses = [(found.last_used, url) for found in directories for url in found.urls.values()]
    # An emptied workspace has no checkout to ask, but its agent still knows what it was for.
    filled = {found.root for found in directories if found.urls}
    for folders in host.activity.folders.values():
        uses += (
            (folder.last_used, folder.url) for folder in folders if folder.url and folder.root not in filled
        )
    uses += repositories_in_volumes(host)
    urls: dict[str, str] = {}
    for _, text in sorted(uses, reverse=True):
        with suppress(InputError):
            if not text.startswith(("/", "file:")):
                url = parse_url(text)
                urls.setdefault(url.identity, url.text)
    return list(urls.values())
