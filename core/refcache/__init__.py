"""A git cache for build machines. The names listed here are the whole public API."""

from __future__ import annotations

__version__ = "0.2.0"

# Every git command on a runner that is set up loads this file, and `typing` takes 5 ms.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from refcache.admin.looking.caches import find_caches
    from refcache.admin.looking.detail import Detail, Use
    from refcache.admin.looking.entries import Entry, Kind, Repository, State, group_entries
    from refcache.admin.looking.filters import filter_rows, sort_rows
    from refcache.admin.looking.largest import LargePath
    from refcache.admin.looking.stats import Counts, Stats
    from refcache.admin.pruning.disk_usage import DiskUsage, Share, disk_usage
    from refcache.admin.pruning.plan import Item, Plan, Rule
    from refcache.admin.pruning.planner import plan_prune, plan_removal
    from refcache.admin.pruning.survey import Survey
    from refcache.admin.upkeep.doctor import Finding, Verdict
    from refcache.admin.upkeep.outcome import Outcome
    from refcache.admin.upkeep.url_lists import UrlList, parse_url_list, read_url_list
    from refcache.admin.watch import Watch
    from refcache.admin.workspaces.workspace import Workspace, WorkspaceState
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
    from refcache.git.auth import Credentials
    from refcache.hosts.answers import HostItem, HostPlan, HostStats
    from refcache.hosts.fleet import Fleet
    from refcache.hosts.host import Host
    from refcache.hosts.host_files import read_hosts
    from refcache.hosts.inventory import HostList
    from refcache.hosts.troubles import HostError, Trouble
    from refcache.mirrors.refresh import Refresh
    from refcache.runners.status import RunnerStatus
    from refcache.snapshots.hit import SnapshotResult
    from refcache.store.activity import Activity
    from refcache.store.borrowers import Borrower
    from refcache.store.config import Borrowed, FreeSpace, OnMiss, Settings
    from refcache.store.history import LogRecord
    from refcache.system.walk import Folder

# Loaded on first use, so that a command pays only for what it runs.
_HOMES = {
    "admin.looking.caches": "find_caches",
    "admin.looking.detail": "Detail Use",
    "admin.looking.entries": "Entry Kind Repository State group_entries",
    "admin.looking.filters": "filter_rows sort_rows",
    "admin.looking.largest": "LargePath",
    "admin.looking.stats": "Counts Stats",
    "admin.pruning.disk_usage": "DiskUsage Share disk_usage",
    "admin.pruning.plan": "Item Plan Rule",
    "admin.pruning.planner": "plan_prune plan_removal",
    "admin.pruning.survey": "Survey",
    "admin.upkeep.doctor": "Finding Verdict",
    "admin.upkeep.outcome": "Outcome",
    "admin.upkeep.url_lists": "UrlList parse_url_list read_url_list",
    "admin.watch": "Watch",
    "system.walk": "Folder",
    "admin.workspaces.workspace": "Workspace WorkspaceState",
    "cache": "Cache",
    "checkout.options": "CheckoutOptions CheckoutResult Submodules",
    "base.errors": "BusyError CacheError CancelledError Failure GitError InputError RefcacheError",
    "base.events": "CacheUse CancelToken Event Level Message Progress",
    "git.auth": "Credentials",
    "hosts.answers": "HostItem HostPlan HostStats",
    "hosts.fleet": "Fleet",
    "hosts.host": "Host",
    "hosts.host_files": "read_hosts",
    "hosts.inventory": "HostList",
    "hosts.troubles": "HostError Trouble",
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
