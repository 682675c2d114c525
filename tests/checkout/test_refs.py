import pytest

from refcache import InputError, RefcacheError
from tests.support.clones import assert_equals_fresh_clone, assert_whole, state_of
from tests.support.machine import needs_git
from tests.support.repos import git

pytestmark = pytest.mark.slow


def refs_of(workspace):
    return git(workspace, "for-each-ref", "--format=%(refname)").split()


@pytest.mark.parametrize(
    ("use_cache", "ref"),
    [
        (True, None),
        (True, "refs/heads/feature"),
        (True, "v1"),
        (True, "light"),
        (False, None),
        (False, "feature"),
        (False, "refs/tags/v1"),
        (False, "light"),
    ],
)
def test_a_branch_or_tag_equals_a_fresh_clone(repo, checkout, ws, use_cache, ref):
    result = checkout(repo, ref=ref, use_cache=use_cache, fetch_depth=0)
    assert result.ref == (ref or "refs/heads/main")
    assert_equals_fresh_clone(ws, repo.url, ref and ref.rpartition("/")[2])


@pytest.mark.parametrize("new_commit", [False, True])
def test_a_warm_checkout_asks_once_and_copies_no_objects(repo, cache, checkout, server, ws, new_commit):
    cache.warm([repo.url])
    commit = repo.commit() if new_commit else repo.rev()
    server.reset_counts()
    result = checkout(repo, ref="main", commit=commit)
    assert (result.cache, result.commit) == ("updated" if new_commit else "hit", commit)
    assert (server.conversations, server.packs_sent) == (1, int(new_commit))
    assert [path.name for path in (ws / ".git/objects").rglob("*") if path.is_file()] == ["alternates"]
    assert (ws / ".git/objects/info/alternates").read_text() == f"{result.mirror}/objects\n"
    assert_equals_fresh_clone(ws, repo.url)


def test_files_written_ahead_are_corrected_when_the_branch_has_moved(repo, cache, checkout, ws):
    cache.warm([repo.url])
    repo.commit({"src/a.c": "b", "docs/guide": None, "link": "now a file"})
    checkout(repo)
    assert_equals_fresh_clone(ws, repo.url)


def test_a_sha_is_detached_and_has_no_ref(repo, checkout, ws):
    commit = repo.rev("main~1")
    result = checkout(repo, ref=commit.upper())
    assert (result.commit, result.ref) == (commit, "")
    assert git(ws, "rev-parse", "--abbrev-ref", "HEAD") == "HEAD"


def test_a_sha_on_no_branch_is_fetched_on_demand(repo, cache, checkout, ws, use_cache):
    cache.warm([repo.url])
    checkout(repo, ref=repo.rev("refs/pull/7/merge"), use_cache=use_cache)
    assert (ws / "pr.txt").read_text() == "p"


def test_the_sha_of_an_annotated_tag_means_its_commit(repo, checkout, use_cache):
    assert checkout(repo, ref=repo.git("rev-parse", "v1"), use_cache=use_cache).commit == repo.rev("v1")


def test_a_branch_is_set_to_the_given_commit(repo, checkout, ws, use_cache):
    older = repo.rev("main~1")
    checkout(repo, ref="refs/heads/main", commit=older, use_cache=use_cache)
    assert git(ws, "rev-parse", "main") == older
    assert git(ws, "rev-parse", "--abbrev-ref", "HEAD", "@{upstream}").split() == ["main", "origin/main"]


def test_the_events_commit_is_served_after_its_branch_was_deleted(repo, checkout, ws, use_cache):
    commit = repo.rev("feature")
    repo.delete("feature")
    checkout(repo, ref="refs/heads/feature", commit=commit, use_cache=use_cache)
    assert git(ws, "rev-parse", "feature", "origin/feature").split() == [commit, commit]


def test_a_short_name_is_a_branch_before_a_tag(repo, checkout):
    repo.tag("feature", "main")
    assert checkout(repo, ref="feature").commit == repo.rev("refs/heads/feature")


