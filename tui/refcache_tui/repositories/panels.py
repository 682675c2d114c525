"""The panels of one repository's screen."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from textual.content import Content

from refcache import Borrower, Entry, Use
from refcache.formatting import format_ago
from refcache_tui import look
from refcache_tui.widgets.table import Column, Table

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
