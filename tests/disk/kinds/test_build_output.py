"""Build output: what `git clean -ffdx` would take. Git says what that is, and the clone must stay whole."""

import os
import subprocess
import time
from contextlib import closing
from pathlib import Path

import pytest

from refcache import Cache, Rule, plan_by_name, plan_prune
from refcache.base.units import DAY
from refcache.disk.kinds.workspace import Workspaces
from refcache.disk.setting_aside import SetAside
from tests.support.clones import files_of
from tests.support.disks import ext4, fill
from tests.support.github_runner import FakeRunner
from tests.support.machine import du, needs_root, refcache, script
from tests.support.repos import git

ONLY = Rule(older_than=0, include=("build-output",))
BUILT = {"build/deep/app": 300_000, "src/a.o": 50_000, "src/new\nline [x]*.tmp": 10, "notes.txt": 10}


@pytest.fixture
def runner():
    with closing(FakeRunner(Path.home() / "actions-runner")) as runner:
        yield runner


def build(checkout, files=BUILT):
    for name, size in files.items():
        (checkout / name).parent.mkdir(parents=True, exist_ok=True)
        (checkout / name).write_bytes(os.urandom(size))


def backdate(top, days):
    then = time.time() - days * DAY
    for path in (*top.rglob("*"), top):
        os.utime(path, (then, then), follow_symlinks=False)


@pytest.fixture
def built(runner, repo):
    def make(name="acme/app", days=3, files=BUILT, before=lambda checkout: None):
        checkout = runner.note_run(name, days)
        git(checkout, "clone", "-q", "--no-hardlinks", str(repo.path), ".")
        before(checkout)
        build(checkout, files)
        backdate(checkout.parent, days)
        return checkout

    return make


def prune(cache, rule=ONLY):
    return cache.apply(cache.plan(rule), replan=True)


def kinds(plan):
    return [(line.subject.kind, line.subject.path.name) for line in plan.removed]


def workspace_item(cache):
    (item,) = (item for item in cache.measured(cache.report()).items if item.kind == "workspace")
    return item


def test_it_takes_what_git_clean_would_and_the_workspace_keeps_its_age(built, cache, tmp_path):
    def unusual(checkout):
        (checkout / "empty").mkdir()
        (checkout / "to-elsewhere").symlink_to(tmp_path / "elsewhere")
        (checkout / "README").write_text("changed, and tracked")
        (checkout / "staged").write_text("only in the index")
        git(checkout, "add", "staged")

    build(tmp_path / "elsewhere", {"precious": 10})
    checkout = built(before=unusual)
    subprocess.run(["cp", "-a", checkout, tmp_path / "reference"], check=True)
    before, item = du(checkout.parent), workspace_item(cache)
    git(tmp_path / "reference", "clean", "-ffdxq")

    result = prune(cache)

    def listing(top):
        return sorted(str(path.relative_to(top)) for path in top.rglob("*"))

    assert listing(checkout) == listing(tmp_path / "reference")
    assert (tmp_path / "elsewhere/precious").exists()
    assert (checkout / "README").read_text() == "changed, and tracked"
    assert item.size_bytes == before
    assert item.build_output_bytes == result.freed_bytes == before - du(checkout.parent)
    after = workspace_item(cache)
    assert (after.build_output_bytes, after.last_accessed) == (0, item.last_accessed)
    assert sorted(os.listdir(checkout.parent.parent)) == ["_PipelineMapping", "app"]


def test_a_nested_checkout_stays_and_so_does_all_of_the_folder_that_holds_it(built, cache, repo):
    def nest(checkout):
        git(checkout, "clone", "-q", str(repo.path), "tools")
        git(checkout, "clone", "-q", str(repo.path), "cmake/_deps/lib")
        git(checkout, "worktree", "add", "-q", "--detach", "trees/one")
        git(checkout, "-c", "protocol.file.allow=always", "submodule", "add", "-q", str(repo.path), "sub")

    going = {"out/a": 10, "tools/out/a": 10, "sub/out/a": 10, "venv/.git": 0}
    staying = {"cmake/a": 10, "cmake/_deps/lib/out/a": 10, "trees/a": 10}
    checkout = built(files=going | staying, before=nest)
    cache.measured(cache.report())
    prune(cache)
    assert [name for name in going | staying if (checkout / name).exists()] == list(staying)
    for nested in ("tools", "cmake/_deps/lib", "trees/one", "sub"):
        assert git(checkout / nested, "status", "--porcelain", "--untracked-files=no") == ""


def test_a_repository_that_lies_among_the_untracked_files_stays(built, cache):
    def move_repository(checkout):
        (checkout / ".git").rename(checkout / ".store")
        (checkout / ".git").write_text("gitdir: .store\n")

    checkout = built(before=move_repository)
    prune(cache)
    assert not (checkout / "build").exists()
    assert git(checkout, "status", "--porcelain") == "?? .store/"


