"""The demo's made-up past: ages, a month of jobs and their counts, and a week of disk use."""

from __future__ import annotations

import os
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from refcache import Cache, DiskItem, LogRecord
from refcache.base.events import Work
from refcache.base.system.files import read_record, remove
from refcache.base.units import DAY, HOUR, MINUTE, format_time
from refcache.base.urls import parse_url
from refcache.disk import trend
from refcache.git.pack_index import PackIndex
from refcache.store import history, ledger, savings
from refcache.store.directory import Store
from refcache.store.layout import COMMIT_RECORD, SHALLOW_RECORD
from refcache.store.mirrors.shallow_copy import Fetched, ShallowCopy
from refcache_tui.demo.host import HOST
from refcache_tui.demo.script import FETCHING, GROWTH, JOBS, SAMPLES, Sample

_DAYS = 29


def age_workspace(cache: Cache, root: Path, days: float) -> None:
    store, then = Store(cache.path), time.time() - days * DAY
    for file in store.borrowers.iterdir():
        if (record := read_record(file)).get("workspace") == str(root):
            store.write_record(file, record | {"since": format_time(then)})
    for file in store.workspaces.iterdir():
        if read_record(file).get("workspace") == str(root):
            os.utime(file, (then, then))
    # Date git's files back too. If they were newer than the release, someone would seem to work there.
    for file in (root / ".git", *(root / ".git").rglob("*")):
        os.utime(file, (then - MINUTE, then - MINUTE))


def age_snapshot(cache: Cache, path: Path, days: float) -> None:
    with ledger.editing(Store(cache.path), path / COMMIT_RECORD, Work()) as record:
        record["clonedAt"] = record["lastAccessed"] = format_time(time.time() - days * DAY)


def keep_shallow_copy(cache: Cache, url: str, tip: str, pack: Path, days: float) -> None:
    store = Store(cache.path)
    copy = ShallowCopy(store, parse_url(url))
    copy.add(PackIndex(pack, len(tip)), Fetched((tip,), (tip,)), None)
    with ledger.editing(store, copy.path / SHALLOW_RECORD, Work()) as record:
        record["last_fetched"] = record["last_accessed"] = format_time(time.time() - days * DAY)


def invent_history(cache: Cache, url_of: Callable[[str], str]) -> None:
    store, now = Store(cache.path), time.time()
    records = sorted(
        record._replace(
            url=url_of(record.repository), repository=f"{HOST}/{record.repository}", host="runner-07"
        )
        for record in (*_usual_jobs(now), *_mishaps(now, url_of), *_removals(now))
    )
    remove(store.history)
    for record in records:
        history.append(store, record)
    _count(store, records)
    hits = Counter(record.url for record in records if record.outcome == "hit")
    mirrors = {entry.url: entry for entry in cache.entries(filter="kind:mirror")}
    for sample in SAMPLES:
        url, used = url_of(sample.name), format_time(now - sample.days_unused * DAY)
        with ledger.editing(store, ledger.record_path(store, mirrors[url].name), Work()) as mirror:
            mirror.update(last_accessed=used, last_fetched=used, hits=hits[url])
            for use in mirror.get("recent", ()):
                use[0] = used


def _usual_jobs(now: float) -> Iterator[LogRecord]:
    chance = random.Random(1)
    for sample in SAMPLES:
        latest = now - sample.days_unused * DAY - 5 * MINUTE
        # No job fetched from the mirror that the policy had removed.
        latest = min(latest, now - 20 * DAY) if sample.name == "tools/sdk" else latest
        moments = [chance.uniform(now - _DAYS * DAY, latest) for _ in range(int(sample.jobs_a_day * _DAYS))]
        busy = [moment for moment in moments if time.gmtime(moment).tm_wday < 5 or chance.random() < 0.2]
        for number, moment in enumerate(sorted(busy), _latest_number(sample) - len(busy)):
            yield (checkout := _usual_job(sample, moment, number, chance))
            if now - moment < 2 * DAY:
                seconds = min(chance.uniform(2, 20) * MINUTE, now - moment)
                yield LogRecord(
                    moment + seconds,
                    "job",
                    seconds=seconds,
                    pid=checkout.pid,
                    job=checkout.job,
                    agent=checkout.agent,
                    repository=sample.name,
                )


def _latest_number(sample: Sample) -> int:
    """The number of the last job in the history, just below those of the jobs that left the workspaces."""
    names = [job.name for job in (*JOBS, FETCHING) if job.repository == sample.name]
    return max((int(name.partition("#")[2]) - 3 for name in names), default=700)


