"""The gate that every result passes: what it claims is compared with what the user gave."""

from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np

from ... import limits
from ...analysis.frequency.misfit import Weighting
from ...models.input.convert import realize
from ...numerics.linalg.matrices import Array, gains
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import evaluate, response, solve_rounding
from ...realization.frequency.sweeps import natural_band
from .evidence import (
    FAINT,
    SAFETY,
    UNWEIGHTED,
    Evidence,
    Misses,
    Solves,
    errors_at,
    solved,
    solves_of,
)
from .reducer import Reduced, Reducer, widened

# An error from this fraction of the gain is no rounding, even near a kept pole.
GROSS = 1e-3
# A measured peak is good to about this fraction of itself.
_MEASURED = 1e-3
# An order allows a good result if the next singular value is below this fraction of the largest.
_ALLOWS = 0.1
# With an error of this fraction of the gain, it is worth the time of an optimisation.
_POOR = 0.05


def verified(result: Reduced, reducer: Reducer, full: Realization) -> Reduced:
    """A result whose claims the evidence bears out. One that fails is corrected, or withdrawn."""
    if (evidence := reducer.evidence(full)) is None:
        return result
    weighting = result.weighting or Weighting(band=reducer.band)
    if result.bound is not None:
        result = _with_checked_bound(result, solves_of(full), weighting, reducer.hsv)
    if result.ceiling:
        result = _with_checked_ceiling(result, full)
    claims = [value for value in (result.estimate, result.measured) if isinstance(value, float)]
    if not (claims or reducer.aims_at_peak or result.system.n == reducer.highest):
        return result
    misses = evidence.misses(result.whole, weighting, _probes(result))
    result = _with_error_seen(result, min(claims, default=np.inf), misses, evidence, weighting)
    if (claimed := result.frequency_errors) is not None and isinstance(result.measured, float):
        errors = evidence.frequency_errors(result.system, claimed)
        worst = float(errors.max(initial=result.measured, where=errors > claimed))
        result = replace(result, frequency_errors=errors, measured=worst)
    if doubt := evidence.doubt(result.system):
        result = replace(result, doubt=doubt)
    suspect = reducer.aims_at_peak and _order_allows_more(result, reducer)
    # A bound below the gain has settled that already.
    bound = result.bound if result.bound_on == "peak" else None
    suspect = suspect and not (bound is not None and bound < misses.sizes.max(initial=0) / 2)
    if suspect and evidence.is_useless(result.whole, misses, weighting):
        doubt = (
            f"the reduction to order {result.system.n} is no closer to the model than zero is, "
            "although that order should allow a good one; use hinf_reduce, or another order"
        )
        return replace(result, doubt=result.doubt or doubt, is_poor=True)
    # A projection cannot mix states of different orders, so it can only drop some.
    # Any other is poor from where zero would do better.
    share = _POOR if full.mixed else 1.0 if full.n <= limits.SMALL else np.inf
    if result.seen_error / share > misses.sizes.max(initial=0):
        return replace(result, is_poor=True)
    return result


def _probes(result: Reduced) -> Array | None:
    return result.allowance.probes.omega if result.allowance else None


def _order_allows_more(result: Reduced, reducer: Reducer) -> bool:
    if reducer.hsv is None or result.system.n == 0:
        return False
    finite = reducer.hsv[np.isfinite(reducer.hsv)]
    return bool(reducer.hsv[result.system.n :].max(initial=0) < _ALLOWS * finite.max(initial=0))


def _with_error_seen(
    result: Reduced, claim: float, misses: Misses, evidence: Evidence, weighting: Weighting
) -> Reduced:
    """The result with no estimate, and no measured error, below one that has been seen."""
    seen = max(float(misses.errors.max(initial=0)), result.seen_error)
    result = replace(result, seen_error=seen, is_gross=seen > GROSS * misses.sizes.max(initial=0))
    if result.is_gross and is_dataclass(measure := result.measured):
        result = replace(result, measured=replace(measure, seen=seen))
    if not evidence.beyond(claim * (1 + _MEASURED), misses, weighting).size:
        return result
    if isinstance(result.measured, float):
        result = replace(result, measured=max(result.measured, seen))
    doubt = (
        f"the error at order {result.system.n} is at least {seen:.3g}, where the method measured "
        f"{claim:.3g}, so it has missed a part of the response; pass a band, or use another method"
    )
    return replace(
        result,
        estimate=None if result.estimate is None else max(result.estimate, seen),
        error=max(result.error, seen) if result.bound is None else result.error,
        doubt=result.doubt or (doubt if result.is_gross and seen > 2 * claim else None),
    )


