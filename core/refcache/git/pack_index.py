"""Which objects a pack holds, read from its index without starting git."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

_VERSION_2 = b"\xfftOc\0\0\0\2"
_NAMES_START = len(_VERSION_2) + 256 * 4


class PackIndex:
    def __init__(self, pack: Path, id_length: int) -> None:
        """`id_length` is in hex digits. Raises ValueError for anything but a whole index of version 2."""
        self.pack = pack
        self._width = id_length // 2
        with open(pack.with_suffix(".idx"), "rb") as file:
            head = file.read(_NAMES_START)
            self.count = int.from_bytes(head[-4:], "big")
            is_known = head.startswith(_VERSION_2) and self.count * self._width < file.seek(0, 2)
            file.seek(_NAMES_START)
            self._names = file.read(self.count * self._width) if is_known else b""
        if not is_known or len(self._names) != self.count * self._width:
            raise ValueError(f"{pack.name} has no readable index")

    def __contains__(self, object_id: str) -> bool:
        name, low, high = bytes.fromhex(object_id), 0, self.count
        while low < high:
            middle = (low + high) // 2
            found = self._names[middle * self._width : (middle + 1) * self._width]
            if found == name:
                return True
            low, high = (middle + 1, high) if found < name else (low, middle)
        return False

    def among(self, object_ids: Collection[str]) -> set[str]:
        """Those of these objects that the pack holds."""
        # One binary search takes as long as listing about 50 objects.
        if len(object_ids) * 50 > self.count:
            return set(object_ids).intersection(self.object_ids())
        return {one for one in object_ids if one in self}

    def object_ids(self) -> list[str]:
        return self._names.hex(" ", self._width).split()


def with_index(pack: Path) -> tuple[Path, Path]:
    """A pack and its index, in the order to write them: git uses a pack once its index is there."""
    return pack, pack.with_suffix(".idx")
