"""Whether the parts of a plain system are passive, and if not, why."""

import numpy as np

from ...errors import ReductionError
from ...numerics.linalg.matrices import Array, gains, symmetric
from ..base.form import Realization
from ..standard.modal_split import Modes
from .evaluation import evaluate, response
from .sweeps import natural_band, pole_break_points, sweep

# A dissipation below this fraction of the gain is none.
_NO_LOSS = 1e-9
# A lossless mode is tested this fraction of its frequency away from its pole.
_BESIDE = 1e-5
# A resistance of so many times the deepest dip on the grid also fills those between its points.
_SPARE = 1.2
_REMEDY = "use balred or relative_balred, which need no passivity"


def _dissipation(values: Array) -> Array:
    """The smallest eigenvalue of the Hermitian part of each matrix."""
    return np.linalg.eigvalsh(values + values.conj().mT)[:, 0] / 2


def lossless_feedthrough(modes: Modes) -> Array:
    """The feedthrough that the stable part has, if the other modes are to be lossless."""
    (p, m), fixed = modes.fixed.D.shape, modes.fixed
    if p != m:
        raise ReductionError(
            f"a passive model is square, but this one has {p} outputs and {m} inputs; {_REMEDY}"
        )
    if modes.unstable.n:
        raise ReductionError(f"the model is not passive, because it is unstable; {_REMEDY}")
    if fixed.n == 0:
        return fixed.D
    low, high = natural_band(fixed, 1)
    low = max(low, _BESIDE * high * fixed.discrete)  # rounding may have moved a pole off z = 1
    on_axis = response(fixed, np.geomspace(1.0123 * low, 0.987 * high, 7))
    constant = symmetric(on_axis[np.argmin(gains(on_axis))].real)
    lossless = on_axis - constant
    # Just outside a pole, the response is its residue, which must be positive.
    rates = np.concatenate(
        [[0, 1e3 * high * (not fixed.discrete)], np.abs(pole_break_points(fixed).imag)]
    )
    s = 1j * rates + _BESIDE * np.maximum(rates, low)
    s = np.append(s, np.abs(s[1]))
    outside = evaluate(fixed, np.exp(s * fixed.period) if fixed.discrete else s) - constant
    if (gains(lossless + lossless.conj().mT) > 1e3 * _NO_LOSS * gains(on_axis)).any() or (
        _dissipation(outside) < -1e3 * _NO_LOSS * gains(outside)
    ).any():
        raise ReductionError(
            "the model is not passive: a pole on the stability boundary, or a derivative, is "
            f"repeated or has a residue that is not positive; {_REMEDY}"
        )
    return constant


def require_passive(stable: Realization, slack: float) -> None:
    """Refuse a stable system whose response gives energy, by more than `slack`."""
    omega, values = sweep(stable)
    if not stable.discrete:
        omega, values = np.append(np.inf, omega), np.concatenate([stable.D[None], values])
    least, peak = _dissipation(values), gains(values).max()
    if least.min() < -_NO_LOSS * peak - slack:
        resistance = f"{-_SPARE * least.min():.3g}"
        resistance += f" * np.eye({len(stable.D)})" * (len(stable.D) > 1)
        raise ReductionError(
            "the model is not passive: the Hermitian part of its response falls to "
            f"{least.min():.3g} at {omega[least.argmin()]:.4g} rad/s, which is "
            f"{-100 * least.min() / peak:.2g}% of its peak gain; reduce sys + {resistance}, which "
            f"is passive, or {_REMEDY}"
        )
