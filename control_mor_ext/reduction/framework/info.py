"""What a reduction reports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, cast

import numpy as np

from ... import limits
from ...analysis.delay_range import DelayRange
from ...analysis.error_bound import ErrorProof
from ...analysis.frequency.misfit import InClosedLoop, Weighting
from ...analysis.gap import Gap
from ...errors import StructureError
from ...models.support.display import as_html, as_text
from ...numerics.linalg.matrices import Array
from ...pickling import Picklable

BOUND_MEANINGS = {
    "peak": "on the peak error",
    "dc": "on the error at zero frequency only",
    "coprime": "on the peak error of the coprime factors",
    "weighted": "on the weighted peak error",
    "relative": "on the peak of inv(G) (G - Gr)",
    "loop": "on the peak change of the closed loop",
}


class _OnDemand:
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, info: object, owner: type | None = None) -> Any:
        if info is None:
            return None  # the field's default
        if callable(value := vars(info).get(self._name)):
            value = vars(info)[self._name] = value()
        return value

    def __set__(self, info: object, value: object) -> None:
        vars(info)[self._name] = None if value is self else value


class _Proven(_OnDemand):
    """A field that a pending proof sets, when any such field is first read."""

    def __get__(self, info: Any, owner: type | None = None) -> Any:
        if info is not None and (proof := vars(info).get("_proof")):
            vars(info).update(_proven(proof), _proof=None)
        return super().__get__(info, owner)


def _proven(proof: ErrorProof) -> dict[str, Any]:
    try:
        bound = proof.peak().upper
    except (ValueError, StructureError) as error:
        return {"_why_no_bound": str(error)}
    weighting, kind = proof.weighting, "peak"
    if weighting:
        kind = "relative" if weighting.relative and len(weighting.systems) == 1 else "weighted"
        kind = "loop" if isinstance(weighting, InClosedLoop) else kind
    own = "own" if proof.full.tau.size or proof.small.tau.size else None
    return {
        "bound": bound,
        "bound_on": kind,
        "bound_for": proof.ranges.pairs if proof.ranges else own,
    }


@dataclass(frozen=True, eq=False, repr=False)
class ReductionInfo(Picklable):
    """The account of one reduction, returned with ``return_info=True``.

    Attributes
    ----------
    method : str
        What really ran.
    order : int
        The number of states reached.
    hsv : ndarray or None
        The (generalised) Hankel singular values; inf for modes that must be kept.
    bound : float or None
        A proven bound on an error, widened for rounding. Where the method has none of its own, it
        is that of `error_bound`, proven when it is first read. Large sparse models have none.
    bound_on : {'peak', 'dc', 'coprime', 'weighted', 'relative', 'loop'} or None
        Which error: the largest singular value of G - Gr over all frequencies, the same at zero
        frequency, the peak error of the stacked coprime factors, the peak error with weights or
        in a band, the peak of inv(G) (G - Gr), or the peak change of a controller's closed loop.
    bound_for : 'all', 'own', ranges or None
        The delays for which the bound holds: all, the model's own, or those of `tau_range`. None
        without delays.
    error : float
        The measured peak of G - Gr at the model's own delays: weighted, relative, in the band or in
        closed loop, if that was asked for. Most methods measure it when it is first read. With
        `tau_range` it is the worst there. For a structure without damping, it is
        the largest of `frequency_errors` in the band.
    frequency_errors : ndarray or None
        For a structure without damping: the relative error of each natural frequency.
    lower_bound : float or None
        A peak error that no model of this order can beat, where one is proven. It holds among the
        models that keep the same dead time, and the same modes that are not stable.
    left, right : ndarray or None
        For a projection of a state-space model: the reduced state is ``left @ x``, and the full
        state is about ``right @ x_reduced``. From `structure_reduce`, x holds the coordinates q,
        so the columns of `right` are the shapes.
    parameters : dict or None
        From `process_reduce`: 'gain', 'dead_time', 'time_constants', 'damping' and 'integrating';
        for a record also 'offset', 'input_offset', 'initial_state' and 'held'. For a matrix of
        processes each is an array, with a row for each output. From `fit`: any 'dead_time'.
    estimate : float or None
        A measured or estimated peak error. It is no guarantee.
    stable : bool
        Whether the result is stable; from `controller_reduce`, whether the loop is.
    cost : float or None
        The squared output error J that `h2_reduce` minimised, or that within a horizon. For a fit
        to data, the rms misfit.
    epsilon : float or None
        The parameter that `lowfreq_balred` used.
    bound_at : callable or None
        From `krylov_reduce`: a bound on the error as a function of frequency in rad/s.
    factors : tuple or None
        From `coprime_balred`: the stacked right factors [N; M] of the full and the reduced model.
    gap : float or None
        From a reduction of coprime factors: the `nu_gap` between the model and the result.

    Examples
    --------
    >>> Gr, info = mor.balred(ct.ss([[1, -2], [3, -4]], [5, 7], [6, 8], 0), 1, return_info=True)
    >>> print(info)
    <ReductionInfo>
    method: balanced truncation
    order: 1
    bound: 1.146 (on the peak error)
    stable: yes
    hsv: 24.43 | 0.5731
    """

    method: str
    order: int
    hsv: Array | None = field(default=None, repr=False)
    bound: float | None = cast(None, _Proven())
    bound_on: str | None = cast(None, _Proven())
    estimate: float | None = None
    stable: bool = False
    cost: float | None = cast(None, _OnDemand())
    epsilon: float | None = None
    bound_at: Callable[[Any], Any] | None = field(default=None, repr=False)
    factors: tuple[Any, Any] | None = field(default=None, repr=False)
    error: float | None = field(default=cast(None, _OnDemand()), repr=False)
    lower_bound: float | None = field(default=cast(None, _OnDemand()), repr=False)
    parameters: dict[str, Any] | None = None
    _weighting: Weighting | None = field(default=None, repr=False)
    left: Array | None = field(default=None, repr=False)
    right: Array | None = field(default=None, repr=False)
    _why_no_bound: str | None = field(default=None, repr=False)
    frequency_errors: Array | None = field(default=None, repr=False)
    bound_for: Any = field(default=_Proven(), repr=False)
    gap: float | None = field(default=cast(None, _OnDemand()), repr=False)
    _proof: ErrorProof | None = field(default=None, repr=False)
    _ranges: DelayRange | None = field(default=None, repr=False)

    def _is_slow(self, name: str) -> bool:
        """Whether a field is still to be found, for a model so large that showing it should not."""
        pending = self._proof if name.startswith("bound") else vars(self).get(name)
        return isinstance(pending, ErrorProof | Gap) and pending.full.n > limits.SMALL

    def _bound_in_words(self) -> str:
        if self._is_slow("bound"):
            return "proven when info.bound is read"
        if self.bound is None:
            return f"none, because {self._why_no_bound}" if self._why_no_bound else "none"
        meaning, bands = BOUND_MEANINGS[self.bound_on or "peak"], self._weighting or Weighting()
        if self.bound_on in ("weighted", "relative") and bands.band:
            meaning = meaning if bands.systems else BOUND_MEANINGS["peak"]
            meaning += str(Weighting(band=bands.band, gaps=bands.gaps))
        known = {"all": ", for all delays", "own": ", for the model's own delays", "None": ""}
        delays = known.get(str(self.bound_for), f", for delays in {self.bound_for}")
        return f"{self.bound:.4g} ({meaning}{delays})"

    def _facts(self) -> dict[str, Any]:
        facts = {"method": self.method, "order": self.order, "bound": self._bound_in_words()}
        if not self._is_slow("gap") and self.gap is not None:
            facts["gap"] = f"{self.gap:.4g} (the nu-gap from the model)"
        if self.estimate is not None and self.estimate != vars(self).get("error"):
            facts["estimate"] = f"{self.estimate:.4g} (of the peak error; no guarantee)"
        if isinstance(error := vars(self).get("error"), float):  # printing measures nothing
            kind = "the measured peak"
            if self.frequency_errors is not None:
                kind = "relative, of the natural frequencies"
            facts["error"] = f"{error:.4g} ({kind}{self._weighting or ''})"
            if isinstance(least := vars(self).get("lower_bound"), float):
                facts["lower bound"] = f"{least:.4g} (for any model of this order)"
        facts["stable"] = "yes" if self.stable else "no"
        numbers = {"cost": self.cost, "epsilon": self.epsilon}
        facts |= {name: f"{value:.6g}" for name, value in numbers.items() if value is not None}
        for name, value in (self.parameters or {}).items():
            if value is not None and value is not False:
                facts[name] = "yes" if value is True else _brief(np.ravel(value)) or "none"
        if self.hsv is not None and len(self.hsv):
            kept, discarded = np.split(self.hsv, [self.order])
            facts["hsv"] = f"{_brief(kept)} | {_brief(discarded)}".strip()
        return facts

    def __repr__(self) -> str:
        shown = (one.name for one in fields(self) if one.repr and not self._is_slow(one.name))
        return f"ReductionInfo({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def __str__(self) -> str:
        return as_text("<ReductionInfo>", self._facts(), {})

    def _repr_html_(self) -> str:
        return as_html("ReductionInfo", self._facts(), {})


def _brief(values: Array) -> str:
    words = [f"{value:.4g}" for value in values]
    return " ".join(words if len(words) <= 5 else [*words[:2], "...", *words[-2:]])
