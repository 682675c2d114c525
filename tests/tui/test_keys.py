import importlib
import pkgutil
from collections import defaultdict

from textual.binding import Binding

import refcache_tui
from refcache_tui.app import RefcacheApp
from refcache_tui.frame.screen import CacheScreen


def kinds_of(screen):
    return [screen, *(each for child in screen.__subclasses__() for each in kinds_of(child))]


def test_a_letter_means_one_thing_on_every_screen():
    for module in pkgutil.walk_packages(refcache_tui.__path__, "refcache_tui."):
        importlib.import_module(module.name)
    meanings = defaultdict(set)
    for owner in (RefcacheApp, *kinds_of(CacheScreen)):
        for binding in Binding.make_bindings(owner.BINDINGS):
            # These two stand for the arrows, whose meaning depends on what lies to the left and right.
            if len(binding.key) == 1 and binding.key not in "hl":
                meanings[binding.key].add(binding.action.partition("(")[0])
    assert {"a", "f", "p", "s"} <= meanings.keys()
    assert {key: actions for key, actions in meanings.items() if len(actions) > 1} == {}
