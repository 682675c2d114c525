"""Hosts files as people have them: a plain list, an Ansible inventory, /etc/hosts, CSV or JSON."""

from __future__ import annotations

import csv
import ipaddress
import json
import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.system.files import as_list, read_text_file
from refcache.base.text import meaningful_lines, unquote
from refcache.fleet.host import not_a_host
from refcache.fleet.inventory import HostList, Inventory, TooLargeError

Lines = Sequence[tuple[int, str]]
_SECTION = r"\[\s*([^\s:\]]+)\s*(?::\s*(vars|children|hosts)\s*)?\]\s*(?:[#;].*)?"
_LONGEST_LINE = 10_000
_LONGEST_TEXT = 2_000_000
_MOST_LINES = 50_000
_HIDDEN_HASH = "\uf8f0"
# The column headings that can stand for each variable, in order of preference.
_COLUMNS = {
    "name": ("host", "hostname", "hosts", "name", "server", "machine", "runner"),
    "ansible_host": ("ansiblehost", "address", "ipaddress", "ip", "fqdn"),
    "ansible_user": ("ansibleuser", "user", "username", "sshuser", "login"),
    "ansible_port": ("ansibleport", "port", "sshport"),
    "refcache_dir": ("refcachedir", "cachedir"),
}


def read_hosts(path: str | Path, group: str | None = None) -> HostList:
    text = read_text_file(path)
    try:
        listed = parse_hosts(text, group)
    except InputError as error:
        raise InputError(f"{path}: {error.message}", error.hint) from None
    beside = [name for name in ("group_vars", "host_vars") if os.path.isdir(Path(path).parent / name)]
    if not beside or '"_meta"' in text:
        return listed
    note = f"{' and '.join(beside)} can't be read here. Give what `ansible-inventory --list` prints."
    return replace(listed, notes=(*listed.notes, note))


def parse_hosts(text: str, group: str | None = None) -> HostList:
    if text.startswith(("PK\x03\x04", "%PDF-", "$ANSIBLE_VAULT")):
        raise InputError("This is a spreadsheet, archive, PDF or vault.", "Save it as CSV or text.")
    inventory = Inventory()
    # Ansible's warnings may have been saved above its JSON.
    text = text[start.start() :] if (start := re.search(r'(?m)^\{\r?\n +"_meta"', text)) else text
    if re.match(r'[\s\ufeff]*(\{|\[\s*["{\]])', text):
        _read_json(text.strip("\ufeff\x1a\n\r\t "), inventory)
        return inventory.resolve(group)
    if len(text) > _LONGEST_TEXT or max(map(text.count, "\r\n")) > _MOST_LINES:
        raise TooLargeError(f"It is larger than the limit of 2 MB and {_MOST_LINES:,} lines.")
    lines = _lines(text)
    if number := next((number for number, line in lines if len(line) > _LONGEST_LINE), None):
        raise TooLargeError(f"Line {number} is longer than the limit of {_LONGEST_LINE:,} characters.")
    _refuse_other_kinds(lines)
    if not _read_table(lines, inventory):
        _read_ini(lines, inventory)
    return inventory.resolve(group)


def _lines(text: str) -> Lines:
    """The numbered lines, without comments. A # inside a quoted value doesn't start a comment."""
    quoted = r"""=(?:"[^"\r\n]{0,999}"|'[^'\r\n]{0,999}')"""
    hidden = re.sub(quoted, lambda value: value[0].replace("#", _HIDDEN_HASH), text)
    lines = ((number, line.replace(_HIDDEN_HASH, "#")) for number, line in meaningful_lines(hidden))
    return [(number, line) for number, line in lines if not line.startswith(";")]


