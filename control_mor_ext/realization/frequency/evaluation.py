"""The transfer function C K(s)^-1 B(s) + D, at one point or many.

A model that is swept many times is evaluated as a sum over its modes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ... import limits
from ...numerics.linalg.linear_systems import chunks, complex_schur, solve_shifted, solve_stack
from ...numerics.linalg.matrices import EPS, Array, gains
from ...numerics.linalg.spectrum import distance_past_boundary
from ...numerics.linalg.threads import one_thread_pool
from ..base.characteristic import Resolvent, characteristic
from ..base.form import Realization, remembered
from ..base.lifting import unlifted
from ..standard.scaling import well_scaled
from ..standard.simplify import has_invertible_mass, simplified

# A long sweep of a larger model is searched for poles only within this fraction of an eigenvalue.
_NEAR = 1e-3
# A point is on a sharp resonance if its distance from a pole is below this fraction of its size.
SHARP = 1e-3
# In a sweep, gains below this fraction of the largest need only the accuracy of that size.
_SWEEP_FLOOR = 1e-3
# The sweep by a Schur form is trusted if it matches direct solves to this fraction. Where solves
# are cheap it must do better, or it would hide the rounding of a reduction that uses the same form.
_SCHUR_AGREES, _SMALL_SCHUR_AGREES = 1e-9, 1e-11
# It is repeated by a solve where a value is below this fraction of the states that it sums.
_LOST_IN_STATES = 1e-9
# The same for the paths through the delays, whose terms are themselves less exact.
_LOST_IN_DELAYS = 1e-4
# By default the sum is used if it matches direct solves to this fraction of the gain.
_AGREES = 1e-13
# Near a mode that is damped less than this, closing the delays subtracts large numbers.
_UNDAMPED = 1e-6


def evaluate(system: Realization, s: Array, floor: float = 0.0) -> Array:
    """G at the points s, stacked along the first axis. It is not finite at a pole.

    Values below `floor` times the largest need only be as accurate as one of that size.
    """
    system, s = unlifted(system), np.asarray(s, complex)
    with np.errstate(all="ignore"), one_thread_pool():
        if system.sparse and system.n > limits.SMALL_SPARSE:
            values = [_evaluate_sparse(well_scaled(system), point) for point in s]
            return np.array(values, complex).reshape(len(s), *system.D.shape)
        system = _dense(system)
        if schur_form_pays(system.n, len(s)) and _triangular(system) is not None:
            return _evaluate_triangular(system, s, floor)
        return _evaluate_dense(system, s)


def schur_form_pays(states: int, points: int) -> bool:
    """Just above the smallest size, it takes more points to pay for itself."""
    few = limits.FEW_POINTS * (4 if states <= 2 * limits.SOLVED_POINTWISE else 1)
    return states > limits.SOLVED_POINTWISE and points > few


def response(system: Realization, omega: Array) -> Array:
    """G at the frequencies omega, stacked along the first axis."""
    return evaluate(system, system.points(omega), floor=_SWEEP_FLOOR)


def rounding_at(system: Realization, s: complex) -> tuple[Array, Array]:
    """For each entry of a dense G(s): the size of the parts that it sums, and its sensitivity.

    Rounding the entries of K changes G by EPS times the second.
    """
    form, point = characteristic(well_scaled(_dense(system))), np.asarray(s, complex)
    K, B = form.matrix(point)[None], form.drive(point)
    x, y = np.abs(solve_stack(K, B[None])[0]), np.abs(solve_stack(K.mT, form.C.T[None])[0]).T
    return np.abs(form.C) @ x + y @ np.abs(B) + np.abs(system.D), y @ form.terms(point) @ x


def solve_rounding(system: Realization, s: Array) -> Array:
    """How far the last bits of a dense system's entries move its gain at some points."""
    with np.errstate(all="ignore"):
        return (
            8 * EPS * np.array([np.add(*rounding_at(system, point)).max(initial=0) for point in s])
        )


