"""The values of a delay for which a model is stable."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, reduce
from itertools import pairwise
from typing import TypeAlias

import control as ct
import numpy as np

from .. import limits
from ..errors import TooLargeError, UnsupportedError, warn
from ..models.input import checks
from ..models.input.checks import System
from ..models.input.convert import exact_form, is_model
from ..numerics.linalg.matrices import Array, block, count_nonzero, spectral_radius, stored, zeros
from ..realization.base.derivatives import AdvancedError
from ..realization.base.form import WHOLE_SAMPLE, Realization
from ..realization.base.window import true_roots, windows_of, with_delays, with_stand_ins
from ..realization.frequency.evaluation import evaluate, response
from ..realization.poles.crossings import (
    Varying,
    crossings,
    cut_open,
    real_crossings,
    require_few_periods,
    sign_changes,
)
from ..realization.poles.loop_gain import strong_band
from ..realization.poles.parts import delay_loops, determinant, has_pole_at_dc, parts
from ..realization.poles.search import poles
from ..realization.poles.stability import ON_BOUNDARY, has_unstable_chains, stable, unstable_count
from .frequency.norms import warn_if_delays_vary
from .guard import guarded

# The ends are meant to be good to this fraction. Crossings that are far closer are one.
_ACCURACY, _SAME = 1e-8, 1e-12
# Rounding scatters the crossing of a multiple root into several, at most this fraction apart.
_SCATTERED = 0.05
# A crossing this near a real one, relatively, is that one.
_BLURRED = 1e-5
# A function's models are compared at these fractions of the range, which no typed delay equals.
_PROBES = 0.6180339887, 0.2360679775, 0.9098300563, 0.0557280900, 0.4376941013
# The sweep of the rightmost root starts with so many delays, and one more for each radian.
_FEWEST_SWEPT, _MOST_SWEPT = 16, 1000

Build: TypeAlias = Callable[[float], Realization]


def stable_delays(
    sys: System | Callable[[float], System], up_to: float, *, which: int | None = None
) -> Array:
    """The intervals of a delay in which a model is stable.

    Their ends are the delays at which a root crosses the boundary. For one delay, or multiples of
    one, in a continuous model of integer order, they come from an eigenvalue problem and none can
    be missed. Otherwise they come from an adaptive sweep, and each interval is confirmed by a
    count of the roots.

    Parameters
    ----------
    sys : system or callable
        A model with delays. Equal delays are one entry of its `tau`, and move together. To move
        only some of them, pass a function ``sys(tau)`` that builds the model.
    up_to : float
        The longest delay of interest: in seconds, or in samples in discrete time.
    which : int, optional
        The index in ``sys.tau`` of the delay that varies, while the others stay. By default all
        grow in proportion, and the values are those of the longest.

    Returns
    -------
    ndarray
        A row (low, high) for each interval within [0, `up_to`]; no rows if there is none. In
        discrete time these are whole samples, and both ends are stable.

    Raises
    ------
    ValueError
        If the model has no delay, or `which` is not an index into ``sys.tau``. If the models of a
        function differ in more than their delays.
    StructureError
        If rounding or the model's size makes its stability undecidable.

    Warns
    -----
    UserWarning
        If an end is less exact than 1e-8, because a multiple root crosses there. Also if the model
        has a `rate`, because the answer is for constant delays.

    Examples
    --------
    >>> G = 1 / (mor.s**2 - 0.1 * mor.s + 2 - mor.exp(-mor.s))
    >>> mor.stable_delays(G, 10).round(4)
    array([[0.1002, 1.7179]])

    A Smith predictor that assumes a dead time of 1, on a plant with another:

    >>> lag = 1 / (mor.s + 1)
    >>> K = mor.feedback(4, lag * (1 - mor.exp(-mor.s)))
    >>> mor.stable_delays(lambda tau: mor.feedback(K * lag * mor.exp(-tau * mor.s)), 3).round(3)
    array([[0.   , 0.344],
           [0.566, 1.438],
           [1.82 , 2.533]])
    """
    up_to = checks.positive("up_to", up_to)
    if is_function := callable(sys) and not isinstance(sys, ct.InputOutputSystem):
        if which is not None:
            raise ValueError("which applies to a model; a function says itself which delays vary")
        build = _checked_function(sys)
    system = build(up_to) if is_function else exact_form(sys)
    _require_whole_samples(system, up_to)
    if is_function:
        family = _of_function(build, up_to)
    else:
        family = _of_model(system.replace(rate=0.0), which)
    warn_if_delays_vary(system)
    with guarded():
        found = _by_crossings(family, up_to) if family else None
        return _by_sweep(family.at if family else build, up_to) if found is None else found


def _require_whole_samples(system: Realization, up_to: float) -> None:
    if system.discrete and up_to % 1:
        raise ValueError(f"up_to counts samples in discrete time, so it cannot be {up_to:g}")
    if system.discrete and up_to > limits.LONGEST_DELAY:
        raise TooLargeError(
            f"up_to is {up_to:g} samples, above the limit of {limits.LONGEST_DELAY:,}; pass less"
        )


def _of_model(system: Realization, which: int | None) -> Varying:
    """The model with one delay that varies, or with all. That one must not be zero in it."""
    if (count := len(system.tau)) == 0:
        raise ValueError("stable_delays needs a model with a delay; for others use mor.is_stable")
    if which is not None and not (isinstance(which, int | np.integer) and -count <= which < count):
        raise ValueError(f"which must be an index into the model's {count} delays, not {which!r}")
    if (value := system.tau.max() if which is None else system.tau[which]) == 0:
        value = system.tau.max() + 1
        system = with_delays(system, np.where(system.delays == 0, value, system.delays))
    return Varying(
        system, system.delays / value if which is None else 1.0 * (system.delays == value)
    )


def _checked_function(function: Callable[[float], System]) -> Build:
    @cache
    def build(value: float) -> Realization:
        if not is_model(model := function(int(value) if value % 1 == 0 else float(value))):
            raise TypeError(f"the function must return a model, not {type(model).__name__}")
        return exact_form(model)

    return build


def _of_function(build: Build, up_to: float) -> Varying | None:
    """A function's models as one; None unless each delay is a constant plus a multiple of tau.

    The delays are read from two neighbours, since a formula sorts its terms by their delays.
    """
    values = up_to * np.array(_PROBES)
    if discrete := build(up_to).discrete:
        values = np.append(np.ceil(values), up_to + np.arange(1, 4))
    pairs = [(value, value + (1 if discrete else 1e-4 * up_to)) for value in values]
    alike = [pair for pair in pairs if _have_same_matrices(*map(build, pair))]
    if not alike or (len(alike) < len(pairs) and not discrete):  # whole samples may coincide
        raise _differ_in_more()
    system, delays = build(alike[0][0]).replace(rate=0.0), [build(one).delays for one in alike[0]]
    ratios = np.round((delays[1] - delays[0]) / (alike[0][1] - alike[0][0]), 9)
    if not ratios.any() and all(np.array_equal(build(one).delays, system.delays) for one in values):
        raise ValueError("no delay of the function's models depends on its argument")
    fixed = system.delays - ratios * alike[0][0]
    fixed[(ratios != 0) & (np.abs(fixed) <= _ACCURACY * system.delays)] = 0
    if not all(_is_same(with_delays(system, fixed + ratios * one), build(one)) for one in values):
        if not all(_is_same(*map(_without_delays, (system, build(one)))) for one in values):
            raise _differ_in_more()
        return None
    shifted = any((fixed * ratios)[window.channels].any() for window in windows_of(system))
    if shifted or (np.minimum(fixed, ratios)[system.feedback_channels] < 0).any():
        return None
    # A delay is known by its value, so those that vary must equal none of the others.
    value = np.abs(fixed).max() + 1 if discrete else alike[0][0]
    return _in_series(system, np.abs(fixed), np.abs(ratios), value)


def _differ_in_more() -> ValueError:
    return ValueError(
        "the function's models differ in more than their delays; use its argument only as a "
        "delay, and test other parameters with mor.is_stable"
    )


def _have_same_matrices(first: Realization, second: Realization) -> bool:
    first, second = _without_delays(first), _without_delays(second)

    def same(name: str) -> bool:
        M, N = getattr(first, name), getattr(second, name)
        return M.shape == N.shape and not count_nonzero(abs(M - N) > _SAME * abs(M), 0).any()

    orders = np.array_equal(first.orders, second.orders)
    return first.dt == second.dt and orders and all(map(same, [*"ABCDFGHJL", "mass"]))


def _without_delays(system: Realization) -> Realization:
    return with_delays(system, 0 * system.delays)


def _is_same(first: Realization, second: Realization) -> bool:
    """Whether two realizations are one model, though their delays may come in another order."""
    if _have_same_matrices(first, second):
        return np.allclose(first.delays, second.delays, rtol=_ACCURACY, atol=0)
    points = np.array([0.3 + 1.1j, 0.2 + 4.3j]) / (first.delays.max(initial=0) or 1)
    points = np.exp(points) if first.discrete else points
    ours, theirs = evaluate(first, points), evaluate(second, points)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=100 * _ACCURACY, atol=0)


def _in_series(system: Realization, fixed: Array, ratios: Array, value: float) -> Varying:
    """The family in which a delay with a fixed and a varying share is two channels in a row."""
    system = with_delays(system, np.where(ratios > 0, ratios * value, fixed))
    if (both := (fixed > 0) & (ratios > 0)).any():
        k, added, sparse = system.k, int(both.sum()), system.sparse
        read = np.arange(k)
        read[both] = k + np.arange(added)  # each w is now read from the end of its row
        later = stored(np.eye(k + added)[read], sparse)
        system = system.replace(
            F=system.F @ later,
            G=block([[system.G], [zeros(added, system.n, sparse)]], sparse),
            H=block([[system.H @ later], [np.eye(k, k + added)[both]]], sparse),
            J=np.pad(system.J, ((0, added), (0, 0))),
            L=system.L @ later,
            delays=np.append(system.delays, fixed[both]),
            windows=system.windows,
        )
    return Varying(system, np.append(ratios, 0 * fixed[both]))


def _by_crossings(whole: Varying, up_to: float) -> Array | None:
    """None if a loop has both a fixed delay and delays that grow at different rates.

    Also if a distributed delay grows whose kernel is not constant, since that changes a matrix.
    """
    system, varies = whole.part, whole.ratios > 0
    value = system.delays[varies].max() / whole.ratios.max() if varies.any() else 1.0

    def ratios(part: Realization) -> Array:
        return part.delays / value * ~np.isin(part.delays, system.delays[~varies])

    growing = [window for window in windows_of(system) if varies[window.channels].any()]
    if any(window.A.any() for window in growing):
        return None
    try:
        blocks = parts(system if growing else with_stand_ins(system))
        families = [Varying(one.system, ratios(one.system)) for one in blocks]
    except AdvancedError:
        return np.zeros((0, 2))
    if system.discrete:
        return _stable_samples(system, families, whole.ratios, int(up_to))
    if any(len(set(one.ratios)) > 2 and not one.ratios.all() for one in families):
        return None
    if growing:
        return _of_growing_windows(whole, families, up_to)
    found = np.array([[0, up_to]])
    for family in families:
        found = _intersection(found, _intervals(family, found[-1, 1])) if len(found) else found
    return found


def _of_growing_windows(whole: Varying, families: list[Varying], up_to: float) -> Array:
    """The parts show the crossings, and only the whole knows which of their roots cancel."""
    if has_unstable_chains(whole.part):
        return np.zeros((0, 2))
    real = real_crossings(whole)
    values = np.concatenate([[], *(crossings(family, up_to)[0] for family in families)])
    # Beside the cancelled root at zero, rounding shows false crossings, at about the real ones.
    values = values[~np.isclose(values[:, None], real, _BLURRED, 0).any(axis=1)]
    return _stable_between(whole.at, np.append(values, real), up_to)


def _stable_between(build: Build, values: Array, up_to: float) -> Array:
    edges = np.unique([0, *values.clip(0, up_to), up_to])
    wide = [(low, high) for low, high in pairwise(edges) if high - low > _ACCURACY * up_to]
    found = [pair for pair in wide if stable(build(sum(pair) / 2))]
    return _joined(np.reshape(found, (-1, 2)), 2 * _ACCURACY * up_to)


def _by_sweep(build: Build, up_to: float) -> Array:
    """The intervals from the signs of the rightmost root, for models that depend on tau anyhow."""
    last = build(up_to)
    loops = delay_loops(last) + delay_loops(build(_PROBES[-1] * up_to)) if not last.discrete else []
    speed = max(map(strong_band, loops), default=1.0 * last.discrete)
    if not speed * up_to <= _MOST_SWEPT:
        raise UnsupportedError(
            f"these delays need a sweep of more than {_MOST_SWEPT} models; pass a smaller up_to"
        )
    if last.discrete:
        samples = [value for value in range(int(up_to) + 1) if stable(build(value))]
        return _joined(np.column_stack([samples, samples]).astype(float), 1)

    def rightmost(value: float) -> float:
        roots = poles(system := build(value))
        return float(roots[true_roots(system, roots)].real.max(initial=-1 / up_to))

    grid = np.linspace(1e-4 * up_to, up_to, _FEWEST_SWEPT + int(speed * up_to))
    values = sign_changes(lambda values: np.array([[rightmost(one)] for one in values]), grid)
    return _stable_between(build, values, up_to)


def _is_never_stable(family: Varying) -> bool:
    """Whether a fault that no value of the delay changes rules stability out."""
    if not family.ratios.any():
        return not stable(family.part)
    return has_pole_at_dc(family.part) or has_unstable_chains(family.part)


def _intervals(family: Varying, up_to: float) -> Array:
    if _is_never_stable(family):
        return np.zeros((0, 2))
    values, omega = crossings(family, up_to)
    edges, found, i = np.concatenate([[0], values, [up_to]]), [], 0
    while i < len(edges) - 1:
        low, high = edges[i : i + 2]
        count = _count_between(family, low, high) if high - low > _SAME * high else np.nan
        if count == 0:
            found.append([low, high])
        # Each crossing takes at most two roots back, so some intervals need no count.
        i += max(int(count // 2), 1) if np.isfinite(count) else 1
    intervals = _joined(np.reshape(found, (-1, 2)))
    ends = np.intersect1d(values, intervals, return_indices=True)[1]
    _check_ends(family, values[ends], omega[ends])
    return intervals


def _count_between(family: Varying, low: float, high: float) -> float:
    """The unstable roots between two crossings; NaN if they are those of one multiple root."""
    # Any value between them will do, and a short delay is counted sooner.
    value = min((low + high) / 2, 2 * low or family.part.delays.max(initial=0))
    try:
        return unstable_count(family.at(value))
    except UnsupportedError:
        if high - low < _SCATTERED * high:
            return np.nan
        raise


def _check_ends(family: Varying, values: Array, omega: Array) -> None:
    """Rounding scatters a multiple root, and its crossing with it."""
    for value, frequency in zip(values, omega, strict=True):
        at = determinant(family.at(value)).at_log
        offsets = _ACCURACY * 10.0 ** np.arange(9)
        blurred = at(np.log(frequency) + 0.5j * np.pi + offsets).noise >= 1
        if blurred[0]:
            warn(
                f"the end {value:.6g} may be off by {offsets[blurred.sum() - 1]:.0e}: a "
                "multiple root crosses there, which rounding scatters",
                UserWarning,
            )


def _joined(intervals: Array, gap: float = 0.0) -> Array:
    """Sorted intervals, with those that touch as one."""
    apart = intervals[1:, 0] - intervals[:-1, 1] > gap + _SAME * intervals[1:, 0]
    first, last = np.append(True, apart)[: len(intervals)], np.append(apart, True)[: len(intervals)]
    return np.column_stack([intervals[first, 0], intervals[last, 1]])


def _intersection(first: Array, second: Array) -> Array:
    low = np.maximum(first[:, None, 0], second[:, 0])
    high = np.minimum(first[:, None, 1], second[:, 1])
    return np.column_stack([low[low < high], high[low < high]])


def _stable_samples(
    system: Realization, families: list[Varying], ratios: Array, up_to: int
) -> Array:
    """Runs of the values at which every delay is a whole number of samples."""
    samples = np.arange(up_to + 1)
    for ratio in np.unique(ratios[system.feedback_channels]):
        samples = samples[np.abs(samples * ratio - np.round(samples * ratio)) <= WHOLE_SAMPLE]
    if (step := samples[1] if len(samples) > 1 else 1) > 1:
        warn(
            f"the delays {system.tau.tolist()} grow in proportion, so only multiples of {step} "
            "samples were tried; pass which, to vary one of them alone",
            UserWarning,
        )
    samples = reduce(_stable_among, families, samples)
    return _joined(np.column_stack([samples, samples]).astype(float), step)


def _stable_among(samples: Array, family: Varying) -> Array:
    if len(samples) == 0 or _is_never_stable(family):
        return samples[:0]
    part, varies = family.part, family.ratios > 0
    groups = np.minimum(samples, 1) if not varies.any() else samples
    if varies.any() and np.ptp(family.ratios[varies]) == 0:
        # Roots also come in at z = -1 with every other sample, if the loop is strong there.
        edge = response(cut_open(part, varies), np.array([part.nyquist]))
        if np.isfinite(edge).all() and spectral_radius(edge).item() < 1 - ON_BOUNDARY:
            values = crossings(family, samples[-1] + 1.0)[0]
            sides = (np.searchsorted(values, samples + offset) for offset in (-1e-6, 1e-6))
            groups = np.minimum(samples, 1) + sum(sides)
    first, group = np.unique(groups, return_index=True, return_inverse=True)[1:]
    require_few_periods(2 * np.pi * len(first))
    return samples[np.array([_is_stable_at(family, value) for value in samples[first]])[group]]


def _is_stable_at(family: Varying, value: int) -> bool:
    try:
        return stable(family.at(value))
    except ValueError:  # without its delay the loop is ill-posed
        if value:
            raise
        return False
