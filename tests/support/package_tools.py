"""Real package managers at work on a small project, against a registry on loopback."""

import base64
import hashlib
import io
import json
import os
import pwd
import shutil
import socket
import subprocess
import sys
import tarfile
import threading
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import ClassVar

import pytest

from tests.support.machine import wait_for

GREETING = "hello from the registry"


class Registry(ThreadingHTTPServer):
    """Serves `files`, and counts how often a package was downloaded."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files = {}
        self.downloads = 0
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        body = self.server.files.get(self.path)
        self.send_response(404 if body is None else 200)
        self.send_header("Content-Type", "text/html" if self.path.endswith("/") else "application/json")
        self.send_header("Content-Length", str(len(body or "")))
        self.send_header("Cache-Control", "max-age=86400")
        self.end_headers()

    def do_GET(self):
        body = self.server.files.get(self.path, b"")
        self.server.downloads += isinstance(body, bytes) and bool(body)
        self.do_HEAD()
        self.wfile.write(body if isinstance(body, bytes) else body.encode())

    def log_message(self, *_):
        pass


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name), text)
    return data.getvalue()


def tarred(files):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return data.getvalue()


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


class Tool:
    """`build` is one job: a clean workspace, an install, and what the program then prints."""

    program: str
    beside: ClassVar[dict]  # settings, logins and programs in the home, which must stay

    def __init__(self, home, project, registry):
        self.home, self.project, self.registry = home, project, registry
        self.variables = {"HOME": str(home), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        if not shutil.which(self.program, path=self.variables["PATH"]):
            pytest.skip(f"needs {self.program}")
        write(home, self.beside)
        self.publish()

    def publish(self):
        pass

    def build(self):
        shutil.rmtree(self.project, ignore_errors=True)
        self.project.mkdir(parents=True)
        return self.install_and_run().strip()

    @property
    def misses(self):
        return self.registry.downloads

    def run(self, *command):
        done = subprocess.run(
            command, cwd=self.project, env=os.environ | self.variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


class Pip(Tool):
    program = "pip"
    beside: ClassVar = {".config/pip/pip.conf": "[global]\ndisable-pip-version-check = true\n"}

    def publish(self):
        info, wheel = "greeting-1.0.dist-info", "greeting-1.0-py3-none-any.whl"
        files = {
            "greeting.py": f"def main(): print({GREETING!r})\nif __name__ == '__main__': main()\n",
            f"{info}/METADATA": "Metadata-Version: 2.1\nName: greeting\nVersion: 1.0\n",
            f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            f"{info}/entry_points.txt": "[console_scripts]\ngreeting = greeting:main\n",
        }
        files[f"{info}/RECORD"] = "".join(f"{name},,\n" for name in (*files, f"{info}/RECORD"))
        self.registry.files["/simple/greeting/"] = f'<a href="/{wheel}">{wheel}</a>'
        self.registry.files[f"/{wheel}"] = zipped(files)
        self.index = f"--index-url={self.registry.url}/simple"

    def install_and_run(self):
        # pip caches plain HTTP only from a host that it is told to trust.
        self.run("pip", "install", "--target=.", self.index, "--trusted-host=127.0.0.1", "greeting")
        return self.run("python", "-m", "greeting")


class Uv(Pip):
    program = "uv"
    beside: ClassVar = {
        ".config/uv/uv.toml": 'python-downloads = "never"\n',
        ".local/share/uv/credentials/x": "token",
    }

    def install_and_run(self):
        self.run("uv", "venv", f"--python={sys.executable}")
        self.run("uv", "pip", "install", "--python=.venv", self.index, "greeting")
        return self.run(".venv/bin/greeting")


class Npm(Tool):
    program = "npm"
    beside: ClassVar = {
        ".npmrc": "audit=false\nfund=false\nupdate-notifier=false\n",
        ".npm/lib/global.js": "installed",
    }

    def publish(self):
        manifest = {"name": "greeting", "version": "1.0.0"}
        package = tarred(
            {"package/package.json": json.dumps(manifest), "package/index.js": f"console.log({GREETING!r})"}
        )
        dist = {
            "tarball": f"{self.registry.url}/greeting/-/greeting-1.0.0.tgz",
            "integrity": f"sha512-{base64.b64encode(hashlib.sha512(package).digest()).decode()}",
        }
        versions = {"dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": manifest | {"dist": dist}}}
        self.registry.files["/greeting"] = json.dumps(manifest | versions)
        self.registry.files["/greeting/-/greeting-1.0.0.tgz"] = package
        self.variables["npm_config_registry"] = self.registry.url

    def install_and_run(self):
        write(self.project, {"package.json": json.dumps({"dependencies": {"greeting": "1.0.0"}})})
        self.run(self.program, "install")
        return self.run("node", "-e", "require('greeting')")


class Go(Tool):
    program = "go"
    beside: ClassVar = {
        "go/bin/linter": "installed",
        "go/src/mine/main.go": "",
        ".cache/go-build/fuzz/x/corpus": "1",
    }

    def publish(self):
        module, at = "module example.invalid/greeting\n", "/example.invalid/greeting/@v/v1.0.0"
        source = {"go.mod": module, "text.go": f'package greeting\nconst Text = "{GREETING}"\n'}
        self.registry.files[f"{at}.info"] = '{"Version": "v1.0.0"}'
        self.registry.files[f"{at}.mod"] = module
        self.registry.files[f"{at}.zip"] = zipped(
            {f"example.invalid/greeting@v1.0.0/{name}": text for name, text in source.items()}
        )
        self.variables |= {"GOPROXY": self.registry.url, "GOSUMDB": "off", "GOTOOLCHAIN": "local"}

    def install_and_run(self):
        files = {
            "go.mod": "module app\ngo 1.19\nrequire example.invalid/greeting v1.0.0\n",
            "text.go": 'package app\nimport "example.invalid/greeting"\nconst Text = greeting.Text\n',
        }
        write(self.project, files)
        # A library, since a program would have a newer Go compile its whole runtime each time.
        compiled = self.run("go", "list", "-mod=mod", "-export", "-f={{.Export}}", ".").strip()
        return GREETING if GREETING.encode() in Path(compiled).read_bytes() else ""


class Cargo(Tool):
    program = "cargo"
    beside: ClassVar = {
        ".cargo/credentials.toml": '[registry]\ntoken = "x"\n',
        ".cargo/bin/linter": "installed",
    }

    def publish(self):
        manifest = '[package]\nname = "greeting"\nversion = "1.0.0"\n'
        source = {"Cargo.toml": manifest, "src/lib.rs": f'pub const TEXT: &str = "{GREETING}";'}
        crate = tarred({f"greeting-1.0.0/{name}": text for name, text in source.items()})
        self.registry.files["/crates/greeting/1.0.0/download"] = crate
        # An index in git, which every Cargo reads.
        index = self.project.parent / "crates-index"
        row = {"name": "greeting", "vers": "1.0.0", "deps": [], "features": {}}
        write(index, {"config.json": json.dumps({"dl": f"{self.registry.url}/crates"})})
        write(index, {"gr/ee/greeting": json.dumps(row | {"cksum": hashlib.sha256(crate).hexdigest()})})
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Publish"]):
            subprocess.run(["git", "-C", index, *command], check=True)
        source = f'[source.crates-io]\nreplace-with = "ours"\n[source.ours]\nregistry = "{index.as_uri()}"\n'
        write(self.home, {".cargo/config.toml": source})
        # Where `cargo` is rustup's, its toolchain is in the real home.
        self.variables["RUSTUP_HOME"] = f"{pwd.getpwuid(os.getuid()).pw_dir}/.rustup"
        self.variables["RUSTUP_AUTO_INSTALL"] = "0"

    def install_and_run(self):
        files = {
            "Cargo.toml": '[package]\nname = "app"\nversion = "1.0.0"\n[dependencies]\ngreeting = "1"\n',
            "src/main.rs": 'extern crate greeting;\nfn main() { println!("{}", greeting::TEXT) }',
        }
        write(self.project, files)
        return self.run("cargo", "run", "--quiet")


class Ccache(Tool):
    program = "ccache"
    beside: ClassVar = {".ccache/ccache.conf": "max_size = 1G\n"}
    misses = 0

    def install_and_run(self):
        write(self.project, {"main.c": f'int puts(const char *);\nint main() {{ puts("{GREETING}"); }}\n'})
        self.run("ccache", "--zero-stats")
        self.run("ccache", "cc", "-c", "main.c")
        self.misses += "cache_miss\t1" in self.run("ccache", "--print-stats")
        self.run("cc", "main.o")
        return self.run("./a.out")


class Sccache(Ccache):
    program = "sccache"
    beside: ClassVar = {".config/sccache/config": ""}

    def install_and_run(self):
        write(self.project, {"main.c": f'int puts(const char *);\nint main() {{ puts("{GREETING}"); }}\n'})
        with self.serving():
            self.run("sccache", "cc", "-c", "main.c")
            stats = json.loads(self.run("sccache", "--show-stats", "--stats-format=json"))["stats"]
        self.misses += sum(stats["cache_misses"]["counts"].values())
        self.run("cc", "main.o")
        return self.run("./a.out")

    @contextmanager
    def serving(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.variables["SCCACHE_SERVER_PORT"] = port = str(free.getsockname()[1])
        in_foreground = {"SCCACHE_START_SERVER": "1", "SCCACHE_NO_DAEMON": "1"}
        with subprocess.Popen(["sccache"], env=os.environ | self.variables | in_foreground) as server:
            try:
                wait_for(lambda: _is_listening(int(port)))
                yield
                self.run("sccache", "--stop-server")
                server.wait(30)
            finally:
                server.kill()


def _is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


class Composer(Tool):
    program = "composer"
    beside: ClassVar = {".config/composer/auth.json": "{}"}

    def publish(self):
        dist = {"type": "zip", "url": f"{self.registry.url}/greeting.zip"}
        package = {"name": "acme/greeting", "version": "1.0.0", "dist": dist}
        self.registry.files["/packages.json"] = json.dumps(
            {"packages": {"acme/greeting": {"1.0.0": package}}}
        )
        self.registry.files["/greeting.zip"] = zipped({"main.php": f"<?php echo '{GREETING}';"})
        self.variables |= {"COMPOSER_ALLOW_SUPERUSER": "1", "COMPOSER_NO_AUDIT": "1"}

    def install_and_run(self):
        manifest = {
            "require": {"acme/greeting": "1.0.0"},
            "repositories": [{"type": "composer", "url": self.registry.url}, {"packagist.org": False}],
            "config": {"secure-http": False},
        }
        write(self.project, {"composer.json": json.dumps(manifest)})
        self.run("composer", "install", "--no-interaction")
        return self.run("php", "vendor/acme/greeting/main.php")


class PreCommit(Tool):
    program = "pre-commit"
    beside: ClassVar = {}
    misses = 0

    def publish(self):
        self.hooks = self.project.parent / "hooks"
        hook = {"id": "greet", "name": "greet", "language": "script", "entry": "greet", "always_run": True}
        files = {".pre-commit-hooks.yaml": json.dumps([hook]), "greet": f"#!/bin/sh\necho {GREETING}\n"}
        write(self.hooks, files)
        (self.hooks / "greet").chmod(0o755)
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Publish"], ["tag", "v1.0"]):
            subprocess.run(["git", "-C", self.hooks, *command], check=True)

    def install_and_run(self):
        settings = {"repos": [{"repo": str(self.hooks), "rev": "v1.0", "hooks": [{"id": "greet"}]}]}
        write(self.project, {".pre-commit-config.yaml": json.dumps(settings)})
        self.run("git", "init")
        said = self.run("pre-commit", "run", "--all-files", "--verbose")
        self.misses += "Initializing environment" in said
        return said.strip().splitlines()[-1]
