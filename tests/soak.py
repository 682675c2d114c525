"""`make soak`: many jobs on one cache while everything that can go wrong does.

The seed fixes every choice, though not how the processes interleave.
"""

import argparse
import json
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from refcache.base.events import Work
from refcache.store import locks
from refcache.system.files import remove
from tests.support.intercepting import shell, wait_for_fillers
from tests.support.isolation import isolated_environment
from tests.support.machine import processes_mentioning, start
from tests.support.repos import Upstream, git
from tests.support.server import GitServer

REFS = ("refs/heads/main", "refs/heads/topic", "refs/pull/1/merge")
DEADLOCK_SECONDS = 240
DROPPED = "transfer closed|RPC failed|unable to access"
# Now and then the server cuts every try of one download. Going around the cache is right then.
CUT_EVERY_TIME = rf"warning: \S+ can't be reached \(({DROPPED}).*Checking out without the cache"


def working_files(workspace):
    found = set()
    for folder, folders, files in os.walk(workspace):
        folders[:] = [name for name in folders if name != ".git"]
        found.update(os.path.relpath(f"{folder}/{name}", workspace) for name in files)
    return found


def assert_whole(workspace):
    """Twice: an fsck may miss the new packs if a repack or a detach runs beside it."""
    with suppress(AssertionError):
        git(workspace, "fsck", "--no-dangling")
        return
    git(workspace, "fsck", "--no-dangling")


