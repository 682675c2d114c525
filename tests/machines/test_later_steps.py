"""What the job's later steps, other users and the next tool find."""

import base64
import os
import re
import subprocess
import time

import pytest

from refcache import Cache, Credentials
from tests.support.clones import assert_whole, files_of
from tests.support.machine import needs_git, needs_lfs, needs_root, refcache
from tests.support.repos import git

pytestmark = pytest.mark.slow
TOKEN = "s3cret-token"


@pytest.fixture
def with_token(cache, server):
    return Cache(cache.path, credentials=Credentials(token=TOKEN, server_url=server.url))


@pytest.fixture
def lib(make_repo, repo):
    lib = make_repo("acme/lib")
    repo.set_submodules({"lib": ("../lib", lib.rev())})
    lib.commit()
    return lib


@needs_root
@pytest.mark.parametrize("umask", [0o022, 0o077])
def test_a_build_user_can_use_what_root_checked_out(repo, server, ws, open_to_all, umask):
    server.token = TOKEN
    refcache("checkout", repo.url, "--path", ws, "--no-cache", env={"REFCACHE_TOKEN": TOKEN}, umask=umask)
    subprocess.run(["chown", "-R", "54321", ws], check=True)
    for step in ("log", "fetch"):
        subprocess.run(["git", "-C", ws, step], user=54321, check=True, capture_output=True)
    (folder,) = ws.parent.glob("home/tmp/refcache-credentials-*")
    assert subprocess.run(
        ["ls", folder], user=54321, group=54321, extra_groups=[], capture_output=True
    ).returncode


def test_a_step_can_send_another_token(repo, server, with_token, checkout, ws):
    checkout(repo, using=with_token)
    server.reset_counts()
    key, other = f"http.{server.url}/.extraheader", f"basic {base64.b64encode(b'x:other').decode()}"
    git(ws, "-c", f"{key}=", "-c", f"{key}=AUTHORIZATION: {other}", "fetch")
    assert {tuple(headers) for _, _, headers in server.requests} == {(other,)}


def test_a_later_actions_checkout_finds_our_login_where_it_looks_for_its_own(
    repo, server, with_token, checkout, ws
):
    """It drops those before it adds one. Two Authorization headers would get HTTP 400."""
    checkout(repo, using=with_token)
    listed = git(ws, "config", "--local", "--get-regexp", r"^includeIf\.gitdir:", check=False)
    for key, path in (line.split(" ", 1) for line in listed.splitlines()):
        if re.search(r"git-credentials-[0-9a-f-]+\.config$", path):
            git(ws, "config", "--local", "--unset", key, re.escape(path))
    server.reset_counts()
    git(ws, "fetch")
    assert {tuple(headers) for _, _, headers in server.requests} == {()}


@needs_git(2, 46)
def test_an_older_actions_checkout_sends_only_its_own_login(repo, server, with_token, checkout, ws):
    """Before version 6 it adds a header to the repository's config, and looks for no other."""
    checkout(repo, using=with_token)
    theirs = f"basic {base64.b64encode(b'x:other').decode()}"
    git(ws, "config", "--local", f"http.{server.url}/.extraheader", f"AUTHORIZATION: {theirs}")
    server.reset_counts()
    git(ws, "fetch")
    assert {tuple(headers) for _, _, headers in server.requests} == {(theirs,)}


def test_the_rewrite_to_http_is_kept_in_submodules_only(repo, lib, server, with_token, checkout, ws):
    checkout(repo, using=with_token, submodules="true")
    other = "git@127.0.0.1:acme/other.git"
    assert git(ws, "ls-remote", "--get-url", other) == other
    assert git(ws / "lib", "ls-remote", "--get-url", other) == f"{server.url}/acme/other.git"


@needs_git(2, 25)
@pytest.mark.parametrize(("use_cache", "cone"), [(True, True), (False, False)])
def test_the_next_tool_can_end_a_sparse_checkout(repo, checkout, ws, tmp_path, use_cache, cone):
    checkout(repo, sparse_checkout=("docs",), sparse_checkout_cone_mode=cone, use_cache=use_cache)
    # The steps of actions/checkout.
    git(ws, "sparse-checkout", "disable")
    git(ws, "config", "--local", "--unset-all", "extensions.worktreeConfig")
    git(ws, "checkout", "--force", "-B", "main", "origin/main")
    git(tmp_path, "clone", repo.url, "fresh")
    assert files_of(ws) == files_of(tmp_path / "fresh")


