"""What an admin waits for on a large cache: the commands, and the UI on a real pseudo-terminal."""

import fcntl
import os
import pty
import select
import statistics
import struct
import subprocess
import termios
import time
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from benchmarks.generate import generate_cache
from benchmarks.timing import REFCACHE, against, peak_memory, race, report
from refcache.units import format_size


class Terminal:
    def __init__(self, *args):
        self.screen, terminal = pty.openpty()
        fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("HHHH", 40, 140, 0, 0))
        self.started = time.perf_counter()
        env = os.environ | {"TERM": "xterm-256color"}
        self.process = subprocess.Popen(
            [REFCACHE, *args], stdin=terminal, stdout=terminal, stderr=terminal, env=env
        )
        os.close(terminal)

    def wait_for(self, text):
        seen, deadline = b"", time.perf_counter() + 30
        while text.encode() not in seen:
            if time.perf_counter() > deadline or not select.select([self.screen], [], [], 30)[0]:
                raise SystemExit(f"The UI never showed {text!r}.")
            seen = seen[-100:] + os.read(self.screen, 1 << 16)
        return time.perf_counter()

    def drain(self, seconds):
        deadline = time.perf_counter() + seconds
        while (left := deadline - time.perf_counter()) > 0:
            if select.select([self.screen], [], [], left)[0]:
                os.read(self.screen, 1 << 16)

    def press(self, keys, shows=""):
        """Seconds from the key to the redraw that has `shows` in it."""
        self.drain(0.3)
        pressed = time.perf_counter()
        os.write(self.screen, keys.encode())
        return self.wait_for(shows) - pressed

    def load(self, seconds):
        """The share of a core that the UI takes."""

        def used():
            fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
            return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

        before = used()
        self.drain(seconds)
        return (used() - before) / seconds


@contextmanager
def ui_on(cache):
    terminal = Terminal("ui", "--cache-dir", cache)
    try:
        yield terminal
    finally:
        terminal.process.kill()
        terminal.process.wait()
        os.close(terminal.screen)


def show_latency(what, samples):
    median, worst = statistics.median(samples) * 1000, max(samples) * 1000
    print(
        f"  {what:34} {median:5.0f} ms, worst {worst:.0f} ms {against(median, 100, ' ms')}",
        flush=True,
    )


def type_a_filter(terminal):
    terminal.press("/", "state:borrowed")
    samples = []
    for _ in range(5):
        samples += [terminal.press("z", "Nothing matches"), terminal.press("\x7f", "Last used")]
    terminal.press("\r")
    return samples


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

    def ui(self):
        caches = (self.large, generate_cache(self.folder / "single", 1))
        os.sync()
        firsts = [[self._first_rows(cache) for cache in caches] for _ in range(self.rounds)]
        ratio = statistics.median(large / single for large, single in firsts)
        seconds = statistics.median(large for large, _ in firsts)
        print("\nThe UI, 10,000 entries")
        print(f"  {'first rows':34} {seconds:7.3f} s, {ratio:.2f}x one entry {against(ratio, 2)}")
        with ui_on(self.large) as terminal:
            terminal.wait_for("1,000 repositories")
            show_latency("key press, while it measures", [terminal.press("j", "▌") for _ in range(10)])
            while terminal.load(2) > 0.1:
                pass
            show_latency("key press", [terminal.press("j", "▌") for _ in range(10)])
            sorts = []
            for key, arrow in (("n", "Repository ▲"), ("u", "Last used ▼")) * 4:
                terminal.press("s", "Sort by")
                sorts.append(terminal.press(key, arrow))
            show_latency("sort", sorts)
            show_latency("filter", type_a_filter(terminal))
            terminal.drain(2)
            print(f"  {'idle for a minute':34} {terminal.load(61):.1%} of a core")
            terminal.press("3", "type a rule")
            terminal.press("e\t30")
            print(
                f"  {'a prune plan follows a key':34} {terminal.press('d', 'unused for over') * 1000:5.0f} ms"
            )
            print(f"  {'peak memory':34} {format_size(peak_memory(terminal.process.pid))}")
        self._typing_during_fetches()

    def _first_rows(self, cache):
        with ui_on(cache) as terminal:
            return terminal.wait_for("Last used") - terminal.started

    def _typing_during_fetches(self):
        repo = self.jobs.repo
        for number in range(4):
            (repo.path.parent / f"copy{number}.git").symlink_to(repo.path)
        with ui_on(self.large) as terminal:
            terminal.wait_for("1,000 repositories")
            terminal.press("a", "Add repositories")
            terminal.press(" ".join(repo.url.replace("main.git", f"copy{number}.git") for number in range(4)))
            terminal.press("\r", "Receiving objects")
            show_latency("filter, during four clones", type_a_filter(terminal))
