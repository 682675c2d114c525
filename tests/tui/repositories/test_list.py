import random
import shutil

import pytest
from textual.events import Key

from refcache import Cache
from tests.support.ageing import mirror_record
from tests.support.clones import assert_whole, files_of
from tests.support.machine import files_containing, processes_mentioning, refcache, wait_for
from tests.support.repos import git
from tests.tui.driving import cached, drive

pytestmark = pytest.mark.slow


def test_an_empty_cache_explains_itself_and_mentions_openpackage(cache, tmp_path):
    (tmp_path / "home/.openpackage/cache/git/b719fba9ee6d").mkdir(parents=True)

    async def steps(admin):
        await admin.sees("No repository yet", "refcache checkout", "--cache-dir", "~/.openpackage/cache/git")
        await admin.sees("w Warm  W Warm found  / Filter  ? Help")
        await admin.type("fdpm *")
        await admin.press("enter", "2", "3", "escape", "a", "4", "c", "enter")

    drive(cache, steps)
    assert not cache.path.exists()


def test_add_takes_a_paste_and_a_list_and_shows_mistakes_in_place(repo, make_repo, server, cache, tmp_path):
    server.token = "s3cret-token"
    other = make_repo("acme/other")
    repo.set_submodules({"lib": ("../lib", make_repo("acme/lib").rev())})
    with_token = [each.url.replace("//", f"//u:{server.token}@") for each in (repo, other)]
    (tmp_path / "list").write_text(with_token[1], encoding="utf-16")

    async def steps(admin):
        await admin.press("w")
        await admin.paste(f"{with_token[0]}\nbad")
        await admin.sees("line 2: 'bad' is not a repository")
        assert "s3cret" not in admin.text
        await admin.press(*["backspace"] * 3, "tab", *"list", "tab", "space")
        await admin.sees("2 repositories to warm")
        await admin.press("enter")
        await admin.until(lambda: sorted(admin.names) == ["app", "lib", "other"])

    drive(cache, steps)
    assert cached(cache) == ["app", "lib", "other"]
    assert files_containing("s3cret", cache.path) == []


def test_fetch_shows_progress_live_and_updates_the_mirror(three, cache, server):
    commit = three["large"].commit({f"f{n}": random.Random(n).randbytes(10_000) for n in range(100)})
    server.bandwidth = 400_000

    async def steps(admin):
        await admin.press("f")
        await admin.sees("Receiving objects", "fetching ", "kB/s")
        server.bandwidth = None
        await admin.sees(": updated")

    drive(cache, steps)
    assert git(cache.entries()[0].path, "rev-parse", "main") == commit


def test_delete_starts_on_no_and_names_the_bytes(three, cache):
    async def steps(admin):
        await admin.press("d")
        await admin.sees("acme/large?", "frees 6", "What it costs")
        await admin.press("enter")
        await admin.finishes()
        assert len(cache.entries()) == 3
        await admin.press("d")
        await admin.sees("Will be removed")
        await admin.press("y")
        await admin.until(lambda: admin.names == ["medium", "small"])

    drive(cache, steps)
    assert cached(cache) == ["medium", "small"]


def test_deleting_a_borrowed_mirror_offers_to_detach(three, cache, checkout, ws):
    checkout(three["large"])
    cache.release(ws)

    async def steps(admin):
        await admin.press("d")
        await admin.sees("Nothing can be removed", str(ws), "Close (esc)")
        assert "(y)" not in admin.text
        await admin.press("y", "M")
        await admin.sees("Workspaces that are detached")
        await admin.press("y")
        await admin.finishes()

    drive(cache, steps)
    assert cached(cache) == ["medium", "small"]
    assert_whole(ws)


def test_marked_rows_are_pinned_maintained_fetched_and_deleted_together(three, cache):
    commit = three["small"].commit()

    async def steps(admin):
        await admin.press("space", "j", "space")
        await admin.sees("2 marked")
        await admin.press("p")
        await admin.until(lambda: admin.text.count("pinned") >= 2)
        for keys in (("asterisk", "m"), ("F",)):
            await admin.press(*keys)
            await admin.finishes()
        await admin.press("asterisk", "d")
        await admin.sees("Stays")
        await admin.press("y")
        await admin.finishes()
        assert [entry.pinned for entry in cache.entries()] == [True, True]
        await admin.press("g", "p")
        await admin.finishes()

    drive(cache, steps)
    large, small = cache.entries()
    assert (large.pinned, small.pinned) == (False, True)
    assert (large.path / "objects/info/commit-graph").exists()
    assert git(small.path, "rev-parse", "main") == commit


