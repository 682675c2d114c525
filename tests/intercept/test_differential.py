"""Random jobs on a random history, with and without the cache. `DIFFERENTIAL_SEEDS=300` runs the long form.

`both` compares the repository, stdout, the exit status, and the server's count of requests and bytes.
"""

import base64
import random
import re

import pytest

from tests.support.chance import seeds
from tests.support.intercepting import as_for_a_container
from tests.support.machine import needs_git, needs_lfs, script
from tests.support.repos import git

pytestmark = needs_git(2, 26)
TOKEN = "s3cret-token"
INIT = "git init -q r && cd r && git remote add origin {url} && git fetch -q "
FIRST_STEPS = [
    *(
        f"git clone {options} {{url}} r"
        for options in ("", "--single-branch", "--no-tags", "--mirror", "-b v1")
    ),
    *(
        f"git clone --depth {{depth}} {options} {{url}} r"
        for options in ("", "-b {branch}", "-b v2", "--no-tags")
    ),
    "git clone --depth {depth} --no-single-branch {url} r",
    "git clone --shallow-since=@1700000250 {url} r",
    "git clone --filter={filter} {url} r",
    "git clone --filter={filter} --depth {depth} {url} r",
    "git clone --depth 1 --recurse-submodules --shallow-submodules {url} r",
    "git clone --recurse-submodules {url} r",
    INIT + "--no-tags --depth={depth} origin +{sha}:refs/remotes/origin/main && git checkout -q {sha}",
    INIT + "--no-tags --depth=1 --filter=blob:none origin +{sha}:refs/remotes/main && git checkout -q {sha}",
    INIT + "--depth={depth} origin +refs/pull/7/merge:refs/remotes/pull/7/merge",
    INIT + "--no-tags origin '+refs/heads/*:refs/remotes/origin/*' '+refs/tags/*:refs/tags/*'",
    INIT + "origin {branch}:refs/remotes/origin/{branch}",
    INIT + "origin " + "1" * 40,
]
LATER_STEPS = [
    "fetch --unshallow",
    "fetch --unshallow --tags",
    "fetch --prune --prune-tags --force",
    "fetch --depth 2 origin {sha}",
    "fetch --deepen 1",
    "pull --ff-only -q",
    "log -p --all --format=%s",
]


def changes_to(repo, lib, cache, chance):
    def branch():
        return chance.choice(["main", "feature"])

    def files():
        """Now and then enough for git to keep a pack, and for ours to be delivered."""
        names = chance.sample(range(150), chance.choice([1, 1, 2, 110]))
        return {f"data/{name}": chance.randbytes(2000) for name in names}

    return [
        *[lambda: repo.commit(files(), on=branch())] * 3,
        lambda: repo.commit(files(), on=branch(), merge=branch()),
        lambda: repo.commit(files(), on=branch(), parent=chance.choice(["light", "main~1", "feature"])),
        lambda: repo.git("gc", "--prune=now"),  # the server forgets what was force-pushed away
        lambda: repo.tag(
            chance.choice(["v2", "v3"]), branch() + chance.choice(["", "~1"]), chance.random() < 0.7
        ),
        lambda: repo.delete("refs/tags/v3"),
        lambda: repo.commit(on="refs/pull/7/merge", parent="main", merge="feature"),
        lambda: repo.set_submodules({"lib": ("../lib", lib.commit())}),
        lambda: chance.random() < 0.3 and cache.warm([repo.url.replace("//", f"//x:{TOKEN}@")]),
    ]


def log_in(chance, server, folder):
    """Returns the start of a shell line."""
    way = chance.choice(["public", "public", "header", "askpass", "helper", "wrong"])
    server.token = None if way == "public" else TOKEN
    setting = {
        "header": f"http.extraheader=AUTHORIZATION: basic {base64.b64encode(f'x:{TOKEN}'.encode()).decode()}",
        "askpass": f"core.askpass={script(folder / 'askpass', f'echo {TOKEN}')}",
        "helper": f"credential.helper=!echo username=u; echo password={TOKEN} #",
        "wrong": "credential.helper=!echo username=u; echo password=wrong #",
    }.get(way, "log.date=raw")
    return f"export GIT_CONFIG_PARAMETERS=\"'{setting}'\"; "


def without_loose_tags(state):
    """Tags that no ref names: `clone --no-tags` gets them from a server, and has no use for them."""
    objects = [
        line for line in state["objects"].splitlines() if " tag " not in line or line[:40] in state["refs"]
    ]
    return state | {"objects": objects}


