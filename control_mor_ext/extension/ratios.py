"""The transfer function of a discrete model with delays, with no noise for its exact zeros."""

from typing import Any

import control as ct
import numpy as np

from ..models.input.convert import realize
from ..models.structured import wrap
from ..numerics.linalg.matrices import Array
from ..realization.base.dead_time import dead_time
from ..realization.rational.approximation import rational
from ..realization.transform.entries import entries


def discrete_ratio(sys: Any) -> ct.TransferFunction:
    """Converted with its delays as states, each of them would add a false zero."""
    p, m = sys.shape
    ratios = [[_ratio(sys, i, j) for j in range(m)] for i in range(p)]
    top, bottom = ([[ratio[side] for ratio in row] for row in ratios] for side in (0, 1))
    return ct.TransferFunction(top, bottom, sys.dt)


def _ratio(sys: Any, row: int, column: int) -> tuple[Array, Array]:
    split = dead_time(entries(realize(sys), [row], [column]))
    core = rational(split.core.with_delays_in_use(), None, None)
    found = ct.tf(wrap(core))
    top, bottom = found.num[0][0], found.den[0][0]
    # Each Markov parameter that is zero takes one degree off the numerator.
    x, markov, length = core.B, core.D, len(bottom)
    while length > 1 and not markov.any():
        x, markov, length = core.A @ x, core.C @ x, length - 1
    return top[-length:], np.pad(bottom, (0, int(split.inputs[0] + split.outputs[0])))
