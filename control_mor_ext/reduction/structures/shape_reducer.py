"""What the reductions of a structure share: the added damping, the errors and the report."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from ... import limits
from ...errors import ReductionError
from ...numerics.linalg.linear_systems import is_semidefinite
from ...numerics.linalg.matrices import Array, symmetric
from ...numerics.linalg.normal_modes import NormalModes
from ...realization.base.form import Band, Realization
from ...realization.frequency.dominance import AT_THE_EDGE
from ...realization.large.nearest_poles import quick_stability
from ...realization.poles.stability import known_stability, surely_stable
from ...realization.structures.modal_coordinates import (
    Shaped,
    is_hardly_damped,
    on_modes,
    with_modal_damping,
)
from ...realization.structures.structure import Structure
from ..framework.evidence import Evidence, Roots
from ..framework.info import ReductionInfo
from ..framework.reducer import Reduced, Reducer
from .reference import Reference, StructuralError
from .whirl import WhirlModes

# A natural frequency that is off by this fraction stands for no mode at all.
_FAR_OFF = 0.5


@dataclass(frozen=True)
class Options:
    """`ratios` is one modal damping ratio, or a list. Errors that nobody reads are not measured."""

    band: Band | None = None
    ratios: Array | None = None
    has_tol: bool = False
    reports: bool = False
    progress: bool | None = None
    tick: Callable[[], object] = lambda: None


class ShapeReducer(Reducer):
    """The projection of M, D and K on some shapes, which keeps them symmetric and definite."""

    should_stay_unstable = True
    why_lowest = (
        "states that must be kept (two for each rigid-body or buckling mode, or one coordinate)"
    )
    why_fewer = "would split a coordinate, which has two states"
    why_highest = "is above twice the number of modes that have mass"

    # Whether each frequency of a result is meant to be one of the model's.
    keeps_modes = False

    def __init__(self, structure: Structure, options: Options) -> None:
        self.structure, self.options, self.band = structure, options, options.band
        self.modes = NormalModes(structure.K, structure.M, options.tick)
        self.whirl = WhirlModes(structure, self.modes) if structure.whirls else None
        self.natural = self.whirl or self.modes
        self.has_peak_error = not is_hardly_damped(structure) or (
            options.ratios is not None and bool(options.ratios.any())
        )
        if options.has_tol and not (self.has_peak_error or self.band):
            raise ReductionError(
                "without damping there is no peak error for tol to limit; give orders, or use "
                "structure_reduce with a `damping` ratio, or with a `band` whose natural "
                "frequencies tol then applies to"
            )
        self._results: dict[int, Reduced] = {}
        self._reference: Reference | None = None

    def evidence(self, full: Realization) -> Evidence | None:
        """Solves, or the roots if there is no damping. Nothing that was given has added damping."""
        if not self.has_peak_error:
            return Roots(full) if self.structure.is_lossless else None
        return super().evidence(full) if self.options.ratios is None else None

    def limit_to(self, count: int) -> None:
        """Set the most coordinates. A search for `tol` must not run through thousands of modes."""
        self.highest = max(self.lowest, 2 * count)
        if self.options.has_tol:
            self.highest = min(self.highest, self.lowest + limits.SURROGATE)

    @abstractmethod
    def shaped(self, count: int) -> Shaped:
        """The projection with so many coordinates, or all that there are."""

    def partners(self, count: int) -> Array:
        """The modes of the model that those of a result stand for."""
        return np.arange(count)

    def in_band(self, values: Array) -> Array:
        """A mask of the squared frequencies that count."""
        low, high = self.band or (0, np.inf)
        omega = np.sqrt(np.maximum(values, 0))
        return (omega >= low * (1 - AT_THE_EDGE)) & (omega <= high * (1 + AT_THE_EDGE))

    def count_to_end_of_band(self, factor: float = 1.0, modes: NormalModes | None = None) -> int:
        """The number of modes up to a multiple of the highest frequency that counts."""
        high = self.band[1] if self.band else np.inf
        return (modes or self.natural).count_below((factor * high * (1 + AT_THE_EDGE)) ** 2)

    def reduce(self, order: int) -> Reduced:
        """The projection with its damping, and its error."""
        if (count := order // 2) not in self._results:
            shaped = self.shaped(count)
            if shaped.small.n < count:
                self.highest = 2 * shaped.small.n
            self._results[count] = self._reported(shaped)
        return self._results[count]

    def _reported(self, shaped: Shaped) -> Reduced:
        ratios = frequencies = None
        if self.options.ratios is not None:
            frequencies = np.sqrt(np.abs(values := _values_of(shaped)))
            shaped = with_modal_damping(shaped, ratios := self._ratios_for(len(values)))
        small, system = shaped.small, shaped.small.first_order()
        stable = not small.is_lossless and surely_stable(system)
        result = Reduced(system, np.nan, lower_bound=None, stable=stable, structure=small)
        if self.options.reports:
            result = replace(result, left=self._left(shaped), right=shaped.shapes)
        if not self.has_peak_error:
            return self._with_frequency_errors(result, shaped)
        measure = StructuralError(self.structure, small, self.band, frequencies, ratios)
        return self.with_peak_error(result, measure)

    def _ratios_for(self, count: int) -> Array:
        ratios = self.options.ratios
        assert ratios is not None
        if 1 < len(ratios) < count:
            raise ValueError(
                f"damping has {len(ratios)} ratios, but the result has {count} modes; give one "
                "ratio, or one for each mode"
            )
        return np.resize(ratios, count)

    def with_peak_error(self, result: Reduced, measure: StructuralError) -> Reduced:
        """The result with its error, which is measured at once only for `tol`."""
        if not self.options.has_tol:
            return replace(result, measured=measure)
        ratios = self.options.ratios
        if self._reference is None or (ratios is not None and len(ratios) > 1):
            self._reference = measure.reference(self.modes, self.options.progress)
        error = measure(self._reference)
        return replace(result, error=error + self._reference.error, measured=error)

    def _with_frequency_errors(self, result: Reduced, shaped: Shaped) -> Reduced:
        """The largest in the band. For `tol`, a mode that is missing there counts as well."""
        if not (self.options.has_tol or self.options.reports or self.whirl):
            return result
        found, partners = self._paired(shaped)
        true = self.natural.lowest(partners.max(initial=-1) + 1)[0][partners]
        errors = np.abs(np.sqrt(np.divide(found, true, out=1 + 0 * found, where=true > 0)) - 1)
        error = float(errors.max(initial=0, where=self.in_band(true) | self.in_band(found)))
        missing = self.options.has_tol and not np.isin(self.wanted_modes(), partners).all()
        result = replace(result, measured=error, frequency_errors=errors)
        if self.whirl and self.keeps_modes and error > _FAR_OFF and not self.options.has_tol:
            doubt = (
                f"a natural frequency of the result is {error:.0%} off, because a whirl mode can "
                "need two coordinates; raise the order, or use the method 'modal' with only a band"
            )
            result = replace(result, doubt=doubt)
        return replace(result, error=np.inf if missing else error)

    def _paired(self, shaped: Shaped) -> tuple[Array, Array]:
        """The squared frequencies of a result, and the modes of the model that they stand for."""
        if self.whirl is None:
            return (found := _values_of(shaped)), self.partners(len(found))
        small = shaped.small
        found = WhirlModes(small, NormalModes(small.K, small.M)).lowest(small.n)[0]
        meant = self.partners(len(found))
        if np.array_equal(meant, np.arange(len(meant))):  # the lowest pair off in order
            return found, np.arange(len(self.whirl.lowest(len(found))[0]))
        true = self.whirl.lowest(
            max(meant.max() + 1, self.whirl.count_below(found[-1])) + len(found)
        )[0]
        gaps = np.subtract.outer(np.sqrt(found), np.sqrt(true))
        return found, linear_sum_assignment(np.sqrt(np.abs(gaps)))[1]

    def on(self, chosen: Array, count: int) -> Shaped:
        """The projection on some modes. Those of a rotor share `count` real shapes."""
        values, shapes = self.natural.lowest(chosen.max() + 1)
        chosen = chosen[chosen < len(values)]
        if self.whirl:
            return self.whirl.projection(self.structure, chosen, count)
        return on_modes(self.structure, values[chosen], shapes[:, chosen])

    def coordinates_for(self, chosen: Array) -> int:
        """The number that makes some modes exact, and leaves a rotor no false one in the band."""
        if self.whirl is None or len(chosen) == 0:
            return len(chosen)
        self.whirl.lowest(chosen.max() + 1)
        least, most = self.whirl.basis(chosen).shape[1], self.whirl.whole_basis(chosen).shape[1]
        for count in () if self.options.has_tol else range(least, most):
            found, partners = self._paired(self.on(chosen, count))
            if np.isin(partners[self.in_band(found)], self.wanted_modes()).all():
                return count
        return most

    def wanted_modes(self) -> Array:
        """Those of the model that lie in the band."""
        return np.flatnonzero(self.in_band(self.natural.lowest(self.count_to_end_of_band())[0]))

    def _left(self, shaped: Shaped) -> Array:
        """The map to the small coordinates that loses the least kinetic energy."""
        weighted = (self.structure.M.T @ shaped.shapes).T
        mass = weighted @ shaped.shapes
        if len(_values_of(shaped)) < len(mass):
            return np.linalg.pinv(shaped.shapes)
        return np.linalg.solve(mass, weighted)

    @cached_property
    def _is_dissipative(self) -> bool:
        given = self.structure
        return given.is_symmetric() and is_semidefinite(symmetric(given.D))

    def model_is_stable(self) -> bool | None:
        """The verdict on the model without added damping."""
        system = self.structure.first_order()
        return known_stability(system) if system.affordable else quick_stability(system)

    def review(self, info: ReductionInfo) -> None:
        """Only skew parts, or negative damping, can make a result differ in its stability."""
        if not (self._is_dissipative or self.structure.is_lossless):
            super().review(info)


def _values_of(shaped: Shaped) -> Array:
    small = shaped.small
    known = shaped.values is not None and small.is_symmetric()
    return shaped.values if known else NormalModes(small.K, small.M).lowest(small.n)[0]  # type: ignore[return-value]
