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
    system: Realization, Ts: float, method: str, alpha: float | None, warped: float
) -> Realization:
    """The discrete system, where `method` has an exact meaning for it."""
    if system.fractional:
        raise StructureError(
            "a fractional model has no finite discrete equivalent; sample a rational "
            "approximation instead: sys.to_ss(band=(low, high)).sample(Ts)"
        )
    system = without_fast_modes(proper_form(system, "sampling").replace(alpha=None), Ts)
    if method in HOLDS:
        return _sampled_with_hold(system, Ts, method)
    delay_free = system.delay_free_part()
    matrices = cont2discrete(
        (delay_free.A, delay_free.B, delay_free.C, delay_free.D), warped, method, alpha
    )[:4]
    delays, tau = _whole_samples(system.delays, Ts), np.unique(np.round(system.tau / Ts))
    return system.with_delay_free_part(Realization.of(*matrices)).replace(
        dt=Ts, delays=delays, tau=tau, rate=0.0
    )


def _whole_samples(delays: Array, Ts: float) -> Array:
    if (np.abs(delays / Ts - np.round(delays / Ts)) > WHOLE_SAMPLE).any():
        raise StructureError(
            f"the delays {np.unique(delays)} are not whole multiples of Ts = {Ts:g}, which this "
            "method needs; choose another Ts, or sample sys.to_ss(order)"
        )
    return np.round(delays / Ts)


def _sampled_with_hold(system: Realization, Ts: float, method: str) -> Realization:
    if (paths := unrolled(system.replace(rate=0.0))) is None:
        raise StructureError(
            f"method {method!r} has no exact equivalent for a delay inside a loop of the model; "
            "use method='tustin' with Ts dividing the delays, or sample sys.to_ss(order)"
        )
    return held(paths, system.D.shape[1], Ts, method)


def bilinear(system: Realization) -> Realization:
    """A discrete system under z = (1 + s) / (1 - s); a continuous one as it is."""
    return _substituted(system, 1).replace(dt=0) if system.discrete else system


def from_bilinear(system: Realization, dt: float | None) -> Realization:
    """The inverse of `bilinear`, for a system that had this timebase."""
    return _substituted(system, -1).replace(dt=dt) if dt else system


def _substituted(system: Realization, sign: int) -> Realization:
    A, inverse = cayley(system.A, sign)
    B, C = np.sqrt(2) * inverse @ system.B, np.sqrt(2) * system.C @ inverse
    return system.replace(
        A=A, B=B, C=C, D=system.D - sign * system.C @ inverse @ system.B, origin=system.origin
    )
