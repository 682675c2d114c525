import os
import pty
import re
import shutil
import subprocess
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from refcache.agents.github.runner import Runner
from refcache.agents.github.setup import carry_out, plan_setup
from refcache.agents.github.status import status_of
from refcache.agents.text_file import TextFile
from refcache.store.directory import Store
from tests.support.machine import PROJECT, REFCACHE, needs_root, refcache, script, wait_for
from tests.support.released import unpack_released
from tests.support.self_hosted import COMPLETED, SERVICE, STARTED, SelfHosted


@pytest.fixture
def runner(tmp_path):
    return SelfHosted(tmp_path / "actions-runner")


@pytest.fixture(params=[True, False], ids=["service", "run.sh"])
def either(request, tmp_path):
    return SelfHosted(tmp_path / "actions-runner", service=request.param)


@pytest.fixture(params=["0.2", "0.3"])
def released(request, tmp_path):
    (tmp_path / "released").mkdir()
    return unpack_released(tmp_path / "released", request.param)


def hits(cache):
    return sum(record.outcome == "hit" for record in cache.log())


def test_after_setup_plain_git_uses_the_cache_and_the_job_shows(either, repo, cache):
    said = refcache("setup", either).stdout
    assert (f"sudo systemctl restart {SERVICE}" if either.is_service else "isn't running") in said
    assert ("PATH=" in either.env.read_text()) != either.is_service
    cache.warm([repo.url])
    assert either.job(f"git clone {repo.url} r && {REFCACHE} workspaces | grep in-use") == [0, 0, 0]
    wait_for(lambda: hits(cache) == 1)
    (workspace,) = cache.workspaces()
    assert (workspace.state, workspace.job) == ("idle", "run #7")
    assert either.diagnosis()[0] == "ok"


def test_nothing_of_ours_is_where_a_container_or_a_sandbox_would_get_it(runner, tmp_path):
    refcache("setup", runner)
    files = {name: str(tmp_path / name) for name in ("GITHUB_PATH", "GITHUB_ENV")}
    variables = runner.variables() | files | {"RUNNER_TEMP": str(tmp_path)}
    assert runner.job('test -z "$GIT_EXEC_PATH"', variables) == [0, 0, 0]
    assert not any(map(os.path.exists, files.values()))


@pytest.mark.slow
def test_a_runner_of_the_release_works_on_upgrades_and_undoes(either, released, repo, cache, tmp_path):
    original = either.env.read_bytes(), either.path.read_bytes()
    released("setup", either)
    # Installing this version puts its code where the release's was.
    shutil.rmtree(tmp_path / "released/core")
    (tmp_path / "released/core").symlink_to(PROJECT / "core")
    cache.warm([repo.url])
    clone, as_released = f"rm -rf r; git clone {repo.url} r", either.variables()
    assert either.job(clone) == [0, 0, 0]
    wait_for(lambda: hits(cache) == 1)
    assert re.search("To (upgrade|renew its scripts), run `refcache setup", either.diagnosis()[1])

    # Only release 0.2 had other variables, which the runner reads as it starts.
    assert bool(refcache("setup", either, "--json").json[0]["restart"]) == ("GIT_EXEC_PATH" in as_released)
    upgraded = either.variables()
    assert "GIT_EXEC_PATH" not in upgraded
    assert either.job(clone, as_released) == either.job(clone) == [0, 0, 0]
    wait_for(lambda: hits(cache) == 3)
    assert either.diagnosis() == (
        "ok",
        "The runner runner-07 is set up, and its fetches use this cache.",
    )

    refcache("setup", either, "--undo")
    assert (either.env.read_bytes(), either.path.read_bytes()) == original
    assert [either.job(clone, variables) for variables in (as_released, upgraded, None)] == [[0, 0, 0]] * 3
    assert hits(cache) == 3


@pytest.mark.slow
def test_undo_takes_out_what_the_release_set_up(runner, released):
    released("setup", runner)
    refcache("setup", runner, "--undo")
    assert runner.env.read_text() == "LANG=C.UTF-8\n"
    assert not list(runner.directory.rglob("refcache-on"))


