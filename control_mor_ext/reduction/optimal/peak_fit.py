"""Lowering the true peak of an error: fit on a grid, find the peaks, add them, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...analysis.frequency.misfit import Weighting
from ...numerics.linalg.matrices import Array, count_nonzero, gains
from ...numerics.linalg.spectrum import distance_past_boundary
from ...numerics.optimisation.minimax import Search
from ...numerics.optimisation.structured_fit import Samples, StructuredFit
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import dc_gain, rounding_at
from ...realization.frequency.sweeps import frequency_grid
from ...realization.poles.stability import has_unstable_count, unstable_count
from ...realization.standard.scaling import in_even_units
from ...realization.standard.simplify import with_fewest_channels

# From this order on, A is kept in modal form if its eigenvectors have a condition below the second.
_MODAL_FROM, _MODAL_CONDITION = 3, 1e3
# The powers of the norm: every start takes the first, the best two the next, and one the last.
_OPENING, _MIDDLE, _CLOSING = (2, 4, 8, 16), (32, 64), (128, 256, 512)
_MOST_EXCHANGES, _FARTHEST = 6, 100.0
# The grid has caught the peak if the true one is within this fraction of its own.
_CAUGHT = 2e-3
# A pole stays this fraction of its size inside the boundary, so that rounding cannot move it out.
_MARGIN = 1e-9
# A DC gain is matched if it is off by no more than this fraction of its terms.
_SAME_GAIN = 1e-10


@dataclass(frozen=True)
class FreeEntries:
    """`system` as P = [A F B; G H J; C L D], of which the mask `free` may change."""

    system: Realization
    P: Array
    free: Array

    @classmethod
    def of(cls, start: Realization, full: Realization, keep_d: bool) -> "FreeEntries":
        """Everything that `full` has is free: its kinds of delayed terms, at any rank."""
        system, modal = _in_modal_form(in_even_units(start))
        n, (p, m) = system.n, system.D.shape
        by_terms = full.k and not (system.H.any() or count_nonzero(full.H, 0).any())
        system, late = _with_every_term(system, full, keep_d) if by_terms else (system, None)
        delay_free, k = system.delay_free_part(), system.k
        order = np.r_[:n, n + p : n + p + k, n : n + p], np.r_[:n, n + m : n + m + k, n : n + m]
        P = np.block([[delay_free.A, delay_free.B], [delay_free.C, delay_free.D]])[np.ix_(*order)]
        free = np.ones(P.shape, bool)
        free[:n, :n], free[n : n + k, n : n + k], free[n + k :, n + k :] = modal, False, not keep_d
        if late is not None:
            free[n : n + k], free[:n, n : n + k], free[n + k :, n : n + k] = False, late[0], late[1]
        elif keep_d:
            free[n : n + k, n + k :] = free[n + k :, n : n + k] = False
        return cls(system, P, free)

    def model(self, P: Array) -> Realization:
        """The model of a system matrix."""
        x, w, u = (
            slice(self.system.n),
            slice(self.system.n, self.system.n + self.system.k),
            slice(self.system.n + self.system.k, None),
        )
        outer = self.system.replace(A=P[x, x], B=P[x, u], C=P[u, x], D=P[u, u])
        whole = outer.replace(F=P[x, w], G=P[w, x], J=P[w, u], L=P[u, w])
        return with_fewest_channels(whole) if whole.k else whole


def _in_modal_form(system: Realization) -> tuple[Realization, Array]:
    """The system and the mask of its A. Blocks of two leave a pair free to become real."""
    n, everything = system.n, np.ones((system.n, system.n), bool)
    if n < (_MODAL_FROM if system.k == 0 else 4 * _MODAL_FROM) or system.mixed:
        return system, everything
    values, vectors = np.linalg.eig(system.A)
    pairs, single = np.flatnonzero(values.imag > 0), np.flatnonzero(values.imag == 0)
    single = single[np.argsort(values[single].real)]
    parts = np.stack([vectors[:, pairs].real, vectors[:, pairs].imag], axis=2)
    V = np.hstack([parts.reshape(n, -1), vectors[:, single].real])
    if not np.linalg.cond(V) < _MODAL_CONDITION:
        return system, everything
    modal = system.project(np.linalg.inv(V).T, V, biorthogonal=True)
    blocks = np.equal.outer(np.arange(n) // 2, np.arange(n) // 2)
    blocks[2 * len(pairs) :, 2 * len(pairs) :] |= (
        np.abs(np.subtract.outer(*[np.arange(len(single))] * 2)) == 1
    )
    return modal.replace(A=modal.A * blocks), blocks


def _with_every_term(
    system: Realization, full: Realization, keep_d: bool
) -> tuple[Realization, tuple[Array, Array]]:
    """The system with z = (x, u) for each delay, and which columns of F and of L are free."""
    n, m = system.n, system.D.shape[1]
    sources, gains, delays, free = [], [], [], []
    for group in full.groups:
        own = system.delays == (delay := full.delays[group[0]])
        # Whether the delay leads to (the states, the outputs) from (the states, the inputs).
        to = np.array([count_nonzero(M, 0)[group] > 0 for M in (full.F, full.L)])
        has = to @ np.array([count_nonzero(M, 1)[group] > 0 for M in (full.G, full.J)]).T
        has = np.repeat(has, [n, m], axis=1)
        used = has.any(axis=0)
        has[1, n:] &= not keep_d
        terms = np.vstack([system.F, system.L])[:, own] @ np.hstack([system.G, system.J])[own]
        sources.append(np.eye(n + m)[used])
        gains.append(terms[:, used])
        delays += [delay] * used.sum()
        free.append(has[:, used])
    (G, J), (F, L) = np.hsplit(np.vstack(sources), [n]), np.vsplit(np.hstack(gains), [n])
    wide = system.replace(F=F, G=G, H=np.zeros((len(G), len(G))), J=J, L=L, delays=np.array(delays))
    return wide, tuple(np.hstack(free))


class Target(Protocol):
    """What a model is fitted to: another model, or samples."""

    weighting: Weighting
    values: Callable[[Array], Array]

    def errors(self, small: Realization, omega: Array) -> Array:
        """The weighted error at some frequencies."""

    def coarse_grid(self, small: Realization) -> Array:
        """Enough frequencies to start a fit on."""

    def own_points(self, small: Realization) -> Array:
        """Those that a changed model needs besides."""

    def peaks(self, small: Realization) -> tuple[Array, Array]:
        """The frequencies and heights of the error's highest local maxima, highest first."""


