"""A cache whose figures never change. Real sizes vary with git and the file system, and pictures mustn't."""

from pathlib import Path

from refcache import (
    Activity,
    Borrower,
    Counts,
    Credentials,
    Detail,
    Entry,
    Kind,
    Progress,
    Settings,
    Stats,
    Survey,
)
from refcache.admin.looking.detail import Use
from refcache.units import DAY, HOUR, format_time

NOW = 1_790_000_000
ROOT = Path("/var/cache/refcache")
GB, MB = 10**9, 10**6


def borrower(path, job, running=False):
    place = Path("/srv/runner", path)
    lease = NOW + 5 * HOUR if running else None
    return Borrower(place, place, place / ".git", job, "runner-07", NOW - HOUR, lease, True, place)


def entry(name, size, days, hits=0, **more):
    kind = Kind.SNAPSHOT if "commit" in more else Kind.MIRROR
    folder = (
        f"b719fba9ee6d/{more['commit']}"
        if "commit" in more
        else f"https___{name.replace('/', '_')}_c734f6fc.git"
    )
    return Entry(
        kind, ROOT, folder, f"https://{name}", name, size, True, NOW - days * DAY, NOW - HOUR, hits, **more
    )


ENTRIES = [
    entry(
        "github.com/acme/mono",
        18 * GB,
        0.1,
        1204,
        borrowers=(borrower("1/mono", "CI / test #81", True), borrower("2/mono", "Nightly #7")),
    ),
    entry("github.com/acme/mono", 400 * MB, 12, commit="abc1234", ref="v2.1.0"),
    entry("github.com/acme/assets", 7 * GB, 64, 12, pinned=True),
    entry("github.com/acme/old-site", 5 * GB, 200, 1),
    entry("github.com/acme/web", 2 * GB, 40, 300, borrowers=(borrower("1/web", "CI / lint #55"),)),
    entry("gitlab.com/tools/sdk", 840 * MB, 3, 88, fetching=True),
    entry("github.com/acme/[b]日本語", 3 * MB, 9, 4, damage="its HEAD is missing or garbled"),
]


class StillCache:
    path = ROOT
    writable = True
    credentials = Credentials()
    settings = Settings(max_size=50 * GB)
    setting_problems = ()

    def __init__(self, entries=ENTRIES):
        self._entries = entries

    def name_of(self, url):
        return url.removeprefix("https://")

    def watch(self):
        return self

    def changed(self):
        return False

    def scan(self):
        return iter(self._entries)

    def measure(self, entry):
        return entry

    def survey(self):
        return Survey(ROOT, self._entries, [], {}, {}, {}, 250 * GB, 118 * GB, NOW)

    def stats(self, entries):
        size = sum(entry.size_bytes for entry in entries)
        days = {
            format_time(NOW - n * DAY)[:10]: Counts(90 + n * 37 % 80, 0, n * 5 % 9, 0, (n * 7 % 11) * 90 * MB)
            for n in range(30)
        }
        repositories = len({entry.repository for entry in entries})
        total = Counts(94, 0, 6) if entries else Counts()
        return Stats(
            ROOT, size, size, 0, repositories, 0, 0, 0, 0, 0, 0, 50 * GB, 250 * GB, 118 * GB, total, days
        )

    def describe(self, repository):
        sizes = {
            "packs": 14 * GB,
            "loose objects": 90 * MB,
            "LFS": 3910 * MB,
            "snapshots": 400 * MB,
            "leftovers": 2 * MB,
            "other": 1 * MB,
        }
        recent = (
            Use(NOW - HOUR, "hit", "refs/heads/main", "CI / test #81"),
            Use(NOW - DAY, "updated", "refs/pull/7/merge", "CI / test #80"),
        )
        return Detail(
            repository, sizes, 3, "main", ("dev", "main"), ("v1.9.0", "v1.10.0", "v2.1.0"), recent, None
        )

    def activity(self):
        url = "https://gitlab.com/tools/sdk"
        progress = Progress(url, "Receiving objects", 62, 48_100_000, 11_200_000)
        running = Activity(
            "k",
            url,
            "fetch",
            "CI / build #912",
            "elsewhere",
            4242,
            NOW - 5,
            progress,
            ("abc1234..def5678 main -> main",),
        )
        return [running] if self._entries else []
