import os
import random
import subprocess

import pytest

from refcache import CancelledError, CancelToken
from refcache.base.events import Work
from refcache.base.system.folder_tree import folder_tree
from refcache.base.system.sizes import Walk, measure
from tests.support.dirt import nest
from tests.support.machine import du


def test_a_walk_on_all_cores_counts_as_du_does(tmp_path, ws):
    chance, folders = random.Random(1), [ws]
    ws.mkdir()
    for number in range(3000):
        path = chance.choice(folders) / f"{number}\udcff"
        if number % 20 == 0:
            path.mkdir()
            folders.append(path)
        else:
            path.write_bytes(bytes(chance.choice([0, 0, 0, 5000])))
    (ws / "twice").write_bytes(bytes(8192))
    os.link(ws / "twice", folders[-1] / "again")
    (tmp_path / "outside").write_bytes(bytes(40960))
    os.link(tmp_path / "outside", ws / "shared")
    walk = Walk([ws], Work(), parallel=True)
    assert (walk.size_bytes, walk.freeable_bytes) == (du(ws), du(ws) - 40960)
    assert walk.files + walk.folders == subprocess.check_output(["find", ws]).count(b"\n")
    top = folder_tree(ws, Work())
    assert (top.size_bytes, top.files) == (du(ws), walk.files)


def test_a_walk_can_be_cancelled(ws):
    ws.mkdir()
    (cancel := CancelToken()).cancel()
    with pytest.raises(CancelledError):
        Walk([ws], Work(None, cancel))


def test_no_folder_is_too_deep_to_measure(ws):
    ws.mkdir()
    nest(ws)
    assert measure(ws).allocated == folder_tree(ws, Work()).size_bytes == du(ws) > 1000 * 4096
