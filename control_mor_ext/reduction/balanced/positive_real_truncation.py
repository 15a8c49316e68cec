"""Positive-real balancing, and the test of passivity: Desai and Pal (1984); Ober (1991)."""

from contextlib import suppress

import numpy as np

from ...errors import ReductionError
from ...numerics.equations.balancing import tail_bounds
from ...numerics.equations.positive_real import PositiveReal
from ...numerics.linalg.matrices import Array, gains, symmetric
from ...numerics.linalg.slicot import ResidualError, linf_norm
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import evaluate, response
from ...realization.frequency.sweeps import natural_band, pole_break_points, sweep
from ...realization.standard.modal_split import Modes, in_schur_form, split_modes
from .truncation import ContinuousTruncation

# A dissipation below this fraction of the gain is none.
_NO_LOSS = 1e-9
# A lossless mode is tested this fraction of its frequency away from its pole.
_BESIDE = 1e-5
# A resistance of so many times the deepest dip on the grid also fills those between its points.
_SPARE = 1.2
_REMEDY = "use balred or relative_balred, which need no passivity"
# The peak gain is taken from a truncation of this order, plus its bound.
_GAIN_ORDER, _NORM_TOLERANCE = 60, 1e-6
# The equations need some loss at every frequency. As fractions of the gain, these are tried.
_RESISTANCES = 1e-8, 1e-7, 1e-6, 1e-5, 1e-4


def _dissipation(values: Array) -> Array:
    """The smallest eigenvalue of the Hermitian part of each matrix."""
    return np.linalg.eigvalsh(values + values.conj().mT)[:, 0] / 2


def lossless_feedthrough(modes: Modes) -> Array:
    """The feedthrough that the stable part has, if the other modes are to be lossless."""
    (p, m), fixed = modes.fixed.D.shape, modes.fixed
    if p != m:
        raise ReductionError(
            f"a passive model is square, but this one has {p} outputs and {m} inputs; {_REMEDY}"
        )
    if modes.unstable.n:
        raise ReductionError(f"the model is not passive, because it is unstable; {_REMEDY}")
    if fixed.n == 0:
        return fixed.D
    low, high = natural_band(fixed, 1)
    low = max(low, _BESIDE * high * fixed.discrete)  # rounding may have moved a pole off z = 1
    on_axis = response(fixed, np.geomspace(1.0123 * low, 0.987 * high, 7))
    constant = symmetric(on_axis[np.argmin(gains(on_axis))].real)
    constant[np.abs(constant) < _NO_LOSS * gains(on_axis).min()] = 0  # rounding of the reactance
    lossless = on_axis - constant
    # Just outside a pole, the response is its residue, which must be positive.
    rates = np.concatenate(
        [[0, 1e3 * high * (not fixed.discrete)], np.abs(pole_break_points(fixed).imag)]
    )
    s = 1j * rates + _BESIDE * np.maximum(rates, low)
    s = np.append(s, np.abs(s[1]))
    outside = evaluate(fixed, np.exp(s * fixed.period) if fixed.discrete else s) - constant
    if (gains(lossless + lossless.conj().mT) > 1e3 * _NO_LOSS * gains(on_axis)).any() or (
        _dissipation(outside) < -1e3 * _NO_LOSS * gains(outside)
    ).any():
        raise ReductionError(
            "the model is not passive: a pole on the stability boundary, or a derivative, is "
            f"repeated or has a residue that is not positive; {_REMEDY}"
        )
    return constant


def require_passive(stable: Realization, slack: float) -> None:
    """Refuse a stable system whose response gives energy, by more than `slack`."""
    omega, values = sweep(stable)
    if not stable.discrete:
        omega, values = np.append(np.inf, omega), np.concatenate([stable.D[None], values])
    least, peak = _dissipation(values), gains(values).max()
    if least.min() < -_NO_LOSS * peak - slack:
        resistance = f"{-_SPARE * least.min():.3g}"
        resistance += f" * np.eye({len(stable.D)})" * (len(stable.D) > 1)
        raise ReductionError(
            "the model is not passive: the Hermitian part of its response falls to "
            f"{least.min():.3g} at {omega[least.argmin()]:.4g} rad/s, which is "
            f"{-100 * least.min() / peak:.2g}% of its peak gain; reduce sys + {resistance}, which "
            f"is passive, or {_REMEDY}"
        )


class PositiveRealTruncation(ContinuousTruncation):
    """Balance the smallest solutions of the two Riccati equations of the positive-real lemma.

    This is bounded-real truncation of (r - G) / (r + G) for every r > 0, whose error is at most
    twice the sum of the values (Opdenacker and Jonckheere). The best r gives the bound on G - Gr.
    """

    name = "positive-real balanced truncation"

    def __init__(self, system: Realization, slack: float = 0.0) -> None:
        """The system may miss passivity by about `slack`, if that is how well it is known."""
        modes = split_modes(system, "passive_balred")
        super().__init__(system, modes, lossless_feedthrough(modes))
        part, few = in_schur_form(self.continuous), min(_GAIN_ORDER, self.continuous.n)
        rest = tail_bounds(self.ordinary.part.hsv)[
            few := self.ordinary.part.sound_order(few, "truncate")
        ]
        self._gain = _peak(self.continuous.only_states(np.arange(few))) + rest
        self.resistance = 0.0
        if not self._balances(part):
            require_passive(self.ordinary.part.system.replace(D=self._D), 10 * slack)
            self._add_resistance(part, 10 * slack)
        foreseen = max(self.rounding, self._gain) * bool(part.n)
        self.allow_for_rounding(system, modes.probes, foreseen, self._gain)

    def _balances(self, part: Realization) -> bool:
        with suppress(np.linalg.LinAlgError, ResidualError):
            root = np.linalg.cholesky(part.D + part.D.T)
            if part.n:
                B, C = np.linalg.solve(root, part.B.T).T, np.linalg.solve(root, part.C)
                solution = PositiveReal.solve(part.A, B, C)
                self.rebalance(part, solution.dual_factor(), solution.R)
            return True
        return False

    def _add_resistance(self, part: Realization, least: float) -> None:
        """The result keeps it, so that it is passive whatever rounding did."""
        for resistance in least + self._gain * np.array(_RESISTANCES):
            if part.n == 0 or self._balances(
                part.replace(D=part.D + resistance * np.eye(len(part.D)), origin=part.origin)
            ):
                self.resistance = float(resistance) * bool(part.n)
                self._gain += self.resistance
                return
        raise np.linalg.LinAlgError("the positive-real equations have no solution")

    def in_energy_coordinates(self) -> Realization:
        """The whole stable part, in states whose squared length is a stored energy."""
        part = self.cut(self.highest - self.kept.n)
        roots = np.sqrt(self._part.hsv[: part.n])
        return part.rescaled(roots, 1 / roots).stored(sparse=True)

    def bounds(self) -> Array:
        """About the bound at each order: that for a result with the gain of the model."""
        return 2 * self._gain * tail_bounds(self.hsv) + self.rounding + self.resistance

    def bound_of(self, small: Realization) -> float:
        """The bound, with the gain of the result."""
        factor = (np.sqrt(self._gain) + np.sqrt(_peak(self.cut(small.n - self.kept.n)))) ** 2
        return float(factor * self.hsv[small.n :].sum() + self.rounding + self.resistance)


def _peak(system: Realization) -> float:
    return (1 + 2 * _NORM_TOLERANCE) * linf_norm(
        system.A, system.B, system.C, system.D, False, _NORM_TOLERANCE
    )
