"""A git cache for build machines. The names listed here are the whole public API."""

from __future__ import annotations

__version__ = "0.2.0"

# Every git command on a runner that is set up loads this file, and `typing` takes 5 ms.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from refcache.base.errors import (
        BusyError,
        CacheError,
        CancelledError,
        Failure,
        GitError,
        InputError,
        RefcacheError,
    )
    from refcache.base.events import CacheUse, CancelToken, Event, Level, Message, Progress
    from refcache.base.urls import hide_logins
    from refcache.cache import Cache
    from refcache.checkout.options import CheckoutOptions, CheckoutResult, Submodules
    from refcache.disk.disk_usage import DiskUsage, Share, disk_usage
    from refcache.disk.plan import Item, Plan, Rule
    from refcache.disk.planner import plan_prune, plan_removal
    from refcache.disk.survey import Survey
    from refcache.disk.workspaces.workspace import Workspace, WorkspaceState
    from refcache.entries.detail import Detail, Use
    from refcache.entries.entry import Entry, Kind, Repository, State, group_entries
    from refcache.entries.filters import filter_rows, sort_rows
    from refcache.entries.largest import LargePath
    from refcache.fleet.answers import HostItem, HostPlan, HostStats
    from refcache.fleet.fleet import Fleet
    from refcache.fleet.host import Host
    from refcache.fleet.host_files import read_hosts
    from refcache.fleet.inventory import HostList
    from refcache.fleet.ssh_errors import HostError, Trouble
    from refcache.git.auth import Credentials
    from refcache.lists.url_lists import UrlList, parse_url_list, read_url_list
    from refcache.mirrors.refresh import Refresh
    from refcache.reports.stats import Counts, Stats
    from refcache.runners.status import RunnerStatus
    from refcache.snapshots.hit import SnapshotResult
    from refcache.store.activity import Activity
    from refcache.store.borrowers import Borrower
    from refcache.store.config import Borrowed, FreeSpace, OnMiss, Settings
    from refcache.store.history import LogRecord
    from refcache.store.other_caches import find_caches
    from refcache.system.walk import Folder
    from refcache.upkeep.doctor import Finding, Verdict
    from refcache.upkeep.outcome import Outcome
    from refcache.watch import Watch

# Loaded on first use, so that a command pays only for what it runs.
_HOMES = {
    "store.other_caches": "find_caches",
    "entries.detail": "Detail Use",
    "entries.entry": "Entry Kind Repository State group_entries",
    "entries.filters": "filter_rows sort_rows",
    "entries.largest": "LargePath",
    "reports.stats": "Counts Stats",
    "disk.disk_usage": "DiskUsage Share disk_usage",
    "disk.plan": "Item Plan Rule",
    "disk.planner": "plan_prune plan_removal",
    "disk.survey": "Survey",
    "upkeep.doctor": "Finding Verdict",
    "upkeep.outcome": "Outcome",
    "lists.url_lists": "UrlList parse_url_list read_url_list",
    "watch": "Watch",
    "system.walk": "Folder",
    "disk.workspaces.workspace": "Workspace WorkspaceState",
    "cache": "Cache",
    "checkout.options": "CheckoutOptions CheckoutResult Submodules",
    "base.errors": "BusyError CacheError CancelledError Failure GitError InputError RefcacheError",
    "base.events": "CacheUse CancelToken Event Level Message Progress",
    "git.auth": "Credentials",
    "fleet.answers": "HostItem HostPlan HostStats",
    "fleet.fleet": "Fleet",
    "fleet.host": "Host",
    "fleet.host_files": "read_hosts",
    "fleet.inventory": "HostList",
    "fleet.ssh_errors": "HostError Trouble",
    "mirrors.refresh": "Refresh",
    "runners.status": "RunnerStatus",
    "snapshots.hit": "SnapshotResult",
    "store.activity": "Activity",
    "store.borrowers": "Borrower",
    "store.config": "Borrowed FreeSpace OnMiss Settings",
    "store.history": "LogRecord",
    "base.urls": "hide_logins",
}
__all__ = [
    "Activity",
    "Borrowed",
    "Borrower",
    "BusyError",
    "Cache",
    "CacheError",
    "CacheUse",
    "CancelToken",
    "CancelledError",
    "CheckoutOptions",
    "CheckoutResult",
    "Counts",
    "Credentials",
    "Detail",
    "DiskUsage",
    "Entry",
    "Event",
    "Failure",
    "Finding",
    "Fleet",
    "Folder",
    "FreeSpace",
    "GitError",
    "Host",
    "HostError",
    "HostItem",
    "HostList",
    "HostPlan",
    "HostStats",
    "InputError",
    "Item",
    "Kind",
    "LargePath",
    "Level",
    "LogRecord",
    "Message",
    "OnMiss",
    "Outcome",
    "Plan",
    "Progress",
    "RefcacheError",
    "Refresh",
    "Repository",
    "Rule",
    "RunnerStatus",
    "Settings",
    "Share",
    "SnapshotResult",
    "State",
    "Stats",
    "Submodules",
    "Survey",
    "Trouble",
    "UrlList",
    "Use",
    "Verdict",
    "Watch",
    "Workspace",
    "WorkspaceState",
    "disk_usage",
    "filter_rows",
    "find_caches",
    "group_entries",
    "hide_logins",
    "parse_url_list",
    "plan_prune",
    "plan_removal",
    "read_hosts",
    "read_url_list",
    "sort_rows",
]


def __getattr__(name: str) -> object:
    from importlib import import_module

    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"refcache.{module}"), name)
    raise AttributeError(f"module 'refcache' has no attribute '{name}'")
