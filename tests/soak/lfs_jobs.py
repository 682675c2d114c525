"""A loop of jobs that fetch over SSH and then get their LFS files, with plain git."""

import os
import re
import shlex
import time
from contextlib import closing, suppress

from refcache.base.system.files import remove
from refcache.base.urls import parse_url
from refcache.checkout.lfs import LFS_FILTER
from refcache.store.directory import Store
from refcache.store.layout import repository_key
from tests.soak.actor import NO_ROOM
from tests.soak.shell import all_of_them, processes_with, the_command, the_relay
from tests.support.machine import wait_for
from tests.support.repos import Upstream, git
from tests.support.sshd import SshServer

URL = "git@127.0.0.1:assets.git"
_FILTER = [word for key, value in LFS_FILTER for word in ("-c", f"{key}={value}")]
_VICTIMS = {"git": the_command, "our process": the_relay, "everything": all_of_them}


class _Assets:
    """A repository of LFS files, and the right content of each at every commit."""

    def __init__(self, server):
        self._server, self._files, self.files_at = server, {}, {}
        self._repo = Upstream(server.root / "assets.git", f"{server.url}/assets")
        config = f"[lfs]\nurl = {self._repo.url}/info/lfs\n"
        self._repo.commit({".gitattributes": "*.bin filter=lfs -text\n", ".lfsconfig": config})
        for number in range(8):
            self.push(number)

    def push(self, number):
        name, content = f"{number}.bin", os.urandom(200_000)
        self._files = self._files | {name: content}
        commit = self._repo.commit(
            {name: self._server.lfs_pointer(content)}, on="refs/staging", parent="main"
        )
        self.files_at[commit] = self._files
        self._repo.git("update-ref", "refs/heads/main", commit)


def _step(actor, sort, variables, *words):
    """Runs git, and now and then kills it or a part of it. Says whether it succeeded."""
    machine, shell, started = actor.machine, actor.shell, time.monotonic()
    mark, victim = f"SOAK_JOB={machine.server.server_port}-{actor.name}", actor.chance.choice(list(_VICTIMS))
    announcing = ["sh", "-c", f'echo {shell.announcement} >{shlex.quote(shell.pipe)}; exec "$@"', "sh"]
    ran = actor.run(sort, [*announcing, "env", mark, *variables, "git", *words], 0.5, _VICTIMS[victim])
    with suppress(AssertionError):
        wait_for(lambda: not processes_with(mark) or time.sleep(0.1), 60)
    assert processes_with(mark) == [], f"outlived {sort}, after a kill of {victim}: {ran}"
    if ran.status and ran.was_shot:
        machine.kills.add(sort)
    elif ran.status:
        assert machine.was_full_since(started) and re.search(NO_ROOM, ran.err), f"{sort}: {ran}"
        machine.counts.add("out of room")
        time.sleep(0.3)
    return ran.status == 0


def prepare(machine, stack):
    """Returns two loops of jobs, and one of pushes."""
    assets = _Assets(machine.server)
    sshd = stack.enter_context(closing(SshServer(machine.folder / "sshd", machine.server.root)))
    ssh = sshd.spying_client(machine.folder / "ssh-client")
    variables = [f"PATH={machine.git_folder}:{os.environ['PATH']}", f"GIT_SSH_COMMAND={ssh}"]

    def lfs_jobs(actor):
        workspace, chance = machine.disk / actor.name, actor.chance
        while machine.going:
            remove(workspace)
            clone = ["clone", "-qn", "--template=", *chance.choice([[], ["--depth=1"]]), URL, workspace]
            checkout, pull = ["checkout", "-qf", "main"], [*_FILTER, "lfs", "pull"]
            later = chance.choice([[[*_FILTER, *checkout]], [checkout, pull]])
            steps = [("a clone over SSH", clone), *(("LFS", ["-C", workspace, *words]) for words in later)]
            started = time.monotonic()
            if all(_step(actor, sort, variables, *words) for sort, words in steps):
                right = assets.files_at[git(workspace, "rev-parse", "HEAD")]
                # `git lfs pull` may exit with 0 although a full disk kept it from writing a file.
                if not machine.was_full_since(started):
                    assert {name: (workspace / name).read_bytes() for name in right} == right, workspace
                    machine.counts.add("LFS jobs checked")

    def lfs_pushes(actor):
        """The repository is pinned most of the time, or the prunes would leave nothing for a hit."""
        pin = Store(machine.cache).pins / repository_key(parse_url(URL).identity)
        while machine.going:
            assets.push(actor.chance.randrange(8))
            if actor.chance.random() < 0.8:
                machine.once_there_is_room(pin.touch)
            else:
                pin.unlink(missing_ok=True)
            machine.pause(3)
        pin.unlink(missing_ok=True)

    return [lfs_jobs, lfs_jobs, lfs_pushes]
