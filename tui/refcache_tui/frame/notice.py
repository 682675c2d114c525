"""What the application has to say. It gets lines of its own, since a toast would cover rows and dialogs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from textual.content import Content

from refcache_tui import look

Severity = Literal["information", "warning", "error"]
_LOOKS = {
    "information": ("•", look.ACCENT, 6),
    "warning": ("!", look.CAUTION, 6),
    "error": ("✗", look.BAD, 12),
}


@dataclass
class Notice:
    words: str
    severity: Severity
    seconds_shown: float = 0

    @property
    def is_read(self) -> bool:
        return self.seconds_shown >= _LOOKS[self.severity][2]

    def draw(self) -> Content:
        mark, style, _ = _LOOKS[self.severity]
        return look.line((f"{mark} ", f"bold {style}"), (look.from_home(self.words)[:400], style))
