"""Projections of a dense model that balance its Gramians summed over a frequency grid."""

from functools import cached_property

import numpy as np

from ... import limits
from ...analysis.delay_range import DelayRange
from ...analysis.frequency.misfit import Weighting
from ...errors import ReductionError, UnsupportedError
from ...numerics.functions.quadrature import trapezoid_weights
from ...numerics.linalg.equilibration import power_of_two
from ...numerics.linalg.matrices import (
    EPS,
    Array,
    compact_factor,
    embedded,
    gains,
    orthonormal_by_group,
    psd_factor,
)
from ...numerics.linalg.spectrum import with_stable_eigenvalues
from ...realization.base.characteristic import characteristic
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import response
from ...realization.frequency.sweeps import sweep
from ...realization.large.sample_points import SMALLEST_GAIN
from ...realization.large.surrogate import Surrogate
from ...realization.poles.search import poles
from ...realization.standard.simplify import (
    has_invertible_mass,
    simplified,
    with_fewest_channels,
    without_mass,
)

Bases = tuple[Array, Array, Array]

_REWEIGHTINGS = 3
# A singular value below this fraction of the largest is no state.
_ROUNDING = 1e-15
# Formed Gramians keep the values above this fraction of the largest to eight digits.
_ROUGH_SUFFICES = 1e-4


