"""No kind is left out of the policy in silence."""

import io

import pytest

from refcache import Cache, Rule, item_kinds
from refcache.cli.main import run
from tests.support.self_hosted import SelfHosted


@pytest.mark.parametrize(
    ("word", "said"),
    [
        ("workspaces", "Did you mean workspace?"),
        ("docker-container", "no rule may remove"),
        ("zz", "is not a kind"),
    ],
)
def test_a_word_in_the_settings_that_includes_nothing_is_named(cache, capsys, word, said):
    cache.configure("max-age", "30d")
    with (cache.path / ".refcache/config.toml").open("a") as file:
        file.write(f'include = ["tool", "{word}"]\n')
    for command in (["doctor", "--quick"], ["prune", "--dry-run"], ["disk"], ["config"]):
        assert run(command) == 0
        assert said in "".join(capsys.readouterr()), command


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_yes_to_every_question_includes_the_kinds_that_jobs_have_yet_to_leave(cache, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.stdin", Terminal("y\n" * 20))
    # A service would be this machine's own.
    assert run(["setup", str(SelfHosted(tmp_path / "actions-runner").directory), "--no-service"]) == 0
    rule = Rule.of(Cache(cache.path).settings)
    assert [name for name, kind in item_kinds().items() if kind.by_rule and not rule.may_take(kind)] == []
