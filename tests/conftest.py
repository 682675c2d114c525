import gc
import os
import random
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from refcache import Cache, CheckoutOptions, Level, Message
from refcache.base.system.files import remove
from tests.support.fleet import Runners
from tests.support.isolation import isolated_environment, tools_path
from tests.support.repos import Upstream
from tests.support.server import GitServer
from tests.support.sshd import SSHD, SshServer

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    # Under `&` or nohup these are ignored, and so would be in every process that a test interrupts.
    # A handler, unlike SIG_IGN, isn't inherited.
    for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
        if signal.getsignal(number) is signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


def pytest_collection_finish():
    # A full collection would walk all of pytest, and halt the tests' servers meanwhile.
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("FAIL_ON_SKIP") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nA test was skipped, and FAIL_ON_SKIP is set.")
        session.exitstatus = 1


@pytest.fixture
def tmp_path():
    """Unlike pytest's own, other users can reach this one."""
    path = Path(tempfile.mkdtemp(prefix="refcache-test-")).resolve()
    path.chmod(0o755)
    yield path
    remove(path)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    environment = isolated_environment(tmp_path / "home") | {"REFCACHE_DIR": str(tmp_path / "cache")}
    environment["GIT_TEST_FSYNC"] = "0"
    for name in os.environ.keys() - environment.keys():
        if not name.startswith(("PYTEST_", "TEXTUAL_SNAPSHOT")):
            monkeypatch.delenv(name)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("refcache.git.runner.RETRY_DELAYS", (0.01, 0.01))


@pytest.fixture
def server(tmp_path):
    server = GitServer(tmp_path / "upstream")
    yield server
    server.close()


@pytest.fixture
def other_server(tmp_path):
    server = GitServer(tmp_path / "upstream")
    yield server
    server.close()


@pytest.fixture
def make_repo(server):
    def make(name, files=None, *, bulk=0, sha256=False):
        """`bulk` adds that many bytes that don't compress."""
        repo = Upstream(server.root / f"{name}.git", f"{server.url}/{name}", sha256)
        noise = random.Random(name)
        padding = {f"bulk/{n}": noise.randbytes(bulk // 10) for n in range(10 if bulk else 0)}
        repo.commit({"README": name, **(files or {}), **padding})
        return repo

    return make


@pytest.fixture(scope="session")
def built_once():
    return {}


@pytest.fixture
def repo(server, built_once, tmp_path_factory):
    """Most tests start with it, and copying is ten times quicker than building."""
    if "app" not in built_once:
        built_once["app"] = build_app(Upstream(tmp_path_factory.mktemp("built") / "app.git", ""))
    return built_once["app"].copy(server.root / "acme/app.git", f"{server.url}/acme/app")


def build_app(repo):
    files = {
        "README": "acme/app",
        "src/a.c": "a",
        "src/deep/b.c": "b",
        "docs/guide": "g",
        "run": ("100755", "#!"),
        "link": ("120000", "run"),
    }
    repo.commit({**files, ".gitignore": "*.o\n"})
    repo.tag("v1")
    repo.tag("light", annotated=False)
    repo.commit({"feature.txt": "f"}, on="feature")
    repo.commit()
    repo.commit({"pr.txt": "p"}, on="refs/pull/7/merge")
    return repo


@pytest.fixture
def cache(tmp_path):
    return Cache(tmp_path / "cache")


@pytest.fixture
def ws(tmp_path):
    return tmp_path / "ws"


@pytest.fixture
def warnings():
    return []


@pytest.fixture
def checkout(cache, ws, warnings):
    def hear(event):
        if isinstance(event, Message) and event.level is Level.WARNING:
            warnings.append(event.text)

    def checkout(repo, path=ws, using=cache, **options):
        return using.checkout(
            getattr(repo, "url", repo), CheckoutOptions(path=path, **options), on_event=hear
        )

    return checkout


@pytest.fixture(params=[True, False], ids=["cached", "direct"])
def use_cache(request):
    return request.param


@pytest.fixture
def sshd(tmp_path, server, monkeypatch):
    if not SSHD or not shutil.which("ssh"):
        pytest.skip("needs the openssh-server and openssh-client packages")
    sshd = SshServer(tmp_path / "sshd", server.root)
    monkeypatch.delenv("GIT_SSH_COMMAND")
    monkeypatch.setenv("TEST_TOOLS_PATH", f"{sshd.bin}:{tools_path()}")
    monkeypatch.setenv("PATH", f"{sshd.bin}:{os.environ['PATH']}")
    yield sshd
    sshd.close()


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk]).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.fixture
def open_to_all(tmp_path):
    """Lets other users make files in the test's folders."""
    for folder in (tmp_path, tmp_path / "home", tmp_path / "home/tmp"):
        folder.chmod(0o1777)


@pytest.fixture
def runners(tmp_path, monkeypatch):
    if not SSHD or not shutil.which("ssh"):
        pytest.skip("needs the openssh-server and openssh-client packages")
    runners = Runners(tmp_path / "runners")
    monkeypatch.setenv("PATH", f"{runners.bin}:{os.environ['PATH']}")
    yield runners
    runners.close()
