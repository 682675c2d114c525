"""A full disk gets its room back, on the first day and on every later one."""

import fcntl
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from refcache import Cache, CancelToken, FreeSpace, Item, Kind, Plan, Rule
from refcache.base.system.users import JobUser
from tests.support.ageing import age
from tests.support.disks import df, ext4, fill, use_up_inodes
from tests.support.github_runner import backdate
from tests.support.machine import du, needs_root, refcache, script

MB = 1_000_000
USER = 54321


def names(result):
    return [Path(item["path"]).name for item in result["removed"]]


def test_workspaces_from_before_refcache_are_seen_with_no_set_up(add_runner, cache):
    one, two = add_runner(), add_runner("actions-runner-2")
    paths = [(one, two)[n % 2].workspace(f"acme/app{n}", days=n + 1, size=1000 * n) for n in range(19)]
    paths.append(one.workspace("acme/.github"))
    one.workspace("fork/app0", days=9)
    listed = refcache("disk", "--json").json["items"]
    assert {(item["path"], item["size_bytes"]) for item in listed} == {
        (str(p.parent), du(p.parent)) for p in paths
    }
    assert {(item["kind"], item["state"], item["reason"]) for item in listed} == {("workspace", "idle", None)}
    assert "acme/app0, actions-runner" in [item["name"] for item in listed]
    assert {found["path"] for found in refcache("workspaces", "--json").json} == set(map(str, paths))
    mistyped = refcache("remove", "--item", "acme/app1", "--yes", status=2)
    assert "Did you mean 'acme/app1, actions-runner-2'?" in mistyped.stderr
    assert "can go: refcache prune" in refcache("disk").stdout
    assert "--include workspace" in refcache("prune", "--free-up", "1MB", "--dry-run").stderr
    assert not cache.exists


def test_a_stopped_runner_in_an_odd_place_can_be_named(add_runner, tmp_path):
    runner = add_runner("a runner", inside=tmp_path)
    workspace = runner.workspace("acme/app")
    runner.close()
    assert "--runner DIR" in refcache("disk").stderr
    assert "not the folder of a GitHub runner" in refcache("disk", "--runner", tmp_path, status=2).stderr
    assert "not a kind" in refcache("prune", "--include", "workspaces", status=2).stderr
    refcache("prune", "--runner", runner.directory, "--older-than", "1d", "--yes")
    assert os.listdir(workspace)
    refcache("prune", "--runner", runner.directory, "--older-than", "1d", "--include", "all", "--yes")
    assert os.listdir(workspace) == []


def test_items_and_other_files_add_up_to_what_df_calls_used(add_runner, make_repo, checkout, disk):
    runner, cache = add_runner(inside=disk), Cache(disk / "cache")
    for name in ("a", "b"):
        workspace = runner.note_run(f"acme/{name}")
        checkout(
            make_repo(f"acme/{name}", bulk=2 * MB), workspace, cache, workspace=workspace, dissociate=True
        )
    (disk / "other").write_bytes(bytes(MB))
    listed = refcache("disk", "--json", "--cache-dir", cache.path).json
    (shown,) = listed["disks"]
    assert sum(item["size_bytes"] for item in listed["items"]) + shown["other_bytes"] == df(disk, "used")
    assert (shown["path"], shown["free_bytes"]) == (str(disk), df(disk))
    assert MB < shown["other_bytes"] < 1.3 * MB
    report = cache.report()
    other = cache.explore(report.disks[0], report)
    assert MB < other.size_bytes <= shown["other_bytes"]


def test_output_beside_the_workspace_is_counted_and_freed_as_the_plan_says(add_runner, disk):
    workspace = add_runner(inside=disk).workspace("acme/app")
    script(workspace.parent / "build/out", "x" * 3 * MB)
    fill(disk)
    options = ("--free-up", "1MB", "--workspaces", "--json", "--cache-dir", disk / "cache")
    planned = refcache("prune", *options, "--dry-run").json
    done = refcache("prune", *options, "--yes").json
    assert planned["freed_bytes"] == done["freed_bytes"] == pytest.approx(df(disk), abs=8192)
    assert done["freed_bytes"] > 3 * MB
    assert (os.listdir(workspace.parent), os.listdir(workspace)) == (["app"], [])
    assert refcache("disk", "--json").json["items"] == []


