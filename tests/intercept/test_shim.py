"""The scripts in front of git fail open: whatever a job does, it gets what plain git would give it."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from refcache.intercept import exec_path, shells, shim
from tests.support.intercepting import shell
from tests.support.machine import PROJECT, REFCACHE, needs_git, needs_root, refcache, script, wait_for
from tests.support.released import unpack_released
from tests.support.repos import git

pytestmark = needs_git(2, 26)


@pytest.fixture
def folder(cache, tmp_path):
    folder = shim.folder_in(tmp_path / "ours", cache.path)
    shim.install(folder, cache.path)
    return folder


@pytest.fixture
def on_path(folder):
    return {"PATH": f"{folder}:{os.environ['PATH']}"}


@pytest.fixture(params=["env --path", "env"])
def either(request):
    return request.getfixturevalue("on_path") if "--path" in request.param else refcache("env", "--json").json


@pytest.fixture
def warm(repo, cache):
    cache.warm([repo.url])
    return repo


@pytest.fixture
def parent(make_repo, warm):
    modules = f'[submodule "sub"]\npath = sub\nurl = {warm.url}\n'
    head = warm.git("rev-parse", "main")
    return make_repo("acme/parent", {".gitmodules": modules, "sub": ("160000", head)})


def run(line, variables):
    done = shell(line, Path.cwd(), variables)
    assert done.returncode == 0, done.stderr
    return done


def wait_for_a_hit(cache):
    wait_for(lambda: cache.stats().total.hits)


def test_the_printed_folder_sends_a_clone_through_the_cache(warm, cache):
    run(f'PATH="$({REFCACHE} env --path):$PATH" git clone {warm.url} r', {})
    wait_for_a_hit(cache)


@needs_root
@pytest.mark.parametrize("how", ["another user", "found by root", "a sandbox"])
def test_a_step_that_cannot_reach_our_folder_has_plain_git(repo, folder, on_path, open_to_all, how):
    folder.parent.chmod(0o750)
    step = {
        "another user": "setpriv --reuid 54321 --regid 54321 --clear-groups env",
        "found by root": "setpriv --reuid 54321 --regid 54321 --clear-groups",
        "a sandbox": f"""unshare --mount sh -c 'mount -t tmpfs none "$0" && exec "$@"' '{folder.parent}'""",
    }[how]
    run(f"{step} git clone {repo.url} r", on_path)


@pytest.mark.parametrize("parent", ["plain", "with a space", "long" * 40])
def test_a_caller_may_read_the_first_line_itself(warm, cache, tmp_path, parent):
    """As pre-commit does: it splits the line into words. For a hook's own command, it does that twice."""
    shim.install(folder := shim.folder_in(tmp_path / parent, cache.path), cache.path)
    command = [folder / "git", "clone", "-q", warm.url, "r"]
    for _ in range(2):
        line = Path(command[0]).read_bytes().partition(b"\n")[0]
        if line.startswith(b"#!"):
            command = shlex.split(line[2:].decode().removeprefix("/usr/bin/env -S")) + command
    subprocess.run(command, env=os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}, check=True)
    wait_for_a_hit(cache)


def test_a_path_that_arrives_without_our_folder_is_harmless(repo, folder, on_path):
    """As a Jenkins node's variables enter `docker.inside`."""
    shutil.rmtree(folder)
    run(f"git clone {repo.url} r", on_path)


WRAPPER = """IFS=:; for folder in $PATH; do
    [ -x "$folder/git" ] && ! [ "$folder/git" -ef "$0" ] && exec "$folder/git" "$@"
done"""


@pytest.mark.parametrize("place", ["before", "after"])
@pytest.mark.slow
def test_a_wrapper_that_runs_the_first_other_git_ends(parent, cache, folder, either, tmp_path, place):
    wrapper = script(tmp_path / "bin/git", WRAPPER).parent
    ours = [folder] if "PATH" in either else []
    entries = [wrapper, *ours] if place == "before" else [*ours, wrapper]
    variables = either | {"PATH": ":".join(map(str, [*entries, os.environ["PATH"]]))}
    run(f"timeout 30 sh -c 'git clone {parent.url} r && cd r && git submodule update --init'", variables)
    wait_for_a_hit(cache)


