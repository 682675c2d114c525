"""What `setup` offers besides caching: a policy, and a service that keeps the watcher running."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

from refcache.api.cache import Cache
from refcache.api.upkeep.service import stop_watcher, watcher_service, why_docker_is_not_freed
from refcache.base.errors import InputError
from refcache.base.system.services import best_manager, installed_managers
from refcache.base.text import count
from refcache.base.units import DAY, format_age
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.output import agrees, note
from refcache.cli.progress import Reporter
from refcache.disk.policy import check_kinds, what_holds
from refcache.disk.report import DiskReport
from refcache.disk.rule import ALL, Rule
from refcache.formatting import format_size
from refcache.store.config import FreeSpace, parse_kinds
from refcache.store.directory import Store

_USUAL_POLICY = "remove what has been unused for 30 days, and keep 10% of each disk free"
_SERVICE_OFFER = "A service can watch the disks, and free space between jobs too"


def add_arguments(add: Add) -> None:
    add(
        "--yes",
        "-y",
        action="store_true",
        help="save the usual policy without asking: max-age 30 days, min-free 10%%",
    )
    add(
        "--include",
        metavar="KIND,...",
        action="append",
        help="let the policy also remove these kinds, such as workspace, or all",
    )
    add(
        "--service",
        action=flags.SWITCH,
        help="keep the watcher (`upkeep --watch`) running, with systemd or cron",
    )


def has_arguments(args: Namespace) -> bool:
    return args.yes or args.include is not None or args.service is not None


def check_arguments(args: Namespace) -> tuple[str, ...]:
    return check_kinds(parse_kinds(",".join(args.include or ())))


def offer_policy(cache: Cache, args: Namespace) -> None:
    """Offer to save a policy.

    With only `--yes`, the policy removes nothing outside the cache. That needs `--include` or an answer.
    """
    rule, named = Rule.of(cache.settings), check_arguments(args)
    sys.stdout.flush()
    if args.dry_run:
        note(f"Would offer a policy: {_USUAL_POLICY}." if rule.is_empty else "The saved policy would stay.")
        return
    if args.include is not None:
        cache.save_policy(rule := replace(rule, include=named))
    if not rule.is_empty:
        return
    with Reporter(args) as reporter:
        report = cache.measured(cache.report(cancel=args.cancel), on_event=reporter, cancel=args.cancel)
    for disk in report.disks:
        if any(item.disk == disk.path for item in report.items):
            note(what_holds(report, disk))
    if not (args.yes or agrees(f"May refcache {_USUAL_POLICY}")):
        note("No policy is saved, so nothing is removed by itself. `refcache config min-free 10%` saves one.")
        return
    rule = replace(rule, older_than=30 * DAY, min_free=FreeSpace.parse("10%"))
    if args.include is None and not args.yes:
        rule = rule.including(*_kinds_agreed_to(report, rule))
    cache.save_policy(rule)
    note(f"Saved a policy: {_USUAL_POLICY}.")
    if rule.included:
        idle_time = format_age(rule.min_idle)
        kinds = "any kind" if ALL in rule.included else f"these kinds: {', '.join(rule.included)}"
        note(f"It may also remove items that have been idle for {idle_time}, of {kinds}.")
    else:
        note(
            "It removes only from the git cache. `refcache config include all` adds workspaces and the rest."
        )


def _kinds_agreed_to(report: DiskReport, rule: Rule) -> Iterator[str]:
    absent = []
    for kind in report.kinds.values():
        if not kind.by_rule or kind.tidies_up or kind.inside or rule.may_take(kind):
            continue
        # Leave out what only `refcache remove` may remove, such as a volume with data.
        items = [item for item in report.items if item.kind == kind.name]
        items = [item for item in items if not (item.reason and item.reason.by_name)]
        if not items:
            absent.append(kind.name)
            continue
        amount = f"{format_size(sum(item.own_bytes for item in items))} in {count(len(items), 'item')}"
        if agrees(f"{kind.plural}: {amount}. {kind.cost} May the policy remove idle ones"):
            yield kind.name
    # Also ask about the kinds that have no items yet. On a new runner that is most of them, and they will
    # fill its disk.
    if absent and agrees(
        f"Jobs have left none of these yet: {', '.join(absent)}. May the policy remove idle ones"
    ):
        yield from absent


def offer_service(store: Store, args: Namespace) -> None:
    """Offer to add the watcher's service.

    `--yes` is not enough for that change to the machine: it needs `--service` or an answer.
    """
    sys.stdout.flush()
    store.reload_settings()
    if args.service is False:
        remove_service(store, dry_run=args.dry_run)
    elif args.service:
        _add_service(store, dry_run=args.dry_run)
    elif store.settings.has_policy and not args.dry_run:
        try:
            manager = best_manager(watcher_service(store))
        except InputError:
            return
        if manager.is_installed():
            return
        if not args.yes and agrees(f"{_SERVICE_OFFER}. This changes {manager.place}. Add it"):
            _add_service(store, dry_run=False)
        else:
            note("Nothing watches the disks between jobs. `refcache setup --service` adds a watcher.")


def _add_service(store: Store, *, dry_run: bool) -> None:
    service = watcher_service(store)
    manager = best_manager(service)
    if not dry_run:
        manager.install()
    note(f"{'Would add' if dry_run else 'Added'} a watcher that runs as {service.user}: {manager.place}.")
    if caveat := manager.caveat():
        note(caveat)
    if problem := why_docker_is_not_freed(store):
        note(f"warning: {problem}")
    if not (store.settings.min_free or dry_run):
        note("Now tell it how much space to keep free: `refcache config min-free 10%`.")


def remove_service(store: Store, *, dry_run: bool) -> None:
    managers = installed_managers(watcher_service(store))
    for manager in managers:
        if not dry_run:
            manager.remove()
        note(f"{'Would remove' if dry_run else 'Removed'} the watcher: {manager.place}.")
    if managers and not dry_run:
        stop_watcher(store)
