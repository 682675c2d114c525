"""What the cache holds of one repository, and how the job's request tells the server so."""

from __future__ import annotations

import re
from contextlib import ExitStack, suppress
from functools import cached_property

from refcache.base.errors import Failure, GitError
from refcache.base.events import Work
from refcache.base.urls import RepoUrl
from refcache.git.gitdir import write_alternates
from refcache.git.refs import HEADS, OURS, TAGS
from refcache.git.runner import Git
from refcache.intercept.listing import Listing
from refcache.intercept.request import FetchRequest
from refcache.intercept.scratch import Found, Scratch
from refcache.mirrors.job_packs import REPORTED, is_damaged
from refcache.mirrors.mirror import Mirror
from refcache.mirrors.shallow_copy import Contents, ShallowCopy, copy_damage
from refcache.store import locks
from refcache.store.directory import Store
from refcache.store.spares import scratch_folder

# For a request with a depth, the server reads the files of each commit that we name.
_TIPS_FOR_A_DEPTH, _TIPS_FOR_HISTORY = 8, 256
# Past http.postBuffer, a megabyte, git sends a request in chunks, and one more request before it.
_MOST_WANTS = 5000


class Holdings:
    """From `open` to `close`, `scratch` sees them, and they don't go."""

    def __init__(self, store: Store, url: RepoUrl, request: FetchRequest) -> None:
        self._store, self._request, self._stack = store, request, ExitStack()
        self.copy = ShallowCopy(store, url)
        self.mirror = Mirror(store, url, Git(Work(), url.text))
        self.contents = Contents()  # of the shallow copy, if that is of use to this request
        self.generation: int | None = None  # of the mirror, if that is
        self.has_damaged_mirror = self.mirror.exists() and is_damaged(self.mirror)

    @cached_property
    def scratch(self) -> Scratch:
        folder = self._stack.enter_context(scratch_folder(self._store))
        return Scratch(self._store, folder, self._request.id_length, self.mirror.url.text)

    def open(self) -> bool:
        """Says whether there is anything."""
        if self.mirror.path.exists() and not self.has_damaged_mirror:
            self._stack.enter_context(locks.using(self._store, self.mirror.key, Work()))
            self.generation = self.mirror.generation()
        if self.generation is not None:
            write_alternates(self.scratch.folder, self.mirror.path / "objects")
        if (self._request.depth or self._request.fills_in) and self.copy.contents().packs:
            self.contents = self.copy.link_into(self.scratch.packs)
        return self.generation is not None or self.uses_copy

    def close(self) -> None:
        """`scratch` is empty after this."""
        self._stack.close()
        self.__dict__.pop("scratch", None)
        self.contents, self.generation = Contents(), None

    @property
    def uses_copy(self) -> bool:
        return bool(self.contents.packs)

    def be_the_one_to_keep(self) -> None:
        """Of the jobs that miss at the same time, one is enough. Raises BusyError for the others."""
        lock = locks.lock_path(self._store, self.mirror.key, "shallow" if self._request.depth else "full")
        self._stack.enter_context(locks.hold(self._store, lock, Work(), timeout=0))

    def likely_answer_bytes(self) -> int:
        return self.copy.size_of(self.contents.packs) or sum(self.mirror.pack_sizes().values())

    def enlarge(self, wants: list[str], listing: Listing) -> tuple[FetchRequest | None, bool]:
        """The job's request with what we hold, if that saves anything. And whether we hold all it wants."""
        request, peeled = self._request, listing.annotated_tags()
        commits = [peeled.get(want, want) for want in wants]
        tags = peeled if request.has("include-tag") else {}
        if request.depth == 1:
            tips = set(commits)
            tags = {tag: commit for tag, commit in tags.items() if commit in tips}
        # With no list of tags to go by, only the server knows which to send along, and it does so only for
        # commits that it sends. So we claim just their files.
        trees = request.depth == 1 and request.has("include-tag") and not listing.has_all_tags
        tree_names = [f"{want}^{{tree}}" for want in wants] if trees else []
        held = self.scratch.look_up([*wants, *commits, *tags, *tags.values(), *tree_names])
        has_all = all(want in held for want in wants)
        if not has_all and request.filter not in ("", "blob:none"):
            return None, False  # we couldn't tell what the filter left out from what we lack
        if request.fills_in and not (has_all and all(_is_file(held[want]) for want in wants)):
            return None, False
        if has_all and tree_names and all(name in held for name in tree_names):
            return self._with(wants, [held[name].object_id for name in tree_names], [], listing), True
        # The server sends a tag along only with its commit, so a new tag on a commit of ours must be named.
        new_tags = [tag for tag, commit in tags.items() if tag not in held and commit in held]
        haves = [one for one in (*wants, *commits, *map(tags.__getitem__, new_tags)) if one in held]
        if not has_all:
            # Git's server passes over a commit if it was told of its child, though that child be shallow.
            haves += [*reversed(self.contents.tips), *self._mirror_tips(wants, listing)]
        if not haves:
            return None, False
        shallow = list(self.contents.shallow) if request.depth else []
        return self._with([*wants, *new_tags], haves, shallow, listing), has_all

    def _with(self, wants: list[str], haves: list[str], shallow: list[str], listing: Listing) -> FetchRequest:
        request = self._request
        by_name = {listing.refs.targets[name] for name in request.values("want-ref")}
        wants = [want for want in dict.fromkeys(wants) if want not in by_name]
        if len(wants) > _MOST_WANTS:
            spared = set(haves).intersection(listing.refs.targets.values())
            wants = wants[:1] + [want for want in wants[1:] if want not in spared]
        # For the rest of a shallow repository's history we ask as an empty one would, and hand over all.
        request = request.without("have", "shallow", "deepen") if request.unshallows else request
        flags = ("thin-pack", "ofs-delta", "no-progress")
        return request.without("want", "done", "sideband-all", *flags).adding(
            (
                *flags,
                *(f"shallow {commit}" for commit in shallow),
                *(f"want {want}" for want in wants),
                *(f"have {have}" for have in dict.fromkeys(haves)),
                "done",
            )
        )

    def _mirror_tips(self, wants: list[str], listing: Listing) -> list[str]:
        """Where the wanted refs were before, and the latest commits."""
        if self.generation is None:
            return []
        is_cut = self._request.cuts_history
        options = ("--sort=-creatordate", "--format=%(objectname) %(refname)", HEADS, OURS)
        listed = self.mirror.git.run("for-each-ref", *options, *([] if is_cut else [TAGS]))
        wanted, refs = set(wants), [line.split(" ", 1) for line in listed.split("\n") if line]
        moved = [
            target
            for target, name in refs
            if listing.refs.targets.get(name.replace(REPORTED, "refs/", 1)) in wanted and target not in wanted
        ]
        latest = list(dict.fromkeys(target for target, _ in refs))
        return [*moved[:_TIPS_FOR_HISTORY], *latest[: _TIPS_FOR_A_DEPTH if is_cut else _TIPS_FOR_HISTORY]]

    def note_failure(self, error: Exception) -> None:
        """So that later jobs don't ask twice as this one must."""
        if isinstance(error, GitError) and error.failure is Failure.DISK_FULL:
            return
        is_the_copys = bool(self.uses_copy and copy_damage(self.copy.path, quick=False))
        if self.uses_copy:
            self.copy.discard()  # which costs no more than one job's download
        if isinstance(error, GitError) and self.generation is not None and not is_the_copys:
            with suppress(OSError):
                if damage := self._mirror_damage(error):
                    with self.mirror.editing() as record:
                        record["damage"] = damage

    def _mirror_damage(self, error: GitError) -> str:
        """An object may be missing through the server's fault, and a rebuild is a large download."""
        git = self.mirror.git
        try:
            git.run("rev-list", "--objects", "--all", "--quiet")  # which reads all but the files
            for unread in re.findall(r"unable to read ([0-9a-f]{40,64})", error.evidence):
                if "missing" not in git.run("cat-file", "--batch-check", stdin=unread.encode()):
                    return error.evidence
        except GitError as confirmed:
            return confirmed.evidence
        is_plain = error.failure is Failure.DAMAGE and re.search(
            "is corrupt|is empty|inflate", error.evidence
        )
        return error.evidence if is_plain else ""


def _is_file(found: Found) -> bool:
    return found.type in ("blob", "tree")
