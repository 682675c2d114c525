"""An item stays while a link, a script, an environment or a setting points into it."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from refcache import Rule, plan_prune
from refcache.base.system.pointer_search import PointerSearch
from refcache.base.units import DAY
from tests.support.folder_kinds import backdate, fill
from tests.support.machine import refcache, script
from tests.support.package_tools import GREETING, Registry, Uv, write

OLD = Rule(older_than=2 * DAY, include=("all",))
OLD_TOOLS = Rule(older_than=2 * DAY, include=("tool",))
NEEDED = "something installed needs it"


@pytest.fixture
def home(tmp_path):
    return tmp_path / "home"


@pytest.fixture
def runner(add_runner):
    return add_runner()


def install(runner, name="jdk/17.0.1"):
    fill(folder := runner.work / "_tool" / name, "x64/bin/program", "x64.complete")
    backdate(folder)
    return folder / "x64"


@pytest.fixture
def tool(runner):
    return install(runner)


@pytest.fixture
def searches(monkeypatch):
    made, everywhere = [], PointerSearch.everywhere
    monkeypatch.setattr(PointerSearch, "everywhere", lambda *args: made.append(1) or everywhere(*args))
    return made


def link(source, target):
    source.parent.mkdir(parents=True, exist_ok=True)
    source.symlink_to(target)
    return source


def prune(cache, rule=OLD):
    """Returns the reasons for what stayed."""
    return [line.reason for line in cache.apply(cache.plan(rule), replan=True).spared]


TOOLCHAINS = """<?xml version="1.0"?>
<toolchains xmlns="http://maven.apache.org/TOOLCHAINS/1.1.0">
  <toolchain><configuration><jdkHome>{tool}</jdkHome></configuration></toolchain>
</toolchains>
"""


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (".m2/toolchains.xml", TOOLCHAINS),
        (".gradle/gradle.properties", "org.gradle.java.installations.paths=/opt/a,{tool}\r\n"),
        (".config/app/deep/settings.json", '{{"java": "{tool}/bin/program"}}'),
        (".bashrc", 'export PATH="$HOME/{from_home}/bin:$PATH"\n'),
        (".conan2/profiles/default", "[buildenv]\nJAVA_HOME={tool}"),
        ("apps/a/b/c/d/e/env/pyvenv.cfg", "home = {tool}/bin\n"),
        ("apps/lint/bin/lint", "#!{tool}/bin/program -u\n"),
        ("apps/lint/bin/long", '#!/bin/sh\n\'\'\'exec\' "{tool}/bin/program" "$0" "$@"\n'),
    ],
)
@pytest.mark.parametrize("folder", ["actions-runner", "actions-runner two"])
def test_a_file_that_names_a_tool_keeps_it(add_runner, home, cache, name, text, folder):
    runner = add_runner(folder)
    tool, unused = install(runner), install(runner, "jdk/17.0.10")
    write(home, {name: text.format(tool=tool, from_home=tool.relative_to(home))})
    assert prune(cache) == [f"{NEEDED}: {home / name}"]
    assert (tool.exists(), unused.exists()) == (True, False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_settings_are_read_however_they_were_saved_and_wherever_a_link_puts_them(
    tool, home, cache, tmp_path, encoding
):
    link(home / ".m2", tmp_path / "big/m2")
    fill(tmp_path, "big/m2/toolchains.xml")
    (home / ".m2/toolchains.xml").write_text(TOOLCHAINS.format(tool=tool) + "<!-- é -->", encoding)
    assert prune(cache) == [f"{NEEDED}: {tmp_path}/big/m2/toolchains.xml"]


def test_a_plan_or_a_report_that_was_saved_in_the_home_keeps_nothing(runner, tool, home):
    prune = ("prune", "--older-than", "1d", "--include", "tool")
    (home / "plan.json").write_text(refcache(*prune, "--dry-run", "--json").stdout)
    (home / "disk.json").write_text(refcache("disk", "--json").stdout)
    refcache(*prune, "--within", home / "plan.json", "--yes")
    assert not tool.exists()


def test_what_only_mentions_a_tool_does_not_keep_it(runner, tool, home, cache):
    mentions = {
        ".bash_history": f"{tool}/bin/program\n",
        ".profile": f"# export JAVA_HOME={tool}\n",
        ".config/git/config": f"[safe]\n\tdirectory = {tool}\n",
        ".cache/app/seen.json": f'"{tool}"',
        ".app/run.log": str(tool),
        "notes/todo.yml": str(tool),
    }
    write(home, mentions)
    link(home / "bin/broken", tool / "bin/gone")
    link(home / "bin/loop", "loop")
    link(home / "everything", "/")
    link(tool / "bin/alias", tool / "bin/program")
    os.mkfifo(home / ".pipe")
    backdate(tool.parent)
    assert (prune(cache), tool.exists()) == ([], False)


@pytest.mark.parametrize(
    "path", ["a/up/b/..", "a/far/f", "a/./far/../b//", "a/far", "a/gone/../b", "a/top/.."]
)
def test_a_path_leads_where_the_system_says(tmp_path, path):
    fill(tmp_path, "a/b/c/f")
    for name, target in {"up": "../a", "far": "near", "near": tmp_path / "a/b/c", "top": "/"}.items():
        link(tmp_path / "a" / name, target)
    path = f"{tmp_path}/{path}"
    assert PointerSearch((), bool).targets(path)[-1] == os.path.realpath(path)


def test_a_program_in_a_real_environment_still_runs(runner, home, cache):
    """As Poetry's installer lays it out, on a Python that setup-python installed."""
    python = install(runner, "PyPy/3.11.7") / "bin/python"
    script(python, f'exec {sys.executable} "$@"')
    venv = home / ".local/share/pypoetry/venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    (venv / "bin/python").unlink()
    link(venv / "bin/python", python)
    script(venv / "bin/poetry", f"exec {venv}/bin/python -c 'print(1)'")
    link(home / ".local/bin/poetry", venv / "bin/poetry")
    backdate(runner.work)
    assert prune(cache)[0].startswith(f"{NEEDED}: {home}/.local/")
    assert subprocess.check_output([home / ".local/bin/poetry"]) == b"1\n"


