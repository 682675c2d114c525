import base64
import hashlib
import shutil
import signal
import stat

import pytest

from tests.support.machine import files_containing, processes_mentioning, refcache, start, wait_for
from tests.support.repos import git
from tests.support.sshd import make_key

TOKEN = "ghs_s3cretT0ken"
ENCODED = base64.b64encode(f"x-access-token:{TOKEN}".encode()).decode()


@pytest.fixture
def temp(tmp_path, monkeypatch):
    (tmp_path / "runner temp").mkdir()
    monkeypatch.setenv("RUNNER_TEMP", str(tmp_path / "runner temp"))
    return tmp_path / "runner temp"


@pytest.fixture
def private(repo, server, temp, monkeypatch):
    server.token = TOKEN
    monkeypatch.setenv("REFCACHE_TOKEN", TOKEN)
    return repo


@pytest.fixture
def mode(use_cache):
    return "--cache" if use_cache else "--no-cache"


def leaks(*folders):
    return files_containing(TOKEN, *folders) + files_containing(ENCODED, *folders)


def can_fetch(directory):
    return git(directory, "ls-remote", "origin", "HEAD", check=False) != ""


def test_the_token_works_in_the_workspace_and_its_worktrees_until_release(private, ws, temp, tmp_path, mode):
    ran = refcache("checkout", private.url, "--path", ws, mode)
    (holder,) = leaks(tmp_path)
    assert holder.is_relative_to(temp)
    assert stat.S_IMODE(holder.parent.stat().st_mode) == 0o711  # nobody else can learn its name there
    assert TOKEN not in ran.stdout + ran.stderr
    git(ws, "worktree", "add", tmp_path / "tree")
    assert can_fetch(ws)
    assert can_fetch(tmp_path / "tree")
    assert f"/github/runner_temp/{holder.relative_to(temp)}" in (ws / ".git/config").read_text()
    refcache("release", ws)
    assert not can_fetch(ws)
    assert leaks(tmp_path) == list(temp.iterdir()) == []


def test_without_persistence_nothing_is_written(private, ws, tmp_path):
    refcache("checkout", private.url, "--path", ws, "--no-persist-credentials")
    assert leaks(tmp_path) == []
    assert not can_fetch(ws)


def test_release_finds_the_secret_after_the_job_deleted_the_workspace(private, ws, temp):
    for _ in range(2):
        refcache("checkout", private.url, "--path", ws)
    shutil.rmtree(ws)
    refcache("release", ws)
    assert list(temp.iterdir()) == []


def test_a_failed_job_leaves_no_secret_and_no_lease(private, cache, ws, tmp_path):
    private.set_submodules({"gone": ("../gone", "1" * 40)})
    ran = refcache("checkout", private.url, "--path", ws, "--submodules", "true", status=1)
    assert "was not found" in ran.stderr
    assert leaks(tmp_path) == []
    assert all(entry.state != "in-use" for entry in cache.entries())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_no_secret_is_in_argv_and_an_interrupt_leaves_none(private, server, ws, temp, tmp_path, number):
    server.stall = "answer"
    key = make_key(tmp_path / "key")
    job = start("checkout", private.url, "--path", ws, "--ssh-key-file", key)
    assert server.stalled.wait(30)
    assert processes_mentioning(f"{server.url}/")
    assert processes_mentioning(TOKEN) == processes_mentioning(ENCODED) == []
    job.send_signal(number)
    assert job.wait(10) == 130
    assert list(temp.iterdir()) == []
    wait_for(lambda: not processes_mentioning(f"{server.url}/"))


@pytest.mark.parametrize(
    "scope", ["http.extraheader", "http.{server}/.extraheader", "http.{server}/acme.extraheader"]
)
def test_a_header_in_the_global_config_is_not_sent_too(private, server, ws, tmp_path, scope):
    git(tmp_path, "config", "--global", scope.format(server=server.url), "Authorization: basic b2xkOm9sZA==")
    refcache("checkout", private.url, "--path", ws)
    assert can_fetch(ws)
    assert {tuple(one[6:] for one in headers) for _, _, headers in server.requests} == {(ENCODED,)}


@pytest.mark.parametrize("reused", [False, True])
def test_a_refusal_fails_on_a_warm_cache_and_leaves_no_files(private, cache, server, ws, tmp_path, reused):
    refcache("checkout", private.url, "--path", ws if reused else tmp_path / "first")
    server.latency = 0.3
    ran = refcache(
        "checkout", private.url, "--path", ws, "--stale-if-error", env={"REFCACHE_TOKEN": "wrong"}, status=1
    )
    assert "refused access" in ran.stderr
    assert list(ws.glob("*")) == []
    assert len(cache.entries()) == 1


def test_a_refusal_without_clean_keeps_the_jobs_own_files(private, ws):
    refcache("checkout", private.url, "--path", ws)
    (ws / "build.o").write_text("mine")
    refcache("checkout", private.url, "--path", ws, "--no-clean", env={"REFCACHE_TOKEN": "wrong"}, status=1)
    assert sorted(path.name for path in ws.iterdir()) == [".git", "build.o"]
    refcache("checkout", private.url, "--path", ws, "--no-clean")
    assert git(ws, "status", "--porcelain", "--ignored") == "!! build.o"


