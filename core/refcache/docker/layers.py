"""Which bytes each image shares with others. The engine says how many, but not with whom."""

from __future__ import annotations

from collections.abc import Sequence

from refcache.base.lean_typing import NamedTuple


class Layer(NamedTuple):
    key: int  # the same for all images that have it, within this process
    size: int


def layers_of(digests: Sequence[str], sizes: Sequence[int], total: int) -> list[Layer]:
    """`sizes` lacks the layers that are empty, so it can't be lined up with `digests`. A key has both.

    `total` is the image's size. In containerd's store it includes a packed copy of each layer.
    """
    unpacked = sum(sizes)
    if not unpacked:
        return [Layer(hash((tuple(digests), total)), total)]
    return [
        Layer(hash((tuple(digests[:depth]), tuple(sizes[:depth]))), size * max(total, unpacked) // unpacked)
        for depth, size in enumerate(sizes, 1)
    ]
