import json
import re

import pytest

from tests.support.damage import lose_a_blob
from tests.support.machine import files_containing
from tests.tui.driving import cached, drive

pytestmark = pytest.mark.slow


def test_a_bad_line_is_named_and_the_rest_of_the_list_is_warmed(make_repo, cache, tmp_path):
    one, two, three = (make_repo(f"acme/{name}") for name in ("one", "two", "three"))
    (tmp_path / "list.json").write_text(json.dumps([{"url": three.url}]))

    async def steps(admin):
        await admin.press("w")
        await admin.paste(f"- {one.url}\n- oops\n- {two.url}")
        await admin.press("tab", *"list.json")
        await admin.sees("line 2: 'oops'", "3 repositories to warm", "1 bad line")
        await admin.press("enter")
        await admin.sees("3 done, 1 failed")
        await admin.press("4")
        await admin.sees("line 2: 'oops'")

    drive(cache, steps)
    assert cached(cache) == ["one", "three", "two"]


def test_a_damaged_remote_gives_its_reason_first(repo, cache):
    lose_a_blob(repo)

    async def steps(admin):
        await admin.press("w")
        await admin.paste(repo.url)
        await admin.press("enter", "4")
        await admin.sees("Failed while sending")

    drive(cache, steps)


def test_a_failure_gives_its_reason_first_and_can_be_edited_and_retried(repo, cache):
    async def steps(admin):
        await admin.press("w")
        await admin.paste(f"{repo.url}x")
        await admin.press("enter")
        await admin.sees("Warm of 127.0.0.1", "acme/appx failed: Was not found")
        await admin.press("4")
        await admin.until(lambda: "Was not found" in admin.selected)
        await admin.press("e")
        await admin.sees("acme/appx", "1 repository to warm")
        await admin.press("backspace", "enter")
        await admin.sees("mirrored")

    drive(cache, steps, size=(80, 24))
    assert cached(cache) == ["app"]


def test_a_token_is_given_without_restarting_and_goes_to_its_server_alone(
    repo, make_repo, server, other_server, cache
):
    server.token = "s3cret-token"
    second, elsewhere = make_repo("acme/second"), make_repo("acme/elsewhere")

    async def steps(admin):
        await admin.press("w")
        await admin.paste(f"{repo.url} {second.url}")
        await admin.press("enter")
        await admin.sees("2 failed", "Refused access", "token.")
        await admin.press("T")
        await admin.sees(server.url)
        await admin.paste(server.token)
        assert "s3cret" not in admin.text
        await admin.press("enter")
        await admin.until(lambda: sorted(admin.names) == ["app", "second"])
        await admin.press("w")
        await admin.paste(elsewhere.url.replace(server.url, other_server.url))
        await admin.press("enter")
        await admin.until(lambda: len(admin.names) == 3)

    drive(cache, steps)
    assert other_server.requests
    assert not any(authorizations for _, _, authorizations in other_server.requests)
    assert files_containing("s3cret", cache.path) == []


def test_a_silent_remote_is_named_with_the_time_that_has_passed(repo, server, cache):
    server.stall = "answer"

    async def steps(admin):
        await admin.press("w")
        await admin.paste(repo.url)
        await admin.press("enter")
        await admin.until(lambda: re.search(r"Asking the remote .* 0:0[1-9]", admin.text))

    drive(cache, steps, size=(80, 24))
