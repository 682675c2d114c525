"""Jenkins, Buildkite and Azure Pipelines, with folders and processes laid out as their source has them."""

import json
import os
import subprocess
import time

import pytest

from refcache.cli.main import run
from tests.support.folder_kinds import backdate, files_in, fill
from tests.support.machine import needs_root, refcache


def git_of(script, **variables):
    return subprocess.check_output(
        ["bash", "-c", f"{script}; command -v git"], env=os.environ | variables, text=True
    )


@pytest.fixture
def jenkins(home):
    fill(
        root := home / "agent",
        *(
            f"workspace/{name}/file"
            for name in ("app", "app@tmp", "app@script", "app@2", "app@2@tmp", "site_main")
        ),
        *(
            f"workspace/{name}/file"
            for name in ("team/lib", "team/lib@tmp", "app_ws-cleanup_170", "mine", "team/mine")
        ),
        "tools/hudson.model.JDK/17/.installedFrom",
        "tools/hudson.model.JDK/by-hand/release",
        "remoting/jarCache/AB/CD.jar",
        "remoting/logs/remoting.log.0",
        "remoting/logs/remoting.log.1",
        "jobs/app/builds/1/log",
    )
    (root / "workspace/workspaces.txt").write_text("site/main\nsite_main\n")
    backdate(root)
    return root


def test_jenkins_loses_only_what_it_made(jenkins, start, states, prune):
    start("java", "+", "-jar", "agent.jar", "-secret", "s3cret", "-workDir", jenkins)
    names = {name.removesuffix(", agent") for name in states()}
    assert names == {"app", "app@2", "site/main", "team/lib", "app_ws-cleanup_170"}
    assert "s3cret" not in refcache("agents", "--json").stdout
    prune()
    assert files_in(jenkins) == {
        "workspace/mine/file",
        "workspace/team/mine/file",
        "workspace/workspaces.txt",
        "tools/hudson.model.JDK/by-hand/release",
        "remoting/jarCache/AB/CD.jar",
        "remoting/logs/remoting.log.0",
        "jobs/app/builds/1/log",
    }


def test_a_jenkins_job_is_safe_between_its_steps(jenkins, prune, cache):
    (jenkins / "workspace/team/lib/file").write_text("an hour ago")
    backdate(jenkins / "workspace/team/lib", days=1 / 24)
    assert cache.agents()[0].jobs is None
    prune()
    assert {
        "workspace/team/lib/file",
        "workspace/team/lib@tmp/file",
        "tools/hudson.model.JDK/17/.installedFrom",
    } < files_in(jenkins)
    assert not (jenkins / "workspace/app").exists()


def test_a_jenkins_step_is_listed_by_its_variables_or_its_log(jenkins, start, cache):
    step = {
        "WORKSPACE": str(jenkins / "workspace/app"),
        "JENKINS_NODE_COOKIE": "1",
        "BUILD_TAG": "jenkins-app-7",
    }
    start("sh", "script.sh", env=step)
    fill(jenkins, "workspace/team/lib@tmp/durable-1a/jenkins-log.txt")
    assert {job.name for job in cache.agents()[0].jobs} == {"jenkins-app-7", "team/lib"}


def test_workspace_dirs_and_jenkins_do_not_count_a_folder_twice(jenkins, cache, states):
    cache.configure("workspace-dirs", f"{jenkins}/workspace/*")
    assert len(states()) == 6
    assert str(jenkins / "workspace/mine") in states()


def test_jenkins_setup_reaches_an_ssh_launch_and_is_undone_exactly(jenkins, home, start, cache):
    (home / ".bashrc").write_text(before := "case $- in *i*) ;; *) return ;; esac\n")
    jvm = start("java", "+", "-jar", "remoting.jar", "-workDir", jenkins)
    assert "Restart agent" in refcache("setup", jenkins).stdout
    assert cache.agents()[0].needs_restart
    jvm.end()
    assert git_of(". ~/.bashrc") == f"{jenkins}/.refcache/refcache-bin/git\n"
    assert cache.agents()[0].cached
    assert "isn't running" in refcache("setup", jenkins, "--undo").stdout
    assert ((home / ".bashrc").read_text(), (home / ".profile").exists()) == (before, False)


