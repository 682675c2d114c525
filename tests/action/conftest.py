import pytest

from tests.support.runner import TOKEN, Runner


@pytest.fixture
def runner(tmp_path, server, repo):
    server.token = TOKEN
    runner = Runner(tmp_path / "runner", server)
    runner.env |= {"GITHUB_REF": "refs/heads/main", "GITHUB_SHA": repo.rev()}
    return runner
