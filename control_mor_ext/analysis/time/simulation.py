"""One trajectory of any model.

That of a large sparse model comes from projections that are refined until they agree.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from ... import limits
from ...errors import StructureError, TooLargeError, warn
from ...models.input import checks
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.spectrum import distance_past_boundary
from ...numerics.linalg.threads import one_thread_pool
from ...numerics.simulation import delay_integrator
from ...numerics.simulation.transition import ShiftedResponse
from ...realization.base.derivatives import Derivatives
from ...realization.base.form import Realization
from ...realization.base.lifting import unlifted
from ...realization.base.window import windows_of
from ...realization.hidden.minimal import visible_part
from ...realization.large.projection import Projection
from ...realization.large.sample_points import Sampling
from ...realization.large.subspace import Subspace, is_costly
from ...realization.rational.approximation import pade_approximant
from ...realization.standard.scaling import input_units
from ...realization.standard.simplify import has_invertible_mass, simplified, without_fast_modes
from ...realization.standard.stiffness import separate_fast_states
from .experiment import Course, Experiment
from .fractional_simulation import of_any_orders, of_one_order
from .past import delayed_past, past_signals, with_windows_filled

Simulate = Callable[[Realization, Experiment], tuple[Array, Array]]

# The accuracies of the projections in turn, as fractions of the peak gain.
_ACCURACIES = (1e-5, 1e-7, 1e-9, 1e-11)
# Two projections agree if outputs and states differ by less. The finer is some 30 times better.
_OUTPUTS_AGREE, _STATES_AGREE = 3e-5, 3e-3
# An output below this fraction of the terms that it sums is compared at that size.
_FAINT = 1e-5
# A result that is this many times short of agreement is refused.
_HOPELESS = 1e3
# Over so many delays, what an approximant gets wrong about a jump has died away.
_SHORT = 4
# Approximants of these orders are tried, until two give the same response to this fraction.
_PADE_ORDERS, _AGREES = (4, 7, 12, 20), 1e-7


class _Result:
    """An experiment on a projection whose last inputs carry the initial and the past state."""

    def __init__(
        self,
        projection: Projection,
        small: Realization,
        run: Experiment,
        scales: Array,
        simulate: Simulate,
    ) -> None:
        m, count = run.u.shape[1], 1 + run.history.shape[1]
        starts = np.linalg.lstsq(small.mass, small.B[:, m : m + count] / scales[:count])[0]
        plain = small.with_inputs(np.eye(small.B.shape[1], m))
        self.y, self._x = simulate(plain, replace(run, x0=starts[:, 0], history=starts[:, 1:]))
        self._projection, self._u = projection, run.u

    def states(self, stride: int = 1) -> Array:
        """The model's own, with time along the first axis."""
        return self._projection.lifted(self._x[::stride].T, self._u[::stride].T).T


def by_projection(system: Realization, run: Experiment, simulate: Simulate) -> tuple[Array, Array]:
    """The outputs and the states, with time along the first axis. `simulate` takes dense models."""
    space = Subspace(system, with_states=True)
    scales = _drive(space, run)
    if exact := space.condensed():
        result, distance = _Result(exact, exact.system, run, scales, simulate), 0.0
    else:
        result, distance = _refined(system, space, run, scales, simulate)
    if not distance <= 1 and system.n <= limits.DENSE:
        return simulate(system, run)
    if not distance <= _HOPELESS:
        raise TooLargeError(
            "the model is too large to simulate with dense matrices, and its projections do not "
            "agree; shorten timepts, or simulate a reduction by interp_reduce"
        )
    if distance > 1:
        warn(f"the response is good to only about {distance * _OUTPUTS_AGREE:.0e}", UserWarning)
    fits = system.n <= limits.DENSE or system.n * len(run.times) <= limits.STATE_SAMPLES
    return result.y, result.states() if fits else result.y[:, :0]


