"""Listing this machine's workspaces for `refcache workspaces`, and their repositories for `warm --found`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from refcache.base.errors import InputError
from refcache.base.urls import parse_url
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kinds.job_volume import repositories_in_volumes
from refcache.disk.kinds.workspace import Workspaces
from refcache.disk.survey import measure_item, measure_items
from refcache.disk.workspaces.finder import WorkspaceFinder
from refcache.disk.workspaces.workspace import Workspace


def found_repositories(host: LocalHost) -> list[str]:
    """Return the URLs of the jobs' repositories, most recently used first.

    Jobs write these URLs, so paths on this machine are left out.
    """
    directories = [found for found in WorkspaceFinder.of(host).directories.values() if found.belongs_to_jobs]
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


def list_workspaces(
    host: LocalHost, walk: Callable[[DiskItem], bool] = lambda item: False
) -> list[Workspace]:
    """Return the workspaces, largest first, including people's own checkouts and unreachable workspaces."""
    items = [Workspaces().judged(item, host) for item in Workspaces().every_checkout(host)]
    walked = measure_items(list(filter(walk, items)), host)
    for problem in host.problems:
        host.work.warn(problem)
    views = map(Workspaces().as_workspace, {item.key: item for item in (*items, *walked)}.values())
    found = (*views, *WorkspaceFinder.of(host).unreachable())
    return sorted(found, key=lambda workspace: (-workspace.size_bytes, workspace.name))


def measure_workspace(workspace: Workspace, host: LocalHost) -> Workspace:
    items = (item for item in Workspaces().every_checkout(host) if item.key == workspace.name)
    return next((Workspaces().as_workspace(measure_item(item, host)) for item in items), workspace)
