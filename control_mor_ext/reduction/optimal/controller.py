"""Controller reduction in closed loop: from Enns' weights (1984), by direct optimisation.

A start that does not stabilise the loop is first moved, by lowering the largest eigenvalue.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...analysis.frequency.frequency_scan import sweepable
from ...analysis.frequency.misfit import InClosedLoop, Misfit, Weighting
from ...errors import ReductionError, StructureError, warn
from ...models.input import checks
from ...models.input.checks import Orders, System
from ...models.input.convert import realize
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.spectrum import distance_past_boundary
from ...numerics.optimisation.abscissa import Abscissa, lowered, with_units
from ...numerics.optimisation.structured_fit import LoopFit, StructuredFit
from ...realization.base.dead_time import dead_time, delayed
from ...realization.base.derivatives import with_derivatives
from ...realization.base.form import Realization
from ...realization.base.wiring import add
from ...realization.frequency.sweeps import pole_break_points
from ...realization.poles.parts import has_pole_at_dc
from ...realization.poles.search import sharp_roots
from ...realization.poles.stability import stable, surely_stable
from ...realization.rational.approximation import rational
from ...realization.standard.modal_split import split_modes
from ...realization.standard.scaling import in_even_units
from ...realization.standard.simplify import simplified
from ...realization.transform.arithmetic import loop, times
from ..balanced.truncation import METHODS
from ..balanced.weighted_truncation import WeightedTruncation
from ..framework.info import ReductionInfo
from ..framework.reducer import Reduced, Reducer, inside_dead_time, reported_with
from ..framework.request import Result, reduction, run
from ..framework.weights import clear_of_zero, plain_weights
from ..sampled.interpolation import WeightedInterpolation
from .peak_fit import PeakFit, Rules
from .smallest_peak import NoModelError, Options, SmallestPeak

_STEPS = 400
# A search for stability stops at this fraction of the margin that the full loop has.
_MARGIN = 0.05
_MOST_RESCUES = 4
_QUICKER = 100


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
        plant, small, n = self._plain_plant, in_even_units(small), small.n
        abscissa = Abscissa.of([(plant.A, -plant.B, plant.C, -plant.D)], n, plant.discrete)
        P, units = with_units(np.block([[small.A, small.B], [small.C, small.D]]))
        units[n:, n:] *= self.has_feedthrough
        poles = np.linalg.eigvals(loop(plant, rational(self.system, None, None), -1).A)
        margin = _MARGIN * np.abs(distance_past_boundary(poles, plant.discrete)).min(initial=1.0)
        P = lowered(abscissa, P, units, -margin, _STEPS)[-1][1]
        return small.with_dynamics(P[:n, :n], P[:n, n:], P[n:, :n], P[n:, n:])

    @property
    def has_feedthrough(self) -> bool:
        """Whether the full controller has one. If not, no result may."""
        return bool(self.system.D.any())

    @cached_property
    def _plain_plant(self) -> Realization:
        return in_even_units(rational(self._plant, None, None))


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


@reduction
def controller_reduce(
    controller: System,
    orders: Orders = None,
    *,
    plant: System,
    sign: float = -1,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a controller so that its loop stays stable, and changes as little as possible.

    The peak change of ``T = feedback(plant * controller)`` is minimised, from truncations with
    Enns' closed-loop weights. `info.error` is that change, and `info.stable` is about the loop. The
    controller's integrators and unstable modes are kept, and a strictly proper one stays so.

    Parameters
    ----------
    controller : system
        From the plant's outputs to its inputs. It must stabilise the plant.
    orders : int or list of int, optional
        The order of the result, or several orders.
    plant : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    sign : {-1, 1}, optional
        As in `feedback`: -1 for ``u = -K y``, and 1 for ``u = K y``, as `control.hinfsyn` gives it.
    tol : float, optional
        Instead of `orders`: use the smallest order whose loop changes by at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`.

    Returns
    -------
    reduced : system or list of systems
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ValueError
        If the sizes or the timebases of the two do not fit.
    ReductionError
        If the controller does not stabilise the plant.

    Warns
    -----
    ReductionWarning
        If no stabilising controller of the order was found, the order had to be changed, or `tol`
        was not reached.

    Examples
    --------
    >>> G, K = mor.examples.four_disks()
    >>> Kr, info = mor.controller_reduce(K, 4, plant=G, return_info=True)
    >>> info.stable, info.error < 0.111
    (True, True)
    """
    if checks.number("sign", sign) not in (-1, 1):
        raise ValueError(f"sign must be -1 for negative feedback or 1 for positive, not {sign}")

    def prepare(system: Realization) -> Reducer:
        G, split = _checked_plant(plant, system, sign), dead_time(system)
        late = delayed(G, split.outputs, split.inputs)
        inner = inside_dead_time(system, lambda core: _InLoop(core, late))
        return reported_with(enns_weights(G, system), inner)

    return run(controller, prepare, orders, tol, return_info, projects=False)