@pytest.mark.parametrize("damage", ["index", "HEAD"])
def test_where_git_cannot_tell_there_is_none(built, cache, damage):
    checkout = built(before=lambda checkout: (checkout / ".git" / damage).unlink())
    before = files_of(checkout)
    assert (workspace_item(cache).build_output_bytes, prune(cache).removed) == (0, ())
    assert files_of(checkout) == before


def test_nothing_in_the_jobs_config_is_run_or_followed(built, cache, tmp_path):
    script(tmp_path / "spy", f"touch {tmp_path}/ran")
    build(tmp_path / "elsewhere", {"precious": 10})

    def configure(checkout):
        (checkout / ".git/info").mkdir(exist_ok=True)
        (checkout / ".git/info/attributes").write_text("* filter=spy\n")
        for key in ("core.fsmonitor", "core.pager", "pager.ls-files", "filter.spy.clean", "core.sshCommand"):
            git(checkout, "config", key, str(tmp_path / "spy"))
        git(checkout, "config", "core.worktree", str(tmp_path / "elsewhere"))

    checkout = built(before=configure)
    prune(cache)
    assert not (checkout / "build").exists()
    assert (tmp_path / "elsewhere/precious").exists()
    assert not (tmp_path / "ran").exists()


def test_a_plan_never_counts_both_and_takes_the_whole_only_if_the_output_is_too_little(built, cache):
    old, _ = built("acme/old", days=9), built("acme/new", days=2)
    report = cache.measured(cache.report())
    whole = next(item for item in report.items if item.path == old.parent)
    assert sum(report.bytes_by_kind(report.disks[0]).values()) == sum(i.size_bytes for i in report.items)

    def plan(free_up, **more):
        return plan_prune(report, Rule(free_up=free_up, **({"include": ("workspace",)} | more)))

    assert kinds(plan(whole.build_output_bytes)) == [("build-output", "old")]
    assert kinds(larger := plan(whole.build_output_bytes + 1)) == [("workspace", "old")]
    assert larger.freed_bytes == whole.freeable_bytes
    assert kinds(plan(whole.freeable_bytes + 1)) == [("workspace", "old"), ("build-output", "new")]
    assert kinds(plan(1, exclude=("build-output",))) == [("workspace", "old")]
    assert kinds(plan(1, include=("all",), exclude=("workspace",))) == []
    assert kinds(plan(1, include=())) == []
    assert kinds(plan(1, include=(), workspaces=True)) == [("workspace", "old")]
    assert kinds(plan_by_name(report, [whole.inner_part, whole])) == [("workspace", "old")]


@pytest.mark.parametrize("guard", ["job", "process", "pin", "link"])
@pytest.mark.parametrize("planned_first", [False, True], ids=["before the plan", "after the plan"])
def test_every_guard_of_the_workspace_protects_it(built, runner, cache, guard, planned_first):
    checkout = built()
    plan = plan_prune(cache.measured(cache.report(search=False)), ONLY) if planned_first else None
    with subprocess.Popen(
        ["cat"], stdin=subprocess.PIPE, cwd=checkout / "src" if guard == "process" else "/"
    ):
        if guard == "job":
            runner.start_job("acme/app")
        elif guard == "pin":
            cache.pin_item(workspace_item(cache))
        elif guard == "link":
            (Path.home() / "app").symlink_to(checkout / "build/deep/app")
        result = cache.apply(plan or cache.plan(ONLY))
    assert (result.removed, len(result.spared)) == ((), 1)
    assert all((checkout / name).exists() for name in BUILT)


def test_a_job_that_begins_during_the_renames_gets_everything_back(built, runner, cache, monkeypatch):
    checkout = built()
    before, plan = files_of(checkout), cache.plan(ONLY)

    def move_and_start_a_job(self, *args, move=SetAside.move):
        move(self, *args)
        runner.start_job("acme/app")

    monkeypatch.setattr(SetAside, "move", move_and_start_a_job)
    assert cache.apply(plan).removed == ()
    assert files_of(checkout) == before


def test_a_file_that_becomes_tracked_after_the_listing_stays(built, cache, monkeypatch):
    checkout = built()
    report = cache.measured(cache.report())
    plan = plan_by_name(report, [workspace_item(cache).inner_part])

    def list_and_add(self, *args, listing=Workspaces.build_output):
        output = listing(self, *args)
        git(checkout, "add", "notes.txt")
        return output

    monkeypatch.setattr(Workspaces, "build_output", list_and_add)
    assert cache.apply(plan).removed == ()
    assert (checkout / "notes.txt").exists()


