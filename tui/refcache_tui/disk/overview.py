"""What stands above and beside the list: the disk as a bar, its trend, and the details of one row."""

from __future__ import annotations

from collections.abc import Sequence

from textual.content import Content

from refcache import Disk, DiskItem, Growth, what_holds
from refcache.formatting import DAY, count, format_ago, format_size, format_span
from refcache_tui import look
from refcache_tui.frame.header import filling_of, time_left
from refcache_tui.widgets.disk_bar import disk_bar, legend
from refcache_tui.widgets.kinds import OTHER, colour, kind_look, kind_names, kind_title, swatch
from refcache_tui.widgets.verdict import verdict
from refcache_tui.work.view import View

_MOST_PROBLEMS = 3
_TREND_SECONDS = 7 * DAY
_TREND_CELLS = 14
_MOST_GROWERS = 4


def disk_lines(view: View, disk: Disk, now: float, width: int, *, roomy: bool) -> list[Content]:
    reserved = disk.total_bytes - disk.used_bytes - disk.free_bytes
    notes = []
    if reserved >= disk.total_bytes // 100:
        notes.append(look.line(("Reserved for root ", look.MUTED), look.round_size(reserved)))
    filling = filling_of(view, disk)
    return [
        _headline(view, disk, width),
        disk_bar(filling, width),
        *legend(filling, width, *notes),
        *([Content("")] if roomy else []),
        _trend_line(view, disk, now),
    ]


def _how_full(disk: Disk, name_width: int) -> Content:
    name = (look.tail(disk.path, name_width), "bold")
    return look.line(name, "  ", look.how_full(disk.fullness), f" full, {format_size(disk.free_bytes)} free")


def _headline(view: View, disk: Disk, width: int) -> Content:
    if can_go := sum(view.can_go.get(disk.path, {}).values()):
        amount = f"{'' if view.can_plan else '≥'}{look.round_size(can_go)}"
        hint = look.line(": press ", ("3", look.KEY)) if width >= 70 else ""
        offer = look.line((f"{amount} can be freed", f"bold {look.GOOD}"), hint)
    else:
        offer = look.text("nothing can be freed" if view.can_plan else "measuring…", look.MUTED)
    room = width - offer.cell_length
    return look.fit(_how_full(disk, max(room - 28, 8)), room) + offer