@pytest.mark.parametrize(
    "line",
    [
        'env -i "$(command -v git)" version',
        'ln -s "$(command -v git)" bin/git; PATH=$PWD/bin git version',
        'ln -s "$(command -v git)" bin/git; PATH=$PWD/bin:$PATH:$PWD/bin git version',
        r"""printf '#!/bin/sh\nexec "%s" "$@"' "$(command -v git)" >bin/git; chmod +x bin/git
        PATH=${PATH%%:*}:$PWD/bin:$PATH git version""",
        "PATH=${PATH%%:*}/:$PATH git version",
    ],
)
def test_a_job_may_keep_our_path_or_name_it_twice(on_path, line):
    assert run(f"mkdir bin; {line}", on_path).stdout == run("git version", {}).stdout


@pytest.mark.parametrize(
    "command", ["--exec-path", "-c alias.e=!env e", "config --list", "-C", "nonsense", ""]
)
def test_a_command_that_does_not_fetch_meets_nothing_of_ours(on_path, command):
    def result(variables):
        odd = {"LC_ALL": "xx_XX", "SHELLOPTS": "pipefail", "BASH_FUNC_exec%%": "() { :; }", "a.b": "'\n'"}
        env = os.environ | odd | {"BASH_ENV": str(script(Path.cwd() / "noisy", "echo noise"))} | variables
        done = subprocess.run(["git", *command.split()], env=env, capture_output=True, text=True)
        lines = {line for line in done.stdout.splitlines() if not line.startswith(("_=", "SHLVL=", "PWD="))}
        return done.returncode, lines, done.stderr

    assert result(on_path) == result({})


def test_a_jobs_libraries_reach_git_but_not_our_shell(on_path, tmp_path):
    """conda has a libtinfo that bash warns of. An empty one shows whether bash looks there at all."""
    (tmp_path / "libtinfo.so.6").touch()
    line = f"LD_LIBRARY_PATH={tmp_path} git -c 'alias.e=!echo $LD_LIBRARY_PATH' e 2>&1"
    assert run(line, on_path).stdout == run(line, {}).stdout


@needs_root
@pytest.mark.parametrize("missing", [["env"], ["sed"], ["env", "sed", "tr"]], ids=str)
def test_a_container_needs_no_env_sed_or_tr(warm, cache, folder, on_path, missing):
    shim.write_folder(folder, shells.any_shell(), exec_path.local_relay(cache.path), Path("/gone"))
    hide = "".join(f"mount --bind /dev/null {shutil.which(name)}; " for name in missing)
    # Python passes on the variable that sh would drop.
    job = f"import os; os.execvpe('git', 'git clone -q {warm.url}'.split(), os.environ | {{'A-B': 'c'}})"
    step = shlex.quote(f"set -e; {hide} {shlex.join([sys.executable, '-c', job])}")
    assert run(f"unshare --mount sh -c {step}", on_path).stderr == ""
    wait_for_a_hit(cache)


@pytest.mark.parametrize("way", ["env --path", "env", "sh"])
def test_a_variable_with_a_hyphen_reaches_askpass(warm, server, cache, folder, on_path, tmp_path, way):
    server.token = "it's $3cret"
    askpass = tmp_path / "askpass"
    askpass.write_text(f"#!{sys.executable} -IS\nimport os; print(os.environ['INPUT_GITHUB-TOKEN'])")
    askpass.chmod(0o755)
    if way == "sh":
        shim.write_folder(folder, shells.any_shell(), exec_path.local_relay(cache.path), Path("/gone"))
    env = os.environ | (refcache("env", "--json").json if way == "env" else on_path)
    env |= {"GIT_ASKPASS": str(askpass), "INPUT_GITHUB-TOKEN": f"{server.token}\nA=1", "B-": "\\"}
    subprocess.run(["git", "clone", "-q", warm.url, "r"], env=env, check=True)
    wait_for_a_hit(cache)


