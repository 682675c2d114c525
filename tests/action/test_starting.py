"""The Action starts on whatever Python a runner has, and takes nothing from the job's."""

import os
import sys

import pytest

from tests.support.machine import needs_node, refcache
from tests.support.repos import configure, git
from tests.support.runner import TOKEN

pytestmark = needs_node
PYTHON = os.path.realpath(sys.executable)


@pytest.mark.parametrize("path", ["lib", "acme/lib"])
def test_in_a_workflow_a_name_never_means_the_disk(runner, make_repo, path):
    lib = make_repo("acme/lib")
    git(runner.workspace, "clone", lib.path, "acme/lib")
    assert runner.run(repository="acme/lib", path=path, token=TOKEN)["commit"] == lib.rev()
    lib.commit()
    assert runner.run(repository="acme/lib", path=path)["commit"] == lib.rev()
    assert git(runner.workspace / path, "remote", "get-url", "origin") == lib.url


def test_a_clone_that_stands_in_the_way_is_not_its_own_source(repo, tmp_path):
    git(tmp_path, "clone", repo.path, "acme/app")
    configure(f"url.{repo.url}.insteadOf", "https://github.com/acme/app")
    commit = repo.commit()
    assert (
        refcache("checkout", "acme/app", "--path", "acme/app", "--workspace", ".", "--json").json["commit"]
        == commit
    )
