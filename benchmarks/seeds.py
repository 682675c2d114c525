"""Starting a new runner from an export: the time of an import, and the memory of a large transfer."""

import os
import random
import subprocess
from contextlib import closing

from benchmarks.jobs import run
from benchmarks.timing import REFCACHE, against, race, report
from refcache.base.system.files import remove
from refcache.base.units import format_size
from tests.support.repos import Upstream
from tests.support.s3 import S3Server

CLONE = "git clone --bare BUNDLE"
LARGE_BYTES = 2 * 10**9


class Seeds:
    CASES = ("seed", "seed_memory")

    def __init__(self, jobs):
        self.jobs = jobs
        self.target = jobs.fresh()

    def emptied(self):
        """Packs are few and large, so here space counts for more than reused inodes."""
        remove(self.target)
        return self.target

    def importing(self, source):
        return lambda: [REFCACHE, "import", source, "--cache-dir", self.emptied()]

    def seed(self):
        cache, export = self.jobs.fresh(), self.jobs.fresh()
        source = os.path.abspath(self.jobs.source or self.jobs.repo.path)  # nothing is pushed to it
        run(REFCACHE, "warm", source, "--cache-dir", cache)
        run(REFCACHE, "export", export, "--cache-dir", cache)
        (bundle,) = export.glob("*.bundle")
        # Git at its best: on its own it leaves half of the cores idle while it indexes.
        git = ("git", "-c", f"pack.threads={os.cpu_count()}")
        contenders = {
            "refcache import": self.importing(export),
            CLONE: lambda: [*git, "clone", "--bare", bundle, self.emptied()],
            "cp and sha256sum": lambda: f"cp {bundle} {self.emptied()} && sha256sum {self.target}",
        }
        title = f"Import of a {format_size(bundle.stat().st_size)} bundle"
        report(title, race(contenders, self.jobs.rounds), {CLONE: 0.25})

    def seed_memory(self):
        source, cache, export, buckets = (self.jobs.fresh() for _ in range(4))
        generate_bulk(source, LARGE_BYTES)
        run(REFCACHE, "warm", source, "--cache-dir", cache)
        remove(source)
        print(f"\nPeak memory for a mirror of {format_size(LARGE_BYTES)}")
        with closing(S3Server(buckets)) as s3:
            os.environ.update(s3.variables)
            for name, place in (("a folder", export), ("S3", "s3://bucket/seed")):
                steps = {
                    f"export to {name}": lambda place=place: [
                        REFCACHE,
                        "export",
                        place,
                        "--cache-dir",
                        cache,
                    ],
                    f"import from {name}": self.importing(place),
                }
                for step, result in race(steps, rounds=0).items():
                    own, largest = map(format_size, (result.own_memory, result.largest_memory))
                    verdict = against(result.largest_memory / 1e6, 100, " MB")
                    print(f"  {step:34} own process {own:>8}, largest {largest:>8} {verdict}", flush=True)
        for folder in (cache, export, buckets, self.target):
            remove(folder)


def generate_bulk(path, size):
    """Files that don't compress, from 10 kB to 100 MB, ten to a commit."""
    Upstream(path, "")
    chance, written, number = random.Random(size), 0, 0
    command = ["git", "-C", path, "-c", "core.compression=0", "fast-import", "--quiet", "--depth=0"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as importer:
        while written < size:
            if number % 10 == 0:
                who = b"Bench <bench@example.invalid> %d +0000" % (1_500_000_000 + number)
                importer.stdin.write(b"commit refs/heads/main\ncommitter %s\ndata 4\nAdd\n" % who)
            data = chance.randbytes(10**8 if number == 0 else int(10 ** chance.uniform(4, 6.5)))
            importer.stdin.write(
                b"M 644 inline d%d/f%d\ndata %d\n%s\n" % (number // 100, number, len(data), data)
            )
            written, number = written + len(data), number + 1
