"""The transfer function as a sum over the modes, for models that are swept many times."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ... import limits
from ...numerics.linalg.linear_systems import chunks, solve_stack
from ...numerics.linalg.matrices import Array, gains
from ...numerics.linalg.spectral.spectrum import excess
from ..base.form import Realization, remembered
from .evaluation import evaluate, response

# By default the sum is used if it matches direct solves to this share of the gain.
_AGREES = 1e-13
# Near a mode that is damped less than this, closing the delays subtracts large numbers.
_UNDAMPED = 1e-6


class ModalForm:
    """The eigenvalues and eigenvectors of a dense system without E, with its delays cut open."""

    def __init__(self, real: Realization) -> None:
        self._real, self._opened = real, real.opened()
        self.values, self.vectors = np.linalg.eig(real.A)
        self.B = solve_stack(self.vectors[None], self._opened.B[None])[0]
        self.C = self._opened.C @ self.vectors

    def __call__(self, s: Array) -> Array:
        """G at the points s."""
        real, (p, m), D = self._real, self._real.D.shape, self._opened.D
        residues, z = (self.C.T[:, :, None] * self.B[:, None]).reshape(real.n, -1), real.variable(s)
        with np.errstate(all="ignore"):
            sums = [1 / (z[part, None] - self.values) @ residues for part in chunks(len(z), real.n)]
            M = np.concatenate(sums or [residues[:0]]).reshape(len(z), *D.shape) + D
            if real.k == 0:
                return M
            theta = real.delay_factors(s, real.lags)[:, :, None]
            w = solve_stack(np.eye(real.k) - theta * M[:, p:, m:], theta * M[:, p:, :m])
            return M[:, :p, :m] + M[:, :p, m:] @ w

    @cached_property
    def inaccuracy(self) -> float:
        """The distance from direct solves among the modes, as a share of the gain there."""
        real, values = self._real, self.values
        if real.k and (np.abs(excess(values, real.discrete)) <= _UNDAMPED * np.abs(values)).any():
            return np.inf
        modes = np.log(values[values != 0] + 0j) / real.period if real.discrete else values
        rates = np.append(0, np.abs(modes) ** (1 / real.power))
        probes = real.points(np.minimum(np.quantile(rates, np.linspace(0, 1, 6)), real.nyquist))
        with np.errstate(all="ignore"):
            exact = evaluate(real, probes)
            share = gains(self(probes) - exact).max() / gains(exact).max()
        return float(share) if share < np.inf else np.inf


@remembered
def modal_form(real: Realization) -> ModalForm:
    """That of a dense system of one order, without E."""
    return ModalForm(real)


def suits_modal_form(real: Realization) -> bool:
    """Whether a system has one, and is swept faster by it."""
    standard = real.E is None and not (real.mixed or real.sparse)
    return standard and real.n > limits.SOLVED_POINTWISE and real.k <= real.n / 4


def modal_response(real: Realization) -> Callable[[Array], Array]:
    """`response` for many calls: a sum over the modes, where that is as exact and is faster."""
    if suits_modal_form(real) and (form := modal_form(real)).inaccuracy <= _AGREES:
        return lambda omega: form(real.points(omega))
    return lambda omega: response(real, omega)
