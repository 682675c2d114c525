import pytest

from tests.soak.running import soak


@pytest.mark.slow
def test_the_short_form_of_the_soak(tmp_path):
    machine, _ = soak(tmp_path, seed=1, kills=60, job_count=8, minutes=4, docker=False)
    assert not machine.problems, "\n".join(machine.problems)
    assert machine.counts["jobs checked"] > 0
