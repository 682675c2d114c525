import asyncio
import shutil

import pytest

from refcache import Cache, Fleet
from refcache.fleet.host_files import parse_hosts
from refcache_tui.hosts.app import HostsApp
from refcache_tui.hosts.board import Board
from tests.support.ageing import age
from tests.support.fleet import stats_of
from tests.support.machine import processes_mentioning, wait_for
from tests.tui.driving import Admin, cached, in_terminal


def drive_hosts(cache, hosts, steps):
    board = Board(Fleet(), parse_hosts(hosts), "hosts.ini", read_only=not cache.writable)

    async def session():
        async with HostsApp(cache, board).run_test(size=(104, 24)) as pilot:
            await steps(Admin(pilot))

    try:
        asyncio.run(session())
    finally:
        board.stop()


def names(admin):
    return [row.host.name for row in admin.app.screen.table.rows]


def test_rows_fill_in_as_hosts_answer_with_the_fullest_first(runners, cache, tmp_path):
    runners.add("roomy", instead=stats_of(60 * 10**9, version="[b]x\x1b", hit_rate=0.75))
    runners.add("full", instead=f"until [ -e {tmp_path}/go ]; do sleep 0.05; done; {stats_of(6 * 10**9)}")

    async def steps(admin):
        await admin.sees("40%", "75%", "[b]x", "down  connect to host", "Asking…")
        await admin.sees("1 of 3 hosts answered", "line 5: '-v' is not a host")
        (tmp_path / "go").touch()
        await admin.until(lambda: "94%" in admin.selected)
        assert names(admin) == ["full", "roomy", "down"]
        await admin.press("G", "w")
        await admin.sees("Connection refused", "Choose a host that has answered")
        await admin.press(*"/linux", "enter")
        assert names(admin) == ["full", "roomy"]
        await admin.press("escape", *"/roomy", "enter", "escape")
        await admin.until(lambda: len(names(admin)) == 3 and "roomy" in admin.selected)
        await admin.press("1")
        await admin.sees("% full")
        await admin.press("6")
        await admin.sees("2 of 3 hosts answered")

    drive_hosts(cache, "down\n[linux]\nroomy\nfull\n-v", steps)
    assert not cache.exists


def test_a_row_shows_the_hosts_fullest_disk(runners, cache):
    disks = [
        {"path": "/", "used_bytes": 40 * 10**9, "free_bytes": 60 * 10**9},
        {
            "path": "/work",
            "used_bytes": 93 * 10**9,
            "free_bytes": 7 * 10**9,
            "kinds": {"tool": 10**9},
            "full_in_seconds": 3 * 86400,
        },
    ]
    runners.add("r1", instead=stats_of(60 * 10**9, disks=disks, cache_disk="/"))

    async def steps(admin):
        await admin.sees("93%", "7.0 GB free on /work", "1 nearly full", "3 days")

    drive_hosts(cache, "r1", steps)


@pytest.mark.slow
def test_marked_hosts_are_warmed_with_live_progress(runners, cache, make_repo, server):
    caches = [Cache(runners.add(name)) for name in ("r1", "r2")]
    shutil.rmtree(caches[1].path)
    repo = make_repo("acme/app", bulk=600_000)
    server.stall = "pack"

    async def steps(admin):
        await admin.sees("no cache", "1 of 3 hosts answered", "2 in trouble")
        await admin.press("asterisk", "w")
        await admin.sees("on 2 hosts (skipping 1 busy or in trouble)")
        await admin.paste(f"{repo.url} {repo.url}x")
        await admin.press("enter")
        await admin.until(lambda: admin.text.count("Warming 1/2") == 2)
        await admin.press("q")
        await admin.sees("Quit while work is running?")
        await admin.press("n")
        server.stall = None
        server.resume.set()
        await admin.sees("had failures on 2 hosts", "2 of 3 hosts answered")
        await admin.sees("Warmed 1 repository, 1 failed", "acme/appx")

    drive_hosts(cache, "r1\nr2\ndown", steps)
    assert [cached(each) for each in caches] == [["app"], ["app"]]


@pytest.mark.slow
def test_marked_hosts_are_pruned_after_one_plan_and_one_question(runners, cache, make_repo):
    urls = [make_repo(f"acme/{name}").url for name in ("old", "new")]
    caches = [Cache(runners.add(name)) for name in ("r1", "r2")]
    for each in caches:
        age(each.warm(urls)[0].path, 40)

    async def steps(admin):
        await admin.sees("2 of 2 hosts answered", "Git cache")
        await admin.press("asterisk", "P", "tab", "space")
        await admin.sees("keep 20% of each disk free", "always part of its plan")
        await admin.press("e", *"30d", "enter")
        await admin.sees("Will be removed: 2 items", "acme/old", "unused for")
        await admin.press("a")
        await admin.sees("Prune 2 hosts?")
        await admin.press("enter")
        assert [cached(each) for each in caches] == [["new", "old"]] * 2
        await admin.press("a", "y")
        await admin.sees("Pruning is done on 2 hosts")

    drive_hosts(cache, "r1\nr2", steps)
    assert [cached(each) for each in caches] == [["new"]] * 2


def test_a_long_name_keeps_the_part_that_tells_it_from_others(runners, cache):
    async def steps(admin):
        await admin.until(lambda: "west-07 " in admin.selected)

    drive_hosts(cache, "ci-linux-large-eu-west-07.example.invalid ansible_host=down", steps)


def test_read_only_changes_no_host(runners, cache):
    runners.add("r1", instead=stats_of(1))

    async def steps(admin):
        await admin.sees("1 of 1 host answered", "READ-ONLY")
        assert "Warm" not in admin.text
        await admin.press("P")
        await admin.sees("open read-only")

    drive_hosts(Cache(cache.path, read_only=True), "r1", steps)


@pytest.mark.slow
def test_enter_opens_the_hosts_own_ui_and_comes_back(runners, repo, tmp_path):
    Cache(runners.add("r1")).warm([repo.url])
    (tmp_path / "hosts").write_text("r1\ndown")
    with in_terminal("ui", "--hosts", "hosts") as terminal:
        # The header counts an answer a moment before the list moves the cursor to that host.
        terminal.sees("1 repository in")
        terminal.press("\r")
        terminal.sees("all other files")
        terminal.press("2")
        terminal.sees("acme/app")
        assert " r1 " in terminal.shown.rpartition("Opening r1")[2]
        terminal.press("q")
        wait_for(lambda: "hosts answered" in terminal.shown.rpartition("acme/app")[2])
        terminal.press("j\r")
        terminal.sees("Press Enter to go back")
        terminal.press("\r")
        wait_for(lambda: "hosts answered" in terminal.shown.rpartition("Press Enter")[2])
        terminal.quit()
    wait_for(lambda: not processes_mentioning(str(runners.config)))
