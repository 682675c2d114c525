import socket
import subprocess
import sys
from pathlib import Path

import pytest

import refcache
from refcache.base.errors import CancelledError
from refcache.base.events import Work
from refcache.docker.connection import EngineError
from refcache.docker.engine import Engine
from refcache.docker.objects import listed_form
from tests.support.docker_faults import HANG, ScriptedEngine, answer


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (HANG, "didn't answer in time"),
        (b"", "can't read"),
        (b"SSH-2.0-OpenSSH\r\n\r\n", "can't read"),
        (answer(b"OK", version="soon"), "can't read"),
        (answer(b"OK", version="1.39"), "too old"),
        (answer({"message": "denied by\n\x1b[31mplugin"}, 403), "answers: denied by"),
        (answer(b'[{"Id": "sha256:'), "can't read"),
        (answer([{"Id": 7, "Created": 1, "Size": 1}]), "can't read"),
        (answer(b'[{"Id": "a", "Created": 1e999, "Size": 1}]'), "can't read"),
        (answer(b"[" * 100_000), "can't read"),
    ],
    ids=range(10),
)
def test_an_engine_that_misbehaves_is_one_line(tmp_path, reply, words):
    with ScriptedEngine(tmp_path / "s", lambda _: reply) as fake, pytest.raises(EngineError) as failure:
        Engine(fake.path, Work(), 0.2 if reply is HANG else 60).images()
    assert words in str(failure.value)
    assert fake.path in str(failure.value)
    assert str(failure.value).isprintable()


def test_a_socket_that_an_engine_left_behind(tmp_path):
    with socket.socket(socket.AF_UNIX) as left:
        left.bind(str(tmp_path / "s"))
    with pytest.raises(EngineError, match="isn't running"):
        Engine(str(tmp_path / "s"), Work())


def test_waiting_for_an_engine_can_be_cancelled(tmp_path):
    work = Work()

    def reply(request):
        return answer(b"OK") if "_ping" in request else work.cancel.cancel() or HANG

    with ScriptedEngine(tmp_path / "s", reply) as fake, pytest.raises(CancelledError):
        Engine(fake.path, work).remove_volume("v")


@pytest.mark.parametrize(("its", "listing", "inspecting"), [(41, 41, 41), (52, 51, 51), (60, 51, 53)])
def test_the_version_is_one_that_both_know(tmp_path, its, listing, inspecting):
    with ScriptedEngine(tmp_path / "s", lambda _: answer({}, version=f"1.{its}")) as fake:
        engine = Engine(fake.path, Work())
        engine.images()
        engine.image_details("a")
    assert fake.requests[1:] == [f"GET /v1.{listing}/images/json", f"GET /v1.{inspecting}/images/a/json"]


def test_an_older_engine_measures_once_and_for_one_client_at_a_time(tmp_path):
    busy = answer({"message": "a disk usage operation is already running"}, 500)
    replies = [answer(b"OK", version="1.41"), busy, answer({"Volumes": None})]
    with ScriptedEngine(tmp_path / "s", lambda _: replies.pop(0)) as fake:
        engine = Engine(fake.path, Work())
        assert engine.volumes() == engine.build_records() == engine.measured_containers() == []
    assert len(fake.requests) == 3


@pytest.mark.parametrize(
    ("typed", "listed"),
    [
        ("debian", "debian:latest"),
        ("docker.io/library/debian:12", "debian:12"),
        ("docker.io/acme/app", "acme/app:latest"),
        ("docker.io/library/a/b", "library/a/b:latest"),
        ("host:5000/library/app", "host:5000/library/app:latest"),
        ("host:5000/app:1@sha256:ab", "host:5000/app@sha256:ab"),
    ],
)
def test_names_are_spelled_as_the_engine_lists_them(typed, listed):
    assert listed_form(typed) == listed


def test_the_client_loads_as_a_job_hook_does():
    script = (
        f"import sys; sys.path.insert(0, {str(Path(refcache.__file__).parents[1])!r});"
        "from refcache.docker import data_folders, image_history, origin, sockets; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-I", "-S", "-c", script], text=True).split()
    assert not {"dataclasses", "hashlib", "http.client", "typing"} & set(loaded)
