"""Acting with a job's rights and no more, so that the kernel decides what may be deleted."""

from __future__ import annotations

import json
import os
import pwd
import select
import signal
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.crash_log import describe_crash, write_crash
from refcache.base.errors import CacheError, RefcacheError, explain
from refcache.base.events import POLL_SECONDS, Work
from refcache.base.system.forking import fork

_NO_GROUP = 65534


class JobUser(NamedTuple):
    uid: int
    gid: int  # This is used only if the user has no account on this machine.

    @classmethod
    def of(cls, uid: int, gid: int) -> JobUser:
        """Make a JobUser from ids. A user other than root never gets root's group."""
        return cls(uid, gid or _NO_GROUP) if uid else cls(0, gid)

    @classmethod
    def owning(cls, status: os.stat_result) -> JobUser:
        return cls.of(status.st_uid, status.st_gid)

    @classmethod
    def named(cls, name: str) -> JobUser | None:
        """Look up a user by name or by number, as a systemd unit may give either."""
        with suppress(KeyError, ValueError, OverflowError):
            account = pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
            return cls.of(account.pw_uid, account.pw_gid)
        return cls.of(int(name), int(name)) if name.isdecimal() and len(name) < 10 else None

    @classmethod
    def nobody(cls, gid: int) -> JobUser:
        return cls(_NO_GROUP, gid or _NO_GROUP)

    @classmethod
    def behind(cls, status: os.stat_result) -> JobUser | None:
        """The owner of a file or folder. None if others may write to it, since they could have changed it."""
        return None if status.st_mode & 0o022 else cls.owning(status)

    @property
    def account(self) -> pwd.struct_passwd | None:
        with suppress(KeyError):
            return pwd.getpwuid(self.uid)
        return None

    def home(self, *candidates: str) -> Path | None:
        """The user's home: the first folder they own among `candidates`, our HOME and their
        account's home.
        """
        ours = os.environ.get("HOME", "") if self.uid == os.geteuid() else ""
        for home in filter(os.path.isabs, (*candidates, ours, self.account.pw_dir if self.account else "")):
            with suppress(OSError, ValueError):
                if home != "/" and os.stat(home).st_uid == self.uid:
                    return Path(os.path.realpath(home))
        return None

    def __str__(self) -> str:
        return account.pw_name if (account := self.account) else f"uid {self.uid}"

    @property
    def may_be_acted_for(self) -> bool:
        """Whether we can act for this user without having more rights than they do."""
        return os.geteuid() in (0, self.uid) or self.uid == 0

    @property
    def groups(self) -> list[int]:
        account = self.account
        return [account.pw_gid, *os.getgrouplist(account.pw_name, account.pw_gid)] if account else [self.gid]

    @contextmanager
    def acting_in_this_process(self) -> Iterator[None]:
        """Root takes on this user's rights for a while. Anyone else keeps their own."""
        if os.geteuid() != 0 or self.uid == 0:
            yield
            return
        group, groups = os.getegid(), os.getgroups()
        os.setgroups([self.gid, *self.groups])
        os.setegid(self.gid)
        os.seteuid(self.uid)
        try:
            yield
        finally:
            os.seteuid(0)
            os.setegid(group)
            os.setgroups(groups)

    def run(
        self, action: Callable[[], list[str]], work: Work | None = None, keep: Collection[int] = ()
    ) -> list[str]:
        """Run `action` in a child with this user's rights and only the descriptors in `keep`.

        `action` must not import anything. Only a cancel of `work` stops it: a kill or a Ctrl-C that is meant
        for us doesn't reach it.
        """

        must_switch = os.geteuid() == 0 and self.uid != 0
        groups = self.groups if must_switch else None
        answers, answer = os.pipe()
        child = fork(lambda: self._act(action, groups, answer), keep=(answer, *keep))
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
            result = json.loads(text)
        except ValueError:
            raise CacheError(f"The process that acted as {self} was killed.") from None
        if isinstance(result, str):
            log = write_crash(result, None)
            return [f"This is a bug in refcache. The details are in {log or 'no log'}."]
        return list(map(str, result))

    def _act(self, action: Callable[[], list[str]], groups: list[int] | None, answer: int) -> None:
        """Runs in the child. It answers with a list, or after a bug with an entry for the crash log."""
        result: list[str] | str
        try:
            if groups:
                os.setgroups(groups)
                os.setgid(groups[0])
                os.setuid(self.uid)
            result = action()
        except (RefcacheError, OSError) as error:
            result = [explain(error)]
        except Exception as error:
            result = describe_crash(error, "a removal")
        with open(answer, "w") as pipe:
            json.dump(result, pipe)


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
