import json
import os
import re
import shutil
import subprocess
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from refcache.runners.env_file import EnvFile
from tests.support.intercepting import shell, wait_for_fillers
from tests.support.machine import REFCACHE, needs_root, refcache, script

STARTED, COMPLETED = "ACTIONS_RUNNER_HOOK_JOB_STARTED", "ACTIONS_RUNNER_HOOK_JOB_COMPLETED"


@pytest.fixture
def runner(tmp_path):
    runner = tmp_path / "actions runner"
    (runner / "bin").mkdir(parents=True)
    (runner / ".runner").write_text(
        json.dumps({"agentName": "runner-07", "workFolder": "_work"}), "utf-8-sig"
    )
    (runner / ".service").write_text("actions.runner.acme.runner-07.service\n")
    (runner / ".env").write_text("LANG=C.UTF-8\n")
    return runner


def as_the_runner_reads(runner, encoding="utf-8-sig"):
    lines = (runner / ".env").read_text(encoding, "replace").splitlines()
    return dict(line.split("=", 1) for line in lines if line.find("=") > 0)


def job(runner, line):
    """Returns the exit status of each step, hooks included."""
    workspace = runner / "_work/app/app"
    variables = as_the_runner_reads(runner) | {"GITHUB_WORKSPACE": str(workspace), "GITHUB_RUN_ID": "7"}
    steps = (f'bash -e "${STARTED}"', line, f'bash -e "${COMPLETED}"')
    return [shell(step, workspace, variables).returncode for step in steps]


def runner_findings():
    findings = json.loads(subprocess.run([REFCACHE, "doctor", "--json"], capture_output=True).stdout)[
        "findings"
    ]
    return [(found["verdict"], found["message"]) for found in findings if "runner-07" in found["message"]]


def test_after_setup_plain_git_uses_the_cache_and_the_job_shows(runner, repo, server, cache):
    said = refcache("setup", runner).stdout
    assert "sudo systemctl restart actions.runner.acme.runner-07.service" in said
    for _ in range(2):
        server.reset_counts()
        assert job(runner, f"rm -rf r; git clone {repo.url} r && {REFCACHE} workspaces | grep in-use") == [
            0,
            0,
            0,
        ]
        wait_for_fillers(cache.path)
    assert server.packs_sent == 0
    (workspace,) = cache.workspaces()
    assert (workspace.state, workspace.removable, workspace.job) == ("idle", True, "run #7")
    assert [record.outcome for record in cache.log()] == ["hit", "done", "miss"]
    assert cache.log()[0].saved_bytes > 0


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (None, "utf-8"),
        (b"", "utf-8"),
        (b"A=1", "utf-8"),
        (b"\xef\xbb\xbfA=1\r\n\r\n# caf\xe9\r\nREFCACHE_DIR=/old", "utf-8-sig"),
        ("A=1\r\n".encode("utf-16"), "utf-16"),
    ],
)
def test_undo_restores_the_file_byte_for_byte(runner, cache, content, encoding):
    env = runner / ".env"
    env.unlink() if content is None else (env.write_bytes(content), env.chmod(0o600))
    for _ in range(2):
        refcache("setup", runner)
    variables = as_the_runner_reads(runner, encoding)
    assert (variables["REFCACHE_DIR"], variables.get("A")) == (str(cache.path), "1" if content else None)
    refcache("setup", runner, "--undo")
    assert (env.read_bytes() if env.exists() else None) == content
    assert content is None or env.stat().st_mode & 0o777 == 0o600


@settings(max_examples=200)
@given(st.text("A=# \r\n\xe9"), st.text("B=\r\n"))
def test_lines_before_and_after_our_block_stay(before, after):
    with_block = EnvFile(before).with_block({"X": "1"})
    assert with_block.without_block().text == before
    assert with_block.variables == EnvFile(before).variables | {"X": "1"}
    later = EnvFile.parse((with_block.text + after).encode(), ".env").without_block()
    assert later.variables == EnvFile(before).variables | EnvFile(after).variables


def test_a_runner_that_has_not_restarted_since_the_undo_works_on(runner, repo, cache):
    refcache("setup", runner)
    variables = (runner / ".env").read_bytes()
    refcache("setup", runner, "--undo")
    (runner / ".env").write_bytes(variables)
    assert job(runner, f"git clone {repo.url} r") == [0, 0, 0]
    assert cache.log() == cache.workspaces() == []


