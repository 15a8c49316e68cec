"""Balanced truncation (Moore 1981) and singular perturbation (Liu and Anderson 1989).

In balanced states both Gramians are diag(hsv). With the first r of them,

    max |G - Gr| <= 2 (hsv[r] + hsv[r + 1] + ...)      (Enns 1984; Glover 1984).

Each variant supplies its own bases and values. Those that are invariant under
z = (1 + s) / (1 - s) reduce a discrete model as a continuous one.
"""

from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...analysis.frequency.misfit import Weighting
from ...numerics.equations.balancing import Balancing, balance, balance_stable, tail_bounds
from ...numerics.linalg.matrices import Array, norm2
from ...numerics.linalg.spectrum import distance_past_boundary
from ...realization.base.form import Prepared, Realization
from ...realization.base.wiring import add
from ...realization.frequency.evaluation import dc_gain
from ...realization.poles.stability import known_stability, surely_stable
from ...realization.standard.modal_split import Modes, Probes, split_modes
from ...realization.transform.discretisation import bilinear, from_bilinear
from ..framework.evidence import UNWEIGHTED, Allowance
from ..framework.reducer import Reduced, Reducer, widened

METHODS = "truncate", "matchdc"
# Singular values that agree to this fraction may be equal, and parting them may cost stability.
_TIE = 1e-7


class Truncation(Reducer):
    """A method whose error is at most twice the sum of the discarded `hsv`, plus `rounding`."""

    hsv: Array
    rounding: float = 0.0
    allowance: Allowance | None = None
    # Whether the values are those of the Hankel operator, and so bound the error from below too.
    hankel = False

    @abstractmethod
    def truncate(self, order: int) -> Realization:
        """The model with the first `order` balanced states."""

    def untruncated(self) -> Realization:
        """The model with all its balanced states, on which rounding is measured."""
        return self.truncate(self.highest)

    def bounds(self) -> Array:
        """The bound at each order, from zero."""
        return tail_bounds(self.hsv) + self.rounding

    def lower_bounds(self) -> Array | None:
        """The next singular value at each order, less its rounding."""
        return np.maximum(np.append(self.hsv, 0) - self.rounding, 0) if self.hankel else None

    def allow_for_rounding(
        self,
        full: Realization,
        probes: Probes,
        foreseen: float,
        gain: float | None = None,
        weighting: Weighting = UNWEIGHTED,
    ) -> None:
        """Set `rounding` from the untruncated model, whose `gain` is about the largest value."""
        largest = gain or self.hsv[np.isfinite(self.hsv)].max(initial=0)
        self.allowance = Allowance(full, self.untruncated, probes, foreseen, largest, weighting)
        self.rounding = self.allowance.usual

    def first_guess(self, tol: float) -> int:
        """The first order whose bound is small enough."""
        return int(np.count_nonzero(self.bounds() > tol))

    def reduce(self, order: int) -> Reduced:
        """The truncated model and its bound."""
        bound = float(self.bounds()[order])
        return self._bounded(self.truncate(order), bound, self.lower_bounds(), order)

    def _bounded(
        self, small: Realization, bound: float, least: Array | None, order: int
    ) -> Reduced:
        lower: Any = Reduced.lower_bound if least is None else float(least[order])
        kind, allowance = self.bound_on, self.allowance
        return Reduced(
            small, bound, bound=bound, bound_on=kind, lower_bound=lower, allowance=allowance
        )


class Unchanged(Truncation):
    """A model of delays alone, which has no state to drop."""

    name = "nothing to reduce"
    highest = 0

    def __init__(self, system: Realization) -> None:
        self._system, self.hsv = system, np.zeros(0)

    def truncate(self, order: int) -> Realization:
        """The model itself."""
        return self._system

    def reduce(self, order: int) -> Reduced:
        """The model itself, whose error needs no measuring."""
        return replace(super().reduce(order), measured=0.0)

    def model_is_stable(self) -> bool | None:
        """A stability test."""
        return known_stability(self._system)


