"""The past of a simulation: the states before its start, and what the delays hold of them."""

import heapq
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import quad_vec

from ... import limits
from ...errors import UnsupportedError, warn
from ...models.input import checks
from ...numerics.linalg.matrices import Array, Matrix, block_diagonal, dense
from ...realization.base.form import Realization
from ...realization.base.window import (
    closed,
    length,
    opened,
    stand_in,
    to_states,
    windowed,
    windows_of,
)
from ...realization.base.wiring import add
from .experiment import Course, Experiment

# A share of the past below this fraction of the whole is left out.
_NEGLIGIBLE = 1e-9
_MOST_ECHOES = 2000
# The past of a large model is written in the directions that so many samples of it show.
_SNAPSHOTS = 200
# As an input, the past is sampled until straight lines fit it to this fraction, on average.
_STRAIGHT, _MOST_SAMPLES = 1e-6, 20_000


def checked_state(name: str, value: Any, count: int) -> Array:
    """A user's state: one entry for each, or one number for all."""
    x = checks.real_array(name, value).ravel()
    if np.ndim(value) and len(x) != count:
        raise ValueError(f"{name} has {len(x)} entries, but the model has {count} states")
    return x * np.ones(count)


def checked_history(
    history: Any, count: int, start: float, reach: float, unit: float
) -> tuple[Array, Course | None]:
    """A user's `history` as the `history` and the `course` of an experiment.

    The course counts time as the delays do: from `start`, and in steps of `unit` on the user's
    clock. The longest delay is `reach`.
    """
    if not callable(history):
        return checked_state("history", 0 if history is None else history, count)[:, None], None

    def states(times: Array) -> Array:
        clock = (start + unit * times).tolist()
        rows = [checked_state("history(t)", history(t), count) for t in clock]
        return np.reshape(rows, (len(times), count))

    samples = states(np.linspace(-reach, 0, _SNAPSHOTS if count > limits.SMALL else 1))
    if count <= limits.SMALL:
        return np.eye(count), states
    basis, sizes, _ = np.linalg.svd(samples.T, full_matrices=False)
    basis = basis[:, : max(np.count_nonzero(sizes > _NEGLIGIBLE / 100 * sizes[0]), 1)]

    def weights(times: Array) -> Array:
        x = states(times)
        if np.abs(x - x @ basis @ basis.T).max(initial=0) > _NEGLIGIBLE * sizes[0]:
            raise UnsupportedError(
                f"history(t) takes more shapes than {_SNAPSHOTS} samples of it show, which is too "
                "many for a model of this size; give a smoother past"
            )
        return np.asarray(x @ basis)

    return basis, weights


def past_signals(system: Realization, states: Array, course: Course | None) -> Course:
    """The z of a system at times before the start, where its state is `states` course(t).

    The input was zero, so z = G x + H w. Each pass through H reaches one delay further back.
    """
    if course is None:
        constant = np.linalg.lstsq(np.eye(system.k) - dense(system.H), system.G @ states)[0]
        return lambda times: np.tile(constant.T, (len(times), 1))
    echoes = _echoes(system, system.G @ states)

    def signals(times: Array) -> Array:
        terms = np.array([course(times - lag) @ M.T for lag, M, _ in echoes])
        last = terms[[faded for *_, faded in echoes]]
        if np.abs(last).max(initial=0) > _NEGLIGIBLE**0.5 * np.abs(terms).max(initial=0):
            raise _endless_past()
        return np.asarray(terms.sum(axis=0))

    return signals


def _echoes(system: Realization, direct: Array) -> list[tuple[float, Array, bool]]:
    """The lags and the matrices of z(t) = sum M course(t - lag), and whether each has faded."""
    pending, queue, found = {0.0: direct}, [0.0], list[tuple[float, Array, bool]]()
    while queue:
        M = pending.pop(lag := heapq.heappop(queue))
        faded = bool(np.abs(M).max(initial=0) < _NEGLIGIBLE * np.abs(direct).max(initial=0))
        found.append((lag, M, faded))
        if len(found) > _MOST_ECHOES or not np.isfinite(M).all():
            raise _endless_past()
        for own in () if faded else system.groups:
            if (echo := system.H[:, own] @ M[own]).any():
                if (later := float(f"{lag + system.delays[own[0]]:.12g}")) not in pending:
                    heapq.heappush(queue, later)
                pending[later] = pending.get(later, 0) + echo
    return found


def _endless_past() -> UnsupportedError:
    return UnsupportedError(
        "the delayed signals of this neutral model depend on all of history(t), and its distant "
        "part does not fade; give a constant history, or one that is zero before some time"
    )


