import os
import sys

import pytest

from refcache import Cache, CancelledError, CancelToken, RefcacheError
from refcache.base.events import Work
from refcache.seeds.storage import open_place
from refcache.seeds.storage.bucket import part_bytes
from refcache.seeds.storage.interface import Limits
from tests.support.s3 import S3Server, s3_variables
from tests.support.server import GitServer, make_certificate

MIB = 1 << 20


def opened(address, **limits):
    return open_place(address, Limits(**{"stall_timeout": 10, **limits}))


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


def test_a_store_that_is_down_or_silent_costs_a_job_a_warning(
    big, stand_in, checkout, warnings, tmp_path, monkeypatch
):
    monkeypatch.setattr("refcache.seeds.on_miss._PATIENCE", 0.3)
    stand_in.stall = "answer"
    checkout(big, using=Cache(tmp_path / "one", settings={"seed": "s3://bucket/silent"}))
    monkeypatch.setattr("refcache.seeds.on_miss._PATIENCE", 10)
    stand_in.close()
    checkout(big, using=Cache(tmp_path / "two", settings={"seed": "s3://bucket/down"}))
    assert "sent nothing" in warnings[0] and "Connection refused" in warnings[1]


def test_a_private_authority_is_trusted_only_when_named(tmp_path, monkeypatch):
    store = GitServer(tmp_path, tls=(certificate := make_certificate(tmp_path, authority=False)))
    store.routes["/bucket/file"] = lambda _: found(b"content")
    for name, value in s3_variables(store.url).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(RefcacheError, match="Certificate"):
        opened("s3://bucket", hurried=True).read_small("file", Work())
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
