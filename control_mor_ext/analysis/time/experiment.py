"""What is done to a model in a simulation, and at which times."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import control as ct
import numpy as np
import scipy.linalg as la

from ... import limits
from ...errors import ReductionError, require_room
from ...models.input import checks
from ...models.input.convert import realize
from ...models.structured import is_structured
from ...numerics.linalg.matrices import Array, gains
from ...numerics.linalg.spectrum import distance_past_boundary
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.base.lifting import unlifted
from ...realization.frequency.sweeps import frequency_grid, natural_band, pole_break_points, refine
from ...realization.hidden.cancellation import limit_at_dc
from ...realization.hidden.minimal import visible_part
from ...realization.large.subspace import is_costly
from ...realization.large.surrogate import Surrogate
from ...realization.poles.count import growth_rate
from ...realization.poles.parts import has_pole_at_dc
from ...realization.poles.search import modes, poles
from ...realization.poles.stability import known_stability
from ...realization.rational.approximation import absorbed, short_approximant
from ...realization.standard.modal_split import in_schur_form
from ...realization.standard.scaling import well_scaled
from ...realization.standard.simplify import simplified, with_channels_closed, without_fast_modes
from ...realization.standard.stiffness import by_time_scale
from ..frequency.frequency_scan import Scan

_POINTS, _MOST_POINTS, _SEARCHES = 1001, 5001, 40
# A step response has settled within this fraction of its final value. It is followed in runs of so
# many samples, each twice as long as the one before.
_SETTLED, _SAMPLES, _DOUBLINGS = 0.02, 128, 8
# A response that moves by less than this fraction of its size is a static gain.
_STATIC = 1e-9
# Steps that agree to this share are equal, as in python-control.
_EVEN = 1e-5
# An eigenvalue below this fraction of the largest is zero, and sets no time scale.
_INTEGRATOR = 1e-12

# A function of several times, with a row for each.
Course: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Experiment:
    """What is done to a model. `times` start at zero, and `u` is (times, inputs).

    The state at a time t before that is the matrix `history` times `course`(t). Without a course,
    it is the one column of `history`.
    """

    times: Array
    u: Array
    x0: Array
    history: Array
    impulse: Array
    delay: Callable[[float], Any] | None = None
    course: Course | None = None


def time_vector(
    systems: list[Any], timepts: Any, count: int | None, kind: str = "step_response"
) -> Array:
    """The given times, or a grid up to a given end, or one that shows every system settle."""
    if timepts is not None and np.size(timepts) > 1:
        return checked_times(timepts)
    realizations = [realize(sys) for sys in systems]
    plain = not any(map(is_structured, systems)) and all(one.E is None for one in realizations)
    # python-control would show the very fast modes of a stiff model, and nothing else.
    plain = plain and not any(one.affordable and by_time_scale(one) for one in realizations)
    if plain and len({(one.discrete, one.period) for one in realizations}) == 1:
        return _control_times(systems, timepts, count, kind)
    if timepts is None:
        ends, steps = zip(
            *(_horizon(system, kind == "initial_response") for system in realizations), strict=True
        )
        end = max(ends)
        wanted = int(np.clip(end / min(steps) + 1, _POINTS, _MOST_POINTS))
    else:
        end, wanted = checks.positive("the final time", timepts), _POINTS
    if periods := [system.period for system in realizations if system.discrete]:
        require_room(10 * end / max(periods), "the response until it settles", "pass timepts")
        # As in python-control, a number of points means nothing in discrete time.
        return max(periods) * np.arange(max(round(end / max(periods)) + 1, 2))
    return np.linspace(
        0, end, wanted if count is None else max(checks.count("timepts_num", count), 2)
    )


def _control_times(systems: list[Any], end: Any, count: int | None, kind: str) -> Array:
    """The times that python-control takes for plain systems of one timebase."""
    plain = [sys if isinstance(sys, ct.StateSpace) else ct.ss(sys) for sys in systems]
    # Without its feedthrough a system has the same times, and no warning about pulses.
    plain = [ct.ss(sys.A, sys.B, sys.C, 0 * sys.D, sys.dt or 0) for sys in plain]
    end = None if end is None else checks.positive("the final time", end)
    with np.errstate(all="ignore"):
        return getattr(ct, kind)(plain, end, timepts_num=count)[0].time


def checked_times(timepts: Any) -> Array:
    """An evenly spaced, increasing vector of times."""
    times = np.squeeze(checks.real_array("timepts", timepts))
    if times.ndim != 1 or len(times) < 2 or times[-1] <= times[0]:
        raise ValueError("timepts must be an increasing vector of at least two times")
    if not is_even(times):
        raise ValueError("timepts must be equally spaced")
    return times


def is_even(times: Array) -> bool:
    """Whether some times are equally spaced."""
    return np.allclose(np.diff(times), np.ptp(times) / (len(times) - 1), rtol=_EVEN, atol=0)


def _horizon(system: Realization, from_any_state: bool) -> tuple[float, float]:
    """How long a response takes, and a step that resolves it."""
    split = dead_time(system)
    wait = (split.inputs.max() + split.outputs.max()) * system.period
    core = unlifted(_with_its_time_scales(split.core))
    core = simplified(core, "a time response")[0]
    if core.fractional:
        end, step = (_horizon_by_frequency if core.mixed or core.k else _fractional_horizon)(core)
        return max(end, wait) + wait, step
    core = core if from_any_state or (core.k and known_stability(core)) else visible_part(core)
    longest = core.delays.max(initial=0) * system.period
    rough = _delay_free(without_fast_modes(core, np.inf))
    if core.k:  # a pole that only a delay cancels, as in a hold, is hidden in the approximant
        rough = visible_part(rough)
    if rough.n == 0:
        end, step = 0.0 if wait + longest else system.period, np.inf
    else:
        plain = ct.StateSpace(rough.A, rough.B, rough.C, rough.D, system.dt or 0)
        with np.errstate(all="ignore"):
            times = ct.step_response(plain, input_indices=0, output_indices=0).time
        end, step = times[-1], times[1]
        if core.k and not core.discrete and (slowest := plain.poles().real.max()) < 0:
            end = np.clip(5 / -slowest, end, 5 * end)  # echoes outlast the dominant mode
        end = _settled(rough, end)
    loops = 4 if rough.n > core.n else 12
    return max(end, loops * longest, wait) + wait, step


def _settled(plain: Realization, end: float) -> float:
    """A later end, if the step response needs one. A chain of like stages outlasts its poles."""
    if (distance_past_boundary(modes(plain), plain.discrete) >= 0).any() or has_pole_at_dc(plain):
        return end
    plain = in_schur_form(well_scaled(plain))
    x = np.linalg.solve(plain.discrete * np.eye(plain.n) - plain.A, plain.B)
    final, terms = np.abs(plain.C @ x + plain.D), np.abs(plain.C) @ np.abs(x)
    samples = max(round(end / plain.period / _SAMPLES), 1)
    step = samples * plain.period if plain.discrete else end / _SAMPLES
    ahead = np.linalg.matrix_power(plain.A, samples) if plain.discrete else la.expm(step * plain.A)
    times, rests = [0.0], [np.abs(plain.C @ x)]
    for _ in range(_DOUBLINGS):
        for _ in range(_SAMPLES):
            times.append(times[-1] + step)
            rests.append(np.abs(plain.C @ (x := ahead @ x)))
        peaks = np.max(rests, axis=0)
        sizes = np.maximum(np.where(final > _STATIC * terms, final, peaks), _STATIC * terms.max())
        last = np.flatnonzero((np.array(rests) > _SETTLED * sizes).any(axis=(1, 2))).max(initial=0)
        if last < len(times) - _SAMPLES // 8:
            return max(end, 1.2 * times[last + 1])
        ahead, step = ahead @ ahead, 2 * step
    return end


def _with_its_time_scales(core: Realization) -> Realization:
    """The model or, if it is large, a small one with its time scales."""
    try:
        return Surrogate(core, None, None).whole if is_costly(core) else core
    except ReductionError:
        if core.n <= limits.DENSE:
            return core
        raise ValueError("this large model does not settle; pass timepts") from None


def _delay_free(core: Realization) -> Realization:
    """A delay-free system that settles about as fast."""
    if core.discrete and core.n + core.delays.sum() <= limits.QUICK_EIGENPROBLEM:
        return absorbed(core)
    if not core.discrete and core.k:
        return short_approximant(
            core, np.full(core.k, np.clip(limits.QUICK_EIGENPROBLEM // core.k, 2, 6))
        )
    return with_channels_closed(core.replace(H=0 * core.H), core.delays > 0)


def _fractional_horizon(system: Realization) -> tuple[float, float]:
    """The tail falls like t^-alpha, so the horizon is where that is about a tenth."""
    values, found = np.abs(np.linalg.eigvals(system.A)), poles(system)
    if (found.real > 0).any():
        return 5 / found.real.max(), np.inf
    values = values[values > _INTEGRATOR * values.max(initial=0)]
    slowest = (
        10 ** np.clip(-np.log10(values.min()) / system.power, -100, 100) if values.size else 1.0
    )
    ringing = 7 / -found.real[found.real < 0].max(initial=-np.inf)
    step = 0.25 / np.abs(found).max() if found.any() else np.inf
    return max(slowest * 10 ** np.clip(0.8 / system.power, 1, 3), min(ringing, 1e3 * slowest)), step


def _horizon_by_frequency(system: Realization) -> tuple[float, float]:
    """The step response at time t is about as far from its end as G(1 / t) is from G(0)."""
    slowest, final = natural_band(system, 0)[0], limit_at_dc(system)
    if not known_stability(system) and (rate := _growth(system, slowest)):
        return 5 / rate, np.inf
    scan = Scan(system)
    omega, values = refine(scan, frequency_grid(system, per_decade=6, ripples=4)[1:], budget=500)
    if not np.isfinite(final).all():  # it integrates: show a few of its time constants
        rates = np.abs(pole_break_points(system))
        return 10 / (np.median(rates) if len(rates) else 1), np.inf
    distance, size = gains(values - final), gains(values).max()
    if distance.max() <= _STATIC * size:
        return 4 * system.total_delay or 1.0, np.inf
    half, near, seen = (
        omega[np.argmax(distance > fraction * distance.max())] for fraction in (0.5, 0.06, 0.01)
    )
    # A resonance turns the response the faster, the longer it rings.
    slopes = gains(np.diff(values, axis=0)) / np.diff(omega) / distance.max()
    ringing = 5 * slopes[omega[1:] >= half].max(initial=0)
    tail = max(min(1 / near, 100 / half), 1 / max(slowest, seen))
    return max(tail, min(ringing, 1e3 / half), 4 * system.total_delay), 0.2 / half


def _growth(system: Realization, slowest: float) -> float:
    """About how fast an unstable system grows; zero if far more slowly than it moves."""
    resolution = slowest / 100
    for _ in range(_SEARCHES):
        if (rate := growth_rate(system, resolution)) < 1e3 * resolution:
            break
        resolution = rate / 10
    return rate if rate > resolution else 0.0
