"""Some seeds of the networks. `python -m networks` runs any number of them."""

import pytest

from .checks import check

FURTHER = [pytest.param(seed, marks=pytest.mark.slow) for seed in [*range(4, 200), 212, 425, 1288]]


@pytest.mark.parametrize("seed", [*range(4), *FURTHER])
def test_every_answer_agrees_with_the_equation_of_one_stage(seed):
    check(seed)
