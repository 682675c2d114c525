import pytest

from tests.support.machine import refcache


@pytest.fixture
def config(cache):
    cache.warm()
    return cache.path / ".refcache/config.toml"


def test_each_setting_is_shown_with_its_source(config):
    config.write_text("# ours\nmax-size = 50 gb\nmax-age = 1d\n")
    rows = refcache("config", "--json", env={"REFCACHE_MAX_AGE": "2d"}).json
    shown = {row["key"]: (row["value"], row["source"]) for row in rows}
    assert shown["max-size"] == ("50 gb", f"{config}, line 2")
    assert shown["max-age"] == ("2d", "REFCACHE_MAX_AGE")
    assert (shown["lease-time"], shown["min-free"]) == (("6 hours", "default"), (None, "default"))
    assert refcache("config", "max_size").stdout == "50 gb\n"


def test_a_change_keeps_the_other_lines_and_mends_a_wrong_one(config, cache):
    config.write_bytes("# für uns\r\nMax_Size = 50  # half the disk\r\ncolour = red\r\n".encode("utf-16"))
    assert "colour" in refcache("config", "max-size", "50", "GB").stderr
    refcache("config", "colour", "--unset")
    refcache("config", "workspaces=yes")
    assert config.read_text() == '# für uns\nmax-size = "50 GB"  # half the disk\n'
    assert config.with_name("config-newer.toml").read_text() == "workspaces = true\n"
    assert (cache.settings.max_size, cache.settings.workspaces) == (50 * 10**9, True)


def test_a_limit_that_cannot_be_met_is_saved_with_a_warning(repo, cache, checkout, ws):
    checkout(repo)
    cache.release(ws)
    assert "can't be met now" in refcache("config", "max-size", "1kB").stderr
    assert cache.settings.max_size == 1000
    assert refcache("config", "max-size", "1GB").stderr == ""