@pytest.mark.parametrize("on_a_runner", [True, False])
def test_a_workspace_that_a_step_deletes_and_makes_again_is_still_one(add_runner, cache, ws, on_a_runner):
    workspace = add_runner().note_run("acme/app") if on_a_runner else ws
    workspace.mkdir(exist_ok=True)
    for _ in range(2):
        cache.start_job(workspace)
        shutil.rmtree(workspace)
        script(workspace / "built", "")
        assert [item.state for item in cache.report().items] == ["in-use"] or not on_a_runner
        cache.end_job(workspace)
    (line,) = cache.apply(cache.plan(Rule(older_than=0, workspaces=True))).removed
    assert (line.name, os.listdir(workspace)) == (str(workspace), [])


def test_another_agents_workspaces_are_named_by_a_glob(cache, tmp_path):
    built, elsewhere = script(tmp_path / "jenkins/app/built", ""), script(tmp_path / "elsewhere/file", "")
    (tmp_path / "jenkins/link").symlink_to(elsewhere.parent)
    refcache("config", "workspace-dirs", f"{tmp_path}/jenkins/*")
    assert names(refcache("prune", "--older-than", "0s", "--workspaces", "--yes", "--json").json) == ["app"]
    assert (os.listdir(built.parent), elsewhere.exists()) == ([], True)


@needs_root
@pytest.mark.parametrize("first", [USER, None], ids=["the user, then root", "root"])
@pytest.mark.slow
def test_files_of_roots_need_sudo_and_hold_nothing_else_back(add_runner, disk, open_to_all, first):
    runner = add_runner(inside=disk, user=USER)
    workspace = runner.workspace("acme/app", size=5 * MB)
    script(workspace / "__pycache__/a.pyc", "x" * MB)
    prune = ("prune", "--free-up", "1GB", "--workspaces", "--yes", "--json")
    free = df(disk)
    if first:
        done = refcache(*prune, user=first).json
        assert (
            done["freed_bytes"] == pytest.approx(df(disk) - free, abs=20_000)
            and done["freed_bytes"] > 4.9 * MB
        )
        assert done["sudo_bytes"] == pytest.approx(MB, abs=20_000)
        said = refcache("disk", user=first).stdout
        assert "sudo would free 1.0 MB more" in said and 'sudo "$(command -v refcache)"' in said
        assert refcache(*prune, user=first).json["removed"] == []
        assert os.listdir(workspace) == []
    refcache(*prune)
    assert df(disk) - free > 5.9 * MB
    assert sorted(os.listdir(runner.work)) == ["_PipelineMapping", "app"]
    assert {path.stat().st_uid for path in (workspace, workspace.parent)} == {USER}


@needs_root
def test_what_root_removes_is_in_the_history_of_its_owner_and_of_no_other_user(
    add_runner, tmp_path, open_to_all
):
    caches = {}
    for user in (USER, USER + 1):
        runner = add_runner(f"runner-{user}", inside=tmp_path, user=user)
        runner.workspace(f"acme/app{user}")
        refcache("setup", runner.directory, "--yes", "--cache-dir", tmp_path / f"cache-{user}")
        caches[user] = Cache(tmp_path / f"cache-{user}")
    refcache("prune", "--older-than", "1d", "--include", "workspace", "--yes")
    for user, cache in caches.items():
        assert [record.item for record in cache.log()] == [f"acme/app{user}, runner-{user}"]
        assert {path.lstat().st_uid for path in cache.path.rglob("*")} == {user}


@needs_root
@pytest.mark.parametrize("mode", [0o1777, 0o755], ids=oct)
def test_a_folder_of_roots_stays_in_its_workspace_and_out_of_the_cache(cache, ws, open_to_all, mode):
    script(ws / "a/ours", "")
    own = script(ws / "out/ours", "x" * MB)
    cache.configure("workspace-dirs", str(ws))
    subprocess.run(["chown", "-R", f"{USER}:{USER}", ws, cache.path], check=True)
    script(own.with_name("roots"), "")
    os.chown(own.parent, 0, 0)
    own.parent.chmod(mode)
    backdate(ws, 9)

    def prune():
        as_user = Cache(cache.path)
        return [str(as_user.apply(as_user.plan(Rule(older_than=0, workspaces=True))).freed_bytes)]

    cache.plan(Rule())  # loads our code while it can still be read
    (freed,) = JobUser(USER, USER).run(prune)
    assert (int(freed) >= MB) == (mode == 0o1777)
    assert (len(list(ws.rglob("roots"))), list(cache.path.rglob("roots"))) == (1, [])


