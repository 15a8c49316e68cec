"""Eigenvalues and the stability boundary: their sides, splitting by it, and maps across it."""

from contextlib import suppress
from functools import cache

import numpy as np
import scipy.linalg as la

from ...errors import ReductionError
from .matrices import EPS, Array, new_directions, norm1, norm2
from .slicot import best_solution, sylvester, sylvester_residual

Triple = tuple[Array, Array, Array]

STABLE, BOUNDARY, UNSTABLE = -1, 0, 1
# Where to test the way from a root to a point. Round fractions could hit other roots.
WAY = 0, 1 / np.pi, 1 / np.sqrt(2)
# Rounding splits a root of multiplicity up to eight by at most this fraction of the matrix.
WIDEST_SPLIT = 1e-2
# A simple root this far from the boundary, as a fraction of the fastest rate, is surely off it.
OFF_BOUNDARY = 1e-10
# `control.ss` of a transfer function moves a pole at z = 1 by up to so many times the rounding.
_CONVERTED = 8


def schur_eigenvalues(T: Array) -> Array:
    """The eigenvalues of a real Schur form, in the order of its diagonal."""
    values = T.diagonal().astype(complex)
    imaginary = np.sqrt(np.abs(T.diagonal(1))) * np.sqrt(np.abs(T.diagonal(-1)))
    values.imag[:-1] = imaginary
    values.imag[1:] -= imaginary
    return values


def gathered_eigenvalues(M: Array) -> Array:
    """The eigenvalues of a stack, with those that rounding has scattered put at their mean."""
    if (n := M.shape[-1]) < 2:
        return M[:, :, 0] + 0j if n else np.zeros((len(M), 0), complex)
    values, vectors = np.linalg.eig(M + 0j)
    _, sizes, right = np.linalg.svd(vectors)  # of a defective matrix, they have no inverse
    conditions = np.linalg.norm(right / np.maximum(sizes, EPS)[:, :, None], axis=1)
    errors = 100 * EPS * np.linalg.norm(M, axis=(1, 2))[:, None] * conditions
    distances = np.abs(values[:, :, None] - values[:, None])
    errors = np.minimum(errors, 5 * np.sort(distances, axis=2)[:, :, 1])
    links = 1.0 * (distances <= np.minimum(errors[:, :, None], errors[:, None]))
    for _ in range(n.bit_length() if links.sum() > values.size else 0):
        links = np.sign(links @ links)
    return np.asarray((links @ values[:, :, None])[:, :, 0] / links.sum(axis=2))


def distance_past_boundary(values: Array, discrete: bool) -> Array:
    """The signed distance beyond the stability boundary."""
    return np.abs(values) - 1 if discrete else values.real


def sides(T: Array, discrete: bool) -> Array:
    """STABLE, BOUNDARY or UNSTABLE for each eigenvalue of the real Schur form T.

    No fixed tolerance serves: rounding moves a double integrator by 1e-8, while a simple pole at
    -1e-9 is plainly stable. An eigenvalue is on the boundary if rounding could have moved it there.
    """
    values = schur_eigenvalues(T)
    beyond = distance_past_boundary(values, discrete)
    size = norm1(T)
    noise = 8 * EPS * size
    result = UNSTABLE * (beyond > noise) + STABLE * (beyond < -noise)
    if (beyond < -max(OFF_BOUNDARY * size, noise)).all():  # no cluster lies across the boundary
        return np.asarray(result)
    suspects = [
        i
        for i in np.flatnonzero((result != BOUNDARY) & (np.abs(beyond) < WIDEST_SPLIT * size))
        if abs(beyond[i]) < OFF_BOUNDARY * size
        or _straddles(values, beyond, int(i), WIDEST_SPLIT * size)
    ]
    triangular = cache(lambda: la.rsf2csf(T, np.eye(len(T)))[0])

    def could_be_on_boundary(i: int) -> bool:
        value = complex(values[i].real, abs(values[i].imag))  # one verdict for a conjugate pair
        edge = np.exp(1j * np.angle(value)) if discrete else 1j * value.imag
        tolerance = noise * (_CONVERTED if discrete and abs(beyond[i]) < OFF_BOUNDARY * size else 1)
        return all(
            _gap(triangular(), edge + fraction * (value - edge)) <= tolerance for fraction in WAY
        )

    result[[i for i in suspects if could_be_on_boundary(int(i))]] = BOUNDARY
    # Of a root that is split into a polygon, some corners have no neighbour across the boundary.
    for i in _beside_boundary(values, result == BOUNDARY, WIDEST_SPLIT * size):
        if not could_be_on_boundary(i):
            break
        result[i] = BOUNDARY
    return result


def split_radius(multiplicity: int) -> float:
    """How far rounding can move the copies of a multiple root, as a fraction of the matrix."""
    return float((1e3 * EPS) ** (1 / multiplicity))


def split_round_zero(values: Array, widest: float, off_centre: Array | float) -> Array:
    """A mask of the values that are one multiple root at zero.

    Rounding scatters its copies, up to a distance `widest`, but they still add up to zero: to
    within `off_centre`, which is one number or one for each value as the farthest copy.
    """
    order = np.argsort(np.abs(values))
    centred = np.abs(np.cumsum(values[order])) <= (off_centre + 0 * values.real)[order]
    count = np.flatnonzero(centred & (np.abs(values[order]) <= widest)).max(initial=-1) + 1
    return np.asarray(np.argsort(order) < count)


