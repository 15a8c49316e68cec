"""Stable plain models near a larger plain model, to optimise from."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....realization.base.form import Realization
from ....realization.poles.stability import surely_stable
from ....realization.standard.modal_split import Probes, split_modes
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
