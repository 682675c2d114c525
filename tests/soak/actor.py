"""The commands that a job or an admin runs, each checked unless it was killed."""

import json
import os
import re
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from refcache.base.system.files import remove
from tests.soak.files import assert_whole, working_files, write_files
from tests.soak.machine import REFS
from tests.soak.shell import KILLED, all_of_them, processes_with, the_command, the_relay
from tests.support.machine import REFCACHE, wait_for
from tests.support.repos import git

ANNOUNCING = Path(__file__).with_name("announcing.py")
DROPPED = "transfer closed|RPC failed|unable to access"
# Now and then the server cuts every try of one download. Going around the cache is right then.
CUT_EVERY_TIME = rf"warning: \S+ can't be reached \(({DROPPED}).*Checking out without the cache"
# Git doesn't always name the cause. This excuses only a command that ran while the disk was full.
NO_ROOM = (
    r"(?i)no space left|disk (\S+ )*is full|out of diskspace|(unable to|failed to|couldn't) write"
    r"|couldn't close '\S+\.lock'|unable to create directory"
    # All that is said when git-lfs can't make an object's folder, without refcache too.
    r"|git-lfs filter-process died of signal 15"
)
# Plain `git status` rewrites the index, and dies if the disk is full just then.
STATUS = ("--no-optional-locks", "status", "--porcelain")
GIT_VICTIMS = {"plain git": the_command, "relay": the_relay, "plain git with its relay": all_of_them}


