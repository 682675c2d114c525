"""A real sshd on loopback that serves the test repositories."""

import getpass
import os
import shutil
import socket
import subprocess

from tests.support.machine import script, wait_for

SSHD = shutil.which("sshd", path=os.environ["PATH"] + ":/usr/sbin")


def make_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return path


class SshServer:
    def __init__(self, folder, root, settings=""):
        """`settings` are lines for sshd_config, which outrank the usual ones."""
        folder.mkdir()
        self.user = getpass.getuser()
        self.key = make_key(folder / "client")
        self.log = folder / "log"
        host_key = make_key(folder / "host")
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.known_hosts = f"[127.0.0.1]:{self.port} {host_key.with_suffix('.pub').read_text()}"
        (folder / "config").write_text(
            f"{settings}\nListenAddress 127.0.0.1:{self.port}\nHostKey {host_key}\nPidFile none\n"
            f"AuthorizedKeysFile {self.key}.pub\nStrictModes no\nUsePAM yes\nAcceptEnv GIT_PROTOCOL\n"
            "KexAlgorithms curve25519-sha256\n"  # the default one takes many times the CPU
            "PasswordAuthentication no\nKbdInteractiveAuthentication no\n"
            f"SetEnv HOME={folder}\n"
            f'ForceCommand cd {root} && eval "$SSH_ORIGINAL_COMMAND"\n'
        )
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", exist_ok=True)
        self._process = subprocess.Popen([SSHD, "-D", "-f", folder / "config", "-E", self.log])
        wait_for(lambda: self.log.exists() and "listening" in self.log.read_text())
        # ssh reads its config from the real home whatever HOME says, and scp-style URLs have no port.
        self.bin = folder / "bin"
        self.bin.mkdir()
        (self.bin / "ssh").write_text(
            f"#!/bin/sh\nexec {shutil.which('ssh')} -F /dev/null -p {self.port} -o User={self.user} "
            '-o IdentitiesOnly=yes "$@"\n'
        )
        (self.bin / "ssh").chmod(0o755)

    @property
    def logins(self):
        return self.log.read_text().count("Accepted publickey")

    def spying_client(self, folder):
        """Writes an `ssh` that logs in with our key, and leaves what `take_calls` returns."""
        spy, trust = self.log.parent, "-o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null"
        client = f'{self.bin}/ssh -i {self.key} {trust} -o LogLevel=ERROR "$@"'
        copying = f"bash -o pipefail -c '{client} | tee -a {spy}/received' ssh"
        return script(folder / "ssh", f'echo "$*" >>{spy}/calls; exec {copying} "$@"')

    def take_calls(self):
        """The arguments of each call since the last look, and how many bytes they received."""
        files = [self.log.with_name(name) for name in ("calls", "received")]
        calls, received = (file.read_bytes() if file.exists() else b"" for file in files)
        for file in files:
            file.unlink(missing_ok=True)
        return calls.decode().splitlines(), len(received)

    def yield_cpu(self):
        """It stands for other machines, so it should take little from the program that is being timed."""
        os.setpriority(os.PRIO_PROCESS, self._process.pid, 15)

    def close(self):
        self._process.terminate()
        self._process.wait()
