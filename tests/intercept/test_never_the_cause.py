"""Whatever has become of the cache, of refcache or of git, plain git works. And the server still decides."""

import base64
import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from refcache.base.urls import parse_url
from refcache.store.layout import repository_key
from tests.support.damage import DAMAGE
from tests.support.intercepting import shell, wait_for_fillers
from tests.support.machine import (
    PROJECT,
    REFCACHE,
    files_containing,
    needs_git,
    needs_root,
    overwrite,
    refcache,
    script,
)
from tests.support.released import unpack_released
from tests.support.repos import git

pytestmark = needs_git(2, 26)
TOKEN = "s3cret-token"


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_mirror_fails_no_clone(repo, cache, both, damage):
    DAMAGE[damage](cache.warm([repo.url])[0].path)
    assert both(f"git clone {repo.url} r").returncode == 0


@pytest.mark.parametrize("how", ["clone {} r", "clone --depth 1 {} r", "clone --filter=blob:limit=1m {} r"])
@pytest.mark.slow
def test_a_flipped_bit_never_reaches_git_and_the_mirror_is_rebuilt_behind_it(make_repo, cache, both, how):
    repo = make_repo("acme/big", bulk=200_000)
    (pack,) = cache.warm([repo.url])[0].path.glob("objects/pack/*.pack")
    data = bytearray(pack.read_bytes())
    data[100_000] ^= 1
    overwrite(pack, data)
    assert both(f"git {how.format(repo.url)}").returncode == 0
    wait_for_fillers(cache.path)
    assert both(f"rm -rf r; git {how.format(repo.url)}").packs == 0


def test_a_repeated_request_is_answered_from_a_kept_pack_unless_that_is_damaged(repo, cache, both):
    mirror = cache.warm([repo.url])[0].path
    line = f"rm -rf r; git clone --depth 1 {repo.url} r"
    for kept in (0, 1):
        both(line)
        assert len([path for path in cache.path.glob(".refcache/spares/*") if path.stat().st_size]) == kept
    (mirror / "objects").rename(mirror / "aside")
    (mirror / "objects").mkdir()
    assert both(line).packs == 0
    (mirror / "aside").replace(mirror / "objects")
    spare = max(cache.path.glob(".refcache/spares/*"), key=os.path.getsize)
    spare.write_bytes(spare.read_bytes().replace(b"PACK", b"PICK"))
    assert both(line).returncode == 0


