"""Lists of repositories, as people paste and save them."""

from __future__ import annotations

import re
from dataclasses import dataclass

from refcache.errors import InputError
from refcache.text import meaningful_lines, unquote
from refcache.urls import parse_repository


@dataclass(frozen=True)
class UrlList:
    repositories: tuple[str, ...]  # as written, so they may hold credentials; one for each repository
    problems: tuple[str, ...]  # each starts with its line number

    def __repr__(self) -> str:
        return f"UrlList({len(self.repositories)} repositories, problems={self.problems!r})"


def parse_url_list(text: str, server: str | None = None) -> UrlList:
    found: dict[str, str] = {}
    problems = []
    for number, line in meaningful_lines(text):
        line = line.strip(",; \t")
        # A path may have spaces in it. Anything else on a line is several repositories.
        is_path = unquote(line).startswith(("/", "./", "../", "~/", "file://"))
        try:
            for word in filter(None, [line] if is_path else re.split(r"[,;]?\s+|(?<=[\"'])[,;]", line)):
                found.setdefault(parse_repository(unquote(word), server).identity, unquote(word))
        except InputError as error:
            problems.append(f"line {number}: {error.message}")
    return UrlList(tuple(found.values()), tuple(problems))
