"""The relay as it serves a container: it knows nothing of the job, and believes nothing that it hears."""

import os
import random
import subprocess
import threading
from contextlib import suppress

import pytest

from refcache.intercept.conversation import relay_between
from refcache.intercept.packets import LONGEST_MESSAGE, Pipes, packet
from refcache.intercept.server import CONNECT
from tests.support.chance import seeds
from tests.support.intercepting import as_for_a_container
from tests.support.machine import needs_git, wait_for
from tests.support.repos import git

pytestmark = needs_git(2, 26)


def lines(*texts):
    return b"".join(text if isinstance(text, bytes) else packet(f"{text}\n".encode()) for text in texts)


def pack_of(repo, *object_ids, revs=False):
    command = ["git", "-C", repo.path, "pack-objects", "-q", "--stdout", *["--revs"] * revs]
    return subprocess.run(command, input="\n".join([*object_ids, ""]).encode(), capture_output=True).stdout


def clone_of(tip, pack, *, arguments=(), sections=()):
    """What git says, and what its helper says to each."""
    return [
        (CONNECT, b"\n" + lines("version 2", b"0000")),
        (lines("command=ls-refs", b"0001", "peel", b"0000"), lines(f"{tip} refs/heads/main", b"00000002")),
        (
            lines("command=fetch", b"0001", f"want {tip}", *arguments, "done", b"0000"),
            lines(*sections, "packfile", packet(b"\1" + pack), b"00000002"),
        ),
    ]


def play(cache, url, turns, patience=10):
    """Be both git and its helper. Returns what each heard."""
    to_relay, to_git, to_helper, from_helper = (os.pipe() for _ in range(4))
    heard = {to_git[0]: bytearray(), to_helper[0]: bytearray()}

    def listen(descriptor):
        with open(descriptor, "rb", buffering=0) as pipe:
            while chunk := pipe.read(1 << 20):
                heard[descriptor] += chunk

    pipes = (Pipes(to_relay[0], to_git[1]), Pipes(from_helper[0], to_helper[1]))
    errors, threads = [], [threading.Thread(target=listen, args=(descriptor,)) for descriptor in heard]

    def relay():
        try:
            relay_between(str(cache.path), url, *pipes, patience=patience)
        except BaseException as error:
            errors.append(error)

    threads.append(threading.Thread(target=relay))
    for thread in threads:
        thread.start()
    with (
        suppress(BrokenPipeError),
        open(to_relay[1], "wb") as as_git,
        open(from_helper[1], "wb") as as_helper,
    ):
        for asked, told in turns:
            for pipe, data, other in ((as_git, asked, to_helper[0]), (as_helper, told, to_git[0])):
                before = len(heard[other])
                pipe.write(data)
                pipe.flush()
                # Our own answer ends as the server's does.
                wait_for(
                    lambda: (
                        not threads[-1].is_alive()
                        or (len(heard[other]) > before and heard[other].endswith(data[-4:]))  # noqa: B023
                    )
                )
    for thread in threads:
        thread.join(60)
    assert errors == [] and not any(thread.is_alive() for thread in threads)
    return bytes(heard[to_git[0]]), bytes(heard[to_helper[0]])


@pytest.mark.parametrize("options", ["", "--depth 1"])
def test_jobs_are_cached_without_a_look_at_their_repository(repo, cache, variables, both, tmp_path, options):
    variables.update(as_for_a_container(cache.path, tmp_path / "container"))
    for outcome in ("miss", "updated"):
        repo.commit({f"bulk/{n}": random.Random(n).randbytes(2000) for n in range(120)})
        ours = both(f"rm -rf r; git clone {options} {repo.url} r")
        assert (ours.outcomes, ours.notes) == ([outcome], "")


def test_a_container_sets_no_branch_of_a_mirror(repo, cache):
    forged = repo.rev("refs/pull/7/merge")
    for _ in ("a new mirror", "a warmed one"):
        play(cache, repo.url, clone_of(forged, pack_of(repo, forged, revs=True)))
        (mirror,) = cache.entries()
        assert git(mirror.path, "for-each-ref", "--format=%(refname)", f"--points-at={forged}").split() == [
            "refs/refcache/reported/heads/main"
        ]
        cache.warm([repo.url])


@pytest.mark.parametrize("lie", ["no files", "no parents", "another commit", "a shallow file", "junk"])
def test_a_pack_that_is_not_what_it_claims_is_passed_on_and_not_kept(repo, cache, lie):
    tip, file = repo.rev(), repo.git("rev-parse", "main:README")
    files = [line[:40] for line in repo.git("rev-list", "--objects", "--no-walk", tip).splitlines()]
    shallow = {
        "arguments": ["deepen 1"],
        "sections": ["shallow-info", f"shallow {tip}", f"shallow {file}", b"0001"],
    }
    turns = {
        "no files": clone_of(tip, pack_of(repo, *repo.git("rev-list", tip).split())),
        "no parents": clone_of(tip, pack_of(repo, *files)),
        "another commit": clone_of(tip, pack_of(repo, "light", revs=True)),
        "a shallow file": clone_of(tip, pack_of(repo, *files), **shallow),
        "junk": clone_of(tip, b"PACK" + bytes(range(200))),
    }[lie]
    assert play(cache, repo.url, turns)[0] == b"".join(told for _, told in turns)
    assert cache.entries() == [] and "not kept" in cache.log()[0].note


def test_a_request_past_the_limit_passes_through(repo, cache):
    asked = lines("command=fetch", b"0001") + packet(b"want " + b"x" * 60_000) * (
        LONGEST_MESSAGE // 60_000 + 2
    )
    turns = [clone_of("", b"")[0], (asked + b"0000", b"0000")]
    assert play(cache, repo.url, turns)[1] == CONNECT + asked + b"0000"
    assert not cache.path.exists()


def test_a_silent_peer_is_left_when_patience_runs_out(cache):
    (from_git, as_git), (from_helper, as_helper), (heard, to_both) = os.pipe(), os.pipe(), os.pipe()
    os.write(as_git, CONNECT)
    relay_between(
        str(cache.path), "", Pipes(from_git, to_both), Pipes(from_helper, os.dup(to_both)), patience=0.05
    )
    with open(heard, "rb") as pipe:
        assert pipe.read() == CONNECT
    os.close(as_git), os.close(as_helper)


def garbled(data, chance):
    at = chance.randrange(len(data))
    insert = chance.choice(
        [b"", b"0000", b"0001", b"0002", b"0004", b"ffff", b"\n", b"\0", chance.randbytes(3)]
    )
    return data[:at] + insert + data[at + chance.choice([0, 1, len(insert)]) :]


@pytest.mark.parametrize("seed", seeds(2))
def test_garbled_talk_raises_nothing_and_damages_nothing(repo, cache, seed):
    chance, tip = random.Random(seed), repo.rev()
    if seed % 2:
        cache.warm([repo.url])
    whole = clone_of(tip, pack_of(repo, tip, revs=True))
    for _ in range(25):
        turns, (turn, side) = [list(pair) for pair in whole], (chance.randrange(3), chance.randrange(2))
        turns[turn][side] = garbled(turns[turn][side], chance)
        play(cache, repo.url, turns, patience=0.05)
    assert [finding.message for finding in cache.doctor() if finding.verdict == "problem"] == []
