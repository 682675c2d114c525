"""Jobs on a real engine, under the hooks that `setup --containers` wrote."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support import docker_images
from tests.support.docker import Engine
from tests.support.intercepting import repository_state, shell
from tests.support.job_container import container_job
from tests.support.machine import PROJECT, needs_node, processes_mentioning, refcache, wait_for
from tests.support.runner import TOKEN
from tests.support.self_hosted import SelfHosted
from tests.support.server import GitServer

pytestmark = pytest.mark.slow
USER = 54321


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    with Engine(tmp_path_factory.mktemp("engine")) as engine:
        engine.add_image("git", docker_images.busybox_with_git())
        yield engine


@pytest.fixture
def server(engine, tmp_path):
    with engine.network():
        server = GitServer(tmp_path / "upstream")
        yield server
        server.close()


@pytest.fixture
def runner(tmp_path):
    runner = SelfHosted(tmp_path / "actions-runner")
    refcache("setup", runner, "--containers")
    runner.workspace.mkdir(parents=True)
    runner.workspace.chmod(0o777)
    yield runner
    wait_for(lambda: not processes_mentioning(f" {runner}"))


@pytest.mark.parametrize("user", ["0", str(USER)])
def test_a_second_job_downloads_only_the_new_commit(make_repo, server, engine, runner, cache, tmp_path, user):
    def fetches():
        return [record for record in cache.log() if record.action == "fetch"]

    repo = make_repo("acme/big", bulk=500_000)
    clone = f"rm -rf r; git clone -q --depth 1 {repo.url} r"
    for count in (1, 2):
        repo.commit()
        server.reset_counts()
        with container_job(runner, engine, "git", f"--user={user}") as job:
            job.step(clone)
            assert job.step("ps -o comm").split() == ["COMMAND", "tail", "ps"]
        wait_for(lambda count=count: len(fetches()) == count)
    assert server.bytes_sent < 5000
    assert [(record.outcome, record.job) for record in fetches()] == [
        ("updated", "run #7"),
        ("miss", "run #7"),
    ]
    shell(clone, tmp_path)
    subprocess.run(["chown", "-R", "0:0", runner.workspace], check=True)
    assert repository_state(runner.workspace / "r") == repository_state(tmp_path / "r")


def test_submodules_are_fetched_at_once_through_the_cache(make_repo, server, engine, runner, cache):
    parts = [make_repo(f"acme/part{number}") for number in range(8)]
    files = {f"p{n}": ("160000", part.rev()) for n, part in enumerate(parts)}
    modules = "".join(f'[submodule "p{n}"]\npath = p{n}\nurl = {part.url}\n' for n, part in enumerate(parts))
    parent = make_repo("acme/parent", {".gitmodules": modules, **files})
    cache.warm([repo.url for repo in (parent, *parts)])
    server.reset_counts()
    with container_job(runner, engine, "git") as job:
        job.step(f"git clone -q --recurse-submodules --jobs 8 {parent.url} r; test -e r/p7/README")
    assert server.packs_sent == 0


def test_an_image_that_sets_no_path_passes_and_is_cached(repo, server, engine, runner, cache):
    engine.add_image("no-path", docker_images.busybox_with_git(), sets_path=False)
    cache.warm([repo.url])
    server.reset_counts()
    with container_job(runner, engine, "no-path") as job:
        job.step(f"git clone -q {repo.url} r; ls r/README")
    assert server.packs_sent == 0
    with container_job(runner, engine, "git") as job:
        assert job.step("command -v tar") in ("tar", "/bin/tar")
        assert not os.path.lexists(runner.work / "_temp/refcache/root")


def test_an_image_without_git_still_has_none(engine, runner):
    with container_job(runner, engine, engine.add_image("busybox")) as job:
        assert job.step("command -v git || echo none") == "none"


@pytest.mark.parametrize("why", ["container hooks", "turned off", "undone"])
def test_nothing_is_added_to_a_containers_path(engine, runner, why):
    variables = {"ACTIONS_RUNNER_CONTAINER_HOOKS": "/hooks.js"} if why == "container hooks" else {}
    if why == "turned off":
        refcache("setup", runner, "--no-containers")
    elif why == "undone":
        variables = runner.variables()
        refcache("setup", runner, "--undo")
    with container_job(runner, engine, "git", variables=variables) as job:
        assert job.step("echo $PATH") == docker_images.USUAL_PATH


def test_a_container_that_is_killed_in_mid_fetch_leaves_nothing(make_repo, server, engine, runner, cache):
    repo = make_repo("acme/big", bulk=500_000)
    server.stall = "pack"
    with container_job(runner, engine, "git") as job:
        with subprocess.Popen(job.command("git", "clone", "-q", repo.url, "r"), stdin=subprocess.DEVNULL):
            assert server.stalled.wait(30)
            engine.docker("kill", job.name)
        wait_for(lambda: len(processes_mentioning(f"{runner}/_work/_temp")) == 1)
    server.resume.set()
    assert cache.entries() == []
    assert [path for path in cache.path.rglob("*") if path.stat().st_size > 50_000] == []
    with container_job(runner, engine, "git") as job:
        job.step(f"git clone -q {repo.url} again; git -C again fsck")
    refcache("doctor")


def test_another_agent_may_mount_the_folder_anywhere(repo, server, engine, cache, tmp_path):
    cache.warm([repo.url])
    server.reset_counts()
    entry = refcache("job", "start", "ws", "--containers", "shared").stdout.strip()
    path = entry.replace(f"{tmp_path}/shared", "/elsewhere") + ":/usr/bin:/bin"
    options = [f"--volume={tmp_path}/shared:/elsewhere", f"--env=PATH={path}", "--user=1000"]
    engine.run(*options, "git", "git", "clone", repo.url, "/tmp/r")
    refcache("job", "end", "ws")
    assert server.packs_sent == 0


@pytest.fixture(scope="module")
def python_image(engine):
    """The distribution's Python, with the libraries of its modules."""
    python = Path("/usr/bin/python3").resolve()
    library = Path("/usr/lib", python.name)
    modules = map(str, library.glob("lib-dynload/*.so"))
    engine.add_image("python", docker_images.busybox_with_git(str(python), shutil.which("node"), *modules))
    return "python", f"--volume={library}:{library}:ro"


