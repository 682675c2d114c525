import pytest

from refcache import InputError
from tests.support.clones import assert_equals_fresh_clone, files_of
from tests.support.machine import needs_git
from tests.support.repos import git


def local(ws, key):
    return git(ws, "config", "--local", key, check=False)


@pytest.mark.parametrize(
    ("use_cache", "folders"),
    [(False, ("docs",)), (True, ("src/deep", "/docs/")), (True, ("src", "src/deep")), (True, (".",))],
)
def test_cone_mode_writes_what_git_would(repo, checkout, ws, tmp_path, use_cache, folders):
    checkout(repo, use_cache=use_cache)
    checkout(repo, sparse_checkout=folders, use_cache=use_cache)
    git(tmp_path, "clone", repo.url, "fresh")
    git(tmp_path / "fresh", "sparse-checkout", "set", "--cone", *(folder.strip("/") for folder in folders))
    assert files_of(ws) == files_of(tmp_path / "fresh")
    assert git(ws, "status", "--porcelain") == ""


def test_non_cone_mode_takes_patterns(repo, checkout, ws):
    checkout(repo, sparse_checkout=("*.c\n!b.c",), sparse_checkout_cone_mode=False)
    assert set(files_of(ws)) == {"src", "src/a.c"}
    assert git(ws, "config", "core.sparseCheckout") == "true"


@pytest.mark.parametrize(("use_cache", "clean"), [(True, False), (False, True)])
def test_a_full_checkout_after_a_sparse_one_has_every_file(repo, checkout, ws, use_cache, clean):
    checkout(repo, sparse_checkout=("docs",), use_cache=use_cache, fetch_depth=0)
    checkout(repo, use_cache=use_cache, fetch_depth=0, clean=clean)
    assert local(ws, "core.sparseCheckout") == local(ws, "extensions.worktreeConfig") == ""
    assert_equals_fresh_clone(ws, repo.url)


@needs_git(2, 25)
def test_sparse_filters_blobs_only_without_a_cache(make_repo, server, checkout, ws, use_cache):
    checkout(
        make_repo("big/one", {"docs/a": "a"}, bulk=500_000), sparse_checkout=("docs",), use_cache=use_cache
    )
    assert local(ws, "remote.origin.partialclonefilter") == ("" if use_cache else "blob:none")
    assert (server.bytes_sent > 500_000) == use_cache


@needs_git(2, 25)
def test_an_explicit_filter_is_recorded_as_git_records_it(repo, checkout, ws, tmp_path, use_cache):
    checkout(repo, filter="blob:none", use_cache=use_cache)
    git(tmp_path, "clone", "--filter=blob:none", repo.url, "fresh")
    for key in ("remote.origin.promisor", "remote.origin.partialclonefilter", "core.repositoryformatversion"):
        assert local(ws, key) == local(tmp_path / "fresh", key) != ""
    assert files_of(ws) == files_of(tmp_path / "fresh")


def test_a_pattern_in_cone_mode_and_a_bad_filter_are_refused(repo, checkout):
    with pytest.raises(InputError, match="cone-mode off"):
        checkout(repo, sparse_checkout=("*.c",))
    with pytest.raises(InputError, match="not a git filter"):
        checkout(repo, filter="blobs")
