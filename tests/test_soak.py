import pytest

from tests.soak import Soak


@pytest.mark.slow
def test_the_short_form_of_the_soak(tmp_path):
    soak = Soak(tmp_path, seed=1, kills=25, jobs=32, minutes=4)
    assert soak.run() == []
    assert soak.counts["checkout"] > 0
