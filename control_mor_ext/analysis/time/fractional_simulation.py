"""Trajectories of fractional models: a kernel for the start, and ramps convolved by FFT.

That is exact for an input that is linear between its samples.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from ...errors import UnsupportedError, warn
from ...numerics.linalg.linear_systems import solve_stack
from ...numerics.linalg.matrices import Array
from ...numerics.simulation import bromwich, mittag_leffler
from ...numerics.simulation.bromwich import audible_delays, echo_terms
from ...numerics.simulation.mittag_leffler import initial_value, markov_terms
from ...realization.base.derivatives import Derivatives
from ...realization.base.form import Realization
from ...realization.base.lifting import Contraction, at_order, contraction
from ...realization.frequency.evaluation import evaluate
from ...realization.poles.count import growth_rate
from ...realization.poles.loop_gain import weak_from
from ...realization.poles.parts import feedback_part
from ...realization.standard.simplify import (
    connected_part,
    has_invertible_mass,
    simplified,
    with_channels_closed,
)
from .experiment import Experiment
from .past import past_signals, with_past_as_input

# In radians of the longest delay: the first and, by choice, the last place to part the echoes.
_FIRST_SPLIT, _LAST_SPLIT = 100.0, 3000.0
# An error above this fraction of the response is reported.
_NOTICEABLE = 1e-6
# A kernel has not started while it is below this fraction of its largest value.
_SILENT = 1e-12


def of_one_order(plant: Realization, run: Experiment, x0: Array) -> Array:
    """The outputs of a simplified system of one order without delays, less its feedthrough."""
    if plant.power > 1:
        plant, x0 = at_order(plant, plant.power / 2), np.pad(x0, (0, plant.n))
    step, count = run.times[1], len(run.times)

    def kernel(B: Array, integrations: float) -> Array:
        if not B.any():
            return np.zeros((count, len(plant.C), B.shape[1]))
        return mittag_leffler.inverse_transform(
            plant.A, B, plant.C, plant.power, integrations, step, count
        )

    starts = (x0, 1 - plant.power), (plant.B @ run.impulse, 0), (plant.B @ run.u[0], 1)
    signals = np.sum([kernel(B[:, None], power)[:, :, 0] for B, power in starts], axis=0)
    return _with_ramps(signals, kernel(plant.B[:, _ramped(run)], 2), run)


def of_any_orders(system: Realization, run: Experiment) -> tuple[Array, Array]:
    """The outputs and the states of a dense system, with time along the first axis."""
    if run.delay is not None:
        raise UnsupportedError(
            "a fractional model cannot be simulated with a delay that varies; leave out `delay`"
        )
    system = with_channels_closed(system, system.delays == 0)
    past, stride = past_signals(system, run.history, run.course), 1
    if run.course and system.k:
        system, run, stride = with_past_as_input(system, run, past)
    forced, integrations = _forced(system, run, past(np.zeros(1))[0])
    chains, p = contraction(forced), len(system.D)
    observed = _with_state_outputs(chains.system)
    plant, polynomial_part = simplified(connected_part(chains.system), "a time response")
    signals = _kernels(observed, integrations, run, _with_old_states(chains, p))
    hidden_growth = plant.n < chains.system.n and signals.shift * run.times[-1] > 5
    outputs = signals
    if not polynomial_part and (hidden_growth or not has_invertible_mass(chains.system)):
        outputs = _kernels(plant, integrations, run, lambda s, M: M)
    y = outputs.values[:, :p] + _jumps(plant, integrations, run)
    y[0, :, 0] = _start(plant, polynomial_part, integrations[:, 0])
    if (outputs.error[:p] > _NOTICEABLE * np.abs(y[1:]).max(initial=0)).any() and y[1:].any():
        warn(
            f"the response is only good to about {outputs.error[:p].max():.0e}, because of a mode "
            "that grows but hardly shows, or rings for too long; shorten timepts",
            UserWarning,
        )
    x = signals.values[:, p:]
    x[0, :, 0] = run.x0
    y, x = (_with_ramps(one[..., 0], one[..., 1:], run)[::stride] for one in (y, x))
    return y, x


def _ramped(run: Experiment) -> Array:
    return np.flatnonzero(np.diff(run.u, axis=0).any(axis=0))


def _with_ramps(signals: Array, ramps: Array, run: Experiment) -> Array:
    """Add the response to the changes of the input, given that to a ramp on each that changes."""
    signals, rises = signals.copy(), np.diff(run.u, axis=0)
    for column, j in enumerate(_ramped(run)):
        signals[1:] += _convolve(np.diff(ramps[:, :, column], axis=0) / run.times[1], rises[:, j])
    return signals


def _convolve(kernel: Array, signal: Array) -> Array:
    """Causal convolution. A growing kernel is damped first, or its end would drown its start."""
    sizes = np.abs(kernel).max(axis=1)
    # Before a dead time has passed, the kernel is rounding, and its rise from that is no growth.
    sizes = sizes[np.argmax(sizes > _SILENT * sizes.max()) :]
    early = sizes[: len(sizes) // 2 + 1].max()
    growth = 2 * np.log(sizes[-1] / (early or 1) or 1) * len(kernel) / len(sizes)
    damping = np.exp((growth > 5) * -growth * np.linspace(0, 1, len(signal)))[:, None]
    return fftconvolve(kernel * damping, signal[:, None] * damping, axes=0)[: len(signal)] / damping


def _forced(system: Realization, run: Experiment, past: Array) -> tuple[Realization, Array]:
    """The system with an input for each cause of its motion, and how that enters each kernel.

    Input i of kernel j is s^-integrations[i, j], or nothing where that is NaN. The first kernel
    holds the pulse, the step, the constant `past` of z and the initial state. The others are ramps.
    """
    delay_free, (p, m), orders = system.delay_free_part(), system.D.shape, np.unique(system.orders)
    columns = np.vstack([delay_free.B, delay_free.D])
    # A constant past is a step in w, less the same step in z, which ends it after the delay.
    step = columns @ np.append(run.u[0], past) - np.pad(past, (system.n + p, 0))
    states = [
        np.pad(system.mass @ (run.x0 * (system.orders == a)), (0, p + system.k)) for a in orders
    ]
    causes = np.column_stack(
        [columns[:, :m] @ run.impulse, step, *states, columns[:, _ramped(run)]]
    )
    ramps = len(_ramped(run))
    integrations = np.full((causes.shape[1], 1 + ramps), np.nan)
    integrations[: 2 + len(orders), 0] = [0, 1, *(1 - orders)]
    integrations[2 + len(orders) + np.arange(ramps), 1 + np.arange(ramps)] = 2
    kept = causes.any(axis=0) | (np.arange(len(integrations)) == 1)
    B, D, J = np.split(causes[:, kept], [system.n, system.n + p])
    return system.replace(B=B, D=D, J=J), integrations[kept]


def _with_state_outputs(system: Realization) -> Realization:
    more = (0, system.n), (0, 0)
    return system.replace(
        C=np.vstack([system.C, np.eye(system.n)]),
        D=np.pad(system.D, more),
        L=np.pad(system.L, more),
    )


def _with_old_states(chains: Contraction, p: int) -> Callable[[Array, Array], Array]:
    """A map of the delay-free system's rows, from the contracted states to the model's own."""

    def rows(s: Array, M: Array) -> Array:
        factors = chains.factor * s[:, None] ** chains.power
        states = M[:, p + chains.origin] * factors[:, :, None]
        return np.concatenate([M[:, :p], states, M[:, p + chains.system.n :]], axis=1)

    return rows


@dataclass(frozen=True)
class _Kernels:
    """Values as (times, outputs, kernels), their errors, and the line that they were found on."""

    values: Array
    error: Array
    shift: float


def _kernels(
    system: Realization, integrations: Array, run: Experiment, rows: Callable[[Array, Array], Array]
) -> _Kernels:
    """The kernels after time zero. `rows` may change the outputs of the delay-free system."""
    delay_free, count, k = system.delay_free_part(), integrations.shape[1], system.k
    shift = growth_rate(system, 1 / run.times[-1]) + 1 / run.times[-1]

    def weighted(s: Array) -> Array:
        M = rows(s, evaluate(delay_free, s))
        inputs = np.where(
            np.isnan(integrations), 0, s[:, None, None] ** -np.nan_to_num(integrations)
        )
        return np.concatenate(
            [M[:, :, : len(integrations)] @ inputs, M[:, :, len(integrations) :]], axis=2
        )

    def whole(s: Array) -> Array:
        M, theta = weighted(s), system.delay_factors(s, system.delays)[:, :, None]
        y, z = np.split(M, [M.shape[1] - k], axis=1)
        w = solve_stack(np.eye(k) - theta * z[:, :, count:], theta * z[:, :, :count])
        return (y[:, :, :count] + y[:, :, count:] @ w).reshape(len(s), -1)

    def terms(s: Array) -> Array:
        return echo_terms(weighted(s), system.delays, delays).reshape(len(s), len(delays), -1)

    split = _split_frequency(system, shift)
    probes = shift + 1j * split * 2.0 ** np.arange(0, 12, 0.25)
    delays = audible_delays(weighted(probes), system.delays, shift)
    line = bromwich.Line(shift, whole, split, terms, delays)
    values, error = bromwich.inverse_transform(line, run.times[1:])
    values = np.pad(values, ((1, 0), (0, 0))).reshape(len(run.times), -1, count)
    return _Kernels(values, error.reshape(-1, count)[:, 0], shift)


def _split_frequency(system: Realization, shift: float) -> float:
    """From where on the loop through the delays is weak, so that its echoes die away."""
    if system.k == 0:
        return 64 * shift
    first, loop = max(_FIRST_SPLIT / system.delays.max(), 4 * shift), feedback_part(system)
    if loop.k == 0:
        return first
    by_choice = np.clip(
        weak_from(loop, shift, 0.3), first, max(first, _LAST_SPLIT / system.delays.max())
    )
    needed = weak_from(loop, shift, 1.0)
    return float(max(by_choice, needed if needed < np.inf else 0))


def _jumps(plant: Realization, integrations: Array, run: Experiment) -> Array:
    """What the steps add at the very instants at which they come out of the delays."""
    through, jumps = (
        plant.at_infinity(),
        np.zeros((len(run.times), len(plant.D), integrations.shape[1])),
    )
    M = through.with_inputs(1.0 * (integrations == 1)).delay_free_part().D[None]
    delays = audible_delays(M, through.delays, 1 / run.times[-1])
    samples = delays / run.times[1]
    on_grid = (np.abs(samples - np.round(samples)) <= bromwich.SAME_INSTANT) & (
        samples < len(jumps) - 0.5
    )
    jumps[np.round(samples[on_grid]).astype(int)] = echo_terms(M, through.delays, delays)[
        0, on_grid
    ]
    return jumps


def _start(plant: Realization, polynomial_part: Derivatives, integrations: Array) -> Array:
    """The outputs just after time zero."""
    terms = [(-1.0, np.zeros(len(plant.D)))]
    for j in np.flatnonzero(~np.isnan(integrations)):
        series = markov_terms(plant.A, plant.B[:, [j]], plant.C, plant.orders, integrations[j] - 1)
        direct = [
            (0.0, plant.D[:, [j]]),
            *((power, term.D[:, [j]]) for power, term in polynomial_part.items()),
        ]
        terms += [(power - integrations[j], M[:, 0]) for power, M in [*direct, *series]]
    return initial_value(terms)
