"""A structure of modest size that responds like a given one, and the errors measured against it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from ... import limits
from ...numerics.linalg.linear_systems import chunks, is_definite
from ...numerics.linalg.matrices import (
    Array,
    compact_factor,
    independent_columns,
    psd_factor,
    symmetric,
)
from ...numerics.linalg.normal_modes import NormalModes
from ...numerics.linalg.threads import one_thread_pool
from ...pickling import Picklable
from ...realization.base.form import Band, Realization
from ...realization.frequency.evaluation import modal_form, modal_response
from ...realization.frequency.sweeps import KnownResponse, frequency_grid, pole_break_points
from ...realization.large.surrogate import Surrogate
from ...realization.standard.simplify import simplified
from ...realization.structures.modal_coordinates import (
    NEARLY_SYMMETRIC,
    Shaped,
    in_modal_coordinates,
    with_modal_damping,
    with_static_shapes,
)
from ...realization.structures.structure import Structure

# A reference is this many times more accurate than the error that it measures.
FINER = 30
# One of modes has so many times the coordinates of the result, and all modes to this multiple of
# the band's end.
_MORE_MODES, _ABOVE_BAND, _SPARE_MODES = 3, 1.5, 20
# The points beside a resonance, in multiples of its rate of decay.
_FLANK = 2.0 * 2.5 ** np.arange(24)
# With more forces than this, a large Gramian is formed from a modal form that is this accurate.
_FEW_FORCES, _ACCURATE = 4, 1e-10
# Else the motions are folded into its factor, so many of the usual chunks at a time.
_CHUNKS = 4


class Response:
    """The frequency response of a small structure."""

    def __init__(self, small: Structure) -> None:
        self._small = small

    @cached_property
    def sensed(self) -> Realization:
        """The dense system with the outputs C q, Cv q and Ca q."""
        return simplified(self._small.sensed, "structure_reduce")[0]

    def grid(self, band: Band | None) -> Array:
        """Frequencies that resolve it. Zero is none of them, since a free body has a pole there."""
        omega = frequency_grid(self.sensed, band)
        return omega[omega > 0]

    def __call__(self, omega: Array) -> Array:
        """Its values."""
        small, s = self._small, 1j * omega
        if small.n <= limits.SOLVED_POINTWISE:
            return small.outputs(s) @ small.solve(s, small.B)
        C, Cv, Ca = np.split(modal_response(self.sensed)(omega), 3, axis=1)
        return C + s[:, None, None] * (Cv + s[:, None, None] * Ca)


def motion_factor(
    small: Structure, forces: list[Array], omega: Array, roots: Array, kept: int
) -> Array:
    """S with S S' = sum(roots^2 X X*), where X are the motions under sum(s^k forces[k]).

    The first `kept` coordinates, which drift, are left out.
    """
    s, same, m = 1j * omega, np.eye(small.n)[kept:], forces[0].shape[1]
    powers = [k for k, F in enumerate(forces) if F.any() or k == 0]
    B, weights = np.hstack([forces[k] for k in powers]), roots[:, None] * s[:, None] ** powers
    if small.n <= limits.SOLVED_POINTWISE:
        motions = partial(_solved, small, B, kept)
    else:
        seen = replace(small, B=B, C=same, Cv=0 * same, Ca=0 * same).first_order()
        system = simplified(seen, "structure_reduce")[0]
        if (
            m > _FEW_FORCES
            and len(same) > limits.SMALL
            and (S := _formed_factor(system, s, weights)) is not None
        ):
            return S
        motions = modal_response(system)  # type: ignore[assignment]
    S = same[:, :0]
    for part in chunks(len(s), small.n * B.shape[1] // _CHUNKS):
        X = motions(omega[part]).reshape(len(s[part]), len(S), len(powers), m)
        X = np.hstack(np.einsum("fk,fnkm->fnm", weights[part], X))
        S = compact_factor(np.hstack([S, X.real, X.imag]))
    return S


def _solved(small: Structure, forces: Array, kept: int, omega: Array) -> Array:
    return small.solve(1j * omega, forces)[:, kept:]


def _formed_factor(system: Realization, s: Array, weights: Array) -> Array | None:
    """The same from the sum itself, whose cost in modal form does not grow with the forces.

    It is good to eight digits. With many forces, the singular values take long to fall that far.
    """
    if system.D.any() or (form := modal_form(system)).inaccuracy > _ACCURATE:
        return None
    blocks, inner = np.split(form.B, weights.shape[1], axis=1), 0j
    terms = 1 / (s[:, None] - form.values)
    for (j, first), (k, second) in product(enumerate(blocks), repeat=2):
        sums = terms.T * (weights[:, j] * weights[:, k].conj()) @ terms.conj()
        inner = inner + first @ second.conj().T * sums
    return psd_factor(symmetric((form.C @ inner @ form.C.conj().T).real))


class Reference(ABC):
    """`shaped` is in modal coordinates. `values` is its response at `omega`, good to `error`."""

    error = 0.0

    def __init__(self, structure: Structure, band: Band | None) -> None:
        self._structure, self.band = structure, band

    def _take(self, shaped: Shaped) -> None:
        self.shaped, self.response = shaped, Response(shaped.small)
        self.omega = self.response.grid(self.band)
        self.values = self.response(self.omega)
        self._known = KnownResponse(self.response, self.omega, self.values)

    @abstractmethod
    def refine(self, target: float, count: int) -> bool:
        """Become fit to measure `target` for a result of `count` coordinates. True if it grew."""

    def quadrature_points(self) -> Array:
        """Frequencies that follow the flanks of each resonance too, so that sums are integrals."""
        poles = pole_break_points(self.response.sensed)
        sharp = poles[np.abs(poles.real) < 0.2 * poles.imag]
        offsets = np.outer(np.abs(sharp.real), _FLANK)
        near = offsets < 0.1 * sharp.imag[:, None]
        flanks = np.concatenate([(sharp.imag[:, None] + side * offsets)[near] for side in (-1, 1)])
        return np.union1d(self.omega, flanks[(flanks > self.omega[0]) & (flanks < self.omega[-1])])

    def errors(self, small: Structure) -> tuple[Array, Array]:
        """Frequencies that resolve the error of a structure, and the error there."""
        return self._known.errors(response := Response(small), response.grid(self.band))

    def peak_error(self, small: Structure) -> float:
        """The peak of that."""
        response = Response(small)
        return float(self._known.error_peaks(response, response.grid(self.band))[1][0])


class Sampled(Reference):
    """The projection on samples of the response; the structure itself, if that is small."""

    def __init__(self, structure: Structure, band: Band | None, progress: bool | None) -> None:
        super().__init__(structure, band)
        self._surrogate = None
        if 2 * structure.n <= limits.QUICKLY_SPLIT:
            self._take(in_modal_coordinates(structure))
            return
        self._surrogate = Surrogate(structure.first_order(), band, progress)
        self._values, self._kept = np.zeros(0), np.zeros((structure.n, 0))
        if structure.is_symmetric(NEARLY_SYMMETRIC) and not is_definite(symmetric(structure.K)):
            modes = NormalModes(structure.K, structure.M)
            self._values, self._kept = modes.lowest(modes.not_oscillating())
        self._project(self._surrogate)

    def _project(self, surrogate: Surrogate) -> None:
        structure, kept = self._structure, self._kept
        basis, self.error = surrogate.shapes(structure.n), surrogate.error
        if kept.size:
            flexible = basis - kept @ ((structure.M @ kept).T @ basis)
            basis = np.hstack([kept, independent_columns(flexible, 1e-6)])
        rigid = np.eye(basis.shape[1], kept.shape[1])[:, self._values == 0]
        self._take(in_modal_coordinates(structure.project(basis, rigid)).within(basis))

    def refine(self, target: float, count: int) -> bool:
        """Take more samples, if they are needed."""
        if grew := bool(self._surrogate and self._surrogate.refine(target / FINER, 3 * count)):
            assert self._surrogate
            self._project(self._surrogate)
        return grew


class OfModes(Reference):
    """Many modes and the static shapes, with a damping ratio as a function of the frequency."""

    def __init__(
        self, structure: Structure, band: Band | None, modes: NormalModes, ratio: Callable
    ) -> None:
        super().__init__(structure, band)
        self._modes, self._ratio, self._count = modes, ratio, 0
        self.refine(np.inf, 0)

    def refine(self, target: float, count: int) -> bool:
        """Take more modes, if the result has come near their number."""
        count = max(_MORE_MODES * count, count + _SPARE_MODES) + self._modes.not_oscillating()
        if self.band and self.band[1] < np.inf:
            count = max(count, self._modes.count_below((_ABOVE_BAND * self.band[1]) ** 2))
        if count <= self._count:
            return False
        self._count = max(count, self._count * 3 // 2)
        self.undamped = shaped = with_static_shapes(self._structure, self._modes, self._count)
        assert shaped.values is not None
        self._take(with_modal_damping(shaped, self._ratio(np.sqrt(np.abs(shaped.values)))))
        return True


@dataclass(frozen=True, eq=False)
class StructuralError(Picklable):
    """The peak error of a result, found on demand. It is at least one that has been `seen`.

    The model has the `ratios` that the result has at its `frequencies`, if there are any.
    """

    structure: Structure
    small: Structure
    band: Band | None
    frequencies: Array | None
    ratios: Array | None
    seen: float = 0.0

    def reference(
        self, modes: NormalModes | None = None, progress: bool | None = None
    ) -> Reference:
        """What to measure against."""
        given, frequencies, ratios = self.structure, self.frequencies, self.ratios
        if frequencies is None or ratios is None:
            return Sampled(given, self.band, progress)
        modes = modes or NormalModes(given.K, given.M)
        return OfModes(given, self.band, modes, lambda w: np.interp(w, frequencies, ratios))

    def __call__(self, reference: Reference | None = None) -> float:
        """Measure it."""
        with one_thread_pool():
            reference = reference or self.reference()
            reference.refine(np.inf, self.small.n)
            while reference.refine(error := reference.peak_error(self.small), self.small.n):
                pass
        return max(error, self.seen)
