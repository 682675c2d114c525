"""What the demo's runner has: its repositories, workspaces and snapshots."""

from __future__ import annotations

from typing import NamedTuple


class Sample(NamedTuple):
    name: str
    megabytes: float
    days_unused: float
    jobs_a_day: float
    waiting: float  # megabytes of upstream commits that the cache hasn't fetched


class Job(NamedTuple):
    repository: str
    runner: int
    name: str
    days_ago: float | None  # None while it runs
    output: dict[str, float]  # megabytes that it built, by folder


SAMPLES = (
    Sample("acme/monorepo", 12, 0, 30, 8),
    Sample("acme/game-assets", 8, 64, 0, 5),
    Sample("acme/mobile-app", 5, 2, 9, 3),
    Sample("tools/sdk", 3, 0.1, 3, 24),
    Sample("acme/web", 2.5, 0.2, 22, 2),
    Sample("acme/legacy-portal", 2, 110, 0, 1),
    Sample("acme/api", 1.5, 1.2, 14, 1),
    Sample("vendor/compiler", 1, 41, 0, 1),
    Sample("tools/lint-rules", 0.1, 3, 5, 2),
)
JOBS = (
    Job(
        "acme/monorepo",
        2,
        "Nightly #8097",
        9,
        {
            "build/release": 38,
            "build/debug": 21,
            "node_modules/typescript": 9,
            "node_modules/esbuild": 4,
            "dist": 6,
        },
    ),
    Job("acme/monorepo", 1, "CI #8121", None, {"build/debug": 19, "node_modules/typescript": 9}),
    Job("acme/mobile-app", 1, "Android #3310", 2, {"app/build": 24, ".gradle/caches": 11}),
    Job("acme/game-assets", 2, "Bake #412", 64, {"baked/textures": 17}),
    Job("acme/legacy-portal", 2, "CI #77", 110, {"target/classes": 14, "target/site": 3}),
    Job("acme/web", 1, "Lint #5542", 0.2, {"node_modules/next": 10}),
    Job("acme/web", 2, "Preview #5490", 5, {"node_modules/next": 10, ".next/cache": 7}),
    Job("acme/api", 1, "CI #2204", 1.2, {".venv/lib": 6}),
)
SNAPSHOTS = (("tools/sdk", "v1.0.0", 33), ("tools/lint-rules", "v1.2.0", 3))
PINNED = "acme/game-assets"
FETCHING = Job("tools/sdk", 2, "Build #912", None, {})
