"""A runner that runs as a service."""

from __future__ import annotations

import os

from refcache.agents.github.runner import Runner


def is_service(runner: Runner) -> bool:
    """`svc.sh install` writes `.service`, and `svc.sh uninstall` deletes it."""
    return os.path.exists(runner.directory / ".service")


def service_variables(runner: Runner) -> dict[str, str]:
    return runner.unit.variables if runner.unit else {}
