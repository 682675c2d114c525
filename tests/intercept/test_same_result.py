"""Git's result is what it would be without refcache: refs, objects, depth, config and exit status."""

import json
import random
import shutil
import sys

import pytest

from tests.support.chance import seeds
from tests.support.intercepting import shell, wait_for_fillers
from tests.support.machine import needs_git, needs_lfs
from tests.support.repos import Upstream, configure, git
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
    "deeper": "git clone --depth 1 {url} r && git -C r fetch --depth 2",
    "tags-followed": INIT + "git fetch origin main:refs/remotes/origin/main",
    "blobless": "git clone --filter=blob:none {url} r && git -C r diff --stat v1 origin/feature",
    "treeless": "git clone --filter=tree:0 --depth 2 {url} r && git -C r log --format=%s --stat",
    "bare": "git clone --bare {url} r",
}


@pytest.mark.parametrize("case", SERVED)
def test_a_warm_fetch_is_the_same_and_downloads_no_pack(repo, cache, both, case):
    old = repo.rev()
    repo.commit()
    cache.warm([repo.url])
    ours = both(SERVED[case].format(url=repo.url, old=old))
    assert (ours.returncode, ours.packs) == (0, 0)
    assert cache.stats().total.hits >= 1


def test_the_mirror_fetches_only_what_is_new_and_only_once(repo, cache, server, both, variables, tmp_path):
    repo.commit({"bulk": random.Random(0).randbytes(500_000)})
    cache.warm([repo.url])
    both(f"git clone --depth 1 {repo.url} r")
    repo.tag("v2", repo.commit())
    assert both("git -C r pull --ff-only -q").packs == 1
    assert server.bytes_sent < 20_000
    assert both(f"git clone --mirror {repo.url} m", ["m"]).packs == 1  # the pull request's commit
    assert both(f"git clone --mirror {repo.url} again", ["again"]).packs == 0
    assert both("git -C r fetch --depth 1 origin feature").packs == 0
    assert max(pack.stat().st_size for pack in tmp_path.glob("ours/r/.git/objects/pack/*.pack")) > 500_000
    assert sum(pack.stat().st_size for pack in tmp_path.glob("ours/r/.git/objects/pack/*.pack")) < 600_000


def test_tags_are_the_servers_and_not_the_mirrors(repo, cache, both):
    repo.tag("withdrawn")
    cache.warm([repo.url])
    repo.delete("refs/tags/withdrawn")
    repo.tag("new")
    both(f"git clone --depth 1 {repo.url} r")


@pytest.mark.parametrize("seed", seeds(4))
def test_any_sequence_of_pushes_and_fetches_ends_the_same(repo, cache, both, seed):
    chance = random.Random(seed)

    def branch():
        return chance.choice(["main", "feature"])

    changes = [
        lambda: repo.commit(on=branch()),
        lambda: repo.commit({f"f{chance.randrange(3)}": chance.randbytes(300)}, on=branch(), merge=branch()),
        lambda: repo.commit(on="feature", parent="light"),
        lambda: repo.tag(
            chance.choice(["v2", "v3"]), branch() + chance.choice(["", "~1"]), chance.random() < 0.7
        ),
        lambda: repo.delete("refs/tags/v2"),
        lambda: repo.commit(on="refs/pull/7/merge", parent=branch()),
        lambda: cache.warm([repo.url]),
    ]
    clones = [
        "",
        "--depth 1",
        "--depth 3 --no-single-branch",
        "--filter=blob:none",
        "--no-tags",
        "-b v1",
        "-b no",
    ]
    fetches = [
        "fetch",
        "fetch --prune --prune-tags --force",
        "fetch --tags",
        "fetch --depth 1",
        "fetch --deepen 1",
        "fetch --unshallow",
        "fetch --shallow-since=@1700000250",
        "fetch --shallow-exclude=light",
        "fetch origin +refs/pull/7/merge:refs/pr",
        "fetch --depth 2 origin {sha}",
        "fetch origin " + "1" * 40,
        "pull --ff-only -q",
        "log -p --all --format=%s",
    ]
    cache.warm([repo.url])
    for number in range(9):
        for change in chance.choices(changes, k=2):
            change()
        if number % 5 == 0:
            line = f"rm -rf r; git clone {chance.choice(clones)} {repo.url} r"
        else:
            line = f"cd r && git {chance.choice(fetches).format(sha=repo.rev(branch() + '~1'))}"
        print(line)
        both(line)


