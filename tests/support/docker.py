"""A Docker engine of a test's own. It shares no socket, data, network or process with the machine's."""

import ctypes
import json
import os
import shutil
import socket
import subprocess
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support import docker_images

STORES = ("classic", "containerd")

# Where .ci/unpack-docker puts an engine that is new enough for containerd's store.
NEWER_ENGINE = Path("/usr/local/lib/refcache-tests/docker/bin")
# The distribution's client builds with BuildKit and needs no plugin.
CLIENT = "/usr/bin/docker"

_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
_CLONE_NEWNET = 0x40000000
# The namespaces, and all in them, end when this shell's input does: also if the test is killed.
_FIRST_PROCESS = """
set -e
mount -t tmpfs tmpfs /run
for folder in /etc/docker /etc/containerd /opt/containerd /var/lib/docker /var/lib/container*; do
  if [ -d $folder ]; then mount -t tmpfs tmpfs $folder; fi
done
ip link set lo up
echo up
while read -r command; do eval "exec $command" </dev/null >>engine.log 2>&1 & done
"""


def skip_without_engine(store="classic"):
    programs = ("dockerd", "containerd", "runc", "ip", "nsenter", "docker-registry", CLIENT)
    if os.geteuid() or not all(shutil.which(program, path=_PATH) for program in programs):
        pytest.skip("needs root, and the docker.io, docker-registry and iproute2 packages")
    if not docker_images.BUSYBOX.exists():
        pytest.skip("needs the busybox-static package")
    if store == "containerd" and not (NEWER_ENGINE / "dockerd").exists():
        pytest.skip(f"needs a newer engine: run .ci/unpack-docker {NEWER_ENGINE.parent}")


