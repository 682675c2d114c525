"""A loop of jobs on a second sort of agent. Buildkite has no hooks, so only a job's process protects it."""

import os
import time

from tests.support.machine import idle_process

# A real agent takes longer than this between starting a job's process and touching its folder.
_JOB_START_SECONDS = 1


def prepare(machine, stack):
    """Returns the loop."""
    builds, config = machine.disk / "buildkite/builds", machine.disk / "buildkite/buildkite-agent.cfg"
    machine.keep(builds / "ci-1/notes")
    config.write_text(f'build-path="{builds}"\n')
    machine.keep(config)
    stack.enter_context(idle_process("buildkite-agent", "start", "--config", config, cwd="/"))

    def jobs_on_buildkite(actor):
        left = {}
        while machine.going:
            workspace = builds / "ci-1/acme" / actor.chance.choice(["app", "site"])
            variables = {
                "BUILDKITE_BUILD_PATH": str(builds),
                "BUILDKITE_AGENT_NAME": "ci-1",
                "BUILDKITE_ORGANIZATION_SLUG": "acme",
                "BUILDKITE_PIPELINE_SLUG": workspace.name,
            }
            with idle_process("buildkite-agent", "bootstrap", env=variables, cwd="/"):
                time.sleep(_JOB_START_SECONDS)
                actor.assert_not_half_removed(workspace, left.get(workspace, set()))
                machine.once_there_is_room(os.makedirs, workspace, 0o755, True)
                while not actor.clone_with_plain_git(workspace):
                    pass
                left[workspace] = actor.build(workspace)
            machine.counts.add("Buildkite's jobs checked")
            actor.rest()

    return jobs_on_buildkite
