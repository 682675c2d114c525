"""Git's configuration belongs to the machine. Plain git on the same machine gives the right value."""

import os
import shutil

import pytest

from refcache import Cache, Credentials, GitError, InputError, RefcacheError
from tests.support.clones import assert_equals_fresh_clone, files_of
from tests.support.machine import needs_git, needs_lfs, script
from tests.support.repos import configure, git

pytestmark = pytest.mark.slow
TOKEN = "s3cret-token"
HELPER = f"!echo username=u; echo password={TOKEN} #"


@pytest.fixture
def with_token(cache, server):
    server.token = TOKEN
    return Cache(cache.path, credentials=Credentials(token=TOKEN, server_url=server.url))


@pytest.fixture
def lib(make_repo):
    return make_repo("acme/lib")


def include_if(tmp_path, condition, *pairs):
    for key, value in zip(pairs[::2], pairs[1::2], strict=True):
        git(tmp_path, "config", "--file", tmp_path / "included", "--add", key, value)
    configure(f"includeIf.{condition}.path", tmp_path / "included")


def by_count(patch, tmp_path):
    for name, value in {"COUNT": "1", "KEY_0": "core.autocrlf", "VALUE_0": "true"}.items():
        patch.setenv(f"GIT_CONFIG_{name}", value)


def by_file(variable, text):
    def apply(patch, tmp_path):
        (tmp_path / "attributes").write_text("*.txt eol=crlf filter=loud\n")
        (tmp_path / "template/info").mkdir(parents=True)
        shutil.copy(tmp_path / "attributes", tmp_path / "template/info")
        (tmp_path / "crlf").write_text("[core]\nautocrlf = true\n")
        (tmp_path / "settings").write_text(text.format(tmp_path))
        patch.setenv(variable, str(tmp_path / "settings"))
        patch.delenv("GIT_CONFIG_NOSYSTEM")
        patch.setenv("GIT_CONFIG_SYSTEM", os.environ.get("GIT_CONFIG_SYSTEM", os.devnull))

    return apply


WAYS_TO_CRLF = {
    "count": by_count,
    "parameters": lambda patch, _: patch.setenv("GIT_CONFIG_PARAMETERS", "'core.autocrlf=true'"),
    "system": by_file("GIT_CONFIG_SYSTEM", "[core]\nautocrlf\n"),
    "include": by_file("GIT_CONFIG_GLOBAL", "[include]\npath = {}/crlf\n"),
    "include-if": by_file("GIT_CONFIG_GLOBAL", '[includeIf "gitdir:{0}/ws/"]\npath = {0}/crlf\n'),
    "attributes-file": by_file("GIT_CONFIG_GLOBAL", "[core]\nattributesFile = {}/attributes\n"),
    "template": by_file("GIT_CONFIG_GLOBAL", "[init]\ntemplateDir = {}/template\n"),
}


@needs_git(2, 32)
@pytest.mark.parametrize("way", WAYS_TO_CRLF)
def test_what_decided_the_last_jobs_files_ends_with_it(repo, checkout, ws, tmp_path, monkeypatch, way):
    repo.commit({"lines.txt": "one\n"})
    with monkeypatch.context() as patch:
        WAYS_TO_CRLF[way](patch, tmp_path)
        checkout(repo)
    assert (ws / "lines.txt").read_bytes() == b"one\r\n"
    for saved in ws.glob(".git/refcache/index-*"):
        os.utime(saved, (2**31 - 1,) * 2)  # as if the job ran long, so that git trusts file times
    checkout(repo)
    assert_equals_fresh_clone(ws, repo.url)


def test_a_filter_that_writes_something_else_today_runs_again(repo, checkout, ws, monkeypatch):
    repo.commit({".gitattributes": "*.txt filter=stamp", "stamped.txt": "@\n"})
    configure("filter.stamp.smudge", 'sed "s/@/$STAMP/"', "filter.stamp.clean", "sed s/.*/@/")
    for stamp in "12":
        monkeypatch.setenv("STAMP", stamp)
        checkout(repo)
        assert (ws / "stamped.txt").read_text() == f"{stamp}\n"


def test_the_login_may_come_from_askpass(repo, server, checkout, tmp_path, monkeypatch):
    server.token = TOKEN
    script(tmp_path / "askpass", f"echo {TOKEN}")
    monkeypatch.setenv("GIT_ASKPASS", "./askpass")
    assert checkout(repo).commit == repo.rev()


