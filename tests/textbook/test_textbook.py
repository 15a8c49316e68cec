"""Some seeds of the textbook models. `python -m textbook` runs any number of them."""

from pathlib import Path

import numpy as np
import pytest

from control_mor_ext.models.structured import StructuredStateSpace

from . import checks
from .checks import CHECKS, run
from .models import textbook
from .oracle import Oracle
from .refusals import REFUSALS

# Each of these shows a kind of fault that the first seeds do not.
TELLING = [52, 61, 92, 139, 202, 311, 325, 366, 382, 395, 525, 583, 711]
LATER = [59, 145, 897, 1334, 1516, 1780, 2906, 2951, 3368, 3753, 4254, 4716, 2075, 4911]
LATER += [2988, 5533, 7443, 2348, 2365, 1062, 4326, 4468]
SEEDS_OF_CHECK = {
    "response": [3046],
    "norms": [2763, 4063, 4739, 4798, 7306, 2182, 20091],
    "bandwidth": [511, 2964],
    "margins": [1131, 3796],
    "loop_verdicts": [787, 1913, 3349, 322, 5228],
    "time_responses": [1155, 2716, 314, 61, 176],
    "final_value": [2540, 551, 3968, 4469, 4680],
    "sampling": [95, 376, 2755],
    "equivalents": [194, 45, 4014, 4945, 5792],
    "reductions": [41, 72, 649, 872, 175, 1854, 2276, 2560, 4250, 5626, 1507, 2343],
    "classical_reductions": [399, 1598, 3867, 5349],
}
SINGLE_CHECKS = [(seed, name) for name, seeds in SEEDS_OF_CHECK.items() for seed in seeds]
FURTHER = [pytest.param(seed, marks=pytest.mark.slow) for seed in [*LATER, 1109, 1903, 3076, 3976]]


@pytest.mark.parametrize("seed", [*range(12, 15), *TELLING, *FURTHER])
def test_every_function_agrees_with_the_formula(seed):
    run_every_check(textbook(seed, "plain"), seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200))
def test_consecutive_seeds_in_every_form(seed):
    run_every_check(textbook(seed), seed)


def run_every_check(model, seed):
    oracle = Oracle(model)
    for check in CHECKS:
        run(check, model, oracle, seed)


@pytest.mark.parametrize(("seed", "check"), SINGLE_CHECKS)
def test_one_function_on_a_hard_model(seed, check):
    model = textbook(seed)
    run(getattr(checks, check), model, Oracle(model), seed)


def test_the_manual_lists_each_refusal():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    assert [words for words in REFUSALS if f'"{words}"' not in page] == []


@pytest.mark.parametrize("seed", range(12, 15))
def test_an_empty_list_of_roots_does_not_pass(seed, monkeypatch):
    model = textbook(seed, "plain")
    monkeypatch.setattr(StructuredStateSpace, "poles", lambda self: np.zeros(0, complex))
    with pytest.raises(AssertionError):
        run(checks.roots, model, Oracle(model), seed)
