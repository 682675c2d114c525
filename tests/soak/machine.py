"""What all of the soak's loops share: the disk, the cache, the server and the counts."""

import errno
import random
import threading
import time
from collections import Counter

from tests.soak.shell import DEADLOCK_SECONDS
from tests.support.repos import Upstream
from tests.support.server import GitServer

REFS = ("refs/heads/main", "refs/heads/topic", "refs/pull/1/merge")


class Tally(Counter):
    _lock = threading.Lock()

    def add(self, name):
        with self._lock:
            self[name] += 1

    @property
    def sum(self):
        with self._lock:
            return self.total()


class Machine:
    def __init__(self, folder, disk, seed, kills, minutes):
        self.folder, self.disk, self.cache = folder, disk, disk / "cache"
        self.wanted_kills, self.deadline = kills, time.monotonic() + minutes * 60
        self.kills, self.counts, self.problems = Tally(), Tally(), []
        # Of each sort of command. The first is never learned, since each of those is killed.
        self.typical_seconds = {"prune during a removal": 0.2}
        self.full_until = 0.0
        self.git_folder = None  # with the `git` for a job's PATH
        self.on_request = {}  # by user agent
        self.kept = {}  # path: content, of files that are no item's
        self.outside = self.keep(disk / "outside/kept").parent  # every job links to it
        self.server = GitServer(folder / "upstream")
        self.server.before_request = lambda request: self.on_request.pop(request.headers["User-Agent"], int)()
        drops = random.Random(seed)
        self.server.drop = lambda: (
            self.going and drops.random() < 0.03 and not self.counts.add("dropped connections")
        )
        self.repos = [Upstream(self.server.root / f"r{n}.git", f"{self.server.url}/r{n}") for n in range(4)]
        # Nothing asks for its history, so it never has a mirror.
        *self.mirrored, self.only_shallow = self.repos
        self.tips = {}  # (URL, ref): every commit that it has been at
        for repo in self.repos:
            repo.commit({f"dir{n % 9}/file{n}": f"{n}\n" * 200 for n in range(150)})
            repo.tag("root")
            for ref in REFS:
                self.tips[repo.url, ref] = [repo.commit(on=ref)]

    @property
    def going(self):
        return self.kills.sum < self.wanted_kills and not self.problems and time.monotonic() < self.deadline

    def pause(self, seconds):
        end = time.monotonic() + seconds
        while self.going and (left := end - time.monotonic()) > 0:
            time.sleep(min(left, 0.5))

    def keep(self, path):
        """Notes a file that nothing may change, and makes it if need be."""
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("kept")
        self.kept[path] = path.read_bytes()
        return path

    def was_full_since(self, moment):
        return self.full_until >= moment

    def once_there_is_room(self, write, *arguments):
        """For a job's own files."""
        deadline = time.monotonic() + DEADLOCK_SECONDS
        while True:
            started = time.monotonic()
            try:
                return write(*arguments)
            except OSError as error:
                if error.errno != errno.ENOSPC or not self.was_full_since(started) or started > deadline:
                    raise
            time.sleep(0.2)
