import pytest

from refcache import Cache, Credentials, InputError
from tests.support.clones import assert_equals_fresh_clone, assert_whole, state_of
from tests.support.repos import git

pytestmark = pytest.mark.slow


@pytest.fixture
def lib(make_repo):
    leaf = make_repo("acme/leaf")
    lib = make_repo("acme/lib")
    lib.set_submodules({"leaf": ("../leaf", leaf.rev())})
    return lib


@pytest.fixture
def app(repo, lib):
    repo.set_submodules({"vendor/lib": ("../lib", lib.rev())})
    lib.commit()
    return repo


def test_recursive_equals_a_fresh_recursive_clone(app, checkout, ws, tmp_path, use_cache):
    checkout(app, submodules="recursive", use_cache=use_cache, fetch_depth=0)
    git(tmp_path, "clone", "--recurse-submodules", app.url, "fresh")
    assert state_of(ws) == state_of(tmp_path / "fresh")
    assert_whole(ws)
    assert state_of(ws / "vendor/lib") == state_of(tmp_path / "fresh/vendor/lib")
    assert git(ws, "submodule", "status", "--recursive") == git(
        tmp_path / "fresh", "submodule", "status", "--recursive"
    )


def test_true_goes_one_level_and_false_none(app, checkout, ws):
    checkout(app, submodules="recursive")
    checkout(app, submodules="true")
    assert (ws / "vendor/lib/README").exists()
    assert list((ws / "vendor/lib/leaf").iterdir()) == []
    checkout(app, fetch_depth=0)
    assert_equals_fresh_clone(ws, app.url)
    assert not (ws / ".git/modules").exists()


def test_each_has_a_mirror_and_a_warm_checkout_downloads_no_pack(app, cache, checkout, server, ws):
    assert [outcome.cache for outcome in cache.warm([app.url], recursive=True)] == ["miss"] * 3
    server.reset_counts()
    checkout(app, submodules="recursive")
    assert (server.conversations, server.packs_sent) == (3, 0)
    assert [entry.state for entry in cache.entries()] == ["in-use"] * 3
    cache.release(ws)
    assert [entry.state for entry in cache.entries()] == ["borrowed"] * 3


def test_submodules_follow_the_depth(app, checkout, ws, use_cache):
    checkout(app, submodules="true", fetch_depth=1, use_cache=use_cache)
    assert git(ws / "vendor/lib", "rev-list", "--count", "HEAD") == "1"


def test_dirt_and_locks_in_a_submodule_are_cleared(app, checkout, ws):
    checkout(app, submodules="recursive", fetch_depth=0)
    for name in ("vendor/lib/README", "vendor/lib/leaf/junk", ".git/modules/vendor/lib/index.lock"):
        (ws / name).write_text("dirt")
    untouched = (ws / "vendor/lib/leaf/README").stat().st_mtime_ns
    checkout(app, submodules="recursive", fetch_depth=0)
    assert list(ws.rglob("*.lock")) == []
    assert (ws / "vendor/lib/leaf/README").stat().st_mtime_ns == untouched
    assert_equals_fresh_clone(ws, app.url, None, "--recurse-submodules")


def test_one_url_can_serve_two_submodules(repo, lib, checkout, ws, server, use_cache):
    repo.set_submodules({"old": (lib.url, lib.rev("main~1")), "new": (f"{lib.url}.git", lib.rev())})
    checkout(repo, submodules="true", use_cache=use_cache, fetch_depth=0)
    assert server.packs_sent == (2 if use_cache else 3)
    assert [git(ws / name, "rev-parse", "HEAD") for name in ("old", "new")] == [lib.rev("main~1"), lib.rev()]


@pytest.mark.parametrize(("use_cache", "clean"), [(True, False), (False, True)])
def test_a_changed_url_and_a_removed_submodule_leave_nothing_over(
    app, make_repo, checkout, ws, use_cache, clean
):
    options = {"submodules": "recursive", "use_cache": use_cache, "fetch_depth": 0, "clean": clean}
    checkout(app, **options)
    fork = make_repo("other/lib")
    app.set_submodules({"vendor/lib": (fork.url, fork.rev())})
    checkout(app, **options)
    assert_equals_fresh_clone(ws, app.url, None, "--recurse-submodules")
    app.commit({".gitmodules": None, "vendor/lib": None})
    checkout(app, **options)
    assert_equals_fresh_clone(ws, app.url)
    assert not (ws / ".git/modules").exists()


def test_a_submodule_can_become_a_folder_and_back(app, lib, checkout, ws):
    with_submodule = app.rev()
    app.commit({"vendor/lib": None, ".gitmodules": None})
    app.commit({"vendor/lib/README": "inlined"})
    for clean in (True, False):
        checkout(app, ref=with_submodule, submodules="true", clean=clean)
        assert git(ws, "status", "--porcelain") == ""
        checkout(app, submodules="true", clean=clean)
        assert_equals_fresh_clone(ws, app.url)