def with_past_as_input(
    system: Realization, run: Experiment, past: Course
) -> tuple[Realization, Experiment, int]:
    """The system with an input added to each w, which gives it the past less its last value.

    An input is linear between its samples, so the new experiment has several steps, the third
    result, for each old one.
    """
    stride, last = 1, past(np.zeros(1))[0]
    while True:
        times = np.linspace(0, run.times[-1], (len(run.times) - 1) * stride + 1)
        early = times[times < system.delays.max() + 2 * times[1]]
        added = delayed_past(past, np.minimum(early[:, None] - system.delays, 0)) - last
        bends = np.abs(np.diff(added, 2, axis=0)).mean() / 8 if len(early) > 16 else np.inf
        misfit = bends / (np.abs(added + last).max() or 1)
        if misfit <= _STRAIGHT or 2 * len(times) > _MOST_SAMPLES:
            break
        stride *= 2
    if misfit > 100 * _STRAIGHT:
        warn(
            f"history(t) could be followed only to about {min(misfit, 1):.0e} of its size; "
            "shorten timepts",
            UserWarning,
        )
    given = [np.interp(times, run.times, signal) for signal in run.u.T]
    u = np.column_stack([*given, np.pad(added, ((0, len(times) - len(early)), (0, 0)))])
    pairs = ("B", system.F), ("J", system.H), ("D", system.L)
    wide = system.replace(**{name: np.hstack([getattr(system, name), M]) for name, M in pairs})
    return wide, replace(run, times=times, u=u, impulse=np.pad(run.impulse, (0, system.k))), stride


def with_windows_filled(
    system: Realization, run: Experiment
) -> tuple[Realization, Experiment, Matrix]:
    """The system with stand-ins, its experiment, and the map from its states to the old ones.

    A distributed delay starts as the integral of the past. What `history` says of its own states
    goes into spare ones, which the delays read, and which are zero from the start on.
    """
    windows, past = windows_of(system), past_signals(system, run.history, run.course)
    _require_fixed_lengths(system, run)
    own = np.concatenate([window.states for window in windows])
    others = np.delete(np.arange(system.n), own)
    blocks, x0, history = [], [run.x0[others]], [run.history[others]]
    for window in windows:
        kernel, n = stand_in(window, h := length(system, window)), len(window.states)
        blocks.append(windowed(kernel, h).replace(windows=()))
        x0.append(np.zeros(kernel.n))
        history.append(np.zeros((kernel.n, run.history.shape[1])))
        if run.history.any():
            x0[-1] = _integral(kernel, h, past, window.channels)
            blocks[-1] = add(blocks[-1], to_states(-np.eye(n), 0 * window.B))
            x0.append(np.zeros(n))
            history.append(run.history[window.states])
    whole = closed(opened(system), blocks)
    lift = block_diagonal([sp.eye_array(len(others)), *(block.C for block in blocks)], True)
    more = 0, whole.n - lift.shape[1]
    lift = sp.csr_array(lift @ sp.eye_array(lift.shape[1], whole.n))[np.argsort([*others, *own])]
    start = np.pad(np.concatenate(x0), more)
    _warn_if_ignored(run.x0, own, lift @ start)
    return whole, replace(run, x0=start, history=np.pad(np.vstack(history), (more, (0, 0)))), lift


def _integral(kernel: Realization, h: float, past: Course, channels: Array) -> Array:
    def integrand(lag: float) -> Array:
        return np.asarray(la.expm(lag * kernel.A) @ kernel.B @ past(np.array([-lag]))[0, channels])

    # A fast mode of the kernel has died away before the first node of a plain rule.
    halvings = int(np.log2(2 + h * np.abs(kernel.A).max(initial=0)))
    points = h * np.union1d(0.5 ** np.arange(halvings), np.linspace(0, 1, 9))
    return np.asarray(quad_vec(integrand, 0, h, epsrel=_NEGLIGIBLE, points=points, limit=500)[0])


def _require_fixed_lengths(system: Realization, run: Experiment) -> None:
    own = np.isin(system.tau, [length(system, window) for window in windows_of(system)])
    for values in (np.ravel(run.delay(t)) for t in run.times) if run.delay else ():
        if len(values) == len(own) and (values != system.tau)[own].any():
            raise UnsupportedError(
                "the length of a distributed delay cannot vary in time; let delay(t) return its "
                "entry of sys.tau unchanged"
            )


def _warn_if_ignored(given: Array, own: Array, used: Array) -> None:
    """One number for all states is meant for the others."""
    for_all = np.ptp(given) == 0 and len(own) < len(given)
    if given[own].any() and not (for_all or np.allclose(given, used, rtol=1e-3, atol=0)):
        warn(
            f"the states {own.tolist()} hold a distributed delay, so they start as the integral of "
            "history; their entries of initial_state are ignored",
            UserWarning,
        )


def delayed_past(past: Course, times: Array) -> Array:
    """z[i] at times[:, i]."""
    distinct, places = np.unique(times, return_inverse=True)
    return past(distinct)[places.reshape(times.shape), np.arange(times.shape[1])]
