"""The exact response of x' = A x + B u to the inputs u = 1, t, t^2, ...

It is the top row of the exponential of a larger matrix, in which a chain of integrators makes each
input. With as many inputs as states, the whole exponential costs some thirty times that row.
"""

from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np
import scipy.linalg as la

from ..linalg.matrices import Array

# For a matrix of norm one, the series of the exponential is exact to rounding at this power.
_TERMS = 18
# A shift this near a whole number of steps is that number.
_WHOLE_STEP = 1e-9


@dataclass(frozen=True)
class Transition:
    """Over a `length` of time: exp(A length) - I, and the state that each power of t leaves.

    Leaving out I keeps the digits of slow modes, which a stiff system would lose in squaring.
    """

    length: float
    change: Array
    forced: Array

    @classmethod
    def of(cls, A: Array, B: Array, length: float, degree: int) -> "Transition":
        """That for the powers up to `degree`, by scaling and squaring."""
        halvings = max(int(np.frexp(length * np.abs(A).sum(axis=0).max(initial=0))[1]), 0)
        found = cls._by_series(A, B, float(np.ldexp(length, -halvings)), degree)
        for _ in range(halvings):
            found = found.then(found)
        return found

    @classmethod
    def _by_series(cls, A: Array, B: Array, length: float, degree: int) -> "Transition":
        """Horner's rule passes the functions phi_k(X) = sum of X^i / (i + k)!, down to k = 1."""
        X, one = length * A, np.eye(len(A))
        phi, forced = 0 * one, np.empty((degree + 1, *B.shape))
        for j in range(_TERMS, -1, -1):
            phi = X @ phi + one / float(factorial(j + 1))
            if j <= degree:
                forced[j] = factorial(j) * length ** (j + 1) * (phi @ B)
        return cls(length, X @ phi, forced)

    def then(self, later: "Transition") -> "Transition":
        """The transition over both lengths in turn, during which the powers of t go on."""
        binomials, exponents = _pascal(len(self.forced))
        shifted = (binomials * self.length**exponents) @ later.forced.reshape(len(binomials), -1)
        return Transition(
            self.length + later.length,
            self.change + later.change + later.change @ self.change,
            self.forced + later.change @ self.forced + shifted.reshape(self.forced.shape),
        )


@cache
def _pascal(size: int) -> tuple[Array, Array]:
    """The coefficient of t^i in (t + a)^j at [j, i]: its binomial, and its power of a."""
    powers = np.arange(size)
    return la.pascal(size, "lower").astype(float), np.maximum(powers[:, None] - powers, 0)


class ShiftedResponse:
    """Inputs are linear between their samples, which are one `step` apart, and zero before them."""

    def __init__(self, A: Array, B: Array, step: float) -> None:
        self._A, self._B, self._n, self._step = A, B, len(A), step
        self._over = cache(self._transition)

    def _transition(self, fraction: float) -> Array:
        """The state after a fraction of a step, from the state, the input and its slope."""
        over = Transition.of(self._A, self._B, fraction * self._step, 1)
        return np.hstack([np.eye(self._n) + over.change, *over.forced])

    def __call__(self, u: Array, x0: Array, shift: float) -> tuple[Array, Array]:
        """The states and the inputs at the times less `shift`, with time along the first axis."""
        whole = int(np.ceil(shift / self._step - _WHOLE_STEP))
        fraction = whole - shift / self._step
        fraction *= fraction > _WHOLE_STEP
        slopes = np.diff(u, axis=0, append=u[-1:]) / self._step
        joint = np.hstack([np.zeros((len(u), self._n)), u, slopes])[: max(len(u) - whole, 0)]
        joint[:1, : self._n] = x0
        for k in range(len(joint) - 1):
            joint[k + 1, : self._n] = self._over(1.0) @ joint[k]
        x = joint @ self._over(fraction).T if fraction else joint[:, : self._n]
        inputs = (u + fraction * self._step * slopes)[: len(joint)]
        before = (len(u) - len(joint), 0), (0, 0)
        return np.pad(x, before), np.pad(inputs, before)
