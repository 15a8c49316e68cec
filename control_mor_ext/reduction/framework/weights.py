"""The checks on frequency weights, and on errors that are relative to the model."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...analysis.frequency.frequency_scan import Scan, swept_form
from ...analysis.frequency.misfit import RelativeToSamples, Weighting, weighted_peak
from ...models.input.convert import operand
from ...numerics.functions.brackets import local_maxima
from ...numerics.linalg.matrices import Array, gains
from ...realization.base.dead_time import DeadTime, dead_time, delayed
from ...realization.base.form import Band, Realization
from ...realization.base.wiring import cascade, side_by_side
from ...realization.frequency.evaluation import response, rounding_at
from ...realization.frequency.sweeps import frequency_grid, natural_band, refine
from ...realization.hidden.minimal import visible_part
from ...realization.poles.stability import boundary_frequencies
from ...realization.standard.simplify import simplified
from ...realization.transform.integrators import Integrating

# A singular value below this fraction of the terms of the response is a zero of it.
_VANISHES = 1e-11


def checked_weights(system: Realization, output: Any, input: Any, band: Band | None) -> Weighting:
    """The weighting of a model's error."""
    p, m = system.D.shape
    left = _weight("output_weight", output, system, p, 1, band)
    right = _weight("input_weight", input, system, m, 0, band)
    return Weighting(left, right, None, band)


