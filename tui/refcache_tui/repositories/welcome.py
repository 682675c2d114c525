"""What an empty cache says."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from pathlib import Path

from textual.content import Content

from refcache import RunnerStatus
from refcache.formatting import count
from refcache_tui import look

_WIDTH = 76
_MOST_RUNNERS = 2
_MOST_FOUND = 3


def welcome(
    path: Path,
    others: Sequence[Path],
    runners: Sequence[RunnerStatus] | None,
    found: Sequence[str],
    *,
    read_only: bool,
) -> list[Content]:
    """`runners` is None until they have been looked for. `found` has what their workspaces name."""
    rows = [look.line(("No repository yet.  ", "bold"), (look.tail(path, 54), look.MUTED)), Content("")]
    if found and not read_only:
        what = count(len(found), "repository", "repositories")
        rows.append(
            look.line("Press ", ("W", look.KEY), f" to warm the {what} that jobs here have checked out:")
        )
        rows += [look.text(f"  {look.tail(name, 68)}", "bold") for name in found[:_MOST_FOUND]]
        more = f"  and {len(found) - _MOST_FOUND:,} more" * (len(found) > _MOST_FOUND)
        rows += [*[look.text(more, look.MUTED)] * bool(more), Content("")]
    rows += [*(_about_runners(runners) if runners is not None else [Content("")]), Content("")]
    if others:
        rows.append(look.line("Jobs may be using another cache. Press ", ("O", look.KEY), " to open:"))
        rows += [look.text(f"  {look.tail(other, 68)}", "bold") for other in others]
    rows += [look.line("To open any other cache: ", ("refcache --cache-dir DIR", look.ACCENT)), Content("")]
    if found:
        return rows
    if not read_only:
        rows.append(look.line("Press ", ("w", look.KEY), " to warm repositories here, or let jobs fill it:"))
    ways = {
        "on a runner": "refcache setup RUNNER_DIR",
        "in a workflow": f"reference-cache: {path}",
        "in a shell": "refcache checkout owner/name",
    }
    return [*rows, *(look.line((f"  {where:15}", look.MUTED), how) for where, how in ways.items())]


def _about_runners(runners: Sequence[RunnerStatus]) -> list[Content]:
    if not runners:
        return [look.text("No GitHub runner was found on this machine.", look.MUTED)]
    rows = [
        look.text(words, look.CAUTION if runner.problem else look.GOOD)
        for runner in sorted(runners, key=lambda runner: not runner.problem)[:_MOST_RUNNERS]
        for words in textwrap.wrap(look.from_home(runner.summary), _WIDTH, break_on_hyphens=False)
    ]
    if (more := len(runners) - _MOST_RUNNERS) > 0:
        rows.append(look.line(f"And {more:,} more: ", ("refcache doctor", look.ACCENT), " lists them."))
    return rows
