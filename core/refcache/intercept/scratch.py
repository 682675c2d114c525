"""A repository that lasts for one fetch. It sees what the cache holds, and takes in the server's pack."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from refcache.base.events import Work
from refcache.base.lean_typing import NamedTuple
from refcache.git.gitdir import write_alternates, write_config, write_packed_refs, write_ref
from refcache.git.pack_index import PackIndex
from refcache.git.refs import OURS, TAGS, Refs
from refcache.git.runner import Git

_SETTINGS = (
    # The pack stays on this machine, so searching for deltas costs more than it saves. Old ones are reused.
    ("pack.window", "0"),
    ("pack.compression", "1"),
    ("pack.packSizeLimit", "0"),
    ("pack.indexVersion", "2"),
    ("pack.writeReverseIndex", "false"),
    ("pack.useSparse", "false"),
    ("core.commitGraph", "false"),
    ("core.fsync", "none"),
)
# Git's defaults, with which a pack is no larger than a server's.
_AS_A_SERVER = (("pack.window", "10"), ("pack.compression", "-1"))


class ObjectInfo(NamedTuple):
    object_id: str
    type: str


def _lines(texts: Iterable[str]) -> bytes:
    return "".join(f"{text}\n" for text in texts).encode()


def upload_pack(git: Git, request: bytes, on_output: Callable[[bytes], object]) -> None:
    """Have a repository answer one request as a server would."""
    allowed = [(f"uploadpack.allow{name}", "true") for name in ("Filter", "RefInWant", "SidebandAll")]
    git = git.configured(*allowed, ("uploadpack.hideRefs", OURS)).with_variables(GIT_PROTOCOL="version=2")
    git.stream("upload-pack", "--stateless-rpc", str(git.git_dir), stdin=request, on_output=on_output)


class Scratch:
    def __init__(self, folder: Path, id_length: int, url: str, make_dir: Callable[[Path], None]) -> None:
        self.folder = folder
        self.packs = folder / "objects/pack"
        self._id_length = id_length
        self._git = Git(Work(), url).at(folder).configured(*_SETTINGS)
        self._answers: tuple[Git, Path] | None = None
        for name in ("objects", "objects/info", "objects/pack", "refs"):
            make_dir(folder / name)
        write_ref(folder, "HEAD", "refs/heads/none")
        sha256 = [("extensions.objectformat", "sha256")] if id_length == 64 else []
        write_config(
            folder, [("core.repositoryformatversion", str(len(sha256))), ("core.bare", "true"), *sha256]
        )

    def write_answers_in(self, folder: Path, *, make_dir: Callable[[Path], None], compact: bool) -> None:
        """Later answers go into that folder, which may be on another disk. `compact` makes them smaller."""
        for name in ("objects", "objects/info", "objects/pack"):
            make_dir(folder / name)
        write_alternates(folder, self.folder.absolute() / "objects")
        git = self._git.with_variables(GIT_OBJECT_DIRECTORY=str(folder / "objects"))
        self._answers = (git.configured(*_AS_A_SERVER) if compact else git, folder / "objects/pack")

    def look_up(self, names: Iterable[str]) -> dict[str, ObjectInfo]:
        """Finds object ids, and names such as `ID^{tree}`. Those that are missing are left out."""
        asked = list(dict.fromkeys(names))
        form = "--batch-check=%(objectname) %(objecttype)"
        told = self._git.run("cat-file", form, "--buffer", stdin=_lines(asked)).splitlines() if asked else []
        return {
            name: ObjectInfo(*line.split())
            for name, line in zip(asked, told)
            if not line.endswith(" missing")
        }

    def stored_size(self, object_ids: Iterable[str]) -> int:
        """About what a pack of these objects takes, with its index."""
        form = "--batch-check=%(objectsize:disk)"
        sizes = self._git.run("cat-file", form, "--buffer", stdin=_lines(object_ids)).splitlines()
        return sum(int(size) + self._id_length for size in sizes if size.isdecimal())

    def trees_of(self, tips: Iterable[str], cuts: Iterable[str], most: int) -> list[str]:
        """The root trees of the latest commits."""
        self.cut_history_at(cuts)
        lines = self._git.run("rev-list", f"--max-count={most}", "--format=%T", "--stdin", stdin=_lines(tips))
        return [line for line in lines.splitlines() if not line.startswith("commit ")]

    def count_apart(self, one: str, other: str) -> tuple[int, int]:
        """How many commits each has that the other lacks."""
        left, right = self._git.run("rev-list", "--left-right", "--count", f"{one}...{other}").split()
        return int(left), int(right)

    def boundary_at(self, depth: int, tips: list[str], cuts: list[str]) -> list[str]:
        """The commits at which a server would cut `tips` to this depth. Our own history ends at `cuts`."""
        self.cut_history_at(cuts)
        rows = self._git.run("rev-list", "--parents", "--stdin", stdin=_lines(tips)).splitlines()
        parents = {commit: rest for commit, *rest in map(str.split, rows)}
        peeled = self.look_up(f"{tip}^{{}}" for tip in tips).values()
        level = {found.object_id for found in peeled if found.object_id in parents}
        seen = set(level)
        for _ in range(min(depth - 1, len(parents))):
            level = {parent for commit in level for parent in parents[commit]} - seen
            seen |= level
        return sorted(level | seen.intersection(cuts))

    def cut_history_at(self, commits: Iterable[str]) -> None:
        (self.folder / "shallow").unlink(missing_ok=True)
        if lines := _lines(commits):
            (self.folder / "shallow").write_bytes(lines)

    def take_in(self, pack: Path, *, check_links: bool) -> PackIndex:
        """Index a pack, which may be thin. With `check_links`, all that its objects name must be here."""
        options = ["--check-self-contained-and-connected"] if check_links else []
        # With that option, status 1 says only that some of it was here before.
        said = self._git.run("index-pack", "--stdin", "--fix-thin", *options, stdin=pack, ok=(0, 1))
        return self._indexed(self.packs, said.removeprefix("pack\t"))

    def take_in_stream(self, chunks: Iterable[bytes], *, check_links: bool) -> PackIndex:
        """As `take_in`, while the pack is still arriving."""
        source, sink = os.pipe()
        outcome: list[PackIndex | Exception] = []

        def index() -> None:
            try:
                outcome.append(self.take_in(Path(f"/dev/fd/{source}"), check_links=check_links))
            except Exception as error:
                outcome.append(error)
            finally:
                os.close(source)

        thread = threading.Thread(target=index)
        thread.start()
        try:
            with suppress(BrokenPipeError), open(sink, "wb") as pipe:
                pipe.writelines(chunks)
        finally:
            thread.join()
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return outcome[0]

    def pack_objects(self, object_ids: Iterable[str]) -> PackIndex:
        return self._pack(_lines(object_ids), "--delta-base-offset")

    def pack_commits(self, tips: Iterable[str], boundary: Iterable[str]) -> PackIndex:
        self.cut_history_at(boundary)
        return self._pack(_lines(tips), "--revs", "--delta-base-offset")

    def pack_answer(
        self, wants: Iterable[str], tags: dict[str, str], spec: str, *, offsets: bool
    ) -> PackIndex:
        """`tags` maps tag objects to their targets. A tag is packed if its target is. `spec` is a filter."""
        named = {f"{TAGS}{tag}": tag for tag in tags}
        write_packed_refs(
            self.folder / "packed-refs", Refs(named, {name: tags[tag] for name, tag in named.items()})
        )
        options = ["--include-tag", *(["--delta-base-offset"] if offsets else [])]
        if not spec:
            return self._pack(_lines(wants), "--revs", *options, is_answer=True)
        # Older pack-objects filters only what it writes to a pipe.
        listed = self._git.run("rev-list", "--objects", f"--filter={spec}", "--stdin", stdin=_lines(wants))
        object_ids = (line[: self._id_length] for line in listed.split("\n") if line)
        return self._pack(_lines(object_ids), *options, is_answer=True)

    def serve(self, refs: Refs, request: bytes, on_output: Callable[[bytes], object]) -> None:
        """Answer a request as a server would, with those of `refs` whose objects we have."""
        held = self.look_up(refs.targets.values())
        targets = {name: one for name, one in refs.targets.items() if one in held and name != "HEAD"}
        write_packed_refs(self.folder / "packed-refs", Refs(targets, refs.peeled))
        upload_pack(self._git, request, on_output)

    def _pack(self, stdin: bytes, *options: str, is_answer: bool = False) -> PackIndex:
        git, folder = self._answers if is_answer and self._answers else (self._git, self.packs)
        # pack-objects copies stored objects unchecked to a pipe, but checks them when it writes a file.
        return self._indexed(
            folder, git.run("pack-objects", "-q", *options, str(folder / "pack"), stdin=stdin)
        )

    def _indexed(self, folder: Path, checksum: str) -> PackIndex:
        return PackIndex(folder / f"pack-{checksum[: self._id_length]}.pack", self._id_length)
