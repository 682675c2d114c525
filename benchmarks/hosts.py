"""A hundred hosts behind a real sshd on loopback, each of which takes a second to answer."""

import os
import statistics
import subprocess
from contextlib import closing

from benchmarks.generate import generate_cache
from benchmarks.terminal import Terminal
from benchmarks.timing import REFCACHE, against, peak_memory, race, report
from benchmarks.ui import show_latency
from refcache.base.units import format_size
from tests.support.fleet import Runners

HOSTS = 100


class Hosts:
    CASES = ("hosts",)

    def __init__(self, folder, rounds):
        self.folder, self.rounds = folder, rounds

    def hosts(self):
        # Both ends share this machine's cores, so the hosts replay an answer rather than start Python.
        answer, listed = self.folder / "answer.json", self.folder / "hosts"
        cache = generate_cache(self.folder / "host-cache", 1)
        answer.write_bytes(subprocess.check_output([REFCACHE, "stats", "--json", "--cache-dir", cache]))
        names = [f"runner-{number:03}" for number in range(HOSTS)]
        listed.write_text("\n".join(names))
        path = os.environ["PATH"]
        with closing(Runners(self.folder / "runners")) as runners:
            for name in names:
                runners.add(name, instead=f"sleep 1; cat {answer}")
            runners.sshd.yield_cpu()
            os.environ["PATH"] = f"{runners.bin}:{path}"
            try:
                self._command(listed)
                self._screen(listed, runners.sshd)
            finally:
                os.environ["PATH"] = path

    def _command(self, listed):
        contenders = {
            "refcache hosts": lambda: [REFCACHE, "hosts", "--from-file", listed],
            "ssh, all at once by xargs": lambda: (
                f"xargs -P {HOSTS} -I % ssh % .local/bin/refcache < {listed}"
            ),
        }
        results = race(contenders, self.rounds)
        report(f"{HOSTS} hosts that each take a second", results, {})
        slowest = max(results["refcache hosts"].times)
        print(f"  {'the slowest run':34} {slowest:7.3f} s {against(slowest, 10, ' s')}")

    def _screen(self, listed, sshd):
        filled, keys = [], []
        for _ in range(self.rounds):
            with closing(Terminal("ui", "--hosts", listed)) as terminal:
                filled.append(terminal.wait_for(f"{HOSTS} of {HOSTS} hosts answered") - terminal.started)
                # Only a key can put this count on the screen, where any answer redraws the cursor.
                all_in, marked = sshd.logins + HOSTS, 0
                terminal.press("r", "asking")
                while sshd.logins < all_in and marked < HOSTS:
                    marked += 1
                    keys.append(terminal.press(" ", f"{marked} marked", after=0.1))
                memory = peak_memory(terminal.process.pid)
                terminal.drain(2)
        seconds = statistics.median(filled)
        print(f"  {'the UI, from its start to all rows':34} {seconds:7.3f} s {against(seconds, 10, ' s')}")
        show_latency("key press, while they answer", keys)
        print(f"  {'peak memory':34} {format_size(memory)}")
