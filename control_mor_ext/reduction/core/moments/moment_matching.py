"""What the two kinds of moment matching share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ....errors import ReductionError, warn
from ....numerics.linalg.linear_systems import LU
from ....numerics.linalg.matrices import EPS, Array, Matrix
from ....numerics.linalg.scaling.denoising import could_be_rounding
from ....realization.base.form import Realization
from ....realization.base.wiring import add
from ....realization.frequency.peaks import peak_error
from ....realization.large.surrogate import Surrogate
from ....realization.poles.stability import known_stability
from ....realization.transform.arithmetic import negated
from ..framework.info import ReductionInfo
from ..framework.reducer import Ceiling, Reduced, Reducer

_HIGHEST_SEARCHED_ORDER = 200


class MomentReducer(Reducer):
    """A method that has a pointwise bound, and measures its peak error only for `tol`."""

    aims_at_peak = False

    def __init__(self, system: Realization, method: str, s0: float, tol: float | None) -> None:
        self._full, self._tol, self._point = system, tol, s0 or 1.0 * system.discrete
        self.name, self._two_sided = f"{method.capitalize()} moment matching", method == "lanczos"
        self.highest = system.n if tol is None else min(system.n, _HIGHEST_SEARCHED_ORDER)

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(self._full, None, None, self._tol)

    def _result(self, small: Realization, name: str, bound: Callable[[Any], Any]) -> Reduced:
        facts: dict[str, Any] = {"method": name, "bound_at": bound}
        if self._tol is not None:
            known = self._surrogate
            rest = add(small, negated(known.kept)) if known.kept.n else small
            facts["estimate"] = peak_error(known.system, rest, None, known.sweep) + known.error
        # With a state for each signal, the value at s0 is among the moments that are matched.
        p, m = small.D.shape
        matched = Ceiling("bound_at", np.array([self._point]), np.zeros(1), np.eye(p), np.eye(m))
        ceiling = matched if small.n >= max(p, m) * len(self._full.order_groups) else None
        return Reduced(small, facts.get("estimate", np.inf), facts, ceiling=ceiling)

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


def smallest_singular_value(M: Array) -> float:
    """That of a square matrix; inf if it is empty."""
    return float(np.linalg.svd(M, compute_uv=False).min(initial=np.inf))


def factor(K: Matrix, s0: float) -> LU:
    """The LU factorisation of a model's equations at s0, unless that is a pole."""
    try:
        lu = LU(K)
        x = lu.solve(signs := np.cos(np.arange(K.shape[0])))
        if K.shape[0] == 0 or np.abs(x).max() * abs(K).max() < 0.1 / EPS:
            return lu
        # Beside a very fast mode, a slow one is judged by the rounding of its own entries.
        x = lu.solve(x / np.abs(x).max())
        size, moved, slower = (
            np.abs(one).max() for one in (x, lu.solve(signs * (abs(K) @ np.abs(x))), lu.solve(x))
        )
        if EPS * moved < 0.1 * size and not could_be_rounding(size / slower, abs(K).max()):
            return lu
    except np.linalg.LinAlgError:
        pass
    raise ReductionError(
        f"s0 = {s0:g} is a pole of the model (A - s0 E is singular), so it has no moments there; "
        "pass another s0, near the frequencies of interest"
    )