@pytest.mark.slow
def test_jobs_keep_the_path_that_they_had(either):
    def path():
        refcache("setup", either, env={"PATH": "/usr/bin"})
        ours, _, rest = either.variables()["PATH"].partition(":")
        assert ours == f"{either}/.refcache/refcache-bin"
        return rest

    either.path.write_text("/configured:/usr/bin\n")
    assert path() == "/configured:/usr/bin"
    with either.listening(PATH="/started:/usr/bin"):
        expected = path()
    assert path() == expected == ("/configured:/usr/bin" if either.is_service else "/started:/usr/bin")
    either.env.write_text("PATH=/written:/usr/bin\n" + either.env.read_text())
    assert "a new PATH" in either.diagnosis()[1] or either.is_service
    assert path() == "/written:/usr/bin"


@pytest.mark.parametrize(
    ("admins", "jobs"),
    [
        ("/new:/configured:/usr/bin", "/new:/configured:/usr/bin"),
        ("/configured:/usr/bin:/new:/newer", "/configured:/usr/bin:/new:/newer"),
        ("/new:/usr/bin:/new", "/configured:/new:/usr/bin"),
        (f".::{os.path.dirname(REFCACHE)}:/other/refcache-bin:/usr/bin", "/configured:/usr/bin"),
    ],
)
def test_a_stopped_runner_keeps_the_folders_that_its_path_has_gained(tmp_path, admins, jobs):
    runner = SelfHosted(tmp_path / "actions-runner", service=False)
    runner.path.write_text("/configured:/usr/bin\n")
    assert "can't see the PATH" in refcache("setup", runner, env={"PATH": admins}).stderr
    assert runner.variables()["PATH"] == f"{runner}/.refcache/refcache-bin:{jobs}"
    # From a shell with another PATH.
    assert runner.diagnosis()[0] == "ok"


@pytest.mark.slow
def test_a_runner_of_the_last_release_works_on_and_is_told_to_renew(either, repo, cache, tmp_path):
    (tmp_path / "released").mkdir()
    hook = script(tmp_path / "hook.sh", f"echo >>{tmp_path}/ran")
    either.env.write_text(f"{STARTED}={hook}\n")
    unpack_released(tmp_path / "released", "0.3")("setup", either, "--containers")
    # Installing this version puts its code where the release's was.
    shutil.rmtree(tmp_path / "released/core")
    (tmp_path / "released/core").symlink_to(PROJECT / "core")
    cache.warm([repo.url])
    clone = f"rm -rf r; git clone {repo.url} r"
    assert either.job(clone) == [0, 0, 0]
    verdict, said = either.diagnosis()
    assert verdict == "problem"
    assert re.search("such as pre-commit.*To renew its scripts, run `refcache setup", said)

    (renewed,) = refcache("setup", either, "--json").json
    assert (renewed["restart"], renewed["containers"]) == (None, True)
    assert either.job(clone) == [0, 0, 0]
    assert either.diagnosis()[0] == "ok"
    assert (tmp_path / "ran").read_text() == "\n\n"
    wait_for(lambda: hits(cache) == 2)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("git", "#!/", "#!/gone/", "can't start"),
        ("git", "_rc_spare_git=", "echo noise >&2; _rc_spare_git=", 'prints "noise git version'),
        ("refcache-git-core/refcache-dispatch", "_rc_spare_git=", "exit 7; ", "exits with 7"),
        ("git", "Edition ", "Edition 0", "scripts of another release"),
    ],
)
def test_doctor_runs_the_installed_git(runner, file, old, new, words):
    refcache("setup", runner)
    installed = runner.directory / ".refcache/refcache-bin" / file
    installed.write_text(installed.read_text().replace(old, new, 1))
    assert words in runner.diagnosis()[1]


