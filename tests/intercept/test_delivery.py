"""A large first answer goes straight into the job's repository, which ends as if git had indexed it."""

import os
import random
import subprocess

import pytest

from tests.support.intercepting import shell
from tests.support.machine import needs_git, needs_root, overwrite

pytestmark = [needs_git(2, 29), pytest.mark.slow]
INIT = "git init -q r && cd r && git remote add origin {url} && "
FIRST_FETCHES = {
    "clone": "git clone {url} r",
    "tag": "git clone --depth 1 -b v2 {url} r",
    "mirror": "git clone --mirror {url} r",
    "action": INIT + "git fetch --depth=1 origin +{tip}:refs/remotes/origin/main && git checkout -q {tip}",
    "worktree": INIT
    + "git commit -q --allow-empty -m mine && git worktree add -q --no-checkout ../w && cd ../w && "
    + "git -c fetch.negotiationAlgorithm=noop fetch",
    "then-more": "git clone --depth 1 {url} r && git -C r fetch --unshallow && git -C r gc -q",
}


@pytest.fixture
def large(repo, cache):
    repo.tag("v2", repo.commit({f"bulk/{n}": random.Random(n).randbytes(3000) for n in range(120)}))
    cache.warm([repo.url])
    return repo


def traced(line, trace):
    return f"export GIT_TRACE={trace}; rm -rf r w {trace}; {line}"


def indexed_many(trace):
    """Git's own trace has the number of objects in each pack that it reads, but for a clone's."""
    return any(int(word.partition(",")[2]) > 100 for word in trace.read_text().split() if "--pack_h" in word)


def pack_sizes(path):
    return sorted(pack.stat().st_size for pack in path.rglob("*.pack"))


@pytest.mark.parametrize("case", FIRST_FETCHES)
def test_the_result_is_gits_own(large, cache, both, tmp_path, case):
    line = FIRST_FETCHES[case].format(url=large.url, tip=large.rev())
    ours = both(line)
    assert (ours.returncode, set(ours.outcomes)) == (0, {"updated" if case == "mirror" else "hit"})
    files = list((tmp_path / "ours").rglob("objects/pack/*"))
    theirs = next((tmp_path / "theirs").rglob("*.pack")).stat().st_mode
    assert {(path.stat().st_mode, path.stat().st_nlink) for path in files} == {(theirs, 1)}
    assert all(path.name.startswith("pack-") for path in files)


@pytest.mark.parametrize(
    ("setting", "is_indexed"),
    [
        ("transfer.fsckObjects=false", False),
        ("transfer.fsckObjects=true", True),
        ("fetch.fsckObjects=true", True),
        ("core.sharedRepository=group", True),
    ],
)
def test_git_indexes_it_only_if_a_setting_gives_that_step_more_to_do(
    large, both, tmp_path, setting, is_indexed
):
    line = f"git init -q r && git -C r -c {setting} fetch {large.url} main"
    assert both(traced(line, trace := tmp_path / "trace")).packs == 0
    assert indexed_many(trace) == is_indexed


def test_a_malformed_commit_is_refused_as_git_refuses_it(large, cache, both):
    text = f"tree {large.git('rev-parse', 'main:')}\nauthor nobody\ncommitter nobody\n\nold\n"
    malformed = large.git("hash-object", "-t", "commit", "--literally", "-w", "--stdin", input=text)
    large.git("update-ref", "refs/heads/old", malformed)
    cache.warm([large.url])
    assert both(f"git clone -c transfer.fsckObjects=true {large.url} r").returncode == 128


def test_objects_go_where_the_job_says(large, both, tmp_path):
    line = f"git init -q r && mkdir o && GIT_OBJECT_DIRECTORY=$PWD/o git -C r fetch {large.url} main"
    assert both(line, look_at=()).returncode == 0
    assert (len(pack_sizes(tmp_path / "ours/o")), pack_sizes(tmp_path / "ours/r")) == (1, [])


def test_sha256(make_repo, cache, both):
    repo = make_repo("acme/modern", bulk=400_000, sha256=True)
    cache.warm([repo.url])
    assert both(f"git clone {repo.url} r").packs == 0


@needs_root
def test_a_full_workspace_disk_gets_gits_own_error_and_no_file_of_ours(large, variables, small_disk):
    assert shell("git init -q r", small_disk).returncode == 0
    subprocess.run(["sh", "-c", f"cat /dev/zero >{small_disk}/filler"], capture_output=True)
    os.truncate(small_disk / "filler", (small_disk / "filler").stat().st_size - 100_000)
    ran = shell(f"git -C r fetch {large.url} main", small_disk, variables)
    assert ran.returncode == 128 and "index-pack" in ran.stderr and "refcache" not in ran.stderr
    assert len(os.listdir(small_disk / "r/.git/objects/pack")) == 1  # git leaves its own half


def test_a_main_branchs_history_is_packed_once_until_it_is_rewritten_or_damaged(large, cache, both, tmp_path):
    def spare():
        (pack,) = cache.path.glob(".refcache/spares/*.history.*/*.pack")
        return pack

    def clone(options=""):
        ours = both(f"rm -rf r; git clone {options} {large.url} r")
        assert (ours.returncode, ours.notes) == (0, "")
        return (tmp_path / "ours/r/.git/objects/pack" / spare().name).exists()

    large.commit({"large": random.Random(0).randbytes(2_100_000)})
    cache.warm([large.url])
    large.commit()
    assert clone()
    first = spare()
    large.tag("v3", large.commit())
    assert clone("--single-branch") and not clone("-c transfer.fsckObjects=true") and spare() == first
    overwrite(first, first.read_bytes().replace(b"PACK", b"PICK"))
    assert clone() and spare() != first
    large.delete("refs/tags/v3")
    large.commit(parent="main~2")
    assert clone()
