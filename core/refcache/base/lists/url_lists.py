"""Lists of repositories, as people paste and save them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.lists.list_forms import mentions
from refcache.base.system.files import read_text_file
from refcache.base.urls import parse_repository

# On these hosts a repository is always owner/name, so whatever follows is a page about it.
_FLAT_HOSTS = r"(?:github\.com|bitbucket\.org|codeberg\.org)"
_PAGES = r"(?:tree|blob|commits?|pull|releases|compare|src/branch)"


@dataclass(frozen=True)
class UrlList:
    repositories: tuple[str, ...]  # as written, so they may hold credentials; one for each repository
    problems: tuple[str, ...]  # each starts with its line or item number

    def __repr__(self) -> str:
        return f"UrlList({len(self.repositories)} repositories, problems={self.problems!r})"


def read_url_list(path: str | Path, server: str | None = None) -> UrlList:
    return parse_url_list(read_text_file(path), server)


def parse_url_list(text: str, server: str | None = None) -> UrlList:
    """A bad line is named, and costs none of the others."""

    def is_repository(word: str) -> bool:
        try:
            return bool(parse_repository(clone_address(word), server))
        except InputError:
            return False

    if text.startswith(("PK\x03\x04", "%PDF-")):
        return UrlList((), ("line 1: This is a spreadsheet, archive or PDF. Save it as CSV or text.",))
    found: dict[str, str] = {}
    problems: dict[str, str] = {}
    for mention in mentions(text, is_repository):
        try:
            if mention.problem:
                raise InputError(mention.problem)
            address = clone_address(mention.text)
            found.setdefault(parse_repository(address, server).identity, address)
        except InputError as error:
            problems.setdefault(mention.where, f"{mention.where}: {error.message}")
    return UrlList(tuple(found.values()), tuple(problems.values()))


def clone_address(text: str) -> str:
    """The repository of an address from a browser. Anything else is returned as it is."""
    if re.match(rf"(?i)(www\.)?({_FLAT_HOSTS}|gitlab\.com)/[^/]+/", text):
        text = f"https://{text}"
    if not re.match(r"(?i)https?://", text):
        return text
    text = re.sub(r"(?i)^(https?://)www\.(?=github\.com/)", r"\1", text)
    text = re.sub(r"[?#][^@]*$", "", text)
    for page in (
        rf"(?i)(https?://(?:[^/]*@)?{_FLAT_HOSTS}/[^/]+/[^/]+)/.+",
        r"(.+?)/-/.*",
        rf"(\w+://[^/]+/[^/]+/[^/]+)/{_PAGES}/.+(?<!\.git)",
    ):
        if match := re.fullmatch(page, text):
            return match[1]
    return text