@needs_node
@pytest.mark.skipif(not os.path.exists("/usr/bin/python3"), reason="needs the python3 package")
@pytest.mark.parametrize("user", ["0", str(USER)])
def test_the_actions_recipe_for_containers_works(repo, server, engine, python_image, tmp_path, user):
    manual = (PROJECT / "docs/workflows.md").read_text()
    recipe = yaml.safe_load(re.search(r"(?s)```yaml\n(container:.*?)```", manual)[1])
    inside = recipe["container"]["volumes"][0].split(":")[1]
    runner, cache = SelfHosted(tmp_path / "actions-runner"), tmp_path / "cache"
    refcache("config", "borrowed", "force")
    runner.workspace.mkdir(parents=True)
    subprocess.run(["chown", "-R", f"{USER}:{USER}", cache, runner.work], check=True)

    manifest = yaml.safe_load((PROJECT / "action.yml").read_text())
    context = {"${{ github.repository }}": "acme/app", "${{ github.token }}": TOKEN}
    values = {name: spec.get("default", "") for name, spec in manifest["inputs"].items()}
    values["reference-cache"] = inside
    variables = {f"INPUT_{name.upper()}": context.get(value, value) for name, value in values.items()} | {
        "GITHUB_SERVER_URL": server.url,
        "GITHUB_REPOSITORY": "acme/app",
        "GITHUB_WORKSPACE": "/__w/app/app",
        "GITHUB_OUTPUT": "/__w/_temp/output",
        "GITHUB_STATE": "/__w/_temp/state",
        "RUNNER_TEMP": "/__w/_temp",
    }
    image, library = python_image
    options = [f"--volume={cache}:{inside}", library, f"--user={user}:{user}"]
    options += (f"--volume={PROJECT / part}:/action/{part}:ro" for part in ("action", "core"))
    for packs in (1, 0):
        server.reset_counts()
        shutil.rmtree(runner.workspace)
        with container_job(runner, engine, image, *options) as job:
            subprocess.run(["chown", "-R", f"{USER}:{USER}", runner.work], check=True)
            log = job.run(shutil.which("node"), f"/action/{manifest['runs']['main']}", variables=variables)
            job.step("test -e README; git -c 'safe.directory=*' fsck")
            state = re.findall(r"(?s)([\w-]+)<<(\S+)\n(.*?)\n\2\n", (runner.work / "_temp/state").read_text())
            saved = {f"STATE_{name}": value for name, _, value in state}
            log += job.run(
                shutil.which("node"), f"/action/{manifest['runs']['post']}", variables=variables | saved
            )
        assert "::warning" not in log
        assert min(server.packs_sent, 1) == packs
    assert [path for path in cache.rglob("*") if path.is_dir() and path.stat().st_uid != USER] == []
    refcache("prune", "--max-size", "1kB", "--yes", user=USER)
    assert refcache("list", "--json").json == []
