"""Finding the lags and the dead time of a process, from a model or from frequency samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import least_squares, minimize

from ...analysis.frequency.frequency_scan import Scan, swept_form
from ...analysis.frequency.margins import all_margins
from ...errors import ReductionError, UnsupportedError
from ...numerics.identification.polish import real_rows, scaled_solve
from ...numerics.linalg.matrices import Array
from ...realization.base.dead_time import dead_time
from ...realization.base.derivatives import polynomial, with_derivatives
from ...realization.base.form import Realization
from ...realization.base.wiring import cascade
from ...realization.frequency.sweeps import natural_band
from ...realization.hidden.cancellation import decays, limit_at_dc, limit_values
from ...realization.poles.search import poles
from ...realization.poles.zeros import zeros
from ...realization.standard.simplify import simplified

# A gain below this fraction of the peak is zero.
_NO_GAIN = 1e-10
# Rounding splits a sixfold lag by less than this fraction, and lags this close are taken as equal.
_EQUAL_LAGS = 1e-2
# A lag or a dead time below this fraction of the time scale is none.
_SHORTEST = 1e-6
# An error below this fraction of the gain is exact. A lag must gain the second to be worth a state.
_EXACT, _WORTH_A_STATE = 1e-8, 1e-3
# The column that the gain multiplies, for a dead time, the coefficients of s and s^2
# in the denominator, and whether it has an integrator too.
Shape = Callable[[float, Array, bool], Array]
# A misfit below this fraction of the data is rounding.
_ROUNDING = 1e-9
# The search starts from so many points of a grid. Lags stay within this factor of the data's times.
_STARTS, _REACH = 4, 1e3
# The phase crossover, and the multiples of it on which a tuned loop depends.
_ROUND_THE_CROSSOVER = np.append(1, np.geomspace(0.2, 1.2, 20))


@dataclass(frozen=True)
class Lags:
    """A dead time and lags, largest first; or, with a `damping`, one second-order lag."""

    dead_time: float
    time_constants: tuple[float, ...]
    damping: float | None = None


class Process:
    """A dense SISO `model` as a gain, an integrator, a dead time and a stable `shape`."""

    def __init__(self, system: Realization) -> None:
        self.model = swept_form(system)
        split = dead_time(self.model)
        self.wait = float(split.inputs[0] + split.outputs[0]) * system.period
        self.integrating = bool(np.isinf(limit_at_dc(split.core).item()))
        shape = cascade(split.core, _slope(system)) if self.integrating else split.core
        self.gain = float(limit_at_dc(shape).item())
        if simplified(split.core, "process_reduce")[1] or not (
            np.isfinite(self.gain) and _decays(shape)
        ):
            raise ReductionError(
                "process_reduce needs a proper model that is stable, apart from one integrator; "
                "use hinf_reduce, which keeps the modes that are not stable"
            )
        self.shape = Scan(shape)
        self.omega, values = self.shape.sweep(lambda top: top / 20, most_ripples=40)[:2]
        if abs(self.gain) <= _NO_GAIN * np.abs(values).max(initial=0):
            raise ReductionError(
                "the model's gain is zero, so lags cannot describe it; use hinf_reduce"
            )

    @cached_property
    def ultimate(self) -> tuple[float, float] | None:
        """Its `ultimate_point`."""
        return ultimate_point(self.model, self.gain)

    def values(self, omega: Array) -> Array:
        """The response of the shape for a gain of one, and without the hold of a discrete model."""
        values, system = self.shape(omega)[:, 0, 0] / self.gain, self.shape.system
        if not system.discrete:
            return values
        angle = 1j * omega * system.period
        hold = -np.expm1(-angle) / angle
        return values / hold / (hold * np.exp(angle) if self.integrating else 1)


def _slope(system: Realization) -> Realization:
    """s, or the forward difference."""
    rate = np.full((1, 1), 1 / system.period)
    return with_derivatives(
        Realization.gain(-rate * system.discrete).replace(dt=system.dt), polynomial([rate])
    )


def _decays(system: Realization) -> bool:
    try:
        return decays(system)
    except UnsupportedError:  # the surrogate of a large model may be too hard to test
        return True


def optimal(process: Process, count: int) -> Lags:
    """The dead time and at most `count` lags with the smallest peak error."""
    scale = _time_scale(process)
    omega = _fitted_frequencies(process, scale)
    s, wanted = 1j * omega * scale, process.values(omega)
    weights = 1 / np.abs(s) if process.integrating else np.ones(len(s))

    def errors(x: Array) -> Array:
        """The unknowns are the extra dead time, and the coefficients of s and s^2."""
        lag = np.polynomial.polynomial.polyval(s, [1, *x[1:]])
        return np.abs(wanted - np.exp(-x[0] * s) / lag) * weights

    earliest = -process.wait / scale
    x = _best_fit(errors, 0, earliest)
    for lags in range(1, count + 1):
        if (error := errors(x).max()) > _EXACT:
            richer = _best_fit(errors, lags, earliest)
            x = richer if errors(richer).max() < (1 - _WORTH_A_STATE) * error else x
    wait = 0.0 if x[0] - earliest < _SHORTEST else process.wait + x[0] * scale
    return lags_of(float(wait), x[1:] * scale ** np.arange(1, len(x)))


def _time_scale(process: Process) -> float:
    """One over the frequency at which the response leaves its DC value."""
    omega = process.omega[process.omega > 0]
    distance = np.abs(process.values(omega) - 1)
    if distance.max() <= _NO_GAIN:
        return process.wait or 1.0
    return float(1 / omega[np.argmax(distance > min(0.5, distance.max() / 2))])


def _fitted_frequencies(process: Process, scale: float) -> Array:
    own = process.omega[process.omega > 0]
    around = np.append(np.geomspace(1e-3, 1e3, 120), np.linspace(0.1, 60, 400)) / scale
    omega = np.union1d(own[:: 1 + len(own) // 900], around)
    # Near zero, the two integrators cancel to rounding only.
    lowest = _SHORTEST * process.integrating / scale
    return omega[(omega <= process.shape.system.nyquist) & (omega > lowest)]


def _best_fit(errors: Callable[[Array], Array], lags: int, earliest: float) -> Array:
    """The best of the descents from the best points of a coarse search."""
    waits = np.maximum([-0.5, -0.2, 0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2.5], earliest)
    axes = [np.unique(waits), np.geomspace(0.003, 10, 14), np.geomspace(1e-3, 10, 12)][: lags + 1]
    starts = sorted(map(np.array, product(*axes)), key=lambda x: errors(x).max())[:4]
    lowest = np.array([earliest, _SHORTEST, _SHORTEST**2][: lags + 1])
    found: list[Array] = []
    while starts and not (found and errors(found[-1]).max() <= _EXACT):
        found.append(_minimax(errors, starts.pop(0), lowest))
    return min(found, key=lambda x: errors(x).max())


def _minimax(errors: Callable[[Array], Array], start: Array, lowest: Array) -> Array:
    """Minimise the largest error as one more unknown. Each round is scaled to where it starts."""

    def slack(y: Array, size: float) -> Array:
        # As `bounds`, the lowest values make SciPy 1.15 warn whenever rounding steps past one.
        return np.append(y[-1] - errors(np.maximum(y[:-1], lowest)) / size, y[:-1] - lowest)

    for _ in range(3):
        if (size := errors(start).max()) <= _EXACT:
            break
        constraints = {"type": "ineq", "fun": slack, "args": (size,)}
        found = minimize(
            lambda y: y[-1],
            np.append(start, 1),
            method="SLSQP",
            constraints=constraints,
            options={"ftol": 1e-9},
        )
        if not errors(best := np.maximum(found.x[:-1], lowest)).max() < size:
            break
        start = best
    return start


def lags_of(wait: float, coefficients: Array) -> Lags:
    """Those of a dead time, and of the coefficients of s and s^2 in the denominator."""
    if len(coefficients) < 2:
        return Lags(wait, tuple(map(float, coefficients)))
    first, second = map(float, coefficients)
    if (spread := first**2 - 4 * second) < 0:
        return Lags(wait, (second**0.5,), first / second**0.5 / 2)
    larger = (first + spread**0.5) / 2
    return Lags(wait, (larger, second / larger))


def ultimate_point(system: Realization, gain: float) -> tuple[float, float] | None:
    """The least gain of a P controller at which a process oscillates, and that frequency."""
    loop = Scan(swept_form(system.with_outputs(np.sign([[gain]]))))
    margins, _, _, omega, _, _ = all_margins(loop, nearest=False)
    if not (own := omega > 0).any():
        return None
    first = np.argmax(margins[own] <= (1 + _EQUAL_LAGS) * margins[own].min())
    return float(margins[own][first]), float(omega[own][first])


def at_crossover(process: Process, count: int) -> tuple[float, Lags]:
    """The gain, and at most `count` lags with a dead time, that have the process's ultimate point.

    At its frequency w the lags are R exp(j phi), where R follows from the gains. The dead time adds
    the rest of the phase. One lag has no choice of phi. Two take that which suits the frequencies
    round w best. Without a lag, or with one where the gain has not fallen, the gain gives way.
    """
    if process.ultimate is None or process.ultimate[1] == np.inf:
        return process.gain, optimal(process, count)
    omega = np.minimum(process.ultimate[1] * _ROUND_THE_CROSSOVER, process.shape.system.nyquist)
    w, wanted = omega[0], process.values(omega) * np.exp(-1j * omega * process.wait)
    R, phase = 1 / abs(wanted[0]), -np.angle(wanted[0]) % (2 * np.pi)
    if count == 0 or (count == 1 and R <= 1 + _SHORTEST):
        return float(process.gain / R), Lags(float(phase / w), ())
    one_lag = min(np.arccos(1 / R) if R > 1 + _SHORTEST else _EQUAL_LAGS, phase)
    phi = np.linspace(one_lag, max(0.999 * phase, one_lag), 400 if count == 2 else 1)[:, None]
    first, second = R * np.sin(phi) / w, np.maximum(1 - R * np.cos(phi), 0) / w**2
    fitted = np.exp(-1j * omega * (phase - phi) / w) / (1 + 1j * omega * first - omega**2 * second)
    best = int(np.abs(fitted / wanted - 1).max(axis=1).argmin())
    coefficients = np.array([first[best, 0], second[best, 0]])[: 1 + (best > 0 or R < 1)]
    return process.gain, lags_of(float((phase - phi[best, 0]) / w), coefficients)


def half_rule(process: Process, count: int) -> Lags:
    """The `count` slowest lags, with half of the next. The dead time keeps the residence time."""
    system = process.shape.system
    lags = _time_constants(poles(system))
    if system.k == 0:
        lags = _without_leads(lags, _time_constants(zeros(system)))
    kept = [*lags[:count], *[0.0] * (count - len(lags))]
    half = lags[count] / 2 if len(lags) > count else 0.0
    if kept:
        kept[-1] += half
    # The half that goes to an integrator is lost in it.
    total = process.wait + _residence_time(process) - half * (count == 0)
    scaled = np.multiply(kept, np.clip(total / (sum(kept) or 1), 0, 1))
    shortest = _SHORTEST * _time_scale(process)
    wait = total - scaled.sum() if total - scaled.sum() > shortest else 0.0
    return Lags(float(wait), tuple(sorted(scaled[scaled > shortest].tolist(), reverse=True)))


def _time_constants(roots: Array) -> list[float]:
    """Those of the stable roots, largest first. A pair is two lags with its residence time."""
    stable = roots[roots.real < -_NO_GAIN * np.abs(roots).max(initial=0)]
    inverses = -1 / stable
    together = np.abs(inverses[:, None] - inverses) <= _EQUAL_LAGS * np.abs(inverses)
    return sorted((together @ inverses.real / together.sum(axis=1)).tolist(), reverse=True)


def _without_leads(lags: list[float], leads: list[float]) -> list[float]:
    """Take each lead off the nearest lag that is at least as long, or else off the longest."""
    lags = list(lags)
    for lead in leads:
        if lags:
            longer = [lag for lag in lags if lag >= (1 - _EQUAL_LAGS) * lead]
            lags.remove(lag := min(longer, default=max(lags)))
            lags += [lag - lead] * (lag - lead > _SHORTEST * lag)
    return sorted(lags, reverse=True)


def _residence_time(process: Process) -> float:
    """-G'(0) / G(0), from the values on a small circle."""
    system = process.shape.system
    circle = natural_band(system, 1, process.shape.break_points)[0] * np.exp(
        2j * np.pi * (np.arange(32) + 0.5) / 32
    )
    return float(-(limit_values(system, circle)[:, 0, 0] / circle).mean().real / process.gain)


