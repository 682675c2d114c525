"""Git's result is what it would be without refcache: refs, objects, depth, config and exit status."""

import json
import shutil
import sys

import pytest

from tests.support.intercepting import shell
from tests.support.machine import needs_git, refcache
from tests.support.repos import Upstream, configure
from tests.support.server import GitServer, make_certificate

pytestmark = needs_git(2, 26)  # from which protocol version 2 is the default
INIT = "git init -q r && cd r && git remote add origin {url} && "
SERVED = {
    "clone": "git clone {url} r",
    "branch": "git clone --single-branch -b feature {url} r",
    "tag": "git clone --depth 1 -b v1 {url} r",
    "depth": "git clone --depth 2 {url} r",
    "sha": INIT
    + "git fetch --no-tags --depth=1 origin +{old}:refs/remotes/origin/main && git checkout -q {old}",
    "since": "git clone --shallow-since=@1700000150 {url} r",
    "unshallow": "git clone --depth 1 {url} r && git -C r fetch --unshallow",
    "exclude": "git clone --shallow-exclude=light {url} r",
    "no-tags": "git clone --depth 1 --no-tags -b feature {url} r",
    "sparse": "git clone --depth 1 --filter=blob:none --sparse {url} r",
    "tags-followed": INIT + "git fetch origin main:refs/remotes/origin/main",
    "blobless": "git clone --filter=blob:none {url} r && git -C r diff --stat v1 origin/feature",
    "treeless": "git clone --filter=tree:0 --depth 2 {url} r && git -C r log --format=%s --stat",
    "bare": "git clone --bare {url} r",
}


@pytest.mark.parametrize("case", SERVED)
def test_a_fetch_from_a_mirror_is_the_same(repo, cache, both, case):
    old = repo.rev()
    repo.commit()
    cache.warm([repo.url])
    ours = both(SERVED[case].format(url=repo.url, old=old))
    assert (ours.returncode, set(ours.outcomes)) == (0, {"hit"})
    # These go on with commands that the cache leaves alone, or get a commit for the sake of its tags.
    assert ours.packs == 0 or case in ("unshallow", "blobless", "treeless", "no-tags")


@pytest.mark.parametrize("case", [case for case in SERVED if case != "treeless"])
@pytest.mark.slow
def test_a_fetch_from_a_mirror_that_is_behind_is_the_same(repo, cache, both, case):
    cache.warm([repo.url])
    old = repo.commit()
    repo.tag("v1", repo.commit(on="feature"))
    repo.commit()
    ours = both(SERVED[case].format(url=repo.url, old=old))
    assert (ours.returncode, ours.outcomes[0]) == (0, "updated")


@pytest.mark.parametrize("options", ["--depth 1", "--depth 2", "--single-branch"])
def test_tags_are_the_servers_and_not_the_caches(repo, cache, both, options):
    repo.tag("withdrawn")
    both(line := f"rm -rf r; git clone {options} {repo.url} r", look_at=())
    repo.delete("refs/tags/withdrawn")
    repo.tag("new")
    assert both(line).outcomes in (["hit"], ["updated"])


def test_a_new_tag_on_the_last_commit_of_a_depth_makes_it_no_deeper(repo, both):
    repo.commit()
    both(line := f"rm -rf r; git clone --depth 2 {repo.url} r", look_at=())
    repo.tag("new", "main~1")
    assert both(line).outcomes == ["updated"]


@pytest.mark.slow
def test_nested_submodules_are_served(repo, make_repo, cache, both):
    leaf, lib = make_repo("acme/leaf"), make_repo("acme/lib")
    lib.set_submodules({"leaf": ("../leaf", leaf.rev())})
    repo.set_submodules({"lib": ("../lib", lib.rev())})
    lib.commit()
    line = f"rm -rf r; git clone -q {repo.url} r && git -C r submodule -q update --init --recursive --depth 1"
    assert both(line, ["r", "r/lib", "r/lib/leaf"]).outcomes == ["miss"] * 3
    assert both(line, ["r", "r/lib", "r/lib/leaf"]).outcomes == ["hit"] * 3


def test_an_empty_repository_and_a_missing_one_get_no_mirror(server, cache, both):
    empty = Upstream(server.root / "empty.git", f"{server.url}/empty")
    assert both(f"git clone {empty.url} r").returncode == 0
    assert both(f"git clone {server.url}/missing m", ["m"]).returncode == 128
    assert cache.entries() == []


@needs_git(2, 29)
def test_sha256_is_served(make_repo, cache, both):
    repo = make_repo("acme/modern", sha256=True)
    repo.tag("v1")
    cache.warm([repo.url])
    assert both(f"git clone --depth 1 {repo.url} r").packs == 0


@pytest.mark.parametrize("old_commit_survives", [True, False])
def test_a_force_push_between_listing_and_fetching(repo, server, cache, both, old_commit_survives):
    listed = repo.commit()
    cache.warm([repo.url])
    forced = repo.commit(on="rewritten", parent="light")
    shutil.copytree(repo.path, saved := repo.path.with_name("saved"))

    def force_push(request):
        if b"command=fetch" in request.body and repo.rev() == listed:
            repo.git("update-ref", "refs/heads/main", forced)
            if not old_commit_survives:
                repo.git("gc", "--prune=now")

    def reset():
        shutil.rmtree(repo.path)
        shutil.copytree(saved, repo.path)

    server.before_request = force_push
    ours = both(f"git clone {repo.url} r", before=reset)
    assert (ours.returncode, ours.outcomes) == (
        (0, ["updated"]) if old_commit_survives else (128, ["failed"])
    )


