"""The scripts and the listener, on the host: they need nothing of a container but a shared folder."""

import os
import select
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from refcache.intercept.containers.listener import MOST_FETCHES
from refcache.intercept.containers.one_fetch import GREETING, LONGEST_URL, parse_greeting, read_greeting
from refcache.intercept.containers.slots import Slots
from tests.support.intercepting import repository_state, shell
from tests.support.machine import (
    files_containing,
    needs_git,
    processes_mentioning,
    refcache,
    script,
    wait_for,
)

pytestmark = [needs_git(2, 26), pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]


class Job:
    def __init__(self, tmp_path):
        self.folder, self.workspace = tmp_path / "shared folder", tmp_path / "ws"
        entry = refcache("job", "start", self.workspace, "--containers", self.folder).stdout.removesuffix(
            "\n"
        )
        self.core = Path(entry, "refcache-git-core")
        self.variables = {"PATH": f"{entry}:{tmp_path}/bin:{os.environ['PATH']}"}

    def run(self, line):
        done = shell(line, self.workspace, self.variables)
        assert done.returncode == 0, done.stderr
        return done

    def start(self, *words):
        return subprocess.Popen(words, env=os.environ | self.variables, stderr=subprocess.PIPE, text=True)

    def listeners(self):
        found = subprocess.run(["pgrep", "-f", f"containers.listener.* {self.folder}$"], capture_output=True)
        return [int(pid) for pid in found.stdout.split()]

    def signal(self, number):
        for pid in self.listeners():
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def has_only_its_listener(self):
        return len(processes_mentioning(str(self.folder))) == 1


@pytest.fixture
def job(tmp_path):
    job = Job(tmp_path)
    yield job
    job.signal(signal.SIGKILL)


@pytest.fixture
def quick_clock(tmp_path):
    script(tmp_path / "bin/sleep", f"exec {shutil.which('sleep')} 0.1")


def outcomes(cache, count):
    return wait_for(lambda: len(log := cache.log()) >= count and [record.outcome for record in log][::-1])


@pytest.mark.parametrize("sh", ["dash", "bash --posix", "busybox sh"])
def test_any_shell_carries_a_clone_and_the_login_stays(repo, server, cache, job, tmp_path, sh):
    program, *option = sh.split()
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    for file in (job.core.parent / "git", job.core / "refcache-dispatch"):
        file.write_text(file.read_text().replace("/bin/sh", " ".join([shutil.which(program), *option]), 1))
    server.token = "s3cret"
    clone = f"git clone -q {repo.url.replace('//', '//x:s3cret@')}"
    shell(f"{clone} plain", tmp_path)
    assert job.run(f"{clone} first").stderr == ""
    outcomes(cache, 1)
    server.reset_counts()
    askpass = tmp_path / "askpass"
    askpass.write_text(f"#!{sys.executable} -IS\nimport os; print(os.environ['INPUT_GITHUB-TOKEN'])")
    askpass.chmod(0o755)
    job.run(f"env GIT_ASKPASS={askpass} INPUT_GITHUB-TOKEN=s3cret git clone -q {repo.url} second")
    job.run(f"git -C second remote set-url origin {repo.url.replace('//', '//x:s3cret@')}")
    assert (outcomes(cache, 2), server.packs_sent) == (["miss", "hit"], 0)
    assert repository_state(job.workspace / "second") == repository_state(tmp_path / "plain")
    assert files_containing("s3cret", cache.path) == []
    wait_for(job.has_only_its_listener)


@pytest.mark.parametrize("hindrance", [None, "fsck", "no dd", "a link"])
@pytest.mark.slow
def test_a_large_pack_comes_with_its_index_if_it_can(make_repo, server, cache, job, tmp_path, hindrance):
    repo = make_repo("acme/big", bulk=300_000)
    cache.warm([repo.url])
    clone = "git -c transfer.fsckObjects=true clone" if hindrance == "fsck" else "git clone"
    shell(f"{clone} {repo.url} plain", tmp_path)
    if hindrance == "no dd":
        script(tmp_path / "bin/dd", "exit 127")
    elif hindrance == "a link":
        (job.core / "pipes/0.pack").symlink_to(tmp_path / "outside")
    server.reset_counts()
    assert (job.run(f"{clone} -q {repo.url} r").stderr, server.packs_sent) == ("", 0)
    assert len(list(job.workspace.glob("r/.git/objects/pack/*.pack"))) == (1 if hindrance else 2)
    assert repository_state(job.workspace / "r") == repository_state(tmp_path / "plain")
    assert not [*job.core.glob("pipes/0.*"), *tmp_path.glob("outside"), *job.workspace.rglob("tmp_pack*")]


@pytest.mark.parametrize("how", ["missing", "protocol 0", "odd address"])
@pytest.mark.slow
def test_what_the_cache_cannot_help_ends_as_in_plain_git(repo, job, tmp_path, how):
    line = {
        "missing": f"git clone -q {repo.url}-gone r",
        "protocol 0": f"git -c protocol.version=0 clone -q {repo.url} r && git -C r rev-parse HEAD",
        "odd address": f"git clone -q {repo.url}/é r",
    }[how]
    ours, plain = shell(line, job.workspace, job.variables), shell(line, tmp_path / "plain")
    assert (ours.returncode, ours.stdout, ours.stderr) == (plain.returncode, plain.stdout, plain.stderr)


