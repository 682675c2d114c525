import json
import socket

from refcache.docker.sockets import find_sockets


def bound(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
    return str(path)


def find(folder, *environments, homes=None):
    return find_sockets(environments, homes or {}, lambda path: path.is_relative_to(folder))


def test_sockets_are_found_as_the_docker_command_finds_them(tmp_path):
    named, rootless, of_context = (bound(tmp_path / name) for name in ("a.sock", "run/docker.sock", "c.sock"))
    (tmp_path / "link").symlink_to(named)
    for name, meta in {"a": {"Endpoints": {"docker": {"Host": f"unix://{of_context}"}}}, "b": []}.items():
        context = tmp_path / "home/.docker/contexts/meta" / name
        context.mkdir(parents=True)
        (context / "meta.json").write_text(json.dumps(meta))
    environments = [
        {"DOCKER_HOST": f"unix://{named}"},
        {"DOCKER_HOST": f"unix://{tmp_path}/link", "XDG_RUNTIME_DIR": f"{tmp_path}/run"},
    ]
    assert find(tmp_path, *environments, homes={54321: tmp_path / "home"}) == [named, rootless, of_context]


def test_only_a_socket_in_an_allowed_place_counts(tmp_path):
    inside, outside = tmp_path / "inside", bound(tmp_path / "outside/docker.sock")
    inside.mkdir()
    (inside / "link").symlink_to(outside)
    (inside / "file").touch()
    places = (outside, inside / "link", inside / "file", inside / "absent", "relative", "/a\0b")
    addresses = ["tcp://127.0.0.1:1", "ssh://127.0.0.1", "", *(f"unix://{place}" for place in places)]
    assert find(inside, *({"DOCKER_HOST": address} for address in addresses)) == []
