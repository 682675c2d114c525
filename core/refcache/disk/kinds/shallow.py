"""Shallow copies: a repository's recent tips, with no history."""

from __future__ import annotations

from refcache.disk.entry_kind import EntryKind


class ShallowCopies(EntryKind):
    name = "shallow"
    title = "Shallow"
    plural = "Shallow copies"
    cost = "The next shallow fetch downloads its files again."
