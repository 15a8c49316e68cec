"""The solution of linear equations on a box of parameters, as a polynomial and a proven remainder.

The equations are S(t) [x; u] = 0 for u = I, where S(t) = sum(phi_i(t) M_i), and every parameter has
abs(t) <= 1. Let K be the columns of S that multiply x, R any matrix, and X(t) any polynomial. The
error e = x - X obeys

    e = (I - R K(t)) e - R S(t) [X; I].

Take entry by entry N >= abs(I - R K(t)) and b >= abs(R S(t) [X; I]) on the whole box. If N v < v
for some v > 0, then K is regular there, and abs(e) <= w for any w with b + N w <= w. This is
Krawczyk's test, applied to a Taylor model. It holds however R and X were rounded, and does not
depend on the units of x.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.linear_systems import solve_stack
from ..linalg.matrices import EPS, Array, Matrix, gains

# Beside the sums in a row, an entry meets at most so many roundings on its way into a residual.
_ROUNDINGS = 12
# This factor covers the rounding of the bounds themselves, which are sums of positive numbers.
_UPWARD = 1 + 1e-9
# A box is expanded only if N v <= `_CONTRACTS` v, for a v that is found in so many steps.
_CONTRACTS, _STEPS = 0.8, 10
# The nodes along each real parameter, by their number.
_NODES = (17, 17, 9, 7, 5, 3, 3, 2)
# A matrix with a smaller fraction of entries is multiplied as a sparse one.
_SPARSE = 0.02


@dataclass(frozen=True)
class Term:
    """s^power times the delay of index `delay`, or of None, times some `columns` of S.

    The true entries may differ from `matrix` by up to `doubt`.
    """

    power: float
    delay: int | None
    columns: Array
    matrix: Array
    doubt: Array | float = 0.0

    @cached_property
    def compact(self) -> Matrix:
        """The matrix, in the storage in which products are fastest."""
        few = np.count_nonzero(self.matrix) < _SPARSE * self.matrix.size
        return sp.csr_array(self.matrix) if few and len(self.matrix) > 100 else self.matrix


@dataclass(frozen=True)
class Equations:
    """The terms of S. Its columns are the unknowns, `outputs` last, and then the `inputs`."""

    terms: Sequence[Term]
    size: int
    outputs: int
    inputs: int

    @cached_property
    def doubts(self) -> list[Array]:
        """For each term, its doubt and the rounding of its products. Adding a zero is exact."""
        sums = sum(np.count_nonzero(term.matrix, axis=1) for term in self.terms)
        rounding = EPS / 2 * (np.reshape(sums, (-1, 1)) + _ROUNDINGS)
        return [rounding * np.abs(term.matrix) + term.doubt for term in self.terms]


class Series(NamedTuple):
    """For each box, a scalar that is within `rest` of the polynomial with these coefficients.

    They carry `rounding` times the few roundings that any entry is allowed.
    """

    coefficients: Array
    rest: Array
    rounding: Array

    @property
    def radius(self) -> Array:
        """How far it gets from its value at the centre."""
        return np.abs(self.coefficients[:, 1:]).sum(axis=1) + self.rest


class Monomials:
    """Those up to a total degree, by rising degree. A parameter is real, or lies in a `disc`."""

    def __init__(self, disc: tuple[bool, ...], degree: int) -> None:
        self.disc, self.degree, count = np.array(disc), degree, len(disc)
        factors = (combinations_with_replacement(range(count), d) for d in range(degree + 1))
        rows = [tuple(map(one.count, range(count))) for own in factors for one in own]
        self.powers = np.array(rows)
        self.degrees = self.powers.sum(axis=1)
        self.starts = np.searchsorted(self.degrees, np.arange(degree + 2))
        # The index of each quotient of two monomials; one past the end if there is none.
        place = (degree + 1) ** np.arange(count)
        codes, order = self.powers @ place, np.argsort(self.powers @ place)
        found = np.searchsorted(codes[order], codes[:, None] - codes).clip(max=len(rows) - 1)
        divides = (self.powers[:, None] >= self.powers).all(axis=2)
        self.quotients = np.where(divides, order[found], len(rows))
        # A coefficient of a product is a sum of so many terms.
        self.summands = np.prod(self.powers + 1.0, axis=1)

    @cached_property
    def nodes(self) -> tuple[Array, float]:
        """For each monomial of the discs, the real monomials on a grid; and the grid's step."""
        real = self.powers[:, ~self.disc]
        line = np.linspace(-1, 1, _NODES[min(real.shape[1], len(_NODES) - 1)])
        grid = np.array(list(product(line, repeat=real.shape[1])))
        group = np.unique(self.powers * self.disc, axis=0, return_inverse=True)[1].ravel()
        own = np.arange(group.max() + 1)[:, None, None] == group
        return own * np.prod(grid[:, None] ** real, axis=2), line[1] - line[0]