@pytest.mark.parametrize(
    ("use_cache", "condition"),
    [
        (True, "gitdir:{ws}/"),
        (True, "gitdir:{ws}/.git"),
        (True, "gitdir:{tmp}/"),
        (True, "hasconfig:remote.*.url:{url}"),
        (False, "gitdir:{ws}/"),
    ],
)
def test_a_conditional_helper_logs_in_every_time(repo, server, checkout, ws, tmp_path, use_cache, condition):
    server.token = TOKEN
    include_if(tmp_path, condition.format(ws=ws, tmp=tmp_path, url=repo.url), "credential.helper", HELPER)
    for _ in range(2):
        commit = repo.commit()
        result = checkout(repo, use_cache=use_cache)
        assert (result.commit, result.cache == "bypassed") == (commit, not use_cache)


def test_a_login_for_the_caches_folder_is_not_the_jobs(repo, server, cache, checkout, tmp_path):
    server.token = TOKEN
    include_if(tmp_path, f"gitdir:{cache.path}/", "credential.helper", HELPER)
    assert [cache.warm([repo.url])[0].cache for _ in range(2)] == ["miss", "hit"]
    with pytest.raises(GitError, match="refused access"):
        checkout(repo)


@pytest.mark.parametrize("scope", ["http", "http.{}/", "http.{}/acme"])
@pytest.mark.parametrize("conditional", [False, True])
def test_a_token_replaces_only_the_authorization_header(
    repo, server, with_token, checkout, ws, tmp_path, scope, conditional
):
    server.gate = lambda request: request.headers.get_all("X-Gateway") != ["open"] and 403
    key = f"{scope.format(server.url)}.extraHeader"
    headers = (key, "X-Gateway: open", key, "Authorization: basic b2xkOm9sZA==")
    include_if(tmp_path, f"gitdir:{ws}/", *headers) if conditional else configure(*headers)
    for _ in range(2):
        assert checkout(repo, using=with_token).commit == repo.rev()
    git(ws, "fetch")


def test_a_gateways_header_is_not_copied_for_later_steps(repo, with_token, checkout, ws, tmp_path):
    configure("http.extraHeader", "X-Gateway: hush")
    checkout(repo, using=with_token)
    assert "hush" not in git(ws, "config", "--local", "--includes", "--list")


def test_settings_that_would_harm_a_mirror_do_not_reach_it(repo, checkout, ws):
    configure("remote.origin.fetch", "+refs/pull/*:refs/remotes/origin/pr/*", "clone.defaultRemoteName", "up")
    mirror = checkout(repo).mirror
    assert "pr/" not in git(mirror, "show-ref")
    assert git(mirror, "config", "--local", "--get-regexp", "^remote") == f"remote.origin.url {repo.url}"


def test_the_proxy_of_origin_carries_the_caches_fetches(repo, checkout, monkeypatch):
    monkeypatch.delenv("no_proxy")
    configure("remote.origin.proxy", "")  # which turns off the environment's dead one
    assert [checkout(repo).cache for _ in range(2)] == ["miss", "hit"]


def test_a_garbled_global_config_is_named(repo, checkout, ws, tmp_path):
    (tmp_path / "home/.gitconfig").write_text("[[[")
    with pytest.raises(InputError, match=r"line 1 in file .*\.gitconfig"):
        checkout(repo)


@pytest.mark.parametrize(
    "settings",
    [
        ("submodule.private.update", "none"),
        ("submodule.private.url", "{lib}"),
        ("submodule.active", ".", "submodule.active", ":(exclude)private"),
        ("submodule.active", ".", "submodule.private.active", "false"),
    ],
)
def test_gits_config_outranks_gitmodules(repo, lib, checkout, ws, tmp_path, settings):
    repo.set_submodules({"private": ("../gone", lib.rev()), "lib": ("../lib", lib.rev())})
    configure(*(word.format(lib=lib.url) for word in settings))
    checkout(repo, submodules="true")
    git(tmp_path, "clone", repo.url, "fresh")
    git(tmp_path / "fresh", "submodule", "update", "--init")
    assert files_of(ws) == files_of(tmp_path / "fresh")


def test_an_scp_style_submodule_is_not_rewritten_without_a_token(
    repo, lib, server, sshd, cache, checkout, ws, monkeypatch
):
    repo.set_submodules({"lib": ("git@127.0.0.1:acme/lib.git", lib.rev())})
    (hosts := ws.with_name("hosts")).write_text(sshd.known_hosts)
    monkeypatch.setenv("GIT_SSH_COMMAND", f"ssh -i {sshd.key} -o UserKnownHostsFile={hosts}")
    checkout(repo, using=Cache(cache.path, credentials=Credentials(server_url=server.url)), submodules="true")
    assert sshd.logins == 1


