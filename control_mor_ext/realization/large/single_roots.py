"""Single unstable roots of a large sparse model with delays, by Newton's method.

With K(s) x = 0 and y' K(s) = 0 nearly met, each step takes one LU:

    x <- K^-1 dK x,    y' <- y' dK K^-1,    s <- s - y' K x / y' dK x,    where dK = dK/ds.

That finds no more than some of the roots, but one decides stability.
"""

from contextlib import suppress

import numpy as np

from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import EPS, Array
from ..base.characteristic import Characteristic, characteristic
from ..base.form import Realization
from ..base.kinematics import kinematic_pairs

_STARTS, _STEPS = 16, 12
# The starts span so many decades below the fastest rate, and lie this fraction right of the axis.
_DECADES, _RIGHT = 2.5, 0.3
# A root has settled at this relative step, and is unstable by so many times its own rounding.
_SETTLED, _ROUNDINGS = 1e-9, 1e3


def some_unstable_roots(system: Realization, rate: float, enough: int) -> Array:
    """Up to `enough` different ones, without conjugates. `rate` is that of the fastest mode."""
    found: list[complex] = []
    if system.discrete or system.fractional or system.k == 0:
        return np.array(found)
    # Beyond some turns of the delay, its terms are too weak to move a root.
    top = min(rate, 10 / system.delays[system.delays > 0].min(initial=1 / rate))
    starts = list(top * np.logspace(-_DECADES, 0, _STARTS) * (_RIGHT + 1j))
    for _ in range(_STARTS + 3 * enough):
        if not starts or len(found) == enough:
            break
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            root = _newton(characteristic(system), starts.pop())
            if root and not np.isclose(root, found, rtol=1e3 * _SETTLED, atol=0).any():
                found.append(root)  # and where there is one, there may be a row of them
                starts += [root * (1 + 0.1 * side / len(found)) for side in (1, -1)]
    return np.array(found)


def _newton(form: Characteristic, s: complex) -> complex | None:
    x = y = np.cos(np.arange(form.A.shape[0]) ** 2.0)[:, None] + 0j
    for _ in range(_STEPS):
        K, factors = form.matrix(np.asarray(s)), np.exp(-s * form.delays)
        slope = form.E + sum(c * Ad for c, Ad in zip(form.delays * factors, form.Ad, strict=True))
        lu = LU(K, kinematic_pairs(form.system))
        x, y = lu.solve(slope @ x), lu.solve(slope.T @ y, transposed=True)
        x, y = x / np.linalg.norm(x), y / np.linalg.norm(y)
        step = (y.T @ (K @ x)).item() / (turn := (y.T @ (slope @ x)).item())
        if not np.isfinite(s := s - step) or -s.real * form.delays.max() > 10:
            return None
        if abs(step) <= _SETTLED * abs(s):
            terms = np.abs(y.T) @ ((abs(K) + abs(form.A)) @ np.abs(x))
            doubt = _ROUNDINGS * (EPS * terms.item() / abs(turn) + abs(step))
            return complex(s.real, abs(s.imag)) if s.real > doubt else None
    return None
