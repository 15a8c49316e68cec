"""Moving the outermost pole of a plain loop, or its peak, by the entries of its controller.

Neither is smooth where two poles are equally far out or two peaks equally high, and the minima lie
just there. BFGS still converges if its line search asks only for the weak Wolfe conditions (Lewis
and Overton, Nonsmooth optimization via quasi-Newton methods, 2013).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from ..functions.approximants import Quadruple
from ..linalg.matrices import Array, block_diagonal
from ..linalg.slicot import own_copy, slicot
from ..linalg.spectrum import distance_past_boundary

Objective: TypeAlias = Callable[[Array], tuple[float, Array]]
# The points of a descent, each after its value.
Way: TypeAlias = list[tuple[float, Array]]

# Wolfe's constants: the share of the promised descent, and of the slope that may be left.
_DESCENT, _CURVATURE = 1e-4, 0.5
_MOST_HALVINGS, _MOST_DOUBLINGS = 30, 8
# Poles within this angle of the negative real axis belong to the filters of fractional orders.
_ON_THE_CUT = 0.05


@dataclass(frozen=True)
class Abscissa:
    """How far the outermost pole of some loops lies beyond the boundary, and the gradient of that.

    The argument is P = [A B; C D] of the controller in u = K y. With the controller's states among
    the plant's, P is a static gain, and a pole with eigenvectors w and v moves by w' B dP C v.
    """

    plants: Sequence[Quadruple]
    discrete: bool
    fractional: bool = False

    @classmethod
    def of(
        cls, plants: Sequence[Quadruple], order: int, discrete: bool, fractional: bool = False
    ) -> "Abscissa":
        """That for controllers with `order` states."""
        return cls([_with_states(plant, order) for plant in plants], discrete, fractional)

    def __call__(self, P: Array) -> tuple[float, Array]:
        """The value and the gradient; inf for a loop that is ill-posed."""
        try:
            return max((self._of(plant, P) for plant in self.plants), key=lambda found: found[0])
        except np.linalg.LinAlgError:
            return np.inf, 0 * P

    def _of(self, plant: Quadruple, P: Array) -> tuple[float, Array]:
        A, B, C, D = plant
        if D.any():
            B = np.linalg.solve((np.eye(len(P)) - P @ D).T, B.T).T
        if not np.isfinite(closed := A + B @ P @ C).all():
            return np.inf, 0 * P
        if not len(closed):
            return -np.inf, 0 * P
        values, left, right = la.eig(closed, left=True, check_finite=False)
        beyond = distance_past_boundary(values, self.discrete)
        if self.fractional:
            beyond = np.where(np.abs(np.angle(-values)) < _ON_THE_CUT, -np.inf, beyond)
        w, v = left[:, (i := np.argmax(beyond))].conj(), right[:, i]
        seen = np.linalg.solve(np.eye(len(D)) - D @ P, C @ v) if D.any() else C @ v
        outward = np.exp(-1j * np.angle(values[i])) if self.discrete else 1
        slope = (outward * np.outer(w @ B, seen) / (w @ v)).real
        return float(beyond[i]), slope if np.isfinite(slope).all() else 0 * P


def _with_states(plant: Quadruple, order: int) -> Quadruple:
    """The plant with a controller's states, and their signals before its own."""
    (A, B, C, D), none, one = plant, np.zeros((order, order)), np.eye(order)
    A, B, C, D = (block_diagonal(pair) for pair in ((none, A), (one, B), (one, C), (none, D)))
    return A, B, C, D