def _refuse_other_kinds(lines: Lines) -> None:
    """Refuse a YAML inventory or an ssh config.

    Their words would be taken for hosts, and we would connect to them.
    """
    if any(re.fullmatch(r"(hosts|children):|plugin: .*", line) for _, line in lines) and not any(
        line.startswith("- ") for _, line in lines[1:2]
    ):
        raise InputError(
            "This is an inventory in YAML.", "Give the output of `ansible-inventory -i FILE --list` instead."
        )
    if any(re.match(r"Host\s+[\w*]", line) for _, line in lines) and any(
        re.match(r"(?i)(HostName|User|IdentityFile|ProxyJump)\s", line) for _, line in lines
    ):
        raise InputError("This is ssh's own config.", "List the aliases to ask in a file, one to a line.")


def _read_ini(lines: Lines, inventory: Inventory) -> None:
    """Read an INI inventory. A plain list of hosts is treated as one without sections."""
    group, kind = "all", "hosts"
    for number, line in lines:
        with inventory.at(f"line {number}"):
            if section := re.fullmatch(_SECTION, line):
                group, kind = section[1], section[2] or "hosts"
                inventory.add_group(group)
            elif re.fullmatch(r"\[[^\]]*\]?", line) and not _is_address(line.strip("[]")):
                kind = "unknown"
                raise InputError(f"'{line[:80]}' is not a section, so its lines are left out.")
            elif kind == "vars":
                key, equals, value = line.partition("=")
                if not equals:
                    raise InputError("A variable needs the form key=value.")
                inventory.group_variables[group][key.strip()] = unquote(value.strip())
            elif kind == "children":
                inventory.add_group(line.split()[0], parent=group)
            elif kind == "hosts":
                _read_hosts_line(line, group, inventory)


def _read_hosts_line(line: str, group: str, inventory: Inventory) -> None:
    # Skip YAML's markers and keys, Markdown's code fences, and the heading of `ansible --list-hosts`.
    if re.fullmatch(r"---|```\w*|\w+:|hosts \(\d+\):", line):
        return
    line = re.sub(r"^([-*+\u2022]|\d+[.)])\s+|\s;\s.*", "", line)
    if "=" in line:
        _read_host_with_variables(line, group, inventory)
        return
    words = [unquote(word.strip("`")) for word in re.split(r"[\s,;]+", line) if word]
    if len(words) > 1 and _is_address(words[0]) and not _is_address(words[1]) and not re.search("[,;]", line):
        if not re.match(r"localhost|ip6-|broadcasthost", words[1]):
            inventory.add_hosts(words[1], group, {"ansible_host": words[0]})
        return
    # Several words on a line are hosts only if commas separate them, or each has a digit or a dot. Otherwise
    # it is a title or a remark.
    if any(len(part.split()) > 1 for part in re.split("[,;]", line)) and not all(
        re.search(r"[0-9.]", word) and not word.isdigit() for word in words
    ):
        raise InputError(f"{not_a_host(line).message} Put one on a line, and # before a remark.")
    for word in words:
        inventory.add_hosts(word, group)


