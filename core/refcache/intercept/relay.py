"""Stands in for git's HTTP helper or for ssh. Scripts on users' machines name this module."""

from __future__ import annotations

import os
import sys

from refcache.intercept.conversation import relay_between
from refcache.intercept.host import SSH_URL, HostSide
from refcache.intercept.packets import Pipes

FAILED = 121  # on any other status, release 0.2's script would start the real helper too
_SHIM_FOLDER = "/refcache-bin/"


def main() -> None:
    """Run the relay. The arguments are the cache, the launcher's folder and the real helper's command.

    The script passes the job's stderr as file descriptor 9.
    """
    os.dup2(9, 2)
    os.close(9)
    cache_dir, exec_folder, *command = sys.argv[1:]
    ssh_url = os.environ.get(SSH_URL)
    host, status = HostSide(command, is_ssh=bool(ssh_url)), FAILED
    helper = host.start_helper()
    try:
        relay_between(cache_dir, ssh_url or command[-1], Pipes(0, 1), helper, host=host)
        ended = host.await_helper()
        status = ended if ended == 0 or (ssh_url and ended > 0) else FAILED
        if not ssh_url and _SHIM_FOLDER not in exec_folder and "refcache.intercept.fetch" in sys.modules:
            _follow_git(exec_folder, cache_dir)
    except Exception as error:
        host.end_helper()
        # This is imported here, because an import at the top would slow down every push.
        from refcache.base.errors import explain_fault

        print(f"refcache: {explain_fault(error, 'the relay', cache_dir)}", file=sys.stderr, flush=True)
    finally:
        host.forget_trace()
        os._exit(status)


def _follow_git(exec_folder: str, cache_dir: str) -> None:
    """A folder that is the job's GIT_EXEC_PATH needs a name for each program that a new git brings."""
    from pathlib import Path

    from refcache.base.errors import surviving_faults

    with surviving_faults("the relay", cache_dir):
        from refcache.intercept.exec_path import follow_git

        follow_git(Path(exec_folder))
