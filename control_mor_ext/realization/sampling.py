"""From continuous to discrete time."""

import numpy as np
import scipy.linalg as la
from scipy.signal import cont2discrete

from ..errors import StructureError
from ..numerics.linalg.matrices import Array
from .approximation import proper_form
from .dead_time import dead_time, delayed
from .form import WHOLE_SAMPLE, Realization

HOLDS = "zoh", "foh", "impulse"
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
    real = proper_form(real, "sampling").but(alpha=None)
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
    split = dead_time(real)
    core = split.core.but(tau=np.zeros(0), rate=0.0)
    if core.k:
        raise StructureError(
            f"method {method!r} has no exact equivalent for a delay inside the model; use "
            "method='tustin' with Ts dividing the delays, or sample sys.to_ss(order)"
        )
    # The part of a sample that all outputs share may as well delay the inputs.
    shared = split.outputs.min() - Ts * np.floor(split.outputs.min() / Ts + WHOLE_SAMPLE)
    outputs, inputs = _whole_samples(split.outputs - shared, Ts), split.inputs + shared
    whole = np.floor(inputs / Ts + WHOLE_SAMPLE) if method == "zoh" else _whole_samples(inputs, Ts)
    matrices = core.A, core.B, core.C, core.D
    held = Realization.of(*(cont2discrete(matrices, Ts, method)[:4] if core.n else matrices), dt=Ts)
    if ((rest := inputs - whole * Ts) > WHOLE_SAMPLE * Ts).any():
        held = _held_late(core, held, np.where(rest > WHOLE_SAMPLE * Ts, rest, 0))
    return delayed(held, whole, outputs)


def _held_late(core: Realization, held: Realization, rest: Array) -> Realization:
    """Zero-order hold where input j switches rest[j] seconds into each period."""
    n, m, late = core.n, len(rest), rest > 0
    generator = np.block([[core.A, core.B], [np.zeros((m, n + m))]])
    columns = [la.expm(generator * (held.period - rest[j]))[:n, n + j] for j in range(m)]
    now = np.column_stack(columns)
    B, D = np.hstack([now, held.B - now]), np.hstack([core.D * ~late, core.D * late])
    both = delayed(held.with_dynamics(held.A, B, held.C, D), np.append(0 * rest, late), np.zeros(1))
    return both.with_inputs(np.tile(np.eye(m), (2, 1)))


def bilinear(real: Realization) -> Realization:
    """A discrete system under z = (1 + s) / (1 - s); a continuous one as it is."""
    if not real.discrete:
        return real
    inverse = np.linalg.inv(real.A + np.eye(real.n))
    A, D = inverse @ (real.A - np.eye(real.n)), real.D - real.C @ inverse @ real.B
    B, C = np.sqrt(2) * inverse @ real.B, np.sqrt(2) * real.C @ inverse
    return real.but(A=A, B=B, C=C, D=D, dt=0, origin=real.origin)


def from_bilinear(real: Realization, dt: float | None) -> Realization:
    """The inverse of `bilinear`, for a system that had this timebase."""
    if not dt:
        return real
    inverse = np.linalg.inv(np.eye(real.n) - real.A)
    B, C = np.sqrt(2) * inverse @ real.B, np.sqrt(2) * real.C @ inverse
    A = inverse @ (np.eye(real.n) + real.A)
    return real.but(A=A, B=B, C=C, D=real.D + real.C @ inverse @ real.B, dt=dt, origin=real.origin)
