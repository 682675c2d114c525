import io
import os
import shutil
import subprocess
import tarfile
import time

import pytest

from tests.support.clones import files_of
from tests.support.machine import refcache
from tests.support.repos import git

TARBALL = "/api/repos/acme/app/tarball"


@pytest.fixture
def without_git(server, other_server, repo, ws, tmp_path):
    """Runs checkout with no git on PATH. The stand-in for the REST API redirects to another server."""
    archive = subprocess.check_output(
        ["git", "-C", repo.path, "archive", "--format=tar.gz", "--prefix=acme-app-1/", "main"]
    )
    for path in (TARBALL, f"{TARBALL}/main"):
        server.routes[path] = lambda _: (302, {"Location": f"{other_server.url}/signed"}, b"")
    server.routes[f"{TARBALL}/nope"] = lambda _: (404, {}, b'{"message": "Not Found"}')
    other_server.routes["/signed"] = lambda _: (200, {}, archive)
    ws.mkdir()
    (ws / "old").write_text("old")
    (tmp_path / "bin").mkdir()
    env = {
        "PATH": str(tmp_path / "bin"),
        "GITHUB_SERVER_URL": server.url,
        "GITHUB_API_URL": f"{server.url}/api",
        "REFCACHE_TOKEN": "s3cret-token",
    }
    return lambda *args, status=0: refcache(
        "checkout", "acme/app", "--workspace", ws, *args, env=env, status=status
    )


@pytest.mark.parametrize("ref", [(), ("--ref", "main")])
def test_the_archive_is_unpacked_and_the_token_stays_with_the_api(
    without_git, server, other_server, repo, ws, tmp_path, ref
):
    result = without_git(*ref, "--json").json
    assert (result["commit"], result["cache"], result["mirror"]) == (repo.rev(), "bypassed", None)
    assert [headers for _, _, headers in server.requests + other_server.requests] == [
        ["Bearer s3cret-token"],
        [],
    ]
    git(tmp_path, "clone", repo.path, "fresh")
    shutil.rmtree(tmp_path / "fresh/.git")
    assert files_of(ws) == files_of(tmp_path / "fresh")


@pytest.mark.parametrize("option", [("--lfs",), ("--submodules", "true"), ("--ssh-key-file", "ws/old")])
def test_what_needs_git_is_an_error(without_git, option):
    assert "can't be used without git" in without_git(*option, status=2).stderr


def test_errors_say_which_and_keep_the_old_files(without_git, server, other_server, ws):
    assert "not found (HTTP 404)" in without_git("--ref", "nope", status=1).stderr
    server.fail_with = [401]
    assert "refused access (HTTP 401)" in without_git(status=1).stderr
    other_server.routes["/signed"] = lambda _: (200, {}, b"\x1f\x8b junk")
    assert "archive is damaged" in without_git(status=1).stderr
    limit = {"x-ratelimit-remaining": "0", "x-ratelimit-reset": int(time.time()) + 3000}
    server.routes[TARBALL] = lambda _: (403, limit, b"")
    assert "rate limit" in without_git(status=1).stderr
    assert os.listdir(ws) == ["old"]


def test_a_short_rate_limit_and_a_server_error_are_waited_out(without_git, server, ws):
    redirect = server.routes[TARBALL](None)
    answers = [(429, {"retry-after": "0"}, b""), (502, {}, b""), redirect]
    server.routes[TARBALL] = lambda _: answers.pop(0)
    without_git()
    assert (ws / "README").exists()


@pytest.mark.parametrize(
    "members",
    [
        [("top/../../escaped", None)],
        [("/top/escaped", None)],
        [("top/link", ".."), ("top/link/escaped", None)],
        [("top/.git/config", None)],
    ],
)
def test_nothing_is_extracted_outside_the_path(without_git, other_server, ws, tmp_path, members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, link in members:
            info = tarfile.TarInfo(name)
            if link:
                info.type, info.linkname = tarfile.SYMTYPE, link
            archive.addfile(info)
    other_server.routes["/signed"] = lambda _: (200, {}, buffer.getvalue())
    assert "unsafe entry" in without_git(status=1).stderr
    assert list(tmp_path.rglob("escaped")) == []
    assert os.listdir(ws) == ["old"]
