"""The lags and the dead time that fit samples of a frequency response best, by least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import least_squares

from ....numerics.identification.polish import real_rows, scaled_solve
from ....numerics.linalg.matrices import Array

# The column that the gain multiplies, for a dead time, the coefficients of s and s^2
# in the denominator, and whether it has an integrator too.
Shape = Callable[[float, Array, bool], Array]
# A misfit below this fraction of the data is rounding.
_ROUNDING = 1e-9
# The search starts from so many points of a grid. Lags stay within this factor of the data's times.
_STARTS, _REACH = 4, 1e3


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
