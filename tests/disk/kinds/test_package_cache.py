import os
import time
from pathlib import Path

import pytest

from refcache.base.units import DAY, format_time
from refcache.disk.kinds.package_cache_table import ROWS
from tests.support.folder_kinds import (
    backdate,
    files_in,
    fill,
    held_open,
    items,
    prune,
    remove_by_name,
    states,
)
from tests.support.machine import needs_root

KIND = "package-cache"
HASH = "0123456789abcdef"
PIP_FILE = "http-v2/a/b/c"
MAVEN_PLUGIN = ".m2/repository/org/apache/maven/plugin/1"

# What each tool downloads or builds, as the real ones lay it out.
CACHED = (
    f".cache/pip/{PIP_FILE}",
    ".cache/pip/wheels/0a/built.whl",
    ".cache/uv/archive-v0/x/a.py",
    ".cache/uv/wheels-v6/pypi/a",
    ".npm/_cacache/content-v2/sha512/a",
    f".npm/_npx/{HASH}/package.json",
    ".cache/yarn/v6/npm-a-1.0.0-integrity/a.js",
    ".yarn/berry/cache/a-npm-1.0.0-e82de630b8-10c0.zip",
    ".local/share/pnpm/store/v10/files/0a/b",
    ".local/share/pnpm/store/v10/index/0a/b.json",
    ".local/share/pnpm/store/v11/files/0a/b",
    ".local/share/pnpm/store/v11/index.db",
    ".cache/go-build/0a/b-d",
    "go/pkg/mod/cache/download/a.invalid/b/@v/v1.0.0.zip",
    "go/pkg/mod/a.invalid/b@v1.0.0/go.mod",
    f".cargo/registry/src/index-{HASH}/a-1.0.0/.cargo-ok",
    f".cargo/git/db/a-{HASH}/HEAD",
    ".gradle/caches/journal-1/file-access.bin",
    ".gradle/caches/modules-2/files-2.1/a.jar",
    ".gradle/caches/9.3.1/transforms/a",
    ".gradle/wrapper/dists/gradle-9.3.1-bin/23ovyewtku6u96viwx3xl3oks/gradle-9.3.1/bin/gradle",
    f"{MAVEN_PLUGIN}/plugin-1.jar",
    f"{MAVEN_PLUGIN}/plugin-1.jar.sha1",
    ".m2/repository/a/snapshot/1-SNAPSHOT/snapshot-1-20240101.120000-7.jar",
    ".m2/repository/a/snapshot/1-SNAPSHOT/snapshot-1-SNAPSHOT.jar",
    ".nuget/packages/a/1.0.0/a.nuspec",
    f".local/share/NuGet/http-cache/{'a' * 40}$ps:_server/list_a.dat",
    ".cache/ccache/a/stats",
    ".cache/ccache/a/b/resultR",
    f".cache/bazel/_bazel_ci/{HASH * 2}/execroot/a.o",
    f".cache/bazel/_bazel_ci/install/{HASH * 2}/A-server.jar",
    ".bazel/DO_NOT_BUILD_HERE",
    ".bazel/lock",
    ".bazel/execroot/_main/a.o",
    f".cache/bazel-disk/cas/01/{HASH * 4}",
    f".cache/bazel-repo/content_addressable/sha256/{HASH * 4}/file",
    f".cache/sccache/0/1/{HASH * 4}",
    ".cache/pypoetry/artifacts/0a/1b/a.whl",
    ".cache/pypoetry/cache/repositories/PyPI/_http_/a/b",
    ".cache/pre-commit/db.db",
    ".cache/pre-commit/repoab_d1234/setup.py",
    f".cache/composer/files/acme/a/{'a' * 40}.zip",
    ".cache/composer/repo/https---server.invalid/packages.json",
    f".conan2/p/zlib{HASH[:13]}/s/zlib.c",
    f".conan2/p/b/zlib{HASH[:13]}/b/zlib.o",
    f".conan2/p/zlib{HASH[:13]}/d/conan_package.tgz",
)
CACHED_RECORDS = {
    f"{MAVEN_PLUGIN}/_remote.repositories": "#NOTE\nplugin-1.jar>central=\n",
    ".m2/repository/a/snapshot/1-SNAPSHOT/_remote.repositories": "snapshot-1-20240101.120000-7.jar>ours=\n",
    ".nuget/packages/a/1.0.0/.nupkg.metadata": '{"source": "https://server.invalid/index.json"}',
}
PRECIOUS = (
    ".cache/uv/CACHEDIR.TAG",
    ".local/share/uv/python/cpython/bin/python",
    ".npm/lib/node_modules/installed.js",
    ".yarn/berry/global/package.json",
    ".local/share/pnpm/global/5/package.json",
    ".local/share/pnpm/store/v11/links/a/1.0.0/index.js",
    ".cache/go-build/fuzz/a/FuzzIt/input",
    "go/bin/linter",
    "go/pkg/mod/notes.d/mine",
    ".cargo/credentials.toml",
    ".cargo/bin/linter",
    ".gradle/gradle.properties",
    ".gradle/jdks/17/bin/java",
    ".m2/settings.xml",
    ".m2/repository/a/installed/1/installed-1.jar",
    ".m2/repository/a/installed/1/installed-1.pom",
    ".m2/repository/a/installed/maven-metadata-local.xml",
    ".m2/repository/a/copied/1/copied-1.jar",
    ".m2/repository/a/copied/1/copied-1.pom",
    ".m2/repository/a/unrecorded/1/unrecorded-1.jar",
    ".nuget/NuGet/NuGet.Config",
    ".nuget/packages/unrecorded/1.0.0/unrecorded.nuspec",
    ".cache/ccache/ccache.conf",
    ".cache/bazel/bazelrc",
    ".bazel/bin/bazel",
    ".cache/pypoetry/virtualenvs/app-py3.11/pyvenv.cfg",
    ".cache/pre-commit/patch1700000000-7",
    ".conan2/p/cache.sqlite3",
    f".conan2/p/b/zlib{HASH[:13]}/p/libz.a",
    ".cache/ms-playwright/chromium-1200/INSTALLATION_COMPLETE",
    ".cache/ms-playwright/mcp-chrome-1234567/Cookies",
)
PRECIOUS_RECORDS = {
    ".cache/pre-commit/README": "This directory is maintained by the pre-commit project.\n",
    ".cache/go-build/README": "This directory holds cached build artifacts from the Go build system.\n",
    ".m2/repository/a/installed/1/_remote.repositories": "installed-1.jar>=\ninstalled-1.pom>central=\n",
    ".m2/repository/a/copied/1/_remote.repositories": "copied-1.pom>central=\n",
    ".nuget/packages/built/1.0.0/.nupkg.metadata": '{"source": "/work/app/artifacts"}',
}
# Someone's own files, in folders with the names that caches use.
LOOKALIKES = """
    http/index.html wheels/ours.whl archive-v0/a _cacache/a _npx/ours/a v1/files/a v6/a index/a metadata/a
    cache/ours.zip cache/download/a/b 0a/a a/stats a/notes b/c/d src/ours/a db/ours/a modules-2/a 1.0/a
    gradle-9-bin/bin/gradle ours/1.0/a install/a chromium-1/a artifacts/ours.zip files/ours/a/b.zip
    repo/ours/a repository/a db.db cache/repositories/ours/a b/ours/b/a
"""


