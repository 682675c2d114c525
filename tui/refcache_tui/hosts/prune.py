"""Pruning several hosts: one goal, one plan and one question."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import ClassVar

from textual.binding import Binding, BindingType
from textual.content import Content

from refcache import USUAL_FLOOR, HostItem, HostPlan, HostStats, RefcacheError, Rule
from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.hosts.base import FleetScreen
from refcache_tui.hosts.board import Board, HostRow
from refcache_tui.hosts.table import filling_of
from refcache_tui.plans.lines import Line, before_and_after, borrowed_choice, describe_plan, plan_total
from refcache_tui.plans.screen import PlanScreen
from refcache_tui.widgets.disk_bar import Filling, added_up
from refcache_tui.widgets.kinds import kind_look

Answer = HostPlan | RefcacheError | None  # None until the host has answered


class FleetPruneScreen(FleetScreen, PlanScreen):
    HELP = (
        "The goal applies to each host by itself. With no goal, each host uses its own policy. A host checks "
        "every item again just before it goes, and removes nothing that this plan doesn't list."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        *PlanScreen.KEYS,
        Binding("r", "rescan", "Plan again", tooltip="Ask the hosts for their plans again"),
    ]

    def __init__(self, board: Board, rows: Sequence[HostRow], subject: str) -> None:
        super().__init__(Rule())
        self.board, self._rows, self._subject = board, rows, subject
        self._answers: dict[HostRow, Answer] = {}
        self._planning = board.token()

    def on_mount(self) -> None:
        self.form.suggest_floor(USUAL_FLOOR)

    def on_unmount(self) -> None:
        self._planning.cancel()

    def replan(self) -> None:
        """Ask the hosts for new plans, except while the user is typing, since each host walks its disk."""
        self._planning.cancel()
        self._answers = {}
        if not (self.form.problem or self.is_editing):
            rule, token, fleet = self.rule, self.board.token(), self.board.fleet
            self._planning, self._answers = token, dict.fromkeys(self._rows)
            self.board.on_each(
                self._rows, lambda row: fleet.plan_prune(row.host, rule, token), self._answers.__setitem__
            )
        self.show_body()

    def on_descendant_focus(self) -> None:
        if not self._answers:
            self.replan()

    def action_rescan(self) -> None:
        self.replan()

    def show_body(self) -> None:
        idle: Counter[str] = Counter()
        for row in self._rows:
            idle.update({kind: size for kind, (_, size) in row.stats.kinds.items()} if row.stats else {})
        answers = self._answers.values()
        states = (
            (sum(answer is None for answer in answers), "still planning", look.CAUTION),
            (
                sum(bool(getattr(answer, "shortfall", "")) for answer in answers),
                "short of the goal",
                look.CAUTION,
            ),
            (sum(isinstance(answer, RefcacheError) for answer in answers), "failed", look.BAD),
        )
        remarks = look.line(
            *((f"{count(hosts, 'host')} {state}.  ", style) for hosts, state, style in states if hosts)
        )
        hint = look.line(("enter", look.KEY), " asks each host what it would remove.")
        self.show_plan(_lines(self._answers), idle, [remarks], [hint])

    def draw_outcome(self, width: int, height: int) -> Sequence[Content]:
        now = added_up(filling_of(row.stats) for row in self._rows if row.stats)
        total = plan_total(self.table.rows)
        title = look.fit(look.text(f"Prune {self._subject}", "bold"), width - total.cell_length)
        then = added_up(_after(row.stats, self._answers.get(row)) for row in self._rows if row.stats)
        return [title + total, *before_and_after(now, then, width)]

    def goal_note(self) -> str:
        return ", so each host's own policy" if self.form.rule.is_empty else ""

    def tick_line(self, line: Line) -> None:
        self.ui.tell(
            "For other hosts, press tab to keep a whole kind. To keep one item, pin it in its host's own UI."
        )

    def tick_kind(self, kind: str) -> None:
        if kind_look(kind).in_cache:
            self.ui.tell("A host's git cache is always part of its plan. To keep a repository, pin it there.")
        else:
            super().tick_kind(kind)

    async def go_back(self) -> None:
        await self.app.pop_screen()

    def action_apply(self) -> None:
        # Copy the answers, because a plan that arrives while the question is open has not been agreed to.
        answers, rule = dict(self._answers), self.rule
        plans = {row: plan for row, plan in answers.items() if isinstance(plan, HostPlan) and plan.removed}
        if not plans:
            waiting = not answers or None in answers.values()
            self.ui.tell("There is no plan yet." if waiting else "This plan removes nothing.")
            return

        def apply(agreed: bool | None) -> None:
            if agreed:
                self.board.prune(rule, plans)
                self.app.pop_screen()

        body = [*describe_plan(_lines(plans), rule.borrowed), Content(""), borrowed_choice(rule.borrowed)]
        if unplanned := sum(not isinstance(answer, HostPlan) for answer in answers.values()):
            left_alone = f"{count(unplanned, 'host has', 'hosts have')} no plan, and will be left alone."
            body.append(look.text(left_alone, look.CAUTION))
        self.app.push_screen(Confirm(f"Prune {count(len(plans), 'host')}?", body, "Prune"), apply)


def _lines(answers: Mapping[HostRow, Answer]) -> list[Line]:
    lines = []
    for row, answer in answers.items():
        if isinstance(answer, HostPlan):
            items = [
                *(_line(row, item, goes=True) for item in answer.removed),
                *(_line(row, item, goes=False) for item in answer.spared),
            ]
            lines += [Line(row.host.name, why=answer.shortfall, heading=_heading(row, answer)), *items]
        else:
            words = (str(answer), look.BAD) if answer else ("Planning…", look.MUTED)
            heading = look.line((f"{row.host.name}  ", "bold"), words)
            lines.append(Line(row.host.name, why=str(answer or ""), heading=heading))
    return lines


def _line(row: HostRow, item: HostItem, *, goes: bool) -> Line:
    name = item.name or item.path
    return Line(
        key=f"{row.host.name} {item.kind} {item.path} {name} {goes}",
        kind=item.kind,
        name=name,
        goes=goes,
        size_bytes=item.size_bytes,
        freed_bytes=item.freed_bytes,
        last_accessed=item.last_accessed,
        why=item.reason if goes else f"on {row.host.name}: {item.reason}",
    )


def _after(stats: HostStats, answer: Answer) -> Filling:
    """The disk that a host's row shows, once its plan is carried out."""
    shown, freed = stats.fullest_disk.path, Counter[str]()
    for item in answer.removed if isinstance(answer, HostPlan) else ():
        if not shown or item.disk == shown:
            freed[item.kind] += item.freed_bytes
    return filling_of(stats).without(freed)


def _heading(row: HostRow, plan: HostPlan) -> Content:
    words = look.text("nothing to remove", look.MUTED)
    if plan.removed:
        words = look.text(f"frees {format_size(plan.freed_bytes)}", look.GOOD)
    if plan.removed and row.stats and row.stats.disk_bytes:
        now, then = row.stats.fullness, _after(row.stats, plan).fullness
        words = look.line(words, "  ", look.how_full(now), " → ", look.how_full(then))
    return look.line(
        (f"{row.host.name}  ", "bold"), words, ("  falls short" if plan.shortfall else "", look.CAUTION)
    )
