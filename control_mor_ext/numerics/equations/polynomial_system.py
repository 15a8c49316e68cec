"""Equations in sums of real powers of s, and their state-space form.

Every operation here is unimodular: it adds multiples s^p, p >= 0, of one equation or unknown to
another. So no pole is made or lost, and no common divisor of the powers is needed. This is
Wolovich's structure theorem, with real degrees.
"""

from itertools import pairwise

import numpy as np

from ...errors import ReductionError, UnsupportedError
from ..linalg.equilibration import equilibrate, row_basis
from ..linalg.linear_systems import solve_stack
from ..linalg.matrices import EPS, Array, scaled
from .pencil import SINGULAR_PENCIL

# Sums of typed powers, such as 0.1 + 0.2 and 0.3, differ by far less than this.
SAME_POWER = 1e-10
# A sum this far below its terms is zero. It leaves room for the rounding of earlier operations.
CANCELS = 1e-11
_MOST_POWERS = 600


def snapped(power: float) -> float:
    """A power without the rounding that sums of short decimals gather."""
    short = round(float(power), 6) + 0.0
    return short if abs(short - power) <= SAME_POWER else float(power)


def chain_breaks(powers: list[float]) -> list[float]:
    """Zero and the powers, with whole steps put in wherever two of them lie two or more apart."""
    breaks = [0.0]
    for power in sorted(powers):
        while power - breaks[-1] > 2 - SAME_POWER:
            breaks.append(snapped(breaks[-1] + 1))
        if power - breaks[-1] > SAME_POWER:
            breaks.append(power)
    return breaks