monomials = cache(Monomials)


class Enclosure(NamedTuple):
    """For each box: the outputs are within `truncation` + `rounding` of a polynomial.

    The truncation is inf where K was not shown to be regular. `loads` says how much each term adds
    to the spectral radius of N.
    """

    coefficients: Array
    truncation: Array
    rounding: Array
    loads: Array


def enclosure(equations: Equations, scalars: Sequence[Series], basis: Monomials) -> Enclosure:
    """The outputs on a batch of boxes, given the scalar of each term."""
    count, (p, m) = len(scalars[0].rest), (equations.outputs, equations.inputs)
    K, R, N, moved = _contraction(equations, scalars)
    v, loads = _perron_vector(N, moved, scalars, equations)
    regular = ((N @ v <= _CONTRACTS * v) & (v > 0)).all(axis=(1, 2))
    coefficients = np.zeros((count, len(basis.powers), p, m), complex)
    truncation, rounding = np.where(regular, 0, np.inf), np.zeros(count)
    if m and regular.any():
        own = slice(None) if regular.all() else regular
        scalars = [Series(*(field[own] for field in one)) for one in scalars]
        X, residual = _taylor(equations, scalars, basis, K[own], R[own])
        moved = [None if M is None else M[own] for M in moved]
        b = _defects(equations, scalars, basis, X, residual, np.abs(R[own]), moved)
        outputs = slice(equations.size - p, equations.size)
        w = _supersolution(N[own], v[own], b, outputs)
        coefficients[own] = X[..., outputs].swapaxes(2, 3)
        truncation[own], rounding[own] = gains(w[..., :m]), gains(w[..., m:])
    return Enclosure(coefficients, truncation, rounding, loads)


def _times(stack: Array, M: Matrix) -> Array:
    """A stack of rows times one real matrix, as one product of real numbers where that pays."""
    rows = stack.reshape(int(np.prod(stack.shape[:-1])), stack.shape[-1])
    if isinstance(M, np.ndarray) and M.size > 2500 and np.iscomplexobj(rows):
        real, imaginary = np.split(np.concatenate([rows.real, rows.imag]) @ M, 2)
        return (real + 1j * imaginary).reshape(*stack.shape[:-1], M.shape[1])
    return np.asarray(rows @ M).reshape(*stack.shape[:-1], M.shape[1])


def _contraction(
    equations: Equations, scalars: Sequence[Series]
) -> tuple[Array, Array, Array, list[Array | None]]:
    """K at the centre, its inverse R, N, and abs(R M) for each term whose scalar moves."""
    count, n, m = len(scalars[0].rest), equations.size, equations.inputs
    S, unsure = np.zeros((count, n, n + m), complex), np.zeros((count, n, n + m))
    for term, doubt, scalar in zip(equations.terms, equations.doubts, scalars, strict=True):
        centre, own = scalar.coefficients[:, :1, None], _as_slice(term.columns)
        S[:, :, own] += centre * term.matrix
        size = (np.abs(centre.ravel()) + scalar.radius) * scalar.rounding
        unsure[:, :, own] += size[:, None, None] * doubt
    R = solve_stack(S[:, :, :n], np.broadcast_to(np.eye(n, dtype=complex), (count, n, n)))
    product, N, moved = np.zeros_like(S), np.zeros_like(unsure), list[Array | None]()
    for term, scalar in zip(equations.terms, scalars, strict=True):
        RM, own = _times(R, term.compact), _as_slice(term.columns)
        product[:, :, own] += scalar.coefficients[:, :1, None] * RM
        moved.append(np.abs(RM) if scalar.radius.any() else None)
        if moved[-1] is not None:
            N[:, :, own] += scalar.radius[:, None, None] * moved[-1]
    # The products with R are sums of up to n terms.
    N = N[:, :, :n] + np.abs(product[:, :, :n] - np.eye(n)) + np.abs(R) @ (n * unsure[:, :, :n])
    return S[:, :, :n], R, N, moved


