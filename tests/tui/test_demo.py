import os
import pty
import select

from refcache_tui.demo.stage import staged_demo
from tests.support.machine import processes_mentioning, start, wait_for
from tests.tui.driving import drive


def test_the_demo_has_something_of_everything_and_fetches_for_real():
    async def steps(admin):
        await admin.sees("12 repositories", "pinned", "borrowed by", "in use by")
        await admin.press("G", "f")
        await admin.sees("Receiving objects")
        await admin.sees(": updated")

    with staged_demo() as stage:
        assert stage.cache.stats().snapshots == 4
        drive(stage.cache, steps)
    assert not stage.cache.path.parent.exists()


def test_the_command_says_that_it_is_a_demo_and_cleans_up(tmp_path):
    keyboard, terminal = pty.openpty()
    size = {"COLUMNS": "120", "LINES": "30", "TERM": "xterm"}
    demo = start("demo", stdin=terminal, stdout=terminal, stderr=terminal, env=size)
    shown = bytearray()

    def read():
        while select.select([keyboard], [], [], 0)[0]:
            shown.extend(os.read(keyboard, 65536))
        return shown

    try:
        wait_for(lambda: b"CI / build #912" in read(), 60)
        os.write(keyboard, b"q")
        wait_for(lambda: read() and demo.poll() is not None)
    finally:
        demo.kill()
    assert (demo.returncode, b"DEMO" in shown) == (0, True)
    assert os.listdir(tmp_path / "home/tmp") == []
    assert not (tmp_path / "cache").exists()
    wait_for(lambda: not processes_mentioning(str(tmp_path)), 2)
