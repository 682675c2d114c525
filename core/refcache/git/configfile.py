"""The text of git's config files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.urls import RepoUrl, parse_url

Config = tuple[tuple[str, str], ...]


def render_config(pairs: Iterable[tuple[str, str]]) -> bytes:
    lines: list[str] = []
    current = None
    for key, value in pairs:
        heading, _, name = key.rpartition(".")
        if heading != current:
            section, _, subsection = heading.partition(".")
            lines.append(f'[{section} "{_escape(subsection)}"]' if subsection else f"[{section}]")
            current = heading
        plain = re.fullmatch(r"[\w@%+=:,./*-]*", value)
        lines.append(f"\t{name} = {value}" if plain else f'\t{name} = "{_escape(value)}"')
    return os.fsencode("\n".join(lines) + "\n")


def _escape(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def read_config_text(git_dir: Path) -> str:
    """The config as text, so that it can be looked at without git acting on it."""
    path = f"{git_dir}/config"
    try:
        if not os.path.isfile(path):
            return ""
        with open(path, "rb") as file:
            return os.fsdecode(file.read(1_000_000))
    except OSError:
        return ""


def origin_url(config_text: str) -> RepoUrl | None:
    match = re.search(r'(?m)^\s*\[remote "origin"\][^\[]*?^\s*url\s*=\s*(.*\S)', config_text)
    try:
        return parse_url(re.sub(r'\\(.)|"', r"\1", match[1])) if match else None
    except InputError:
        return None
