"""Docker's kinds, on real engines of both image stores."""

import hashlib
import io
import json
import os
import random
import re
import shutil
import socket
import subprocess
import tarfile
import time
from contextlib import contextmanager

import pytest

from refcache import Cache, ItemState, Rule, plan_prune
from refcache.base.events import Work
from refcache.disk.item import GONE
from refcache.docker.connection import Connection
from tests.support import docker_images
from tests.support.docker import CLIENT, STORES, Engine, loop_disk
from tests.support.docker_faults import HANG, ScriptedEngine, answer
from tests.support.machine import needs_root, refcache, wait_for

MB = 1_000_000
EVERYTHING = ("prune", "--older-than", "0s", "--include", "all", "--yes")
slow = pytest.mark.slow


@pytest.fixture(params=STORES)
def engine(request, tmp_path, monkeypatch):
    """Its layers are on a disk of their own. In containerd's store, Docker's folder is not on that disk."""
    with loop_disk(tmp_path / "disk", 300) as disk:
        place = {"data" if request.param == "classic" else "containerd_data": disk / "data"}
        with Engine(tmp_path / "engine", request.param, **place) as engine:
            monkeypatch.setenv("DOCKER_HOST", engine.host)
            yield engine


classic_only = pytest.mark.parametrize("engine", ["classic"], indirect=True)


def noise(name, size):
    return random.Random(name).randbytes(size)


def local_image(engine, name, size=1000):
    return engine.add_image(name, docker_images.with_files({"data": noise(name, size)}))


def pushed_image(engine, name, size=1000):
    name = local_image(engine, f"{engine.registry()}/{name}", size)
    engine.docker("push", name)
    return name


def build(engine, base, *tags, size=1000, seed="", buildkit=True):
    context = engine.folder / "context"
    context.mkdir(exist_ok=True)
    (context / "Dockerfile").write_text(f"FROM {base}\nCOPY built /built\n")
    (context / "built").write_bytes(noise(seed or tags[0], size))
    flags = [f"--tag={tag}" for tag in tags]
    return engine.docker("build", "-q", *flags, context, env={"DOCKER_BUILDKIT": str(int(buildkit))})


def forget_events(engine):
    """It keeps 256, and this request is the quickest that makes one."""
    for _ in range(260):
        Connection(str(engine.socket), Work()).ask("POST", "/networks/prune", 60)


@contextmanager
def job(folder):
    folder.mkdir(exist_ok=True)
    refcache("job", "start", folder)
    yield
    refcache("job", "end", folder)


def look(kind="docker-image"):
    return {item.name: item for item in Cache().report().items if item.kind == kind}


def tags(engine):
    return set(engine.docker("images", "--format={{.Repository}}:{{.Tag}}").split())


def used(disk):
    return int(subprocess.check_output(["df", "-B1", "--output=used", disk]).split()[1])


def prune(*kinds, **rule):
    cache = Cache()
    plan = plan_prune(cache.report(), Rule(include=kinds, **(rule or {"older_than": 0})))
    return plan, cache.apply(plan, replan=True)


@slow
def test_a_rule_takes_only_images_that_come_back(engine, tmp_path):
    pulled, renamed, twice, stopped = (pushed_image(engine, f"{name}:1") for name in "abcd")
    engine.docker("rmi", pulled)
    engine.docker("pull", pulled)
    engine.docker("tag", renamed, "alias:1")
    engine.docker("tag", twice, second := f"{engine.registry()}/second:1")
    engine.docker("push", second)
    engine.run("--rm=false", "--name=old", "--volume=data:/volume", stopped, "true")
    engine.docker("volume", "create", "loose")
    never_pushed = local_image(engine, f"{engine.registry()}/a:mine")
    unreachable = local_image(engine, "127.0.0.1:1/failed:1")
    engine.docker("push", unreachable, check=False)
    local_image(engine, "mine:1", 1)
    local_image(engine, "mine:1", 2)
    local_image(engine, "mine:2")

    images = look()
    assert images[stopped].reason.detail == "stopped container old"
    assert images[renamed].reason.detail == "no registry is known to have alias:1"
    refcache(*EVERYTHING)
    assert tags(engine) == {renamed, "alias:1", stopped, never_pushed, unreachable, "mine:1", "mine:2"}
    assert set(look("docker-container")) == {"container old"}
    assert set(look("docker-volume")) == {"volume loose"}

    refcache("remove", "--item", "mine:1", "--item", "container old", "--item", "volume loose", "--yes")
    assert "mine:1" not in tags(engine)
    logged = refcache("log").stdout
    assert all(f"  {name}\n" in logged for name in ("mine:1", "container old", "volume loose"))
    assert not engine.docker("ps", "-aq")
    assert engine.docker("volume", "ls", "-q") == "data"
    assert engine.run(pulled, "echo", "back") == "back"


