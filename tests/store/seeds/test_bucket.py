import os
import sys
from contextlib import suppress

import pytest

from refcache import Cache, CancelledError, CancelToken, RefcacheError
from refcache.base.events import Work
from refcache.store.seeds.storage import open_storage
from refcache.store.seeds.storage.bucket import part_bytes
from refcache.store.seeds.storage.interface import Timeouts
from tests.support.s3 import S3Server, s3_variables
from tests.support.server import GitServer, make_certificate

MIB = 1 << 20


def opened(address, **timeouts):
    return open_storage(address, Timeouts(**{"stall_timeout": 10, **timeouts}))


@pytest.fixture
def stand_in(other_server, monkeypatch):
    """For answers that rclone can't be made to give."""
    for name, value in s3_variables(other_server.url).items():
        monkeypatch.setenv(name, value)
    return other_server


def found(body, **headers):
    return 200, {"ETag": '"1"', "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT", **headers}, body


def test_a_listing_goes_on_past_the_first_thousand_and_stays_in_its_prefix(tmp_path, monkeypatch, request):
    request.addfinalizer((server := S3Server(tmp_path / "s3")).close)
    for name, value in server.variables.items():
        monkeypatch.setenv(name, value)
    (server.bucket / "seed/below").mkdir(parents=True)
    names = {f"{number}.json" for number in range(1010)}
    for name in (*names, "below/deeper", "../seed2"):
        (server.bucket / "seed" / name).touch()
    place = opened("s3://bucket/seed")
    assert place.files(Work()).keys() == names
    place.delete(sorted(names)[1:], Work())
    assert len(place.files(Work())) == 1


def test_a_large_file_goes_up_in_parts(bucket):
    chunks = [os.urandom(MIB) for _ in range(18)]
    opened(bucket.address).write("large", chunks, 18 * MIB, Work())
    assert bucket.one("large").read_bytes() == b"".join(chunks)


@pytest.mark.parametrize("size", [1, 80_000 * MIB + 1, 5 << 40])
def test_parts_stay_within_the_limits_of_s3(size):
    assert 5 * MIB <= part_bytes(size) <= 5 << 30 and part_bytes(size) * 10_000 >= size


def test_a_cancelled_upload_leaves_no_object(bucket):
    cancel = CancelToken()

    def chunks():
        yield from [bytes(MIB)] * 10
        cancel.cancel()
        yield bytes(MIB)

    with pytest.raises(CancelledError):
        opened(bucket.address).write("large", chunks(), 20 * MIB, Work(None, cancel))
    assert opened(bucket.address).files(Work()) == {}


def test_a_wrong_key_or_bucket_is_named(bucket, fresh, monkeypatch):
    with pytest.raises(RefcacheError, match=r"NoSuchBucket.*the bucket's name"):
        fresh.import_bundles("s3://no-such-bucket/x")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2")
    with pytest.raises(RefcacheError, match=r"refused access.*AWS_SECRET_ACCESS_KEY"):
        fresh.import_bundles(bucket.address)


def test_a_refusal_does_not_repeat_the_session_token(stand_in):
    body = (
        b"<Error><Code>SignatureDoesNotMatch</Code><CanonicalRequest>token:hunter2</CanonicalRequest></Error>"
    )
    stand_in.routes["/bucket/file"] = lambda _: (403, {}, body)
    with pytest.raises(RefcacheError, match="SignatureDoesNotMatch") as refusal:
        opened("s3://bucket").read_small("file", Work())
    assert "hunter2" not in str(refusal.value)


def test_a_busy_store_is_asked_again_and_a_cut_download_goes_on(stand_in):
    rest = found(b"cd", **{"Content-Range": "bytes 2-3/4"})
    answers = [(206, *rest[1:]), found(b"ab", **{"Content-Length": 4, "Connection": "close"}), (503, {}, b"")]
    stand_in.routes["/bucket/file"] = lambda _: answers.pop()
    assert opened("s3://bucket").read_small("file", Work()) == b"abcd"


