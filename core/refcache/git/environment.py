"""Git's environment: the job's own, without variables that would mislead git or reveal a secret."""

from __future__ import annotations

import os
from collections.abc import Iterable

# The folders through which plain git reaches the cache: one for PATH, and one for GIT_EXEC_PATH.
SHIM_FOLDER = "refcache-bin"
EXEC_FOLDER = "refcache-git-core"
THEIR_EXEC_PATH = "REFCACHE_GIT_EXEC_PATH"  # what GIT_EXEC_PATH would be without us
_DROPPED = (
    # These name another repository, or a part of one.
    "GIT_DIR",
    "GIT_COMMON_DIR",
    "GIT_WORK_TREE",
    "GIT_IMPLICIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_QUARANTINE_PATH",
    "GIT_NAMESPACE",
    "GIT_GRAFT_FILE",
    "GIT_SHALLOW_FILE",
    "GIT_REPLACE_REF_BASE",
    "GIT_REFERENCE_BACKEND",
    "GIT_ATTR_SOURCE",
    "GIT_PREFIX",
    "GIT_INTERNAL_SUPER_PREFIX",
    "GIT_CONFIG",  # `git config` alone would read this file, in place of all others
    # These change what our arguments mean.
    "GIT_LITERAL_PATHSPECS",
    "GIT_ICASE_PATHSPECS",
    # These print or hold a secret.
    "GIT_CURL_VERBOSE",
    "GIT_TRANSFER_TRACE",
    "REFCACHE_TOKEN",
)
_DROPPED_PREFIXES = ("GIT_TRACE", "INPUT_")
# These are made absolute, since we run git in other directories than the job's.
_PATHS = ("GIT_CONFIG_GLOBAL", "GIT_CONFIG_SYSTEM", "GIT_SSL_CAINFO", "GIT_SSL_CAPATH", "GIT_EXEC_PATH")
_PROGRAMS = ("GIT_ASKPASS", "SSH_ASKPASS", "GIT_SSH")
_OURS = {
    "LC_ALL": "C",
    "GIT_TERMINAL_PROMPT": "0",
    "GCM_INTERACTIVE": "never",
    "GIT_DEFAULT_REF_FORMAT": "files",
    "GIT_NO_REPLACE_OBJECTS": "1",
    "GIT_LFS_FORCE_PROGRESS": "1",
    # Set to 0 and not just dropped, since git's config can turn them on too.
    "GIT_TRACE2": "0",
    "GIT_TRACE2_EVENT": "0",
    "GIT_TRACE2_PERF": "0",
}


def job_environment() -> dict[str, str]:
    env = {
        name: value
        for name, value in os.environ.items()
        if name not in _DROPPED and not name.startswith(_DROPPED_PREFIXES)
    }
    for name in (*_PATHS, *_PROGRAMS):
        if env.get(name) and (name in _PATHS or "/" in env[name]):
            env[name] = os.path.abspath(env[name])
    if SHIM_FOLDER in env.get("PATH", ""):
        env["PATH"] = without_shims(env["PATH"]) or env["PATH"]
    return env


def without_shims(path: str) -> str:
    """A value of PATH without refcache's folders."""
    return ":".join(entry for entry in path.split(":") if not entry.rstrip("/").endswith(f"/{SHIM_FOLDER}"))


def git_environment(config: Iterable[tuple[str, str]], *, runs_as_the_job: bool) -> dict[str, str]:
    env = job_environment() | ({} if runs_as_the_job else _OURS)
    if env.get("GIT_EXEC_PATH", "").endswith(EXEC_FOLDER) and not runs_as_the_job:
        env["GIT_EXEC_PATH"] = env.get(THEIR_EXEC_PATH, "")
    if allowed := env.get("GIT_ALLOW_PROTOCOL"):  # this outranks our protocol.ext.allow
        env["GIT_ALLOW_PROTOCOL"] = ":".join(name for name in allowed.split(":") if name != "ext")
    env["GIT_CONFIG_PARAMETERS"] = config_parameters(env, config)
    return env


def config_parameters(env: dict[str, str], config: Iterable[tuple[str, str]]) -> str:
    """The value of GIT_CONFIG_PARAMETERS, with these settings added.

    This is the variable behind `git -c`. Using it keeps secrets out of git's arguments. GIT_CONFIG_COUNT
    would need git 2.31.
    """
    settings = (env.get("GIT_CONFIG_PARAMETERS", "").strip(), *(_parameter(*pair) for pair in config))
    return " ".join(filter(None, settings))


def _parameter(key: str, value: str) -> str:
    # Only git 2.31 and later know the form that allows `=` in a key.
    return f"{_quote(key)}={_quote(value)}" if "=" in key else _quote(f"{key}={value}")


def _quote(text: str) -> str:
    return "'" + text.replace("'", "'\\''") + "'"
