"""Truncation of a stable plain system by weighted Gramians, or by limited ones."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy.linalg as la

from ...analysis.frequency.measured_error import WeightedError
from ...analysis.frequency.misfit import Weighting, weighted_peak
from ...numerics.equations.balancing import Balancing, balance, balance_stable
from ...numerics.linalg.matrices import Array, compact_factor, norm2
from ...pickling import Picklable
from ...realization.base.form import Band, Realization
from ...realization.base.wiring import add, cascade
from ...realization.frequency.evaluation import modal_response
from ...realization.frequency.gramian_factors import Limits, plain_factor, schur_dual
from ...realization.poles.stability import surely_stable
from ...realization.standard.modal_split import Modes, in_schur_form
from ...realization.transform.arithmetic import negated
from ..framework.reducer import Reduced, Reducer
from .truncation import BalancedPart, residualised

# The fractions of the ordinary Gramians' factors that are tried, to win stability back.
_FRACTIONS = np.geomspace(1e-7, 10, 9)


class WeightedTruncation(Reducer):
    """Enns' method for plain weights; Gawronski and Juang's for bands and for `times`.

    It reduces the stable modes. Unless `must_measure`, the error is found only on demand.
    """

    why_fewer = "gives no stable model"

    def __init__(
        self,
        modes: Modes,
        method: str,
        weighting: Weighting,
        times: tuple[Band, ...] = (),
        must_measure: bool = False,
    ) -> None:
        self._system = system = modes.stable
        self._reference, self._method, self._must_measure = modes.reference, method, must_measure
        self._weighting, self._limits = weighting, Limits(weighting.bands, times)
        kinds = {
            "frequency-weighted": weighting.systems,
            "frequency-limited": weighting.band,
            "time-limited": times,
        }
        action = "balanced truncation" if method == "truncate" else "singular perturbation"
        self.name = f"{', '.join(kind for kind, used in kinds.items() if used)} {action}"
        after = weighting.output and weighting.output.dual()
        self._S = _driven_factor(system, weighting.input, self._limits)
        self._R = _driven_factor(schur_dual(system), after, self._limits)[::-1]
        self._balancing, self._blend = balance(self._S, self._R), cache(self._blended)
        self.hsv, self.highest = self._balancing.hsv, self._balancing.rank

    def first_guess(self, tol: float) -> int:
        """The first order whose next value is below `tol`."""
        return int((self._balancing.hsv > tol).sum())

    def projected(self, order: int) -> Realization:
        """The truncation by the Gramians as they are, which may be unstable."""
        return _cut(self._system, self._balancing, order, self._method)

    def reduce(self, order: int) -> Reduced:
        """The truncation or, if that is not stable, the best stable one by blended Gramians."""
        method = None
        try:
            stable = surely_stable(small := self.projected(order))
        except np.linalg.LinAlgError:
            stable = False
        if not stable:
            small = min(self._stable_variants(order), key=self._miss)
            method = f"{self.name}, with a fraction of the ordinary Gramians to keep stability"
        pair = self._reference, small.untraced()
        result = Reduced(small, np.inf, method, measured=WeightedError(*pair, self._weighting))
        if self._limits.times:
            result = replace(result, cost=CostOverTime(*pair, self._weighting, self._limits))
        if not self._must_measure:
            return result
        miss = self._miss(small)
        if self._limits.times:
            return replace(result, error=miss, cost=miss**2)
        return result.with_error(miss)

    @cached_property
    def _ordinary(self) -> tuple[BalancedPart, Array, Array]:
        """The minimal balanced system, and the two factors in its states."""
        system = self._system
        balancing = balance_stable(system.A, system.B, system.C, system.discrete)[0]
        W, V = balancing.bases(balancing.rank)
        return (
            BalancedPart(system, balancing),
            compact_factor(W.T @ self._S),
            compact_factor(V.T @ self._R),
        )

    def _blended(self, fraction: float) -> Balancing:
        part, *factors = self._ordinary
        whole = fraction * np.diag(np.sqrt(part.hsv[: part.system.n] / part.hsv[0]))
        S, R = (compact_factor(np.hstack([M, norm2(M) * whole])) for M in factors)
        return balance(S, R)

    def _stable_variants(self, order: int) -> list[Realization]:
        """They end with the ordinary truncation, which is stable."""
        part, found = self._ordinary[0], []
        for fraction in _FRACTIONS if part.system.n else ():
            with suppress(np.linalg.LinAlgError):
                found.append(_cut(part.system, self._blend(fraction), order, self._method))
        ordinary = part.cut(part.sound_order(min(order, part.system.n), self._method), self._method)
        return [*filter(surely_stable, found), ordinary]

    def _miss(self, small: Realization) -> float:
        """The weighted peak error; over a horizon, the norm of the error's impulse response."""
        full, weighting = self._ordinary[0].system, self._weighting
        if not self._limits.times:
            return weighted_peak(full, small, weighting, modal_response(full))
        return float(np.sqrt(CostOverTime(full, small, weighting, self._limits)()))

    def model_is_stable(self) -> bool:
        """Only the stable part gets here."""
        return True


@dataclass(frozen=True)
class CostOverTime(Picklable):
    """The energy of the error's impulse response over a horizon."""

    full: Realization
    small: Realization
    weighting: Weighting
    limits: Limits

    def __call__(self) -> float:
        """Measure it."""
        error, weighting = add(self.full, negated(self.small)), self.weighting
        error = cascade(weighting.input, error) if weighting.input else error
        error = in_schur_form(cascade(error, weighting.output) if weighting.output else error)
        first = error.D * (error.discrete and self.limits.times[0][0] == 0)
        return float(np.sum(np.hstack([error.C @ plain_factor(error, self.limits), first]) ** 2))


def _driven_factor(system: Realization, weight: Realization | None, limits: Limits) -> Array:
    """A factor of the Gramian of a system's own states, when a weight drives it."""
    if weight is None:
        return plain_factor(system, limits)
    weight = in_schur_form(weight)
    A = np.block([[system.A, system.B @ weight.C], [np.zeros((weight.n, system.n)), weight.A]])
    B = np.vstack([system.B @ weight.D, weight.B])
    return plain_factor(system.with_dynamics(A, B, B.T[:0], B[:0]), limits)[: system.n]


def _cut(system: Realization, balancing: Balancing, order: int, method: str) -> Realization:
    W, V = balancing.bases(order := min(order, balancing.rank))
    if method == "truncate":
        return system.project(W, V, biorthogonal=True)
    # All other states settle, also those that the Gramians do not see.
    rest = la.qr(W)[0][:, order:] if order else np.eye(system.n)
    duals = rest - W @ (V.T @ rest)
    return residualised(system.project(np.hstack([W, duals]), np.hstack([V, rest]), True), order)