class Engine:
    """Its socket and log are in `folder`, and its data too unless `data` names another place.

    With `containerd_data`, containerd runs by itself and keeps its store there, as Docker's packages have it.
    """

    def __init__(self, folder, store="classic", *, data=None, containerd_data=None):
        skip_without_engine(store)
        self.folder, self.store = Path(folder), store
        self.folder.mkdir(parents=True, exist_ok=True)
        self.data = Path(data or self.folder / "data")
        self.socket = self.folder / "docker.sock"
        self.host = f"unix://{self.socket}"
        self.environment = {"DOCKER_HOST": self.host, "DOCKER_CONFIG": str(self.folder / "client")}
        self._cgroup = f"refcache-test-{uuid.uuid4().hex}"
        self._registry = None
        apart = ["--mount", "--propagation=slave", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
        self._namespaces = subprocess.Popen(
            ["unshare", *apart, "sh", "-c", _FIRST_PROCESS],
            cwd=self.folder,
            env={"PATH": f"{NEWER_ENGINE}:{_PATH}" if store == "containerd" else _PATH},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        try:
            if not self._namespaces.stdout.readline():
                pytest.skip("needs the right to make namespaces")
            self._start_engine(containerd_data)
        except BaseException:
            self.close()
            raise

    def _start_engine(self, containerd_data):
        config = {
            "hosts": [self.host],
            "data-root": str(self.data),
            "bridge": "none",
            "iptables": False,
            "ip-forward": False,
            "cgroup-parent": f"/{self._cgroup}",
            "exec-opts": ["native.cgroupdriver=cgroupfs"],
            "features": {"containerd-snapshotter": self.store == "containerd"},
        }
        if containerd_data:
            settings = (
                f'version = 2\nroot = "{containerd_data}"\ndisabled_plugins = ["io.containerd.grpc.v1.cri"]\n'
            )
            (self.folder / "containerd.toml").write_text(settings)
            self._spawn(f"containerd --config '{self.folder}/containerd.toml'")
            config["containerd"] = "/run/containerd/containerd.sock"
            self._wait_for(Path(f"/proc/{self._namespaces.pid}/root{config['containerd']}").exists)
        (self.folder / "daemon.json").write_text(json.dumps(config))
        self._spawn(f"dockerd --config-file '{self.folder}/daemon.json'")
        self._wait_for(lambda: _answers(socket.AF_UNIX, str(self.socket), "/_ping"))

    def _spawn(self, command):
        print(command, file=self._namespaces.stdin, flush=True)

    def _wait_for(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, (self.folder / "engine.log").read_text()[-3000:]
            time.sleep(0.02)

    def docker(self, *words, input=None, check=True, env=None):
        """Runs the docker command, and returns what it printed."""
        ran = subprocess.run(
            [CLIENT, *map(str, words)],
            input=input or b"",
            env={"PATH": _PATH, **self.environment, **(env or {})},
            capture_output=True,
            timeout=120,
        )
        assert not (check and ran.returncode), ran.stderr.decode()
        return ran.stdout.decode().strip()

    def add_image(self, name, files=None, *, sets_path=True):
        """`files` is a tar of `docker_images`; by default busybox alone. Returns the name."""
        settings = [f"--change=ENV PATH={docker_images.USUAL_PATH}"] if sets_path else []
        self.docker(
            "import", '--change=CMD ["/bin/sh"]', *settings, "-", name, input=files or docker_images.busybox()
        )
        return name

    def run(self, *words, **options):
        """`docker run --rm`, on the engine's own loopback."""
        return self.docker("run", "--rm", "--network=host", *words, **options)

    @property
    def in_network(self):
        """Words to put before a command, so that it shares the engine's loopback."""
        return ["nsenter", f"--net=/proc/{self._namespaces.pid}/ns/net"]

    @contextmanager
    def network(self):
        """Sockets, threads and processes that this thread makes meanwhile stay on the engine's loopback."""
        with open("/proc/thread-self/ns/net") as ours, open(f"/proc/{self._namespaces.pid}/ns/net") as its:
            _enter_network(its)
            try:
                yield
            finally:
                _enter_network(ours)

    def registry(self):
        """Starts a registry on the engine's loopback, if none runs, and returns its host and port."""
        if not self._registry:
            config = {
                "version": "0.1",
                "storage": {
                    "filesystem": {"rootdirectory": f"{self.folder}/registry"},
                    "delete": {"enabled": True},
                },
                "http": {"addr": "127.0.0.1:5000"},
            }
            (self.folder / "registry.yml").write_text(json.dumps(config))
            self._spawn("docker-registry serve registry.yml")
            with self.network():
                self._wait_for(lambda: _answers(socket.AF_INET, ("127.0.0.1", 5000), "/v2/"))
            self._registry = "127.0.0.1:5000"
        return self._registry

    def close(self):
        if self._namespaces.poll() is None:
            self._namespaces.communicate()
        for pattern in (self._cgroup, f"*/{self._cgroup}"):
            for top in Path("/sys/fs/cgroup").glob(pattern):
                for group, _, _ in os.walk(top, topdown=False):
                    with suppress(OSError):
                        os.rmdir(group)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()


def _answers(family, address, path):
    with suppress(OSError), socket.socket(family) as connection:
        connection.settimeout(30)
        connection.connect(address)
        connection.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        return b" 200 " in connection.recv(100)
    return False


def _enter_network(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns")


@contextmanager
def loop_disk(folder, megabytes):
    """An ext4 disk of that size, mounted at `folder`. Mount it before an engine starts on it."""
    skip_without_engine()
    folder.mkdir(parents=True, exist_ok=True)
    image = folder.with_name(f"{folder.name}.ext4")
    with image.open("wb") as file:
        file.truncate(megabytes << 20)
    subprocess.run(["mkfs.ext4", "-q", "-m0", "-b4096", image], env={"PATH": _PATH}, check=True)
    if subprocess.run(["mount", "-o", "loop", image, folder]).returncode:
        pytest.skip("needs the right to mount a loop device")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
        image.unlink()


class Podman(Engine):
    """Podman's service in the same namespaces, on the socket that it has under `runtime`."""

    def __init__(self, folder, runtime, *, data=None):
        if not shutil.which("podman", path=_PATH):
            pytest.skip("needs the podman package")
        self._runtime = runtime
        super().__init__(folder, data=data)

    def _start_engine(self, containerd_data):
        self.socket = self._runtime / "podman/podman.sock"
        self.socket.parent.mkdir(parents=True)
        self.host = self.environment["DOCKER_HOST"] = f"unix://{self.socket}"
        files = {
            "containers.conf": (
                '[containers]\nnetns = "host"\ndefault_ulimits = []\n'
                f'[engine]\nevents_logger = "file"\nevents_logfile_path = "{self.folder}/events"\n'
                'cgroup_manager = "cgroupfs"\nlock_type = "file"\n'
                f'[network]\nnetwork_config_dir = "{self.folder}/networks"\n'
            ),
            "registries.conf": '[[registry]]\nlocation = "127.0.0.1:5000"\ninsecure = true\n',
        }
        for name, text in files.items():
            (self.folder / name).write_text(text)
        settings = 'CONTAINERS_CONF="$PWD/containers.conf" CONTAINERS_REGISTRIES_CONF="$PWD/registries.conf"'
        self._spawn(f"env {settings} podman --root '{self.data}' system service --time=0 '{self.host}'")
        self._wait_for(lambda: _answers(socket.AF_UNIX, str(self.socket), "/_ping"))
