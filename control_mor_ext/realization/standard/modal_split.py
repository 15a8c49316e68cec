"""A delay-free model as the sum of its stable, unstable and boundary modes."""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ...numerics.linalg.matrices import EPS, Array, geometric
from ...numerics.linalg.spectrum import (
    BOUNDARY,
    STABLE,
    Triple,
    decoupling,
    distance_past_boundary,
    exact_integrators,
    schur_eigenvalues,
    sides,
    visible_basis,
)
from ..base.derivatives import with_derivatives
from ..base.form import Realization
from ..base.wiring import add
from ..structures.modal_coordinates import has_rigid_body
from .scaling import well_scaled
from .simplify import simplified
from .stiffness import by_time_scale

# Slow poles that were taken for integrators show at these fractions of the slowest other one.
_SLOWER = np.array([1e-1, 1e-2, 1e-4])
# The rounding of K holds a damped rigid body, by up to so many times the rounding of A.
_RIGID = 1e4
# So many probes cover the decades that the modes span.
_PROBES = 16


@dataclass(frozen=True)
class Probes:
    """The frequencies at which a result is checked: among the modes, and near kept poles at DC."""

    omega: Array
    near_kept: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Modes:
    """`stable` and `unstable` are in real Schur form. `fixed` has no Gramians and holds D.

    `reference` is `stable` to measure errors against: without a Schur form's rounding, if it can.
    """

    stable: Realization
    unstable: Realization
    fixed: Realization
    probes: Probes
    reference: Realization

    @property
    def kept(self) -> Realization:
        """All that is not stable, with D."""
        return add(self.unstable, self.fixed)

    def unstable_rounding(self) -> float:
        """How far rounding may have moved the response of the unstable part."""
        if self.unstable.n == 0:
            return 0.0
        A, B, C = self.unstable.A, self.unstable.B, self.unstable.C
        nearest = np.abs(distance_past_boundary(schur_eigenvalues(A), self.stable.discrete)).min(
            initial=np.inf
        )
        size = np.linalg.norm(A) + np.linalg.norm(self.stable.A)
        return float(8 * EPS * size * np.linalg.norm(B) * np.linalg.norm(C) / nearest**2)


def split_modes(system: Realization, purpose: str, limit: float | None = None) -> Modes:
    """Split a system. Stable modes beyond `limit` (SLICOT's alpha) count as unstable."""
    simple, polynomial_part = simplified(system, purpose)
    forms = _schur_forms(simple)
    whole, classes = reduce(add, forms), [sides(one.A, system.discrete) for one in forms]
    values, side = schur_eigenvalues(whole.A), np.concatenate(classes)
    pieces = [_by_side(one, own, limit) for one, own in zip(forms, classes, strict=True)]
    boundary, unstable, stable = (reduce(add, kind) for kind in zip(*pieces, strict=True))
    if boundary.n:
        visible, size = (
            without_hidden_modes(boundary, (whole.A, whole.B, whole.C)),
            np.linalg.norm(whole.A),
        )
        size *= _RIGID if has_rigid_body(system) else 1
        boundary = with_exact_integrators(visible, 1.0 * system.discrete, float(size))
    fixed = with_derivatives(boundary.replace(D=simple.D), polynomial_part)
    reference = simple.replace(D=stable.D) if stable.n == simple.n else stable
    probes = _probes(system, values, side)
    slow = _slow_probes(simple, probes, values[side == BOUNDARY])
    return Modes(stable, unstable, fixed, Probes(probes, slow), reference.untraced())


def _by_side(form: Realization, side: Array, limit: float | None) -> tuple[Realization, ...]:
    """The boundary, unstable and stable modes of one time scale."""
    reducible = side == STABLE
    if limit is not None:
        beyond = distance_past_boundary(schur_eigenvalues(form.A), form.discrete)
        reducible &= beyond < limit - form.discrete
    if reducible.all():
        none = (stable := form.replace(D=0 * form.D)).only_states(np.zeros(0, int))
        return none, none, stable
    boundary, others = separate(form, side == BOUNDARY)
    return boundary, *separate(others, ~reducible[side != BOUNDARY])


def in_schur_form(system: Realization) -> Realization:
    """A dense system without E, turned so that A is in real Schur form."""
    return reduce(add, _schur_forms(system))


def _schur_forms(system: Realization) -> list[Realization]:
    """One for each time scale, since each has its own rounding."""
    if scales := by_time_scale(system):
        return [form for part in scales for form in _schur_forms(well_scaled(part))]
    T, U = system.schur
    return [system.project(U, U, True, T)]


def separate(system: Realization, chosen: Array) -> tuple[Realization, Realization]:
    """The chosen modes of a system in real Schur form, and the others. Neither has D."""
    (W, V, T), k, system = (
        decoupling(system.A, chosen),
        chosen.sum(),
        system.replace(D=0 * system.D),
    )
    first, second = (
        system.project(W[:, own], V[:, own], True, T[own, own])
        for own in (slice(k), slice(k, None))
    )
    return first, second


def without_hidden_modes(part: Realization, whole: Triple) -> Realization:
    """Drop the states of `part` that only rounding, at the scale of `whole`, reaches or sees."""
    V = visible_basis((part.A, part.B, part.C), whole)
    return part.project(V, V, biorthogonal=True)


def with_exact_integrators(part: Realization, point: float, size: float) -> Realization:
    """`part` with the eigenvalues that rounding, at the given size, moved off `point` put back."""
    A, U = exact_integrators(part.A, point, size)
    return part.project(U, U, True, A)


def _probes(system: Realization, values: Array, side: Array) -> Array:
    """A few frequencies among the modes and at the sharpest, where a result can be checked."""
    modes = np.log(values[values != 0]) if system.discrete else values[values != 0]
    inside = side[values != 0] != BOUNDARY
    sharp = modes[inside & (modes.imag > 5 * np.abs(modes.real))]
    # Rounding scatters a chain of integrators round the origin, where nothing can be compared.
    modes = modes[inside | (np.abs(modes) > 1e-2 * np.abs(modes).max(initial=0))]
    if len(modes) == 0:
        return np.zeros(0)
    sharp = sharp[np.argsort(-np.abs(sharp.real))[-8:]].imag
    low, high = np.abs(modes).min() / 3, np.abs(modes).max()
    low, high = (min(low, 0.3), 3) if system.discrete else (low, high)
    spread = geometric(low, high, _PROBES)
    return (
        np.concatenate([np.zeros(int(inside.all())), 0.987 * spread, sharp])
        ** min(1 / system.power, 10)
        / system.period
    )


def _slow_probes(system: Realization, probes: Array, kept: Array) -> Array:
    """Frequencies that show whether the modes on the boundary are only slow."""
    if len(kept) == 0 or system.fractional:
        return np.zeros(0)
    own = np.sort(np.abs(kept - system.discrete)[kept != system.discrete])[:4] / system.period
    return np.append(np.outer(probes[probes > 0][:1], _SLOWER), 3 * own[3 * own < system.nyquist])
