"""A seeded share of the textbook models. `python -m textbook` runs any number of them."""

import pytest

from .checks import CHECKS, run
from .models import textbook
from .oracle import Oracle

# Each of these shows a kind of fault that the first seeds do not.
TELLING = [52, 61, 92, 139, 202, 311, 325, 366, 382, 395, 525, 583, 711]
LATER = [59, 145, 897, 1334, 1516, 1780, 2906, 2951, 3368, 3753, 4254, 4716, 2075, 4911]
LATER += [2348, 2365, 1062, 4326, 4468]
FURTHER = [
    pytest.param(seed, marks=pytest.mark.slow)
    for seed in [*range(15, 30), *LATER, 1903, 3076, 3976]
]


@pytest.mark.parametrize("seed", [*range(12, 15), *TELLING, *FURTHER])
def test_every_function_agrees_with_the_formula(seed):
    model = textbook(seed, "plain")
    oracle = Oracle(model)
    for check in CHECKS:
        run(check, model, oracle, seed)
