"""Models with states that are many decades faster than the rest, such as stiff supports.

An orthogonal step spreads the rounding of the largest entry over all the others, so a stiff support
would wipe out the slow modes. In Chang's transformation the fast states follow x_f = L x_s, with

    L (A_ss + A_sf L) = A_fs + A_ff L,

and each part keeps the accuracy of its own entries. A fast mode need not have states of its own: in
a high-gain controller it lies in most of them. It then replaces the state that it moves most.
"""

from contextlib import suppress

import numpy as np
import scipy.linalg as la

from ...numerics.linalg.denoising import could_be_rounding, links_are_whole, strong_links
from ...numerics.linalg.equilibration import balance_states, power_of_two, solve_equilibrated
from ...numerics.linalg.linear_systems import solve_stack
from ...numerics.linalg.matrices import EPS, Array, norm2, spectral_radius
from ..base.form import Realization, remembered
from ..base.kinematics import kinematic_pairs

# Over a smaller range of rates, an orthogonal step leaves the slow modes nine digits.
_RANGE = 1e7
# Each iteration gains the digits of the gap between the fast rates and the slow ones.
_GAP = 1e3
_ITERATIONS = 8
# An entry that is this many times below the terms that it sums has more rounding than it shows.
_CANCELLED = 100
# A fast part is left out if even its sharpest possible peak is below the first fraction of the
# rest. The second holds where that peak is too narrow for any frequency in floating point to hit.
_NEGLIGIBLE, _NEGLIGIBLE_IF_UNRESOLVED = 1e-14, 1e-9
# Beyond this phase in one step, in radians, the matrix exponential has under nine digits.
_LARGEST_TURN = 1e7
# A spring this many times stiffer than all others moves by less than a projection can show.
_PENALTY = 1e8


def fast_states(A: Array, B: Array, C: Array, lags: bool) -> Array:
    """A mask of the states above the highest gap in their rates; none if there is no gap.

    The slow states must have a loop among them, or with `lags` a lag. Rounding is neither.
    """
    if len(A) < 2:
        return np.zeros(len(A), bool)
    if (fast := _fast_by_rates(A, lags)).any() and links_are_whole(strong_links(A), A, B, C):
        return _fast_by_rates(_without_rounding(A), lags)
    return fast


def _are_lags(A: Array) -> Array:
    return ~could_be_rounding(np.diag(A), np.abs(A).max())


def _without_rounding(A: Array) -> Array:
    return np.asarray(A * (strong_links(A) | np.diag(_are_lags(A))))


def _rates(A: Array) -> Array:
    """A state's rate is that of its shortest loops, which does not depend on the units."""
    roots = np.sqrt(np.abs(A))
    loops = roots * roots.T
    # A partner that settles faster than the loop turns it into a slow lag.
    damped = np.divide(loops, np.maximum(loops, np.diag(loops)), out=0 * loops, where=loops > 0)
    return np.asarray((loops * damped).max(axis=1, initial=0))


def has_wide_rates(A: Array) -> bool:
    """Whether the rates of the states span so many decades that they may have to be parted."""
    return _is_stiff(_rates(A))


def _is_stiff(rates: Array) -> bool:
    return bool(rates.max(initial=0) > _RANGE * rates[rates > 0].min(initial=np.inf))


def _fast_by_rates(A: Array, lags: bool) -> Array:
    if not _is_stiff(rates := _rates(A)) or not (fast := above_highest_gap(rates, _GAP)).any():
        return np.zeros(len(A), bool)
    has_loop = np.triu((A != 0) & (A.T != 0), 1)[np.ix_(~fast, ~fast)].any()
    is_real = has_loop or (lags and not could_be_rounding(rates[~fast], rates.max()).all())
    return fast & (is_real and _rest_is_slower(A, fast, rates[fast].min() / np.sqrt(_GAP)))


def leading_states(A: Array, wide_rates: bool) -> Array:
    """A mask of one state for each mode above the highest gap in the modes; none without a gap.

    They are the pivots of the projector on those modes, whose diagonal has no units.
    """
    fast, diagonal = np.zeros(len(A), bool), np.abs(np.diag(A))
    # Only modes whose entries cancel need this, and those leave the trace below its terms.
    if not (diagonal.sum() > 2 * abs(np.trace(A)) > 0 or wide_rates):
        return fast
    sizes = np.abs(np.linalg.eigvals(_without_rounding(A)))
    sizes = sizes[~could_be_rounding(sizes, np.abs(A).max())]
    if not (_is_stiff(np.append(sizes, diagonal.max())) and above_highest_gap(sizes, _GAP).any()):
        return fast
    values, left, right = la.eig(A, left=True)
    own = above_highest_gap(np.abs(values), _GAP)
    left, right = left[:, own].conj().T, right[:, own]
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        projector = (right @ np.linalg.solve(left @ right, left)).real
        for _ in range(own.sum()):
            fast[pivot := np.abs(np.diag(projector) * ~fast).argmax()] = True
            projector -= np.outer(projector[:, pivot], projector[pivot] / projector[pivot, pivot])
    return fast & (fast.sum() == own.sum())