def _trend_line(view: View, disk: Disk, now: float) -> Content:
    span = min(view.trend.seconds_known(disk.path, now), _TREND_SECONDS)
    if span < 600:
        return look.text(
            "No trend yet. It is recorded in the cache, as jobs end and sizes are measured.", look.MUTED
        )
    used = view.trend.disk_sizes(disk.path, now - span, now, _TREND_CELLS - 1)
    change = disk.used_bytes - (used[0] or disk.used_bytes)
    spark = look.sparkline([*used, disk.used_bytes], disk.total_bytes // 50)
    seconds_left = view.trend.full_in(disk, now)
    if seconds_left is None:
        outlook = look.text("Not clearly filling up.", look.MUTED)
    elif change < 0:  # A removal has undone the rise that the forecast is based on.
        outlook = time_left(seconds_left, "Full in about {} if it grows as before.")
    else:
        outlook = time_left(seconds_left, "Full in about {} at this rate.")
    return look.line((spark, look.ACCENT), f" {look.signed_size(change)} in {format_span(span)}.  ", outlook)


def growth_line(rows: Sequence[DiskItem], growth: Growth, now: float, width: int) -> list[Content]:
    if not growth.items_since:
        return []
    grown = sorted(
        (row for row in rows if is_notable(growth.items.get(row.key), row)),
        key=lambda row: -growth.items[row.key],
    )
    grown = [row for row in grown if growth.items[row.key] > 0][:_MOST_GROWERS]
    since = look.since(growth.items_since, now)
    if not grown:
        return [look.text(f"Nothing has grown much {since}.", look.MUTED)]
    parts = [
        look.line((look.signed_size(growth.items[row.key]), look.CAUTION), " ", _name_with_its_kind(row))
        for row in grown
    ]
    parts[0] = look.line((f"Grew {since}: ", look.MUTED), parts[0])
    return [look.as_many_as_fit(parts, width)]


def _name_with_its_kind(row: DiskItem) -> str:
    """Without the list's column of kinds, a name such as `volume data` doesn't say that it is Docker's."""
    name = look.item_name(row.name, 30)
    kind = kind_look(row.kind)
    return f"{kind.title} {name}" if kind.group == "Docker" else name


def is_notable(grew_bytes: int | None, row: DiskItem) -> bool:
    """Whether a change in size is worth showing: over 1% of the item, and over 100 kB."""
    return abs(grew_bytes or 0) > max(row.own_bytes // 100, 100_000)


def other_disk_lines(view: View, shown: Disk, now: float, most: int) -> list[Content]:
    rows: list[Content] = []
    for disk in view.disks:
        if disk.path != shown.path:
            seconds_left = view.trend.full_in(disk, now)
            outlook = "" if seconds_left is None else time_left(seconds_left, ", full in about {}")
            rows.append(
                look.line(_how_full(disk, 24), outlook, "" if rows else look.keys(("n", "Next disk")))
            )
    return look.at_most(rows, most)


def warning_lines(view: View, disk: Disk, width: int) -> list[Content]:
    if not (report := view.report):
        return []
    warnings = [view.policy_problem.replace("`", "")] if view.policy_problem else []
    if view.settled and view.floor:
        if disk.free_inodes < disk.inode_floor(view.floor):
            warnings.append(f"{disk.path} has only {count(disk.free_inodes, 'inode')} free.")
        reach = disk.free_bytes + sum(view.can_go.get(disk.path, {}).values())
        if reach < view.floor.of(disk.total_bytes):
            warnings.append(f"No plan gets {view.floor} of {disk.path} free. {what_holds(report, disk)}")
    warnings += report.problems[:_MOST_PROBLEMS]
    if (more := len(report.problems) - _MOST_PROBLEMS) > 0:
        warnings.append(f"And {more:,} more: refcache disk lists them.")
    rows = []
    for warning in warnings:
        rows += look.wrapped(look.text(look.from_home(warning), look.CAUTION), width, 2)
    return rows


def build_output_line(item: DiskItem, *, read_only: bool) -> Content:
    part = item.inner_part
    if not (part and part.size_bytes):
        return Content("")
    size = (format_size(part.size_bytes), "bold")
    offer = not (part.reason or read_only)
    if part.costs_nothing:
        words = look.line(size, " is build output that its next job deletes anyway.")
        return look.line(words, " ", ("b", look.KEY), " removes only that.") if offer else words
    words = look.line(size, " of this is build output.")
    return (
        look.line(words, " ", ("b", look.KEY), " removes only that, and keeps the clone.") if offer else words
    )


def detail_lines(view: View, item: DiskItem, growth: Growth, now: float, width: int) -> list[Content]:
    facts: list[tuple[str, str | Content]] = [
        ("Path", str(item.path or "")),
        ("Size", format_size(item.own_bytes)),
    ]
    if item.build_output_bytes:
        clone = format_size(max(item.own_bytes - item.build_output_bytes, 0))
        facts += [("  clone", clone), ("  built", format_size(item.build_output_bytes))]
    if item.kind != OTHER and item.measured and item.freeable_bytes < item.own_bytes * 0.99:
        facts.append(("Frees", f"{format_size(item.freeable_bytes)}, as others share the rest"))
    if is_notable(grew := growth.items.get(item.key), item):
        facts.append(("Grew", f"{look.signed_size(grew or 0)} {look.since(growth.items_since, now)}"))
    sizes = view.trend.item_sizes(item.key, now - _TREND_SECONDS, now, _TREND_CELLS - 1)
    if any(size is not None for size in sizes):
        spark = look.sparkline([*sizes, item.own_bytes], item.own_bytes // 10)
        facts.append(("This week", look.text(spark, colour(kind_look(item.kind).group))))
    if item.last_accessed:
        facts.append(("Changed" if item.kind == OTHER else "Last used", format_ago(item.last_accessed, now)))
    if item.measured_at:
        facts.append(("Measured", format_ago(item.measured_at, now)))
    if item.sudo_bytes:
        facts.append(("With sudo", f"{format_size(item.sudo_bytes)} more"))
    facts += [("Used by", look.workspace_path(each.path, width - 11)) for each in item.dependents[:3]]
    rows = [
        look.line(kind_title(item.kind), "  ", (look.item_name(item.name, width - 11), "bold")),
        Content(""),
    ]
    for label, value in facts:
        rows += look.fact(label, value, width)
    return [*rows, Content(""), *look.wrapped(verdict(item), width)]


def kind_lines(view: View, disk: Disk, width: int) -> list[Content]:
    taken, can_go = view.taken.get(disk.path, {}), view.can_go.get(disk.path, {})
    rows = [look.text(f"{'By kind':{width - 24}}{'Size':>10}{'Can be freed':>14}", f"bold {look.MUTED}")]
    for name in filter(taken.get, kind_names()):
        kind = kind_look(name)
        title = look.fit(look.line(swatch(kind.group), f" {kind.plural}"), width - 24)
        gain = format_size(can_go[name]) if can_go.get(name) else ""
        rows.append(look.line(title, format_size(taken[name]).rjust(10), (gain.rjust(14), look.GOOD)))
    return rows
