"""Finding, measuring and planning, and what they cost a job."""

import random
import shutil
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.generate import fill_home, fill_workspace
from benchmarks.jobs import run
from benchmarks.timing import REFCACHE, against, race, report
from refcache import Disk, DiskItem, DiskReport, FreeSpace, Rule, item_kinds, plan_prune
from refcache.base.units import DAY
from tests.support.disks import ext4
from tests.support.github_runner import FakeRunner
from tests.support.released import unpack_released


class Disks:
    CASES = ("planning", "hooks", "pointers", "measuring", "build_output", "measuring_millions")

    def __init__(self, jobs):
        self.jobs, self.rounds = jobs, jobs.rounds

    def planning(self):
        chance, kinds = random.Random(1), item_kinds()
        sizes = [chance.randrange(10**8) for _ in range(10_000)]
        items = tuple(
            DiskItem(
                kind=chance.choice([name for name, kind in kinds.items() if not kind.inside]),
                key=str(number),
                name=str(number),
                disk="/",
                path=Path(f"/items/{number}"),
                size_bytes=size,
                freeable_bytes=size,
                last_accessed=chance.uniform(0, 60 * DAY),
            )
            for number, size in enumerate(sizes)
        )
        disk = Disk("/", sum(sizes), sum(sizes), 0)
        found = DiskReport(Path("/cache"), "/", (disk,), items, kinds, 60 * DAY)
        print("\nA plan over 10,000 items")
        for share in (20, 100):
            rule, times = Rule(min_free=FreeSpace(share, True), include=("all",)), []
            for _ in range(self.rounds):
                began = time.perf_counter()
                plan = plan_prune(found, rule)
                times.append(time.perf_counter() - began)
            took = statistics.median(times)
            print(
                f"  {f'{share}% free, {len(plan.removed):,} go':34} {took:7.3f} s {against(took, 0.1, ' s')}"
            )

    def hooks(self):
        (released := self.jobs.fresh()).mkdir()
        programs = {"this release": [REFCACHE], "release 0.2": unpack_released(released, "0.2").program}
        starts, ends = {}, {}
        for name, program in programs.items():
            runner, cache = FakeRunner(self.jobs.fresh()), self.jobs.fresh()
            workspace = runner.workspace("acme/app")
            run(*program, "setup", runner.directory, "--yes", "--cache-dir", cache)
            run(*program, "config", "min-free", "1MB", "--cache-dir", cache)
            shell = ["env", f"GITHUB_WORKSPACE={workspace}", "bash", "-e"]
            start, end = (
                [*shell, runner.directory / f".refcache/job-{stage}.sh"] for stage in ("start", "end")
            )
            starts[name] = lambda start=start: start
            ends[name] = lambda start=start, end=end: (run(*start), end)[1]
        subprocess.run([sys.executable, "-m", "compileall", "-q", released], check=True)
        report("The start hook, with room on the disk", race(starts, self.rounds * 5), {"release 0.2": 1})
        report("The end hook, which runs the policy", race(ends, self.rounds * 5), {"release 0.2": 1})

    def pointers(self):
        """Only a home with no package cache in it is searched whole, so this is the worst case."""
        runner, cache = FakeRunner((home := self.jobs.fresh()) / "runner"), self.jobs.fresh()
        (runner.directory / ".env").write_text(f"HOME={home}\n")
        runner.workspace("acme/app")
        fill_home(home, 200_000)
        run(REFCACHE, "config", "runners", runner.directory, "--cache-dir", cache)
        plan = [
            REFCACHE,
            "prune",
            "--dry-run",
            "--include",
            "workspace",
            "--cache-dir",
            cache,
            "--older-than",
        ]
        contenders = {
            "a plan that takes a workspace": lambda: [*plan, "1d"],
            "a plan that takes nothing": lambda: [*plan, "30d"],
            "find -type l": lambda: ["find", home, "-type", "l"],
        }
        report("A home of 200,000 files", results := race(contenders, self.rounds), {})
        searching, idle, _ = (result.median for result in results.values())
        print(f"  {'the search adds':34} {searching - idle:7.3f} s {against(searching - idle, 1, ' s')}")

    def _runner_with(self, folder, files):
        """Returns the command that measures it, and its workspace."""
        runner, cache = FakeRunner(folder / "runner"), folder / "cache"
        fill_workspace(workspace := runner.workspace("acme/app"), files)
        run(REFCACHE, "config", "runners", runner.directory, "--cache-dir", cache)
        # Otherwise refcache would find the runners of other contenders too, and measure them all.
        return ["env", f"REFCACHE_ONLY_UNDER={folder}", REFCACHE, "disk", "--cache-dir", cache], workspace

    def measuring(self):
        look, workspace = self._runner_with(self.jobs.fresh(), 400_000)
        contenders = {
            "refcache disk --measure": lambda: [*look, "--measure"],
            "du -s": lambda: ["du", "-s", workspace],
        }
        if shutil.which("gdu"):
            contenders["gdu"] = lambda: [
                "gdu",
                "--non-interactive",
                "--no-progress",
                "--summarize",
                workspace,
            ]
        contenders["a second look"] = lambda: look
        report("A workspace of 400,000 files", race(contenders, self.rounds), {"du -s": 1, "gdu": 1})

    def build_output(self):
        """Git can't list the output of a checkout that has no index, so without one it is only walked."""
        for tracked, built in ((20_000, 180_000), (100_000, 0)):
            look, workspace = self._runner_with(self.jobs.fresh(), tracked)
            run("git", "init", "-q", workspace)
            run("git", "-C", workspace, "add", ".")
            (workspace / "build").mkdir()
            fill_workspace(workspace / "build", built)
            index, hidden = workspace / ".git/index", workspace / ".git/hidden"

            def measure(source, target, look=look):
                if source.exists():
                    source.rename(target)
                return [*look, "--measure"]

            contenders = {
                "with its build output": partial(measure, hidden, index),
                "without": partial(measure, index, hidden),
            }
            title = f"Measuring {tracked:,} tracked and {built:,} built files"
            report(title, race(contenders, self.rounds), {"without": 1.3})

    def measuring_millions(self):
        with ext4(self.jobs.fresh(), 4000, inodes=5_000_000) as disk:
            looks = {
                f"{files:,} files": self._runner_with(disk / str(files), files)[0]
                for files in (4_000_000, 400_000)
            }
            results = race({name: lambda look=look: [*look, "--measure"] for name, look in looks.items()}, 2)
        report("Ten times the files", results, {"400,000 files": 10})
        ours = results["4,000,000 files"]
        peak = (ours.own_memory + 2 * ours.largest_memory) / 1e6
        print(f"  {'our process and two readers':34} {peak:5.0f} MB {against(peak, 200, ' MB')}")