class SampledGramians:
    """Both resolvents of a surrogate on its grid, and candidate reductions from them.

    With a `weighting`, the resolvents and all errors are weighted so.
    """

    def __init__(self, surrogate: Surrogate, weighting: Weighting | None = None) -> None:
        system = surrogate.system
        omega, values = _weighted_sweep(system, weighting) if weighting else surrogate.sweep
        self._set(system, omega, values, weighting or Weighting())
        self._banded = surrogate.band is not None and not weighting

    def _set(self, system: Realization, omega: Array, values: Array, weighting: Weighting) -> None:
        if system.mixed and system.E is not None:  # E may couple the orders, which the dual cannot
            system = _without_mass(system)
        self.system, self.omega, self.values = system, omega, values
        self._weighting, self.strength = weighting, weighting.strength(omega)
        self.peak = float(self._sizes(values).max() or 1.0)

    @cached_property
    def _scale(self) -> Array:
        """What errors are compared with. Over a band, small gains count too."""
        least = self.peak * (SMALLEST_GAIN if self._banded else 1)
        return np.maximum(self._sizes(self.values), least)

    def _response(self, system: Realization) -> Array:
        """That of any system on the grid."""
        return response(system, self.omega)

    @cached_property
    def _rows(self) -> list[Array]:
        system, (after, before) = self.system, self._weighting.at(self.omega)
        states = (X * (self.strength > 0)[:, None, None] for X in self._resolvents(system))
        sides = before, None if after is None else after.mT
        return [_real_rows(X if W is None else X @ W) for X, W in zip(states, sides, strict=True)]

    def _resolvents(self, system: Realization) -> list[Array]:
        return [self._response(M.state_outputs()) for M in (system, system.dual())]

    def _bases(self, emphasis: Array | float, rough: bool = False) -> Bases:
        """W, the singular values and V, with the quadrature weights times `emphasis`.

        `rough` forms the Gramians, which is several times faster but loses the smallest values.
        """
        system = self.system
        if not system.mixed:
            return self._bases_of(slice(None), system.power, emphasis, rough)
        groups = system.order_groups
        parts = [self._bases_of(own, system.orders[own[0]], emphasis, rough) for own in groups]
        W, V = (
            np.hstack(
                [embedded(part[i], own, system.n) for part, own in zip(parts, groups, strict=True)]
            )
            for i in (0, 2)
        )
        ranks = np.argsort(-(values := np.concatenate([part[1] for part in parts])), kind="stable")
        return W[:, ranks], values[ranks], V[:, ranks]

    def _bases_of(
        self, states: Array | slice, order: float, emphasis: Array | float, rough: bool
    ) -> Bases:
        """The same for the states of one order."""
        roots = np.sqrt(self._quadrature(order) * emphasis)
        weighted = (
            rows[:, states] * np.repeat(roots, len(rows) // len(roots))[:, None]
            for rows in self._rows
        )
        S, R = (psd_factor(M.T @ M) if rough else compact_factor(M.T) for M in weighted)
        mass = self.system.mass[states][:, states]
        left, values, right = np.linalg.svd(R.T @ mass @ S, full_matrices=False)
        return R @ left, values, S @ right.T

    def _quadrature(self, order: float) -> Array:
        return _quadrature(self.system, self.omega, order)

    @cached_property
    def _units(self) -> Array:
        """Those in which each state is as controllable as it is observable."""
        driven, seen = (np.abs(rows).max(axis=0, initial=0) for rows in self._rows)
        ratios = np.divide(driven, seen, out=np.zeros_like(driven), where=seen > 0)
        if self.system.E is not None or not ratios.any():
            return np.ones(self.system.n)
        return power_of_two(np.sqrt(ratios / np.median(ratios[ratios > 0])))

    @cached_property
    def _absolute(self) -> Bases:
        return self._bases(1.0)

    @cached_property
    def _relative(self) -> Bases:
        return self._bases(1 / self._scale) if self._banded else self._absolute

    @property
    def hsv(self) -> Array:
        """The approximate Hankel singular values."""
        return self._absolute[1]

    @property
    def rank(self) -> int:
        """The number of states that rounding can tell from nothing."""
        values = self._relative[1]
        return int((values > _ROUNDING * values.max(initial=0)).sum())

    def errors(self, candidate: Realization) -> Array:
        """The gain of a candidate's error on the grid."""
        with np.errstate(invalid="ignore"):
            return self._sizes(self.values - self._response(candidate))

    def _sizes(self, values: Array) -> Array:
        return np.where(self.strength > 0, gains(self._weighting.applied(self.omega, values)), 0)

    def badness(self, candidate: Realization) -> float:
        """The product of the largest absolute and relative errors."""
        errors = self.errors(candidate)
        return float(errors.max() * (errors / self._scale).max())

    def two_sided(self, order: int) -> list[Realization]:
        """Balanced projections, each with more weight where the one before it was worst."""
        starts = [self._absolute, self._relative] if self._banded else [self._relative]
        candidates = [self._project(W, V, order) for W, _, V in starts]
        values, emphasis = self._relative[1], 1 / self._scale
        rough = (
            self.system.n > limits.SMALL
            and values[min(order, len(values) - 1)] > _ROUGH_SUFFICES * values[0]
        )
        for _ in range(_REWEIGHTINGS):
            errors = np.nan_to_num(self.errors(candidates[-1]) / self._scale, posinf=0)
            emphasis = emphasis * (0.1 + errors / (errors.max() or 1))
            W, V = self._bases(emphasis, rough)[::2]
            candidates.append(self._project(W, V, order))
        return candidates

    def balanced(self, order: int) -> Realization:
        """The projection by the Gramians as they are."""
        return self._project(*self._absolute[::2], order)

    def weighted(self, order: int, weights: Array) -> Realization:
        """The balanced projection for an error that is weighted so on the grid."""
        return self._project(*self._bases(weights / weights.max())[::2], order)

    def keeping(self, order: int, roots: Array) -> Realization:
        """A projection that has the given characteristic roots, and their conjugates."""
        form, (W, _, V) = characteristic(self.system), self._relative
        sides: list[list[Array]] = [[], []]
        for root in roots:
            left, _, right = np.linalg.svd(
                form.matrix(np.asarray(root if root.imag else root.real))
            )
            for side, vector in zip(sides, (left[:, -1], right[-1]), strict=True):
                side += [vector.real[: self.system.n], vector.imag[: self.system.n]][
                    : 1 + bool(root.imag)
                ]
        return self._project(
            np.column_stack([*sides[0], W]), np.column_stack([*sides[1], V]), order
        )

    def one_sided(self, order: int) -> list[Realization]:
        """Galerkin projections, which keep a dissipative model stable."""
        return [self._project(basis, basis, order) for basis in self._relative[::2]]

    def _project(self, W: Array, V: Array, order: int) -> Realization:
        if not self.system.mixed:
            # Along a chain the bases may span twenty decades, in opposite directions.
            d = np.ones((len(V), 1)) if W is V else self._units[:, None]
            W, V = np.linalg.qr(W[:, :order] * d)[0] / d, np.linalg.qr(V[:, :order] / d)[0] * d
            return _standard_form(self.system.project(W, V))
        # The first state of each order goes before the second of any, so that no order is lost.
        firsts = np.unique(self.system.orders[np.abs(V).argmax(axis=0)], return_index=True)[1]
        kept = np.append(np.sort(firsts), np.setdiff1d(np.arange(V.shape[1]), firsts))[:order]
        W, V = (orthonormal_by_group(M[:, kept], self.system.order_groups) for M in (W, V))
        small = self.system.project(W, V)
        return with_fewest_channels(without_mass(small)[0] if has_invertible_mass(small) else small)

    def refitted(self, small: Realization) -> Realization:
        """Mirror the unstable eigenvalues of A, and fit C again to make up for it."""
        if small.E is not None or small.mixed:
            return small
        A = with_stable_eigenvalues(small.A, small.discrete, small.power)
        return self._with_fitted_outputs(small.replace(A=A, origin=small.origin))

    def shifted(self, small: Realization) -> Realization:
        """Move all roots of a delay model inwards, until the outermost is at its mirror image."""
        if small.E is not None or small.fractional or small.k == 0:
            return small
        try:
            roots = poles(small)
        except UnsupportedError:
            return small
        beyond = (np.log(np.abs(roots[roots != 0])) if small.discrete else roots.real).max(
            initial=0
        )
        fading, rate = np.exp(-2 * beyond * small.delays), np.exp(-2 * beyond * small.discrete)
        A = rate * small.A if small.discrete else small.A - 2 * beyond * np.eye(small.n)
        moved = small.replace(
            A=A, F=rate * small.F * fading, H=small.H * fading, origin=small.origin
        )
        return self._with_fitted_outputs(moved)

    def _with_fitted_outputs(self, small: Realization) -> Realization:
        weights = (self.strength / self._scale)[:, None, None]
        rows = _real_rows(self._response(small.state_outputs()) * weights)
        missing = _real_rows((self.values - self._response(small)) * weights)
        sizes = np.linalg.norm(rows, axis=0)
        if not (np.isfinite(sizes).all() and sizes.all()):
            return small
        return small.replace(C=small.C + np.linalg.lstsq(rows / sizes, missing)[0].T / sizes)


class SummedGramians(SampledGramians):
    """The same for a dense model at several values of its delays, whose grids follow each other."""

    def __init__(self, system: Realization, ranges: DelayRange, weighting: Weighting) -> None:
        self._ranges, self._delays, self._banded = ranges, ranges.samples(5), False
        sweeps = (_weighted_sweep(ranges.at(system, row), weighting) for row in self._delays)
        self._grids, values = zip(*sweeps, strict=True)
        self._set(system, np.concatenate(self._grids), np.concatenate(values), weighting)

    def _response(self, system: Realization) -> Array:
        moved = (self._ranges.at(system, row) for row in self._delays)
        return np.concatenate(list(map(response, moved, self._grids)))

    def _quadrature(self, order: float) -> Array:
        return np.concatenate([_quadrature(self.system, omega, order) for omega in self._grids])


def _quadrature(system: Realization, omega: Array, order: float) -> Array:
    return trapezoid_weights(omega * system.period if system.discrete else omega**order) / np.pi


def _weighted_sweep(system: Realization, weighting: Weighting) -> tuple[Array, Array]:
    """A grid that resolves a model and its weights, where all are finite; and the response.

    Just beyond each end of a gap, a point of no weight ends the quadrature's panel.
    """
    grids = [
        sweep(one, band, 100 if one is system else 12)[0]
        for one in (system, *weighting.systems)
        for band in weighting.bands or [None]
    ]
    omega = np.unique(
        np.concatenate(
            [
                *grids,
                np.ravel(np.multiply(weighting.gaps or np.zeros((0, 2)), [1 + 1e-9, 1 - 1e-9])),
            ]
        )
    )
    sides = [
        values := response(system, omega),
        *(side for side in weighting.at(omega) if side is not None),
    ]
    finite = np.logical_and.reduce([np.isfinite(side).all(axis=(1, 2)) for side in sides])
    return omega[finite], values[finite]


def _without_mass(system: Realization) -> Realization:
    proper, polynomial_part = simplified(system, "interp_reduce")
    if polynomial_part:
        raise ReductionError(
            "an improper model of several orders can be reduced only without a band and up to "
            f"{limits.QUICKLY_SPLIT} states; reduce its proper factors with interp_reduce before "
            "they are combined"
        )
    return proper


def _real_rows(samples: Array) -> Array:
    """The real and imaginary part of each column of each sample, as rows, sample by sample."""
    count, n, columns = samples.shape
    return np.concatenate([samples.mT.real, samples.mT.imag], axis=1).reshape(
        2 * count * columns, n
    )


def _standard_form(small: Realization) -> Realization:
    """Remove E where it is invertible. Its SVD does that accurately however it is conditioned."""
    left, values, right = np.linalg.svd(small.mass)
    singular = values <= 10 * EPS * values.max(initial=0)
    weights = np.where(singular, 1, values) ** -0.5
    small = with_fewest_channels(small.project(left * weights, right.T * weights, True))
    return small.replace(E=np.diag(1.0 * ~singular)) if singular.any() else small