def with_dc_gain(result: Reduced, gain: Array) -> Reduced:
    """A result `shifted` so that it has this DC gain."""
    return shifted(result, gain - dc_gain(result.system))


def shifted(result: Reduced, constant: Array) -> Reduced:
    """Add a constant to a result, and its size to the bound."""
    return widened(
        replace(result, system=add(result.system, Realization.gain(constant))),
        extra=norm2(constant),
    )


def padded(hsv: Array, n: int) -> Array:
    """One value for each of n states: those that were removed as non-minimal have the value 0."""
    return np.concatenate([hsv, np.zeros(max(n - len(hsv), 0))])


class BalancedPart:
    """A stable system in real Schur form, balanced: by its Gramians, unless told otherwise."""

    def __init__(self, part: Realization, balancing: Balancing | None = None) -> None:
        self.rounding = 0.0
        if balancing is None:
            balancing, self.rounding = balance_stable(part.A, part.B, part.C, part.discrete)
        self.hsv = balancing.hsv
        self.system = part.project(*balancing.bases(balancing.rank), biorthogonal=True)

    def cut(self, order: int, method: str) -> Realization:
        """The first `order` states. For 'matchdc' the others are held at their steady state."""
        return (
            residualised(self.system, order)
            if method == "matchdc"
            else self.system.only_states(np.arange(order))
        )

    def sound_order(self, order: int, method: str) -> int:
        """The highest order up to this one whose cut is stable."""
        return next(lower for lower in range(order, -1, -1) if self.is_sound(lower, method))

    def is_sound(self, order: int, method: str) -> bool:
        """Whether the cut is stable. Theory promises that unless it parts equal values."""
        if order in (0, self.system.n) or self.hsv[order] < (1 - _TIE) * self.hsv[order - 1]:
            return True
        size = np.linalg.norm(self.system.A, 1)
        if (
            method == "matchdc"
            and np.linalg.svd(_settling(self.system, order))[1][-1] < _TIE * size
        ):
            return False
        values = np.linalg.eigvals(self.cut(order, method).A)
        return bool((distance_past_boundary(values, self.system.discrete) < -_TIE * size).all())


def residualised(system: Realization, order: int) -> Realization:
    """The singular perturbation: the states after the first `order` are at their steady state."""
    A, B, C, D = system.A, system.B, system.C, system.D
    kept, rest = slice(order), slice(order, None)
    steady = np.linalg.solve(_settling(system, order), np.hstack([A[rest, kept], B[rest]]))
    matrix = np.block([[A[kept, kept], B[kept]], [C[:, kept], D]])
    matrix += np.vstack([A[kept, rest], C[:, rest]]) @ steady
    small = system.with_dynamics(
        matrix[kept, kept], matrix[kept, rest], matrix[rest, kept], matrix[rest, rest]
    )
    W, V = np.eye(system.n, order), np.vstack([np.eye(order), steady[:, kept]])
    return small.replace(origin=system.origin_through(W, V))


def _settling(system: Realization, order: int) -> Array:
    return system.discrete * np.eye(system.n - order) - system.A[order:, order:]