def _drive(space: Subspace, run: Experiment) -> Array:
    """Give the space the inputs that act in an experiment. Returns the new ones' scales."""
    used = space.full.with_inputs(np.diag(1.0 * (run.u.any(axis=0) | (run.impulse != 0))))
    states = np.column_stack([run.x0, run.history]) / space.units[:, None]
    terms = np.hstack([used.mass @ states, used.F @ (used.G @ states[:, 1:])])
    sizes = np.abs(terms).max(axis=0)
    scales = (np.abs(used.B).max() or 1) / np.where(sizes > 0, sizes, 1)
    wide = used.with_inputs(np.eye(m := used.B.shape[1], m + len(scales)))
    space.full = wide.replace(B=np.hstack([used.B, terms * scales]))
    space.add_states(states)
    return scales


def _refined(
    system: Realization, space: Subspace, run: Experiment, scales: Array, simulate: Simulate
) -> tuple[_Result, float]:
    """The last result, and how many times its distance from the one before exceeds the allowed."""
    # Right of the axis, integrators do no harm, and resonances are no sharper than the time shows.
    duration = len(run.times) * system.period if system.discrete else run.times[-1]
    sampling = Sampling(space, None, None, 1 / duration, accuracy=_ACCURACIES[0])
    results: list[_Result] = []
    distance = np.inf
    for accuracy in _ACCURACIES:
        if not sampling.refine(accuracy * sampling.peak) and results:
            continue
        small = sampling.projection.system
        plain = small.n and small.k == 0 and small.E is None and not small.fractional
        small = sampling.without_spurious_poles()[0] if plain else small
        results = [*results[-1:], _Result(sampling.projection, small, run, scales, simulate)]
        if len(results) == 2 and (distance := _distance(system, *results)) <= 1:
            break
    sound = np.isfinite(results[-1].y[1:]).all()
    done = sampling.is_exhausted or (len(results) == 1 and sound)
    # What is left of a singular E may hide fast unstable poles, which no sample shows.
    return results[-1], 0.0 if done and (small.mixed or has_invertible_mass(small)) else distance


def _distance(system: Realization, rough: _Result, fine: _Result) -> float:
    stride = 1 + len(fine.y) // 20
    x, other = fine.states(stride)[1:], rough.states(stride)[1:]
    tiny, y = np.finfo(float).tiny, fine.y[1:]
    faint = _FAINT * (np.abs(x).max(axis=0, initial=0) @ np.abs(system.C).T)
    outputs = np.abs(y - rough.y[1:]) / np.maximum(np.abs(y).max(axis=0), faint + tiny)
    states = np.abs(x - other).max(initial=0) / (np.abs(x).max(initial=0) + tiny)
    return float(np.max([outputs.max() / _OUTPUTS_AGREE, states / _STATES_AGREE]))


def trajectory(system: Realization, experiment: Experiment) -> tuple[Array, Array]:
    """The outputs and the states, each with time along the last axis."""
    if windows_of(system):
        system, experiment, own_states = with_windows_filled(system, experiment)
        y, x = trajectory(system, experiment)
        return y, own_states @ x if len(x) else x
    with one_thread_pool(), np.errstate(over="ignore", invalid="ignore"):
        y, x = (
            by_projection(system, experiment, _dense)
            if is_costly(system)
            else _dense(system, experiment)
        )
    if not np.isfinite(y[1:]).all():
        warn("the response grows beyond the range of floating point; shorten timepts", UserWarning)
    return y.T, x.T


def _dense(system: Realization, experiment: Experiment) -> tuple[Array, Array]:
    system.require_dense_size("a time response")
    simulate = _by_transform if _needs_transform(system) else _by_states
    return simulate(system.stored(sparse=False), experiment)


def _needs_transform(system: Realization) -> bool:
    """Whether a system is fractional, and more than one order without delays."""
    if not system.fractional:
        return False
    return bool(system.mixed or system.k or unlifted(system).n < system.n)


