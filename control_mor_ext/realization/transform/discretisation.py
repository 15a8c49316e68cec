"""From continuous to discrete time."""

import numpy as np
from scipy.signal import cont2discrete

from ...errors import StructureError
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.spectral.maps import cayley
from ..base.form import WHOLE_SAMPLE, Realization
from ..rational.approximation import proper_form
from ..standard.simplify import without_fast_modes
from .holds import HOLDS, held
from .unrolling import unrolled

SUBSTITUTIONS = "tustin", "bilinear", "gbt", "euler", "forward_diff", "backward_diff"


def sampled(
    real: Realization, Ts: float, method: str, alpha: float | None, warped: float
) -> Realization:
    """The discrete system, where `method` has an exact meaning for it."""
    if real.fractional:
        raise StructureError(
            "a fractional model has no finite discrete equivalent; sample a rational "
            "approximation instead: sys.to_ss(band=(low, high)).sample(Ts)"
        )
    real = without_fast_modes(proper_form(real, "sampling").but(alpha=None), Ts)
    if method in HOLDS:
        return _sampled_with_hold(real, Ts, method)
    opened = real.opened()
    matrices = cont2discrete((opened.A, opened.B, opened.C, opened.D), warped, method, alpha)[:4]
    lags, tau = _whole_samples(real.lags, Ts), np.unique(np.round(real.tau / Ts))
    return real.reclosed(Realization.of(*matrices)).but(dt=Ts, lags=lags, tau=tau, rate=0.0)


def _whole_samples(lags: Array, Ts: float) -> Array:
    if (np.abs(lags / Ts - np.round(lags / Ts)) > WHOLE_SAMPLE).any():
        raise StructureError(
            f"the delays {np.unique(lags)} are not whole multiples of Ts = {Ts:g}, which this "
            "method needs; choose another Ts, or sample sys.to_ss(order)"
        )
    return np.round(lags / Ts)


def _sampled_with_hold(real: Realization, Ts: float, method: str) -> Realization:
    if (paths := unrolled(real.but(rate=0.0))) is None:
        raise StructureError(
            f"method {method!r} has no exact equivalent for a delay inside a loop of the model; "
            "use method='tustin' with Ts dividing the delays, or sample sys.to_ss(order)"
        )
    return held(paths, real.D.shape[1], Ts, method)


def bilinear(real: Realization) -> Realization:
    """A discrete system under z = (1 + s) / (1 - s); a continuous one as it is."""
    return _substituted(real, 1).but(dt=0) if real.discrete else real


def from_bilinear(real: Realization, dt: float | None) -> Realization:
    """The inverse of `bilinear`, for a system that had this timebase."""
    return _substituted(real, -1).but(dt=dt) if dt else real


def _substituted(real: Realization, sign: int) -> Realization:
    A, inverse = cayley(real.A, sign)
    B, C = np.sqrt(2) * inverse @ real.B, np.sqrt(2) * real.C @ inverse
    return real.but(A=A, B=B, C=C, D=real.D - sign * real.C @ inverse @ real.B, origin=real.origin)