@pytest.mark.parametrize(
    ("second_job", "is_dead"),
    [
        ("cleans", True),
        ("keeps", False),
        ("never runs", False),
        ("is read later", False),
        ("is recent", False),
    ],
)
def test_dead_output_goes_before_an_older_workspace(built, runner, cache, monkeypatch, second_job, is_dead):
    built("acme/older", days=30, files={})
    checkout = built(days=5)
    if second_job != "never runs":
        time.sleep(0.02)  # file times come from a clock that ticks
        if second_job != "keeps":
            git(checkout, "clean", "-ffdxq")
        git(checkout, "fetch", "-q")
        build(checkout, {"build/deep/app": 300_000})
    later = time.time() + (0.5 if second_job == "is recent" else 2) * DAY
    plan_before_reading = None
    monkeypatch.setattr(time, "time", lambda: later)
    cache.measured(cache.report())
    rule = Rule(free_up=1, include=("workspace",))
    if second_job == "is read later":
        plan_before_reading, app = cache.plan(rule), checkout / "build/deep/app"
        os.utime(app, (later - 60, app.stat().st_mtime))
        cache.measured(cache.report(), again=True)
    assert kinds(cache.plan(rule)) == [("build-output", "app") if is_dead else ("workspace", "older")]
    if plan_before_reading:
        assert [line.reason for line in cache.apply(plan_before_reading).spared] == [
            "read since its last job"
        ]


@pytest.mark.parametrize("clean", [True, False])
def test_our_own_checkout_leaves_the_evidence_of_cleaning(repo, cache, checkout, ws, monkeypatch, clean):
    checkout(repo, workspace=ws)
    build(ws)
    cache.release(ws)
    backdate(ws, 5)
    time.sleep(0.02)
    checkout(repo, workspace=ws, clean=clean)
    build(ws, {"build/deep/app": 1000})
    cache.release(ws)
    later = time.time() + 2 * DAY
    monkeypatch.setattr(time, "time", lambda: later)
    assert workspace_item(cache).inner_part.costs_nothing is clean
    prune(cache)
    assert git(ws, "status", "--porcelain", "--ignored") == ""
    assert os.listdir(cache.path / ".refcache/emptied") == []


@needs_root
def test_it_goes_from_a_full_disk_with_the_rights_of_the_runners_user(repo, tmp_path, open_to_all):
    with ext4(tmp_path / "disk", 16) as disk, closing(FakeRunner(disk / "runner", user=12345)) as runner:
        checkout = runner.note_run("acme/app", 3)
        git(tmp_path, "clone", "-q", str(repo.path), "clone")
        subprocess.run(["cp", "-aT", tmp_path / "clone", checkout], check=True)
        build(checkout, {"build/a": 2_000_000, "out/b": 1_000_000})
        (checkout / "out").chmod(0o555)
        runner.give(checkout.parent)
        backdate(checkout.parent, 3)
        fill(disk, leaving=0)
        cache = Cache(tmp_path / "cache", settings={"runners": str(runner.directory)})
        assert prune(cache).freed_bytes >= 3_000_000
        assert sorted(os.listdir(checkout)) == sorted(os.listdir(tmp_path / "clone"))


def test_the_commands_show_it_remove_it_and_log_why(built, cache):
    first, second = built("acme/first"), built("acme/second")
    items = [item for item in refcache("disk", "--json").json["items"] if item["kind"] == "workspace"]
    assert all(350_000 < item["build_output_bytes"] < item["size_bytes"] for item in items)
    refcache("remove", "--item", f"build-output:{first}", "--yes")
    result = refcache("prune", "--older-than", "1d", "--include", "build-output", "--yes", "--json").json
    assert [(line["kind"], line["path"]) for line in result["removed"]] == [("build-output", str(second))]
    assert [(path / "build").exists() or not (path / "README").exists() for path in (first, second)] == [
        False
    ] * 2
    by_rule, by_name = cache.log()
    assert (by_rule.kind, by_rule.rule, by_name.rule) == (
        "build-output",
        "a prune: max-age 1 day",
        "removed by name",
    )
    assert by_rule.free_bytes > 0
    assert round((by_rule.time - by_rule.last_used) / DAY) == 3
    assert "was free; last used 3 days before" in refcache("log").stdout


def test_a_plan_that_was_agreed_for_the_output_never_takes_the_clone(built, tmp_path):
    checkout = built()
    agreed = refcache(
        "prune", "--older-than", "1d", "--include", "build-output", "--dry-run", "--json"
    ).stdout
    (tmp_path / "plan").write_text(agreed)
    refcache("prune", "--older-than", "1d", "--include", "workspace", "--within", "plan", "--yes")
    assert (checkout / "README").exists()


def test_a_prune_that_falls_short_suggests_only_kinds_that_would_add_something(built):
    built()
    short = ("prune", "--free-up", "1TB", "--dry-run")
    assert "--include workspace." in refcache(*short, "--include", "build-output").stderr
    assert "--include" not in refcache(*short, "--workspaces").stderr