@needs_root
def test_setup_changes_nothing_where_its_git_cannot_run(small_disk):
    subprocess.run(["mount", "-o", "remount,noexec", small_disk], check=True)
    runner = SelfHosted(small_disk / "actions-runner")
    assert "git doesn't work" in refcache("setup", runner, status=1).stderr
    assert runner.env.read_text() == "LANG=C.UTF-8\n"


def test_setup_and_undo_say_what_jobs_may_notice(runner):
    said = refcache("setup", runner, "--containers", "--dry-run").stderr
    assert "deletes its own workspace folder" in said
    assert "`env` of a workflow, a job or a step" in said
    refcache("setup", runner)
    assert "CMake has saved git's path" in refcache("setup", runner, "--undo").stdout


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
    env = runner.env
    env.unlink() if content is None else (env.write_bytes(content), env.chmod(0o600))
    for _ in range(2):
        refcache("setup", runner)
    variables = runner.variables(encoding)
    assert (variables["REFCACHE_DIR"], variables.get("A")) == (str(cache.path), "1" if content else None)
    refcache("setup", runner, "--undo")
    assert (env.read_bytes() if env.exists() else None) == content
    assert content is None or env.stat().st_mode & 0o777 == 0o600


@settings(max_examples=200)
@given(st.text("A=# \r\n\xe9"), st.text("B=\r\n"))
def test_lines_before_and_after_our_block_stay(before, after):
    with_block = TextFile(before).with_block({"X": "1"})
    assert with_block.without_block().text == before
    assert with_block.variables == TextFile(before).variables | {"X": "1"}
    later = TextFile.parse((with_block.text + after).encode(), ".env").without_block()
    assert later.variables == TextFile(before).variables | TextFile(after).variables


def test_the_admins_own_hooks_still_run_and_decide(runner, cache, tmp_path):
    for name, status in ((STARTED, 3), (COMPLETED, 0)):
        (tmp_path / f"{name}.sh").write_text(
            f"[[ -n $GITHUB_WORKSPACE ]]; false | echo {name} >>{tmp_path}/ran; exit {status}"
        )
    runner.env.write_text("".join(f"{name}={tmp_path}/{name}.sh\n" for name in (STARTED, COMPLETED)))
    for _ in range(2):
        assert refcache("setup", runner).stdout.count("still runs") == 2
    assert runner.job("true") == [3, 0, 0]
    assert (tmp_path / "ran").read_text().split() == [STARTED, COMPLETED]


@pytest.mark.parametrize("first", ["this", "0.2", "0.3"])
@pytest.mark.slow
def test_a_hook_in_the_runners_environment_is_kept_while_it_is_stopped(runner, tmp_path, first):
    hook = script(tmp_path / "it's.sh", "exit 3")
    with runner.listening(**{STARTED: str(hook)}):
        (refcache if first == "this" else unpack_released(tmp_path, first))("setup", runner)
    for _ in range(2):
        assert "still runs" in refcache("setup", runner).stdout
    assert runner.job("true") == [3, 0, 0]
    with runner.listening():
        refcache("setup", runner)
    assert runner.job("true") == [0, 0, 0]


@pytest.mark.slow
def test_a_hook_that_the_admin_took_out_of_the_file_goes(runner, tmp_path):
    line = f"{STARTED}={script(tmp_path / 'hook.sh', 'exit 3')}\n"
    runner.env.write_text(line)
    refcache("setup", runner)
    runner.env.write_text(runner.env.read_text().replace(line, ""))
    refcache("setup", runner)
    assert runner.job("true") == [0, 0, 0]


def test_a_stopped_services_variables_are_read_from_its_unit(runner, tmp_path, monkeypatch):
    monkeypatch.setattr("refcache.base.system.systemd_units.SYSTEM_UNITS", tmp_path)
    (tmp_path / "variables").write_text("# C=0\nC='in a file'\n")
    (tmp_path / SERVICE).write_text("[Service]\nEnvironment=GONE=1\nEnvironment=\nEnvironment=A=1 C=1\n")
    (tmp_path / f"{SERVICE}.d").mkdir()
    (tmp_path / f"{SERVICE}.d/override.conf").write_text(
        f'[Service]\nEnvironmentFile=-{tmp_path}/variables\nEnvironment=A=2 \\\n "B=x y"\n'
    )
    assert Runner(runner.directory).service_variables == {"A": "2", "B": "x y", "C": "in a file"}


