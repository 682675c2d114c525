"""Root file systems for `docker import`, made of this machine's programs. Each is packed once a session."""

import io
import re
import subprocess
import tarfile
from functools import cache
from pathlib import Path

BUSYBOX = Path("/bin/busybox")
USUAL_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

_GIT_CORE = Path("/usr/lib/git-core")
_GIT_PROGRAMS = ("git-remote-http", "git-sh-i18n--envsubst")
_GIT_SCRIPTS = ("git-submodule", "git-sh-setup", "git-sh-i18n")


@cache
def busybox():
    return _pack(_add_busybox)


@cache
def busybox_with_git(*programs):
    """The distribution's git. `programs` are more files of this machine, with their libraries."""
    return _pack(_add_busybox, _add_git, lambda tar: _add_programs(tar, programs))


def with_files(files):
    """Busybox and `files`, a dict from path to bytes."""
    return _pack(_add_busybox, lambda tar: [_add(tar, name, data) for name, data in files.items()])


def _pack(*steps):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as tar:
        for step in steps:
            step(tar)
    return packed.getvalue()


def _add(tar, path, data=b"", *, link=None, folder=False, mode=0o755):
    member = tarfile.TarInfo(str(path).lstrip("/"))
    member.mode, member.size = mode, len(data)
    if link:
        member.type, member.linkname = tarfile.SYMTYPE, link
    elif folder:
        member.type = tarfile.DIRTYPE
    if member.name not in tar.getnames():
        tar.addfile(member, io.BytesIO(data))


@cache
def _applets():
    return set(subprocess.check_output([BUSYBOX, "--list"], text=True).split()) - {"busybox"}


def _add_busybox(tar):
    _add(tar, "tmp", folder=True, mode=0o1777)
    _add(tar, "root", folder=True)
    _add(tar, "etc/passwd", b"root:x:0:0::/root:/bin/sh\nuser:x:1000:1000::/tmp:/bin/sh\n", mode=0o644)
    _add_programs(tar, [BUSYBOX])
    _add(tar, "usr/bin/env", link="/bin/busybox")
    for applet in sorted(_applets()):
        _add(tar, f"bin/{applet}", link="busybox")


def _add_git(tar):
    _add_programs(tar, ["/usr/bin/git", *(_GIT_CORE / name for name in _GIT_PROGRAMS)])
    for name in _GIT_SCRIPTS:
        _add(tar, _GIT_CORE / name, (_GIT_CORE / name).read_bytes())
    for name in ("git", "git-upload-pack"):
        _add(tar, _GIT_CORE / name, link="/usr/bin/git")
    _add(tar, _GIT_CORE / "git-remote-https", link="git-remote-http")
    _add(tar, "usr/share/git-core/templates", folder=True)


def _add_programs(tar, programs):
    for program in programs:
        needed = subprocess.run(["ldd", program], capture_output=True, text=True).stdout
        for file in (program, *re.findall(r"(/\S+) \(0x", needed)):
            _add(tar, file, Path(file).read_bytes())
