"""The trajectory of a large sparse model, from projections that are refined until they agree."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ... import limits
from ...errors import TooLargeError, warn
from ...numerics.linalg.matrices import Array
from ...realization.base.form import Realization
from ...realization.large.projection import Projection
from ...realization.large.sample_points import Sampling
from ...realization.large.subspace import Subspace
from ...realization.standard.simplify import has_invertible_mass
from .experiment import Experiment

Simulate = Callable[[Realization, Experiment], tuple[Array, Array]]

# The accuracies of the projections in turn, as fractions of the peak gain.
_ACCURACIES = (1e-5, 1e-7, 1e-9, 1e-11)
# Two projections agree if outputs and states differ by less. The finer is some 30 times better.
_OUTPUTS_AGREE, _STATES_AGREE = 3e-5, 3e-3
# An output below this fraction of the terms that it sums is compared at that size.
_FAINT = 1e-5
# A result that is this many times short of agreement is refused.
_HOPELESS = 1e3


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
        m = run.u.shape[1]
        x0, past = np.linalg.lstsq(small.mass, small.B[:, m : m + 2] / scales[:2])[0].T
        plain = small.with_inputs(np.eye(small.B.shape[1], m))
        self.y, self._x = simulate(plain, replace(run, x0=x0, history=past))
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
    wide = used.with_inputs(np.eye(m := used.B.shape[1], m + 3))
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
