"""Reduction from frequency samples, by balancing sampled Gramians: after Wang et al. (2011)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..analysis.surrogate import Surrogate
from ..errors import warn
from ..models import checks
from ..models.connect import add
from ..models.evaluation import dc_gain, response
from ..models.forms import with_fewest_channels
from ..models.realization import Realization
from ..models.stability import known_stability, surely_stable
from ..models.sweeps import peak_error
from ..numerics.balancing import tail_bounds
from ..numerics.matrices import EPS, Array, compact_factor, gains
from .core import Reduced, Reducer, run
from .info import ReductionInfo
from .modal import split_modes
from .truncation import Adapted, inside_dead_time, with_dc_gain

_SPLIT_STATES = 400
_REWEIGHTINGS = 4


def interp_reduce(
    sys: Any,
    orders: Any = None,
    *,
    band: Any = None,
    progress: bool | None = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Any:
    """Reduce any model, dense or sparse, from samples of its resolvent.

    The sample frequencies are chosen adaptively, at one LU factorisation each. The result has the
    same delays or fractional order. There is no bound; `info.estimate` is the measured peak error.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    orders : int or list of int, optional
        The order of the result, or several orders.
    band : (float, float), optional
        The frequencies in rad/s that matter. The result may be poor outside them.
    progress : bool, optional
        Whether to show a progress bar. By default, for long runs on a terminal or in a notebook.
    tol : float, optional
        Instead of `orders`: use the smallest order whose estimated error is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`.

    Returns
    -------
    reduced : system or list of systems
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ReductionError
        If a pole that cannot be split off lies on the frequency axis within `band`.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, or no stable result was found.

    Examples
    --------
    >>> Gr, info = mor.interp_reduce(mor.examples.plate(30), 8, return_info=True)
    >>> info.stable, info.estimate < 1e-5, Gr.tau
    (True, True, array([1.]))
    """

    def prepare(core: Realization) -> Reducer:
        return interpolation(core, "truncate", checks.band(band, core.nyquist), progress)

    return run(sys, lambda real: inside_dead_time(real, prepare), orders, tol, return_info)


def interpolation(
    real: Realization, method: str, band: checks.Band | None = None, progress: bool | None = None
) -> Reducer:
    """The reducer. Modes of a small delay-free model that are not stable are kept exactly."""
    if band is None and real.k == 0 and real.power == 1 and real.n <= _SPLIT_STATES:
        modes = split_modes(real, "interp_reduce")
        if (kept := add(modes.unstable, modes.fixed)).n:
            inner = _Interpolation(modes.stable, method, band, progress)
            return Adapted(inner, partial(_beside, kept), more=kept.n)
    return _Interpolation(real, method, band, progress)


def _beside(kept: Realization, result: Reduced) -> Reduced:
    both = add(kept, result.real)
    return replace(result, real=both, facts=result.facts | {"stable": surely_stable(both)})


@dataclass(frozen=True)
class _Samples:
    """Both resolvents of the surrogate on its grid, and the quadrature weights of the Gramians."""

    real: Realization
    omega: Array
    values: Array
    right: Array
    left: Array
    weights: Array

    @classmethod
    def of(cls, surrogate: Surrogate) -> "_Samples":
        real, (omega, values) = surrogate.real, surrogate.sweep
        right, left = (response(system.state_outputs(), omega) for system in (real, real.dual()))
        position = omega * real.period if real.discrete else omega**real.power
        edges = np.concatenate([position[:1], (position[1:] + position[:-1]) / 2, position[-1:]])
        return cls(real, omega, values, right, left, np.diff(edges) / np.pi)

    def bases(self, emphasis: Array | float = 1.0) -> tuple[Array, Array, Array]:
        """W, the singular values and V of the Gramians with their weights times `emphasis`."""
        roots = np.sqrt(self.weights * emphasis)[:, None, None]
        S, R = (compact_factor(_real_rows(roots * M).T) for M in (self.right, self.left))
        left, values, right = np.linalg.svd(R.T @ self.real.mass @ S, full_matrices=False)
        return R @ left, values, S @ right.T


def _real_rows(samples: Array) -> Array:
    """The real and imaginary part of each column of each sample, as rows."""
    rows = samples.mT.reshape(len(samples) * samples.shape[2], samples.shape[1])
    return np.vstack([rows.real, rows.imag])


def _standard_form(small: Realization) -> Realization:
    """Remove E where it is invertible. Its SVD does that accurately however it is conditioned."""
    left, values, right = np.linalg.svd(small.mass)
    singular = values <= 10 * EPS * values.max(initial=0)
    weights = np.where(singular, 1, values) ** -0.5
    small = with_fewest_channels(small.project(left * weights, right.T * weights, True))
    return small.but(E=np.diag(1.0 * ~singular)) if singular.any() else small


def _mirrored(small: Realization) -> Array:
    """A with its eigenvalues reflected into the stable region."""
    values, vectors = np.linalg.eig(small.A)
    sizes, angles = np.abs(values), np.angle(values)
    if small.discrete:
        moved = np.where(sizes > 1, values / np.maximum(sizes, 1) ** 2, values)
    else:
        edge = small.power * np.pi / 2
        turned = np.where(
            angles == 0,
            np.pi,
            np.sign(angles) * np.minimum(2 * edge - np.abs(angles), (np.pi + edge) / 2),
        )
        moved = np.where(np.abs(angles) < edge, sizes * np.exp(1j * turned), values)
    return small.A + (vectors * (moved - values) @ np.linalg.pinv(vectors)).real


class _Interpolation(Reducer):
    name = "interpolation with sampled Gramians"

    def __init__(
        self, real: Realization, method: str, band: checks.Band | None, progress: bool | None
    ) -> None:
        self._full, self._surrogate = real, Surrogate(real, band, progress)
        self._dc = dc_gain(real) if method == "matchdc" else None
        self._resample()

    def _resample(self) -> None:
        self._samples = samples = _Samples.of(self._surrogate)
        self.hsv = samples.bases()[1]
        self._scale = self._error_scale(gains(samples.values))
        values = samples.bases(self._first_emphasis())[1]
        self.highest = int((values > 1e-15 * values.max(initial=0)).sum())

    def _error_scale(self, gain: Array) -> Array:
        """What errors are compared with. Over a band, small gains count too."""
        top = gain.max() or 1.0
        return np.maximum(gain, 1e-6 * top) if self._surrogate.band else np.full(len(gain), top)

    def _first_emphasis(self) -> Array:
        return 1 / self._scale

    def expect(self, order: int) -> None:
        """Sample until the surrogate is comfortably larger than the result."""
        if self._surrogate.refine(np.inf, order + order // 2):
            self._resample()

    def first_guess(self, tol: float) -> int:
        """The order at which the discarded values come to about `tol`."""
        if self._surrogate.refine(tol / 30):
            self._resample()
        return int(np.count_nonzero(tail_bounds(self._samples.bases()[1]) > 3 * tol))

    def reduce(self, order: int) -> Reduced:
        """The best candidate, measured against a surrogate that is much more accurate."""
        result = self._best(order)
        if self._surrogate.refine(result.error / 30):
            self._resample()
            result = self._best(min(order, self.highest))
        error = result.error + self._surrogate.error
        return replace(result, error=error, facts=result.facts | {"estimate": error})

    def _best(self, order: int) -> Reduced:
        """The most accurate projection; a stable one, if the model may be stable."""
        ranked = self._ranked(self._two_sided(order))
        best = ranked[0]
        if not surely_stable(best) and self.model_is_stable() is not False:
            best = next(self._repairs(order, ranked), best)
        known = self._surrogate
        error = peak_error(known.real, best, known.band, known.sweep)
        return Reduced(best, error, {"stable": surely_stable(best)})

    def _repairs(self, order: int, tried: list[Realization]) -> Iterator[Realization]:
        """Stable results from other weights, mirrored poles, one-sided bases or lower orders."""
        for lower in range(order, max(order - 4, -1), -1):
            others = tried if lower == order else self._two_sided(lower)
            others = [*others, *map(self._refitted, others[:2]), *self._one_sided(lower)]
            yield from filter(surely_stable, self._ranked(others))

    def _ranked(self, candidates: list[Realization]) -> list[Realization]:
        def badness(candidate: Realization) -> float:
            errors = self._errors(candidate)
            return float(errors.max() * (errors / self._scale).max())

        return sorted(candidates, key=badness)

    def _errors(self, candidate: Realization) -> Array:
        with np.errstate(invalid="ignore"):
            return gains(self._samples.values - response(candidate, self._samples.omega))

    def _two_sided(self, order: int) -> list[Realization]:
        """Balanced projections, each with more weight where the one before it was worst."""
        emphasis = self._first_emphasis()
        candidates = (
            [self._project(*self._samples.bases()[::2], order)] if self._surrogate.band else []
        )
        for _ in range(_REWEIGHTINGS):
            candidates.append(self._project(*self._samples.bases(emphasis)[::2], order))
            errors = np.nan_to_num(self._errors(candidates[-1]) / self._scale, posinf=0)
            emphasis = emphasis * (0.1 + errors / (errors.max() or 1))
        return candidates

    def _one_sided(self, order: int) -> list[Realization]:
        """Galerkin projections, which keep a dissipative model stable."""
        W, _, V = self._samples.bases(self._first_emphasis())
        return [self._project(basis, basis, order) for basis in (V, W)]

    def _project(self, W: Array, V: Array, order: int) -> Realization:
        W, V = (np.linalg.qr(basis[:, :order])[0] for basis in (W, V))
        return self._finished(_standard_form(self._samples.real.project(W, V)))

    def _finished(self, small: Realization) -> Realization:
        return small if self._dc is None else with_dc_gain(Reduced(small, 0.0), self._dc).real

    def _refitted(self, small: Realization) -> Realization:
        """Mirror the unstable eigenvalues of A, and fit C again to make up for it."""
        if small.E is not None:
            return small
        samples, small = self._samples, small.but(A=_mirrored(small))
        weights = 1 / self._scale[:, None, None]
        states = response(small.state_outputs(), samples.omega) * weights
        missing = (samples.values - response(small, samples.omega)) * weights
        rows, target = _real_rows(states), _real_rows(missing)
        sizes = np.linalg.norm(rows, axis=0)
        if not (np.isfinite(sizes).all() and sizes.all()):
            return small
        return self._finished(
            small.but(C=small.C + np.linalg.lstsq(rows / sizes, target)[0].T / sizes)
        )

    def model_is_stable(self) -> bool | None:
        """A test of the model if it is small. A projection says nothing about a large one."""
        if self._surrogate.exact:
            return known_stability(self._surrogate.real)
        return None

    def review(self, info: ReductionInfo) -> None:
        """Also warn if instability was lost, which a small error on the axis does not rule out."""
        if info.stable and self.model_is_stable() is False:
            warn(
                f"the model is unstable, but its reduction to order {info.order} is stable: it "
                "matches the frequency response only; raise the order, or use coprime_balred"
            )
        super().review(info)
