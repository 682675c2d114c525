"""A loop of jobs that each make an image, on an engine of the soak's own.

Its data is not on the disk that fills, since Docker itself doesn't survive that.
"""

import itertools
import os
import time

from tests.support import docker_images
from tests.support.docker import Engine


def prepare(machine, stack):
    """Returns the loop."""
    engine = stack.enter_context(Engine(machine.folder / "engine"))
    os.environ["DOCKER_HOST"] = engine.host
    stack.callback(os.environ.pop, "DOCKER_HOST")
    engine.add_image("by-hand:1")
    engine.docker("volume", "create", "data")

    def images():
        return set(engine.docker("images", "--format={{.Repository}}:{{.Tag}}").split())

    def jobs_with_docker(actor):
        workspace = machine.disk / actor.name
        machine.once_there_is_room(workspace.mkdir)
        for number in itertools.takewhile(lambda _: machine.going, itertools.count()):
            if not actor.refcache("job", "start", workspace, kill=0.3):
                continue
            # Once there is a second, only the running job keeps the first.
            made = {f"app:{number}-{step}" for step in (1, 2)}
            for name in sorted(made):
                engine.add_image(name, docker_images.with_files({"name": name.encode()}))
            time.sleep(actor.chance.random() * 4)
            assert images() >= {"by-hand:1", *made}, "an image that was needed is gone"
            assert engine.run(min(made), "cat", "/name") == min(made)
            assert "data" in engine.docker("volume", "ls", "-q").split()
            actor.refcache("job", "end", workspace, kill=0.3)
            machine.counts.add("Docker jobs checked")
            actor.rest()

    return jobs_with_docker
