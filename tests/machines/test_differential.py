"""A random machine, random inputs and a random last job. Ours must give what plain git gives.

`DIFFERENTIAL_SEEDS=300` runs the long form.
"""

import base64
import random
import shutil
import subprocess
from contextlib import suppress

import pytest

from refcache import Cache, Credentials
from tests.support.chance import seeds
from tests.support.clones import files_of
from tests.support.dirt import DIRT
from tests.support.machine import needs_git, script
from tests.support.repos import git

TOKEN = "s3cret-token"
PLACES = ("global", "xdg", "system", "include", "include-if", "count", "parameters")


class Machine:
    """Git's config for one job. Each setting lives in a place of its own choosing."""

    def __init__(self, chance, folder, patch):
        self.chance, self.folder, self.patch = chance, folder, patch
        shutil.rmtree(folder / "etc", ignore_errors=True)
        (folder / "etc/git").mkdir(parents=True)
        self.count, self.parameters = 0, []
        patch.delenv("GIT_CONFIG_NOSYSTEM")
        patch.setenv("GIT_CONFIG_SYSTEM", str(folder / "etc/system"))
        patch.setenv("XDG_CONFIG_HOME", str(folder / "etc"))
        (folder / "home/.gitconfig").write_text(
            f"[user]\nname = Test\nemail = test@example.invalid\n[include]\npath = {folder}/etc/include\n"
            f'[includeIf "gitdir:{folder}/jobs/"]\npath = {folder}/etc/include-if\n'
        )

    def set(self, key, value):
        place = self.chance.choice(PLACES)
        print(f"  {place}: {key} = {value}")
        if place == "count":
            self.patch.setenv(f"GIT_CONFIG_KEY_{self.count}", key)
            self.patch.setenv(f"GIT_CONFIG_VALUE_{self.count}", str(value))
            self.count += 1
            self.patch.setenv("GIT_CONFIG_COUNT", str(self.count))
        elif place == "parameters":
            self.parameters.append(f"'{key}={value}'")
            self.patch.setenv("GIT_CONFIG_PARAMETERS", " ".join(self.parameters))
        else:
            file = {"global": "home/.gitconfig", "xdg": "etc/git/config"}.get(place, f"etc/{place}")
            git(self.folder, "config", "--file", self.folder / file, "--add", key, value)

    def set_up_files(self):
        attributes = self.folder / "etc/attributes"
        attributes.write_text(self.chance.choice(["*.txt eol=crlf", "*.txt ident", "*.txt filter=case"]))
        settings = [
            ("core.autocrlf", "true"),
            ("core.eol", "crlf"),
            ("core.attributesFile", attributes),
            ("filter.case.smudge", self.chance.choice(["tr a-z A-Z", "tr o O"])),
            ("submodule.lib.update", "none"),
            ("fetch.prune", "true"),
            ("index.version", "4"),
            ("core.untrackedCache", "true"),
            ("transfer.fsckObjects", "true"),
            ("core.hooksPath", script(self.folder / "etc/hooks/post-checkout", "echo $3 >hooked").parent),
        ]
        self.set("filter.case.clean", "tr A-Z a-z")
        for key, value in self.chance.sample(settings, self.chance.randint(0, 4)):
            self.set(key, value)

    def set_up_login(self, server):
        """Returns the token, if the job is to be given one."""
        if self.chance.random() < 0.3:
            server.gate = lambda request: "X-Gateway" not in request.headers and 403
            self.set(f"http.{server.url}/.extraHeader", "X-Gateway: open")
        else:
            server.gate = lambda request: None
        way = self.chance.choice(["token", "helper", "askpass", "core-askpass", "rewrite"])
        askpass = script(self.folder / "etc/askpass", f"echo {TOKEN}")
        if way == "helper":
            self.set("credential.helper", f"!echo username=u; echo password={TOKEN} #")
        elif way == "askpass":
            self.patch.setenv("GIT_ASKPASS", str(askpass))
        elif way == "core-askpass":
            self.set("core.askPass", askpass)
        elif way == "rewrite":
            self.set(f"url.{server.url.replace('//', f'//u:{TOKEN}@')}/.insteadOf", f"{server.url}/")
        return TOKEN if way == "token" else None


def choose_inputs(chance):
    return {
        "ref": chance.choice(["main", "feature", "v2"]),
        "fetch_depth": chance.choice([0, 0, 1, 2]),
        "use_cache": chance.random() < 0.7,
        "dissociate": chance.random() < 0.2,
        "submodules": chance.choice(["false", "true"]),
        "sparse_checkout": chance.choice([(), (), (), ("src",)]),
    }


