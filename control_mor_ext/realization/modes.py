"""A delay-free model as the sum of its stable, unstable and boundary modes."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import ReductionError
from ..numerics.linalg.matrices import EPS, Array
from ..numerics.linalg.spectrum import (
    BOUNDARY,
    STABLE,
    Triple,
    decouple,
    excess,
    schur,
    schur_eigenvalues,
    sides,
    with_exact_integrators,
    without_hidden_modes,
)
from .derivatives import with_derivatives
from .form import Realization
from .simplify import connected_part, simplified
from .wiring import add


@dataclass(frozen=True)
class Modes:
    """`stable` and `unstable` are in real Schur form. `fixed` has no Gramians and holds D."""

    stable: Realization
    unstable: Realization
    fixed: Realization
    probes: Array

    def unstable_rounding(self) -> float:
        """How far rounding may have moved the response of the unstable part."""
        A, B, C = self.unstable.A, self.unstable.B, self.unstable.C
        nearest = np.abs(excess(schur_eigenvalues(A), self.stable.discrete)).min(initial=np.inf)
        size = np.linalg.norm(A) + np.linalg.norm(self.stable.A)
        return float(8 * EPS * size * np.linalg.norm(B) * np.linalg.norm(C) / nearest**2)


def split_modes(real: Realization, purpose: str, limit: float | None = None) -> Modes:
    """Split a system. Stable modes beyond `limit` (SLICOT's alpha) count as unstable."""
    simple, higher = simplified(real, purpose)
    T, U = schur(simple.A)
    whole = T, U.T @ simple.B, simple.C @ U
    side, values = sides(T, real.discrete), schur_eigenvalues(T)
    reducible = side == STABLE
    if limit is not None:
        reducible &= excess(values, real.discrete) < limit - real.discrete
    boundary, others = decouple(*whole, side == BOUNDARY)
    unstable, stable = decouple(*others, ~reducible[side != BOUNDARY])

    def part(matrices: Triple, D: Array = 0 * simple.D) -> Realization:
        return simple.with_dynamics(*matrices, D)

    visible = without_hidden_modes(boundary, whole)
    exact = with_exact_integrators(visible, 1.0 * real.discrete, float(np.linalg.norm(T)))
    fixed = with_derivatives(part(exact, simple.D), higher)
    return Modes(part(stable), part(unstable), fixed, _probes(real, values, side))


def _probes(real: Realization, values: Array, side: Array) -> Array:
    """A few frequencies among the modes and at the sharpest, where a result can be checked."""
    modes = np.log(values[values != 0]) if real.discrete else values[values != 0]
    inside = side[values != 0] != BOUNDARY
    sharp = modes[inside & (modes.imag > 5 * np.abs(modes.real))]
    # Rounding scatters a chain of integrators round the origin, where nothing can be compared.
    modes = modes[inside | (np.abs(modes) > 1e-2 * np.abs(modes).max(initial=0))]
    if len(modes) == 0:
        return np.zeros(0)
    sharp = sharp[np.argsort(np.abs(sharp.real))[:8]].imag
    low, high = np.abs(modes).min() / 3, np.abs(modes).max()
    spread = np.geomspace(min(low, 0.3), 3, 16) if real.discrete else np.geomspace(low, high, 16)
    return (
        np.concatenate([np.zeros(int(inside.all())), 0.987 * spread, sharp])
        ** min(1 / real.power, 10)
        / real.period
    )


def without_hidden_instability(real: Realization) -> Realization:
    """A simplified system without the modes that are not stable and that only rounding excites."""
    opened = real.opened()
    modes = split_modes(opened, "removing hidden modes")
    part = modes.unstable
    visible = without_hidden_modes((part.A, part.B, part.C), (opened.A, opened.B, opened.C))
    if len(visible[0]) + modes.fixed.n + modes.stable.n == real.n:
        return real
    return real.reclosed(add(add(modes.stable, modes.fixed), part.with_dynamics(*visible, part.D)))


def visible_part(real: Realization) -> Realization:
    """A proper system without what is not connected, and without hidden instability if it can."""
    real = simplified(connected_part(real), "removing hidden modes")[0]
    with suppress(ReductionError, np.linalg.LinAlgError):  # its modes cannot be told apart
        real = without_hidden_instability(real)
    return real
