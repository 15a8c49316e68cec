"""The zeros of a model. With delays or several orders, they are the roots of its zero dynamics."""

import numpy as np
import scipy.linalg as la

from ...errors import ReductionError, UnsupportedError, warn
from ...numerics.functions.approximants import pade_orders
from ...numerics.functions.determinant import on_principal_sheet
from ...numerics.functions.root_search import Rectangle
from ...numerics.linalg.equilibration import equilibrate
from ...numerics.linalg.linear_systems import solve_stack
from ...numerics.linalg.matrices import Array, scaled
from ...numerics.linalg.slicot import invariant_zeros
from ...numerics.linalg.threads import one_thread_pool
from ..base.dead_time import dead_time
from ..base.derivatives import Derivatives, with_derivatives
from ..base.form import Realization
from ..base.lifting import unlifted
from ..frequency.evaluation import evaluate
from ..rational.approximation import absorbed, pade_approximant
from ..standard.simplify import dynamics, simplified
from .loop_gain import LEAST_PHASE
from .parts import blocks_without_delays, delayed_blocks, determinant
from .search import counted_roots, merged_in_z, modes, require_eigenproblem, roots_in

# Two square combinations of a system share a zero if they agree to this fraction of it.
_SAME_ZERO = 1e-6
# Rounding moves a double zero at infinity to about the inverse of this, times the shift.
_AT_INFINITY = 1e-7
# This fraction away from a true zero, the characteristic function has at least two digits.
_BESIDE = 1e-2
# A singular value of the response below this fraction of the largest is rounding.
_DEPENDENT = 1e-11


def zeros(system: Realization, region: Rectangle | None = None) -> Array:
    """The invariant zeros: all in a region; else all, or with continuous delays those near zero."""
    found = _zeros(system, region)
    return found if region is None else found[region.touches(found)]


def _zeros(system: Realization, region: Rectangle | None) -> Array:
    simple, polynomial_part = simplified(unlifted(dead_time(system).core), "zeros()")
    if simple.k and simple.discrete:
        require_eigenproblem(simple.n + simple.delays.sum())
        found = _finite_zeros(with_derivatives(absorbed(simple), polynomial_part))
        square = len(simple.D) == simple.D.shape[1] == _normal_rank(simple) and not polynomial_part
        return merged_in_z(zero_dynamics(simple), found + 0j).values if square else found
    if simple.k and not polynomial_part:
        with one_thread_pool():
            return _delay_zeros(simple, region)
    if (whole := with_derivatives(simple, polynomial_part)).k:
        raise UnsupportedError("the zeros of an improper delay model are not supported")
    return _finite_zeros(whole)


def _finite_zeros(system: Realization) -> Array:
    if not system.mixed:
        return on_principal_sheet(zero_values(system), system.power)
    try:
        squares = (_square(system, min(system.D.shape), turn) for turn in (0, 1))
        return _shared(*(modes(dynamics(zero_dynamics(square))) for square in squares))
    except ReductionError:
        raise UnsupportedError(
            "the zeros of a model of several orders are supported only if its transfer matrix has "
            "full rank; index its entries, as in sys[0, 0]"
        ) from None


def _square(system: Realization, rank: int, turn: int) -> Realization:
    """A square combination of a system, among whose zeros are all of the system's own."""
    p, m = system.D.shape
    mix = la.hilbert(max(p, m) + 1)[turn:, 1:][:rank]
    system = system.with_outputs(mix[:, :p]) if p > rank else system
    return system.with_inputs(mix[:, :m].T) if m > rank else system


def _shared(found: Array, others: Array) -> Array:
    distances = np.abs(found[:, None] - others).min(axis=1, initial=np.inf)
    return found[distances <= _SAME_ZERO * np.abs(found)]


def zero_dynamics(system: Realization) -> Realization:
    """The equations of a square system with its output held at zero, and its input as states."""
    m, A = len(system.D), np.block([[system.A, system.B], [system.C, system.D]])
    alpha = np.append(system.orders, np.ones(m)) if system.fractional else None
    silent = system.without_signals().replace(A=A, E=np.pad(system.mass, (0, m)), alpha=alpha)
    F, G = np.vstack([system.F, system.L]), np.hstack([system.G, system.J])
    return silent.replace(B=A[:, :0], C=A[:0], F=F, G=G)


