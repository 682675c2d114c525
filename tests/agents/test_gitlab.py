"""GitLab Runner, with folders, processes and volumes laid out as the real one leaves them."""

import os
import subprocess
import time

import pytest

from refcache import InputError, Rule
from refcache.agents.gitlab.containers import SCRIPT_KEY, ConfigEditor
from refcache.agents.gitlab.daemons import parse_toml
from tests.support.docker import Engine
from tests.support.folder_kinds import backdate, files_in, fill
from tests.support.machine import files_containing, refcache

TOKEN = "glrt-secret"
CONFIG = f"""concurrent = 2

[[runners]]
  name = "shell" # ours
  token = "{TOKEN}"
  executor = "shell"

[[runners]]
  token = "{TOKEN}"
  executor = "docker"
  [runners.docker]
    image = "debian"
    volumes = ["/cache"]
"""
SLOT = "builds/abc123/0"


@pytest.fixture
def runner(home):
    """Its working directory."""
    fill(
        folder := home / "ci",
        *(f"{SLOT}/{project}/README" for project in ("acme/app", "acme/team/lib")),
        *(f"{SLOT}/{project}.tmp/git-template/config" for project in ("acme/app", "acme/team/lib")),
        f"{SLOT}/acme/deploy.tmp/CERTIFICATE",
        f"{SLOT}/acme/mine/notes",
        "cache/acme/app/main/cache.zip",
        "cache/acme/team/lib/main/cache.zip",
        "cache/acme/app/main/notes",
    )
    (folder / "config.toml").write_text(CONFIG)
    backdate(folder)
    return folder


@pytest.fixture
def daemon(runner, start):
    def daemon(**options):
        return start("gitlab-runner", "run", "--config", runner / "config.toml", "-d", runner, **options)

    return daemon


def test_a_stopped_runner_is_freed_of_all_that_jobs_made(runner, states, prune):
    assert set(states()) == {"acme/app, ci", "acme/team/lib, ci", "acme/deploy, ci"}
    assert set(states("job-cache")) == {"acme/app/main, ci", "acme/team/lib/main, ci"}
    prune()
    assert files_in(runner) == {"config.toml", f"{SLOT}/acme/mine/notes", "cache/acme/app/main/notes"}


def test_a_folder_that_is_only_called_builds_is_no_runner(home, cache):
    fill(home, "site/builds/v1/0/docs/a/index.html", "site/builds/v1/0/docs/a.tmp/part")
    assert cache.agents() == []


def test_a_job_keeps_its_folders_and_its_cache_between_stages(runner, daemon, prune, cache):
    (stale := runner / SLOT / "acme/team/lib.tmp/gitlab_runner_env").touch()
    os.utime(stale, (time.time() - 60,) * 2)
    daemon()
    (runner / SLOT / "acme/app.tmp/gitlab_runner_env").touch()
    assert [job.path for job in cache.agents()[0].jobs] == [runner / SLOT / "acme/app"]
    prune()
    assert {name for name in files_in(runner) if "app" in name or "lib" in name} == {
        f"{SLOT}/acme/app/README",
        f"{SLOT}/acme/app.tmp/git-template/config",
        f"{SLOT}/acme/app.tmp/gitlab_runner_env",
        "cache/acme/app/main/cache.zip",
        "cache/acme/app/main/notes",
    }


def test_a_job_that_only_its_open_log_shows_keeps_every_folder(runner, daemon, states, tmp_path):
    with open(tmp_path / "trace123", "w") as trace:
        process = daemon(pass_fds=[trace.fileno()])
    assert set((states() | states("job-cache")).values()) == {"in-use"}
    process.end()
    assert set((states() | states("job-cache")).values()) == {"idle"}


@pytest.mark.parametrize("saved", [lambda text: text, lambda text: "\ufeff" + text.replace("\n", "\r\n")])
def test_builds_dir_is_read_from_the_config(runner, daemon, states, home, saved):
    (runner / "builds").rename(home / "else where")
    text = CONFIG.replace('"shell"\n', f"'shell'\n  builds_dir = '{home}/else where' # moved\n")
    (runner / "config.toml").write_bytes(saved(text).encode())
    daemon()
    assert "acme/app, ci" in states()


def test_a_broken_config_is_one_line_without_its_token(runner, daemon):
    (runner / "config.toml").write_text(CONFIG.replace(f'"{TOKEN}"', TOKEN, 1))
    daemon()
    ran = refcache("disk")
    assert "config.toml is not valid TOML at line 5" in ran.stderr
    assert "acme/app" in ran.stdout
    assert TOKEN not in ran.stdout + ran.stderr


def test_a_policy_of_an_earlier_release_takes_nothing_until_setup(runner, cache):
    cache.configure("max-age", "1d")
    (cache.path / ".refcache/config-extra.toml").write_text('include = "all"\n')
    assert cache.upkeep().removed == ()
    assert "refcache setup` for ci" in refcache("prune", "--yes").stdout
    refcache("setup", runner)
    assert len(cache.upkeep().removed) == 5


