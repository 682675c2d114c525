"""Checking one workspace again without reading all the others.

Otherwise removing many would take quadratic time.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from refcache.base.system.users import JobUser

# Jenkins keeps a job's logins and scripts in `app@tmp` and `app@script`, and GitLab in `app.tmp`.
# A number, as in `app@2`, marks the workspace of another job.
_SIBLING_SUFFIX = re.compile(r"(?<=[^/])(@[A-Za-z][^/@]*|\.tmp)+$")


def main_folder(folder: str | Path) -> str:
    """The folder that a job builds in, given that one or any of the job's folders beside it."""
    return _SIBLING_SUFFIX.sub("", str(folder))


class Focus:
    """One workspace to check, and a map from each file read earlier to the workspace that it describes.

    Each such file is named after its workspace, so the map can't go out of date. Files that have appeared
    since then are always read.
    """

    def __init__(self, root: Path, workspace_of_file: Mapping[str, str], users: dict[JobUser, Path]) -> None:
        self.users = users  # of all workspaces
        self._root, self._workspace_of_file = f"{root}/", workspace_of_file
        main = main_folder(root)
        self._family = (f"{main}/", f"{main}@", f"{main}.tmp/")

    def skips(self, file: str) -> bool:
        """True unless the file may be about this workspace, or about one inside, around or beside it."""
        other = self._workspace_of_file.get(file)
        if other is None:
            return False
        return not (other.startswith(self._family) or self._root.startswith(other))
