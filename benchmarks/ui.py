"""What an admin waits for in the UI."""

import os
import shutil
import statistics
import time
from pathlib import Path

from benchmarks.generate import (
    fill_history,
    fill_trend,
    fill_workspace,
    generate_cache,
    long_repository,
)
from benchmarks.terminal import ui_on
from benchmarks.timing import against, peak_memory
from refcache import Cache
from refcache.base.units import format_size
from tests.support.github_runner import FakeRunner


def show_latency(what, samples, limit=100):
    median, worst = statistics.median(samples) * 1000, max(samples) * 1000
    print(
        f"  {what:34} {median:5.0f} ms, worst {worst:.0f} ms {against(median, limit, ' ms')}",
        flush=True,
    )


def type_a_filter(terminal):
    terminal.press("/", "state:used")
    samples = []
    for _ in range(5):
        samples += [terminal.press("z", "Nothing matches"), terminal.press("\x7f", "Last used")]
    terminal.press("\r")
    return samples


def has_children(process):
    return any(task.read_text() for task in Path(f"/proc/{process.pid}/task").glob("*/children"))


class Ui:
    CASES = ("ui", "ui_busy_host", "ui_measuring", "ui_history", "ui_largest")

    def __init__(self, admin):
        self.admin, self.folder, self.rounds, self.jobs = admin, admin.folder, admin.rounds, admin.jobs

    def ui(self):
        caches = (self.admin.large, generate_cache(self.folder / "single", 1))
        os.sync()
        firsts = [[self._first_screen(cache) for cache in caches] for _ in range(self.rounds)]
        ratio = statistics.median(large[1] / single[1] for large, single in firsts)
        seconds = statistics.median(large[1] for large, _ in firsts)
        print("\nThe UI, 10,000 entries")
        show_latency("the disks", [large[0] for large, _ in firsts], 1000)
        print(f"  {'first rows':34} {seconds:7.3f} s, {ratio:.2f}x one entry {against(ratio, 2)}")
        print(f"  {'all rows':34} {statistics.median(large[2] for large, _ in firsts):7.3f} s")
        with ui_on(self.admin.large) as terminal:
            terminal.wait_for("Last used")
            terminal.press("2", "1,000 repositories")
            show_latency("key press, while it reads", [terminal.press("j", "▌") for _ in range(10)])
            while terminal.load(2) > 0.1:
                pass
            show_latency("key press", [terminal.press("j", "▌") for _ in range(10)])
            sorts = []
            for key, arrow in (("n", "Repository ▲"), ("u", "Last used ▼")) * 4:
                terminal.press("o", "Sort by")
                sorts.append(terminal.press(key, arrow))
            show_latency("sort", sorts)
            show_latency("filter", type_a_filter(terminal))
            terminal.drain(2)
            print(f"  {'idle for a minute':34} {terminal.load(61):.1%} of a core")
            terminal.press("3", "Goal")
            terminal.press("e\t30")
            print(
                f"  {'a prune plan follows a key':34} {terminal.press('d', 'unused for over') * 1000:5.0f} ms"
            )
            print(f"  {'peak memory':34} {format_size(peak_memory(terminal.process.pid))}")
        self._typing_during_fetches()

    def _first_screen(self, cache, *last):
        """Seconds to the disks, to the first rows, and unless `last` ends the wait there, to all rows."""
        with ui_on(cache) as terminal:
            return [
                terminal.wait_for(text, again=True) - terminal.started
                for text in (" free", *(last or ("Last used", "can be freed")))
            ]

    def _typing_during_fetches(self):
        repo = self.jobs.repo
        for number in range(4):
            (repo.path.parent / f"copy{number}.git").symlink_to(repo.path)
        with ui_on(self.admin.large) as terminal:
            terminal.wait_for("Last used")
            terminal.press("2", "1,000 repositories")
            terminal.press("w", "Warm repositories")
            terminal.press(" ".join(repo.url.replace("main.git", f"copy{number}.git") for number in range(4)))
            terminal.press("\r", "Receiving objects")
            show_latency("filter, during four clones", type_a_filter(terminal))

    def ui_busy_host(self):
        busy, empty = generate_cache(self.folder / "busy", 1000, every=1), Cache(self.folder / "empty")
        empty.warm()
        runner = FakeRunner(self.folder / "busy/builds/ci/runner")
        for number in range(500):
            runner.workspace(f"team/app{number}", days=1 + number % 30, size=1000)
        Cache(busy).configure("runners", str(runner.directory))
        fill_trend(Cache(busy))
        fill_history(busy)
        os.sync()
        rounds = [
            [self._first_screen(cache, "Last used") for cache in (busy, empty.path)]
            for _ in range(self.rounds)
        ]
        print("\nThe UI, with 500 workspaces, 1,000 mirrors and a year of records")
        for place, what in enumerate(("the disk", "first rows")):
            seconds = statistics.median(ours[place] for ours, _ in rounds)
            ratio = statistics.median(ours[place] / bare[place] for ours, bare in rounds)
            print(f"  {what:34} {seconds:7.3f} s, {ratio:.2f}x an empty machine {against(ratio, 1.5)}")
        with ui_on(busy) as terminal:
            terminal.wait_for("Last used")
            show_latency("key press, while it reads", [terminal.press("j", "▌") for _ in range(10)], 50)
            while terminal.load(2) > 0.1:
                pass
            for key, screen in (("1", "Disk"), ("2", "Repositories"), ("4", "Activity")):
                terminal.press(key)
                terminal.drain(1)
                show_latency(f"key press on {screen}", [terminal.press("j", "▌") for _ in range(10)], 50)

    def ui_measuring(self):
        cache = Cache(self.folder / "measuring/cache")
        cache.warm()  # so that there is a place to record sizes
        runner = FakeRunner(Path.home() / "actions-runner")
        runner.workspace("acme/small", size=7_700_000)
        fill_workspace(runner.workspace("acme/large"), 200_000)
        os.sync()
        cache.workspaces()
        changed, unchanged, keys = [], [], []
        for number in range(self.rounds):
            runner.note_run("acme/large", days=1 / (number + 1))  # which outdates its recorded size
            with ui_on(cache.path) as terminal:
                changed.append(terminal.wait_for(" free", "acme/large", "7.7 MB") - terminal.started)
                while not all(item.measured for item in Cache(cache.path).report().items):
                    keys += [terminal.press(key, "▌", after=0.05) for key in "jkjk"]
            with ui_on(cache.path) as terminal:
                unchanged.append(terminal.wait_for(" free", "acme/large", "7.7 MB") - terminal.started)
        shutil.rmtree(runner.directory)
        print("\nThe UI's first screen, on a runner with a workspace of 200,000 files")
        show_latency("disks and recorded sizes", unchanged, 1000)
        show_latency("the same, after a job there", changed, 1000)
        show_latency(f"key press while it measures, {len(keys)}x", keys)

    def ui_history(self):
        cache = generate_cache(self.folder / "history", 10)
        records, size = fill_history(cache)
        opening, finding, missing, failures = [], [], [], []
        for _ in range(self.rounds):
            with ui_on(cache) as terminal:
                terminal.wait_for("Last used")
                opening.append(terminal.press("4", "Rows: 500+"))
                failures.append(terminal.press("!", "Nothing matches"))
                terminal.press("!", "Rows: 500+")
                terminal.press("/", "a repository")
                finding.append(terminal.press("nightly", "Nightly #1"))
                missing.append(terminal.press("z", "Nothing matches"))
        print(f"\nThe UI, a history of {records:,} records in {format_size(size)}")
        show_latency("open Activity", opening, 300)
        show_latency("failed only", failures, 300)
        show_latency("a word in the oldest record", finding, 300)
        show_latency("a word in none", missing, 300)

    def ui_largest(self):
        cache = Cache(self.folder / "largest/cache")
        cache.warm([str(long_repository(self.folder / "largest/long.git", 100_000).path)])
        showing, leaving = [], []
        with ui_on(cache.path) as terminal:
            terminal.wait_for("Last used")
            terminal.press("2", "1 repository")
            for _ in range(self.rounds):
                showing.append(terminal.press("L", "Reading the history"))
                terminal.drain(0.7)
                if not has_children(terminal.process):
                    raise SystemExit("The search ended before it could be cancelled.")
                pressed = time.perf_counter()
                terminal.press("h", "Last used", after=0)
                while has_children(terminal.process):
                    terminal.drain(0.005)
                leaving.append(time.perf_counter() - pressed)
            whole = terminal.press("L", "These take")
        print("\nThe UI, the largest paths of 400,000 objects")
        show_latency("progress shows", showing, 300)
        show_latency("cancelled, and git has ended", leaving, 300)
        print(f"  {'the whole search':34} {whole:7.3f} s")