def _weight(
    name: str, value: Any, model: Realization, count: int, axis: int, band: Band | None
) -> Realization | None:
    if value is None:
        return None
    try:
        weight = operand(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a system, an array or a number: {error}") from None
    static, any_period = weight.n == weight.k == 0, weight.dt is True or model.dt is True
    same = weight.discrete == model.discrete and (any_period or weight.period == model.period)
    if not (static or same):
        raise ValueError(
            f"{name} has the timebase dt = {weight.dt}, but the model has dt = {model.dt}; give "
            "both the same, with ct.c2d if need be"
        )
    weight = side_by_side([weight] * count) if weight.D.shape == (1, 1) else weight
    if weight.D.shape[axis] != count:
        own, theirs = (("outputs", "inputs"), ("inputs", "outputs"))[axis]
        raise ValueError(
            f"{name} has the wrong size: it has {weight.D.shape[axis]} {own}, but the model has "
            f"{count} {theirs}; give it as many, or make it SISO"
        )
    weight = weight.replace(dt=model.dt, rate=0.0)
    _require_finite_gain(name, weight, band)
    return weight


def _require_finite_gain(name: str, weight: Realization, band: Band | None) -> None:
    (low, high), (proper, polynomial_part) = band or (0, weight.nyquist), simplified(weight, name)
    delay_free = proper.delay_free_part()
    if not (polynomial_part or delay_free.D.any() or (delay_free.B.any() and delay_free.C.any())):
        raise ValueError(f"{name} is zero, so every model would be as good as any other")
    if polynomial_part and high == np.inf:
        raise ValueError(f"{name} is improper, so its gain is infinite; add a pole, or pass a band")
    for omega in boundary_frequencies(proper):
        if low <= omega <= high:
            raise ValueError(
                f"{name} has a pole on the boundary, at {omega:g} rad/s, where its gain is "
                "infinite; move the pole a little, or pass a band that leaves it out"
            )


def inside(split: DeadTime, weighting: Weighting) -> Weighting:
    """The weighting for the core of a model. Unequal dead times do not commute with a weight."""
    left, right, none = weighting.output, weighting.input, np.zeros(1)
    relative = weighting.relative and dead_time(weighting.relative).core
    tall = len(split.outputs) > len(split.inputs)
    # Dividing by the model takes off the dead time of one side, and puts that of the other on both.
    before, after = (split.inputs - split.inputs.min(), split.outputs - split.outputs.min())
    if left is not None:
        late = _reversed(before) if relative and not tall else after
        left = delayed(left, late, none)
    if right is not None:
        late = _reversed(after) if relative and tall else before
        right = delayed(right, none, late)
    return replace(weighting, output=left, input=right, relative=relative)


def plain_weights(weighting: Weighting) -> Weighting | None:
    """The same with simplified plain weights, if there are such. A shared dead time has no gain."""
    found: dict[str, Any] = {}
    for side in ("output", "input"):
        if (weight := getattr(weighting, side)) is not None:
            split = dead_time(weight)
            inner = split.inputs if side == "output" else split.outputs
            found[side], polynomial_part = simplified(split.core, f"{side}_weight")
            if polynomial_part or found[side].k or found[side].fractional or np.ptp(inner):
                return None
            found[side] = visible_part(found[side])
    return replace(weighting, **found)


def _reversed(delays: Array) -> Array:
    """Delays that undo others, up to one that all share."""
    return delays.max() - delays


def relative_to_model(weighting: Weighting, system: Realization) -> Weighting:
    """The weighting over a model's response. Raises if its gain vanishes within the band."""
    whole, band = swept_form(system), weighting.band
    scan, (_, high) = Scan(core := dead_time(whole).core), band or (0, system.nyquist)

    def smallness(omega: Array) -> Array:
        values = np.nan_to_num(scan(omega), nan=1e100, posinf=1e100)
        return -np.linalg.svd(values, compute_uv=False)[:, -1]

    omega = refine(
        scan, frequency_grid(core, band, break_points=scan.break_points), lambda top: 0.0, 1000
    )[0]
    for at, size in zip(*local_maxima(smallness, omega, smallness(omega), 5, 48), strict=True):
        terms = rounding_at(core, core.points(np.array([at]))[0])[0].max()
        beside = -smallness(np.array([1.01 * at or omega[1]]))[0]
        if -size <= _VANISHES * max(np.nan_to_num(terms), 1e3 * beside):
            raise _vanishes(f"at {at:g} rad/s")
    if high == np.inf and core.E is None and np.linalg.matrix_rank(core.D) < min(core.D.shape):
        raise _vanishes("at infinite frequency")
    return replace(weighting, relative=whole)


def relative_to_samples(weighting: Weighting, omega: Array, values: Array) -> Weighting:
    """The weighting over samples. Raises if one within the band is singular."""
    (low, high), sizes = weighting.band or (0, np.inf), np.linalg.svd(values, compute_uv=False)
    if (zero := (sizes[:, -1] <= _VANISHES * sizes[:, 0]) & (omega >= low) & (omega <= high)).any():
        raise _vanishes(f"at {omega[zero][0]:g} rad/s")
    marked = replace(weighting, relative=Realization.gain(np.zeros(values.shape[1:])))
    return RelativeToSamples(**vars(marked), omega=omega, samples=values)


def _vanishes(where: str) -> ValueError:
    return ValueError(
        f"relative=True divides by the gain, which vanishes {where}; pass a band that leaves that "
        "out, or use output_weight"
    )


def through_integrators(split: Integrating, weighting: Weighting) -> Weighting:
    """The weighting for the core of a model, on which its integrators act like weights."""
    before, after = split.sides
    if weighting.input:
        before = cascade(weighting.input, before) if before else weighting.input
    if weighting.output:
        after = cascade(after, weighting.output) if after else weighting.output
    return Weighting(after, before, None, weighting.band, weighting.gaps)


def clear_of_zero(weighting: Weighting, system: Realization, decades: float = 4) -> Weighting:
    """With a band from so far below a model's poles that the error has reached its limit."""
    low, high = weighting.band or (0, system.nyquist)
    slowest = min(natural_band(system, decades)[0], high / 10**decades)
    return replace(weighting, band=(low or slowest, high))


def around_integrators(
    split: Integrating, weighting: Weighting, core: Realization, small: Realization
) -> tuple[Realization, float]:
    """The whole for a reduced core, and its error. `core` is the full one or its surrogate."""
    if weighting.covers(np.zeros(1)):
        core, small = split.matched(core), split.matched(small)
    # Each integrator magnifies rounding by as many decades as the band reaches down.
    within = clear_of_zero(weighting, core, min(4, 7 / max(split.depth, 1)))
    whole, full = split.around(small), split.inexact
    if full is not None and full.affordable:
        return whole, weighted_peak(full.stored(sparse=False), whole, within)
    error = weighted_peak(core, small, through_integrators(split, within))
    if full is not None:  # where the approximants end
        omega = np.outer(np.linspace(30, 45, 6), 1 / np.unique(full.delays)).ravel()
        missed = response(full, omega) - response(split.around(split.core), omega)
        error += float((gains(missed) * within.strength(omega)).max())
    return whole, error
