"""The nu-gap between two models, and the margin that it is compared with (Vinnicombe, 1993)."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import ReductionError, UnsupportedError
from ..models.input import checks
from ..models.input.checks import Operand, System
from ..models.input.convert import operand, realize
from ..numerics.linalg.matrices import Array, block_diagonal, gains
from ..pickling import Picklable
from ..realization.base.dead_time import dead_time
from ..realization.base.form import Realization
from ..realization.base.wiring import close, side_by_side
from ..realization.frequency.evaluation import evaluate
from ..realization.frequency.sweeps import natural_band, peaks, refine
from ..realization.hidden.minimal import minimal
from ..realization.large.nearest_poles import any_stability
from ..realization.poles.count import count_beyond
from ..realization.poles.parts import parts
from ..realization.poles.stability import boundary_frequencies, stable
from ..realization.standard.simplify import simplified
from ..realization.transform.arithmetic import to_every_signal, well_posed
from .error_bound import checked_pair
from .frequency.frequency_scan import Scan, swept_form
from .frequency.norms import peak_gain
from .guard import guarded

# Poles on the boundary are passed at these fractions of the slowest other one, in turn.
_SHIFTS = 1e-6, 1e-4, 1e-2
# A gain may cross one far from any pole or zero, so the sweep goes on for so many decades.
_DECADES = 12
# A distance this near to one is one.
_APART = 1e-9


def nu_gap(sys1: System, sys2: System) -> float:
    """Vinnicombe's distance between two models, from 0 to 1.

    It is small if the two behave alike in closed loop, also where one is stable and the other is
    not. A controller C that stabilises `sys1` stabilises `sys2` too if
    ``nu_gap(sys1, sys2) < ncf_margin(sys1, C)``.

    Parameters
    ----------
    sys1, sys2 : system
        Models of any class, with the same numbers of inputs and outputs and the same timebase.

    Returns
    -------
    float
        The peak of the chordal distance, from an adaptive sweep; 1 if the winding condition fails.

    Raises
    ------
    ValueError
        If the models do not fit each other.
    StructureError
        If a model has no end of unstable roots, or they cannot be counted.

    Examples
    --------
    >>> round(mor.nu_gap(ct.tf(1, [1, -0.001]), ct.tf(1, [1, 0.001])), 4)
    0.002
    >>> round(mor.nu_gap(mor.exp(-0.1 * mor.s) / mor.s, mor.exp(-0.2 * mor.s) / mor.s), 3)
    0.096
    """
    return _gap_between(*checked_pair(sys1, sys2, "sys1", "sys2"))


@dataclass(frozen=True, eq=False)
class Gap(Picklable):
    """The nu-gap of a reduction, which is found on demand."""

    full: Realization
    small: Realization

    def __call__(self) -> float | None:
        """Measure it; None if the unstable roots cannot be counted."""
        with suppress(UnsupportedError, ReductionError):
            return _gap_between(self.full, self.small)
        return None


def _gap_between(first: Realization, second: Realization) -> float:
    """The nu-gap of two realizations."""
    with guarded():
        one, other = (Scan(swept_form(system)) for system in (first, second))

        def distance(omega: Array) -> Array:
            return _chordal(one(omega), other(omega))

        omega, values = refine(distance, _grid(one, other), budget=20_000)
        gap = float(peaks(distance, omega, values, rounds=10)[1][0])
        return gap if gap < 1 - _APART and _winds_alike(one.system, other.system, omega) else 1.0


def _grid(one: Scan, other: Scan) -> Array:
    """Frequencies that resolve both models, and follow the ripple until the gains are small."""
    grid = np.union1d(*(scan.sweep(lambda top: min(top, 1) / 30)[0] for scan in (one, other)))
    low, high, steps = grid[grid > 0][0], grid[-1], np.logspace(0, _DECADES, 4 * _DECADES + 1)
    # Round a pole on the boundary, the gain crosses one as near to it as the residue is small.
    poles = np.concatenate([_poles_on_the_axis(scan.system) for scan in (one, other)])
    near = np.outer(poles, 1 + np.append(-1 / steps[2:-8], 1 / steps[2:-8]))
    grid = np.unique(np.concatenate([grid, low / steps, high * steps, near.ravel()]))
    return np.asarray(grid[grid <= one.system.nyquist])


def _poles_on_the_axis(system: Realization) -> Array:
    omega = boundary_frequencies(simplified(system, "nu_gap")[0])
    return np.asarray(omega[omega < np.inf])


def _chordal(first: Array, second: Array) -> Array:
    """(I + P2 P2*)^(-1/2) (P1 - P2) (I + P1* P1)^(-1/2); NaN at a pole."""
    finite = np.isfinite(first).all(axis=(1, 2)) & np.isfinite(second).all(axis=(1, 2))
    P1, P2, found = first[finite], second[finite], np.full(first.shape, np.nan, complex)
    found[finite] = _normaliser(P2) @ (P1 - P2) @ _normaliser(P1.conj().mT)
    return found


def _normaliser(P: Array) -> Array:
    """(I + P P*)^(-1/2)."""
    U, values, _ = np.linalg.svd(P)
    values = np.pad(values, ((0, 0), (0, U.shape[1] - values.shape[1])))
    return np.asarray(U / np.hypot(1, values)[:, None] @ U.conj().mT)


def _winds_alike(first: Realization, second: Realization, omega: Array) -> bool:
    """Whether det(I + P2* P1) winds as often as P1 has more unstable poles than P2.

    The contour runs just beyond the boundary, so that the poles on it count as stable.
    """
    first, second = map(_without_hidden_poles, (first, second))
    shifts: Array = np.zeros(1)
    if any(_poles_on_the_axis(one).size for one in (first, second)):
        slowest = min(natural_band(one, 0, Scan(one).break_points)[0] for one in (first, second))
        shifts = np.multiply(_SHIFTS, slowest * first.period)
    for shift in shifts:
        more = _poles_beyond(first, shift) - _poles_beyond(second, shift)
        if np.isfinite(more):
            return round(_half_turns(first, second, omega * first.period, shift)) == more
    raise UnsupportedError(
        "the winding condition of nu_gap needs the number of unstable poles, but a model has no "
        "end of them, or rounding makes them uncountable"
    )


def _without_hidden_poles(system: Realization) -> Realization:
    with suppress(UnsupportedError):
        if stable(system):
            return system
    split = dead_time(system)
    return split.around(minimal(split.core))


def _poles_beyond(system: Realization, shift: float) -> float:
    own = (part for part in parts(system) if not stable(part.system))
    return sum(part.copies * count_beyond(part.system, shift) for part in own)


def _half_turns(first: Realization, second: Realization, omega: Array, shift: float) -> float:
    """The phase of det(I + P2* P1) over pi, up the line and on an arc back to the real axis."""

    def turn(path: Callable[[Array], Array], grid: Array) -> float:
        def direction(t: Array) -> Array:
            s = np.exp(path(t)) if first.discrete else path(t)
            P1, P2 = evaluate(first, s), evaluate(second, s)
            with np.errstate(invalid="ignore"):
                signs = np.linalg.slogdet(np.eye(P1.shape[2]) + P2.conj().mT @ P1)[0]
            return np.asarray(
                np.where(gains(P1) + gains(P2) < np.inf, signs, np.nan)[:, None, None]
            )

        signs = refine(direction, grid, budget=20_000)[1].ravel()
        return float(np.angle(signs[1:] / signs[:-1]).sum() / np.pi)

    line = turn(lambda t: shift + 1j * t, np.union1d(omega, [0, np.pi] if first.discrete else [0]))
    if first.discrete:
        return line
    return line - turn(lambda t: shift + omega[-1] * np.exp(1j * t), np.linspace(0, np.pi / 2, 17))


def ncf_margin(plant: System, controller: Operand, sign: float = -1) -> float:
    """The margin b(P, C) of a loop against changes of the plant's normalised coprime factors.

    It is one over the peak of all four closed-loop transfer functions together. The controller
    stabilises every plant whose `nu_gap` from this one is below it. Above 0.3 is good.

    Parameters
    ----------
    plant : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    controller : system, array or float
        A SISO one acts on every signal of a square plant.
    sign : {-1, 1}, optional
        The loop is ``u = sign * controller * y``.

    Returns
    -------
    float
        From 0 to 1. It is 0 if the loop is not stable, or the controller is improper.

    Raises
    ------
    ValueError
        If the sizes or the timebases do not fit, or the loop is ill-posed.

    Examples
    --------
    >>> round(mor.ncf_margin(ct.tf([1, 2], [1, 5, 10]), ct.tf(4.4, [1, 0])), 4)
    0.1961
    """
    P, C = realize(plant).replace(rate=0.0), operand(controller).replace(rate=0.0)
    if (sign := checks.number("sign", sign)) not in (-1, 1):
        raise ValueError(f"sign must be -1 or 1, not {sign:g}")
    p, m = P.D.shape
    if (C := to_every_signal(C, p) if p == m else C).D.shape != (m, p):
        raise ValueError(
            f"a plant with {m} inputs and {p} outputs needs a controller with {p} inputs and {m} "
            f"outputs, not {C.D.shape[1]} and {C.D.shape[0]}"
        )
    with guarded():
        loop = _four_blocks(P if P.affordable else swept_form(P), C, sign)
        if not any_stability(loop):
            return 0.0
        proper, polynomial_part = simplified(swept_form(loop), "ncf_margin")
        return 0.0 if polynomial_part else 1 / peak_gain(proper)[0]


def _four_blocks(P: Realization, C: Realization, sign: float) -> Realization:
    """[I; P] (I - sign C P)^-1 [I, sign C], from what is added to (u, y) to the plant's own."""
    p, m = P.D.shape
    gain = np.block([[np.zeros((m, p)), sign * np.eye(m)], [np.eye(p), np.zeros((p, m))]])
    closed = well_posed(close(side_by_side([P, C]), gain)).with_outputs(gain)
    return closed.replace(D=closed.D + block_diagonal([np.eye(m), np.zeros((p, p))]))
