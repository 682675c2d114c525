import pytest

from tests.support.ageing import age


@pytest.fixture
def three(make_repo, cache):
    """From large and old to small and recent."""
    sizes = {"large": 600_000, "medium": 300_000, "small": 0}
    repos = {name: make_repo(f"acme/{name}", bulk=size) for name, size in sizes.items()}
    for outcome, days in zip(cache.warm([repo.url for repo in repos.values()]), (40, 20, 2), strict=True):
        age(outcome.path, days)
    return repos
