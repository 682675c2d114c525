import signal
import socket
import socketserver
import subprocess
import threading
import time

import pytest

from refcache import Cache, CheckoutOptions, Fleet, Host, HostError, Trouble, __version__
from refcache.base.units import DAY, format_time
from refcache.fleet.answers import read_stats
from tests.support.fleet import stats_of
from tests.support.machine import REFCACHE, processes_mentioning, refcache, script, start, wait_for
from tests.support.sshd import make_key

pytestmark = pytest.mark.slow


def rows(*args, status=1, **options):
    return {row["host"]: row for row in refcache("hosts", "--json", *args, status=status, **options).json}


def test_a_host_reports_its_cache_and_measures_its_workspaces_when_asked(runners, repo, tmp_path):
    cache = Cache(runners.add("r1"))
    path = cache.checkout(
        repo.url, CheckoutOptions(path=tmp_path / "work/app", workspace=tmp_path / "work")
    ).path
    (path / "built").write_bytes(b"x" * 500_000)
    cache.release(path)
    quick = rows("r1", status=0)["r1"]
    assert quick["error"] is None
    assert (quick["stats"]["mirrors"], quick["stats"]["unmeasured_workspaces"]) == (1, 1)
    assert quick["stats"]["version"] == __version__
    assert rows("r1", "--measure", status=0)["r1"]["stats"]["idle_workspace_bytes"] > 500_000


def test_the_table_has_the_fullest_first_and_failures_last(runners, tmp_path):
    days = {format_time(time.time() - age * DAY)[:10]: {"failures": 2} for age in (0, 3, 30)}
    runners.add("r1", instead=stats_of(60_900 * 10**6))
    runners.add("r2", instead=stats_of(6 * 10**9, hit_rate=0.9, idle_workspace_bytes=5 * 10**9, days=days))
    (tmp_path / "hosts").write_text("down\nr[1:2]\n-v\n")
    ran = refcache("hosts", "--from-file", "hosts", status=1)
    _, first, second, third = (" ".join(line.split()) for line in ran.stdout.splitlines())
    assert first == "r2 94% 6.0 GB 1.0 GB 5.0 GB 90% 4 1.0"
    assert second.startswith("r1 40%") and "Connection refused" in third
    assert "hosts, line 3: '-v' is not a host" in ran.stderr


def test_each_kind_of_bad_host_gets_a_row_that_says_so(runners, tmp_path):
    wrong = make_key(tmp_path / "wrong")
    (tmp_path / "changed").write_text(
        f"[127.0.0.1]:{runners.sshd.port} {wrong.with_suffix('.pub').read_text()}"
    )
    strict = runners.start_sshd("strict", "AuthorizedKeysFile none")
    runners.known_hosts.write_text(runners.sshd.known_hosts + strict.known_hosts)
    runners.add("unknown-key", f"UserKnownHostsFile {tmp_path}/none")
    runners.add("changed-key", f"UserKnownHostsFile {tmp_path}/changed", "LogLevel QUIET")
    runners.add("login-refused", f"Port {strict.port}")
    runners.add("no-refcache", program=None)
    runners.add("no-cache").rmdir()
    runners.add("bad-answer", instead="echo This account is not available.")
    runners.add("failed", instead="echo 'sudo: a password is required' >&2; exit 1")
    names = [trouble.value for trouble in Trouble if trouble is not Trouble.NO_ANSWER]
    try:
        found = rows(*names)
    finally:
        strict.close()
    assert [found[name]["trouble"] for name in names] == names
    assert found["failed"]["error"] == "sudo: a password is required."
    assert not (tmp_path / "none").exists()


def test_hosts_that_hang_delay_no_other_and_leave_no_process(runners):
    with socket.create_server(("127.0.0.1", 0), backlog=64) as silent:
        runners.add_alias("silent-*", f"Port {silent.getsockname()[1]}")
        runners.add("stuck", instead="while echo >&2; do sleep 0.1; done")
        runners.add("quick", instead=stats_of(1))
        hosts = [Host.parse(name) for name in (*(f"silent-{n}" for n in range(14)), "stuck", "quick")]
        fleet, heard = Fleet(timeout=6), []
        fleet.each(hosts, fleet.stats, lambda host, result: heard.append((host.name, result)))
    assert heard[0][0] == "quick"
    assert [error.trouble for _, error in heard[1:]] == [Trouble.NO_ANSWER] * 15
    wait_for(lambda: not processes_mentioning(str(runners.config)))


def test_an_interrupt_ends_every_ssh(runners, tmp_path):
    runners.add("stuck", instead=f"touch {tmp_path}/in; while echo >&2; do sleep 0.1; done")
    process = start("hosts", "stuck")
    wait_for((tmp_path / "in").exists)
    process.send_signal(signal.SIGTERM)
    assert (process.communicate(timeout=20)[1], process.returncode) == ("refcache: Interrupted.\n", 130)
    wait_for(lambda: not processes_mentioning(str(runners.config)))


