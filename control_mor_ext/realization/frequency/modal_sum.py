"""The transfer function as a sum over the modes, for models that are swept many times."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ... import limits
from ...numerics.linalg.linear_systems import chunks, solve_stack
from ...numerics.linalg.matrices import Array, gains
from ...numerics.linalg.spectral.spectrum import distance_past_boundary
from ..base.form import Realization, remembered
from .evaluation import SHARP, evaluate, on_resonance, response

# By default the sum is used if it matches direct solves to this fraction of the gain.
_AGREES = 1e-13
# Near a mode that is damped less than this, closing the delays subtracts large numbers.
_UNDAMPED = 1e-6


class ModalForm:
    """The eigenvalues and eigenvectors of a dense system without E, with its delays cut open."""

    def __init__(self, system: Realization) -> None:
        self._system, self._delay_free = system, system.delay_free_part()
        self.values, self.vectors = np.linalg.eig(system.A)
        self.B = solve_stack(self.vectors[None], self._delay_free.B[None])[0]
        self.C = self._delay_free.C @ self.vectors

    def __call__(self, s: Array) -> Array:
        """G at the points s."""
        system, (p, m), D = self._system, self._system.D.shape, self._delay_free.D
        residues, z = (
            (self.C.T[:, :, None] * self.B[:, None]).reshape(system.n, -1),
            system.variable(s),
        )
        with np.errstate(all="ignore"):
            sums = [
                1 / (z[part, None] - self.values) @ residues for part in chunks(len(z), system.n)
            ]
            M = np.concatenate(sums or [residues[:0]]).reshape(len(z), *D.shape) + D
            if system.k == 0:
                return M
            theta = system.delay_factors(s, system.delays)[:, :, None]
            w = solve_stack(np.eye(system.k) - theta * M[:, p:, m:], theta * M[:, p:, :m])
            return M[:, :p, :m] + M[:, :p, m:] @ w

    @cached_property
    def inaccuracy(self) -> float:
        """The distance from direct solves among the modes, as a fraction of the gain there."""
        system, values = self._system, self.values
        if (
            system.k
            and (
                np.abs(distance_past_boundary(values, system.discrete))
                <= _UNDAMPED * np.abs(values)
            ).any()
        ):
            return np.inf
        modes = np.log(values[values != 0] + 0j) / system.period if system.discrete else values
        rates = np.append(0, np.abs(modes) ** (1 / system.power))
        probes = system.points(np.minimum(np.quantile(rates, np.linspace(0, 1, 6)), system.nyquist))
        if not system.discrete:  # on a sharp resonance, a direct solve is no more exact
            probes += SHARP * np.abs(probes) * on_resonance(system.variable(probes), values, False)
        with np.errstate(all="ignore"):
            exact = evaluate(system, probes)
            fraction = gains(self(probes) - exact).max() / gains(exact).max()
        return float(fraction) if fraction < np.inf else np.inf


@remembered
def modal_form(system: Realization) -> ModalForm:
    """That of a dense system of one order, without E."""
    return ModalForm(system)


def suits_modal_form(system: Realization) -> bool:
    """Whether a system has one, and is swept faster by it."""
    standard = system.E is None and not (system.mixed or system.sparse)
    return standard and system.n > limits.SOLVED_POINTWISE and system.k <= system.n / 4


def modal_response(system: Realization, accuracy: float = _AGREES) -> Callable[[Array], Array]:
    """`response` for many calls: a sum over the modes, where that is as exact and is faster."""
    if suits_modal_form(system) and (form := modal_form(system)).inaccuracy <= accuracy:
        return lambda omega: form(system.points(omega))
    return lambda omega: response(system, omega)