def test_a_moved_tag_is_followed_and_describe_works(repo, checkout, ws, use_cache):
    checkout(repo, ref="v1", use_cache=use_cache)
    repo.tag("v1", "feature")
    assert checkout(repo, ref="v1", use_cache=use_cache).commit == repo.rev("feature")
    assert git(ws, "describe") == "v1"


def test_a_tag_that_left_the_given_commit_is_an_error(repo, checkout, use_cache):
    commit = repo.rev("v1")
    checkout(repo, ref="refs/tags/v1", commit=commit, use_cache=use_cache)
    repo.tag("v1", "feature")
    with pytest.raises(InputError, match="no longer points at"):
        checkout(repo, ref="refs/tags/v1", commit=commit, use_cache=use_cache)


@pytest.mark.parametrize(("use_cache", "depth"), [(True, 0), (False, 0), (False, 1)])
def test_branch_a_can_give_way_to_a_slash_b_and_back(repo, checkout, ws, use_cache, depth):
    previous = "feature"
    for name in ("a", "a/b", "a"):
        repo.delete(previous)
        commit, previous = repo.commit(on=name), name
        assert checkout(repo, ref=name, use_cache=use_cache, fetch_depth=depth).commit == commit
        assert_whole(ws)


def test_a_renamed_default_branch_is_followed(repo, checkout, ws, use_cache):
    checkout(repo, use_cache=use_cache)
    repo.git("branch", "-m", "main", "trunk")
    checkout(repo, use_cache=use_cache, fetch_depth=0)
    assert git(ws, "symbolic-ref", "HEAD") == "refs/heads/trunk"
    assert_equals_fresh_clone(ws, repo.url)


def test_a_new_default_branch_is_noticed_by_a_fetch_that_did_not_ask_first(repo, checkout, ws):
    checkout(repo)
    repo.git("symbolic-ref", "HEAD", "refs/heads/feature")
    checkout(repo, ref="main", commit=repo.commit())
    assert_equals_fresh_clone(ws, repo.url, "main")


def test_a_pull_ref_is_detached_and_stored_under_remotes(repo, checkout, ws, use_cache):
    result = checkout(repo, ref="refs/pull/7/merge", use_cache=use_cache)
    assert result.commit == git(ws, "rev-parse", "refs/remotes/pull/7/merge") == repo.rev("refs/pull/7/merge")
    assert git(ws, "rev-parse", "--abbrev-ref", "HEAD") == "HEAD"
    moved = repo.commit(on="refs/pull/7/merge")
    assert checkout(repo, ref="refs/pull/7/merge", use_cache=use_cache).commit == moved


def test_a_deleted_pull_ref_is_not_served_from_the_cache(repo, checkout):
    checkout(repo, ref="refs/pull/7/merge")
    repo.delete("refs/pull/7/merge")
    with pytest.raises(InputError, match="no ref 'refs/pull/7/merge'"):
        checkout(repo, ref="refs/pull/7/merge")


def test_other_refs_are_detached(repo, checkout, use_cache):
    commit = repo.commit(on="refs/changes/12/3")
    assert checkout(repo, ref="refs/changes/12/3", use_cache=use_cache).commit == commit


def test_a_moved_merge_ref_gives_the_events_commit_or_an_error(repo, checkout, tmp_path, use_cache):
    ref = "refs/pull/7/merge"
    first = repo.rev(ref)
    second = repo.commit({"pr.txt": "2"}, on=ref, parent="main")
    repo.commit({"pr.txt": "3"}, on=ref, parent="main")
    assert checkout(repo, ref=ref, commit=first, use_cache=use_cache).commit == first
    repo.git("prune", "--expire=now")
    with pytest.raises(InputError, match=f"no commit {second}"):
        checkout(repo, tmp_path / "other", ref=ref, commit=second, use_cache=use_cache)
    assert not (tmp_path / "other").exists()