def test_banners_and_settings_for_logins_do_no_harm(runners):
    chatter = (
        r"""printf '\033[1mWelcome [ci] {"motd": 1} {"broken'; echo Notice >&2; trap 'echo Bye {' EXIT"""
    )
    runners.add("r1", "RemoteCommand tmux attach", "RequestTTY force", instead=stats_of(7), login=chatter)
    assert Fleet().stats(Host.parse("r1")).free_bytes == 7


@pytest.mark.parametrize("flood", ["yes", 'yes "$(seq -s, 50)" >&2'])
def test_what_a_host_sends_has_a_limit(runners, flood):
    runners.add("r1", instead=flood)
    with pytest.raises(HostError, match=r"more than the limit of 1\.0 MB"):
        Fleet().stats(Host.parse("r1"))


def test_what_a_host_sends_stays_text(runners):
    runners.add("r1", instead=stats_of(1, version="\x1b]0;x\x07", hit_rate="high", days=[1], damaged=-1))
    runners.add("r2", instead=r"printf '\033[2Jgone\n' >&2; exit 9")
    out = refcache("hosts", "r1", "r2", status=1).stdout
    assert r"\x1b]0;x\x07" in out and r"\x1b[2Jgone" in out and "\x1b" not in out


@pytest.mark.parametrize("size", ["NaN", "1e999", "9" * 5000, '"1"', "true", "[" * 9999], ids=range(6))
def test_figures_that_are_not_figures_are_no_answer(size):
    assert read_stats(f'{{"disk_bytes": 1, "free_bytes": 1, "size_bytes": {size}}}'.encode()) is None


def test_the_inventory_and_the_flags_reach_ssh_and_the_host_as_they_are(runners, tmp_path):
    odd = tmp_path / "it's $(touch oops); a cache"
    odd.mkdir()
    runners.add("r1", f"Port {runners.closed_port}", "User nobody", program=None)
    login = f"ansible_user={runners.sshd.user} ansible_port={runners.sshd.port}"
    (tmp_path / "hosts").write_text(f"[ci]\nfirst ansible_host=r1 {login}\n[db]\ndown")
    flags = ("--group", "ci", "--remote-command", f"nice {REFCACHE}", "--cache-dir", odd)
    assert rows("--from-file", "hosts", *flags, status=0)["first"]["stats"]["path"] == str(odd)


def test_a_jump_host_is_used_and_never_prompts(runners, tmp_path):
    runners.add_alias("jump")
    runners.add_alias("strange-jump", f"UserKnownHostsFile {tmp_path}/none")
    runners.add("r1", "ProxyJump jump", instead=stats_of(1))
    runners.add("r2", "ProxyJump strange-jump", instead=stats_of(1))
    askpass = script(tmp_path / "askpass", f"touch {tmp_path}/asked; echo yes")
    found = rows("r1", "r2", env={"SSH_ASKPASS": str(askpass), "SSH_ASKPASS_REQUIRE": "force"})
    assert (found["r1"]["trouble"], found["r2"]["trouble"]) == (None, "unknown-key")
    assert runners.sshd.logins == 2 and not (tmp_path / "asked").exists()


def test_a_server_that_takes_few_logins_at_once_is_tried_again(runners):
    narrow = runners.start_sshd("narrow", f"MaxStartups 2\nAuthorizedKeysFile {runners.sshd.key}.pub")
    runners.known_hosts.write_text(narrow.known_hosts)
    for number in range(5):
        runners.add(f"r{number}", f"Port {narrow.port}", instead=stats_of(1))
    try:
        assert len(rows("r[0:4]", status=0)) == 5
        assert "past MaxStartups" in narrow.log.read_text()
    finally:
        narrow.close()


def test_openssh_10_is_tried_again_too_and_the_reason_is_given(runners, monkeypatch):
    """Unlike earlier ones, it logs no error of its key exchange."""
    monkeypatch.setattr("refcache.fleet.ssh._RETRY_DELAYS", (0.01, 0.02, 0.03))
    real = runners.bin.joinpath("ssh").rename(runners.bin / "real")
    script(runners.bin / "ssh", f'{real} "$@" 2>&1 | grep -v ^kex_exchange_identification >&2; exit 255')
    tries = []

    class Full(socketserver.StreamRequestHandler):
        def handle(self):
            tries.append(self.rfile.readline())
            self.wfile.write(b"Not allowed at this time\r\n")

    with socketserver.TCPServer(("127.0.0.1", 0), Full) as full:
        threading.Thread(target=full.serve_forever, args=(0.01,), daemon=True).start()
        runners.add_alias("full", f"Port {full.server_address[1]}")
        with pytest.raises(HostError, match=r"turned the connection away.*MaxStartups"):
            Fleet().stats(Host.parse("full"))
        full.shutdown()
    assert len(tries) == 3


def test_a_shared_connection_is_shared(runners, tmp_path):
    runners.add("r1", "ControlMaster auto", f"ControlPath {tmp_path}/s", instead=stats_of(1))
    try:
        assert [Fleet().stats(Host.parse("r1")).free_bytes for _ in range(2)] == [1, 1]
        assert runners.sshd.logins == 1
    finally:
        subprocess.run(["ssh", "-O", "exit", "r1"], capture_output=True)
