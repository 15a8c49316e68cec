"""`hinf_tune` and `stabilize`: controllers in state space, with every entry free."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from ..analysis.guard import guarded
from ..errors import ReductionError, UnsupportedError, warn
from ..models.input import checks
from ..models.input.checks import Operand, Systems
from ..models.input.convert import operand
from ..models.structured import wrap
from ..numerics.linalg.matrices import Array, gains
from ..numerics.optimisation.abscissa import Way, with_units
from ..progress import progress_bar
from ..realization.base.form import Realization
from ..realization.base.wiring import feed_back, side_by_side, star_product
from ..realization.frequency.evaluation import response
from ..realization.frequency.sweeps import frequency_grid, natural_band, pole_break_points
from ..realization.large.nearest_poles import any_poles
from ..realization.poles.loop_gain import chain_line
from ..realization.poles.search import sharp_roots
from ..realization.rational.approximation import proper_form
from ..realization.standard.scaling import in_even_units
from ..realization.transform.arithmetic import negated
from .peak_descent import Criterion, Descent, Design, Structure, Term, inverse, rank
from .plants import PADE_PHASE, Plant, Plants, as_list, realized
from .stabilising import (
    PRICE_OF_GAIN,
    Stabiliser,
    abscissa_of,
    from_matrix,
    with_disturbances,
)
from .tuning_info import peak, report

# The powers of the norm: every start takes the first, the best few the next, and one the last.
_OPENING, _MIDDLE, _CLOSING = (12,), (64,), (256, 1024)
# Starts are tried until some agree on the least cost to a fraction. Those within a factor go on.
_STARTS, _AGREEING, _FINALISTS, _SAME, _PROMISING = 8, 3, 3, 0.01, 1.3
# Beyond the plant's fastest rate, the controller's gain and its poles are limited to this multiple
# of their natural size. An optimum at infinity is then missed by about the inverse of that.
_HIGHEST = 1e3
# `stabilize` pushes no root farther than this multiple of the plant's fastest rate.
_FASTEST_DECAY = 10.0
# Real parts that differ by less than this fraction count as the same.
_SAME_DECAY = 2e-3
_MOST_PLANTS = 12


@dataclass(frozen=True, eq=False)
class _StateSpace(Structure):
    """x is [A B; C D]. No pole of the controller may be faster than `fastest`."""

    order: int
    plants: Plants
    fastest: float

    @cached_property
    def free(self) -> Array:  # type: ignore[override]
        return np.ones(np.add(self.plants.shape, self.order), bool)

    @cached_property
    def entries(self) -> tuple[Array, ...]:  # type: ignore[override]
        return np.nonzero(self.free)

    def _resolvent(self, x: Array, omega: Array) -> tuple[Array, Array]:
        n, points = self.order, self.plants.like.points(omega)[:, None, None]
        scale = np.abs(points) + np.abs(x[:n, :n]).max(initial=0)  # or det would overflow
        resolvent, determinant = inverse((points * np.eye(n) - x[:n, :n]) / scale)
        return resolvent / scale, determinant / np.abs(determinant)

    def response(self, x: Array, omega: Array) -> tuple[Array, Array]:
        n, (resolvent, phase) = self.order, self._resolvent(x, omega)
        return x[n:, :n] @ resolvent @ x[:n, n:] + x[n:, n:], phase

    def slopes(self, x: Array, omega: Array) -> tuple[Array, Array]:
        """The change of K is [C R, I] dx [R B; I], with the resolvent R."""
        n, resolvent = self.order, self._resolvent(x, omega)[0]
        u, y = (np.broadcast_to(np.eye(k), (len(omega), k, k)) for k in self.plants.shape)
        left, right = x[n:, :n] @ resolvent, resolvent @ x[:n, n:]
        return np.concatenate([left, u], axis=2), np.concatenate([right, y], axis=1)

    def realization(self, x: Array) -> Realization:
        return from_matrix(x, self.order, self.plants.dt)

    def allows(self, x: Array) -> bool:
        poles = np.linalg.eigvals(x[: self.order, : self.order])
        return bool(np.abs(poles).max(initial=0) <= self.fastest)


@dataclass(frozen=True, eq=False)
class _ClosedLoopPeak(Criterion):
    """The peak from w to z, with two limits that keep a design away from useless extremes.

    From the frequency `corner` on, K is at most one in the units u and y. And the response from u
    to y is at most `_HIGHEST` times its peak with `start`, or a pole could creep up to the axis.

    Beside a pole of the plant, closing the loop on samples would leave only rounding. So the
    samples are those of the stable loop with `start`, and K - `start` closes a second loop.
    """

    plants: Plants
    start: Realization
    corner: float
    u: Array
    y: Array
    _loops: dict[Plant, Realization] = field(default_factory=dict)

    def _loop(self, plant: Plant) -> Realization:
        if plant not in self._loops:
            (p, m), (nu, ny) = plant.model.D.shape, plant.shape
            wide = self.start.with_inputs(np.eye(p)[-ny:]).with_outputs(np.eye(m)[:, -nu:])
            self._loops[plant] = feed_back(plant.model, wide, 1)
        return self._loops[plant]

    def samples(self, plant: Plant, omega: Array) -> Array:
        """The rows of z and of y, and below the columns of u the transpose of `start`.

        There are no more z or w than their ranks need, which leaves the singular values alone.
        """
        values, (nu, ny) = response(self._loop(plant), omega), plant.shape
        for count in (ny, nu):
            own: Any = np.linalg.qr(values[:, :-count], mode="r")
            # The limits are stacked with the cost, so all must have one shape.
            spare = np.zeros((len(omega), max(max(nu, ny) - own.shape[1], 0), own.shape[2]))
            values = np.concatenate([spare, own, values[:, -count:]], axis=1).mT
        start = response(self.start, omega).mT @ np.eye(values.shape[2])[-nu:]
        return np.concatenate([values, start], axis=1)

    def terms(self, samples: Array, K: Array, omega: Array) -> tuple[list[Term], Array]:
        """P11 + P12 Q S P21, where S = (I - P22 Q)^-1. Its change is P12 (I + Q S P22) dK S P21."""
        nu, ny = self.plants.shape
        halves = samples[:, : -2 * ny], samples[:, -2 * ny : -ny]
        (P11, P12), (P21, P22) = ((row[:, :, :-nu], row[:, :, -nu:]) for row in halves)
        Q = K - samples[:, -ny:, -nu:].mT
        S, difference = inverse(np.eye(ny) - P22 @ Q)
        driven, right = P12 @ Q, S @ P21
        cost = Term(P11 + driven @ right, P12 + driven @ S @ P22, right)
        before = (omega >= self.corner)[:, None, None] * (np.eye(P11.shape[1], nu) / self.u)
        after = np.broadcast_to(self.y[:, None] * np.eye(ny, P11.shape[2]), P21.shape)
        inner, rows = S @ P22, np.eye(P11.shape[1], ny) / (self.y * self._most_inner)
        left, right = rows @ inner, inner @ (self.u[:, None] * np.eye(nu, P11.shape[2]))
        terms = [cost, Term(before @ K @ after, before, after), Term(rows @ right, left, right)]
        return terms, difference

    @cached_property
    def _most_inner(self) -> float:
        loops = [
            response(one.ports(self._loop(one)), self.grid(one)) for one in self.plants.members
        ]
        sizes = gains(np.concatenate(loops) * self.u / self.y[:, None])
        return _HIGHEST * float(sizes.max()) or 1.0

    def grid(self, plant: Plant) -> Array:
        points = np.append(pole_break_points(self._loop(plant)), np.negative(self.plants.rates))
        return np.append(frequency_grid(plant.model, None, 7, 6, points), self.corner)

    def resonances(self, plant: Plant, K: Realization) -> Array:
        with suppress(ValueError, UnsupportedError):
            loop = plant.loop(K)
            points = np.append(pole_break_points(loop), sharp_roots(loop))
            return frequency_grid(loop, None, 3, 0, points)[1:]
        return np.zeros(0)

    def peaks(self, plant: Plant, K: Realization) -> tuple[Array, Array]:
        """The limits are no promise, so they are not measured."""
        height, omega = peak(star_product(plant.model, K, *plant.shape))
        return np.array([omega]), np.array([height])


def hinf_tune(
    P: Systems,
    nmeas: int,
    ncon: int,
    order: int,
    *,
    start: Operand | None = None,
    tau_range: Any = None,
    return_info: bool = False,
) -> Any:
    """Tune a controller of a given order for the least closed-loop peak, on the exact plant.

    As in `control.hinfsyn`, the plant has the inputs (w, u) and the outputs (z, y), the loop is
    ``u = K y``, and the peak gain from w to z is minimised. Several stabilising starts are tried.
    The optimum is local.

    Parameters
    ----------
    P : system or list of systems
        Any proper model, such as one from `control.augw`. A list is tuned for its worst case.
    nmeas, ncon : int
        The numbers of measurements y and of controls u, which are the last outputs and inputs.
    order : int
        The controller's number of states. 0 gives a static gain.
    start : system or array_like, optional
        A plain controller of at most this order to start from, instead of the usual starts.
    tau_range : pair or list of pairs, optional
        The range of each of the plant's delays, as in `error_bound`. The worst case is tuned for.
    return_info : bool, optional
        Also return a `TuningInfo`, whose `cost` is the peak.

    Returns
    -------
    K : StateSpace
    info : TuningInfo
        Only with `return_info`.

    Raises
    ------
    ValueError
        If the sizes do not fit.
    ReductionError
        If no stabilising controller of the order is found, or a mode that is not stable cannot be
        reached or seen.

    Examples
    --------
    >>> P = mor.delay_ss([[2, 1], [0, -1]], [[-1, 0], [-1, 1]], [[-0.5, 3], [1, 1]],
    ...                  [[1, -0.5], [0, 0], [1, 0], [0, 1]], [[0, 0], [0, 1], [0, 0], [0, 0]], 0.3)
    >>> K, info = mor.hinf_tune(P, 2, 1, 0, return_info=True)
    >>> info.stable, round(info.cost, 3)
    (True, 0.4)
    """
    systems, order = realized("P", P, tau_range, exact=True), checks.count("order", order)
    shape = checks.count("ncon", ncon), checks.count("nmeas", nmeas)
    for name, count, kind, total in zip(
        ("ncon", "nmeas"), shape, ("inputs", "outputs"), systems[0].D.shape[::-1], strict=True
    ):
        if not 0 < count < total:
            raise ValueError(
                f"{name} must be at least 1 and leave one of P's {total} {kind} for the peak from "
                f"w to z, but is {count}; control.augw adds such signals to a plant"
            )
    with guarded(), np.errstate(all="ignore"), progress_bar("Tuning", "steps") as bar:
        plants = Plants(systems, shape, tau_range, "hinf_tune")
        first = None if start is None else _checked_start(start, plants, order)
        design = plants.settled(partial(_least_peak, plants, order, first, bar.update))
        return _result(P, plants, from_matrix(design.x, order, plants.dt), design.cost, return_info)


def _checked_start(start: Operand, plants: Plants, order: int) -> Realization:
    K = operand(start)
    if K.D.shape != plants.shape:
        raise ValueError(
            f"start must have {plants.shape[1]} inputs and {plants.shape[0]} outputs, not "
            f"{K.D.shape[1]} and {len(K.D)}"
        )
    side_by_side([K, plants.like.only_states(np.zeros(0, int))])  # which compares the timebases
    if (K := proper_form(K, "start")).k or K.fractional or K.n > order:
        raise ValueError(
            f"start must be a plain system with at most {order} states; reduce it with to_ss() and "
            "controller_reduce, or raise the order"
        )
    return in_even_units(K) if K.n else K


def _result(given: Systems, plants: Plants, K: Realization, cost: float, return_info: bool) -> Any:
    """The controller, with the plant's names for its signals."""
    plant, (nu, ny) = as_list(given)[0], plants.shape
    model = wrap(K, inputs=plant.output_labels[-ny:], outputs=plant.input_labels[-nu:])
    matrices = {name: getattr(K, name).copy() for name in "ABCD"}
    return (model, report(plants, K, cost, matrices)) if return_info else model


