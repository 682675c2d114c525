"""An export in a folder."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import InputError, RefcacheError
from refcache.base.events import Work
from refcache.base.system.files import scan, unique_name
from refcache.base.web import Destination
from refcache.store.seeds.storage.interface import CHUNK_BYTES, File, MissingFileError, WritableStorage


class FolderStorage(WritableStorage):
    def path_of(self, name: str) -> Path:
        return Path(self.address, name)

    def _read(self, name: str, destination: Destination, work: Work) -> None:
        try:
            descriptor = os.open(self.path_of(name), os.O_RDONLY | os.O_NONBLOCK)
        except (FileNotFoundError, NotADirectoryError):
            raise MissingFileError(f"{self.where(name)} was not found.") from None
        try:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise RefcacheError(f"{self.where(name)} is not a plain file.")
            while chunk := os.read(descriptor, CHUNK_BYTES):
                destination.write(chunk)
        finally:
            os.close(descriptor)

    def _files(self) -> dict[str, File]:
        if os.path.exists(self.address) and not os.path.isdir(self.address):
            raise InputError(f"{self.address} is not a folder.")
        found = {}
        for entry in scan(self.address):
            with suppress(FileNotFoundError):
                if stat.S_ISREG((status := entry.stat()).st_mode):
                    version = f"{status.st_ino}.{status.st_mtime_ns}"
                    found[entry.name] = File(status.st_size, status.st_mtime, version)
        return found

    def _write(self, name: str, chunks: Iterator[bytes], size_bytes: int) -> None:
        os.makedirs(self.address, exist_ok=True)
        unfinished = self.path_of(f"{name}.{unique_name()}.part")
        try:
            with open(unfinished, "xb") as file:
                file.writelines(chunks)
                file.flush()
                # Otherwise a power cut could leave a file of the right size with no data, which the next
                # export would trust.
                os.fsync(file.fileno())
            os.replace(unfinished, self.path_of(name))
        except OSError as error:
            error.filename = self.where(name)
            raise
        finally:
            unfinished.unlink(missing_ok=True)

    def _delete(self, names: Sequence[str]) -> None:
        for name in names:
            self.path_of(name).unlink(missing_ok=True)
