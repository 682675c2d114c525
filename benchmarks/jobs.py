"""What a job waits for: checkouts and snapshot hits, beside their peers."""

import itertools
import subprocess
import sys
from functools import cached_property

from benchmarks.generate import copy_repository, generate_repository
from benchmarks.timing import BIN, REFCACHE, race, report
from tests.support.repos import git

REFERENCE, SHALLOW = "git clone --reference", "git clone --depth 1"


def run(*command):
    subprocess.run(command, check=True, capture_output=True)


class Jobs:
    def __init__(self, folder, server, rounds, source):
        self.folder, self.server, self.rounds, self.source = folder, server, rounds, source
        self._numbers = itertools.count()
        self.cache = self.fresh()

    def fresh(self):
        """Nothing is deleted until the end: ext4 is slow to reuse the inodes of files just removed."""
        return self.folder / f"run{next(self._numbers)}"

    def generate(self, name, **shape):
        return generate_repository(self.server.root / f"{name}.git", f"{self.server.url}/{name}.git", **shape)

    @cached_property
    def repo(self):
        if self.source:
            return copy_repository(self.source, self.server.root / "main.git", f"{self.server.url}/main.git")
        return self.generate("main", files=5000, commits=20_000, tags=1000)

    @cached_property
    def reference(self):
        git(self.folder, "clone", "--mirror", self.repo.url, path := self.fresh())
        return path

    def checkout(self, repo, *options, path=None, cache=None):
        where = ("--path", path or self.fresh(), "--cache-dir", cache or self.cache)
        return [
            REFCACHE,
            "checkout",
            repo.url,
            "--ref",
            "main",
            "--commit",
            repo.rev(),
            "--refresh",
            "always",
            *where,
            *options,
        ]

    def clone(self, repo, *options):
        return ["git", "clone", "--quiet", *options, repo.url, self.fresh()]

    def git_cache(self, root, *options):
        return [BIN / "git-cache", "clone", "--root-dir", root, *options, self.repo.url, self.fresh()]

    def settle(self, repo, *options):
        """As after an earlier job."""
        run(*self.checkout(repo, *options, path=(path := self.fresh())))
        run(REFCACHE, "release", path)

    def warm(self, *, new_commit=False):
        repo, theirs = self.repo, self.fresh()
        run(*self.git_cache(theirs))
        self.settle(repo)

        def one_behind():
            git(self.reference, "fetch")
            if new_commit:
                repo.commit()

        contenders = {
            "refcache checkout": lambda: self.checkout(repo),
            REFERENCE: lambda: self.clone(repo, "--reference", self.reference),
            SHALLOW: lambda: self.clone(repo, "--depth", "1"),
            "git-cache-clone": lambda: self.git_cache(theirs),
            "git-cache-clone --no-dissociate": lambda: self.git_cache(theirs, "--no-dissociate", "--refresh"),
        }
        results = race(contenders, self.rounds, self.server, one_behind)
        title = "Warm cache, empty workspace, " + (
            "one new upstream commit" if new_commit else "commit given"
        )
        report(title, results, {REFERENCE: 1.1} if new_commit else {REFERENCE: 0.9, SHALLOW: 0.33})

    def updated(self):
        self.warm(new_commit=True)

    def reused(self):
        repo, ours, theirs = self.repo, self.fresh(), self.fresh()
        run(*self.checkout(repo, path=ours))
        git(self.folder, "clone", repo.url, theirs)
        steps = ("clean -ffdxq", "reset -q --hard", "fetch -q --prune", "checkout -qfB main origin/main")
        plain = " && ".join(f"git -C {theirs} {step}" for step in steps)
        peer = "git clean, reset, fetch, checkout"
        contenders = {"refcache checkout": lambda: self.checkout(repo, path=ours), peer: lambda: plain}
        report(
            "Reused workspace, one new commit",
            race(contenders, self.rounds, self.server, repo.commit),
            {peer: 1.5},
        )

    def submodules(self):
        modules = [self.generate(f"module{n}", files=100, commits=200, tags=10) for n in range(20)]
        top = self.generate("top", files=100, commits=200, tags=10)
        top.set_submodules({f"modules/{n}": (module.url, module.rev()) for n, module in enumerate(modules)})
        self.settle(top, "--submodules", "recursive")
        peer = "git clone, all shallow"
        contenders = {
            "refcache checkout": lambda: self.checkout(top, "--submodules", "recursive"),
            peer: lambda: self.clone(top, "--recurse-submodules", "--depth", "1", "--shallow-submodules"),
        }
        report("20 submodules, warm", race(contenders, self.rounds, self.server), {peer: 0.33})

    def cold(self):
        repo = self.repo
        contenders = {
            "refcache checkout": lambda: self.checkout(repo, cache=self.fresh()),
            "git clone": lambda: self.clone(repo),
            "git-cache-clone": lambda: self.git_cache(self.fresh()),
        }
        report("Cold cache", race(contenders, min(self.rounds, 3), self.server), {"git clone": 1.15})

    def snapshot(self):
        command = [REFCACHE, "snapshot", self.repo.url, "--ref", self.repo.rev(), "--cache-dir", self.cache]
        run(*command)
        contenders = {
            "refcache snapshot": lambda: command,
            "python -c pass": lambda: [sys.executable, "-c", "pass"],
        }
        report("Snapshot hit by SHA", race(contenders, self.rounds * 4, self.server), {"python -c pass": 5})

    def scaling(self):
        base = {"files": 5000, "commits": 200, "tags": 2000, "lines": 20}
        small = self.generate("base", **base)
        self.settle(small)
        for what, shape in (("refs", {"tags": 20_000}), ("files", {"files": 50_000})):
            large = self.generate(what, **base | shape)
            self.settle(large)
            contenders = {
                "refcache checkout": lambda large=large: self.checkout(large),
                "a tenth": lambda: self.checkout(small),
            }
            report(
                f"Ten times the {what} ({next(iter(shape.values())):,})",
                race(contenders, min(self.rounds, 3), self.server),
                {"a tenth": 10},
            )
