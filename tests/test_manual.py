"""The manual's commands, as typed: on a terminal, in a throwaway home, with a runner that has had jobs."""

import fcntl
import os
import pty
import re
import select
import shlex
import signal
import struct
import subprocess
import sys
import termios
from contextlib import closing, suppress
from pathlib import Path

import pytest

from refcache import item_kinds
from refcache.disk.kinds import KINDS
from refcache.store.config import PARSERS
from tests.support import folder_kinds
from tests.support.github_runner import FakeRunner
from tests.support.machine import PROJECT, REFCACHE, refcache, script, wait_for
from tests.support.repos import git
from tests.support.s3 import S3Server

pytestmark = pytest.mark.slow

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]
# How each begins, and why it isn't run here.
NOT_RUN = {
    "pipx install": "needs a package index",
    "python3 -m venv": "needs a package index",
    "make ": "runs the tests, this one among them, or takes minutes",
    "TMPDIR=/dev/shm make ": "takes minutes",
    'sudo "$(command -v refcache)" setup --service': "would change this machine; test_service.py runs it",
    "refcache upkeep --watch": "never ends; test_watcher.py runs it",
}
# What a screen shows once it is ready.
SCREENS = {r"refcache( demo)?": "Workspace", r"refcache ui --hosts .*": "runner-02"}


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (PROJECT / page).read_text())


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [re.sub(r"\s+# .*", "", line) for line in lines if not line.startswith(tuple(NOT_RUN))]


class Admin:
    """Types into bash, agrees to every question, and leaves each screen with q."""

    def __init__(self, root, server):
        self.root, self.home, self.server = root, Path.home(), server
        self.runner = FakeRunner(self.home / "actions-runner")
        (self.runner.directory / ".env").write_text("LANG=C.UTF-8\n")
        self.workspace = self.runner.workspace("acme/app")
        git(self.workspace, "init", "-q")
        git(self.workspace, "remote", "add", "origin", f"{server.url}/acme/app")
        folder_kinds.fill(self.home, ".gradle/caches/journal-1/file-access.bin")
        folder_kinds.fill(self.home, ".cache/ms-playwright/chromium-1148/INSTALLATION_COMPLETE")
        for folder in ("usr/local/bin", "var/lib/prometheus/node-exporter", "var/lib/jenkins/workspace"):
            (root / folder).mkdir(parents=True)
        folder_kinds.backdate(self.home)
        script(root / "bin/sudo", 'exec "$@"')  # the real one would drop the throwaway home
        self.variables = os.environ | {
            "PATH": f"{root}/bin:{Path(REFCACHE).parent}:{os.environ['PATH']}",
            "TERM": "xterm-256color",
            "WORKSPACE": f"{root}/var/lib/jenkins/workspace/app",
        }

    def localized(self, text):
        """With this test's folders, server and user in place of a real machine's."""
        text = re.sub(r"(?<=[ ='\"])/(?=(var|etc|opt|usr/local)/)", f"{self.root}/", text)
        text = text.replace("-o runner", f"-o {os.getuid()}").replace("-g builders", f"-g {os.getgid()}")
        return text.replace("https://github.com", self.server.url)

    def type(self, command):
        saved = self.root / "variables"
        ready = next((text for pattern, text in SCREENS.items() if re.fullmatch(pattern, command)), None)
        screen, terminal = pty.openpty()
        fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("HHHH", 40, 140, 0, 0))
        line = f"set -e\n{self.localized(command)}\nenv -0 > {shlex.quote(str(saved))}"
        options = dict.fromkeys(("stdin", "stdout", "stderr"), terminal) | {"start_new_session": True}
        shown = b""
        with subprocess.Popen(["bash", "-c", line], cwd=self.home, env=self.variables, **options) as shell:
            os.close(terminal)
            with suppress(OSError):  # how Linux says that the terminal has closed
                while select.select([screen], [], [], 40)[0] and (more := os.read(screen, 1 << 16)):
                    shown += more
                    if shown.endswith(b"[y/N] "):
                        # A service would be this machine's own.
                        os.write(screen, b"n\n" if shown.endswith(b"Add it? [y/N] ") else b"y\n")
                    elif ready and ready.encode() in shown:
                        os.write(screen, b"q")
                        ready = None
                os.killpg(shell.pid, signal.SIGKILL)  # it has fallen silent
            os.close(screen)
        text = shown.decode(errors="replace")
        assert (shell.returncode, ready) == (0, None), f"{command}\n{text[-3000:]}"
        self.variables = dict(pair.split("=", 1) for pair in saved.read_text().split("\0") if pair)
        return text

    def follow(self, page):
        return "".join(map(self.type, commands(page)))

    def item_names(self):
        return {item["name"] for item in refcache("disk", "--json", env=self.variables).json["items"]}


@pytest.fixture
def admin(tmp_path, repo, server, monkeypatch):
    monkeypatch.delenv("REFCACHE_DIR")
    with closing((admin := Admin(tmp_path, server)).runner):
        yield admin


def test_the_readme_caches_a_runner_and_undoes_it(admin):
    # A disk with no room would lose the workspace that says what to warm.
    refcache("pin", "--item", admin.workspace.parent)
    admin.follow("README.md")
    assert [entry["kind"] for entry in refcache("list", "--json").json] == ["mirror"]
    assert (admin.runner.directory / ".env").read_text() == "LANG=C.UTF-8\n"


