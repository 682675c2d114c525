"""Replacements for the few parts of `typing` that a job's path uses.

Importing `typing`, and its check of each named tuple's fields, would add 7 ms to every job. Type checkers see
the real names.
"""

from __future__ import annotations

TYPE_CHECKING = False

if TYPE_CHECKING:
    from typing import Any, NamedTuple
else:
    from collections import namedtuple

    class _MakingNamedTuples(type):
        def __new__(cls, name, bases, body):
            if not bases:
                return super().__new__(cls, name, bases, body)
            fields = body["__annotations__"]
            made = namedtuple(name, fields, defaults=[body[field] for field in fields if field in body])
            for key in body.keys() - fields.keys():
                setattr(made, key, body[key])
            return made

    class NamedTuple(metaclass=_MakingNamedTuples):
        pass

    Any = object

__all__ = ["TYPE_CHECKING", "Any", "NamedTuple"]
