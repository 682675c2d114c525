"""What the demo's runner has. Sizes are in gigabytes, and made up."""

from __future__ import annotations

from typing import NamedTuple

from refcache import Reason

DISK_GIGABYTES, FREE_GIGABYTES = 500, 30
RUNNING = "CI #8121"


class Sample(NamedTuple):
    name: str
    gigabytes: float
    days_unused: float
    jobs_a_day: float
    waiting: float  # megabytes of real commits that the cache hasn't fetched


class Job(NamedTuple):
    repository: str
    runner: int
    name: str
    days_ago: float | None  # None while it runs
    gigabytes: float  # of its workspace


class Thing(NamedTuple):
    """An item that exists only in the demo's memory."""

    kind: str
    name: str
    place: str  # under the demo's folder; empty for what has no path
    gigabytes: float
    days_unused: float
    reason: Reason | None = None
    agent: str = ""
    repository: str = ""


SAMPLES = (
    Sample("acme/monorepo", 14.2, 0, 30, 5),
    Sample("acme/game-assets", 7.9, 64, 0, 2),
    Sample("acme/mobile-app", 3.1, 2, 9, 2),
    Sample("tools/sdk", 1.8, 0.1, 3, 12),
    Sample("acme/web", 1.2, 0.2, 22, 1),
    Sample("acme/legacy-portal", 0.9, 110, 0, 0),
    Sample("acme/api", 0.64, 1.2, 14, 1),
    Sample("vendor/compiler", 0.41, 41, 0, 0),
    Sample("tools/lint-rules", 0.02, 3, 5, 1),
)
SHALLOW = (
    Sample("vendor/llvm", 0.26, 0.4, 0, 0),
    Sample("vendor/protobuf", 0.012, 1.5, 0, 0),
    Sample("acme/docs", 0.084, 6, 0, 0),
)
JOBS = (
    Job("acme/monorepo", 2, "Nightly #8097", 9, 71.3),
    Job("acme/monorepo", 1, RUNNING, None, 41.0),
    Job("acme/mobile-app", 1, "Android #3310", 2, 24.6),
    Job("acme/game-assets", 2, "Bake #412", 64, 19.2),
    Job("acme/legacy-portal", 2, "CI #77", 110, 8.4),
    Job("acme/web", 1, "Lint #5542", 0.2, 6.1),
    Job("acme/api", 1, "CI #2204", 1.2, 3.3),
    Job("tools/sdk", 2, "Build #911", 0.1, 2.7),
)
FETCHING = JOBS[-1]._replace(name="Build #912", days_ago=None)
SNAPSHOTS = (("tools/sdk", "v1.0.0", 33), ("tools/lint-rules", "v1.2.0", 3))
PINNED = "acme/game-assets"

_IN_USE = Reason.in_use(RUNNING)
_ONLY_HERE = Reason.kept("it may exist nowhere else", by_name=True)
_BY_NAME = Reason.kept("it may hold data", by_name=True)
THINGS = (
    Thing(
        "workspace",
        "acme/docs",
        "gitlab/builds/acme/docs",
        5.2,
        0,
        Reason.in_use("pages #3391"),
        "gitlab-1",
        "acme/docs",
    ),
    Thing("workspace", "acme/api", "jenkins/workspace/api-release", 7.7, 4, None, "jenkins", "acme/api"),
    Thing("job-cache", "acme/docs", "gitlab/cache/acme/docs", 1.4, 0.3, None, "gitlab-1"),
    Thing("docker-build-cache", "build cache used lately", "", 34.9, 0.3),
    Thing("docker-build-cache", "older build cache", "", 21.5, 8),
    Thing("docker-image", "acme/android-build:34", "", 17.8, 12),
    Thing("docker-image", "acme/cuda-tests:12.4", "", 19.1, 23),
    Thing("docker-image", "acme/ci-base:2024.11", "", 9.6, 0, _IN_USE),
    Thing("docker-image", "acme/ci-base:2024.08", "", 8.9, 71),
    Thing("docker-image", "acme/api:local", "", 2.2, 15, _ONLY_HERE),
    Thing("docker-image", "node:20", "", 1.1, 4),
    Thing("docker-image", "postgres:16", "", 0.44, 0, _IN_USE),
    Thing("docker-volume", "volume pgdata", "", 11.5, 38, _BY_NAME),
    Thing("docker-container", "container e2e", "", 1.9, 17, _BY_NAME),
    Thing("package-cache", "Gradle", "ci-1/.gradle/caches", 21.7, 0, _IN_USE),
    Thing("package-cache", "Bazel", "ci-2/.cache/bazel", 16.3, 9),
    Thing("package-cache", "Go modules", "ci-2/go/pkg/mod", 6.8, 1.2),
    Thing("package-cache", "npm", "ci-2/.npm/_cacache", 4.9, 0.2),
    Thing("package-cache", "Cargo", "ci-2/.cargo/registry", 2.6, 27),
    Thing("package-cache", "pip", "ci-2/.cache/pip", 1.7, 5),
    Thing("tool", "CodeQL 2.17.6", "runner-2/_work/_tool/CodeQL/2.17.6", 4.6, 94),
    Thing("tool", "CodeQL 2.19.3", "runner-2/_work/_tool/CodeQL/2.19.3", 4.9, 6),
    Thing("tool", "Java 21.0.5", "runner-1/_work/_tool/Java/21.0.5", 0.36, 0, _IN_USE),
    Thing("tool", "node 18.20.4", "runner-2/_work/_tool/node/18.20.4", 0.17, 48),
    Thing("tool", "Python 3.12.7", "runner-2/_work/_tool/Python/3.12.7", 0.41, 1.2),
    Thing("runner", "logs, runner-1", "runner-1/_diag", 3.8, 1),
    Thing("runner", "externals.2.319.1, runner-1", "runner-1/externals.2.319.1", 0.62, 58),
    Thing("runner", "externals.2.319.1, runner-2", "runner-2/externals.2.319.1", 0.62, 58),
)

# The share of each workspace that is build output.
BUILD_OUTPUT = 0.86
# By an item's name: the gigabytes that it gained in the last day, and in the six days before.
GROWTH = {
    "build cache used lately": (5.8, 20),
    "acme/monorepo, runner-1": (2.4, 7),
    "system journal": (0.6, 3.1),
    "Gradle": (0.3, 3),
    "acme/mobile-app, runner-1": (0, 4),
}
# Other files: a path, gigabytes, and the days since they changed.
OTHER_FILES = (
    ("/var/log/journal", 8.9, 0),
    ("/var/crash", 3.6, 11),
    ("/opt/android-sdk", 14.2, 140),
    ("/srv/old-artifacts", 8.1, 210),
)

# Each folder's share of what it is in.
WORKSPACE_FOLDERS = {
    "build/release": 0.44,
    "build/debug": 0.25,
    "node_modules/typescript": 0.1,
    "node_modules/esbuild": 0.05,
    "dist": 0.08,
    "src": 0.06,
    ".git": 0.02,
}
OTHER_FOLDERS = {"usr/lib": 0.45, "usr/share": 0.2, "usr/bin": 0.1, "var/lib": 0.15, "home": 0.1}
ANY_FOLDERS = {"data/large": 0.6, "data/small": 0.3, "index": 0.1}
