"""The history, the estimate of savings, and the largest paths."""

import random
import subprocess
import sys
import threading
import time

import pytest

from refcache import CancelledError, CancelToken, LogRecord, Progress, RefcacheError
from refcache.base.events import Span, Work, seconds_covered
from refcache.base.units import DAY
from refcache.store import history
from refcache.store.activity import writing
from refcache.store.directory import Store
from refcache.store.layout import repository_key
from tests.support.machine import du, files_containing, refcache, wait_for
from tests.support.repos import git


@pytest.fixture
def store(cache):
    store = Store(cache.path)
    store.prepare()
    return store


def test_every_process_is_in_the_log_newest_first(repo, make_repo, cache, ws):
    refcache("checkout", repo.url, "--ref", "v1", "--workspace", ws, env={"REFCACHE_JOB": "Nightly"})
    refcache("release", ws)
    refcache("snapshot", repo.url)
    refcache("checkout", repo.url, "--ref", "nope", "--path", "other", status=2)
    refcache("warm", other := make_repo("acme/lib").url)
    refcache("remove", "--workspaces", repo.url, "--yes")
    log = refcache("log", "--json").json
    assert [(record["action"], record["outcome"]) for record in log] == [
        *[("remove", "done")] * 3,
        ("fetch", "miss"),
        ("checkout", "failed"),
        ("snapshot", "miss"),
        ("checkout", "miss"),
    ]
    expected = {"url": repo.url, "ref": "v1", "job": "Nightly", "waited_seconds": 0, "error": None}
    assert log[-1].items() >= expected.items() and log[-1]["fetched_bytes"] > 0 < log[-1]["seconds"]
    assert "nope" in refcache("log", "--failed").stdout
    assert [record.url for record in cache.log(f"{other}.git") + cache.log("LIB")] == [other, other]
    assert [record.ref for record in cache.log(filter="Checkout !nightly")] == ["nope"]
    assert cache.log(since=0) == []


def test_the_log_says_for_whom_a_job_waited(repo, cache, store, monkeypatch):
    monkeypatch.setenv("REFCACHE_JOB", "Release build")
    events = []
    job = threading.Thread(target=cache.checkout, args=(repo.url,), kwargs={"on_event": events.append})
    with writing(store, repository_key(cache.name_of(repo.url)), repo.url, "fetch", Work()):
        job.start()
        wait_for(lambda: "Release build" in str(events))
        time.sleep(1.5)
    job.join()
    (record,) = cache.log()
    assert 1 < record.waited_seconds < record.seconds
    assert record.cause.startswith("waited") and "Release build" in record.cause


def test_the_log_names_a_slow_remote(repo, server, cache, checkout):
    checkout(repo)
    server.latency = 0.6
    checkout(repo)
    assert cache.log()[0].cause.startswith("the remote took")


def test_waits_that_overlap_count_once():
    assert seconds_covered([Span(0, 4), Span(1, 1), Span(3, 2), Span(10, 1)]) == 6


@pytest.mark.parametrize(
    "address", ["http://me:s3cret@{}/nope", "http://{}/a/b?token=s3cret", "me:s3cret@x:y"]
)
def test_the_log_holds_no_secret(server, cache, store, checkout, address):
    with pytest.raises(RefcacheError):
        checkout(address.format(server.url.removeprefix("http://")))
    assert len(cache.log(failed=True)) == 1
    assert files_containing("s3cret", cache.path) == []


def test_a_torn_or_forged_line_hides_no_other(cache, store):
    history.append(store, LogRecord(time.time(), "first"))
    (file,) = store.history.iterdir()
    now = file.read_text().split('"')[3]
    with open(file, "ab") as log:
        log.write(b'\n[]\n{"time":"%s","action":"\\u001b[2J","seconds":NaN,"url":5}' % now.encode())
        log.write(b'\n{"time":"2\xff\0')
    history.append(store, LogRecord(time.time(), "last"))
    assert [record.action for record in cache.log()] == ["last", "\\x1b[2J", "first"]


