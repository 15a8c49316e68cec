"""Stabilising controllers of a given order: the starts of a design, and the push of the roots.

The search moves the eigenvalues of a plain approximant. The root count on the plant then decides.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import chain, islice

import numpy as np

from .. import limits
from ..errors import UnsupportedError
from ..numerics.equations.balancing import balance
from ..numerics.equations.lyapunov import gramian_factor
from ..numerics.functions.approximants import Quadruple
from ..numerics.linalg.matrices import Array, block_diagonal, gains, norm2
from ..numerics.linalg.slicot import central_controller, linf_norm
from ..numerics.linalg.spectrum import distance_past_boundary
from ..numerics.optimisation.abscissa import (
    Abscissa,
    Objective,
    Way,
    lowered,
    peak_of_loop,
    with_units,
)
from ..realization.base.form import Realization
from ..realization.base.wiring import star_product
from ..realization.frequency.evaluation import evaluate
from ..realization.frequency.sweeps import pole_break_points
from ..realization.standard.scaling import in_even_units
from .plants import Plant, Plants

# The search gives up after so many starts. Of a plant with n states it takes fewer steps than
# the second number over n^2, since each costs an eigenvalue problem.
_MOST_STARTS, _WORK, _MOST_STEPS = 40, 3e5, 400
# A resonance with less than this damping is narrower than the steps of a descent's grid.
_SHARP = 0.05
# 1% more gain must improve a root or a peak by this many percent, or it is not worth having.
PRICE_OF_GAIN = 2e-3


def system_matrix(K: Realization) -> Array:
    """[A B; C D]."""
    return np.block([[K.A, K.B], [K.C, K.D]])


def from_matrix(P: Array, order: int, dt: float | None) -> Realization:
    """The system of [A B; C D]."""
    n = order
    return Realization.of(P[:n, :n], P[:n, n:], P[n:, :n], P[n:, n:], dt=dt)


def abscissa_of(
    plants: Plants, order: int, phase: float | None = None, beside_the_cut: bool = False
) -> Abscissa:
    """The outermost pole of the loops round the plants' approximants."""
    plain = [one.ports(one.approximant(phase) if phase else one.plain) for one in plants.members]
    return Abscissa.of(list(map(_matrices, plain)), order, plants.like.discrete, beside_the_cut)


def _matrices(system: Realization) -> Quadruple:
    return system.A, system.B, system.C, system.D