def _rest_is_slower(A: Array, fast: Array, rate: float) -> bool:
    """Whether no longer loop makes the other states fast, as in a companion matrix."""
    s, f = np.flatnonzero(~fast), np.flatnonzero(fast)
    try:
        follow = solve_equilibrated(rate * np.eye(len(f)) - A[np.ix_(f, f)], A[np.ix_(f, s)])
        return bool(spectral_radius(A[np.ix_(s, s)] + A[np.ix_(s, f)] @ follow) < rate)
    except np.linalg.LinAlgError:
        return False


def above_highest_gap(values: Array, factor: float) -> Array:
    """A mask of the values above the highest gap of more than a factor; none if there is none."""
    ranked = np.unique(values[values > 0])
    gaps = np.flatnonzero(ranked[1:] > factor * ranked[:-1])
    return values > (ranked[gaps[-1]] if len(gaps) else np.inf)


def decoupled_time_scales(A: Array, fast: Array) -> tuple[Array, Array, Array] | None:
    """W, V and W' A V, which is block diagonal; None if the states do not part so."""
    s, f = np.flatnonzero(~fast), np.flatnonzero(fast)
    ss, sf, fs, ff = (A[np.ix_(rows, columns)] for rows in (s, f) for columns in (s, f))
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        L, K = -solve_equilibrated(ff, fs), np.zeros_like(sf)
        # In the end the solves' own rounding may be all that is left.
        for slack in (*[1] * _ITERATIONS, _GAP):
            slow, quick = ss + sf @ L, ff - L @ sf
            before, K = K, solve_equilibrated(quick.T, (sf + slow @ K).T).T
            residual, size = L @ slow - fs - ff @ L, np.abs(L)
            terms = size @ (np.abs(ss) + np.abs(sf) @ size) + np.abs(fs) + np.abs(ff) @ size
            if _is_rounding(residual, slack * terms) and _is_rounding((K - before).T, _GAP * K.T):
                one = np.eye(len(A))
                V, W = one[:, s] + one[:, f] @ L, one[:, f] - one[:, s] @ L.T
                left, right = np.hstack([one[:, s] - W @ K.T, W]), np.hstack([V, one[:, f] + V @ K])
                if _hides_rounding(A, slow, left[:, : len(s)], V):
                    return None
                return left, right, np.block([[slow, 0 * sf], [0 * fs, quick]])
            L = L + solve_equilibrated(quick, residual)
    return None


def _is_rounding(changes: Array, sizes: Array) -> bool:
    return bool(np.all(np.abs(changes).max(axis=1) <= 16 * EPS * np.abs(sizes).max(axis=1)))


def _hides_rounding(A: Array, slow: Array, W: Array, V: Array) -> bool:
    """Whether the last bits of A could move a slow mode across the axis, unseen in `slow` itself.

    A change dA moves an eigenvalue by y' dA x / y' x, with its eigenvectors y and x.
    """
    terms = np.abs(W.T) @ np.abs(A) @ np.abs(V)
    if (terms <= _CANCELLED * np.abs(slow)).all():
        return False
    values, y, x = la.eig(slow, left=True)
    whole = (np.abs(W @ y) * (np.abs(A) @ np.abs(V @ x))).sum(axis=0)
    own = (np.abs(y) * (np.abs(slow) @ np.abs(x))).sum(axis=0)
    moves = 4 * EPS * whole / np.maximum(np.abs((y.conj() * x).sum(axis=0)), EPS)
    # That overrates what rounding does to a multiple mode, whose mean it hardly moves.
    twins = np.abs(values[:, None] - values) <= np.minimum.outer(moves, moves)
    means = twins @ values.real / twins.sum(axis=1)
    moves = np.where(twins.sum(axis=1) > 1, 8 * EPS * np.trace(terms), moves)
    return bool(((np.abs(means) < moves) & (whole > _CANCELLED * own)).any())


@remembered
def fast_part(system: Realization) -> Array:
    """A mask of the states that are so much faster than a loop of others that units must know."""
    return _fast_states(system, lags=False)


def _fast_states(system: Realization, lags: bool) -> Array:
    if not (_has_time_scales(system) and _spans_decades(system)):
        return np.zeros(system.n, bool)
    B, C = np.hstack([system.B, system.F]), np.vstack([system.C, system.G])
    return fast_states(system.A, B, C, lags)


@remembered
def _spans_decades(system: Realization) -> bool:
    return has_wide_rates(system.A)


def separate_fast_states(system: Realization) -> Array:
    """A mask of the very fast states, if no entry of A ties them to the others."""
    fast = _fast_states(system, lags=True)
    return fast & (not system.A[fast[:, None] != fast].any())


def _has_time_scales(system: Realization) -> bool:
    return not (system.mixed or system.discrete or system.sparse or system.E is not None)


def with_time_scales_apart(system: Realization) -> Realization:
    """The same system, in which any very fast modes have states of their own."""
    if (change := _decoupling(system)) is None:
        return system
    parted = system.delay_free_part().project(*change[:2], True, change[2])
    return system.with_delay_free_part(parted)