def test_the_admins_own_hooks_still_run_and_decide(runner, cache, tmp_path):
    for name, status in ((STARTED, 3), (COMPLETED, 0)):
        (tmp_path / f"{name}.sh").write_text(
            f"[[ -n $GITHUB_WORKSPACE ]] && echo {name} >>{tmp_path}/ran; exit {status}"
        )
    (runner / ".env").write_text("".join(f"{name}={tmp_path}/{name}.sh\n" for name in (STARTED, COMPLETED)))
    for _ in range(2):
        assert refcache("setup", runner).stdout.count("still runs") == 2
    assert job(runner, "true") == [3, 0, 0]
    assert (tmp_path / "ran").read_text().split() == [STARTED, COMPLETED]


@pytest.mark.parametrize("fault", ["cache", "python"])
def test_our_hooks_never_fail_a_job(runner, cache, fault):
    refcache("setup", runner)
    if fault == "cache":
        (cache.path / ".refcache/version").write_text("99")
    for hook in runner.glob(".refcache/job-*.sh") if fault == "python" else ():
        hook.write_text(re.sub(r"\S*/python\S*", "/gone/python", hook.read_text()))
    assert job(runner, "true") == [0, 0, 0]
    assert "warning" in refcache("job", "start", "").stderr


def test_the_end_of_a_job_releases_a_checkout_whose_own_release_never_came(repo, cache, checkout, ws):
    refcache("job", "start", ws)
    checkout(repo, "app", workspace=ws)
    refcache("job", "end", ws)
    assert cache.entries()[0].state == "borrowed"


def test_a_dry_run_changes_nothing_and_yes_takes_the_policy(runner, cache):
    assert "GIT_EXEC_PATH=" in refcache("setup", runner, "--dry-run").stdout
    assert not cache.path.exists()
    assert sorted(os.listdir(runner)) == [".env", ".runner", ".service", "bin"]
    assert "No policy is saved" in refcache("setup", runner).stderr
    assert refcache("setup", runner, "--yes", "--json").json[0]["restart"] is None
    assert str(cache.settings.min_free) == "10%"


def test_bad_input_changes_no_runner(runner, tmp_path):
    assert "no GitHub runner's directory" in refcache("setup", runner, tmp_path, status=2).stderr
    assert (runner / ".env").read_text() == "LANG=C.UTF-8\n"
    (runner / ".env").write_text("A=1\n", "utf-16-le")
    assert "Save it as UTF-8" in refcache("setup", runner, status=2).stderr


@needs_root
def test_root_sets_up_another_users_runner_as_that_user(runner, cache, tmp_path):
    subprocess.run(["chown", "-R", "54321:54321", runner], check=True)
    refcache("setup", runner)
    assert {path.lstat().st_uid for top in (runner, cache.path) for path in top.rglob("*")} == {54321}
    (runner / ".env").unlink()
    (runner / ".env").symlink_to(script(tmp_path / "roots/file", ""))
    assert "Permission denied" in refcache("setup", runner, status=1).stderr
    assert "refcache" not in (tmp_path / "roots/file").read_text()


def test_doctor_says_why_a_runner_does_not_use_the_cache(runner, cache, tmp_path):
    cache.warm([])
    shutil.copy(shutil.which("sleep"), runner / "bin/Runner.Listener")
    with subprocess.Popen([runner / "bin/Runner.Listener", "60"]) as listener:
        try:
            assert [(verdict, "not set up" in said) for verdict, said in runner_findings()] == [
                ("note", True)
            ]
            refcache("setup", runner)
            os.utime(runner / ".env", (time.time() + 5,) * 2)
            assert "has not been restarted" in runner_findings()[0][1]
        finally:
            listener.kill()
    assert runner_findings()[0][0] == "ok"
    with open(runner / ".env", "a") as env:
        env.write(f"{STARTED}=/later.sh\n")
    assert runner_findings()[0][0] == "problem"
    refcache("setup", runner, "--cache-dir", tmp_path / "other")
    assert "uses another cache" in runner_findings()[0][1]