def test_https_with_a_private_ca_from_the_jobs_own_config(repo, server, cache, variables, tmp_path):
    private = GitServer(server.root, tls=make_certificate(tmp_path))
    line = f"rm -rf r; git clone -c http.sslCAInfo={tmp_path}/server.pem {private.url}/acme/app r"
    try:
        for packs in (1, 0):
            private.reset_counts()
            assert shell(line, tmp_path, variables).returncode == 0
            assert private.packs_sent == packs
        assert shell(f"git clone {private.url}/acme/app untrusted", tmp_path, variables).returncode == 128
    finally:
        private.close()


def test_a_proxy_and_a_rewrite_are_the_jobs_own(repo, server, cache, both):
    configure("url.http://forge.invalid/acme/.insteadOf", "http://forge.invalid/")  # matches its own result
    line = f"rm -rf r; git clone -c remote.origin.proxy={server.url} http://forge.invalid/app r"
    both(line)
    repo.commit()
    both(line)
    assert (cache.stats().total.updates, cache.entries()[0].url) == (1, "http://forge.invalid/acme/app")


@pytest.mark.parametrize("kind", ["v0", "v0 client", "dumb", "redirect"])
def test_other_protocols_pass_through(repo, server, cache, both, kind):
    cache.warm([repo.url])
    repo.git("update-server-info")
    server.protocol_v2, server.dumb = kind != "v0", kind == "dumb"
    listing = "/info/refs?service=git-upload-pack"
    server.routes[f"/moved{listing}"] = lambda _: (301, {"Location": repo.url + listing})
    url = f"{server.url}/moved" if kind == "redirect" else repo.url
    ours = both(f"git {'-c protocol.version=0' * (kind == 'v0 client')} clone {url} r")
    assert (ours.returncode, ours.outcomes) == (0, ["miss"] if kind == "redirect" else [])


def test_pushes_and_listings_pass_through(repo, cache, variables, both):
    cache.warm([repo.url])
    assert both(f"git clone {repo.url} r && git -C r commit -q --allow-empty -m mine").outcomes == ["hit"]
    variables |= refcache("env", "--json").json  # as release 0.2 set runners up: these start the relay too
    assert (
        both("git -C r push --porcelain origin HEAD:pushed", before=lambda: repo.delete("pushed")).returncode
        == 0
    )
    assert repo.git("log", "-1", "--format=%s", "pushed") == "mine"
    assert both("git -C r push --porcelain origin v1:refs/heads/main").returncode == 1
    assert "refs/pull/7/merge" in both(f"git ls-remote {repo.url}").stdout


BACKEND = """
import zipfile
def build_wheel(folder, *_, **__):
    name = "tool-1-py3-none-any.whl"
    with zipfile.ZipFile(f"{folder}/{name}", "w") as wheel:
        wheel.writestr("tool.py", "works")
        wheel.writestr("tool-1.dist-info/METADATA", "Metadata-Version: 2.1\\nName: tool\\nVersion: 1\\n")
        wheel.writestr("tool-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\n")
        wheel.writestr("tool-1.dist-info/RECORD", "")
    return name
"""


@pytest.mark.slow
def test_pip_installs_a_git_url_from_the_cache(make_repo, server, cache, variables, tmp_path):
    project = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
    tool = make_repo("acme/tool", {"pyproject.toml": project, "backend.py": BACKEND})
    cache.warm([tool.url])
    server.reset_counts()
    options = "--no-index --no-build-isolation --disable-pip-version-check --target site"
    ran = shell(f"{sys.executable} -m pip install {options} git+{tool.url}@main", tmp_path, variables)
    assert (ran.returncode, server.packs_sent) == (0, 0), ran.stderr
    assert (tmp_path / "site/tool.py").read_text() == "works"


@pytest.mark.skipif(not shutil.which("npm"), reason="needs the npm package")
@pytest.mark.slow
def test_npm_installs_a_git_url_from_the_cache(make_repo, server, cache, variables, tmp_path):
    tool = make_repo("acme/tool", {"package.json": json.dumps({"name": "tool", "version": "1.0.0"})})
    cache.warm([tool.url])
    server.reset_counts()
    options = "--registry http://127.0.0.1:1 --no-audit --no-fund --no-update-notifier --prefix ."
    ran = shell(f"npm install {options} git+{tool.url}", tmp_path / "project", variables)
    assert (ran.returncode, server.packs_sent) == (0, 0), ran.stderr
    assert (tmp_path / "project/node_modules/tool/README").read_text() == "acme/tool"


def test_jgit_is_not_asked_to_deepen_the_shallow_copy_for_new_branches(make_repo, server, both):
    """It would leave out a wanted commit that lies behind a shallow one with the same date."""
    repo = make_repo("acme/gerrit", bulk=200_000)
    lines = ("version 2", "agent=JGit/v7.8.0", "ls-refs", "fetch=shallow")
    greeting = b"".join(b"%04x%s\n" % (len(line) + 5, line.encode()) for line in lines) + b"0000"
    headers = {"Content-Type": "application/x-git-upload-pack-advertisement"}
    server.routes["/acme/gerrit/info/refs?service=git-upload-pack"] = lambda _: (200, headers, greeting)
    for _ in range(3):
        repo.commit()
    both(f"git clone --depth 1 {repo.url} first", look_at=())
    repo.git("branch", "old", "main~2")
    server.gate = lambda request: b"shallow " in request.body and 500
    ours = both(f"git clone --depth 20 --no-single-branch {repo.url} r")
    assert ours.outcomes == ["updated"] and ours.downloaded < 10_000