def zero_values(system: Realization) -> Array:
    """The zeros of a system without delays, as values of its own variable: s, z or s^alpha."""
    simple, polynomial_part = simplified(system, "zeros()")
    if polynomial_part:
        return _improper_zeros(simple, polynomial_part)
    return invariant_zeros(simple.A, simple.B, simple.C, simple.D)


def _improper_zeros(proper: Realization, polynomial_part: Derivatives) -> Array:
    """Zeros through the substitution s = shift + 1/p, which makes any descriptor system proper."""
    system = with_derivatives(proper, polynomial_part)
    shift = 1.2345 * (np.linalg.norm(proper.A) or 1.0)
    pencil = system.A - shift * system.mass
    M, X = (np.linalg.solve(pencil, part) for part in (system.mass, system.B))
    p = invariant_zeros(M, M @ X, -system.C, system.D - system.C @ X)
    return shift + 1 / p[np.abs(p) * shift > _AT_INFINITY]


def _normal_rank(system: Realization) -> int:
    """The rank of the transfer matrix at almost every point."""
    rate = 1.0 if system.discrete else 1 / system.delays.max()
    values = evaluate(system, rate * np.array([0.37 + 1.1j, 1.3 + 0.43j]))
    even = (scaled(M, *equilibrate(M)) for M in values if np.isfinite(M).all())
    return max((int(np.linalg.matrix_rank(M, rtol=_DEPENDENT)) for M in even), default=0)


def _delay_zeros(system: Realization, region: Rectangle | None) -> Array:
    rank = _normal_rank(system)
    found = _square_zeros(_square(system, rank, 0), region) if rank else np.zeros(0, complex)
    if len(found) and system.D.shape != (rank, rank):
        found = _shared(found, _square_zeros(_square(system, rank, 1), region))
    return found[np.lexsort((found.imag, -found.real))]


def _square_zeros(system: Realization, region: Rectangle | None) -> Array:
    """Block by block, since the zeros of a chain are those of its stages."""
    equations, found = zero_dynamics(system), [np.zeros(0, complex)]
    if (plain := blocks_without_delays(equations)).n:
        found.append(modes(dynamics(plain)))
    for block in delayed_blocks(equations):
        if region is None:
            found += [_block_zeros(block.system, 1 / system.delays.max())] * block.copies
        else:
            found += [roots_in(block.system, region, np.zeros(0, complex)).values] * block.copies
    return np.concatenate(found)


def _block_zeros(block: Realization, rate: float) -> Array:
    radius = LEAST_PHASE * rate
    orders = pade_orders(block.delays, 1.2 * radius)
    require_eigenproblem(block.n + orders.sum())
    guesses = np.zeros(0, complex) if block.fractional else _finite_eigenvalues(block, orders, rate)
    near = np.abs(guesses) <= 1.45 * radius
    near[~near] = (guesses[~near].real > -2 * rate) & _are_clear(block, guesses[~near])
    roots, covered = counted_roots(block, guesses[near], -radius, radius)
    if covered < radius:
        warn(
            f"zeros beyond {covered:.3g} rad/s are left out, since rounding hides them", UserWarning
        )
    # The approximants have zeros of their own, and rounding brings some in from infinity.
    counted = np.maximum(np.abs(roots.values.real), np.abs(roots.values.imag)) < covered
    return roots.values[counted | _are_clear(block, roots.values)]


def _finite_eigenvalues(block: Realization, orders: Array, rate: float) -> Array:
    """Those with approximants for the delays. A shift and an inverse are far faster than QZ."""
    plain, shift = pade_approximant(block, orders), 0.789 * rate
    turned = solve_stack((plain.A - shift * plain.mass)[None], plain.mass[None])[0]
    inverses = np.linalg.eigvals(np.nan_to_num(turned)) + 0j
    return shift + 1 / inverses[np.abs(inverses) * rate > _AT_INFINITY]


def _are_clear(block: Realization, points: Array) -> Array:
    """A mask of the points beside which the characteristic function is more than rounding."""
    beside, f = points + _BESIDE * np.abs(points), determinant(block)
    with np.errstate(all="ignore"):
        return (f.at_log(np.log(beside)) if block.fractional else f.at(beside)).noise < _BESIDE