@remembered
def _decoupling(system: Realization) -> tuple[Array, Array, Array, int] | None:
    """W, V, the block-diagonal W' A V, and the number of fast states at its end."""
    if _has_time_scales(system):
        for find in (
            lambda: _fast_states(system, lags=True),
            lambda: leading_states(system.A, _spans_decades(system)),
        ):
            if (fast := find()).any() and (change := decoupled_time_scales(system.A, fast)):
                return *change, int(fast.sum())
    return None


def by_time_scale(system: Realization) -> tuple[Realization, Realization] | None:
    """The slow and the fast part of a dense system without E, if it has such.

    The first has D and the delays. The second has their signals as more inputs and outputs.
    """
    if (change := _decoupling(system)) is None:
        return None
    parted = system.delay_free_part().project(*change[:2], True, change[2])
    slow, quick = (parted.only_states(own) for own in np.split(np.arange(system.n), [-change[3]]))
    # Unbalanced, a stiff spring would look like a chain of integrators with rounding.
    units = balance_states(quick.A, quick.B, quick.C)
    quick = quick.replace(D=0 * quick.D).rescaled(1 / units, units)
    return system.with_delay_free_part(slow), quick


def has_no_growth(fast: Realization) -> bool:
    """Whether a fast part is not unstable, as far as its eigenvalues tell."""
    modes, rounding = _modes(fast)
    return bool(modes.real.max() <= rounding and modes.all())


def is_negligible(fast: Realization, slow: Realization) -> bool:
    """Whether a fast part shows in no output beside the slow one. Both must be well scaled."""
    if fast.n == 0:
        return True
    modes, rounding = _modes(fast)
    peak = norm2(fast.C) * norm2(fast.B) / max(-modes.real.max(), rounding)
    # Slower points could fall beside an integrator, whose gain would make anything negligible.
    # The modes of a chain of integrators are only rounding, so its couplings set the rate.
    rate = max(spectral_radius(slow.A), 1e-2 * norm2(slow.A))
    points = np.exp(1.1j) * rate * np.array([1e-2, 1])
    pencils = points[:, None, None] * np.eye(slow.n) - slow.A
    gain = slow.C @ solve_stack(pencils, np.stack([slow.B] * 2))
    fraction = _NEGLIGIBLE_IF_UNRESOLVED if -modes.real.max() < rounding else _NEGLIGIBLE
    return bool(peak <= fraction * np.nan_to_num(np.abs(gain), posinf=0).max(initial=0))


def turns_too_fast(fast: Realization, step: float) -> bool:
    """Whether a fast part is not unstable, and rounding blurs its phase within a time step."""
    turn = np.inf if step == np.inf else np.abs(_modes(fast)[0].imag).max() * step
    return bool(turn > _LARGEST_TURN) and has_no_growth(fast)


def is_damped(fast: Realization) -> bool:
    """Whether a fast part is stable, also where its damping is below the rounding of its frequency.

    The entries that rounding would lose are taken apart, and move the modes to first order.
    """
    rounding = _modes(fast)[1]
    faint = np.where(np.abs(fast.A) < 1e3 * rounding, fast.A, 0)
    modes, vectors = np.linalg.eig(fast.A - faint)
    alike = np.abs(modes[:, None] - modes) <= np.sqrt(EPS) * np.abs(modes)
    moves = solve_stack(vectors[None], (faint @ vectors)[None])[0] * alike
    moves += np.diag(modes.real * (np.abs(modes.real) > rounding))
    return bool(np.isfinite(moves).all() and np.linalg.eigvals(moves).real.max() < 0)


def _modes(fast: Realization) -> tuple[Array, float]:
    """The eigenvalues, and how far rounding may have moved them."""
    modes = np.linalg.eigvals(fast.A)
    return modes, 8 * fast.n * EPS * float(np.abs(modes).max())


def supports(system: Realization, positions: Array, velocities: Array) -> Array:
    """A mask of the coordinates of a sparse structure that a penalty stiffness holds.

    In a basis shared with the others, the rounding of such a coordinate would store more energy
    than the whole mode.
    """
    stiffness = np.abs(system.A[velocities][:, positions].diagonal())
    held = above_highest_gap(stiffness, _PENALTY)
    while (more := above_highest_gap(stiffness * ~held, _PENALTY)).any():
        held |= more
    # A stiff joint between two coordinates is no support.
    held &= abs(system.A[velocities][:, positions]).sum(axis=1) <= 1.01 * stiffness
    return held & (held.mean() < 0.5)


def support_factors(system: Realization) -> tuple[Array, Array]:
    """Factors for the equations and the states that take the penalty out of B and C.

    It is there if a support is moved, or if its reaction force is measured.
    """
    rows, columns = np.ones(system.n), np.ones(system.n)
    if (pairs := kinematic_pairs(system)) and (held := supports(system, *pairs)).any():
        q, v = pairs
        usual = np.abs(system.A[v[~held]][:, q[~held]].diagonal()).max()
        driven, seen = np.abs(system.B[v[held]]), np.abs(system.C.T[q[held]])
        rows[v[held]], columns[q[held]] = (
            power_of_two(usual / M.max(axis=1, initial=usual)) for M in (driven, seen)
        )
    return rows, columns
