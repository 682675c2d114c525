import pytest

from refcache import Borrowed, plan_removal
from tests.support.clones import assert_equals_fresh_clone
from tests.support.machine import overwrite, processes_mentioning, wait_for


@pytest.fixture
def repo(make_repo):
    return make_repo("acme/wide", {f"d{n % 7}/f{n}": f"file {n} says hello\n" * 20 for n in range(500)})


@pytest.fixture
def job(repo, cache, checkout, tmp_path):
    """Returns the tip packs that there are afterwards."""

    def job(name):
        checkout(repo, tmp_path / name)
        cache.release(tmp_path / name)
        wait_for(lambda: not processes_mentioning(f"packing a tip in {cache.path}"))
        return list(cache.path.glob(".refcache/spares/*/pack/*.pack"))

    return job


def test_it_is_made_after_the_second_whole_write_and_serves_a_later_commit(repo, cache, job, tmp_path):
    assert job("one") == job("one") == []
    (pack,) = job("two")
    assert b"file 499 says hello\n" * 20 in pack.read_bytes()
    repo.commit({"d1/f1": "changed"})
    assert job("three") == [pack]
    cache.apply(plan_removal(cache.survey(), cache.entries(), Borrowed.DETACH))
    assert not pack.exists()
    assert_equals_fresh_clone(tmp_path / "three", repo.url)


@pytest.mark.parametrize("suffix", [".pack", ".idx"])
def test_a_damaged_one_changes_no_file_and_is_not_blamed_on_the_mirror(repo, job, tmp_path, warnings, suffix):
    job("one")
    file = job("two")[0].with_suffix(suffix)
    data = file.read_bytes()
    overwrite(file, data.replace(b"says hello", b"says hallo") if suffix == ".pack" else data[:2000])
    job("three")
    assert warnings == []
    assert_equals_fresh_clone(tmp_path / "three", repo.url)


def test_none_is_made_near_the_size_limit(cache, job):
    cache.configure("max-size", "1MB")
    assert job("one") == job("two") == []