def test_filter_and_sort_by_keys_and_mouse(three, cache):
    async def steps(admin):
        assert admin.names == ["large", "medium", "small"]
        await admin.press("o", "u")
        assert admin.names == ["small", "medium", "large"]
        await admin.press("o", "u")
        assert admin.names == ["large", "medium", "small"]
        await admin.type("/accessed>7")
        await admin.sees("'7' is not an age")
        await admin.type("d !large")
        await admin.press("enter")
        await admin.sees("1 of 3 repositories")
        await admin.press("escape")
        await admin.until(lambda: len(admin.names) == 3)
        for _ in range(2):
            await admin.pilot.click("Table", offset=(5, 0))
        assert admin.names == ["small", "medium", "large"]
        await admin.pilot.click("Table", offset=(1, 2))
        await admin.sees("1 marked")
        await admin.pilot.double_click("Table", offset=(9, 3))
        await admin.sees("Health", "acme/large")
        await admin.pilot.click("#sections", offset=(50, 0))
        await admin.sees("Downloads avoided")

    drive(cache, steps)


def test_an_invalid_filter_says_what_is_wrong_and_hides_nothing(three, cache):
    async def steps(admin):
        await admin.press(*"/!small size>big", "enter")
        await admin.sees("'big' is not a size")
        assert admin.names == ["large", "medium"]
        assert "Nothing matches" not in admin.text

    drive(cache, steps)


def test_marks_that_the_filter_hides_do_not_act(three, cache):
    async def steps(admin):
        await admin.press("space", "space", *"/medium", "enter")
        await admin.sees("1 marked", "1 hidden")
        await admin.press("p")
        await admin.finishes()

    drive(cache, steps)
    assert [entry.pinned for entry in cache.entries()] == [False, True, False]


def test_changes_by_other_processes_appear_and_the_cursor_keeps_its_row(three, make_repo, cache):
    async def steps(admin):
        await admin.press("j")
        refcache("checkout", make_repo("acme/huge", bulk=900_000).url)
        await admin.sees("acme/huge", "in use")
        assert admin.names[admin.app.screen.table.cursor] == "medium"
        await admin.press("enter")
        await admin.sees("Health")
        refcache("remove", three["medium"].url, "--yes")
        await admin.sees("no longer in the cache")
        assert admin.names == ["huge", "large", "small"]

    drive(cache, steps)


def test_a_damaged_record_a_wrong_size_and_a_vanished_entry_are_taken_in_stride(three, cache):
    large, medium, _ = cache.entries()
    mirror_record(large.path).write_text("{")

    async def steps(admin):
        await admin.until(lambda: admin.names == ["large", "medium", "small"])
        (medium.path / "extra").write_bytes(b"x" * 2_000_000)
        await admin.press("r")
        await admin.until(lambda: admin.names[0] == "medium")
        await admin.press("g", "d")
        await admin.sees("Will be removed")
        shutil.rmtree(medium.path)
        await admin.press("y")
        await admin.sees("gone)")

    drive(cache, steps)
    assert mirror_record(large.path).read_text().count("size_bytes") == 1


def test_a_refusal_is_a_message_and_can_be_retried(three, cache, server):
    server.fail_with = 401
    commit = three["large"].commit()

    async def steps(admin):
        await admin.press("f")
        await admin.sees("acme/large failed: Refused access", "401")
        server.fail_with = None
        await admin.press("4", "enter")
        await admin.sees("updated")
        await admin.press("ctrl+l")
        await admin.sees("Rows: 5")

    drive(cache, steps)
    assert git(cache.entries()[0].path, "rev-parse", "main") == commit


def test_a_message_waits_behind_a_dialog_and_covers_none_of_it(cache):
    async def steps(admin):
        await admin.press("question_mark")
        await admin.sees("On this screen")
        dialog = admin.text.splitlines()[2:-3]
        admin.app.tell("Something has failed. " * 12, "error")
        await admin.pilot.pause()
        assert [line[2:-2] for line in admin.text.splitlines()[2:-3]] == [line[2:-2] for line in dialog]
        await admin.app.pop_screen()
        await admin.sees("Something has failed.")

    drive(cache, steps, size=(80, 24))


