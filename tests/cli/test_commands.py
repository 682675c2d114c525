import os
import pty
import random
import subprocess
import sys

import pytest

import refcache as package
from refcache.cli.commands import COMMANDS
from tests.support.machine import REFCACHE, du, refcache, start


def test_a_job_and_its_admin_from_start_to_end(repo, server, cache, ws):
    result = refcache("checkout", "acme/app", "--github-server-url", server.url, "--path", ws, "--json").json
    mirror = result.pop("mirror")
    assert result == {
        "path": str(ws),
        "commit": repo.rev(),
        "ref": "refs/heads/main",
        "cache": "miss",
        "stale": False,
    }
    (entry,) = refcache("list", "--json").json
    expected = {"kind": "mirror", "url": repo.url, "path": mirror, "pinned": False, "state": "in-use"}
    assert entry.items() >= (expected | {"size_bytes": du(mirror), "borrowers": [str(ws)]}).items()
    assert entry["last_accessed"].endswith("Z") and entry["last_fetched"].endswith("Z")
    assert str(ws) in refcache("show", f"{repo.url}.git").stdout
    assert refcache("show", repo.url, "--json").json["branches"] == ["feature", "main"]
    assert refcache("stats", "--json").json.items() >= {"mirrors": 1, "misses": 1, "leases": 1}.items()
    assert "in use" in refcache("remove", repo.url, "--yes", "--borrowed", "force", status=3).stderr
    refcache("release", ws)
    assert str(ws) in refcache("remove", repo.url, "--yes", status=3).stderr
    refcache("pin", repo.url)
    assert "used by 1 workspace, pinned" in refcache("list").stdout
    refcache("clean", "--all", "--yes", "--borrowed", "detach", status=3)
    refcache("unpin", repo.url)
    refcache("clean", repo.url, "--yes", "--borrowed", "detach")
    assert refcache("list", "--json").json == []


def test_release_finds_the_cache_that_checkout_used(repo, ws):
    refcache("--cache-dir", "other", "checkout", repo.url, "--path", ws)
    refcache("release", ws, env={"REFCACHE_DIR": ""})
    assert refcache("list", "--cache-dir", "other", "--json").json[0]["state"] == "borrowed"


def test_the_command_takes_its_defaults_from_a_workflow(repo, server, ws):
    event = {"GITHUB_REF": "refs/heads/main", "GITHUB_SHA": repo.rev("main~1")}
    env = {
        "GITHUB_SERVER_URL": server.url,
        "GITHUB_REPOSITORY": "acme/app",
        "GITHUB_WORKSPACE": str(ws),
        **event,
    }
    result = refcache("checkout", "--json", env=env).json
    assert (result["path"], result["commit"]) == (str(ws), repo.rev("main~1"))


def test_the_default_cache_is_in_the_users_cache_folder(repo, tmp_path):
    refcache("warm", repo.url, env={"REFCACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "xdg")})
    assert (tmp_path / "xdg/refcache/CACHEDIR.TAG").exists()


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["checkout"], "No repository"),
        (["checkout", "not a url"], "is not a repository"),
        (["checkout", "/x", "--commit", "abc"], "is not a commit"),
        (["checkout", "/x", "--fetch-depth", "-1"], "fetch-depth"),
        (["checkout", "/x", "--stall-timeout", "5"], "is not an age"),
        (["checkout", "/x", "--token-file", "absent"], "absent"),
        (["warm"], "Nothing to warm"),
        (["warm", "--from-file", "absent"], "absent"),
        (["list", "--sort", "colour"], "Can't sort"),
        (["list", "--filter", "size>big"], "not a size"),
        (["show", "/x"], "not in the cache"),
        (["pin", "/x"], "not in the cache"),
        (["prune", "--max-size", "50"], "not a size"),
        (["remove"], "--all"),
        (["clean", "--all", "--max-size", "1GB"], "can't be combined"),
        (["import", "absent"], "manifest.json"),
        (["frobnicate"], "is not a command"),
        (["lst"], "Did you mean `refcache list`?"),
        (["log", "--since", "5"], "is not an age"),
        (["config", "max-size", "50"], "not a size"),
        (["config", "colour"], "unknown key"),
        (["stats"], "There is no cache at"),
        (["metrics"], "There is no cache at"),
        ([], "needs a terminal"),
    ],
)
def test_bad_input_is_named_and_exits_2(cache, args, words):
    ran = refcache(*args, status=2)
    assert words in ran.stderr
    assert ran.stdout == ""


def test_deleting_refuses_without_a_terminal_and_dry_run_changes_nothing(repo, cache):
    cache.warm([repo.url])
    assert "--yes" in refcache("remove", repo.url, status=2).stderr
    assert repo.url in refcache("prune", "--max-size", "0B", "--dry-run").stdout
    refcache("clean")
    assert len(cache.entries()) == 1


@pytest.mark.parametrize(("answer", "status"), [(b"\n", 1), (b"y\n", 0)])
def test_deleting_asks_on_a_terminal_and_defaults_to_no(repo, cache, answer, status):
    cache.warm([repo.url])
    keyboard, terminal = pty.openpty()
    os.write(keyboard, answer)
    assert "Remove? [y/N]" in refcache("remove", repo.url, stdin=terminal, status=status).stderr
    assert len(cache.entries()) == status


