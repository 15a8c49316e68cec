"""Factors of a formula that are sums or loops of others, and are not multiplied out."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ...errors import UnsupportedError
from ...numerics.linalg.matrices import Array
from ...pickling import Picklable
from ...realization.base.derivatives import separated
from ...realization.base.form import Realization
from ...realization.base.wiring import side_by_side
from ...realization.transform.arithmetic import loop
from .typed_values import Rounded

if TYPE_CHECKING:
    from .formula import Formula


@dataclass(frozen=True)
class Parallel(Picklable):
    """A sum whose terms each keep their own states."""

    parts: tuple[Formula, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self.parts}

    @cached_property
    def excess(self) -> float:
        """The power of s with which it grows, unless its leading terms cancel."""
        return max(term.excess for term in self.parts)

    def at(self, s: Array) -> Rounded:
        """Its values."""
        return reduce(operator.add, (term.at(s) for term in self.parts))

    @cached_property
    def realization(self) -> Realization:
        """The terms side by side."""
        ones = np.ones((len(self.parts), 1))
        both = side_by_side([term.realization for term in self.parts])
        return both.with_inputs(ones).with_outputs(ones.T)


@dataclass(frozen=True)
class Loop(Picklable):
    """f / (1 + f b), where `parts` are the forward path f and the path back b."""

    parts: tuple[Formula, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self.parts}

    @cached_property
    def excess(self) -> float:
        """The power of s with which it grows."""
        return min(self.parts[0].excess, -self.parts[1].excess)

    def at(self, s: Array) -> Rounded:
        """Its values."""
        forward, back = (path.at(s) for path in self.parts)
        return (forward.inverse() + back).inverse()

    @cached_property
    def realization(self) -> Realization:
        """The two paths in negative feedback."""
        forward, back = (path.realization for path in self.parts)
        return explicit_if_proper(loop(forward, back, -1))


Connection: TypeAlias = Parallel | Loop


def explicit_if_proper(system: Realization) -> Realization:
    """Without the E that an improper part of it has brought in, if the whole needs none."""
    if system.E is None:
        return system
    try:
        proper, polynomial_part = separated(system, None if system.order_by_state else 1.0)
    except UnsupportedError:
        return system
    return system if polynomial_part else proper
