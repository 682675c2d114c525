import os
import random
import shutil
import subprocess
import time

import pytest

from refcache import InputError
from refcache.base.system.files import remove
from tests.support.chance import seeds
from tests.support.clones import (
    assert_equals_fresh_clone,
    assert_whole,
    files_of,
    fresh_clone_state,
    state_of,
)
from tests.support.dirt import DIRT, commit_locally, nest, write
from tests.support.machine import needs_root, overwrite, refcache
from tests.support.repos import git


def test_whatever_a_job_left_the_result_is_a_fresh_clone(repo, checkout, ws, use_cache):
    fresh = fresh_clone_state(repo.url)
    checkout(repo, use_cache=use_cache, fetch_depth=0)
    for name, dirty in DIRT.items():
        dirty(ws)
        checkout(repo, use_cache=use_cache, fetch_depth=0)
        assert state_of(ws) == fresh, name
        assert_whole(ws)
    assert (ws.parent / "home/.gitconfig").exists()


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.slow
def test_any_sequence_of_changes_and_dirt_ends_in_a_fresh_clone(repo, checkout, ws, seed):
    chance = random.Random(seed)

    def names(prefix):
        return repo.git("for-each-ref", "--format=%(refname:strip=2)", prefix).split()

    def branch():
        return chance.choice(names("refs/heads"))

    def new_branch():
        name = chance.choice(["x", "x/y", "z"])
        for clash in {"x", "x/y"}.intersection(names("refs/heads")) - {name}:
            if repo.git("symbolic-ref", "HEAD") == f"refs/heads/{clash}":
                return
            repo.delete(clash)
        repo.commit(on=name, parent=branch())

    shapes = [{"thing/part": "d"}, {"thing": "f"}, {"thing": ("120000", "src")}, {"thing": None}]
    changes = [
        lambda: repo.commit(chance.choice(shapes), on=branch()),
        lambda: repo.commit(
            {".gitattributes": chance.choice(["*.c text eol=crlf", None]), "src/a.c": "1\n2\n"}, on=branch()
        ),
        lambda: repo.commit(on=branch(), parent="light"),
        lambda: repo.tag(chance.choice(["v1", "v2"]), branch(), chance.random() < 0.5),
        lambda: repo.delete("refs/tags/v2"),
        lambda: repo.git("symbolic-ref", "HEAD", f"refs/heads/{branch()}"),
        new_branch,
    ]
    for _ in range(12):
        for change in chance.choices(changes, k=2):
            change()
        ref = chance.choice([None, branch(), chance.choice(names("refs/tags"))])
        checkout(repo, ref=ref, use_cache=chance.random() < 0.8, fetch_depth=0)
        assert_equals_fresh_clone(ws, repo.url, ref)
        DIRT[chance.choice(["untracked", "ignored", "modified", "mode"])](ws)
        DIRT[chance.choice(sorted(DIRT))](ws)


def test_unchanged_files_keep_their_time_for_incremental_builds(repo, checkout, ws, use_cache):
    checkout(repo, use_cache=use_cache)
    before = (ws / "src/a.c").stat().st_mtime_ns
    repo.commit()
    checkout(repo, use_cache=use_cache)
    assert (ws / "src/a.c").stat().st_mtime_ns == before


@pytest.mark.parametrize("clean", [True, False])
@pytest.mark.slow
def test_folders_nested_beyond_any_path_are_removed(repo, make_repo, cache, checkout, ws, clean):
    repo.set_submodules({"lib": ("../lib", make_repo("acme/lib").rev())})
    checkout(repo)
    nest(ws / "src")
    nest(ws / ".git/modules", name="n")
    nest(ws / ".git/modules")
    cache.release(ws)
    checkout(repo, clean=clean)
    assert (ws / "src/nest").exists() == (ws / ".git/modules/nest").exists() != clean


def test_what_is_mounted_in_a_workspace_is_not_emptied(small_disk):
    write(small_disk / "precious")
    with pytest.raises(OSError, match="busy"):
        remove(small_disk)
    assert os.listdir(small_disk) == ["precious"]


@needs_root
@pytest.mark.slow
def test_a_btrfs_subvolume_that_a_job_made_is_removed(repo, checkout, tmp_path, request):
    if not shutil.which("mkfs.btrfs"):
        pytest.skip("needs the btrfs-progs package")
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(
        "truncate -s 120M image && mkfs.btrfs -q image && mount -o loop image disk", shell=True, check=True
    )
    request.addfinalizer(lambda: subprocess.run(["umount", "--lazy", disk], check=True))
    checkout(repo, disk / "ws")
    subprocess.run(["btrfs", "subvolume", "create", disk / "ws/rootfs"], check=True)
    write(disk / "ws/rootfs/etc/file")
    checkout(repo, disk / "ws")
    assert not (disk / "ws/rootfs").exists()


