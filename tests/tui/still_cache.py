"""A cache whose figures never change. Real sizes vary with git and the file system, and pictures mustn't."""

from dataclasses import replace
from pathlib import Path

from refcache import (
    Activity,
    AgentJob,
    AgentStatus,
    Borrower,
    Counts,
    Credentials,
    Detail,
    Disk,
    DiskItem,
    DiskReport,
    Entry,
    Expense,
    Folder,
    ItemKind,
    ItemState,
    Kind,
    LogRecord,
    Progress,
    Reason,
    Settings,
    Stats,
    Trend,
)
from refcache.base.units import DAY, HOUR, format_time
from refcache.disk.item import Dependent, Inner
from refcache.disk.trend import sample_of
from refcache.store.entries.detail import Use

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


def kind(name, title, plural, group, cost, **more):
    """Kinds of the pictures' own, so that a new kind in the core changes no picture."""
    facts = {"name": name, "title": title, "plural": plural, "group": group, "cost": cost, **more}
    return type(title, (ItemKind,), {"find": None, "remove": None, **facts})()


KINDS = {
    each.name: each
    for each in (
        kind("checkout", "Workspace", "Workspaces", "Workspaces", "Its next job builds from scratch."),
        kind("output", "Output", "Build output", "Workspaces", "The clone stays.", inside="checkout"),
        kind("image", "Docker", "Docker images", "Docker", "A job pulls it again."),
        kind("volume", "Docker", "Docker volumes", "Docker", "Its data is lost.", by_rule=False),
        kind("packages", "Packages", "Package caches", "Package caches", "Jobs download them again."),
        kind("mirror", "Mirror", "Mirrors", "Git cache", "A job downloads it again.", in_cache=True),
        kind("snapshot", "Snapshot", "Snapshots", "Git cache", "It is made again.", in_cache=True),
    )
}
DISK = Disk("/", 500 * GB, 470 * GB, 30 * GB)


def item(kind, name, size, days, path=None, disk="/", **more):
    figures = {"size_bytes": size, "freeable_bytes": size, "last_accessed": NOW - days * DAY}
    return DiskItem(kind=kind, key=name, name=name, disk=disk, path=path and Path(path), **figures, **more)


def item_of(entry):
    name = entry.repository.partition("/")[2] + f" @ {entry.commit}" * bool(entry.commit)
    running = [Reason.in_use(each.job) for each in entry.borrowers if each.lease_until]
    reason = Reason(ItemState.PINNED, "pinned") if entry.pinned else next(iter(running), None)
    users = tuple(Dependent(each.path, each.git_dir, True) for each in entry.borrowers)
    days = (NOW - entry.last_accessed) / DAY
    return item(str(entry.kind), name, entry.size_bytes, days, entry.path, reason=reason, dependents=users)


def workspace(name, runner, size, days, **more):
    more |= {"where": f"runner-{runner}", "repositories": (f"github.com/acme/{name}",)}
    return item(
        "checkout", f"acme/{name}, runner-{runner}", size, days, f"/srv/runner/{runner}/{name}", **more
    )


ITEMS = [
    workspace("mono", 2, 96 * GB, 9, inner=Inner("output", 31 * GB, 31 * GB, 1, Expense.NOTHING)),
    workspace("mono", 1, 41 * GB, 0, reason=Reason.in_use("CI #81")),
    workspace("web", 1, 12 * GB, 40),
    item("image", "acme/android:34", 31 * GB, 12),
    item("image", "acme/ci-base:11", 22 * GB, 70),
    item("image", "node:20", 1100 * MB, 0.2),
    item("volume", "pgdata", 11 * GB, 38, reason=Reason.kept("may hold data", by_name=True)),
    item("packages", "Gradle", 38 * GB, 0, "/home/ci/.gradle/caches", reason=Reason.in_use("CI #81")),
    item("packages", "npm", 16 * GB, 27, "/home/ci/.npm/_cacache"),
]