@needs_root
def test_root_sees_the_pins_of_the_runners_user(add_runner, tmp_path):
    (home := tmp_path / "their-home").mkdir()
    runner = add_runner(inside=home, user=USER)
    (runner.directory / ".env").write_text(f"HOME={home}\n")
    runner.workspace("acme/app")
    theirs = Cache(home / ".cache/refcache")
    theirs.pin_item(theirs.report().items[0])
    runner.give(home)
    assert [item["state"] for item in refcache("disk", "--json").json["items"]] == ["pinned"]
    refcache("unpin", "--item", runner.work / "app")
    assert theirs.report().items[0].state == "idle"


def test_the_policy_does_not_chase_a_floor_that_is_out_of_reach(add_runner, make_repo, disk):
    cache = Cache(disk / "cache")
    add_runner(inside=disk).workspace("acme/app", days=0.5, size=MB)
    used, old = (cache.warm([make_repo(name).url])[0].path for name in ("used", "old"))
    age(old, 2)
    cache.save_policy(Rule(min_free=FreeSpace(50, True), include=("all",)))
    fill(disk, leaving=MB)
    where = ("--cache-dir", cache.path)
    said = refcache("job", "end", disk / "ws", *where).stderr
    assert f"What fills {disk}: Other files 3" in said
    assert [item.kind for item in cache.report().items] == ["workspace", "mirror"] and used.exists()
    assert f"What fills {disk}" in refcache("doctor", "--quick", *where, status=1).stdout
    assert f'refcache_floor_out_of_reach{{cache="{cache.path}",disk="{disk}"}} 1' in cache.metrics()


@pytest.mark.parametrize("leaving", [MB, 0])
def test_room_is_made_as_a_job_starts(add_runner, disk, leaving):
    runner, cache = add_runner(inside=disk), Cache(disk / "cache")
    own, *others = (runner.workspace(f"acme/{n}", days=9 - n, size=4 * MB) for n in range(4))
    cache.save_policy(Rule(min_free=FreeSpace(7 * MB), workspaces=True))
    runner.start_job("acme/0")
    assert cache.start_job(own) is None
    cache.end_job(own)
    fill(disk, leaving)
    said = refcache("job", "start", own, "--cache-dir", cache.path).stderr
    assert "Removed 2 items" in said and "warning" not in said
    assert [bool(os.listdir(path)) for path in (own, *others)] == [True, False, False, True]
    assert df(disk) > 7 * MB and list(cache.path.glob(".refcache/workspaces/*.leased"))


@pytest.mark.parametrize("what", ["workspace", "mirror", "snapshot"])
@pytest.mark.slow
def test_a_disk_with_no_inode_free_is_pruned(add_runner, repo, disk, what):
    cache = Cache(disk / "cache")
    if what == "workspace":
        add_runner(inside=disk).workspace("acme/app")
    else:
        age(cache.warm([repo.url])[0].path if what == "mirror" else cache.snapshot(repo.url).path, 2)
        for lock in cache.path.glob(".refcache/locks/*"):
            lock.unlink()
    use_up_inodes(disk)
    done = refcache(
        "prune", "--min-free", "100kB", "--workspaces", "--yes", "--json", "--cache-dir", cache.path
    )
    assert [item["kind"] for item in done.json["removed"]] == [what]
    assert df(disk, "iavail") > 0


