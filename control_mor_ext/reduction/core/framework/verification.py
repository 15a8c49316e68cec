"""The check of each result against direct solves of the model as given."""

from dataclasses import replace

import numpy as np

from .... import limits
from ....analysis.error.misfit import Weighting
from ....errors import warn
from ....models.input.convert import realize
from ....numerics.linalg.matrices import EPS, Array, gains
from ....realization.base.form import Band, Realization
from ....realization.frequency.evaluation import response, rounding_at
from ....realization.frequency.sweeps import natural_band
from .allowance import FAINT, SAFETY, UNWEIGHTED, errors_at, solved
from .reducer import Reduced, widened

# A direct solve is itself only good to this fraction of the gain.
_SOLVE_ERROR = 1e-9
# Near a kept pole the gain and its rounding have no bound. An error counts from this fraction.
_GROSS = 1e-3


def verified(result: Reduced, full: Realization) -> Reduced:
    """A result whose bound has been compared with direct solves of the model as given."""
    if (bound := result.facts.get("bound")) is None:
        return result
    if result.allowance:
        result = widened(result, extra=(more := result.allowance.shortfall(bound)))
        bound += more
    errors, sizes = _deviations(result, full)
    failed = np.append(
        errors[errors > bound + _SOLVE_ERROR * sizes], _errors_near_kept_poles(result, full)
    )
    if len(failed) == 0:
        if result.allowance and result.allowance.usual > _GROSS * sizes.max() > 0:
            warn(
                "the model is so ill-conditioned that the error bound was widened by "
                f"{result.allowance.usual:.3g} for rounding; a modal form helps"
            )
        return widened(result, extra=SAFETY * max(errors.max(initial=0) - bound, 0))
    worst = float(failed.max())
    warn(
        f"the model is so ill-conditioned that rounding broke the error bound ({bound:.3g} "
        f"against a measured {worst:.3g}), so none is reported; a modal form helps, and so does "
        "leaving out the slowest modes with `alpha`"
    )
    facts = {"bound": None, "bound_on": None, "estimate": worst}
    return replace(result, error=worst, facts=result.facts | facts, seen_error=worst)


def missed_by(result: Reduced, full: Realization, band: Band | None) -> float:
    """The gross error of a result that is meant to equal the model; zero if there is none."""
    weighting = result.facts.get("_weighting") or Weighting(band=band)
    if weighting.relative or result.derivative is not None:
        return 0.0
    omega = _frequencies(result, full)
    errors, sizes = errors_at(omega[weighting.covers(omega)], result.system, full, weighting)
    return float(errors.max(initial=0, where=errors > _GROSS * sizes.max(initial=0)))


def with_error_of_at_least(result: Reduced, error: float) -> Reduced:
    """The result with no estimate or measured error below one that has been seen."""
    known = {key: result.facts.get(key) for key in ("estimate", "error")}
    facts = {key: max(value, error) for key, value in known.items() if isinstance(value, float)}
    worst = max(result.error, error)
    return replace(result, error=worst, facts=result.facts | facts, seen_error=error)


def _frequencies(result: Reduced, full: Realization) -> Array:
    """Those of the method, or else some across the modes of the result.

    A large model gets the lowest, and the highest or that of the sharpest resonance.
    """
    omega = result.allowance.probes.omega if result.allowance else np.zeros(0)
    if len(omega) == 0:
        low, high = natural_band(result.system, 0.5)
        omega = 0.987 * np.geomspace(low, high, 8)
    return omega if full.n <= limits.SMALL else omega[[0, -1]]


def _deviations(result: Reduced, full: Realization) -> tuple[Array, Array]:
    """Values of the error that the bound is on, or lower ones; and the gains that they go with."""
    kind, omega = result.facts["bound_on"], _frequencies(result, full)
    if kind == "coprime":  # N = G M, so Nr - G Mr is [I, -G] times the error of the factors
        G = solved(full, omega)
        N, M = np.split(response(realize(result.facts["factors"][1]), omega), [G.shape[1]], axis=1)
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(gains(N - G @ M) / np.hypot(1, gains(G)))
        return errors, np.full(len(omega), FAINT / _SOLVE_ERROR)
    weighting = UNWEIGHTED if kind in ("peak", "dc") else result.facts["_weighting"]
    return errors_at(np.zeros(1) if kind == "dc" else omega, result.system, full, weighting)


def _errors_near_kept_poles(result: Reduced, full: Realization) -> Array:
    """Those that break the bound by more than the rounding of the model itself can explain."""
    if not result.allowance or result.facts["bound_on"] != "peak":
        return np.zeros(0)
    if len(omega := result.allowance.probes.near_kept) == 0:
        return omega
    errors, sizes = errors_at(omega, result.system, full, UNWEIGHTED)
    gross = np.flatnonzero(errors > result.error + _GROSS * sizes)
    with np.errstate(all="ignore"):
        own = [rounding_at(full, point)[1].max() for point in full.points(omega[gross])]
    return errors[gross][errors[gross] > result.error + 30 * EPS * np.array(own)]