class Actor:
    def __init__(self, machine, chance, name, shell):
        self.machine, self.chance, self.name, self.shell = machine, chance, name, shell

    def run(self, sort, words, kill, victims=the_command):
        typical = self.machine.typical_seconds
        doomed = self.machine.going and self.chance.random() < kill
        ran = self.shell.run(words, self.chance.random() * typical.get(sort, 1) if doomed else None, victims)
        if not doomed and ran.worked_seconds:
            # Near the median, which a few long waits for a lock don't move.
            known = typical.get(sort, ran.worked_seconds)
            typical[sort] = known * 1.2 if ran.worked_seconds > known else known / 1.2
        return ran

    def announced(self, stage, *args):
        """A refcache command that tells the shell when it reaches this stage."""
        told = (self.shell.pipe, self.shell.announcement, self.machine.disk, stage)
        return [sys.executable, ANNOUNCING, *told, REFCACHE, *args]

    def refcache(self, *args, kill=0.0, stage="work"):
        """Returns what it printed, or None if it was killed, cut off or out of room."""
        machine, started = self.machine, time.monotonic()
        sort = " ".join(args[:2]) if args[0] == "job" else args[0]
        sort += " during a removal" if stage == "removal" else ""
        flags = ["--cache-dir", machine.cache, *([] if args[0] == "job" else ["--json"])]
        status, out, err, _, was_shot = self.run(sort, self.announced(stage, *args, *flags), kill)
        failures = re.findall(r'"reason": "failed[^"]*', out)
        full = ", with the disk full" * machine.was_full_since(started)
        told = f"{args}: exit {status}{full}\n{err}{failures or out[:3000]}"
        # No damage is injected, so a rebuild or any other bypass would mean that we caused some.
        assert "Traceback" not in err and "a bug in" not in err and "damaged" not in err, told
        if was_shot and status == KILLED:
            return machine.kills.add(sort)
        if status == 1 and ("can't be reached" in err or "failed while sending" in err):
            return machine.counts.add("cut off")
        no_room = machine.was_full_since(started) and re.search(NO_ROOM, err + out)
        if no_room and status and args[0] in ("checkout", "snapshot", "maintain"):
            return machine.counts.add("out of room")
        assert status == 0, told
        assert no_room or "without the cache" not in re.sub(CUT_EVERY_TIME, "", err), told
        assert "did not note" not in err, told
        machine.counts.add(sort.removesuffix(" during a removal"))
        if sort == "job start" and re.search("(?m)^refcache: ", err):
            machine.counts.add("job starts that made room")
        return json.loads(out or "true")

    def rest(self):
        """Between jobs, and often for long enough that a prune gets to what they left."""
        self.machine.pause(self.chance.random() * 4 * self.machine.typical_seconds.get("prune", 5))

    def _choose(self, repos, weights):
        """A repository, a ref, and the first of the commits that the ref has had lately."""
        (repo,), ref = self.chance.choices(repos, weights), self.chance.choice(REFS)
        return repo, ref, max(len(self.machine.tips[repo.url, ref]) - 2, 0)

    def check_out(self, workspace, *options):
        # The last repository is seldom wanted, so that it does get evicted and cloned again.
        repo, ref, oldest = self._choose(self.machine.mirrored, [15, 15, 1])
        tips = self.machine.tips[repo.url, ref]
        given = ["--commit", tips[oldest]] if self.chance.random() < 0.5 else []
        what = (repo.url, "--ref", ref, *given, "--path", workspace, *options)
        if result := self.refcache("checkout", *what, kill=0.92):
            assert result["commit"] in (given[1:] or tips[oldest:]), f"wrong commit in {workspace}"
            assert git(workspace, "rev-parse", "HEAD") == result["commit"]
            assert git(workspace, *STATUS, "--ignored") == "", f"wrong files in {workspace}"
            self.machine.counts.add(f"checkout {result['cache']}")
        return result

    def clone_with_plain_git(self, workspace):
        """With the `git` on a job's PATH, into an empty workspace: a reused one goes without the cache."""
        machine, started = self.machine, time.monotonic()
        repo, ref, oldest = self._choose(machine.repos, [5, 5, 1, 10])
        depth = ["--depth=1"] if repo is machine.only_shallow or self.chance.random() < 0.5 else []
        for part in workspace.iterdir():
            remove(part)
        plain_git = ["env", f"PATH={machine.git_folder}:{os.environ['PATH']}", "git", "-C", workspace]
        ran = self.shell.run(["git", "init", "-q", "--template=", workspace])
        if ran.status == 0:
            ran = self._fetch([*plain_git, "fetch", "-q", *depth, repo.url, ref])
            if ran is None:
                return False
        if ran.status == 0:
            ran = self.shell.run([*plain_git, "checkout", "-qf", "FETCH_HEAD"])
        # Plain git doesn't try again when the server drops a connection.
        if ran.status and re.search(DROPPED, ran.err):
            return machine.counts.add("plain fetches cut off")
        if ran.status and machine.was_full_since(started) and re.search(NO_ROOM, ran.err):
            time.sleep(0.3)
            return machine.counts.add("out of room")
        assert ran.status == 0, f"plain git in {workspace}: {ran}"
        assert git(workspace, "rev-parse", "HEAD") in machine.tips[repo.url, ref][oldest:]
        assert git(workspace, *STATUS) == "", f"wrong files in {workspace}"
        machine.counts.add("plain fetches")
        return True

    def _fetch(self, words):
        """None if a kill ended it. Its work begins with its first request."""
        agent = f"git/{self.machine.server.server_port}-{self.name}"
        self.machine.on_request[agent] = partial(_announce, self.shell.pipe, self.shell.announcement)
        sort, variable = self.chance.choice(list(GIT_VICTIMS)), f"GIT_HTTP_USER_AGENT={agent}"
        ran = self.run("fetch", [words[0], variable, *words[1:]], 0.95, GIT_VICTIMS[sort])
        with suppress(AssertionError):
            wait_for(lambda: not processes_with(variable) or time.sleep(0.1), 60)
        assert processes_with(variable) == [], f"outlived a fetch, after a kill of {sort}: {ran}"
        return self.machine.kills.add(sort) if ran.was_shot and ran.status else ran

    def assert_not_half_removed(self, workspace, left):
        """Of the files that the last job `left`, a prune may take all, or all of the build output."""
        found, checked_out = working_files(workspace), {name for name in left if not name.startswith("out/")}
        lost = sorted(left - found)
        assert found in (left, checked_out, set()), f"{workspace} was half removed: {len(lost)}, {lost[:20]}"
        if lost and not found:
            self.machine.counts.add("workspaces found removed")
        if found and lost:
            assert git(workspace, *STATUS) == "", f"{workspace} lost more than its build output"
            self.machine.counts.add("clones found without their build output")

    def build(self, workspace):
        """The rest of a job. Returns the files that it leaves."""
        outputs = [f"out/{number}.o" for number in range(100)]
        self.machine.once_there_is_room(write_files, workspace, outputs)
        (link := workspace / "out/outside").unlink(missing_ok=True)
        self.machine.once_there_is_room(link.symlink_to, self.machine.outside)
        files = working_files(workspace)
        assert files >= {"dir0/file0", *outputs}, f"a job lost files in {workspace}"
        time.sleep(self.chance.random())
        assert working_files(workspace) == files, f"a job lost files in {workspace}"
        assert_whole(workspace)
        self.machine.counts.add("jobs checked")
        return files


def _announce(pipe, line):
    with suppress(OSError):
        Path(pipe).write_text(f"{line}\n")
