"""The UI's colours, and the small pieces of text and bar that every screen draws with.

Everything becomes Content here, because a plain string would be read as markup.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from rich.cells import cell_len, set_cell_size
from textual.content import Content
from textual.theme import Theme

from refcache import Entry, Repository, State
from refcache.formatting import DAY, count, filter_terms, format_ago, format_size, percent_full, printable

MUTED = "$muted"
GOOD = "$success"
CAUTION = "$warning"
BAD = "$error"
ACCENT = "$primary"
SPECIAL = "$accent"
IN_USE = "$primary"
KEY = "bold $primary"
TRACK = "$track"
AGE_WIDTH = len("59 minutes ago")
_LABEL_WIDTH = 11
OUTCOMES = {
    "hit": GOOD,
    "updated": ACCENT,
    "miss": CAUTION,
    "bypassed": CAUTION,
    "stale": CAUTION,
    "failed": BAD,
}


def _variables(*, muted: str, track: str, cursor: str, other: str, groups: Sequence[str]) -> dict[str, str]:
    variables = {"muted": muted, "track": track, "cursor-row": cursor, "group-other": other}
    return variables | {f"group-{index}": colour for index, colour in enumerate(groups)}


DARK = Theme(
    "refcache-dark",
    primary="#6cb6ff",
    secondary="#6cb6ff",
    accent="#c4a7f5",
    success="#6fd3a3",
    warning="#ecc36b",
    error="#ff8790",
    foreground="#dde3ec",
    background="#11151c",
    surface="#1a2029",
    panel="#232b37",
    dark=True,
    variables=_variables(
        muted="#8f9bad",
        track="#2e3745",
        cursor="#22364f",
        other="#7c889b",
        groups=("#7aa2f7", "#56c2cf", "#e5ae6b", "#e595bd", "#b79df0", "#a3d17a"),
    ),
)
LIGHT = Theme(
    "refcache-light",
    primary="#0a62b8",
    secondary="#0a62b8",
    accent="#7a3fc4",
    success="#0c7548",
    warning="#8f5b00",
    error="#c2273a",
    foreground="#1d2430",
    background="#fbfcfd",
    surface="#eef1f5",
    panel="#dfe5ec",
    dark=False,
    variables=_variables(
        muted="#5b6778",
        track="#d5dce5",
        cursor="#d9e8fb",
        other="#6f7b8c",
        groups=("#3b66d1", "#0b7f8f", "#b3610f", "#b8457f", "#7650cc", "#4a7d16"),
    ),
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
    """Replace the home directory with `~`, in a path or in a sentence that contains paths."""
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


def shorten(name: str, width: int) -> str:
    """Shorten a name. Drop leading parts, such as a registry's address, and then cut what is left."""
    while cell_len(name) > width and "/" in name.strip("/"):
        name = name.lstrip("/").partition("/")[2].lstrip()
    if cell_len(name) <= width:
        return name
    if " " in name:
        return set_cell_size(name, max(width - 1, 0)).rstrip() + "…"
    start = set_cell_size(name, max(width - 1, 0) // 2)
    return start + tail(name, width - cell_len(start))


def item_name(name: str, width: int) -> str:
    """Shorten a name such as `acme/app, runner-2`. The owner is dropped first, and then the agent."""
    what, comma, where = printable(from_home(name)).rpartition(", ")
    if not comma:
        return shorten(where, width)
    room = width - len(comma)
    brief = shorten(what, max(room - cell_len(where), cell_len(what.rpartition("/")[2])))
    if room - cell_len(brief) < min(cell_len(where), 6):
        return shorten(what, width)
    return f"{brief}, {shorten(where, room - cell_len(brief))}"


def workspace_path(path: object, width: int) -> str:
    """Shorten a workspace's path. GitHub's repeated folders go first, since the runner tells them apart."""
    whole = printable(from_home(path))
    # In a narrow column all are shortened, so that they look alike.
    if width < 40 or cell_len(whole) > width:
        whole = re.sub(r"^(?:~/)?(.*)/_work/([^/]+)/\2(?=/|$)", r"\1/…/\2", whole)
    return tail(whole, width)


def repository_name(name: str, width: int, room_for_hosts: int = 32) -> Content:
    """Draw a repository's name. Most names share a host, so it is dimmed, and dropped if room is short."""
    host, slash, path = printable(name).partition("/")
    if width < room_for_hosts or cell_len(host + slash + path) > width:
        return text(shorten((path or host) if host else slash + path, width))
    return line((host + slash, MUTED), path) if slash else text(host)


def has_colour() -> bool:
    return "NO_COLOR" not in os.environ


def size(amount: int, measured: bool) -> Content:
    if measured:
        return text(format_size(amount))
    return text(f"~{round_size(amount)}" if amount else "…", MUTED)


def signed_size(amount: int) -> str:
    return ("+" if amount > 0 else "") + round_size(amount)


def round_size(amount: int) -> str:
    """Format a size, without decimals if its number is 10 or more."""
    number, unit = format_size(amount).split()
    return f"{float(number):.0f} {unit}" if abs(float(number)) >= 10 else f"{number} {unit}"


def bar(fraction: float, width: int, style: str = ACCENT, *, faint: float = 0) -> Content:
    """A bar for comparing rows. Any value above zero is visible. The last share `faint` is drawn fainter."""
    halves = max(round(min(fraction, 1) * width * 2), fraction > 0)
    drawn = "━" * (halves // 2) + "╸" * (halves % 2)
    strong = max(len(drawn) - round(len(drawn) * faint), 1)
    rest = drawn[strong:] if has_colour() else "╍" * (len(drawn) - strong)
    return line((drawn[:strong], style), (rest, f"{style} 45%"))


def sparkline(values: Sequence[int | None], least_range: int = 1) -> str:
    """A cell for each value. `least_range` keeps a tiny change from looking like a steep one."""
    known = [value for value in values if value is not None]
    if not known:
        return ""
    low, span = min(known), max(max(known) - min(known), least_range, 1)
    return "".join("" if value is None else "▁▂▃▄▅▆▇"[round((value - low) / span * 6)] for value in values)


def wrapped(content: Content, width: int, most_lines: int = 100) -> list[Content]:
    """Wrap text at spaces, and keep its styles."""
    rows: list[Content] = []
    while content.cell_length > width > 0 and len(rows) < most_lines - 1:
        # Don't break between a number and its unit.
        spaces = re.finditer(r"(?<=[^\d\s]) ", content.plain[: width + 1])
        space = max((found.start() for found in spaces), default=0)
        rows.append(content[: space if space > 0 else width])
        content = content[space + 1 if space > 0 else width :]
    return [*rows, content]


def heading(title: str, width: int) -> Content:
    return line((f"{title} ", "bold"), ("─" * max(width - cell_len(title) - 1, 0), TRACK))


def fact(label: str, value: str | Content, width: int) -> list[Content]:
    """A label and its value, over as many lines as that takes. Nothing if there is no value."""
    content = text(from_home(value)) if isinstance(value, str) else value
    rows = wrapped(content, width - _LABEL_WIDTH, 4) if content else []
    labels = [label, *[""] * len(rows)]
    return [line((name.ljust(_LABEL_WIDTH), MUTED), row) for name, row in zip(labels, rows, strict=False)]


def at_most(rows: Sequence[Content], most: int) -> list[Content]:
    if len(rows) <= most:
        return list(rows)
    return [*rows[: most - 1], text(f"and {len(rows) - most + 1:,} more", MUTED)]


def gauge(parts: Sequence[tuple[float, str]], width: int) -> Content:
    """Shares of a whole, side by side on a track. Without colour they differ in shape."""
    drawn, used, total = [], 0, 0.0
    for index, (fraction, style) in enumerate(parts):
        total += fraction
        end = min(max(round(total * width), used + (fraction > 0)), width)
        drawn.append((gauge_mark(index) * (end - used), style))
        used = end
    return line(*drawn, ("─" * (width - used), TRACK))


def gauge_mark(index: int) -> str:
    return "━" if has_colour() else "━╍"[index % 2]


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
        State.IDLE: ("idle", ""),
    }[row.state]
    if not row.pinned:
        return text(words, style)
    if row.state is State.IDLE or len(f"pinned, {words}") > room:
        return text("pinned", SPECIAL)
    return line(("pinned", SPECIAL), ", ", (words, style))


def took(seconds: float) -> str:
    """Format a duration. Up to an hour, it takes at most five cells."""
    if seconds < 9.95:
        return f"{seconds:.1f}s"
    return f"{seconds:.0f}s" if seconds < 59.5 else duration(seconds + 0.5)


def since(moment: float, now: float) -> str:
    """Such as `since yesterday`."""
    return "since yesterday" if DAY <= now - moment < 1.5 * DAY else f"since {format_ago(moment, now)}"


def ago(moment: float | None, now: float, style: str = "") -> Content:
    return text(format_ago(moment, now), style) if moment else text("unknown", MUTED)


def duration(seconds: float) -> str:
    minutes, rest = divmod(int(max(seconds, 0)), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"


def has_words(haystack: str, terms: str) -> bool:
    """Whether the text has each word of a filter, and none of those that start with `!`."""
    haystack = haystack.casefold()
    return all((term.casefold() in haystack) is not negated for negated, term in filter_terms(terms))
