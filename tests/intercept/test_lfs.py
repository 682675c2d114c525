"""LFS files with the real git-lfs, with and without the cache. `both` compares each job's objects."""

import fcntl
import os
import random
import shutil
import subprocess
import time

import pytest

from refcache import Cache
from refcache.intercept.lfs.wrapper import read_pointer
from refcache.store.layout import repository_key
from tests.support.disks import ext4
from tests.support.intercepting import shell, through_the_cache
from tests.support.machine import needs_git, needs_lfs, needs_root, processes_mentioning, refcache, wait_for
from tests.support.repos import git

pytestmark = [needs_git(2, 26), needs_lfs]
FILES = {f"{name}.bin": random.Random(name).randbytes(70_000) for name in ("a", "b", "deep/c")}
FETCH = "git init -q r && cd r && git remote add origin {url} && git fetch -q --depth=1 origin main && "
CLONE, SKIP = "git clone -q --depth 1 {url} r", "GIT_LFS_SKIP_SMUDGE=1 "
JOBS = {
    "clone": "git clone -q {url} r",
    "actions/checkout": FETCH
    + "git lfs install --local && git lfs fetch origin refs/remotes/origin/main && git checkout -qf main",
    "GitLab": f"{FETCH}{SKIP}git checkout -qf main && git lfs pull",
    "checkout": FETCH + "git checkout -q main",
    "pull after a clone": f"{SKIP}{CLONE} && git -C r lfs pull",
    "one folder": f"{SKIP}{CLONE} && cd r/deep && git lfs pull -I deep",
    "all versions": f"{SKIP}git clone -q {{url}} r && git -C r lfs fetch --all",
}


@pytest.fixture
def assets(make_repo, server, tmp_path):
    git(tmp_path, "lfs", "install", "--skip-repo")
    repo = make_repo("acme/assets", {".gitattributes": "*.bin filter=lfs -text\n"})
    repo.commit({"a.bin": server.lfs_pointer(b"an old version")})
    repo.commit({name: server.lfs_pointer(content) for name, content in FILES.items()})
    return repo


@pytest.fixture
def run(both, assets, tmp_path):
    def run(line, folder="r"):
        """git-lfs's progress is left out: with nothing to download, it shows none."""
        files = f"cd {folder} && cksum *.bin */*.bin && git status --short"
        ours = both(f"rm -rf r; ({line.format(url=assets.url)}) >/dev/null && {files}", [folder])
        assert list(tmp_path.glob("ours/r/.git/lfs/*/refcache-*")) == []
        assert list(tmp_path.glob("ours/r/.git/lfs/logs/*")) == [] or ours.returncode
        return ours

    return run


def cached(cache):
    return list(cache.path.glob("*/lfs/objects/*/*/*"))


@pytest.mark.parametrize("job", [pytest.param(job, marks=pytest.mark.slow) for job in JOBS])
def test_a_second_job_downloads_no_lfs_file(cache, run, job):
    first = run(JOBS[job])
    assert (first.returncode, first.outcomes, first.notes) == (0, ["miss", "miss"], "")
    assert first.lfs_downloads == first.plain.lfs_downloads == len(cached(cache)) > 0
    second = run(JOBS[job])
    assert (second.outcomes, second.lfs_downloads) == (["hit", "hit"], 0)
    assert [finding.message for finding in cache.doctor() if finding.verdict == "problem"] == []


@pytest.mark.slow
def test_a_job_gets_only_the_objects_that_it_wants_and_downloads_only_the_new(assets, server, cache, run):
    run(JOBS["all versions"])
    assert run(JOBS["one folder"]).lfs_downloads == 0
    assets.commit({"b.bin": server.lfs_pointer(b"new")})
    ours = run(JOBS["GitLab"])
    assert (ours.lfs_downloads, ours.outcomes[-1], cache.log()[0].saved_bytes) == (1, "updated", 140_000)
    assert run("git -c lfs.fetchexclude=deep clone -q {url} r").returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("way", ["smudge", "foreach"])
def test_submodules(assets, make_repo, run, way):
    (top := make_repo("acme/top")).set_submodules({"assets": ("../assets", assets.rev())})
    line = f"git clone -q {top.url} r && cd r && git submodule update -q --init"
    if way == "foreach":
        line = f"(export {SKIP}; {line}) && cd r && git lfs pull && git submodule foreach git lfs pull"
    assert [run(line, "r/assets").lfs_downloads for _ in range(2)] == [3, 0]


@pytest.mark.slow
def test_one_store_serves_plain_git_the_action_and_warm(assets, server, cache, checkout, run):
    run(CLONE)
    server.reset_counts()
    checkout(assets, lfs=True)
    assets.commit({"b.bin": server.lfs_pointer(b"new")})
    cache.warm([assets.url], lfs=True)
    assert (server.lfs_sent, run(CLONE).lfs_downloads, len(cached(cache))) == (1, 0, 4)


def test_they_are_counted_and_pruned_as_their_own_kind(assets, cache, variables, tmp_path):
    shell(CLONE.format(url=assets.url), tmp_path, variables)
    sizes = {item["kind"]: item["size_bytes"] for item in refcache("disk", "--json").json["items"]}
    assert sizes["shallow"] < 100_000 < 210_000 <= sizes["lfs"]
    for path in cached(cache):
        os.utime(path, (0, 0))
    refcache("prune", "--older-than", "1d", "--yes")
    assert (cached(cache), len(cache.entries())) == ([], 1)


