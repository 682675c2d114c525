"""Finds the repository that a fetch over SSH is for.

Git names it to its HTTP helper in GIT_DIR, but hides that variable from ssh. So we read the command line of
the git that is above us. A pack that is put into the wrong repository would fail the job, so any doubt means
"unknown". The job then gets its pack through the pipe, which is only slower.
"""

from __future__ import annotations

import os

_MOST_ANCESTORS = 8  # shells and wrappers between git and us
_GIT_OPTIONS_WITH_VALUE = ("-C", "-c")
_GIT_FLAGS = ("--no-pager", "-P", "--no-optional-locks", "--no-replace-objects", "--no-advice")
_CLONE_OPTIONS_WITH_VALUE = (
    *("-o", "-b", "-u", "-j", "-c", "--origin", "--branch", "--upload-pack", "--jobs", "--config"),
    *("--reference", "--reference-if-able", "--separate-git-dir", "--template", "--server-option"),
    *("--depth", "--shallow-since", "--shallow-exclude", "--filter", "--ref-format", "--bundle-uri"),
    "--revision",
)
# With these, objects belong somewhere else than in the repository's own folder.
_RELOCATING_VARIABLES = ("GIT_OBJECT_DIRECTORY", "GIT_COMMON_DIR", "GIT_QUARANTINE_PATH", "GIT_WORK_TREE")
# With these settings, git must index a pack itself. `git -c` hides them from ssh too.
_INDEXING_SETTINGS = ("fsck", "promisor", "sharedrepository", "partialclone", "compatobject", "include")


def variables_of(process: int | str) -> dict[str, str]:
    """The environment that a process started with. It needs Linux."""
    pairs = (word.partition("=") for word in _words_in(f"/proc/{process}/environ"))
    return {name: value for name, has_value, value in pairs if name and has_value}


def _words_in(path: str) -> list[str]:
    with open(path, "rb") as file:
        return os.fsdecode(file.read()).split("\0")[:-1]


def git_dir_of_caller() -> str:
    """The git directory of the git process that started us, or an empty string if it is unknown."""
    try:
        process = os.getppid()
        for _ in range(_MOST_ANCESTORS):
            if os.path.basename(os.readlink(f"/proc/{process}/exe")) == "git":
                arguments = _words_in(f"/proc/{process}/cmdline")[1:]
                return _git_dir(arguments, variables_of(process), os.readlink(f"/proc/{process}/cwd"))
            with open(f"/proc/{process}/status", "rb") as status:
                process = int(status.read().partition(b"\nPPid:")[2].split()[0])
    except (OSError, IndexError):
        pass
    return ""


def _git_dir(arguments: list[str], variables: dict[str, str], folder: str) -> str:
    """`folder` is git's working directory. By now it has followed `-C`, and gone to its work tree's top."""
    settings = [value for name, value in variables.items() if name.startswith("GIT_CONFIG")]
    while arguments[0] in (*_GIT_OPTIONS_WITH_VALUE, *_GIT_FLAGS):
        if arguments[0] == "-c":
            settings.append(arguments[1])
        arguments = arguments[2 if arguments[0] in _GIT_OPTIONS_WITH_VALUE else 1 :]
    if any(name in variables for name in _RELOCATING_VARIABLES):
        return ""
    if any(word in setting.lower() for setting in settings for word in _INDEXING_SETTINGS):
        return ""
    if arguments[0] == "clone" and (target := _clone_target(arguments[1:])):
        return _git_dir_in(os.path.join(folder, target))
    if arguments[0] == "fetch":
        named = variables.get("GIT_DIR", ".git")
        if named == ".git":
            return _git_dir_in(folder)
        return named if os.path.isabs(named) and os.path.isdir(named) else ""
    return ""


def _clone_target(arguments: list[str]) -> str:
    """The folder that `git clone` makes with these arguments."""
    operands: list[str] = []
    is_bare, words = False, iter(arguments)
    for word in words:
        if word == "--":
            operands.extend(words)
        elif not word.startswith("-"):
            operands.append(word)
        elif word in _CLONE_OPTIONS_WITH_VALUE:
            next(words, None)
        elif word in ("--bare", "--mirror"):
            is_bare = True
        elif not _is_whole_option(word):
            return ""
    if len(operands) != 1:
        return operands[1] if len(operands) == 2 else ""
    name = operands[0].replace(":", "/").rstrip("/").rpartition("/")[2].removesuffix(".git")
    is_plain = name[:1].isalpha() and all(letter.isalnum() or letter in "._-" for letter in name)
    return name + (".git" if is_bare else "") if is_plain else ""


def _is_whole_option(word: str) -> bool:
    """Whether this option certainly takes no value from the next argument.

    Git accepts abbreviated option names, so a prefix of an option that matters to us doesn't count.
    """
    if not word.startswith("--"):
        return word[:2] in _CLONE_OPTIONS_WITH_VALUE or set(word[1:]) <= set("qvnls46")
    significant = (*_CLONE_OPTIONS_WITH_VALUE, "--bare", "--mirror", "--no-bare", "--no-mirror")
    return not any(option.startswith(word) for option in significant)


def _git_dir_in(folder: str) -> str:
    """Find the git directory of `folder`, which is the top of a work tree or a bare repository."""
    git_dir = f"{folder}/.git"
    if os.path.isfile(git_dir):  # a submodule's or a linked work tree's, which names the real one
        with open(git_dir, "rb") as file:
            git_dir = os.path.join(folder, os.fsdecode(file.read()).removeprefix("gitdir: ").rstrip("\n"))
    elif not os.path.isdir(git_dir):
        git_dir = folder
    return git_dir if os.path.isfile(f"{git_dir}/HEAD") else ""