def test_the_guide_to_a_full_disk_frees_all_but_what_it_pins(admin):
    assert admin.item_names() == {"acme/app, actions-runner", "Gradle", "Playwright"}
    admin.follow("docs/full-disk.md")
    assert admin.item_names() == {"Gradle"}


def test_the_guide_to_caching_a_runner_ends_with_a_hit(admin):
    admin.follow("docs/machine.md")
    assert Path(admin.variables["WORKSPACE"], "README").exists()
    assert "hit" in [record["outcome"] for record in refcache("log", "--json").json]


def test_the_guide_to_the_action_sets_up_the_actions_cache(admin):
    admin.follow("docs/workflows.md")
    assert "force" in (admin.root / "var/cache/refcache/.refcache/config.toml").read_text()


def test_the_guide_to_a_fleet_reaches_hosts_and_exports_seeds(admin, runners, repo):
    for name in ("runner-01", "runner-02"):
        runners.add(name)
    (admin.home / "runners.txt").write_text("runner-[01:02]\n")
    (admin.home / "repositories.txt").write_text(repo.url)
    (admin.root / "s3/builds").mkdir(parents=True)
    with closing(S3Server(admin.root / "s3")) as s3:
        admin.variables |= s3.variables | {"PATH": f"{runners.bin}:{admin.variables['PATH']}"}
        admin.follow("docs/operations.md")
    assert list(admin.root.glob("s3/builds/seed/*.bundle"))


def test_the_guide_to_faults_ends_a_dead_jobs_lease(admin, repo):
    refcache("warm", repo.url)
    refcache("job", "start", admin.workspace, env={"REFCACHE_JOB": "killed"})
    assert folder_kinds.states("workspace") == {"acme/app, actions-runner": "in-use"}
    admin.follow("docs/troubleshooting.md")
    assert folder_kinds.states("workspace") == {"acme/app, actions-runner": "idle"}


def test_the_guide_to_the_watcher_saves_a_policy_and_enforces_it(admin):
    assert "a watcher" not in admin.follow("docs/watcher.md")
    assert "refcache_policy_enforced" in refcache("metrics").stdout


def test_the_page_on_agents_lists_the_runner(admin):
    assert "actions-runner" in admin.follow("docs/agents.md")


def test_the_guide_to_upgrading_leaves_the_runner_set_up(admin):
    admin.follow("docs/upgrading.md")
    assert "ACTIONS_RUNNER_HOOK_JOB_STARTED" in (admin.runner.directory / ".env").read_text()


def test_no_page_has_commands_that_are_not_run():
    followed = re.findall(r'follow\("(.*?)"\)', Path(__file__).read_text())
    assert {page for page in PAGES if commands(page)} == {PROJECT / page for page in followed}


def test_the_python_example_runs(admin):
    (example,) = blocks("docs/commands.md", "python")
    said = subprocess.check_output([sys.executable, "-c", admin.localized(example)], text=True)
    assert "package-cache Gradle" in said
    assert int(said.split()[-1]) > 0


def test_the_example_of_an_agent_is_listed_spared_and_pruned(monkeypatch):
    example, _ = blocks("docs/development.md", "python")
    exec(example, module := {})
    monkeypatch.setattr("refcache.agents.known.KINDS", [module["Toy"]])
    folder_kinds.fill(
        toy := Path.home() / "ci", "toy.conf", "jobs/app.log", "jobs/app/out", "jobs/mine/notes"
    )
    folder_kinds.backdate(toy)
    with subprocess.Popen(["toy-job", "app", "-"], executable="/bin/cat", stdin=subprocess.PIPE):
        assert wait_for(lambda: folder_kinds.states("workspace") == {"app, ci": "in-use"})
    folder_kinds.prune("workspace")
    assert [file.name for file in toy.glob("jobs/*/*")] == ["notes"]


def test_the_example_of_a_kind_is_listed_spared_and_pruned(admin, monkeypatch):
    _, example = blocks("docs/development.md", "python")
    exec(example, module := {})
    monkeypatch.setitem(KINDS, "dump", module["Dumps"]())
    folder_kinds.fill(dumps := admin.runner.directory / "dumps", "core.1")
    folder_kinds.backdate(dumps)
    admin.runner.start_job("acme/app")
    assert folder_kinds.states("dump") == {"dumps, actions-runner": "in-use"}
    admin.runner.end_job()
    folder_kinds.prune("dump")
    assert not dumps.exists()


def test_every_command_setting_and_kind_is_named():
    listed = set(re.findall(r"(?m)^  ([a-z]+)  ", refcache("--help").stdout)) - {"action"}
    named = set(re.findall(r"`([a-z-]+)", "".join(page.read_text() for page in PAGES)))
    assert "prune" in listed
    assert {*listed, *PARSERS, *item_kinds()} - named == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists()
        headings = re.findall(r"(?m)^#+ (.*)", file.read_text().lower()) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_every_file_that_the_developers_page_names_exists():
    text = (PROJECT / "docs/development.md").read_text().partition("## Add an agent")[0]
    named = re.findall(r"`([a-z_]+/[a-z_/]*(?:\.py)?)`", text)
    assert len(named) > 50
    tops = (PROJECT, PROJECT / "core", PROJECT / "core/refcache")
    assert [path for path in named if not any((top / path).exists() for top in tops)] == []