def peak_of_loop(
    plant: Quadruple, order: int, P: Array, discrete: bool, margin: float
) -> tuple[float, Array]:
    """The peak from w to z, and its gradient in P; inf unless the poles have the `margin`.

    The plant's last inputs and outputs are u and y. Unlike a grid, this follows a sharp resonance.
    """
    (A, B, C, D), gain = _with_states(plant, order), np.zeros(np.add(plant[3].shape[::-1], order))
    u, y = (np.r_[:order, n - k + order : n] for n, k in zip(gain.shape, P.shape, strict=True))
    w, z = np.delete(np.arange(len(gain)), u), np.delete(np.arange(len(D)), y)
    gain[np.ix_(u, y)] = P
    try:
        through = np.linalg.inv(np.eye(len(gain)) - gain @ D)
        A, B, C, D = (
            A + B @ through @ gain @ C,
            B @ through,
            C + D @ through @ gain @ C,
            D @ through,
        )
        if distance_past_boundary(np.linalg.eigvals(A), discrete).max() >= -margin:
            return np.inf, 0 * P
        omega = _peak_frequency(A, B[:, w], C[z], D[np.ix_(z, w)], discrete)
        point = np.exp(1j * omega) if discrete else 1j * min(omega, 1e100)
        G = C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D
        left, values, right = np.linalg.svd(G[np.ix_(z, w)])
    except np.linalg.LinAlgError:
        return np.inf, 0 * P
    driven, seen = left[:, 0].conj() @ G[np.ix_(z, u)], G[np.ix_(y, w)] @ right[0].conj()
    return float(values[0]), np.outer(driven, seen).real


def _peak_frequency(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> float:
    with slicot() as slycot:
        (p, m), matrices = D.shape, map(own_copy, (A, np.eye(len(A)), B, C, D))
        timebase = "D" if discrete else "C"
        return float(slycot.ab13dd(timebase, "I", "S", "D", len(A), m, p, *matrices, 1e-6)[1])


def _iterates(objective: Objective, x: Array) -> Iterator[tuple[float, Array]]:
    """The start and the iterates of BFGS, each with its value, until no step descends."""
    value, slope = objective(x)
    yield value, x
    size = np.linalg.norm(slope)
    inverse = np.eye(len(x)) / (size or 1)  # the first step has length one
    while np.isfinite(value) and slope @ (direction := -inverse @ slope) < 0:
        if (found := _line_search(objective, x, value, slope @ direction, direction)) is None:
            return
        step, value, change = found[0], found[1], found[2] - slope
        x, slope = x + step, found[2]
        yield value, x
        if (curvature := step @ change) > 0:
            turned = inverse @ change / curvature
            inverse -= np.outer(step, turned) + np.outer(turned, step)
            inverse += (1 + change @ turned) / curvature * np.outer(step, step)


def _line_search(
    objective: Objective, x: Array, value: float, rate: float, direction: Array
) -> tuple[Array, float, Array] | None:
    """A step with its value and slope: one that meets both conditions, or else only descends."""
    low, high, length, best = 0.0, np.inf, 1.0, None
    for _ in range(_MOST_HALVINGS):
        reached, slope = objective(x + length * direction)
        if reached < value + _DESCENT * length * rate:
            low, best = length, (length * direction, reached, slope)
            if slope @ direction >= _CURVATURE * rate or length >= 2**_MOST_DOUBLINGS:
                break
        else:
            high = length
        length = 2 * low if high == np.inf else (low + high) / 2
    return best


def with_units(start: Array) -> tuple[Array, Array]:
    """A start, and for each entry the size of a change that suits it."""
    return start, np.abs(start) + 0.1 * (np.abs(start).mean() or 1)


def lowered(
    objective: Objective,
    start: Array,
    units: Array,
    target: float,
    steps: int,
    patience: int | None = None,
) -> Way:
    """The way down from a matrix. It ends at the `target`, and not beyond it.

    An entry whose unit is zero stays as it is. With `patience`, the way also ends so many steps
    after the first that is stable.
    """

    def scaled(x: Array) -> tuple[float, Array]:
        value, slope = objective(start + units * x.reshape(start.shape))
        return value, (units * slope).ravel()

    way: Way = []
    with np.errstate(all="ignore"):
        for value, x in _iterates(scaled, np.zeros(start.size)):
            point = start + units * x.reshape(start.shape)
            if value <= target and way:
                value, point = _at_target(objective, way[-1][1], value, point, target)
            way.append((value, point))
            stable = patience is not None and len(way) > patience and way[-patience - 1][0] < 0
            if value <= target or len(way) > steps or stable:
                break
    return way


def _at_target(
    objective: Objective, before: Array, value: float, after: Array, target: float
) -> tuple[float, Array]:
    """Bisect a step that went past the target, since more would only cost gain."""
    for _ in range(_MOST_HALVINGS):
        if not 1.001 * target > value > -np.inf:
            break
        if (reached := objective(middle := (before + after) / 2)[0]) <= target:
            value, after = reached, middle
        else:
            before = middle
    return value, after
