"""What an admin waits for on a large cache."""

from functools import cached_property

from benchmarks.generate import generate_cache
from benchmarks.timing import REFCACHE, race, report


class Admin:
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
