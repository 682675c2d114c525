"""What an empty cache says."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from textual.content import Content

from refcache import AgentStatus
from refcache.formatting import count
from refcache_tui import look

_WIDTH = 76
_MOST_AGENTS = 2
_MOST_FOUND = 3


def welcome(
    path: Path,
    others: Sequence[Path],
    agents: Sequence[AgentStatus] | None,
    found: Sequence[str],
    *,
    read_only: bool,
) -> list[Content]:
    """The text for an empty cache.

    `agents` is None until the search for them has ended. `found` lists the repositories in their workspaces.
    """
    rows = [look.line(("No repository yet.  ", "bold"), (look.tail(path, 54), look.MUTED)), Content("")]
    if found and not read_only:
        what = count(len(found), "repository", "repositories")
        rows.append(
            look.line("Press ", ("W", look.KEY), f" to warm the {what} that jobs here have checked out:")
        )
        rows += [look.text(f"  {look.tail(name, 68)}", "bold") for name in found[:_MOST_FOUND]]
        if len(found) > _MOST_FOUND:
            rows.append(look.text(f"  and {len(found) - _MOST_FOUND:,} more", look.MUTED))
        rows.append(Content(""))
    rows += [Content("")] if agents is None else _about_agents(agents)
    rows.append(Content(""))
    if others:
        rows.append(look.line("Jobs may be using another cache. Press ", ("O", look.KEY), " to open:"))
        rows += [look.text(f"  {look.tail(other, 68)}", "bold") for other in others]
    rows += [look.line("To open any other cache: ", ("refcache --cache-dir DIR", look.ACCENT)), Content("")]
    if found:
        return rows
    if not read_only:
        rows.append(look.line("Press ", ("w", look.KEY), " to warm repositories here, or let jobs fill it:"))
    ways = {
        "for an agent": "refcache setup",
        "in a workflow": f"reference-cache: {path}",
        "in a shell": "refcache checkout owner/name",
    }
    return [*rows, *(look.line((f"  {where:15}", look.MUTED), how) for where, how in ways.items())]


def _about_agents(agents: Sequence[AgentStatus]) -> list[Content]:
    if not agents:
        return [look.text("No CI agent was found on this machine.", look.MUTED)]
    rows = []
    for agent in sorted(agents, key=lambda agent: not agent.problem)[:_MOST_AGENTS]:
        words = look.from_home(agent.summary)
        rows += look.wrapped(look.text(words, look.CAUTION if agent.problem else look.GOOD), _WIDTH)
    if (more := len(agents) - _MOST_AGENTS) > 0:
        rows.append(look.line(f"And {more:,} more: ", ("4", look.KEY), " Activity lists them."))
    return rows
