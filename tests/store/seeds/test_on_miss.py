import subprocess
import sys

import pytest

from refcache import Cache, GitError, Level, Message
from refcache.base.errors import InputError
from tests.support.clones import assert_equals_fresh_clone
from tests.support.machine import REFCACHE, files_containing, needs_git, needs_node, refcache, wait_for
from tests.support.pythons import oldest_python
from tests.support.repos import git
from tests.support.runner import Runner
from tests.support.seeds import assert_untouched, refs_of


@pytest.fixture
def seeded(fresh):
    return lambda address, **more: Cache(fresh.path, settings={"seed": address, **more})


@pytest.mark.parametrize("kind", ["folder", "website", "bucket"])
@pytest.mark.slow
def test_a_miss_fetches_only_the_difference(
    big, export, seeded, checkout, ws, server, warnings, request, kind
):
    export(place := request.getfixturevalue("bucket" if kind == "bucket" else "folder"))
    address = request.getfixturevalue("website")() if kind == "website" else place.address
    big.commit()
    server.reset_counts()
    assert checkout(f"{big.url}.git", using=seeded(address)).cache == "miss"
    assert server.bytes_sent < 5000 and warnings == []
    assert_equals_fresh_clone(ws, f"{big.url}.git")
    assert checkout(big, using=seeded(address)).cache == "hit"


@pytest.mark.slow
def test_the_remote_decides_the_refs_and_the_default_branch(big, folder, export, seeded):
    export(folder)
    big.delete("a-twin")
    big.commit(on="a-twin/now-a-folder")
    big.tag("v1", "a-twin/now-a-folder")
    big.git("symbolic-ref", "HEAD", "refs/heads/a-twin/now-a-folder")
    (outcome,) = seeded(folder.address).warm([big.url])
    assert refs_of(outcome.path) == refs_of(big.path)


@pytest.mark.slow
def test_a_seed_grants_no_access(big, folder, export, seeded, checkout, server, fresh):
    export(folder)
    server.token = "needed"
    with pytest.raises(GitError) as refusal:
        checkout(big, using=seeded(folder.address))
    assert refusal.value.refused
    assert_untouched(fresh)


FAULTS = {
    "was not found": lambda folder, web: web.routes.clear(),
    "doesn't have this repository": lambda folder, web: (
        web.routes.clear(),
        web.routes.update({"/seed/manifest.json": lambda _: (200, {}, b'{"format": 1, "bundles": []}')}),
    ),
    "is damaged": lambda folder, web: folder.one("*.bundle").write_bytes(b"rot"),
    "answered HTTP 500": lambda folder, web: setattr(web, "fail_with", 500),
    "sent nothing": lambda folder, web: setattr(web, "stall", "answer"),
    "slower than 1.0 MB/s": lambda folder, web: web.routes.update(
        {f"/seed/{folder.one('*.bundle').name}": trickle}
    ),
}


def trickle(request):
    request.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 300000\r\n\r\n")
    while not request.server.resume.wait(0.02):
        request.wfile.write(b"#")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_seed_that_is_missing_slow_or_damaged_costs_a_warning(
    big, folder, export, website, other_server, seeded, checkout, ws, warnings, monkeypatch, fault
):
    # Only where the limit is the subject, and long enough for the healthy requests that come first.
    if patience := {"sent nothing": 0.4, "slower than 1.0 MB/s": 3}.get(fault):
        monkeypatch.setattr("refcache.store.seeds.on_miss._PATIENCE", patience)
    export(folder)
    address = website()
    FAULTS[fault](folder, other_server)
    assert checkout(big, using=seeded(address)).cache == "miss"
    (warning,) = warnings
    assert fault in warning
    assert_equals_fresh_clone(ws, big.url)


@pytest.mark.slow
def test_a_dead_seed_is_waited_for_once(big, repo, seeded, other_server):
    other_server.fail_with, events = 401, []
    outcomes = seeded(f"{other_server.url}/seed").warm([big.url, repo.url], jobs=1, on_event=events.append)
    assert [outcome.summary for outcome in outcomes] == ["mirrored"] * 2
    assert len(other_server.requests) == 1
    assert sum(isinstance(event, Message) and event.level is Level.WARNING for event in events) == 1


@pytest.mark.slow
def test_the_filler_behind_a_job_uses_the_jobs_seed(big, place, export, fresh, server):
    export(place)
    server.reset_counts()
    address = place.address if place.address.startswith("s3:") else "seed"
    refcache("checkout", big.url, "--on-miss", "shallow", "--seed", address, "--cache-dir", fresh.path)
    wait_for(lambda: any(record.action == "fetch" for record in fresh.log()))
    assert refs_of(fresh.entries()[0].path) == refs_of(big.path)
    assert server.packs_sent == 1  # the job's own


@pytest.mark.slow
def test_a_hit_loads_no_code_for_seeds(big, folder, export):
    export(folder)
    command = [sys.executable, "-X", "importtime", REFCACHE, "checkout", big.url, "--seed", folder.address]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "refcache.store.mirrors" in loaded and "refcache.store.seeds" not in loaded


@pytest.mark.slow
def test_the_setting_is_saved_absolute_and_never_with_a_login(cache, tmp_path):
    cache.configure("seed", "seed/")
    assert cache.settings.seed == str(tmp_path / "seed")
    secret = "http://reader:hunter2@127.0.0.1:1/seed"
    with pytest.raises(InputError, match="REFCACHE_SEED"):
        cache.configure("seed", secret)
    shown = refcache("config", env={"REFCACHE_SEED": secret}).stdout
    assert "127.0.0.1:1/seed" in shown and "hunter2" not in shown
    assert not files_containing("hunter2", cache.path)
    assert Cache(cache.path, settings={"seed": "none"}).settings.seed == ""


@pytest.mark.slow
@needs_node
@pytest.mark.slow
def test_the_actions_own_copy_uses_a_seed_on_the_oldest_python(
    big, folder, export, website, fresh, server, tmp_path
):
    export(folder)
    runner = Runner(tmp_path / "runner", server)
    runner.keep_only(python3=oldest_python((3, 9)))
    server.reset_counts()
    assert runner.run(repository="big/one", reference_cache=fresh.path, seed=website())["cache"] == "miss"
    assert "from the seed" in runner.log and server.packs_sent == 0


@needs_git(2, 29)
@pytest.mark.parametrize("sha256", [False, True])
@pytest.mark.slow
def test_pull_requests_are_not_even_listed(make_repo, cache, folder, seeded, server, sha256):
    repo = make_repo("crowded", bulk=100_000, sha256=sha256)
    commit = repo.rev()
    (repo.path / "packed-refs").write_text("".join(f"{commit} refs/pull/{n}/head\n" for n in range(500)))
    cache.warm([repo.url])
    cache.export_bundles(folder.address)
    repo.commit()
    server.reset_counts()
    assert git(seeded(folder.address).warm([repo.url])[0].path, "rev-parse", "HEAD") == repo.rev()
    assert server.bytes_sent < 5000
