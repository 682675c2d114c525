"""Docker's kinds, on a real Podman."""

import pytest

from tests.disk.kinds.test_docker import EVERYTHING, MB, build, job, local_image, pushed_image
from tests.support.disks import df
from tests.support.docker import Podman, loop_disk
from tests.support.machine import refcache

pytestmark = pytest.mark.slow


@pytest.fixture
def podman(tmp_path, monkeypatch):
    """Found as a user's own is, with no DOCKER_HOST."""
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path / "run"))
    with (
        loop_disk(tmp_path / "disk", 100) as disk,
        Podman(tmp_path / "engine", tmp_path / "run", data=disk / "data") as podman,
    ):
        yield podman


def pulled_image(podman, name, size=1000):
    podman.docker("rmi", name := pushed_image(podman, name, size))
    podman.docker("pull", name)
    return name


def states():
    return {item["name"]: item["state"] for item in refcache("disk", "--json").json["items"]}


def test_a_rule_takes_only_images_that_come_back(podman, tmp_path):
    pulled_image(podman, "pulled:1", 5 * MB)
    own = [local_image(podman, name) for name in ("localhost/base:1", f"{podman.registry()}/never-pushed:1")]
    own.append(f"{podman.registry()}/renamed:mine")
    podman.docker("tag", pulled_image(podman, "renamed:1"), own[-1])
    podman.docker("rmi", f"{podman.registry()}/renamed:1")
    for seed in ("replaced, and so untagged", "the latest"):
        build(podman, own[0], "localhost/app:1", seed=seed, buildkit=False)
    assert len(states()) == 6
    free = df(tmp_path / "disk")
    refcache(*EVERYTHING)
    assert states() == dict.fromkeys([*own, "localhost/app:1"], "kept")
    assert df(tmp_path / "disk") - free > 5 * MB


def test_a_running_job_keeps_what_it_has_pulled(podman, ws):
    podman.docker("rmi", name := pushed_image(podman, "app:1"))
    with job(ws):
        podman.docker("pull", name)
        refcache(*EVERYTHING)
        assert states()[name] == "in-use"


def test_containers_and_volumes_go_by_name(podman):
    image = pulled_image(podman, "app:1")
    podman.docker("create", "--name=db", "--network=host", "--volume=attached:/data", image)
    podman.docker("volume", "create", "loose")
    refcache(*EVERYTHING)
    assert states() == {image: "in-use", "container db": "kept", "volume loose": "kept"}
    refcache("remove", "--item", "container db", "--item", "volume loose", "--yes")
    assert states() == {image: "idle", "volume attached": "kept"}
