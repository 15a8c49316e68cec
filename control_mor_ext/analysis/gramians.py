"""The Gramians of any model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import ReductionError, UnsupportedError
from ..models.input import checks
from ..models.input.checks import Horizon, Intervals, System
from ..models.input.convert import in_own_states
from ..numerics.linalg.matrices import Array, compact_factor
from ..realization.base.dead_time import dead_time
from ..realization.base.form import Realization
from ..realization.frequency.gramian_factors import Limits, plain_factor, sampled_factor
from ..realization.frequency.sweeps import pole_break_points
from ..realization.poles.search import sharp_roots
from ..realization.poles.stability import boundary_frequencies, stable
from ..realization.standard.modal_split import in_schur_form
from ..realization.standard.simplify import simplified
from .guard import guarded
from .time.dispatch import in_state_space


def gram(sys: System, type: str, *, band: Intervals = None, horizon: Horizon = None) -> Array:
    """The controllability or the observability Gramian, in the model's own states.

    The first is the integral of x(t) x(t)' after an impulse on each input, or in discrete time the
    sum after a unit pulse. With the second, ``x0' W x0`` is the energy of the output from the state
    x0. For a delay or fractional model they are those at its own delays and orders.

    Parameters
    ----------
    sys : system
        Any model of this package, or a `StateSpace`. A `TransferFunction` has the states that
        `control.ss` gives it.
    type : {'c', 'o', 'cf', 'of'}
        Controllability or observability. With 'f', the upper triangular R with ``W = R' R``.
    band : (float, float) or list of them, optional
        Only these frequencies count, in rad/s, with their negatives.
    horizon : float, (float, float) or list of them, optional
        Only these times count, in seconds: up to an end, or from a start to an end. For models of
        integer order without delays inside them.

    Returns
    -------
    ndarray

    Raises
    ------
    ReductionError
        If the Gramian is infinite. With `band` or `horizon`, the model need not be stable.
    ValueError
        For overlapping intervals, or both `band` and `horizon`.

    Examples
    --------
    >>> G = ct.ss(-1, 1, 1, 0)
    >>> [round(mor.gram(G, "c", **limit).item(), 4) for limit in ({}, {"band": (0, 1)})]
    [0.5, 0.25]
    """
    type = checks.choice("type", type, ("c", "o", "cf", "of"))
    system = in_own_states(in_state_space(sys), "a Gramian").with_one_order()
    with guarded():
        S = controllability_factor(
            system.traced() if type[0] == "c" else system.dual().traced(),
            checks.limits(band, horizon, system.nyquist),
        )
    S = (S if type[0] == "c" else system.mass.T @ S)[: sys.nstates]
    if len(type) == 1:
        return S @ S.T
    R = compact_factor(np.pad(S, ((0, 0), (0, len(S))))).T
    return R * np.where(np.diag(R) < 0, -1, 1)[:, None]


def controllability_factor(system: Realization, limits: Limits) -> Array:
    """S with S S' the controllability Gramian of a traced system, in the states of its origin."""
    silent = (
        system.with_outputs(np.zeros((0, len(system.D)))).replace(rate=0.0).without_idle_channels()
    )
    split = dead_time(silent)
    simple = simplified(split.core, "gram")[0]
    if simple.origin is None:
        raise UnsupportedError(
            "the states of this model cannot be followed through its singular E; take the Gramians "
            "of mor.minreal(sys)"
        )
    _require_finite(simple, limits)
    if simple.k or simple.fractional:
        break_points = np.append(pole_break_points(simple), sharp_roots(simple))
        return simple.origin.states(
            sampled_factor(simple, limits.bands, break_points) if simple.n else simple.B
        )
    plain = in_schur_form(simple)
    assert plain.origin is not None
    return plain.origin.states(_after_dead_time(plain, split.inputs * system.period, limits))


def _after_dead_time(plain: Realization, delays: Array, limits: Limits) -> Array:
    """A dead time shifts the horizon of its input, and changes nothing else."""
    if not limits.times:
        return plain_factor(plain, limits)
    parts = [np.zeros((plain.n, 0))]
    for delay in np.unique(delays):
        if times := [
            (max(start - delay, 0), end - delay) for start, end in limits.times if end > delay
        ]:
            own = plain.with_inputs(np.eye(len(delays))[:, delays == delay])
            parts.append(plain_factor(own, replace(limits, times=tuple(times))))
    return np.hstack(parts)


def _require_finite(system: Realization, limits: Limits) -> None:
    if limits.times and (system.k or system.fractional):
        raise ReductionError(
            "horizon needs a model of integer order without delays inside it; use band, or take "
            "the Gramian of sys.to_ss()"
        )
    if (
        system.n
        and system.lowest_order <= 0.5
        and (not limits.bands or limits.bands[-1][1] == np.inf)
    ):
        raise ReductionError(
            "for a fractional order of 0.5 or less the Gramians are infinite, because the states "
            "fall too slowly with frequency; pass a band with a finite end"
        )
    for omega in boundary_frequencies(system) if limits.bands else ():
        if any(low <= omega <= high for low, high in limits.bands):
            raise ReductionError(
                f"the model has a pole on the stability boundary at {omega:g} rad/s, which makes "
                "its Gramians infinite; pass a band that leaves that frequency out"
            )
    if (
        not limits.bands
        and (not limits.times or limits.times[-1][1] == np.inf)
        and not stable(system)
    ):
        raise ReductionError(
            "the model is not stable, so its Gramians are infinite; pass a band or a finite "
            "horizon, or take those of its stable part, mor.stabsep(sys)[0]"
        )
