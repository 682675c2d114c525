"""`refcache prune`: remove entries and idle workspaces by a rule, or by the saved policy."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

from refcache.base.units import parse_age, parse_size
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import note, note_if_absent
from refcache.cli.plans import carry_out, failed, kept_within
from refcache.cli.progress import Reporter
from refcache.disk.plan import Rule
from refcache.disk.planner import plan_prune
from refcache.store.config import Borrowed, FreeSpace


def add_arguments(add: Add) -> None:
    add_rule(add)
    flags.deleting(add)
    add("--within", metavar="FILE", help="remove only what this output of --dry-run --json lists; - is stdin")
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_cache(args)
    settings = cache.settings
    borrowed = Borrowed(args.borrowed or settings.borrowed)
    rule = typed_rule(args, borrowed)
    if rule.is_empty and (rule := Rule.of(settings, borrowed)).is_empty:
        note("No rule was given and no policy is saved, so only leftovers go. See `refcache prune --help`.")
    rule = replace(rule, workspaces=settings.workspaces if args.workspaces is None else args.workspaces)
    with Reporter(args) as reporter:
        measure = rule.workspaces and not rule.is_empty
        survey = cache.survey(measure=measure, on_event=reporter, cancel=args.cancel)
    plan = plan_prune(survey, rule)
    if within := getattr(args, "within", None):
        plan = kept_within(plan, "/dev/stdin" if within == "-" else within)
    result = carry_out(cache, plan, args)
    if not cache.exists:
        note_if_absent(cache.path, "")
    elif plan.shortfall and not rule.workspaces:
        wider = plan_prune(survey, replace(rule, workspaces=True))
        if any(item.workspace for item in wider.removed):
            note("Add --workspaces to empty idle job workspaces too.")
    return 1 if result is None or failed(result) else 0


def add_rule(add: Add) -> None:
    add("--older-than", metavar="AGE", help="remove what has been unused for this long, such as 30d")
    add("--max-size", metavar="SIZE", help="shrink the cache to this, such as 50GB")
    add("--min-free", metavar="SIZE|N%", help="remove until the disk has this much free")
    add("--free-up", metavar="SIZE", help="remove until the disk has gained this much")
    add("--unreferenced", action="store_true", help="remove snapshots that have no borrower")


def typed_rule(args: Namespace, borrowed: Borrowed) -> Rule:
    return Rule(
        older_than=None if args.older_than is None else parse_age(args.older_than),
        max_size=None if args.max_size is None else parse_size(args.max_size),
        min_free=None if args.min_free is None else FreeSpace.parse(args.min_free),
        free_up=None if args.free_up is None else parse_size(args.free_up),
        unreferenced=args.unreferenced,
        borrowed=borrowed,
    )
