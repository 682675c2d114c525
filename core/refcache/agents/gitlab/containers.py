"""The docker executor: its volumes and containers, and the edit to config.toml that caches its git."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from refcache.agents.agent import JobVolume
from refcache.agents.gitlab.daemons import parse_toml
from refcache.base.errors import InputError
from refcache.docker.objects import Container
from refcache.git.environment import SHIM_FOLDER

_LABEL = "com.gitlab.gitlab-runner."
# A volume's name ends in the MD5 of its mount point. Jobs can recreate only /builds and /cache. We go by the
# hash because a volume that the admin lists, such as /data, has the same labels.
_KIND_BY_HASH = {
    "c33bcaa1fd2c77edfc3893b41966cea8": "workspace",
    "3c3f060a0374fc8bc39395164f415a70": "job-cache",
}
SCRIPT_KEY, OLD_SCRIPT_KEY = "pre_get_sources_script", "pre_clone_script"
_ADDED = " # added by refcache"


def is_managed(labels: Mapping[str, str]) -> bool:
    return labels.get(f"{_LABEL}managed") == "true"


def volume_of(name: str, labels: Mapping[str, str]) -> JobVolume | None:
    kind = _KIND_BY_HASH.get(name.removesuffix("-protected")[-32:])
    if not (kind and is_managed(labels) and labels.get(f"{_LABEL}type") == "cache"):
        return None
    url, project = _project_of(labels)
    return JobVolume(kind, f"{project}, in Docker", url if kind == "workspace" else "")


def _project_of(labels: Mapping[str, str]) -> tuple[str, str]:
    """Its repository's URL, without any login, and its name."""
    found = re.fullmatch(
        r"(https?://)(?:[^/]*@)?([^/]+)/(.+?)/-/jobs/[0-9]+", labels.get(f"{_LABEL}job.url", "")
    )
    if not found:
        return "", f"project {labels.get(f'{_LABEL}project.id', '?')}"
    return f"{found[1]}{found[2]}/{found[3]}.git", found[3]


def job_name(container: Container) -> str:
    return f"{_project_of(container.labels)[1]} #{container.labels.get(f'{_LABEL}job.id', '?')}"


def timeout_of(container: Container) -> float | None:
    """Return the job's timeout in seconds. The label looks like 1h30m0s, and older runners don't set it."""
    parts = re.findall(r"([0-9]+)(?:\.[0-9]+)?([hms])(?!s)", container.labels.get(f"{_LABEL}job.timeout", ""))
    return sum(int(number) * {"h": 3600, "m": 60, "s": 1}[unit] for number, unit in parts) or None


def uses_docker(runner: Mapping[str, Any]) -> bool:
    return runner.get("executor") == "docker"


class ConfigEditor:
    """Adds our mounts and our line of script to each docker runner, and takes them out again.

    GitLab Runner sometimes rewrites the file without its comments, so we recognise our additions by their
    values.
    """

    def __init__(self, folder: Path) -> None:
        """`folder` is what the watcher serves."""
        if not re.fullmatch(r"[\w/.+@-]+", str(folder), re.ASCII):
            raise InputError(f"{folder} has a character that isn't allowed in a Docker volume or a script.")
        # One project's job must not be able to change the `git` that the next project's job runs.
        self._mounts = [f"{folder}/scripts:{folder}/scripts:ro", f"{folder}/claims:{folder}/claims"]
        # The command has no quotes, so that it is valid inside any kind of TOML string.
        self._command = (
            f"PATH={folder}/scripts/{SHIM_FOLDER}:$PATH REFCACHE_JOB=$CI_JOB_NAME; export REFCACHE_JOB; "
        )

    def is_in(self, runner: Mapping[str, Any]) -> bool:
        scripts = "".join(str(runner.get(key, "")) for key in (SCRIPT_KEY, OLD_SCRIPT_KEY))
        return self._command in scripts and self._mounts[0] in _volumes_of(runner)

    def without_ours(self, text: str) -> str:
        text = re.sub(rf"\r?\n[^\r\n]*{_ADDED}(?=\r?\n|\Z)", "", text).replace(self._command, "")
        for mount in self._mounts:
            text = re.sub(rf'"{re.escape(mount)}"(, ?)?', "", text)
        return text

    def with_ours(self, text: str, script_key: str) -> str:
        """Return the config with our additions.

        `script_key` is the key to use for a runner with no script yet.
        """
        text = self.without_ours(text)
        statements, expected = list(_statements(text)), copy.deepcopy(parse_toml(text))
        insertions: list[tuple[int, str]] = []
        for number, runner in enumerate(expected.get("runners", [])):
            if uses_docker(runner):
                own = [statement for statement in statements if statement.runner == number]
                key = next((key for key in (SCRIPT_KEY, OLD_SCRIPT_KEY) if key in runner), script_key)
                insertions += self._insertions(text, own, key, has_volumes=bool(_volumes_of(runner)))
                runner[key] = f"{self._command}{runner.get(key, '')}"
                runner.setdefault("docker", {})["volumes"] = [*self._mounts, *_volumes_of(runner)]
        for place, addition in sorted(insertions, reverse=True):
            text = text[:place] + addition + text[place:]
        with suppress(ValueError):
            if parse_toml(text) == expected:
                return text
        raise InputError(
            "refcache can't edit this config.toml without disturbing it.",
            "Give each docker runner a [runners.docker] section, as `gitlab-runner register` writes it.",
        )

    def _insertions(
        self, text: str, own: list[_Statement], key: str, *, has_volumes: bool
    ) -> Iterator[tuple[int, str]]:
        newline, mounts = (
            "\r\n" if "\r\n" in text else "\n",
            ", ".join(f'"{mount}"' for mount in self._mounts),
        )
        for table, name, opening, in_value, as_line in (
            ("runners", key, r"""(\"\"\"|''')(\r?\n)?|["']""", self._command, f'  {key} = "{self._command}"'),
            (
                "runners.docker",
                "volumes",
                r"\[",
                f"{mounts}, " if has_volumes else mounts,
                f"    volumes = [{mounts}]",
            ),
        ):
            in_table = [statement for statement in own if statement.table == table]
            setting = next((statement for statement in in_table if statement.key == name), None)
            value = setting and re.compile(rf"[^=]*=\s*(?:{opening})").match(text, setting.start)
            if value:
                yield value.end(), in_value
            elif in_table:
                yield in_table[0].end, newline + as_line + _ADDED


def _volumes_of(runner: Mapping[str, Any]) -> list[Any]:
    docker = runner.get("docker")
    volumes = docker.get("volumes") if isinstance(docker, dict) else None
    return volumes if isinstance(volumes, list) else []


class _Statement(NamedTuple):
    """A table's header, or a key with its whole value."""

    runner: int  # counted from 0, and -1 before the first
    table: str
    key: str  # empty for a header
    start: int
    end: int  # before its last line break


def _statements(text: str) -> Iterator[_Statement]:
    """Split TOML text into statements.

    Each statement is the shortest run of lines that is valid TOML, so a value may contain any text.
    """
    runner, table, start = -1, "", 0
    for line in re.finditer(r"[^\n]*\n|[^\n]+", text):
        chunk = text[start : line.end()]
        try:
            parsed = parse_toml(chunk)
        except ValueError:
            continue
        header = re.match(r"\ufeff?\s*\[+([^\]]*)\]", chunk)
        if header:
            table = re.sub(r"""[\s"']""", "", header[1])
            if table == "runners":
                runner += 1
        if parsed:
            key = "" if header else next(iter(parsed))
            yield _Statement(runner, table, key, start, start + len(chunk.rstrip("\r\n")))
        start = line.end()
