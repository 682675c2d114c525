"""Fetches over SSH, against a real sshd, with and without the cache."""

import os
import random
import shutil

import pytest

from refcache.intercept import calling_git
from tests.support.intercepting import shell
from tests.support.machine import needs_git, script
from tests.support.repos import git
from tests.support.sshd import SshServer, make_key

pytestmark = needs_git(2, 26)
URL = "git@127.0.0.1:acme/app.git"


@pytest.fixture
def ssh(sshd, variables, repo, tmp_path, monkeypatch):
    """A job's `ssh` that has the key. It notes its arguments, and what the server sends."""
    repo.commit({f"bulk/{n}": random.Random(n).randbytes(2500) for n in range(120)})
    monkeypatch.setenv("PATH", f"{sshd.spying_client(tmp_path / 'bin').parent}:{os.environ['PATH']}")
    variables["PATH"] = f"{variables['PATH'].partition(':')[0]}:{os.environ['PATH']}"
    return sshd


@pytest.fixture
def compare(both, ssh):
    def compare(line, look_at=("r",), **options):
        """Also holds ssh's arguments, and so the number of connections, to plain git's."""
        seen = []
        ours = both(line, look_at, before=lambda: seen.append(ssh.take_calls()), **options)
        (plain_calls, ours.plain.downloaded), (ours.calls, ours.downloaded) = seen[1], ssh.take_calls()
        assert options.get("asks_twice") or ours.calls == plain_calls
        return ours

    return compare


def test_a_first_clone_is_kept_and_the_next_downloads_only_the_new_commit(repo, cache, compare):
    line = f"rm -rf r; git clone -q {URL} r"
    assert (compare(line).outcomes, [entry.url for entry in cache.entries()]) == (["miss"], [URL])
    repo.commit()
    ours = compare(line)
    assert (ours.outcomes, ours.stderr, len(ours.calls)) == (["updated"], "", 1)
    assert ours.downloaded < 2000 < 300_000 < ours.plain.downloaded


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "git clone -q --depth 1 {url} r",
        "git clone -q --filter=blob:none {url} r",
        "git clone -q --bare {url} r",
        "git clone -q {url} && mv app r",
        "git clone -q --depth 1 {url} r && git -C r fetch -q --unshallow",
        "git init -q r && cd r && git fetch -q --tags --force -- {url} '+refs/heads/*:refs/remotes/origin/*'",
        "git init -q r && git --git-dir=r/.git fetch -q {url} main:main2",
        "git -c transfer.fsckObjects=true clone -q {url} r",
    ],
)
def test_each_kind_of_fetch_shares_the_mirror_of_the_https_address(repo, cache, compare, line):
    repo.git("config", "uploadpack.allowFilter", "true")
    git(repo.path, "config", "--global", f"url.{repo.url}.insteadOf", "https://127.0.0.1/acme/app")
    cache.warm(["https://127.0.0.1/acme/app"])
    ours = compare(line.format(url=URL))
    assert (set(ours.outcomes), ours.downloaded < 5000, len(cache.entries())) == ({"hit"}, True, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "outcomes"),
    [
        ("GIT_SSH_COMMAND='ssh -o User=a' git", ["hit"]),
        ('GIT_SSH_COMMAND=\'"{bin}/ssh" -o "User=$HOME"\' git', ["hit"]),
        ("GIT_SSH_COMMAND='A=1 {bin}/wrapper -q' git", ["hit"]),
        ("GIT_SSH={bin}/ssh git", ["hit"]),
        ("GIT_SSH={bin}/wrapper git", ["hit"]),
        ("GIT_SSH=false git -c 'core.sshCommand=ssh -o User=b'", ["hit"]),
        ("git -c core.sshCommand={bin}/wrapper", ["hit"]),
        ("git -c 'core.sshCommand={bin}/ssh -q'", []),
        ("GIT_SSH={bin}/wrapper GIT_SSH_VARIANT=simple git", []),
        ("GIT_SSH={bin}/plink git", []),
        ("git -c protocol.version=0", []),
    ],
)
def test_the_jobs_own_ssh_runs_with_the_same_arguments(cache, ssh, compare, tmp_path, start, outcomes):
    for name in ("wrapper", "plink"):
        script(tmp_path / "bin" / name, 'exec ssh "$@"')
    cache.warm([URL])
    ours = compare(f"{start.format(bin=tmp_path / 'bin')} clone -q {URL} r")
    assert (ours.returncode, ours.outcomes, ours.stderr) == (0, outcomes, ours.plain.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["key", "repository", "commit", "no ssh"])
