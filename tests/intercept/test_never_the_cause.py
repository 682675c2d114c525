"""Whatever has become of the cache, plain git works. And the server still decides."""

import base64
import fcntl
import os
import random
import shutil
import signal
import subprocess

import pytest

from refcache.base.urls import parse_url
from refcache.store.layout import repository_key
from tests.support.damage import DAMAGE
from tests.support.intercepting import shell, through_the_cache
from tests.support.machine import (
    files_containing,
    needs_git,
    needs_root,
    overwrite,
    refcache,
)

pytestmark = needs_git(2, 26)
TOKEN = "s3cret-token"


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_mirror_fails_no_clone_and_a_later_pack_replaces_it(repo, cache, both, damage):
    DAMAGE[damage](cache.warm([repo.url])[0].path)
    assert both(f"git clone {repo.url} r", asks_twice=True).returncode == 0
    assert both(f"git clone {repo.url} again", look_at=()).outcomes == ["hit"]


def flip_a_bit(folder):
    pack = max(folder.rglob("*.pack"), key=os.path.getsize)
    data = bytearray(pack.read_bytes())
    data[100_000] ^= 1
    overwrite(pack, data)


@pytest.mark.parametrize(
    "how", ["", "--depth 1", pytest.param("--filter=blob:limit=1m", marks=pytest.mark.slow)]
)
def test_a_flipped_bit_never_reaches_git_and_lets_only_one_job_ask_twice(make_repo, cache, both, how):
    repo = make_repo("acme/big", bulk=200_000)
    flip_a_bit(cache.warm([repo.url])[0].path)
    line = f"rm -rf r; git clone {how} {repo.url} r"
    assert both(line, asks_twice=True).outcomes == ["bypassed"]
    assert both(line).outcomes == ["miss" if "filter" in how else "hit"]


def test_a_damaged_mirror_that_a_workspace_borrows_is_left_for_a_rebuild(repo, cache, checkout, both):
    mirror = checkout(repo).mirror
    (mirror / "HEAD").unlink()
    assert both(f"git clone {repo.url} r").notes == "The mirror is damaged."
    assert not (mirror / "HEAD").exists()


SHALLOW_DAMAGE = {
    "flipped bit": flip_a_bit,
    "lost index": lambda copy: next(copy.glob("*.idx")).unlink(),
    "garbled index": lambda copy: overwrite(next(copy.glob("*.idx")), b"junk"),
    "garbled list": lambda copy: (copy / "contents.json").write_text('{"packs": ["../x"], "recent": 1}'),
}


@pytest.mark.parametrize("damage", SHALLOW_DAMAGE)
def test_a_damaged_shallow_copy_fails_no_clone_and_starts_anew(make_repo, cache, both, damage):
    repo = make_repo("acme/big", bulk=200_000)
    both(line := f"rm -rf r; git clone --depth 1 {repo.url} r", look_at=())
    SHALLOW_DAMAGE[damage](cache.entries()[0].path)
    repo.commit()
    assert both(line, asks_twice=True).returncode == 0
    assert both(line, look_at=()).outcomes == ["hit"]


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


