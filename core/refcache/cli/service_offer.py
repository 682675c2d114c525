"""The service that `setup` offers, adds and removes."""

from __future__ import annotations

import sys
from argparse import Namespace

from refcache.api.upkeep.service import stop_watcher, watcher_service
from refcache.base.errors import InputError
from refcache.base.system.services import best_manager, installed_managers
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.output import agrees, note
from refcache.store.directory import Store

_OFFER = "Keep a watcher running, which makes room between jobs too"


def add_arguments(add: Add) -> None:
    add("--service", action=flags.SWITCH, help="keep `upkeep --watch` running, by systemd or cron")


def offer_service(store: Store, args: Namespace) -> None:
    """`--yes` alone adds none: it is a change to the machine that has to be asked for."""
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
        if not args.yes and agrees(f"{_OFFER}. This changes {manager.place}. Add it"):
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
    if not (store.settings.min_free or dry_run):
        note("It has no free space to keep until you set some: `refcache config min-free 10%`.")


def remove_service(store: Store, *, dry_run: bool) -> None:
    managers = installed_managers(watcher_service(store))
    for manager in managers:
        if not dry_run:
            manager.remove()
        note(f"{'Would remove' if dry_run else 'Removed'} the watcher: {manager.place}.")
    if managers and not dry_run:
        stop_watcher(store)