def _refusal(plants: Plants, order: int) -> ReductionError:
    return plants.refusal(f"controller of order {order}", "raise the order")


def _least_peak(
    plants: Plants, order: int, start: Realization | None, tick: Callable[[], object]
) -> Design:
    """Race the descents from several starts."""
    search = Stabiliser(plants, order, tick)
    count = 1 if start else _STARTS if search.steps > 100 else _FINALISTS
    descents: list[Descent] = []
    for P, units in islice(search.starts(start), count):
        descents.append(_descent(plants, order, search.damped(P, units), tick))
        descents[-1].run(_OPENING, 1)
        costs = np.array([one.best.cost for one in descents])
        if (costs <= (1 + _SAME) * costs.min()).sum() == _AGREEING:
            break
    for descent in (descents := _promising(descents)[:_FINALISTS]):
        descent.run(_MIDDLE, 2)
    descents.sort(key=lambda one: rank(one.best))
    for descent in descents:
        descent.run(_CLOSING, 6)
        if design := descent.verified(_CLOSING[-1]):
            return design
    raise _refusal(plants, order)


def _promising(descents: list[Descent]) -> list[Descent]:
    """Those near the best, but not two that have found the same."""
    ranked = sorted(descents, key=lambda one: rank(one.best))
    chosen = ranked[:1]
    for one in ranked[1:]:
        if (1 + _SAME) * chosen[-1].best.cost < one.best.cost < _PROMISING * chosen[0].best.cost:
            chosen.append(one)
    return chosen