def test_a_relative_url_resolves_under_an_scp_style_parent(app, sshd, checkout, ws, tmp_path):
    keyed = Cache(
        tmp_path / "cache",
        credentials=Credentials(ssh_key=sshd.key.read_text(), ssh_known_hosts=sshd.known_hosts),
    )
    checkout("git@127.0.0.1:acme/app.git", using=keyed, submodules="recursive")
    assert git(ws / "vendor/lib", "remote", "get-url", "origin") == "git@127.0.0.1:acme/lib"
    assert (ws / "vendor/lib/leaf/README").read_text() == "acme/leaf"
    git(ws / "vendor/lib/leaf", "fetch")


def test_ssh_urls_of_the_server_become_https_and_keep_the_token(repo, lib, server, checkout, ws, tmp_path):
    server.token = "s3cret-token"
    repo.set_submodules({"lib": ("git@127.0.0.1:acme/lib.git", lib.rev())})
    with_token = Cache(tmp_path / "cache", credentials=Credentials(token=server.token, server_url=server.url))
    checkout("acme/app", using=with_token, submodules="recursive")
    git(ws, "submodule", "sync")
    git(ws, "submodule", "foreach", "--recursive", "git fetch")
    with_token.release(ws)
    assert "credentials" not in (ws / ".git/modules/lib/modules/leaf/config").read_text()


def test_the_token_does_not_go_to_a_submodule_elsewhere(
    repo, lib, server, other_server, checkout, tmp_path, use_cache
):
    repo.set_submodules({"lib": (f"{other_server.url}/acme/lib", lib.rev())})
    with_token = Cache(tmp_path / "cache", credentials=Credentials(token="s3cret-token"))
    checkout(repo, using=with_token, submodules="true", use_cache=use_cache)
    assert all(headers for _, _, headers in server.requests)
    assert other_server.requests
    assert not any(headers for _, _, headers in other_server.requests)


def test_a_remote_repository_cannot_name_a_local_path_or_a_command(repo, lib, checkout, ws):
    for url in (lib.path, f"file://{lib.path}", "ext::sh -c id", "-oProxyCommand=x", "../../../../x"):
        repo.set_submodules({"lib": (url, lib.rev())})
        with pytest.raises(InputError, match=r"local path|not a repository|climbs above"):
            checkout(repo, submodules="true")
        assert list((ws / "lib").iterdir()) == []


def test_a_local_repository_may_have_local_submodules(app, checkout, ws):
    checkout(str(app.path), submodules="recursive")
    assert_whole(ws / "vendor/lib/leaf")


@pytest.mark.parametrize("names", [["../../hooks", "b"], ["a", "a/hooks"], ["/abs", "b"]])
def test_a_name_that_escapes_its_folder_is_refused(repo, lib, checkout, names):
    text = "".join(f'[submodule "{name}"]\npath = m{n}\nurl = ../lib\n' for n, name in enumerate(names))
    repo.commit({".gitmodules": text, "m0": ("160000", lib.rev()), "m1": ("160000", lib.rev())})
    with pytest.raises(InputError, match="unsafe submodule name"):
        checkout(repo, submodules="true")


def test_update_none_is_skipped_and_a_missing_url_is_named(repo, lib, checkout, ws):
    repo.commit(
        {
            ".gitmodules": '[submodule "a"]\npath = a\nurl = ../lib\nupdate = none\n',
            "a": ("160000", lib.rev()),
        }
    )
    checkout(repo, submodules="true")
    assert list((ws / "a").iterdir()) == []
    repo.commit({"b": ("160000", lib.rev())})
    with pytest.raises(InputError, match="no URL for the submodule at 'b'"):
        checkout(repo, submodules="true")
    repo.commit({".gitmodules": "[[["})
    with pytest.raises(InputError, match="not a valid config file"):
        checkout(repo, submodules="true")


def test_the_limits_on_depth_and_number_are_named(app, lib, checkout, monkeypatch):
    monkeypatch.setattr("refcache.checkout.gitmodules.MAX_DEPTH", 1)
    with pytest.raises(InputError, match="deeper than the limit of 1"):
        checkout(app, submodules="recursive")
    commit = lib.rev()
    app.set_submodules({f"m{n}": (lib.url, commit) for n in range(5001)})
    with pytest.raises(InputError, match="limit of 5,000"):
        checkout(app, submodules="true")


@pytest.mark.parametrize("then", [{}, {"submodules": "recursive", "sparse_checkout": ("vendor",)}])
def test_no_clean_keeps_untracked_files_in_submodules(app, checkout, ws, then):
    checkout(app, submodules="recursive")
    (ws / "vendor/lib/leaf/mine").write_text("mine")
    checkout(app, clean=False, **then)
    assert (ws / "vendor/lib/leaf/mine").exists()
    assert (ws / "vendor/lib/leaf/README").exists() == (ws / "vendor/lib/.git").exists() == bool(then)


@pytest.mark.parametrize("clean", [True, False])
def test_a_submodule_that_becomes_update_none_is_emptied(app, checkout, ws, clean):
    checkout(app, submodules="recursive")
    app.commit({".gitmodules": app.git("show", "main:.gitmodules") + "\nupdate = none\n"})
    checkout(app, submodules="recursive", clean=clean)
    assert_equals_fresh_clone(ws, app.url)
