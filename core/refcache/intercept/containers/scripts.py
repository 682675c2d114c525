"""Writes the container's side, which finds everything from where it is mounted."""

from __future__ import annotations

from pathlib import Path

from refcache.intercept import shim
from refcache.intercept.containers.greeting import GREETING, LONGEST_URL
from refcache.intercept.containers.slots import CLAIMS, PIPES
from refcache.intercept.shells import any_shell, render


def write_scripts(folder: Path) -> None:
    relay = render(
        "relay-in-container.sh",
        pipes=PIPES,
        claims=CLAIMS,
        greeting=GREETING.decode(),
        longest_url=LONGEST_URL,
    )
    shim.write_folder(folder, any_shell(), relay, Path("/bin/git"))