def test_a_runner_with_a_space_in_its_path_is_refused(tmp_path):
    runner = SelfHosted(tmp_path / "actions runner")
    assert "doesn't quote a hook's path" in refcache("setup", runner, status=2).stderr
    assert runner.job("true") == [0, 0, 0]


def test_a_job_may_delete_its_workspace_if_it_makes_it_again(runner):
    refcache("setup", runner)
    assert runner.job('rm -rf "$PWD" && mkdir "$PWD"') == [0, 0, 0]


@pytest.mark.parametrize("fault", ["cache", "python"])
def test_our_hooks_never_fail_a_job(runner, cache, fault):
    refcache("setup", runner)
    if fault == "cache":
        (cache.path / ".refcache/version").write_text("99")
    for hook in runner.directory.glob(".refcache/job-*.sh") if fault == "python" else ():
        hook.write_text(re.sub(r"=\S*/python\S*", "=/gone/python", hook.read_text()))
    assert runner.job("true") == [0, 0, 0]
    assert "warning" in refcache("job", "start", "").stderr


def test_the_end_of_a_job_releases_a_checkout_whose_own_release_never_came(repo, cache, checkout, ws):
    refcache("job", "start", ws)
    checkout(repo, "app", workspace=ws)
    refcache("job", "end", ws)
    assert cache.entries()[0].state == "borrowed"


@pytest.mark.slow
def test_a_workspace_whose_end_is_never_told_outlasts_the_next_jobs_policy(cache, tmp_path):
    """The manual's recipe for GitLab, which uploads the artifacts after its last script."""
    refcache("config", "max-age", "1s")
    refcache("config", "workspaces", "true")
    refcache("config", "min-idle", "0s")
    for name in ("uploading", "ended"):
        cache.start_job(tmp_path / name)
        script(tmp_path / name / "artifact", "")
    cache.end_job(tmp_path / "ended")

    def another_job_has_pruned():
        cache.end_job(tmp_path / "other")
        return not (tmp_path / "ended/artifact").exists()

    wait_for(another_job_has_pruned)
    assert (tmp_path / "uploading/artifact").exists()


def test_a_dry_run_changes_nothing_and_yes_takes_the_policy(runner, cache):
    said = refcache("setup", runner, "--dry-run").stdout
    assert "folder to the start of" in said and "runner-07 would then need a restart" in said
    assert not cache.path.exists()
    assert sorted(os.listdir(runner)) == [".env", ".path", ".runner", ".service", "bin"]
    assert "No policy is saved" in refcache("setup", runner).stderr
    assert refcache("setup", runner, "--yes", "--json").json[0]["restart"] is None
    assert str(cache.settings.min_free) == "10%"


def test_only_a_runner_that_is_running_is_to_be_restarted(tmp_path):
    runner = SelfHosted(tmp_path / "actions-runner", service=False)
    said = refcache("setup", runner).stdout
    assert "runner-07 isn't running. The change takes effect when it next starts." in said
    assert "Restart" not in said
    with runner.listening():
        assert "Restart runner-07 when it has no job" in refcache("setup", runner, "--undo").stdout


def test_switching_containers_says_so_and_asks_nothing_again(runner):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"n\n" * 3)
    assert "[y/N]" in refcache("setup", runner, "--containers", stdin=terminal).stderr
    switched = refcache("setup", runner, "--no-containers", stdin=terminal)
    assert "Git in the job containers of runner-07 no longer uses the cache." in switched.stdout
    assert "[y/N]" not in switched.stderr
    # Plain `setup` is how an admin answers again.
    again = refcache("setup", runner, stdin=terminal)
    assert "[y/N]" in again.stderr
    assert "job containers" not in again.stdout
    refcache("setup", runner, "--containers")
    refcache("setup", runner, "--undo")
    assert "job containers" not in refcache("setup", runner).stdout


