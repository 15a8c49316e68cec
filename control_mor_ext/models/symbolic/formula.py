"""SISO transfer functions as they are written on paper: ratios of sums of c s^p exp(-tau s)."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ...errors import NotCausalError, StructureError
from ...numerics.linalg.pencils.polynomial_system import snapped
from ...pickling import Picklable
from ...realization.base.form import Realization
from ...realization.poles.stability import surely_stable
from ...realization.rational.factors import cascade_of_factors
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


def _ratio(first: Sum, second: Sum) -> float | None:
    """The number that the second sum must be multiplied by to give the first, if there is one."""
    if len(first) != len(second):
        return None
    ratio = first[0].coefficient / second[0].coefficient
    same = np.allclose(first, np.multiply(second, [ratio, 1, 1]), rtol=100 * SAME, atol=0)
    return ratio if same else None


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
    """

    gain: float
    zeros: float = 0.0
    poles: float = 0.0
    delay: float = 0.0
    above: tuple[Sum, ...] = ()
    below: tuple[Sum, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        sides = {"above": self.above, "below": self.below}
        plain = {name: [list(map(tuple, one)) for one in side] for name, side in sides.items()}
        return super().__getstate__() | plain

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
        return not (self.above or self.below)

    def realization(self) -> Realization:
        """A cascade of the factors below the line, as far as those above allow."""
        dead = (Term(self.gain, self.zeros, self.delay),)
        integrators = ((Term(1.0, self.poles, 0.0),),) * bool(self.poles)
        return cascade_of_factors((collected(dead), *self.above), (*self.below, *integrators))

    def _tidied(self, cancel_powers: bool) -> "Formula":
        if self.gain == 0:
            return Formula(0.0)
        above, below, scale = _without_shared(self.above, self.below, only_stable=True)
        shared = min(self.zeros, self.poles) * cancel_powers
        zeros, poles = snapped(self.zeros - shared), snapped(self.poles - shared)
        return Formula(self.gain * scale, zeros, poles, self.delay, above, below)

    def __mul__(self, other: "Formula") -> "Formula":
        sums = (
            self.zeros + other.zeros,
            self.poles + other.poles,
            delay_sum(self.delay, other.delay),
        )
        whole = Formula(
            self.gain * other.gain, *sums, self.above + other.above, self.below + other.below
        )
        # A controller's integrator against a plant's zero is a hidden mode. A bare s is algebra.
        return whole._tidied(
            any(one.is_one_term and one.zeros + one.poles > 0 for one in (self, other))
        )

    def __truediv__(self, other: "Formula") -> "Formula":
        if other.gain == 0:
            raise ZeroDivisionError("the divisor is zero for every s")
        own, theirs, scale = _without_shared(self.below, other.below)
        delay = _causal(delay_sum(self.delay, -other.delay)) if self.gain else 0.0
        sums = self.zeros + other.poles, self.poles + other.zeros, delay
        whole = Formula(
            self.gain / other.gain / scale, *sums, self.above + theirs, own + other.above
        )
        return whole._tidied(cancel_powers=True)

    def __add__(self, other: "Formula") -> "Formula":
        if self.gain == 0 or other.gain == 0:
            return self if self.gain else other
        own, theirs, scale = _without_shared(self.below, other.below)
        poles = max(self.poles, other.poles)
        first = reduce(product, theirs, product(self.numerator, (Term(1, poles - self.poles, 0),)))
        second = reduce(
            product, own, product(other.numerator, (Term(scale, poles - other.poles, 0),))
        )
        top = Formula.of(collected(first + second))
        whole = Formula(top.gain, top.zeros, poles, top.delay, top.above, self.below + theirs)
        return whole._tidied(cancel_powers=not (self.zeros and self.poles))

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
                "sum has no form with finitely many states; write it as a sum of powers of s"
            )
        whole = reduce(Formula.__mul__, [self] * abs(int(exponent)), Formula(1.0))
        return whole if exponent >= 0 else Formula(1.0) / whole

    def loop(self, back: "Formula", sign: float) -> "Formula":
        """The closed loop, with every mode of both paths."""
        around = product(product(self.numerator, back.numerator), (Term(-sign, 0, 0),))
        difference = collected(product(self.denominator, back.denominator) + around)
        if not difference or difference[0].delay:
            raise ValueError(
                "the loop is ill-posed: its algebraic equation has no unique solution; change the "
                "gain, or add a lag or a delay"
            )
        closed = Formula.of(ONE, difference)
        sums = self.zeros + back.poles, closed.poles, self.delay
        return Formula(self.gain * closed.gain, *sums, self.above + back.below, closed.below)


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