def _descent(plants: Plants, order: int, P: Array, tick: Callable[[], object]) -> Descent:
    """The descent from a start, with limits that leave room for that start."""
    corner, K = min(plants.rates[1], plants.like.nyquist), from_matrix(P, order, plants.dt)
    u, y = plants.units(corner)
    beyond = np.minimum(corner * np.geomspace(1, 1e9, 28), plants.like.nyquist)
    gain = max(_HIGHEST, 10 * gains(response(K, beyond) * y / u[:, None]).max())
    fastest = max(_HIGHEST * corner, 10 * np.abs(np.linalg.eigvals(K.A)).max(initial=0))
    structure = _StateSpace(order, plants, np.inf if plants.like.discrete else fastest)
    return Descent(plants, structure, _ClosedLoopPeak(plants, K, corner, gain * u, y), P, tick)


def stabilize(
    plant: Systems,
    order: int = 0,
    *,
    decay: float | None = None,
    tau_range: Any = None,
    return_info: bool = False,
) -> Any:
    """Find a controller of a given order that pushes the rightmost root of the loop to the left.

    The loop is ``u = -K y``. At the farthest that they go several roots meet, and the smallest
    change of the plant moves them back by much. So give `decay`, or pass the result to `hinf_tune`.

    Parameters
    ----------
    plant : system or list of systems
        Any proper model. A list is stabilised by one controller, for its worst case.
    order : int, optional
        The controller's number of states. By default it is a static gain.
    decay : float, optional
        Stop once all roots have a real part of at most ``-decay``; in discrete time, a modulus of
        at most ``exp(-decay * dt)``. By default they go as far as they can, up to ten times the
        plant's fastest rate.
    tau_range : pair or list of pairs, optional
        The range of each of the plant's delays, as in `error_bound`.
    return_info : bool, optional
        Also return a `TuningInfo`, whose `cost` is the largest real part.

    Returns
    -------
    K : StateSpace
    info : TuningInfo
        Only with `return_info`.

    Raises
    ------
    ReductionError
        If no stabilising controller of the order is found, or a mode that is not stable cannot be
        reached or seen.

    Warns
    -----
    ReductionWarning
        If the loop is stable, but `decay` was not reached.

    Examples
    --------
    >>> K, info = mor.stabilize(mor.exp(-mor.s) / mor.s, return_info=True)
    >>> round(K.D.item(), 3), round(info.cost, 2)  # a gain of 1 / e gives a double root at -1
    (0.368, -1.0)
    """
    systems, order = realized("plant", plant, tau_range), checks.count("order", order)
    if decay is not None and (decay := checks.number("decay", decay)) < 0:
        raise ValueError(f"decay must not be negative, but is {decay:g}: the roots go to -decay")
    with guarded(), np.errstate(all="ignore"), progress_bar("Stabilising", "steps") as bar:
        plants = Plants(
            list(map(negated, systems)), systems[0].D.shape[::-1], tau_range, "stabilize"
        )
        cost, K = plants.settled(partial(_leftmost, plants, order, decay, bar.update))
        if decay is not None and cost > -decay:
            warn(
                f"the loop is stable, but its rightmost root has the real part {cost:.4g}, and not "
                f"{-decay:g}; raise the order, or lower decay"
            )
        return _result(plant, plants, K, cost, return_info)


