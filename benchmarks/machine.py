"""Plain git with the variables of `refcache env`, beside the same commands without them."""

import json
import random
import shlex
import statistics
import subprocess
import sys

from benchmarks.jobs import GIT, SHALLOW, run
from benchmarks.timing import REFCACHE, against, outlast, peak_memory, processes, race, report
from refcache.base.units import format_size
from tests.support.repos import Upstream, git

PLAIN, THROUGH = "without refcache", "intercepted"
_GIT = " ".join(GIT)


def _variables(cache):
    """As a start for a shell line."""
    variables = json.loads(
        subprocess.check_output([REFCACHE, "env", "--json", "--cache-dir", cache], stderr=subprocess.DEVNULL)
    )
    return f"export {shlex.join(f'{name}={value}' for name, value in variables.items())}; "


class Machine:
    CASES = ("intercepted", "miss", "passing", "streaming")

    def __init__(self, jobs):
        self.jobs, self.server, self.rounds = jobs, jobs.server, jobs.rounds

    def _warmed(self, repo):
        run(REFCACHE, "warm", repo.url, "--cache-dir", cache := self.jobs.fresh())
        return cache

    def _pair(self, cache, line):
        through = _variables(cache)
        return {THROUGH: lambda: through + line(), PLAIN: line}

    def _as_actions_checkout(self):
        path, repo = self.jobs.fresh(), self.jobs.repo
        fetch = f"fetch -q --no-tags --depth=1 {repo.url} +{repo.rev()}:refs/remotes/origin/main"
        return f"git init -q {path} && cd {path} && git {fetch} && {_GIT} checkout -qB main origin/main"

    def intercepted(self):
        repo = self.jobs.repo
        cache = self._warmed(repo)
        for title, line, limit in (
            ("init, fetch --depth=1, checkout", self._as_actions_checkout, 0.7),
            ("full clone", lambda: f"{_GIT} clone -q {repo.url} {self.jobs.fresh()}", 0.9),
        ):
            pair = self._pair(cache, line)
            first = race(
                pair, min(self.rounds, 3), self.server, lambda: run("rm", "-rf", cache / ".refcache/spares")
            )
            report(f"Intercepted {title}, warm", first, {PLAIN: limit})
            run("sh", "-c", pair[THROUGH]())
            report(
                "The same request again, from its kept pack",
                race(pair, min(self.rounds, 5), self.server),
                {PLAIN: limit},
            )

    def miss(self):
        jobs, repo = self.jobs, self.jobs.repo

        def alone(command):
            """Each is timed with its own filler starting, but not beside the last one's."""
            outlast(f"filling {jobs.folder}")
            return command

        peer = {SHALLOW: lambda: alone(jobs.clone(repo, "--depth", "1"))}
        for name, command in (
            (
                THROUGH,
                lambda: _variables(jobs.fresh()) + shlex.join(map(str, jobs.clone(repo, "--depth", "1"))),
            ),
            ("--on-miss shallow", lambda: jobs.checkout(repo, "--on-miss", "shallow", cache=jobs.fresh())),
        ):
            results = race(
                {name: lambda command=command: alone(command()), **peer}, min(self.rounds, 3), self.server
            )
            report("A miss", results, {SHALLOW: 1.25})
        alone(None)

    def passing(self):
        repo = self.jobs.generate("small", files=100, commits=200, tags=10)
        cache = self._warmed(repo)
        git(self.jobs.folder, "clone", repo.url, clone := self.jobs.fresh())
        print("\nPassing through")
        for what, line in (
            ("ls-remote", lambda: f"git ls-remote {repo.url}"),
            ("a push", lambda: f"git -C {clone} push -q origin HEAD:refs/heads/{self.jobs.fresh().name}"),
            ("a fetch with nothing new", lambda: f"git -C {clone} fetch -q origin main"),
        ):
            contenders = {**self._pair(cache, line), "python": lambda: [sys.executable, "-c", "pass"]}
            ours, plain, python = (result.times for result in race(contenders, self.rounds * 3).values())
            added = statistics.median(a - b for a, b in zip(ours, plain, strict=True))
            ratio = added / statistics.median(python)
            print(f"  {what:34} {added * 1000:5.0f} ms more, {ratio:.2f}x python -c pass {against(ratio, 3)}")

    def streaming(self):
        repo, noise = Upstream(self.server.root / "huge.git", f"{self.server.url}/huge.git"), random.Random(0)
        for key, value in (("pack.compression", "0"), ("pack.window", "0"), ("core.bigFileThreshold", "1m")):
            repo.git("config", key, value)
        for number in range(10):
            repo.commit({f"{number}/{part}": noise.randbytes(10**7) for part in range(10)})
        limits, self.server.bandwidth = self.server.bandwidth, None
        print("\nA 1 GB pack")
        empty = self.jobs.fresh()
        empty.joinpath(".refcache").mkdir(parents=True)
        empty.joinpath(".refcache/config.toml").write_text('min-free = "100%"')  # so that nothing fills
        for what, cache in (("from the mirror", self._warmed(repo)), ("from the server", empty)):
            peak = 0
            with subprocess.Popen(
                f"{_variables(cache)}git clone -q --bare {repo.url} {self.jobs.fresh()}", shell=True
            ) as clone:
                while clone.poll() is None:
                    peak = max([peak, *map(peak_memory, processes(f"intercept.relay.* {cache} "))])
            if clone.returncode:
                raise SystemExit("The clone failed.")
            print(f"  {what:34} own process {format_size(peak)} {against(peak / 1e6, 50, ' MB')}")
        self.server.bandwidth = limits
