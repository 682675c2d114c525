"""`refcache doctor`: find, and mend, damage and leftovers."""

from __future__ import annotations

from argparse import Namespace

from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import print_json, print_table
from refcache.cli.progress import Reporter

# Checks whose problems `--repair` can't mend. Each of their messages says what to do.
_NEEDS_THE_ADMIN = {"disks", "git", "policy", "runners", "settings"}


def add_arguments(add: Add) -> None:
    add("--repair", action="store_true", help="repair what can be repaired safely")
    add("--quick", action="store_true", help="skip the slow check that reads every git object")
    flags.remote_access(add)
    flags.progress(add)
    flags.json(add)


def run(args: Namespace) -> int:
    with Reporter(args) as reporter:
        findings = open_cache(args).doctor(
            repair=args.repair, quick=args.quick, on_event=reporter, cancel=args.cancel
        )
    healthy = all(finding.verdict != "problem" for finding in findings)
    if args.json:
        print_json({"healthy": healthy, "findings": [vars(finding) for finding in findings]})
    else:
        print_table([(finding.verdict, finding.check, finding.message) for finding in findings])
        problems = {finding.check for finding in findings if finding.verdict == "problem"}
        if problems - _NEEDS_THE_ADMIN and not args.repair:
            print("\n`refcache doctor --repair` mends damaged entries, leftovers and group permissions.")
    return 0 if healthy else 1