@pytest.mark.slow
def test_more_fetches_than_the_limit_all_pass(repo, server, cache, job):
    cache.warm([repo.url])
    server.reset_counts()
    server.stall, count = "answer", MOST_FETCHES + 2
    clones = [job.start("git", "clone", "-q", repo.url, f"r{number}") for number in range(count)]
    wait_for(lambda: len(server.requests) == count, 100)
    assert 1 < len(job.listeners()) <= MOST_FETCHES + 1
    server.resume.set()
    assert [clone.communicate(timeout=100)[1] for clone in clones] == [""] * count
    assert cache.stats().total.hits > 1


@pytest.mark.parametrize("state", [signal.SIGKILL, signal.SIGSTOP])
def test_without_an_answer_git_runs_plain(repo, cache, job, quick_clock, state):
    job.signal(state)
    assert job.run(f"git clone -q {repo.url} r && git -C r fsck").stderr == ""
    job.signal(signal.SIGCONT)
    wait_for(lambda: len(processes_mentioning(str(job.folder))) == (state == signal.SIGSTOP))
    assert cache.log() == []


@pytest.mark.parametrize("state", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.slow
def test_a_relay_that_is_lost_in_mid_fetch_fails_git_and_leaves_nothing(
    make_repo, server, job, tmp_path, state
):
    repo = make_repo("acme/big", bulk=500_000)
    server.stall = "pack"
    script(tmp_path / "bin/sleep", f"exec {shutil.which('sleep')} 1")  # the shell remembers where it is
    with job.start("git", "clone", "-q", repo.url, "r") as clone:
        assert server.stalled.wait(30)
        script(tmp_path / "quick", f"exec {shutil.which('sleep')} 0.01").replace(tmp_path / "bin/sleep")
        job.signal(state)
        assert "has stopped answering" in clone.communicate(timeout=60)[1]
    assert clone.returncode == 128
    job.signal(signal.SIGKILL)
    wait_for(lambda: not processes_mentioning(repo.url))


@pytest.mark.slow
@pytest.mark.parametrize("warm", [False, True])
def test_a_cancelled_job_is_not_blamed_on_the_server(make_repo, server, cache, job, warm):
    repo = make_repo("acme/big")
    if warm:
        cache.warm([repo.url])
    repo.commit({"more": os.urandom(500_000)})
    server.stall = "pack"
    clone = ["git", "clone", "-q", repo.url, "r"]
    with subprocess.Popen(clone, env=os.environ | job.variables, start_new_session=True) as container:
        assert server.stalled.wait(30)
        os.killpg(container.pid, signal.SIGKILL)
    (failed,) = wait_for(lambda: cache.log(failed=True))
    assert "The job was cancelled" in failed.cause


@pytest.mark.slow
def test_a_clone_over_ssh_is_served(repo, sshd, cache, job, tmp_path):
    sshd.spying_client(tmp_path / "bin")
    for name in ("first", "second"):
        assert job.run(f"git clone -q git@127.0.0.1:acme/app.git {name}").stderr == ""
        wait_for(job.has_only_its_listener)
    assert outcomes(cache, 2) == ["miss", "hit"]
    assert repository_state(job.workspace / "second") == repository_state(job.workspace / "first")
    refused = shell("git clone -q git@127.0.0.1:acme/gone.git", job.workspace, job.variables)
    assert (refused.returncode, "does not appear to be a git repository" in refused.stderr) == (128, True)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [503, "closed", "silent", 403])
def test_stale_if_error_may_be_turned_on_while_a_job_runs(repo, server, cache, job, fault):
    shell(f"git clone -q {repo.url} reused", job.workspace)
    tip = repo.commit()
    cache.warm([repo.url])
    if fault == "closed":
        server.close()
    elif fault == "silent":
        server.stall = "answer"
        refcache("config", "stall-timeout", "1s")
    else:
        server.fail_with = fault
    refcache("config", "stale-if-error", "1h")
    wait_for((job.core / "pipes/covers-outages").exists)
    line = f"git clone -q {repo.url} new && cd reused && git pull -q && git rev-parse HEAD"
    done = shell(line, job.workspace, job.variables)
    served = (0, f"{tip}\n", 2) if fault != 403 else (128, "", 0)
    assert (done.returncode, done.stdout, done.stderr.count("(stale-if-error)")) == served, done.stderr
    refcache("config", "stale-if-error", "off")
    wait_for(lambda: job.has_only_its_listener() and not (job.core / "pipes/covers-outages").exists())
    assert list(job.core.glob("pipes/*trace")) == []


