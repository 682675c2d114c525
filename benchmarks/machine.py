"""The git commands of actions/checkout with the folder of `refcache env --path` on PATH, and without it."""

import os
import random
import shlex
import statistics
import subprocess
from typing import NamedTuple

from benchmarks.generate import repack
from benchmarks.jobs import BASELINE
from benchmarks.timing import REFCACHE, against, peak_memory, processes, race, report
from refcache.base.units import format_size
from tests.support.repos import Upstream

PLAIN, THROUGH = "without refcache", "intercepted"
_FETCH = "git -c protocol.version=2 fetch -q --no-tags --prune --no-recurse-submodules"
_ALL_HISTORY = "'+refs/heads/*:refs/remotes/origin/*' '+refs/tags/*:refs/tags/*'"


class Traffic(NamedTuple):
    requests: int
    downloaded: int


def new_cache(jobs, program=REFCACHE):
    """The start of a shell line, which sends git through an empty cache."""
    command = [program, "env", "--path", "--cache-dir", jobs.fresh(), "--dir", jobs.fresh()]
    folder = subprocess.check_output(command, stderr=subprocess.DEVNULL, text=True).strip()
    return f"export PATH={shlex.quote(folder + os.pathsep + os.environ['PATH'])}; "


class Machine:
    CASES = (
        "intercepted",
        "intercepted_history",
        "intercepted_reused",
        "miss",
        "streaming",
        "many_refs",
        "spare_history",
    )

    def __init__(self, jobs):
        self.jobs, self.server, self.rounds = jobs, jobs.server, jobs.rounds

    def _job(self, *, depth, reusing=None):
        """Left out are the commands that only read or write the config."""
        repo, path = self.jobs.repo, reusing or self.jobs.fresh()
        start = (
            (
                "git checkout -q --detach",
                "git branch -qD main",
                "git clean -ffdxq",
                "git reset -q --hard HEAD",
            )
            if path.exists()
            else ("git init -q", f"git remote add origin {repo.url}", "git config gc.auto 0")
        )
        wanted = (
            f"--depth=1 origin +{repo.rev()}:refs/remotes/origin/main" if depth else f"origin {_ALL_HISTORY}"
        )
        end = (
            "git rev-parse refs/remotes/origin/main",
            "git sparse-checkout disable",
            "git checkout -q --force -B main refs/remotes/origin/main",
            "git log -1 --format=%H",
        )
        return " && ".join((f"mkdir -p {path}", f"cd {path}", *start, f"{_FETCH} {wanted}", *end))

    def _compare(self, title, ours, plain, limit, rounds, baseline=None):
        """Each round follows a push."""
        traffic = {}

        def counted(name, line):
            def prepare():
                note_traffic()
                traffic[None] = name
                return line()

            return prepare

        def note_traffic():
            if name := traffic.pop(None, None):
                traffic[name] = Traffic(len(self.server.requests), self.server.bytes_sent)

        contenders = {THROUGH: counted(THROUGH, ours), PLAIN: counted(PLAIN, plain)}
        if baseline:
            contenders[BASELINE] = counted(BASELINE, baseline)
        results = race(contenders, rounds, self.server, self.jobs.repo.commit)
        note_traffic()
        report(title, results, {PLAIN: limit})
        through, without = traffic[THROUGH], traffic[PLAIN]
        added = statistics.median(
            a - b for a, b in zip(results[THROUGH].times, results[PLAIN].times, strict=True)
        )
        print(
            f"  {added:+.3f} s; {through.requests} requests for {without.requests} "
            f"{against(through.requests / without.requests, 1)}; {through.downloaded:,} bytes for "
            f"{without.downloaded:,} {against(round(through.downloaded / without.downloaded, 2), 1)}"
        )

    def _after_a_push(self, title, limit, rounds, *, depth):
        def warmed(program):
            through = new_cache(self.jobs, program)
            subprocess.run(through + self._job(depth=depth), shell=True, check=True, capture_output=True)
            return lambda: through + self._job(depth=depth)

        baseline = self.jobs.baseline and warmed(self.jobs.baseline)
        self._compare(title, warmed(REFCACHE), lambda: self._job(depth=depth), limit, rounds, baseline)

    def intercepted(self):
        self._after_a_push("Empty workspace, depth 1, after a push", 0.6, self.rounds, depth=1)

    def intercepted_history(self):
        self._after_a_push("Empty workspace, full history, after a push", 0.3, min(self.rounds, 5), depth=0)

    def spare_history(self):
        """The cache makes no spare that is over a tenth of max-size, so that setting switches it off."""
        lines = {"with a spare pack": new_cache(self.jobs), "without": new_cache(self.jobs)}
        for line in lines.values():
            subprocess.run(line + self._job(depth=0), shell=True, check=True, capture_output=True)
        lines["without"] += "export REFCACHE_MAX_SIZE=1MB; "
        contenders = {name: lambda line=line: line + self._job(depth=0) for name, line in lines.items()}
        results = race(contenders, self.rounds, self.server, self.jobs.repo.commit)
        report("Empty workspace, full history, after a push", results, {})

    def intercepted_reused(self):
        through, ours, theirs = new_cache(self.jobs), self.jobs.fresh(), self.jobs.fresh()
        baseline, older = self.jobs.baseline and new_cache(self.jobs, self.jobs.baseline), self.jobs.fresh()
        self._compare(
            "Reused workspace, depth 1, after a push",
            lambda: through + self._job(depth=1, reusing=ours),
            lambda: self._job(depth=1, reusing=theirs),
            1.0,
            self.rounds * 3,
            baseline and (lambda: baseline + self._job(depth=1, reusing=older)),
        )

    def miss(self):
        for title, depth, rounds in (("depth 1", 1, self.rounds), ("full history", 0, min(self.rounds, 3))):
            self._compare(
                f"First job, {title}",
                lambda depth=depth: new_cache(self.jobs) + self._job(depth=depth),
                lambda depth=depth: self._job(depth=depth),
                1.1,
                rounds,
            )

    def streaming(self):
        repo, noise = Upstream(self.server.root / "huge.git", f"{self.server.url}/huge.git"), random.Random(0)
        for key, value in (("pack.compression", "0"), ("pack.window", "0"), ("core.bigFileThreshold", "1m")):
            repo.git("config", key, value)
        for number in range(10):
            repo.commit({f"{number}/{part}": noise.randbytes(10**7) for part in range(10)})
        limits, self.server.bandwidth = self.server.bandwidth, None
        print("\nA 1 GB pack")
        through = new_cache(self.jobs)
        for what in ("kept as it passes", "from the mirror"):
            peak = 0
            with subprocess.Popen(
                f"{through}git clone -q --bare {repo.url} {self.jobs.fresh()}", shell=True
            ) as clone:
                while clone.poll() is None:
                    peak = max([peak, *map(peak_memory, processes(f"intercept.relay.* {self.jobs.folder}/"))])
            if clone.returncode:
                raise SystemExit("The clone failed.")
            print(f"  {what:34} own process {format_size(peak)} {against(peak / 1e6, 50, ' MB')}")
        self.server.bandwidth = limits

    def many_refs(self):
        """With no latency and no limit on bandwidth, the cache saves nothing, so its own cost shows."""
        repo = self.jobs.generate("refs", files=500, commits=2500, tags=25_000, lines=20)
        commits = repo.git("rev-list", "main").split()
        branches = (f"create refs/heads/topic/{n} {commits[n % len(commits)]}\n" for n in range(25_000))
        repo.git("update-ref", "--stdin", input="".join(branches))
        repack(repo)
        through = new_cache(self.jobs)
        subprocess.run(f"{through}git clone -q {repo.url} {self.jobs.fresh()}", shell=True, check=True)
        usual = self.server.latency, self.server.bandwidth
        self.server.latency, self.server.bandwidth = 0, None
        for what, options in (("all history", ""), ("depth 1", "--depth 1")):

            def clone(start, options=options):
                return lambda: f"{start}git clone -q {options} {repo.url} {self.jobs.fresh()}"

            results = race({THROUGH: clone(through), PLAIN: clone("")}, self.rounds, self.server)
            report(f"A warm clone with 50,000 refs on loopback, {what}", results, {PLAIN: 1.2})
        self.server.latency, self.server.bandwidth = usual