def _read_host_with_variables(line: str, group: str, inventory: Inventory) -> None:
    # The messages quote no value, since an inventory may hold passwords.
    lexer = shlex.shlex(re.sub(r"(?<=\S)\s+=\s*|=\s(?![\s\w.]+=)", "=", line), posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.whitespace += "\xa0"
    try:
        name, *pairs = lexer
    except ValueError:
        raise InputError("A quotation is not closed.") from None
    if "=" in name or not all("=" in pair for pair in pairs):
        raise InputError("A host's line needs the form: name key=value key=value")
    inventory.add_hosts(
        name, group, {key: unquote(value) for key, _, value in (p.partition("=") for p in pairs)}
    )


def _is_address(word: str) -> bool:
    try:
        ipaddress.ip_address(word)
    except ValueError:
        return False
    return True


def _read_table(lines: Lines, inventory: Inventory) -> bool:
    """Read a table, if one of the first lines is a header.

    Returns False if none is. Lines above the header are ignored.
    """
    for index, (_, line) in enumerate(lines[:4]):
        delimiter = max(",;\t|", key=line.count)
        header = _cells(line, delimiter)
        # Alone on its line, `runner` or `server` is more likely a host than a heading.
        alone = len(header) == 1 and (
            index or _plain(line) not in ("host", "hosts", "hostname", "name", "ip")
        )
        if line.startswith("[") or alone or not _row_name(_variables(dict.fromkeys(header, "x"))):
            continue
        for number, row in _rows(lines[index + 1 :], delimiter):
            with inventory.at(f"line {number}"):
                if len(header) == 1 and delimiter not in row:
                    _read_hosts_line(row, "all", inventory)
                elif row != line and not re.fullmatch(r"[-|:,;`\s\"]*", row):
                    _add_row(dict(zip(header, _cells(row, delimiter))), inventory)
        return True
    return False


def _rows(lines: Lines, delimiter: str) -> Iterator[tuple[int, str]]:
    """Join lines into rows. A quoted cell may span several lines, which must not be read as hosts."""
    ends_in_a_cell = re.compile(rf'(?:^|{re.escape(delimiter)})\s*"(?:[^"]|"")*$')
    first, row = 0, ""
    for number, line in lines:
        first, row = (first, f"{row} {line}") if row else (number, line)
        if row.count('"') % 2 == 0 or not ends_in_a_cell.search(row):
            yield first, row
            row = ""
        elif len(row) > _LONGEST_LINE or number == lines[-1][0]:
            raise InputError(f"The quotation that starts on line {first} is not closed.")


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [
            cell.strip().strip("`")
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _plain(heading: str) -> str:
    return re.sub(r"[\s_\"-]", "", heading).lower()


def _variables(row: Mapping[str, object]) -> dict[str, str]:
    cells = {_plain(heading): str(value) for heading, value in row.items() if value}
    return {
        key: cells[heading]
        for key, headings in _COLUMNS.items()
        for heading in reversed(headings)
        if heading in cells
    }


def _row_name(variables: Mapping[str, str]) -> str:
    return variables.get("name") or variables.get("ansible_host", "")


def _add_row(row: Mapping[str, object], inventory: Inventory) -> None:
    variables = _variables(row)
    if not _row_name(variables):
        raise InputError("It names no host.")
    inventory.add_hosts(_row_name(variables), variables=variables)


def _read_json(text: str, inventory: Inventory) -> None:
    """An array of names or of objects, or what `ansible-inventory --list` prints."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This looks like JSON, but is not valid: {error}.") from None
    if isinstance(document, list):
        _read_items(document, "all", inventory)
        return
    for group, content in document.items():
        parts = content if isinstance(content, dict) else {"hosts": content}
        if group != "_meta":
            inventory.add_group(group)
            inventory.group_variables[group].update(_texts(parts.get("vars")))
            _read_items(parts.get("hosts"), group, inventory)
            for child in as_list(parts.get("children")):
                inventory.add_group(str(child), parent=group)
    by_host = meta.get("hostvars") if isinstance(meta := document.get("_meta"), dict) else None
    if isinstance(by_host, dict):
        for name, variables in by_host.items():
            inventory.host_variables.get(name, {}).update(_texts(variables))


def _read_items(items: object, group: str, inventory: Inventory) -> None:
    for number, item in enumerate(as_list(items), 1):
        with inventory.at(f"item {number}" + (f" of {group}" if group != "all" else "")):
            if isinstance(item, dict):
                _add_row(item, inventory)
            elif isinstance(item, str):
                inventory.add_hosts(item.strip(), group)
            else:
                raise InputError("It names no host.")


def _texts(variables: object) -> dict[str, str]:
    items = variables.items() if isinstance(variables, dict) else ()
    # Ansible wraps the values that came from a plugin.
    bare = (
        (key, value.get("__ansible_unsafe") if isinstance(value, dict) else value) for key, value in items
    )
    return {key: str(value) for key, value in bare if value is not None}