@slow
@pytest.mark.parametrize("engine", ["containerd"], indirect=True)
def test_containerds_store_needs_a_note_or_the_registrys_word(engine, ws):
    with job(ws):
        noted = pushed_image(engine, "noted:1")
    asked, replaced, deleted = (
        pushed_image(engine, f"{name}:1") for name in ("asked", "replaced", "deleted")
    )
    local_image(engine, replaced, 1)
    assert look()[replaced].state is ItemState.KEPT
    forget_events(engine)
    for name in ("noted", "deleted"):
        subprocess.run(["rm", "-r", engine.folder / "registry/docker/registry/v2/repositories" / name])
    states = {item["name"]: item["state"] for item in refcache("disk", "--json").json["items"]}
    assert [states[name] for name in (noted, asked, replaced, deleted)] == ["idle", "idle", "kept", "kept"]


@slow
def test_an_image_that_a_job_built_goes_once_it_has_a_successor(engine, ws):
    base = local_image(engine, "base:1")
    build(engine, base, "app:by-hand")
    with job(ws):
        for tag in ("app:1", "app:2", "other:1"):
            build(engine, base, tag)
    engine.docker("tag", "app:2", "app:keep")
    built = int(time.time())
    wait_for(lambda: int(time.time()) > built)
    with job(ws):
        build(engine, base, "app:3")
    prune("docker-image")
    assert tags(engine) == {base, "app:by-hand", "app:2", "app:keep", "app:3", "other:1"}


@slow
def test_a_running_job_keeps_what_it_has_touched(engine, ws):
    idle, ran, pulled, running, base = (pushed_image(engine, f"{name}:1") for name in "abcde")
    engine.docker("rmi", pulled)
    build(engine, idle, seed="earlier", size=2 * MB)
    with job(ws):
        engine.run(ran, "true")
        engine.docker("pull", pulled)
        built = build(engine, base, seed="now", size=MB)
        engine.docker("create", "--name=made", "--network=host", running, "true")
        engine.docker("volume", "create", "made")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": engine.environment}
        words = ["run", "--rm", "-i", "--network=host", running, "sh", "-c", "echo; read go; wc -c </data"]
        with subprocess.Popen([CLIENT, *words], **pipes) as step:
            step.stdout.readline()
            refcache(*EVERYTHING)
            assert step.communicate(b"\n")[0] == b"1000\n"
        assert tags(engine) - {"<none>:<none>"} == {ran, pulled, running, base}
        assert engine.run(built, "echo", "ok") == "ok"
        assert list(look("docker-build-cache")) == ["build cache in use"]
        for kind in ("docker-build-cache", "docker-container", "docker-volume"):
            assert {item.state for item in look(kind).values()} == {ItemState.IN_USE}


@slow
@classic_only
def test_last_use_outlives_the_engines_events(engine, ws, tmp_path):
    older, newer = pushed_image(engine, "older:1", MB), pushed_image(engine, "newer:1", MB)
    with job(ws):
        engine.run(older, "true")
    with job(ws):
        forget_events(engine)
        assert look()[newer].reason.summary == "a running job may have used it"
    prune("docker-image", free_up=1, disk=str(tmp_path / "disk"))
    assert tags(engine) == {older}

    for record in (tmp_path / "cache").rglob("docker/*.json"):
        record.write_text('{"images": {"a": 1}}')
    assert look()[older].state is ItemState.IDLE


