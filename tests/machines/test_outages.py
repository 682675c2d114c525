"""One bad ref or a short outage must not fail a job."""

import errno
import os
import random
import shutil
import subprocess
import time

import pytest

from refcache import Cache, Credentials, GitError, InputError
from refcache.git import runner
from refcache.git.failures import sort_failure
from tests.support.clones import assert_equals_fresh_clone
from tests.support.machine import needs_lfs, needs_root, refcache, script, start, wait_for
from tests.support.repos import configure, git
from tests.support.server import GitServer, make_certificate

pytestmark = pytest.mark.slow
REAL_DELAYS = runner.RETRY_DELAYS


@pytest.fixture
def hurried(monkeypatch):
    """Every retry, in a thirtieth of the time."""
    monkeypatch.setattr(runner, "RETRY_DELAYS", [delay / 30 for delay in REAL_DELAYS])


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_job_outlasts_an_outage_that_ends_an_admins_command(
    repo, server, cache, checkout, hurried, use_cache, method
):
    refusals = [503] * 7
    server.gate = lambda request: request.command == method and refusals and refusals.pop()
    assert cache.warm([repo.url])[0].error.failure == "network"
    assert checkout(repo, use_cache=use_cache).cache == ("miss" if use_cache else "bypassed")


def test_a_stale_copy_is_served_without_the_long_wait(repo, server, cache, checkout, hurried):
    cache.warm([repo.url])
    server.reset_counts()
    server.fail_with = 503
    assert checkout(repo, stale_if_error=True).cache == "hit"
    assert server.conversations == 3


@pytest.mark.parametrize("depth", [1, None])
def test_a_link_that_cuts_large_answers_fails_no_job_that_is_small(
    make_repo, server, cache, checkout, ws, warnings, depth
):
    repo = make_repo("acme/heavy", bulk=2_000_000)
    repo.commit({"bulk": None})
    server.cut_after = 500_000
    assert checkout(repo, fetch_depth=depth).cache == "bypassed"
    assert git(ws, "rev-list", "HEAD") == repo.rev()
    assert any("at depth 1" in warning for warning in warnings) == (depth is None)
    with pytest.raises(GitError, match="can't be reached"):
        checkout(repo, fetch_depth=0)


def test_a_snapshot_passes_where_its_mirror_cannot_be_updated(repo, server, cache):
    cache.warm([repo.url])
    repo.commit({"bulk": random.Random(0).randbytes(900_000)}, on="other")
    commit = repo.commit()
    server.cut_after = 500_000
    assert cache.snapshot(repo.url).commit == commit


def test_in_a_workflow_a_merge_ref_may_appear_late(repo, server, checkout, ws, hurried, use_cache):
    checkout(repo, use_cache=use_cache)
    with pytest.raises(InputError, match="no ref"):
        checkout(repo, ref="refs/pull/8/merge", use_cache=use_cache)
    server.reset_counts()
    server.before_request = lambda _: (
        server.conversations == 3 and repo.git("update-ref", "refs/pull/8/merge", "feature")
    )
    result = checkout(repo, ref="refs/pull/8/merge", use_cache=use_cache, await_ref=True)
    assert result.commit == repo.rev("feature")


def test_submodules_go_one_at_a_time_on_a_server_that_takes_few(repo, make_repo, server, checkout, ws):
    modules = {f"m{number}": make_repo(f"acme/m{number}") for number in range(8)}
    repo.set_submodules({path: (module.url, module.rev()) for path, module in modules.items()})
    server.at_once, server.latency = 2, 0.1
    checkout(repo, submodules="true")
    assert [(ws / path / "README").read_text() for path in modules] == [f"acme/{path}" for path in modules]


@pytest.mark.parametrize(("use_cache", "twin"), [(True, "a-twin"), (True, "master"), (False, "master")])
def test_a_server_that_names_no_default_branch_gets_gits_guess(repo, server, checkout, ws, use_cache, twin):
    server.protocol_v2 = False
    repo.git("update-ref", f"refs/heads/{twin}", "main")
    repo.git("update-ref", "--no-deref", "HEAD", "main")
    for _ in range(2):
        checkout(repo, use_cache=use_cache, fetch_depth=0)
        assert_equals_fresh_clone(ws, repo.url, None, "--no-local")


