"""What must hold once the last job has ended."""

import os
from collections import Counter
from contextlib import suppress

from refcache.base.system.tree_deletion import DOOMED_PREFIX
from tests.soak.files import working_files
from tests.soak.shell import processes_with
from tests.support.machine import refcache, wait_for

_AGENTS = ("Runner.Listener", "buildkite-agent start")
_LEFTOVERS = ("tmp_*", ".tmp-*", "*.lock", "*.keep", "staging/*", "trash/*", "activity/*", "emptied/*")


def inspect(machine):
    def command(*args):
        return refcache(*args, "--cache-dir", machine.cache, "--json").json

    def survivors():
        running = processes_with(f"HOME={os.environ['HOME']}")
        return [line for line in running if not any(agent in line for agent in _AGENTS)]

    # A mirror may still be filled or packed behind the last jobs.
    with suppress(AssertionError):
        wait_for(lambda: not survivors(), 60)
    assert survivors() == [], f"outlived its job: {survivors()}"
    assert command("doctor", "--repair")["healthy"]
    findings = [found for found in command("doctor")["findings"] if found["verdict"] != "ok"]
    # Doctor notes an old git, each runner that `setup` hasn't seen, and fetches that the floor kept out.
    findings = [found for found in findings if not found["message"].endswith("too low on space.")]
    expected = [
        found for found in findings if found["verdict"] == "note" and found["check"] in ("git", "runners")
    ]
    assert findings == expected, findings
    left = [path for pattern in _LEFTOVERS for path in machine.cache.rglob(pattern)]
    assert left == [], left
    command("prune", "--yes")
    assert (left := list(machine.disk.rglob(f"{DOOMED_PREFIX}*"))) == [], left
    assert working_files(machine.outside) == {"kept"}
    changed = [
        path for path, content in machine.kept.items() if not path.exists() or path.read_bytes() != content
    ]
    assert changed == [], f"changed, and part of no item: {changed}"
    machine.counts.update(_from_history(command("log", "--limit", "1000000"), machine))


def _from_history(records, machine):
    counts = Counter()
    for record in records:
        if record["action"] == "fetch" and record["outcome"] in ("hit", "updated"):
            source = "a shallow copy" if record["url"] == machine.only_shallow.url else "the cache"
            counts[f"plain fetches served from {source}"] += 1
        elif record["action"] == "lfs" and record["outcome"] in ("hit", "updated"):
            counts["runs of git-lfs served from the cache"] += 1
        elif record["action"] == "remove" and record["outcome"] == "done":
            counts[f"{_what_is_at(record['path'], machine)} removed"] += 1
    return counts


def _what_is_at(path, machine):
    signs = {
        f"{machine.cache}/": "entries",
        "/_tool/": "tools",
        "/.npm": "package caches",
        "/.cache/pip": "package caches",
        ".2.99.0": "runner files",
        "/_diag": "runner files",
        "/buildkite/": "Buildkite's workspaces",
        "/_work/": "runners' workspaces",
        f"{machine.disk}/": "other workspaces",
    }
    return next((name for sign, name in signs.items() if sign in path), "Docker items")
