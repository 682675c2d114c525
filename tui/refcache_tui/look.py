"""The UI's colours, and the small pieces of text and bar that every screen draws with.

Everything becomes Content here, because a plain string would be read as markup.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from rich.cells import cell_len
from textual.content import Content
from textual.theme import Theme

from refcache import Entry, Repository, State
from refcache.formatting import DAY, HOUR, MINUTE, count, format_size, percent_full, printable

MUTED = "$muted"
GOOD = "$success"
CAUTION = "$warning"
BAD = "$error"
ACCENT = "$primary"
SPECIAL = "$accent"
IN_USE = "$warning"
KEY = "bold $primary"
TRACK = "$track"
OUTCOMES = {
    "hit": GOOD,
    "updated": ACCENT,
    "miss": CAUTION,
    "bypassed": CAUTION,
    "stale": CAUTION,
    "failed": BAD,
}


def _theme(name: str, dark: bool, colours: str, groups: str) -> Theme:
    primary, accent, success, warning, error, foreground, background, surface, panel, muted, track, cursor = (
        colours.split()
    )
    return Theme(
        name,
        primary=primary,
        secondary=primary,
        accent=accent,
        success=success,
        warning=warning,
        error=error,
        foreground=foreground,
        background=background,
        surface=surface,
        panel=panel,
        dark=dark,
        variables={"muted": muted, "track": track, "cursor-row": cursor}
        | {f"group-{index}": colour for index, colour in enumerate(groups.split())},
    )


DARK = _theme(
    "refcache-dark",
    True,
    "#5cb8ff #c9a0ff #5fd7a0 #f2c35b #ff7a85 #dde3ec #11151c #1a2029 #232b37 #8f9bad #333d4d #24405e",
    "#6f9bff #3fd0e0 #ffb454 #f58fc6 #c9a0ff #b8f070",
)
LIGHT = _theme(
    "refcache-light",
    False,
    "#0a62b8 #7a3fc4 #0c7548 #8f5b00 #c2273a #1d2430 #fbfcfd #eef1f5 #dfe5ec #5b6778 #cbd3de #cfe3fa",
    "#2f5bd0 #00798a #b0540a #b8337f #7040d0 #3f7000",
)
# For Textual's own themes, which the palette also offers.
THEME_DEFAULTS = {"muted": "#8a8f98", "track": "#80808060", "cursor-row": "#80808050"} | {
    name: colour for name, colour in DARK.variables.items() if name.startswith("group-")
}


def text(value: object, style: str = "") -> Content:
    return Content.styled(printable(str(value)), style) if style else Content(printable(str(value)))


def line(*parts: str | tuple[str, str] | Content) -> Content:
    """Join plain text, (text, style) pairs and Content."""
    return Content("").join(
        part if isinstance(part, Content) else text(*part) if isinstance(part, tuple) else text(part)
        for part in parts
    )


NO_MATCH = line("Nothing matches the filter. ", ("esc", KEY), " clears it.")


def tick(on: bool) -> Content:
    return text("☑", GOOD) if on else text("☐")


def lines(rows: Sequence[Content]) -> Content:
    return Content("\n").join(rows)


def as_many_as_fit(parts: Sequence[Content], width: int) -> Content:
    row = parts[0]
    for part in parts[1:]:
        if row.cell_length + part.cell_length + 3 <= width:
            row = line(row, "   ", part)
    return row


def fit(content: Content, width: int, *, right: bool = False) -> Content:
    spare = width - content.cell_length
    if spare < 0:
        return content.truncate(max(width, 0), ellipsis=width > 1, pad=True)
    return content.pad_left(spare) if right else content.pad_right(spare)


def from_home(value: object) -> str:
    """With `~` for the home directory, in a path or in a sentence that has some."""
    home, words = os.environ.get("HOME", "").rstrip("/"), str(value)
    return re.sub(rf"(?<![^\s(]){re.escape(home)}/", "~/", words) if home and home in words else words


def keys(*hints: tuple[str, str]) -> Content:
    """Keys and what they do, to follow some text."""
    return line(*(line((f"  {key}", KEY), f" {does}") for key, does in hints))


def tail(value: object, width: int) -> str:
    """Shorten from the left, since paths and URLs differ at their ends."""
    shown = printable(from_home(value))
    if cell_len(shown) <= width:
        return shown
    shown = shown[-max(width, 1) :]
    while shown and cell_len(shown) > width - 1:
        shown = shown[1:]
    return f"…{shown}"


def item_name(name: str, width: int) -> str:
    """In `acme/app, runner-2`, the owner says least, and the runner differs at its end."""
    what, comma, where = printable(from_home(name)).rpartition(", ")
    if not comma:
        return tail(where, width)
    if cell_len(f"{what}, {where}") > width:
        what = what.rpartition("/")[2] or what
    where = tail(where, max(width - cell_len(what) - 2, min(6, width // 3)))
    return f"{tail(what, width - cell_len(where) - 2)}, {where}"


def workspace_path(path: object, width: int) -> str:
    """Workspaces of one repository differ in their runner, so what GitHub repeats after that goes first."""
    whole = printable(from_home(path))
    # In a narrow column all are shortened, so that they look alike.
    if width < 40 or cell_len(whole) > width:
        whole = re.sub(r"^(?:~/)?(.*)/_work/([^/]+)/\2(?=/|$)", r"\1/…/\2", whole)
    return tail(whole, width)


def repository_name(name: str, width: int, room_for_hosts: int = 32) -> Content:
    """The host is what the names share, so it is dimmed, and the first thing to go."""
    host, slash, path = printable(name).partition("/")
    if width < room_for_hosts or cell_len(host + slash + path) > width:
        return text(tail((path or host) if host else slash + path, width))
    return line((host + slash, MUTED), path) if slash else text(host)


def size(amount: int, measured: bool) -> Content:
    if measured:
        return text(format_size(amount))
    return text(f"~{round_size(amount)}" if amount else "…", MUTED)


def round_size(amount: int) -> str:
    """From 10 up, to the nearest whole unit."""
    number, unit = format_size(amount).split()
    return f"{float(number):.0f} {unit}" if float(number) >= 10 else f"{number} {unit}"


def bar(fraction: float, width: int, style: str = ACCENT) -> Content:
    """For comparing rows. Anything above nothing shows as at least a sliver."""
    eighths = max(round(min(fraction, 1) * width * 8), fraction > 0)
    return text(("█" * (eighths // 8) + " ▏▎▍▌▋▊▉"[eighths % 8].strip()).ljust(width), style)


def gauge(parts: Sequence[tuple[float, str]], width: int) -> Content:
    """Shares of a whole, side by side on a track. They differ in shape too, for screens without colour."""
    drawn, used, total = [], 0, 0.0
    for index, (fraction, style) in enumerate(parts):
        total += fraction
        end = min(max(round(total * width), used + (fraction > 0)), width)
        drawn.append((gauge_mark(index) * (end - used), style))
        used = end
    return line(*drawn, ("─" * (width - used), TRACK))


def gauge_mark(index: int) -> str:
    return "━╍"[index % 2]


def how_full(fraction: float) -> Content:
    percent = percent_full(fraction)
    return text(f"{percent}%", f"bold {BAD if percent >= 90 else CAUTION if percent > 80 else GOOD}")


def used_by(workspaces: int) -> str:
    return f"used by {count(workspaces, 'workspace')}"


def state(row: Entry | Repository, room: int = 80) -> Content:
    words, style = {
        State.DAMAGED: ("damaged", f"bold {BAD}"),
        State.FETCHING: ("fetching", ACCENT),
        State.IN_USE: ("in use", IN_USE),
        State.BORROWED: (used_by(len({borrower.workspace for borrower in row.borrowers})), ""),
        State.IDLE: ("idle", GOOD),
    }[row.state]
    if not row.pinned:
        return text(words, style)
    if row.state is State.IDLE or len(f"pinned, {words}") > room:
        return text("pinned", SPECIAL)
    return line(("pinned", SPECIAL), ", ", (words, style))


def took(seconds: float) -> str:
    """In at most five cells, up to an hour."""
    return (
        f"{seconds:.1f}s"
        if seconds < 9.95
        else f"{seconds:.0f}s"
        if seconds < 59.5
        else duration(seconds + 0.5)
    )


def short_age(seconds: float) -> str:
    for length, unit in ((DAY, "d"), (HOUR, "h"), (MINUTE, "m")):
        if seconds >= length:
            return f"{int(seconds // length)}{unit}"
    return "now"


def ago(moment: float, now: float) -> Content:
    """In at most 11 cells. 0 stands for a time that is unknown."""
    seconds = now - moment
    if not moment or seconds < MINUTE:
        return text("now") if moment else text("unknown", MUTED)
    if seconds < DAY:
        return text(f"{seconds // MINUTE:.0f} min ago" if seconds < HOUR else f"{seconds // HOUR:.0f} h ago")
    days = int(seconds // DAY)
    if days < 100:
        return text(f"{count(days, 'day')} ago")
    return text(f"{days // 30} mo ago" if days < 730 else f"{days // 365} y ago")


def duration(seconds: float) -> str:
    minutes, rest = divmod(int(max(seconds, 0)), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
