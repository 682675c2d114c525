"""Small real disks, to fill up."""

import os
import shutil
import subprocess
from contextlib import contextmanager, suppress

import pytest


@contextmanager
def _mounted(folder, megabytes, kind, package, flags, options="loop"):
    mkfs = shutil.which(f"mkfs.{kind}", path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if os.geteuid() != 0 or not mkfs:
        pytest.skip(f"needs root and the {package} package")
    folder.mkdir(parents=True, exist_ok=True)
    image = folder.with_name(f"{folder.name}.{kind}")
    with image.open("wb") as file:
        file.truncate(megabytes << 20)
    subprocess.run([mkfs, "-q", *flags, image], check=True, capture_output=True)
    if subprocess.run(["mount", "-o", options, image, folder]).returncode:
        pytest.skip("needs the right to mount a loop device")
    try:
        folder.chmod(0o1777)
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
        image.unlink()


def ext4(folder, megabytes, inodes=None):
    limit = ["-N", str(inodes)] if inodes else []
    return _mounted(folder, megabytes, "ext4", "e2fsprogs", ["-m0", "-b4096", "-O", "^has_journal", *limit])


def xfs(folder):
    return _mounted(folder, 320, "xfs", "xfsprogs", [])


def btrfs(folder, options="loop"):
    return _mounted(folder, 320, "btrfs", "btrfs-progs", [], options)


def df(disk, column="avail"):
    return int(subprocess.check_output(["df", "-B1", f"--output={column}", disk]).split()[-1])


def fill(disk, leaving=0):
    """With a file that is no item."""
    with open(disk / "filler", "ab", buffering=0) as filler:
        with suppress(OSError):
            os.posix_fallocate(filler.fileno(), filler.tell(), max(df(disk) - leaving, 1))
        with suppress(OSError):
            while not leaving:
                filler.write(bytes(4096))


def use_up_inodes(disk):
    (disk / "crumbs").mkdir()
    with suppress(OSError):
        for number in range(10**6):
            (disk / f"crumbs/{number}").touch()
    assert df(disk, "iavail") == 0