@dataclass(frozen=True)
class ProcessData:
    """Real numbers that a process should match. They show times from `shortest` to `longest`."""

    values: Array
    shape: Shape
    shortest: float
    longest: float

    @classmethod
    def of_samples(cls, omega: Array, values: Array, period: float) -> "ProcessData":
        """Those of a frequency response. With a `period`, the process is behind a hold."""
        s = 1j * omega

        def shape(delay: float, coefficients: Array, integrating: bool) -> Array:
            lag = np.polynomial.polynomial.polyval(s, [1, *coefficients]) * s**integrating
            hold = np.sinc(omega * period / (2 * np.pi)) * np.exp(-s * period / 2)
            return real_rows(hold * np.exp(-s * delay) / lag)[:, None]

        return cls(real_rows(values), shape, 1 / omega[-1], 1 / omega[omega > 0][0])


@dataclass(frozen=True)
class FittedProcess:
    """`linear` holds the gain."""

    dead_time: float
    coefficients: Array
    integrating: bool
    linear: Array
    misfit: Array


def best_process(data: ProcessData, order: int) -> FittedProcess:
    """The process of at most an order that Schwarz's criterion prefers. It may integrate."""
    count, floor = len(data.values), (_ROUNDING * np.ptp(data.values)) ** 2 or 1e-300

    def criterion(found: FittedProcess) -> float:
        # An integrator must earn its place too: a short record of a slow lag looks like one.
        size = len(found.coefficients) + found.integrating / 2
        return float(count * np.log(np.mean(found.misfit**2) + floor) + 2 * np.log(count) * size)

    with np.errstate(all="ignore"):
        kinds = [(n - one, bool(one)) for n in range(1, order + 1) for one in (0, 1)]
        kinds = [kind for kind in kinds if np.isfinite(data.shape(0, np.ones(1), kind[1])).all()]
        return min((_best_of_kind(data, *kind) for kind in kinds), key=criterion)