@dataclass(frozen=True)
class Rules:
    """The model whose kinds of delayed terms a result may have, and what the result must keep."""

    like: Realization
    dc: Array | None = None
    keep_d: bool = False
    allows: Callable[[Array], bool] = lambda poles: True

    def has_dc_gain(self, small: Realization) -> bool:
        """Whether a model has the DC gain that is asked for, if any is."""
        if self.dc is None:
            return True
        sizes = np.abs(self.dc).max() + np.nan_to_num(rounding_at(small, small.discrete)[0]).max()
        return bool(np.abs(dc_gain(small) - self.dc).max() <= _SAME_GAIN * sizes)


@dataclass(frozen=True)
class Candidate:
    """A model, and the true peak of its error."""

    system: Realization
    error: float


def best_of(candidates: list[Candidate]) -> Candidate:
    """The first with the smallest error."""
    return min(candidates, key=lambda candidate: candidate.error)


class PeakFit:
    """The descent from one start. `best` is the best model on the way whose peak was measured."""

    def __init__(
        self, target: Target, rules: Rules, start: Realization, tick: Callable[[], object]
    ) -> None:
        self._target, self._rules, self._tick = target, rules, tick
        self._entries = FreeEntries.of(start, rules.like, rules.keep_d)
        self._omega = target.coarse_grid(start)
        # A pole that has no use would otherwise run off, and leave a needlessly stiff model.
        rates = (
            np.abs(np.linalg.eigvals(start.A)).max(initial=0),
            self._omega.max() ** start.orders.max(initial=0),
        )
        self._fastest = np.inf if start.discrete else _FARTHEST * max(rates)
        self._values, self._search = target.values(self._omega), Search(self._entries.P)
        self._search.P = self._fit().moved(self._search.P, np.zeros(self._entries.free.sum()))
        self._unstable, self._safe = unstable_count(start), self._search.P
        self.best, self.norm = Candidate(start, np.inf), np.inf
        self._measure(start if rules.dc is None else self._entries.model(self._safe))

    def open(self) -> None:
        """Take the first stages, which tell the better starts from the worse."""
        for power in _OPENING:
            self._stage(power, 40, 3e-3, measure=power == _OPENING[-1])

    def pursue(self) -> None:
        """Take the middle stages, after which one start is left."""
        for power in _MIDDLE:
            self._stage(power, 30, 3e-4, measure=power == _MIDDLE[-1])

    def close(self) -> None:
        """Take the other stages, and repeat the last until the grid has the peaks."""
        for power in _CLOSING[:-1]:
            self._stage(power, 30, 3e-4, measure=True)
        for _ in range(_MOST_EXCHANGES):
            if self._stage(_CLOSING[-1], 40, 2e-5, measure=True):
                break

    def _stage(self, power: float, steps: int, enough: float, measure: bool) -> bool:
        """Descend, and say whether the grid has caught the true peak."""
        fit = self._fit()
        with np.errstate(all="ignore"):
            self._search.descend(fit, power, steps, enough, self._tick)
            self.norm = float(gains(fit.errors(self._search.P)).max())
        small = self._entries.model(self._search.P)
        self._extend(self._target.own_points(small))
        if not measure:
            return False
        if self._guards_on_a_grid:
            if not self._has_its_poles(small):  # a root slipped through between two points
                self._search = Search(self._safe, 1.0)
                return False
            self._safe = self._search.P
        return self._measure(small) <= (1 + _CAUGHT) * self.norm

    @property
    def _guards_on_a_grid(self) -> bool:
        return bool(self._entries.system.k or self._entries.system.mixed)

    def _has_its_poles(self, small: Realization) -> bool:
        return has_unstable_count(small, self._unstable)

    def _measure(self, small: Realization) -> float:
        omega, heights = self._target.peaks(small)
        self._extend(omega[:60])
        if self._rules.has_dc_gain(small):
            self.best = best_of([self.best, Candidate(small, float(heights[0]))])
        return float(heights[0])

    def _extend(self, omega: Array) -> None:
        if len(new := np.setdiff1d(omega, self._omega)):
            self._omega = np.append(self._omega, new)
            self._values = np.concatenate([self._values, self._target.values(new)])

    def _on_the_grid(self, omega: Array, values: Array) -> Samples:
        return self._sampled(self._entries.system, omega, values, self._target.weighting)

    def _sampled(
        self, system: Realization, omega: Array, values: Array, weighting: Weighting
    ) -> Samples:
        samples = _samples(system, omega, values, *weighting.at(omega))
        return (
            _with_guard(system, samples) if self._guards_on_a_grid and weighting.band else samples
        )

    def _fit(self) -> StructuredFit:
        system, rules, finite = (
            self._entries.system,
            self._rules,
            np.isfinite(self._values).all(axis=(1, 2)),
        )
        samples = self._on_the_grid(self._omega[finite], self._values[finite])
        steady = (
            None if rules.dc is None else _samples(system, np.zeros(1), rules.dc[None], None, None)
        )
        if system.k or system.mixed:
            return StructuredFit(samples, np.nonzero(self._entries.free), steady, None)
        unstable = _beyond(system, np.linalg.eigvals(system.A), 0).sum()

        def keeps_poles(P: Array) -> bool:
            values = np.linalg.eigvals(P[: system.n, : system.n])
            counts = (_beyond(system, values, margin).sum() for margin in (-_MARGIN, _MARGIN))
            near = np.abs(values).max(initial=0) <= self._fastest
            return near and all(count == unstable for count in counts) and rules.allows(values)

        return StructuredFit(samples, np.nonzero(self._entries.free), steady, keeps_poles)