def test_a_copy_by_hard_links_leaves_the_files_their_times(repo, checkout, ws, tmp_path):
    checkout(repo)
    before = {path: path.lstat().st_mtime_ns for path in (ws / "src/a.c", ws / "run", ws / "link")}
    time.sleep(0.02)  # longer than a tick of the kernel's clock
    subprocess.run(["cp", "-al", ws, tmp_path / "copy"], check=True)
    (tmp_path / "copy/README").write_text("changed through the link")
    shutil.copy2(ws / "docs/guide", tmp_path / "outside")
    (ws / "docs/guide").unlink()
    os.link(tmp_path / "outside", ws / "docs/guide")
    checkout(repo)
    assert {path: path.lstat().st_mtime_ns for path in before} == before
    assert (ws / "docs/guide").stat().st_nlink == 1
    assert_equals_fresh_clone(ws, repo.url)


def test_no_clean_keeps_untracked_files_and_nothing_else(repo, checkout, ws):
    checkout(repo, ref="feature")
    commit_locally(ws)
    for name in ("src/a.o", "src/a.c", "docs/notes"):
        write(ws / name)
    repo.commit({"docs/guide": None})
    checkout(repo, clean=False)
    assert git(ws, "status", "--porcelain", "--ignored", "-uall").splitlines() == [
        "?? docs/notes",
        "!! src/a.o",
    ]


def test_stale_locks_are_cleared_but_cargo_lock_is_not(repo, checkout, ws, use_cache):
    checkout(repo, use_cache=use_cache)
    locks = [
        ws / ".git" / name
        for name in ("index.lock", "packed-refs.lock", "refs/heads/main.lock", "shallow.lock")
    ]
    for path in (*locks, ws / "Cargo.lock"):
        write(path)
    repo.commit()
    checkout(repo, clean=False, use_cache=use_cache)
    assert list(ws.rglob("*.lock")) == [ws / "Cargo.lock"]


@pytest.mark.parametrize(("use_cache", "clean"), [(True, True), (False, False)])
def test_the_last_jobs_hooks_and_config_never_run(repo, checkout, cache, ws, tmp_path, use_cache, clean):
    checkout(repo, use_cache=use_cache)
    script = ws / ".git/hooks/post-index-change"
    write(script, f"#!/bin/sh\ntouch {tmp_path}/ran\n")
    script.chmod(0o755)
    shutil.copy(script, script.with_name("reference-transaction"))
    write(ws / ".git/info/attributes", "* filter=x")
    with open(ws / ".git/config", "a") as config:
        config.write(f'[core]\nfsmonitor = {script}\n[filter "x"]\nsmudge = {script}\nclean = {script}\n')
    repo.commit()
    cache.release(ws)
    checkout(repo, use_cache=use_cache, clean=clean)
    git(ws, "status")
    assert not (tmp_path / "ran").exists()


def test_links_in_the_git_directory_are_not_followed(repo, checkout, ws, tmp_path, use_cache):
    write(tmp_path / "outside/precious")
    for name in ("hooks", "objects", "refcache", "modules", "refs", ""):
        checkout(repo, "ws", workspace=tmp_path, use_cache=use_cache)
        shutil.rmtree(ws / ".git" / name, ignore_errors=True)
        (ws / ".git" / name).symlink_to(tmp_path / "outside")
    checkout(repo, "ws", workspace=tmp_path, use_cache=use_cache)
    assert os.listdir(tmp_path / "outside") == ["precious"]
    assert_whole(ws)


def test_another_repository_is_replaced(repo, make_repo, checkout, ws, use_cache):
    checkout(make_repo("other/thing", {"theirs": "x"}), use_cache=use_cache)
    checkout(repo, use_cache=use_cache, clean=False, fetch_depth=0)
    assert_equals_fresh_clone(ws, repo.url)


def test_a_plain_clone_in_a_workspace_is_taken_over(repo, checkout, ws, tmp_path):
    git(tmp_path, "clone", "-b", "feature", repo.url, ws)
    write(ws / "build.o")
    checkout(repo, workspace=tmp_path, clean=False)
    (ws / "build.o").unlink()
    assert_equals_fresh_clone(ws, repo.url)


