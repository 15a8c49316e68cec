"""Low-frequency reduction of discrete delay models: Du and Ding (2015)."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ...errors import InfeasibleError, ReductionError
from ...models.input import checks
from ...models.input.checks import BandLike, Orders, System
from ...numerics.linalg.matrices import gains
from ...realization.base.form import Realization
from ...realization.frequency.sweeps import peak_error, sweep
from ...realization.poles.parts import has_pole_at_dc
from ...realization.poles.stability import known_stability, surely_stable
from ...realization.standard.modal_split import split_modes
from ...realization.standard.simplify import with_fewest_channels
from ..balanced.truncation import PlainTruncation, Truncation
from ..framework.evidence import Solves
from ..framework.reducer import Reduced, Reducer, inside_dead_time
from ..framework.request import Result, reduction, run
from .delay_truncation import DelayTruncation, proper_simplified
from .generalised_gramians import SOLVERS

_EPSILONS = np.geomspace(0.01, 100, 9)
# A DC gain below this fraction of the peak is zero, and defines no bandwidth.
_NO_DC_GAIN = 1e-8


@reduction
def lowfreq_balred(
    sys: System,
    orders: Orders = None,
    *,
    epsilon: float | None = None,
    band: BandLike = None,
    solver: str = "auto",
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a discrete delay system for accuracy at low frequency.

    The bound holds at zero frequency only. `info.estimate` is the measured peak error over `band`.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace or TransferFunction
        A discrete system. It need not be stable.
    orders : int or list of int, optional
        The order of the result, or several orders.
    epsilon : float, optional
        Small values favour zero frequency, and large ones approach `balred`. By default, the value
        from 0.01 to 100 that gives the stable model with the smallest error over `band`.
    band : (float, float), optional
        The frequencies of interest in rad/s; by default from zero to the model's bandwidth.
    solver : {'auto', 'riccati', 'lmi'}, optional
        How the Gramians are found.
    tol : float, optional
        Instead of `orders`: use the smallest order whose bound is at most this.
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
        For a continuous model, one with a pole at z = 1, or infeasible inequalities.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, or stability was lost.

    Examples
    --------
    >>> G = mor.examples.du_ding()
    >>> Gr, info = mor.lowfreq_balred(G, 1, epsilon=0.01, return_info=True)
    >>> bool(abs(G.dcgain() - Gr.dcgain()) < 0.003), info.bound_on
    (True, 'dc')
    """
    solver = checks.choice("solver", solver, SOLVERS)
    epsilons = _EPSILONS if epsilon is None else [checks.positive("epsilon", epsilon)]

    def prepare(core: Realization) -> Reducer:
        return _LowFrequency(core, list(epsilons), checks.band(band, core.nyquist), solver, tol)

    return run(sys, lambda system: inside_dead_time(system, prepare), orders, tol, return_info)


def extended(system: Realization, epsilon: float) -> Realization:
    """Du and Ding's extended system, which has the same DC gain. `-epsilon` undoes it."""
    one, settled = np.eye(system.n), np.linalg.inv(np.eye(system.k) - system.H)
    F, L = system.F @ settled, system.L @ settled
    M = epsilon * np.linalg.inv((epsilon + 1) * one - system.A - F @ system.G)
    B, C = system.B + F @ system.J, system.C + L @ system.G
    moved = system.replace(
        A=one - M @ (one - system.A), B=M @ system.B, F=M @ system.F, origin=system.origin
    )
    return moved.replace(C=C @ M - L @ system.G, D=system.D + C @ M @ B / epsilon)


class _LowFrequency(Reducer):
    name = "low-frequency balanced truncation"
    aims_at_peak = False

    def __init__(
        self,
        system: Realization,
        epsilons: list[float],
        band: checks.Band | None,
        solver: str,
        tol: float | None,
    ) -> None:
        if not system.discrete:
            raise ReductionError(
                "lowfreq_balred needs a discrete-time model; for a continuous one use balred with "
                "method='matchdc', or interp_reduce with a band"
            )
        self._system = proper_simplified(system, "lowfreq_balred")
        if has_pole_at_dc(self._system):
            raise ReductionError(
                "the model has a pole at z = 1 (an integrator), so it has no DC gain to match; "
                "use balred, which keeps that pole"
            )
        self.band, self._band = band, band or (0.0, _bandwidth(self._system))
        self._solver, self._tol = solver, tol or np.inf
        self._at = cache(self._truncation)
        self._epsilons = [epsilon for epsilon in epsilons if self._at(epsilon)]
        if not self._epsilons:
            raise InfeasibleError(
                f"the inequalities (LMIs) of the extended system are infeasible for epsilon = "
                f"{np.round(epsilons, 3)}; try a smaller epsilon, or interp_reduce with a band"
            )
        self._refine = len(epsilons) > 1
        self.highest = max(self._at(epsilon).highest for epsilon in self._epsilons)

    def _truncation(self, epsilon: float) -> Any:
        try:
            system = extended(self._system, epsilon)
            if system.k:
                return DelayTruncation(system, "truncate", self._solver)
            modes = split_modes(system, "lowfreq_balred")
            return (
                PlainTruncation(system, modes, "truncate") if modes.stable.n == system.n else None
            )
        except (InfeasibleError, np.linalg.LinAlgError):
            return None

    @cached_property
    def _sweep(self) -> Any:
        return sweep(self._system, self._band)

    def evidence(self, full: Realization) -> Solves:
        """Those in the band of the estimate."""
        return Solves(full, self._band)

    def first_guess(self, tol: float) -> int:
        """The lowest order at which some epsilon has a small enough bound."""
        return min(self._at(epsilon).first_guess(tol) for epsilon in self._epsilons)

    def reduce(self, order: int) -> Reduced:
        """The best model over the values of epsilon: a stable one that meets `tol`, if any."""

        def rank(result: Reduced) -> tuple[bool, bool, float]:
            return not result.stable, result.error > self._tol, result.estimate or 0.0

        best = min((self._candidate(order, epsilon) for epsilon in self._epsilons), key=rank)
        for ratio in (10**0.25, 10**0.125) if self._refine else ():
            nearby = np.clip(ratio ** np.array([-1, 1]) * best.epsilon, 0.01, 100)
            tried = [self._candidate(order, float(value)) for value in nearby if self._at(value)]
            best = min([best, *tried], key=rank)
        return best

    def _candidate(self, order: int, epsilon: float) -> Reduced:
        truncation: Truncation = self._at(epsilon)
        result = truncation.reduce(min(order, truncation.highest))
        system = with_fewest_channels(extended(result.system, -epsilon))
        return replace(
            result,
            system=system,
            hsv=truncation.hsv,
            bound_on="dc",
            estimate=peak_error(self._system, system, self._band, self._sweep),
            stable=surely_stable(system),
            epsilon=float(epsilon),
            allowance=None,
        )

    def model_is_stable(self) -> bool | None:
        """A stability test of the full model."""
        return known_stability(self._system)


def _bandwidth(system: Realization) -> float:
    """Where the gain first moves 3 dB from its DC value; at most a tenth of the Nyquist rate."""
    omega, values = sweep(system, (0, system.nyquist / 10))
    gain = gains(values)
    moved = (gain < gain[0] / np.sqrt(2)) | (gain > gain[0] * np.sqrt(2))
    return float(
        omega[np.argmax(moved)] if moved.any() and gain[0] > _NO_DC_GAIN * gain.max() else omega[-1]
    )
