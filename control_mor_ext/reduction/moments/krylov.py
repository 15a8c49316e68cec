"""Moment matching: Gao (2016)."""

from __future__ import annotations

import numpy as np

from ...errors import ReductionError
from ...models.input import checks
from ...models.input.checks import Orders, System
from ...numerics.linalg.equilibration import is_invertible
from ...numerics.linalg.matrices import Array, norm2
from ...realization.base.form import Realization
from ...realization.standard.scaling import scaling_of
from ...realization.standard.simplify import (
    has_invertible_mass,
    with_channels_closed,
    with_triangular_blocks,
    without_mass,
)
from ...realization.standard.stiffness import with_time_scales_apart
from ...realization.transform.retiming import with_plain_core
from ..framework.reducer import Reduced, Reducer, inside_dead_time
from ..framework.request import Result, reduction, run
from .graded_moments import GradedMoments
from .moment_matching import (
    KrylovBasis,
    MomentBound,
    MomentReducer,
    factor,
    smallest_singular_value,
)

# Two orthonormal bases whose overlap has a singular value below this are perpendicular.
_BREAKDOWN = 1e-14


@reduction
def krylov_reduce(
    sys: System,
    orders: Orders = None,
    method: str = "lanczos",
    *,
    s0: float = 0.0,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a system by matching its Taylor coefficients (moments) at one point.

    It needs one LU factorisation, so it suits large sparse models. Stability is checked but not
    guaranteed. `info.bound_at(omega)` bounds the error at given frequencies. With several
    fractional orders, or delays beside one, the moments are those of the series in real powers.

    Parameters
    ----------
    sys : FractionalStateSpace, DescriptorStateSpace, StateSpace or TransferFunction
        The system, with or without dead time.
    orders : int or list of int, optional
        The order of the result, or several orders.
    method : {'lanczos', 'arnoldi'}, optional
        At order r a SISO result matches 2 r moments with 'lanczos', and r with 'arnoldi'.
    s0 : float, optional
        The real point at which the result matches, as in ``sys(s0)``. Zero always means zero
        frequency: for a discrete system it stands for z = 1.
    tol : float, optional
        Instead of `orders`: use the smallest order whose measured peak error is at most this.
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
        If `s0` is a pole, or the model is of integer order and has delays inside it.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, stability was lost, or Lanczos
        broke down at this order and Arnoldi stood in.

    Examples
    --------
    >>> Gr, info = mor.krylov_reduce(mor.examples.gao(), 4, return_info=True)
    >>> round(float(info.bound_at(10)), 5)
    0.00556
    """
    method = checks.choice("method", method, ("lanczos", "arnoldi"))
    point = checks.number("s0", s0)

    def prepare(core: Realization) -> Reducer:
        if point < 0 and core.fractional:
            raise ValueError(f"s0 must not be negative for a fractional model, but is {point:g}")
        system = _without_idle_delays(core)
        several = system.mixed or system.k
        return (GradedMoments if several else _MomentMatching)(system, method, point, tol)

    return run(
        sys,
        lambda system: inside_dead_time(with_plain_core(system), prepare),
        orders,
        tol,
        return_info,
    )


class _MomentMatching(MomentReducer):
    """With M = (A - z0 E)^-1 E, the model is C (I - (z - z0) M)^-1 P, where z = s^alpha.

    The Lanczos model depends only on the two Krylov spaces of M. Orthonormal bases of them give
    it without the recurrence's breakdowns on the way, and without loss of biorthogonality.
    """

    def __init__(self, system: Realization, method: str, s0: float, tol: float | None) -> None:
        if system.discrete and not system.sparse and has_invertible_mass(system):
            system = with_triangular_blocks(without_mass(system)[0])
        elif system.affordable:
            system = with_time_scales_apart(system)
        super().__init__(system, method, s0, tol)
        self._z0 = float(system.variable(np.asarray(s0 or 1.0 * system.discrete)))
        rows, self._units = scaling_of(system)
        self._even = even = system.rescaled(rows, self._units)
        E, lu = even.mass, factor(even.A - self._z0 * even.mass, s0)
        self._P, self._lu = -lu.solve(even.B), lu
        self._right = KrylovBasis(lambda v: lu.solve(E @ v), self._P)
        self._left = KrylovBasis(lambda w: E.T @ lu.solve(w, transposed=True), even.C.T)

    def expect(self, order: int) -> None:
        """Grow the bases. One that stops growing spans an exact model."""
        for basis in (self._right, self._left) if self._two_sided else (self._right,):
            if not basis.grow(min(order, self.highest)):
                self.highest = basis.size

    def reduce(self, order: int) -> Reduced:
        """The projection, in the form E = T, A = I + z0 T."""
        self.expect(order)
        order = min(order, self.highest)
        W, V, T, name = self._projection(order)
        even, one = self._even, np.eye(order)
        small = even.with_dynamics(one + self._z0 * T, -W.T @ self._P, even.C @ V, even.D)
        small = small.replace(
            E=T, origin=even.origin_through(lambda Y: self._lu.solve(W @ Y, True), V)
        )
        bound = MomentBound(
            self._full, self._z0, W / self._units[:, None], V * self._units[:, None]
        )
        return self._result(without_mass(small)[0] if is_invertible(T) else small, name, bound)

    def _projection(self, order: int) -> tuple[Array, Array, Array, str]:
        """W and V with W'V = I, T = W'MV, and the name of what ran."""
        V, images = self._right.vectors(order), self._right.images(order)
        if not self._two_sided or order == 0:
            return V, V, V.T @ images, self.name
        left = self._left.vectors(order)
        if not self._right.grow(order + 1):
            return V, V, V.T @ images, self.name
        if not self._left.grow(order + 1):
            return left, left, self._left.images(order).T @ left, self.name
        if smallest_singular_value(overlap := left.T @ V) > _BREAKDOWN:
            W = np.linalg.solve(overlap, left.T).T
            if smallest_singular_value(T := W.T @ images) > _BREAKDOWN * norm2(images):
                return W, V, T, self.name
        return V, V, V.T @ images, "Arnoldi moment matching"


def _without_idle_delays(system: Realization) -> Realization:
    system = system.without_idle_channels()
    if not system.sparse:
        system = with_channels_closed(system, system.delays == 0)
    if system.k and not system.fractional:
        raise ReductionError(
            "krylov_reduce does not take a model of integer order with delays inside it; use "
            "balred or interp_reduce"
        )
    return system