def test_the_users_longer_rewrite_wins_over_ours(repo, lib, server, with_token, checkout, ws):
    repo.set_submodules({"lib": ("git@127.0.0.1:legacy/lib.git", lib.rev())})
    configure(f"url.{server.url}/acme/.insteadOf", "git@127.0.0.1:legacy/")
    checkout(repo, using=with_token, submodules="true")
    assert git(ws / "lib", "config", "remote.origin.url") == "git@127.0.0.1:legacy/lib.git"
    git(ws / "lib", "fetch")


@pytest.mark.parametrize(("use_cache", "protocol"), [(True, "file"), (True, "relay"), (False, "file")])
def test_a_rewrite_reaches_a_protocol_only_if_the_machine_allows_it(
    repo, lib, server, checkout, ws, tmp_path, monkeypatch, use_cache, protocol
):
    script(tmp_path / "bin/git-remote-relay", 'exec git remote-http "$@"')
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    repo.set_submodules({"lib": ("https://forge.invalid/acme/lib.git", lib.rev())})
    base = f"file://{server.root}/" if protocol == "file" else f"relay::{server.url}/"
    configure(f"url.{base}.insteadOf", "https://forge.invalid/")
    with pytest.raises(GitError, match="not allowed"):
        checkout(repo, submodules="true", use_cache=use_cache)
    configure(f"protocol.{protocol}.allow", "always")
    checkout("https://forge.invalid/acme/app.git", submodules="true", use_cache=use_cache)
    assert (ws / "lib/README").read_text() == "acme/lib"


@pytest.mark.parametrize("variable", [{}, {"GIT_ALLOW_PROTOCOL": "ext:http"}])
def test_ext_stays_off(repo, checkout, tmp_path, monkeypatch, variable):
    configure(f"url.ext::touch {tmp_path}/ran .insteadOf", repo.url, "protocol.ext.allow", "always")
    for name, value in variable.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(GitError, match="not allowed"):
        checkout(repo)
    assert not (tmp_path / "ran").exists()


def test_a_submodule_may_use_the_machines_shorthand(repo, lib, server, checkout, ws):
    repo.set_submodules({"lib": ("work://lib", lib.rev())})
    configure(f"url.{server.url}/acme/.insteadOf", "work://")
    checkout(repo, submodules="true")
    assert (ws / "lib/README").read_text() == "acme/lib"


@needs_lfs
@pytest.mark.parametrize("where", ["lfsconfig", "global"])
def test_lfs_files_that_are_excluded_stay_pointers_offline(make_repo, server, cache, checkout, ws, where):
    files = {name: server.lfs_pointer(name.encode()) for name in ("small.bin", "video/big.bin")}
    files[".gitattributes"] = "*.bin filter=lfs -text\n"
    if where == "lfsconfig":
        files[".lfsconfig"] = "[lfs]\nfetchexclude = video\n"
    else:
        configure("lfs.fetchexclude", "video")
    assets = make_repo("acme/assets", files)
    cache.warm([assets.url], lfs=True)
    checkout(assets, lfs=True, refresh="never")
    assert (ws / "small.bin").read_text() == "small.bin"
    assert (ws / "video/big.bin").read_text() == files["video/big.bin"]


@pytest.mark.parametrize("setting", [("core.hooksPath", "{}/hooks"), ("init.templateDir", "{}")])
def test_the_machines_post_checkout_hook_runs_as_after_a_clone(repo, checkout, ws, tmp_path, setting):
    hook = script(
        tmp_path / "admin/hooks/post-checkout",
        f'echo "$2 $3 $(git symbolic-ref HEAD) $(ls)" >>{tmp_path}/ran',
    )
    configure(setting[0], setting[1].format(tmp_path / "admin"))
    git(tmp_path, "clone", repo.url, "fresh")
    expected = (tmp_path / "ran").read_text()
    checkout(repo)
    script(ws / ".git/hooks/post-checkout", "exit 1")
    checkout(repo)
    assert (tmp_path / "ran").read_text() == expected * 3
    script(hook, "echo no licence >&2; exit 1")
    with pytest.raises(RefcacheError, match=r"post-checkout hook failed.*no licence"):
        checkout(repo)


@pytest.mark.parametrize(("mark", "name"), [("", "./lib"), ("\ufeff", "lib")])
def test_a_gitmodules_that_git_accepts_is_accepted(repo, lib, checkout, ws, mark, name):
    text = f'{mark}[submodule "{name}"]\r\npath = lib\r\nurl = ../lib\r\n'
    repo.commit({".gitmodules": text, "lib": ("160000", lib.rev())})
    for _ in range(2):
        checkout(repo, submodules="true")
    assert_equals_fresh_clone(ws, repo.url, None, "--recurse-submodules")
    assert git(ws, "submodule", "status").split()[:2] == [lib.rev(), "lib"]
