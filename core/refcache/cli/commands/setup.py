"""`refcache setup`: send a GitHub runner's fetches through the cache, with no change to any workflow."""

from __future__ import annotations

import os
import pwd
import sys
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path

from refcache.agents.github.discovery import find_runners
from refcache.agents.github.runner import Runner
from refcache.agents.github.setup import Change, carry_out, path_file, plan_setup, plan_undo
from refcache.agents.github.status import cache_of, status_of
from refcache.api.upkeep.service import watcher_service
from refcache.base.errors import InputError
from refcache.base.system.services import best_manager, installed_managers
from refcache.cli import flags, policy_offer, service_offer
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_json, print_line
from refcache.store.directory import Store

_CONTAINER_LIMITS = (
    "A job's container can read all that the cache holds.",
    "In a container job the runner now ignores a PATH in the `env` of a workflow, a job or a step, "
    "and in GITHUB_ENV. It does so after any use of GITHUB_PATH.",
    "A job whose image sets no PATH passes only if refcache can reach Docker's socket.",
)
_DELETED_WORKSPACE = (
    "A job that deletes its own workspace folder must make it again, or it now fails: the runner starts "
    'the end hook there. Use `rm -rf "$GITHUB_WORKSPACE" && mkdir "$GITHUB_WORKSPACE"`.'
)
_GUESSED_PATH = (
    "{name} is stopped, so refcache can't see the PATH that run.sh will start with. Its jobs get the PATH "
    "in its .env. To use another, set PATH in that file above refcache's lines, and run setup again."
)


def add_arguments(add: Add) -> None:
    add(
        "runners",
        metavar="RUNNER_DIR",
        nargs="*",
        help="the folder that holds the runner's config.sh (default: each runner that is found)",
    )
    add(
        "--containers",
        action=flags.SWITCH,
        help="cache git in job containers too, which can then read what the cache holds",
    )
    add("--undo", action="store_true", help="put the runner's .env and .path back as they were")
    add("--dry-run", "-n", action="store_true", help="show the changes and stop")
    policy_offer.add_arguments(add)
    service_offer.add_arguments(add)
    flags.json(add)


def run(args: Namespace) -> int:
    policy_offer.check_arguments(args)
    runners = list(dict.fromkeys(map(Runner.at, args.runners))) or find_runners(Store(open_cache(args).path))
    if not (runners or args.undo or args.service is not None):
        raise InputError(
            "No GitHub runner was found.", "Name its folder, or add only the watcher with --service."
        )
    if runners and not args.cache_dir and not os.environ.get("REFCACHE_DIR"):
        in_use = set(filter(None, map(cache_of, runners)))
        is_for_that_cache = args.undo or (not args.runners and len(in_use) == 1)
        args.cache_dir = min(in_use, default=None) if is_for_that_cache else _cache_of_the_owner(runners)
    if args.service is False and not args.runners and not args.undo:
        service_offer.remove_service(Store(open_cache(args).path), dry_run=args.dry_run)
        return 0
    cache = open_cache(args)
    store = Store(cache.path)
    plan = partial(
        plan_setup, cache_dir=store.root, containers=args.containers, admins_path=os.environ.get("PATH", "")
    )
    changes = [plan_undo(runner) if args.undo else plan(runner) for runner in runners]
    if args.service and not args.undo:
        best_manager(watcher_service(store))  # if there is none, say so before anything is changed
    if not args.dry_run:
        if not args.undo:
            store.require_valid_settings()
            for runner in runners[:1]:
                _make_for(runner, store.root)
            store.prepare()
        for change in changes:
            carry_out(change, store)
    if args.json:
        print_json([_as_json(change) for change in changes])
    else:
        for change in changes:
            _describe(change, store, args)
    if not args.undo:
        sys.stdout.flush()
        for limit in _limits(changes, args):
            note(limit)
        policy_offer.offer_policy(cache, args)
        service_offer.offer_service(store, args)
    elif others := [r for r in find_runners(store) if r not in runners and cache_of(r) == store.root]:
        if installed_managers(watcher_service(store)):
            note(f"The watcher stays for {others[0].name}. `refcache setup --no-service` removes it.")
    else:
        service_offer.remove_service(store, dry_run=args.dry_run)
    return 0


def _limits(changes: list[Change], args: Namespace) -> list[str]:
    """What jobs may notice. The admin reads this before being asked anything."""
    limits = [_GUESSED_PATH.format(name=change.runner.name) for change in changes if change.path_is_a_guess]
    if any(change.after != change.before for change in changes):
        limits.append(_DELETED_WORKSPACE)
    return [*limits, *_CONTAINER_LIMITS] if args.containers else limits


def _cache_of_the_owner(runners: list[Runner]) -> Path | None:
    """Under sudo, our own default is a cache that the runner can't reach."""
    owners = {runner.user.uid for runner in runners}
    if owners == {os.geteuid()}:
        return None
    with suppress(KeyError):
        if len(owners) == 1:
            return Path(pwd.getpwuid(owners.pop()).pw_dir, ".cache/refcache")
    raise InputError(
        "There is no one home directory of these runners to keep a cache in.", "Give --cache-dir."
    )


def _make_for(runner: Runner, cache_dir: Path) -> None:
    """A cache that root makes must be the runner's. Root then hands all that it writes there to them."""
    owner = runner.user
    for folder in (*reversed(cache_dir.parents), cache_dir):
        if os.geteuid() == 0 and not os.path.lexists(folder):
            folder.mkdir()
            if folder == cache_dir or folder.parent.stat().st_uid == owner.uid:
                os.chown(folder, owner.uid, owner.gid, follow_symlinks=False)


def _as_json(change: Change) -> dict[str, object]:
    return {
        "path": change.runner.directory,
        "name": change.runner.name,
        "changed": change.after != change.before,
        "variables": change.variables,
        "containers": change.containers,
        "restart": change.runner.how_to_restart if change.needs_restart else None,
    }


def _describe(change: Change, store: Store, args: Namespace) -> None:
    runner = change.runner
    if change.after == change.before:
        print_line(f"{runner.name} is {'not' if args.undo else 'already'} set up, so its .env stays.")
    if change.after.env != change.before.env and args.undo:
        print_line(f"{'Would take' if args.dry_run else 'Took'} refcache's lines out of {runner.env_path}.")
    elif change.after.env != change.before.env:
        print_line(f"{'Would add' if args.dry_run else 'Added'} to {runner.env_path}:")
        for name, value in change.variables.items():
            print_line(f"  {name}={value}")
    if change.after.path != change.before.path and args.undo:
        print_line(
            f"{'Would take' if args.dry_run else 'Took'} refcache's folder out of {path_file(runner)}."
        )
    elif change.after.path != change.before.path:
        print_line(
            f"{'Would put' if args.dry_run else 'Put'} refcache's folder first in {path_file(runner)}."
        )
    if change.containers:
        print_line(
            f"Git in the job containers of {runner.name} {'would use' if args.dry_run else 'uses'} the cache."
        )
    for hook in change.kept_hooks.values():
        print_line(f"Your own hook {hook} still runs.")
    if change.needs_restart:
        print_line(f"Restart {runner.name} when it has no job: {runner.how_to_restart}")
    if args.undo and runner.own_folder.exists():
        print_line(
            f"Leave {runner.own_folder} in place: its git now only runs plain git. The runner needs that "
            "folder until it restarts, and so does any kept build folder where a tool such as CMake "
            "has saved git's path."
        )
    status = None if args.undo or args.dry_run else status_of(runner, store)
    if status and status.problem and not status.needs_restart:
        sys.stdout.flush()
        note(f"warning: {status.summary}")