@pytest.mark.slow
def test_a_containers_word_does_not_make_a_repository_public(repo, server, cache, job):
    refcache("config", "stale-if-error", "1h")
    job.run(f"git clone -q {repo.url} before")
    outcomes(cache, 1)
    server.fail_with = 503
    assert shell(f"git clone -q {repo.url} during", job.workspace, job.variables).returncode == 128


def test_the_trace_that_leaves_a_container_has_no_secret(repo, server, job, tmp_path):
    server.token = "s3cret"
    url, header = repo.url.replace("//", "//s3cret:s3cret@"), "-c http.extraHeader=Private-Token:s3cret"
    shell(f"GIT_TRACE_CURL={tmp_path}/trace GIT_TRACE_REDACT=0 git {header} ls-remote {url}", tmp_path)
    function = f"sed -n '/^_rc_filter_trace/,/^}}/p' '{job.core}/refcache-dispatch'"
    sent = shell(f'eval "$({function})"; _rc_filter_trace <trace', tmp_path).stdout
    assert "HTTP/1.1 401" in sent and "Authorization:\n" in sent and "s3cret" not in sent


def test_a_server_that_breaks_off_is_blamed(make_repo, server, cache, job):
    repo = make_repo("acme/big", bulk=500_000)
    server.cut_after = 100_000
    job.run(f"! git clone -q {repo.url} r")
    assert "The server did not send" in wait_for(lambda: cache.log(failed=True))[0].cause


@pytest.mark.slow
def test_a_server_that_is_silent_for_longer_than_a_relay_may_be_is_waited_for(repo, server, job, tmp_path):
    ticks = tmp_path / "ticks"
    ticks.touch()
    script(tmp_path / "bin/sleep", f"echo >>{ticks}; exec {shutil.which('sleep')} 0.25")
    server.stall = "answer"
    with job.start("git", "clone", "-q", repo.url, "r") as clone:
        wait_for(lambda: ticks.stat().st_size > 32, 60)
        server.resume.set()
        assert (clone.communicate(timeout=60)[1], clone.returncode) == ("", 0)


@pytest.mark.parametrize("end", ["job end", "another start", "its folder goes"])
@pytest.mark.slow
def test_the_listener_ends_with_its_job(repo, job, tmp_path, end):
    if end == "its folder goes":
        shutil.rmtree(job.folder)
    elif end == "another start":
        refcache("job", "start", job.workspace, "--containers", tmp_path / "next")
    if end != "its folder goes":
        refcache("job", "end", job.workspace)
    wait_for(lambda: not processes_mentioning(f" {tmp_path}/"))
    job.run(f"git clone -q {repo.url} r")


def test_a_folder_that_cannot_be_made_is_a_warning_and_a_harmless_entry(tmp_path):
    (tmp_path / "file").touch()
    ran = refcache("job", "start", tmp_path / "ws", "--containers", tmp_path / "file/shared")
    assert "goes without the cache" in ran.stderr
    assert ran.stdout == f"{tmp_path}/file/shared/refcache-bin\n"


@pytest.mark.parametrize("words", [b"", b"refcache 1 file:///etc\n", b"refcache 1 ext::sh\n", b"x" * 60_000])
@pytest.mark.slow
def test_a_bad_greeting_is_refused_and_the_next_fetch_is_served(repo, cache, job, words):
    (job.core / "claims/0.news").touch()
    with open(job.core / "pipes/0.news", "rb", buffering=0) as news:
        (job.core / "pipes/0.from-git").write_bytes(words)
        assert select.select([news], [], [], 30)[0] and news.read(100) == b"refused\n"
    job.run(f"git clone -q {repo.url} r")
    assert outcomes(cache, 1) == ["miss"]


def test_a_link_in_place_of_a_pipe_or_its_folder_is_not_followed(tmp_path, monkeypatch):
    (outside := tmp_path / "outside").mkdir()
    os.mkfifo(outside / "pipe", 0o600)
    slots = Slots(tmp_path)
    (tmp_path / "pipes").rename(tmp_path / "moved")
    (tmp_path / "pipes").symlink_to(outside)
    slots.add()
    slots.withdraw()
    monkeypatch.setattr(
        os, "mkfifo", lambda name, _, dir_fd: os.symlink(outside / "pipe", name, dir_fd=dir_fd)
    )
    with pytest.raises(FileExistsError):
        slots.add()
    assert [(path.name, path.stat().st_mode & 0o777) for path in outside.iterdir()] == [("pipe", 0o600)]


def test_a_greeting_that_never_ends_is_not_waited_for():
    ours, theirs = os.pipe()
    os.write(theirs, GREETING + b"https://example.invalid/a")
    assert read_greeting(ours, 0.01) is None


@settings(max_examples=100)
@given(
    st.sampled_from([b"", GREETING, GREETING + b"https://"]), st.binary(), st.sampled_from([1, LONGEST_URL])
)
def test_a_greeting_is_one_short_line_with_an_address(start, middle, times):
    url = parse_greeting(line := start + middle * times + b"\n")
    if url is not None:
        assert line == GREETING + url.encode() + b"\n"
        assert ":" in url and url.isprintable() and len(url) <= LONGEST_URL
