"""`balred` and `hsvd`, which pick the method for a model."""

from __future__ import annotations

from ..analysis.delay_range import RangeLike, range_of
from ..analysis.frequency.misfit import Weighting
from ..analysis.guard import guarded, require_zero_response
from ..models.input import checks
from ..models.input.checks import Orders, System
from ..models.input.convert import realize
from ..numerics.linalg.matrices import Array
from ..realization.base.form import Realization
from .balanced.truncation import METHODS
from .choice import choose, with_singular_values
from .delay.generalised_gramians import SOLVERS
from .framework.reducer import Reducer
from .framework.request import Result, reduction, run
from .optimal.peak_of_model import keeping_structure
from .optimal.smallest_peak import Options
from .sampled.over_range import for_range


@reduction
def balred(
    sys: System,
    orders: Orders = None,
    method: str = "truncate",
    alpha: float | None = None,
    *,
    solver: str = "auto",
    tau_range: RangeLike = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce any model, keeping its structure, with a proven bound on the error.

    `info.method` says which of these ran:

    - Balanced truncation, for plain, descriptor and dead-time models and for fractional ones of
      order at most 1 with a Hurwitz pencil. Modes that are not stable are kept.
    - The same with generalised Gramians, for delay models of one order, at most 1, that are stable
      for every delay.
    - Coprime factor truncation, for unstable delay models. Its bound, and so `tol`, is on the
      error of the factors.
    - `interp_reduce`, for all others and for large sparse models. It compares `tol` with an
      estimate. Its bound is that of `error_bound`, and a large sparse model has none.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    orders : int or list of int, optional
        The order of the result, or several orders.
    method : {'truncate', 'matchdc'}, optional
        'matchdc' keeps the DC gain exactly.
    alpha : float, optional
        As in `control.balred`: modes with a real part (in discrete time, a modulus) of at least
        this are kept. It is not the fractional order, and applies to delay-free models.
    solver : {'auto', 'riccati', 'lmi'}, optional
        How generalised Gramians are found. Naming a solver insists on the certified method. 'auto'
        is 'riccati', with an LMI to start it if a small model has no other start.
    tau_range : (float, float), or a list with one pair or None for each of ``sys.tau``, optional
        The values that the delays may have. The result is stable for all of them, and its error
        and its bound are the worst there. `with_tau` gives it at any one.
    tol : float, optional
        Instead of `orders`: use the smallest order whose bound (or estimate) is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`.

    Returns
    -------
    reduced : system or list of systems
        With the delays, fractional orders, timebase and signal labels of `sys`.
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ReductionError
        If a named solver finds the inequalities infeasible, no method applies, or the model is not
        stable over all of `tau_range`.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, or stability was lost. Also if the
        bound of a delay model exceeds its peak gain, and `hinf_reduce` would do far better.

    Examples
    --------
    >>> G = mor.examples.random_delay(30, 2)
    >>> Gr, info = mor.balred(G, 6, return_info=True)
    >>> Gr.tau, mor.norm(G - Gr, "inf") <= info.bound
    (array([1.]), True)
    """
    method = checks.choice("method", method, METHODS)
    solver = checks.choice("solver", solver, SOLVERS)

    ranges = range_of(sys, tau_range)

    def prepare(system: Realization) -> Reducer:
        return choose(system, method, checks.boundary(alpha, system.discrete), solver)

    def for_all_delays(system: Realization) -> Reducer:
        assert ranges
        return for_range(system, ranges.inside(), prepare, method, Weighting())

    def optimised(system: Realization) -> Reducer:
        return keeping_structure(system, Options(Weighting(), method == "matchdc", False, None))

    if ranges:
        return run(sys, for_all_delays, orders, tol, return_info, ranges=ranges)
    return run(sys, prepare, orders, tol, return_info, otherwise=optimised)


def hsvd(sys: System) -> Array:
    """The Hankel singular values that `balred` would use, largest first.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.

    Returns
    -------
    ndarray
        inf for each mode that must be kept. For a delay model they are generalised values. Where
        `balred` interpolates they are approximate, and only the leading ones are returned.

    Examples
    --------
    >>> mor.hsvd(ct.ss([[1, -2], [3, -4]], [5, 7], [6, 8], 0)).round(4)
    array([24.4269,  0.5731])
    """
    with guarded():
        values = with_singular_values(system := realize(sys, shortest=True)).hsv
        assert values is not None
        if not values.any() and system.k == 0 and system.E is None and system.affordable:
            require_zero_response(system.replace(D=0 * system.D))
    return values
