import os

import pytest

from refcache.base.system import systemd_units
from refcache.disk.setting_aside import SetAside
from tests.support.folder_kinds import (
    backdate,
    command,
    files_in,
    fill,
    held_open,
    items,
    prune,
    remove_by_name,
    states,
)


def install(cache, tool="node", version="20.1.0", days=30):
    fill(folder := cache / tool / version, "x64/bin/program", "x64.complete")
    backdate(folder, days)
    return folder


@pytest.fixture
def tools(runner):
    return runner.work / "_tool"


def test_each_version_goes_by_its_own_last_use(tools):
    old, new, run = install(tools), install(tools, version="22.0.0", days=1), install(tools, "go", "1.22.0")
    program = run / "x64/bin/program"
    os.utime(program, (new.stat().st_mtime, program.stat().st_mtime))
    prune("tool")
    assert not old.exists()
    assert states("tool") == {"node 22.0.0": "idle", "go 1.22.0": "idle"}


def test_what_else_lies_in_a_versions_folder_stays(tools):
    fill(folder := install(tools), "licence.key")
    backdate(folder)
    prune("tool")
    assert files_in(folder) == {"licence.key"}


def test_a_job_keeps_the_caches_of_its_runner_and_no_other(runner, tools, make_runner, tmp_path):
    own, shared = install(tools), install(tmp_path / "shared")
    (runner.directory / ".env").write_text(f"RUNNER_TOOL_CACHE={tmp_path}/shared\n")
    busy = make_runner("actions-runner-2")
    busys_own = install(busy.work / "_tool")
    busy.listen({"AGENT_TOOLSDIRECTORY": f"{tmp_path}/shared"})
    busy.start_job("acme/app")
    prune("tool")
    assert (own.exists(), shared.exists(), busys_own.exists()) == (False, True, True)
    assert remove_by_name(shared) == 3
    busy.end_job()
    assert list(states("tool").values()) == ["idle", "idle"]


@pytest.mark.parametrize("begun", ["x64/half", "x64/bin"])
def test_a_version_that_a_job_has_begun_to_download_again_is_not_put_back(runner, tools, monkeypatch, begun):
    fill(folder := install(tools), "licence.key")
    backdate(folder)
    move = SetAside.move

    def move_as_a_job_begins(aside, parts, bin):
        move(aside, parts, bin)
        runner.start_job("acme/app")
        fill(folder, begun) if begun == "x64/half" else (folder / begun).mkdir(parents=True)

    monkeypatch.setattr(SetAside, "move", move_as_a_job_begins)
    status, said = command("prune", "--include", "tool", "--older-than", "7d", "--yes")
    assert status == 0 and "is making it again" in said
    assert {str(path.relative_to(folder)) for path in folder.rglob("*")} == {"licence.key", "x64", begun}


def test_a_version_that_a_process_has_open_stays(tools):
    with held_open(install(tools) / "x64/bin/program"):
        prune("tool")
        assert states("tool") == {"node 20.1.0": "in-use"}


def test_what_no_job_would_download_goes_only_by_name(tools, tmp_path):
    ruby = install(tools, "Ruby", "3.3.0")
    fill(tools, "flutter/stable/bin/flutter", "Java/17/x64.complete")
    fill(tmp_path, "jdk/bin/java")
    (tools / "Java/17/x64").symlink_to(tmp_path / "jdk")
    backdate(tools)
    prune("tool")
    assert states("tool") == {"Ruby 3.3.0": "kept", "flutter stable": "kept", "Java 17": "kept"}
    assert remove_by_name(ruby) == remove_by_name(tools / "Java/17") == 0
    assert items("tool").keys() == {"flutter stable"}
    assert (tmp_path / "jdk/bin/java").exists()


@pytest.mark.parametrize(
    ("system", "state"),
    [("ubuntu", "idle"), ('"rhel"', "idle"), ("debian", "kept"), ("fedora", "kept"), ('"amzn"', "kept")],
)
def test_python_goes_by_rule_only_where_it_can_be_downloaded(tools, tmp_path, monkeypatch, system, state):
    (tmp_path / "os-release").write_text(f"VERSION_ID=12\nID_LIKE=ubuntu\nID={system}\n")
    monkeypatch.setattr("refcache.disk.kinds.tool.OS_RELEASE", tmp_path / "os-release", raising=False)
    install(tools, "Python")
    assert states("tool") == {"Python 20.1.0": state}


def test_flutters_sdks_and_the_actions_copies_go_though_they_have_no_marker(runner, tmp_path):
    (runner.directory / ".env").write_text(f"RUNNER_TOOL_CACHE={tmp_path}/shared\n")
    fill(
        shared := tmp_path / "shared",
        "flutter/stable-3.24.0-x64/flutter/bin/flutter",
        "flutter/beta-3.7.0-1.2.pre-arm64/bin/flutter",
        "flutter/ours/bin/flutter",
        "refcache/0123456789abcdef/refcache/__init__.py",
        "refcache/0123456789abcdef.Ab3dEf/refcache/__init__.py",
    )
    backdate(shared)
    prune("tool")
    assert files_in(shared) == {"flutter/ours/bin/flutter"}


def test_a_version_that_is_used_without_its_setup_action_is_kept(runner, tools, home):
    named, on_path, aliased, python = (install(tools, tool) for tool in ("Java", "go", "node", "PyPy"))
    install(tools, "unused")
    (runner.directory / ".env").write_text(f"JAVA_HOME={named}/x64\n")
    (runner.directory / ".path").write_text(f"/usr/bin:{on_path}/x64/bin\n")
    (tools / "node/20").symlink_to(aliased.name)
    (programs := home / ".local/share/pipx/venvs/poetry/bin").mkdir(parents=True)
    (programs / "python").symlink_to(python / "x64/bin/program")
    prune("tool")
    assert states("tool") == {f"{tool} 20.1.0": "kept" for tool in ("Java", "go", "node", "PyPy")}
    assert "JAVA_HOME" in items("tool")["Java 20.1.0"]["reason"]


def test_a_stopped_service_still_keeps_what_its_unit_names(runner, tools, tmp_path, monkeypatch):
    named, unused = install(tools, "Java"), install(tools, "unused")
    monkeypatch.setattr(systemd_units, "SYSTEM_UNITS", tmp_path)
    (runner.directory / ".service").write_text("actions.runner.acme.one.service\n")
    (tmp_path / "actions.runner.acme.one.service").write_text(
        f"[Service]\nEnvironment=JAVA_HOME={named}/x64\n"
    )
    prune("tool")
    assert (named.exists(), unused.exists()) == (True, False)


def test_a_link_or_a_variable_leads_to_nothing_but_tools(runner, tools, make_runner, tmp_path):
    fill(
        data := tmp_path / "data", "reports/2024/a/b", "reports/2023/.complete", "reports/2022/gone.complete"
    )
    backdate(data)
    tools.symlink_to(data)
    other = make_runner("actions-runner-2")
    (other.directory / ".env").write_text(f"RUNNER_TOOL_CACHE={data}\n")
    (other.work / "_tool/node").mkdir(parents=True)
    (other.work / "_tool/reports").symlink_to(data / "reports")
    (other.work / "_tool/node/20.1.0").symlink_to(data / "reports/2024")
    assert not items("tool")