def test_a_server_that_will_not_serve_by_sha_is_asked_for_the_ref(repo, server, checkout, use_cache):
    server.protocol_v2 = False
    repo.git("config", "uploadpack.allowAnySHA1InWant", "false")
    event = repo.rev("refs/pull/7/merge")
    repo.commit(on="refs/pull/7/merge")
    result = checkout(repo, ref="refs/pull/7/merge", commit=event, use_cache=use_cache, fetch_depth=0)
    assert result.commit == event


@pytest.mark.parametrize(("use_cache", "depth"), [(True, 1), (True, 2), (True, 3), (True, 50), (False, 2)])
def test_a_depth_gives_the_history_of_a_shallow_clone(
    repo, checkout, ws, tmp_path, warnings, use_cache, depth
):
    repo.commit(on="feature")
    repo.commit(merge="feature")
    checkout(repo, fetch_depth=depth, use_cache=use_cache)
    git(tmp_path, "clone", f"--depth={depth}", repo.url, "fresh")
    assert git(ws, "log", "--format=%H %P") == git(tmp_path / "fresh", "log", "--format=%H %P")
    assert refs_of(ws) == ["refs/heads/main", "refs/remotes/origin/main"]
    assert len(warnings) == use_cache
    assert_whole(ws)


def test_the_default_depth_is_all_with_a_cache_and_one_without(repo, checkout, ws, use_cache):
    checkout(repo, use_cache=not use_cache)
    checkout(repo, use_cache=use_cache)
    assert git(ws, "rev-list", "--count", "HEAD") == ("2" if use_cache else "1")
    assert_whole(ws)


def test_fetch_tags_brings_tags_to_a_shallow_checkout(repo, checkout, ws, use_cache):
    checkout(repo, fetch_depth=1, fetch_tags=True, use_cache=use_cache)
    assert git(ws, "tag").split() == ["light", "v1"]
    assert_whole(ws)
    checkout(repo, fetch_depth=1, use_cache=use_cache)
    assert git(ws, "tag") == ""


def test_a_reused_workspace_without_a_cache_downloads_only_the_difference(make_repo, server, checkout):
    repo = make_repo("big/one", bulk=500_000)
    checkout(repo, use_cache=False)
    repo.commit()
    server.reset_counts()
    checkout(repo, use_cache=False)
    assert server.bytes_sent < 20_000


@needs_git(2, 29)
def test_sha256_repositories_work(make_repo, checkout, ws, use_cache):
    repo = make_repo("new/hash", sha256=True)
    checkout(repo, use_cache=use_cache)
    commit = repo.commit()
    assert checkout(repo, use_cache=use_cache, fetch_depth=0).commit == commit
    assert len(commit) == 64
    assert_equals_fresh_clone(ws, repo.url)


def test_odd_names_of_refs_and_files_survive(repo, checkout, ws, use_cache):
    name = 'we"ird/#;ü$(x)'
    repo.commit({'a b\n\t"ü': "x", "-rf": "y"}, on=name)
    checkout(repo, ref=name, use_cache=use_cache, fetch_depth=0)
    assert_equals_fresh_clone(ws, repo.url, name)


def test_a_local_repository_with_a_detached_head(repo, checkout, tmp_path, use_cache):
    git(tmp_path, "clone", repo.url, "local")
    git(tmp_path / "local", "checkout", "--detach", "v1")
    for _ in range(2):
        assert checkout("./local", use_cache=use_cache).commit == repo.rev("v1")


def test_an_unknown_ref_is_named_and_changes_nothing(repo, checkout, ws, use_cache):
    checkout(repo, use_cache=use_cache)
    (ws / "notes").write_text("mine")
    before = state_of(ws)
    for ref in ("nope", "refs/heads/nope", "refs/pull/9/head", "1" * 40, "--upload-pack=x", "a..b"):
        with pytest.raises(InputError, match=ref):
            checkout(repo, ref=ref, use_cache=use_cache)
        assert state_of(ws) == before