def test_bad_input_changes_no_runner(runner, tmp_path):
    assert "not the folder of a GitHub runner" in refcache("setup", runner, tmp_path, status=2).stderr
    assert runner.env.read_text() == "LANG=C.UTF-8\n"
    runner.env.write_text("A=1\n", "utf-16-le")
    assert "Save it as UTF-8" in refcache("setup", runner, status=2).stderr


@needs_root
def test_root_is_not_told_to_give_another_users_runner_its_own_cache(runner, tmp_path, monkeypatch):
    subprocess.run(["chown", "-R", "54321:54321", runner], check=True)
    monkeypatch.delenv("REFCACHE_DIR")
    assert f"Run `refcache setup {runner}`." in refcache("agents", "--runner", runner).stderr
    refcache("setup", runner, "--cache-dir", tmp_path / "theirs")
    listed = refcache("agents", "--runner", runner)
    assert "in another cache" in listed.stdout
    assert f"add `--cache-dir {tmp_path}/theirs`" in listed.stderr


@needs_root
def test_root_sets_up_another_users_runner_as_that_user(runner, cache, tmp_path):
    subprocess.run(["chown", "-R", "54321:54321", runner], check=True)
    refcache("setup", runner)
    assert {path.lstat().st_uid for top in (runner.directory, cache.path) for path in top.rglob("*")} == {
        54321
    }
    runner.env.unlink()
    runner.env.symlink_to(script(tmp_path / "roots/file", ""))
    assert "Permission denied" in refcache("setup", runner, status=1).stderr
    assert "refcache" not in (tmp_path / "roots/file").read_text()


def test_doctor_says_why_a_runner_does_not_use_the_cache(runner, cache, tmp_path):
    cache.warm([])
    with runner.listening():
        verdict, said = runner.diagnosis()
        assert (verdict, "not set up" in said) == ("note", True)
        refcache("setup", runner)
        os.utime(runner.env, (time.time() + 5,) * 2)
        assert "has not been restarted" in runner.diagnosis()[1]
    refcache("setup", runner, "--cache-dir", tmp_path / "other")
    assert "uses another cache" in runner.diagnosis()[1]


CHANGES = {
    "as config.sh does": lambda runner: runner.configure(),
    "only a service reads": lambda runner: (runner.directory / ".service").unlink(),
    "another PATH": lambda runner: runner.env.write_text(runner.env.read_text() + "PATH=/usr/bin\n"),
    f"another {STARTED}": lambda runner: runner.env.write_text(runner.env.read_text() + f"{STARTED}=/a.sh\n"),
    "your own hook": lambda runner: runner.env.write_text(f"{STARTED}=/a.sh\n" + runner.env.read_text()),
    "overwritten": lambda runner: script(runner.directory / ".refcache/refcache-bin/git", ""),
    "its jobs fail": lambda runner: shutil.rmtree(runner.directory / ".refcache"),
}


@pytest.mark.parametrize("words", CHANGES)
def test_doctor_notices_a_later_change_and_setup_mends_it(runner, cache, words):
    store = Store(cache.path)
    store.prepare()

    def problem():
        return status_of(Runner(runner.directory), store, "refcache setup").problem

    carry_out(plan_setup(Runner(runner.directory), cache.path), store)
    CHANGES[words](runner)
    assert words in problem()
    carry_out(plan_setup(Runner(runner.directory), cache.path), store)
    assert problem() is None


def test_the_choice_of_containers_is_told_its_limits_and_kept(runner):
    assert "can read everything in the cache" in refcache("setup", runner, "--containers").stderr
    assert refcache("setup", runner, "--json").json[0]["containers"] is True
    refcache("setup", runner, "--undo")
    assert refcache("setup", runner, "--json").json[0]["containers"] is False
