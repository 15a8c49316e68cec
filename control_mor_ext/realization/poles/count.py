"""How many roots lie beyond a line, by the argument principle.

One count serves delays, fractional orders and discrete time. It works on the `parts` of a model.
"""

import numpy as np

from ... import limits
from ...errors import UnsupportedError
from ...numerics.functions.determinant import principal_roots
from ...numerics.functions.root_search import Function, Values, turn
from ...numerics.linalg.matrices import Array, geometric, spectral_radius
from ...numerics.linalg.threads import one_thread_pool
from ..base.characteristic import characteristic
from ..base.form import Realization
from .loop_gain import loop_matrices, strong_band, weak_from
from .parts import determinant, parts

TOO_LONG = "the delays are too long for a stability test, given the speed of their loop"
# In periods of the delays: a path that is walked in a blink, and the longest that is walked at all.
_FEW_RIPPLES, _MOST_RIPPLES = 2000, 600_000
# Between these logarithms of the frequency the path is fine. Beyond, only tiny orders matter.
_FINE_RANGE = 70.0
# A mode of A this near the line, as a fraction of its modulus, is too sharp for any grid.
_SHARP = 1e-7


def count_beyond(part: Realization, shift: float = 0.0) -> float:
    """The number of roots with Re s > shift, or log abs(z) > shift, with their multiplicity.

    It is inf if there are very many or no end of them, and NaN if a root lies on the line to
    rounding. A fractional system needs a shift >= 0, and no root at zero for a shift of zero.
    """
    if (key := (count_beyond, shift)) not in part.memo:
        with one_thread_pool(), np.errstate(all="ignore"):
            part.memo[key] = float(np.round(_count(part, shift)))
    return float(part.memo[key])


def _count(part: Realization, shift: float) -> float:
    f = determinant(part)
    if part.discrete:
        return part.n - turn(f.at_log_z, shift + 1j * np.linspace(0, np.pi, 33)) / np.pi
    if (top := _end_of_strong_loop(part, shift) if part.k else 0.0) == np.inf:
        return np.inf
    angle = (_turn_of_fractional if part.fractional else _turn)(part, shift, top)
    return float(part.orders.sum() / 2 - angle / np.pi)


def _turn(part: Realization, shift: float, top: float) -> float:
    """Above `top`, f = det(sI - A) det(I - loop), and the second factor cannot circle zero."""
    modes = np.linalg.eigvals(part.A) - shift
    top = max(top, 1.2 * modes.imag[np.abs(modes.real) <= _SHARP * np.abs(modes)].max(initial=0))
    path = top * np.append(0, geometric(1e-3, 1, 8 if part.n > limits.SOLVED_POINTWISE else 40))
    towards = np.where(modes.real < 0, 1, -1)
    remaining = (towards * np.pi / 2 - np.angle(towards * (1j * top - modes))).sum()
    return turn(determinant(part).at, shift + 1j * path) + remaining - _loop_phase(part, shift, top)


def _loop_phase(part: Realization, shift: float, top: float) -> float:
    M = loop_matrices(part, np.array([shift + 1j * top]))[0]
    return float(
        np.angle(1 - np.linalg.eigvals(np.exp(-1j * top * part.delays)[:, None] * M)).sum()
    )


def _turn_of_fractional(part: Realization, shift: float, top: float) -> float:
    """The same along the logarithm of the frequency, since small orders span many decades."""
    path, delay_free = _log_path(part, shift), part.only_channels(np.zeros(0, int))
    if part.k == 0:
        return turn(_along_line(part, shift), path)
    end = np.log(top)
    near = np.concatenate([[min(path[0], end - 1)], path[1:][path[1:] < end], [end]])
    far = np.concatenate([[end], path[path > end], [max(path[-1], end) + 1]])
    angle = turn(_along_line(part, shift), near) + turn(_along_line(delay_free, shift), far)
    return angle - _loop_phase(part, shift, top)


def _along_line(part: Realization, shift: float) -> Function:
    """The characteristic function of t, on the line s = shift + j exp(t)."""

    def function(t: Array) -> Values:
        direction = 1j + (shift * np.exp(-t) if shift else 0 * t)
        values, rate = determinant(part).at_log(t + np.log(direction)), 1j / direction
        return values._replace(slope=values.slope * rate, step=values.step / np.abs(rate))

    return function


def _log_path(part: Realization, shift: float) -> Array:
    """Logarithms of frequencies, between ends at which f has come to rest."""
    room, sizes = np.log(100 * (part.n + 1)), np.abs(part.A).sum(axis=1)
    high = ((np.log(sizes) + room) / part.orders).max(initial=0)
    if shift:
        low = np.log(shift) - room
    else:
        form = characteristic(part)
        inverse = np.abs(np.linalg.inv(form.matrix(np.asarray(0.0))))
        late = part.delays.max(initial=0) * (inverse @ form.terms(np.asarray(0.0))).max(initial=0)
        slow = (-np.log(inverse.sum(axis=0)[: part.n]) - room) / part.orders
        low = min(slow.min(initial=0), -np.log(late) - room)
    ends = low, max(high, low + 3 * room)
    outer = _FINE_RANGE * 1.2 ** np.arange(1, 100)
    grid = np.concatenate([ends, np.arange(-_FINE_RANGE, _FINE_RANGE, 0.5), outer, -outer])
    return np.unique(grid[(grid >= ends[0]) & (grid <= ends[1])])


def _end_of_strong_loop(part: Realization, shift: float) -> float:
    """Where the loop has become too weak to carry a root; inf if it surely carries many."""
    if (
        spectral_radius(np.exp(-shift * part.delays)[:, None] * part.H) >= 1
        and len(part.groups) == 1
    ):
        return np.inf
    period, top = 2 * np.pi / part.total_delay, strong_band(part, shift)
    for limit in (0.97, 1 - 1e-6):  # a slowly falling gain is followed only as far as need be
        if top > _FEW_RIPPLES * period:
            top = min(top, weak_from(part, shift, limit))
    if top <= _FEW_RIPPLES * period:
        return max(top, period / 10)
    if _circles_many_times(part, shift, top):
        return np.inf
    if top > _MOST_RIPPLES * period:
        raise UnsupportedError(TOO_LONG)
    return top


def _circles_many_times(part: Realization, shift: float, top: float) -> bool:
    """Each period with a gain above one circles the origin, which few states cannot undo."""
    if part.k > 1:
        return False
    period = 2 * np.pi / part.total_delay
    omega = np.geomspace(period, min(top, 1e40 * period), 1000)
    strong = np.abs(loop_matrices(part, shift + 1j * omega)).ravel() > 1
    return bool(
        np.diff(omega)[strong[1:] & strong[:-1]].sum() > _FEW_RIPPLES * (part.n + 1) * period
    )


def growth_rate(system: Realization, resolution: float) -> float:
    """A rate above that of every root, and by at most `resolution` above them all and zero."""
    return max(
        (_growth_rate(part.system, resolution) for part in parts(system)), default=resolution
    )


def _growth_rate(part: Realization, resolution: float) -> float:
    if part.k == 0 and not part.mixed:
        return float(principal_roots(part.A, part.orders).real.max(initial=0)) + resolution
    low, high = 0.0, resolution
    while count_beyond(part, high) and high < 1e3 * resolution:  # beyond, the response overflows
        low, high = high, 4 * high
    while high - low > resolution:
        middle = (low + high) / 2
        low, high = (middle, high) if count_beyond(part, middle) else (low, middle)
    return high
