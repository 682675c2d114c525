import pytest

from refcache.base.events import Work
from refcache.git.prefix_listing import list_by_prefix, parse_trace
from refcache.git.remote import list_remote
from refcache.git.runner import Git
from tests.support.repos import git

HEADS = {
    "a branch": ("symbolic-ref", "HEAD", "refs/heads/größe/3ü7"),
    "no branch": ("symbolic-ref", "HEAD", "refs/heads/gone"),
    "detached": ("update-ref", "--no-deref", "HEAD", "refs/pull/7/merge"),
}


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("protocol", ["2", "0", "dumb", "local"])
def test_the_listing_is_that_of_ls_remote(repo, server, tmp_path, protocol, head):
    repo.git("branch", "größe/3ü7", "main")
    repo.git("symbolic-ref", "refs/heads/alias", "refs/heads/feature")
    repo.git(*HEADS[head])
    repo.git("update-server-info")
    server.protocol_v2, server.dumb = protocol == "2", protocol == "dumb"
    git(tmp_path, "init", "--bare", "empty")
    ours = Git(Work(), str(repo.path) if protocol == "local" else f"{repo.url}.git").at(tmp_path / "empty")
    listed = list_by_prefix(ours, "refs/pull/7/merge")
    assert server.conversations == {"local": 0, "dumb": 2}.get(protocol, 1)
    assert listed == list_remote(ours, everything=True)
    assert git(tmp_path / "empty", "count-objects") == "0 objects, 0 kilobytes"


def test_a_listing_that_breaks_off_is_none():
    trace = ["packet: fetch< version 2", "packet: fetch< 0000", f"packet: fetch< {'1' * 40} refs/heads/a"]
    assert parse_trace(trace) is None
    assert parse_trace([*trace, "packet: fetch< 0000"]).targets == {"refs/heads/a": "1" * 40}
