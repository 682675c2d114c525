"""Stand-ins for job containers: mount and host-name namespaces that share the test's cache."""

import subprocess

import pytest

from tests.support.machine import REFCACHE, Ran


class Container:
    """All have one host name. `inside` is a disk of their own, or the `volume` of the host."""

    def __init__(self, inside, volume=None):
        inside.mkdir(exist_ok=True)
        mount = f"mount --bind {volume} {inside}" if volume else f"mount -t tmpfs tmpfs {inside}"
        script = f"hostname builder && {mount} && echo up && exec sh"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._shell = subprocess.Popen(["unshare", "--mount", "--uts", "sh", "-c", script], **pipes)
        if not self._shell.stdout.readline():
            pytest.skip("needs the right to make namespaces")

    def run(self, *words, status=0):
        line = " ".join(f"'{word}'" for word in words)
        print(f'{line} </dev/null; printf "\\nexit $?\\n"', file=self._shell.stdin, flush=True)
        lines = []
        while not (said := self._shell.stdout.readline()).startswith("exit "):
            assert said, "the container ended"
            lines.append(said)
        assert said == f"exit {status}\n", lines
        return Ran(words, status, "".join(lines).strip(), "")

    def refcache(self, *args, **options):
        return self.run(REFCACHE, *args, **options)

    def stop(self):
        if self._shell.poll() is None:
            self._shell.communicate()