LFS_STEPS = [
    "git clone {options} {url} r",
    "GIT_LFS_SKIP_SMUDGE=1 git clone {options} {url} r && git -C r lfs pull {filter}",
    "git clone -n --depth 1 {url} r && cd r && git lfs fetch {filter} origin main && git checkout -qf main",
    "GIT_LFS_SKIP_SMUDGE=1 git clone {url} r && git -C r lfs fetch --all",
    "git clone {url} r && git -C r checkout -q main~1",
]


@needs_lfs
@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2))
def test_any_lfs_jobs_over_ssh_and_http_end_the_same(make_repo, server, sshd, cache, both, tmp_path, seed):
    chance, repo = random.Random(seed), make_repo("acme/assets", {".gitattributes": "*.bin filter=lfs -text"})
    repo.commit({".lfsconfig": f"[lfs]\nurl = {repo.url}/info/lfs\n"})
    git(tmp_path, "lfs", "install", "--skip-repo")
    start = f"export GIT_SSH={sshd.spying_client(tmp_path / 'bin')}; rm -rf r; "
    usual_url, *_ = urls = chance.sample([repo.url, "git@127.0.0.1:acme/assets.git"], 2)
    saved = 0
    for _ in range(6):
        names = chance.sample(["a.bin", "b.bin", "c/d.bin", "c/e f.bin"], chance.randint(1, 3))
        repo.commit(
            {name: server.lfs_pointer(chance.randbytes(chance.choice([9, 70_000]))) for name in names}
        )
        if (objects := sorted(cache.path.glob("*/lfs/objects/*/*/*"))) and chance.random() < 0.4:
            (damaged := chance.choice(objects)).write_bytes(bytes(damaged.stat().st_size))
        step = chance.choice(LFS_STEPS).format(
            url=chance.choice([usual_url, usual_url, *urls]),
            options=chance.choice(["", "--depth 1", "--filter=blob:none"]),
            filter=chance.choice(["", "-I c", "--exclude=a.bin"]),
        )
        ours = both(
            f"{start}({step}) >/dev/null && cd r && git ls-files -z | xargs -0 cksum && git status -s"
        )
        print(step, ours.outcomes, ours.notes)
        assert ours.returncode == 0, ours.stderr
        saved += ours.plain.lfs_downloads - ours.lfs_downloads
    assert saved or not objects


@pytest.mark.parametrize("seed", seeds(5))
def test_any_jobs_after_any_pushes_end_the_same(
    repo, make_repo, server, cache, variables, both, tmp_path, seed
):
    chance, lib = random.Random(seed), make_repo("acme/lib")
    changes, outcomes = changes_to(repo, lib, cache, chance), []
    if seed % 4 == 3:
        variables.update(as_for_a_container(cache.path, tmp_path / "container"))
    repo.tag("v2")
    both(f"git clone -q {chance.choice(['', '--depth 1', '--depth 2'])} {repo.url} first", look_at=())
    # A machine's jobs are mostly alike.
    usual = [FIRST_STEPS[5], *chance.sample(FIRST_STEPS, 3)]
    for number in range(6):
        for change in chance.choices(changes, k=chance.randint(0, 3)):
            change()
        branch = chance.choice(["main", "feature"])
        words = {"url": repo.url, "branch": branch, "sha": repo.rev(branch + chance.choice(["", "", "~1"]))}
        words |= {
            "depth": chance.choice([1, 1, 2, 4]),
            "filter": chance.choice(["blob:none", "tree:0", "blob:limit=1k"]),
        }
        steps = ["rm -rf r; " + (chance.choice(usual) if number < 5 else usual[0])]
        steps += [f"cd r && git {chance.choice(LATER_STEPS)}"] * (chance.random() < 0.4)
        login = log_in(chance, server, tmp_path) if number < 5 else setattr(server, "token", None) or ""
        is_exact = not re.search("clone.* --no-tags", steps[0]) or (
            "--depth" in steps[0] and words["depth"] == 1
        )
        for step in steps:
            ours = both(
                login + step.format(**words), ["r", "r/lib"], seen=dict if is_exact else without_loose_tags
            )
            print(login, step.format(**words), ours.outcomes, ours.notes)
            outcomes += ours.outcomes
            assert "not kept" not in ours.notes
    assert {"hit", "updated"} & set(outcomes)
    assert [finding.message for finding in cache.doctor() if finding.verdict == "problem"] == []
