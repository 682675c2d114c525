"""An export on a static web server, which can be neither listed nor changed."""

from __future__ import annotations

from urllib.parse import quote, unquote, urlsplit

from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.base.web import Destination, WebError, download
from refcache.git.auth import basic_credential
from refcache.store.seeds.storage.interface import MissingFileError, Storage, Timeouts, UnavailableError


class WebStorage(Storage):
    def __init__(self, address: str, timeouts: Timeouts) -> None:
        parts = urlsplit(address)
        login, _, host = parts.netloc.rpartition("@")
        super().__init__(f"{parts.scheme}://{host}{quote(parts.path, safe='/%:@+,=~')}", timeouts)
        user, _, password = login.partition(":")
        self._authorization = f"Basic {basic_credential(unquote(user), unquote(password))}" if login else None

    def _read(self, name: str, destination: Destination, work: Work) -> None:
        delays = (0.5,) if self.timeouts.job_is_waiting else (0.5, 2.0, 5.0)
        quiet = Work(None, work.cancel)  # the destination reports progress, under the repository's name
        try:
            download(
                self.where(name),
                destination,
                quiet,
                self.timeouts.socket_timeout,
                self._authorization,
                delays=delays,
            )
        except WebError as error:
            # A bucket that may not be listed answers 403 for a file that it lacks.
            kind = MissingFileError if error.status in (403, 404) else UnavailableError
            raise kind(error.message, "Check its login." if error.status in (401, 403) else "") from None
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.address} is not a usable address ({error}).") from None