def may_be_poles(system: Realization, s: Array) -> Array:
    """A mask of the points that are worth the solve of `nearly_singular`."""
    if system.n <= limits.SOLVED_POINTWISE or len(s) <= limits.FEW_POINTS:
        return np.ones(len(s), bool)
    # A mode that cancels passes no signal to the delays either, so it is one of A.
    system = _dense(system)
    forms = _triangular(system)
    modes = np.diag(forms.T) if forms else _pencil_eigenvalues(system)
    points = s if system.mixed else system.variable(s)
    return _gaps(points, modes) <= _NEAR * np.abs(points)


@remembered
def _pencil_eigenvalues(system: Realization) -> Array:
    with np.errstate(all="ignore"):
        values = la.eigvals(system.A, system.E)
    return np.asarray(values[np.isfinite(values)])


def nearly_singular(system: Realization, s: Array) -> Array:
    """A mask of the points at which the K of a dense system has lost half its digits."""
    form = characteristic(well_scaled(_dense(system)))
    probe, growth = np.cos(np.arange(len(form.A)) ** 2)[:, None], np.zeros(len(s))
    with np.errstate(all="ignore"):
        for part in chunks(len(s), form.A.size):
            x = solve_stack(
                K := form.matrix(s[part]), np.broadcast_to(probe, (len(K), *probe.shape))
            )
            growth[part] = np.abs(x).max(axis=(1, 2), initial=0)
        size = max(abs(M).max() if len(form.A) else 0 for M in (form.A, *form.Ad))
        return ~(growth * size < EPS**-0.5)


def on_resonance(points: Array, modes: Array, discrete: bool) -> Array:
    """A mask of the points that lie on the sharp resonance of a mode."""
    return np.asarray(_gaps(points, modes) < SHARP * np.abs(points - discrete))


def _gaps(points: Array, modes: Array) -> Array:
    parts = (points[own, None] - modes for own in chunks(len(points), len(modes)))
    return np.concatenate([[], *(np.abs(part).min(axis=1, initial=np.inf) for part in parts)])


def dc_gain(system: Realization) -> Array:
    """G at zero frequency."""
    return response(system, np.zeros(1))[0].real


@remembered
def _dense(system: Realization) -> Realization:
    return system.stored(sparse=False) if system.sparse else system


def _evaluate_sparse(system: Realization, s: complex) -> Array:
    try:
        return Resolvent(system, s).value()
    except np.linalg.LinAlgError:
        return np.full(system.D.shape, np.nan)


def _evaluate_dense(system: Realization, s: Array) -> Array:
    form = characteristic(well_scaled(system))
    if system.n <= limits.SMALL and len(chunks(len(s), form.A.size)) == 1:
        return np.asarray(form.C @ form.solve(s) + system.D)
    values = np.empty((len(s), *system.D.shape), complex)
    # In real arithmetic, a large solve takes a quarter of the time.
    groups = [(np.arange(len(s)), s)]
    if system.n > limits.SMALL and not system.fractional:
        groups = [(np.flatnonzero(s.imag == 0), s.real), (np.flatnonzero(s.imag != 0), s)]
    for at, points in groups:
        for part in chunks(len(at), form.A.size):
            values[at[part]] = form.C @ form.solve(points[at[part]]) + system.D
    return values


class _SchurForm(NamedTuple):
    """A simplified system, and its delay-free part, whose A is U T U^H."""

    simple: Realization
    delay_free: Realization
    T: Array
    U: Array

    def states(self, shifts: Array, refined: bool) -> tuple[Array, Array]:
        """C and (shift I - A)^-1 B, in some coordinates. Refined, it is as good as a solve."""
        (A, B, C), U = (self.delay_free.A, self.delay_free.B, self.delay_free.C), self.U
        X = solve_shifted(self.T, shifts, U.conj().T @ B)
        if not refined:
            return C @ U, X
        X = np.tensordot(U, X, 1)
        residual = B[:, None] - shifts[:, None] * X + np.tensordot(A, X, 1)
        step = solve_shifted(self.T, shifts, np.tensordot(U.conj().T, residual, 1))
        return C, X + np.tensordot(U, step, 1)


