"""Questions before something is lost. Each starts on No."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, TypeVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.content import Content
from textual.screen import ModalScreen
from textual.widgets import Button, Static

from refcache import Borrowed, Entry, Plan, Survey, Workspace, plan_removal
from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.plans.text import borrowed_choice, describe_plan, next_borrowed, switch

T = TypeVar("T")


class Question(ModalScreen[T | None]):
    AUTO_FOCUS = "#no"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("y", "yes", "Yes"),
        Binding("n,escape,q", "no", "No"),
        Binding("left,right,h,l", "app.focus_next", "Other button"),
        Binding("down,j", "scroll_text(1)", "Down"),
        Binding("up,k", "scroll_text(-1)", "Up"),
    ]

    def __init__(self, question: str, verb: str) -> None:
        super().__init__()
        self._question = question
        self._verb = verb

    def body(self) -> Sequence[Content]:
        raise NotImplementedError

    def answer(self) -> T | None:
        """What yes means, or None while there is nothing to agree to."""
        raise NotImplementedError

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog danger") as dialog:
            dialog.border_title = look.text(self._question)
            with VerticalScroll(can_focus=False, classes="dialog-text"):
                yield Static(id="text")
            with Horizontal(classes="buttons"):
                yield Button("No (n)", id="no", compact=True)
                yield Button(f"{self._verb} (y)", id="yes", compact=True)

    def on_mount(self) -> None:
        self.show()

    def show(self) -> None:
        self.query_one("#text", Static).update(look.lines(self.body()))
        can_agree, no = self.answer() is not None, self.query_one("#no", Button)
        self.query_one("#yes").display = can_agree
        no.label = "No (n)" if can_agree else "Close (esc)"
        no.focus()

    def on_button_pressed(self, event: Button.Pressed) -> None:
        self.action_yes() if event.button.id == "yes" else self.action_no()

    def action_yes(self) -> None:
        if self.is_active and (answer := self.answer()) is not None:
            self.dismiss(answer)

    def action_no(self) -> None:
        if self.is_active:
            self.dismiss(None)

    def action_scroll_text(self, rows: int) -> None:
        self.query_one(VerticalScroll).scroll_relative(y=rows, animate=False)


class Confirm(Question[bool]):
    def __init__(self, question: str, body: Sequence[Content], verb: str) -> None:
        super().__init__(question, verb)
        self._body = body

    def body(self) -> Sequence[Content]:
        return self._body

    def answer(self) -> bool:
        return True


class ConfirmDelete(Question[Plan]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("b", "borrowed", "Borrowed"),
        Binding("w", "workspaces", "Workspaces"),
    ]

    def __init__(
        self, subject: str, survey: Survey, entries: Sequence[Entry], workspaces: Sequence[Workspace]
    ) -> None:
        """With `entries`, the workspaces go only if that is ticked."""
        super().__init__(f"Remove {look.tail(subject, 56)}?", "Remove")
        self._survey = survey
        self._entries = entries
        self._workspaces = workspaces
        self._with_workspaces = not entries
        self._replan(Borrowed.KEEP)

    def _replan(self, borrowed: Borrowed) -> None:
        workspaces = self._workspaces if self._with_workspaces else ()
        self._plan = plan_removal(self._survey, self._entries, borrowed, workspaces)

    def body(self) -> Sequence[Content]:
        headline, *rest = describe_plan(self._plan)
        choices = []
        if self._entries and self._workspaces:
            size = format_size(sum(workspace.size_bytes for workspace in self._workspaces))
            label = f"Its {count(len(self._workspaces), 'idle workspace')} too ({size})"
            choices.append(switch("w", self._with_workspaces, label))
        if any(entry.borrowers for entry in self._entries):
            choices.append(look.line(("b", look.KEY), " ", borrowed_choice(self._plan.borrowed)))
        return [headline, *choices, *rest]

    def answer(self) -> Plan | None:
        return self._plan if self._plan.removed else None

    def action_borrowed(self) -> None:
        self._replan(next_borrowed(self._plan.borrowed))
        self.show()

    def action_workspaces(self) -> None:
        self._with_workspaces = not (self._with_workspaces and self._entries)
        self._replan(self._plan.borrowed)
        self.show()