def _as_slice(columns: Array) -> Array | slice:
    whole = len(columns) and columns[-1] - columns[0] + 1 == len(columns)
    return slice(columns[0], columns[-1] + 1) if whole else columns


def _perron_vector(
    N: Array, moved: list[Array | None], scalars: Sequence[Series], equations: Equations
) -> tuple[Array, Array]:
    """About the Perron vector v of N; and each term's share u' N_i v of the spectral radius."""
    v, u = np.ones((len(N), N.shape[1], 1)), np.ones((len(N), 1, N.shape[1]))
    for _ in range(_STEPS):
        v, u = v / 4 + N @ v, u / 4 + u @ N
        v, u = v / v.max(axis=1, keepdims=True), u / u.max(axis=2, keepdims=True)
    loads, wide = np.zeros((len(N), len(moved))), np.pad(v, ((0, 0), (0, equations.inputs), (0, 0)))
    for i, (term, M) in enumerate(zip(equations.terms, moved, strict=True)):
        if M is not None:
            loads[:, i] = scalars[i].radius * (u @ M @ wide[:, term.columns] / (u @ v)).ravel()
    return v, loads


def _taylor(
    equations: Equations, scalars: Sequence[Series], basis: Monomials, K: Array, R: Array
) -> tuple[Array, Array]:
    """The coefficients of [X; I] as (boxes, monomials, inputs, unknowns); and their residuals."""
    count, n, m, size = len(K), equations.size, equations.inputs, len(basis.powers)
    X, right = np.zeros((count, size, m, n + m), complex), np.zeros((count, size, m, n), complex)
    X[:, 0, :, n:], varying = np.eye(m), []
    for term, scalar in zip(equations.terms, scalars, strict=True):
        driven = term.columns >= n
        right[:, 0, term.columns[driven] - n] -= (
            scalar.coefficients[:, :1, None] * term.matrix[:, driven].T
        )
        if scalar.coefficients[:, 1:].any():
            padded = np.pad(scalar.coefficients, ((0, 0), (0, 1)))
            varying.append((_as_slice(term.columns), term.compact.T, padded))
    for start, end in zip(basis.starts[:-1], basis.starts[1:], strict=True):
        for columns, M, factors in varying if start else ():
            known = X[:, :start, :, columns].reshape(count, start, -1)
            mixed = factors[:, basis.quotients[start:end, :start]] @ known
            right[:, start:end] -= _times(mixed.reshape(count, end - start, m, -1), M)
        drive = right[:, start:end].reshape(count, -1, n)
        x = drive @ R.mT
        x += (drive - x @ K.mT) @ R.mT  # an inverse alone leaves a larger residual than a solve
        X[:, start:end, :, :n] = x.reshape(count, -1, m, n)
    residuals = right.reshape(count, -1, n) - X[..., :n].reshape(count, -1, n) @ K.mT
    return X, np.abs(residuals).reshape(right.shape).sum(axis=1)


