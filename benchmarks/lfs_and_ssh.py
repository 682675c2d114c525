"""Plain git's LFS files and its fetches over SSH, through the cache and without it."""

import queue
import random
import socket
import subprocess
import threading
import time
from contextlib import closing, suppress

from benchmarks.machine import PLAIN, THROUGH, new_cache
from benchmarks.timing import against, peak_memory, processes, race, report
from refcache.base.system.files import remove
from refcache.base.units import format_size
from tests.support.repos import Upstream, git
from tests.support.sshd import SshServer


class SlowLink:
    """A TCP proxy on loopback, with a round trip of `latency` seconds and `bandwidth` bytes per second."""

    def __init__(self, target_port, latency, bandwidth):
        self._target, self._delay, self._bandwidth = ("127.0.0.1", target_port), latency / 2, bandwidth
        self._door = socket.create_server(("127.0.0.1", 0))
        self.port = self._door.getsockname()[1]
        self.reset_counts()
        _in_thread(self._accept)

    def reset_counts(self):
        self.bytes_sent = self.connections = 0

    def _accept(self):
        with suppress(OSError):
            while True:
                client, server = self._door.accept()[0], socket.create_connection(self._target)
                self.connections += 1
                for source, sink in ((client, server), (server, client)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    _in_thread(self._read, source, on_the_way := queue.Queue())
                    _in_thread(self._write, on_the_way, sink, sink is client)

    def _read(self, source, on_the_way):
        sent_at = 0
        with suppress(OSError):
            while chunk := source.recv(1 << 16):
                sent_at = max(sent_at, time.monotonic()) + len(chunk) / self._bandwidth
                on_the_way.put((sent_at + self._delay, chunk))
        on_the_way.put(None)

    def _write(self, on_the_way, sink, is_download):
        with suppress(OSError):
            for arrival, chunk in iter(on_the_way.get, None):
                time.sleep(max(arrival - time.monotonic(), 0))
                self.bytes_sent += len(chunk) * is_download
                sink.sendall(chunk)
            sink.shutdown(socket.SHUT_WR)

    def close(self):
        self._door.close()


def _in_thread(function, *arguments):
    threading.Thread(target=function, args=arguments, daemon=True).start()


class LfsAndSsh:
    CASES = ("lfs", "lfs_memory", "ssh")

    def __init__(self, jobs):
        self.jobs, self.server, self.rounds = jobs, jobs.server, min(jobs.rounds, 3)

    def _assets(self, name, count, size):
        repo, noise = (
            Upstream(self.server.root / f"{name}.git", f"{self.server.url}/{name}"),
            random.Random(0),
        )
        contents = (noise.randbytes(size // 10) * 10 for _ in range(count))
        files = {f"{number}.bin": self.server.lfs_pointer(data) for number, data in enumerate(contents)}
        repo.commit({".gitattributes": "*.bin filter=lfs -text\n", **files})
        git(self.jobs.folder, "lfs", "install", "--skip-repo")
        return repo

    def lfs(self):
        repo, workspaces = self._assets("assets", 200, 2_500_000), []

        def job(start, steps):
            while workspaces:  # each takes a gigabyte
                remove(workspaces.pop())
            workspaces.append(path := self.jobs.fresh())
            return f"{start}git init -q {path} && cd {path} && git remote add origin {repo.url} && {steps}"

        fetch, checkout = "git fetch -q --depth=1 origin main", "git checkout -qf main"
        actions = f"{fetch} && git lfs fetch origin refs/remotes/origin/main && {checkout}"
        warm = new_cache(self.jobs)
        contenders = {
            "warm, as actions/checkout": lambda: job(warm, actions),
            "warm, a checkout alone": lambda: job(warm, f"{fetch} && {checkout}"),
            "first job": lambda: job(new_cache(self.jobs), actions),
            PLAIN: lambda: job("", actions),
        }
        results = race(contenders, self.rounds, self.server)
        for name, limit in zip(contenders, (0.2, 0.2, 1.15), strict=False):
            pair = {THROUGH: results[name], PLAIN: results[PLAIN]}
            report(f"500 MB in 200 LFS files: {name}", pair, {PLAIN: limit})
        self._forget_lfs()

    def lfs_memory(self):
        print("\nOne LFS file")
        limit, self.server.bandwidth = self.server.bandwidth, None
        for size in (10**6, 10**9):
            repo, through = self._assets(f"one{size}", 1, size), new_cache(self.jobs)
            for what in ("kept", "lent"):
                line, peak = f"{through}git clone -q {repo.url} {self.jobs.fresh()}", 0
                with subprocess.Popen(line, shell=True) as clone:
                    while clone.poll() is None:
                        ours = processes(f"intercept.lfs.wrapper.* {self.jobs.folder}/")
                        peak = max([peak, *map(peak_memory, ours)])
                if clone.returncode:
                    raise SystemExit("The clone failed.")
                title = f"{format_size(size)}, {what}"
                print(f"  {title:34} own process {format_size(peak)} {against(peak / 1e6, 50, ' MB')}")
        self.server.bandwidth = limit
        self._forget_lfs()

    def _forget_lfs(self):
        self.server.lfs.clear()
        git(self.jobs.folder, "lfs", "uninstall", "--skip-repo")

    def ssh(self):
        repo = self.jobs.repo
        with (
            closing(SshServer(self.jobs.fresh(), self.server.root)) as sshd,
            closing(SlowLink(sshd.port, self.server.latency, self.server.bandwidth)) as link,
        ):
            trust = "-o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o LogLevel=ERROR"
            login = f"GIT_SSH_COMMAND='ssh -F /dev/null -i {sshd.key} -o IdentitiesOnly=yes {trust}'"
            url = f"ssh://{sshd.user}@127.0.0.1:{link.port}{repo.path}"

            def clone(start):
                return f"{start}{login} git clone -q {url} {self.jobs.fresh()}"

            warm = new_cache(self.jobs)
            subprocess.run(clone(warm), shell=True, check=True)
            contenders = {
                "after a push": lambda: clone(warm),
                "first job": lambda: clone(new_cache(self.jobs)),
                PLAIN: lambda: clone(""),
            }
            results = race(contenders, self.rounds, link, repo.commit)
            for name, limit in zip(contenders, (0.4, 1.15), strict=False):
                pair = {THROUGH: results[name], PLAIN: results[PLAIN]}
                report(f"A full clone over SSH: {name}", pair, {PLAIN: limit})
            link.reset_counts()
            subprocess.run(clone(warm), shell=True, check=True)
            print(f"  connections of a warm clone: {link.connections} {against(link.connections, 1, '')}")
