"""Cache: the one door to refcache, for the commands, the UI and other programs.

Imports sit inside the methods so that each command loads only what it runs: start-up is most of a hit.
"""

from __future__ import annotations

from refcache.api.for_disks import DiskMethods
from refcache.api.for_jobs import JobMethods
from refcache.git.auth import Credentials


class Cache(JobMethods, DiskMethods):
    """A cache directory. Methods block, print nothing, and raise only RefcacheError.

    Long ones take `on_event`, which may be called from other threads, and `cancel`.
    """

    def with_credentials(self, credentials: Credentials) -> Cache:
        other = Cache(self.path, credentials=credentials)
        other._store = self._store
        return other
