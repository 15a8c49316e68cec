"""A proven bound on the peak gain of a sum of realizations, over frequencies and delays."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..errors import UnsupportedError
from ..models.delay import renamed
from ..numerics.functions.boxes import Delays, Path
from ..numerics.functions.covering import Covering, Part, Peak
from ..numerics.functions.enclosure import Equations, Term
from ..numerics.linalg.equilibration import row_basis
from ..numerics.linalg.matrices import EPS, Array, count_nonzero
from ..progress import progress_bar
from ..realization.base.form import Band, Realization
from ..realization.standard.scaling import well_scaled
from .delay_range import DelayRange

# A bound is meant to be this near the peak: for fixed delays, and over a range.
_TOLERANCE, _RANGE_TOLERANCE = 0.008, 0.03
# More delays than this would make the polynomials too long.
_MOST_DELAYS = 30
# A way round a pole is tried so often, each time shorter by this factor.
_DETOURS, _SHORTER = 12, 6.0

# The place x of poles that cancel, and a distance within which there is no other.
Cancelled = tuple[float, float]


def proven_peak(
    systems: Sequence[Realization],
    ranges: DelayRange | None = None,
    bands: Sequence[Band] = (),
    cancelled: Sequence[Cancelled] = (),
) -> Peak:
    """That of dense systems that are proper, or of any in finite bands.

    A discrete system counts as one of exp(s), with s in units of its sample rate.
    """
    like, delays = systems[0], np.unique(np.concatenate([one.delays for one in systems]))
    if len(delays) > _MOST_DELAYS:
        raise UnsupportedError(
            f"a proof can follow at most {_MOST_DELAYS} different delays, not {len(delays)}"
        )
    ends = np.column_stack([delays, delays])
    if ranges:
        ends = np.column_stack(
            [renamed(delays, ranges.tau, end) for end in (ranges.low, ranges.high)]
        )
    delays, ends = delays[ends[:, 1] > 0], ends[ends[:, 1] > 0]
    # With one order and no delays, s^alpha is the variable.
    power = common_order(systems) or 1.0
    parts = [_part(well_scaled(one), list(delays), power) for one in systems]
    ends = np.vstack([ends, [-1, -1]]) if like.discrete else ends
    corner = np.inf if like.discrete else max(_corner(well_scaled(one), power) for one in systems)
    tol = _RANGE_TOLERANCE if np.ptp(ends, axis=1).any() else _TOLERANCE
    with progress_bar("Proving", "boxes") as bar:
        covering = Covering(parts, Delays(ends), corner, tol, bar.update)
        axis, found = Path(direction=1j if power == 1 else 1j**power), Peak(0.0)
        for band in bands or [(0.0, like.nyquist)]:
            low, high = ((end * like.period) ** power for end in band)
            found = _round_the_poles(covering, axis, (low, high), cancelled, found)
    return found._replace(where=found.where ** (1 / power) / like.period)


def common_order(systems: Sequence[Realization]) -> float | None:
    """The order of all states, if they share one and there is no delay."""
    orders = np.unique(np.concatenate([one.orders for one in systems]))
    return float(orders[0]) if len(orders) == 1 and not any(one.k for one in systems) else None


def _corner(system: Realization, power: float) -> float:
    """About the frequency from which on the derivatives outweigh all else."""
    sizes = np.abs(system.A).sum(axis=0) + np.abs(system.F).sum(axis=0) @ np.abs(system.G)
    masses = np.abs(system.mass).sum(axis=0)
    with np.errstate(all="ignore"):
        rates = ((sizes / masses) ** (power / system.orders))[masses > 0]
    return float(np.clip(rates.max(initial=0) or 1.0, 1e-100, 1e100))


def _part(system: Realization, delays: list[float], power: float) -> Part:
    """The equations of a system in the unknowns (x, z, y), where w = theta z.

    s^alpha E x - A x - F theta z - B u = 0
              z - G x - H theta z - J u = 0
              y - C x - L theta z - D u = 0
    """
    system, state_terms = _with_few_channels(system)
    n, k, (p, m) = system.n, system.k, system.D.shape
    size, terms = n + k + p, list[Term]()

    def add(order: float, delay: int | None, M: Array, at: Array, doubt: Array | float = 0) -> None:
        M, doubt = (
            np.pad(np.broadcast_to(one, M.shape), ((0, size - len(M)), (0, 0)))
            for one in (M, doubt)
        )
        if (used := M.any(axis=0) | doubt.any(axis=0)).any():
            terms.append(Term(order, delay, at[used], M[:, used], doubt[:, used]))

    def index(delay: float) -> int | None:
        return delays.index(delay) if delay in delays else None

    of_states = np.vstack([system.A, system.G, system.C])
    of_inputs = np.vstack([system.B, system.J, system.D])
    add(0, None, np.hstack([-of_states, np.eye(size)[:, n:], -of_inputs]), np.arange(size + m))
    for own in system.order_groups:
        if system.discrete:  # the shift is the last delay, of -1
            add(0, len(delays), system.mass[:, own], own)
        else:
            add(system.orders[own[0]] / power, None, system.mass[:, own], own)
    for own in system.groups:
        late = np.vstack([system.F, system.H, system.L])[:, own]
        add(0, index(system.delays[own[0]]), -late, n + own)
    for delay, Ad, doubt in state_terms:
        add(0, index(delay), -Ad, np.arange(n), doubt)
    orders = system.orders / power * system.mass.any(axis=0)
    return Part(Equations(terms, size, p, m), np.pad(orders, (0, k + p + m)))


def _with_few_channels(system: Realization) -> tuple[Realization, list[tuple[float, Array, Array]]]:
    """A system with few channels between its states, and the terms Ad x that it leaves out.

    A delay of high rank becomes such a term. One of low rank gets a channel for each direction,
    and its term is zero, with a doubt for what rounding has left over.
    """
    inner, terms = system.state_channels(), []
    for delay in np.unique(system.delays[inner]):
        own = system.state_channels() & (system.delays == delay)
        if own.sum() < 2:
            continue
        F, G = system.F[:, own], system.G[own]
        Ad, doubt = F @ G, _rounding_of_product(F, G)
        rows, T = row_basis(Ad)
        if len(rows) > system.n / 2:
            terms.append((delay, Ad, doubt))
            system = system.only_channels(np.flatnonzero(~own))
        elif len(rows) < own.sum():
            doubt += np.abs(Ad - T @ Ad[rows]) + _rounding_of_product(T, Ad[rows])
            terms.append((delay, 0 * Ad, doubt))
            at = np.flatnonzero(own)
            F, G = system.F.copy(), system.G.copy()
            F[:, at[: len(rows)]], G[at[: len(rows)]] = T, Ad[rows]
            kept = np.setdiff1d(np.arange(system.k), at[len(rows) :])
            system = system.replace(F=F, G=G).only_channels(kept)
    return system, terms


def _rounding_of_product(left: Array, right: Array) -> Array:
    return np.asarray(EPS * count_nonzero(right, 0) * (np.abs(left) @ np.abs(right)))


def _round_the_poles(
    covering: Covering, axis: Path, band: Band, cancelled: Sequence[Cancelled], found: Peak
) -> Peak:
    """The peak in a band, or that `found` before. A pole that cancels is left out by a square."""
    low, high = band
    holes = sorted(one for one in cancelled if low - one[1] < one[0] < high + one[1])
    edges = [low, *(x + side * radius for x, radius in holes for side in (-1, 1)), high]
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        found = _joined(covering, axis, max(start, low), min(end, high), found)
    for x, radius in holes:
        found = _near_a_pole(covering, axis, band, x, radius, found)
    return found


def _joined(covering: Covering, path: Path, low: float, high: float, found: Peak) -> Peak:
    if low >= high or found.upper == np.inf:
        return found
    new = covering.peak(path, low, high, found)
    return new._replace(tight=new.tight and found.tight)


def _near_a_pole(
    covering: Covering, axis: Path, band: Band, x: float, radius: float, found: Peak
) -> Peak:
    """Where the poles cancel, the gain inside a square is at most that on its sides.

    The square shrinks until they add nothing to the bound, or until rounding takes over.
    """
    best = found._replace(upper=np.inf, tight=False)
    for _ in range(_DETOURS):
        if radius <= max(band[0] - x, x - band[1]):
            return found
        closed = _on_a_square(covering, axis, x, radius, found)
        if closed.upper <= (1 + _TOLERANCE / 2) * found.upper:
            return closed._replace(lower=found.lower)
        best = min(best, closed._replace(lower=found.lower), key=lambda peak: peak.upper)
        if closed.rounding > closed.upper / 2 or best.upper < closed.upper:
            break
        outer, radius = radius, radius / _SHORTER
        for start, end in ((x - outer, x - radius), (x + radius, x + outer)):
            found = _joined(covering, axis, max(start, band[0]), min(end, band[1]), found)
    return best


def _on_a_square(covering: Covering, axis: Path, x: float, radius: float, found: Peak) -> Peak:
    # Round zero, the lower half mirrors the upper.
    turns = 1j ** np.arange(5 if x else 3) * (axis.direction if x else 1)
    for start, end in pairwise(x * axis.direction + radius * turns):
        # The side is x from 1 to 2, so that it is split evenly.
        found = _joined(covering, Path(2 * start - end, end - start), 1.0, 2.0, found)
    return found
