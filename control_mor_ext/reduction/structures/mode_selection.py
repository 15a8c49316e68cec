"""Reductions of a structure to some of its undamped modes, or to those of Craig and Bampton."""

from dataclasses import replace

import numpy as np

from ...errors import ReductionError
from ...numerics.linalg.linear_systems import is_definite
from ...numerics.linalg.matrices import Array, symmetric
from ...numerics.linalg.normal_modes import repeated
from ...realization.base.form import Band, Realization
from ...realization.standard.simplify import simplified
from ...realization.structures.modal_coordinates import (
    NEARLY_SYMMETRIC,
    ComponentModes,
    Shaped,
    is_hardly_damped,
    on_modes,
)
from ...realization.structures.structure import Structure
from ..framework.reducer import Adapted, Reduced, Reducer
from .shape_reducer import Options, ShapeReducer

# The dominant modes are sought among so many times their number, and so many more.
_SEARCHED, _SPARE = 3, 20
# A mode is hidden if its peak is below this fraction of the highest.
_HIDDEN = 1e-12
# Fixed-interface modes are customarily kept up to this multiple of the highest frequency.
_CUT_OFF = 2.0
_NO_DAMPING = "the structure has hardly any damping; structure_reduce can add some"


def _require_modes(structure: Structure) -> None:
    if not structure.is_symmetric(NEARLY_SYMMETRIC):
        raise ReductionError(
            "M or K is far from symmetric, so the structure has no real modes. If half of a "
            "symmetric matrix is missing, add it; otherwise use the method 'balanced' with "
            "damping in D, or modal_reduce"
        )


