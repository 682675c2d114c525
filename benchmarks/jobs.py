"""What a job waits for: checkouts and snapshot hits, beside their peers."""

import itertools
import subprocess
import sys
import time
from collections import defaultdict
from functools import cached_property, partial

from benchmarks.generate import copy_repository, generate_repository, repack
from benchmarks.timing import BIN, REFCACHE, against, outlast, race, report
from refcache.base.units import format_size
from tests.support.repos import git

REFERENCE, SHALLOW = "git clone --reference", "git clone --depth 1"
BASELINE = "the baseline refcache"
# Git at its best: we write files in parallel, so it must too.
GIT = ("git", "-c", "checkout.workers=0")
# Each of these is a second way to do something, kept because it is quicker. The patch switches it off.
SHORTCUTS = {
    "plain_flags": ("refcache.cli.main", "_parse_plain = lambda *_: None"),
    "ref_files": ("refcache.store.mirrors.mirror", "read_ref_files = lambda _: None"),
    "branch_fetch": ("refcache.store.mirrors.branch_fetch", "is_promising = lambda *_: False"),
    "tip_pack": ("refcache.checkout.borrowed", "find_tip_pack = lambda *_: None"),
}


def run(*command):
    subprocess.run(command, check=True, capture_output=True)


class Jobs:
    CASES = (
        "warm",
        "updated",
        "warm_large",
        "reused",
        "reused_large",
        "pull_refs",
        "submodules",
        "cold",
        "snapshot",
        "scaling",
        "shortcuts",
    )

    def __init__(self, folder, server, rounds, source, baseline):
        self.folder, self.server, self.rounds, self.source = folder, server, rounds, source
        self.baseline = baseline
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
    def large(self):
        return self.generate("large", files=50_000, commits=200, tags=100, lines=20)

    def checkout(self, repo, *options, path=None, cache=None, program=REFCACHE):
        cache = cache or (self.cache if program == REFCACHE else f"{self.cache}-baseline")
        what = (repo.url, "--ref", "main", "--commit", repo.rev(), "--refresh", "always")
        return [program, "checkout", *what, "--path", path or self.fresh(), "--cache-dir", cache, *options]

    def ours(self, command):
        """`command` takes the program. The baseline runs the same, on a cache of its own."""
        programs = {"refcache checkout": REFCACHE, **({BASELINE: self.baseline} if self.baseline else {})}
        return {name: partial(command, program) for name, program in programs.items()}

    def clone(self, repo, *options):
        return [*GIT, "clone", "--quiet", *options, repo.url, self.fresh()]

    def git_cache(self, root, *options):
        command = (BIN / "git-cache", "clone", "--root-dir", root, *options, self.repo.url, self.fresh())
        return ["env", "GIT_CONFIG_PARAMETERS='checkout.workers=0'", *command]

    def settle(self, repo, *options):
        """As after a few earlier jobs."""
        for program in filter(None, (REFCACHE, self.baseline)):
            for _ in range(3):
                run(*self.checkout(repo, *options, path=(path := self.fresh()), program=program))
                run(program, "release", path)
        outlast(f"packing a tip in {self.cache}")

    def _warm(self, title, repo, limits, more=None, *, new_commit=False, rounds=None):
        git(self.folder, "clone", "--mirror", repo.url, reference := self.fresh())
        self.settle(repo)

        def one_behind():
            git(reference, "fetch")
            if new_commit:
                repo.commit()

        contenders = {
            **self.ours(lambda program: self.checkout(repo, program=program)),
            REFERENCE: lambda: self.clone(repo, "--reference", reference),
            **(more or {}),
        }
        report(title, race(contenders, rounds or self.rounds, self.server, one_behind), limits)

    def warm(self):
        run(*self.git_cache(theirs := self.fresh()))
        more = {
            SHALLOW: lambda: self.clone(self.repo, "--depth", "1"),
            "git-cache-clone --no-dissociate": lambda: self.git_cache(theirs, "--no-dissociate", "--refresh"),
        }
        self._warm("Warm cache, empty workspace", self.repo, {REFERENCE: 0.85, SHALLOW: 0.33}, more)

    def updated(self):
        self._warm(
            "Warm cache, empty workspace, one new commit", self.repo, {REFERENCE: 1.1}, new_commit=True
        )

    def warm_large(self):
        title = "Warm cache, empty workspace, 50,000 files"
        self._warm(title, self.large, {REFERENCE: 0.95}, rounds=min(self.rounds, 5))

    def _reused(self, title, repo, limit):
        theirs, places = self.fresh(), defaultdict(self.fresh)
        run(*GIT, "clone", repo.url, theirs)
        steps = ("clean -ffdxq", "reset -q --hard", "fetch -q --prune", "checkout -qfB main origin/main")
        plain = " && ".join(f"{' '.join(GIT)} -C {theirs} {step}" for step in steps)
        peer = "git clean, reset, fetch, checkout"
        ours = self.ours(lambda program: self.checkout(repo, path=places[program], program=program))
        for command in ours.values():
            run(*command())
        for what, change in (("no new commit", lambda: None), ("one new commit", repo.commit)):
            # Git reads every file that is as new as its index, which no job's successor finds.
            time.sleep(1.1)
            results = race({**ours, peer: lambda: plain}, self.rounds, self.server, change)
            report(f"{title}, {what}", results, {peer: limit})

    def reused(self):
        self._reused("Reused workspace", self.repo, 1.2)

    def reused_large(self):
        self._reused("Reused workspace, 50,000 files", self.large, 1.1)

    def pull_refs(self):
        repo = self.generate("pulls", files=100, commits=200, tags=10)
        repo.git(
            "update-ref",
            "--stdin",
            input="".join(f"create refs/pull/{n}/head main~{n % 99}\n" for n in range(10_000)),
        )
        repack(repo)
        self.server.reset_counts()
        git(self.folder, "ls-remote", "--heads", "--tags", repo.url)
        allowed = self.server.bytes_sent + 20_000
        print("\nA hit on a repository with 10,000 pull refs")
        for ref in ("", "main", "v1", "refs/pull/7/head", repo.rev("main~5")):
            for _ in range(2):
                self.server.reset_counts()
                run(
                    REFCACHE,
                    "checkout",
                    repo.url,
                    "--ref",
                    ref,
                    "--path",
                    self.fresh(),
                    "--cache-dir",
                    self.cache,
                )
            sent = self.server.bytes_sent
            print(
                f"  {ref[:16] or 'no ref':34} {format_size(sent):>9} down {against(sent, allowed, ' bytes')}"
            )

    def submodules(self):
        modules = [self.generate(f"module{n}", files=100, commits=200, tags=10) for n in range(20)]
        top = self.generate("top", files=100, commits=200, tags=10)
        top.set_submodules({f"modules/{n}": (module.url, module.rev()) for n, module in enumerate(modules)})
        self.settle(top, "--submodules", "recursive")
        peer = "git clone, all shallow"
        contenders = {
            **self.ours(lambda program: self.checkout(top, "--submodules", "recursive", program=program)),
            peer: lambda: self.clone(top, "--recurse-submodules", "--depth", "1", "--shallow-submodules"),
        }
        report("20 submodules, warm", race(contenders, self.rounds, self.server), {peer: 0.33})

    def cold(self):
        repo = self.repo
        contenders = {
            **self.ours(lambda program: self.checkout(repo, cache=self.fresh(), program=program)),
            "git clone": lambda: self.clone(repo),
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
                **self.ours(lambda program, large=large: self.checkout(large, program=program)),
                "a tenth": lambda: self.checkout(small),
            }
            report(
                f"Ten times the {what} ({next(iter(shape.values())):,})",
                race(contenders, min(self.rounds, 3), self.server),
                {"a tenth": 10},
            )

    def _with_and_without(self, shortcut, title, command, rounds, before_round=lambda: None):
        """`command` takes a name for its own folders, and returns refcache's command line."""
        module, patch = SHORTCUTS[shortcut]

        def contender(name, patch):
            program = f"import sys, {module} as m; {patch}; from refcache.cli.main import run"
            return [sys.executable, "-c", f"{program}; sys.exit(run(sys.argv[1:]))", *command(name)[1:]]

        patches = {f"with {shortcut}": "pass", "without": f"m.{patch}"}
        contenders = {name: partial(contender, name, patch) for name, patch in patches.items()}
        report(title, race(contenders, rounds, self.server, before_round), {})

    def shortcuts(self):
        """Each on the kind of repository that it is there for."""
        snapshot = [REFCACHE, "snapshot", self.repo.url, "--ref", self.repo.rev(), "--cache-dir", self.cache]
        self._with_and_without("plain_flags", "Snapshot hit by SHA", lambda _: snapshot, self.rounds * 4)
        tagged = self.generate("tagged", files=1000, commits=200, tags=20_000, lines=20)
        self._reused_with_and_without("ref_files", "20,000 tags", tagged)
        self._reused_with_and_without("branch_fetch", "1,000 tags", self.repo)
        self.settle(self.repo)
        self._with_and_without(
            "tip_pack", "Empty workspace", lambda _: self.checkout(self.repo), self.rounds + 4
        )

    def _reused_with_and_without(self, shortcut, shape, repo):
        caches, places = defaultdict(self.fresh), defaultdict(self.fresh)

        def command(name):
            return self.checkout(repo, path=places[name], cache=caches[name])

        for what, change in (("no new commit", lambda: None), ("one new commit", repo.commit)):
            title = f"Reused workspace, {shape}, {what}"
            self._with_and_without(shortcut, title, command, self.rounds + 4, change)