@pytest.fixture
def full_home(home):
    fill(home, *CACHED, *CACHED_RECORDS, *PRECIOUS, *PRECIOUS_RECORDS)
    for name, text in (CACHED_RECORDS | PRECIOUS_RECORDS).items():
        (home / name).write_text(text)
    backdate(home)
    return home


@pytest.fixture
def pip_cache(home):
    fill(home / ".cache/pip", PIP_FILE)
    backdate(home / ".cache")
    return home / ".cache/pip"


def test_a_prune_takes_every_cache_and_nothing_beside_or_among_them(runner, full_home):
    (full_home / "go/pkg/mod/a.invalid/b@v1.0.0").chmod(0o555)
    before = files_in(full_home)
    assert states(KIND) == {row.name: "idle" for row in ROWS} | {"Playwright": "kept"}
    prune(KIND)
    assert files_in(full_home) == before - {*CACHED, *CACHED_RECORDS}
    assert states(KIND) == {"Playwright": "kept"}


def test_an_odd_file_hides_nothing_but_itself(runner, full_home):
    """One goes into each folder that holds a package or more."""
    above = {folder for name in CACHED for folder in Path(name).parents[1:-1]}
    odd = {f"{folder}/.DS_Store" for folder in (*above, ".yarn/berry/cache", ".cache/sccache/0/1")}
    fill(full_home, *odd, killed := ".yarn/berry/cache/b-npm-1.0.0-e82de630b8-10c0.zip-1f0c9a2b.tmp")
    backdate(full_home)
    prune(KIND)
    left = files_in(full_home)
    assert left & {*CACHED, killed} == {".cache/ccache/a/stats"}
    assert {".yarn/berry/cache/.DS_Store", ".cache/pip/http-v2/.DS_Store", *PRECIOUS} <= left


def test_a_projects_own_yarn_cache_stays(runner, home):
    fill(home / ".yarn/berry/cache", "a-npm-1.0.0-e82de630b8-10c0.zip", ".gitignore")
    assert not items(KIND)


@pytest.mark.parametrize("place", ["mount", "mount/runner", "mount/runner/work"])
def test_pnpms_store_is_found_in_any_folder_above_the_workspaces(make_runner, tmp_path, place):
    make_runner(work=tmp_path / "mount/runner/work")
    fill(store := tmp_path / place / ".pnpm-store", "v10/files/0a/b")
    backdate(store)
    prune(KIND)
    assert not files_in(store)


def test_playwrights_browsers_go_by_name_and_its_profiles_stay(runner, full_home):
    assert remove_by_name(full_home / ".cache/ms-playwright") == 0
    assert files_in(full_home / ".cache/ms-playwright") == {"mcp-chrome-1234567/Cookies"}


