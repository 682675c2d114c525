import subprocess

import pytest

from tests.support.machine import PROJECT
from tests.support.pythons import oldest_python

pytestmark = pytest.mark.slow

IMPORT_ALL = """
import importlib, pkgutil, sys
sys.path.insert(0, sys.argv[1])
import refcache
for module in pkgutil.walk_packages(refcache.__path__, "refcache."):
    try:
        importlib.import_module(module.name)
    except ModuleNotFoundError as error:
        assert error.name not in ("tomllib", "refcache"), error  # others are packages, off a job's path
from refcache.base.units import parse_time
print(refcache.CacheUse.HIT, f"{refcache.Refresh.NEVER:>6}", parse_time("2026-01-01T00:00:00.500Z"))
"""


def test_the_core_loads_on_the_oldest_python_that_the_action_accepts():
    command = [oldest_python((3, 9)), "-I", "-S", "-B", "-c", IMPORT_ALL, PROJECT / "core"]
    assert subprocess.check_output(command, text=True) == "hit  never 1767225600.5\n"