def _usual_job(sample: Sample, moment: float, number: int, chance: random.Random) -> LogRecord:
    fetched = int(chance.uniform(0.0001, 0.001) * sample.gigabytes * 1e9) * (chance.random() < 0.35)
    return LogRecord(
        moment,
        "checkout",
        ref=f"refs/pull/{number // 3}/merge" if fetched else "refs/heads/main",
        job=f"CI #{number}",
        outcome="updated" if fetched else "hit",
        seconds=chance.uniform(0.3, 0.9) + bool(fetched),
        fetched_bytes=fetched,
        repository=sample.name,
        saved_bytes=int(sample.gigabytes * 1e8) - fetched,
        pid=chance.randrange(2000, 60000),
        agent=chance.choice(("runner-1", "runner-2")),
    )


def _mishaps(now: float, url_of: Callable[[str], str]) -> Iterator[LogRecord]:
    def mishap(ago: float, name: str, job: str, outcome: str, seconds: float) -> LogRecord:
        return LogRecord(
            now - ago,
            "checkout",
            "",
            "refs/heads/main",
            job,
            outcome,
            seconds,
            repository=name,
            pid=4100,
            agent="runner-2",
        )

    yield mishap(3 * MINUTE, "acme/payments", "Deploy #640", "failed", 1.3)._replace(
        error=f"{url_of('acme/payments')} refused access (Permission denied (publickey)). "
        "Check the token, SSH key or host key."
    )
    yield mishap(12 * MINUTE, "acme/monorepo", "Docs #8119", "hit", 48.2)._replace(
        waited_seconds=47.1,
        waited_for="Nightly #8118, pid 3912 on runner-07 (maintain)",
        saved_bytes=1_420_000_000,
    )
    yield mishap(2.4 * HOUR, "tools/sdk", "Build #911", "miss", 31.5)._replace(
        fetched_bytes=1_800_000_000, remote_seconds=30.2, saved_bytes=-1_620_000_000
    )
    yield mishap(1.1 * HOUR, "acme/docs", "pages #3388", "bypassed", 9.4)._replace(
        agent="gitlab-1", note="The cache's disk had too little room."
    )
    yield mishap(5.5 * HOUR, "acme/web", "Preview #5531", "failed", 124)._replace(
        error=f"{url_of('acme/web')} can't be reached (Connection timed out). "
        "Check the network, or try again later."
    )


def _removals(now: float) -> Iterator[LogRecord]:
    def removal(ago: float, name: str, kind: str, gigabytes: float, unused_days: float) -> LogRecord:
        return LogRecord(
            now - ago,
            "remove",
            seconds=2.1,
            repository=name,
            freed_bytes=int(gigabytes * 1e9),
            pid=812,
            note=f"{kind}, least recently used",
            kind=kind,
            rule="the policy: min-free 5%",
            by_policy=True,
            free_bytes=24_600_000_000,
            last_used=now - ago - unused_days * DAY,
        )

    yield removal(0.7 * HOUR, "acme/billing", "workspace", 2.3, 26)._replace(
        item="acme/billing, runner-2", path="/srv/runner-2/_work/billing/billing"
    )
    yield removal(26 * HOUR, "tools/sdk", "mirror", 1.8, 19)


def invent_trend(cache: Cache) -> None:
    """Write a week of samples. Each is today's disk, minus what the growing items have gained since."""
    report, samples = cache.report(), []
    for hours in (*range(7 * 24, 48, -6), *range(48, 0, -1)):
        days = hours / 24
        items, others = ([_earlier(item, days) for item in each] for each in (report.items, report.others))
        gained = sum(item.size_bytes for item in (*report.items, *report.others)) - sum(
            item.size_bytes for item in (*items, *others)
        )
        disks = tuple(replace(disk, used_bytes=disk.used_bytes - gained) for disk in report.disks)
        then = replace(
            report, now=report.now - hours * HOUR, disks=disks, items=tuple(items), others=tuple(others)
        )
        samples.append(trend.sample_of(then))
    trend.write_samples(Store(cache.path), samples)


def _earlier(item: DiskItem, days: float) -> DiskItem:
    today, before = GROWTH.get(item.name, (0, 0))
    gained = today * min(days, 1) + before * max(days - 1, 0) / 6
    return replace(item, size_bytes=item.size_bytes - int(gained * 1e9))


def _count(store: Store, records: list[LogRecord]) -> None:
    days: dict[str, Counter[str]] = {}
    saved_by_day, saved_by_repository = Counter[str](), Counter[str]()
    for record in (record for record in records if record.action == "checkout"):
        day = format_time(record.time)[:10]
        outcome = "failures" if record.error else record.outcome
        days.setdefault(day, Counter()).update({outcome: 1, "fetched_bytes": record.fetched_bytes})
        if record.saved_bytes:
            saved_by_day[day] += record.saved_bytes
            saved_by_repository[record.repository] += record.saved_bytes
    store.write_record(ledger.counters_path(store), {"days": days, "total": sum(days.values(), Counter())})
    saved = {
        "total": saved_by_day.total(),
        "warmed": 28_400_000_000,
        "days": saved_by_day,
        "repositories": saved_by_repository,
    }
    store.write_record(savings.savings_path(store), saved)
