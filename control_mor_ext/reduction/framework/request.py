"""What all methods share: checking the request, choosing orders, and reporting."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, Literal, ParamSpec, Protocol, TypeAlias, cast, overload

import control as ct
import numpy as np

from ... import limits
from ...analysis.delay_range import DelayRange
from ...analysis.error_bound import ErrorProof
from ...analysis.frequency.measured_error import NextSingularValue, PeakError
from ...analysis.frequency.misfit import Weighting
from ...analysis.gap import Gap
from ...analysis.guard import guarded
from ...errors import ReductionError, UnsupportedError, warn
from ...models.descriptor import ImproperStateSpace
from ...models.input import checks
from ...models.input.convert import exact_form, most_states, realize
from ...models.second_order import SecondOrderStateSpace
from ...models.structured import signal_labels, with_formula, wrap
from ...numerics.linalg.matrices import distinct
from ...realization.base.form import Realization
from ...realization.poles.stability import surely_stable
from .evidence import Solves
from .info import ReductionInfo
from .reducer import Adapted, Reduced, Reducer
from .verification import verified

Reported: TypeAlias = tuple[ct.StateSpace, ReductionInfo]
AllReported: TypeAlias = tuple[list[ct.StateSpace], list[ReductionInfo]]
Result: TypeAlias = ct.StateSpace | list[ct.StateSpace] | Reported | AllReported
P = ParamSpec("P")

# The fields that go from a result into its report unchanged.
_AS_THEY_ARE = "estimate cost epsilon bound_at factors frequency_errors"


class Reduction(Protocol[P]):
    """A public reduction with the arguments P. `orders` and `return_info` shape its answer."""

    # fmt: off
    @overload
    def __call__(self, sys: Any, /, orders: Sequence[int], *more: Any, return_info: Literal[True],
        **options: Any) -> AllReported: ...
    @overload
    def __call__(self, sys: Any, /, orders: Sequence[int], *more: Any,
        return_info: Literal[False] = ..., **options: Any) -> list[ct.StateSpace]: ...
    @overload
    def __call__(self, *more: Any, return_info: Literal[True], **options: Any) -> Reported: ...
    @overload
    def __call__(self, *more: Any, return_info: Literal[False],
        **options: Any) -> ct.StateSpace: ...
    @overload
    def __call__(self, *more: Any, return_info: bool, **options: Any) -> Result: ...
    @overload
    def __call__(self, *arguments: P.args, **options: P.kwargs) -> ct.StateSpace: ...
    # fmt: on


def reduction(function: Callable[P, Result]) -> Reduction[P]:
    """Tell type checkers what a public reduction returns. The function itself is unchanged."""
    return cast(Reduction[P], function)


def run(
    sys: Any,
    prepare: Callable[[Realization], Reducer],
    orders: Any,
    tol: float | None,
    return_info: bool,
    own_form: bool = False,
    projects: bool = True,
    needs_order: bool = True,
    otherwise: Callable[[Realization], Reducer] | None = None,
    ranges: DelayRange | None = None,
) -> Any:
    """Reduce `sys` with the method that `prepare` builds, and shape the answer.

    With `own_form`, a result has the method's delays and orders, and any number of states. Unless
    the method `projects`, they have no relation to those of `sys`. Unless it `needs_order`,
    giving neither `orders` nor `tol` asks for the highest. The method `otherwise` stands in for a
    result without a bound that the gate finds poor, or that has lost both states and accuracy.
    With `ranges`, the method gets the model at the delays of `ranges.inside()`.
    """
    system = (ranges.form(exact_form(sys)) if ranges else realize(sys, True)).with_one_order()
    inside = ranges and ranges.inside()
    system = ranges.at(system, inside.tau) if ranges and inside else system
    if (orders is None) == (tol is None) and (needs_order or tol is not None):
        raise ValueError("give exactly one of orders and tol, not both or neither")
    most: float = most_states(sys) if isinstance(sys, ct.TransferFunction) else 0
    most = np.inf if own_form else max(most, system.n)
    wanted = None if orders is None else _checked_orders(orders, most)
    tol = None if tol is None else checks.positive("tol", tol)
    with guarded():
        traced = return_info and projects and sys.nstates == system.n
        given = system.traced() if traced else system
        reducer = _gated(prepare(given), given, own_form)
        if tol is not None:
            results = [_meet(reducer, tol)]
        elif wanted is not None:
            reducer.expect(max(wanted))
            rival = cache(lambda: otherwise and _gated(otherwise(system), system, own_form))
            found = {order: _at_order(reducer, order, rival) for order in sorted(set(wanted))}
            results = [found[order] for order in wanted]
        else:
            reducer.expect(reducer.highest)
            results = [reducer.reduce(reducer.highest)]
        infos = [_report(reducer, result, system, inside) for result in results]
    if ranges and inside:
        results = [replace(one, system=inside.at(one.system, ranges.tau)) for one in results]
    models = [_model(result, sys) for result in results]
    if len(models) == 1:
        return (models[0], infos[0]) if return_info else models[0]
    return (models, infos) if return_info else models


def _gated(reducer: Reducer, full: Realization, own_form: bool) -> Reducer:
    def passed(result: Reduced) -> Reduced:
        like = result if own_form else replace(result, system=_like(full, result.system))
        return verified(like, reducer, full)

    return Adapted(reducer, passed)


def _checked_orders(orders: Any, n: float) -> list[int]:
    listed = np.iterable(orders) and not isinstance(orders, str)
    wanted = [checks.count("the order", order) for order in (orders if listed else [orders])]
    if not wanted:
        raise ValueError("orders is empty; give at least one order")
    if max(wanted) > n:
        raise ValueError(f"the order {max(wanted)} is above the model's {n} states")
    return wanted


def _at_order(reducer: Reducer, order: int, rival: Callable[[], Reducer | None]) -> Reduced:
    result = reducer.reduce(int(np.clip(order, reducer.lowest, reducer.highest)))
    fell_short = result.system.n < min(order, reducer.highest) and result.is_gross
    if (result.is_poor or fell_short) and result.bound is None:
        result = _better(result, order, rival)
    reached = result.system.n if result.order_of_entries is None else result.order_of_entries
    if reached > order:
        warn(
            f"order {order} is below the {reached} {reducer.why_lowest}, so the order is {reached}"
        )
    elif reached < order:
        reason = reducer.why_highest if reached == reducer.highest else reducer.why_fewer
        if reason == Reducer.why_highest and result.is_gross:
            error = result.seen_error
            reason = f"needs states that rounding hides from this method (the error is {error:.3g})"
            result = replace(result, doubt=None)
        warn(f"order {order} {reason}, so the order is {reached}")
    return result


def _better(result: Reduced, order: int, rival: Callable[[], Reducer | None]) -> Reduced:
    """The result of another method, if that has one without the fault."""
    with suppress(ReductionError, UnsupportedError, np.linalg.LinAlgError):
        if (other := rival()) and order >= other.lowest:
            other.expect(order)
            found = other.reduce(min(order, other.highest))
            if (result.doubt or found.error < result.error) and not found.doubt:
                return replace(found, method=found.method or other.name)
    return result


def _meet(reducer: Reducer, tol: float) -> Reduced:
    """The smallest order whose error is at most `tol`, or the best one with a warning."""
    reduce = cache(reducer.reduce)
    first = order = int(np.clip(reducer.first_guess(tol), reducer.lowest, reducer.highest))
    while not reduce(order).error <= tol and order < reducer.highest:
        order += 1 + (order - first) // 4
        order = min(order, reducer.highest)
    if not reduce(order).error <= tol:
        best = min(reduce(order), reduce(first), key=lambda result: result.error)
        warn(
            f"tol = {tol:g} was not reached: the best is {best.error:.3g}, at order {best.system.n}"
        )
        return best
    while order > reducer.lowest and reduce(order - 1).error <= tol:
        order -= 1
    return reduce(order)


def _report(
    reducer: Reducer, result: Reduced, full: Realization, ranges: DelayRange | None
) -> ReductionInfo:
    hsv = reducer.hsv if result.hsv is None else result.hsv
    left, right = result.system.state_maps(full) or (result.left, result.right)
    whole, band = result.whole.untraced(), reducer.band
    weighting = result.weighting or Weighting(band=band)
    measured: Any = result.measured
    if measured is None:
        measured = PeakError(full, whole, band, result.seen_error)
    least: Any = result.lower_bound
    if isinstance(least, str):
        least = None if band else NextSingularValue(full, whole.n)
    info = ReductionInfo(
        method=result.method or reducer.name,
        order=result.system.n,
        hsv=None if hsv is None else hsv.copy(),
        error=measured,
        lower_bound=least,
        stable=surely_stable(result.system) if result.stable is None else result.stable,
        parameters=result.parameters or None,
        left=left,
        right=right,
        gap=cast(None, Gap(full, whole)) if result.factors else None,
        _weighting=weighting,
        _ranges=ranges,
        **_guarantee(reducer, result, ErrorProof(full, whole, weighting, ranges)),
        **{name: getattr(result, name) for name in _AS_THEY_ARE.split()},
    )
    if result.doubt:
        warn(result.doubt)
    reducer.review(info)
    return info


def _guarantee(reducer: Reducer, result: Reduced, proof: ErrorProof) -> dict[str, Any]:
    """The fields for the method's own bound, for a proof on demand, or for why there is none."""
    full, small = proof.full, proof.small
    if result.bound is None or proof.ranges:
        if not isinstance(reducer.evidence(full), Solves) or result.frequency_errors is not None:
            return {"_why_no_bound": reducer.why_no_bound}
        if (why := _why_no_proof(proof)) is None:
            return {"_proof": proof}
        if result.bound is None:
            return {"_why_no_bound": why}
    # A delay of zero is simplified away, a sum of delays is no delay of the model, and unequal dead
    # times do not commute with a weight.
    kept = (full.rate or full.delays.all()) and np.isin(small.delays, full.tau).all()
    for_all = kept and not (full.k and proof.weighting.systems)
    delays = ("all" if for_all else "own") if full.tau.size else None
    return {"bound": result.bound, "bound_on": result.bound_on, "bound_for": delays}


def _why_no_proof(proof: ErrorProof) -> str | None:
    full = proof.full
    if not full.affordable or (full.n > limits.PROOF and proof.size > limits.PROOF):
        return (
            f"the model is {'large and sparse' if full.sparse else 'too large'}: see the estimate"
        )
    if full.rate and full.k:
        return "the delays may vary in time; mor.error_bound gives one for constant delays"
    return None


def _like(full: Realization, small: Realization) -> Realization:
    alpha = small.alpha if full.mixed else full.alpha
    # Dead times that were gathered leave their sums.
    sums = distinct(small.delays[~np.isin(small.delays, full.tau)]) if small.k else small.delays
    return small.replace(dt=full.dt, tau=np.append(full.tau, sums), alpha=alpha, rate=full.rate)


def _model(result: Reduced, sys: Any) -> Any:
    if result.structure is not None:
        return SecondOrderStateSpace(result.structure, **signal_labels(sys))
    if result.derivative is not None:
        return ImproperStateSpace(result.system, result.derivative, **signal_labels(sys))
    if result.formula is not None:
        return with_formula(result.system, result.formula, **signal_labels(sys))
    return wrap(result.system, **signal_labels(sys))
