"""Units for the states and the channels in which rounding does least harm.

Balancing sees only the matrices. Two steps round it look at x and y, the responses of the states
and of their duals: K x = B and y K = C. Rounding of K moves G by about eps |y| |K| |x|.

Before it, `natural_units` takes back odd units between the parts of a model, by sqrt(x / y). To
balancing, a coupling of 1e-40 would look like rounding.

After it, `desensitised` balances again with x and y in place of B and C. Balancing alone makes each
link as strong as the fastest mode. A long chain of slow states then amplifies an error of eps |A|
at each link, which can move a slow pole across the axis.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...numerics.linalg.denoising import TRACELESS, respond_alike, strong_links
from ...numerics.linalg.equilibration import (
    balance_states,
    equilibrate,
    equilibrate_pencil,
    power_of_two,
)
from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    geometric,
    identity,
    paths,
    scaled,
    spectral_radius,
)
from ...numerics.linalg.spectrum import WIDEST_SPLIT, split_round_zero
from ...numerics.linalg.triangular_form import TriangularForm
from ..base.form import Prepared, Realization, remembered
from .stiffness import fast_part, support_factors

# Units are odd if others make rounding this many times less harmful.
_ODD = 1e4
# An entry below this fraction of its neighbours may be rounding.
_NOISE = 1e-13
# Points on this ray stay away from the poles of most systems.
_RAY = np.exp(1.1j)
_MOST_POINTS, _ROUNDS = 12, 4
# Balanced units also keep the response far down its slope, so they yield only to a large gain.
_WORTH_A_CHANGE = 1e3
# Eigenvalues below this fraction of the matrix are integrators, and so are those this near z = 1.
_SLOWEST, _AT_ONE = 1e-11, 1e-13
# Two responses are the same to this fraction.
_SAME = 1e-9
# A matrix with more than this fraction of entries has no long chains.
_DENSE = 0.9
_STRAINED = 1e6
# Sound units leave the largest entry about as balancing does, and well within this factor.
_LARGEST_GROWTH = 100
# A matrix is full if 99% of it is above the first fraction of its largest. Scaling gains nothing
# if each state is fed within the second factor of what it feeds.
_FULL, _EVEN = 1e-7, 8


def in_natural_units(system: Realization) -> Realization:
    """The system with its states and channels rescaled, if their units are odd."""
    if (units := natural_units(system)) is None:
        return system
    (rows, columns), n = units, system.n
    return system.rescaled(rows[:n], columns[:n]).with_channel_units(columns[n:])


@remembered
def natural_units(system: Realization) -> tuple[Array, Array] | None:
    """Factors for the equations and for the unknowns, channels last; None if none are needed."""
    if system.n + system.k < 2 or (_is_even(system) and not _has_odd_branches(system)):
        return None
    K, rows = _characteristic_matrix(system), system.blocks.rows
    if not (groups := _groups(K[rows])).any():
        return None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        x, y = _signal_sizes(K[rows], *_ends(system), groups)
        d = power_of_two(np.sqrt(x / y))
        equations = 1 / d[np.argsort(rows)]
        before = abs(K).max() * x.max() * y.max()
        after = abs(scaled(K, equations, d)).max() * (x * y).max()
        if _ODD * after < before < np.inf and np.isfinite(d).all():
            return equations, d
    return None


def _is_even(system: Realization) -> bool:
    """Whether all couplings are of about one size, or a large model has no separate parts."""
    if system.n > limits.SCALED_BY_STATE and not system.sparse and system.A.all():
        return True
    matrices = system.A, system.mass, system.F, system.G, system.H
    parts = [M.data if sp.issparse(M) else M for M in matrices]
    sizes = np.abs(np.concatenate([*(M[M != 0] for M in parts), np.ones(system.k)]))
    return not _is_wide(sizes)


def _has_odd_branches(system: Realization) -> bool:
    """Whether blocks are driven, and seen, at very different sizes, as parallel branches may be."""
    B, C = np.vstack([system.B, system.J]), np.hstack([system.C, system.L]).T
    driven, seen = (np.abs(M).max(axis=1, initial=0) for M in (B, C))
    if not (_is_wide(driven) and _is_wide(seen)):
        return False
    blocks = system.blocks
    return all(_is_wide(_largest_in_group(M, blocks.labels)) for M in (driven[blocks.rows], seen))


def _is_wide(sizes: Array) -> bool:
    return bool(sizes.max(initial=0) >= _ODD * sizes[sizes > 0].min(initial=np.inf))


def _characteristic_matrix(system: Realization) -> Matrix:
    """K over the states and the channels, at a point near the typical rate of the states."""
    A, E = system.A - system.discrete * system.mass, system.mass
    rate = _typical_rate(A[system.blocks.rows[: system.n]], E[system.blocks.rows[: system.n]])
    delays = _RAY * identity(system.k, system.sparse) - system.H
    return block([[rate * _RAY * E - A, -system.F], [-system.G, delays]], system.sparse)


def _typical_rate(A: Matrix, E: Matrix) -> float:
    """The median on the diagonal, where no unit has a say. Rounding in place of a zero has none."""
    rates, masses, sizes = np.abs(A.diagonal()), np.abs(E.diagonal()), abs(A)
    beside = np.ravel(sizes.sum(axis=0)) + np.ravel(sizes.sum(axis=1))
    own = (rates > _NOISE * beside) & (masses > _NOISE * masses.max(initial=0))
    return float(np.median(rates[own] / masses[own])) if own.any() else 1.0


def _groups(K: Matrix) -> Array:
    """The unknowns that share a factor. Across a large mesh the response may fall by any amount."""
    if K.shape[0] <= limits.SCALED_BY_STATE:
        return np.arange(K.shape[0])
    sizes = abs(K)
    typical = np.median(sizes.data if sp.issparse(K) else sizes[sizes > 0])
    usual = (sizes > typical / _ODD**2) > (sizes > typical * _ODD**2)
    # A signal between two parts runs one way, where a physical coupling acts both ways.
    return TriangularForm.of(usual + (sizes > 0) * (sizes.T > 0)).labels


def _ends(system: Realization) -> tuple[Array, Array]:
    """The inputs and the outputs, as columns. Without any, one unknown of each block stands in."""
    B, C = np.vstack([system.B, system.J])[system.blocks.rows], np.hstack([system.C, system.L]).T
    if B.any() and C.any():
        return B[:, B.any(axis=0)], C[:, C.any(axis=0)]
    first = np.zeros((len(B), 1))
    first[np.unique(system.blocks.labels, return_index=True)[1]] = 1
    return first, first


def _signal_sizes(K: Matrix, B: Array, C: Array, groups: Array) -> tuple[Array, Array]:
    """The sizes of x and y, as if no terms cancelled and each signal were in its own unit."""
    lu, sizes = LU(K), abs(K)
    X, Y = np.abs(lu.solve(B + 0j)), np.abs(lu.solve(C + 0j, transposed=True))
    outputs, inputs = equilibrate(Y.T @ (sizes @ X))
    x, y, phases = X @ inputs, Y @ outputs, np.exp(1j * np.arange(len(X)) ** 2)
    for _ in range(2):
        x = np.maximum(x, np.abs(lu.solve(phases * (sizes @ x))) / len(x))
        y = np.maximum(y, np.abs(lu.solve(phases * (sizes.T @ y), transposed=True)) / len(y))
        x, y = _largest_in_group(x, groups), _largest_in_group(y, groups)
        # What no input reaches, or no output sees, gets the unit in which it would count in full.
        gain = (x * y).max() or 1.0
        x, y = (np.where((u == 0) & (v > 0), gain / v, u) for u, v in ((x, y), (y, x)))
    return np.where(x > 0, x, np.sqrt(gain)), np.where(y > 0, y, np.sqrt(gain))


def _largest_in_group(sizes: Array, groups: Array) -> Array:
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, sizes)
    return largest[groups]


def desensitised(A: Array, B: Array, C: Array, d: Array, discrete: bool) -> Array:
    """The balancing factors d, or others if those leave the response far less sensitive."""
    A, floor = A - np.eye(len(A)) * discrete, _AT_ONE * discrete
    links = strong_links(A)
    if (
        not 2 < len(A) <= limits.SCALED_BY_STATE
        or links.mean() > _DENSE
        or not (B.any() and C.any())
    ):
        return d
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        # Rounding in place of zeros must not pass for slow poles.
        if A[~links].any():
            clean = scaled(A * links, 1 / d, d)
            alike = respond_alike(clean, *_in_units(A, B, C, d), _points(clean, floor), _SAME)
            A = A * links if alike else A
        for _ in range(_ROUNDS):  # in very bad units, even the poles and the responses are rough
            if ((step := _better_units(*_in_units(A, B, C, d), floor)) == 1).all():
                break
            d = d * step
    return d


def _in_units(A: Array, B: Array, C: Array, d: Array) -> tuple[Array, Array, Array]:
    return scaled(A, 1 / d, d), B / d[:, None], C * d


def _better_units(A: Array, B: Array, C: Array, floor: float) -> Array:
    points, same = _points(A, floor), np.ones(len(A))
    x, y = (
        np.abs(_states(*pair, points)).max(axis=(0, 2), initial=0) for pair in ((A, B), (A.T, C.T))
    )
    least = np.abs(points).max(initial=0) * (x * y).max()
    if not _WORTH_A_CHANGE * least < (before := _sensitivity(A, x, y)) < np.inf:
        return same
    step = balance_states(np.abs(A), x[:, None], y[None])
    after = _sensitivity(scaled(A, 1 / step, step), x / step, y * step)
    return step if _WORTH_A_CHANGE * after < before else same


def _points(A: Array, floor: float) -> Array:
    """About one a decade, from the slowest pole to the fastest."""
    if not (rates := _rates(A, floor)).size:
        return rates
    count = min(int(np.log10(rates.max() / rates.min())) + 2, _MOST_POINTS)
    return _RAY * geometric(rates.min(), rates.max(), count)


def _rates(A: Array, floor: float) -> Array:
    """The sizes of the poles but for integrators, which rounding scatters evenly round zero."""
    values, size = np.linalg.eigvals(A), np.abs(A).max()
    scattered = split_round_zero(values, WIDEST_SPLIT * size, TRACELESS * np.abs(values))
    rates = np.abs(values[~scattered])
    return rates[rates > max(_SLOWEST * size, floor)]


def _states(A: Array, B: Array, points: Array) -> Array:
    return np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])


def _sensitivity(A: Array, x: Array, y: Array) -> float:
    return float(np.abs(A).max() * x.max() * y.max())


@remembered
def well_scaled(system: Realization) -> Realization:
    """The same system with states and channels in units of similar size."""
    return system if isinstance(system, Prepared) or _is_balanced(system) else in_even_units(system)


def in_even_units(system: Realization) -> Realization:
    """The same, also where rounding gains nothing by it, for a search whose steps do."""
    system = in_natural_units(system)
    even = system.rescaled(*_balancing(system))
    return even if system.sparse or system.k == 0 else _with_even_channels(even)


def _is_balanced(system: Realization) -> bool:
    """Whether all states feed each other about evenly, as those of a projection mostly do."""
    if system.sparse or system.k or system.E is not None or system.n < 2 or not system.D.size:
        return False
    sizes = np.abs(system.A)
    if 100 * np.count_nonzero(sizes <= _FULL * sizes.max()) > sizes.size:
        return False
    np.fill_diagonal(sizes, 0)
    fed, feeds = (
        np.append(sizes.sum(axis), np.sqrt(np.abs(M).max()))
        for axis, M in ((1, system.B), (0, system.C))
    )
    return bool(((fed < _EVEN * feeds) & (feeds < _EVEN * fed)).all())


def scaling_of(system: Realization) -> tuple[Array, Array]:
    """The factors for the equations and for the states that balance a system."""
    if (odd := natural_units(system)) is None:
        return _balancing(system)
    rows, columns = _balancing(in_natural_units(system))
    return rows * odd[0][: system.n], columns * odd[1][: system.n]


def input_units(system: Realization, step: float) -> Array:
    """What the inputs are multiplied by, so that B does not set the steps of exp([A B] step)."""
    rate = max(np.abs(system.A).max(initial=0), 1 / step)
    return power_of_two(np.maximum(np.abs(system.B).max(axis=0, initial=0) / rate, 1))


def _balancing(system: Realization) -> tuple[Array, Array]:
    if (fast := fast_part(system)).any():
        d = _units_by_time_scale(system, fast)
        return 1 / d, d
    if system.sparse:
        A, B, C = system.A, system.B, system.C
    else:
        F, G, J, L = (np.abs(M) for M in (system.F, system.G, system.J, system.L))
        G, J = (_through_channels(system.H) @ M for M in (G, J)) if system.H.any() else (G, J)
        A = np.abs(system.A - np.eye(system.n) * (system.discrete and system.E is None)) + F @ G
        B, C = np.abs(system.B) + F @ J, np.abs(system.C) + L @ G
    if system.E is not None:
        first = support_factors(system)
        rows, columns = equilibrate_pencil(scaled(A, *first), scaled(system.E, *first))
        return first[0] * rows, first[1] * columns
    d = balance_states(A, B, C)
    if not system.sparse:
        other = desensitised(system.A + system.F @ system.G, B, C, d, system.discrete)
        # Those units are blind to a delayed term that cancels an undelayed one at DC.
        sizes = [scaled(A, 1 / one, one).max(initial=0) for one in (d, other)]
        d = other if sizes[1] <= _LARGEST_GROWTH * sizes[0] else d
    return 1 / d, d


def _units_by_time_scale(system: Realization, fast: Array) -> Array:
    """Balanced together, the slow states would get links as strong as the fast ones."""
    d = np.ones(system.n)
    for own in (fast, ~fast):
        d[own] = scaling_of(system.untraced().only_states(np.flatnonzero(own)))[1]
    A = np.abs(scaled(system.A, 1 / d, d))
    fed, feeds = A[np.ix_(fast, ~fast)].max(), A[np.ix_(~fast, fast)].max()
    return d * np.where(fast, power_of_two(np.sqrt(fed / feeds) if feeds else 0), 1)


def _through_channels(H: Array) -> Array:
    """About how strongly each channel reaches each other one, by any path."""
    links = np.abs(H) / max(2 * float(spectral_radius(np.abs(H))), 1)
    return np.abs(np.linalg.inv(np.eye(len(H)) - links)) * paths(H != 0)


def _with_even_channels(system: Realization) -> Realization:
    d = np.ones(system.k)
    fed, feeds = np.abs(system.G).max(axis=1, initial=0), np.abs(system.F).max(axis=0, initial=0)
    on_loop = (fed > 0) & (feeds > 0)
    d[on_loop] = power_of_two(np.sqrt(fed[on_loop]) / np.sqrt(feeds[on_loop]))
    # A channel that mainly feeds other channels must not be scaled by its rounding in F or G.
    strained = np.abs(scaled(system.H, 1 / d, d)) > _STRAINED * np.abs(system.H).max(initial=1)
    if strained.any():
        d[system.H.any(axis=0) | system.H.any(axis=1)] = 1
    return system.with_channel_units(d)
