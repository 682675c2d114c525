"""Refs: reading them, and working out which commit a request means."""

from __future__ import annotations

import re

from refcache.base.errors import InputError, UnknownRefError
from refcache.base.lean_typing import NamedTuple

HEADS = "refs/heads/"
TAGS = "refs/tags/"
OURS = "refs/refcache/"  # in a mirror, holds pull refs and commits that were fetched on demand
# Refs as a job in a container reported them. They keep objects alive, but no checkout trusts them to be the
# remote's.
REPORTED = f"{OURS}reported/"
_FORBIDDEN_IN_REF = r"[\x00-\x20\x7f~^:?*\[\\]|\.\.|@\{|//|^[-/.]|/\.|[/.]$|\.lock(/|$)|^@$"


def is_commit_id(text: str) -> bool:
    return re.fullmatch(r"[0-9a-fA-F]{40}|[0-9a-fA-F]{64}", text) is not None


class Wanted(NamedTuple):
    """The ref or commit that a job asks for. With neither, it means the remote's default branch."""

    ref: str = ""
    commit: str = ""

    @classmethod
    def parse(cls, ref: str | None, commit: str | None = None) -> Wanted:
        ref, commit = (ref or "").strip(" \t\r\n"), (commit or "").strip(" \t\r\n").lower()
        if commit and not is_commit_id(commit):
            raise InputError(f"'{commit[:80]}' is not a commit.", "Give all 40 or 64 hex digits.")
        if is_commit_id(ref):
            if commit and commit != ref.lower():
                raise InputError(f"The ref {ref} and the commit {commit} differ.", "Give one of them.")
            return cls("", ref.lower())
        if re.search(_FORBIDDEN_IN_REF, ref) or len(ref) > 1024:
            raise InputError(f"'{ref[:200]}' is not a valid ref name.", "Give a branch, a tag or a full SHA.")
        return cls("" if ref == "HEAD" else ref, commit)

    @property
    def is_default(self) -> bool:
        return not self.ref and not self.commit

    @property
    def on_demand(self) -> bool:
        """Whether this is a ref that mirrors don't follow, such as a pull request's."""
        return self.ref.startswith("refs/") and not self.ref.startswith((HEADS, TAGS))

    @property
    def as_branch(self) -> str:
        """The ref's full name, on the assumption that it is a branch."""
        return HEADS + self.ref.removeprefix(HEADS)

    @property
    def kept_as(self) -> str:
        """The ref of ours that keeps this commit in a mirror, if no branch or tag does."""
        return OURS + (self.ref.removeprefix("refs/") if self.on_demand else f"commit/{self.commit}")


class Resolved(NamedTuple):
    ref: str  # in full; empty for a bare commit
    commit: str


class Refs(NamedTuple):
    targets: dict[str, str]
    peeled: dict[str, str]  # what annotated tags point at
    head: str = ""  # the default branch in full, a commit if HEAD is detached, or empty

    @classmethod
    def parse(cls, listing: str, head: str = "") -> Refs:
        """Read the output of `ls-remote --symref` or `show-ref --dereference`."""
        targets, peeled = {}, {}
        for line in listing.split("\n"):
            if line.startswith("ref: "):
                target, _, name = line[5:].partition("\t")
                head = target if name == "HEAD" else head
            elif line:
                value, _, name = line.replace("\t", " ").partition(" ")
                if name.endswith("^{}"):
                    peeled[name[:-3]] = value
                else:
                    targets[name] = value
        detached = targets.pop("HEAD", "")
        return cls(targets, peeled, head if head in targets or is_commit_id(head) else detached)

    def with_head_guessed(self, usual: str) -> Refs:
        """Guess the default branch, if the remote names only HEAD's commit.

        Like `git clone`, try the usual names first.
        """
        if not is_commit_id(self.head):
            return self
        candidates = (
            HEADS + usual,
            f"{HEADS}master",
            *(name for name in self.targets if name.startswith(HEADS)),
        )
        return self._replace(
            head=next((name for name in candidates if self.targets.get(name) == self.head), self.head)
        )

    def followed(self) -> dict[str, str]:
        """The refs that a mirror follows, which are the branches and tags."""
        kinds = (HEADS, TAGS)
        return {name: value for name, value in self.targets.items() if name.startswith(kinds)}

    def commit_of(self, name: str) -> str:
        return self.peeled.get(name) or self.targets.get(name, "")

    def resolve(self, wanted: Wanted, url: str) -> Resolved:
        """The ref and commit that the request means. If it names a commit, that is not checked to exist."""
        name = wanted.ref
        if wanted.is_default:
            if not self.head:
                problem = "no default branch" if self.followed() else "no commits yet"
                raise InputError(f"{url} has {problem}.", "Name a ref that exists.")
            return Resolved("", self.head) if is_commit_id(self.head) else self._at(self.head)
        if name and not name.startswith("refs/"):
            name = HEADS + name if HEADS + name in self.targets else TAGS + name
        if wanted.commit and not name.startswith(TAGS):
            return Resolved(name, wanted.commit)
        if wanted.on_demand and wanted.kept_as in self.targets:
            return Resolved(name, self.commit_of(wanted.kept_as))
        if name not in self.targets:
            raise unknown_ref(wanted, url)
        if wanted.commit and wanted.commit not in (self.commit_of(name), self.targets[name]):
            raise InputError(
                f"The tag '{name.removeprefix(TAGS)}' no longer points at {wanted.commit}.",
                "It was moved after this commit was chosen.",
            )
        return self._at(name)

    def _at(self, name: str) -> Resolved:
        return Resolved(name, self.commit_of(name))


def unknown_ref(wanted: Wanted, url: str) -> UnknownRefError:
    if wanted.ref.startswith("refs/"):
        return UnknownRefError(f"{url} has no ref '{wanted.ref}'.", "Check its spelling.")
    hint = (
        "A commit needs its full SHA." if re.fullmatch("[0-9a-f]{4,}", wanted.ref) else "Check its spelling."
    )
    return UnknownRefError(f"{url} has no branch or tag '{wanted.ref}'.", hint)


def unknown_commit(commit: str, url: str) -> UnknownRefError:
    return UnknownRefError(
        f"{url} has no commit {commit}.", "It was rewritten or never pushed, or is no commit."
    )