def test_many_writers_at_once_lose_nothing(cache, store):
    program = (
        "import sys, time; from refcache.store import directory, history\n"
        "for n in range(500): history.append(directory.Store(sys.argv[1]), "
        "history.LogRecord(time.time(), sys.argv[2], ref=str(n), error='x' * 900))"
    )
    writers = [subprocess.Popen([sys.executable, "-c", program, cache.path, name]) for name in "abcd"]
    assert [writer.wait() for writer in writers] == [0] * 4
    assert len({(record.action, record.ref) for record in cache.log()}) == 2000


def test_the_log_keeps_thirty_days_and_twenty_megabytes(cache, store):
    for days in (32, 30.5, 29, 0):
        history.append(store, LogRecord(time.time() - days * DAY, str(days)))
    assert [record.action for record in cache.log()] == ["0", "29"]
    assert files_containing('"action":"32"', store.history) == []
    text = "x" * 1000
    for number in range(5500):
        history.append(store, LogRecord(time.time(), str(number), text, text, text, error=text))
    assert 17_000_000 < du(store.history) < 20_000_000
    assert cache.log(limit=1)[0].action == "5499"


def test_a_log_that_cannot_be_written_fails_no_job(repo, store, checkout, warnings):
    store.history.write_text("in the way")
    assert checkout(repo).commit == repo.rev()
    assert warnings == []


def test_savings_are_on_the_low_side_of_what_shallow_clones_download(make_repo, server, cache, checkout, ws):
    repo = make_repo("acme/big", bulk=300_000)
    repo.commit({"old": random.Random(0).randbytes(200_000)})
    repo.commit({"old": None})
    server.reset_counts()
    git(".", "clone", "--depth=1", repo.url, "shallow")
    shallow = server.bytes_sent
    checkout(repo)
    assert cache.stats().saved_bytes < -190_000
    for name in ("second", "third"):
        checkout(repo, name)
    # Here actions/checkout would have fetched nothing either.
    checkout(repo)
    checkout(repo, "sparse", sparse_checkout=("docs",))
    stats = refcache("stats", "--json").json
    truth = 3 * shallow - stats["fetched_bytes"]
    assert 0.95 * truth < stats["saved_bytes"] <= truth
    assert stats["saved_by_repository"] == {cache.name_of(repo.url): stats["saved_bytes"]}
    assert sum(day["saved_bytes"] for day in stats["days"].values()) == stats["saved_bytes"]
    assert "an estimate" in refcache("stats").stdout


def test_a_hit_is_the_same_thing_everywhere(repo, cache, checkout):
    for step in (checkout, checkout, lambda _: repo.commit(), checkout, checkout):
        step(repo)
    cache.snapshot(repo.url)
    cache.snapshot(repo.url)
    assert sum(entry["hits"] for entry in refcache("list", "--json").json) == 3
    assert refcache("show", "app", "--json").json["hits"] == cache.stats().total.hits == 3
    assert [record.outcome for record in cache.log()].count("hit") == 3


def test_the_largest_paths_add_up_every_version_and_mark_the_deleted(make_repo, cache):
    noise = random.Random(1).randbytes
    repo = make_repo("acme/app", {"a video.mp4": noise(90_000), "src/ß\x1b.bin": noise(30_000)})
    repo.commit({"a video.mp4": None, "src/ß\x1b.bin": noise(30_000)})
    mirror = cache.warm([repo.url])[0].path

    def stored(*names):
        sizes = git(mirror, "cat-file", "--batch-check=%(objectsize:disk)", input="\n".join(names))
        return sum(map(int, sizes.split()))

    assert refcache("show", "app", "--largest", "--json").json["largest"][:2] == [
        {"path": "a video.mp4", "size_bytes": stored("main~:a video.mp4"), "deleted": True},
        {
            "path": "src/ß\x1b.bin",
            "size_bytes": stored("main:src/ß\x1b.bin", "main~:src/ß\x1b.bin"),
            "deleted": False,
        },
    ]
    shown = refcache("show", repo.url, "--largest").stdout
    assert "a video.mp4 (deleted)" in shown and "\x1b" not in shown
    cancel = CancelToken()
    with pytest.raises(CancelledError):
        stop = lambda event: isinstance(event, Progress) and cancel.cancel()  # noqa: E731
        cache.largest(*cache.find([repo.url]), on_event=stop, cancel=cancel)
