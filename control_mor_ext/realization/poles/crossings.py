"""The values of a delay at which a root lies on the stability boundary.

With the delay cut open, the loop round it has a response M. A root lies at the frequency w exactly
when M has an eigenvalue exp(j phi) there, and the delay is (phi + 2 pi m) / w. Then the Kronecker
product of M(s) and M(-s) has the eigenvalue one at s = j w, so for a rational M these frequencies
are among the eigenvalues of one matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.optimize.elementwise import find_root

from ... import limits
from ...errors import UnsupportedError
from ...numerics.linalg.linear_systems import chunks, solve_stack
from ...numerics.linalg.matrices import Array, block
from ...numerics.linalg.spectrum import gathered_eigenvalues
from ..base.form import Realization
from ..base.window import length, windows_of, with_delays
from ..frequency.evaluation import response
from ..frequency.sweeps import frequency_grid
from .loop_gain import strong_band, with_one_delay
from .parts import has_pole_at_dc
from .search import sharp_roots

# In rounding every step looks bent, so the grid may grow only by this factor.
_ROUNDS, _LARGEST_GROWTH = 40, 10
# Steps below this fraction of their place are not halved, as where a branch only touches zero.
_FINEST = 1e-10
# An eigenvalue whose distance from the circle or the axis is below this, relatively, is on it.
_ON_IT = 1e-6
_MOST_PERIODS = 20_000
# A smaller distance from the circle has no sign.
_ROUNDING = 1e-13
# No root crosses at this fraction of a typed delay.
_UNTYPED = 0.7390851332


def sign_changes(function: Callable[[Array], Array], grid: Array) -> Array:
    """The zeros of each column of `function`, which gives a row for each point.

    A step is halved while a branch bends by more than a fraction of its distance from zero. So a
    branch that dips through zero between two points is found too.
    """
    values, pending = function(grid), np.ones(len(grid) - 1, bool)
    most = _LARGEST_GROWTH * len(grid)
    for _ in range(_ROUNDS):
        if len(steps := np.flatnonzero(pending)) == 0 or len(grid) > most:
            break
        middle = (grid[steps] + grid[steps + 1]) / 2
        three = np.array([values[steps], found := function(middle), values[steps + 1]])
        bends = np.abs(found - (three[0] + three[2]) / 2)
        monotone = bends < 0.1 * np.abs(three[2] - three[0])
        doubtful = ((bends > 0.1 * np.abs(three).min(axis=0)) & ~monotone).any(axis=1)
        pending[steps] = doubtful & (middle - grid[steps] > _FINEST * middle)
        pending = np.insert(pending, steps, pending[steps])
        grid, values = np.insert(grid, steps + 1, middle), np.insert(values, steps + 1, found, 0)
    steps, branches = np.nonzero((values[1:] > 0) != (values[:-1] > 0))
    if len(steps) == 0:
        return np.zeros(0)

    def branch(points: Array, columns: Array) -> Array:
        return function(points)[np.arange(len(points)), columns.astype(int)]

    brackets = grid[steps], grid[steps + 1]
    roots = find_root(branch, brackets, args=(branches,), tolerances={"xrtol": 1e-14}, maxiter=60)
    # Rounding can put both ends of a bracket on one side when they are evaluated again.
    return np.asarray(np.where(roots.success, roots.x, grid[steps]))


@dataclass(frozen=True)
class Varying:
    """A part in which the delay of each channel is `fixed` + `ratios` times one value."""

    part: Realization
    ratios: Array

    def at(self, value: float) -> Realization:
        """The part at that value."""
        delays = np.where(self.ratios > 0, self.ratios * value, self.part.delays)
        return with_delays(self.part, np.round(delays) if self.part.discrete else delays)


def crossings(family: Varying, up_to: float) -> tuple[Array, Array]:
    """The values up to a limit at which a root crosses, in rising order, and its frequencies."""
    part, ratios = family.part, family.ratios
    if not ratios.any():
        return np.zeros(0), np.zeros(0)
    if np.ptp(ratios[ratios > 0]) == 0:
        values, omega = _of_one_delay(part, ratios > 0, up_to * ratios.max())
        values = values / ratios.max()
    elif single := with_one_delay(part):
        ratio = ratios.max() * single.delays[0] / part.delays.max()
        values, omega = _of_one_delay(single, np.ones(single.k, bool), up_to * ratio)
        values = values / ratio
    else:
        values, omega = _of_several_delays(family, up_to)
    order = np.argsort(values)[: np.count_nonzero(values < up_to)]
    return values[order], omega[order]


def real_crossings(family: Varying) -> Array:
    """The values at which a root passes through zero, as windows with constant kernels grow.

    At s = 0 a window is x = (the integral of its kernel) v, which is linear in its length.
    """

    def at_zero(system: Realization) -> Array:
        K = block([[system.A, system.F], [system.G, system.H]])
        z, one = K[system.n :].copy(), np.eye(len(K))
        K[system.n :] -= one[system.n :]
        for window in windows_of(system):
            n, m = window.B.shape
            both = length(system, window) * np.pad(
                np.hstack([window.A, window.B]), ((0, m), (0, 0))
            )
            K[window.states] = one[window.states] - la.expm(both)[:n, n:] @ z[window.channels]
        return np.asarray(K)

    value = _UNTYPED * family.part.delays.max()
    start, K = (at_zero(family.at(one).stored(sparse=False)) for one in (0, value))
    try:
        rates = np.linalg.eigvals(np.linalg.solve(K, start - K))
    except np.linalg.LinAlgError:  # a root stays at zero
        return np.zeros(0)
    rates = rates.real[(np.abs(rates.imag) <= _ON_IT * np.abs(rates)) & (rates != 0)]
    return np.asarray(value * (1 + 1 / rates))


def _of_one_delay(part: Realization, varies: Array, up_to: float) -> tuple[Array, Array]:
    loop = cut_open(part, varies)

    def eigenvalues(omega: Array) -> Array:
        with np.errstate(all="ignore"):
            parts = (response(loop, omega[own]) for own in chunks(len(omega), varies.sum() ** 2))
            return np.concatenate([gathered_eigenvalues(_finite(M)) for M in parts])

    def distances(omega: Array) -> Array:
        return np.sort(1 - 2 / (1 + np.abs(eigenvalues(omega))), axis=1)

    grid = _frequencies(part, loop)
    if has_pole_at_dc(part):  # a window cancels it, and beside it the distances are rounding
        grid = grid[np.argmax(np.abs(distances(grid)).min(axis=1) > _ROUNDING) :]
    found = np.unique(sign_changes(distances, grid))
    if len(found := found[found > 0]) == 0:
        return found, found
    at, which = np.nonzero(np.abs(np.abs(values := eigenvalues(found)) - 1) <= _ON_IT)
    speeds, phases = found[at] * part.period, np.angle(values[at, which]) % (2 * np.pi)
    require_few_periods(speeds.max(initial=0) * up_to)
    counts = np.maximum(np.ceil((speeds * up_to - phases) / (2 * np.pi)), 0).astype(int)
    each = np.repeat(np.arange(len(at)), counts)
    turns = np.arange(len(each)) - np.searchsorted(each, each)
    return (phases[each] + 2 * np.pi * turns) / speeds[each], found[at][each]


def cut_open(part: Realization, cut: Array) -> Realization:
    """The system from w to z of the masked channels, with the other delays closed."""
    signals = part.replace(B=part.F[:, cut], C=part.G[cut], D=part.H[np.ix_(cut, cut)])
    return signals.replace(J=part.H[:, cut], L=part.H[cut]).only_channels(np.flatnonzero(~cut))


def _finite(M: Array) -> Array:
    """At a pole of the cut loop, any large gain will do."""
    return np.where(np.isfinite(M).all(axis=(1, 2), keepdims=True), M, 1e30 * np.eye(M.shape[1]))


def _frequencies(part: Realization, loop: Realization) -> Array:
    """A grid up to where the loop is weak, with a point between any two possible crossings."""
    top = part.nyquist if part.discrete else strong_band(part)
    require_few_periods(phase := top * loop.total_delay * part.period)
    grid = frequency_grid(loop, (0, top), 24, 2 * int(phase / (2 * np.pi) + 2))[1:]
    known = np.abs(np.append(_unit_gain_frequencies(loop), sharp_roots(loop).imag))
    known = np.unique(known[(known > 0) & (known < top)])
    beside = np.concatenate([(known[1:] + known[:-1]) / 2, known[:1] / 2, known * (1 + 1e-3)])
    return np.union1d(np.append(grid[0] * np.logspace(-5, -1, 5), grid), beside[beside < top])


def _unit_gain_frequencies(loop: Realization) -> Array:
    """Numbers that include all the frequencies of crossing, if the loop is rational and small."""
    k = len(loop.D)
    if loop.k or loop.fractional or loop.discrete or loop.n * k > limits.QUICK_EIGENPROBLEM:
        return np.zeros(0)
    one = np.eye(k)
    a, b, c, d = (np.kron(M, one) for M in (loop.A, loop.B, loop.C, loop.D))
    e, f, g, h = (np.kron(one, M) for M in (-loop.A, loop.B, -loop.C, loop.D))
    through = np.linalg.solve(np.eye(k * k) - h @ d, np.hstack([h @ c, g]))
    closed = np.block([[a, 0 * a], [f @ c, e]]) + np.vstack([b, f @ d]) @ through
    values = np.linalg.eigvals(closed)
    return np.asarray(values.imag[np.abs(values.real) < 0.1 * values.imag])


def _of_several_delays(family: Varying, up_to: float) -> tuple[Array, Array]:
    """At the phase phi = w tau, the delays are numbers, and (j w)^alpha is an eigenvalue of A."""
    part, ratios = family.part, family.ratios
    if part.mixed:
        raise UnsupportedError(
            "with several fractional orders, delays can grow together only if they are multiples "
            "of one; pass which, to vary a single delay"
        )

    def eigenvalues(phases: Array) -> Array:
        found = []
        for own in chunks(len(phases), (part.n + part.k) ** 2):
            theta = np.exp(-1j * np.outer(phases[own], ratios))[:, :, None]
            w = solve_stack(np.eye(part.k) - theta * part.H, theta * part.G)
            found.append(gathered_eigenvalues(part.A + part.F @ w) * 1j**-part.power)
        return np.concatenate(found)

    top = strong_band(part)
    require_few_periods(end := top * up_to)
    grid = np.linspace(0, end, 64 + int(4 * end * np.unique(ratios).sum()))
    grid[0] = 1e-6 * grid[1]
    phases = sign_changes(lambda x: np.sort(eigenvalues(x).imag, axis=1), grid)
    if len(phases) == 0:
        return phases, phases
    at, which = np.nonzero(np.abs(np.angle(values := eigenvalues(phases))) <= _ON_IT)
    omega = np.abs(values[at, which]) ** (1 / part.power)
    return phases[at][omega > 0] / omega[omega > 0], omega[omega > 0]


def require_few_periods(phase: float) -> None:
    """Refuse a range of delays with too many crossings to test."""
    if not phase <= 2 * np.pi * _MOST_PERIODS:
        raise UnsupportedError(
            f"roots could cross the boundary more than {_MOST_PERIODS} times in this range of "
            "delays, given the speed of their loop; pass a smaller up_to"
        )