def test_a_deleted_cache_is_rebuilt_with_one_warning(repo, cache, checkout, ws, warnings):
    checkout(repo)
    shutil.rmtree(cache.path)
    assert checkout(repo).cache == "miss"
    assert len(warnings) == 1
    assert_equals_fresh_clone(ws, repo.url)


def test_a_damaged_workspace_is_rebuilt_once(repo, checkout, ws, warnings):
    checkout(repo, use_cache=False)
    overwrite(next(ws.glob(".git/objects/pack/*.pack")), b"PACK")
    (ws / "README").unlink()
    checkout(repo, use_cache=False)
    assert len(warnings) == 1
    assert_whole(ws)


def test_someones_files_are_refused(repo, checkout, ws, tmp_path):
    write(ws / "thesis.tex")
    git(tmp_path, "clone", repo.url, "clone")
    for path in (ws, tmp_path / "clone", ws / "thesis.tex"):
        with pytest.raises(InputError, match=r"didn't put there|is a file"):
            checkout(repo, path)
    assert os.listdir(ws) == ["thesis.tex"]


def test_a_path_that_holds_or_is_in_the_cache_is_refused(repo, cache, checkout, tmp_path):
    with pytest.raises(InputError, match="holds the cache"):
        checkout(repo, ".", workspace=tmp_path)
    with pytest.raises(InputError, match="inside the cache"):
        checkout(repo, cache.path / "x")
    with pytest.raises(InputError, match="checked out from"):
        checkout(str(repo.path), "upstream", workspace=tmp_path)


@pytest.mark.parametrize("path", ["..", "../ws2", "/", "escape/x"])
def test_the_path_must_resolve_inside_the_workspace(repo, checkout, ws, tmp_path, path):
    ws.mkdir()
    (ws / "escape").symlink_to(tmp_path / "home")
    with pytest.raises(InputError, match="outside the workspace"):
        checkout(repo, path, workspace=ws)


def test_the_default_path_is_the_repositorys_name(repo, checkout, tmp_path):
    assert checkout(f"{repo.url}.git", None).path == tmp_path / "app"


def test_nested_and_side_by_side_checkouts(repo, make_repo, checkout, ws):
    tools = make_repo("acme/tools")
    for _ in range(2):
        checkout(repo, ".", workspace=ws)
        checkout(tools, "vendor/one", workspace=ws)
        checkout(tools, "vendor/two", workspace=ws)
    assert [(ws / name / "README").read_text() for name in (".", "vendor/one", "vendor/two")] == [
        "acme/app",
        "acme/tools",
        "acme/tools",
    ]
    assert git(ws, "status", "--porcelain") == "?? vendor/"


def test_dissociate_outlives_the_cache_and_links_its_packs(repo, cache, checkout, ws):
    checkout(repo, dissociate=True)
    assert next(ws.glob(".git/objects/pack/*.pack")).stat().st_nlink == 2
    assert cache.entries()[0].state == "idle"
    shutil.rmtree(cache.path)
    assert_equals_fresh_clone(ws, repo.url)


