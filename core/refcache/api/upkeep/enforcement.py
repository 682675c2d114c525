"""Whether anything enforces the saved policy."""

from __future__ import annotations

import time

from refcache.agents.known import find_agents
from refcache.agents.machine import Machine
from refcache.base.units import DAY
from refcache.store.directory import Store
from refcache.store.watchers import last_enforcement, running_watcher


def why_policy_is_not_enforced(store: Store) -> str | None:
    """None if it is enforced, or if no policy is saved."""
    if not store.settings.has_policy:
        return None
    if store.setting_problems:
        return "The policy is not enforced while a setting is wrong. See `refcache doctor`."
    # The Action and an admin's own timer leave no trace but the time of their last run.
    if running_watcher(store) or time.time() - last_enforcement(store) < DAY:
        return None
    if any(agent.has_job_hooks and agent.cache_dir == store.root for agent in find_agents(Machine(store))):
        return None
    return "A policy is saved, but nothing enforces it. Run `refcache setup --service`."