@pytest.mark.slow
def test_nested_submodules_are_served(repo, make_repo, cache, both):
    leaf, lib = make_repo("acme/leaf"), make_repo("acme/lib")
    lib.set_submodules({"leaf": ("../leaf", leaf.rev())})
    repo.set_submodules({"lib": ("../lib", lib.rev())})
    lib.commit()
    line = f"rm -rf r; git clone -q {repo.url} r && git -C r submodule -q update --init --recursive --depth 1"
    assert both(line, ["r", "r/lib", "r/lib/leaf"]).packs >= 3
    wait_for_fillers(cache.path)
    assert both(line, ["r", "r/lib", "r/lib/leaf"]).packs == 0


def test_an_empty_repository_and_a_missing_one_get_no_mirror(server, cache, both):
    empty = Upstream(server.root / "empty.git", f"{server.url}/empty")
    assert both(f"git clone {empty.url} r").returncode == 0
    assert both(f"git clone {server.url}/missing m", ["m"]).returncode == 128
    wait_for_fillers(cache.path)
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
    assert (both(f"git clone {repo.url} r", before=reset).returncode == 0) == old_commit_survives


def test_https_with_a_private_ca_from_the_jobs_own_config(repo, server, cache, variables, tmp_path):
    private = GitServer(server.root, tls=make_certificate(tmp_path))
    line = f"rm -rf r; git clone -c http.sslCAInfo={tmp_path}/server.pem {private.url}/acme/app r"
    try:
        for packs in (2, 0):  # the job's own and the filler's, and then none
            private.reset_counts()
            assert shell(line, tmp_path, variables).returncode == 0
            wait_for_fillers(cache.path)
            assert private.packs_sent == packs
        assert shell(f"git clone {private.url}/acme/app untrusted", tmp_path, variables).returncode == 128
    finally:
        private.close()


def test_a_proxy_and_a_rewrite_carry_the_mirrors_fetches_too(repo, server, cache, both):
    configure("url.http://forge.invalid/acme/.insteadOf", "http://forge.invalid/")  # matches its own result
    line = f"rm -rf r; git clone -c remote.origin.proxy={server.url} http://forge.invalid/app r"
    both(line)
    wait_for_fillers(cache.path)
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
    assert both(f"git {'-c protocol.version=0' * (kind == 'v0 client')} clone {url} r").returncode == 0


def test_pushes_and_listings_pass_through(repo, cache, both):
    cache.warm([repo.url])
    both(f"git clone {repo.url} r && git -C r commit -q --allow-empty -m mine")
    assert (
        both("git -C r push --porcelain origin HEAD:pushed", before=lambda: repo.delete("pushed")).returncode
        == 0
    )
    assert repo.git("log", "-1", "--format=%s", "pushed") == "mine"
    assert both("git -C r push --porcelain origin v1:refs/heads/main").returncode == 1
    assert "refs/pull/7/merge" in both(f"git ls-remote {repo.url}").stdout


@needs_lfs
def test_lfs_passes_through(make_repo, server, cache, both, tmp_path):
    assets = make_repo(
        "acme/assets", {".gitattributes": "*.bin filter=lfs", "a.bin": server.lfs_pointer(b"a")}
    )
    cache.warm([assets.url])
    git(tmp_path, "lfs", "install", "--skip-repo")
    assert both(f"git clone {assets.url} r && cat r/a.bin").stdout == "a"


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
