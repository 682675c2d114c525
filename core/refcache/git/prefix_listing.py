"""Listing a remote's branches, tags and HEAD without its pull requests.

`ls-remote` gets HEAD only by asking for every ref. `fetch` asks by prefix, so we give it refspecs that
match nothing, and read the remote's answer in its packet trace.
"""

from __future__ import annotations

import os
import re

from refcache.base.events import Progress
from refcache.git.refs import HEADS, OURS, TAGS, Refs
from refcache.git.remote import list_remote
from refcache.git.runner import Git

LISTING = "Listing refs"  # a phase of Progress, which begins once the remote has accepted the login
# The trace's names for the process that reads the listing. With protocol 0 over HTTP it is git's helper.
_READERS = (" fetch", " git")
_END = "0000"


def list_by_prefix(git: Git, also: str = "") -> Refs:
    """List the remote's branches, tags, HEAD and the ref `also`.

    `git` must be at a repository, which is not changed.
    """
    prefixes = (HEADS, TAGS, "HEAD", *filter(None, [also]))
    refspecs = [f"{prefix}*.is-only-listed:{OURS}listed/{n}/*" for n, prefix in enumerate(prefixes)]
    trace: list[str] = []

    def hear(line: str) -> None:
        if line.endswith("< version 2"):
            git.work.emit(Progress(git.url, LISTING))
        trace.append(line)

    tracing = git.with_variables(GIT_TRACE_PACKET="2", GIT_TRACE_BARE="1")._replace(on_packet=hear)
    options = ("--dry-run", "--no-tags", "--no-prune")
    tracing.reach("fetch", *options, "--", git.url, *refspecs, before_retry=trace.clear)
    if listing := parse_trace(trace):
        return listing.with_head_guessed(git.machine.get("init.defaultbranch") or "master")
    return list_remote(git, everything=True)  # as with dumb HTTP, which has no packets


def parse_trace(trace: list[str]) -> Refs | None:
    """The refs in a packet trace of protocol 2 or 0. None if it doesn't hold a whole listing."""
    targets: dict[str, str] = {}
    peeled, head, is_whole = {}, "", False
    for line in trace:
        reader, _, packet = line.partition("< ")
        value, _, rest = packet.partition(" ") if reader.endswith(_READERS) else ("", "", "")
        if value == _END:
            is_whole = bool(targets)
        elif len(value) in (40, 64) and rest.startswith(("refs/", "HEAD")):
            name, _, details = (_unescaped(rest) if "\\" in rest else rest).partition(" ")
            if name.endswith("^{}"):
                peeled[name[:-3]] = value
                continue
            targets[name], is_whole = value, False
            if "peeled:" in details:
                peeled[name] = details.partition("peeled:")[2].partition(" ")[0]
            if name == "HEAD":
                head = details.replace("symref=HEAD:", "symref-target:").partition("symref-target:")[2]
    detached, head = targets.pop("HEAD", ""), head.partition(" ")[0]
    return Refs(targets, peeled, head if head in targets else detached) if is_whole else None


def _unescaped(text: str) -> str:
    """Undo the trace's octal escapes, which may be signed or unsigned. Protocol 0's NUL becomes a space."""
    escape = rb"\\(37777777[0-7]{3}|[23][0-7]{2}|0)"
    return os.fsdecode(re.sub(escape, lambda m: bytes([int(m[1], 8) & 0xFF or 0x20]), text.encode()))