def test_a_prune_that_was_agreed_to_still_ends_with_what_it_could_not_free(repo, cache):
    cache.warm([repo.url])
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"y\n")
    said = refcache("prune", "--free-up", "1TB", stdin=terminal).stderr
    assert "warning:" in said.partition("Remove? [y/N]")[2]


def test_a_terminal_gets_progress_bars(repo, server):
    repo.commit({f"f{n}": random.Random(n).randbytes(10_000) for n in range(50)})
    server.bandwidth = 1_000_000
    screen, terminal = pty.openpty()
    job = start("warm", repo.url, stderr=terminal, env={"TERM": "xterm"})
    shown = b""
    while b"Receiving objects" not in shown:
        shown += os.read(screen, 65536)
    assert "░" in shown.decode(errors="replace")
    assert job.communicate()[0] == f"{repo.url}: mirrored\n"


def test_one_failure_does_not_stop_the_other_warms(repo, make_repo):
    ran = refcache(
        "warm", f"{repo.url}-nope", "--jobs", "1", repo.url, make_repo("acme/b").url, "--json", status=1
    )
    assert [outcome["cache"] for outcome in ran.json] == [None, "miss", "miss"]
    assert "was not found" in ran.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_list_saved_on_windows_reads_like_a_clean_one(repo, make_repo, tmp_path, encoding):
    other = make_repo("acme/b")
    lines = [f"{repo.url}  ", "", "# für später", f'  "{other.url}", # lib', f"'{repo.url}.git'"]
    (tmp_path / "list").write_bytes("\r\n".join(lines).encode(encoding))
    assert [outcome["url"] for outcome in refcache("warm", "--from-file", "list", "--json").json] == [
        repo.url,
        other.url,
    ]


def test_a_bad_line_is_named_by_number_and_the_rest_is_warmed(repo, cache, tmp_path):
    (tmp_path / "list").write_text(f"# mine\n{repo.url}\nnot a url\n")
    assert "list, line 3" in refcache("warm", "--from-file", "list", status=2).stderr
    assert len(cache.entries()) == 1


def test_escapes_from_outside_never_reach_the_terminal(repo, server, cache, checkout, tmp_path):
    checkout(repo, tmp_path / "ws\x1b[2J")
    server.routes["/bad/info/refs?service=git-upload-pack"] = lambda _: (
        418,
        {"Content-Type": "text/plain"},
        b"\x1b]0;x\a",
    )
    for ran in (refcache("show", repo.url), refcache("warm", f"{server.url}/bad", status=1)):
        assert "\x1b" not in ran.stdout + ran.stderr


def test_checkout_loads_nothing_that_is_slow_to_import(repo):
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", REFCACHE, "checkout", repo.url],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "refcache.checkout.run" in loaded
    assert not loaded & {"textual", "rich", "filelock", "humanize", "shtab", "dataclasses"}


def test_bash_completes_commands_and_flags():
    script = refcache("completion", "bash").stdout
    complete = 'COMP_WORDS=(refcache prune --old); COMP_CWORD=2; _shtab_refcache; echo "${COMPREPLY[@]}"'
    assert (
        subprocess.check_output(["bash", "-c", f"{script}\n{complete}"], text=True).strip() == "--older-than"
    )
    assert all("older-than" in refcache("completion", shell).stdout for shell in ("zsh", "fish"))


def test_every_public_name_resolves():
    assert all(getattr(package, name) for name in package.__all__)
    assert refcache("--version").stdout == f"refcache {package.__version__}\n"


def test_a_message_on_stderr_is_printed_once(repo, ws):
    said = refcache("checkout", repo.url, "--path", ws).stderr
    assert said.count(f"is at {repo.rev()[:12]}") == 1


def test_help_lists_each_command_once_in_its_group():
    shown = refcache("--help").stdout
    assert shown.index("looking:") < shown.index("  log ") < shown.index("freeing space:")
    assert [shown.count(f"\n  {name} ") for name in COMMANDS] == [1] * len(COMMANDS)


def test_show_takes_a_unique_part_of_a_name_and_remove_does_not(make_repo, cache):
    urls = [make_repo(name).url for name in ("eslint/eslint", "eslint/espree")]
    cache.warm(urls)
    assert [refcache("show", part, "--json").json["url"] for part in ("ESLint", "spre")] == urls
    assert "eslint/espree" in refcache("show", "es", status=2).stderr
    assert "only a part of a name" in refcache("remove", "espree", "--yes", status=2).stderr


def test_a_cache_that_does_not_exist_is_not_healthy_and_another_is_offered(cache):
    cache.warm()
    ran = refcache("doctor", "--cache-dir", "typo", status=1)
    assert "There is no cache at" in ran.stdout and f"--cache-dir {cache.path}" in ran.stdout
    assert not os.path.exists("typo")


def test_a_mirror_without_its_indexes_shows_as_damaged(repo, cache, checkout):
    for index in cache.warm([repo.url])[0].path.glob("objects/pack/*.idx"):
        index.unlink()
    assert refcache("show", repo.url, "--json").json["damage"] == "a pack has lost its index"
    assert [entry.state for entry in cache.entries()] == ["damaged"]
    checkout(repo)
    assert [entry.state for entry in cache.entries()] == ["in-use"]
