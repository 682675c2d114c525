import os
import threading

import pytest

from refcache import Cache, CancelledError, CancelToken, Fleet, Host, HostError, Message, Progress, Rule
from refcache.base.units import DAY
from refcache.fleet.answers import read_event
from tests.support.ageing import age
from tests.support.github_runner import FakeRunner
from tests.support.machine import needs_root, processes_mentioning, refcache, wait_for
from tests.support.released import unpack_released

pytestmark = pytest.mark.slow

R1 = Host.parse("r1")
A_MONTH = Rule(older_than=30 * DAY)


def test_warming_reports_as_it_goes_and_names_what_failed(runners, repo, server):
    cache, events = Cache(runners.add("r1")), []
    outcomes = Fleet().warm(R1, [repo.url, f"{server.url}/gone", "https://"], on_event=events.append)
    assert [bool(outcome.error) for outcome in outcomes] == [False, True, True]
    assert [entry.url for entry in cache.entries()] == [repo.url]
    assert {type(event) for event in events if event.url == repo.url} == {Progress, Message}


def test_cancelling_ends_the_fetch_on_the_host(runners, make_repo, server):
    cache, cancel = runners.add("r1"), CancelToken()
    repo, server.stall = make_repo("acme/app", bulk=600_000), "pack"
    threading.Thread(target=lambda: server.stalled.wait(30) and cancel.cancel()).start()
    with pytest.raises(CancelledError):
        Fleet(cache_dir=str(cache)).warm(R1, [repo.url], cancel=cancel)
    wait_for(lambda: not processes_mentioning(str(cache)))
    assert Cache(cache).entries() == []


def test_a_prune_removes_only_what_was_agreed(runners, make_repo):
    warmed = Cache(runners.add("r1")).warm([make_repo(name).url for name in ("one", "two")])
    one, two = (outcome.path for outcome in warmed)
    age(one, 40)
    plan = Fleet().plan_prune(R1, A_MONTH)
    assert [item.path for item in plan.removed] == [str(one)] and one.exists()
    age(two, 40)
    result = Fleet().prune(R1, A_MONTH, plan)
    assert (one.exists(), two.exists()) == (False, True)
    assert result.freed_bytes > 0 and result.spared[0].reason == "not in the agreed plan"


def test_within_refuses_what_is_not_a_plan(tmp_path):
    (tmp_path / "plan").write_text("[]")
    assert "is not the output of" in refcache("prune", "--within", "plan", "--yes", status=2).stderr


def test_the_released_version_is_asked_warmed_and_pruned(runners, make_repo, tmp_path):
    (tmp_path / "released").mkdir()
    cache = Cache(runners.add("r1", program=unpack_released(tmp_path / "released").program))
    fleet = Fleet()
    assert [each.summary for each in fleet.warm(R1, [make_repo(n).url for n in ("one", "two")])] == [
        "mirrored"
    ] * 2
    stats = fleet.stats(R1)
    assert (stats.version, stats.repositories, stats.idle_workspace_bytes) == ("", 2, None)
    one, two = (entry.path for entry in cache.entries())
    age(one, 40)
    stale = fleet.plan_prune(R1, A_MONTH)
    age(two, 40)
    with pytest.raises(HostError, match="plan has changed"):
        fleet.prune(R1, A_MONTH, stale)
    assert one.exists()
    fleet.prune(R1, A_MONTH, fleet.plan_prune(R1, A_MONTH))
    assert cache.entries() == []


def test_the_progress_that_the_released_version_logs_is_understood():
    line = "https://example.invalid/a.git  Receiving objects  45%  1.2 MB  3.0 MB/s"
    assert read_event(line) == Progress("https://example.invalid/a.git", "Receiving objects", 45)


@needs_root
def test_a_list_on_stdin_is_read_by_another_user_as_under_sudo(repo, open_to_all):
    reading, writing = os.pipe()
    os.write(writing, repo.url.encode())
    os.close(writing)
    with open(reading) as pipe:
        assert "mirrored" in refcache("warm", "--from-file", "-", user=12345, stdin=pipe).stdout


@pytest.mark.parametrize("release", ["this", pytest.param("0.2", marks=pytest.mark.slow)])
def test_a_host_takes_only_the_kinds_that_the_rule_allows(runners, repo, tmp_path, release):
    older = {"program": unpack_released(tmp_path, "0.2").program} if release == "0.2" else {}
    cache = Cache(runners.add("r1", **older))
    cache.warm([repo.url])
    FakeRunner(runners.folder / "r1/actions-runner").workspace("acme/app")
    cache.configure("include", "all")

    def kinds(**rule):
        return sorted(item.kind for item in Fleet().plan_prune(R1, Rule(older_than=0, **rule)).removed)

    assert kinds() == ["mirror"]
    assert kinds(include=("all",)) == (["mirror"] if older else ["mirror", "workspace"])
    if older:
        with pytest.raises(HostError, match="too old"):
            kinds(exclude=("mirror",))
    else:
        assert kinds(include=("all",), exclude=("mirror",)) == ["workspace"]
        assert set(Fleet().stats(R1).kinds) == {"mirror", "workspace"}
