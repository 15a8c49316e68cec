"""Moment matching: Gao (2016)."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..analysis.surrogate import Surrogate
from ..errors import ReductionError, warn
from ..models import checks
from ..numerics.linalg.equilibration import is_invertible
from ..numerics.linalg.krylov import KrylovBasis
from ..numerics.linalg.linear_systems import LU
from ..numerics.linalg.matrices import EPS, Array, norm2
from ..realization.form import Realization
from ..realization.simplify import scaling_of, with_channels_closed, without_mass
from ..realization.stability import known_stability
from ..realization.sweeps import peak_error
from .core.adapters import inside_dead_time
from .core.info import ReductionInfo
from .core.moment_bound import MomentBound
from .core.reducer import Reduced, Reducer
from .core.request import run

_BREAKDOWN = 1e-14
_HIGHEST_SEARCHED_ORDER = 200


def krylov_reduce(
    sys: Any,
    orders: Any = None,
    method: str = "lanczos",
    *,
    s0: float = 0.0,
    tol: float | None = None,
    return_info: bool = False,
) -> Any:
    """Reduce a system by matching its Taylor coefficients (moments) at one point.

    It needs one LU factorisation, so it suits large sparse models. Stability is checked but not
    guaranteed. `info.bound_at(omega)` bounds the error at given frequencies.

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
        If `s0` is a pole, or the model has delays inside it.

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
        return _MomentMatching(core, method, point, tol)

    return run(sys, lambda real: inside_dead_time(real, prepare), orders, tol, return_info)


class _MomentMatching(Reducer):
    """With M = (A - z0 E)^-1 E, the model is C (I - (z - z0) M)^-1 P, where z = s^alpha.

    The Lanczos model depends only on the two Krylov spaces of M. Orthonormal bases of them give
    it without the recurrence's breakdowns on the way, and without loss of biorthogonality.
    """

    def __init__(self, real: Realization, method: str, s0: float, tol: float | None) -> None:
        self._full = real = _delay_free(real)
        self.name, self._two_sided = f"{method.capitalize()} moment matching", method == "lanczos"
        self._tol = tol
        self.highest = real.n if tol is None else min(real.n, _HIGHEST_SEARCHED_ORDER)
        if s0 < 0 and real.power != 1:
            raise ValueError(f"s0 must not be negative for a fractional model, but is {s0:g}")
        self._z0 = float(real.variable(np.asarray(s0 or 1.0 * real.discrete)))
        rows, self._units = scaling_of(real)
        self._even = even = real.rescaled(rows, self._units)
        E, lu = even.mass, _factor(even, self._z0, s0)
        self._P = -lu.solve(even.B)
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
        small = even.with_dynamics(one + self._z0 * T, -W.T @ self._P, even.C @ V, even.D).but(E=T)
        bound = MomentBound(
            self._full, self._z0, W / self._units[:, None], V * self._units[:, None]
        )
        result = Reduced(without_mass(small)[0] if is_invertible(T) else small, np.inf)
        facts: dict[str, Any] = {"method": name, "bound_at": bound}
        if self._tol is not None:
            facts["estimate"] = self._measure(result.real)
        return replace(result, error=facts.get("estimate", np.inf), facts=facts)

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
        if _smallest_singular_value(overlap := left.T @ V) > _BREAKDOWN:
            W = np.linalg.solve(overlap, left.T).T
            if _smallest_singular_value(T := W.T @ images) > _BREAKDOWN * norm2(images):
                return W, V, T, self.name
        return V, V, V.T @ images, "Arnoldi moment matching"

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(self._full, None, None, self._tol)

    def _measure(self, small: Realization) -> float:
        known = self._surrogate
        return peak_error(known.real, small, None, known.sweep) + known.error

    def review(self, info: ReductionInfo) -> None:
        """Also say if Arnoldi stood in."""
        if info.method != self.name:
            warn(
                f"Lanczos breaks down at order {info.order} (no model of that order matches those "
                "moments), so Arnoldi was used; another order or s0 avoids this"
            )
        super().review(info)

    def model_is_stable(self) -> bool | None:
        """A stability test, if the model is small enough for one."""
        return known_stability(self._full)


def _smallest_singular_value(M: Array) -> float:
    return float(np.linalg.svd(M, compute_uv=False)[-1])


def _delay_free(real: Realization) -> Realization:
    real = real.without_idle_channels()
    if not real.sparse:
        real = with_channels_closed(real, real.lags == 0)
    if real.k:
        raise ReductionError(
            "krylov_reduce does not take a model with delays inside it; use balred or interp_reduce"
        )
    return real


def _factor(real: Realization, z0: float, s0: float) -> LU:
    shifted = real.A - z0 * real.mass
    try:
        lu = LU(shifted)
        growth = np.abs(lu.solve(np.cos(np.arange(real.n)))).max(initial=0)
        if real.n == 0 or growth * abs(shifted).max() < 0.1 / EPS:
            return lu
    except np.linalg.LinAlgError:
        pass
    raise ReductionError(
        f"s0 = {s0:g} is a pole of the model (A - s0 E is singular), so it has no moments there; "
        "pass another s0, near the frequencies of interest"
    )
