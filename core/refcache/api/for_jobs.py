"""The methods of Cache that a job calls."""

from __future__ import annotations

from pathlib import Path

from refcache.api.opened import OpenedCache
from refcache.base.events import CancelToken, Listener, Work
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.git.auth import locate

if TYPE_CHECKING:
    from refcache.checkout.options import CheckoutOptions, CheckoutResult
    from refcache.disk.plan import Plan
    from refcache.store.snapshots.hit import SnapshotResult


class JobMethods(OpenedCache):
    def checkout(
        self,
        repository: str,
        options: CheckoutOptions | None = None,
        *,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> CheckoutResult:
        """Make a directory equal to a fresh clone, and take a lease on the mirrors that it borrows."""
        from refcache.api.jobs import serve_checkout
        from refcache.checkout.options import CheckoutOptions

        options = options or CheckoutOptions()
        with self._serving(count=options.use_cache):
            return serve_checkout(self._store, repository, options, self._credentials, Work(on_event, cancel))

    def release(
        self, directory: str | Path, *, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> Plan | None:
        """End a job. Returns what the policy removed, or None if this process didn't enforce it."""
        from refcache.api.jobs import serve_release

        with self._serving(count=False):
            return serve_release(self._store, directory, Work(on_event, cancel))

    def start_job(self, directory: str | Path, *, on_event: Listener | None = None) -> Plan | None:
        """Lease a job's workspace, whatever fills it. Returns what the policy removed to make room."""
        from refcache.api.jobs import serve_job_start

        with self._serving(count=False):
            return serve_job_start(self._store, directory, Work(on_event))

    def end_job(self, directory: str | Path, *, on_event: Listener | None = None) -> Plan | None:
        """Release all that is in a job's workspace. Returns what the policy removed, as `release` does."""
        from refcache.api.jobs import serve_job_end

        with self._serving(count=False):
            return serve_job_end(self._store, directory, Work(on_event))

    def snapshot(
        self,
        repository: str,
        *,
        ref: str | None = None,
        subdirectory: str | None = None,
        borrower: str | Path | None = None,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> SnapshotResult:
        """The files of one commit, in a folder of the cache that is to be read and not changed."""
        from refcache.api.jobs import serve_snapshot, snapshot_download_bytes
        from refcache.store.history import logged
        from refcache.store.snapshots.hit import SnapshotRequest

        store, work = self._store, Work(on_event, cancel)
        with self._serving(count=True), logged(store, "snapshot", repository, work, ref=ref or "") as facts:
            url = facts.url = locate(repository, self._credentials)
            request = SnapshotRequest.checked(url, ref, subdirectory, borrower)
            result = serve_snapshot(store, request, self._credentials, work)
            facts.outcome, facts.avoided_bytes = result.cache, snapshot_download_bytes(store, result)
        return result
