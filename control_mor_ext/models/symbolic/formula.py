"""SISO transfer functions as they are written on paper: ratios of sums of c s^p exp(-tau s)."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ...errors import NotCausalError, StructureError, warn
from ...numerics.equations.polynomial_system import snapped
from ...numerics.linalg.matrices import Array
from ...pickling import Picklable
from ...realization.base.characteristic import characteristic
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import evaluate
from ...realization.poles.stability import surely_stable
from ...realization.rational.factors import SHORT, cascade_of_factors, degree, is_fractional
from ...realization.rational.ratio_of_sums import (
    ONE,
    SAME,
    Sum,
    Term,
    collected,
    delay_sum,
    product,
    ratio_of_sums,
)
from ...realization.transform.arithmetic import times
from .connections import (
    FAITHFUL,
    Connection,
    Loop,
    Parallel,
    Rounded,
    corners,
    explicit_if_proper,
    probes,
)

# Factors of a higher degree in all are not multiplied out, even on trial.
_LONGEST = 20
# The user is warned of a realization that misses its formula by this fraction.
_WORTH_A_WARNING = 1e-6


def _ratio(first: Sum, second: Sum) -> float | None:
    """The number that the second sum must be multiplied by to give the first, if there is one."""
    if len(first) != len(second):
        return None
    ratio, same = first[0].coefficient / second[0].coefficient, 100 * SAME
    for (a, p, t), (b, q, u) in zip(reversed(first), reversed(second), strict=True):
        if abs(a - ratio * b) > same * abs(a) or abs(p - q) > same * q or abs(t - u) > same * u:
            return None
    return ratio


def _without_shared(
    first: tuple[Sum, ...], second: tuple[Sum, ...], only_stable: bool = False
) -> tuple[tuple[Sum, ...], tuple[Sum, ...], float]:
    """Two products without the factors that they share, and the ratio of those."""
    rest, others, scale = [], list(second), 1.0
    for factor in first:
        twin = next((other for other in others if _ratio(factor, other)), None)
        if twin is None or (only_stable and not surely_stable(ratio_of_sums(ONE, factor))):
            rest.append(factor)
        else:
            others.remove(twin)
            scale *= factor[0].coefficient / twin[0].coefficient
    return tuple(rest), tuple(others), scale


@dataclass(frozen=True)
class Formula(Picklable):
    """gain s^zeros exp(-delay s) times the factors `above`, over s^poles times those `below`.

    Factors are kept apart, so that a sum or a quotient finds those that its operands share. A
    factor above and below is cancelled only if it is stable: `is_stable` counts hidden modes.

    Sums and loops that would lose digits over one denominator are further factors, the
    `connections`. A sum that is over one remembers its `summands`, in case it grows.
    """

    gain: float
    zeros: float = 0.0
    poles: float = 0.0
    delay: float = 0.0
    above: tuple[Sum, ...] = ()
    below: tuple[Sum, ...] = ()
    connections: tuple[Connection, ...] = ()
    summands: tuple["Formula", ...] = field(default=(), compare=False)

    def __getstate__(self) -> dict[str, Any]:
        sides = {"above": self.above, "below": self.below}
        plain = {name: [list(map(tuple, one)) for one in side] for name, side in sides.items()}
        return {one.name: getattr(self, one.name) for one in fields(self)} | plain

    def __setstate__(self, state: dict[str, Any]) -> None:
        sides = {
            name: tuple(tuple(Term(*term) for term in factor) for factor in state[name])
            for name in ("above", "below")
        }
        super().__setstate__(state | sides)

    @classmethod
    def of(cls, numerator: Sum, denominator: Sum = ONE) -> "Formula":
        """A ratio of sums, with the power of s and the delay that each sum shares taken out."""
        if not denominator:
            raise ZeroDivisionError("the denominator is zero for every s")
        if not numerator:
            return cls(0.0)
        (top, above), (bottom, below) = _factored(numerator), _factored(denominator)
        delay = _causal(delay_sum(top.delay, -bottom.delay))
        return cls(
            top.coefficient / bottom.coefficient, top.power, bottom.power, delay, above, below
        )

    @property
    def numerator(self) -> Sum:
        """The sum above the line."""
        return reduce(product, self.above, collected([Term(self.gain, self.zeros, self.delay)]))

    @property
    def denominator(self) -> Sum:
        """The sum below the line."""
        return reduce(product, self.below, collected([Term(1.0, self.poles, 0.0)]))

    @property
    def is_one_term(self) -> bool:
        """Whether it is c s^p exp(-tau s)."""
        return not (self.above or self.below or self.connections)

    @cached_property
    def excess(self) -> float:
        """The power of s with which it grows."""
        own = self.zeros - self.poles + sum(map(degree, self.above)) - sum(map(degree, self.below))
        return own + sum(one.excess for one in self.connections)

    @cached_property
    def corners(self) -> list[float]:
        """The frequencies at which its factors bend."""
        inner = (part.corners for one in self.connections for part in one.parts)
        return [w for own in (*map(corners, self.above + self.below), *inner) for w in own]

    def at(self, s: Array) -> Rounded:
        """Its values, factor by factor. Those above and below take turns, lest they overflow."""
        found = Rounded.of_terms((Term(self.gain, self.zeros - self.poles, self.delay),), s)
        for i in range(max(len(self.above), len(self.below))):
            for factor in self.above[i : i + 1]:
                found *= Rounded.of_terms(factor, s)
            for factor in self.below[i : i + 1]:
                found *= Rounded.of_terms(factor, s).inverse()
        return math.prod((one.at(s) for one in self.connections), start=found)

    @cached_property
    def realization(self) -> Realization:
        """A cascade of its factors, which has been compared with them."""
        factors = self.above + self.below
        if not self.connections and len(factors) < 2 and sum(map(degree, factors)) <= 2:
            return self._cascade(False)  # its coefficients are the entries
        return closest_to(self, (self._cascade(apart) for apart in (False, True)))

    def _cascade(self, apart: bool) -> Realization:
        dead = (Term(self.gain, self.zeros, self.delay),)
        integrators = ((Term(1.0, self.poles, 0.0),),) * bool(self.poles)
        own = cascade_of_factors((collected(dead), *self.above), (*self.below, *integrators), apart)
        if not self.connections:
            return own
        whole = reduce(times, [*(one.realization for one in self.connections), own])
        whole = explicit_if_proper(whole) if self.excess <= 0 else whole
        return whole.replace(tau=np.sort(whole.tau), dt=0)

    def _tidied(self, cancel_powers: bool) -> "Formula":
        if self.gain == 0:
            return Formula(0.0)
        above, below, scale = _without_shared(self.above, self.below, only_stable=True)
        shared = min(self.zeros, self.poles) * cancel_powers
        zeros, poles = snapped(self.zeros - shared), snapped(self.poles - shared)
        return Formula(self.gain * scale, zeros, poles, self.delay, above, below, self.connections)

    def __mul__(self, other: "Formula") -> "Formula":
        whole = Formula(
            self.gain * other.gain,
            self.zeros + other.zeros,
            self.poles + other.poles,
            delay_sum(self.delay, other.delay),
            self.above + other.above,
            self.below + other.below,
            self.connections + other.connections,
        )
        # A controller's integrator against a plant's zero is a hidden mode. A bare s is algebra.
        return whole._tidied(
            any(one.is_one_term and one.zeros + one.poles > 0 for one in (self, other))
        )

    def __truediv__(self, other: "Formula") -> "Formula":
        if other.gain == 0:
            raise ZeroDivisionError("the divisor is zero for every s")
        own, theirs, scale = _without_shared(self.below, other.below)
        kept, divisors = _without_equal(self.connections, other.connections)
        delay = _causal(delay_sum(self.delay, -other.delay)) if self.gain else 0.0
        sums = self.zeros + other.poles, self.poles + other.zeros, delay
        whole = Formula(
            self.gain / other.gain / scale, *sums, self.above + theirs, own + other.above, kept
        )
        return reduce(_over_connection, divisors, whole._tidied(cancel_powers=True))

    def __add__(self, other: "Formula") -> "Formula":
        if self.gain == 0 or other.gain == 0:
            return self if self.gain else other
        if whole := self._over_one_denominator(other):
            grows = (self.below or other.below) and len(whole.below) > 1
            return replace(whole, summands=_terms(self) + _terms(other)) if grows else whole
        common, first, second = _common_factor(self, other)
        if common.below or common.poles or common.connections or common.delay:
            return common * (first + second)
        return _side_by_side(self, other)

    def _over_one_denominator(self, other: "Formula") -> "Formula | None":
        """The sum as one fraction, unless that costs digits or states."""
        own, theirs, scale = _without_shared(self.below, other.below)
        # Multiplied out, k fractional factors can have 2^k powers, each of which is a state.
        many = is_fractional(*own, *theirs) or sum(map(degree, own + theirs)) > SHORT
        if (own and theirs and many) or not _can_multiply(
            (self, other), self.above + theirs, other.above + own
        ):
            return None
        poles = max(self.poles, other.poles)
        first = reduce(product, theirs, product(self.numerator, (Term(1, poles - self.poles, 0),)))
        second = reduce(
            product, own, product(other.numerator, (Term(scale, poles - other.poles, 0),))
        )
        top = Formula.of(collected(first + second))
        whole = Formula(top.gain, top.zeros, poles, top.delay, top.above, self.below + theirs)
        whole = whole._tidied(cancel_powers=not (self.zeros and self.poles))
        is_product = len(self.above + theirs) > 1 or len(other.above + own) > 1
        typed = Parallel((self, other))
        return whole if not (is_product and whole.gain) or _keeps_digits(whole, typed) else None

    def __neg__(self) -> "Formula":
        return Formula(-1.0) * self

    def __pow__(self, exponent: float) -> "Formula":
        if self.is_one_term and self.gain > 0:
            power = snapped((self.zeros - self.poles) * exponent)
            delay = _causal(self.delay * exponent + 0.0)
            return Formula(self.gain**exponent, max(power, 0.0), max(-power, 0.0), delay)
        if exponent % 1:
            raise StructureError(
                f"only a positive multiple of s can be raised to the power {exponent:g}: that of a "
                "sum has no form with finitely many states. Fit a model to it instead, as in "
                f"mor.fit(lambda s: (...) ** {exponent:g}, 6, band=(low, high), relative=True)"
            )
        whole = reduce(Formula.__mul__, [self] * abs(int(exponent)), Formula(1.0))
        return whole if exponent >= 0 else Formula(1.0) / whole

    def loop(self, back: "Formula", sign: float) -> "Formula":
        """The closed loop, with every mode of both paths."""
        typed = Loop((self, Formula(-sign) * back))
        if not _can_multiply((self, back), self.above + back.above, self.below + back.below):
            return Formula(1.0, connections=(typed,))
        around = product(product(self.numerator, back.numerator), (Term(-sign, 0, 0),))
        difference = collected(product(self.denominator, back.denominator) + around)
        if not difference or difference[0].delay:
            raise ValueError(
                "the loop is ill-posed: its algebraic equation has no unique solution; change the "
                "gain, or add a lag or a delay"
            )
        closed = Formula.of(ONE, difference)
        sums = self.zeros + back.poles, closed.poles, self.delay
        whole = Formula(self.gain * closed.gain, *sums, self.above + back.below, closed.below)
        return whole if _keeps_digits(whole, typed) else Formula(1.0, connections=(typed,))


def closest_to(formula: Formula, realizations: Iterable[Realization]) -> Realization:
    """The first realization that is faithful to a formula; else the best, with a warning."""
    found, s = [], probes(formula.corners)
    with np.errstate(all="ignore"):
        typed = formula.at(s)
    for system in realizations:
        with np.errstate(all="ignore"):
            for values in _responses(system, s):
                if (miss := typed.miss(values[:, 0, 0])) <= FAITHFUL:
                    return system
        found.append((miss, system))
    miss, best = min(found, key=lambda pair: pair[0])
    if miss > _WORTH_A_WARNING:
        warn(
            f"the states of this formula give its value only to {min(miss, 1):.0e} of its size, "
            "because its terms cancel when they are multiplied out; type it as a sum or a product "
            "of short factors",
            UserWarning,
        )
    return best


def _responses(system: Realization, s: Array) -> Iterator[Array]:
    """Most realizations need no better units to show that they are right."""
    form = characteristic(system)
    yield form.C @ form.solve(s) + system.D
    yield evaluate(system, s)


def _can_multiply(operands: tuple[Formula, ...], *products: tuple[Sum, ...]) -> bool:
    """Whether the operands are plain fractions, and these products of their factors are short."""

    def is_short(factors: tuple[Sum, ...]) -> bool:
        rational = not is_fractional(*factors) and all(one[-1].delay == 0 for one in factors)
        few = len(factors) <= (_LONGEST if rational else SHORT)
        return len(factors) < 2 or (few and sum(map(degree, factors)) <= _LONGEST)

    return not any(one.connections for one in operands) and all(map(is_short, products))


def _keeps_digits(multiplied: Formula, typed: Connection) -> bool:
    s = probes(corner for part in typed.parts for corner in part.corners)
    with np.errstate(all="ignore"):
        found = multiplied.at(s)
        return typed.at(s).miss(found.value, found.error) <= FAITHFUL


def _without_equal(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[tuple[Any, ...], ...]:
    """Two lists without the items that they share."""
    rest, others = [], list(second)
    for item in first:
        others.remove(item) if item in others else rest.append(item)
    return tuple(rest), tuple(others)


def _common_factor(first: Formula, second: Formula) -> tuple[Formula, Formula, Formula]:
    """All that two formulas share, and what is left of each."""
    *above, top = _without_shared(first.above, second.above)
    *below, bottom = _without_shared(first.below, second.below)
    own, theirs = _without_equal(first.connections, second.connections)
    poles, delay = min(first.poles, second.poles), first.delay * (first.delay == second.delay)
    pairs = (first.above, above[0]), (first.below, below[0]), (first.connections, own)
    common = Formula(1.0, 0.0, poles, delay, *(_without_equal(*pair)[0] for pair in pairs))

    def rest(one: Formula, scale: float, *factors: Any) -> Formula:
        powers = one.zeros, snapped(one.poles - poles), one.delay - delay
        return Formula(one.gain * scale, *powers, *factors)

    return (
        common,
        rest(first, 1.0, above[0], below[0], own),
        rest(second, bottom / top, above[1], below[1], theirs),
    )


def _terms(formula: Formula, distribute: bool = False) -> tuple[Formula, ...]:
    """Those of a sum. A gain or a dead time before its bracket is taken in only on request."""
    match formula:
        case Formula(gain, 0, 0, delay, (), (), (Parallel(parts),)):
            if (gain, delay) == (1, 0):
                return parts
            if distribute:
                return tuple(Formula(gain, delay=delay) * term for term in parts)
    return formula.summands or (formula,)


def _share_poles(first: Formula, second: Formula) -> bool:
    shared = first.poles and second.poles
    shared = shared or any(_ratio(one, other) for one in first.below for other in second.below)
    return bool(shared or any(one in second.connections for one in first.connections))


def _side_by_side(first: Formula, second: Formula) -> Formula:
    """A sum that keeps its terms, except that no pole is in two of them."""
    ours, theirs = (_terms(one, distribute=True) for one in (first, second))
    if not any(_share_poles(one, other) for one in ours for other in theirs):
        ours, theirs = _terms(first), _terms(second)
    terms = list(ours[:0] if first.summands else ours)
    for term in (*ours[len(terms) :], *theirs):
        while twin := next((one for one in terms if _share_poles(one, term)), None):
            terms.remove(twin)
            term = replace(twin + term, summands=())
        terms += [term] * bool(term.gain)
    return _sum_of(tuple(terms))


def _sum_of(terms: tuple[Formula, ...]) -> Formula:
    if len(terms) < 2:
        return terms[0] if terms else Formula(0.0)
    return Formula(1.0, connections=(Parallel(terms),))


def _over_connection(top: Formula, divisor: Connection) -> Formula:
    """A quotient as a loop, in which what `top` shares with the divisor has its states once.

    With that share g:  g / (lead + g h) = (g / lead) / (1 + (g / lead) h).
    """
    if isinstance(divisor, Loop):
        return top / divisor.parts[0] + top * divisor.parts[1]
    earliest = Formula(1.0, delay=min(term.delay for term in divisor.parts))
    top, terms = top / earliest, tuple(term / earliest for term in divisor.parts)
    leading = max(terms, key=lambda one: (not one.delay, one.excess, one.is_one_term))
    lead: tuple[Formula, ...] = (leading,)
    rest = _without_equal(terms, lead)[0]
    for own in top.connections:  # as in L / (1 + L), where L is a sum
        others, missing = _without_equal(terms, own.parts)
        if isinstance(own, Parallel) and others and not missing:
            lead, rest = others, own.parts
    shared, before, back = _common_factor(top, _sum_of(rest))
    return before * (shared / _sum_of(lead)).loop(back, -1)


def _factored(terms: Sum) -> tuple[Term, tuple[Sum, ...]]:
    """A sum as one term times at most one factor, whose lowest power and delay are zero."""
    if len(terms) == 1:
        return terms[0], ()
    power, delay = min(term.power for term in terms), terms[0].delay
    return Term(1.0, power, delay), (
        collected(Term(c, p - power, delay_sum(t, -delay)) for c, p, t in terms),
    )


def _causal(delay: float) -> float:
    if delay < 0:
        raise NotCausalError(
            f"the result is not causal: it needs the negative delay exp({-delay:g} s); give the "
            "numerator at least the dead time of the denominator"
        )
    return delay