def _by_transform(system: Realization, experiment: Experiment) -> tuple[Array, Array]:
    plant, polynomial_part = simplified(unlifted(system), "a time response")
    _warn_of_pulses(
        plant,
        {p: term for p, term in polynomial_part.items() if p % 1 == 0},
        experiment,
        len(system.D),
    )
    return of_any_orders(system, experiment)


def _by_states(system: Realization, experiment: Experiment) -> tuple[Array, Array]:
    p, m = system.D.shape
    observed, polynomial_part = simplified(_observed(system, experiment), "a time response")
    plant = observed.with_inputs(inputs := np.eye(observed.B.shape[1], m))
    polynomial_part = {power: term.with_inputs(inputs) for power, term in polynomial_part.items()}
    if plant.fractional and any(term.D.any() for term in polynomial_part.values()):
        return _by_transform(system, experiment)
    resolved = without_fast_modes(observed, experiment.times[1])
    slow = resolved.with_inputs(inputs)
    signals = _proper_response(slow, experiment, resolved.B[:, m:])
    if (visible := _without_hidden_growth(slow, p, experiment, signals)) is not None:
        signals[:, :p] = _proper_response(visible, experiment)
    signals += _derivative_terms(plant, polynomial_part, experiment)
    _warn_of_pulses(plant, polynomial_part, experiment, p)
    return signals[:, :p], signals[:, p:]


def _proper_response(plant: Realization, run: Experiment, starts: Array | None = None) -> Array:
    """`starts` holds the initial state and the `history` in the plant's states, if any."""
    if starts is None:
        starts, run = np.zeros((plant.n, 2)), replace(run, course=None)
    x0 = starts[:, 0]
    if plant.fractional:
        return of_one_order(plant, run, x0) + run.u @ plant.D.T
    if not starts.any() and (y := _by_approximants(plant, run)) is not None:
        return y
    past = past_signals(plant, starts[:, 1:], run.course)
    x, w = (_discrete if plant.discrete else _continuous)(plant, run, x0, past)
    return x @ plant.C.T + w @ plant.L.T + run.u @ plant.D.T


def _by_approximants(plant: Realization, run: Experiment) -> Array | None:
    """The response where the delays are far shorter than a step, if two Pade orders agree on it.

    The integrator would have to follow every oscillation between the samples, however many.
    """
    fits = 0 < plant.k * _PADE_ORDERS[-1] <= max(plant.n, limits.QUICK_EIGENPROBLEM)
    if plant.discrete or run.delay or not fits or _SHORT * plant.delays.max() > run.times[1]:
        return None
    known = None
    for order in _PADE_ORDERS:
        plain = simplified(pade_approximant(plant, np.full(plant.k, order)), "a time response")[0]
        y = _proper_response(plain, run)
        y[0] = plant.C @ plant.B @ run.impulse + plant.D @ run.u[0]  # nothing is through yet
        if known is not None:
            sizes = np.abs(y).max(axis=0)
            if (np.abs(y - known) <= _AGREES * (sizes + _AGREES**0.5 * sizes.max())).all():
                return y
        known = y
    return None


def _without_hidden_growth(
    plant: Realization, p: int, run: Experiment, signals: Array
) -> Realization | None:
    """The model without cancelled modes, if their rounding may have grown into its p outputs."""
    if run.x0.any() or run.history.any() or plant.fractional:
        return None
    growth = distance_past_boundary(np.linalg.eigvals(plant.A), plant.discrete).max(initial=0)
    if (
        growth * (len(run.times) if plant.discrete else run.times[-1]) < 1
        and np.isfinite(signals).all()
    ):
        return None
    visible = visible_part(plant.with_outputs(np.eye(p, len(plant.D))))
    return visible if visible.n + visible.k < plant.n + plant.k else None


