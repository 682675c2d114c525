import pytest

from tests.support.github_runner import FakeRunner


@pytest.fixture
def home(tmp_path):
    return tmp_path / "home"


@pytest.fixture
def make_runner(home):
    made = []

    def make(name="actions-runner", folder=home, **options):
        made.append(FakeRunner(folder / name, **options))
        return made[-1]

    yield make
    for runner in made:
        runner.close()


@pytest.fixture
def runner(make_runner):
    return make_runner()
