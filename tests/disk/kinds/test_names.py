import pytest

from refcache import item_kinds


@pytest.mark.parametrize("kind", item_kinds().values(), ids=item_kinds())
def test_a_kinds_names_can_begin_a_line_and_fit_their_columns(kind):
    assert kind.plural[0].isupper() and len(kind.plural) <= 20
    assert kind.title[0].isupper() and len(kind.title) <= 9
