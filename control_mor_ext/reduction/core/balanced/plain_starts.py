"""Stable plain models near some samples, or near a larger plain model, to optimise from."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from ....numerics.linalg.matrices import Array, gains
from ....numerics.optimisation.loewner import Loewner
from ....realization.base.form import Realization
from ....realization.frequency.evaluation import response
from ....realization.poles.stability import surely_stable
from ....realization.standard.modal_split import Probes, split_modes
from ....realization.transform.discretisation import from_bilinear
from .plain_truncation import PlainTruncation


class Truncations:
    """The balanced truncation and the singular perturbation of a plain system's stable part."""

    def __init__(self, system: Realization, keep_d: bool) -> None:
        self.system = split_modes(system, "hinf_reduce").stable.replace(D=system.D)
        modes = replace(split_modes(self.system, "hinf_reduce"), probes=Probes(np.zeros(0)))
        methods = ("truncate",) if keep_d else ("truncate", "matchdc")
        self.reducers = [PlainTruncation(self.system, modes, method) for method in methods]

    def at(self, order: int) -> list[Realization]:
        """Their stable results with at most so many states."""
        found = []
        for reducer in self.reducers:
            with suppress(np.linalg.LinAlgError):
                found.append(reducer.reduce(min(order, reducer.highest)).system)
        return list(filter(surely_stable, found))


class Interpolants:
    """Loewner's interpolants of samples. With `keep_d` they have the feedthrough of `like`."""

    def __init__(self, omega: Array, values: Array, like: Realization, keep_d: bool) -> None:
        self._omega, self._values, self._like, self._keep_d = omega, values, like, keep_d
        usable = (omega > 0) & (omega < 0.999 * like.nyquist)
        warped = np.tan(omega * like.period / 2) if like.discrete else omega
        self._loewner = Loewner(warped[usable], values[usable] - like.D * keep_d)
        self.rank, self._of_size = self._loewner.rank, cache(self._truncations)

    def for_order(self, order: int) -> list[tuple[float, Truncations]]:
        """Those of a few sizes, each with how far it misses the samples."""
        modest = min(self.rank, max(len(self._omega) * min(self._like.D.shape) // 2, order))
        sizes = {min(size, modest) for size in (order, 2 * order + 2, 4 * order + 8, modest)}
        return [self._of_size(size) for size in sorted(sizes)]

    def _truncations(self, size: int) -> tuple[float, Truncations]:
        like = self._like
        system = Realization.of(*self._loewner.system(size, like.discrete or not self._keep_d))
        system = from_bilinear(system, like.dt)
        found = Truncations(system.replace(D=like.D) if self._keep_d else system, self._keep_d)
        return float(gains(self._values - response(found.system, self._omega)).max()), found