def test_a_cache_stays_while_a_job_of_its_user_runs(runner, pip_cache):
    runner.listen({})
    runner.start_job("acme/app")
    assert states(KIND) == {"pip": "in-use"}
    prune(KIND)
    assert remove_by_name(pip_cache) == 3
    assert files_in(pip_cache) == {PIP_FILE}
    runner.end_job()
    prune(KIND)
    assert not files_in(pip_cache)


def test_a_daemon_keeps_only_the_cache_that_it_has_open(runner, home, pip_cache):
    fill(home, journal := ".gradle/caches/journal-1/file-access.bin")
    backdate(home / ".gradle")
    with held_open(home / journal):
        prune(KIND)
        assert states(KIND) == {"Gradle": "in-use"}


def test_reading_a_cache_is_a_use_and_our_own_look_is_none(runner, full_home):
    read = full_home / ".cache/pip" / PIP_FILE
    os.utime(read, (time.time(), read.stat().st_mtime))
    last_week = format_time(time.time() - 7 * DAY)
    assert [name for name, item in items(KIND).items() if item["last_accessed"] > last_week] == ["pip"]


def test_a_cache_is_followed_to_another_folder_by_a_link_or_a_variable(runner, home, tmp_path):
    fill(tmp_path / "big", f"cache/pip/{PIP_FILE}", "npm/_cacache/index-v5/a", "objects/a/stats")
    backdate(tmp_path / "big")
    (home / ".cache").symlink_to(tmp_path / "big/cache")
    (runner.directory / ".env").write_text(f"npm_config_cache={tmp_path}/big/npm\n")
    runner.listen({"CCACHE_DIR": f"{tmp_path}/big/objects"})
    prune(KIND)
    assert not files_in(tmp_path / "big")
    assert (home / ".cache").is_dir()


def test_a_link_or_a_variable_leads_to_nothing_but_a_cache(runner, home, tmp_path):
    fill(data := tmp_path / "data", *LOOKALIKES.split())
    backdate(data)
    names = {place.partition("/")[0][1:] for row in ROWS for place in row.places.split()}
    env = "".join(f"{name}={data}\n" for name in names) + f"MAVEN_OPTS=-Dmaven.repo.local={data}\n"
    (runner.directory / ".env").write_text(env + "CARGO_HOME=data\nGRADLE_USER_HOME=/a\x01\n")
    for link in (".cargo/registry", ".gradle/caches", ".gradle/wrapper/dists", ".cache/bazel"):
        (home / link).parent.mkdir(parents=True, exist_ok=True)
        (home / link).symlink_to(data)
    assert not items(KIND)
    prune(KIND)
    assert files_in(data) == set(LOOKALIKES.split())


def test_links_inside_a_cache_are_not_followed(runner, pip_cache, tmp_path):
    fill(data := tmp_path / "data", "0a/ours.whl")
    (pip_cache / "wheels").symlink_to(data)
    (pip_cache / "http-v2/a/link").symlink_to(data)
    backdate(pip_cache)
    prune(KIND)
    assert not (pip_cache / "http-v2").exists()
    assert files_in(data) == {"0a/ours.whl"}


def test_a_cache_that_an_installed_program_runs_from_is_kept(runner, home):
    fill(home, program := f".npm/_npx/{HASH}/node_modules/.bin/linter")
    backdate(home / ".npm")
    (home / ".local/bin").mkdir(parents=True)
    (home / ".local/bin/linter").symlink_to(home / program)
    prune(KIND)
    assert ".local/bin/linter" in items(KIND)["npm"]["reason"]


def test_programs_beside_a_cache_dont_keep_it(runner, home):
    fill(home, ".npm/bin/linter", ".npm/_cacache/index-v5/a")
    (runner.directory / ".path").write_text(f"{home}/.npm/bin:/usr/bin\n")
    assert states(KIND) == {"npm": "idle"}


@needs_root
def test_a_strangers_cache_is_not_taken_for_the_runners(runner, home, tmp_path):
    fill(theirs := tmp_path / "theirs", f"pip/{PIP_FILE}")
    os.chown(theirs / "pip", 54329, 54329)
    (home / ".cache").symlink_to(theirs)
    assert not items(KIND)


@needs_root
def test_each_users_jobs_keep_their_own_caches_and_those_that_they_share(make_runner, tmp_path):
    runners = {}
    for uid in (54321, 54322):
        runners[uid] = runner = make_runner(folder=(home := tmp_path / str(uid)), user=uid)
        fill(home, "go/pkg/mod/cache/download/a.invalid/list", "go/pkg/mod/a.invalid/b@v1.0.0/go.mod")
        (home / "go/pkg/mod/a.invalid/b@v1.0.0").chmod(0o555)
        backdate(home)
        runner.give(home)
        runner.listen({"HOME": str(home), "CCACHE_DIR": str(tmp_path / "shared")})
    fill(tmp_path / "shared", "a/stats")
    backdate(tmp_path / "shared")
    runners[54321].give(tmp_path / "shared")
    runners[54322].start_job("acme/app")
    prune(KIND)
    assert not files_in(tmp_path / "54321/go")
    assert states(KIND) == {"ccache, uid 54321": "in-use", "Go modules, uid 54322": "in-use"}