def test_the_users_git_environment_does_not_redirect_ours(repo, checkout, ws, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_OBJECT_DIRECTORY", "GIT_TRACE"):
            patch.setenv(name, str(tmp_path / "elsewhere"))
        checkout(repo)
    assert not (tmp_path / "elsewhere").exists()
    assert_equals_fresh_clone(ws, repo.url)


def test_a_read_only_folder_is_cleaned_as_an_ordinary_user(repo, ws, open_to_all):
    user = 54321 if os.geteuid() == 0 else None
    refcache("checkout", repo.url, "--path", ws, user=user)
    expected = files_of(ws)
    write(ws / "gopath/mod/file")
    write(ws / "src/deep/b.c")
    for path in (ws / "gopath/mod/file", ws / "gopath/mod", ws / "gopath", ws / "src/deep", ws / ".git/info"):
        os.chown(path, user or -1, -1)
        path.chmod(0o555)
    refcache("checkout", repo.url, "--path", ws, user=user)
    assert files_of(ws) == expected


@needs_root
def test_what_cannot_be_cleaned_is_named_with_its_owner(repo, ws, open_to_all):
    refcache("checkout", repo.url, "--path", ws, user=54321)
    write(ws / "out/made-in-docker")
    ran = refcache("checkout", repo.url, "--path", ws, user=54321, status=1)
    assert f"{ws}/out belongs to root" in ran.stderr


@needs_root
def test_a_workspace_of_another_owner_needs_no_global_config(repo, checkout, ws, tmp_path):
    checkout(repo)
    before = (tmp_path / "home/.gitconfig").read_text()
    for path in (ws, ws / ".git"):
        os.chown(path, 54321, -1)
    assert checkout(repo, ref="feature").commit == repo.rev("feature")
    assert (tmp_path / "home/.gitconfig").read_text() == before


def test_files_are_written_again_when_rules_outside_the_commit_change(repo, checkout, ws, tmp_path):
    checkout(repo)
    write(ws / "src/.gitattributes", "* text eol=crlf")
    repo.commit({"src/a.c": "line\n"})
    checkout(repo, clean=False)
    for saved in ws.glob(".git/refcache/index-*"):
        os.utime(saved, (2**31 - 1,) * 2)  # as if the job ran long, so that git trusts file times
    checkout(repo)
    assert (ws / "src/a.c").read_bytes() == b"line\n"
    git(tmp_path, "config", "--global", "core.autocrlf", "true")
    checkout(repo)
    assert (ws / "src/a.c").read_bytes() == b"line\r\n"


def test_modes_are_those_of_a_fresh_clone(repo, checkout, ws):
    refcache("checkout", repo.url, "--path", ws, umask=0o077)
    refcache("checkout", repo.url, "--path", ws, umask=0o022)
    (ws / "src").chmod(0o777)
    refcache("checkout", repo.url, "--path", ws, umask=0o022)
    assert [(ws / name).stat().st_mode & 0o777 for name in ("src", "src/a.c")] == [0o755, 0o644]


def test_a_path_in_a_git_directory_is_refused(repo, checkout, ws):
    with pytest.raises(InputError, match="inside a git directory"):
        checkout(repo, ".git", workspace=ws)


@pytest.mark.parametrize("clean", [True, False])
def test_a_mode_changed_within_the_checkouts_second_is_restored(repo, checkout, ws, clean):
    time.sleep(1 - time.time() % 1)
    checkout(repo)
    before = (ws / "src/a.c").stat().st_mode
    untouched = (ws / "README").stat().st_mtime_ns
    time.sleep(0.02)  # longer than a tick of the kernel's clock
    (ws / "src/a.c").chmod(0o400)
    checkout(repo, clean=clean)
    assert (ws / "src/a.c").stat().st_mode == before
    assert (ws / "README").stat().st_mtime_ns == untouched


def test_changes_that_leave_old_times_behind_are_found(make_repo, checkout, ws):
    repo = make_repo("acme/twins", {"a/sub/f": "1", "b/sub/f": "2", "c/f": "3", "d/e/f": "4", "d/g/h": "5"})
    checkout(repo, fetch_depth=0)
    time.sleep(1.1)
    checkout(repo, fetch_depth=0)
    for old, new in ("ax", "ba", "xb"):
        (ws / old).rename(ws / new)
    before = (ws / "c/f").stat()
    (ws / "c/f").write_text("9")
    os.utime(ws / "c/f", ns=(before.st_atime_ns, before.st_mtime_ns))
    shutil.rmtree(ws / "d")
    (ws / "d").mkdir()
    repo.commit({"d/e/f": None, "d/g/h": None})
    checkout(repo, fetch_depth=0)
    assert_equals_fresh_clone(ws, repo.url)


def test_a_link_in_a_folders_place_leads_no_removal_outside(repo, checkout, ws, tmp_path):
    checkout(repo)
    (ws / "src").rename(tmp_path / "outside")
    (ws / "src").symlink_to(tmp_path / "outside")
    write(tmp_path / "outside/deep/b.c")
    checkout(repo)
    assert (tmp_path / "outside/deep/b.c").read_text() == "dirt"
    assert_equals_fresh_clone(ws, repo.url)


def test_the_jobs_git_sees_a_change_made_right_after_a_checkout_that_wrote_nothing(repo, checkout, ws):
    time.sleep(1 - time.time() % 1)
    checkout(repo)
    checkout(repo)
    (ws / "src/a.c").write_text("b")
    assert git(ws, "diff", "--name-only") == "src/a.c"


def test_a_mistyped_ref_spares_a_file_that_stands_at_the_path(repo, checkout, ws):
    write(ws / "place")
    with pytest.raises(InputError, match="not a valid ref"):
        checkout(repo, "place", workspace=ws, ref="a..b")
    assert (ws / "place").read_text() == "dirt"