def _leftmost(
    plants: Plants, order: int, decay: float | None, tick: Callable[[], object]
) -> tuple[float, Realization]:
    """The controller whose rightmost root lies farthest left, or at -decay, and that root."""
    search = Stabiliser(plants, order, tick)
    fastest = max(natural_band(plant.model, 0)[1] for plant in plants.members)
    wanted = _FASTEST_DECAY * fastest if decay is None else decay * (1 + _SAME_DECAY)
    target, ways = search.target(wanted), []
    starts = search.starts()
    if any(plant.model.fractional for plant in plants.members):
        # Its loop may have no root at all, however near to instability; so begin with a robust one.
        wide = [with_disturbances(one.model, plants, search.rate, 1) for one in plants.members]
        P = _least_peak(Plants(wide, plants.shape, None, "stabilize"), order, None, tick).x
        starts = iter([with_units(P)])
        search.abscissa = abscissa_of(plants, order, beside_the_cut=True)
    for P, units in islice(starts, _STARTS if search.steps > 100 else _FINALISTS):
        ways.append((search.moved(P, units, target, search.steps // 5), units))
        if ways[-1][0][-1][0] <= target:
            break
    found, known = list[tuple[float, Realization]](), len(plants.members)
    for way, units in sorted(ways, key=lambda one: one[0][-1][0])[:2]:
        found += _pushed(search, way, units, target)
        if any(cost <= -wanted / (1 + _SAME_DECAY) for cost, _ in found):
            break
    for promised, K in sorted(found, key=lambda one: one[0]):
        if promised < np.inf and plants.confirm(K):
            cost = plants.worst(partial(_rightmost_of, K=K)).item()
            # Delays inside the ranges have turned out worse, and the next search will know them.
            if len(plants.members) > known and cost > 0.9 * promised and known < _MOST_PLANTS:
                return min((cost, K), _leftmost(plants, order, decay, tick), key=lambda one: one[0])
            return cost, K
    raise _refusal(plants, order)


def _pushed(
    search: Stabiliser, way: Way, units: Array, target: float
) -> list[tuple[float, Realization]]:
    """Go on to the end of a way, with finer approximants until the models agree with them."""
    plants, first = search.plants, way[0][1]

    def measured(P: Array) -> tuple[float, Realization]:
        if not plants.are_stabilised(K := from_matrix(P, search.order, plants.dt)):
            return np.inf, K
        return max(_largest_real_part(plant.loop(K)) for plant in plants.members), K

    found, delayed = [], any(one.model.k and not one.model.discrete for one in plants.members)
    for phase in PADE_PHASE * np.array([2, 4, 8]):
        way = way + search.moved(way[-1][1], units, target, search.steps)
        price = 0 if way[-1][0] <= target else PRICE_OF_GAIN
        value, P = min(way, key=lambda one: one[0] / (1 + np.linalg.norm(one[1] / units)) ** price)
        found.append(measured(P))
        if not delayed or found[-1][0] <= value * (1 - _SAME_DECAY):
            break
        search.abscissa = abscissa_of(plants, search.order, phase, search.abscissa.fractional)
        way = [(search.abscissa(P)[0], P)]
    # The start is stable for sure, should the approximant have misled.
    return found if min(cost for cost, _ in found) < np.inf else [measured(first)]


def _rightmost_of(plant: Plant, K: Realization) -> Array:
    try:
        return np.array([_largest_real_part(plant.loop(K, given=True))])
    except UnsupportedError:
        if plant.given.affordable:
            raise
    warn("the loop is too large to list its roots, so cost counts only those of a surrogate")
    return np.array([_largest_real_part(plant.loop(K))])


def _largest_real_part(loop: Realization) -> float:
    roots = any_poles(loop).values
    if loop.discrete:
        return float(np.log(np.abs(roots).max(initial=0)) / loop.period)
    line = max(roots.real.max(initial=-np.inf), chain_line(loop) or -np.inf)
    if loop.k and loop.affordable and not loop.fractional and line > -np.inf:
        with suppress(UnsupportedError):  # a count shows that no faster root lies farther right
            line = any_poles(loop, line * (1 - _SAME_DECAY)).values.real.max(initial=line)
    return float(line)
