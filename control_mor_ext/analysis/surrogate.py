"""A dense model of modest size that stands in for a large one, built from adaptive samples."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..errors import ReductionError, UnsupportedError, warn
from ..numerics.linalg.linear_systems import LU
from ..numerics.linalg.matrices import (
    Array,
    count_nonzero,
    embedded,
    gains,
    new_directions,
    norm2,
    unit_columns,
)
from ..progress import progress_bar
from ..realization.evaluation import Resolvent, response
from ..realization.form import Band, Realization
from ..realization.simplify import simplified, well_scaled
from ..realization.stability import boundary_frequencies
from ..realization.sweeps import frequency_grid, natural_band, sweep

# A model is its own surrogate up to the first size, or the second if its delays have a low rank.
_SMALL, _SMALL_WITH_FEW_CHANNELS = 100, 400
_SMALL_IF_SWEPT_OFTEN = 40
_MOST_STATES, _MOST_SAMPLES = 1200, 300
_FIRST_ACCURACY, _BEST_ACCURACY = 1e-6, 1e-11
# What a unit vector adds to the basis is rounding below this length.
_NEW_DIRECTION = 1e-11
# Over a band, errors are relative to the gain down to this share of its peak.
SMALLEST_GAIN = 1e-6


class Surrogate:
    """The Galerkin projection onto samples of both resolvents.

    It interpolates the model and its slope at every sample. Each new sample goes where the last
    one changed the surrogate most, and shows how wrong the surrogate was there. `error` is the
    largest of the last few such misses.
    """

    def __init__(
        self,
        real: Realization,
        band: Band | None,
        progress: bool | None,
        tol: float | None = None,
        swept_often: bool = False,
    ) -> None:
        self.band, self._progress, self.error = band, progress, 0.0
        exact = _small_form(real, _SMALL_IF_SWEPT_OFTEN if swept_often else _SMALL)
        self.exact = exact is not None
        if exact is not None:
            self.real = exact
            low, high = band or (0, np.inf)
            for omega in boundary_frequencies(exact):
                if low <= omega <= high:
                    raise _pole_error(omega)
            return
        self._full = _without_algebraic_feedthrough(well_scaled(real.without_idle_channels()))
        self._basis = np.zeros((real.n, 0))
        self._sampled: list[float] = []
        self._misses: list[tuple[float, float]] = []
        self._stalled = 0
        self.real = self._previous = self._full.project(self._basis, self._basis)
        with progress_bar("Sampling", "LU", progress) as bar:
            self._start(bar.update)
        self.refine(np.inf if tol is None else tol / 30)

    @cached_property
    def sweep(self) -> tuple[Array, Array]:
        """A grid that resolves the response over the band, and the response on it."""
        return sweep(self.real, self.band)

    def _start(self, tick: Callable[[], object]) -> None:
        """Sample the low end, then every other decade up to the fastest rate of the model."""
        full = self._full
        self._sample(self.band[0] if self.band else 0.0)
        fastest = (abs(full.A).sum(axis=0).max() / (abs(full.mass).max() or 1)) ** (
            1 / full.lowest_order
        )
        high = self.band[1] if self.band else full.nyquist
        high = max(fastest, 10 * self._sampled[0]) if high == np.inf else high
        low = min(max(natural_band(self.real, 0)[0], self._sampled[0]), high / 10)
        count = int(np.clip(np.log10(high / low) * full.lowest_order / 2, 1, 6))
        for omega in np.geomspace(low, high, count + 1)[1:]:
            self._previous = self.real
            self._sample(omega)
            tick()

    def refine(self, target: float, states: int = 0) -> bool:
        """Sample until the error is below `target` with `states` states. True if that took any."""
        if self.exact:
            return False
        before = len(self._sampled)
        with progress_bar("Sampling", "LU", self._progress) as bar:
            while frequencies := self._next_frequencies(target, states):
                self._previous = self.real
                for omega in frequencies:
                    self._sample(omega)
                    bar.update()
        return len(self._sampled) > before

    def _next_frequencies(self, target: float, states: int) -> list[float]:
        omega = frequency_grid(self.real, self.band, per_decade=8, ripples=12)
        now, then = response(self.real, omega), response(self._previous, omega)
        with np.errstate(invalid="ignore"):
            change, gain = gains(now - then), gains(now)
        usable = np.isfinite(change) & ~np.isin(omega, self._sampled)
        misses, true_gains = np.array(self._misses).T
        top = true_gains.max()
        if top == 0 or not usable.any():
            return []

        def allowed(gain: Array) -> Array:
            # Over a band the gain may span many decades, and the small values matter too.
            scale = np.clip(gain, SMALLEST_GAIN * top, top) if self.band else top
            return np.clip(target / top, _BEST_ACCURACY, _FIRST_ACCURACY) * scale

        doubt = np.where(usable, change, 0) / allowed(gain)
        confirmed = (misses / allowed(true_gains))[-2:].max() <= 1
        self.error = float(misses[-2:].max())
        if confirmed and doubt.max() <= 1 and self.real.n >= states:
            return []
        if self._stalled >= 3:  # samples add nothing more, so the surrogate is exact to rounding
            return []
        if self.real.n > _MOST_STATES or len(self._sampled) > _MOST_SAMPLES:
            warn("sampling stopped at its limit, so info.estimate is rough; pass a narrower band")
            self._stalled = 3
            return []
        # A sweep of a large surrogate costs more than a sample, so each one places several.
        tops = np.flatnonzero((doubt >= np.roll(doubt, 1)) & (doubt >= np.roll(doubt, -1)))
        return list(omega[tops[np.argsort(-doubt[tops])][: 1 + self.real.n // 40]])

    def _sample(self, omega: float) -> None:
        full, point = self._full, np.array([omega])
        try:
            resolvent = Resolvent(full, complex(full.points(point)[0]))
        except np.linalg.LinAlgError:
            raise _pole_error(omega) from None
        right, value = resolvent.right(), resolvent.value()
        if omega == 0 and np.abs(right).max() * abs(full.A).max() > 1e15 * np.abs(full.B).max() > 0:
            raise _pole_error(omega)
        miss = gains(value - response(self.real, point))[0]
        self._misses.append((float(miss), norm2(value)))
        self._sampled.append(omega)
        samples = unit_columns(np.hstack([right, resolvent.left()]))
        fresh = self._new_directions(np.hstack([samples.real, samples.imag]))
        self._stalled = 0 if fresh.size else self._stalled + 1
        if fresh.size:
            self._basis = np.hstack([self._basis, fresh])
            self.real = full.project(self._basis, self._basis, biorthogonal=full.E is None)
            self.__dict__.pop("sweep", None)

    def _new_directions(self, vectors: Array) -> Array:
        """Those of each order apart, since a projected state has one order."""
        if not self._full.mixed:
            return new_directions(self._basis, vectors, _NEW_DIRECTION)
        parts = []
        for group in self._full.order_groups:
            known = self._basis[group][:, self._basis[group].any(axis=0)]
            fresh = new_directions(known, unit_columns(vectors[group]), _NEW_DIRECTION)
            parts.append(embedded(fresh, group, len(vectors)))
        return np.hstack(parts)


def _pole_error(omega: float) -> ReductionError:
    return ReductionError(
        f"the model has a pole on the stability boundary, at {omega:g} rad/s (an integrator or an "
        "undamped mode), so its peak error has no meaning; use interp_reduce or hinf_reduce with a "
        "band that leaves that frequency out"
    )


def _small_form(real: Realization, small: int) -> Realization | None:
    """The simplified model, if sweeping it is cheap."""
    if real.n > _SMALL_WITH_FEW_CHANNELS:
        return None
    try:
        simple, higher = simplified(real, "interp_reduce")
    except UnsupportedError:
        return None
    return simple if not higher and (simple.n <= small or simple.k <= simple.n / 4) else None


def _without_algebraic_feedthrough(real: Realization) -> Realization:
    """Move into D what algebraic equations pass straight through, so that it costs no states."""
    if real.E is None:
        return real
    rows, columns = (np.flatnonzero(count_nonzero(real.E, axis) == 0) for axis in (1, 0))
    if len(rows) != len(columns) or len(rows) == 0:
        return real
    try:
        lu = LU(real.A[rows][:, columns])
    except np.linalg.LinAlgError:  # the index is two or more
        return real
    right, left = np.zeros_like(real.B), np.zeros_like(real.C.T)
    right[columns], left[rows] = -lu.solve(real.B[rows]), -lu.solve(real.C.T[columns], True)
    if np.abs(right).max() * abs(real.A).max() > 1e10 * np.abs(real.B).max():
        return real
    moved = real.but(
        B=real.B + real.A @ right, D=real.D + real.C @ right, J=real.J + real.G @ right
    )
    return moved.but(C=real.C + (real.A.T @ left).T, L=real.L + (real.F.T @ left).T)