@slow
def test_the_figures_agree_with_df(engine, tmp_path):
    disk, empty = tmp_path / "disk", used(tmp_path / "disk")
    base = pushed_image(engine, "base:1", 6 * MB)
    for name, buildkit in (("one", True), ("two", True), ("old", False)):
        build(engine, base, tag := f"{engine.registry()}/{name}:1", size=4 * MB, buildkit=buildkit)
        engine.docker("push", tag)
    items = [item for item in Cache().report().items if item.kind.startswith("docker")]
    assert {item.disk for item in items} == {str(disk)}
    assert sum(item.own_bytes for item in items) == pytest.approx(used(disk) - empty, rel=0.2)

    report = Cache().report()
    assert Cache().explore(report.disk(str(disk)), report).size_bytes < 6 * MB

    refcache("pin", "--item", f"{engine.registry()}/two:1")
    assert look()[base].reason.summary == "another image is built on it"
    for kind, at_least in (
        ("docker-image", 8 * MB),
        ("docker-build-cache", 4 * MB),
        ("docker-image", 12 * MB),
    ):
        before = used(disk)
        plan, done = prune(kind)
        freed = before - used(disk)
        assert freed > at_least
        assert done.freed_bytes == pytest.approx(freed, abs=MB / 2)
        assert plan.freed_bytes == pytest.approx(freed, rel=0.3)
        if kind == "docker-build-cache":
            refcache("unpin", "--item", f"{engine.registry()}/two:1")
    assert used(disk) - empty < MB


@slow
def test_an_image_that_is_taken_up_at_the_last_moment_keeps_all_its_names(engine, tmp_path, monkeypatch):
    name = pushed_image(engine, "app:1")
    engine.docker("tag", name, f"{name}.0")
    engine.docker("push", f"{name}.0")

    def a_container_comes_first(request):
        if request.startswith("DELETE") and not engine.docker("ps", "-aq"):
            engine.docker("create", "--network=host", name)

    with ScriptedEngine(tmp_path / "s", a_container_comes_first, engine.socket) as between:
        monkeypatch.setenv("DOCKER_HOST", f"unix://{between.path}")
        plan, done = prune("docker-image")
    assert len(plan.removed) == 1
    assert [line.why.summary for line in done.spared] == ["Docker needs it"]
    assert tags(engine) == {name, f"{name}.0"}


@slow
@classic_only
@pytest.mark.parametrize("question", ["DELETE .*", "GET .*/history"])
def test_an_image_that_another_prune_removes_first_is_no_failure(engine, tmp_path, monkeypatch, question):
    name = pushed_image(engine, "app:1")
    has_planned = False

    def the_other_is_quicker(request):
        """Docker 20.10 answers the slower of two such requests with 500, and not with 404."""
        if has_planned and re.fullmatch(question, request) and tags(engine):
            engine.docker("rmi", name)
            return answer({"message": "unrecognized image ID sha256:a476"}, 500)
        return None

    with ScriptedEngine(tmp_path / "s", the_other_is_quicker, engine.socket) as between:
        monkeypatch.setenv("DOCKER_HOST", f"unix://{between.path}")
        cache = Cache()
        plan = cache.plan(Rule(older_than=0, include=("docker-image",)))
        has_planned = True
        done = cache.apply(plan)
    assert [(line.failed, line.why) for line in done.spared] == [(False, GONE)]


@slow
@classic_only
def test_a_container_that_will_start_again_keeps_the_workspace_that_it_mounts(engine, runner):
    deployed, built, other = (runner.workspace(f"acme/{name}", days=40) for name in ("site", "app", "other"))
    image = local_image(engine, "web:1")
    for name, policy, folder in (
        ("web", "unless-stopped", deployed / "README"),
        ("build", "no", built),
        ("backup", "always", runner.work),
    ):
        mount = f"--volume={folder}:/mounted"
        engine.docker(
            "create", f"--name={name}", f"--restart={policy}", "--network=host", mount, image, "true"
        )
    said = refcache("prune", "--older-than", "30d", "--workspaces", "--yes").stdout
    assert [(path / "README").exists() for path in (deployed, built, other)] == [True, False, False]
    assert "in use: the container web" in said


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (HANG, "didn't answer in time"),
        (answer({"DockerRootDir": "/on/another/machine"}), "/on/another/machine, which isn't here"),
    ],
    ids=["hung", "elsewhere"],
)
def test_an_engine_that_is_of_no_use_is_one_line(tmp_path, monkeypatch, cache, repo, reply, words):
    monkeypatch.setattr("refcache.docker.engine.GREETING_SECONDS", 0.05 if reply is HANG else 30)
    cache.warm([repo.url])
    assert cache.report().problems == ("Docker has no socket on this machine.",)
    with ScriptedEngine(tmp_path / "s", lambda _: reply) as fake:
        monkeypatch.setenv("DOCKER_HOST", f"unix://{fake.path}")
        report = cache.report()
    (problem,) = report.problems
    assert words in problem
    assert [item.kind for item in report.items] == ["mirror"]