class PlainTruncation(Truncation):
    """Reduce the stable modes, and keep the others."""

    def __init__(self, system: Realization, modes: Modes, method: str) -> None:
        self.hankel = not system.fractional
        self._kept, self._method = modes.kept, method
        self.part = BalancedPart(modes.stable)
        self.name = "balanced truncation" if method == "truncate" else "singular perturbation"
        self.lowest, self.highest = self._kept.n, self._kept.n + self.part.system.n
        self.hsv = padded(np.append([np.inf] * self.lowest, self.part.hsv), system.n)
        foreseen = self.part.rounding + modes.unstable_rounding()
        self.allow_for_rounding(system, modes.probes, foreseen)

    def truncate(self, order: int) -> Realization:
        """The kept modes, and the first balanced states of the others."""
        return add(self._kept, self.part.cut(order - self.lowest, self._method))

    def untruncated(self) -> Realization:
        """The same. Balanced states need no other units."""
        copy = super().untruncated()
        return copy if self.lowest or copy.E is not None else Prepared.declared(copy)

    def reduce(self, order: int) -> Reduced:
        """The highest sound order up to `order`."""
        order = self.lowest + self.part.sound_order(order - self.lowest, self._method)
        return super().reduce(order)

    def model_is_stable(self) -> bool:
        """Whether the kept modes are stable too."""
        return surely_stable(self._kept)


class Truncations:
    """The balanced truncation and the singular perturbation of a plain system's stable part."""

    def __init__(self, system: Realization, keep_d: bool) -> None:
        self.system = split_modes(system, "hinf_reduce").stable.replace(D=system.D)
        modes = replace(split_modes(self.system, "hinf_reduce"), probes=Probes(np.zeros(0)))
        methods = ("truncate",) if keep_d else ("truncate", "matchdc")
        self.reducers = [PlainTruncation(self.system, modes, method) for method in methods]

    def at(self, order: int) -> list[Realization]:
        """Their stable results with at most so many states."""
        found = []
        for reducer in self.reducers:
            with suppress(np.linalg.LinAlgError):
                found.append(reducer.reduce(min(order, reducer.highest)).system)
        return list(filter(surely_stable, found))


class ContinuousTruncation(Truncation):
    """Reduce the stable modes in continuous time, and keep the others.

    `continuous` is the stable part with the feedthrough `D`. It starts out balanced and minimal,
    which makes the equations of a method smaller and better conditioned.
    """

    weighting = Weighting()

    def __init__(
        self, system: Realization, modes: Modes, D: Array, method: str = "truncate"
    ) -> None:
        self.full, self.modes, self.kept, self._D, self._method = (
            system,
            modes,
            modes.kept,
            D,
            method,
        )
        self.ordinary = ordinary = PlainTruncation(system, modes, "truncate")
        self.hsv, self.rounding, self.allowance = (
            ordinary.hsv,
            ordinary.rounding,
            ordinary.allowance,
        )
        self.lowest, self.highest = ordinary.lowest, ordinary.highest
        self.continuous, self._part = bilinear(ordinary.part.system.replace(D=D)), ordinary.part

    def rebalance(self, part: Realization, S: Array, R: Array) -> None:
        """From now on, truncate this form of `continuous` by the Gramians S S' and R R'."""
        self._part = BalancedPart(part, balance(S, R))
        self.highest = self.kept.n + self._part.system.n
        self.hsv = padded(np.append([np.inf] * self.kept.n, self._part.hsv), self.full.n)

    def cut(self, order: int) -> Realization:
        """The continuous stable part with at most so many states."""
        if self.continuous.n == 0:
            return self.continuous
        return self._part.cut(self._part.sound_order(order, self._method), self._method)

    def truncate(self, order: int) -> Realization:
        """The kept modes and the cut, in the model's timebase."""
        return self.completed(self.cut(order - self.kept.n))

    def completed(self, part: Realization) -> Realization:
        """The same for any reduction of `continuous`."""
        small = from_bilinear(part, self.full.dt)
        return add(self.kept, small.replace(D=small.D - self._D))

    def bound_of(self, small: Realization) -> float:
        """The bound on the error of a result."""
        return float(self.bounds()[small.n])

    def reduce(self, order: int) -> Reduced:
        """The truncation and its bound."""
        bound = self.bound_of(small := self.truncate(order))
        return self._bounded(small, bound, self.ordinary.lower_bounds(), small.n)

    def model_is_stable(self) -> bool:
        """Whether the kept modes are stable too."""
        return self.ordinary.model_is_stable()
