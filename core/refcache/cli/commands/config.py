"""`refcache config`: show the settings, or change one."""

from __future__ import annotations

from argparse import Namespace

from refcache.api.cache import Cache
from refcache.base.errors import InputError
from refcache.base.units import format_age
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_json, print_line, print_table
from refcache.disk.kinds import ignored_kinds
from refcache.disk.rule import Rule
from refcache.store.config import PARSERS, Settings, canonical_key, require_known_key, setting_sources
from refcache.store.directory import Store

_WHEN_EMPTY = {"intercept": "all", "only-under": "anywhere"}
_POLICY = ("max-size", "min-free", "borrowed", "workspaces", "include")


def add_arguments(add: Add) -> None:
    add("key", metavar="KEY", nargs="?", help=", ".join(PARSERS))
    add("value", metavar="VALUE", nargs="*", help="save this value")
    add("--unset", action="store_true", help="remove KEY's saved value")
    flags.json(add)


def run(args: Namespace) -> int:
    key, equals, attached = (args.key or "").partition("=")
    key = canonical_key(key)
    words = [attached, *args.value] if equals else args.value
    if args.unset and (words or not key):
        raise InputError("--unset takes a key and no value.")
    cache, changing = open_cache(args), bool(words or args.unset)
    store = Store(cache.path)
    # An unknown key can be removed if the file has it.
    if key and not (args.unset and any(f"'{key}'" in line for line in _complaints(store))):
        require_known_key(key)
    if changing:
        _save(cache, key, None if args.unset else " ".join(words))
        store.reload_settings()
    sources = setting_sources(store.config_file)
    rows = [(name, *sources.get(name, (_default(name), "default"))) for name in PARSERS if key in ("", name)]
    if args.json:
        print_json([{"key": name, "value": value or None, "source": source} for name, value, source in rows])
    elif key and not changing:
        print_line(rows[0][1])
        if key in sources:
            note(f"from {rows[0][2]}")
        else:
            note("the default" if rows[0][1] else "not set")
    else:
        print_table([(name, value or _WHEN_EMPTY.get(name, "none"), source) for name, value, source in rows])
    for problem in (*_complaints(store), *ignored_kinds(store.settings.include)):
        note(f"warning: {problem}")
    if changing and key in sources and sources[key][1].startswith("REFCACHE_"):
        note(f"warning: {sources[key][1]} is set in your environment, and overrides the saved setting.")
    if changing and key in _POLICY and not store.setting_problems:
        _warn_if_out_of_reach(cache)
    return 0


def _save(cache: Cache, key: str, value: str | None) -> None:
    try:
        cache.configure(key, value)
    except InputError:
        # The table shows an empty default as a word such as `none`, and people type that word back.
        if value != _WHEN_EMPTY.get(key, "none") or _default(key):
            raise
        cache.configure(key, None)


def _complaints(store: Store) -> list[str]:
    return [*store.setting_problems, *store.setting_warnings]


def _default(key: str) -> str:
    value = getattr(Settings(), key.replace("-", "_"))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, (int, float)):
        return format_age(value)
    return " ".join(value) if isinstance(value, tuple) else str(value or "")


def _warn_if_out_of_reach(cache: Cache) -> None:
    if shortfall := cache.plan(Rule.of(cache.settings)).shortfall:
        note(f"warning: The policy can't be met now. {shortfall}")
