"""The records of workspaces, as tests need to see and age them."""

import os
import time

from refcache.base.units import DAY
from refcache.store.workspace_leases import place_tag


def workspace_records(cache_dir, workspace):
    return sorted(cache_dir.glob(f".refcache/workspaces/{place_tag(workspace)}.*.*"))


def age_workspace(cache_dir, workspace, days):
    then = time.time() - days * DAY
    for path in (*workspace.rglob("*"), workspace):
        os.utime(path, (then - 1, then - 1), follow_symlinks=False)
    for path in workspace_records(cache_dir, workspace):
        os.utime(path, (then, then))