def test_a_hook_of_a_fetch_has_all_of_git_whatever_its_path(parent, on_path, tmp_path):
    steps = '. "$(git --exec-path)/git-sh-setup"; git submodule update --init'
    script(tmp_path / "hooks/post-checkout", f"PATH=/usr/bin:/bin; [ ! -e .gitmodules ] || {{ {steps}; }}")
    run(f"git -c core.hooksPath={tmp_path}/hooks clone {parent.url} r && test -e r/sub/README", on_path)


def test_an_http_address_without_a_scheme_ends_as_in_plain_git(repo, on_path):
    line = f"timeout 20 git clone -q {repo.url.replace('://', '::')} r; echo $?; rm -rf r"
    assert run(line, on_path).stdout == run(line, {}).stdout


def test_a_git_that_we_do_not_know_runs_untouched(folder, tmp_path):
    script(tmp_path / "bin/git", 'echo "[$GIT_EXEC_PATH$GIT_CONFIG_PARAMETERS] $*"')
    assert run("git clone x", {"PATH": f"{folder}:{tmp_path}/bin"}).stdout == "[] clone x\n"


@pytest.mark.parametrize("loss", ["python", "python's library", "refcache", "half of refcache", "the cache"])
def test_git_works_on_without_refcache_or_its_python(warm, cache, folder, on_path, tmp_path, loss):
    if loss == "half of refcache":
        shutil.copytree(PROJECT / "core", tmp_path / "core", ignore=shutil.ignore_patterns("store"))
    if loss == "the cache":
        shutil.rmtree(cache.path)
    old, new = {
        "python": (sys.executable, tmp_path / "gone"),
        "python's library": (sys.executable, script(tmp_path / "python", "echo Fatal >&2; kill -ABRT $$")),
        "the cache": (cache.path, "/proc/cache"),
    }.get(loss, (PROJECT / "core", tmp_path / "core"))
    dispatcher = next(folder.rglob(exec_path.SCRIPT))
    assert str(old) in dispatcher.read_text()
    dispatcher.write_text(dispatcher.read_text().replace(str(old), str(new)))
    assert run(f"git clone -q {warm.url} r && git -C r fsck", on_path).stderr == ""


def test_git_fails_at_once_if_the_relay_is_killed(repo, server, cache, on_path):
    server.stall = "answer"
    with subprocess.Popen(["git", "clone", "-q", repo.url], env=os.environ | on_path) as clone:
        try:
            assert server.stalled.wait(30)
            found = subprocess.check_output(["pgrep", "-f", f"intercept.relay.* {cache.path} "])
            for pid in found.split():
                os.kill(int(pid), signal.SIGKILL)
            server.resume.set()
            assert clone.wait(30) == 128
        finally:
            clone.kill()


def test_only_a_fetch_that_can_gain_starts_python(warm, cache, folder, on_path, tmp_path):
    dispatcher = next(folder.rglob(exec_path.SCRIPT))
    spy = script(tmp_path / "python", f"echo >>{tmp_path}/started; exit 1")
    dispatcher.write_text(dispatcher.read_text().replace(sys.executable, str(spy)))
    warm.git("config", "uploadpack.allowFilter", "true")
    expected = {
        f"git clone --depth 1 {warm.url} r": True,
        f"git ls-remote {warm.url}": False,
        "cd r; git fetch": False,
        "git -C r pull": False,
        "cd r; git -c a.b=c fetch --unshallow": True,
        f"git init s; git -C s remote add -f origin {warm.url}": True,
        f"git clone --no-checkout --filter=blob:none {warm.url} t": True,
        "cd t; git checkout main": True,
        f"{REFCACHE} config stale-if-error 1h; cd r; git fetch": True,
        f"{REFCACHE} config stale-if-error off; cd r; git fetch": False,
        "cd r; REFCACHE_STALE_IF_ERROR=1h git fetch": True,
    }
    for line, starts in expected.items():
        (tmp_path / "started").unlink(missing_ok=True)
        run(line, on_path)
        assert (tmp_path / "started").exists() == starts, line


