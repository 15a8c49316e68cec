"""What is fitted, under which rules, and how well the samples support a model.

Noise is taken to be alike in all weighted samples. A model's `doubt` is then twice its negative
log-likelihood, plus a penalty for a gain that no sample shows. With a price for each parameter,
that is Schwarz's criterion, by which orders are compared.

A model is a sum of sections of first and second order, the latter with A = [[0, 1], [-b, -a]].
Unlike partial fractions, that stays well conditioned as a complex pair turns into two real poles.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..linalg.matrices import Array, block_diagonal

# A misfit below this fraction of the samples is rounding.
_ROUNDING = 1e-12
# A pole keeps the first fraction of its size from the boundary. It lies within the second multiple
# of the highest frequency, and beyond the third of the lowest.
_MARGIN, _FASTEST, _SLOWEST = 1e-8, 1e4, 1e-13
# The gain beyond the samples is watched at these multiples of the lowest and the highest frequency.
_BELOW, _ABOVE = np.array([0, 0.3]), np.array([3, 10, 1e6])
# The weight of the penalty at each such point.
_CAUTION = 2.0
# Schwarz's price is raised by this factor, because a false pole can choose among many places.
_PRICE = 1.5
# A given DC gain weighs so many times more than a sample. It is missed by the inverse square.
_HELD = 1e5
# A sample stands alone if the next one has less than this fraction of its share in something.
_ALONE = 0.2
# At most this fraction of the samples is taken for bad.
MOST_BAD = 0.05


@dataclass(frozen=True, eq=False)
class Poles:
    """The sections x^2 + a x + b, whose states come first in pairs, then `single` real poles."""

    a: Array
    b: Array
    single: Array

    @classmethod
    def of(cls, roots: Array) -> "Poles":
        """Those of some roots. Real neighbours are paired, from the slowest."""
        upper, real = roots[roots.imag > 0], roots[roots.imag == 0].real
        real = real[np.argsort(np.abs(real))]
        pairs = real[: len(real) // 2 * 2].reshape(-1, 2)
        a, b = np.append(-2 * upper.real, -pairs.sum(axis=1)), np.abs(upper) ** 2
        return cls(a, np.append(b, pairs.prod(axis=1)), real[pairs.size :])

    @property
    def n(self) -> int:
        """The number of states."""
        return 2 * len(self.a) + len(self.single)

    @cached_property
    def roots(self) -> Array:
        """One for each state."""
        spread = np.sqrt(self.a**2 / 4 - self.b + 0j)
        far = -self.a / 2 - np.where(self.a < 0, -spread, spread)
        near = np.where(spread.imag == 0, self.b / np.where(far == 0, 1, far), far.conj())
        return np.append(np.column_stack([far, near]), self.single)

    def with_roots(self, roots: Array) -> "Poles":
        """The same sections with other roots."""
        pairs = roots[: 2 * len(self.a)].reshape(-1, 2)
        return Poles(-pairs.sum(axis=1).real, pairs.prod(axis=1).real, roots[pairs.size :].real)

    @property
    def A(self) -> Array:
        """The state matrix."""
        pairs = [np.array([[0, 1], [-b, -a]]) for a, b in zip(self.a, self.b, strict=True)]
        return np.asarray(block_diagonal([*pairs, np.diag(self.single)]))

    @property
    def drive(self) -> Array:
        """A column B that reaches every state."""
        return np.append(np.tile([0.0, 1.0], len(self.a)), np.ones(len(self.single)))[:, None]

    def solve(self, x: Array, B: Array, transposed: bool = False) -> Array:
        """(xI - A)^-1 B, stacked at several points."""
        # The points run along the last axis, since NumPy is slow over a short one.
        a, b, B, end = self.a[:, None, None], self.b[:, None, None], B[..., None], 2 * len(self.a)
        upper, lower = (-b, 1) if transposed else (1, -b)
        X, inverse = np.empty((*B.shape[:2], len(x)), complex), 1 / (x * (x + a) + b)
        X[:end:2] = ((x + a) * B[:end:2] + upper * B[1:end:2]) * inverse
        X[1:end:2] = (lower * B[:end:2] + x * B[1:end:2]) * inverse
        X[end:] = B[end:] / (x - self.single[:, None, None])
        return X.transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class Sections:
    """The model exp(-`delay` s) (C (xI - A)^-1 B + the sum of `fixed`[k] / x^k)."""

    poles: Poles
    B: Array
    C: Array
    fixed: Array
    delay: float = 0.0

    @classmethod
    def of(cls, A: Array, B: Array, like: "Sections") -> "Sections":
        """The poles and the input directions of a system. Its outputs are yet to be fitted."""
        values, vectors = np.linalg.eig(A)
        drives = np.linalg.lstsq(vectors, B.astype(complex))[0]
        drives /= np.abs(drives).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
        upper, real = values.imag > 0, values.imag == 0
        poles = replace(Poles.of(values[upper]), single=values[real].real)
        pairs = np.stack([drives[upper].real, (values[upper, None] * drives[upper]).real], axis=1)
        if B.shape[1] == 1:
            poles = Poles.of(values + 0j)
            return replace(like, poles=poles, B=poles.drive)
        return replace(like, poles=poles, B=np.vstack([*pairs, drives[real].real]))

    def proper(self, x: Array) -> Array:
        """The response without its integrators and its delay."""
        states = self.poles.solve(x, self.B).transpose(1, 2, 0)
        return np.asarray(np.tensordot(self.C, states, 1).transpose(2, 0, 1) + self.fixed[0])

    def undelayed(self, x: Array) -> Array:
        """The response without its delay."""
        terms = (M / x[:, None, None] ** k for k, M in enumerate(self.fixed) if k)
        return np.asarray(sum(terms, self.proper(x)))


@dataclass(frozen=True)
class Watch:
    """Frequencies without a sample, where the response is likely within `spread` of `centre`.

    The last ones are the peaks of the second-order `sections`.
    """

    omega: Array
    centre: Array
    spread: Array
    sections: Array


@dataclass(frozen=True)
class Problem:
    """`values` and `weights` are (samples, outputs, inputs) at rising frequencies `omega`.

    The variable x is s or, with a `period`, (z - 1) / period. Unless it is `cautious`, a fit may do
    what it likes between and beyond the samples.
    """

    omega: Array
    values: Array
    weights: Array
    period: float = 0.0
    stable: bool = True
    feedthrough: bool = True
    integrators: int = 0
    cautious: bool = True

    def points(self, omega: Array) -> Array:
        """X at some frequencies."""
        return self.at_rates(1j * omega)

    def at_rates(self, s: Array) -> Array:
        """X at some points of the s-plane."""
        return np.expm1(s * self.period) / self.period if self.period else s

    def rates(self, x: Array) -> Array:
        """The reverse."""
        if not self.period:
            return x
        step = self.period * x
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.log1p(np.maximum(2 * step.real + np.abs(step) ** 2, 1e-16 - 1)) / 2
        return np.asarray((size + 1j * np.angle(1 + step)) / self.period)

    @cached_property
    def x(self) -> Array:
        """X at the samples."""
        return self.points(self.omega)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The lowest frequency above zero, and the highest."""
        return float(self.omega[self.omega > 0][0]), float(self.omega[-1])

    @cached_property
    def fixed_terms(self) -> Array:
        """1 or 0 for the feedthrough, and the integrators, as (samples, terms)."""
        terms = [self.x**-k for k in range(1, self.integrators + 1)]
        return np.column_stack([np.full(len(self.x), self.feedthrough + 0j), *terms])

    def turned(self) -> "Problem":
        """That of the transposed response."""
        return replace(self, values=self.values.mT, weights=self.weights.mT)

    def thinned(self, most: int) -> "Problem":
        """That of some of the samples."""
        kept = slice(None, None, 1 + len(self.omega) // most)
        parts = {name: getattr(self, name)[kept] for name in ("omega", "values", "weights")}
        return replace(self, **parts)

    def with_dc_gain(self, gain: Array) -> "Problem":
        """With one more sample, at zero frequency, which weighs so much that a fit meets it."""
        parts = [np.zeros(()), gain, _HELD * self.weights.max(axis=0)]
        old = self.omega, self.values, self.weights
        omega, values, weights = (np.insert(a, 0, b, 0) for a, b in zip(old, parts, strict=True))
        return replace(self, omega=omega, values=values, weights=weights)

    def without(self, samples: Array) -> "Problem":
        """That of the other samples."""
        old = self.omega, self.values, self.weights
        omega, values, weights = (np.delete(part, samples, 0) for part in old)
        return replace(self, omega=omega, values=values, weights=weights)

    def lone_samples(self, model: Sections) -> Array:
        """Those that have a resonance of the model to themselves, or nearly all of its misfit.

        Also those that far outweigh both neighbours, as a dropout does in a relative fit.
        """
        poles = self.rates(model.poles.roots + 0j)
        distances = np.abs(1j * self.omega - poles[poles.imag > 0, None])
        nearest = np.sort(distances, axis=1)
        lone = distances.argmin(axis=1)[nearest[:, 0] < _ALONE * nearest[:, 1]]
        misses = np.abs(self.misfit(model)).max(axis=(1, 2))
        second, first = np.sort(misses)[-2:]
        stands_out = second + 1e3 * self.floor**0.5 < _ALONE * first
        lone = np.union1d(lone, [misses.argmax()] * int(stands_out)).astype(int)
        weights = np.broadcast_to(self.weights, self.values.shape)
        beside = np.pad(weights, ((1, 1), (0, 0), (0, 0)), "reflect")
        heavy = (_ALONE * weights > np.maximum(beside[:-2], beside[2:])).any(axis=(1, 2))
        lone = np.union1d(lone, np.flatnonzero(heavy & (heavy.mean() <= MOST_BAD)))
        return np.asarray(lone[self.omega[lone] > 0])

    def advanced(self, delay: float) -> Array:
        """The samples without a delay."""
        return np.asarray(self.values * np.exp(1j * delay * self.omega)[:, None, None])

    def allowed(self, roots: Array) -> Array:
        """Roots, with those that break a rule mirrored or drawn in."""
        s, (low, high) = self.rates(roots + 0j), self.span
        moved = s * np.minimum(_FASTEST * high / np.maximum(np.abs(s), _SLOWEST * low), 1)
        least = np.maximum(
            _MARGIN * np.abs(moved), _SLOWEST * (1 / self.period if self.period else low)
        )
        sides = np.where(self.stable | (moved.real < 0), -1, 1)
        moved = sides * np.maximum(np.abs(moved.real), least) + 1j * moved.imag
        found = np.where(moved == s, roots, self.at_rates(moved))
        return np.where(roots.imag == 0, found.real + 0j, found)

    def obeying(self, poles: Poles) -> Poles:
        """The same for sections."""
        allowed = self.allowed(roots := poles.roots)
        return poles if (allowed == roots).all() else poles.with_roots(allowed)

    @property
    def count(self) -> int:
        """The number of real numbers in the samples."""
        return 2 * self.values.size

    @cached_property
    def floor(self) -> float:
        """The variance of rounding."""
        return float(_ROUNDING**2 * np.mean(np.abs(self.weights * self.values) ** 2)) or 1e-300

    def misfit(self, model: Sections) -> Array:
        """The weighted error at the samples."""
        return np.asarray(self.weights * (model.undelayed(self.x) - self.advanced(model.delay)))

    def variance(self, model: Sections) -> float:
        """That of the noise in one real number, if the model is right."""
        if model not in self._known:
            misfit = self.misfit(model)
            self._known[model] = float(np.vdot(misfit, misfit).real / self.count + self.floor)
        return self._known[model]

    @cached_property
    def _known(self) -> WeakKeyDictionary[Any, Any]:
        """The variance of each model, and the watch of its poles. A descent asks for them often."""
        return WeakKeyDictionary()

    def doubt(self, model: Sections) -> float:
        """What a fit minimises."""
        with np.errstate(all="ignore"):
            watch = self.watch(model)
            away = np.abs(model.proper(self.points(watch.omega)) - watch.centre) / watch.spread
            value = self.count * np.log(self.variance(model)) + _CAUTION * np.log1p(away**2).sum()
        return float(value) if np.isfinite(value) else np.inf

    def watch_weights(self, model: Sections, watch: Watch) -> Array:
        """Those with which least squares imitates the penalty near a model."""
        away = np.abs(model.proper(self.points(watch.omega)) - watch.centre)
        return np.asarray(np.sqrt(_CAUTION * self.variance(model)) / np.hypot(watch.spread, away))

    def criterion(self, model: Sections) -> float:
        """The doubt, and the price."""
        return self.doubt(model) + self.price(model.poles.n)

    def price(self, order: int) -> float:
        """That of the parameters. It rises as they use up the samples."""
        unknowns = order * sum(self.values.shape[1:])
        spare = max(self.count - unknowns - self.values[0].size * (1 + self.integrators), 1)
        price = _PRICE * np.log(2 * len(self.omega)) + 2 * unknowns / spare
        return float(price * unknowns)

    def watch(self, model: Sections) -> Watch:
        """Both ends, and the resonances that are narrow enough to hide between samples."""
        if not self.cautious:
            return Watch(self.omega[:0], self.values[:0], self.weights[:0], np.zeros(0, int))
        if model.poles not in self._known:
            self._known[model.poles] = self._watch(model.poles)
        return self._known[model.poles]

    def _watch(self, sections: Poles) -> Watch:
        poles = self.rates(sections.roots[: 2 * len(sections.a) : 2])
        peaks = np.abs(poles.imag)
        after = np.searchsorted(self.omega, peaks)
        gaps = np.append(np.diff(self.omega, prepend=0), np.inf)[after]
        hidden = np.flatnonzero(np.abs(poles.real) < np.minimum(gaps, peaks) / 2)
        beside = np.clip(after[hidden, None] + [-2, -1, 0, 1], 0, len(self.omega) - 1)
        ends, spread = self._ends, self._sizes[beside].max(axis=1)
        return Watch(
            np.append(ends.omega, peaks[hidden]),
            np.vstack([ends.centre, 0 * spread]),
            np.vstack([ends.spread, spread]),
            hidden,
        )

    @cached_property
    def _sizes(self) -> Array:
        sizes = np.abs(self.values)
        return np.asarray(sizes + _ROUNDING * (sizes.max() or 1))

    @cached_property
    def _ends(self) -> Watch:
        """Below the samples, the response stays as it is there. Above them, it does not grow."""
        (low, high), top = self.span, np.pi / self.period if self.period else np.inf
        first = slice(max(np.searchsorted(self.omega, 3 * low), 3))
        level = self.values[first].real.mean(axis=0) * (self.integrators == 0)
        drift = np.abs(self.values[first] - level).max(axis=0) + self._sizes.min(axis=0) * 1e-6
        last = np.sqrt(np.mean(self._sizes[-4:] ** 2, axis=0))
        below = low * _BELOW if self.omega[0] else _BELOW[:0]
        above = np.unique(np.minimum(high * _ABOVE, top)) if 1.1 * high < top else _ABOVE[:0]
        counts = len(below), len(above)
        centre, spread = (
            np.repeat(pair, counts, axis=0) for pair in ([level, 0 * level], [drift, last])
        )
        return Watch(np.append(below, above), centre, spread, np.zeros(0, int))
