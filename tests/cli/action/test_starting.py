"""The Action starts on whatever Python a runner has, and takes nothing from the job's."""

import os
import shutil
import sys

import pytest

from tests.support.machine import PROJECT, REFCACHE, needs_lfs, needs_node, needs_root, refcache, script
from tests.support.pythons import oldest_python
from tests.support.repos import configure, git

pytestmark = [needs_node, pytest.mark.slow]
PYTHON = os.path.realpath(sys.executable)


def persists_a_login(runner):
    return git(runner.workspace, "ls-remote", "origin", check=False) != ""


@needs_lfs
def test_a_whole_job_runs_on_the_oldest_python(runner, repo, make_repo, server, cache):
    assets = make_repo(
        "acme/assets", {".gitattributes": "*.bin filter=lfs", "a.bin": server.lfs_pointer(b"a")}
    )
    runner.env["GITHUB_SHA"] = repo.set_submodules({"assets": ("../assets", assets.rev())})
    runner.keep_only(python3=oldest_python((3, 9)), **{"git-lfs": shutil.which("git-lfs")})
    for expected in ("miss", "hit"):
        assert runner.run(reference_cache=cache.path, submodules=True, lfs=True)["cache"] == expected
        assert (runner.workspace / "assets/a.bin").read_text() == "a"
        (cache.path / ".refcache/config.toml").write_text(
            "max-size = 1kB\nborrowed = force" if expected == "hit" else ""
        )
        runner.run("post")
        assert "::warning::" not in runner.log
        assert "Traceback" not in runner.log and "a bug in refcache" not in runner.log
    assert cache.entries() == []


@pytest.mark.parametrize(
    "place",
    [
        "later/python3.12",
        "tools/Python/3.12.1/x64/bin/python3",
        "pyenv/versions/3.12.1/bin/python3",
    ],
)
def test_a_usable_python_is_found_behind_one_that_is_too_old(runner, place):
    runner.keep_only()
    script(runner.bin / "python3", "exit 0")
    (runner.folder / place).parent.mkdir(parents=True)
    (runner.folder / place).symlink_to(PYTHON)
    runner.env |= {"PATH": f"{runner.bin}:{runner.folder}/later", "PYENV_ROOT": str(runner.folder / "pyenv")}
    if place.startswith("tools"):
        runner.env["RUNNER_TOOL_CACHE"] = str(runner.tools)
    assert runner.run()["ref"] == "refs/heads/main"


def test_the_actions_own_copy_has_the_shell_scripts(runner, tool_cache):
    runner.keep_only()
    (runner.bin / "python3").symlink_to(PYTHON)
    runner.run()
    copied = {file.name for file in tool_cache.rglob("*.sh")}
    assert copied == set(os.listdir(PROJECT / "core/refcache/shell"))


def test_a_repositorys_python_version_does_not_choose_ours(runner):
    runner.keep_only()
    script(
        runner.bin / "python3",
        f'[ -e .python-version -o -n "$PYENV_VERSION" ] && exit 127\nexec {PYTHON} "$@"',
    )
    (runner.workspace / ".python-version").write_text("2.7.0\n")
    runner.env["PYENV_VERSION"] = "2.7.0"
    assert runner.run()["ref"] == "refs/heads/main"


def test_with_no_python_the_error_gives_the_remedy(runner):
    runner.keep_only()
    runner.run(status=1)
    assert "::error::refcache needs Python 3.9" in runner.log
    assert "actions/setup-python" in runner.log


def test_every_input_gets_through_a_shell_launcher(runner, cache):
    (runner.bin / "refcache").unlink()
    script(runner.bin / "refcache", f'exec {REFCACHE} "$@"')
    assert runner.run(reference_cache=cache.path, persist_credentials="")["cache"] == "miss"
    assert not persists_a_login(runner)  # empty is false


@pytest.mark.parametrize("launcher", ["#!/gone/python\n", "#!/bin/sh\nexit 127\n"])
def test_a_launcher_that_has_lost_its_python_is_passed_over(runner, launcher):
    runner.keep_only(python3=PYTHON)
    script(runner.bin / "refcache", "").write_text(launcher)
    assert runner.run()["ref"] == "refs/heads/main"


@pytest.mark.parametrize("installed", [True, False])
def test_the_jobs_python_settings_reach_its_hooks_and_not_us(runner, tmp_path, installed):
    if not installed:
        runner.keep_only(python3=PYTHON)
    (runner.workspace / "json.py").write_text("raise SystemExit('the job wrote this')")
    runner.env |= {"PYTHONPATH": str(runner.workspace), "PYTHONHOME": "/nowhere"}
    configure(
        "core.hooksPath",
        script(tmp_path / "hooks/post-checkout", f"echo $PYTHONHOME >{tmp_path}/seen").parent,
    )
    runner.run(path="app", reference_cache="../cache")
    assert (tmp_path / "seen").read_text() == "/nowhere\n"
    assert (runner.folder / "cache/CACHEDIR.TAG").exists()


@needs_root
def test_a_user_without_a_home_is_asked_for_a_cache_directory(repo, tmp_path, monkeypatch, open_to_all):
    for name in ("HOME", "REFCACHE_DIR"):
        monkeypatch.delenv(name)
    for command in (("checkout", repo.url), ("warm", repo.url), ("checkout", repo.url, "--cache-dir", "~/c")):
        assert "--cache-dir" in refcache(*command, user=54321, status=2).stderr
    refcache("checkout", repo.url, "--no-cache", user=54321)
    refcache("release", "app", user=54321)
    assert not (tmp_path / "~").exists()


@pytest.mark.parametrize("path", ["lib", "acme/lib"])
def test_in_a_workflow_a_name_never_means_the_disk(runner, make_repo, path):
    lib = make_repo("acme/lib")
    git(runner.workspace, "clone", lib.path, "acme/lib")
    lib.commit()
    assert runner.run(repository="acme/lib", path=path)["commit"] == lib.rev()
    lib.commit()
    assert runner.run(repository="acme/lib", path=path)["commit"] == lib.rev()
    assert git(runner.workspace / path, "remote", "get-url", "origin") == lib.url


def test_a_clone_that_stands_in_the_way_is_not_its_own_source(repo, tmp_path):
    git(tmp_path, "clone", repo.path, "acme/app")
    configure(f"url.{repo.url}.insteadOf", "https://github.com/acme/app")
    commit = repo.commit()
    assert (
        refcache("checkout", "acme/app", "--path", "acme/app", "--workspace", ".", "--json").json["commit"]
        == commit
    )
