"""refcache's own bugs leave a trace that has no secret in it, and never fills a disk."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from refcache import InputError
from refcache.base.crash_log import MOST_BYTES
from refcache.base.errors import explain_fault
from refcache.base.system.users import JobUser
from tests.support.machine import refcache

SECRET = "ghp_s3cretToken"


def run_with_a_bug(target, *args):
    """Run a command in which the function `target` looks up a secret that is no key."""
    module, _, name = target.rpartition(":")
    program = (
        f"import os, sys, {module} as m; m.{name} = lambda *a, **k: {{}}[os.environ['REFCACHE_TOKEN']]; "
        "from refcache.cli.main import run; sys.exit(run(sys.argv[1:]))"
    )
    env = os.environ | {"REFCACHE_TOKEN": SECRET}
    return subprocess.run([sys.executable, "-c", program, *args], capture_output=True, text=True, env=env)


def crashes():
    findings = refcache("doctor", "--quick", "--json").json["findings"]
    return [(found["verdict"], found["path"]) for found in findings if found["check"] == "crashes"]


@pytest.fixture
def log(tmp_path):
    refcache("config", "max-age", "30d")
    return tmp_path / "cache/.refcache/crash.log"


def test_the_message_and_doctor_name_the_log(log):
    assert crashes() == [("ok", None)]
    url = f"https://me:{SECRET}@127.0.0.1/acme/app"
    done = run_with_a_bug("refcache.api.jobs:serve_checkout", "checkout", url)
    assert done.returncode == 1
    assert done.stderr == f"refcache: This is a bug in refcache (KeyError). The details are in {log}.\n"
    text = log.read_text()
    assert "in `refcache checkout`" in text and "cli/commands/checkout.py" in text and "KeyError" in text
    assert SECRET not in text
    assert crashes() == [("note", str(log))]
    os.utime(log, (0, 0))
    assert crashes() == [("ok", None)]


def test_a_bug_in_a_hook_is_only_a_warning(log, tmp_path):
    done = run_with_a_bug("refcache.api.jobs:serve_job_end", "job", "end", str(tmp_path / "ws"))
    assert done.returncode == 0 and str(log) in done.stderr
    assert "in `refcache job end`" in log.read_text()


def test_without_a_cache_the_log_is_the_users_own(tmp_path):
    done = run_with_a_bug("refcache.cli.commands.list:open_cache", "list")
    own = Path.home() / ".local/state/refcache/crash.log"
    assert str(own) in done.stderr and "KeyError" in own.read_text()
    assert not (tmp_path / "cache").exists()
    assert str(own) in refcache("doctor", status=1).stdout


def test_a_bug_in_a_removals_own_process():
    (answer,) = JobUser(os.geteuid(), os.getegid()).run(lambda: {}[SECRET])
    text = (own := Path.home() / ".local/state/refcache/crash.log").read_text()
    assert str(own) in answer and "in a removal" in text and SECRET not in answer + text


def test_an_expected_error_is_no_bug(log):
    assert explain_fault(InputError("No."), "a test", log.parents[1]) == "No."
    assert not log.exists()


def test_the_log_is_bounded_and_follows_no_link(log, tmp_path):
    for _ in range(2500):
        explain_fault(AttributeError("x" * 1000), "a test", log.parents[1])
    assert MOST_BYTES < sum(file.stat().st_size for file in log.parent.glob("crash.log*")) < 2.1 * MOST_BYTES
    log.unlink()
    log.symlink_to(tmp_path / "elsewhere")
    assert ".local/state" in explain_fault(KeyError(), "a test", log.parents[1])
    assert not (tmp_path / "elsewhere").exists()
