import pytest

from tests.support.runner import TOKEN, Runner


@pytest.fixture(scope="session")
def tool_cache(tmp_path_factory):
    """Shared, so that the Action copies and compiles itself once."""
    return tmp_path_factory.mktemp("tools")


@pytest.fixture
def runner(tmp_path, server, repo, tool_cache):
    server.token = TOKEN
    runner = Runner(tmp_path / "runner", server)
    runner.env |= {
        "GITHUB_REF": "refs/heads/main",
        "GITHUB_SHA": repo.rev(),
        "RUNNER_TOOL_CACHE": str(tool_cache),
    }
    return runner
