"""What is said about the repository under the cursor."""

from __future__ import annotations

from textual.content import Content

from refcache import Repository, State
from refcache.formatting import count, format_ago, format_size
from refcache_tui import look


def verdict(repository: Repository, *, read_only: bool) -> Content:
    """Whether it is safe to remove, and what to press."""
    if read_only and (repository.pinned or repository.state is State.DAMAGED):
        return look.line(look.state(repository), look.keys(("enter", "Open")))
    if repository.state is State.DAMAGED:
        return look.line(
            ("Damaged.", look.BAD),
            " Open it with ",
            ("enter", look.KEY),
            ", then ",
            ("R", look.KEY),
            " repairs it.",
        )
    if repository.pinned:
        return look.line(
            ("Pinned:", look.SPECIAL), " nothing removes it until ", ("p", look.KEY), " unpins it."
        )
    if repository.state is State.FETCHING:
        return look.line(("Being fetched:", look.ACCENT), " it can't be removed just now.")
    if running := [borrower for borrower in repository.borrowers if borrower.lease_until]:
        who = running[0].job or str(running[0].workspace)
        return look.line(
            ("In use", look.IN_USE), f" by {look.tail(who, 40)}. ", ("enter", look.KEY), " shows its jobs."
        )
    if repository.borrowers:
        who = count(len({borrower.workspace for borrower in repository.borrowers}), "idle workspace")
        return look.text(f"Used by {who}, which must go or be detached first.")
    return look.line(
        ("Safe to remove.", look.GOOD), " No workspace uses it, and a job would download it again."
    )


def preview_lines(repository: Repository | None, now: float, width: int, height: int) -> list[Content]:
    if repository is None:
        return []
    rows = [
        look.repository_name(repository.repository, width).stylize("bold"),
        look.text(look.tail(repository.url, width), look.MUTED),
    ]
    room = max((height - 12) // 3, 1)
    if mirror := repository.mirror:
        rows += [Content(""), _heading("Mirror", format_size(mirror.size_bytes), width)]
        rows.append(look.text(look.tail(mirror.path, width), look.MUTED))
    rows += [Content(""), _heading("Depends on it", f"{len(repository.borrowers) or 'nothing'}", width)]
    for borrower in repository.borrowers[:room]:
        rows.append(look.text(look.tail(borrower.path, width)))
        status = ("running", look.GOOD) if borrower.lease_until else ("idle", look.CAUTION)
        rows.append(
            look.line("  ", status, (f"  {borrower.job}  {format_ago(borrower.since, now)}", look.MUTED))
        )
    if snapshots := repository.snapshots:
        total = format_size(sum(entry.size_bytes for entry in snapshots))
        rows += [Content(""), _heading(count(len(snapshots), "snapshot"), total, width)]
        for entry in snapshots[:room]:
            label = look.line(((entry.commit or "")[:7], look.ACCENT), f"  {entry.ref or ''}")
            rows.append(look.line(look.fit(label, width - 9), look.fit(look.size(entry), 9, right=True)))
    return rows


def _heading(title: str, figure: str, width: int) -> Content:
    return look.line(
        (title, "bold"), " ", ("─" * (width - len(title) - len(figure) - 2), look.TRACK), " ", figure
    )
