"""Where to sample a large model, and when its projection is accurate enough."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from ... import limits
from ...errors import ReductionError, warn
from ...numerics.linalg.matrices import Array, gains, norm2, unit_columns
from ...numerics.linalg.spectrum import (
    distance_past_boundary,
    mirror_images,
    with_moved_eigenvalues,
)
from ...progress import progress_bar
from ..base.characteristic import Resolvent
from ..base.form import Band, Realization, remembered
from ..frequency.evaluation import evaluate, modal_form, suits_modal_form
from ..frequency.sweeps import as_break_points, frequency_grid, natural_band, pole_break_points
from ..standard.simplify import connected_part
from .single_roots import some_unstable_roots

_MOST_SAMPLES, _IN_VAIN = 300, 3
# Unless more is asked for, a projection has the first accuracy, as a fraction of the peak gain.
# Above a modest size each digit costs many states, and it falls to the rough one.
_FIRST_ACCURACY, _ROUGH_ACCURACY, _BEST_ACCURACY, _MODEST = 1e-6, 1e-4, 1e-11, 100
# Over a band, errors are relative to the gain down to this fraction of its peak.
SMALLEST_GAIN = 1e-6
# In a sweep, gains below this fraction of the largest need only the accuracy of that size.
_FLOOR = 1e-3
# A matrix that magnifies a random vector by more than this is singular but for rounding.
_SINGULAR = 1e14
# A pole is spurious if mirroring it moves the response by less than so many times the error.
_SPURIOUS = 30.0
# A projection is spoiled if it misses one of its samples by this fraction of the peak gain.
_SPOILED = 1e-3
# A root is confirmed if, this share away from it, the two responses jump alike to the second.
_NEAR, _ALIKE = 1e-3, 0.3
# If a short search finds so many pairs of unstable roots, there are most likely far more.
_MANY_ROOTS = 8


class PoleAtZeroError(ReductionError):
    """The model has an integrator."""


def pole_error(omega: float) -> ReductionError:
    """The refusal of a pole on the frequency axis."""
    return (ReductionError if omega else PoleAtZeroError)(
        f"the model has a pole on the stability boundary, at {omega:g} rad/s (an integrator, an "
        "undamped mode, or a cluster that rounding scatters that far), so its peak error has no "
        "meaning; use interp_reduce or hinf_reduce with a band that leaves that frequency out"
    )


@remembered
def _as_swept(system: Realization) -> Realization:
    """Without an E that only gives the derivatives of inputs to states which no output sees."""
    if system.E is None or system.mixed or system.n <= limits.SMALL:
        return system
    seen = connected_part(system)
    return seen.replace(E=None) if np.array_equal(seen.mass, np.eye(seen.n)) else system


class Space(Protocol):
    """A basis that grows by samples of the model `full`."""

    full: Realization

    @property
    def size(self) -> int:
        """The number of its states."""

    def fastest_rate(self) -> float:
        """About the largest eigenvalue of the model."""

    def add(self, right: Array, left: Array, sparingly: bool = False) -> bool:
        """Take in samples of the resolvents. True if any are new."""

    def projection(self) -> Any:
        """The small model: its `system`, and the matrix of a `derivative` beside that, or zero."""


class Sampling:
    """The `projection` onto samples of both resolvents, on the axis or `shift` to the right of it.

    It interpolates the model and its slope at every sample. New samples go where the last ones
    changed the projection most, and show how wrong it was there. `error` is the largest of the last
    few such misses. `flaw` is what it misses of the samples themselves, if that is much.
    Sampling ends, without a warning, when the projection has `enough` states.
    """

    enough: int | None = None

    def __init__(
        self,
        space: Space,
        band: Band | None,
        progress: bool | None,
        shift: float = 0.0,
        clear_of_zero: bool = False,
        accuracy: float = _FIRST_ACCURACY,
    ) -> None:
        self._space, self._band, self._progress, self._shift = space, band, progress, shift
        self._sampled: list[float] = []
        self._answers: list[Array] = []
        self._misses: list[tuple[float, float]] = []
        self._stalled, self._recent, self.error, self.flaw = 0, 2, 0.0, 0.0
        self._accuracy = self._first = accuracy
        self._at_limit = self._audited = self._searched = False
        self.projection = self._previous = space.projection()
        self._projected = space.size
        with progress_bar("Sampling", "LU", progress) as bar:
            self._start(bar.update, clear_of_zero)

    @property
    def peak(self) -> float:
        """The largest gain that was sampled."""
        return max(gain for _, gain in self._misses)

    @property
    def is_exhausted(self) -> bool:
        """Whether samples have stopped adding anything, so that it is exact to rounding."""
        return self._stalled >= _IN_VAIN

    @property
    def sweep_accuracy(self) -> float:
        """The fraction of the peak gain that a sweep may miss. A rough projection needs less."""
        if not self._misses or self.peak == 0:
            return _BEST_ACCURACY
        least = max(min(gain for _, gain in self._misses) / self.peak, SMALLEST_GAIN)
        fraction = max(max(self._accuracy, self.error / self.peak) / 100, _BEST_ACCURACY)
        return fraction * (least if self._band else 1)

    def _points(self, omega: Array) -> Array:
        full = self._space.full
        on_axis = full.points(omega)
        return (
            on_axis * np.exp(self._shift * full.period) if full.discrete else on_axis + self._shift
        )

    def _values(self, projection: Any, omega: Array) -> Array:
        system, s = _as_swept(projection.system), self._points(omega)
        if suits_modal_form(system) and modal_form(system).inaccuracy <= self.sweep_accuracy:
            return modal_form(system)(s) + s[:, None, None] * projection.derivative
        return evaluate(system, s, _FLOOR) + s[:, None, None] * projection.derivative

    def _start(self, tick: Callable[[], object], clear_of_zero: bool) -> None:
        """Sample the low end, then every other decade up to the fastest rate of the model."""
        full = self._space.full
        low, high = self._band or (0.0, full.nyquist)
        if high == np.inf:
            high = max(self._space.fastest_rate() ** (1 / full.lowest_order), 10 * low)
        if clear_of_zero:  # the first of the other modes is not known yet
            self._sample([1e-4 * high], tick)
            low = natural_band(self.projection.system, 1)[0]
        self._sample([low], tick)
        low = min(max(natural_band(self.projection.system, 0)[0], low), high / 10)
        count = int(np.clip(np.log10(high / low) * full.lowest_order / 2, 1, 6))
        for omega in np.geomspace(low, high, count + 1)[1:]:
            self._sample([omega], tick)
        self._lowest = min(self._sampled)

    def refine(self, target: float, states: int = 0) -> bool:
        """Sample until the error is below `target` with `states` states. True if that took any."""
        before = len(self._sampled)
        with progress_bar("Sampling", "LU", self._progress) as bar:
            while frequencies := self._next_frequencies(target, states):
                self._sample(frequencies, bar.update)
        self._recheck()
        return len(self._sampled) > before

    def _recheck(self) -> None:
        """Rounding can keep a projection from matching even its own samples."""
        missed = self.own_miss()
        spoiled = missed > max(_SPOILED * self.peak, 10 * self.error)
        if spoiled and not self.flaw:
            warn(
                f"rounding changes this model's response by {missed / self.peak:.0e} of its peak "
                "gain or more; it is too stiff, or some equations nearly depend on others"
            )
        self.flaw = missed * spoiled

    def own_miss(self) -> float:
        """How far rounding keeps the projection from its own samples."""
        found = self._values(self.projection, np.array(self._sampled))
        return float(np.nan_to_num(gains(found - self._answers), nan=self.peak).max())

    def largest_miss(self, small: Realization, omega: Array) -> float:
        """That of another model: at the samples, and at some more frequencies."""
        exact = np.concatenate([self._answers, evaluate(self._space.full, self._points(omega))])
        s = self._points(np.append(self._sampled, omega))
        return float(np.nanmax(gains(exact - evaluate(small, s))))

    def _grid(self) -> Array:
        system = _as_swept(self.projection.system)
        plain = system.k == 0 and suits_modal_form(system)
        break_points = (
            as_break_points(system, modal_form(system).values + 0j)
            if plain
            else pole_break_points(system)
        )
        return frequency_grid(system, self._band, 8, 12, break_points - self._shift)

    def _next_frequencies(self, target: float, states: int) -> list[float]:
        system = self.projection.system
        if self.is_exhausted or self._at_limit or system.n >= (self.enough or np.inf):
            self.error = max(miss for miss, _ in self._misses[-self._recent :])
            return []
        omega = self._grid()
        usual = np.clip(self._first * (system.n / _MODEST) ** 6, self._first, _ROUGH_ACCURACY)
        usual = self._first if self._band else usual
        self._accuracy = float(np.clip(target / (self.peak or 1), _BEST_ACCURACY, usual))
        now, then = (self._values(one, omega) for one in (self.projection, self._previous))
        with np.errstate(invalid="ignore"):
            change, gain = gains(now - then), gains(now)
        usable = np.isfinite(change) & ~np.isin(omega, self._sampled) & (omega >= self._lowest)
        misses, true_gains = np.array(self._misses[-self._recent :]).T
        if (top := self.peak) == 0 or not usable.any():
            return []

        # No further sample can bring the error below what rounding leaves at the old ones.
        noise = self.own_miss() if system.n > _MODEST and not self._band else 0.0

        def allowed(gain: Array) -> Array | float:
            # Over a band the gain may span many decades, and the small values matter too.
            scale = np.clip(gain, SMALLEST_GAIN * top, top) if self._band else top
            return np.maximum(self._accuracy * scale, min(noise, _SPOILED * top))  # type: ignore[no-any-return]

        doubt = np.where(usable, change, 0) / allowed(gain)
        confirmed, self.error = (misses / allowed(true_gains)).max() <= 1, float(misses.max())
        self._audited &= bool(confirmed)
        if confirmed and doubt.max() <= 1 and system.n >= states:
            return self._audit(omega, np.where(usable, gain, 0) / allowed(gain))
        if system.k > system.n / 4 and system.n > limits.SMALL_SPARSE and self._is_very_unstable():
            raise ReductionError(
                f"the model has too many roots that are not stable: {_MANY_ROOTS} pairs were found "
                "at once, and its response near them needs hundreds of states; stabilise it first, "
                "or use interp_reduce with a band"
            )
        if system.n > limits.SURROGATE or len(self._sampled) > _MOST_SAMPLES:
            warn("sampling stopped at its limit, so info.estimate is rough; pass a narrower band")
            self._at_limit = True
            return []
        # A sweep of a large projection costs more than a sample, so each one places several.
        tops = np.flatnonzero(usable & (doubt >= np.roll(doubt, 1)) & (doubt >= np.roll(doubt, -1)))
        count = (
            1 + system.n // (40 if self._band else max(30, 4 * sum(system.D.shape)))
            if doubt.max() > 1
            else 1 + (system.n > limits.TINY)
        )
        return list(omega[tops[np.argsort(-doubt[tops])][:count]])

    def _is_very_unstable(self) -> bool:
        """The model itself is searched only once, and only if its projection has such roots."""
        full, rate = self._space.full, self._space.fastest_rate()
        if self._searched or self._band or self._shift or not full.sparse:
            return False
        self._searched = len(some_unstable_roots(self.projection.system, rate, 3)) == 3
        return self._searched and len(some_unstable_roots(full, rate, _MANY_ROOTS)) == _MANY_ROOTS

    def _audit(self, omega: Array, heights: Array) -> list[float]:
        """The highest resonance that matters, once. It may be many modes in one false peak."""
        sharp = (heights[1:-1] > 1.2 * np.maximum(heights[:-2], heights[2:])) & (heights[1:-1] > 10)
        done, self._audited = self._audited, True
        return [] if done else list(omega[1:-1][sharp][-1:])

    def _sample(self, frequencies: list[float], tick: Callable[[], object]) -> None:
        omega, sparingly = np.array(frequencies), not self._band and self._space.size > _MODEST
        for one, point, known in zip(
            omega, self._points(omega), self._values(self.projection, omega), strict=True
        ):
            resolvent = self._resolvent(one, complex(point))
            value = resolvent.value()
            self._misses.append((float(gains((value - known)[None])[0]), norm2(value)))
            self._sampled.append(one)
            self._answers.append(value)
            grew = self._space.add(resolvent.right(), resolvent.left(), sparingly)
            self._stalled = 0 if grew else self._stalled + 1
            tick()
        self._previous, self._recent = self.projection, max(len(omega), 2)
        self._project()

    def _project(self) -> None:
        if self._space.size > self._projected:
            self.projection, self._projected = self._space.projection(), self._space.size

    def _resolvent(self, omega: float, point: complex) -> Resolvent:
        full = self._space.full
        try:
            resolvent = Resolvent(full, point)
        except np.linalg.LinAlgError:
            raise pole_error(omega) from None
        if omega == self._shift == 0:
            sizes = np.ravel(abs(full.A).sum(axis=1) + abs(full.F) @ abs(full.G).sum(axis=1))[
                :, None
            ]
            probe = sizes * np.random.default_rng(0).standard_normal((full.n, 1))
            if np.abs(resolvent.solve(probe)).max() > _SINGULAR:
                raise pole_error(omega)
        return resolvent

    def without_spurious_poles(self) -> tuple[Realization, float]:
        """A plain projection with its faint unstable poles mirrored, and what that costs.

        By Nehari's theorem, no other poles can be unstable if the model is stable.
        """
        system = self.projection.system
        form, edge = modal_form(system), self._points(np.zeros(1)).real.item()
        values, vectors = form.values, form.vectors
        beyond = (np.abs(values) if system.discrete else values.real) - edge
        if not (beyond > 0).any():
            return system, 0.0
        mirrored = mirror_images(values, system.discrete, edge=edge)
        s, limit = (
            self._points(self._grid()),
            _SPURIOUS * max(self.error, _BEST_ACCURACY * self.peak),
        )
        residues = np.linalg.norm(form.C, axis=0) * np.linalg.norm(form.B, axis=1)
        for chosen in (beyond > 0, (beyond > 0) & (residues <= limit * beyond)):
            terms = 1 / (s[:, None] - values[chosen]) - 1 / (s[:, None] - mirrored[chosen])
            if (moved := gains(form.C[:, chosen] * terms[:, None] @ form.B[chosen]).max()) <= limit:
                A = with_moved_eigenvalues(system.A, vectors, (mirrored - values) * chosen)
                return system.replace(A=A, origin=system.origin), float(moved)
        return system, 0.0

    def pin(self, poles: Array) -> None:
        """Take in the modes of some poles, which later samples then leave as they are."""
        for pole in poles[poles.imag >= 0]:
            with suppress(np.linalg.LinAlgError):
                resolvent, E = Resolvent(self._space.full, complex(pole)), self._space.full.mass
                right, left = resolvent.right(), resolvent.left()
                for _ in range(2):
                    right = resolvent.solve(unit_columns(E @ right))
                    left = resolvent.solve(unit_columns(E.T @ left), transposed=True)
                self._space.add(right, left)
        self._project()

    def confirms(self, root: complex) -> bool:
        """Whether the model has a root of the projection too, and it shows in the response."""
        system = self.projection.system
        step = _NEAR * max(
            float(distance_past_boundary(np.array(root), system.discrete)), _NEAR * abs(root)
        )

        def jump(one: Realization, step: float) -> Array:
            return Resolvent(one, root + step).value() - Resolvent(one, root - step).value()

        # Across a pole the jump grows as the step shrinks. A spurious one hardly shows.
        small = jump(system, step)
        if norm2(small) <= norm2(jump(system, 4 * step)):
            return False
        large = jump(self._space.full, step)
        return norm2(large - small) <= _ALIKE * norm2(large)
