"""Root, as in a job's container, uses the runner's cache. Wherever it is killed, the owner can clean up."""

import os
import shutil
import stat
import subprocess
import sys

import pytest

from tests.support.machine import needs_root, script, start

pytestmark = needs_root
OWNER = 54321
MAKE_A_TIP_PACK = "import sys; from refcache.store.mirrors.tip_pack import main; main(sys.argv[1].encode())"


@pytest.fixture
def theirs(cache, open_to_all):
    cache.path.mkdir()
    os.chown(cache.path, OWNER, 0)
    return cache


def killing_after(command, tmp_path):
    """Variables under which whoever runs this git command is killed as it ends."""
    real = shutil.which("git")
    script(tmp_path / "bin/git", f'[ "$1" = {command} ] || exec {real} "$@"\n{real} "$@"; kill -9 $PPID')
    return {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}"}


def assert_the_owner_can_empty(folder):
    subprocess.run(
        ["find", folder, "-mindepth", "1", "-delete"], user=OWNER, group=OWNER, extra_groups=[], cwd="/"
    )
    assert os.listdir(folder) == []


@pytest.mark.parametrize(
    ("command", "moment"), [("warm", "clone"), ("warm", "fetch"), ("snapshot", "read-tree")]
)
def test_a_killed_download(repo, theirs, tmp_path, command, moment):
    arguments = [command, repo.url]
    if moment == "fetch":
        theirs.warm([repo.url])
        arguments = ["checkout", repo.url, "--ref", "main", "--commit", repo.commit()]
        repo.commit(on="new/folder/branch")
    assert start(*arguments, env=killing_after(moment, tmp_path)).wait() == -9
    assert_the_owner_can_empty(theirs.path)


def test_a_killed_tip_pack(repo, theirs, tmp_path):
    order = f'["{theirs.path}", "key", "{theirs.warm([repo.url])[0].path}", "{repo.rev()}"]'
    env = os.environ | killing_after("pack-objects", tmp_path)
    assert subprocess.run([sys.executable, "-c", MAKE_A_TIP_PACK, order], env=env).returncode == -9
    assert_the_owner_can_empty(theirs.path)


def test_what_is_finished_is_the_owners_with_plain_modes(repo, theirs):
    theirs.warm([repo.url])
    repo.commit(on="new/folder/branch")
    theirs.warm([repo.url])
    theirs.snapshot(repo.url)
    for path in (path for path in theirs.path.rglob("*") if not path.is_symlink()):
        status = path.stat()
        assert (status.st_uid, status.st_mode & stat.S_IWGRP, os.listxattr(path)) == (OWNER, 0, []), path
