import pytest

from tests.support.intercepting import Twice, through_the_cache


@pytest.fixture
def variables(cache, tmp_path):
    return through_the_cache(cache.path, tmp_path / "shim")


@pytest.fixture
def both(cache, server, tmp_path, variables):
    return Twice(cache, server, tmp_path, variables)


@pytest.fixture
def settings(cache):
    def write(text):
        (cache.path / ".refcache").mkdir(parents=True, exist_ok=True)
        (cache.path / ".refcache/config.toml").write_text(text)

    return write
