import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from refcache import Entry, InputError, Kind, Progress, formatting
from refcache.base.text import printable
from refcache.base.units import DAY, format_age, format_exact_size, format_size, parse_age, parse_size
from refcache.base.urls import parse_repository, parse_url
from refcache.git.transcript import parse_progress
from refcache.store.entries.filters import filter_rows, sort_rows
from refcache.store.layout import mirror_name

# Hypothesis takes seconds to work out its default, which is these without the surrogates.
characters = st.characters()
words = st.builds(str.__add__, st.sampled_from("agz"), st.text("abgitz019-", max_size=8))


def soup(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(characters, max_size=3), max_size=8).map("".join)


@given(words, words, words)
def test_all_spellings_of_a_url_are_one_repository(host, owner, name):
    host, path = f"{host}.test", f"{owner}/{name}"
    spellings = [
        f"https://{host}/{path}",
        f"https://u:p@{host.upper()}:443/{path}.git/",
        f"git@{host}:{path}.git",
        f"ssh://git@{host}:22/{path}",
        f"git://{host}/{path}",
    ]
    assert {parse_url(text).identity for text in spellings} == {f"{host}/{path}"}
    others = [f"https://{host}:8443/{path}", f"deploy@{host}:{path}", f"https://{host}/{path.upper()}"]
    assert len({parse_url(text).identity for text in [spellings[0], *others]}) == 4


def test_path_case_is_ignored_only_on_the_big_hosts():
    assert (
        parse_url("https://GitHub.com/A/B").identity == parse_repository("a/b").identity == "github.com/a/b"
    )


@given(soup("https://", "ssh://", "git@", "host", ":", "/", "@", "-", "::", "..", "[::1]", "22"))
def test_any_url_is_refused_or_safe_to_hand_to_git(text):
    with contextlib.suppress(InputError):
        url = parse_url(text)
        assert url.text[0] != "-" and url.text.isprintable()
        assert parse_url(url.text).identity == url.identity
        assert len(mirror_name(url).encode()) <= 200


@given(
    st.sampled_from(
        [
            "https://u:{}@host/p",
            "https://{}@host/p",
            "htps://u:{}@host/p",
            "https://u:{}@/",
            "u:{}@host:p",
            "https://u:{}/x@ host",
        ]
    ),
    words,
)
def test_a_secret_in_a_url_is_never_shown(shape, word):
    secret = f"S3CRET{word}"
    try:
        url = parse_url(shape.format(secret))
        shown = f"{url} {url!r} {url.identity} {url.normalized} {mirror_name(url)}"
    except InputError as error:
        shown = str(error)
    assert secret.lower() not in shown.lower()


@pytest.mark.parametrize(
    "text",
    [
        "",
        "word",
        "https://",
        "https://host",
        "https:/host/x",
        "ftp://host/x",
        "ext::sh",
        "-x:y",
        "https://h/a b",
        "https://h:99999/x",
        "ssh://-o/x",
        "https://h/x\n1",
    ],
)
def test_malformed_urls_are_refused(text):
    with pytest.raises(InputError, match="is not a repository"):
        parse_repository(text)


def test_the_url_limit_is_named():
    with pytest.raises(InputError, match="limit is 2,048"):
        parse_url("https://h/" + "x" * 2039)


@pytest.mark.parametrize(
    ("parent", "relative", "expected"),
    [
        ("https://h/a/app.git/", "../lib.git", "https://h/a/lib.git"),
        ("git@h:a/app", "../../b/lib", "git@h:b/lib"),
        ("git@h:app", "../lib", "git@h:lib"),
        ("ssh://git@h:2/a/app", "./lib", "ssh://git@h:2/a/app/lib"),
        ("/srv/app", "../lib", "/srv/lib"),
    ],
)
def test_relative_urls(parent, relative, expected):
    assert parse_url(parent).join(relative).text == expected


def test_an_age_near_a_month_is_given_in_days():
    ages = [formatting.format_ago(0, days * DAY) for days in (20, 45, 92)]
    assert ages == ["20 days ago", "45 days ago", "3 months ago"]


def test_sizes_and_ages_as_people_type_them():
    assert [parse_size(text) for text in ("50GB", "1.5 GiB", "500m", " 50 gb ", "1.1kB")] == [
        50 * 10**9,
        3 * 2**29,
        5 * 10**8,
        50 * 10**9,
        1100,
    ]
    assert [parse_age(text) for text in ("30d", "2 weeks", "1h 30m", "1.5 Days", "500ms")] == [
        30 * DAY,
        14 * DAY,
        5400,
        1.5 * DAY,
        0.5,
    ]
    assert [format_size(size) for size in (0, 999, 1000, 999_960, 41_230_000_000)] == [
        "0 B",
        "999 B",
        "1.0 kB",
        "1.0 MB",
        "41.2 GB",
    ]