@pytest.mark.parametrize("login", ["user:{}", "{}"])
def test_a_token_in_the_url_can_be_rotated_and_is_never_kept(repo, server, cache, login):
    for token in ("first-s3cret", "second-s3cret"):
        server.token, commit = token, repo.commit()
        ran = refcache("warm", repo.url.replace("//", f"//{login.format(token)}@"), "--json")
        assert git(ran.json[0]["path"], "rev-parse", "main") == commit
        assert "s3cret" not in ran.stdout + ran.stderr
    ran = refcache("warm", repo.url.replace("//", f"//{login.format('wrong-s3cret')}@"), status=1)
    assert "s3cret" not in ran.stderr
    assert len(cache.entries()) == 1
    assert files_containing("s3cret", cache.path) == list(cache.path.rglob("*s3cret*")) == []


def test_a_login_in_the_url_answers_a_server_that_asks_for_digest(repo, server, checkout, ws, tmp_path):
    def md5(*parts):
        return hashlib.md5(":".join(parts).encode()).hexdigest()

    def challenge(request):
        right = md5(md5("user", "git", "s3cret' $x"), "nonce", md5(request.command, request.path))
        if f'response="{right}"' in request.headers.get("Authorization", ""):
            server.routes.pop(request.path, None)
        else:
            server.routes[request.path] = lambda _: (401, {"WWW-Authenticate": digest}, b"")

    digest = 'Digest realm="git", nonce="nonce"'
    server.before_request = challenge
    git(tmp_path, "config", "--global", "credential.helper", "store")
    assert checkout(repo.url.replace("//", "//user:s3cret%27%20$x@")).commit == repo.rev()
    assert can_fetch(ws)
    assert not (tmp_path / "home/.git-credentials").exists()
    assert not any("basic" in str(headers).lower() for _, _, headers in server.requests)


def test_without_a_token_the_users_credential_helper_is_used(repo, server, ws, tmp_path):
    server.token = TOKEN
    git(tmp_path, "config", "--global", "credential.helper", f"!echo username=u; echo password={TOKEN} #")
    assert refcache("checkout", repo.url, "--path", ws, "--json").json["commit"] == repo.rev()


def test_a_token_file_may_be_saved_on_windows(repo, server, ws, tmp_path):
    server.token = TOKEN
    (tmp_path / "token").write_text(f'# for CI\r\nGH_TOKEN="{TOKEN}"\r\n', encoding="utf-16")
    assert refcache("checkout", repo.url, "--token-file", "token", "--json").json["commit"] == repo.rev()


def test_warming_several_hosts_sends_the_token_only_to_the_named_one(private, server, other_server):
    refcache("warm", private.url, f"{other_server.url}/acme/app", "--github-server-url", server.url)
    refcache("warm", "--all", status=1)
    assert not any(headers for _, _, headers in other_server.requests)


@pytest.fixture
def over_ssh(repo, server, sshd, temp):
    return ("acme/app", "--github-server-url", server.url, "--ssh-key-file", sshd.key)


def test_an_ssh_key_fetches_persists_and_goes_at_release(over_ssh, sshd, ws, temp):
    refcache("checkout", *over_ssh, "--ssh-known-hosts", sshd.known_hosts, "--path", ws)
    assert git(ws, "remote", "get-url", "origin") == "git@127.0.0.1:acme/app.git"
    assert "StrictHostKeyChecking=yes -o CheckHostIP=no" in git(ws, "config", "--local", "core.sshCommand")
    (key,) = temp.glob("*/key")
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert "github.com ssh-ed25519" in key.with_name("known_hosts").read_text()
    assert can_fetch(ws)
    refcache("release", ws)
    assert list(temp.iterdir()) == []
    assert git(ws, "config", "core.sshCommand", check=False) == ""


def test_an_unknown_host_is_refused_unless_strict_is_off(over_ssh, repo, ws, temp):
    ran = refcache("checkout", *over_ssh, "--path", ws, status=1)
    assert "Host key verification failed" in ran.stderr
    assert list(temp.iterdir()) == []
    assert refcache("checkout", *over_ssh, "--no-ssh-strict", "--json").json["commit"] == repo.rev()


def test_the_users_known_hosts_count_and_a_wrong_key_is_refused(over_ssh, sshd, tmp_path):
    (tmp_path / "home/.ssh").mkdir()
    (tmp_path / "home/.ssh/known_hosts").write_text(sshd.known_hosts)
    refcache("checkout", *over_ssh)
    ran = refcache("checkout", *over_ssh, "--ssh-key-file", make_key(tmp_path / "wrong"), status=1)
    assert "refused access" in ran.stderr


def test_what_was_warmed_over_ssh_is_refreshed_over_ssh(repo, sshd, server, tmp_path):
    hosts = tmp_path / "hosts"
    hosts.write_text(sshd.known_hosts)
    own_ssh = {"GIT_SSH_COMMAND": f"ssh -i {sshd.key} -o UserKnownHostsFile={hosts}"}
    refcache("warm", "git@127.0.0.1:acme/app.git", env=own_ssh)
    repo.commit()
    (outcome,) = refcache("warm", "--all", "--json", env=own_ssh).json
    assert (outcome["url"], outcome["cache"]) == ("git@127.0.0.1:acme/app.git", "updated")
    assert sshd.logins > 1
    assert server.requests == []


def test_release_follows_a_workspace_that_was_moved(private, ws, temp):
    refcache("checkout", private.url, "--path", ws)
    refcache("release", ws.rename(ws.with_name("moved")))
    assert list(temp.iterdir()) == []
