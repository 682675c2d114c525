"""Jobs in separate mount and host-name namespaces, on one cache."""

import pytest

from tests.support.containers import Container
from tests.support.machine import needs_root, refcache

pytestmark = [needs_root, pytest.mark.slow]


@pytest.fixture
def work(tmp_path):
    return tmp_path / "work"


@pytest.fixture
def container(work):
    started = []

    def start(volume=None):
        started.append(Container(work, volume))
        return started[-1]

    yield start
    for each in started:
        each.stop()


def set_policy(cache, text):
    (cache.path / ".refcache").mkdir(parents=True)
    (cache.path / ".refcache/config.toml").write_text(text)


def leases(cache):
    return [bool(borrower.lease_until) for entry in cache.entries() for borrower in entry.borrowers]


def test_one_containers_release_leaves_the_lease_of_its_namesake(repo, cache, container, work):
    set_policy(cache, 'max-size = "1kB"\nborrowed = "force"')
    first, second = container(), container()
    for job in (first, second):
        job.refcache("checkout", repo.url, "--path", work / "app")
    second.refcache("release", work / "app")
    first.run("git", "-C", work / "app", "fsck")
    first.refcache("release", work / "app")
    assert cache.entries() == []


def test_a_container_does_not_detach_its_namesake(repo, cache, container, work):
    first, second = container(), container()
    for job in (first, second):
        job.refcache("checkout", repo.url, "--path", work / "app")
        job.refcache("release", work / "app")
    second.refcache("remove", repo.url, "--borrowed", "detach", "--yes", status=3)
    first.run("git", "-C", work / "app", "fsck")


def test_a_later_container_with_the_same_namespace_number_spares_the_mirror(repo, cache, container, work):
    (volume := work.with_name("volume")).mkdir()
    earlier = container(volume)
    earlier.refcache("checkout", repo.url, "--path", work / "app")
    earlier.refcache("release", work / "app")
    number = earlier.run("readlink", "/proc/self/ns/mnt").stdout
    earlier.stop()
    later = container()
    # Linux mostly hands the number on by itself, but other tests make namespaces too.
    (record,) = cache.path.glob(".refcache/borrowers/*")
    record.write_text(record.read_text().replace(number, later.run("readlink", "/proc/self/ns/mnt").stdout))
    assert later.refcache("prune", "--max-size", "1kB", "--yes", "--json").json["removed"] == []


def test_a_container_knows_that_its_own_workspace_is_gone(repo, cache, container, work):
    job = container()
    job.refcache("checkout", repo.url, "--path", work / "app")
    job.run("rm", "-r", work / "app")
    assert len(job.refcache("prune", "--max-size", "1kB", "--yes", "--json").json["removed"]) == 1


def test_the_host_releases_a_killed_containers_volume_by_its_own_path(repo, cache, container, work):
    (volume := work.with_name("volume")).mkdir()
    container(volume).refcache("checkout", repo.url, "--path", work / "app")
    assert "Released" in refcache("release", volume / "app").stderr
    assert leases(cache) == [False]


def test_the_host_says_how_to_end_a_lease_that_it_cannot_check(repo, cache, container, work):
    container().refcache("checkout", repo.url, "--path", work / "app")
    said = refcache("release", work / "app").stderr
    assert "--force" in said
    assert "Released" not in said
    assert leases(cache) == [True]
    assert "Released" in refcache("release", work / "app", "--force").stderr
    assert leases(cache) == [False]


def test_a_volume_has_one_record_however_many_containers_used_it(repo, cache, container, work):
    (volume := work.with_name("volume")).mkdir()
    for _ in range(3):
        container(volume).refcache("checkout", repo.url, "--path", work / "app")
    assert leases(cache) == [True]


def test_the_documented_set_up_stays_within_its_limit(make_repo, cache, container, work):
    set_policy(cache, 'max-size = "1.2MB"\nborrowed = "force"')
    for number in range(4):
        job = container()
        job.refcache("checkout", make_repo(f"acme/r{number}", bulk=400_000).url, "--path", work / "app")
        job.refcache("release", work / "app")
        job.stop()
        assert 0 < cache.stats().size_bytes <= 1_200_000
