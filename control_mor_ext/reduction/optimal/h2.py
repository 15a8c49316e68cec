"""The smallest squared output error for a given input: Wilson (1970); Zhang and Bai."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import ReductionError
from ...models.input import checks
from ...models.input.checks import Orders, System
from ...numerics.equations.balancing import balance_stable
from ...numerics.linalg.matrices import Array, dense, norm2, psd_factor
from ...numerics.linalg.spectrum import Triple
from ...numerics.linalg.triangular_form import schur
from ...numerics.optimisation import h2_descent as h2
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.standard.modal_split import split_modes
from ...realization.transform.retiming import with_plain_core
from ..delay.delay_truncation import proper_simplified
from ..framework.reducer import Ceiling, Reduced, Reducer, inside_dead_time
from ..framework.request import Result, reduction, run

# A term in du/dt below this fraction of its parts is the error of a least-squares fit.
_NO_DERIVATIVE = 1e-7
# A weight may miss symmetry and definiteness by this fraction, as a computed one does.
_WEIGHT_ROUNDING = 1e-12


@reduction
def h2_reduce(
    sys: System,
    orders: Orders = None,
    *,
    input: str = "impulse",
    omega: float | None = None,
    weight: ArrayLike | None = None,
    direction: ArrayLike | None = None,
    proper: bool = False,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a stable system so that its response to one kind of input is closest.

    The cost ``J``, the integral of ``(y - yr)' weight (y - yr)``, is minimised from several
    starts, and reported as `info.cost`. The steady response to the input is matched exactly.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A stable system. In discrete time the input is an impulse or a step.
    orders : int or list of int, optional
        The order of the result, or several orders.
    input : {'impulse', 'step', 'ramp', 'sine'}, optional
        The input, switched on at t = 0. 'impulse' gives the usual H2 reduction.
    omega : float, optional
        The frequency of the sine, in rad/s.
    weight : array_like, optional
        A symmetric positive semidefinite weight on the outputs.
    direction : array_like, optional
        The amplitude of the signal on each input. By default J is summed over the inputs.
    proper : bool, optional
        For 'ramp' and 'sine': forgo the term in du/dt, so that the result is a `StateSpace`.
    tol : float, optional
        Instead of `orders`: use the smallest order whose ``sqrt(J)`` is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`.

    Returns
    -------
    reduced : StateSpace or ImproperStateSpace, or a list of them
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ReductionError
        If the model is not stable, is fractional, or has delays other than a shared dead time.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, or `tol` was not reached.

    Examples
    --------
    >>> G = mor.examples.zhang_bai()
    >>> Gr, info = mor.h2_reduce(G, 2, input="sine", omega=1, return_info=True)
    >>> round(info.cost, 5), np.allclose(Gr(1j), G(1j))
    (0.72967, True)
    """
    input = checks.choice("input", input, ("impulse", "step", "ramp", "sine"))
    if (omega is None) == (input == "sine"):
        raise ValueError("omega, the frequency in rad/s, goes with input='sine' and only with it")
    signal = _Signal(input, 0.0 if omega is None else checks.positive("omega", omega))

    def prepare(system: Realization) -> Reducer:
        return _Optimal(_stable_part(system, signal), signal, weight, direction, bool(proper))

    def around_dead_time(system: Realization) -> Reducer:
        # Constant dead time that all signals share only shifts the error in time.
        split = dead_time(system := with_plain_core(system))
        shared = system.rate == 0 and np.ptp(split.inputs) == np.ptp(split.outputs) == 0
        if shared and (proper or not signal.second_order):
            return inside_dead_time(system, prepare)
        return prepare(system)

    return run(sys, around_dead_time, orders, tol, return_info, projects=False)


@dataclass(frozen=True)
class _Signal:
    """An input. Its transient response is the impulse response of (A, shape(A)^-1 B, C)."""

    kind: str
    omega: float

    @property
    def second_order(self) -> bool:
        return self.kind in ("ramp", "sine")

    def shape(self, A: Array, discrete: bool) -> Array:
        one = np.eye(len(A))
        if self.second_order:
            return (A @ A + self.omega**2 * one) / (self.omega or 1)
        return A - discrete * one if self.kind == "step" else one

    def steady_terms(self, transient: Triple) -> tuple[Array, Array]:
        """What a model's D0 and D1 exceed its steady response by."""
        A, B, C = transient
        if self.second_order:
            return C @ A @ B / (self.omega or 1), C @ B / (self.omega or 1)
        return C @ B * (self.kind == "step"), 0 * C @ B


def _stable_part(system: Realization, signal: _Signal) -> Realization:
    if system.fractional or proper_simplified(system, "h2_reduce").k:
        raise ReductionError(
            "h2_reduce takes no fractional model, and no delay except a dead time that all "
            "signals share, with a proper result; use balred or interp_reduce"
        )
    if system.discrete and signal.second_order:
        raise ReductionError(
            f"input={signal.kind!r} needs a continuous-time model; in discrete time use 'impulse' "
            "or 'step', or interp_reduce with a band"
        )
    modes = split_modes(system, "h2_reduce")
    if modes.unstable.n + modes.fixed.n:
        raise ReductionError(
            "h2_reduce needs a stable model, but this one has poles on or beyond the stability "
            "boundary, which make J infinite; use balred or unstable_balred"
        )
    return modes.stable.replace(D=modes.fixed.D)