def test_a_shallow_submodule_can_follow_its_default_branch(repo, lib, checkout, ws, use_cache):
    for _ in range(2):
        checkout(repo, submodules="true", fetch_depth=1, use_cache=use_cache)
        git(ws, "submodule", "update", "--remote")
        assert git(ws / "lib", "rev-parse", "HEAD") == lib.rev()


@pytest.mark.parametrize(("use_cache", "first"), [(True, "true"), (False, "false")])
def test_without_clean_the_jobs_own_submodules_last(repo, lib, checkout, ws, use_cache, first):
    checkout(repo, submodules=first, use_cache=use_cache)
    times = []
    for number in range(3):
        git(ws, "submodule", "update", "--init")
        (ws / f"lib/build{number}.o").write_text("built")
        times.append((ws / "lib/README").stat().st_mtime_ns)
        checkout(repo, clean=False, use_cache=use_cache)
    assert sorted(os.listdir(ws / "lib")) == [".git", "README", "build0.o", "build1.o", "build2.o"]
    assert times[1] == times[2]
    assert not git(ws, "submodule", "status").startswith("-")


@pytest.mark.parametrize(("use_cache", "how"), [(False, ("--detach",)), (True, ("-b", "pages"))])
def test_without_clean_the_jobs_worktrees_last(repo, checkout, ws, use_cache, how):
    checkout(repo, use_cache=use_cache)
    git(ws, "worktree", "add", *how, "site")
    git(ws / "site", "commit", "--allow-empty", "-m", "built")
    checkout(repo, clean=False, use_cache=use_cache)
    assert git(ws / "site", "log", "-1", "--format=%s") == "built"
    assert git(ws / "site", "status", "--porcelain") == ""


@needs_lfs
def test_without_clean_the_jobs_lfs_objects_last(make_repo, server, checkout, ws, use_cache):
    assets = make_repo(
        "acme/assets", {".gitattributes": "*.bin filter=lfs", "a.bin": server.lfs_pointer(b"a")}
    )
    for _ in range(2):
        checkout(assets, clean=False, use_cache=use_cache)
        git(ws, "lfs", "fetch")
    assert server.lfs_sent == 1


@pytest.mark.parametrize("pause", [0.02, 1.1])
def test_a_chown_that_changes_nothing_leaves_the_files_their_times(repo, checkout, ws, pause):
    checkout(repo)
    before = {path: path.lstat().st_mtime_ns for path in (ws / "src/a.c", ws / "run", ws / "link")}
    time.sleep(pause)
    subprocess.run(["chown", "-R", str(os.geteuid()), ws], check=True)
    disguised = (ws / "docs/guide").stat()
    (ws / "docs/guide").write_text("x")
    os.utime(ws / "docs/guide", ns=(disguised.st_atime_ns, disguised.st_mtime_ns))
    checkout(repo)
    assert {path: path.lstat().st_mtime_ns for path in before} == before
    assert (ws / "docs/guide").read_text() == "g"


@pytest.mark.parametrize(
    ("depth", "then"), [(0, "status"), (0, "gc --prune=now"), (1, "gc --prune=now"), (2, "status")]
)
def test_a_jobs_own_shallow_fetch_is_not_damage(repo, checkout, ws, warnings, depth, then):
    checkout(repo, use_cache=False, fetch_depth=depth, ref="feature")
    repo.commit(), repo.commit()
    git(ws, "fetch", "--depth=1", "origin", "main")
    git(ws, *then.split())
    repo.commit()
    checkout(repo, use_cache=False, fetch_depth=depth)
    assert warnings == []
    assert git(ws, "rev-list", "HEAD").split() == repo.git("rev-list", "main").split()[: depth or None]
    assert_whole(ws)


def test_fsck_passes_in_a_shallow_workspace_of_a_maintained_mirror(repo, cache, checkout, ws):
    cache.warm([repo.url])
    cache.maintain()
    checkout(repo, fetch_depth=1)
    assert_whole(ws)


def test_other_tools_find_what_git_always_leaves(repo, checkout, ws, tmp_path):
    from git import Repo

    checkout(repo)
    git(tmp_path, "clone", repo.url, "fresh")
    assert Repo(ws).description == Repo(tmp_path / "fresh").description
    assert (ws / ".git/info/exclude").is_file()
    assert git(ws, "rev-parse", "FETCH_HEAD") == repo.rev()


def test_the_manuals_cure_for_a_job_that_unshallows(repo, checkout, ws):
    checkout(repo)
    assert git(ws, "rev-parse", "--is-shallow-repository") == "false"
    checkout(repo, fetch_depth=1)
    git(ws, "fetch", "--unshallow")
    assert git(ws, "rev-list", "HEAD") == repo.git("rev-list", "main")