@needs_root
def test_an_engine_that_is_closed_to_this_user_is_one_line(tmp_path, open_to_all):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(tmp_path / "s"))
        os.chmod(tmp_path / "s", 0o660)
        ran = refcache("disk", user=54321, env={"DOCKER_HOST": f"unix://{tmp_path}/s"})
    assert (ran.stdout + ran.stderr).count("This user may not use Docker") == 1


def test_a_job_ends_though_the_engine_hangs(tmp_path, ws, monkeypatch):
    with ScriptedEngine(tmp_path / "s", lambda _: HANG) as fake:
        monkeypatch.setenv("DOCKER_HOST", f"unix://{fake.path}")
        with job(ws):
            assert fake.requests == []
    assert fake.requests == ["GET /_ping"]


def test_workspaces_go_though_the_engine_hangs_and_it_is_waited_for_once(tmp_path, runner, monkeypatch):
    workspaces = [runner.workspace(f"acme/{name}") for name in "abc"]
    monkeypatch.setattr("refcache.docker.engine.GREETING_SECONDS", 0.05)
    plan = plan_prune(Cache().report(), Rule(older_than=0, workspaces=True))
    with ScriptedEngine(tmp_path / "s", lambda _: HANG) as fake:
        monkeypatch.setenv("DOCKER_HOST", f"unix://{fake.path}")
        Cache().apply(plan)
        wait_for(lambda: fake.requests)
    assert not any((path / "README").exists() for path in workspaces)
    assert fake.requests == ["GET /_ping"]


def scripted(tmp_path, monkeypatch, answers):
    """A Docker 29 that gives the first of `answers` whose key is in the request."""
    status = [["driver-type", "io.containerd.snapshotter.v1"]]
    answers["/info"] = {"DockerRootDir": str(tmp_path), "DriverStatus": status}
    answers |= {"/events": b"", "/containers/json": [], "/history": [{"Size": MB}]}

    def reply(request):
        body = next((body for part, body in answers.items() if part in request), {})
        return body if body is HANG else answer(body, version="1.55")

    monkeypatch.setattr("refcache.docker.data_folders._daemons", list)
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/s")
    return ScriptedEngine(tmp_path / "s", reply)


def listed(*names):
    return [
        {
            "Id": f"sha256:{n}",
            "RepoTags": [name],
            "RepoDigests": [f"{name[:-2]}@sha256:{n}"],
            "Created": 1,
            "Size": MB,
        }
        for n, name in enumerate(names)
    ]


def test_docker_29_says_where_an_image_came_from_and_docker_hub_is_not_asked(tmp_path, monkeypatch):
    pulls = [{"Repository": "docker.io/library/debian"}, {"Repository": "127.0.0.1/base"}]
    images = listed("debian:1", "127.0.0.1:5000/base:1", "acme/mine:1")
    with scripted(
        tmp_path, monkeypatch, {"/images/json": images, "v1.53": {"Identity": {"Pull": pulls}}}
    ) as fake:
        states = {name: item.state for name, item in look().items()}
    assert states == {"debian:1": "idle", "127.0.0.1:5000/base:1": "idle", "acme/mine:1": "kept"}
    assert all("127.0.0.1:5000" in request for request in fake.requests if "/distribution" in request)


def test_an_engine_that_hangs_during_a_prune_is_waited_for_once(tmp_path, monkeypatch):
    images = [image | {"RepoTags": []} for image in listed("a:1", "b:1", "c:1")]
    with scripted(tmp_path, monkeypatch, {"/images/json": images}) as fake:
        plan = plan_prune(Cache().report(), Rule(include=("docker-image",), older_than=0))
        monkeypatch.setattr("refcache.docker.engine.GREETING_SECONDS", 0.05)
        fake.reply, asked = lambda _: HANG, len(fake.requests)
        done = Cache().apply(plan)
        wait_for(lambda: fake.requests[asked:])
    assert [line.failed for line in done.spared] == [True] * 3
    assert fake.requests[asked:] == ["GET /_ping"]