@pytest.mark.parametrize("text", ["", "50", "-1m", "1,5m", "m", "1e9m", "nan", "5 parsecs", "1.2.3m"])
@pytest.mark.parametrize("parse", [parse_size, parse_age])
def test_bare_or_unclear_amounts_are_refused(parse, text):
    with pytest.raises(InputError):
        parse(text)


@given(st.integers(0, 10**17), st.integers(0, 10**9))
def test_amounts_read_back_as_written(size, seconds):
    assert parse_size(format_exact_size(size)) == size
    assert parse_size(format_size(size)) == pytest.approx(size, rel=0.05)
    assert [formatting.format_size(n) for n in (size, -size)] == [format_size(size), format_size(-size)]
    assert parse_age(format_age(seconds)) == seconds


@given(soup("1", ".", " ", "GB", "d", "-", "m", "9" * 20), st.sampled_from([parse_size, parse_age]))
def test_any_amount_is_refused_or_not_negative(text, parse):
    with contextlib.suppress(InputError):
        assert parse(text) >= 0


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "Receiving objects:  62% (620/1000), 48.50 MiB | 2.00 KiB/s",
            ("Receiving objects", 62, 97 * 2**19, 2048),
        ),
        ("remote: Counting objects: 100% (5/5), done.   ", ("Counting objects", 100, None, None)),
        ("remote: Enumerating objects: 1234, done.", ("Enumerating objects", None, None, None)),
        (
            "Downloading LFS objects:  50% (1/2), 1.2 MB | 0 B/s",
            ("Downloading LFS objects", 50, 1_200_000, 0),
        ),
        (
            "Unpacking objects: 100% (3/3), 250 bytes | 250.00 KiB/s, done.",
            ("Unpacking objects", 100, 250, 256_000),
        ),
        ("fatal: unable to access 'x': 503", None),
        ("remote: Total 3 (delta 0), reused 0", None),
    ],
)
def test_progress_lines(line, expected):
    assert parse_progress("u", line) == (expected and Progress("u", *expected))


@given(
    soup("remote: ", "Receiving objects: ", "999% (1/2)", "5% (1/2)", ", 1.5 MiB | 2 KiB/s", "\x1b[K", "7")
)
def test_any_progress_is_plain_and_in_range(line):
    if progress := parse_progress("u", line):
        assert progress.phase.isprintable()
        assert 0 <= (progress.percent or 0) <= 100


@given(st.text(characters))
def test_printable_text_has_no_controls(text):
    assert not set(printable(text)) & set("\x1b\x9b\r\n\x07\u202e")


NOW = 100 * DAY
ENTRIES = [
    Entry(
        kind,
        Path("/c"),
        name,
        f"https://h/{name}",
        f"h/{name}",
        size,
        True,
        NOW - days * DAY,
        None,
        hits,
        pinned=pinned,
    )
    for kind, name, size, days, hits, pinned in [
        (Kind.MIRROR, "Acme/big", 2 * 10**9, 9, 5, False),
        (Kind.MIRROR, "acme/small", 10**6, 1, 50, True),
        (Kind.SNAPSHOT, "tools/[x]", 10**8, 30, 0, False),
    ]
]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("", "012"),
        ("ACME", "01"),
        ("[x]", "2"),
        ("size > 1 GB", "0"),
        ("size>=100MB accessed>7d", "02"),
        ("accessed<2 days", "1"),
        ("hits>4 !state:pinned", "0"),
        ("kind:snapshot state:idle", "2"),
        ("state:borrowed", ""),
        ("https://h/tools", "2"),
    ],
)
def test_filters(query, expected):
    assert filter_rows(ENTRIES, query, NOW) == [ENTRIES[int(index)] for index in expected]


@pytest.mark.parametrize("query", ["size>5", "sise>5GB", "state:gone", "kind:", "hits>x"])
def test_unclear_filters_are_refused(query):
    with pytest.raises(InputError):
        filter_rows(ENTRIES, query, NOW)


@given(soup("size", ">", "<=", "1GB", "7d", "accessed", " ", "!", "state:", "idle", "acme"))
def test_any_filter_is_refused_or_only_narrows(query):
    with contextlib.suppress(InputError):
        found = filter_rows(ENTRIES, query, NOW)
        assert found == [entry for entry in ENTRIES if entry in found]


def test_sorting():
    orders = {
        key: [ENTRIES.index(entry) for entry in sort_rows(ENTRIES, key)]
        for key in ("size", "name", "accessed", "hits")
    }
    assert orders == {"size": [0, 2, 1], "name": [0, 1, 2], "accessed": [1, 0, 2], "hits": [1, 0, 2]}
