"""A git cache for build machines. The names listed here are the whole public API."""

from __future__ import annotations

from refcache.base.version import __version__ as __version__

# Every git command on a runner that is set up loads this file, and `typing` takes 5 ms.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from refcache.api.agent_status import AgentJob, AgentStatus
    from refcache.api.cache import Cache
    from refcache.api.compat import (
        DiskUsage,
        RunnerStatus,
        Share,
        Survey,
        Watch,
        disk_usage,
        plan_prune,
        plan_removal,
    )
    from refcache.api.reports.stats import Counts, Stats
    from refcache.api.upkeep.doctor import Finding, Verdict
    from refcache.api.upkeep.outcome import Outcome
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
    from refcache.base.reasons import ItemState, Reason
    from refcache.base.system.folder_tree import Folder
    from refcache.base.url_lists import UrlList, parse_url_list, read_url_list
    from refcache.base.urls import hide_logins
    from refcache.checkout.options import CheckoutOptions, CheckoutResult, Submodules
    from refcache.disk.disks import Disk
    from refcache.disk.item import DiskItem, Expense
    from refcache.disk.kind import ItemKind
    from refcache.disk.kinds import item_kinds
    from refcache.disk.plan import Item, Plan
    from refcache.disk.planner import plan_by_name
    from refcache.disk.policy import USUAL_FLOOR, ready_rule, what_holds
    from refcache.disk.report import DiskReport
    from refcache.disk.rule import Rule
    from refcache.disk.trend import Growth, Trend
    from refcache.disk.workspaces.workspace import Workspace, WorkspaceState
    from refcache.fleet.answers import HostItem, HostPlan, HostStats
    from refcache.fleet.fleet import Fleet
    from refcache.fleet.host import Host
    from refcache.fleet.host_files import read_hosts
    from refcache.fleet.inventory import HostList
    from refcache.fleet.ssh_errors import HostError, Trouble
    from refcache.git.auth import Credentials
    from refcache.store.activity import Activity
    from refcache.store.borrowers import Borrower
    from refcache.store.config import Borrowed, FreeSpace, OnMiss, Settings
    from refcache.store.entries.detail import Detail, LargePath, Use
    from refcache.store.entries.entry import Entry, Kind, Repository, State, group_entries
    from refcache.store.entries.filters import filter_rows, sort_rows
    from refcache.store.history import LogRecord
    from refcache.store.layout import find_caches
    from refcache.store.mirrors.refresh import Refresh
    from refcache.store.snapshots.hit import SnapshotResult

# Loaded on first use, so that a command pays only for what it runs.
_HOMES = {
    "base.errors": "BusyError CacheError CancelledError Failure GitError InputError RefcacheError",
    "base.events": "CacheUse CancelToken Event Level Message Progress",
    "base.urls": "hide_logins",
    "api.cache": "Cache",
    "checkout.options": "CheckoutOptions CheckoutResult Submodules",
    "disk.disks": "Disk",
    "disk.item": "DiskItem Expense",
    "base.reasons": "ItemState Reason",
    "disk.kind": "ItemKind",
    "disk.kinds": "item_kinds",
    "disk.plan": "Item Plan",
    "disk.planner": "plan_by_name",
    "disk.policy": "USUAL_FLOOR ready_rule what_holds",
    "disk.report": "DiskReport",
    "disk.rule": "Rule",
    "disk.trend": "Growth Trend",
    "disk.workspaces.workspace": "Workspace WorkspaceState",
    "store.entries.detail": "LargePath Detail Use",
    "store.entries.entry": "Entry Kind Repository State group_entries",
    "store.entries.filters": "filter_rows sort_rows",
    "fleet.answers": "HostItem HostPlan HostStats",
    "fleet.fleet": "Fleet",
    "fleet.host": "Host",
    "fleet.host_files": "read_hosts",
    "fleet.inventory": "HostList",
    "fleet.ssh_errors": "HostError Trouble",
    "git.auth": "Credentials",
    "base.url_lists": "UrlList parse_url_list read_url_list",
    "store.mirrors.refresh": "Refresh",
    "api.reports.stats": "Counts Stats",
    "api.agent_status": "AgentJob AgentStatus",
    "store.snapshots.hit": "SnapshotResult",
    "store.activity": "Activity",
    "store.borrowers": "Borrower",
    "store.config": "Borrowed FreeSpace OnMiss Settings",
    "store.history": "LogRecord",
    "store.layout": "find_caches",
    "base.system.folder_tree": "Folder",
    "api.upkeep.doctor": "Finding Verdict",
    "api.upkeep.outcome": "Outcome",
    "api.compat": "DiskUsage Share Survey disk_usage plan_prune plan_removal RunnerStatus Watch",
}
__all__ = [
    "USUAL_FLOOR",
    "Activity",
    "AgentJob",
    "AgentStatus",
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
    "Disk",
    "DiskItem",
    "DiskReport",
    "DiskUsage",
    "Entry",
    "Event",
    "Expense",
    "Failure",
    "Finding",
    "Fleet",
    "Folder",
    "FreeSpace",
    "GitError",
    "Growth",
    "Host",
    "HostError",
    "HostItem",
    "HostList",
    "HostPlan",
    "HostStats",
    "InputError",
    "Item",
    "ItemKind",
    "ItemState",
    "Kind",
    "LargePath",
    "Level",
    "LogRecord",
    "Message",
    "OnMiss",
    "Outcome",
    "Plan",
    "Progress",
    "Reason",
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
    "Trend",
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
    "item_kinds",
    "parse_url_list",
    "plan_by_name",
    "plan_prune",
    "plan_removal",
    "read_hosts",
    "read_url_list",
    "ready_rule",
    "sort_rows",
    "what_holds",
]


def __getattr__(name: str) -> object:
    from importlib import import_module

    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"refcache.{module}"), name)
    raise AttributeError(f"module 'refcache' has no attribute '{name}'")
