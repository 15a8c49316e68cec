"""The filters that stand in, after sampling, for what has no exact discrete equivalent.

A delay of D samples becomes Thiran's all-pass (1971) of order N, whose group delay is as flat as
can be at zero frequency. It is stable for D > N - 1, and its denominator has the coefficients

    a[k] = (-1)^k binom(N, k) times the product over n = 0 ... N of (D - N + n) / (D - N + k + n).

Fractional orders become the smallest rational model that a fit finds for the band that sampling
leaves. Oustaloup's filters would take some fifty states, most of them for frequencies beyond it.
"""

from typing import Any, NamedTuple

import numpy as np

from ...errors import StructureError
from ...numerics.functions.approximants import companion
from ...numerics.identification.order_search import Fits
from ...numerics.identification.problem import Problem
from ...numerics.linalg.matrices import Array, geometric
from ...numerics.linalg.spectrum import schur_eigenvalues
from ..base.dead_time import delayed
from ..base.form import WHOLE_SAMPLE, Realization
from ..base.wiring import add, side_by_side
from ..frequency.evaluation import response
from ..frequency.sweeps import distinct_frequencies, sweep
from ..hidden.cancellation import limit_at_dc, unstable_part
from ..rational.approximation import explicit_form, of_integer_order
from ..standard.modal_split import separate, split_modes
from ..standard.scaling import well_scaled
from ..standard.simplify import simplified, with_channels_closed

# A fractional model is matched to this fraction of each entry, with at most so many states.
ACCURACY, _MOST_STATES = 0.01, 60
# An entry this far below its row and its column is matched only to that size.
_FAINT = 1e-6
# Filters of this order show the integrators.
_FEW_STATES = 3
# The band starts where a slope has changed by this much, within these fractions of Nyquist.
_BEND, _LOWEST = 0.03, (1e-8, 1e-4)


class Reach(NamedTuple):
    """A fit is accurate up to `exact`. From there to `top` its error may grow `slack` times."""

    exact: float
    top: float
    slack: float


def delay_lines(samples: Array, order: int, Ts: float) -> Realization:
    """One for each signal: whole samples, and an all-pass of at most an order for the rest."""
    lines = side_by_side([_delay_line(float(one), order, Ts) for one in samples])
    return with_channels_closed(lines, lines.delays == 0)


def nearest_whole(samples: Any) -> Any:
    """Rounded, with a half always upwards, however the division has rounded it."""
    return np.floor(samples + 0.5 + WHOLE_SAMPLE)


def _delay_line(samples: float, order: int, Ts: float) -> Realization:
    if order == 0 or abs(samples - round(samples)) <= WHOLE_SAMPLE:
        whole, all_pass = nearest_whole(samples), Realization.gain(np.eye(1))
    else:
        order = min(order, int(np.ceil(samples)))
        whole, k = np.ceil(samples) - order, np.arange(order)
        # Each coefficient is the one before, times this.
        steps = (
            (order - k) * (order - (samples - whole) - k) / ((k + 1) * (samples - whole + k + 1))
        )
        below = np.cumprod(np.append(1, steps))
        all_pass = Realization.of(*companion([below[::-1]], below))
    return delayed(all_pass.replace(dt=Ts), np.array([whole]), np.zeros(1))


def lowest_frequency(system: Realization, nyquist: float) -> float:
    """Where the gain of a model, with its delays cut open, leaves its first slope."""
    omega = nyquist * geometric(*_LOWEST, 17)
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(response(system.delay_free_part(), omega)))
        slopes = np.diff(logs, axis=0) / np.log(omega[1] / omega[0])
    bent = (np.abs(slopes - slopes[0]) > _BEND).any(axis=(1, 2))
    return float(omega[np.append(bent, True).argmax()])


def integer_order_fit(system: Realization, low: float, reach: Reach) -> Realization:
    """A proper model of integer order with the delays and unstable modes of a fractional one."""
    opened, band = system.delay_free_part(), (low, reach.top)
    proper, derivatives = explicit_form(opened, "sampling")
    kept = _kept_modes(proper, low)
    even = geometric(*band, int(12 * np.log10(reach.top / low)))
    omega = distinct_frequencies(np.append(even, sweep(opened, band)[0]))
    values = response(opened, omega)
    rest, weights = values - response(kept, omega), _weights(omega, values, reach)
    problem = Problem(omega, rest, weights, feedthrough=bool(derivatives))  # else `kept` has D
    if np.isfinite(gain := limit_at_dc(opened)).all():
        problem = problem.with_dc_gain(gain - limit_at_dc(kept))
    return system.replace(alpha=None).with_delay_free_part(add(kept, _smallest_fit(problem)))


def _kept_modes(proper: Realization, low: float) -> Realization:
    """The poles that are not stable, and D. Integrators stand for an infinite DC gain."""
    if not proper.fractional:
        return split_modes(proper.replace(alpha=None), "sampling").kept
    simple = simplified(proper, "sampling")[0]
    kept = unstable_part(simple).replace(D=simple.D)
    if np.isfinite(limit_at_dc(simple)).all():
        return kept
    # Filters for the whole band would be so stiff that rounding could split a double integrator.
    slow = of_integer_order(simple, _FEW_STATES, (low / 10, 10 * low))
    drifting = split_modes(slow, "sampling").fixed
    drifting = separate(drifting, np.abs(schur_eigenvalues(drifting.A)) < low / 100)[0]
    return add(kept, drifting)


def _weights(omega: Array, values: Array, reach: Reach) -> Array:
    """Errors are relative to each entry."""
    sizes, beyond = np.abs(values), omega > reach.exact
    scales = np.sqrt(sizes.max(axis=1, keepdims=True) * sizes.max(axis=2, keepdims=True))
    sizes = np.maximum(sizes, _FAINT * np.where(scales > 0, scales, sizes.max()))
    slack = np.interp(np.log(omega[beyond]), np.log(reach[:2]), [0, np.log(reach.slack)])
    sizes[beyond] = np.maximum(sizes[beyond], sizes[~beyond][-1]) * np.exp(slack)[:, None, None]
    return np.asarray(1 / sizes)


def _smallest_fit(problem: Problem) -> Realization:
    fits, order = Fits(problem), 1
    while order <= _MOST_STATES:
        found = fits.at(order)
        small = well_scaled(Realization.of(found.poles.A, found.B, found.C, found.fixed[0]))
        small = small.dual() if fits.is_turned else small
        misfit = problem.weights * (response(small, problem.omega) - problem.values)
        if (worst := np.abs(misfit[problem.omega > 0]).max()) <= ACCURACY:
            return small
        order += 1 + (worst > 10 * ACCURACY) + order // 8
    raise StructureError(
        f"no filter of up to {_MOST_STATES} states matches this fractional model; reduce it with "
        "mor.hinf_reduce(sys, order, rational=True), and sample that"
    )