def _beside_boundary(values: Array, on_boundary: Array, widest: float) -> list[int]:
    """The other eigenvalues within a distance of those on the boundary, nearest first."""
    distances = np.abs(values[:, None] - values[on_boundary]).min(axis=1, initial=np.inf)
    return [int(i) for i in np.argsort(distances) if not on_boundary[i] and distances[i] < widest]


def _straddles(values: Array, beyond: Array, i: int, widest: float) -> bool:
    """Whether eigenvalue i may belong to a cluster that lies across the boundary."""
    near = np.abs(values - values[i]) <= min(1e3 * abs(beyond[i]), widest)
    return bool((beyond[near] * np.sign(beyond[i]) <= 0).any())


def _gap(triangular: Array, point: complex) -> float:
    """An estimate of the smallest singular value of triangular - point I."""
    shifted = triangular - point * np.eye(len(triangular))
    return float(la.lapack.ztrcon(shifted)[0] * np.linalg.norm(shifted, 1))


def decoupling(T: Array, chosen: Array) -> Triple:
    """For a Schur form: W and V with W'V = I, and the form whose two diagonal blocks are W'TV.

    The first block has the chosen eigenvalues.
    """
    k, one = int(chosen.sum()), np.eye(len(T))
    if not 0 < k < len(T):
        return one, one, T
    trsen, trsyl = la.get_lapack_funcs(("trsen", "trsyl"), (T,))
    T, V, *_, failed = trsen(chosen.astype(np.int32), T, one, job="N")
    found, scale, close = trsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
    if failed or close:
        raise ReductionError(
            "the modes to keep cannot be separated from the others, because they coincide "
            "to rounding; move the boundary with `alpha`, or use interp_reduce with a band"
        )
    first, second, coupling = T[:k, :k], T[k:, k:], -T[:k, k:]
    X = best_solution(
        (lambda: found / scale, lambda: sylvester(first, second, coupling)),
        lambda X: sylvester_residual(first, second, X, coupling),
        "Sylvester",
    )
    W = np.conjugate(V)
    W[:, :k] -= W[:, k:] @ X.T
    V[:, k:] += V[:, :k] @ X
    return W, V, T


def visible_basis(part: Triple, whole: Triple) -> Array:
    """The states of `part` that more than rounding, at the scale of `whole`, reaches and sees."""
    A, B, C = part
    rate, drive, view = (1e3 * EPS * float(np.linalg.norm(M)) for M in whole)
    V = reachable(A, B, rate, drive)
    return V @ reachable(V.T @ A.T @ V, V.T @ C.T, rate, view)


def exact_integrators(A: Array, point: float, size: float) -> tuple[Array, Array]:
    """U'AU, with the eigenvalues that rounding at this size moved off `point` put back; and U."""
    T, U, k = A - point * np.eye(len(A)), np.eye(len(A)), 0
    while k < len(T):
        _, values, right = np.linalg.svd(T[k:, k:])
        if (count := int((values <= 64 * EPS * size).sum())) == 0:
            break
        T[:, k:], U[:, k:] = T[:, k:] @ right[::-1].T, U[:, k:] @ right[::-1].T
        T[k:] = right[::-1] @ T[k:]
        T[k:, k : k + count], k = 0, k + count
    return (T + point * np.eye(len(A)) if k else A), U


def reachable(A: Array, B: Array, rate: float, drive: float) -> Array:
    """An orthonormal basis of what B reaches by more than `drive`, and A by more than `rate`."""
    basis = fresh = new_directions(np.zeros((len(A), 0)), B, drive)
    while norm2(fresh) and basis.shape[1] < len(A):
        fresh = new_directions(basis, A @ fresh, rate)
        basis = np.hstack([basis, fresh])
    return np.eye(len(A)) if basis.shape[1] == len(A) else basis


def cayley(A: Array, sign: int = 1) -> tuple[Array, Array]:
    """(A + I)^-1 (A - I), which takes z to s, and (A + I)^-1. With a sign of -1, the way back."""
    one = np.eye(len(A))
    inverse = np.linalg.inv(one + sign * A)
    return inverse @ (A - sign * one), inverse


def mirror_images(values: Array, discrete: bool, order: float = 1, edge: float = 0) -> Array:
    """Eigenvalues, with those that are not stable reflected at the boundary.

    The boundary passes through the point `edge`, if that is given. For a fractional order it is
    the edge of a sector.
    """
    sizes, angles = np.abs(values), np.angle(values)
    if discrete:
        return values / np.maximum(sizes / (edge or 1), 1) ** 2
    if order == 1:
        return values - 2 * np.maximum(values.real - edge, 0)
    sector = order * np.pi / 2
    reflected = np.minimum(2 * sector - np.abs(angles), (np.pi + sector) / 2)
    turned = np.where(angles == 0, np.pi, np.sign(angles) * reflected)
    return np.where(np.abs(angles) < sector, sizes * np.exp(1j * turned), values)


def with_moved_eigenvalues(A: Array, vectors: Array, shifts: Array) -> Array:
    """A with the same eigenvectors, and each eigenvalue shifted. Pairs must stay conjugate."""
    moved = shifts != 0
    with suppress(np.linalg.LinAlgError):  # a defective matrix has no such form
        duals = np.linalg.solve(vectors.T, np.eye(len(A))[:, moved]).T
        return A + (vectors[:, moved] * shifts[moved] @ duals).real
    return A


def with_stable_eigenvalues(A: Array, discrete: bool, order: float = 1) -> Array:
    """A with the `mirror_images` of its eigenvalues."""
    values, vectors = np.linalg.eig(A)
    return with_moved_eigenvalues(A, vectors, mirror_images(values, discrete, order) - values)