def test_a_submodule_behind_its_tip_comes_from_an_old_server(
    repo, make_repo, server, checkout, ws, use_cache
):
    lib = make_repo("acme/lib")
    repo.set_submodules({"lib": ("../lib", lib.rev())})
    lib.commit()
    lib.git("config", "uploadpack.allowAnySHA1InWant", "false")
    server.protocol_v2 = False
    checkout(repo, submodules="true", use_cache=use_cache, fetch_depth=0)
    assert_equals_fresh_clone(ws, repo.url, None, "--recurse-submodules")


def test_a_proxy_that_is_down_is_a_network_fault(repo, server, cache, checkout, other_server, monkeypatch):
    url = repo.url.replace("http:", "https:")
    cache.warm([repo.url])
    other_server.fail_with = 503
    monkeypatch.setenv("https_proxy", other_server.url)
    monkeypatch.delenv("no_proxy")
    assert checkout(url, stale_if_error=True).commit == repo.rev()


@pytest.mark.parametrize(
    ("words", "failure"),
    [
        ("Error in the HTTP2 framing layer", "network"),
        ("HTTP/2 stream 1 was not closed cleanly: INTERNAL_ERROR (err 2)", "network"),
        ("Operation too slow. Less than 1000 bytes/sec transferred the last 30 seconds", "network"),
        ("Something that curl learns to say next year", "network"),
        ("The requested URL returned error: 400", "other"),
    ],
)
def test_an_unknown_transport_error_is_a_network_fault(words, failure):
    url = "https://example.invalid/a"
    assert sort_failure(url, [f"fatal: unable to access '{url}/': {words}"], 128).failure == failure


def test_keep_alives_are_not_a_stall(repo, cache, tmp_path):
    repo.git("config", "uploadpack.keepAlive", "1")
    hook = script(tmp_path / "slow-pack", 'sleep 4; exec "$@"')
    configure("uploadpack.packObjectsHook", hook)
    refcache("warm", repo.path, "--stall-timeout", "2.5s")
    assert len(cache.entries()) == 1


def test_work_in_silence_is_not_a_stall(repo, server, cache):
    server.token = "s3cret"
    thinking = "timeout 3.5 sh -c 'while :; do :; done'"
    configure(
        "credential.helper",
        f"!f() {{ [ $1 = get ] && {thinking}; echo username=u; echo password=s3cret; }}; f",
    )
    refcache("warm", repo.url, "--stall-timeout", "2.5s")
    assert len(cache.entries()) == 1


@needs_lfs
def test_no_stall_timeout_means_none_for_lfs_too(make_repo, server, cache, checkout, ws):
    assets = make_repo(
        "acme/assets", {".gitattributes": "*.bin filter=lfs", "a.bin": server.lfs_pointer(b"a")}
    )
    server.before_request = lambda request: "/lfs-objects/" in request.path and time.sleep(1.5)
    checkout(assets, using=Cache(cache.path, settings={"stall-timeout": "0s"}), lfs=True)
    assert ((ws / "a.bin").read_text(), server.lfs_sent) == ("a", 1)


def add_packed(repo, name, commit):
    """As a forge that keeps its refs in a database can."""
    repo.git("pack-refs", "--all")
    lines = [
        line
        for line in (repo.path / "packed-refs").read_text().splitlines(keepends=True)[1:]
        if name not in line
    ]
    (repo.path / "packed-refs").write_text("".join(lines) + f"{commit} refs/heads/{name}\n")


def test_a_branch_with_too_long_a_name_fails_no_other_job(repo, checkout, ws, warnings, use_cache):
    checkout(repo, use_cache=use_cache)
    for _ in range(2):
        repo.delete("feature")
        repo.tag("v2")
        add_packed(repo, "x" * 252, repo.commit())
        result = checkout(repo, use_cache=use_cache, fetch_depth=0)
        assert result.cache == ("updated" if use_cache else "bypassed")
        assert_equals_fresh_clone(ws, repo.url)
    assert ["File name too long" in warning for warning in warnings] == [True, True]


