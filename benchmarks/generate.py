"""Repositories and caches to measure on. The same arguments always give the same content."""

import json
import os
import random
import subprocess
import time
from dataclasses import replace

from refcache import Cache, LogRecord
from refcache.base.units import DAY, format_time
from refcache.base.urls import parse_url
from refcache.disk.trend import sample_of, write_samples
from refcache.store import history
from refcache.store.directory import Store
from refcache.store.layout import mirror_name, snapshot_group
from tests.support.repos import Upstream


def generate_repository(path, url, files, commits, tags, lines=200):
    """Text like source code, about 8 kB to a file. Each commit edits two files."""
    chance = random.Random(path.name)
    words = ["".join(chance.choices("etaoinshrdlucmfp_", k=chance.randint(2, 11))) for _ in range(3000)]
    pool = [
        f"{'    ' * chance.randint(0, 3)}{' '.join(chance.choices(words, k=chance.randint(1, 8)))}\n"
        for _ in range(20_000)
    ]
    names = [f"src/m{n // 200}/p{n // 20}/file{n}.c" for n in range(files)]
    contents = [chance.choices(pool, k=chance.randint(lines // 10, lines * 2)) for _ in names]
    repo = Upstream(path, url)
    with subprocess.Popen(
        ["git", "-C", path, "fast-import", "--quiet"], stdin=subprocess.PIPE, text=True
    ) as importer:
        write = importer.stdin.write
        for number in range(commits):
            who = f"Bench <bench@example.invalid> {1_500_000_000 + number * 600} +0000"
            write(f"commit refs/heads/main\ncommitter {who}\ndata 5\nEdit\n")
            for index in chance.sample(range(files), 2) if number else range(files):
                at = chance.randrange(len(contents[index]))
                contents[index][at : at + 3] = chance.choices(pool, k=3)
                text = "".join(contents[index])
                write(f"M 644 inline {names[index]}\ndata {len(text)}\n{text}\n")
            for tag in range(number * tags // commits, (number + 1) * tags // commits):
                write(f"tag v{tag}\nfrom refs/heads/main\ntagger {who}\ndata 4\nTag\n")
    repack(repo)
    return repo


def repack(repo, options="-adfbq"):
    """As a host keeps a repository."""
    repo.git("repack", options)
    repo.git("pack-refs", "--all")


def copy_repository(source, path, url):
    """The benchmark pushes commits, so it never serves the user's own repository."""
    repo = Upstream(path, url)
    repo.git("fetch", "-q", os.path.abspath(source), "+HEAD:refs/heads/main", "+refs/tags/*:refs/tags/*")
    repack(repo, "-adbq")  # with the deltas that its own host found
    return repo


def generate_cache(root, entries, every=10):
    """One in `every` is a mirror and the rest snapshots, copied from a real pair of 20 files."""
    seed = generate_repository(root / "seed.git", "", files=20, commits=3, tags=1)
    template = Cache(root / "template")
    mirror = template.warm([str(seed.path)])[0].path
    snapshot = template.snapshot(str(seed.path)).path
    mirror_record = json.loads((template.path / f".refcache/records/{mirror.name}.json").read_text())
    snapshot_record = json.loads((snapshot / ".opkg-commit.json").read_text())
    cache = Cache(root / "cache")
    cache.warm()
    chance, now = random.Random(entries), time.time()
    for number in range(entries):
        url = parse_url(f"https://git.example.com/team{number // 500}/repo{number // every}")
        used = format_time(now - chance.uniform(1, 60) * DAY)
        if number % every == 0:
            _copy(mirror, cache.path / mirror_name(url))
            record = mirror_record | {"url": url.text, "warm_url": url.text, "last_accessed": used}
            (cache.path / f".refcache/records/{mirror_name(url)}.json").write_text(json.dumps(record))
        else:
            commit = f"{number:07x}{chance.getrandbits(132):033x}"
            folder = cache.path / snapshot_group(url) / commit[:7]
            _copy(snapshot, folder)
            record = snapshot_record | {"url": url.text, "commit": commit, "lastAccessed": used}
            (folder / ".opkg-commit.json").write_text(json.dumps(record))
            (folder / ".git/HEAD").write_text(f"{commit}\n")
    return cache.path


def _copy(source, target):
    for folder, _, names in os.walk(source):
        destination = f"{target}{folder.removeprefix(str(source))}"
        os.makedirs(destination)
        for name in names:
            with open(f"{folder}/{name}", "rb") as original, open(f"{destination}/{name}", "wb") as copy:
                copy.write(original.read())


def fill_workspace(root, files):
    for number in range(files):
        if number % 20 == 0:
            (folder := root / f"node_modules/m{number // 1000}/p{number // 20}").mkdir(parents=True)
        (folder / f"f{number}.js").touch()


def fill_home(home, files):
    """Ten files to a folder. Of each hundred, two are links, one is a script, and one is a setting."""
    for number in range(0, files, 10):
        group = f"{number // 10_000}/{number // 100}"
        if number % 100 == 0:
            for name, text in (("bin/run", "#!/bin/sh\n"), ("app.toml", "data = '/var/lib/app'\n")):
                (file := home / ".apps" / group / name).parent.mkdir(parents=True, exist_ok=True)
                file.write_text(text)
        (folder := home / "src" / group / str(number)).mkdir(parents=True)
        names = 6 if number % 100 == 0 else 10
        for name in range(names):
            (folder / f"{name}.c").touch()
        for name in range((10 - names) // 2):
            (folder / f"link{name}").symlink_to(f"../{number}/{name}.c")


def fill_trend(cache):
    """A year of it, as thinning leaves it."""
    report = cache.measured(cache.report())
    hours = (
        *range(365 * 24, 60 * 24, -14 * 24),
        *range(60 * 24, 14 * 24, -24),
        *range(14 * 24, 48, -6),
        *range(48, 0, -1),
    )
    write_samples(Store(cache.path), [sample_of(replace(report, now=report.now - n * 3600)) for n in hours])


def fill_history(cache):
    """As full as it gets. Only its oldest record names a nightly job."""
    store, now = Store(cache), time.time()
    record = LogRecord(now, "checkout", ref="refs/heads/main", outcome="hit", seconds=0.4, pid=7, host="r7")
    number = 0
    while len(history.log_files(store)) < history.MOST_BYTES // 10**6 - 1 or number % 3000:
        name, job = f"git.example.com/team/repo{number % 50}", f"CI #{number}" if number else "Nightly #1"
        path = f"/srv/runner/_work/repo{number % 50}"
        history.append(store, record._replace(url=f"https://{name}", repository=name, job=job, path=path))
        number += 1
    return number, sum(file.stat().st_size for file in store.history.iterdir())


def long_repository(path, commits):
    """Four small objects to a commit."""
    repo = Upstream(path, "")
    commit = "commit refs/heads/main\ncommitter B <b@example.invalid> {0} +0000\ndata 0\n"
    change = "M 644 inline d{1}/f{2}\ndata 10\n{0}\n"
    stream = "".join((commit + change).format(10**9 + n, n % 31, n % 29) for n in range(commits))
    subprocess.run(["git", "-C", path, "fast-import", "--quiet"], input=stream, text=True, check=True)
    return repo