def test_a_pinned_workspace_keeps_the_cache_that_uv_linked_it_to(runner, home, cache, stack):
    stack.callback((registry := Registry()).close)
    (backend := runner.workspace("acme/app") / "backend").mkdir()
    uv = Uv(home, backend, registry)
    uv.variables["UV_LINK_MODE"] = "symlink"
    uv.build()
    backdate(home)
    (workspace,) = (item for item in cache.report().items if item.kind == "workspace")
    cache.pin_item(workspace)
    prune(cache)
    assert uv.run(".venv/bin/greeting").strip() == GREETING
    cache.pin_item(workspace, pinned=False)
    backdate(home)
    assert prune(cache) == []
    assert not list(home.glob(".cache/uv/archive-*"))


def test_a_pointer_counts_only_if_the_plan_leaves_it(runner, tool, cache):
    workspace = runner.workspace("acme/app")
    source = link(workspace / "a/b/.venv/bin/python", tool / "bin/program")
    backdate(workspace.parent, 3)
    assert prune(cache, OLD_TOOLS) == [f"{NEEDED}: {source}"]
    assert plan_prune(cache.report(), OLD_TOOLS).removed == ()
    assert plan_prune(cache.report(), OLD, keep=[str(workspace)]).removed == ()
    plan = cache.plan(OLD)
    assert [line.kind for line in plan.removed] == ["workspace", "tool"]
    assert len(cache.apply(plan).removed) == 2


def test_a_tool_stays_if_the_workspace_that_needs_it_is_spared_after_all(runner, tool, cache):
    link((workspace := runner.workspace("acme/app")) / ".venv/bin/python", tool / "bin/program")
    backdate(workspace.parent, 3)
    plan = cache.plan(OLD)
    cache.pin_item(plan.removed[0].subject)
    assert (cache.apply(plan).removed, tool.exists()) == ((), True)


