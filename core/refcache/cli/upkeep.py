"""The commands that fill and mend a cache: warm, maintain, doctor, export and import."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence

from refcache.admin.looking.entries import Entry
from refcache.admin.upkeep.outcome import Outcome
from refcache.admin.upkeep.url_lists import parse_url_list
from refcache.cache import Cache
from refcache.cli.opening import open_cache, read_credentials
from refcache.cli.output import note, print_json, print_line, print_table
from refcache.cli.progress import Reporter
from refcache.errors import InputError
from refcache.git.auth import locate
from refcache.store.files import read_text_file


def warm(args: Namespace) -> int:
    if not (args.urls or args.from_file or args.all):
        raise InputError("Nothing to warm.", "Give URLs, --from-file FILE or --all.")
    if args.jobs < 1:
        raise InputError(f"--jobs can't be {args.jobs}.", "Give 1 or more.")
    credentials = read_credentials(args)
    cache = open_cache(args, credentials)
    repositories, problems = [], []
    for text in args.urls:
        try:
            locate(text, credentials)
            repositories.append(text)
        except InputError as error:
            problems.append(str(error))
    for name in args.from_file or ():
        listed = parse_url_list(read_text_file("/dev/stdin" if name == "-" else name), credentials.server_url)
        repositories += listed.repositories
        problems += (f"{name}, {problem}" for problem in listed.problems)
    for problem in problems:
        note(f"refcache: {problem}")
    if problems and not repositories and not args.all:
        return InputError.exit_status
    with Reporter(args, results=False) as reporter:
        outcomes = cache.warm(
            repositories,
            refresh=cache.entries(filter="kind:mirror") if args.all else (),
            recursive=args.recursive,
            lfs=args.lfs,
            jobs=args.jobs,
            on_event=reporter,
            cancel=args.cancel,
        )
    return _report(outcomes, args) or (InputError.exit_status if problems else 0)


def maintain(args: Namespace) -> int:
    cache = open_cache(args)
    with Reporter(args, results=False) as reporter:
        outcomes = cache.maintain(_named(cache, args), on_event=reporter, cancel=args.cancel)
    return _report(outcomes, args)


def export(args: Namespace) -> int:
    cache = open_cache(args)
    with Reporter(args, results=False) as reporter:
        outcomes = cache.export_bundles(
            args.directory, _named(cache, args), on_event=reporter, cancel=args.cancel
        )
    return _report(outcomes, args)


def import_(args: Namespace) -> int:
    with Reporter(args, results=False) as reporter:
        outcomes = open_cache(args).import_bundles(args.source, on_event=reporter, cancel=args.cancel)
    return _report(outcomes, args)


def doctor(args: Namespace) -> int:
    with Reporter(args) as reporter:
        findings = open_cache(args).doctor(
            repair=args.repair, quick=args.quick, on_event=reporter, cancel=args.cancel
        )
    healthy = all(finding.verdict != "problem" for finding in findings)
    if args.json:
        print_json({"healthy": healthy, "findings": [vars(finding) for finding in findings]})
    else:
        print_table([(finding.verdict, finding.check, finding.message) for finding in findings])
        if not healthy and not args.repair:
            print("\n`refcache doctor --repair` mends damaged entries, leftovers and group permissions.")
    return 0 if healthy else 1


def _named(cache: Cache, args: Namespace) -> list[Entry] | None:
    return [entry for found in cache.find(args.urls) for entry in found.entries] if args.urls else None


def _report(outcomes: Sequence[Outcome], args: Namespace) -> int:
    if args.json:
        print_json([vars(outcome) for outcome in outcomes])
    elif not outcomes:
        note("Nothing to do.")
    for outcome in outcomes:
        if outcome.error:
            note(f"refcache: {'' if outcome.url in outcome.summary else outcome.url + ': '}{outcome.summary}")
        elif not args.json:
            print_line(f"{outcome.url}: {outcome.summary}")
    return min((outcome.error.exit_status for outcome in outcomes if outcome.error), default=0)
