"""The seeds of the random tests."""

import os

import pytest


def seeds(count):
    """`make test` runs the first, and `make test-slow` the rest. `DIFFERENTIAL_SEEDS` changes how many."""
    count = int(os.environ.get("DIFFERENTIAL_SEEDS", count))
    return [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, count))]