@pytest.mark.slow
@pytest.mark.parametrize("job", ["clone", "GitLab"])
def test_a_damaged_object_is_downloaded_again(cache, run, job):
    run(JOBS[job])
    same_size, shorter, _ = cached(cache)
    same_size.write_bytes(bytes(70_000))
    shorter.write_bytes(b"short")
    assert [run(JOBS[job]).lfs_downloads for _ in range(2)] == [2, 0]


@pytest.mark.slow
@pytest.mark.parametrize("earlier", ["a refused fetch", "a job long ago", "another repository"])
def test_a_job_that_was_not_let_in_gets_nothing(assets, server, make_repo, run, earlier):
    run(CLONE)
    server.gate = lambda request: "batch" in request.path and 403
    step = {
        "a refused fetch": "git -c http.proxy=127.0.0.1:1 -c remote.origin.proxy=127.0.0.1:1 fetch -q",
        "a job long ago": "touch -d '2 days ago' .git/description",
        "another repository": f"git fetch -q {make_repo('acme/other').url}",
    }[earlier]
    ours = run(f"{SKIP}{CLONE}; cd r; no_proxy= {step}; git lfs pull")
    assert (ours.returncode, ours.stderr) == (2, ours.plain.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("state", ["full", "max-size", "locked", "gone", "no Python"])
def test_the_job_runs_as_without_the_cache(assets, cache, run, settings, tmp_path, state):
    cache.warm([assets.url])
    lock = cache.path / f".refcache/locks/{repository_key(cache.entries()[0].repository)}-lfs.write"
    with lock.open("w") as held:
        if state == "locked":
            fcntl.flock(held, fcntl.LOCK_EX)
        elif state == "gone":
            shutil.rmtree(cache.path)
            cache.path.touch()
        elif state == "no Python":
            wrapper = next(tmp_path.glob("shim/**/git-lfs"))
            wrapper.write_text(wrapper.read_text().replace("_rc_python=", "_rc_python=/gone"))
        else:
            settings('min-free = "100%"' if state == "full" else 'max-size = "50kB"')
        for job in ("clone", "GitLab"):
            ours = run(JOBS[job])
            assert (ours.returncode, ours.stderr) == (0, ours.plain.stderr)
    assert len(cached(cache)) == (3 if state == "locked" else 0)
    assert ("not kept" in ours.notes) == (state in ("full", "max-size"))


@needs_root
@pytest.mark.slow
def test_a_disk_with_room_for_the_job_only_is_left_to_the_job(assets, server, tmp_path):
    assets.commit({f"{n}.bin": server.lfs_pointer(random.randbytes(2_000_000)) for n in range(10)})
    with ext4(tmp_path / "disk", 60) as disk:
        cache = Cache(disk / "cache")
        ran = shell(CLONE.format(url=assets.url), disk, through_the_cache(cache.path, tmp_path))
        assert (ran.returncode, "too low on space" in cache.log()[0].note) == (0, True), ran.stderr


@pytest.mark.slow
@pytest.mark.parametrize("job", ["clone", "actions/checkout"])
def test_three_first_jobs_at_once_download_each_file_once(assets, server, variables, tmp_path, job):
    server.before_request = lambda request: "/lfs-objects/" in request.path and time.sleep(1.5)
    line, jobs = JOBS[job].format(url=assets.url), []
    for number in range(3):
        (folder := tmp_path / f"job{number}").mkdir()
        jobs.append(subprocess.Popen(line, shell=True, cwd=folder, env=os.environ | variables))
    assert ([job.wait(60) for job in jobs], server.lfs_sent) == ([0, 0, 0], 3)
    for number in range(3):
        assert {name: (tmp_path / f"job{number}/r" / name).read_bytes() for name in FILES} == FILES


@pytest.mark.slow
def test_a_stalled_job_is_not_waited_for_and_a_cancelled_one_leaves_no_process(
    assets, server, cache, variables, tmp_path
):
    shell(SKIP + CLONE.format(url=assets.url), tmp_path, variables)
    server.stall = "answer"
    with subprocess.Popen(["git", "lfs", "pull"], cwd=tmp_path / "r", env=os.environ | variables) as stalled:
        try:
            assert server.stalled.wait(30)
            server.stall = None
            assert shell(CLONE.format(url=assets.url), tmp_path / "other", variables).returncode == 0
            assert (tmp_path / "other/r/a.bin").read_bytes() == FILES["a.bin"]
        finally:
            stalled.terminate()
    wait_for(lambda: not processes_mentioning(str(cache.path)))


@pytest.mark.slow
def test_over_ssh_with_the_lfs_server_named_in_the_repository(assets, sshd, run, tmp_path):
    assets.commit({".lfsconfig": f"[lfs]\nurl = {assets.url}/info/lfs\n"})
    start = f"export GIT_SSH={sshd.spying_client(tmp_path / 'bin')}; "
    line = start + JOBS["GitLab"].format(url="git@127.0.0.1:acme/assets.git")
    assert [run(line).lfs_downloads for _ in range(2)] == [3, 0]


@pytest.mark.slow
def test_bare_env_caches_them_too(variables, run):
    variables.clear()
    variables.update(refcache("env", "--json").json)
    assert [run(JOBS["GitLab"]).lfs_downloads for _ in range(2)] == [3, 0]


def test_a_pointer_is_read_as_git_lfs_writes_it(tmp_path):
    (tmp_path / "file").write_bytes(b"content")
    pointer = subprocess.run(["git-lfs", "pointer", "--file=file"], cwd=tmp_path, capture_output=True).stdout
    oid, size = read_pointer(pointer)
    assert (f"sha256:{oid}\n".encode() in pointer, size) == (True, 7)
    assert read_pointer(pointer.replace(oid[:3].encode(), b"../")) is None