OTHERS = (
    item(
        "other",
        "system journal",
        18 * GB,
        0,
        "/var/log/journal",
        reason=Reason.kept("not ours"),
        cost="journalctl --vacuum-size=500M frees it.",
    ),
)
GROWTH_A_DAY = {"acme/android:34": 4 * GB, "acme/mono, runner-1": 3 * GB, "system journal": GB // 2}


def record(ago, name, job, outcome, seconds, **more):
    url = f"https://{name}"
    more |= {"repository": name, "pid": 812, "host": "runner-07"}
    return LogRecord(NOW - ago, "checkout", url, "refs/heads/main", job, outcome, seconds, **more)


HISTORY = [
    record(
        90, "github.com/acme/mono", "CI / test #81", "hit", 48.2, waited_seconds=47, waited_for="Nightly #8"
    ),
    record(
        HOUR,
        "github.com/acme/pay",
        "Deploy #6",
        "failed",
        1.3,
        error="https://github.com/acme/pay refused access (HTTP 401).",
    ),
    record(
        2 * DAY,
        "gitlab.com/tools/sdk",
        "CI / build #911",
        "miss",
        95,
        fetched_bytes=840 * MB,
        agent="runner-2",
    ),
    LogRecord(
        NOW - 3 * DAY,
        "remove",
        repository="gitlab.com/tools/sdk",
        freed_bytes=800 * MB,
        pid=812,
        host="runner-07",
        note="mirror, least recently used",
        kind="mirror",
        rule="the policy: min-free 10%",
        by_policy=True,
        free_bytes=48 * GB,
        last_used=NOW - 29 * DAY,
    ),
    record(4 * DAY, "github.com/acme/web", "CI #7", "bypassed", 8, note="The disk is full."),
]


class StillCache:
    path = ROOT
    writable = True
    credentials = Credentials()
    setting_problems = ()

    def __init__(
        self, entries=ENTRIES, items=ITEMS, disks=(DISK,), problems=(), settings=None, unenforced=None
    ):
        self.settings, self._unenforced = settings or Settings(), unenforced
        self._entries, self._disks, self._problems = entries, disks, problems
        self.items = (*items, *map(item_of, entries))

    def name_of(self, url):
        return url.removeprefix("https://")

    def clock(self):
        return NOW

    def stamp(self):
        return 1

    def scan(self):
        return iter(self._entries)

    def disks(self, report=None):
        return self._disks

    def report(self, **options):
        return DiskReport(ROOT, "/", self._disks, self.items, KINDS, NOW, self._problems, others=OTHERS)

    def with_other_files(self, report, **options):
        return report

    def record_sizes(self, report):
        pass

    def trend(self):
        def earlier(items, days):
            return tuple(
                replace(each, size_bytes=each.size_bytes - days * GROWTH_A_DAY.get(each.name, 0))
                for each in items
            )

        now, samples = StillCache.report(self), []
        for days in range(7, 0, -1):
            disks = [
                replace(
                    disk, used_bytes=disk.used_bytes - days * sum(GROWTH_A_DAY.values()) * (disk.path == "/")
                )
                for disk in now.disks
            ]
            then = replace(
                now,
                now=NOW - days * DAY,
                disks=disks,
                items=earlier(now.items, days),
                others=earlier(OTHERS, days),
            )
            samples.append(sample_of(then))
        return Trend(samples)

    def policy_problem(self):
        return self._unenforced

    def found_repositories(self):
        return ["https://github.com/acme/mono", "https://github.com/acme/web", "https://github.com/acme/api"]

    def explore(self, item, report, cancel):
        sizes = {"build": (70 * GB, 8_200), "node_modules": (19 * GB, 181_000), "src": (6 * GB, 24_000)}
        folders = [
            Folder(name, f"{item.path}/{name}", *figures, changed=NOW - 9 * DAY)
            for name, figures in sizes.items()
        ]
        return Folder("mono", str(item.path), 96 * GB, 213_201, folders)

    def dated_files_in(self, folder):
        return [("core.dump", 1 * GB, NOW - 9 * DAY)]

    def agents(self):
        job = AgentJob("CI #81", Path("/srv/runner/1/mono"), NOW - 840)
        problem = f"is not set up. Run `refcache setup /var/lib/jenkins --cache-dir {ROOT}`."
        return [
            AgentStatus("github", "runner-1", Path("/srv/runner/1"), "ci", True, True, (job,)),
            AgentStatus("gitlab", "gitlab-1", Path("/etc/gitlab-runner"), "gitlab-runner", True, True, ()),
            AgentStatus(
                "jenkins", "jenkins", Path("/var/lib/jenkins"), "jenkins", True, False, None, problem
            ),
        ]

    def log_stamp(self):
        return 1

    def log(self, repository=None, **filters):
        return [each for each in HISTORY if not repository or each.repository == self.name_of(repository)]

    def summarize(self, entries):
        size = sum(entry.size_bytes for entry in entries)
        days = {
            format_time(NOW - n * DAY)[:10]: Counts(
                90 + n * 37 % 80,
                n * 3 % 20,
                n * 5 % 9,
                0,
                (n * 7 % 11) * 90 * MB,
                saved_bytes=(n * 5 % 13 - 1) * GB,
            )
            for n in range(30)
        }
        repositories = len({entry.repository for entry in entries})
        total = Counts(94, 0, 6, saved_bytes=147 * GB) if entries else Counts()
        figures = (size, size, 0, repositories, 0, 0, 0, 0, 0, 0, 50 * GB, DISK.total_bytes, DISK.free_bytes)
        return Stats(
            *(ROOT, *figures, total, days),
            saved_by_repository={
                "github.com/acme/mono": 130 * GB,
                "github.com/acme/web": 21 * GB,
                "github.com/acme/old-site": -4 * GB,
            },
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