class Stabiliser:
    """The search for controllers of one order."""

    def __init__(self, plants: Plants, order: int, tick: Callable[[], object]) -> None:
        self.plants, self.order, self._tick = plants, order, tick
        self.abscissa, self._rng = abscissa_of(plants, order), np.random.default_rng(0)
        size = sum(len(plant[0]) ** 2 for plant in self.abscissa.plants)
        self.steps = int(np.clip(_WORK / max(size, 1), 15, _MOST_STEPS))

    @cached_property
    def rate(self) -> float:
        """The speed of a first loop: that of the unstable modes, or else amid the plant's."""
        like, plant = self.plants.like, self.plants.members[0]
        values = np.linalg.eigvals(plant.plain.A) + 0j
        values = np.log(values[values != 0]) / like.period if like.discrete else values
        low, high = self.plants.rates
        growing = np.abs(values[(values.real > 1e-6 * np.abs(values)) & (np.abs(values) > low / 2)])
        return float(growing.max() if len(growing) else np.sqrt(low * high))

    def _units(self, rate: float) -> Array:
        """The natural size of each entry of [A B; C D], for a loop of some speed."""
        (u, y), like = self.plants.units(rate), self.plants.like
        speed = min(rate * like.period, 1) if like.discrete else rate
        states = np.ones(self.order)
        return np.outer(np.append(speed * states, u), np.append(states, 1 / y))

    def padded(self, K: Realization, rate: float | None = None) -> Array:
        """The matrix of the same controller with more states, which are stable and not yet seen."""
        rate, like = rate or self.rate, self.plants.like
        poles = -rate * 1.7 ** (np.arange(self.order - K.n) - (self.order - K.n - 1) / 2)
        A = np.diag(np.exp(poles * like.period) if like.discrete else poles)
        P = block_diagonal([A, system_matrix(K)])
        drive = self._rng.standard_normal((len(A), K.D.shape[1]))
        P[: len(A), self.order :] = drive * self._units(rate)[: len(A), self.order :]
        return P

    def guesses(self) -> Iterator[tuple[Array, Array]]:
        """Controllers to start from, with their units: model-based, zero, and then random."""
        zero, units = Realization.gain(np.zeros(self.plants.shape)), self._units(self.rate)
        for K in _model_based(self.plants.members[0], self.order, self.rate, self.plants):
            yield with_units(self.padded(K))
        yield self.padded(zero), units
        low, high = np.log(self.plants.rates)
        for turn in range(_MOST_STARTS):
            rate = np.exp(self._rng.uniform(low - 1, high + 1)) if turn % 2 else self.rate
            units = self._units(rate := min(rate, self.plants.like.nyquist))
            noise = self._rng.standard_normal(units.shape) * 10 ** self._rng.uniform(-1, 0.5)
            yield self.padded(zero, rate) + noise * units, units

    def moved(
        self, P: Array, units: Array, target: float, steps: int, patience: int | None = None
    ) -> Way:
        """The way of a controller towards a `target` of the abscissa."""
        return lowered(partial(self._counted, self.abscissa), P, units, target, steps, patience)

    def _counted(self, objective: Objective, P: Array) -> tuple[float, Array]:
        self._tick()
        return objective(P)

    def damped(self, start: Array, units: Array) -> Array:
        """A start with its sharp resonances lowered, which would slip through a descent's grid."""
        plain, dt = [plant.plain for plant in self.plants.members], self.plants.dt
        K, margin = from_matrix(start, self.order, dt), -0.1 * self.abscissa(start)[0]
        poles = np.hstack([pole_break_points(star_product(one, K, *K.D.shape)) for one in plain])
        if self.steps < _MOST_STEPS / 10 or not (-poles.real < _SHARP * np.abs(poles)).any():
            return start

        def objective(P: Array) -> tuple[float, Array]:
            found = (peak_of_loop(_matrices(one), K.n, P, bool(dt), margin) for one in plain)
            value, slope = max(found, key=lambda pair: pair[0])
            size = 1 + np.sum(((P - start) / units) ** 2)
            value, slope = np.log(value), slope / value
            price = PRICE_OF_GAIN * (P - start) / units**2 / size
            return value + PRICE_OF_GAIN * np.log(size) / 2, slope + price

        way = lowered(partial(self._counted, objective), start, units, -np.inf, self.steps // 6)
        return way[-1][1] if self.stabilises(way[-1][1]) else start

    def stabilises(self, P: Array) -> bool:
        """By the root count."""
        return self.plants.are_stabilised(from_matrix(P, self.order, self.plants.dt))

    def starts(self, start: Realization | None = None) -> Iterator[tuple[Array, Array]]:
        """Stabilising controllers with their units, for as long as the guesses last."""
        given = [] if start is None else [with_units(self.padded(start))]
        for P, units in islice(chain(given, self.guesses()), max(self.steps // 5, 6)):
            if not (self.abscissa(P)[0] < 0 and self.stabilises(P)):
                value, P = self.moved(P, units, self.target(0.1 * self.rate), self.steps, 10)[-1]
                if not (value < 0 and self.stabilises(P)):
                    continue
            yield P, units

    def target(self, decay: float) -> float:
        """The abscissa of roots that decay at this rate."""
        like = self.plants.like
        return float(np.expm1(-decay * like.period)) if like.discrete else -decay


def with_disturbances(system: Realization, plants: Plants, rate: float, size: float) -> Realization:
    """A plant whose w also disturbs u and y, and whose z also holds them, by a relative `size`.

    That makes its problem regular. For a plant without w and z it gives the gang of four.
    """
    (nu, ny), (p, m), (u, y) = plants.shape, system.D.shape, plants.units(rate)
    point = np.exp(1.1j + np.array([np.log(rate)]))
    value = evaluate(system, np.exp(point * system.period) if system.discrete else point)
    parts = value[:, : p - ny, m - nu :] * u, value[:, p - ny :, : m - nu] / y[:, None]
    out, into = (size * (gains(part)[0] or 1) for part in parts)
    inputs = np.insert(np.eye(m), [m - nu] * (nu + ny), 0, axis=1)
    inputs[m - nu :, m - nu : m] = into * np.diag(u)
    outputs = np.insert(np.eye(p), [p - ny] * (nu + ny), 0, axis=0)
    outputs[p - ny : p, p - ny :] = out * np.diag(1 / y)
    wide = system.with_inputs(inputs).with_outputs(outputs)
    D = wide.D.copy()
    D[-ny:, m : m + ny] += into * np.diag(y)
    D[p : p + nu, -nu:] += out * np.diag(1 / u)
    return wide.replace(D=D)


def _model_based(plant: Plant, order: int, rate: float, plants: Plants) -> Iterator[Realization]:
    """Controllers of the approximant's order, from Riccati equations, cut to the order wanted."""
    system = plant.plain
    if not 0 < system.n <= limits.LISTED_ROOTS or order == 0:
        return
    for size in (1e-3, 0.1) if system.D.shape != plants.shape[::-1] else (1.0,):
        with suppress(np.linalg.LinAlgError, ValueError, UnsupportedError):
            regular = with_disturbances(system, plants, rate, size)
            if K := _nearly_optimal(regular, plants.shape):
                yield from _reduced(regular, in_even_units(K), order)


def _nearly_optimal(system: Realization, shape: tuple[int, int]) -> Realization | None:
    """The central controller for a peak some percent above the least, found by bisection."""

    def attempt(gamma: float) -> tuple[Realization | None, float]:
        with suppress(np.linalg.LinAlgError, ValueError):
            K = Realization.of(
                *central_controller(_matrices(system), shape, gamma, system.discrete)
            )
            loop = star_product(system, K := K.replace(dt=system.dt), *shape)
            if distance_past_boundary(np.linalg.eigvals(loop.A), system.discrete).max() < 0:
                return K, linf_norm(loop.A, loop.B, loop.C, loop.D, system.discrete, 1e-3)
        return None, np.inf

    best, high = attempt(1e8 * max(norm2(system.D), 1))
    low = 1e-4 * high
    while best and high > 1.02 * low:
        K, reached = attempt(gamma := np.sqrt(low * high))
        best, low, high = (K, low, gamma) if reached < 1.01 * gamma else (best, gamma, high)
    # At the least peak a pole of the controller runs off to infinity.
    return best and (attempt(1.01 * high)[0] or best)


def _reduced(system: Realization, K: Realization, order: int) -> Iterator[Realization]:
    """Residualisation and truncation, by the controller's block of the closed loop's Gramians.

    This is the method of Ceton, Wortelboer and Bosgra (1993). K itself may be unstable.
    """
    if K.n <= order:
        yield K
        return
    loop = star_product(system, K, *K.D.shape)
    T, U = loop.schur
    reached = U @ gramian_factor(T, U.T @ loop.B, K.discrete)
    seen = U @ gramian_factor(T, U.T @ loop.C.T, K.discrete, transposed=True)
    balancing = balance(reached[-K.n :], seen[-K.n :])
    K, kept = K.project(*balancing.bases(balancing.rank), True), min(order, balancing.rank)
    P, fast = system_matrix(K), np.arange(kept, K.n)
    rest = np.delete(np.delete(P, fast, 0), fast, 1)
    rested = np.linalg.solve(K.discrete * np.eye(len(fast)) - P[np.ix_(fast, fast)], P[fast])
    held = np.delete(np.delete(P[:, fast] @ rested, fast, 0), fast, 1)
    yield from (from_matrix(one, kept, K.dt) for one in (rest + held, rest))
