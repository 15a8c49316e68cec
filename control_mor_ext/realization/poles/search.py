"""The poles of a model. Those of a part with delays are counted in a region, and then found."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ... import limits
from ...errors import TooLargeError, UnsupportedError
from ...numerics.functions.approximants import pade, pade_orders
from ...numerics.functions.determinant import principal_logs, principal_roots, root_range
from ...numerics.functions.root_search import (
    Function,
    Rectangle,
    Roots,
    UnaccountedError,
    Values,
    accounted,
    from_guesses,
    merged,
)
from ...numerics.linalg.matrices import Array, block_diagonal
from ...numerics.linalg.threads import one_thread_pool
from ..base.form import Realization, remembered
from ..frequency.sweeps import as_break_points
from ..rational.approximation import absorbed, approximant_states, short_approximant
from ..standard.simplify import simplified
from .count import count_beyond
from .loop_gain import (
    LEAST_PHASE,
    chain_limits,
    is_neutral,
    small_radius,
    strong_band,
    with_one_delay,
)
from .parts import delay_loops, determinant, has_pole_at_dc, parts

# A resonance narrower than this, in radians of the delays, may fall between the points of a grid.
_SHARP = 0.2
# A region whose edge passes through rounding is tried in these sizes.
_SIZES = 1.03, 1.11, 1.23, 1.37, 0.83, 0.61, 0.43, 0.29, 0.17, 0.1, 0.05, 0.02
_ENLARGEMENTS = 6
# A user's rectangle gets these margins in turn, in radians of the delays.
_MARGINS = 0.0013, 0.017, 0.11, 0.47
# The most roots that it may hold, and the most periods of the delays that a count follows.
_MOST_ROOTS, _LONGEST_EDGE = 2000, 20_000
# Left of this, in units of the longest delay, its gain overflows.
_FARTHEST = 600.0
# Discrete roots below this modulus stay as they are: the delays' own pole at zero is too near.
_DEAD_BEAT = 0.05
# Beside a root at its branch point, those of a fractional system are sought down to this fraction.
_NEAR_ZERO = 1e-6


def poles(system: Realization, right_of: float | None = None) -> Array:
    """All poles or, of continuous delays, the rightmost. With `right_of`, all beyond that line."""
    return pole_list(system, right_of).values


def pole_list(system: Realization, right_of: float | None = None) -> Roots:
    """The same, with how far rounding leaves each open."""
    with one_thread_pool():
        lists = [
            one
            for part in parts(system)
            for one in [part_roots(part.system, right_of)] * part.copies
        ]
    roots = Roots.joined(lists)
    if system.discrete and system.k:  # each sample of a delay is a state, if only at z = 0
        simple = simplified(system, "poles()")[0] if system.n <= limits.DENSE else system
        count = simple.n + int(simple.delays.sum())
        roots = Roots.joined([roots, Roots.sharp(np.zeros(max(count - len(roots), 0)))])
        roots = roots[np.lexsort((roots.values.imag, -np.abs(roots.values)))[:count]]
    elif delay_loops(system):
        roots = roots[np.lexsort((roots.values.imag, -roots.values.real))]
    return roots if right_of is None else roots[roots.values.real > right_of]


def part_roots(part: Realization, right_of: float | None = None) -> Roots:
    """The roots of one of the `parts`. They include all that lie beyond `right_of`."""
    if part.k == 0:
        return Roots.sharp(modes(part))
    if part.discrete:
        return _discrete_roots(part)
    return _rightmost_roots(part) if right_of is None else _roots_right_of(part, right_of)


def poles_in(system: Realization, region: Rectangle) -> Roots:
    """All the poles in a rectangle."""
    if system.discrete or not system.k:
        roots = pole_list(system)
    else:
        with one_thread_pool():
            lists = [[_part_roots_in(one.system, region)] * one.copies for one in parts(system)]
        roots = Roots.joined([one for copies in lists for one in copies])
    roots = roots[region.touches(roots.values)]
    return roots[np.lexsort((roots.values.imag, -roots.values.real))]


def _part_roots_in(part: Realization, region: Rectangle) -> Roots:
    if part.k == 0:
        return Roots.sharp(modes(part))
    orders = pade_orders(part.delays, 1.15 * _reach(region))
    affordable = part.n + approximant_states(part, orders) <= limits.QUICK_EIGENPROBLEM
    return roots_in(part, region, _guesses(part, orders) if affordable else np.zeros(0, complex))


def _reach(region: Rectangle) -> float:
    """The distance of its farthest corner from the origin."""
    return float(np.hypot(max(-region.left, region.right), max(-region.bottom, region.top)))


def roots_in(system: Realization, region: Rectangle, guesses: Array) -> Roots:
    """The roots of a dense continuous delay system in a rectangle, and perhaps some beside it."""
    if system.fractional:  # they are sought in the logarithm of s, so in a whole disc
        _require_few(_reach(region) * system.total_delay / np.pi)
        roots, covered = counted_roots(system, guesses, region.left, _reach(region))
        if covered < _reach(region):
            raise UnsupportedError(
                f"rounding hides the roots beyond {covered:.3g}; narrow the region"
            )
        return roots
    if region.bottom <= 0 <= region.top:  # real roots are known by their symmetry
        top = max(region.top, -region.bottom)
        region = replace(region, bottom=-top, top=top)
    f, ripples = (
        determinant(system).at,
        (region.top - region.bottom) * system.total_delay / 2 / np.pi,
    )
    if ripples > _LONGEST_EDGE:
        _require_few(ripples)
    # An edge that passes through a root leaves no count.
    unit = min(region.size, 1 / system.total_delay)
    regions = [region.widened(margin * unit) for margin in _MARGINS]
    found = from_guesses(
        f, guesses[regions[-1].touches(guesses) | regions[-1].touches(guesses.conj())], unit
    )
    return _in_first_region(f, regions, found, _require_few)[0]


def _require_few(count: float) -> None:
    if count > _MOST_ROOTS:
        raise TooLargeError(
            f"the region holds too many roots, or could: about {count:.0f}, and at most "
            f"{_MOST_ROOTS} are listed; make it smaller"
        )


def modes(system: Realization) -> Array:
    """The poles of a system without E, with its delays cut open."""
    return principal_roots(system.A, system.orders)


def require_eigenproblem(size: float) -> None:
    """Refuse to list roots if that would take minutes."""
    if size > limits.EIGENPROBLEM:
        raise UnsupportedError(
            f"the roots of this delay model need an eigenvalue problem of size {size:.0f}, above "
            f"the limit of {limits.EIGENPROBLEM}; use mor.is_stable, ask for fewer roots with a "
            "larger right_of, or reduce the model first"
        )


@remembered
def _discrete_roots(part: Realization) -> Roots:
    require_eigenproblem(part.n + part.delays.sum())
    return merged_in_z(part, modes(absorbed(part)))


def merged_in_z(system: Realization, values: Array) -> Roots:
    """The roots of a discrete system, with those that rounding has scattered put together."""

    def function(z: Array) -> Values:
        with np.errstate(all="ignore"):
            found = determinant(system).at_log_z(np.log(z))
            return found._replace(slope=found.slope / z)

    near = np.abs(values) > _DEAD_BEAT
    return Roots.joined([merged(function, values[near]), Roots.sharp(values[~near])])


@remembered
def _rightmost_roots(part: Realization) -> Roots:
    """Those within the strong band or `LEAST_PHASE` of the origin, and all that are not stable."""
    least_radius = LEAST_PHASE / part.delays.max()
    if (band := strong_band(part)) == np.inf and is_neutral(part):
        return _roots_within(part, -least_radius, least_radius)[0]
    return _all_roots_right_of(part, 0.0, -least_radius, max(band, least_radius))


def _roots_right_of(part: Realization, line: float) -> Roots:
    step, counted = 1 / part.delays.max(), part
    if is_neutral(part):
        if line <= (limit := chain_limits(part)[0]):
            raise UnsupportedError(
                f"infinitely many roots lie right of {line:g}: the model is neutral, and has a "
                f"chain of roots that tends to the line Re s = {limit:.6g}; pass a larger "
                "right_of, or a region"
            )
        step, counted = min(step, line - limit), with_one_delay(part) or part
    if -line * part.delays.max() > _FARTHEST:
        require_eigenproblem(np.inf)
    left = line - 0.05 * step
    radius = max(strong_band(counted, left), 1.5 * abs(line), 1 / part.delays.max())
    return _all_roots_right_of(
        part, max(line, 0.0) if part.fractional else line, left, radius, counted
    )


def _all_roots_right_of(
    part: Realization, line: float, left: float, radius: float, counted: Realization | None = None
) -> Roots:
    """The roots in a region that grows until it has all that the count finds beyond a line."""
    at_branch_point = part.fractional and line == 0 and has_pole_at_dc(part)
    for _ in range(_ENLARGEMENTS):
        roots, whole = _roots_within(part, left, radius)
        if whole and (at_branch_point or small_radius(part, line)):  # no others can lie beyond it
            return roots
        expected = np.nan if at_branch_point else count_beyond(counted or part, line)
        # A cluster that rounding has merged may lie across the line, and leave no count.
        listed = (roots.values.real + roots.spread > line).sum()
        if listed >= expected or (whole and np.isnan(expected)):
            return roots
        radius *= 2
    raise UnsupportedError(
        f"not all roots right of {line:g} were found, since rounding hides them or they lie too "
        "far out; use mor.is_stable, or the poles of sys.to_ss(order)"
    )


def _roots_within(part: Realization, left: float, radius: float) -> tuple[Roots, bool]:
    """The roots in a region, and whether rounding has let all of it be searched.

    Eigenvalues with Pade approximants in the channels are the guesses. Beyond the radius the delays
    are weak, and the only roots near the axis are close to modes of A.
    """
    orders = pade_orders(part.delays, 1.15 * radius)
    require_eigenproblem(part.n + approximant_states(part, orders))
    guesses, own = _guesses(part, orders), modes(part)
    rate, edge = 1 / part.delays.max(), max(left, -2 / part.delays.max())
    square = Rectangle(min(1.15 * left, left - rate), *(1.15 * radius * np.array([1, -1, 1])))
    far = own[~square.holds(own) & (own.real > edge - rate)]
    roots, covered = counted_roots(
        part, np.append(guesses[square.holds(guesses)], far), left, radius
    )
    return roots[
        (np.abs(roots.values) <= 1.5 * covered) | (roots.values.real > edge)
    ], covered >= radius


def _guesses(part: Realization, orders: Array) -> Array:
    """With fractional orders the approximants cost more than a search without them."""
    if part.fractional:
        return np.zeros(0, complex)
    if part.H.any() or approximant_states(part, orders) < orders.sum():
        return modes(short_approximant(part, orders))
    a, b, c, d = map(block_diagonal, zip(*map(pade, part.delays, orders.astype(int)), strict=True))
    closed = [[part.A + part.F @ d @ part.G, part.F @ c], [b @ part.G, a]]
    return np.linalg.eigvals(np.block(closed)) + 0j


def counted_roots(
    system: Realization, guesses: Array, left: float, radius: float
) -> tuple[Roots, float]:
    """All roots of a dense system with Re s > left within a radius, and those the guesses lead to.

    Where rounding hides the function, the radius shrinks. The one that was covered is returned too.
    """
    f = determinant(system)
    if not system.fractional:
        found = from_guesses(f.at, guesses, radius / 2)
        regions = [
            Rectangle(_moved(left, size, system), size * radius, -size * radius, size * radius)
            for size in _SIZES
        ]
        roots, region = _in_first_region(f.at, regions, found)
        return roots, region.top
    low, at_zero = _slowest_fractional_root(system, radius)
    found = from_guesses(f.at_log, np.log(guesses[np.abs(guesses) > np.exp(low)]), 1.0)
    regions = [
        Rectangle(low - size, np.log(size * radius), -(top := np.pi + 0.05 * size), top)
        for size in _SIZES
    ]
    logs, region = _in_first_region(f.at_log, regions, found)
    kept, values = principal_logs(logs.values)
    roots = Roots(values, logs.spread[kept] * np.abs(values))
    return Roots.joined([roots, Roots.sharp(np.zeros(at_zero))]), float(np.exp(region.right))


def _moved(left: float, size: float, system: Realization) -> float:
    """The left edge of a region of another size. One near the axis may only move outwards."""
    far = left * system.delays.max() <= -LEAST_PHASE / 2
    return left * size if far else left - abs(size - _SIZES[0]) / system.delays.max()


def _in_first_region(
    function: Function,
    regions: list[Rectangle],
    found: Array,
    check: Callable[[float], None] = lambda count: None,
) -> tuple[Roots, Rectangle]:
    for region in regions:
        if (count := region.count(function)) >= 0:
            check(count)
            with suppress(UnaccountedError):
                return accounted(function, region, int(count), found), region
    raise UnsupportedError(
        "rounding hides the roots of this model: its characteristic function is lost in it over a "
        "wide region. That happens to a long chain of like stages in coordinates that mix them; "
        "give each stage its own states"
    )


def _slowest_fractional_root(system: Realization, radius: float) -> tuple[float, int]:
    """The log of a modulus below that of every root but zero, and how often zero is listed."""
    steady = system.A + system.F @ np.linalg.lstsq(np.eye(system.k) - system.H, system.G)[0]
    slow = np.log(_NEAR_ZERO * radius / LEAST_PHASE)
    low = float(np.clip(root_range(steady, system.orders)[0] - 1, -230, slow))
    singular = system.E is None and has_pole_at_dc(system)
    return low, max(int((principal_roots(steady, np.ones(system.n)) == 0).sum()), 1) * singular


def eigenproblem_size(part: Realization) -> float:
    """The size of the matrix whose eigenvalues approximate the roots of a part with delays."""
    if part.discrete:
        return part.n + part.delays.sum()
    band = strong_band(part)
    radius = max(
        0 if band == np.inf and is_neutral(part) else band, LEAST_PHASE / part.delays.max()
    )
    return part.n + approximant_states(part, pade_orders(part.delays, radius))


def has_few_roots(system: Realization) -> bool:
    """Whether the roots of a model come cheap."""
    return all(
        loop.n <= limits.LISTED_ROOTS and eigenproblem_size(loop) <= limits.QUICK_EIGENPROBLEM
        for loop in delay_loops(system)
    )


@remembered
def sharp_roots(system: Realization) -> Array:
    """The roots that delays put close to the axis, as points of the s-plane, if they come cheap."""
    with suppress(UnsupportedError):
        if not system.fractional and (loops := delay_loops(system)) and has_few_roots(system):
            width = _SHARP / (system.total_delay * system.period)
            found = np.concatenate([_near_the_axis(loop, width) for loop in loops])
            roots = np.unique(as_break_points(system, found))
            return roots[np.abs(roots.real) < width]
    return np.zeros(0, complex)


def _near_the_axis(loop: Realization, width: float) -> Array:
    """Roots that only place the points of a sweep, and so need no count."""
    if loop.discrete:
        return modes(absorbed(loop))
    band = strong_band(loop)
    radius = max(band if band < np.inf else 0, LEAST_PHASE / loop.delays.max())
    guesses = _guesses(loop, pade_orders(loop.delays, radius))
    return from_guesses(determinant(loop).at, guesses[np.abs(guesses.real) < 2 * width], radius)
