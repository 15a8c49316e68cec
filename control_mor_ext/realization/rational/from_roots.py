"""A SISO system from its zeros, poles and gain, as a chain of small sections."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.functions.approximants import companion
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.scaling.equilibration import power_of_two
from ..base.derivatives import polynomial, with_derivatives
from ..base.form import Realization
from ..base.wiring import cascade
from ..standard.scaling import scaling_of

# Two roots are conjugates, and one root is real, to within this fraction.
_CONJUGATE = 1e-9
_TINY = 1e-16


@dataclass(eq=False)
class _Section:
    """A few poles, and no more zeros."""

    zeros: list[complex]
    poles: list[complex]

    @property
    def room(self) -> int:
        return len(self.poles) - len(self.zeros)

    @cached_property
    def loss(self) -> float:
        """The digits that cancel in its output at low frequency."""
        top, bottom = (np.log10(np.abs(roots) + _TINY).sum() for roots in (self.zeros, self.poles))
        return max(bottom - top, 0)


def from_roots(zeros: Array, poles: Array, gain: float, discrete: bool) -> Realization:
    """One long polynomial would lose the roots. A is block triangular, so it keeps them too."""
    if gain == 0:
        return Realization.gain(np.zeros((1, 1)))
    dc, n = 1.0 * discrete, len(poles)
    sections, spare = _sections(zeros - dc, poles - dc)
    A, B, C, D, end = np.zeros((n, n)), np.zeros((n, 1)), np.zeros((1, n)), 1.0, n
    for section in _in_order(sections):  # the signal runs from the last state to the first
        a, b, c, d = _section(np.array(section.zeros), np.array(section.poles))
        own = slice(end := end - len(a), end + len(a))
        A[own] = b @ C
        A[own, own], B[own], C, D = a, b * D, d * C, d * D
        C[:, own] = c
    chain = Realization.of(A + dc * np.eye(n), B, gain * C, np.full((1, 1), gain * D), dt=None)
    chain = chain.rescaled(*scaling_of(chain))
    if not spare:
        return chain
    constant, *polynomial_part = np.poly(np.add(spare, dc)).real[::-1].reshape(-1, 1, 1)
    return cascade(chain, with_derivatives(Realization.gain(constant), polynomial(polynomial_part)))


def _factors(roots: Array) -> list[list[complex]]:
    """The conjugate pairs, and each real root by itself, in rising size."""
    real = np.abs(roots.imag) <= _CONJUGATE * np.abs(roots)
    upper, lower = (roots[~real & (sign * roots.imag > 0)] for sign in (1, -1))
    distances = np.abs(upper[:, None] - lower.conj()).min(axis=1, initial=np.inf)
    if len(upper) != len(lower) or (distances > _CONJUGATE * np.abs(upper)).any():
        raise ValueError("a complex root has no conjugate; only real models are supported")
    factors = [[root, root.conjugate()] for root in upper] + [[root] for root in roots[real].real]
    return sorted(factors, key=lambda factor: abs(factor[0]))


def _sections(zeros: Array, poles: Array) -> tuple[list[_Section], list[complex]]:
    """Each zero joins poles that have room for it. Those that find none are spare.

    A zero below its pole makes the output a small difference, so the nearest pole under it is best.
    """
    sections = [_Section([], own) for own in _factors(poles)]
    spare: list[complex] = []
    for zero in _factors(zeros):
        size = abs(zero[0])
        free = [one for one in sections if one.room]
        free.sort(key=lambda one: (abs(one.poles[0]) > size, abs(abs(one.poles[0]) - size)))
        halves = [one for one in free if one.room < len(zero)][:2]
        hosts = [one for one in free if one.room >= len(zero) or one in halves[1:]]
        if not hosts:
            spare += zero
            continue
        if hosts[0] in halves:  # two sections join to take a pair
            sections.remove(halves[0])
            hosts[0].poles += halves[0].poles
            hosts[0].zeros += halves[0].zeros
        hosts[0].zeros += zero
    return sections, spare


def _in_order(sections: list[_Section]) -> list[_Section]:
    """Losses multiply along a run of sections with a feedthrough, so the others part the runs."""
    ends = [one for one in sections if one.room]
    through = sorted((one for one in sections if not one.room), key=lambda one: -one.loss)
    runs: list[list[_Section]] = [[] for _ in range(len(ends) + 1)]
    for section in through:
        min(runs, key=lambda run: sum(one.loss for one in run)).append(section)
    return [one for i, run in enumerate(runs) for one in run + ends[i : i + 1]]


def _section(zeros: Array, poles: Array) -> tuple[Array, Array, Array, float]:
    """Counted from one of its poles, so that those near z = 1 keep their digits."""
    centre = poles.real[np.argmin(np.abs(poles))]
    top, bottom = (np.atleast_1d(np.poly(roots - centre)).real for roots in (zeros, poles))
    A, B, C, D = companion([np.pad(top, (len(bottom) - len(top), 0))], bottom)
    units = power_of_two(np.abs(poles - centre).max()) ** -np.arange(len(A))
    return (
        A * units / units[:, None] + centre * np.eye(len(A)),
        B / units[:, None],
        C * units,
        D.item(),
    )
