"""Jobs call git through other tools. Each must get from our `git` what it gets from plain git."""

import os
import pwd
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from tests.support.intercepting import shell
from tests.support.machine import needs_git, wait_for
from tests.support.package_tools import write

pytestmark = needs_git(2, 26)
PYTHON, BIN = sys.executable, Path(sys.executable).parent
# A package that is its own build backend, so that installing it downloads nothing else.
PYTHON_PACKAGE = {
    "pyproject.toml": '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n',
    "backend.py": """
import subprocess, zipfile
def build_wheel(folder, config_settings=None, metadata_directory=None):
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True)
    with zipfile.ZipFile(f"{folder}/lib-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("commit.txt", commit)
        wheel.writestr("lib-1.dist-info/METADATA", "Metadata-Version: 2.1\\nName: lib\\nVersion: 1\\n")
        wheel.writestr("lib-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\n")
        wheel.writestr("lib-1.dist-info/RECORD", "")
    return "lib-1-py3-none-any.whl"
""",
}


@pytest.fixture
def compare(cache, server, tmp_path, variables):
    def compare(program, line, files=None, *, cached=None, **settings):
        """Runs `line` with each git, in a new folder and home. Returns what it printed, which is the same.

        The repository `cached` is warmed first, and the tool's fetch of it must use the cache.
        """
        if not shutil.which(program):
            pytest.skip(f"needs {program}")
        if cached:
            cache.warm([cached.url])
        results = []
        for git in ({}, variables):
            job = tmp_path / "job"
            shutil.rmtree(job, ignore_errors=True)
            shutil.copytree(os.environ["HOME"], job / "home")
            write(job / "work", files or {})
            server.reset_counts()
            done = shell(f"set -e; {line}", job / "work", git | settings | {"HOME": str(job / "home")})
            assert done.returncode == 0, done.stdout + done.stderr
            results.append((done.stdout, done.stderr))
        assert results[1] == results[0]
        if cached:
            wait_for(lambda: cache.stats().total.hits)
        return results[0][0]

    return compare


def test_pre_commit_with_a_local_hook(compare):
    hook = "{id: list, name: list, entry: git ls-files, language: system, log_file: listed, verbose: true}"
    config = {".pre-commit-config.yaml": f"repos: [{{repo: local, hooks: [{hook}]}}]"}
    line = f"git init -q; git add .; {BIN}/pre-commit run | grep Passed; cat listed"
    assert ".pre-commit-config.yaml" in compare(BIN / "pre-commit", line, config)


@pytest.mark.slow
def test_pre_commit_with_a_hook_from_a_repository(compare, make_repo):
    manifest = "[{id: greet, name: greet, entry: greet, language: script}]"
    hooks = make_repo("acme/hooks", {".pre-commit-hooks.yaml": manifest, "greet": ("100755", "#!/bin/sh\n")})
    hooks.tag("v1")
    config = {".pre-commit-config.yaml": f"repos: [{{repo: '{hooks.url}', rev: v1, hooks: [{{id: greet}}]}}]"}
    line = f"git init -q; git add .; {BIN}/pre-commit run; {BIN}/pre-commit install; git commit -qm first"
    assert "Passed" in compare(BIN / "pre-commit", line, config, cached=hooks)


@pytest.mark.slow
@pytest.mark.parametrize(
    "install",
    [
        f"{PYTHON} -m pip install -q --disable-pip-version-check --root-user-action=ignore",
        f"{BIN}/uv pip install -q --python {PYTHON}",
    ],
    ids=["pip", "uv"],
)
def test_a_python_package_from_a_git_url(compare, make_repo, install):
    lib = make_repo("acme/lib", PYTHON_PACKAGE)
    lib.tag("v1")
    line = f"{install} --no-index --target site git+{lib.url}@v1; cat site/commit.txt"
    assert compare(PYTHON, line, cached=lib).strip() == lib.rev()


@pytest.mark.slow
def test_setuptools_scm(compare, make_repo):
    lib = make_repo("acme/lib", {"pyproject.toml": '[project]\nname = "lib"\n[tool.setuptools_scm]\n'})
    lib.tag("v1.2")
    lib.commit()
    line = f"git clone -q {lib.url} .; {PYTHON} -m setuptools_scm"
    assert compare(PYTHON, line, cached=lib).startswith(f"1.3.dev1+g{lib.rev()[:7]}")


@pytest.mark.slow
def test_go(compare, make_repo, server):
    module = "example.invalid/acme/lib.git"
    lib = make_repo("acme/lib", {"go.mod": f"module {module}\n", "lib.go": "package lib\n"})
    lib.tag("v1.0.0")
    line = f"""git config --global url.{server.url}/.insteadOf https://example.invalid/
        go mod download -json {module}@v1.0.0"""
    settings = {"GOPROXY": "direct", "GOSUMDB": "off", "GOTOOLCHAIN": "local", "GOFLAGS": "-modcacherw"}
    assert '"Sum": "h1:' in compare("go", line, cached=lib, GIT_ALLOW_PROTOCOL="http:https", **settings)


@pytest.mark.slow
def test_cargo(compare, make_repo):
    package = '[package]\nname = "{}"\nversion = "1.0.0"\nedition = "2021"\n'
    lib = make_repo("acme/lib", {"Cargo.toml": package.format("lib"), "src/lib.rs": ""})
    manifest = package.format("app") + f'[dependencies]\nlib = {{ git = "{lib.url}" }}\n'
    # Where `cargo` is rustup's, its toolchain is in the real home.
    rustup = {"RUSTUP_HOME": f"{pwd.getpwuid(os.getuid()).pw_dir}/.rustup", "RUSTUP_AUTO_INSTALL": "0"}
    files, line = {"Cargo.toml": manifest, "src/lib.rs": ""}, "cargo fetch -q; cat Cargo.lock"
    assert lib.rev() in compare(
        "cargo", line, files, cached=lib, CARGO_NET_GIT_FETCH_WITH_CLI="true", **rustup
    )


@pytest.mark.slow
def test_cmake(compare, make_repo):
    lib = make_repo("acme/lib")
    project = f"""cmake_minimum_required(VERSION 3.14)
        project(app NONE)
        find_package(Git REQUIRED)
        include(FetchContent)
        FetchContent_Declare(lib GIT_REPOSITORY {lib.url} GIT_TAG main)
        FetchContent_MakeAvailable(lib)
        file(WRITE ${{CMAKE_BINARY_DIR}}/found "${{GIT_VERSION_STRING}}")"""
    # The second run has only the path of git that the first one saved.
    line = f"""cmake -B out >/dev/null; PATH={shlex.quote(os.environ["PATH"])} cmake -B out >/dev/null
        cat out/found out/_deps/lib-src/README"""
    assert compare("cmake", line, {"CMakeLists.txt": project}, cached=lib).endswith("acme/lib")


@pytest.mark.slow
def test_git_lfs(compare, make_repo, server):
    files = {".gitattributes": "*.bin filter=lfs -text\n", "model.bin": server.lfs_pointer(b"weights")}
    assets = make_repo("acme/assets", files)
    line = f"""git lfs install --skip-repo; git clone -q {assets.url} .; cat model.bin
        git lfs pull; git lfs ls-files; git status --short"""
    assert "weights" in compare("git-lfs", line, cached=assets)
