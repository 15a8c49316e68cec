"""A rational model as a sum of sections of first and second order, in a variable x.

A second-order section has A = [[0, 1], [-b, -a]]. Unlike partial fractions, it stays well
conditioned when its two poles meet, and they can pass from a complex pair to two real poles.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.matrices import Array, block_diagonal


@dataclass(frozen=True, eq=False)
class Poles:
    """The sections x^2 + a x + b, whose states come first in pairs, then `single` real poles."""

    a: Array
    b: Array
    single: Array

    @classmethod
    def of(cls, roots: Array) -> "Poles":
        """Those of some roots. Real neighbours are paired, from the slowest."""
        upper, real = roots[roots.imag > 0], roots[roots.imag == 0].real
        real = real[np.argsort(np.abs(real))]
        pairs = real[: len(real) // 2 * 2].reshape(-1, 2)
        a, b = np.append(-2 * upper.real, -pairs.sum(axis=1)), np.abs(upper) ** 2
        return cls(a, np.append(b, pairs.prod(axis=1)), real[pairs.size :])

    @property
    def n(self) -> int:
        """The number of states."""
        return 2 * len(self.a) + len(self.single)

    @cached_property
    def roots(self) -> Array:
        """One for each state."""
        spread = np.sqrt(self.a**2 / 4 - self.b + 0j)
        far = -self.a / 2 - np.where(self.a < 0, -spread, spread)
        near = np.where(spread.imag == 0, self.b / np.where(far == 0, 1, far), far.conj())
        return np.append(np.column_stack([far, near]), self.single)

    def with_roots(self, roots: Array) -> "Poles":
        """The same sections with other roots."""
        pairs = roots[: 2 * len(self.a)].reshape(-1, 2)
        return Poles(-pairs.sum(axis=1).real, pairs.prod(axis=1).real, roots[pairs.size :].real)

    @property
    def A(self) -> Array:
        """The state matrix."""
        pairs = [np.array([[0, 1], [-b, -a]]) for a, b in zip(self.a, self.b, strict=True)]
        return np.asarray(block_diagonal([*pairs, np.diag(self.single)]))

    @property
    def drive(self) -> Array:
        """A column B that reaches every state."""
        return np.append(np.tile([0.0, 1.0], len(self.a)), np.ones(len(self.single)))[:, None]

    def solve(self, x: Array, B: Array, transposed: bool = False) -> Array:
        """(xI - A)^-1 B, stacked at several points."""
        # The points run along the last axis, since NumPy is slow over a short one.
        a, b, B, end = self.a[:, None, None], self.b[:, None, None], B[..., None], 2 * len(self.a)
        upper, lower = (-b, 1) if transposed else (1, -b)
        X, inverse = np.empty((*B.shape[:2], len(x)), complex), 1 / (x * (x + a) + b)
        X[:end:2] = ((x + a) * B[:end:2] + upper * B[1:end:2]) * inverse
        X[1:end:2] = (lower * B[:end:2] + x * B[1:end:2]) * inverse
        X[end:] = B[end:] / (x - self.single[:, None, None])
        return X.transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class Sections:
    """The model exp(-`delay` s) (C (xI - A)^-1 B + the sum of `fixed`[k] / x^k)."""

    poles: Poles
    B: Array
    C: Array
    fixed: Array
    delay: float = 0.0

    @classmethod
    def of(cls, A: Array, B: Array, like: "Sections") -> "Sections":
        """The poles and the input directions of a system. Its outputs are yet to be fitted."""
        values, vectors = np.linalg.eig(A)
        drives = np.linalg.lstsq(vectors, B.astype(complex))[0]
        drives /= np.abs(drives).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
        upper, real = values.imag > 0, values.imag == 0
        poles = replace(Poles.of(values[upper]), single=values[real].real)
        pairs = np.stack([drives[upper].real, (values[upper, None] * drives[upper]).real], axis=1)
        if B.shape[1] == 1:
            poles = Poles.of(values + 0j)
            return replace(like, poles=poles, B=poles.drive)
        return replace(like, poles=poles, B=np.vstack([*pairs, drives[real].real]))

    def proper(self, x: Array) -> Array:
        """The response without its integrators and its delay."""
        states = self.poles.solve(x, self.B).transpose(1, 2, 0)
        return np.asarray(np.tensordot(self.C, states, 1).transpose(2, 0, 1) + self.fixed[0])

    def undelayed(self, x: Array) -> Array:
        """The response without its delay."""
        terms = (M / x[:, None, None] ** k for k, M in enumerate(self.fixed) if k)
        return np.asarray(sum(terms, self.proper(x)))