def _observed(system: Realization, experiment: Experiment) -> Realization:
    """The model with its states as more outputs, and its initial and past state as more inputs.

    That carries all three through every change of coordinates, the removal of a singular E too.
    """
    starts = system.mass @ np.column_stack([experiment.x0, experiment.history])
    more = 0, starts.shape[1]
    return system.replace(
        B=np.hstack([system.B, starts]),
        C=np.vstack([system.C, np.eye(system.n)]),
        D=np.pad(system.D, ((0, system.n), more)),
        J=np.pad(system.J, ((0, 0), more)),
        L=np.pad(system.L, ((0, system.n), (0, 0))),
        rate=0.5 * bool(experiment.delay),  # a varying delay stays a delay even if tau is zero
    )


def _delays_at(
    system: Realization, delay: Callable[[float], Any] | None
) -> Callable[[Array], Array]:
    if delay is None:
        return lambda times: system.delays[None]
    positions = [list(system.tau).index(own) for own in system.delays]

    def delays(times: Array) -> Array:
        values = checks.delays("delay(t)", [delay(t) for t in times], system.discrete)
        if values.size != len(times) * len(system.tau):
            raise ValueError(f"delay(t) must return one delay for each of tau = {system.tau}")
        return values.reshape(len(times), -1)[:, positions]

    return delays


def _continuous(
    plant: Realization, run: Experiment, x0: Array, past: Course
) -> tuple[Array, Array]:
    units = input_units(plant, run.times[1])
    plant = plant.with_inputs(np.diag(1 / units))
    run = replace(run, u=run.u * units, impulse=run.impulse * units)
    if plant.k == 0:
        none = np.zeros((len(run.times), 0))
        if plant.n == 0:
            return none, none
        return _without_delays(plant, run, x0 + plant.B @ run.impulse), none
    before = past if run.course else past(np.zeros(1))[0]
    at_rest = not (run.delay or callable(before) or before.any())
    if plant.n > limits.SMALL and at_rest and _has_dead_times_only(plant):
        return _by_shifting(plant, run, x0)
    fixed = None if run.delay else plant.delays
    matrices = plant.A, plant.B, plant.F, plant.G, plant.H, plant.J
    system = delay_integrator.DelaySystem(*matrices, _delays_at(plant, run.delay), fixed)
    return delay_integrator.simulate(system, run.times, run.u, x0, before, run.impulse)


def _without_delays(plant: Realization, run: Experiment, x0: Array) -> Array:
    """The states. In one exponential, very fast ones would cost the slow ones their digits."""
    if (fast := separate_fast_states(plant)).any():
        x = np.empty((len(run.times), plant.n))
        for own in map(np.flatnonzero, (fast, ~fast)):
            x[:, own] = _without_delays(plant.only_states(own), run, x0[own])
        return x
    plain = ct.StateSpace(plant.A, plant.B, plant.C[:1], 0, 0, remove_useless_states=False)
    return np.asarray(ct.forced_response(plain, run.times, run.u.T, x0).x.T)


def _has_dead_times_only(plant: Realization) -> bool:
    """Whether no delay leads from states to states. One may lead from an input to another delay."""
    from_states = plant.G.any(axis=1)
    return not (
        plant.F[:, from_states].any()
        or plant.H[:, from_states].any()
        or plant.H[~from_states].any()
    )