class Soak:
    def __init__(self, folder, seed, kills, jobs, minutes):
        self.folder, self.seed, self.kills, self.jobs = folder, seed, kills, jobs
        self.deadline = time.monotonic() + minutes * 60
        self.cache = folder / "cache"
        self.counts, self.problems = Counter(), []
        self.typical_seconds = 0.2 * jobs
        self.server = GitServer(folder / "upstream")
        self.repos = [Upstream(self.server.root / f"r{n}.git", f"{self.server.url}/r{n}") for n in range(3)]
        self.outside = folder / "outside"  # every job links to it
        self.outside.mkdir()
        (self.outside / "kept").write_text("kept")
        self.tips = {}  # (URL, ref): every commit that it has been at
        for repo in self.repos:
            repo.commit({f"dir{n % 9}/file{n}": f"{n}\n" * 200 for n in range(150)})
            repo.tag("root")
            for ref in REFS:
                self.tips[repo.url, ref] = [repo.commit(on=ref)]

    @property
    def going(self):
        return self.counts["killed"] < self.kills and not self.problems and time.monotonic() < self.deadline

    def run(self):
        drops = random.Random(self.seed)
        self.server.drop = lambda: drops.random() < 0.03 and not self.counts.update(["dropped connections"])
        self.variables = self.command(drops, "env")
        kinds = (self.work, self.work, self.work_in_a_job_workspace, self.work_with_plain_git)
        loops = [self.push, self.administer, self.administer, self.empty_workspaces]
        loops += (kinds[number % len(kinds)] for number in range(self.jobs))
        threads = [threading.Thread(target=self.guarded, args=(loop, n)) for n, loop in enumerate(loops)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        self.server.drop = lambda: False
        if self.counts["killed"] < self.kills and not self.problems:
            self.problems.append(f"ran out of time after {self.counts['killed']} kills")
        self.guarded(self.inspect_the_remains, 0)
        self.server.close()
        return self.problems

    def guarded(self, loop, number):
        try:
            loop(random.Random(f"{self.seed} {number}"), self.folder / f"ws{number}")
        except Exception as error:
            self.problems.append(f"{loop.__name__} {number}: {error!r}")

    def command(self, chance, *args, kill=0.0):
        """Returns what it printed, or None if it was killed or cut off."""
        started = time.monotonic()
        process = start(*args, "--cache-dir", self.cache, *([] if args[0] == "job" else ["--json"]))
        doomed = chance.random() < kill
        try:
            out, err = process.communicate(
                timeout=chance.uniform(0.2, 1) * self.typical_seconds if doomed else DEADLOCK_SECONDS
            )
        except subprocess.TimeoutExpired:
            process.kill()
            process.communicate()
            assert doomed, f"deadlock in {args}"
            self.counts["killed" if args[0] == "checkout" else "other commands killed"] += 1
            return None
        if args[0] == "checkout" and not doomed:
            self.typical_seconds += (time.monotonic() - started - self.typical_seconds) / 5
        if process.returncode == 1 and ("can't be reached" in err or "failed while sending" in err):
            self.counts["cut off"] += 1
            return None
        # No damage is injected, so a rebuild or any other bypass would mean that we caused some.
        bypassed = "without the cache" in re.sub(CUT_EVERY_TIME, "", err)
        assert process.returncode == 0 and "damaged" not in err and not bypassed, f"{args}: {err}{out}"
        self.counts[args[0]] += 1
        return json.loads(out or "true")

    def push(self, chance, _):
        while self.going:
            repo, ref = chance.choice(self.repos), chance.choice(REFS)
            files = {f"dir{chance.randrange(12)}/file{chance.randrange(150)}": chance.randbytes(20_000)}
            commit = repo.commit(files, on="refs/staging", parent="root" if chance.random() < 0.5 else ref)
            self.tips[repo.url, ref].append(commit)
            repo.git("update-ref", ref, commit)
            self.counts["pushes"] += 1
            time.sleep(0.7)

    def administer(self, chance, _):
        while self.going:
            borrowed = chance.choice(["keep", "detach"])
            commands = [
                ("prune", "--max-size", "0B", "--borrowed", borrowed, "--yes"),
                ("maintain",),
                ("snapshot", chance.choice(self.repos).url),
            ]
            self.command(chance, *chance.choice(commands), kill=0.2)

    def empty_workspaces(self, chance, _):
        while self.going:
            rule = chance.choice([("--older-than", "0s"), ("--older-than", "0s"), ("--max-size", "0B")])
            process = start("prune", *rule, "--workspaces", "--yes", "--cache-dir", self.cache)
            if chance.random() < 0.5:
                self.kill_during_removal(process)
            out, err = process.communicate(timeout=DEADLOCK_SECONDS)
            assert process.returncode in (0, -signal.SIGKILL), err + out

    def kill_during_removal(self, process):
        """Its bin is there from the first file that is moved out until the last is deleted."""
        before = set(self.cache.glob(".refcache/emptied/*"))
        while process.poll() is None:
            if set(self.cache.glob(".refcache/emptied/*")) - before:
                process.kill()
                self.counts["prunes killed during a removal"] += 1
                return
            time.sleep(0.005)

    def choose(self, chance):
        """A repository, a ref, and the commits that the ref has had lately."""
        # The last repository is seldom wanted, so that it does get evicted and cloned again.
        (repo,), ref = chance.choices(self.repos, [15, 15, 1]), chance.choice(REFS)
        return repo, ref, max(len(self.tips[repo.url, ref]) - 2, 0)

    def check_out(self, chance, workspace, *options):
        repo, ref, oldest = self.choose(chance)
        tips = self.tips[repo.url, ref]
        given = ["--commit", tips[oldest]] if chance.random() < 0.5 else []
        what = (repo.url, "--ref", ref, *given, "--path", workspace, *options)
        if result := self.command(chance, "checkout", *what, kill=0.6):
            assert result["commit"] in (given[1:] or tips[oldest:]), f"wrong commit in {workspace}"
            assert git(workspace, "rev-parse", "HEAD") == result["commit"]
            assert git(workspace, "status", "--porcelain", "--ignored") == "", f"wrong files in {workspace}"
            self.counts[result["cache"]] += 1
        return result

    def work(self, chance, workspace):
        """Someone's own checkout, which no prune may empty or break."""
        while self.going:
            if chance.random() < 0.3 and workspace.exists():
                # The git of a killed checkout holds this lock for as long as it could write.
                with locks.directory(workspace, Work(), DEADLOCK_SECONDS):
                    remove(workspace)
            if not self.check_out(chance, workspace):
                continue
            (workspace / "build.o").write_text("dirt")
            self.command(chance, "release", workspace, kill=0.1)
            time.sleep(chance.random())
            assert (workspace / "build.o").exists(), f"{workspace} was emptied"
            assert_whole(workspace)

    def build(self, chance, workspace):
        """The rest of a job. Returns the files that it leaves."""
        (workspace / "out").mkdir(exist_ok=True)
        for number in range(100):
            (workspace / f"out/{number}.o").write_text("built")
        (workspace / "out/outside").unlink(missing_ok=True)
        (workspace / "out/outside").symlink_to(self.outside)
        files = working_files(workspace)
        time.sleep(chance.random())
        assert working_files(workspace) == files, f"a job lost files in {workspace}"
        assert_whole(workspace)
        return files

    def work_in_a_job_workspace(self, chance, workspace):
        while self.going:
            if self.check_out(chance, workspace, "--workspace", workspace):
                self.build(chance, workspace)
                self.command(chance, "release", workspace)
                time.sleep(chance.random() * self.typical_seconds * 2)

    def work_with_plain_git(self, chance, workspace):
        """As on a runner that is set up: hooks around the job, and its fetch intercepted."""
        workspace.mkdir()
        left = set()
        while self.going:
            self.command(chance, "job", "start", workspace)
            assert working_files(workspace) in (left, set()), f"{workspace} was half removed"
            repo, ref, oldest = self.choose(chance)
            fetch = f"git init -q && git fetch -q {chance.choice(['', '--depth=1'])} {repo.url} {ref}"
            done = shell(f"{fetch} && git checkout -qf FETCH_HEAD", workspace, self.variables)
            # Plain git doesn't try again when the server drops a connection.
            if done.returncode and re.search(DROPPED, done.stderr):
                self.counts["plain fetches cut off"] += 1
            else:
                assert done.returncode == 0, done.stderr
                assert git(workspace, "rev-parse", "HEAD") in self.tips[repo.url, ref][oldest:]
                assert git(workspace, "status", "--porcelain", "--untracked-files=no") == ""
                self.counts["plain fetches"] += 1
            left = self.build(chance, workspace)
            self.command(chance, "job", "end", workspace)
            time.sleep(chance.random() * self.typical_seconds * 2)

    def inspect_the_remains(self, chance, _):
        time.sleep(1.5)
        wait_for_fillers(self.cache)
        assert working_files(self.outside) == {"kept"}
        assert processes_mentioning(f"{self.server.url}/") == [], "a git outlived its job"
        assert self.command(chance, "doctor", "--repair")["healthy"]
        findings = self.command(chance, "doctor")["findings"]
        assert [found for found in findings if found["verdict"] != "ok" and found["check"] != "git"] == []
        patterns = ("tmp_*", ".tmp-*", "*.lock", "*.keep", "staging/*", "trash/*", "activity/*", "emptied/*")
        assert [path for pattern in patterns for path in self.cache.rglob(pattern)] == []
        self.counts["evictions"] = self.command(chance, "stats")["evictions"]
        records = self.command(chance, "log")
        self.counts["workspaces emptied"] = sum(
            r["action"] == "remove" and "/ws" in r["path"] for r in records
        )
        self.counts["plain fetches served"] = sum(
            r["action"] == "fetch" and r["outcome"] in ("hit", "updated") for r in records
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("seed", 1), ("kills", 1000), ("jobs", 32), ("minutes", 45)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="refcache-soak-") as scratch:
        environment = isolated_environment(Path(scratch, "home"))
        os.environ.clear()
        os.environ.update(environment)
        soak = Soak(Path(scratch).resolve(), **vars(args))
        problems = soak.run()
    print(", ".join(f"{count:,} {name}" for name, count in sorted(soak.counts.items())))
    print("\n".join(problems) or "No problem found.")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
