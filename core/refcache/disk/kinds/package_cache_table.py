"""The package caches that we know: a row for each folder."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from refcache.base.reasons import Reason
from refcache.disk.kinds import package_cache_layouts as layouts

DOWNLOADS = "Jobs download what they need again."
COMPILES = "The next job compiles from scratch."
_BOTH = "Jobs download and build from scratch."

# The base folders that several of the places below start from, with their locations on Linux and macOS.
_BASES = {
    "$cache": ("$XDG_CACHE_HOME", "$HOME/.cache", "$HOME/Library/Caches"),
    "$data": ("$XDG_DATA_HOME", "$HOME/.local/share"),
    "$cargo": ("$CARGO_HOME", "$HOME/.cargo"),
    "$conan": ("$CONAN_HOME", "$HOME/.conan2"),
    "$gradle": ("$GRADLE_USER_HOME", "$HOME/.gradle"),
}


class Row(NamedTuple):
    name: str
    places: str  # we look in all of them, since a job may set or unset a variable, and old caches stay behind
    layout: layouts.Layout
    cost: str = DOWNLOADS
    kept: Reason | None = None
    has_many_parts: bool = False  # listing the parts means reading every package
    links_workspaces: bool = False  # each build links its workspace into the cache anew
    above_work: str = ""  # the name of a folder that the tool may also make in any folder above a workspace
    server: str = ""  # a program that keeps an index of the cache in memory, with no file open

    def folders(self, variables: Mapping[str, str]) -> Iterator[Path]:
        for place in self.places.split():
            base, _, below = place.partition("/")
            for start in _BASES.get(base, (base,)):
                name, _, middle = start[1:].partition("/")
                # Skip a relative path, since we don't know which job's folder it is relative to.
                if os.path.isabs(value := _value(name, variables)) and "\0" not in value:
                    yield Path(value, middle, below)


def _value(name: str, variables: Mapping[str, str]) -> str:
    if name == "maven.repo.local":
        options = f"{variables.get('MAVEN_ARGS', '')} {variables.get('MAVEN_OPTS', '')}"
        option = re.search(r"-Dmaven\.repo\.local=(\S+)", options)
        return option[1].strip("\"'") if option else ""
    if name == "GOPATH":
        return variables.get(name, "").partition(":")[0]
    if name.islower():
        # npm and pnpm read their settings' variables in either case.
        return variables.get(name) or variables.get(name.upper(), "")
    return variables.get(name, "")


ROWS = (
    Row("pip", "$PIP_CACHE_DIR $cache/pip", layouts.pip),
    Row("uv", "$UV_CACHE_DIR $cache/uv", layouts.uv),
    Row("npm", "$npm_config_cache $HOME/.npm", layouts.npm),
    Row("Yarn 1", "$YARN_CACHE_FOLDER $cache/yarn $HOME/Library/Caches/Yarn", layouts.yarn_1),
    Row("Yarn", "$YARN_GLOBAL_FOLDER $XDG_DATA_HOME/yarn/berry $HOME/.yarn/berry", layouts.yarn),
    Row(
        "pnpm",
        "$npm_config_store_dir $pnpm_config_store_dir $PNPM_HOME/store $data/pnpm/store"
        " $HOME/Library/pnpm/store $HOME/.pnpm-store",
        layouts.pnpm,
        # pnpm needs hard links. If the home is on another mount, it puts its store in the highest folder that
        # it can write.
        above_work=".pnpm-store",
    ),
    Row("Go builds", "$GOCACHE $cache/go-build", layouts.go_builds, COMPILES),
    Row("Go modules", "$GOMODCACHE $GOPATH/pkg/mod $HOME/go/pkg/mod", layouts.go_modules),
    Row("Cargo", "$cargo/registry", layouts.cargo),
    Row("Cargo git", "$cargo/git", layouts.cargo),
    Row("Gradle", "$gradle/caches", layouts.gradle, _BOTH),
    Row("Gradle wrapper", "$gradle/wrapper/dists", layouts.gradle_wrapper, "gradlew downloads Gradle again."),
    Row("Maven", "$maven.repo.local $HOME/.m2/repository", layouts.maven, has_many_parts=True),
    Row("NuGet", "$NUGET_PACKAGES $HOME/.nuget/packages", layouts.nuget, has_many_parts=True),
    Row(
        "NuGet downloads",
        "$NUGET_HTTP_CACHE_PATH $data/NuGet/http-cache $data/NuGet/v3-cache",
        layouts.nuget_downloads,
    ),
    Row("ccache", "$CCACHE_DIR $HOME/.ccache $cache/ccache", layouts.ccache, COMPILES),
    Row(
        "sccache",
        "$SCCACHE_DIR $cache/sccache $HOME/Library/Caches/Mozilla.sccache",
        layouts.sccache,
        COMPILES,
        server="sccache",
    ),
    Row("Poetry", "$POETRY_CACHE_DIR $cache/pypoetry", layouts.poetry),
    Row("pre-commit", "$PRE_COMMIT_HOME $cache/pre-commit", layouts.pre_commit),
    Row(
        "Composer",
        "$COMPOSER_CACHE_DIR $COMPOSER_HOME/cache $cache/composer $HOME/.composer/cache",
        layouts.composer,
    ),
    Row("Conan", "$conan/p", layouts.conan, "Conan fetches a package's sources again if it has to build it."),
    Row("Bazel", "$cache/bazel", layouts.bazel, _BOTH, links_workspaces=True),
    # setup-bazel chooses these three.
    Row("Bazel output", "$HOME/.bazel", layouts.bazel_output_base, _BOTH, links_workspaces=True),
    Row("Bazel disk cache", "$HOME/.cache/bazel-disk", layouts.bazel_disk_cache, COMPILES),
    Row("Bazel downloads", "$HOME/.cache/bazel-repo", layouts.bazel_downloads),
    Row(
        "Playwright",
        "$PLAYWRIGHT_BROWSERS_PATH $cache/ms-playwright",
        layouts.playwright,
        "A job that doesn't run `playwright install` fails until someone does.",
        Reason.kept("only `playwright install` brings it back", by_name=True),
    ),
)