@needs_root
def test_a_jenkins_service_gets_a_drop_in(jenkins, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("refcache.base.system.systemd_units.SYSTEM_UNITS", tmp_path)
    (tmp_path / "jenkins.service").write_text(
        f'[Service]\nExecStart=/usr/bin/jenkins\nEnvironment="JENKINS_HOME={jenkins}"\n'
    )
    assert run(["setup", str(jenkins)]) == 0
    assert "systemctl restart jenkins.service" in capsys.readouterr().out
    assert (
        f"Environment=PATH={jenkins}/.refcache/refcache-bin:/usr"
        in (tmp_path / "jenkins.service.d/refcache.conf").read_text()
    )
    assert run(["setup", str(jenkins), "--undo"]) == 0
    assert list(tmp_path.glob("jenkins.service.d/*")) == []


@pytest.fixture
def buildkite(home):
    root = home / ".buildkite-agent"
    fill(
        root,
        "builds/ci-1/acme/app/file",
        "builds/ci-1/acme/lib/file",
        "builds/ci-1/notes",
        "builds/m/a/b/HEAD",
    )
    fill(root, "builds/mine/.git/HEAD", "builds/mine/src/deep/file", "hooks/pre-exit")
    lines = [
        "token=s3cret",
        "# build-path=/",
        f'build-path="{root}/builds" # here',
        "hooks-path: $HOME/.buildkite-agent/hooks",
    ]
    (root / "buildkite-agent.cfg").write_bytes(
        "\r\n".join([*lines, f"git-mirrors-path='{root}/builds/m'"]).encode()
    )
    backdate(root)
    return root


def test_a_buildkite_job_keeps_its_folder_and_its_mirrors(buildkite, start, states, prune, cache):
    assert states() == {"acme/app, buildkite-agent": "idle", "acme/lib, buildkite-agent": "idle"}
    job = {
        "BUILD_PATH": f"{buildkite}/builds",
        "AGENT_NAME": "ci.1",
        "ORGANIZATION_SLUG": "acme",
        "PIPELINE_SLUG": "app",
    }
    job |= {"JOB_ID": "1", "LABEL": "test", "BUILD_NUMBER": "7"}
    start("buildkite-agent", "bootstrap", env={f"BUILDKITE_{name}": value for name, value in job.items()})
    assert [job.name for job in cache.agents()[0].jobs] == ["app / test #7"]
    prune()
    left = {"ci-1/acme/app/file", "ci-1/notes", "m/a/b/HEAD", "mine/.git/HEAD", "mine/src/deep/file"}
    assert files_in(buildkite / "builds") == left


def test_a_policy_of_an_earlier_release_leaves_other_agents_alone_until_include_is_saved(buildkite, tmp_path):
    def config(*words):
        assert refcache("config", *words, "--cache-dir", tmp_path / "cache").returncode == 0

    def is_kept_by_the_policy():
        assert refcache("upkeep", "--cache-dir", tmp_path / "cache").returncode == 0
        return (buildkite / "builds/ci-1/acme/app/file").exists()

    config("max-age", "1d")
    with next(tmp_path.glob("cache/**/config.toml")).open("a") as settings:
        settings.write('include = ["all"]\n')
    assert is_kept_by_the_policy()
    config("include", "all")
    assert not is_kept_by_the_policy()


@pytest.mark.parametrize(("hook", "status"), [(None, 0), ("#!/bin/bash\nexport A=1\n", 0), ("false", 1)])
def test_buildkites_hook_keeps_its_exit_status_and_is_undone_exactly(buildkite, cache, hook, status):
    file = buildkite / "hooks/environment"
    if hook:
        file.write_text(hook)
    refcache("setup")
    assert git_of(f". {file}; echo $?") == f"{status}\n{buildkite}/builds/.refcache/refcache-bin/git\n"
    assert cache.agents()[0].cached
    refcache("setup", "--undo")
    assert (file.read_text() if file.exists() else None) == hook


def test_a_buildkite_hook_in_another_language_is_left_alone(buildkite):
    (buildkite / "hooks/environment").write_text("#!/usr/bin/env python3\n")
    assert "not a shell script" in refcache("setup", status=2).stderr


@pytest.fixture
def azure(home):
    fill(
        root := home / "azp", "_work/1/s/file", "_work/2/s/file", "_work/3/mine", "_work/_temp/x", "config.sh"
    )
    fill(
        root, "_work/_tool/node/20.1.0/x64/node", "_work/_tool/node/20.1.0/x64.complete", "_diag/Agent_1.log"
    )
    (root / ".agent").write_text(json.dumps({"agentName": "azp-1", "workFolder": "_work"}), "utf-8-sig")
    for number, name in ((1, "app"), (2, "lib")):
        note_azure_run(root, number, name, time.time() - (9 - number) * 86400)
    backdate(root)
    return root


def note_azure_run(root, number, name, when):
    record = {
        "agent_builddirectory": str(number),
        "build_sourcesdirectory": f"{number}/s",
        "definitionName": name,
        "repositoryUrl": f"https://acme@dev.azure.test/acme/_git/{name}",
        "lastRunOn": time.strftime("%m/%d/%Y %H:%M:%S +00:00", time.gmtime(when)),
    }
    (file := root / f"_work/SourceRootMapping/0a1b/{number}0/SourceFolder.json").parent.mkdir(
        parents=True, exist_ok=True
    )
    file.write_text(json.dumps(record), "utf-8-sig")


def test_an_azure_job_keeps_its_folder_and_its_tools(azure, start, states, prune, cache):
    assert [agent.kind for agent in cache.agents()] == ["azure"]
    assert cache.found_repositories() == [
        f"https://dev.azure.test/acme/_git/{name}" for name in ("lib", "app")
    ]
    worker = start(azure / "bin/Agent.Worker", "spawnclient")
    note_azure_run(azure, 1, "app", time.time())
    assert states() == {"app, azp-1": "in-use", "lib, azp-1": "idle"}
    assert set(states("tool").values()) == {"in-use"}
    worker.end()
    prune()
    assert {name for name in files_in(azure) if "SourceRoot" not in name} == {
        ".agent",
        "config.sh",
        "_work/3/mine",
    }


def test_azure_is_set_up_with_no_hooks_and_undone_exactly(azure, cache):
    (azure / ".env").write_text("LANG=C.UTF-8\n")
    refcache("setup", azure)
    assert f"PATH={azure}/.refcache/refcache-bin:" in (azure / ".env").read_text()
    assert "HOOK" not in (azure / ".env").read_text()
    assert cache.agents()[0].cached
    refcache("setup", azure, "--undo")
    assert (azure / ".env").read_text() == "LANG=C.UTF-8\n"


@needs_root
def test_an_agent_that_is_closed_to_this_user_is_one_line(azure, start, open_to_all):
    start(azure / "bin/Agent.Listener", "run")
    azure.chmod(0o700)
    assert f"can't read the agent in {azure}. With sudo" in refcache("agents", user=54321).stderr