def _samples(
    system: Realization, omega: Array, values: Array, left: Array | None, right: Array | None
) -> Samples:
    s = system.points(omega)
    theta = system.delay_factors(s, system.delays)[:, :, None] * np.eye(system.k)
    delays = (
        np.linalg.solve(np.eye(system.k) - theta @ system.H, theta) if system.H.any() else theta
    )
    powers = s[:, None] ** system.orders if system.fractional else s[:, None] * np.ones(system.n)
    return Samples(powers, delays, values, left, right)


def _with_guard(system: Realization, samples: Samples) -> Samples:
    """Points of no weight outside the band, at which a root that nears the axis is seen."""
    omega, (count, p, m) = frequency_grid(system, per_decade=6, ripples=6), samples.values.shape
    left = np.broadcast_to(np.eye(p), (count, p, p)) if samples.left is None else samples.left
    right = np.broadcast_to(np.eye(m), (count, m, m)) if samples.right is None else samples.right
    more = ((0, len(omega)), (0, 0), (0, 0))
    guard = _samples(
        system, omega, np.pad(samples.values, more), np.pad(left, more), np.pad(right, more)
    )
    powers, delays = (
        np.vstack([samples.powers, guard.powers]),
        np.vstack([samples.delays, guard.delays]),
    )
    return replace(guard, powers=powers, delays=delays)


def _beyond(system: Realization, values: Array, margin: float) -> Array:
    """A mask of the eigenvalues that lie beyond the boundary by more than `margin`."""
    if system.discrete:
        return distance_past_boundary(values, True) > margin * np.abs(values - 1)
    return np.abs(np.angle(values)) < system.power * np.pi / 2 - margin
