"""What is done to a model in a simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...numerics.linalg.matrices import Array


@dataclass(frozen=True)
class Experiment:
    """What is done to a model. `times` start at zero, and `u` is (times, inputs)."""

    times: Array
    u: Array
    x0: Array
    history: Array
    impulse: Array
    delay: Callable[[float], Any] | None = None
