"""With `stale-if-error`, plain git outlasts a throttle or an outage, but only for a public repository."""

import json
import os
import time

import pytest

from tests.support.intercepting import repository_state, shell
from tests.support.machine import needs_git, refcache
from tests.support.repos import git
from tests.support.server import GitServer, make_certificate

pytestmark = [needs_git(2, 26), pytest.mark.slow]
NOTICE = "Serving from the cache, as of"
FAULTS = {
    "429": lambda server: setattr(server, "fail_with", 429),
    "503": lambda server: setattr(server, "fail_with", 503),
    "401 on the second request": lambda server: setattr(
        server, "gate", lambda r: r.command == "POST" and 401
    ),
    "429 on the fetch": lambda server: setattr(server, "gate", lambda r: b"want " in r.body and 429),
    "closed": lambda server: server.close(),
    "silent": lambda server: setattr(server, "stall", "answer"),
}


@pytest.fixture
def job(cache, variables, tmp_path):
    refcache("config", "stale-if-error", "1h")
    return lambda line: shell(line, tmp_path / "job", variables)


@pytest.mark.parametrize(
    ("fault", "options"), [*((fault, "--depth 1") for fault in FAULTS), ("503", ""), ("429 on the fetch", "")]
)
def test_a_public_repository_is_served_as_it_last_answered(
    repo, server, cache, job, tmp_path, fault, options
):
    assert job(f"git clone {options} {repo.url} before").returncode == 0
    if fault != "429 on the fetch":  # which lists the refs as they are
        repo.commit()
    if fault == "silent":
        refcache("config", "stall-timeout", "1s")
    FAULTS[fault](server)
    ran = job(f"git clone -q {options} {repo.url} during")
    assert (ran.returncode, NOTICE in ran.stderr) == (0, True), ran.stderr
    assert repository_state(tmp_path / "job/during") == repository_state(tmp_path / "job/before")
    assert [record.outcome for record in cache.log()] == ["stale", "miss"]


@pytest.mark.parametrize("earlier", ["a clone", "warm", "a checkout"])
def test_it_works_when_it_is_turned_on_during_the_outage(
    repo, server, variables, checkout, tmp_path, earlier
):
    def job(line):
        return shell(line, tmp_path / "job", variables)

    shell(f"git clone {repo.url} reused", tmp_path / "job")
    tip = repo.commit()
    if earlier == "a clone":
        job(f"git clone {repo.url} before")
    elif earlier == "warm":
        refcache("warm", repo.url)
    else:
        checkout(repo, fetch_depth=0)
    server.fail_with = 503
    for setting, status in (("off", 1), ("1h", 0), ("--unset", 1)):
        refcache("config", "stale-if-error", setting)
        assert job("cd reused && git pull -q").returncode == status
        assert job(f"rm -rf new; git clone -q {repo.url} new").returncode == 128 * status
    assert git(tmp_path / "job/reused", "rev-parse", "HEAD") == tip


def test_old_records_are_swept_and_a_repository_has_only_a_few(repo, cache, job):
    for number in range(10):
        repo.git("branch", f"b{number}", "main")
        job(f"git init -q {number} && git -C {number} fetch -q --depth 1 {repo.url} b{number}")
    records = list(cache.path.glob(".refcache/public/*"))
    assert len(records) == 9
    for path in records[1:]:
        os.utime(path, (0, 0))
    refcache("prune", "--older-than", "30d", "--yes")
    assert list(cache.path.glob(".refcache/public/*")) == records[:1]


def test_a_warmed_mirror_serves_any_depth_and_a_reused_workspace(repo, server, variables, job, tmp_path):
    variables.update(refcache("env", "--json").json)
    assert job(f"git clone {repo.url} reused").returncode == 0
    tip = repo.commit()
    refcache("warm", repo.url)
    server.fail_with = 503
    ran = job(f"git clone --depth 2 -b feature {repo.url} r && git -C reused pull -q")
    assert (ran.returncode, ran.stderr.count(NOTICE)) == (0, 2), ran.stderr
    assert git(tmp_path / "job/reused", "rev-parse", "HEAD") == tip
    assert git(tmp_path / "job/r", "rev-list", "HEAD") == repo.git("rev-list", "-2", "feature")


@pytest.mark.parametrize("options", ["", "--depth 2", "--depth 1 -b feature"])
def test_what_the_cache_lacks_fails_as_without_it(repo, server, cache, job, options):
    job(f"git clone --depth 1 {repo.url} before")
    server.fail_with = 503
    ran = job(f"git clone {options} {repo.url} during")
    assert (ran.returncode, "503" in ran.stderr, NOTICE in ran.stderr) == (128, True, False)
    assert cache.log()[0].outcome == "failed"


@pytest.mark.parametrize("login", ["url", "helper", "header", "certificate"])
def test_a_private_repository_is_never_served(repo, server, cache, job, tmp_path, login):
    if login in ("url", "helper"):
        server.token = "s3cret"
    start = {
        "url": f"git clone {repo.url.replace('//', '//x:s3cret@')}",
        "helper": f"git -c 'credential.helper=!echo username=x; echo password=s3cret #' clone {repo.url}",
        "header": f"git -c 'http.extraHeader=Private-Token: s3cret' clone {repo.url}",
        "certificate": f"git -c http.sslCert={tmp_path}/mine.pem clone {repo.url}",
    }[login]
    assert job(f"{start} before").returncode == 0 and cache.entries()
    server.fail_with = 503
    assert job(f"{start} during").returncode == 128


@pytest.mark.parametrize("status", [401, 403, 404])
def test_a_refusal_is_not_covered_and_nor_is_any_outage_after_it(repo, server, job, status):
    job(f"git clone {repo.url} before")
    for server.fail_with in (status, 503):
        assert job(f"git clone {repo.url} during").returncode == 128


def test_a_certificate_that_is_not_trusted_is_no_outage(repo, server, job, tmp_path):
    private = GitServer(server.root, tls=make_certificate(tmp_path))
    trusting = f"git -c http.sslCAInfo={tmp_path}/server.pem clone {private.url}/acme/app"
    try:
        assert job(f"{trusting} before").returncode == 0
        assert job(f"git clone {private.url}/acme/app untrusted").returncode == 128
    finally:
        private.close()
    assert NOTICE in job(f"{trusting} during").stderr


@pytest.mark.parametrize("why", ["off", "old answer", "old refs"])
def test_nothing_is_served_past_the_setting(repo, server, cache, job, why):
    job(f"git clone --depth 1 {repo.url} before")
    (note,), (refs,), then = (
        cache.path.glob(".refcache/public/*.json"),
        cache.path.glob(".refcache/public/*.refs"),
        time.time() - 4000,
    )
    if why == "off":
        refcache("config", "stale-if-error", "--unset")
    elif why == "old answer":
        note.write_text(json.dumps({"answered": int(then)}))
    else:
        os.utime(refs, (then, then))
    server.fail_with = 429
    assert job(f"git clone --depth 1 {repo.url} during").returncode == 128
