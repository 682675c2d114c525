"""What crashes and bad disks do to a mirror."""

import os

from tests.support.machine import overwrite
from tests.support.repos import git


def truncate_a_pack(mirror):
    pack = max(mirror.glob("objects/pack/*.pack"), key=os.path.getsize)
    overwrite(pack, pack.read_bytes()[:-40])


def garble_a_pack(mirror):
    pack = max(mirror.glob("objects/pack/*.pack"), key=os.path.getsize)
    data = pack.read_bytes()
    overwrite(pack, data[:-220] + bytes(200) + data[-20:])


def loosen(mirror):
    for pack in list(mirror.glob("objects/pack/*.pack")):
        data = pack.read_bytes().decode(errors="surrogateescape")
        for part in pack.parent.glob(f"{pack.stem}.*"):
            part.unlink()
        git(mirror, "unpack-objects", input=data)
    blob = git(mirror, "rev-parse", "main:README")
    return mirror / "objects" / blob[:2] / blob[2:]


DAMAGE = {
    "truncated-pack": truncate_a_pack,
    "garbled-pack": garble_a_pack,
    "deleted-pack": lambda mirror: next(mirror.glob("objects/pack/*.pack")).unlink(),
    "empty-object": lambda mirror: overwrite(loosen(mirror), b""),
    "garbled-object": lambda mirror: overwrite(loosen(mirror), b"junk"),
    "deleted-object": lambda mirror: loosen(mirror).unlink(),
    "no-head": lambda mirror: (mirror / "HEAD").unlink(),
    "garbled-refs": lambda mirror: (mirror / "packed-refs").write_text("junk\n"),
    "empty-ref": lambda mirror: (mirror / "refs/heads/main").write_text(""),
    "garbled-config": lambda mirror: (mirror / "config").write_text("[core]\nrepositoryformatversion=0\n[[["),
}


def lose_a_blob(upstream):
    upstream.commit({"lost": "only here"})
    blob = upstream.git("rev-parse", "main:lost")
    (upstream.path / "objects" / blob[:2] / blob[2:]).unlink()
