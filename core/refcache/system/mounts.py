"""What is mounted where. A bind mount may be of the same device, so only the kernel's table tells."""

from __future__ import annotations

import os
import re
from contextlib import suppress


def mount_points() -> dict[str, str]:
    """Each with its type of file system. Empty where there is no /proc."""
    found = {}
    with suppress(OSError), open("/proc/self/mountinfo", "rb") as table:
        for line in table:
            point = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), line.split(b" ")[4])
            found[os.fsdecode(point)] = os.fsdecode(line.partition(b" - ")[2].partition(b" ")[0])
    return found