def _by_shifting(plant: Realization, run: Experiment, x0: Array) -> tuple[Array, Array]:
    """Each path is the response without delays, later. That spares the integrator its steps."""
    m, first = run.u.shape[1], ~plant.G.any(axis=1)
    used = run.u.any(axis=0) | (run.impulse != 0)
    waits = np.unique(plant.delays[first & plant.J[:, used].any(axis=1)])
    drive = np.hstack([plant.B, plant.F])

    def path(wait: float | None) -> tuple[float, Array, Array, ShiftedResponse]:
        """One that the inputs take at once, or after a wait: its signals, and their response."""
        own = np.eye(m + plant.k, m)
        if wait is not None:
            own = np.vstack([0 * own[:m], plant.J * (first & (plant.delays == wait))[:, None]])
        start = drive @ own @ run.impulse + x0 * (wait is None)
        response = ShiftedResponse(plant.A, drive @ own[:, used], run.times[1])
        return wait or 0.0, own[:, used], start, response

    paths = list(map(path, [None, *waits]))

    def signals(shift: float) -> tuple[Array, Array]:
        """The states, and the inputs with their delayed copies."""
        x, inputs = np.zeros((len(run.times), plant.n)), np.zeros((len(run.times), m + plant.k))
        for wait, own, start, response in paths:
            states, u = response(run.u[:, used], start, shift + wait)
            x, inputs = x + states, inputs + u @ own.T
        return x, inputs

    x, w = (now := signals(0.0))[0], now[1][:, m:]
    for delay in np.unique(plant.delays[~first]):
        own, (states, inputs) = ~first & (plant.delays == delay), signals(delay)
        w[:, own] = states @ plant.G[own].T + inputs @ np.hstack([plant.J, plant.H])[own].T
    return x, w


def _discrete(plant: Realization, run: Experiment, x0: Array, past: Course) -> tuple[Array, Array]:
    count, n, channels = len(run.times), plant.n, np.arange(plant.k)
    delays = _delays_at(plant, run.delay)(run.times).astype(int)
    if (delays < 1).any():
        raise ValueError("in discrete time delay(t) must be at least one sample")
    # Row k holds x(k) and z(k - 1). Row 0 of z is zero, and w starts out as what the past gives.
    times = np.arange(count)[:, None] - delays
    sources, early = np.maximum(times + 1, 0), (times < 0).any(axis=1)
    advance = np.block([[plant.A, plant.F], [plant.G, plant.H]])
    driven = run.u @ np.vstack([plant.B, plant.J]).T
    signals, w = np.empty((count + 1, n + plant.k)), np.zeros((count, plant.k))
    signals[0] = np.pad(x0, (0, plant.k))
    w[early] = delayed_past(past, np.minimum(times[early], -1)) * (times[early] < 0)
    for k in range(count):
        w[k] += signals[sources[k], n + channels]
        signals[k + 1] = advance @ np.concatenate([signals[k, :n], w[k]]) + driven[k]
    return signals[:-1, :n], w


def _derivative_terms(plant: Realization, polynomial_part: Derivatives, run: Experiment) -> Array:
    """The improper part. Derivatives of the sampled input are central differences."""
    if plant.discrete and any(term.delay_free_part().D.any() for term in polynomial_part.values()):
        raise StructureError("the model is not causal (it is improper), so it cannot be simulated")
    total, derivative = np.zeros((len(run.u), len(plant.C))), run.u
    for power in range(1, int(max(polynomial_part, default=0)) + 1):
        derivative = np.gradient(
            derivative, run.times[1], axis=0, edge_order=2 if len(run.u) > 2 else 1
        )
        if power in polynomial_part:
            total += _proper_response(polynomial_part[power], replace(run, u=derivative))
    return total


def _warn_of_pulses(
    plant: Realization, polynomial_part: Derivatives, run: Experiment, p: int
) -> None:
    jumps = [(term, np.abs(run.u[0]) + run.impulse) for term in polynomial_part.values()]
    if any(_passes(part, u)[:p].any() for part, u in [*jumps, (plant, run.impulse)]):
        warn(
            "the response contains Dirac pulses (from a direct feedthrough or a derivative), which "
            "do not appear in the output",
            UserWarning,
        )


def _passes(system: Realization, u: Array) -> Array:
    """A mask of the outputs that an input reaches without passing a state."""
    reached = system.J @ u != 0
    for _ in range(system.k * bool(system.H.any())):
        reached |= np.abs(system.H) @ reached > 0
    return (system.D @ u != 0) | (np.abs(system.L) @ reached > 0)
