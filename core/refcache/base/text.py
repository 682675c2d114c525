"""Text from outside: making it safe to show, and reading files as people save them."""

from __future__ import annotations

import codecs
import re

_UNSAFE_RANGES = (
    (0x00, 0x20),  # C0 controls
    (0x7F, 0xA0),  # DEL and C1 controls
    (0x2028, 0x202F),  # line separators and bidirectional overrides
    (0x2066, 0x206A),  # bidirectional isolates
    (0xD800, 0xE000),  # bytes that were not UTF-8
)
# Byte-order marks. UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_QUOTES = {'"': '"', "'": "'", "\u201c": "\u201d", "\u2018": "\u2019"}


def printable(text: str, keep: str = "") -> str:
    """Escape the characters that a terminal would obey instead of showing, except for those in `keep`."""
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1]
        if char not in keep and any(low <= ord(char) < high for low, high in _UNSAFE_RANGES)
        else char
        for char in text
    )


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Bytes that don't decode become U+FFFD, which the caller can report."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, "replace")


def meaningful_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, without blanks, `#` comments and the invisible marks that editors leave."""
    visible = re.sub("[\ufeff\u200b\u2060\x1a]", "", text)
    lines = (re.sub(r"(^|\s|(?<=[\"']))#.*", "", line).strip() for line in re.split(r"\r*\n|\r", visible))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def unquote(text: str) -> str:
    if len(text) >= 2 and _QUOTES.get(text[0]) == text[-1]:
        return text[1:-1].strip()
    return text


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
