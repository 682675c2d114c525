"""With the setting stale-if-error, a public repository outlasts a throttle or an outage. No other does."""

import json
import os
import time

import pytest

from refcache import Cache, Credentials, GitError
from refcache.base.units import format_time
from refcache.git.http_trace import HttpTrace
from tests.support.machine import needs_node, refcache
from tests.support.repos import configure
from tests.support.runner import Runner


@pytest.fixture(autouse=True)
def setting(isolated, monkeypatch):
    monkeypatch.setenv("REFCACHE_STALE_IF_ERROR", "1h")


def refuse_the_second_request(server):
    server.gate = lambda request: request.command == "POST" and 401


def turn_back(cache, pattern, **values):
    (path,) = (cache.path / ".refcache").glob(pattern)
    path.write_text(json.dumps(json.loads(path.read_text()) | values))


def test_throttles_and_outages_are_covered(repo, server, cache, checkout, ws, warnings):
    cached = checkout(repo).commit
    newer = repo.commit()
    turn_back(cache, "public/*", answered=int(time.time()) - 600)
    hasty = Cache(cache.path, settings={"stall-timeout": "0.3s"})
    for fault, using in (
        (lambda: refuse_the_second_request(server), cache),
        (lambda: setattr(server, "fail_with", 429), cache),
        (lambda: setattr(server, "fail_with", 503), cache),
        (lambda: setattr(server, "stall", "answer"), hasty),
        (server.close, cache),
    ):
        fault()
        result = checkout(repo, using=using)
        assert (result.commit, result.cache, result.stale) == (cached, "hit", True)
        assert "as of 10 minutes ago" in warnings.pop()
    assert (ws / "README").read_text() == "acme/app"
    assert cache.log()[0].outcome == "stale"
    with pytest.raises(GitError, match="can't be reached"):
        checkout(repo, commit=newer)


@pytest.mark.parametrize("statuses", [[401], [403], [404], [None, 403]])
def test_a_refusal_is_not_covered_and_nor_is_the_next_outage(repo, server, checkout, ws, statuses):
    checkout(repo)
    for server.fail_with in (list(statuses), 503):
        with pytest.raises(GitError):
            checkout(repo)
        assert os.listdir(ws) == []


def test_a_login_that_is_refused_on_the_second_request_is_not_covered(repo, server, checkout):
    checkout(repo)
    configure("credential.helper", "!echo username=u; echo password=wrong #")
    server.before_request = lambda request: request.command == "POST" and setattr(server, "token", "right")
    with pytest.raises(GitError, match="refused access"):
        checkout(repo)


@pytest.mark.parametrize("login", ["token", "helper", "netrc", "header", "certificate"])
def test_a_repository_that_was_read_with_a_login_is_not_covered(repo, server, cache, tmp_path, login):
    server.token = "s3cret" if login in ("token", "helper", "netrc") else None
    if login == "netrc":
        (tmp_path / "home/.netrc").write_text("machine 127.0.0.1 login u password s3cret\n")
    configure(
        *{
            "helper": ("credential.helper", "!echo username=u; echo password=s3cret #"),
            "header": ("http.extraHeader", "PRIVATE-TOKEN: s3cret"),
            "certificate": ("http.sslCert", tmp_path / "client.pem"),
        }.get(login, ())
    )
    using = cache.with_credentials(Credentials(token="s3cret" if login == "token" else None))
    events = []
    using.checkout(repo.url, on_event=events.append)
    assert "s3cret" not in str(events)
    server.fail_with = 503
    with pytest.raises(GitError, match="503"):
        using.checkout(repo.url)


def test_an_answer_or_a_mirror_that_is_too_old_is_not_covered(repo, server, cache, checkout, monkeypatch):
    commit = checkout(repo).commit
    server.fail_with = 503
    turn_back(cache, "records/*.json", last_fetched=format_time(time.time() - 3700))
    with pytest.raises(GitError):
        checkout(repo)
    assert checkout(repo, commit=commit).stale
    with pytest.raises(GitError):
        checkout(repo, commit=commit, using=Cache(cache.path, settings={"stale-if-error": "0s"}))
    turn_back(cache, "public/*", answered=int(time.time()) - 3700)
    with pytest.raises(GitError):
        checkout(repo, commit=commit)


def test_a_proxys_welcome_is_not_the_servers():
    trace = HttpTrace()
    for status in ("200 Connection established", "401 Unauthorized"):
        trace.hear(f"12:00:00.000000 http.c:845   <= Recv header: HTTP/1.1 {status}")
    assert (trace.was_refused, trace.was_throttled) == (True, False)


@needs_node
@pytest.mark.slow
def test_the_command_and_the_action_say_so(repo, server, cache, tmp_path):
    refcache("warm", repo.url)
    refuse_the_second_request(server)
    ran = refcache("checkout", repo.url, "--json")
    assert ran.json["stale"]
    assert "seconds ago" in ran.stderr or "second ago" in ran.stderr
    server.fail_with = 429
    runner = Runner(tmp_path / "runner", server)
    assert runner.run(reference_cache=cache.path)["commit"] == repo.rev()
    assert "::warning::" in runner.log
    assert "the cache answered in its place" in runner.log