def _checked_plant(plant: System, controller: Realization, sign: float) -> Realization:
    """The dense plant for negative feedback, or the surrogate for a large one."""
    try:
        system = realize(plant)
    except TypeError as error:
        raise TypeError(str(error).replace("sys", "plant", 1)) from None
    if (shape := system.D.shape) != controller.D.shape[::-1]:
        raise ValueError(
            f"the controller has the wrong size: a plant with {shape[0]} outputs and {shape[1]} "
            f"inputs needs one with {shape[0]} inputs and {shape[1]} outputs, not "
            f"{controller.D.shape[1]} and {len(controller.D)}; pass only the signals of the loop"
        )
    split = dead_time(system.with_one_order().replace(rate=0.0))
    system = split.around(sweepable(split.core).stored(sparse=False))
    system = system.with_outputs(-sign * np.eye(len(system.D)))
    if not stable(loop(system, controller, -1)):
        other = (
            f"; it does with sign={-sign:g}" * surely_stable(loop(system, controller, 1))
            if not (system.D @ controller.D).any()
            else ""
        )
        raise ReductionError(
            f"the controller does not stabilise the plant with sign={sign:g}, so there is no loop "
            f"to keep{other or '; check the design, or use balred to reduce it in open loop'}"
        )
    return system


class _InLoop(SmallestPeak):
    """The modes that are kept close their own loop round the plant, and the rest is fitted."""

    name = "minimisation of the closed-loop error"
    descent = LoopDescent
    target: LoopMisfit

    def __init__(self, system: Realization, plant: Realization) -> None:
        weights = enns_weights(plant, system)
        self._kept, self._system = _kept_and_rest(system)
        self.target = LoopMisfit(self._system, loop(plant, self._kept, -1), weights)
        self._truncations = _truncations(self._system, weights)
        keep_d = not self.target.has_feedthrough
        super().__init__(Rules(self._system, keep_d=keep_d), Options(weights, False, keep_d, None))
        self.lowest, self.highest = self._kept.n, self._kept.n + self._system.n
        self.hsv = np.append([np.inf] * self.lowest, np.asarray(self._truncations[0].hsv))

    def first_guess(self, tol: float) -> int:
        """The first order whose next weighted value is below `tol`."""
        return int((np.asarray(self.hsv) > tol).sum())

    def _projections(self, order: int) -> list[Realization]:
        found = [self._system] * (order == self._system.n)
        for truncation in self._truncations:
            with suppress(np.linalg.LinAlgError):
                small = truncation.projected(order)
                found.append(
                    small.replace(D=self._system.D + small.D)
                    if isinstance(truncation, WeightedTruncation)
                    else small
                )
        return found

    def _stabilising(self, order: int) -> list[Realization]:
        """The truncations that stabilise; without any, those that a search makes do so."""
        if found := list(filter(self.target.stabilises, tried := self._projections(order))):
            return found
        for starts in (tried[:_MOST_RESCUES], map(_quickened, tried[:1])):
            for small in starts:
                with suppress(np.linalg.LinAlgError, ValueError, StructureError):
                    found.append(self.target.stabilised(small))
            if found := list(filter(self.target.stabilises, found)):
                break
        return found

    def starts(self, order: int) -> list[Realization]:
        """Those of one order less count too: a truncation that splits a resonance is poor."""
        known = [best.system for lower, best in self._found.items() if lower < order][-1:]
        fewer = known or self.best_few(self._stabilising(order - 1) if order else [])[:1]
        return self.best_few(self._stabilising(order) + fewer)

    def reduce(self, order: int) -> Reduced:
        """The best stabilising controller; if there is none, Enns' truncation."""
        try:
            result = super().reduce(order - self.lowest)
        except NoModelError:
            truncation = self._projections(order - self.lowest)[0]
            result = Reduced(truncation, np.inf, self._truncations[0].name, measured=np.inf)
        whole = add(self._kept, result.system) if self._kept.n else result.system
        return replace(result, system=whole, stable=result.error < np.inf)

    def model_is_stable(self) -> bool:
        """The full loop is."""
        return True

    def review(self, info: ReductionInfo) -> None:
        """Warn of a loop that is not stable."""
        if not info.stable:
            warn(
                f"no stabilising controller of order {info.order} was found, so the loop with this "
                "one is not stable; raise the order"
            )


def _quickened(small: Realization) -> Realization:
    """A controller with the same DC gain and far less lag, which is what often costs stability."""
    if small.discrete:
        return small.replace(
            A=0 * small.A, B=np.linalg.lstsq(np.eye(small.n) - small.A, small.B)[0]
        )
    return small.replace(A=_QUICKER * small.A, B=_QUICKER * small.B)


def _kept_and_rest(system: Realization) -> tuple[Realization, Realization]:
    """Of a plain controller, the modes that are not stable are kept. The rest has D."""
    simple, polynomial_part = simplified(system, "controller_reduce")
    nothing = Realization.gain(0 * system.D).replace(dt=system.dt)
    if simple.k or simple.fractional:
        return with_derivatives(nothing, polynomial_part), simple
    modes = split_modes(system, "controller_reduce")
    return modes.kept.replace(D=0 * system.D), modes.stable.replace(D=modes.fixed.D)


def _truncations(
    system: Realization, weights: Weighting
) -> list[WeightedTruncation | WeightedInterpolation]:
    """By Enns' two weights, and by the one that guards stability, on either side."""
    sides = [
        Weighting(weights.output, weights.input),
        Weighting(weights.output),
        Weighting(None, weights.output),
    ]
    if (
        system.k
        or system.fractional
        or (plain := [plain_weights(side) for side in sides]).count(None)
    ):
        band = clear_of_zero(Weighting(), system).band if has_pole_at_dc(system) else None
        return [
            WeightedInterpolation(system, "truncate", band, replace(side, band=band))
            for side in sides
        ]
    modes = split_modes(system, "controller_reduce")
    return [
        WeightedTruncation(modes, method, side)
        for method in METHODS[: 1 + bool(system.D.any())]
        for side in plain
        if side
    ]
