"""The facts and the panels on one repository's screen."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import cycle

from textual.content import Content

from refcache import Borrower, Detail, DiskItem, Entry, Repository, Use
from refcache.formatting import count, format_ago, format_size
from refcache_tui import look
from refcache_tui.widgets.table import Column, Table

_PART_STYLES = (look.ACCENT, look.MUTED, look.GOOD, look.SPECIAL, look.BAD, look.MUTED)


def fact_lines(
    repository: Repository,
    detail: Detail | None,
    workspaces: Sequence[DiskItem],
    now: float,
    width: int,
    hints: Callable[..., Content],
) -> list[Content]:
    room = width - 8

    def fact(label: str, *parts: str | tuple[str, str] | Content) -> Content:
        return look.line((f"{label:8}", look.MUTED), *parts)

    used = f"{format_ago(repository.last_accessed, now)}, {count(repository.hits, 'hit')}"
    builders = ", ".join(
        f"{each.where or look.workspace_path(each.path, 30)} ({format_ago(each.last_accessed, now)})"
        for each in workspaces
    )
    size_bar, legend = _size(detail, room - 27)
    return [
        look.line(
            look.repository_name(repository.repository, width - 24).stylize("bold"),
            "  ",
            look.state(repository),
        ),
        fact("URL", look.tail(repository.url, room - 8), look.keys(("c", "Copy"))),
        fact("Path", look.tail(path_of(repository), room - 8), look.keys(("C", "Copy"))),
        fact("Used", used, ("   Fetched ", look.MUTED), format_ago(repository.last_fetched, now)),
        fact("Built", builders or ("in no workspace here", look.MUTED)),
        fact("Health", _health(repository, detail, hints)),
        fact(
            "Size",
            look.fit(look.size(repository.size_bytes, repository.measured).stylize("bold"), 10),
            size_bar,
            hints("largest"),
        ),
        fact("", legend),
    ]


def _size(detail: Detail | None, width: int) -> tuple[Content, Content]:
    if not detail:
        return Content(""), look.text("measuring…", look.MUTED)
    total = sum(detail.sizes.values()) or 1
    parts = [
        (name, size, style) for (name, size), style in zip(detail.sizes.items(), cycle(_PART_STYLES)) if size
    ]
    keys = (
        look.line((look.gauge_mark(index) * 2, style), (f" {name} ", look.MUTED), f"{format_size(size)}  ")
        for index, (name, size, style) in enumerate(parts)
    )
    return look.gauge([(size / total, style) for _, size, style in parts], max(width, 0)), look.line(*keys)


def _health(repository: Repository, detail: Detail | None, hints: Callable[..., Content]) -> Content:
    if not detail:
        return look.text("checking…", look.MUTED)
    if detail.damage:
        return look.line(("Damaged:", f"bold {look.BAD}"), hints("repair"), (f"  {detail.damage}", look.BAD))
    packs = f", {count(detail.packs, 'pack')}" if repository.mirror else ""
    return look.line(("no sign of damage", look.GOOD), packs, hints("doctor", "maintain"))


def path_of(repository: Repository) -> str:
    whole = repository.mirror or repository.shallow
    return str(whole.path if whole else repository.entries[0].path.parent)


Clock = Callable[[], float]


def borrowers(clock: Clock) -> Table[Borrower]:
    def state(borrower: Borrower, room: int) -> Content:
        if borrower.lease_until:
            return look.text("job running", look.IN_USE)
        if not borrower.checked:
            return look.text(f"on {borrower.host or 'another host'}", look.MUTED)
        return look.text("idle" if borrower.git_dir else "uses a snapshot", look.MUTED)

    columns: list[Column[Borrower]] = [
        Column("Directory", 16, lambda row, room: look.text(look.workspace_path(row.path, room)), 2),
        Column("Job", 12, lambda row, _: look.text(row.job), 1),
        Column("State", 17, state),
        Column("Since", 14, lambda row, _: look.text(format_ago(row.since, clock())), needs=90),
    ]
    return Table(columns, lambda row: row.record, id="borrowers")


def snapshots(clock: Clock) -> Table[Entry]:
    columns: list[Column[Entry]] = [
        Column("Commit", 7, lambda row, _: look.text((row.commit or "")[:7], look.ACCENT)),
        Column("Ref", 8, lambda row, _: look.text(row.ref or ""), 1),
        Column("Size", 8, lambda row, _: look.size(row.size_bytes, row.measured), right=True),
        Column("Last used", 14, lambda row, _: look.text(format_ago(row.last_accessed, clock()))),
        Column("State", 19, look.state),
    ]
    return Table(columns, lambda row: row.name, id="snapshots")


def recent(clock: Clock) -> Table[Use]:
    columns: list[Column[Use]] = [
        Column("When", 14, lambda row, _: look.text(format_ago(row.time, clock()))),
        Column("Cache", 7, lambda row, _: look.text(row.cache, look.OUTCOMES.get(row.cache, ""))),
        Column("What", 12, lambda row, _: look.text(row.what.removeprefix("refs/heads/")), 1),
        Column("Job", 12, lambda row, _: look.text(row.job), 1),
    ]
    return Table(columns, lambda row: row.time, id="recent")


def names(id: str, title: str, default: Callable[[], str]) -> Table[str]:
    def draw(name: str, room: int) -> Content:
        return look.line(name, ("  default" if name == default() else "", look.MUTED))

    return Table([Column(title, 10, draw, 1)], str, id=id)


def newest_version_first(tags: Iterable[str]) -> list[str]:
    return sorted(
        tags, key=lambda tag: re.sub("[0-9]+", lambda digits: digits[0].zfill(12), tag), reverse=True
    )