@remembered
def _triangular(system: Realization) -> _SchurForm | None:
    """That of a system whose delays are of low enough rank."""
    if system.n > limits.DENSE or not has_invertible_mass(system):
        return None
    if system.k and np.bincount(system.blocks.labels[: system.n]).max() <= limits.SOLVED_POINTWISE:
        return None  # its blocks are as fast, and closing all their delays at once would mix them
    simple = simplified(system, "a frequency sweep")[0]
    main = max(simple.order_groups, key=len)
    if simple.k + simple.n - len(main) > simple.n / 4:
        return None
    delay_free = _cut_open_except(simple, main)
    real = (simple if len(main) == simple.n else delay_free).schur
    return _SchurForm(simple, delay_free, *complex_schur(*real))


def _cut_open_except(system: Realization, main: Array) -> Realization:
    """The delay-free part, with the states outside `main` cut open too, as its last channels."""
    delay_free, others = system.delay_free_part(), np.setdiff1d(np.arange(system.n), main)
    if len(others) == 0:
        return delay_free
    A, B, C = delay_free.A, delay_free.B, delay_free.C
    D = np.block([[delay_free.D, C[:, others]], [B[others], A[np.ix_(others, others)]]])
    B, C = (
        np.hstack([B[main], A[np.ix_(main, others)]]),
        np.vstack([C[:, main], A[np.ix_(others, main)]]),
    )
    return Realization.of(A[np.ix_(main, main)], B, C, D, alpha=float(system.orders[main[0]]))


def _evaluate_triangular(
    system: Realization, s: Array, floor: float, refined: bool = False
) -> Array:
    form = _triangular(system)
    assert form is not None
    simple, delay_free = form[:2]
    p, m = system.D.shape
    values, sizes = np.empty((len(s), p, m), complex), np.empty(len(s))
    for part in chunks(len(s), delay_free.B.size + delay_free.D.size):
        C, X = form.states(delay_free.variable(s[part]), refined)
        M = np.tensordot(C, X, 1).transpose(1, 0, 2) + delay_free.D
        integrators = s[part, None] ** -simple.orders[simple.orders != delay_free.power]
        theta = np.hstack([system.delay_factors(s[part], simple.delays), integrators])[:, :, None]
        w = solve_stack(np.eye(theta.shape[1]) - theta * M[:, p:, m:], theta * M[:, p:, :m])
        values[part] = M[:, :p, :m] + M[:, :p, m:] @ w
        through_states = np.abs(C[:p]).max() * np.abs(X[:, :, :m]).max(axis=(0, 2))
        through_delays = (np.abs(M[:, :p, m:]) @ np.abs(w)).max(axis=(1, 2))
        sizes[part] = np.maximum(_LOST_IN_STATES * through_states, _LOST_IN_DELAYS * through_delays)
    # Near an eigenvalue of A, and far down a roll-off, this route subtracts large numbers.
    found = np.abs(values).max(axis=(1, 2))
    small = floor * found[np.isfinite(found) & (found >= sizes)].max(initial=0)
    doubtful = ~(np.maximum(found, small) >= sizes) | ~np.isfinite(sizes)
    # A Schur form blurs the slow modes of a very stiff model, which a few direct solves reveal.
    trusted = np.flatnonzero(~doubtful)
    if system.n > limits.SMALL:  # on a sharp resonance, a direct solve is no more exact
        clear = ~on_resonance(delay_free.variable(s[trusted]), np.diag(form.T), system.discrete)
        trusted = trusted[clear] if clear.any() else trusted
    ranked = trusted[np.argsort(np.abs(s[trusted] - system.discrete))]
    probes = ranked[[0, len(ranked) // 2, -1]] if len(ranked) else ranked
    exact = _evaluate_dense(system, s[probes])
    fraction = _SMALL_SCHUR_AGREES if system.n <= limits.SMALL else _SCHUR_AGREES
    misses = gains(values[probes] - exact) - fraction * np.maximum(gains(exact), small)
    if not (misses <= 0).all() and not (
        refined and (misses <= solve_rounding(system, s[probes])).all()
    ):
        return (
            _evaluate_dense(system, s) if refined else _evaluate_triangular(system, s, floor, True)
        )
    if doubtful.any():
        values[doubtful] = _evaluate_dense(system, s[doubtful])
    return values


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