class _Optimal(Reducer):
    aims_at_peak = False
    why_lowest = "states that a proper model needs to match the steady response"

    def __init__(
        self, system: Realization, signal: _Signal, weight: Any, direction: Any, proper: bool
    ) -> None:
        self.name = f"H2-optimal for the {signal.kind} input"
        self._system, self._signal, self._proper = system, signal, proper and signal.second_order
        (p, m), discrete = system.D.shape, system.discrete
        self._outputs, self._inputs = _weight_root(weight, p), _direction(direction, m)
        self._transient = (
            system.A,
            np.linalg.solve(signal.shape(system.A, discrete), system.B),
            system.C,
        )
        self._full = _in_schur_form(_continuous(self._transient, discrete))
        A, B, C = self._weighted(self._transient)
        self._balancing = balance_stable(A, B, C, discrete)[0]
        self.highest = self._balancing.rank
        self._minimal = _in_schur_form(self._truncation(self.highest))
        if self._proper and (system.C @ self._transient[1]).any():
            self.lowest = min(min(p, m) if self._inputs.shape[1] == m else p, self.highest)

    def _weighted(self, system: Triple) -> Triple:
        return system[0], system[1] @ self._inputs, self._outputs @ system[2]

    def _truncation(self, order: int) -> Triple:
        (A, B, C), (W, V) = self._weighted(self._transient), self._balancing.bases(order)
        return _continuous((W.T @ A @ V, W.T @ B, C @ V), self._system.discrete)

    def first_guess(self, tol: float) -> int:
        """The first order at which balanced truncation is good enough."""
        orders = range(self.lowest, self.highest)
        errors = (h2.squared_error(self._minimal, self._truncation(order)) for order in orders)
        return next((r for r, J in zip(orders, errors, strict=True) if tol**2 >= J), self.highest)

    def reduce(self, order: int) -> Reduced:
        """Optimise the weighted transient, then restore all inputs and outputs."""
        A, B, _ = h2.optimise(self._minimal, self._truncation(order), self._proper)
        small = self._completed(A, B)
        cost = h2.squared_error(self._weighted(self._full), self._weighted(small))
        system, signal = self._system, self._signal
        A, B, C = transient = _discrete(small) if system.discrete else small
        own, full = signal.steady_terms(transient), signal.steady_terms(self._transient)
        D0, D1 = system.D + own[0] - full[0], own[1] - full[1]
        if self._proper and norm2(D1) > _NO_DERIVATIVE * norm2(
            np.abs(C) @ np.abs(B) / (signal.omega or 1) + np.abs(full[1])
        ):
            raise ReductionError(
                f"no proper model of order {order} matches the steady response; raise the order, "
                "or pass proper=False"
            )
        model = system.with_dynamics(A, signal.shape(A, system.discrete) @ B, C, D0)
        result = Reduced(model, np.sqrt(cost), cost=cost, ceiling=self._ceiling(A, cost))
        return (
            replace(result, derivative=D1) if signal.second_order and not self._proper else result
        )

    def _ceiling(self, A: Array, cost: float) -> Ceiling:
        """By Cauchy and Schwarz, a transient of energy J has a transform below sqrt(J / (2 s))."""
        discrete = self._system.discrete
        sizes = np.abs(np.linalg.eigvals(A) - discrete) if len(A) else np.ones(1)
        points = np.array([sizes.min(), sizes.max()]) + discrete
        shapes = np.abs(np.diag(self._signal.shape(np.diag(points), discrete)))
        heights = shapes * np.sqrt(cost / (points**2 - 1 if discrete else 2 * points))
        return Ceiling("cost", points, heights, self._outputs, self._inputs)

    def _completed(self, A: Array, B: Array) -> Triple:
        """For given poles the best C, and the best B off `direction`, are least-squares fits."""
        T, Bf, Cf = self._full
        C = h2.best_output((T, Bf @ self._inputs, Cf), A, B, self._proper)
        along = np.linalg.pinv(self._inputs)
        if len(along) == len(self._inputs):
            return A, B @ along, C
        fitted = h2.best_output(h2.dual(self._full), A.T, C.T, self._proper).T
        return A, fitted + (B - fitted @ self._inputs) @ along, C

    def model_is_stable(self) -> bool:
        """Only stable models get here."""
        return True


def _weight_root(weight: Any, p: int) -> Array:
    if weight is None:
        return np.eye(p)
    Q = dense(checks.real_array("weight", weight))
    Q = checks.matrix("weight", Q * np.eye(p) if Q.shape in ((), (p,)) else Q, p, p)
    floor = _WEIGHT_ROUNDING * norm2(Q)
    if not floor or np.abs(Q - Q.T).max() > floor or np.linalg.eigvalsh(Q)[0] < -floor:
        raise ValueError("weight must be symmetric, positive semidefinite and not zero")
    return psd_factor(Q).T


def _direction(direction: Any, m: int) -> Array:
    if direction is None:
        return np.eye(m)
    v = dense(checks.real_array("direction", direction)).reshape(-1, 1)
    if len(v) != m or not v.any():
        raise ValueError(f"direction must have one entry for each of the {m} inputs, not all zero")
    return v


def _in_schur_form(system: Triple) -> Triple:
    T, U = schur(system[0])
    return T, U.T @ system[1], system[2] @ U


def _continuous(system: Triple, discrete: bool) -> Triple:
    """A continuous system with the Gramians, and so the H2 geometry, of a discrete one."""
    if not discrete:
        return system
    A, B, C = system
    inverse = np.linalg.inv(A + np.eye(len(A)))
    return inverse @ (A - np.eye(len(A))), np.sqrt(2) * inverse @ B, C


def _discrete(system: Triple) -> Triple:
    """The inverse of `_continuous`."""
    A, B, C = system
    inverse = np.linalg.inv(np.eye(len(A)) - A)
    return inverse @ (A + np.eye(len(A))), np.sqrt(2) * inverse @ B, C