def test_an_empty_repository_says_so(make_repo, checkout, use_cache):
    repo = make_repo("no/commits")
    repo.delete("main")
    with pytest.raises(InputError, match="no commits yet"):
        checkout(repo, use_cache=use_cache)


def test_if_missing_and_never_use_no_network_for_a_cached_commit(repo, cache, checkout, server):
    cache.warm([repo.url])
    cached, newer = repo.rev(), repo.commit()
    server.reset_counts()
    assert checkout(repo, refresh="if-missing").commit == cached
    assert checkout(repo, refresh="never", ref="v1").cache == "hit"
    with pytest.raises(RefcacheError, match="refresh is 'never'"):
        checkout(repo, refresh="never", ref=newer)
    assert server.requests == []
    assert checkout(repo, refresh="if-missing", ref=newer).cache == "updated"


def test_never_serves_a_commit_that_was_force_pushed_away(repo, cache, checkout):
    cache.warm([repo.url])
    gone = repo.rev("feature")
    repo.delete("feature")
    cache.warm([repo.url])
    result = checkout(repo, refresh="never", ref=gone)
    assert git(result.mirror, "for-each-ref", "--points-at", gone) != ""


def test_a_tag_of_a_tree_is_bad_input_and_not_damage(repo, cache, checkout, warnings):
    repo.tag("tree", "main^{tree}")
    cache.warm([repo.url])
    for ask in (lambda: checkout(repo, ref="tree"), lambda: cache.snapshot(repo.url, ref="tree")):
        with pytest.raises(InputError, match="is no commit"):
            ask()
    assert checkout(repo, fetch_depth=0).cache == "hit"
    assert warnings == []


def test_a_shallow_source_is_checked_out_without_a_mirror(repo, checkout, tmp_path):
    git(tmp_path, "clone", "--depth=1", repo.url, "shallow")
    for _ in range(2):
        result = checkout("./shallow")
        assert (result.commit, result.cache) == (repo.rev(), "bypassed")


def test_a_new_default_branch_at_the_same_commit_is_noticed(repo, checkout, ws):
    checkout(repo)
    commit = repo.commit()
    repo.git("branch", "twin")
    repo.git("symbolic-ref", "HEAD", "refs/heads/twin")
    checkout(repo, ref="main", commit=commit)
    assert_equals_fresh_clone(ws, repo.url, "main")


def test_a_failed_checkout_keeps_the_directorys_snapshots(repo, cache, checkout, ws):
    checkout(repo)
    cache.snapshot(repo.url, borrower=ws)
    with pytest.raises(InputError):
        checkout(repo, ref="nope")
    assert cache.entries(filter="kind:snapshot")[0].state == "borrowed"


@pytest.mark.parametrize(("old", "new"), [("topic", "topic/two"), ("topic/two", "topic")])
def test_a_deleted_branch_does_not_clash_with_its_successor(repo, checkout, ws, old, new):
    commit = repo.commit(on=old)
    repo.delete(old)
    repo.commit(on=new)
    checkout(repo, ref=f"refs/heads/{old}", commit=commit, fetch_depth=0)
    assert (git(ws, "symbolic-ref", "--short", "HEAD"), git(ws, "rev-parse", "HEAD")) == (old, commit)
    repo.commit(on=new)
    git(ws, "fetch")
    assert [name for name in git(ws, "branch", "-r").split() if "topic" in name] == [f"origin/{new}"]


def test_a_hit_does_not_download_the_other_pull_refs(repo, server, checkout):
    commit = repo.rev()
    (repo.path / "packed-refs").write_text("".join(f"{commit} refs/pull/{n}/head\n" for n in range(500)))
    repo.git("branch", "beside-main", "main")
    checkout(repo, ref="refs/pull/7/merge")
    for ref in (None, "main", "v1", "refs/pull/7/merge", repo.rev("main~1")):
        server.reset_counts()
        assert checkout(repo, ref=ref).cache == "hit"
        assert (server.conversations, server.bytes_sent < 2000) == (1, True)