def test_build_cache_is_split_by_the_day_that_it_was_last_needed(tmp_path, monkeypatch):
    def record(name, day, size, **more):
        usual = {"ID": name, "Size": size, "InUse": False, "Shared": False}
        return usual | {"LastUsedAt": f"2020-01-0{day}T10:00:00.123456789Z"} | more

    records = [
        record("parent", 1, 1),
        record("child", 3, 2, Parents=["parent"]),
        record("alone", 2, 4),
        record("layer", 2, 8, Shared=True),
        record("under", 1, 16),
        record("building", 1, 32, InUse=True, Parents=["under"]),
    ]
    answers = {"/system/df": {"BuildCache": records}, "/build/prune": {"CachesDeleted": ["some"]}}
    with scripted(tmp_path, monkeypatch, answers) as fake:
        sizes = {name: (item.size_bytes, item.state) for name, item in look("docker-build-cache").items()}
        prune("docker-build-cache")
    assert sizes == {
        "build cache of 2020-01-02": (4, "idle"),
        "build cache of 2020-01-03": (3, "idle"),
        "build cache in use": (48, "in-use"),
    }
    assert re.findall(r"\^\((.*)\)", "\n".join(fake.requests)) == ["alone", "child|parent"]


def test_images_are_listed_again_only_when_events_call_for_it(tmp_path, monkeypatch, ws):
    answers = {"/images/json": [image | {"RepoTags": []} for image in listed("a:1", "b:1")]}
    with scripted(tmp_path, monkeypatch, answers) as fake:
        with job(ws):
            pass
        plan, done = prune("docker-image")
        assert len(done.removed) == 2
        assert sum("/images/json" in request for request in fake.requests) == 1

        answers["/images/json"] = listed("mine:1", "mine:2")
        answers["/events"] = {"Type": "image", "Action": "tag", "timeNano": time.time_ns()}
        assert not Cache().apply(plan).removed


@slow
@classic_only
def test_the_policy_takes_an_image_as_a_job_starts_on_a_full_disk(engine, tmp_path):
    name, cache = pushed_image(engine, "large", 20 * MB), ("--cache-dir", tmp_path / "disk/cache")
    floor = f"{shutil.disk_usage(tmp_path / 'disk').free + 10 * MB}B"
    for setting in (("include", "docker-image"), ("min-idle", "0s"), ("min-free", floor)):
        refcache("config", *setting, *cache)
    assert 'kind="docker-image",state="idle"' in refcache("metrics", *cache).stdout
    assert "Removed 1 item" in refcache("job", "start", tmp_path / "disk/ws", *cache).stderr
    assert f"{name}:latest" not in tags(engine)


def mounting(folder, fails):
    """An engine with a stopped `restart=always` container. `fails` picks the requests that get a 500."""
    mounts = [{"Type": "bind", "Source": str(folder)}]
    web = {"Id": "1", "Names": ["/web"], "ImageID": "i", "State": "exited", "Created": 1, "Mounts": mounts}

    def reply(request):
        if fails(request):
            return answer({"message": "try again"}, 500)
        details = {"HostConfig": {"RestartPolicy": {"Name": "always"}}}
        return answer([web] if "/containers/json" in request else details)

    return reply


@pytest.mark.parametrize("question", ["/_ping", "/containers/json", "/containers/1/json"])
def test_one_failed_question_does_not_end_the_asking(tmp_path, runner, monkeypatch, question):
    other, site = runner.workspace("acme/other", days=50), runner.workspace("acme/site", days=40)
    plan, failures = plan_prune(Cache().report(), Rule(older_than=0, workspaces=True)), [True]
    with ScriptedEngine(
        tmp_path / "s", mounting(site, lambda asked: question in asked and failures and failures.pop())
    ):
        monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/s")
        Cache().apply(plan)
    assert not failures and [(path / "README").exists() for path in (other, site)] == [False, True]


@pytest.mark.parametrize("state", ["failing", "stopped"])
def test_without_an_answer_the_last_one_counts_and_that_is_said(tmp_path, runner, monkeypatch, state):
    site, is_down = runner.workspace("acme/site", days=40), False
    with ScriptedEngine(tmp_path / "s", mounting(site, lambda _: is_down)):
        monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/s")
        prune("workspace")
        other, is_down = runner.workspace("acme/other", days=40), True
        if state == "stopped":
            (tmp_path / "s").unlink()
        ran = refcache("prune", "--older-than", "30d", "--workspaces", "--yes", "--json")
    assert [(path / "README").exists() for path in (other, site)] == [False, True]
    for said in (ran.stderr, " ".join(ran.json["warnings"]), refcache("log").stdout):
        assert said.count("uses its answer from") == 1


