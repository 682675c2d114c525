"""Building the repositories that tests check out from."""

import copy
import os
import shutil
import subprocess
from pathlib import Path

from tests.support.isolation import tools_path


def git(directory, *args, check=True, input=None):
    done = subprocess.run(
        ["git", "-C", str(directory), *map(str, args)],
        capture_output=True,
        input=input,
        text=True,
        errors="surrogateescape",
        env={**os.environ, "PATH": tools_path()},
    )
    assert not check or done.returncode == 0, f"git {args}: {done.stdout}{done.stderr}"
    return done.stdout.strip()


def _quoted(path):
    return b'"' + b"".join(b"\\%03o" % byte for byte in os.fsencode(path)) + b'"'


class Upstream:
    """A bare repository that is written with fast-import, and served at `url`."""

    def __init__(self, path: Path, url: str, sha256=False):
        self.path = path
        self.url = url
        self._clock = 1_700_000_000
        path.mkdir(parents=True)
        self.git("init", "--bare", "--template=", *(["--object-format=sha256"] if sha256 else []))
        self.git("symbolic-ref", "HEAD", "refs/heads/main")
        with open(path / "config", "a") as config:
            config.write("[uploadpack]\nallowFilter\nallowAnySHA1InWant\n[gc]\nauto = 0\n")

    def copy(self, path, url):
        other = copy.copy(self)
        other.path, other.url = shutil.copytree(self.path, path, copy_function=shutil.copy), url
        return other

    def git(self, *args, **options):
        return git(self.path, *args, **options)

    def rev(self, name="main"):
        return self.git("rev-parse", "-q", "--verify", f"{name}^{{commit}}", check=False)

    def commit(self, files=None, on="main", parent=None, merge=None):
        """A file's content is text or bytes, None to delete it, or a (mode, content) pair."""
        ref = on if on.startswith("refs/") else f"refs/heads/{on}"
        self._clock += 60
        base = self.rev(parent) if parent else self.rev(ref) or self.rev("HEAD")
        message = f"{self.path.name} at {self._clock}"
        stream = f"commit {ref}\ncommitter Test <test@example.invalid> {self._clock} +0000\n".encode()
        stream += f"data {len(message.encode())}\n{message}\n".encode()
        stream += f"from {base}\n".encode() if base else b""
        stream += f"merge {self.rev(merge)}\n".encode() if merge else b""
        for name, content in ({"counter": str(self._clock)} if files is None else files).items():
            mode, content = content if isinstance(content, tuple) else ("100644", content)
            data = content.encode() if isinstance(content, str) else content
            if data is None:
                stream += b"D %s\n" % _quoted(name)
            elif mode == "160000":
                stream += b"M 160000 %s %s\n" % (data, _quoted(name))
            else:
                stream += b"M %s inline %s\ndata %d\n%s\n" % (mode.encode(), _quoted(name), len(data), data)
        subprocess.run(
            ["git", "-C", self.path, "fast-import", "--quiet", "--force"],
            input=stream,
            check=True,
            env={"PATH": tools_path()},
        )
        return self.rev(ref)

    def tag(self, name, target="main", annotated=True):
        self.git("tag", "-f", *(["-a", "-m", name] if annotated else []), name, target)

    def delete(self, ref):
        self.git("update-ref", "-d", ref if ref.startswith("refs/") else f"refs/heads/{ref}")

    def set_submodules(self, modules, **more_files):
        """`modules` maps a path to its (URL, commit)."""
        text = "".join(
            f'[submodule "{path}"]\n\tpath = {path}\n\turl = {url}\n' for path, (url, _) in modules.items()
        )
        links = {path: ("160000", commit) for path, (_, commit) in modules.items()}
        return self.commit({".gitmodules": text, **links, **more_files})


def configure(*pairs):
    """Add keys and values to the global config."""
    for key, value in zip(pairs[::2], pairs[1::2], strict=True):
        git("/", "config", "--global", "--add", key, value)