def plain_git(path, repo, server, token, ref, fetch_depth, submodules, sparse_checkout, **_):
    """The steps of actions/checkout in an empty directory."""
    login = base64.b64encode(f"x-access-token:{token}".encode()).decode()
    header = (f"http.{server.url}/.extraheader", f"AUTHORIZATION: basic {login}")
    depth = [f"--depth={fetch_depth}"] if fetch_depth else []
    git(path.parent, "init", path)
    git(path, "remote", "add", "origin", repo.url)
    if token:
        with open(path / ".git/config", "a") as config:
            config.write(f'[http "{server.url}/"]\nextraheader = {header[1]}\n')
    branches, tags = "+refs/heads/{0}:refs/remotes/origin/{0}", "+refs/tags/{0}:refs/tags/{0}"
    wanted = (
        [(tags if ref == "v2" else branches).format(ref)]
        if depth
        else [branches.format("*"), tags.format("*")]
    )
    git(path, "fetch", "--no-tags", *depth, "origin", *wanted)
    if sparse_checkout:
        git(path, "sparse-checkout", "set", "--cone", *sparse_checkout)
    git(path, "checkout", "--force", *([ref] if ref == "v2" else ["-B", ref, f"origin/{ref}"]))
    if submodules == "true":
        git(
            path,
            *(["-c", "=".join(header)] if token else []),
            "submodule",
            "update",
            "--init",
            "--force",
            *depth,
        )


LATER_STEPS = [
    "git fetch -q origin feature && git rev-parse FETCH_HEAD",
    "git fetch -q --unshallow; git rev-list --count HEAD",
    "git pull -q --ff-only; git rev-parse HEAD",
    "git describe --tags --always",
    "git checkout -q -b mine && echo 1 >>README && git commit -qam mine && git show --stat --format=%s",
    "echo 1 >>README && git stash -q && git stash pop -q && git diff --stat",
    "git sparse-checkout disable && git ls-files -t",
    "git worktree add -q --detach .git/tree && git -C .git/tree ls-files --eol",
    "git gc -q && git fsck --no-dangling && git log --format=%H",
    "git submodule status | cut -c1-41",
    "git push -q --dry-run origin HEAD:refs/heads/new",
]


def outcome(path, step):
    seen = {
        "files": files_of(path),
        "history": git(path, "rev-list", "HEAD"),
        "branch": git(path, "status", "--short", "--branch", "--ignored"),
        # A fresh clone has origin/HEAD, and so do we. actions/checkout doesn't.
        "refs": [line for line in git(path, "show-ref").splitlines() if not line.endswith("origin/HEAD")],
        "index": git(path, "ls-files", "--stage", "-v", "--eol"),
    }
    ran = subprocess.run(step, shell=True, cwd=path, capture_output=True, text=True)
    return seen | {"step": (ran.returncode, ran.stdout), "files after the step": files_of(path)}


@needs_git(2, 35)
@pytest.mark.parametrize("seed", seeds(8))
def test_a_job_gets_what_plain_git_gives(
    repo, make_repo, server, cache, checkout, tmp_path, monkeypatch, seed
):
    chance, ours = random.Random(seed), tmp_path / "jobs/ours"
    ours.parent.mkdir()
    texts = {"notes.txt": "one $Id$\ntwo\n", "src/more.txt": "more\n", ".gitattributes": "auto.md text=auto"}
    lib = make_repo("acme/lib", texts)
    repo.set_submodules({"lib": ("../lib", lib.rev())}, **texts, **{"auto.md": "a\nb\n"})
    repo.tag("v2")
    repo.commit(on="feature", parent="main")
    server.token = TOKEN
    for number in range(3):
        with monkeypatch.context() as patch:
            machine = Machine(chance, tmp_path, patch)
            machine.set_up_files()
            token, inputs, step = (
                machine.set_up_login(server),
                choose_inputs(chance),
                chance.choice(LATER_STEPS),
            )
            print(f"job {number}: {inputs}, then {step}")
            repo.commit(on=chance.choice(["main", "feature", "unrelated"]))
            using = Cache(cache.path, credentials=Credentials(token=token, server_url=server.url))
            checkout(repo, ours, using, workspace=ours, **inputs)
            plain_git(theirs := tmp_path / f"jobs/theirs{number}", repo, server, token, **inputs)
            assert outcome(ours, step) == outcome(theirs, step)
            for act in chance.sample(sorted(DIRT), 2):
                print(f"  the job leaves: {act}")
                with suppress(AssertionError, OSError):  # not every act is possible in every checkout
                    DIRT[act](ours)
            if chance.random() < 0.7:
                using.release(ours)
