"""`refcache prune`: free a disk by a rule, or by the saved policy."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

from refcache.api.cache import Cache
from refcache.base.units import parse_age, parse_size
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import note, note_if_absent
from refcache.cli.plans import carry_out, failed, kept_within
from refcache.cli.progress import Reporter
from refcache.disk.kind import ItemKind
from refcache.disk.kinds import KINDS
from refcache.disk.policy import check_kinds
from refcache.disk.rule import Rule
from refcache.store.config import Borrowed, FreeSpace, Settings, parse_kinds
from refcache.store.directory import Store
from refcache.store.watchers import note_enforcement


def add_arguments(add: Add) -> None:
    add_rule(add)
    flags.deleting(add)
    flags.runner(add)
    add(
        "--within",
        metavar="FILE",
        help="remove only what FILE lists; make it with --dry-run --json (- is stdin)",
    )
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_cache(args)
    rule = _rule_for(args, cache.settings)
    if rule.is_empty:
        note("With no rule and no saved policy, only leftovers are removed. See `refcache prune --help`.")
    with Reporter(args) as reporter:
        plan = cache.plan(rule, on_event=reporter, cancel=args.cancel)
    report = plan.basis and plan.basis.report
    if report:
        for problem in report.problems:
            note(problem)
    if within := getattr(args, "within", None):
        plan = kept_within(plan, "/dev/stdin" if within == "-" else within)
    result = carry_out(cache, plan, args, replan=not within)
    if rule.is_policy and not args.dry_run:
        note_enforcement(Store(cache.path))
    hinted = bool((result or plan).shortfall) and _name_other_kinds(cache, rule)
    if report and not (cache.exists or report.items or hinted):
        note_if_absent(cache.path, "")
    return 1 if result is None or failed(result) else 0


def _rule_for(args: Namespace, settings: Settings) -> Rule:
    borrowed = Borrowed(args.borrowed or settings.borrowed)
    rule = typed_rule(args, borrowed)
    rule = replace(
        Rule.of(settings, borrowed) if rule.is_empty else rule,
        disk=args.disk,
        exclude=check_kinds(parse_kinds(",".join(args.exclude or ()))),
    )
    if args.include is None and args.workspaces is None:
        saved = Rule.of(settings)
        return replace(
            rule,
            include=saved.include,
            workspaces=saved.workspaces,
            only_set_up_agents=saved.only_set_up_agents,
        )
    # A flag names every kind that may be removed, so the saved settings add no kinds to it.
    include = check_kinds(parse_kinds(",".join(args.include or ())))
    exclude = (*rule.exclude, "workspace") if args.workspaces is False else rule.exclude
    return replace(
        rule, include=include, exclude=exclude, workspaces=bool(args.workspaces), only_set_up_agents=False
    )


def _name_other_kinds(cache: Cache, rule: Rule) -> bool:
    """Suggest the kinds that would free more. Returns whether there are any."""

    def could_be_added(kind: ItemKind) -> bool:
        comes_with_another = kind.tidies_up or kind.inside
        is_decided = rule.may_take(kind) or kind.name in rule.exclude
        return kind.by_rule and not (comes_with_another or is_decided)

    others = cache.report(kinds=could_be_added)
    idle = list(dict.fromkeys(item.kind for item in others.items if not item.reason))
    if idle:
        # A kind brings its parts with it, so `workspace` replaces `build-output`.
        parts = {kind.name for kind in KINDS.values() if kind.inside in idle}
        names = [name for name in (*rule.included, *idle) if name not in parts]
        note(f"To free more, use --include {','.join(names)}. `refcache disk` lists those items.")
    return bool(idle)


def add_rule(add: Add) -> None:
    add("--older-than", metavar="AGE", help="remove what has been unused for this long, such as 30d")
    add("--max-size", metavar="SIZE", help="shrink the git cache to this size, such as 50GB")
    add("--min-free", metavar="SIZE|N%", help="remove items until each disk has this much free")
    add("--free-up", metavar="SIZE", help="remove items until this much more is free")
    add("--disk", metavar="PATH", help="the disk to free (default: the fullest that has something to remove)")
    add(
        "--include",
        metavar="KIND,...",
        action="append",
        help="also allow the removal of these kinds, such as workspace or docker-image, or all; "
        "`refcache disk` shows each item's kind",
    )
    add(
        "--exclude",
        metavar="KIND,...",
        action="append",
        help="keep these kinds, even those of the git cache, such as mirror",
    )
    add("--unreferenced", action="store_true", help="remove the snapshots that no folder uses")


def typed_rule(args: Namespace, borrowed: Borrowed) -> Rule:
    return Rule(
        older_than=None if args.older_than is None else parse_age(args.older_than),
        max_size=None if args.max_size is None else parse_size(args.max_size),
        min_free=None if args.min_free is None else FreeSpace.parse(args.min_free),
        free_up=None if args.free_up is None else parse_size(args.free_up),
        unreferenced=args.unreferenced,
        borrowed=borrowed,
    )