def _defects(
    equations: Equations,
    scalars: Sequence[Series],
    basis: Monomials,
    X: Array,
    residual: Array,
    size_of_R: Array,
    moved: list[Array | None],
) -> Array:
    """The b of the products beyond the degree; and beside it, that of rounding."""
    sizes, firsts = np.abs(X), basis.starts[:-1]
    by_degree = np.add.reduceat(sizes, firsts, axis=1)
    summed, cut = np.einsum("k,bkmn->bmn", basis.summands, sizes), np.zeros(residual.shape).mT
    for term, doubt, scalar, M in zip(
        equations.terms, equations.doubts, scalars, moved, strict=True
    ):
        own = np.abs(scalar.coefficients)
        size = (own @ basis.summands + scalar.rest) * scalar.rounding
        reached = size[:, None, None] * summed[..., term.columns]
        if M is not None:
            # What multiplies the degree d of X and is left out: the scalar's degrees above p - d.
            falling = np.add.reduceat(own, firsts, axis=1)[:, :0:-1]
            beyond = np.column_stack([scalar.rest, falling]).cumsum(axis=1)
            left_out = np.einsum("bd,bdmn->bmn", beyond, by_degree[..., term.columns])
            cut, reached = cut + M @ left_out.mT, reached + equations.size * left_out
        residual = residual + _times(reached, doubt.T)
    return np.concatenate([cut, size_of_R @ residual.mT], axis=2)


def _supersolution(N: Array, v: Array, b: Array, outputs: slice) -> Array:
    """The outputs' rows of a w with b + N w <= w. A multiple of v makes up what is missing."""
    w = b = b + np.finfo(float).tiny / EPS  # more than underflow can have lost
    for _ in range(5 * _STEPS):
        w = 1.05 * (b + N @ w)
        missing = ((_UPWARD * (b + N @ w) - w) / v).max(axis=1, keepdims=True).clip(0)
        more = 1.05 * missing / (1 - _CONTRACTS) * v[:, outputs]
        if (more.max(axis=1) <= 0.05 * w[:, outputs].max(axis=1)).all():
            break
    return np.asarray(w[:, outputs] + more)


class PolynomialPeak(NamedTuple):
    """For each box: a gain that is `reached`, and what each parameter may add to it, at most."""

    reached: Array
    slack: Array


def polynomial_peak(coefficients: Array, basis: Monomials) -> PolynomialPeak:
    """The largest singular value of a polynomial, between two bounds.

    Between nodes a step h apart, a function is within h^2 / 8 of its second derivative from their
    linear interpolant, whose norm is largest at a node. The discs take the triangle inequality.
    """
    if coefficients.size == 0:
        return PolynomialPeak(
            np.zeros(len(coefficients)), np.zeros((len(coefficients), len(basis.disc)))
        )
    (nodes, step), (count, size, p, m) = basis.nodes, coefficients.shape
    flat = coefficients.reshape(count, size, p * m)
    values = _times(flat.mT, nodes.reshape(-1, size).T).mT.reshape(count, *nodes.shape[:2], p, m)
    sizes, k = np.linalg.norm(flat, axis=2), basis.powers
    slack = _UPWARD * step**2 / 8 * sizes @ (k * (k - 1) * ~basis.disc)
    reached = highest = _norms(values.sum(axis=1)).max(axis=1)
    if basis.disc.any():
        highest = _norms(values).sum(axis=1).max(axis=1)
        shares = sizes @ (k * basis.disc) + np.finfo(float).tiny * basis.disc
        slack += (highest - reached).clip(0)[:, None] * (shares / shares.sum(axis=1)[:, None])
    slack[:, 0] += (_UPWARD - 1) * (highest + sizes.sum(axis=1))
    return PolynomialPeak(reached, slack)


def _norms(stack: Array) -> Array:
    """`gains` along the last two axes. With two rows or columns, it has a closed form."""
    if min(stack.shape[-2:]) != 2:
        return gains(stack.reshape(-1, *stack.shape[-2:])).reshape(stack.shape[:-2])
    first, second = np.moveaxis(stack, -2 if stack.shape[-2] == 2 else -1, 0)
    a, b = ((row.real**2 + row.imag**2).sum(axis=-1) for row in (first, second))
    across = np.abs((first * second.conj()).sum(axis=-1))
    return np.asarray(np.sqrt((a + b) / 2 + np.hypot((a - b) / 2, across)))
