import pytest

from refcache.base.errors import Failure
from refcache.git.failures import sort_failure


@pytest.mark.parametrize(
    ("line", "failure"),
    [
        ("fatal: remote error: upload-pack: not our ref 1234", Failure.MISSING_REF),
        (
            "fatal: expected 'acknowledgments', received 'ERR upload-pack: not our ref 1'",
            Failure.MISSING_REF,
        ),
        ("fatal: expected 'acknowledgments', received 'not our ref'", Failure.NETWORK),
        ("error: invalid path 'no space left on device'", Failure.OTHER),
    ],
)
def test_gits_words_decide_and_quoted_names_do_not(line, failure):
    assert sort_failure("https://example.invalid/a", [line], 128).failure is failure