class PolynomialSystem:
    """0 = T(s) x + U v and y = V(s) x + W(s) v, where [T U; V W] is the sum of s^p terms[p]."""

    def __init__(self, terms: dict[float, Array], n: int) -> None:
        self.n = n
        self._terms: dict[float, Array] = {0.0: np.zeros(next(iter(terms.values())).shape)}
        for power, M in terms.items():
            self._at(power)[:] += M
        self._degrees = np.zeros(n)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        rows, columns = self._terms[0].shape
        return rows - self.n, columns - self.n

    def _at(self, power: float) -> Array:
        known = next((p for p in self._terms if abs(p - power) <= SAME_POWER), None)
        if known is None and len(self._terms) > _MOST_POWERS:
            raise UnsupportedError(
                "the fractional orders of this model lie so close together that it has hundreds "
                "of different powers of s; round the orders that are nearly equal"
            )
        key = snapped(power) if known is None else known
        return self._terms.setdefault(key, np.zeros_like(self._terms[0]))

    def _add(self, weights: Array, shift: float, to_columns: bool = False) -> None:
        """Add s^shift `weights` times the first rows (or columns) to others."""
        targets, sources = (np.flatnonzero(weights.any(axis=axis)) for axis in (1, 0))
        weights = weights[np.ix_(targets, sources)]
        for power, M in list(self._terms.items()):
            if (part := (M.T if to_columns else M)[sources]).any():
                whole = self._at(power + shift).T if to_columns else self._at(power + shift)
                total = whole[targets] + weights @ part
                sizes = np.abs(whole[targets]) + np.abs(weights) @ np.abs(part)
                whole[targets] = np.where(np.abs(total) <= CANCELS * sizes, 0, total)

    def _column_degrees(self, rows: slice) -> Array:
        used = [np.where(M[rows, : self.n].any(axis=0), p, -np.inf) for p, M in self._terms.items()]
        return np.max(used, axis=0)

    def _leading(self) -> Array:
        """The coefficients of the highest power in each column of T."""
        n = self.n
        return np.sum([M[:n, :n] * (self._degrees == p) for p, M in self._terms.items()], axis=0)

    def regularise(self) -> None:
        """Make T = lower powers - diag(s^degrees)."""
        while self._substitute_one_unknown():
            pass
        while self.n and self._lower_one_column():
            pass
        leading, n = self._leading(), self.n
        rows, columns = equilibrate(leading)
        inverse = np.linalg.inv(scaled(leading, rows, columns))
        inverse[np.abs(inverse) <= 50 * EPS * np.abs(inverse).max(initial=0)] = 0
        inverse = -scaled(inverse, columns, rows)
        for power, M in self._terms.items():
            sizes, M[:n] = np.abs(inverse) @ np.abs(M[:n]), inverse @ M[:n]
            M[:n][np.abs(M[:n]) <= CANCELS * sizes] = 0
            M[:n, np.flatnonzero(self._degrees == power)] = -np.eye(n)[:, self._degrees == power]

    def _substitute_one_unknown(self) -> bool:
        """Use up an equation x[j] = c s^p x[i]. Unlike a division, that cannot lose digits."""
        n, powers, stack = self.n, list(self._terms), np.array(list(self._terms.values()))
        used = stack[:, :n] != 0
        pairs = (used.sum(axis=(0, 2)) == 2) & (used[:, :, :n].any(axis=0).sum(axis=1) == 2)
        for row in np.flatnonzero(pairs & used[powers.index(0)].any(axis=1)):
            (_, j), (power, i) = sorted(
                (powers[t], column) for t, column in np.argwhere(used[:, row])
            )
            weights = np.zeros((n, n))
            weights[i, j] = -self._at(power)[row, i] / self._terms[0][row, j]
            self._add(weights, power, to_columns=True)
            terms = {p: np.delete(np.delete(M, row, 0), j, 1) for p, M in self._terms.items()}
            self._terms = {p: M for p, M in terms.items() if p == 0 or M.any()}
            self.n, self._degrees = n - 1, np.zeros(n - 1)
            return True
        return False

    def values(self, s: complex) -> tuple[Array, Array]:
        """The transfer function at a point, and the size of what rounding acts on in finding it."""
        n, M = self.n, np.sum([s**power * M for power, M in self._terms.items()], axis=0)
        sizes = np.sum([np.abs(s**power * M) for power, M in self._terms.items()], axis=0)
        inverse = solve_stack(M[None, :n, :n], np.eye(n)[None])[0]
        x, y = inverse @ M[:n, n:], M[n:, :n] @ inverse
        left, right = (
            np.hstack([np.abs(y), np.eye(len(y))]),
            np.vstack([np.abs(x), np.eye(x.shape[1])]),
        )
        return M[n:, n:] - M[n:, :n] @ x, left @ sizes @ right

    def _lower_one_column(self) -> bool:
        """Lower a degree, if the leading coefficients of the columns of T are dependent."""
        self._degrees = degrees = self._column_degrees(slice(self.n))
        if np.isinf(degrees).any():
            raise ReductionError(SINGULAR_PENCIL)
        leading = self._leading()
        kept, mix = row_basis(leading.T, CANCELS)
        if len(kept) == self.n:
            return False
        spare = np.setdiff1d(np.arange(self.n), kept)[0]
        null = np.eye(self.n)[spare]
        null[kept] -= mix[spare]
        fractions = np.abs(null) / equilibrate(leading)[1]
        support = np.flatnonzero(fractions > CANCELS * fractions.max())
        pivot = max(support, key=lambda j: (degrees[j], fractions[j]))
        for degree in np.unique(degrees[others := support[support != pivot]]):
            weights, same = np.zeros((self.n, self.n)), others[degrees[others] == degree]
            weights[pivot, same] = null[same] / null[pivot]
            self._add(weights, degrees[pivot] - degree, to_columns=True)
        self._at(degrees[pivot])[: self.n, pivot] = 0
        return True

    def divide(self, first_only: bool = False) -> None:
        """Move from V to W the powers of s by which it exceeds a regular T.

        With `first_only`, stop once every entry of W is known to be improper.
        """
        n = self.n
        while (extra := self._extra_degrees()).max(initial=-np.inf) >= -SAME_POWER:
            weights, shift = np.zeros((len(self._terms[0]), n)), max(extra.max(), 0)
            columns = np.flatnonzero(extra >= extra.max() - SAME_POWER)
            for j in columns:
                weights[n:, j] = self._at(self._degrees[j] + shift)[n:, j]
            self._add(weights, shift)
            if first_only and self.improper().all():
                return

    def improper(self) -> Array:
        """A mask of the entries of W that hold a power of s."""
        return np.any([W * bool(power) for power, W in self.feedthrough().items()], axis=0)

    def _extra_degrees(self) -> Array:
        return self._column_degrees(slice(self.n, None)) - self._degrees

    def feedthrough(self) -> dict[float, Array]:
        """The terms of W, of which the constant one is always listed. They can be changed."""
        terms = {p: M[self.n :, self.n :] for p, M in sorted(self._terms.items())}
        return {p: W for p, W in terms.items() if p == 0 or W.any()}

    def add_channel(self, output: int, power: float) -> None:
        """Add the output s^power times another, and an input that as yet drives nothing."""
        self._terms = {p: np.pad(M, (0, 1)) for p, M in self._terms.items()}
        weights = np.zeros((len(self._terms[0]),) * 2)
        weights[-1, self.n + output] = 1
        self._add(weights, power)
        self.divide()

    def state_space(self, step: float | None) -> tuple[Array, Array, Array, Array]:
        """(orders, A, B, C) with V T^-1 (-U) = C (diag(s^orders) - A)^-1 B, after `divide`.

        Each unknown becomes a chain of states, which breaks at the powers that are in use. With a
        `step`, it breaks at every multiple of that.
        """
        chains = [self._breaks(j, step) for j in range(self.n)]
        states = [(j, p) for j, chain in enumerate(chains) for p in chain[:-1]]
        orders = np.array([snapped(b - a) for chain in chains for a, b in pairwise(chain)])
        used = (
            np.array([self._at(p)[:, j] for j, p in states])
            .reshape(len(states), len(self._terms[0]))
            .T
        )
        A, B = np.eye(len(states), k=1), np.zeros((len(states), self.shape[1]))
        for j, last in {j: i for i, (j, _) in enumerate(states)}.items():
            A[last], B[last] = used[j], self._terms[0][j, self.n :]
        return orders, A, B, used[self.n :]

    def _breaks(self, column: int, step: float | None) -> list[float]:
        if step is not None:
            return list(step * np.arange(round(self._degrees[column] / step) + 1))
        return chain_breaks([p for p, M in self._terms.items() if M[:, column].any()])
