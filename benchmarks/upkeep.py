"""Removing many workspaces, the watcher, and what looking for agents costs."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

from benchmarks.generate import fill_workspace
from benchmarks.jobs import run
from benchmarks.timing import REFCACHE, against, peak_memory, race, report
from tests.support.disks import df, ext4, fill
from tests.support.github_runner import FakeRunner, backdate
from tests.support.machine import wait_for
from tests.support.released import unpack_released

MB = 1_000_000
_REST_SECONDS = 120
# The real command, but with no pause between its rounds until it has done so many.
_HURRIED_WATCHER = """
import sys
from refcache.api.upkeep import watcher
from refcache.cli.main import run

rounds, start_round = 0, watcher.Watcher._start_round

def count(self, urgency):
    global rounds
    rounds += 1
    start_round(self, urgency)
    if rounds < int(sys.argv[1]):
        self._next_round = 0
    else:
        print(flush=True)

watcher.Watcher._start_round = count
run(["upkeep", "--watch", "--cache-dir", sys.argv[2]])
"""


class Upkeep:
    CASES = ("removal", "watcher_reaction", "watcher_at_rest", "other_agents")

    def __init__(self, jobs):
        self.jobs, self.rounds = jobs, jobs.rounds

    def _runner_with(self, count, folder=None):
        runner = FakeRunner((folder or self.jobs.fresh()) / "runner")
        for number in range(count):
            fill_workspace(workspace := runner.workspace(f"acme/app{number}", days=2 + number / 100), 20)
            backdate(workspace.parent, 2 + number / 100)
        return runner

    def removal(self):
        for count in (200, 500):

            def prune(count=count):
                rule = ["--older-than", "1d", "--include", "workspace", "--yes"]
                runner = self._runner_with(count).directory
                return [REFCACHE, "prune", *rule, "--runner", runner, "--cache-dir", self.jobs.fresh()]

            def plain(count=count):
                return ["rm", "-rf", *self._runner_with(count).work.glob("app*")]

            results = race({"refcache prune": prune, "rm -rf": plain}, min(self.rounds, 3))
            report(f"Removing {count} workspaces", results, {})
            extra = (results["refcache prune"].median - results["rm -rf"].median) / count * 1000
            print(f"  {'beyond rm -rf, for each':34} {extra:7.1f} ms {against(round(extra, 1), 20, ' ms')}")

    @contextmanager
    def _policy_on_own_disk(self):
        with ext4(self.jobs.fresh(), 300) as disk, closing(self._runner_with(50, disk)) as runner:
            for key, value in (("min-free", "100MB"), ("include", "all")):
                run(REFCACHE, "config", key, value, "--cache-dir", disk / "cache")
            runner.listen()
            yield disk, runner

    def watcher_reaction(self):
        times = []
        with self._policy_on_own_disk() as (disk, runner):
            command = [REFCACHE, "upkeep", "--watch", "--cache-dir", disk / "cache"]
            with subprocess.Popen(command, stderr=subprocess.DEVNULL) as watcher:
                for number in range(self.rounds):
                    idle = runner.workspace("acme/oldest", days=99, size=20 * MB)
                    time.sleep(3 + number / self.rounds)  # at each point between two of its looks
                    fill(disk, leaving=90 * MB)
                    began = time.perf_counter()
                    wait_for(lambda idle=idle: not (idle / "output").exists())
                    times.append(time.perf_counter() - began)
                    wait_for(lambda: df(disk) > 100 * MB)
                    (disk / "filler").unlink()
                watcher.terminate()
        print("\nFrom a disk below min-free to the watcher's first removal, with 50 workspaces")
        print(f"  {'median':34} {statistics.median(times):7.3f} s")
        print(f"  {'longest':34} {max(times):7.3f} s {against(max(times), 3, ' s')}")

    def watcher_at_rest(self):
        rounds = 1000
        with self._policy_on_own_disk() as (disk, _):
            command = [sys.executable, "-c", _HURRIED_WATCHER, str(rounds), disk / "cache"]
            with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as watcher:
                watcher.stdout.readline()
                time.sleep(5)
                before = _seconds_on_a_core(watcher.pid)
                time.sleep(_REST_SECONDS)
                looking = (_seconds_on_a_core(watcher.pid) - before) / _REST_SECONDS
                memory, each_round = peak_memory(watcher.pid) / MB, _seconds_of_children(watcher.pid) / rounds
                watcher.terminate()
        share = (looking + each_round / 600) * 100
        print(f"\nThe watcher at rest, after {rounds:,} rounds with 50 workspaces")
        print(f"  {'its looks':34} {looking * 100:7.3f} % of a core; each round takes {each_round:.2f} s")
        print(f"  {'with a round every 10 minutes':34} {share:7.3f} % {against(share, 0.1, '%')}")
        print(f"  {'peak memory':34} {memory:7.1f} MB {against(memory, 30, ' MB')}")

    def other_agents(self):
        """On a machine that has only GitHub's runner. Release 0.3 knew no other agent."""
        (released := self.jobs.fresh()).mkdir()
        programs = {"this release": [REFCACHE], "release 0.3": unpack_released(released, "0.3").program}
        subprocess.run([sys.executable, "-m", "compileall", "-q", released], check=True)
        looks, starts, ends = {}, {}, {}
        for name, program in programs.items():
            runner, cache = self._runner_with(10), self.jobs.fresh()
            run(*program, "setup", runner.directory, "--yes", "--include", "all", "--cache-dir", cache)
            run(*program, "config", "min-free", "1MB", "--cache-dir", cache)
            shell = ["env", f"GITHUB_WORKSPACE={runner.work}/app0/app0", "bash", "-e"]
            start, end = (
                [*shell, runner.directory / f".refcache/job-{stage}.sh"] for stage in ("start", "end")
            )
            looks[name] = lambda program=program, cache=cache: [*program, "disk", "--cache-dir", cache]
            starts[name] = lambda start=start: start
            ends[name] = lambda start=start, end=end: (run(*start), end)[1]
        for title, contenders in (("disk", looks), ("The start hook", starts), ("The end hook", ends)):
            results = race(contenders, self.rounds * 5)
            report(f"{title}, with 10 workspaces and include = all", results, {"release 0.3": 1.05})


def _seconds_on_a_core(pid):
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9


def _seconds_of_children(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
