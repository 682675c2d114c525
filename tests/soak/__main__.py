import argparse
import os
import resource
import sys
import tempfile
from pathlib import Path

import pytest

import tests.soak
from tests.soak.running import soak
from tests.support.isolation import isolated_environment


def listed(counts):
    return ", ".join(f"{count:,} {name}" for name, count in sorted(counts.items()))


def main():
    parser = argparse.ArgumentParser(prog="make soak", description=tests.soak.__doc__)
    for name, default in (("seed", 1), ("kills", 1000), ("minutes", 45)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--jobs", dest="job_count", type=int, default=32)
    parser.add_argument("--docker", action=argparse.BooleanOptionalAction, default=True)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="refcache-soak-") as scratch:
        (folder := Path(scratch).resolve()).chmod(0o755)
        environment = isolated_environment(folder / "home")
        os.environ.clear()
        os.environ.update(environment)
        try:
            machine, seconds = soak(folder, **vars(args))
        except pytest.skip.Exception as lack:
            sys.exit(f"The soak {lack.msg}.")
    kills = machine.kills.sum
    cpu = sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(
        f"{kills:,} kills in {seconds:.0f} s and {cpu:.0f} CPU-seconds, {kills * 60 / seconds:.0f} a minute."
    )
    print(f"Killed: {listed(machine.kills)}.\nFinished: {listed(machine.counts)}.")
    print("\n".join(machine.problems) or "No problem found.")
    sys.exit(bool(machine.problems))


main()
