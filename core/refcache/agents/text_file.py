"""A file of an agent's that `setup` adds lines to, such as a runner's `.env` or a shell's profile.

We only add one block of lines. Every other byte stays, and taking the block out restores the file.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from refcache.base.errors import InputError

# These lines must contain no `=`. A runner's `.env` has no comment syntax, and the runner skips them only
# because they have no `=`.
_BEGIN, _END = "# refcache begins; `refcache setup --undo` takes this out", "# refcache ends"
_NEW_FILE, _UNENDED = " (and the file)", " (and the line break before it)"
_BLOCK = rf"(?ms)^# refcache begins([^\r\n]*)$(.*?){_END}(?:\n|\Z)"
# The byte order marks that .NET's File.ReadAllLines knows. UTF-32's comes first, since it starts with
# UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (b"", "utf-8"),
)


class TextFile(NamedTuple):
    text: str | None  # None if there is no file
    mark: bytes = b""
    encoding: str = "utf-8"

    @classmethod
    def parse(cls, data: bytes | None, where: str) -> TextFile:
        if data is None:
            return cls(None)
        mark, encoding = next(known for known in _MARKS if data.startswith(known[0]))
        try:
            text = data[len(mark) :].decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
        except UnicodeDecodeError:
            text = "\0"
        if "\0" in text:
            raise InputError(f"{where} is not text that the agent can read.", "Save it as UTF-8.")
        if text.count("# refcache begins") != len(re.findall(_BLOCK, _with_plain_ends(text))):
            raise InputError(
                f"{where} has the start of refcache's block, but not its end.", "Delete the block."
            )
        return cls(text, mark, encoding)

    def to_bytes(self) -> bytes | None:
        return None if self.text is None else self.mark + self.text.encode(self.encoding, "surrogateescape")

    @property
    def variables(self) -> dict[str, str]:
        """The variables as a runner reads its `.env`.

        Each line that has a `=` is taken literally, and a name's last value wins.
        """
        pairs = (line.partition("=") for line in re.split(r"\r\n|\n|\r", self.text or ""))
        return {name: value for name, separator, value in pairs if name and separator}

    def without_block(self) -> TextFile:
        text = self.text or ""
        if not (block := re.search(_BLOCK, _with_plain_ends(text))):
            return self
        end = block.end() + text.startswith("\r\n", block.end() - 1)
        before, after = text[: block.start()], text[end:]
        if block[1].endswith(_UNENDED) and not after:
            before = re.sub(r"(\r\n|\n|\r)\Z", "", before)
        is_gone = block[1].endswith(_NEW_FILE) and not before + after
        return self._replace(text=None if is_gone else before + after).without_block()

    def with_block(self, variables: Mapping[str, str]) -> TextFile:
        newline = "\r\n" if "\r\n" in (self.without_block().text or "") else "\n"
        return self.with_lines([f"{name}={value}" for name, value in variables.items()], newline)

    def with_lines(self, lines: Sequence[str], newline: str = "\n", *, at_top: bool = False) -> TextFile:
        text = self.without_block().text
        is_unended = not at_top and bool(text) and not (text or "").endswith(("\n", "\r"))
        note = _NEW_FILE if text is None else _UNENDED if is_unended else ""
        block = "".join(line + newline for line in (_BEGIN + note, *lines, _END))
        if at_top:
            return self._replace(text=block + (text or ""))
        return self._replace(text=(text or "") + (newline if is_unended else "") + block)


def _with_plain_ends(text: str) -> str:
    """Replace each CR with LF. The length is unchanged, so positions in the result are valid in the text."""
    return text.replace("\r", "\n")
