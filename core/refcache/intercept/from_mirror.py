"""Answering from a mirror what the server has agreed to, after fetching whatever the mirror lacks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from refcache.base.errors import Failure, GitError
from refcache.base.events import CacheUse, Work
from refcache.base.urls import RepoUrl
from refcache.git.refs import Refs
from refcache.git.runner import Git, git_version
from refcache.intercept import repeats
from refcache.intercept.answer import Answer, building
from refcache.intercept.delivery import deliver
from refcache.intercept.request import FetchRequest, Listing, UnusualError
from refcache.mirrors.health import visible_damage
from refcache.mirrors.mirror import Mirror
from refcache.mirrors.tip_size import tip_bytes
from refcache.store import locks
from refcache.store.directory import Store

# Each gets a ref in the mirror. More means a partial clone's files, or a copy of every pull request.
_MOST_ON_DEMAND = 16


class Serving:
    def __init__(self, store: Store, url: RepoUrl, remote: str, path: Path) -> None:
        self.work = Work()
        self.mirror = Mirror(store, url, Git(self.work, url.text), path)
        self.ends_responses = git_version() >= (2, 28)
        self.use: CacheUse | None = None  # once a pack has been sent
        self.request: FetchRequest | None = None
        self.is_damaged = False
        self._remote = remote
        self._was_updated = False
        self._sent_bytes = 0

    @contextmanager
    def answering(self, request: FetchRequest, listing: Listing, tags: Refs) -> Iterator[Answer]:
        mirror, self.request = self.mirror, request
        place = repeats.place_for(mirror, request, tags) if request.is_first else None
        with ExitStack() as stack:
            stack.enter_context(locks.using(mirror.store, mirror.key, self.work))
            if place and (answer := stack.enter_context(repeats.recalling(place))):
                yield answer
                return
            with self._noticing_damage():
                self._complete(request.roots.union(tags.targets.values()), listing)
                answer = stack.enter_context(building(mirror, request, tags))
            yield answer
            if place:
                with suppress(OSError):
                    repeats.remember(mirror, place, answer)

    def send(self, answer: Answer, git: int) -> None:
        is_quiet = not self.request or "no-progress" in self.request.arguments
        remark = "" if is_quiet else "Served from this machine's refcache.\n"
        other_pack = deliver(answer, self.request.values("want")[0]) if self.request else b""
        answer.send_to(git, remark=remark, ends_responses=self.ends_responses, other_pack=other_pack)
        if answer.pack:
            self._sent_bytes += answer.pack.size
            self.use = CacheUse.UPDATED if self._was_updated else CacheUse.HIT

    def avoided_bytes(self) -> int:
        """Our packs are looser than a server's, so count no more than one commit takes in the mirror."""
        request, mirror = self.request, self.mirror
        if request and request.is_first and not request.values("filter"):
            return min(
                self._sent_bytes, tip_bytes(mirror.store, mirror.path, request.values("want")[0], self.work)
            )
        return min(self._sent_bytes, sum(self.work.tally.downloads))

    @contextmanager
    def _noticing_damage(self) -> Iterator[None]:
        mirror = self.mirror
        try:
            if damage := mirror.record().get("damage") or visible_damage(mirror.path):
                raise GitError(Failure.DAMAGE, f"The mirror is damaged: {damage}.", evidence=str(damage))
            yield
        except GitError as error:
            self.is_damaged = error.failure is Failure.DAMAGE and mirror.path.exists()
            if self.is_damaged:
                with mirror.editing() as record:
                    record["damage"] = error.evidence or error.message
            raise

    def _complete(self, needed: Iterable[str], listing: Listing) -> None:
        if not (missing := self._absent(needed)):
            return
        from refcache.intercept.job_config import remote_as_the_job
        from refcache.mirrors.refresh import fetch_objects

        if len(unlisted := missing - set(listing.refs.followed().values())) > _MOST_ON_DEMAND:
            raise UnusualError("The mirror lacks many objects that are on no branch or tag.")
        mirror = self.mirror
        fetching = Mirror(mirror.store, mirror.url, remote_as_the_job(mirror, self._remote), mirror.path)
        with fetching.writing("fetch"):
            if missing := self._absent(missing):  # another job may have brought them while we waited
                fetch_objects(fetching, missing & unlisted)
                self._was_updated = True
        if self._absent(missing):
            raise UnusualError("The server's refs moved while the mirror was updated.")

    def _absent(self, object_ids: Iterable[str]) -> set[str]:
        asked = "".join(f"{object_id}\n" for object_id in object_ids).encode()
        lines = (
            self.mirror.git.run("cat-file", "--batch-check=%(objectname)", stdin=asked).splitlines()
            if asked
            else []
        )
        return {line.split()[0] for line in lines if line.endswith(" missing")}
