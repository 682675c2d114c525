"""The list of hosts, and what is said about all of them and about the one under the cursor."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Sequence

from textual.content import Content

from refcache import HostStats, Progress, Trouble
from refcache.formatting import count, format_size, percent_full
from refcache_tui import look
from refcache_tui.frame.header import time_left
from refcache_tui.hosts.board import HostRow, Job
from refcache_tui.widgets.disk_bar import Filling, disk_bar, legend
from refcache_tui.widgets.table import Column, MarkedTable

_NONE = look.text("-", look.MUTED)
_FIRST_AFTER_CACHE = "Can be freed"
_SLOW_SECONDS = 5


def filling_of(stats: HostStats) -> Filling:
    disk = stats.fullest_disk
    return Filling(disk.used_bytes, disk.free_bytes, disk.sizes)


def can_go(stats: HostStats) -> int | None:
    return sum(idle for _, idle in stats.kinds.values()) if stats.kinds else stats.idle_workspace_bytes


def _figure(draw: Callable[[HostStats, int], Content]) -> Callable[[HostRow, int], Content]:
    return lambda row, room: draw(row.stats, room) if row.stats else Content("")


class HostTable(MarkedTable[HostRow]):
    def __init__(self, longest_name: int) -> None:
        columns: list[Column[HostRow]] = [
            Column("Host", 12, _draw_name, 9, max(longest_name + 2, 12), sort="name"),
            Column("Disk", 6, _figure(_draw_fullness), right=True, sort="disk"),
            Column("", 4, _figure(_draw_gauge), 2, 40, needs=74, sort="disk"),
            Column("Free", 8, _figure(lambda stats, _: _size(stats.fullest_disk.free_bytes)), right=True),
            Column("Full in", 10, _figure(_draw_time_left), right=True, needs=60, sort="full"),
            Column(
                "Git cache",
                9,
                _figure(lambda stats, _: _size(stats.size_bytes)),
                right=True,
                needs=110,
                sort="cache",
            ),
            Column(_FIRST_AFTER_CACHE, 12, _figure(_draw_idle), right=True, sort="idle"),
            Column("Hits", 6, _figure(_draw_hits), right=True, needs=88, sort="hits"),
            Column("Fails", 7, _figure(_draw_failures), right=True, needs=76, sort="failures"),
            Column("Version", 7, _figure(_draw_version), needs=100, sort="version"),
            Column("", 18, lambda row, _: _result(row), 3, needs=140),
        ]
        super().__init__(columns, lambda row: row.host.name)
        self._looks: dict[str, object] = {}

    def redraw_changed(self) -> None:
        """Redraw only the changed rows. Redrawing all of them for each answer would delay key presses."""
        earlier, self._looks = self._looks, {row.host.name: _looks(row) for row in self.rows}
        if changed := [name for name, looks in self._looks.items() if looks != earlier.get(name)]:
            self.redraw(changed)

    def across(self, row: HostRow) -> tuple[str, Content] | None:
        if job := row.job:
            return _FIRST_AFTER_CACHE if row.stats else "Disk", _draw_job(job, counted=row.is_current)
        if row.stats:
            return None
        if row.asked_at is not None:
            return "Disk", look.text(f"Asking… {_waited(row)}", look.MUTED)
        return "Disk", look.line(_trouble(row), (f"  {row.error.message if row.error else ''}", look.MUTED))


def _waited(row: HostRow) -> str:
    began = None if row.stats else row.asked_at
    seconds = 0 if began is None else time.monotonic() - began
    return f"{seconds:.0f}s" if seconds >= _SLOW_SECONDS else ""


def _looks(row: HostRow) -> object:
    """The values that a row is drawn from, to detect when it needs redrawing."""
    work = (job.started, job.done, job.fetches) if (job := row.job) else None
    return row.stats or (row.error, row.asked_at, _waited(row)), row.result, work


def url_name(url: str, width: int) -> Content:
    return look.repository_name(re.sub(r"^\w+://|\.git$", "", url), width)


def _size(size: int) -> Content:
    return look.text(format_size(size))


def _draw_name(row: HostRow, room: int) -> Content:
    name, room = row.host.name, room - 2 * bool(row.result)
    # Hosts usually share a domain and differ at the end of their first label, so keep that part.
    shown = look.tail(name if len(name) <= room else re.sub(r"\.[A-Za-z].*", "", name), room)
    if not row.result:
        return look.text(shown)
    sign = (" ✗", f"bold {look.BAD}") if row.result.failures else (" •", look.GOOD)
    return look.line(shown, sign)


def _draw_fullness(stats: HostStats, room: int) -> Content:
    return look.how_full(stats.fullness)


def _draw_gauge(stats: HostStats, room: int) -> Content:
    return disk_bar(filling_of(stats), room, "━")


def _draw_time_left(stats: HostStats, room: int) -> Content:
    return _NONE if stats.full_in_seconds is None else time_left(stats.full_in_seconds, "{}")


def _draw_idle(stats: HostStats, room: int) -> Content:
    if (size := can_go(stats)) is None:
        return _NONE
    if stats.unmeasured_workspaces:
        return look.text(f"~{format_size(size)}" if size else "…", look.MUTED)
    return _size(size)


def _draw_hits(stats: HostStats, room: int) -> Content:
    return _NONE if stats.hit_rate is None else look.text(f"{stats.hit_rate:.0%}")


def _draw_failures(stats: HostStats, room: int) -> Content:
    return look.text(
        f"{stats.recent_failures:,}", f"bold {look.BAD}" if stats.recent_failures else look.MUTED
    )


def _draw_version(stats: HostStats, room: int) -> Content:
    return look.text(stats.version, look.MUTED) if stats.version else look.text("older", look.CAUTION)


def _trouble(row: HostRow) -> Content:
    mild = row.trouble in (Trouble.NO_CACHE, Trouble.UNKNOWN_KEY)
    return look.text(str(row.trouble or "").replace("-", " "), f"bold {look.CAUTION if mild else look.BAD}")


def _result(row: HostRow) -> Content:
    result = row.result
    return look.text(result.summary, look.BAD if result.failures else look.GOOD) if result else Content("")


def _draw_job(job: Job, *, counted: bool) -> Content:
    if not job.started or not job.total or not counted:
        return look.text(f"{job.action}…" if job.started else "Waiting for its turn", look.ACCENT)
    fetches = job.fetches.values()
    # Only the download counts, since each of git's phases runs from 0 to 100.
    shares = {"Receiving objects": 0, "Resolving deltas": 100}
    under_way = (
        sum(max(shares[each.phase], each.percent or 0) for each in fetches if each.phase in shares) / 100
    )
    total = max(job.total, job.done + len(fetches))
    rate = sum(each.rate or 0 for each in fetches)
    return look.line(
        (f"{job.action} {job.done}/{total} ", look.ACCENT),
        look.gauge([(min((job.done + under_way) / total, 1), look.ACCENT)], 10),
        f" {format_size(rate)}/s" if rate else "",
    )


def _draw_fetch(fetch: Progress, width: int) -> Content:
    name_width = min(max(width - 52, 12), 50)
    return look.line(
        look.fit(url_name(fetch.url, name_width), name_width),
        look.fit(look.text(f"  {fetch.phase}", look.MUTED), 23),
        look.gauge([((fetch.percent or 0) / 100, look.ACCENT)], 12),
        "" if fetch.percent is None else f" {fetch.percent:3}%",
        "" if fetch.bytes is None else f"  {format_size(fetch.bytes)}",
    )


def fleet_summary(rows: Sequence[HostRow], width: int) -> Content:
    answers = [stats for row in rows if (stats := row.stats)]
    asking = sum(row.asked_at is not None for row in rows)
    failing = sum(row.asked_at is None and not row.stats for row in rows)
    full = sum(percent_full(stats.fullness) > 80 for stats in answers)
    parts = [look.text(f"{len(answers):,} of {count(len(rows), 'host')} answered", "bold")]
    if asking:
        parts.append(look.text(f"asking {asking:,}…", look.CAUTION))
    if failing:
        parts.append(look.text(f"{failing:,} in trouble", look.BAD))
    if full:
        parts.append(look.text(f"{full:,} nearly full", look.CAUTION))
    for name, size in (
        ("Git caches", sum(stats.size_bytes for stats in answers)),
        ("Can be freed", sum(can_go(stats) or 0 for stats in answers)),
    ):
        if answers:
            parts.append(look.line((f"{name} ", look.MUTED), format_size(size)))
    return look.as_many_as_fit(parts, width)


def host_details(row: HostRow, width: int) -> list[Content]:
    """A host's details, most urgent first. Lines may be longer than `width`, and then wrap."""
    if (job := row.job) and job.fetches:
        return [_draw_fetch(fetch, width) for fetch in job.fetches.values()]
    lines = []
    if result := row.result:
        lines += [look.line(_result(row), (f". {result.remark}", look.CAUTION) if result.remark else "")]
        lines += [look.text(failure, look.BAD) for failure in result.failures[:20]]
    if (error := row.error) and row.asked_at is None:
        hint = "Enter connects, and ssh shows the fingerprint for you to check."
        hint = hint if row.trouble is Trouble.UNKNOWN_KEY else error.hint
        lines += [look.text(error.message), look.text(hint, look.MUTED)]
    if stats := row.stats:
        where = look.tail(stats.path, max(width - 54, 20))
        held = f"{count(stats.repositories, 'repository', 'repositories')} in {where}"
        disk = stats.fullest_disk
        which = f"on {look.tail(disk.path, 20)}" if disk.path else f"of {format_size(stats.disk_bytes)}"
        lines.append(look.text(f"{format_size(disk.free_bytes)} free {which}. {held}"))
        lines += legend(filling_of(stats), width) if stats.kinds else ()
        notes = (
            (stats.damaged, f"{count(stats.damaged, 'entry is', 'entries are')} damaged.", look.BAD),
            (
                stats.recent_failures,
                f"{count(stats.recent_failures, 'failure')} in the last 7 days.",
                look.CAUTION,
            ),
            (not stats.version, "An older refcache, which knows nothing of workspaces.", look.CAUTION),
            (
                stats.version and not stats.kinds,
                "Its refcache knows only workspaces and the git cache.",
                look.MUTED,
            ),
            (row.measuring, "Its disk is being measured.", look.MUTED),
            (stats.version, f"refcache {stats.version}", look.MUTED),
            (row.host.groups, f"Groups: {', '.join(row.host.groups)}", look.MUTED),
        )
        lines += [look.text(text, style) for applies, text, style in notes if applies]
    return lines