def test_an_environment_that_outlasts_the_cache_around_it_keeps_its_python(tool, home, cache):
    fill(poetry := home / ".cache/pypoetry", "artifacts/0a/a.whl")
    link(poetry / "virtualenvs/app/bin/python", tool / "bin/program")
    backdate(poetry)
    assert [line.subject.name for line in cache.plan(OLD).removed] == ["Poetry"]


def test_a_link_from_the_home_keeps_a_workspace_and_one_from_a_cache_does_not(runner, home, cache):
    deployed, built = runner.workspace("acme/site"), runner.workspace("acme/app")
    source = link(home / "www/current", deployed / "output")
    link(home / ".cache/tool/projects/1", built)
    write(home, {".config/editor/recent.json": f'"{built}"'})
    assert prune(cache) == [f"{NEEDED}: {source}"]
    assert os.listdir(built) == []


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("__editable__.lib-1.0.pth", "{}\n"),
        ("lib.egg-link", "{}\n."),
        ("__editable___lib_1_0_finder.py", "MAPPING: dict[str, str] = {{'lib': '{}'}}\n"),
    ],
)
def test_a_package_that_was_installed_as_editable_keeps_its_workspace(runner, home, cache, name, text):
    packages = home / "env/lib/python3.12/site-packages"
    write(packages, {name: text.format(runner.workspace("acme/lib"))})
    assert prune(cache) == [f"{NEEDED}: {packages / name}"]


def test_a_plan_from_a_report_with_no_search_spares_what_is_needed(tool, home, cache):
    source = link(home / "apps/java", tool)
    plan = plan_prune(cache.measured(cache.report(search=False)), OLD)
    assert len(plan.removed) == 1
    assert [line.reason for line in cache.apply(plan, replan=True).spared] == [f"{NEEDED}: {source}"]


def test_a_plan_searches_once_and_a_job_that_frees_nothing_never(runner, tool, home, cache, searches):
    cache.save_policy(OLD)
    source = link(home / "apps/java", tool)
    others = [install(runner, f"node/{number}") for number in range(3)]
    cache.end_job(home / "job")
    assert (len(searches), tool.exists(), any(map(Path.exists, others))) == (1, True, False)
    cache.end_job(home / "job")
    assert (len(searches), tool.exists()) == (1, True)
    source.unlink()
    cache.end_job(home / "job")
    assert (len(searches), tool.exists()) == (2, False)


def test_the_search_is_no_use_of_a_tool(tool, cache):
    script(tool / "bin/script", "true")
    link(tool / "bin/alias", "script")
    backdate(tool.parent)
    cache.report()
    (item,) = cache.measured(cache.report(), again=True).items
    assert item.last_accessed < time.time() - 29 * DAY


def test_a_search_that_is_cut_short_says_so_and_goes_by_the_last_one(tool, home, cache, monkeypatch):
    cache.save_policy(OLD)
    source = link(home / "apps/java", tool)
    cache.report()
    shutil.copytree(tool.parent, tool.parent.with_name("21"))
    backdate(tool.parent.parent)
    monkeypatch.setattr("refcache.disk.pointers.MOST_SECONDS", 0)
    plan = cache.plan(OLD)
    assert "stopped after 0 s" in " ".join(plan.basis.report.problems)
    assert [line.reason for line in plan.spared] == [f"{NEEDED}: {source}"]


def test_the_policy_tells_the_job_of_a_search_that_was_cut_short(tool, home, cache, monkeypatch):
    cache.save_policy(OLD)
    monkeypatch.setattr("refcache.disk.pointers.MOST_SECONDS", 0)
    events = []
    cache.end_job(home / "job", on_event=events.append)
    assert "stopped after 0 s" in str(events)


def test_a_folder_that_cannot_be_read_is_named(tool, home, cache, monkeypatch):
    (closed := home / "closed").mkdir()
    scandir = os.scandir

    def refusing(path):
        # Root can read any folder.
        if path == str(closed):
            raise PermissionError
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    assert f"can't read {closed}." in " ".join(cache.plan(OLD).basis.report.problems)