def test_a_hanging_fetch_can_be_cancelled_and_quitting_leaves_no_git(three, cache, server):
    server.stall = "answer"

    async def steps(admin):
        await admin.press("F", "4")
        await admin.until(lambda: server.conversations >= 6)
        await admin.press("x")
        await admin.sees("cancelled")
        await admin.press("q")
        await admin.sees("2 tasks would be cancelled")
        await admin.press("enter")
        assert processes_mentioning(f"{server.url}/")
        await admin.press("q", "y")

    drive(cache, steps)
    wait_for(lambda: not processes_mentioning(f"{server.url}/"), 2)
    assert len(cache.entries()) == 3


def test_read_only_mode_says_so_and_changes_nothing(three, cache):
    mirror_record(cache.entries()[0].path).unlink()
    before = files_of(cache.path)

    async def steps(admin):
        await admin.sees("READ-ONLY", "Filter")
        assert not {"Warm", "Fetch", "Remove", "Pin"} & set(admin.text.splitlines()[-1].split())
        await admin.press("d")
        await admin.sees("open read-only")
        await admin.press(*"yfFpmw3e1B", "enter", *"asy4Rv")
        await admin.sees("can't write")

    drive(Cache(cache.path, read_only=True), steps)
    assert files_of(cache.path) == before


def test_awkward_names_stay_text_on_every_screen_at_any_size(
    make_repo, cache, checkout, tmp_path, monkeypatch
):
    monkeypatch.setenv("REFCACHE_JOB", "[/x]\x1b[31m$boom")
    repo = make_repo("[b]日本語[/x] $y", bulk=10_000)
    repo.commit(on="日本語/$x]")
    checkout(str(repo.path), tmp_path / "[red]\x1b]0;t\a\n")

    async def steps(admin):
        await admin.sees("[b]日本語[/x] $y")
        for size in ((150, 34), (1, 1)):
            await admin.pilot.resize_terminal(*size)
            for keys in (
                ["enter"],
                ["c", "x"],
                ["escape", "escape", "d"],
                ["escape", "5"],
                ["3", "e", *"1B", "enter"],
                ["4", "1", "j", "enter"],
                ["2", "question_mark"],
                ["escape"],
            ):
                await admin.press(*keys)
                await admin.pilot.pause(0.05)
                assert "\x1b" not in admin.text
        await admin.pilot.resize_terminal(40, 8)
        await admin.sees("too small")

    drive(cache, steps)


def test_a_newer_cache_and_a_bad_setting_are_messages(three, cache):
    (cache.path / ".refcache/config.toml").write_text("max-size = [big]")

    async def steps(admin):
        await admin.sees("line 1", "acme/large")
        (cache.path / ".refcache/version").write_text("7")
        await admin.press("r")
        await admin.sees("format version 7")
        await admin.press("3", "escape", "a", "2")

    drive(cache, steps)


def test_help_and_the_palette_are_made_from_the_bindings(three, cache, tmp_path):
    async def command(admin, words):
        await admin.press("colon", *words)
        await admin.until(lambda: admin.text.lower().count(words) >= 2 and not admin.app.workers)
        await admin.press("enter")

    async def steps(admin):
        await admin.press("question_mark")
        await admin.sees("Mark or unmark every row", "size>1GB")
        await admin.press("escape", "t")
        assert not admin.app.current_theme.dark
        await command(admin, "pin or")
        await admin.sees("Pinned:")
        await command(admin, "export")
        await admin.sees("To which folder")
        await admin.press(*"seed", "enter")
        await admin.sees("3 mirrors")
        await command(admin, "doctor")
        await admin.sees("healthy")

    drive(cache, steps)
    assert cache.entries()[0].pinned
    assert len(list(tmp_path.glob("seed/*.bundle"))) == 3


def test_keys_that_arrive_in_one_burst_are_taken_in_order(three, cache):
    async def steps(admin):
        names = {"/": "slash", "\r": "enter", "\t": "tab", "\x1b": "escape"}
        for character in "/med\rpwpdq\x1b3e\t12d\r":
            admin.app.post_message(Key(names.get(character, character), character))
        await admin.sees("unused for over 12 days", "pinned")

    drive(cache, steps)
    assert [entry.pinned for entry in cache.entries()] == [False, True, False]


def test_the_bottom_line_can_be_clicked_and_keeps_help_in_a_narrow_window(three, cache):
    async def steps(admin):
        await admin.sees("? Help  q Quit")
        assert "Sort" not in admin.text
        await admin.pilot.click("KeyBar", offset=(admin.text.splitlines()[-1].index("Pin"), 0))
        await admin.sees("Pinned:")

    drive(cache, steps, size=(66, 14))
