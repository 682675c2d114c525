"""A job's command line is read without argparse, and must come out as argparse reads it."""

import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from refcache.cli.commands import COMMANDS, JOBS
from refcache.cli.main import _parse, _parse_plain
from refcache.cli.parser import build_parser

NAMES = [name for name, command in COMMANDS.items() if command.group == JOBS]
VALUES = ["a/b", "", "3", "-1", "True", "never", "start", "two words", "--", "-", "--ref=x"]


def flags_of(name):
    parser = build_parser(COMMANDS, with_flags=[name])
    return sorted(parser._subparsers._group_actions[0].choices[name]._option_string_actions)


def command_lines(name):
    flag, value = st.sampled_from(flags_of(name)), st.sampled_from(VALUES)
    parts = st.lists(st.tuples(flag) | st.tuples(flag, value), max_size=3)
    return st.builds(lambda first, rest: [name, *first, *sum(rest, ())], st.lists(value, max_size=2), parts)


@settings(max_examples=1000)
@given(st.one_of(map(command_lines, NAMES)))
@pytest.mark.slow
def test_what_is_read_plainly_is_read_as_by_argparse(argv):
    if plain := _parse_plain(argv, COMMANDS):
        assert vars(plain) == vars(_parse(argv, COMMANDS, None))


def test_a_hit_loads_none_of_the_slow_modules(repo, checkout, ws):
    checkout(repo)
    program = "import sys; from refcache.cli.main import run; run(sys.argv[1:]); print(*sys.modules)"
    arguments = ["checkout", repo.url, "--ref", "main", "--path", ws, "--no-clean"]
    path = f"import sys; sys.path.insert(0, {sys.modules['refcache'].__path__[0] + '/..'!r}); "
    loaded = subprocess.check_output(
        [sys.executable, "-S", "-c", path + program, *arguments], text=True
    ).split()
    assert "refcache.checkout.finish" in loaded
    assert not {"argparse", "typing", "hashlib", "dataclasses", "shutil"}.intersection(loaded)