FAULTS = {
    "deleted": shutil.rmtree,
    "a file": lambda root: (shutil.rmtree(root), root.write_text("")),
    "newer": lambda root: (root / ".refcache/version").write_text("99"),
    "garbled settings": lambda root: (root / ".refcache/config.toml").write_bytes(bytes(range(256))),
    "garbled records": lambda root: [path.write_text("[") for path in root.glob(".refcache/**/*.json")],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_cache_goes_unnoticed(repo, cache, both, fault):
    cache.warm([repo.url])
    FAULTS[fault](cache.path)
    assert both(f"git clone -q {repo.url} r").stderr == ""


@pytest.mark.parametrize("lock", ["{key}.write", "{key}.use", "records.edit"])
def test_a_locked_cache_is_not_waited_for(repo, cache, both, lock):
    cache.warm([repo.url])
    if lock.endswith("write"):
        repo.commit()
    with open(
        cache.path / ".refcache/locks" / lock.format(key=repository_key(parse_url(repo.url).identity)), "w"
    ) as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert both(f"git clone -q {repo.url} r").stderr == ""


@needs_root
@pytest.mark.parametrize("state", ["full", "read-only"])
@pytest.mark.slow
def test_a_cache_that_cannot_be_written_goes_unnoticed(make_repo, small_disk, variables, both, state):
    repo = make_repo("acme/big", bulk=500_000)
    variables |= refcache("env", "--json", "--cache-dir", small_disk / "cache").json
    refcache("warm", repo.url, "--cache-dir", small_disk / "cache")
    if state == "full":
        subprocess.run(["sh", "-c", f"cat /dev/zero >{small_disk}/filler"], capture_output=True)
    else:
        subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    for _ in range(2):
        assert both(f"rm -rf r; git clone -q {repo.url} r").stderr == ""
        repo.commit()


@pytest.mark.parametrize("loss", ["python", "python's library", "refcache", "half of refcache"])
def test_git_works_on_without_refcache_or_its_python(repo, cache, variables, both, tmp_path, loss):
    cache.warm([repo.url])
    dispatcher = Path(variables["GIT_EXEC_PATH"], "git").resolve()
    shutil.copytree(PROJECT / "core", tmp_path / "core", ignore=shutil.ignore_patterns("store"))
    broken = script(tmp_path / "python", "echo Fatal Python error >&2; exit 1")
    old, new = {
        "python": (sys.executable, tmp_path / "gone"),
        "python's library": (sys.executable, broken),
        "refcache": (PROJECT / "core", tmp_path / "gone"),
        "half of refcache": (PROJECT / "core", tmp_path / "core"),
    }[loss]
    assert str(old) in dispatcher.read_text()
    dispatcher.write_text(dispatcher.read_text().replace(str(old), str(new)))
    ours = both(f"git clone -q {repo.url} r")
    assert (ours.returncode, ours.stderr, ours.packs) == (0, "", 1)


def test_programs_of_gits_own_are_found_where_the_jobs_git_keeps_them(repo, cache, variables, tmp_path):
    """An earlier GIT_EXEC_PATH stands in for another git, or for this one after an upgrade."""
    real, core = git(tmp_path, "--exec-path"), tmp_path / "other-core"
    core.mkdir()
    for name in set(os.listdir(real)) - {"git-remote-http", "git-svn"}:
        (core / name).symlink_to(f"{real}/{name}")
    script(core / "git-remote-http", f'echo http >>{tmp_path}/ran; exec {real}/git-remote-http "$@"')
    variables = refcache("env", "--json", env={"GIT_EXEC_PATH": str(core)}).json
    assert "not a git command" in shell("git svn", tmp_path, variables).stderr
    for name in ("svn", "novelty"):
        script(core / f"git-{name}", f"echo {name} >>{tmp_path}/ran")
    cache.warm([repo.url])
    assert shell(f"git svn && git clone {repo.url} r && git novelty", tmp_path, variables).returncode == 0
    assert (tmp_path / "ran").read_text().split() == ["svn", "http", "novelty"]


def test_a_git_that_is_not_on_path_runs_its_own_subcommands(repo, cache, variables, tmp_path):
    cache.warm([repo.url])
    impostor = script(tmp_path / "bin/git", "exit 99")
    ran = shell(
        f"PATH={impostor.parent}:$PATH {git(tmp_path, '--exec-path')}/git clone {repo.url} r",
        tmp_path,
        variables,
    )
    assert ran.returncode == 0, ran.stderr


def test_gits_scripts_and_the_users_own_commands_work(repo, both, tmp_path, monkeypatch):
    script(tmp_path / "bin/git-mine", '. "$(git --exec-path)/git-sh-setup"; require_work_tree; echo mine')
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    steps = "git mine && git submodule status && git request-pull v1 . main"
    line = f"git clone -q {repo.path} r && cd r && {steps}"
    assert both(line).stdout.startswith("mine\n")


def header(token):
    return f"-c 'http.extraheader=AUTHORIZATION: basic {base64.b64encode(f'x:{token}'.encode()).decode()}'"


@pytest.mark.parametrize("refuses", ["everything", "fetches", "one commit"])
def test_what_the_server_refuses_is_not_served(repo, server, cache, both, refuses):
    secret = repo.commit({"secret": "s"}, on="private")
    cache.warm([repo.url])
    repo.delete("private")
    server.gate = {
        "everything": lambda request: 401,
        "fetches": lambda request: b"command=fetch" in request.body and 403,
        "one commit": lambda request: secret.encode() in request.body and 403,
    }[refuses]
    assert both(f"git init -q r && git -C r fetch --no-tags {repo.url} {secret}").returncode == 128


def test_a_commit_that_the_server_has_dropped_is_not_served(repo, cache, both):
    secret = repo.commit({"secret": "s"}, on="private")
    cache.warm([repo.url])
    repo.delete("private")
    repo.git("gc", "--prune=now")
    assert both(f"git init -q r && git -C r fetch --no-tags {repo.url} {secret}").returncode == 128


def test_a_server_that_dislikes_our_question_still_gets_the_jobs(repo, server, cache, both):
    cache.warm([repo.url])
    server.gate = lambda request: b"have " in request.body and 400
    ours = both(f"git clone {repo.url} r")
    assert (ours.returncode, ours.packs) == (0, 1)


@pytest.mark.parametrize("login", ["header", "url"])
def test_no_secret_is_written(repo, server, cache, variables, tmp_path, login):
    server.token = TOKEN
    clone = (
        f"git {header(TOKEN)} clone {repo.url} r"
        if login == "header"
        else f"git clone {repo.url.replace('//', f'//x:{TOKEN}@')} r"
    )
    for _ in range(3):
        repo.commit()
        assert shell(f"{clone} && rm -rf r", tmp_path, variables).returncode == 0
        wait_for_fillers(cache.path)
    assert (cache.stats().total.misses, cache.stats().total.updates) == (1, 2)
    encoded = base64.b64encode(f"x:{TOKEN}".encode()).decode()
    assert files_containing(TOKEN, tmp_path) == files_containing(encoded, tmp_path) == []


def test_only_the_chosen_prefixes_are_cached(repo, make_repo, server, cache, both):
    other = make_repo("other/thing")
    (cache.path / ".refcache/config.toml").write_text(
        f'intercept = "https://example.invalid/ {server.url}/acme/"'
    )
    both(f"git clone {repo.url} r && git clone {other.url} o")
    wait_for_fillers(cache.path)
    assert [entry.url for entry in cache.entries()] == [repo.url]


def test_refcaches_own_git_does_not_enter_the_helper(repo, cache, variables, tmp_path):
    (tmp_path / "released").mkdir()
    released = unpack_released(tmp_path / "released")
    for program in ([REFCACHE], released.program):
        repo.commit()
        subprocess.run(
            [*program, "checkout", repo.url], env=os.environ | variables, check=True, capture_output=True
        )
    total = cache.stats().total
    assert (total.misses, total.updates, total.requests) == (1, 1, 2)
