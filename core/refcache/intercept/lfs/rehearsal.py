"""Asks git-lfs which objects a `fetch` or a `pull` would download, without reaching the server.

Refs, path filters and `--recent` all change that list, and only git-lfs knows exactly how. So it runs the
same fetch with `answer_as_agent` as its transfer agent, which writes down each request and refuses it.
"""

from __future__ import annotations

import json
import os
import re
import sys

_FLAGS = ("--all", "-a", "--recent", "-r")
_OPTIONS_WITH_VALUE = ("--include", "--exclude", "-I", "-X")
_AGENT = "lfs.customtransfer.refcache"


def operands_of(arguments: list[str]) -> list[str] | None:
    """The remote and the refs. None if an option, such as `--prune`, makes a rehearsal unsafe or useless."""
    operands, words = [], iter(arguments)
    for word in words:
        if word in _OPTIONS_WITH_VALUE:
            next(words, None)
        elif not word.startswith("-"):
            operands.append(word)
        elif word not in _FLAGS and not word.startswith(("--include=", "--exclude=", "-I", "-X")):
            return None
    return operands


def objects_to_download(git_lfs: str, arguments: list[str], lfs_folder: str) -> dict[str, int]:
    """Map the id of each object that git-lfs would download to its size.

    `arguments` start with `fetch` or `pull`.
    """
    # The agent imports this module too, and needs none of these.
    import subprocess
    import tempfile

    from refcache.base.system.files import scan

    earlier_logs = {log.path for log in scan(f"{lfs_folder}/logs")}
    # git-lfs keeps an agent's output to itself, so the agent inherits a file with no name for its list.
    with tempfile.TemporaryFile(dir=lfs_folder) as requests:
        subprocess.run(
            [git_lfs, "fetch", *arguments[1:]],
            env=_environment(requests.fileno(), is_pull=arguments[0] == "pull"),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[requests.fileno()],
            check=False,
        )
        requests.seek(0)
        found = re.findall(rb"(?m)^([0-9a-f]{64}) ([1-9][0-9]*)$", requests.read())
    for log in {log.path for log in scan(f"{lfs_folder}/logs")} - earlier_logs:
        os.unlink(log)  # if git-lfs has crashed, the real run logs that again
    return {oid.decode(): int(size) for oid, size in found}


def _environment(list_descriptor: int, *, is_pull: bool) -> dict[str, str]:
    import shlex

    from refcache.git.environment import config_parameters
    from refcache.intercept.shells import python_words

    python, *words = python_words(__name__, f"m.answer_as_agent({list_descriptor})")
    settings = [
        ("lfs.url", "file:///refcache"),  # with an SSH remote, git-lfs would connect in spite of the agent
        ("lfs.standalonetransferagent", "refcache"),
        (f"{_AGENT}.path", python),
        (f"{_AGENT}.args", shlex.join(words)),
        (f"{_AGENT}.concurrent", "false"),
    ]
    if is_pull:
        settings.append(("lfs.fetchrecentalways", "false"))  # which only `fetch` obeys
    logs = ("GIT_TRACE", "GIT_LFS_PROGRESS")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(logs)}
    # In a partial clone, git would fetch the pointers that it lacks. The rehearsal fails instead.
    environment["GIT_ALLOW_PROTOCOL"] = "none"
    return environment | {"GIT_CONFIG_PARAMETERS": config_parameters(environment, settings)}


def answer_as_agent(list_descriptor: int) -> None:
    """Act as git-lfs's transfer agent: list each download request, and refuse it.

    The protocol is in git-lfs's docs/custom-transfers.md.
    """
    for line in sys.stdin:
        request, reply = json.loads(line), {}
        if request["event"] == "terminate":
            return
        if request["event"] == "download":
            os.write(list_descriptor, f"{request['oid']} {request['size']}\n".encode())
            reply = {"event": "complete", "oid": request["oid"], "error": {"code": 1, "message": "not now"}}
        print(json.dumps(reply), flush=True)
