"""`setup --service`, each time on a machine of its own: new namespaces, with an empty /run and no crontab."""

import os
import pwd
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.docker_faults import ScriptedEngine, answer
from tests.support.github_runner import FakeRunner
from tests.support.machine import REFCACHE, needs_root, refcache, script

pytestmark = [needs_root, pytest.mark.slow]

SBIN = f"{os.environ['PATH']}:/usr/sbin:/sbin"
needs_cron = pytest.mark.skipif(not shutil.which("cron", path=SBIN), reason="needs the cron package")
needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs the systemd package")
OWN_FOLDERS = "/run /var/spool/cron /etc/cron.d /etc/systemd/system"
WAIT = 'until_ok() { for _ in $(seq 900); do eval "$1" && return; sleep 0.1; done; return 1; }'


def on_own_machine(commands):
    """Every process that the commands start ends with them."""
    prepare = f"""
        for folder in {OWN_FOLDERS}; do mount -t tmpfs -o mode=755 tmpfs $folder; done
        [ ! -e /etc/crontab ] || mount --bind /dev/null /etc/crontab
        [ ! -e /usr/sbin/cron ] || install -d -m 1730 -g crontab /var/spool/cron/crontabs
        {WAIT}
        refcache() {{ {REFCACHE} "$@"; }}
    """
    namespaces = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    done = subprocess.run(
        [*namespaces, "sh", "-ec", prepare + commands],
        env=os.environ | {"PATH": SBIN},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """Old enough for the policy. The cache's path has what cron and systemd would misread."""
    monkeypatch.setenv("REFCACHE_DIR", str(tmp_path / '100% "my" $cache'))
    monkeypatch.setenv("RUNNER", str(Path.home() / "actions-runner"))
    workspace = FakeRunner(Path.home() / "actions-runner").workspace("acme/app", days=40)
    # A path among a process's arguments would keep the workspace.
    monkeypatch.setenv("README", str(workspace / "README"))


@needs_cron
def test_cron_starts_the_watcher_and_undo_restores_the_crontab(workspace):
    done = on_own_machine("""
        printf '# mine\\n5 4 * * * true\\n' | crontab -
        refcache setup "$RUNNER" --yes --include all --service
        refcache setup "$RUNNER" --service
        crontab -l | grep -c refcache
        cron
        until_ok '[ ! -e $README ]'
        refcache setup "$RUNNER" --undo >&2
        until_ok '! pgrep -f "upkeep --[w]atch" >/dev/null'
        crontab -l
    """)
    assert done.stdout.endswith("\n1\n# mine\n5 4 * * * true\n")


@needs_cron
def test_yes_alone_adds_no_service_and_no_service_leaves_no_crontab(workspace):
    done = on_own_machine("""
        refcache setup "$RUNNER" --yes >/dev/null
        refcache setup --service --dry-run >/dev/null
        crontab -l 2>&1 || true
        refcache setup --service >/dev/null
        refcache setup --no-service
        crontab -l 2>&1 || true
    """)
    assert done.stdout == "no crontab for root\n" * 2
    assert "`refcache setup --service` adds a watcher" in done.stderr
    assert "No cron daemon" in done.stderr


@needs_systemd
def test_the_unit_passes_systemds_check_and_its_command_works(workspace, tmp_path):
    # No systemd runs here, so this one only notes what it is asked.
    script(tmp_path / "bin/systemctl", f'echo "$*" >>{tmp_path}/asked')
    done = on_own_machine(f"""
        mkdir -p /run/systemd/system
        PATH={tmp_path}/bin:$PATH
        refcache setup "$RUNNER" --yes --include all --service >&2
        cp /etc/systemd/system/refcache-*.service {tmp_path}
        systemd-analyze verify --man=no /etc/systemd/system/refcache-*.service 2>&1
        refcache setup "$RUNNER" --undo >&2
        ls /etc/systemd/system
    """)
    assert done.stdout == ""
    (unit,) = tmp_path.glob("*.service")
    asked = ["daemon-reload", f"enable {unit.name}", f"restart {unit.name}", f"disable --now {unit.name}"]
    assert (tmp_path / "asked").read_text().splitlines() == [*asked, "daemon-reload"]

    def words(key):
        text = " ".join(re.findall(rf"(?m)^{key}=(.*)", unit.read_text()))
        return shlex.split(text.replace("%%", "%").replace("$$", "$"))

    command = shlex.join(["env", "-i", f"HOME={Path.home()}", *words("Environment"), *words("ExecStart")])
    on_own_machine(f"{command} & until_ok '[ ! -e $README ]'")


@needs_cron
def test_setup_and_doctor_say_if_the_watcher_may_not_use_docker(tmp_path, monkeypatch, cache, open_to_all):
    cache.path.mkdir()
    os.chown(cache.path, pwd.getpwnam("daemon").pw_uid, 0)
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/socket")
    with ScriptedEngine(tmp_path / "socket", lambda request: answer({}, 500)):
        os.chmod(tmp_path / "socket", 0o600)
        said = on_own_machine("refcache setup --service --yes --include all").stderr
        assert "The watcher's user daemon may not use Docker" in said
        assert "may not use Docker" in refcache("doctor", "--quick").stdout
        os.chmod(tmp_path / "socket", 0o666)
        assert "may not use Docker" not in refcache("doctor", "--quick").stdout
