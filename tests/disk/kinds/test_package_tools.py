"""Each real tool fills its cache, loses it to a prune, and works again."""

import json
import sys

import pytest

from tests.support.folder_kinds import backdate, items
from tests.support.machine import refcache
from tests.support.package_tools import (
    GREETING,
    Cargo,
    Ccache,
    Composer,
    Go,
    Npm,
    Pip,
    PreCommit,
    Registry,
    Sccache,
    Uv,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def registry():
    registry = Registry()
    yield registry
    registry.close()


def prune(home):
    backdate(home)
    refcache("prune", "--include", "package-cache", "--older-than", "7d", "--yes")


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (Pip, {"pip"}),
        (Uv, {"uv"}),
        (Npm, {"npm"}),
        (Go, {"Go builds", "Go modules"}),
        (Cargo, {"Cargo"}),
        (Ccache, {"ccache"}),
        (Sccache, {"sccache"}),
        (Composer, {"Composer"}),
        (PreCommit, {"pre-commit"}),
    ],
)
def test_the_tool_works_after_a_prune(kind, names, home, runner, registry, tmp_path):
    tool = kind(home, tmp_path / "project", registry)
    assert tool.build() == GREETING
    first = tool.misses
    assert (tool.build(), tool.misses) == (GREETING, first)
    assert items("package-cache").keys() == names

    prune(home)

    assert not items("package-cache")
    assert {name: (home / name).read_text() for name in tool.beside} == tool.beside
    assert (tool.build(), tool.misses) == (GREETING, 2 * first)
    assert items("package-cache").keys() == names


@pytest.mark.parametrize(
    ("kind", "variables"),
    [
        (Pip, ["XDG_CACHE_HOME"]),
        (Uv, ["UV_CACHE_DIR"]),
        (Npm, ["NPM_CONFIG_CACHE"]),
        (Go, ["GOCACHE", "GOPATH"]),
        (Ccache, ["CCACHE_DIR"]),
    ],
)
def test_a_cache_is_found_where_the_runners_variables_put_it(
    kind, variables, home, runner, registry, tmp_path
):
    moved = {name: str(tmp_path / "big" / name) for name in variables}
    (runner.directory / ".env").write_text("".join(f"{name}={path}\n" for name, path in moved.items()))
    tool = kind(home, tmp_path / "project", registry)
    tool.variables |= moved
    tool.build()
    found = [item["path"].startswith(f"{tmp_path}/big/") for item in items("package-cache").values()]
    assert found == [True] * len(variables)


@pytest.mark.parametrize(("mode", "state"), [("symlink", "kept"), ("hardlink", None)])
def test_a_program_that_uv_installed_still_runs(mode, state, home, runner, registry, tmp_path):
    uv = Uv(home, tmp_path, registry)
    uv.run("uv", "tool", "install", f"--python={sys.executable}", f"--link-mode={mode}", uv.index, "greeting")
    prune(home)
    assert uv.run(home / ".local/bin/greeting").strip() == GREETING
    assert items("package-cache").get("uv", {}).get("state") == state


def test_sccaches_server_keeps_its_cache(home, runner, registry, tmp_path):
    sccache = Sccache(home, tmp_path / "project", registry)
    sccache.build()
    with sccache.serving():
        assert items("package-cache")["sccache"]["state"] == "in-use"


def test_cargo_builds_again_in_a_workspace_that_it_kept(home, runner, registry, tmp_path):
    cargo = Cargo(home, tmp_path / "project", registry)
    cargo.build()
    prune(home)
    assert cargo.run("cargo", "run", "--quiet", "--locked").strip() == GREETING
    packages = json.loads(cargo.run("cargo", "metadata", "--format-version=1"))["packages"]
    assert {package["name"] for package in packages} == {"app", "greeting"}