@pytest.mark.parametrize(
    ("lock", "outcome"),
    [
        ("{key}.write", "updated"),
        ("{key}.use", "bypassed"),
        pytest.param("records.edit", "updated", marks=pytest.mark.slow),
    ],
)
def test_a_locked_cache_is_not_waited_for(repo, cache, both, lock, outcome):
    cache.warm([repo.url])
    repo.commit()
    name = lock.format(key=repository_key(parse_url(repo.url).identity))
    with open(cache.path / ".refcache/locks" / name, "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        ours = both(f"git clone -q {repo.url} r")
    assert (ours.stderr, ours.outcomes) == ("", [outcome])


@needs_root
@pytest.mark.parametrize("state", ["full", "read-only"])
def test_a_cache_that_cannot_be_written_goes_unnoticed(
    make_repo, small_disk, variables, both, tmp_path, state
):
    repo = make_repo("acme/big", bulk=300_000)
    variables |= through_the_cache(small_disk / "cache", tmp_path / "shim")
    refcache("warm", repo.url, "--cache-dir", small_disk / "cache")
    assert both(f"git clone -q {repo.url} r").packs == 0
    if state == "full":
        subprocess.run(["sh", "-c", f"cat /dev/zero >{small_disk}/filler"], capture_output=True)
    else:
        subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    for options in ("", "--depth 1"):
        assert both(f"rm -rf r; git clone -q {options} {repo.url} r").stderr == ""
        repo.commit()


@pytest.mark.parametrize("victim", [pytest.param("git", marks=pytest.mark.slow), "git-remote-http"])
@pytest.mark.parametrize("is_warm", [False, True])
def test_nothing_hangs_or_stays_when_one_side_is_killed(repo, server, cache, variables, victim, is_warm):
    if is_warm:
        cache.warm([repo.url])
    repo.commit({"bulk": random.Random(0).randbytes(600_000)})
    server.stall = "pack"
    command = ["git", "clone", repo.url, "r"]
    with subprocess.Popen(command, env=os.environ | variables, stderr=subprocess.PIPE) as job:
        assert server.stalled.wait(30)
        os.kill(job.pid if victim == "git" else real_helper_of(job.pid), signal.SIGKILL)
        job.communicate(timeout=30)  # which waits for all that have its stderr
    assert job.returncode != 0
    assert list(cache.path.glob(".refcache/spares/*")) == []
    assert [(record.outcome) for record in cache.log(limit=1)] == ["failed"]
    assert len(cache.entries()) == is_warm and all(finding.verdict != "problem" for finding in cache.doctor())


def real_helper_of(pid):
    listing = subprocess.check_output(["ps", "-Aww", "-o", "pid=,ppid=,args="], text=True)
    rows, family = [line.split()[:3] for line in listing.splitlines()], [str(pid)]
    for parent in family:
        family += [row[0] for row in rows if row[1] == parent]
    return next(
        int(row[0]) for row in rows if row[0] in family and row[2].endswith("git-core/git-remote-http")
    )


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


@pytest.mark.parametrize("status", [400, 429])
def test_the_request_is_repeated_as_it_came_only_if_our_lines_may_be_at_fault(
    repo, server, cache, both, status
):
    cache.warm([repo.url])
    server.gate = lambda request: (b"have " if status == 400 else b"want ") in request.body and status
    ours = both(f"git clone {repo.url} r", asks_twice=status == 400)
    assert (ours.returncode, ours.outcomes) == ((0, ["bypassed"]) if status == 400 else (128, ["failed"]))


@pytest.mark.parametrize("login", ["header", "url"])
def test_no_secret_is_written(repo, server, cache, variables, tmp_path, login):
    server.token = TOKEN
    start = f"git {header(TOKEN)} clone {repo.url}"
    start = start if login == "header" else f"git clone {repo.url.replace('//', f'//x:{TOKEN}@')}"
    for options in ("--depth 1", "", ""):
        repo.commit()
        assert shell(f"{start} {options} r && rm -rf r", tmp_path, variables).returncode == 0
    assert (cache.stats().total.misses, cache.stats().total.updates) == (2, 1)
    encoded = base64.b64encode(f"x:{TOKEN}".encode()).decode()
    assert files_containing(TOKEN, tmp_path) == files_containing(encoded, tmp_path) == []


def test_only_the_chosen_prefixes_are_cached(repo, make_repo, server, cache, both, settings):
    other = make_repo("other/thing")
    settings(f'intercept = "https://example.invalid/ {server.url}/acme/"')
    both(f"git clone {repo.url} r && git clone {other.url} o")
    assert [entry.url for entry in cache.entries()] == [repo.url]


def test_a_pack_that_came_past_a_sound_mirror_is_not_added_to_it(repo, server, cache, both):
    mirror = cache.warm([repo.url])[0].path
    repo.commit()
    server.gate = lambda request: b"have " in request.body and 400
    assert both(f"git clone {repo.url} r", asks_twice=True).outcomes == ["bypassed"]
    assert len(list(mirror.glob("objects/pack/*.pack"))) == 1
