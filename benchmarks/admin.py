"""What an admin waits for on a large cache."""

import statistics
import subprocess
import sys
import time
from functools import cached_property

from benchmarks.generate import fill_history, generate_cache, long_repository
from benchmarks.jobs import run
from benchmarks.timing import REFCACHE, against, race, report
from refcache.base.units import format_size

# Runs a command, and prints the seconds that it spent around the checkout itself, imports included.
_TIMING_THE_RECORDS = """
import sys, time
import refcache.checkout.run as inner
from refcache import Cache
from refcache.cli.main import run

spent = []
def timed(function):
    def wrapper(*args, **options):
        began = time.perf_counter()
        result = function(*args, **options)
        spent.append(time.perf_counter() - began)
        return result
    return wrapper
inner.checkout, Cache.checkout = timed(inner.checkout), timed(Cache.checkout)
run(sys.argv[1:])
print(spent[1] - spent[0])
"""


class Admin:
    CASES = ("inventory", "history", "recording", "largest")

    def __init__(self, folder, rounds, jobs):
        self.folder, self.rounds, self.jobs = folder, rounds, jobs

    @cached_property
    def large(self):
        return generate_cache(self.folder / "large", 10_000)

    def inventory(self):
        small = generate_cache(self.folder / "small", 1000)
        for command in (["list"], ["list", "--json"], ["prune", "--older-than", "30d", "--dry-run"]):
            contenders = {
                "refcache": lambda command=command: [REFCACHE, *command, "--cache-dir", self.large],
                "du -s": lambda: ["du", "-s", self.large],
                "1,000 entries": lambda command=command: [REFCACHE, *command, "--cache-dir", small],
            }
            report(
                f"{' '.join(command)}, 10,000 entries",
                race(contenders, self.rounds),
                {"du -s": 1, "1,000 entries": 10},
            )

    def history(self):
        records, size = fill_history(cache := generate_cache(self.jobs.fresh(), 10))
        print(f"\nlog, on {records:,} records in {format_size(size)}")
        for options in (["--limit", "50"], ["--failed"], ["--filter", "nightly"], ["repo7", "--limit", "50"]):
            command = [REFCACHE, "log", *options, "--cache-dir", cache]
            took = race({"log": lambda command=command: command}, self.rounds)["log"].median * 1000
            print(f"  {' '.join(options):34} {took:5.0f} ms {against(took, 300, ' ms')}")

    def recording(self):
        self.jobs.settle(repo := self.jobs.repo)
        shares = []
        for _ in range(self.rounds):
            command = [sys.executable, "-c", _TIMING_THE_RECORDS, *self.jobs.checkout(repo)[1:]]
            began = time.perf_counter()
            spent = float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])
            shares.append(100 * spent / (time.perf_counter() - began - spent))
        share = statistics.median(shares)
        print(f"\nRecording a warm checkout adds {share:.1f}% {against(share, 2, '%')}")

    def largest(self):
        repo, cache = long_repository(self.jobs.fresh(), 250_000), self.jobs.fresh()
        run(REFCACHE, "warm", repo.path, "--cache-dir", cache)
        command = [REFCACHE, "show", repo.path, "--largest", "--cache-dir", cache]
        result = race({"show": lambda: command}, 1)["show"]
        peak = (result.own_memory + result.largest_memory) / 1e6
        print(f"\nshow --largest, a million objects: {result.median:.1f} s")
        print(f"  {'our process and the largest git':34} {peak:5.0f} MB {against(peak, 200, ' MB')}")