def test_docker_is_not_asked_again_for_each_workspace(tmp_path, runner, monkeypatch):
    for number in range(12):
        runner.workspace(f"acme/{number}")
    plan = plan_prune(Cache().report(), Rule(older_than=0, workspaces=True))
    monkeypatch.setattr("refcache.disk.kinds.docker_mounts.FRESH_SECONDS", 60)
    with ScriptedEngine(tmp_path / "s", mounting(tmp_path / "elsewhere", lambda _: False)) as fake:
        monkeypatch.setenv("DOCKER_HOST", f"unix://{fake.path}")
        assert len(Cache().apply(plan).removed) == 12
    assert len(fake.requests) <= 3


@slow
@classic_only
def test_variants_of_an_image_do_not_replace_each_other(engine, ws):
    base = local_image(engine, "base:1")
    for built in (("ci-env:py311", "ci-env:py312", "node:18", "node:20"), ("ci-env:py313", "ci-env:alpine")):
        with job(ws):
            for tag in built:
                build(engine, base, tag)
                time.sleep(0.5)  # the engine lists whole seconds
    before = tags(engine)
    prune("docker-image")
    assert tags(engine) == before


@slow
@pytest.mark.parametrize("remembers", [True, False])
def test_a_pulled_image_stays_under_a_tag_that_only_this_machine_has(engine, remembers):
    names = [pushed_image(engine, f"{name}:1") for name in ("both", "renamed", "plain")]
    for name in names:
        engine.docker("rmi", name)
        engine.docker("pull", name)
    mine = [name.removesuffix(":1") + ":known-good" for name in names[:2]]
    for name, tag in zip(names, mine, strict=False):
        engine.docker("tag", name, tag)
    engine.docker("rmi", names[1])
    if not remembers:
        forget_events(engine)
    prune("docker-image")
    assert tags(engine) == {names[0], *mine}


def load_undated(engine, tag):
    """As Jib and Nix deliver an image."""
    layer = io.BytesIO()
    with tarfile.open(fileobj=layer, mode="w") as tar:
        tar.addfile(tarfile.TarInfo(tag))
    digest = hashlib.sha256(layer.getvalue()).hexdigest()
    config = {"created": "1970-01-01T00:00:00Z", "os": "linux", "architecture": "amd64", "config": {}}
    config["rootfs"] = {"type": "layers", "diff_ids": [f"sha256:{digest}"]}
    manifest = [{"Config": "config.json", "RepoTags": [tag], "Layers": ["layer.tar"]}]
    files = {"config.json": json.dumps(config).encode(), "manifest.json": json.dumps(manifest).encode()}
    image = io.BytesIO()
    with tarfile.open(fileobj=image, mode="w") as tar:
        for name, data in (files | {"layer.tar": layer.getvalue()}).items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    engine.docker("load", input=image.getvalue())


@slow
def test_undated_images_and_those_of_dockerfile_actions_go(engine, ws):
    load_undated(engine, "jib:0000000")
    for commit in ("1a2b3c4", "5d6e7f8"):
        with job(ws):
            load_undated(engine, f"jib:{commit}")
    local_image(engine, f"a1b2c3:{'0f' * 16}")
    prune("docker-image")
    assert tags(engine) == {"jib:0000000", "jib:5d6e7f8"}


@slow
def test_a_rule_takes_only_the_anonymous_volumes_that_a_job_left(engine, ws):
    def leave_a_volume(name, *, remove=True):
        before = set(engine.docker("volume", "ls", "-q").split())
        engine.docker("create", f"--name={name}", "--network=host", "--volume=/db", image, "true")
        if remove:
            engine.docker("rm", "--force", name)
        (volume,) = set(engine.docker("volume", "ls", "-q").split()) - before
        return volume

    image = local_image(engine, "db:1")
    by_hand = leave_a_volume("by-hand")
    with job(ws):
        leave_a_volume("service")
        deployed = leave_a_volume("deployed", remove=False)
        engine.docker("volume", "create", "named")
    engine.docker("rm", "deployed")
    prune("docker-volume")
    assert set(engine.docker("volume", "ls", "-q").split()) == {by_hand, deployed, "named"}