@pytest.mark.parametrize(
    ("line", "workers"),
    [
        ("git clone -q {url} r", "4"),
        ("git -c checkout.workers=1 clone -q {url} r", "1"),
        ("git clone -q -c checkout.workers=1 {url} r", "1"),
        ("git config --global checkout.workers 1; git clone -q {url} r", "1"),
        (
            "git clone -qn {url} ' '; git -C ' ' config checkout.workers 1; git -C ' ' checkout main",
            "1",
        ),
        ("git clone -qn {url} r; cd r; git checkout -q main", "4"),
    ],
)
def test_files_are_written_in_parallel_unless_the_machine_says_how(
    repo, cache, folder, on_path, tmp_path, monkeypatch, line, workers
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    shim.install(folder, cache.path)
    hooks = script(tmp_path / "hooks/post-checkout", f"git config checkout.workers >{tmp_path}/seen").parent
    variables = on_path | {"GIT_CONFIG_PARAMETERS": f"'core.hooksPath={hooks}'"}
    run(line.format(url=repo.path), variables)
    assert (tmp_path / "seen").read_text().strip() == workers


@pytest.mark.slow
def test_programs_of_gits_own_are_found_where_the_jobs_git_keeps_them(warm, either, tmp_path):
    """An earlier GIT_EXEC_PATH stands in for another git, or for this one after an upgrade."""
    real, core = git(tmp_path, "--exec-path"), tmp_path / "other-core"
    core.mkdir()
    for name in set(os.listdir(real)) - {"git-remote-http", "git-svn"}:
        (core / name).symlink_to(f"{real}/{name}")
    script(core / "git-remote-http", f'echo http >>{tmp_path}/ran; exec {real}/git-remote-http "$@"')
    theirs = {"GIT_EXEC_PATH": str(core)}
    variables = either | theirs if "PATH" in either else refcache("env", "--json", env=theirs).json
    assert "not a git command" in shell("git svn", tmp_path, variables).stderr
    for name in ("svn", "novelty"):
        script(core / f"git-{name}", f"echo {name} >>{tmp_path}/ran")
    run(f"git svn && git clone {warm.url} r", variables)
    wait_for(lambda: shell("git novelty", tmp_path, variables).returncode == 0)
    assert (tmp_path / "ran").read_text().split() == ["svn", "http", "novelty"]


@pytest.mark.slow
def test_a_git_that_is_not_on_path_runs_its_own_subcommands(warm, tmp_path):
    impostor = script(tmp_path / "bin/git", "exit 99")
    line = f"PATH={impostor.parent}:$PATH {git(tmp_path, '--exec-path')}/git clone {warm.url} r"
    run(line, refcache("env", "--json").json)


@pytest.mark.slow
def test_gits_scripts_and_the_users_own_commands_work(repo, either, tmp_path):
    script(tmp_path / "bin/git-mine", '. "$(git --exec-path)/git-sh-setup"; require_work_tree; echo mine')
    steps = "git mine && git submodule status && git request-pull v1 . main"
    line = f"PATH={tmp_path}/bin:$PATH; rm -rf r; git clone -q {repo.path} r && cd r && {steps}"
    assert run(line, either).stdout == run(line, {}).stdout


@pytest.mark.slow
def test_refcaches_own_git_does_not_enter_the_relay(repo, cache, either, tmp_path):
    (tmp_path / "released").mkdir()
    for program in ([REFCACHE], unpack_released(tmp_path / "released", "0.2").program):
        repo.commit()
        subprocess.run([*program, "checkout", repo.url], env=os.environ | either, check=True)
    total = cache.stats().total
    assert (total.misses, total.updates, total.requests) == (1, 1, 2)