def test_a_policy_that_this_release_saves_needs_no_setup(runner, cache):
    cache.save_policy(Rule(older_than=60, include=("workspace",)))
    assert len(cache.upkeep().removed) == 3


@pytest.mark.parametrize("profile", [None, ".profile", ".bash_profile"])
def test_setup_caches_a_login_shells_git_and_undo_restores_every_file(
    runner, daemon, home, cache, repo, profile
):
    daemon()
    if profile:
        (home / profile).write_text("export MINE=1")
    before = {path: path.read_bytes() for path in (*home.glob(".*profile"), runner / "config.toml")}
    cache.warm([repo.url])
    refcache("setup", "--containers")
    job = {**os.environ, "CI_JOB_NAME": "build", "REFCACHE_DIR": ""}
    subprocess.run(["bash", "-l"], input=f"git clone -q {repo.url} out".encode(), env=job, check=True)
    assert "has no watcher to serve" in cache.agents()[0].problem
    assert "pre_get_sources_script" in (runner / "config.toml").read_text()
    assert f"Took refcache's lines out of {runner}/config.toml" in refcache("setup", "--no-containers").stdout
    refcache("setup", "--containers")
    refcache("setup", "--undo")
    assert {path: path.read_bytes() for path in (*home.glob(".*profile"), runner / "config.toml")} == before
    assert [(record.outcome, record.job) for record in cache.log(limit=1)] == [("hit", "build")]
    assert files_containing(TOKEN, cache.path, home / ".refcache") == []


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("script", "volumes"),
    [
        ("", ""),
        ('pre_get_sources_script = "echo \\"hi\\""', "volumes = []"),
        ("pre_clone_script = 'echo hi' # old", "volumes = [ # mine\n  '/a:/b',\n]"),
        ('pre_get_sources_script = """\n[runners.docker]\nvolumes = [1]\n"""', '"volumes"=["/cache"]'),
        ("pre_get_sources_script = '''echo'''", "[runners.docker.tmpfs]"),
    ],
)
def test_the_config_is_edited_without_disturbing_the_rest(tmp_path, script, volumes, newline):
    docker = f'[[runners]]\n{script}\nexecutor = "docker"\n[runners.docker] # here\n{volumes}'
    text = f'[[runners]]\nexecutor = "shell"\n{docker}\n\n{docker}'.replace("\n", newline)
    editor = ConfigEditor(tmp_path)
    edited = editor.with_ours(text, SCRIPT_KEY)
    assert list(map(editor.is_in, parse_toml(edited)["runners"])) == [False, True, True]
    assert editor.with_ours(edited, SCRIPT_KEY) == edited
    assert editor.without_ours(edited) == text


def test_a_config_that_cannot_be_edited_safely_is_refused(tmp_path):
    with pytest.raises(InputError, match="without disturbing"):
        ConfigEditor(tmp_path).with_ours(
            '[[runners]]\nexecutor = "docker"\ndocker = {image = "a"}\n', SCRIPT_KEY
        )


@pytest.mark.slow
def test_only_volumes_that_come_back_go_and_not_under_a_job(tmp_path, monkeypatch, states, prune, cache):
    label = "--label=com.gitlab.gitlab-runner."
    labels = [f"{label}managed=true", f"{label}job.url=https://ci:{TOKEN}@gitlab.test/acme/app/-/jobs/7"]
    builds, caches = "cache-c33bcaa1fd2c77edfc3893b41966cea8", "cache-3c3f060a0374fc8bc39395164f415a70"
    kept = {f"runner-a-cache-{'8d' * 16}", f"runner-busy-{builds}"}
    gone = {f"runner-a-{builds}", f"runner-a-{caches}-protected", f"runner-killed-{builds}"}
    engine = Engine(tmp_path / "engine")
    try:
        monkeypatch.setenv("DOCKER_HOST", engine.host)
        for name in kept | gone:
            engine.docker("volume", "create", *labels, f"{label}type=cache", name)
        engine.docker("volume", "create", "GITEA-ACTIONS-TASK-12_WORKFLOW-ci")
        image = engine.add_image("busybox")
        for job, timeout in (("busy", "1h0m0s"), ("killed", "1s")):
            volume = f"--volume=runner-{job}-{builds}:/builds"
            engine.docker("create", "--network=none", *labels, f"{label}job.timeout={timeout}", volume, image)
        assert states() == {"acme/app, in Docker": "in-use"}  # a job may be starting
        assert cache.found_repositories() == ["https://gitlab.test/acme/app.git"]
        time.sleep(2)
        monkeypatch.setattr("refcache.disk.kinds.job_volume._STARTING_SECONDS", 0)
        prune()
        assert set(engine.docker("volume", "ls", "-q").split()) == kept
    finally:
        engine.close()


def test_a_runner_with_only_other_executors_says_why_it_is_not_cached(runner, daemon, cache):
    (runner / "config.toml").write_text(f'[[runners]]\n  token = "{TOKEN}"\n  executor = "kubernetes"\n')
    daemon()
    assert "only the shell and docker executors" in cache.agents()[0].problem
    assert "only the shell and docker executors" in refcache("setup", runner, "--yes", "--containers").stderr
