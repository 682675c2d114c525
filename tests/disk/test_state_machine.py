"""Whatever is done to a cache, in whatever order, nobody who relies on it is let down."""

import random

import pytest

from refcache import Borrowed, Rule, plan_prune, plan_removal
from tests.support.ageing import backdate_objects
from tests.support.clones import assert_whole


class Machine:
    def __init__(self, seed, repos, cache, checkout, folder):
        self.chance, self.repos, self.cache, self.run_checkout = random.Random(seed), repos, cache, checkout
        self.places = [folder / f"ws{n}" for n in range(3)]
        self.workspaces = {}  # those that must stay whole
        self.leased = {}
        self.pinned = set()

    def checkout(self, repo):
        place, ref = (
            self.chance.choice(self.places),
            self.chance.choice(["main", "topic", "refs/pull/1/head"]),
        )
        result = self.run_checkout(repo, place, ref=ref)
        assert result.commit == repo.rev(ref)
        self.workspaces[place] = self.leased[place] = result.mirror

    def release(self, repo):
        place = self.chance.choice(self.places)
        self.leased.pop(place, None)
        self.cache.release(place)

    def force_push(self, repo):
        repo.commit(on=self.chance.choice(["main", "topic", "refs/pull/1/head"]), parent="root")
        self.cache.warm([repo.url])

    def snapshot(self, repo):
        assert_whole(self.cache.snapshot(repo.url, ref="topic").path)

    def maintain(self, repo):
        for entry in self.cache.entries(filter="kind:mirror"):
            backdate_objects(entry.path)
        assert not any(outcome.error for outcome in self.cache.maintain())

    def pin(self, repo):
        if self.cache.entries(filter=repo.url):
            self.pinned ^= {repo.url}
            self.cache.pin(*self.cache.find([repo.url]), pinned=repo.url in self.pinned)

    def prune(self, repo):
        limit = self.chance.choice([{"older_than": 0}, {"max_size": 60_000}, {"unreferenced": True}])
        self._apply(
            plan_prune(self.cache.survey(), Rule(borrowed=self.chance.choice(list(Borrowed)), **limit))
        )

    def remove(self, repo):
        self._apply(
            plan_removal(
                self.cache.survey(), self.cache.entries(filter=repo.url), self.chance.choice(list(Borrowed))
            )
        )

    def _apply(self, plan):
        for item in self.cache.apply(plan).removed:
            for place in item.workspaces if plan.borrowed is Borrowed.FORCE else ():
                del self.workspaces[place]

    def step(self):
        steps = [self.checkout, self.release, self.force_push] * 2
        steps += [self.snapshot, self.maintain, self.maintain, self.pin, self.prune, self.remove]
        pinned = [entry.path for entry in self.cache.entries() if entry.url in self.pinned]
        self.chance.choice(steps)(self.chance.choice(self.repos))
        assert all(path.exists() for path in (*pinned, *self.leased.values()))
        for place in self.workspaces:
            assert_whole(place)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_no_borrower_breaks_and_no_pinned_or_leased_entry_goes(seed, make_repo, cache, checkout, tmp_path):
    repos = [make_repo(name) for name in ("acme/one", "acme/two")]
    for repo in repos:
        repo.tag("root")
        repo.commit(on="topic")
        repo.commit(on="refs/pull/1/head")
    machine = Machine(seed, repos, cache, checkout, tmp_path)
    for _ in range(70):
        machine.step()
    assert cache.stats().total.evictions > 0
