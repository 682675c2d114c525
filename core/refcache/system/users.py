"""Acting with a job's rights and no more, so that the kernel decides what may be deleted."""

from __future__ import annotations

import gc
import json
import os
import pwd
import select
import signal
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple, NoReturn

from refcache.base.errors import CacheError, explain
from refcache.base.events import POLL_SECONDS, Work

_NO_GROUP = 65534


class JobUser(NamedTuple):
    uid: int
    gid: int  # for a user that this machine has no name for

    @classmethod
    def behind(cls, status: os.stat_result) -> JobUser | None:
        """Who made a file or a folder. None if someone else could have changed it."""
        return None if status.st_mode & 0o022 else cls(status.st_uid, status.st_gid or _NO_GROUP)

    @property
    def account(self) -> pwd.struct_passwd | None:
        with suppress(KeyError):
            return pwd.getpwuid(self.uid)
        return None

    def __str__(self) -> str:
        return account.pw_name if (account := self.account) else f"uid {self.uid}"

    @property
    def within_our_rights(self) -> bool:
        """Whether acting for this user can't do more than they could."""
        return os.geteuid() in (0, self.uid) or self.uid == 0

    def run(
        self, action: Callable[[], list[str]], work: Work | None = None, keep: Collection[int] = ()
    ) -> list[str]:
        """Run `action` in a process of its own, with only the descriptors in `keep`. It must not import.

        Only `work` can stop it. A kill or a Ctrl-C that is meant for us doesn't reach it.
        """
        groups = self._groups() if os.geteuid() == 0 != self.uid else None
        answers, answer = os.pipe()
        with warnings.catch_warnings():
            # The child makes system calls and no more, so other threads' locks don't matter to it.
            warnings.simplefilter("ignore", DeprecationWarning)
            child = os.fork()
        if not child:
            self._be_the_child(action, groups, answer, keep)
        os.close(answer)
        try:
            text = _read_to_end(answers, work)
        except BaseException:
            if work:
                os.kill(child, signal.SIGKILL)
            raise
        finally:
            os.close(answers)
            os.waitpid(child, 0)
        try:
            return list(map(str, json.loads(text)))
        except ValueError:
            raise CacheError(f"The process that acted as {self} was killed.") from None

    def _groups(self) -> list[int]:
        account = self.account
        return [account.pw_gid, *os.getgrouplist(account.pw_name, account.pw_gid)] if account else [self.gid]

    def _be_the_child(
        self, action: Callable[[], list[str]], groups: list[int] | None, answer: int, keep: Collection[int]
    ) -> NoReturn:
        try:
            gc.disable()
            os.setsid()
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, signal.SIG_DFL)
            for descriptor in {*map(int, os.listdir("/dev/fd"))} - {answer, *keep}:
                with suppress(OSError):
                    os.close(descriptor)
            try:
                if groups:
                    os.setgroups(groups)
                    os.setgid(groups[0])
                    os.setuid(self.uid)
                result = action()
            except OSError as error:
                result = [explain(error)]
            with open(answer, "w") as pipe:
                json.dump(result, pipe)
        finally:
            os._exit(0)


def _read_to_end(descriptor: int, work: Work | None) -> bytes:
    text, ready = b"", select.poll()
    ready.register(descriptor, select.POLLIN)
    while True:
        if work:
            work.check()
        if ready.poll(POLL_SECONDS * 1000):
            if not (chunk := os.read(descriptor, 65536)):
                return text
            text += chunk
