import random
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

from refcache import Cache
from tests.support.repos import Upstream
from tests.support.s3 import S3Server


class Export(NamedTuple):
    address: str
    folder: Path  # where its files are

    def one(self, pattern):
        (file,) = self.folder.glob(pattern)
        return file

    def kinds(self):
        return sorted(file.suffix for file in self.folder.iterdir())


@pytest.fixture(autouse=True)
def no_seed_has_failed_yet(monkeypatch):
    monkeypatch.setattr("refcache.store.seeds.on_miss._failed_at", {})


@pytest.fixture(scope="session")
def s3_server():
    with tempfile.TemporaryDirectory(prefix="refcache-s3-") as root:
        server = S3Server(Path(root, "buckets"))
        yield server
        server.close()


@pytest.fixture
def bucket(s3_server, tmp_path, monkeypatch):
    for name, value in s3_server.variables.items():
        monkeypatch.setenv(name, value)
    return Export(f"s3://bucket/{tmp_path.name}/a seed", s3_server.bucket / tmp_path.name / "a seed")


@pytest.fixture
def folder(tmp_path):
    return Export(str(tmp_path / "seed"), tmp_path / "seed")


@pytest.fixture(params=["folder", "bucket"])
def place(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def big(server, built_once, tmp_path_factory):
    if "big" not in built_once:
        repo = built_once["big"] = Upstream(tmp_path_factory.mktemp("built") / "one.git", "")
        noise = random.Random(0)
        repo.commit({"README": "big/one", **{f"bulk/{n}": noise.randbytes(30_000) for n in range(10)}})
        repo.tag("v1")
        repo.git("branch", "a-twin", "main")
        repo.git("repack", "-ad")  # so that the server need not compress it for each clone
    return built_once["big"].copy(server.root / "big/one.git", f"{server.url}/big/one")


@pytest.fixture
def export(big, cache):
    """Brings the mirror up to date, exports it, and returns the summary."""

    def export(place, using=cache, **options):
        using.warm([big.url])
        (outcome,) = using.export_bundles(place.address, **options)
        assert not outcome.error
        return outcome.summary

    return export


@pytest.fixture
def website(folder, other_server):
    """Serves the folder's files as they are when this is called."""

    def serve():
        for path in folder.folder.iterdir():
            other_server.routes[f"/seed/{path.name}"] = lambda _, path=path: (200, {}, path.read_bytes())
        return f"{other_server.url}/seed"

    return serve


@pytest.fixture
def fresh(tmp_path):
    return Cache(tmp_path / "fresh")
