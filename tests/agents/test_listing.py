"""`refcache agents`."""

from contextlib import closing
from pathlib import Path

from tests.support.github_runner import FakeRunner
from tests.support.machine import refcache


def test_a_runner_is_listed_stopped_idle_and_busy(cache):
    def listed():
        (agent,) = refcache("agents", "--json").json
        return agent["running"], agent["cached"], [(job["name"], job["path"]) for job in agent["jobs"]]

    with closing(FakeRunner(Path.home() / "gh")) as runner:
        assert listed() == (False, False, [])
        refcache("setup")
        runner.listen()
        assert listed() == (True, True, [])
        workspace = runner.start_job("acme/app")
        assert listed() == (True, True, [("a job on gh", str(workspace))])
        refcache("job", "start", workspace, env={"REFCACHE_JOB": "nightly"})
        assert "busy: nightly" in refcache("agents").stdout


def test_workspace_dirs_is_an_agent_whose_jobs_are_its_leases(cache):
    assert "No CI agent was found" in refcache("agents").stderr
    (workspace := Path.home() / "builds/app").mkdir(parents=True)
    cache.configure("workspace-dirs", "~/builds/*")
    refcache("job", "start", workspace, env={"REFCACHE_JOB": "nightly"})
    (agent,) = cache.agents()
    assert (agent.kind, agent.path) == ("folders", workspace.parent)
    assert [(job.name, job.path) for job in agent.jobs] == [("nightly", workspace)]
