import random
import time
from contextlib import closing
from pathlib import Path

import pytest

from refcache import LogRecord, Rule
from refcache.base.units import DAY
from refcache.store import history
from refcache.store.directory import Store
from tests.support.github_runner import FakeRunner
from tests.support.intercepting import wait_for_fillers
from tests.support.machine import refcache, start, wait_for
from tests.tui.driving import drive, in_terminal


@pytest.mark.slow
def test_another_processs_fetch_shows_live_and_then_with_its_result(three, cache, server):
    three["small"].commit({f"f{n}": random.Random(n).randbytes(10_000) for n in range(200)})
    server.bandwidth = 300_000

    async def steps(admin):
        job = start("checkout", three["small"].url, env={"REFCACHE_JOB": "CI #7"})
        await admin.sees("fetching ", "CI #7")
        await admin.press("4")
        await admin.sees("Receiving objects", "kB/s", f"pid {job.pid}")
        await admin.press("x")
        await admin.sees("would fail its job")
        server.bandwidth = None
        await admin.until(lambda: "updated, downloaded 2." in admin.selected)
        assert job.wait() == 0
        assert [row.job for row in admin.app.screen.table.rows] == ["CI #7", "", "", ""]

    drive(cache, steps)


def test_work_that_ends_without_a_record_leaves_no_row(three, cache, server):
    server.stall = "pack"
    three["small"].commit({"noise": random.Random(1).randbytes(300_000)})

    async def steps(admin):
        job = start("warm", three["small"].url, env={"REFCACHE_JOB": "CI #7"})
        await admin.sees("CI #7", "Rows: 4")
        job.kill()
        job.wait()
        server.resume.set()
        await admin.sees("Rows: 3")

    drive(cache, steps, on="activity")


def test_a_job_that_failed_before_the_ui_started_is_found_with_its_reason(three, cache, server):
    server.fail_with = 401
    refcache("checkout", three["small"].url, env={"REFCACHE_JOB": "CI #8"}, status=1)
    server.fail_with = None
    refcache("checkout", three["large"].url, "--path", "b", env={"REFCACHE_JOB": "CI #9"})

    async def steps(admin):
        await admin.press("4")
        await admin.sees("Rows: 5")
        await admin.press("exclamation_mark")
        await admin.sees("Problems: 1", "HTTP 401")
        assert "CI #8" in admin.selected
        assert "Refused access" in admin.selected
        await admin.press("escape", *"/#9", "enter")
        await admin.sees("Matches: 1", "downloaded nothing")
        await admin.press("enter")
        await admin.sees("Health", "acme/large")

    drive(cache, steps, size=(80, 24))


@pytest.mark.slow
def test_a_long_history_is_searched_whole_and_read_on_at_its_end(three, cache):
    now, store = time.time(), Store(cache.path)
    slow = LogRecord(now - 900, "checkout", job="CI #0", outcome="hit", seconds=42, waited_seconds=41)
    history.append(store, slow._replace(waited_for="Nightly #3"))
    for number in range(1, 700):
        history.append(store, LogRecord(now - 900 + number, "checkout", job=f"CI #{number}", outcome="hit"))

    async def steps(admin):
        await admin.press("4")
        await admin.sees("Rows: 500+")
        await admin.press(*"/nightly")
        await admin.sees("Matches: 1", "42.0 s; waited 41.0 s for Nightly #3")
        await admin.press("escape")
        await admin.sees("Rows: 500+")
        await admin.press("G")
        await admin.sees("Rows: 703")

    drive(cache, steps)


@pytest.mark.slow
def test_a_mirror_that_fills_behind_a_job_shows_live_and_then_in_the_history(make_repo, cache, server):
    repo = make_repo("acme/heavy", bulk=600_000)
    repo.commit({"bulk": None})
    server.stall = "pack"
    refcache("checkout", repo.url, "--on-miss", "shallow", env={"REFCACHE_JOB": "CI #1"})

    async def steps(admin):
        await admin.press("4")
        await admin.until(lambda: "behind CI #1" in admin.selected and "acme/heavy" in admin.selected)
        await admin.press("x")
        await admin.sees("A background process")
        server.resume.set()
        await admin.sees("fetched", "made in the background", "Rows: 2")

    drive(cache, steps, size=(80, 24))
    wait_for_fillers(cache.path)


def test_the_history_says_why_a_mirror_went_and_why_a_job_then_missed(three, cache, checkout):
    cache.save_policy(Rule(older_than=30 * DAY))
    cache.upkeep()
    checkout(three["large"])
    history.append(
        Store(cache.path), LogRecord(time.time() - 60, "fetch", outcome="bypassed", note="No room.")
    )

    async def steps(admin):
        await admin.press(*"/miss checkout", "enter")
        await admin.sees("The policy had removed it from the cache", "unused for over 30 days")
        await admin.press("escape", *"/remove", "enter")
        await admin.sees("the policy: max-age 30 days", "when the disk had", "days before it went")
        await admin.sees("remove mirror 127.0.0.1", "Why        unused for over 30 days")
        await admin.press("escape", *"/warmed", "enter")
        await admin.sees("Matches: 3", "mirrored")
        assert "miss" not in admin.text
        await admin.press("escape", "exclamation_mark")
        await admin.sees("Problems: 1", "It went without the cache. No room.")
        assert admin.selected.startswith("▌!")

    drive(cache, steps, on="activity")


@pytest.mark.slow
def test_an_agent_shows_with_its_job_and_is_set_up_with_one_key(cache):
    with closing(FakeRunner(Path.home() / "actions-runner")) as runner:
        runner.start_job("acme/app")
        with in_terminal("ui") as terminal:
            terminal.sees("Last used")
            terminal.press("4")
            for words in ("busy: ", "1 of 1 agent busy", "not cached"):
                terminal.sees(words)
            terminal.press("S")
            terminal.sees("Set up actions-runner?")
            assert not cache.agents()[0].is_set_up
            terminal.press("y")
            wait_for(lambda: "[y/N]" in terminal.shown or "Press Enter" in terminal.shown)
            while "Press Enter" not in terminal.shown:
                asked = terminal.shown.count("[y/N]")
                terminal.press("n\r")
                wait_for(lambda: terminal.shown.count("[y/N]") > asked or "Press Enter" in terminal.shown)  # noqa: B023
            terminal.press("\r")
            terminal.sees_after("Press Enter", "agent busy")
            terminal.quit()
        assert cache.agents()[0].is_set_up
