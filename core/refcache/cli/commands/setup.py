"""`refcache setup`: send an agent's fetches through the cache, with no change to any job."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from pathlib import Path

from refcache.agents.agent import Agent, SetupOptions, SetupPlan
from refcache.agents.known import agent_at, find_agents
from refcache.agents.machine import Machine, record_setup
from refcache.api.upkeep.service import watcher_service
from refcache.base.errors import InputError
from refcache.base.system.services import best_manager, installed_managers
from refcache.base.system.users import JobUser
from refcache.cli import flags, setup_offers
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_json, print_line
from refcache.store.directory import Store


def add_arguments(add: Add) -> None:
    add(
        "runners",
        metavar="DIR",
        nargs="*",
        help="an agent's folder (default: each that `refcache agents` lists)",
    )
    add(
        "--containers",
        action=flags.SWITCH,
        help="also cache git in job containers; they can then read the whole cache",
    )
    add("--undo", action="store_true", help="put the agent's files back as they were, and remove the service")
    add("--dry-run", "-n", action="store_true", help="only show the changes")
    setup_offers.add_arguments(add)
    flags.json(add)


def run(args: Namespace) -> int:
    setup_offers.check_arguments(args)
    agents = _chosen_agents(args)
    if agents and not args.cache_dir and not os.environ.get("REFCACHE_DIR"):
        args.cache_dir = _default_cache(agents, args)
    store = Store(open_cache(args).path)
    if args.undo:
        _undo(agents, store, args)
    elif args.service is False and not args.runners:
        setup_offers.remove_service(store, dry_run=args.dry_run)
    else:
        _set_up(agents, store, args)
    return 0


def _chosen_agents(args: Namespace) -> list[Agent]:
    machine = Machine(Store(open_cache(args).path))
    if args.runners:
        return list(dict.fromkeys(agent_at(folder, machine) for folder in args.runners))
    agents = [agent for agent in find_agents(machine) if agent.can_be_set_up]
    for problem in machine.problems:
        note(problem)
    if not (agents or args.undo or args.service is not None):
        raise InputError("No CI agent was found.", "Name its folder, or add only the watcher with --service.")
    return agents


def _default_cache(agents: list[Agent], args: Namespace) -> Path | None:
    """Choose the agents' cache, or return None to use this user's default.

    Under sudo, this user's default is a cache that the agent's user can't reach.
    """
    in_use = {agent.cache_dir for agent in agents if agent.cache_dir}
    if args.undo or (not args.runners and len(in_use) == 1):
        return min(in_use, default=None)
    users = {agent.user.uid: agent.user for agent in agents}
    if list(users) == [os.geteuid()]:
        return None
    account = agents[0].user.account
    if len(users) == 1 and account:
        return Path(account.pw_dir, ".cache/refcache")
    raise InputError(
        "These agents don't share one home folder, so refcache can't choose a place for their cache.",
        "Give --cache-dir, or set up the agents of one user at a time.",
    )


def _set_up(agents: list[Agent], store: Store, args: Namespace) -> None:
    options = SetupOptions(store.root, args.containers, os.environ.get("PATH", ""))
    plans = {agent: agent.plan_setup(options) for agent in agents}
    only_switches_containers = _only_switches_containers(agents, store, args)
    if args.service:
        # This raises if there is neither systemd nor cron, before anything has been changed.
        best_manager(watcher_service(store))
    if not args.dry_run:
        store.require_valid_settings()
        if agents:
            _make_cache_for(agents[0].user, store.root)
        store.prepare()
    _carry_out(plans, store, args)
    if not (args.dry_run or args.json):
        for planned in agents:
            # Read the agent again, because its object caches the files that we have just changed.
            agent = planned.at(planned.path, Machine(store)) or planned
            state = agent.setup_state(store)
            is_dealt_with = state.needs_restart or (state.needs_watcher and args.service)
            if state.problem and not is_dealt_with:
                note(f"warning: The {agent.title} {agent.name} {state.problem}")
    for limit in dict.fromkeys(limit for plan in plans.values() for limit in plan.limits()):
        note(limit)
    if not only_switches_containers:
        setup_offers.offer_policy(open_cache(args), args)
        setup_offers.offer_service(store, args)


def _only_switches_containers(agents: list[Agent], store: Store, args: Namespace) -> bool:
    """Whether the admin has already had our questions, and now asks for nothing but that switch."""
    if args.containers is None or setup_offers.has_arguments(args):
        return False
    return all(agent.cache_dir == store.root for agent in agents)


def _undo(agents: list[Agent], store: Store, args: Namespace) -> None:
    _carry_out({agent: agent.plan_undo() for agent in agents}, store, args)
    others = [a for a in find_agents(Machine(store)) if a not in agents and a.cache_dir == store.root]
    if not others:
        setup_offers.remove_service(store, dry_run=args.dry_run)
    elif installed_managers(watcher_service(store)):
        note(f"The watcher stays for {others[0].name}. `refcache setup --no-service` removes it.")


def _carry_out(plans: dict[Agent, SetupPlan], store: Store, args: Namespace) -> None:
    for agent, plan in plans.items():
        if not args.dry_run:
            plan.carry_out(store)
            record_setup(store, agent.path, is_set_up=not args.undo)
        if not args.json:
            for line in plan.describe(dry_run=args.dry_run):
                print_line(line)
    if args.json:
        print_json([_as_json(agent, plan) for agent, plan in plans.items()])
    sys.stdout.flush()


def _make_cache_for(owner: JobUser, cache_dir: Path) -> None:
    """As root, create the cache with the agent's user as owner. Root's later writes then go to that user."""
    for folder in (*reversed(cache_dir.parents), cache_dir):
        if os.geteuid() == 0 and not os.path.lexists(folder):
            folder.mkdir()
            if folder == cache_dir or folder.parent.stat().st_uid == owner.uid:
                os.chown(folder, owner.uid, owner.gid, follow_symlinks=False)


def _as_json(agent: Agent, plan: SetupPlan) -> dict[str, object]:
    return {
        "path": agent.path,
        "name": agent.name,
        "changed": plan.changes_anything,
        "variables": plan.variables,
        "containers": plan.containers,
        "restart": plan.restart,
        "kind": agent.kind,
    }
