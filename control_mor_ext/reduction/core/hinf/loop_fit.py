"""A controller in its loop: testing it, making it stabilise, and keeping the loop close."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....analysis.error.misfit import InClosedLoop, Misfit
from ....numerics.linalg.matrices import Array, block_diagonal
from ....numerics.linalg.spectral.spectrum import distance_past_boundary
from ....numerics.optimisation.stabilise import stabilising_gain
from ....numerics.optimisation.structured_fit import LoopFit, StructuredFit
from ....realization.base.form import Realization
from ....realization.frequency.sweeps import pole_break_points
from ....realization.poles.search import sharp_roots
from ....realization.poles.stability import surely_stable
from ....realization.rational.approximation import rational
from ....realization.standard.scaling import well_scaled
from ....realization.transform.arithmetic import loop, times
from .peak_fit import PeakFit

# A search for stability stops at this fraction of the margin that the full loop has.
_MARGIN = 0.05


def enns_weights(plant: Realization, controller: Realization) -> InClosedLoop:
    """G / (1 + G K) and 1 / (1 + G K), for negative feedback."""
    one = Realization.gain(np.eye(len(plant.D)))
    return InClosedLoop(loop(plant, controller, -1), loop(one, times(plant, controller), -1))


class LoopMisfit(Misfit):
    """The change of a loop with negative feedback, when a small controller replaces `system`."""

    def __init__(self, system: Realization, plant: Realization, weighting: InClosedLoop) -> None:
        super().__init__(system, weighting)
        self._plant = plant

    def stabilises(self, small: Realization) -> bool:
        """Whether the loop with it is well posed and stable."""
        try:
            return surely_stable(loop(self._plant, small, -1))
        except ValueError:
            return False

    def break_points_of(self, small: Realization) -> Array:
        """The poles of the changed loop."""
        with suppress(ValueError):
            closed = loop(self._plant, small, -1)
            return np.append(pole_break_points(closed), sharp_roots(closed))
        return super().break_points_of(small)

    def peaks(self, small: Realization) -> tuple[Array, Array]:
        """As for any error, but infinite if the loop is not stable."""
        omega, heights = super().peaks(small)
        return omega, heights if self.stabilises(small) else np.full(len(heights), np.inf)

    def stabilised(self, small: Realization) -> Realization:
        """A plain controller near another, with the loop's poles moved towards stability."""
        if small.k or small.fractional or small.E is not None:
            return small
        plant, small, n = self._plain_plant, well_scaled(small), small.n
        # The controller's states are the plant's too, and its matrices one static gain.
        A, B = block_diagonal([plant.A, np.zeros((n, n))]), block_diagonal([-plant.B, np.eye(n)])
        C, D = block_diagonal([plant.C, np.eye(n)]), block_diagonal([-plant.D, np.zeros((n, n))])
        P, (m, p) = np.block([[small.D, small.C], [small.B, small.A]]), small.D.shape
        free = np.ones(P.shape, bool)
        free[:m, :p] = self.has_feedthrough
        poles = np.linalg.eigvals(loop(plant, rational(self.system, None, None), -1).A)
        margin = _MARGIN * np.abs(distance_past_boundary(poles, plant.discrete)).min(initial=1.0)
        P = stabilising_gain((A, B, C, D), P, free, plant.discrete, margin)
        return small.with_dynamics(P[m:, p:], P[m:, :p], P[:m, p:], P[:m, :p])

    @property
    def has_feedthrough(self) -> bool:
        """Whether the full controller has one. If not, no result may."""
        return bool(self.system.D.any())

    @cached_property
    def _plain_plant(self) -> Realization:
        return well_scaled(rational(self._plant, None, None))


class LoopDescent(PeakFit):
    """A descent that keeps the loop stable. The controller itself may be unstable."""

    _target: LoopMisfit
    _guards_on_a_grid = True

    def _has_its_poles(self, small: Realization) -> bool:
        return self._target.stabilises(small)

    def _fit(self) -> StructuredFit:
        fit, n = super()._fit(), self._entries.system.n
        assert fit.samples.right is not None

        def is_near(P: Array) -> bool:
            return bool(np.abs(np.linalg.eigvals(P[:n, :n])).max(initial=0) <= self._fastest)

        return LoopFit(
            replace(fit.samples, right=None),
            fit.entries,
            None,
            fit.keeps_poles and is_near,
            fit.samples.right,
        )
