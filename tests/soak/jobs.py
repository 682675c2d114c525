"""Loops of jobs that have no runner, so that only their leases protect them."""

import time

from refcache.base.events import Work
from refcache.base.system.files import remove
from refcache.store import locks
from tests.soak.files import assert_whole, write_files
from tests.soak.shell import DEADLOCK_SECONDS


def own_checkouts(actor):
    """Someone's own, which no prune may empty or break."""
    machine, workspace = actor.machine, actor.machine.disk / actor.name
    while machine.going:
        if actor.chance.random() < 0.3 and workspace.exists():
            # The git of a killed checkout holds this lock for as long as it could write.
            with locks.directory(workspace, Work(), DEADLOCK_SECONDS):
                remove(workspace)
        if not actor.check_out(workspace):
            continue
        machine.once_there_is_room(write_files, workspace, ["build.o"])
        actor.refcache("release", workspace, kill=0.7)
        time.sleep(actor.chance.random())
        assert (workspace / "build.o").exists(), f"{workspace} was emptied"
        assert_whole(workspace)
        machine.counts.add("jobs checked")


def checkouts_in_a_job_workspace(actor):
    machine, workspace = actor.machine, actor.machine.disk / actor.name
    while machine.going:
        if actor.check_out(workspace, "--workspace", workspace):
            actor.build(workspace)
            actor.refcache("release", workspace, kill=0.5)
            actor.rest()


def plain_git_between_hooks(actor):
    machine, workspace = actor.machine, actor.machine.disk / actor.name
    machine.once_there_is_room(workspace.mkdir)
    left = set()
    while machine.going:
        # A hook that dies fails its job.
        if not actor.refcache("job", "start", workspace, kill=0.5):
            continue
        actor.assert_not_half_removed(workspace, left)
        while not actor.clone_with_plain_git(workspace):
            pass
        left = actor.build(workspace)
        actor.refcache("job", "end", workspace, kill=0.5)
        actor.rest()


def own_clones(actor):
    """Plain git with no hook, in a folder of someone's own. These are the cheapest kills."""
    machine, workspace = actor.machine, actor.machine.disk / actor.name
    machine.once_there_is_room(workspace.mkdir)
    while machine.going:
        if actor.clone_with_plain_git(workspace):
            actor.build(workspace)