class LowestModes(ShapeReducer):
    """The modes that do not oscillate, and then the lowest in the band."""

    name = "truncation to the lowest modes"
    keeps_modes = True

    def __init__(self, structure: Structure, options: Options) -> None:
        _require_modes(structure)
        super().__init__(structure, options)
        self._kept = self._first = 0
        if self.band and self.band[0] > 0:
            self.why_highest = "is above the number of states whose modes lie in the band"
            self._kept = self.natural.not_oscillating()
            self._first = self.natural.count_below(self.band[0] ** 2 * (1 - 1e-6))
        self._end = self.count_to_end_of_band()
        if self._end - self._first + self._kept == 0:
            raise ReductionError("no mode of the structure lies in the band; widen it")
        self.lowest = 2
        count = self._end - self._first + self._kept
        bounded = self.band and self.band[1] < np.inf
        self.limit_to(self.coordinates_for(self.partners(count)) if bounded else count)

    def expect(self, order: int) -> None:
        """Find all modes in one search."""
        self.natural.lowest(min(self._first + order // 2, self._end))
        self.lowest = max(2 * self.modes.not_oscillating(), 2)

    def first_guess(self, tol: float) -> int:
        """Without damping, all modes in the band. A rotor's can share their shapes."""
        self.expect(2)
        return self.lowest if self.has_peak_error or self.whirl else self.highest

    def partners(self, count: int) -> Array:
        """Those that are kept."""
        moving = np.arange(self._first, min(self._first + count - self._kept, self._end))
        return np.append(np.arange(self._kept), moving)

    def shaped(self, count: int) -> Shaped:
        """The projection on them."""
        return self.on(self.partners(count), count)


class DominantModes(ShapeReducer):
    """The modes with the highest peaks, if all had the same damping ratio.

    Balancing comes to this as the damping vanishes (Gregory 1984).
    """

    name = "truncation to the dominant modes"
    keeps_modes = True
    why_highest = "is above the number of states whose modes show in the response"

    def __init__(
        self, structure: Structure, options: Options, bands: tuple[Band, ...] = ()
    ) -> None:
        _require_modes(structure)
        super().__init__(structure, options)
        self._bands, self._searched = bands, 0
        if self.band:
            self.why_highest += " and lie in the band"
        self.expect(0)

    def expect(self, order: int) -> None:
        """Rank enough modes. All in the band are enough."""
        end = self.count_to_end_of_band()
        count = end if self.band and self.band[1] < np.inf else _SEARCHED * order // 2 + _SPARE
        while self._searched < min(count, end) or not self._searched:
            self._rank(max(min(count, end), 1))
            count *= 1 + (len(self._ranking) < order // 2)
        self.lowest = max(2 * self.modes.not_oscillating(), 2)
        self.limit_to(self.coordinates_for(self._ranking) if self._searched >= end else end)

    def _rank(self, count: int) -> None:
        self._searched = count
        values, shapes = self.natural.lowest(max(count, self.modes.not_oscillating()))
        self._values, self._shapes = values, shapes.copy()
        peaks = self.whirl.peaks()[: len(values)] if self.whirl else self._peaks(values, shapes)
        shows = peaks > _HIDDEN * peaks.max(initial=0, where=values > 0)
        wanted = np.flatnonzero((shows & self.in_band(values)) | (values <= 0))
        self._ranking = wanted[np.argsort(-peaks[wanted], kind="stable")]
        if not wanted.size and count >= self.count_to_end_of_band():
            raise ReductionError("no mode that shows in the response lies in the band; widen it")

    def _peaks(self, values: Array, shapes: Array) -> Array:
        given, peaks = self.structure, np.full(len(values), np.inf)
        for own in (own for own in repeated(values) if values[own[0]] > 0):
            X, value = shapes[:, own], values[own[0]]
            driven, seen = X.T @ given.B, given.outputs(1j * np.sqrt([value]))[0] @ X
            seen = np.vstack([seen.real, seen.imag])
            # Of a repeated mode, the first shapes are made those that the inputs drive.
            sizes, turn = np.linalg.svd(seen @ driven)[1:]
            if len(own) > 1:
                self._shapes[:, own] = X @ np.linalg.qr(driven @ turn.T, "complete")[0]
            peaks[own] = np.pad(sizes, (0, len(own)))[: len(own)] / value
        return peaks

    def in_band(self, values: Array) -> Array:
        """The same for several bands."""
        omega = np.sqrt(np.maximum(values, 0))
        inside = [(omega >= low) & (omega <= high) for low, high in self._bands]
        return np.logical_or.reduce(inside) if len(inside) > 1 else super().in_band(values)

    def first_guess(self, tol: float) -> int:
        """All modes in the band, each with one coordinate."""
        return 2 * len(self._ranking)

    def wanted_modes(self) -> Array:
        """Those in the band that show."""
        return self._ranking

    def partners(self, count: int) -> Array:
        """The most dominant, from the lowest."""
        return np.sort(self._ranking[:count])

    def shaped(self, count: int) -> Shaped:
        """The projection on them."""
        self.expect(2 * count)
        chosen = self.partners(count)
        if self.whirl:
            return self.on(chosen, count)
        return on_modes(self.structure, self._values[chosen], self._shapes[:, chosen])

    def static_rest(self, count: int) -> Array:
        """The DC gain of the modes that a result of so many coordinates leaves out."""
        given, rest = self.structure, np.delete(np.arange(len(self._values)), self.partners(count))
        X, beyond = self._shapes[:, rest], self.modes.residual_shapes(given.B, len(self._values))
        return given.C @ (beyond + X / self._values[rest] @ (X.T @ given.B))


class DominantWhirls(DominantModes):
    """The same for a rotor, as a plain model. That has each mode exactly, in two states."""

    why_no_bound = _NO_DAMPING

    def __init__(
        self, structure: Structure, options: Options, bands: tuple[Band, ...], D: Array | None
    ) -> None:
        """Without a feedthrough `D`, the results get the one that keeps the DC gain."""
        super().__init__(structure, options, bands)
        self._D = D

    def expect(self, order: int) -> None:
        """The same. Spin turns a pair of rigid-body modes into one that oscillates."""
        super().expect(order)
        self.lowest = max(2 * self.natural.not_oscillating(), 2)

    def coordinates_for(self, chosen: Array) -> int:
        """One for each mode."""
        return len(chosen)

    def reduce(self, order: int) -> Reduced:
        """The sum of the most dominant modes."""
        assert self.whirl
        self.expect(order)
        small, rest = self.whirl.truncation(chosen := self.partners(order // 2))
        small, exact = small.replace(D=rest if self._D is None else self._D), np.zeros(len(chosen))
        return Reduced(small, np.inf, measured=0.0, lower_bound=None, frequency_errors=exact)


def of_undamped(system: Realization, method: str, bands: tuple[Band, ...] = ()) -> Reducer | None:
    """The dominant modes as a plain model, if a sparse system is a structure without damping."""
    structure = Structure.of(system) if system.sparse else None
    if structure and system.affordable and not structure.is_lossless:
        return None
    if not structure or structure.has_multipliers:
        return None
    if not (structure.is_symmetric(NEARLY_SYMMETRIC) and is_hardly_damped(structure)):
        return None
    band = (bands[0][0], bands[-1][1]) if bands else None
    options = Options(band, reports=True)
    if structure.whirls and structure.is_lossless:
        return DominantWhirls(structure, options, bands, None if method == "matchdc" else system.D)
    inner = DominantModes(structure, options, bands)
    inner.why_no_bound = _NO_DAMPING

    def plain(result: Reduced) -> Reduced:
        small = simplified(result.system, "balred")[0]
        rest = inner.static_rest(result.system.n // 2) if method == "matchdc" else 0
        result = replace(result, error=np.inf, structure=None, left=None, right=None)
        return replace(result, system=small.replace(D=system.D + rest))

    return Adapted(inner, plain)


class CraigBampton(ShapeReducer):
    """The `kept` coordinates as they are, and the lowest modes with those held fixed."""

    name = "Craig-Bampton reduction"
    why_lowest = "states of the kept coordinates, and of the rigid-body modes that they leave free"

    def __init__(
        self, structure: Structure, options: Options, kept: Array, open_order: bool
    ) -> None:
        """Without an `open_order`, which orders or tol then choose, the band sets the order."""
        _require_modes(structure)
        super().__init__(structure, options)
        self._parts, self._kept = ComponentModes(structure, kept, options.tick), len(kept)
        inner = self._parts.fixed_interface
        self.lowest = 2 * (len(kept) + inner.not_oscillating())
        if open_order:
            self.limit_to(len(kept) + inner.count_below(np.inf))
        else:
            self.limit_to(len(kept) + bool(self.band) * self.count_to_end_of_band(_CUT_OFF, inner))
        self._rigid = np.zeros((structure.n, 0))
        if not is_definite(symmetric(structure.K)):
            values, shapes = self.modes.lowest(self.modes.not_oscillating())
            self._rigid = shapes[:, values == 0]

    def expect(self, order: int) -> None:
        """Find all modes in one search."""
        self._parts.fixed_interface.lowest(order // 2 - self._kept)

    def shaped(self, count: int) -> Shaped:
        """The projection on the constraint modes and some fixed-interface modes."""
        basis = self._parts.basis(count - self._kept)
        return Shaped(self.structure.project(basis, np.linalg.lstsq(basis, self._rigid)[0]), basis)

    def reduce(self, order: int) -> Reduced:
        """The same. Without modes it has Guyan's name."""
        result = super().reduce(order)
        static = result.structure is not None and result.structure.n == self._kept
        name = "Guyan reduction" if static else self.name
        return replace(result, method=name)
