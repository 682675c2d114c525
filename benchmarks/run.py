"""`make bench`: refcache beside its peers, against one loopback server. Needs Linux."""

import argparse
import os
import platform
import subprocess
import tempfile
from pathlib import Path

from benchmarks.admin import Admin
from benchmarks.containers import Containers
from benchmarks.disks import Disks
from benchmarks.hosts import Hosts
from benchmarks.jobs import Jobs
from benchmarks.lfs_and_ssh import LfsAndSsh
from benchmarks.machine import Machine
from benchmarks.seeds import Seeds
from benchmarks.ui import Ui
from benchmarks.upkeep import Upkeep
from tests.support.isolation import isolated_environment
from tests.support.server import GitServer

CASES = (
    *Jobs.CASES,
    *Machine.CASES,
    *LfsAndSsh.CASES,
    *Containers.CASES,
    *Disks.CASES,
    *Upkeep.CASES,
    *Seeds.CASES,
    *Admin.CASES,
    *Ui.CASES,
    *Hosts.CASES,
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repository", help="a local repository to measure on (default: a generated one)")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument(
        "--baseline", help="another refcache program, to run beside ours in each checkout case"
    )
    parser.add_argument("--disk", default="/var/tmp", help="where to work (default: /var/tmp, a real disk)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="refcache-bench-", dir=args.disk) as scratch:
        folder = Path(scratch)
        environment = isolated_environment(folder / "home")
        os.environ.clear()
        os.environ.update(environment)
        server = GitServer(folder / "upstream")
        server.latency, server.bandwidth = 0.03, 200e6 / 8
        git = subprocess.check_output(["git", "version"], text=True).strip()
        disk = subprocess.check_output(["findmnt", "-no", "FSTYPE", "-T", folder], text=True).split()[-1]
        print(f"{git}, Python {platform.python_version()}, {os.cpu_count()} cores, {disk}, 30 ms, 200 Mbit/s")
        jobs = Jobs(folder, server, args.rounds, args.repository, args.baseline)
        admin = Admin(folder, args.rounds, jobs)
        for case in args.only:
            next(
                getattr(suite, case)
                for suite in (
                    jobs,
                    Machine(jobs),
                    LfsAndSsh(jobs),
                    Containers(jobs),
                    Disks(jobs),
                    Upkeep(jobs),
                    Seeds(jobs),
                    admin,
                    Ui(admin),
                    Hosts(folder, args.rounds),
                )
                if hasattr(suite, case)
            )()
        server.close()


if __name__ == "__main__":
    main()