@pytest.mark.slow
def test_each_disk_is_freed_for_itself(add_runner, make_repo, disk, tmp_path, stack):
    second = stack.enter_context(ext4(tmp_path / "second", 16))
    runner, cache = add_runner(work=second / "work"), Cache(disk / "cache")
    age(cache.warm([make_repo("acme/app", bulk=MB).url])[0].path, 30)
    for n in range(3):
        runner.workspace(f"acme/{n}", days=9 - n, size=3 * MB)
    fill(second)
    prune = ("prune", "--workspaces", "--yes", "--json", "--cache-dir", cache.path)
    assert names(refcache(*prune, "--min-free", "10%").json) == ["0"]
    assert names(refcache(*prune, "--free-up", "1kB").json) == ["1"]
    assert len(cache.entries()) == 1
    refcache(*prune, "--free-up", "1GB", "--disk", cache.path)
    assert (cache.entries(), len(cache.report().items)) == ([], 1)
    assert "There is no" in refcache(*prune, "--free-up", "1GB", "--disk", "/no/such", status=2).stderr


def test_release_by_force_ends_the_lease_of_a_job_that_never_ended(cache, ws):
    refcache("job", "start", ws, env={"REFCACHE_JOB": "killed"})
    script(ws / "built", "")
    refcache("release", ws, "--force")
    assert [found.state for found in cache.workspaces()] == ["idle"]


@pytest.mark.parametrize("opened", ["before the plan", "after it"])
def test_when_the_oldest_has_a_file_open_the_next_goes(add_runner, keep_running, cache, opened):
    runner = add_runner()
    oldest, following, _ = (runner.workspace(f"acme/{n}", days=9 - n, size=MB) for n in range(3))
    plan = cache.plan(rule := Rule(free_up=MB // 2, workspaces=True))
    keep_running("sh", "-c", "exec 3<$FILE; echo; read line", env={"FILE": str(oldest / "output")})
    result = cache.apply(plan if opened == "after it" else cache.plan(rule), replan=True)
    assert ([line.name for line in result.removed], result.shortfall) == ([str(following)], None)
    assert [line.name for line in result.spared] == [str(oldest)]


def test_what_a_killed_prune_set_aside_goes_with_the_next(add_runner, cache):
    runner = add_runner()
    runner.workspace("acme/app").parent.rename(left := runner.work / ".refcache-removing-1-app")
    backdate(left, 0)
    cache.apply(cache.plan(Rule(older_than=10**9, workspaces=True)))
    assert not left.exists()


def test_a_second_look_walks_only_what_a_job_could_have_changed(add_runner, cache):
    runner = add_runner()
    for name in "ab":
        runner.workspace(f"acme/{name}")
    cache.configure("max-age", "30d")
    refcache("disk")
    runner.note_run("acme/b")
    assert [item.measured for item in Cache(cache.path).report().items] == [True, False]


def test_the_repositories_of_the_workspaces_can_be_warmed(add_runner, repo, make_repo, server, cache):
    runner = add_runner()
    settings = runner.directory / ".runner"
    settings.write_bytes(settings.read_bytes().replace(b"http://127.0.0.1:1", server.url.encode()))
    subprocess.run(["git", "clone", "-q", repo.url, runner.note_run("renamed/since")], check=True)
    runner.note_run("acme/emptied")
    emptied = make_repo("acme/emptied")
    refcache("warm", "--found")
    assert {entry.url for entry in cache.entries()} == {repo.url, emptied.url}


def test_a_plan_that_a_program_wrote_itself_is_carried_out(repo, cache):
    cache.warm([repo.url])
    (entry,) = cache.entries()
    line = Item(Kind.MIRROR, entry.name, entry.size_bytes, entry.size_bytes, "mine", entry)
    assert cache.apply(Plan(cache.path, (line,), (), "keep", 0)).freed_bytes == entry.size_bytes
    assert cache.entries() == []


def test_an_item_that_was_used_and_is_then_busy_gets_only_one_more_turn(add_runner, cache, stack):
    runner = add_runner()
    workspace = runner.workspace("acme/app", days=9)
    plan = cache.plan(Rule(older_than=0, workspaces=True))
    runner.note_run("acme/app", days=5)
    stack.callback(os.close, lock := os.open(workspace, os.O_RDONLY))
    fcntl.flock(lock, fcntl.LOCK_EX)
    cancel, tries = CancelToken(), []

    def count_tries(event):
        tries.extend([event] * (getattr(event, "phase", "") == "Removing"))
        if len(tries) > 3:
            cancel.cancel()

    (line,) = cache.apply(plan, replan=True, on_event=count_tries, cancel=cancel).spared
    assert (len(tries), line.why.state) == (2, "in-use")
