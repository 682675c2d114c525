"""Which bytes each image shares with others.

The engine says how many are shared, but not with which images.
"""

from __future__ import annotations

from collections.abc import Sequence

from refcache.base.lean_typing import NamedTuple


class Layer(NamedTuple):
    key: int  # the same for all images that have it, within this process
    size: int


def layers_of(digests: Sequence[str], sizes: Sequence[int], total: int) -> list[Layer]:
    """An image's layers, from the lowest up.

    `sizes` leaves out empty layers, so it can't be paired with `digests`. Each key is therefore made from
    both. `total` is the image's size, which in containerd's store includes a compressed copy of each layer.
    """
    unpacked = sum(sizes)
    if not unpacked:
        return [Layer(hash((tuple(digests), total)), total)]
    return [
        Layer(hash((tuple(digests[:depth]), tuple(sizes[:depth]))), size * max(total, unpacked) // unpacked)
        for depth, size in enumerate(sizes, 1)
    ]