@pytest.fixture
def caseless(tmp_path):
    """exFAT ignores case, and has no symlinks either."""
    if not shutil.which("mount.exfat-fuse") or not shutil.which("mkfs.exfat"):
        pytest.skip("needs the exfat-fuse and exfatprogs packages")
    image, disk = tmp_path / "image", tmp_path / "disk"
    disk.mkdir()
    with open(image, "wb") as file:
        file.truncate(32 << 20)
    subprocess.run(["mkfs.exfat", image], check=True, capture_output=True)
    subprocess.run(["mount", "-t", "exfat-fuse", "-o", "loop", image, disk], check=True, capture_output=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@needs_root
def test_on_a_disk_that_ignores_case_each_branch_gives_its_own_commit(repo, checkout, caseless, use_cache):
    options = {"using": Cache(caseless / "cache"), "use_cache": use_cache, "fetch_depth": 0}
    checkout(repo, caseless / "ws", **options)
    for names in (("Fix", "fix"), ("Topic/a",), ("topic/b",), ("fix", "Fix")):
        commits = {name: repo.commit(on=name) for name in names}
        for name, commit in commits.items():
            result = checkout(repo, caseless / "ws", ref=name, **options)
            assert (result.commit, result.cache == "bypassed") == (commit, not use_cache)
            assert git(caseless / "ws", "rev-parse", "HEAD", f"origin/{name}").split() == [commit] * 2
    assert git(caseless / "ws", "config", "core.symlinks") == "false"
    assert (caseless / "ws/link").read_text() == "run"


def test_a_file_system_that_does_not_support_symlinks_gets_plain_files(repo, checkout, ws, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(os, "symlink", refuse)
    checkout(repo)
    assert (git(ws, "config", "core.symlinks"), (ws / "link").read_text()) == ("false", "run")


def test_a_malformed_old_commit_is_named_with_the_setting(repo, cache, checkout, ws, warnings):
    text = f"tree {repo.git('rev-parse', 'main:')}\nauthor nobody\ncommitter nobody\n\nold\n"
    malformed = repo.git("hash-object", "-t", "commit", "--literally", "-w", "--stdin", input=text)
    repo.git("update-ref", "refs/heads/main", repo.git("commit-tree", "-p", malformed, "-m", "new", "main:"))
    configure("transfer.fsckObjects", "true")
    with pytest.raises(GitError, match=f"{malformed}.*transfer.fsckObjects"):
        checkout(repo, fetch_depth=0)
    assert malformed in str(cache.warm([repo.url])[0].error)
    assert checkout(repo).commit == repo.rev()
    assert malformed in warnings[-1]


def test_a_job_waits_for_a_first_clone_that_is_still_moving(make_repo, server, cache, checkout):
    repo = make_repo("acme/slow", {f"f{n}": random.Random(n).randbytes(10_000) for n in range(100)})
    server.bandwidth = 250_000
    first = start("warm", repo.url)
    wait_for(lambda: server.packs_sent)
    assert checkout(repo, using=Cache(cache.path, settings={"lock-timeout": "2.5s"})).cache == "hit"
    first.communicate()
    assert server.packs_sent == 1


def test_each_kind_of_refusal_names_its_own_cause(repo, server, other_server, cache, tmp_path):
    def refusal(url, **credentials):
        return str(Cache(cache.path, credentials=Credentials(**credentials)).warm([url])[0].error)

    server.token = "right"
    assert "No token was given" in refusal(repo.url)
    assert f"it is for {other_server.url}" in refusal(repo.url, token="right", server_url=other_server.url)
    assert "Check the token" in refusal(repo.url, token="wrong")
    private = GitServer(server.root, tls=make_certificate(tmp_path))
    try:
        assert "http.sslCAInfo" in refusal(f"{private.url}/acme/app", token="right")
        configure("http.sslCAInfo", tmp_path / "server.pem")
        assert cache.warm([f"{private.url}/acme/app"])[0].cache == "miss"
    finally:
        private.close()


def test_another_tools_reftable_mirror_serves_a_job(repo, cache, checkout, ws):
    mirror = cache.warm([repo.url])[0].path
    shutil.rmtree(mirror)
    readable = runner.git_version() >= (2, 45)
    git(cache.path, "clone", "--bare", *(["--ref-format=reftable"] if readable else []), repo.url, mirror)
    if not readable:  # as a newer git in a container leaves it
        git(mirror, "config", "core.repositoryFormatVersion", "1")
        git(mirror, "config", "extensions.refStorage", "reftable")
    for with_commit in (False, True):
        commit = repo.commit()
        options = {"ref": "main", "commit": commit} if with_commit else {}
        assert (checkout(repo, **options).cache == "bypassed") != readable
        assert_equals_fresh_clone(ws, repo.url)
    assert any(finding.verdict == "problem" for finding in cache.doctor()) != readable
