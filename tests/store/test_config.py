import pytest

from refcache import Cache, FreeSpace, InputError, Rule, Settings
from refcache.base.units import DAY
from tests.support.machine import refcache
from tests.support.released import unpack_released

CLEAN = 'max-size = "50GB"\nmax-age = "30d"\nmin-free = "10%"\nshared = true\n'
EXPECTED = Settings(max_size=50 * 10**9, max_age=30 * DAY, min_free=FreeSpace(10, True), shared=True)


@pytest.fixture
def config(cache):
    (cache.path / ".refcache").mkdir(parents=True)
    return cache.path / ".refcache/config.toml"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r").encode(),
        "# Größe\n".encode("cp1252") + CLEAN.encode(),
        b"  MAX_SIZE=50 gb  # plenty\n\n'Max Age' = '30 Days'\nmin-free\t=\t10 %\nShared = True",
        CLEAN.replace('"50GB"', "\u201c50\u00a0GB\u201d").encode(),
    ],
)
def test_any_ordinary_way_of_saving_reads_like_a_clean_file(cache, config, content):
    config.write_bytes(content)
    assert cache.settings._replace(only_under=()) == EXPECTED
    cache.survey()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("max-sise = 1GB", "'max-sise' is an unknown key"),
        ("max-size = 50", "'50' is not a size"),
        ("max-size = 1,5GB", "'1,5GB' is not a size"),
        ("max-age = 6M", "minutes or months"),
        ("min-free = 150%", "not a percentage"),
        ("[policy]", "expected"),
        ("shared = false", "set twice"),
    ],
)
def test_what_is_unclear_is_named_with_its_file_and_line(config, line, words):
    config.write_text(f"shared = true\n\n{line}\n")
    ran = refcache("prune", "--dry-run", status=2)
    assert f"{config}, line 3" in ran.stderr
    assert words in ran.stderr


def test_a_bad_line_fails_no_job_and_prunes_nothing(repo, cache, config, checkout, ws, warnings):
    config.write_text('max-size = "1kB"\nborrowed = "force"\nmin-fre = "1GB"\n')
    assert checkout(repo).cache == "miss"
    assert "min-fre" in warnings[0]
    assert "policy is not enforced" in refcache("release", ws).stderr
    assert len(cache.entries()) == 1


def test_a_flag_beats_a_variable_which_beats_the_file(cache, config, monkeypatch):
    config.write_text("max-size = 1GB\nmax-age = 1d\nlease-time = 1s")
    monkeypatch.setenv("REFCACHE_MAX_SIZE", "2GB")
    monkeypatch.setenv("REFCACHE_MAX_AGE", "2d")
    settings = Cache(cache.path, settings={"max-size": "3GB"}).settings
    assert (settings.max_size, settings.max_age, settings.lease_time) == (3 * 10**9, 2 * DAY, 1)


def test_saving_a_policy_keeps_the_other_lines(cache, config):
    config.write_text("# ours\nMax_Size = 1GB\nmax-age = 1d\nlease-time = 2h\n", encoding="utf-16")
    cache.save_policy(Rule(max_size=1536 * 2**20, min_free=FreeSpace(12.5, True)))
    assert config.read_text() == '# ours\nmax-size = "1.5 GiB"\nlease-time = 2h\nmin-free = "12.5%"\n'


def test_a_file_over_the_limit_is_refused_by_name(cache, config):
    config.write_bytes(b"#" * 10_000_001)
    with pytest.raises(InputError, match="limit of 10 MB"):
        cache.survey()


def test_new_keys_leave_the_policy_of_earlier_releases_working(cache, tmp_path):
    for key, value in (("max-size", "1GB"), ("min-idle", "2h"), ("include", "all"), ("on-miss", "shallow")):
        cache.configure(key, value)
    assert (cache.settings.min_idle, cache.settings.include) == (7200, ("all",))
    for version in ("0.1", "0.2"):
        (tmp_path / version).mkdir()
        assert unpack_released(tmp_path / version, version)("prune", "--dry-run").stderr == ""


def test_a_key_of_a_later_release_warns_and_stops_nothing(cache, config):
    config.with_name("config-extra.toml").write_text('max-moons = 3\nmin-idle = "5min"\n')
    assert "'max-moons' is unknown to this release" in refcache("config").stderr
    assert cache.settings.min_idle == 300
    refcache("prune", "--dry-run")
    assert refcache("config", "max-moons", "--unset").stderr == ""


@pytest.mark.parametrize(
    "text",
    [
        "/a/*  /b c/*",
        "/a/*,/b c/*",
        '["/a/*", "/b c/*"]',
        "[ '/a/*' , '/b c/*', ]",
        '"/a/*; /b c/*"',
    ],
)
def test_a_list_of_paths_reads_the_same_however_it_is_written(cache, config, text):
    config.write_text(f"workspace-dirs = {text}\n")
    assert cache.settings.workspace_dirs == ("/a/*", "/b c/*")


@pytest.mark.parametrize(("key", "value"), [("max-size", "5GB"), ("only-under", "/")])
def test_a_default_can_be_given_back_as_it_is_shown(cache, monkeypatch, key, value):
    monkeypatch.delenv("REFCACHE_ONLY_UNDER")
    (shown,) = (line.split()[1] for line in refcache("config").stdout.splitlines() if line.startswith(key))
    cache.configure(key, value)
    monkeypatch.setenv("REFCACHE_ONLY_UNDER", str(cache.path))
    refcache("config", key, shown)
    assert all(key not in file.read_text() for file in cache.path.glob(".refcache/*.toml"))


def test_lists_and_ages_as_people_write_them(cache):
    cache.configure("min-idle", "0")
    with open(file := cache.path / ".refcache/config-extra.toml", "a") as text:
        text.write('runners = [\n  "/a/one",  # first\n  \u201c/a/t w o\u201d,\n]\nstale-if-error = false\n')
        text.write('workspace-dirs = "/w/[ab]:/x/*"\n')
    found = cache.settings
    assert (found.runners, found.workspace_dirs) == (("/a/one", "/a/t w o"), ("/w/[ab]", "/x/*"))
    assert found.min_idle == found.stale_if_error == 0
    cache.configure("runners", "/b")
    assert cache.settings.runners == ("/b",) and "/a/" not in file.read_text()
    with pytest.raises(InputError, match="'b' is not an absolute path"):
        Cache(cache.path, settings={"runners": '["/a", "b"]'}).settings  # noqa: B018
