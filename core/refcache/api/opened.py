"""What every method of Cache needs: its directory, its credentials, and errors of one family."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from refcache.base.errors import CacheError, CancelledError, InputError, RefcacheError, explain
from refcache.base.events import CancelToken, Listener, Work
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.base.urls import redact
from refcache.git.auth import Credentials, locate
from refcache.store.config import Settings
from refcache.store.directory import Store
from refcache.store.layout import default_cache_dir
from refcache.store.ledger import count_failure

if TYPE_CHECKING:
    from refcache.disk.host import LocalHost
    from refcache.disk.recorded_sizes import RecordedSizes
    from refcache.store.entries.reader import EntryReader


class OpenedCache:
    def __init__(
        self,
        directory: str | Path | None = None,
        *,
        credentials: Credentials | None = None,
        settings: Mapping[str, str] | None = None,
        read_only: bool = False,
    ) -> None:
        """`settings` has keys and values as in config.toml, and outranks that file and the environment."""
        self._store = Store(Path(directory or default_cache_dir()), settings, read_only=read_only)
        self._credentials = credentials or Credentials()
        self._reader: EntryReader | None = None
        self._sizes: RecordedSizes | None = None

    @property
    def path(self) -> Path:
        return self._store.root

    @property
    def settings(self) -> Settings:
        self._store.reload_settings()
        return self._store.settings

    @property
    def credentials(self) -> Credentials:
        return self._credentials

    @property
    def writable(self) -> bool:
        return self._store.writable

    @property
    def exists(self) -> bool:
        """False until something has been written to it."""
        return os.path.isdir(self.path)

    @property
    def setting_problems(self) -> list[str]:
        """While there are any, nothing is removed."""
        self._store.reload_settings()
        return self._store.setting_problems

    def name_of(self, repository: str) -> str:
        """The name that lists show for any spelling of a URL. What is no URL is returned without secrets."""
        try:
            return locate(repository, self._credentials).identity
        except InputError:
            return redact(repository)

    def _host(self, on_event: Listener | None = None, cancel: CancelToken | None = None) -> LocalHost:
        from refcache.disk.host import LocalHost
        from refcache.disk.recorded_sizes import RecordedSizes

        self._sizes = self._sizes or RecordedSizes(self._store)
        return LocalHost(self._store, Work(on_event, cancel), self._sizes, self._reader)

    @contextmanager
    def _serving(self, *, count: bool) -> Iterator[None]:
        self._store.reload_settings()
        try:
            with as_our_error(RefcacheError):
                yield
        except RefcacheError as error:
            if count and not isinstance(error, CancelledError):
                count_failure(self._store)
            raise

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with as_our_error(CacheError):
            self._store.reload_settings()
            self._store.check_format()
            yield

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._reading():
            self._store.require_valid_settings()
            self._store.prepare()
            yield


@contextmanager
def as_our_error(kind: type[RefcacheError]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(explain(error)) from error
