"""Runners behind one real sshd on loopback, each with a home and a cache of its own."""

import json
import os
import shlex
import shutil
import socket

from tests.support.isolation import isolated_environment
from tests.support.machine import REFCACHE, script
from tests.support.sshd import SshServer


class Runners:
    """With `bin` first on PATH, ssh reads only `config`, where every name leads to loopback."""

    def __init__(self, folder):
        folder.mkdir()
        self.folder = folder
        self.sshd = self.start_sshd("sshd", "MaxStartups 200")
        self.known_hosts = folder / "known_hosts"
        self.known_hosts.write_text(self.sshd.known_hosts)
        self._closed = socket.socket()
        self._closed.bind(("127.0.0.1", 0))  # and never listening
        self.config, self._entries = folder / "config", []
        self.closed_port = self._closed.getsockname()[1]
        self.add_alias("down", f"Port {self.closed_port}")
        self.bin = folder / "bin"
        script(self.bin / "ssh", f'exec {shutil.which("ssh")} -F {self.config} "$@"')

    def start_sshd(self, name, settings):
        login = f'. {self.folder}/"$RUNNER"/login && eval "$SSH_ORIGINAL_COMMAND"'
        return SshServer(
            self.folder / name, self.folder, f"{settings}\nAcceptEnv RUNNER\nForceCommand {login}"
        )

    def add_alias(self, name, *options):
        self._entries.append("\n  ".join([f"Host {name}", *options]))
        everyone = (
            f"Host *\nHostName 127.0.0.1\nPort {self.sshd.port}\nUser {self.sshd.user}\nIdentityAgent none\n"
            f"IdentityFile {self.sshd.key}\nIdentitiesOnly yes\nUserKnownHostsFile {self.known_hosts}\n"
            "GlobalKnownHostsFile /dev/null\nKexAlgorithms curve25519-sha256\n"
        )
        self.config.write_text("\n".join([*self._entries, everyone]))

    def add(self, name, *options, program=(REFCACHE,), instead=None, login=""):
        """Returns its cache. `instead` is a script in refcache's place, and the shell runs `login` first."""
        home = self.folder / name
        environment = isolated_environment(home) | {"PATH": os.defpath, "REFCACHE_DIR": str(home / "cache")}
        exports = (
            f"export {key}={shlex.quote(value)}\n" for key, value in environment.items() if key != "TERM"
        )
        (home / "login").write_text("".join(exports) + f"cd\n{login}\n")
        if program:
            script(home / ".local/bin/refcache", instead or f'exec {shlex.join(map(str, program))} "$@"')
        (home / "cache").mkdir()
        self.add_alias(name, f"SetEnv RUNNER={name}", *options)
        return home / "cache"

    def close(self):
        self.sshd.close()
        self._closed.close()


def stats_of(free_bytes, **more):
    """A script that answers as refcache would on a disk of 100 GB."""
    stats = {"size_bytes": 10**9, "disk_bytes": 10**11, "free_bytes": free_bytes, "version": "1.0", **more}
    return f"printf '%s\\n' {shlex.quote(json.dumps(stats))}"
