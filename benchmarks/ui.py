"""What an admin waits for in the UI."""

import os
import statistics

from benchmarks.generate import generate_cache
from benchmarks.terminal import ui_on
from benchmarks.timing import against, peak_memory
from refcache.units import format_size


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


class Ui:
    CASES = ("ui",)

    def __init__(self, admin):
        self.admin, self.folder, self.rounds, self.jobs = admin, admin.folder, admin.rounds, admin.jobs

    def ui(self):
        caches = (self.admin.large, generate_cache(self.folder / "single", 1))
        os.sync()
        firsts = [[self._first_rows(cache) for cache in caches] for _ in range(self.rounds)]
        ratio = statistics.median(large / single for large, single in firsts)
        seconds = statistics.median(large for large, _ in firsts)
        print("\nThe UI, 10,000 entries")
        print(f"  {'first rows':34} {seconds:7.3f} s, {ratio:.2f}x one entry {against(ratio, 2)}")
        with ui_on(self.admin.large) as terminal:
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
            terminal.press("3", "Type how much")
            terminal.press("\t30")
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
        with ui_on(self.admin.large) as terminal:
            terminal.wait_for("1,000 repositories")
            terminal.press("a", "Add repositories")
            terminal.press(" ".join(repo.url.replace("main.git", f"copy{number}.git") for number in range(4)))
            terminal.press("\r", "Receiving objects")
            show_latency("filter, during four clones", type_a_filter(terminal))
