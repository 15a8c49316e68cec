"""A dense model of modest size that stands in for a large one, built from adaptive samples."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from ... import limits
from ...errors import ReductionError, UnsupportedError
from ...numerics.equations.balancing import balance_stable, tail_bounds
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.spectrum import distance_past_boundary, schur_eigenvalues
from ..base.form import Band, Realization
from ..base.wiring import add
from ..frequency.sweeps import sweep
from ..hidden.minimal import minimal, without_hidden_chains
from ..poles.stability import boundary_frequencies, surely_stable, unstable_roots
from ..rational.approximation import absorbed
from ..standard.modal_split import in_schur_form, separate, split_modes
from ..standard.scaling import well_scaled
from ..standard.simplify import simplified
from .integrating import integrating
from .sample_points import PoleAtZeroError, Sampling, pole_error
from .subspace import Subspace

_MOST_CHECKED = 6


class PlainParts:
    """Both are in real Schur form, and the `stable` one has the feedthrough."""

    def __init__(self, system: Realization) -> None:
        self._system, whole = system, in_schur_form(well_scaled(system))
        beyond = distance_past_boundary(schur_eigenvalues(whole.A), system.discrete) >= 0
        self.unstable, stable = separate(whole, beyond)
        self.stable = stable.replace(D=system.D)

    def compressed(self, error: float, states: int) -> tuple[Realization, float]:
        """The stable part, with `states` states or enough for an `error`; and the bound on that."""
        part = self.stable
        if part.n <= states:
            return (part if self.unstable.n else self._system), 0.0
        balancing = balance_stable(part.A, part.B, part.C, part.discrete)[0]
        bounds = tail_bounds(balancing.hsv)
        order = min(max(int((bounds > error).sum()), states), balancing.rank)
        return part.project(*balancing.bases(order), biorthogonal=True), float(bounds[order])

    def unstable_besides(self, known: Realization) -> Realization:
        """The unstable part without the poles that another system has."""
        part = self.unstable
        values = schur_eigenvalues(part.A)
        distances = np.abs(values[:, None] - np.linalg.eigvals(known.A)).min(axis=1, initial=np.inf)
        new = distances > np.sort(np.append(-1, distances))[known.n]
        return separate(part, new)[0]


class Surrogate:
    """A dense `system` that, with the plain modes `kept`, stands in for a model.

    `kept` are the integrators and unstable modes of a large model without delays. `small` is the
    dense form of a model that is cheap to test; if it is cheap to sweep too, `system` is `exact`.
    """

    def __init__(
        self,
        system: Realization,
        band: Band | None,
        progress: bool | None,
        tol: float | None = None,
    ) -> None:
        self.band, self.error, self._progress = band, 0.0, progress
        self.kept = self._slow = Realization.gain(0 * system.D).replace(dt=system.dt)
        self.small, (low, high) = small_form(system), band or (0, np.inf)
        self.exact = self.small is not None and _is_cheap(self.small)
        if self.small is not None:
            self.system = self.small
            for omega in boundary_frequencies(self.small):
                if low <= omega <= high:
                    raise pole_error(omega)
        if self.exact:
            return
        self._unstable: Realization | None = None
        self._states = 0
        self._sampling = self._started(Subspace(system))
        self._sampling.refine(np.inf if tol is None else tol / 30)
        self._settle()

    def _started(self, space: Subspace) -> Sampling:
        self._space = space
        if space.pairs and not space.full.k and not _is_damped(space.full, space.pairs[1]):
            raise ReductionError(
                "the structure has no damping, so its peak error has no meaning; use "
                "structure_reduce, which can add a damping ratio, or balred or modal_reduce"
            )
        try:
            return Sampling(space, self.band, self._progress)
        except PoleAtZeroError:
            if (split := integrating(space.full, space.pairs)) is None:
                space = self._space = space.without_pairs()
                if (split := integrating(space.full, None)) is None:
                    raise
        modes = split_modes(split.modes, "splitting off the integrators")
        self.kept, self._slow = modes.kept, modes.stable
        space.full = split.rest
        space.avoid(split.basis)
        return Sampling(space, self.band, self._progress, clear_of_zero=True)

    @property
    def whole(self) -> Realization:
        """The surrogate for the whole model."""
        return add(self.kept, self.system) if self.kept.n else self.system

    @cached_property
    def sweep(self) -> tuple[Array, Array]:
        """A grid that resolves the response over the band, and the response on it."""
        return sweep(self.system, self.band)

    def refine(self, target: float, states: int = 0) -> bool:
        """Sample until the error is below `target` with `states` states. True if that took any."""
        if self.exact:
            return False
        self._states = max(self._states, states)
        sampled = self._sampling.refine(target, states)
        if changed := sampled or self.system.n < min(
            states, self._sampling.projection.system.n - 2 * self.kept.n
        ):
            self._settle()
        return changed

    def _settle(self) -> None:
        sampling = self._sampling
        self.system, self.error = sampling.projection.system, sampling.error
        if (
            self.band is None
            and not (self.system.k or self.system.fractional)
            and self.system.E is None
        ):
            self._settle_plain()
        self.error += sampling.flaw
        self.system = add(self.system, self._slow) if self._slow.n else self.system
        self.__dict__.pop("sweep", None)

    def _settle_plain(self) -> None:
        """Mend spurious unstable poles, set the true ones aside, and drop the needless states."""
        sampling = self._sampling
        parts, moved = _parts_of(sampling)
        if self._unstable is None:
            if parts.unstable.n:
                sampling.pin(np.linalg.eigvals(parts.unstable.A))
                parts, moved = _parts_of(sampling)
            self._unstable = parts.unstable
            self.kept = add(self.kept, parts.unstable) if parts.unstable.n else self.kept
        self.system, dropped = parts.compressed(
            sampling.error / 10, max(self._states, limits.SMALL)
        )
        self.error = sampling.error + moved + dropped
        if parts.unstable.n > self._unstable.n:  # these are too faint to have shown at first
            self.system = add(self.system, parts.unstable_besides(self._unstable))

    def with_modes(self, poles: Array) -> Realization:
        """The stable part of a plain projection that has taken in the modes near some poles."""
        if len(poles):
            self._sampling.pin(poles)
        if self._sampling.projection.system.E is not None:
            raise ReductionError(
                "the modes of a large model need an E that is invertible, or of index one; use "
                "interp_reduce"
            )
        stable = _parts_of(self._sampling)[0].stable
        return add(stable, self._slow) if self._slow.n else stable

    def shapes(self, count: int) -> Array:
        """A basis of what the samples have shown of the positions, which are the first states."""
        return self._space.shapes(count)

    def has_unstable_root(self) -> bool:
        """Whether an unstable root of `system` is one of the model too."""
        if self.small is not None or self.band or surely_stable(self.system):
            return False
        with suppress(UnsupportedError):
            return any(map(self._sampling.confirms, unstable_roots(self.system)[:_MOST_CHECKED]))
        return False


def _parts_of(sampling: Sampling) -> tuple[PlainParts, float]:
    system, moved = sampling.without_spurious_poles()
    return PlainParts(system), moved


def _is_cheap(small: Realization) -> bool:
    largest = np.bincount(small.blocks.labels[: small.n]).max(initial=0)
    return largest <= limits.TINY or small.k <= small.n / 4


def _is_damped(system: Realization, velocities: Array) -> bool:
    return bool(
        system.n > 2 * len(velocities) or system.A[velocities][:, velocities].count_nonzero()
    )


def small_form(system: Realization) -> Realization | None:
    """The simplified model, if testing it is cheap."""
    if system.n > limits.QUICKLY_SPLIT:
        return None
    try:
        simple, polynomial_part = simplified(system, "interp_reduce")
    except UnsupportedError:
        return None
    if polynomial_part or not (simple.n <= limits.SMALL or _is_cheap(simple)):
        return None
    return _without_hidden_boundary(simple) if boundary_frequencies(simple).size else simple


def _without_hidden_boundary(simple: Realization) -> Realization:
    """A mode on the boundary stands in the way only if it is not hidden."""
    small = simplified(minimal(without_hidden_chains(simple)), "interp_reduce")[0]
    # An undamped mode that only a delay cancels can go once the delays are states.
    absorbable = small.discrete and small.k and small.delays.sum() <= limits.SMALL
    if absorbable and boundary_frequencies(small).any():
        plain = simplified(minimal(absorbed(small)), "interp_reduce")[0]
        return small if boundary_frequencies(plain).any() else plain
    return small
