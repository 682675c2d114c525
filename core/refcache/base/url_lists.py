"""Lists of repositories, as people paste and save them: JSON, tables, bullets and plain lines."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from refcache.base.errors import InputError
from refcache.base.system.files import read_text_file
from refcache.base.text import meaningful_lines, unquote
from refcache.base.urls import parse_repository

# On these hosts a repository is always owner/name, so whatever follows is a page about it.
_FLAT_HOSTS = r"(?:github\.com|bitbucket\.org|codeberg\.org)"
_PAGES = r"(?:tree|blob|commits?|pull|releases|compare|src/branch)"
# Names for the column or key that holds a repository. The first that is present wins.
_COLUMNS = (
    *("cloneurl", "httpurltorepo", "httpsurl", "httpurl", "htmlurl", "weburl", "repositoryurl", "repourl"),
    *("url", "urls", "sshurl", "sshurltorepo", "giturl", "remote", "link", "address"),
    *("namewithowner", "fullname", "pathwithnamespace", "repository", "repositories", "repo", "repos"),
    *("repositoryname", "reponame", "name"),
)
_OWNERS = ("owner", "org", "organization", "organisation", "namespace")
_DELIMITERS = ("\t", ";", ",", "|")
_PATH_STARTS = ("/", "./", "../", "~/", "file://")
_BULLET = re.compile(r"(?:[-*+\u2022]|\d+[.)])\s+(?:\[[ xX]\]\s+)?")
_FIELD = re.compile(r"([\w-]+):(?:\s+(.*))?")
# Lines to skip: horizontal rules, code fences, Excel's `sep=` line, and what gh prints above its table.
_DECORATION = re.compile(r"[-=|:,;\s\"]*|```\w*|\.\.\.|\"?sep=.\"?|Showing \d+ of \d+ .*")
_URL = re.compile(r"://|\w@[\w.-]+:\w")
_SHORT_NAME = re.compile(r"[\w.-]+/[\w.-]+")
# A key of YAML, INI or TOML, and its value.
_SETTING = re.compile(r"([^\s:=]+)(?::(?:\s+|$)|\s*=\s*)(.*)")
_LISTS_OF_OTHER_THINGS = re.compile(r".*(branch(es)?|tags|refs|versions|paths|files|clude|ignore|checkout)")
_LINES_ABOVE_A_HEADER = 5
_MOST_MISTAKES = 100  # We give up after this many mistakes, plus two for each repository found.


Lines = list[tuple[int, str]]


@dataclass(frozen=True)
class UrlList:
    repositories: tuple[str, ...]  # as written, so they may hold credentials; one for each repository
    problems: tuple[str, ...]  # each starts with its line or item number

    def __repr__(self) -> str:
        return f"UrlList({len(self.repositories)} repositories, problems={self.problems!r})"


def read_url_list(path: str | Path, server: str | None = None) -> UrlList:
    return parse_url_list(read_text_file(path), server)


def parse_url_list(text: str, server: str | None = None) -> UrlList:
    """Read a list. A bad line is reported in `problems`, and the other lines are still used."""

    def is_repository(word: str) -> bool:
        try:
            return bool(parse_repository(clone_address(word), server))
        except InputError:
            return False

    if text.startswith(("PK\x03\x04", "%PDF-")):
        return UrlList((), ("line 1: This is a spreadsheet, archive or PDF. Save it as CSV or text.",))
    found: dict[str, str] = {}
    problems: dict[str, str] = {}
    mistakes = 0
    for mention in mentions(text, is_repository):
        try:
            if mention.problem:
                raise InputError(mention.problem)
            address = clone_address(mention.text)
            found.setdefault(parse_repository(address, server).identity, address)
        except InputError as error:
            problems.setdefault(mention.where, f"{mention.where}: {error.message}")
            mistakes += 1
            if mistakes > _MOST_MISTAKES + 2 * len(found):
                first = next(iter(problems))
                return UrlList(
                    (), (f"{first}: This isn't a list of repositories: most of it is other text.",)
                )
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


class Mention(NamedTuple):
    """A piece of the list that should name a repository."""

    where: str  # such as "line 3"
    text: str
    problem: str = ""  # set instead of `text` if nothing usable is there


def mentions(text: str, is_repository: Callable[[str], bool]) -> Iterator[Mention]:
    """Work out which form the list has, and yield what should be a repository in it."""
    text = text.lstrip("\ufeff")
    if re.match(r'\s*(\[\s*([\[{"]|\]\s*$)|\{\s*")', text):
        return _in_json(text.strip().rstrip("\x1a"))
    lines = [(number, line) for number, line in meaningful_lines(text) if not _DECORATION.fullmatch(line)]
    for number, line in lines[:_LINES_ABOVE_A_HEADER]:
        if any(map(is_repository, _words(_BULLET.sub("", line)))):
            break
        delimiter = next((mark for mark in _DELIMITERS if mark in line), ",")
        if any(_key(cell) in _COLUMNS for cell in line.split(delimiter)) and not line.endswith(":"):
            return _in_table(text, number, delimiter)
    if has_urls := any(_URL.search(line) for _, line in lines):
        lines = list(_without_other_fields(lines, re.split(r"\r*\n|\r", text)))
    return _in_lines(lines, is_repository, has_urls)


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _from_fields(where: str, fields: Mapping[str, object]) -> Mention:
    known = {_key(name): value for name, value in fields.items()}
    value = next((text for name in _COLUMNS if isinstance(text := known.get(name), str) and text.strip()), "")
    if not value:
        return Mention(where, "", "It has no repository, in a field such as url or nameWithOwner.")
    owner = next(filter(None, map(known.get, _OWNERS)), None)
    owner = owner.get("login") if isinstance(owner, dict) else owner
    value = _unwrapped(value)
    return Mention(where, f"{owner}".strip() + f"/{value}" if owner and "/" not in value else value)


def _in_json(text: str) -> Iterator[Mention]:
    """Read one JSON document or several in a row, as `gh api --paginate` and `jq` print them."""
    pending: list[object] = []
    position, decoder, gap = 0, json.JSONDecoder(), re.compile(r"\s*")
    try:
        while position < len(text):
            document, position = decoder.raw_decode(text, position)
            pending.append(document)
            position = len(text) if not (space := gap.match(text, position)) else space.end()
    except json.JSONDecodeError as error:
        yield Mention(f"line {error.lineno}", "", f"The JSON is broken: {error.msg}.")
    except (RecursionError, ValueError):
        yield Mention("line 1", "", "The JSON is nested too deeply, or has a number that is too long.")
    pending.reverse()
    number = 0
    while pending:
        item = pending.pop()
        if isinstance(item, dict) and _from_fields("", item).problem:
            nested = [value for value in item.values() if isinstance(value, dict)]
            by_name = nested if nested and len(nested) == len(item) else item
            item = next((value for value in item.values() if isinstance(value, list)), by_name)
        if isinstance(item, list):
            pending += reversed(item)
            continue
        number += 1
        yield _from_fields(f"item {number}", item if isinstance(item, dict) else {"url": item})


def _in_table(text: str, header_line: int, delimiter: str) -> Iterator[Mention]:
    lines = re.split(r"\r*\n|\r", re.sub("[\0\ufeff\u200b\u2060\x1a]", "", text))[header_line - 1 :]
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        header = next(rows)
        for row in rows:
            whole = "".join(row).strip()
            if row != header and not whole.startswith("#") and not _DECORATION.fullmatch(whole):
                yield _from_fields(f"line {header_line + rows.line_num - 1}", dict(zip(header, row)))
    except csv.Error as error:
        yield Mention(f"line {header_line + rows.line_num - 1}", "", f"The table is broken: {error}.")


def _without_other_fields(lines: Lines, raw_lines: list[str]) -> Iterator[tuple[int, str]]:
    """Drop the settings that name no repository, from a file with URLs such as vcstool's or .gitmodules.

    Their folders and branches would otherwise be taken for owner/name.
    """
    other_list, item = None, None  # the indents of the list to skip and of the YAML item that we are in
    for number, line in lines:
        indent = len(raw_lines[number - 1]) - len(raw_lines[number - 1].lstrip())
        is_bullet = _BULLET.match(line)
        if is_bullet and other_list is not None and indent >= other_list and not _URL.search(line):
            continue
        other_list = None
        if is_bullet:
            item = indent
        elif item is not None and indent <= item:
            item = None
        setting = None if is_bullet else _SETTING.fullmatch(line)
        if not setting:
            if not re.fullmatch(r'\[+[\w.-]+( ".*")?\]+', line):
                yield number, line
        elif not setting[2]:
            other_list = indent if _LISTS_OF_OTHER_THINGS.fullmatch(_key(setting[1])) else None
        elif item is not None and _FIELD.fullmatch(line):
            yield number, line
        elif (key := _key(setting[1])) in _COLUMNS and key != "name":
            yield number, f"{key}: {setting[2]}"
        else:
            yield from (
                (number, url) for word in _words(setting[2]) if _URL.search(url := word.strip("[]{}"))
            )


def _in_lines(lines: Lines, is_repository: Callable[[str], bool], has_urls: bool) -> Iterator[Mention]:
    item: tuple[str, dict[str, str]] | None = None  # a YAML mapping that is being read
    for number, line in lines:
        where, bullet = f"line {number}", _BULLET.match(line)
        line = line[bullet.end() if bullet else 0 :].strip(",; \t")
        field = _FIELD.fullmatch(line)
        if item and (bullet or not field):
            yield _from_fields(*item)
            item = None
        if field and (bullet or item):
            item = item or (where, {})
            item[1][field[1]] = field[2] or ""
        elif field:
            yield from (Mention(where, word) for word in _words((field[2] or "").strip("[]")))
        elif not re.fullmatch(r"NAME\s+DESCRIPTION\s.*", line):
            words = _on_line(line, bool(bullet), is_repository)
            yield from _among_urls(where, line, words) if has_urls else (Mention(where, w) for w in words)
    if item:
        yield _from_fields(*item)


def _on_line(line: str, bulleted: bool, is_repository: Callable[[str], bool]) -> list[str]:
    """The words of a line that should be repositories. A line has several, or one and its description."""
    if unquote(line).startswith(_PATH_STARTS):
        return [unquote(line.partition("\t")[0])]  # a path may have spaces in it
    words = _words(line.removeprefix("git clone "))
    found = list(filter(is_repository, words))
    described = bulleted or re.match(r"\S+(\t| {2}| [-\u2013\u2014] )", line)
    if not found:
        return [line]
    return found[:1] if described and found != words and found[0] == words[0] else words


def _among_urls(where: str, line: str, words: list[str]) -> Iterator[Mention]:
    """In a file with URLs, owner/name counts only as an entry of a list.

    In a sentence or after a URL, it may be a branch.
    """
    urls = [word for word in words if _URL.search(word)]
    if urls and line.startswith("git clone "):
        yield from (Mention(where, url) for url in urls)
        return
    is_list = all(map(_SHORT_NAME.fullmatch, words)) or not re.search(r"[^,;|\s]\s+[^,;|\s]", line)
    for word in words:
        if is_list or not _SHORT_NAME.fullmatch(word):
            yield Mention(where, word)
        else:
            yield Mention(where, "", f"'{word[:80]}' may be a branch. Give each repository its own line.")


def _words(line: str) -> list[str]:
    line = re.sub(r"\[[^\[\]]*\]\(([^()\s]+)[^()]*\)", r"\1", line)  # a Markdown link
    return [word for word in map(_unwrapped, re.split(r"[\s,;|]+", line)) if word]


def _unwrapped(word: str) -> str:
    link = re.fullmatch(r"\[[^\[\]]*\]\((\S+)\)", word.strip())
    return unquote((link[1] if link else word).strip().removesuffix(":").strip("<>`*"))