def test_a_refused_job_gets_nothing_but_the_servers_own_message(repo, cache, ssh, compare, tmp_path, fault):
    cache.warm([URL])
    line = f"git clone -q {URL} r"
    if fault == "key":
        shutil.copy(make_key(tmp_path / "other").with_suffix(".pub"), f"{ssh.key}.pub")
    elif fault == "repository":
        shutil.rmtree(repo.path)
    elif fault == "commit":
        line = f"git init -q r && git -C r fetch -q {URL} {'1' * 40}"
    else:
        line = f"GIT_SSH=/gone/ssh {line}"
    ours = compare(line)
    assert ours.returncode == 128
    assert fault == "no ssh" or sorted(ours.stderr.splitlines()) == sorted(ours.plain.stderr.splitlines())


@pytest.mark.slow
def test_a_server_that_speaks_only_version_0_passes_and_the_log_says_why(repo, server, cache, both, tmp_path):
    old = SshServer(tmp_path / "old", server.root, "SetEnv GIT_PROTOCOL=version=0")
    try:
        ours = both(f"GIT_SSH_COMMAND={old.spying_client(tmp_path / 'bin')} git clone -q {URL} r")
    finally:
        old.close()
    assert (ours.returncode, ours.outcomes) == (0, ["bypassed"])
    assert "AcceptEnv GIT_PROTOCOL" in cache.log()[0].note


@pytest.mark.slow
def test_submodules_a_later_fetch_and_a_push(repo, make_repo, cache, ssh, compare):
    make_repo("acme/top").set_submodules({"app": ("../app.git", repo.rev())})
    cache.warm([URL])
    ours = compare(f"git clone -q --recurse-submodules {URL.replace('app', 'top')} r", ["r", "r/app"])
    assert ours.outcomes == ["miss", "hit"]
    repo.commit()
    ours = compare("git -C r/app fetch -q && git -C r/app push -q origin HEAD:refs/heads/new", ["r/app"])
    assert (ours.returncode, ours.outcomes) == (0, [])


@pytest.mark.slow
def test_a_damaged_mirror_costs_only_time(cache, ssh, compare):
    cache.warm([URL])
    (pack,) = cache.entries()[0].path.glob("objects/pack/*.pack")
    pack.chmod(0o644)
    with pack.open("r+b") as file:
        file.seek(100_000)
        file.write(bytes(5000))
    ours = compare(f"git clone -q {URL} r", asks_twice=True)
    assert (ours.returncode, ours.outcomes, ours.stderr) == (0, ["bypassed"], "")


@pytest.mark.slow
def test_the_setting_intercept_covers_the_ssh_address_too(cache, compare, settings):
    for prefix, outcomes in (("https://127.0.0.1/other/", []), ("https://127.0.0.1/acme/", ["miss"])):
        settings(f'intercept = "{prefix}"')
        assert compare(f"rm -rf r; git clone -q {URL} r").outcomes == outcomes


@pytest.mark.parametrize(
    "arguments",
    [
        "URL",
        "--bare URL",
        "-qn --depth 1 -b main URL there",
        "URL -o up --depth=1 there",
        "--separate-git-dir apart -- URL there",
    ],
)
def test_a_clones_repository_is_found_where_git_made_it(repo, tmp_path, arguments):
    words = arguments.replace("URL", f"file://{repo.path}").split()
    job = tmp_path / "job"
    assert shell(f"git clone {' '.join(words)}", job).returncode == 0
    (head,) = (path for path in job.rglob("HEAD") if (path.parent / "objects").is_dir())
    assert calling_git._git_dir(["-C", "x", "clone", *words], {}, str(job)) == str(head.parent)


@pytest.mark.parametrize(
    "arguments", ["clone --dep 1 app", "clone --bar app", "--git-dir=x fetch", "ls-remote"]
)
def test_an_unusual_command_has_no_known_repository(tmp_path, arguments):
    for folder in (".", "app"):
        git(tmp_path, "init", folder)
    assert calling_git._git_dir(arguments.split(), {}, str(tmp_path)) == ""