def _best_of_kind(data: ProcessData, lags: int, integrating: bool) -> FittedProcess:
    unit, size = np.sqrt(data.shortest * data.longest), np.ptp(data.values) or 1.0

    def process(x: Array) -> FittedProcess:
        """The unknowns are the dead time, and the logarithms of T and of the damping ratio."""
        T, damping = unit * np.exp(x[1:2]), np.exp(x[2:])
        coefficients = np.append(2 * damping * T, T**2) if lags == 2 else T
        columns = data.shape(unit * x[0], coefficients, integrating)
        linear = scaled_solve(columns, data.values[:, None])[:, 0]
        misfit = data.values - columns @ linear
        return FittedProcess(float(unit * x[0]), coefficients, integrating, linear, misfit)

    span = np.log(data.longest / unit)
    times = np.linspace(-span, span, 4 + int(3 * span))
    axes = [np.append(0, np.exp(times) / 2), times, np.log([0.1, 0.4, 1, 2])][: lags + 1]
    starts = sorted(product(*axes), key=lambda x: np.sum(process(np.array(x)).misfit ** 2))
    limit = span + np.log(_REACH)
    bounds = np.array([[0, -limit, -limit], [2 * np.exp(span), limit, limit]])[:, : lags + 1]
    found = [
        least_squares(
            lambda x: process(x).misfit / size,
            start,
            bounds=bounds,
            x_scale="jac",
            gtol=1e-14,
            xtol=1e-12,
        ).x
        for start in starts[:_STARTS]
    ]
    best = min(found, key=lambda x: np.sum(process(x).misfit ** 2))
    best[0] *= unit * best[0] > data.shortest / _REACH
    return process(best)
