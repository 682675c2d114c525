import shutil

import pytest

from tests.support.act import TOKEN, run_workflows
from tests.support.machine import PROJECT, files_containing, needs_node, needs_root
from tests.support.pythons import oldest_python
from tests.support.repos import git

pytestmark = [needs_node, needs_root]


@pytest.fixture
def workflows(repo, server, tmp_path):
    """act takes the event's commit from the directory that it starts in, and copies the Action."""
    git(tmp_path, "clone", repo.url, "event")
    for part in ("action", "core"):
        shutil.copytree(
            PROJECT / part, tmp_path / "action" / part, ignore=shutil.ignore_patterns("__pycache__")
        )
    shutil.copy(PROJECT / "action.yml", tmp_path / "action")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/python3").symlink_to(oldest_python((3, 9)))

    def run(*jobs):
        git(tmp_path / "event", "pull")
        start = {"run": f"echo {tmp_path}/bin >>$GITHUB_PATH"}
        actions = {"acme/refcache@v1": tmp_path / "action"}
        return run_workflows(
            tmp_path / "event", server.root, *([start, *steps] for steps in jobs), actions=actions
        )

    return run


@pytest.mark.slow
def test_a_workflow_runs_cold_then_warm_and_its_post_step_cleans_up(
    workflows, repo, make_repo, cache, tmp_path
):
    commit = repo.set_submodules({"lib": ("../lib", make_repo("acme/lib").rev())})
    steps = [
        {
            "uses": "acme/refcache@v1",
            "id": "ours",
            "with": {"reference-cache": str(cache.path), "submodules": True},
        },
        {
            "run": "git fetch\ngit -C lib fetch\n"
            'echo "saw $(git rev-parse HEAD) $(cat lib/README) ${{ steps.ours.outputs.cache }}"'
        },
    ]
    failing = [*steps, {"run": "false"}]
    for job, use, status, packs in zip(
        workflows(steps, failing), ("miss", "hit"), (0, 1), (2, 0), strict=True
    ):
        assert (job["status"], job["packs"]) == (status, packs), job["log"]
        assert f"saw {commit} acme/lib {use}" in job["log"]
        assert "Released" in job["log"]
        assert TOKEN not in job["log"]
    assert not any(entry.state == "in-use" for entry in cache.entries())
    assert files_containing(TOKEN, cache.path, tmp_path / "home") == []
