import json
import os
import re
import sys

import pytest

from refcache import CheckoutOptions, Credentials, InputError
from refcache.cli.workflow import apply_workflow
from tests.support.machine import PROJECT, files_containing, needs_node
from tests.support.repos import git
from tests.support.runner import TOKEN, Runner

pytestmark = needs_node


def test_a_job_from_checkout_to_post(runner, repo, cache, tmp_path):
    event_commit = repo.rev()
    repo.commit()
    outputs = runner.run(reference_cache=cache.path)
    assert outputs == {"ref": "refs/heads/main", "commit": event_commit, "cache": "miss"}
    assert runner.log.count("::group::") == runner.log.count("::endgroup::") == 1
    assert [line for line in runner.log.splitlines() if TOKEN in line] == [f"::add-mask::{TOKEN}"]
    assert cache.entries()[0].borrowers[0].job == "CI / build #42"
    git(runner.workspace, "fetch")
    runner.run("post")
    assert cache.entries()[0].state == "borrowed"
    assert list(runner.temp.iterdir()) == files_containing(TOKEN, tmp_path) == []
    assert runner.run(reference_cache=cache.path)["cache"] == "hit"
    assert "Cache hit" in runner.log
    assert "::warning::" not in runner.log


def test_without_reference_cache_it_is_a_shallow_checkout_and_no_cache_is_made(runner, cache):
    assert runner.run()["cache"] == "bypassed"
    assert git(runner.workspace, "rev-list", "--count", "HEAD") == "1"
    runner.run("post")
    assert list(runner.temp.iterdir()) == []
    assert not cache.path.exists()


def test_inputs_choose_the_repository_ref_and_path(runner, repo, make_repo):
    tools = make_repo("acme/tools")
    assert runner.run(repository="acme/tools", path="t")["commit"] == tools.rev()
    assert runner.run(ref=" v1 ", path="a")["ref"] == "v1"
    assert runner.run(ref=repo.rev("feature"), path="b", sparse_checkout="docs\nsrc/deep\n")["ref"] == ""
    assert sorted(os.listdir(runner.workspace)) == ["a", "b", "t"]


def test_a_closed_pull_requests_short_ref_is_a_branch(runner):
    runner.env["GITHUB_REF"] = "main"
    assert runner.run()["ref"] == "refs/heads/main"


def test_an_error_is_one_annotation_and_post_still_passes(runner):
    for inputs, message, with_post in (
        ({"ref": "nope"}, "no branch or tag 'nope'", True),
        ({"token": "wrong-token"}, "refused access", True),
        ({"path": "../up"}, "outside the workspace", True),
        ({"lfs": "maybe"}, "lfs is wrong", True),
        ({"fetch_depth": "-1"}, "fetch-depth is wrong", False),
        ({"refresh": "sometimes"}, "refresh can't be", False),
        ({"ref": "x\n::set-output name=a::b"}, "not a valid ref", False),
    ):
        runner.run(status=1, **inputs)
        (annotation,) = re.findall(r"(?m)^::(?!add-mask|group|endgroup).*", runner.log)
        assert annotation.startswith("::error::")
        assert message in annotation
        if with_post:
            runner.run("post")
        assert list(runner.temp.iterdir()) == []


def test_what_the_remote_says_is_never_a_workflow_command(runner, server):
    said = b"::add-path::/evil\n x ##[add-path]/evil\n\x1b[2J"
    server.routes["/acme/app/info/refs?service=git-upload-pack"] = lambda _: (
        403,
        {"Content-Type": "text/plain"},
        said,
    )
    runner.run(status=1)
    assert "/evil" in runner.log
    assert not re.search(r"(?m)^\s*::add-path|##\[|\x1b", runner.log)


def test_post_never_fails_the_job(runner, cache):
    runner.run(reference_cache=cache.path, fetch_depth=1)
    assert "::warning::fetch-depth is 1" in runner.log
    (cache.path / ".refcache/version").write_text("99")
    runner.run("post")
    assert "::warning::" in runner.log
    assert list(runner.temp.iterdir()) == []
    runner.env["PATH"] = ""
    runner.run("post")
    assert "::warning::refcache needs Python" in runner.log


@pytest.mark.slow
def test_jobs_that_start_together_install_one_copy_with_no_packages(runner, server, cache, tmp_path):
    runners = [Runner(tmp_path / f"runner{n}", server) for n in range(4)]
    for each in (runner, *runners):
        each.keep_only(python3=os.path.realpath(sys.executable))
        each.env["RUNNER_TOOL_CACHE"] = str(runner.tools)
    jobs = [each.start("main", {"reference-cache": cache.path}) for each in runners]
    assert [job.communicate()[0].count("Cache") for job in jobs] == [1] * 4
    assert len(os.listdir(runner.tools / "refcache")) == 1
    (cache.path / ".refcache/config.toml").write_text("max-size = 1kB")
    runner.run(reference_cache=cache.path)
    runner.run("post")
    assert "::warning::The cache stays" in runner.log


def test_every_declared_input_is_read():
    source = (PROJECT / "core/refcache/cli/commands/action.py").read_text()
    declared = re.findall(r"(?m)^  ([\w-]+):$", (PROJECT / "action.yml").read_text().partition("outputs:")[0])
    assert set(declared) == set(re.findall(r'_(?:input|switch)\(\s*"([\w-]+)"', source))


def fork_event(name, head_commit, head_id=2):
    head = {"id": head_id, "full_name": "someone/app"}
    if name == "pull_request_target":
        return {"repository": {"id": 1}, "pull_request": {"head": {"repo": head, "sha": head_commit}}}
    return {
        "repository": {"id": 1},
        "workflow_run": {"event": "pull_request", "head_repository": head, "head_sha": head_commit},
    }


@pytest.mark.parametrize("event", ["pull_request_target", "workflow_run"])
def test_a_forks_code_is_refused_in_a_trusted_workflow(runner, repo, monkeypatch, event):
    commit = repo.rev("refs/pull/7/merge")
    runner.env["GITHUB_EVENT_NAME"] = event
    runner.event = fork_event(event, commit)
    runner.run(status=1, ref="refs/pull/7/merge")
    assert "allow-unsafe-pr-checkout" in runner.log
    assert os.listdir(runner.workspace) == []
    assert runner.run(ref=commit, allow_unsafe_pr_checkout=True)["commit"] == commit
    for name, value in runner.env.items():
        monkeypatch.setenv(name, value)

    def chosen(repository="", **options):
        credentials = Credentials(server_url=runner.env["GITHUB_SERVER_URL"])
        return apply_workflow(repository, CheckoutOptions(**options), credentials, allow_unsafe=False)[1]

    for inputs in ({"ref": commit.upper()}, {"repository": "SomeOne/App"}):
        with pytest.raises(InputError, match="allow-unsafe-pr-checkout"):
            chosen(**inputs)
    assert chosen().commit == repo.rev()
    (runner.folder / "event.json").write_text(json.dumps(fork_event(event, commit, head_id=1)))
    assert chosen(ref=commit).ref == commit
