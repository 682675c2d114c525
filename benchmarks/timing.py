"""Running contenders in turn, and reporting how they compare."""

import os
import re
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.units import format_size

BIN = Path(sys.executable).parent
REFCACHE = BIN / "refcache"


class Result(NamedTuple):
    times: list
    downloaded: int
    own_memory: int
    largest_memory: int

    @property
    def median(self):
        return statistics.median(self.times)


def peak_memory(pid):
    with suppress(OSError, TypeError):
        return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024
    return 0


def processes(pattern):
    found = subprocess.run(["pgrep", "-f", pattern], capture_output=True, text=True).stdout
    return [int(pid) for pid in found.split()]


def outlast(pattern):
    while processes(pattern):
        time.sleep(0.05)


def _family(pid):
    children = []
    with suppress(OSError):
        children = [
            child
            for task in Path(f"/proc/{pid}/task").glob("*/children")
            for child in task.read_text().split()
        ]
    return [pid, *(member for child in children for member in _family(child))]


def _run(command, watch_memory):
    """A command is a list of arguments, or a line for the shell."""
    shell = isinstance(command, str)
    own = largest = 0
    started = time.perf_counter()
    process = subprocess.Popen(command, shell=shell, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    os.set_blocking(process.stderr.fileno(), not watch_memory)
    while watch_memory and process.poll() is None:
        own = max(own, peak_memory(process.pid))
        largest = max(largest, *map(peak_memory, _family(process.pid)))
        process.stderr.read()
        time.sleep(0.001)  # or this loop would starve the server, which is a thread of ours
    os.set_blocking(process.stderr.fileno(), True)
    errors = process.communicate()[1]
    if process.returncode:
        raise SystemExit(f"{command} failed:\n{errors.decode()}")
    return time.perf_counter() - started, own, largest


def race(contenders, rounds, server=None, before_round=lambda: None):
    """Each contender is a function that prepares one run and returns its command.

    They take turns, so that the machine's moods hit all alike. Round 0 samples memory and isn't timed.
    """
    results = {}
    for number in range(rounds + 1):
        before_round()
        names = list(contenders)
        for name in names[number % len(names) :] + names[: number % len(names)]:
            command = contenders[name]()
            os.sync()
            if server:
                server.reset_counts()
            seconds, own, largest = _run(command, watch_memory=number == 0)
            if number == 0:
                results[name] = Result([], 0, own, largest)
            else:
                results[name].times.append(seconds)
                results[name] = results[name]._replace(downloaded=server.bytes_sent if server else 0)
    return results


def against(value, limit, unit="x"):
    return f"({'meets' if value <= limit else 'MISSES'} {limit}{unit})"


def report(title, results, limits):
    """The first result is ours. `limits` has the ratio that we must not pass, for some of the others."""
    print(f"\n{title}")
    ours = next(iter(results.values()))
    for name, result in results.items():
        ratio = statistics.median(a / b for a, b in zip(ours.times, result.times, strict=True))
        comparison = (
            f"own process {format_size(ours.own_memory)}" if result is ours else f"ours is {ratio:.2f}x"
        )
        if name in limits:
            comparison += f" {against(ratio, limits[name])}"
        sizes = f"{format_size(result.downloaded):>9} down {format_size(result.largest_memory):>9} peak"
        print(f"  {name:34} {result.median:7.3f} s {sizes}  {comparison}", flush=True)