def _with_checked_ceiling(result: Reduced, full: Realization) -> Reduced:
    assert result.ceiling
    field, points, ceilings, left, right = result.ceiling
    with np.errstate(all="ignore"):
        exact = evaluate(full, points)
        errors, sizes = (
            gains(left @ one @ right) for one in (exact - evaluate(result.whole, points), exact)
        )
    nearby = response(result.system, np.array([natural_band(result.system, 0)[0]]))
    slack = FAINT * np.append(sizes, gains(left @ nearby @ right)).max()
    failed = np.isfinite(sizes) & (errors > ceilings * (1 + _MEASURED) + slack)
    if failed.any() and full.affordable:
        rounding = solve_rounding(full, points[failed]) * gains(left[None]) * gains(right[None])
        failed[failed] = errors[failed] > ceilings[failed] + SAFETY * rounding
    if not failed.any():
        return result
    withdrawn: dict[str, Any] = {field: None}
    doubt = (
        f"the reduction to order {result.system.n} has an error of {errors[failed].max():.3g} "
        f"where its method allows {ceilings[failed].max():.3g}, so rounding has spoilt it and "
        f"info.{field} is withdrawn; use balred or hinf_reduce"
    )
    return replace(result, error=np.inf, doubt=doubt, **withdrawn)


def _with_checked_bound(
    result: Reduced, solves: Solves, weighting: Weighting, hsv: Array | None
) -> Reduced:
    assert result.bound is not None
    bound, allowance, for_rounding = result.bound, result.allowance, 0.0
    if allowance:
        result = widened(result, extra=more) if (more := allowance.shortfall(bound)) else result
        bound, for_rounding = bound + more, allowance.usual + more
    weighting = weighting if result.bound_on in ("weighted", "relative") else UNWEIGHTED
    misses = _bounded_misses(result, solves, weighting)
    failed = np.append(solves.beyond(bound, misses, weighting), _near_kept(result, solves.full))
    if len(failed) == 0:
        # What exceeds the bound of the theory is rounding, which may be larger between the solves.
        rounding = misses.errors.max(initial=0) - (bound - for_rounding)
        if SAFETY * rounding > for_rounding:
            result = widened(result, extra=SAFETY * rounding - for_rounding)
        # The solves may all miss a sharp peak, which no singular value exceeds.
        gain = np.append(misses.sizes, [] if hsv is None else hsv[np.isfinite(hsv)]).max(initial=0)
        if allowance and allowance.usual > max(GROSS * gain, bound / 2) > 0:
            doubt = (
                "the model is so ill-conditioned that the error bound was widened by "
                f"{allowance.usual:.3g} for rounding; a modal form helps"
            )
            return replace(result, doubt=doubt)
        return result
    worst = float(failed.max())
    doubt = (
        f"the model is so ill-conditioned that rounding broke the error bound ({bound:.3g} "
        f"against a measured {worst:.3g}), so it is withdrawn; a modal form helps, and so does "
        "leaving out the slowest modes with `alpha`"
    )
    result = replace(result, bound=None, bound_on=None, estimate=worst)
    return replace(result, error=worst, seen_error=worst, doubt=doubt)


def _bounded_misses(result: Reduced, solves: Solves, weighting: Weighting) -> Misses:
    """Values of the error that the bound is on, or lower ones."""
    kind = result.bound_on
    found = solves.misses(
        result.system, weighting, np.zeros(1) if kind == "dc" else _probes(result)
    )
    if kind != "coprime" or result.factors is None:
        return found
    # N = G M, so Nr - G Mr is [I, -G] times the error of the factors.
    G, factors = solved(solves.full, found.at), realize(result.factors[1])
    N, M = np.split(response(factors, found.at), [G.shape[1]], axis=1)
    with np.errstate(invalid="ignore"):
        both = G, response(result.system, found.at)  # and the result must be Nr / Mr
        errors = np.nan_to_num([gains(N - X @ M) / np.hypot(1, gains(X)) for X in both]).max(axis=0)
    return Misses(found.at, errors, np.full(len(errors), 1 / GROSS))


def _near_kept(result: Reduced, full: Realization) -> Array:
    """The errors near kept poles that break the bound by more than their own rounding explains."""
    if not result.allowance or result.bound_on != "peak":
        return np.zeros(0)
    if len(omega := result.allowance.probes.near_kept) == 0:
        return omega
    errors, sizes = errors_at(omega, result.system, full, UNWEIGHTED)
    gross = errors > result.error + GROSS * sizes
    rounding = 4 * solve_rounding(full, full.points(omega[gross]))
    return errors[gross][errors[gross] > result.error + rounding]