@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize("kind", ["s3", "web"])
def test_a_download_goes_on_from_where_it_broke_however_often(stand_in, monkeypatch, kind, changes):
    monkeypatch.setattr("refcache.store.seeds.storage.bucket._RETRIES", 0)  # as after three minutes
    monkeypatch.setattr(Work, "sleep", lambda *_: None)
    versions, starts = [os.urandom(2 * MIB), os.urandom(2 * MIB)], []

    def answer(request):
        version = int(changes and len(starts) > 1)
        tag, asked = f'"{version}"', request.headers
        starts.append(start := int(asked.get("Range", "bytes=0-")[6:].partition("-")[0]))
        if asked.get("If-Match", tag) != tag:
            return 412, {}, b""
        start *= asked.get("If-Range", tag) == tag
        part = {"Content-Range": f"bytes {start}-{2 * MIB - 1}/{2 * MIB}"} if start else {}
        headers = found(b"", ETag=tag, Connection="close", **{"Content-Length": 2 * MIB - start}, **part)[1]
        return 206 if start else 200, headers, versions[version][start : start + 700_000]

    stand_in.routes["/bucket/file"] = answer
    place = opened("s3://bucket" if kind == "s3" else f"{stand_in.url}/bucket")
    assert place.read_small("file", Work()) == versions[changes]
    assert starts[1] > 0


@pytest.mark.parametrize("no_proxy", ["10.0.0.0/8, 127.0.0.0/8", "a.test 127.0.0.1", "126.0.0.0/8"])
def test_no_proxy_may_have_ranges_and_spaces_as_for_git(stand_in, monkeypatch, no_proxy):
    monkeypatch.setattr(Work, "sleep", lambda *_: None)
    monkeypatch.setenv("no_proxy", no_proxy)
    stand_in.routes["/bucket/file"] = lambda _: found(b"content")
    with suppress(RefcacheError):
        opened(f"{stand_in.url}/bucket", job_is_waiting=True).read_small("file", Work())
    assert bool(stand_in.requests) == (not no_proxy.startswith("126"))


def test_a_store_needs_no_bulk_delete_and_may_miss_a_file(stand_in, monkeypatch):
    monkeypatch.setattr(
        stand_in.RequestHandlerClass, "do_DELETE", stand_in.RequestHandlerClass.do_GET, raising=False
    )
    stand_in.gate = lambda request: {"/bucket/gone": 404, "/bucket/old": 204}.get(request.path, 501)
    opened("s3://bucket", job_is_waiting=True).delete(["gone", "old"], Work())
    assert ("DELETE", "/bucket/old") in [request[:2] for request in stand_in.requests]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("AWS_ENDPOINT_URL", "127.0.0.1:1"),
        ("AWS_ACCESS_KEY_ID", "hunter2\n"),
        ("AWS_SECRET_ACCESS_KEY", "hunter2\n"),
        ("AWS_SESSION_TOKEN", "hunter2\r"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:1/<"),
    ],
)
def test_a_wrong_variable_costs_a_job_a_warning_that_names_it(
    repo, stand_in, checkout, warnings, tmp_path, monkeypatch, name, value
):
    monkeypatch.setenv(name, value)
    assert checkout(repo, using=Cache(tmp_path / "one", settings={"seed": "s3://bucket"})).cache == "miss"
    assert ("AWS_ variables" if "<" in value else name) in warnings[0]
    assert "hunter2" not in warnings[0]


def test_a_store_that_is_down_or_silent_costs_a_job_a_warning(
    big, stand_in, checkout, warnings, tmp_path, monkeypatch
):
    monkeypatch.setattr("refcache.store.seeds.on_miss._PATIENCE", 0.3)
    stand_in.stall = "answer"
    checkout(big, using=Cache(tmp_path / "one", settings={"seed": "s3://bucket/silent"}))
    monkeypatch.setattr("refcache.store.seeds.on_miss._PATIENCE", 10)
    stand_in.close()
    checkout(big, using=Cache(tmp_path / "two", settings={"seed": "s3://bucket/down"}))
    assert "sent nothing" in warnings[0] and "Connection refused" in warnings[1]


def test_a_private_authority_is_trusted_only_when_named(tmp_path, monkeypatch):
    store = GitServer(tmp_path, tls=(certificate := make_certificate(tmp_path, authority=False)))
    store.routes["/bucket/file"] = lambda _: found(b"content")
    for name, value in s3_variables(store.url).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(RefcacheError, match="Certificate"):
        opened("s3://bucket", job_is_waiting=True).read_small("file", Work())
    monkeypatch.setenv("AWS_CA_BUNDLE", str(certificate))
    assert opened("s3://bucket").read_small("file", Work()) == b"content"
    store.close()


def test_without_the_extra_a_command_says_how_to_get_it_and_a_job_warns(
    big, bucket, fresh, checkout, warnings, monkeypatch
):
    monkeypatch.setitem(sys.modules, "obstore", None)
    with pytest.raises(RefcacheError, match=r"pip install '/path/to/refcache\[s3\]'"):
        fresh.export_bundles(bucket.address)
    assert checkout(big, using=Cache(fresh.path, settings={"seed": bucket.address})).cache == "miss"
    assert "s3 extra" in warnings[0]
