"""Delays on the inputs and outputs: adding them, and taking them off again."""

from dataclasses import dataclass

import numpy as np

from ...numerics.linalg.matrices import Array, count_nonzero, distinct
from .form import Realization
from .wiring import cascade


def delayed(real: Realization, inputs: Array, outputs: Array) -> Realization:
    """The system with one delay for each input and each output."""
    tau = real.tau
    if inputs.any():
        real = cascade(_pure_delay(inputs, real), real)
    if outputs.any():
        real = cascade(real, _pure_delay(outputs, real))
    return real.but(tau=distinct(np.append(tau, real.tau)))


def _pure_delay(lags: Array, like: Realization) -> Realization:
    late = np.eye(len(lags))[lags > 0]
    k = len(late)
    line = Realization.gain(np.diag(1.0 * (lags == 0)))
    line = line.but(F=np.zeros((0, k)), G=np.zeros((k, 0)), H=np.zeros((k, k)), J=late, L=late.T)
    return line.but(lags=lags[lags > 0], tau=lags[lags > 0], dt=like.dt)


@dataclass(frozen=True)
class DeadTime:
    """A system as a core between input and output delays, in stages from the outside in."""

    core: Realization
    stages: list[tuple[Array, Array]]

    @property
    def inputs(self) -> Array:
        """The total delay of each input."""
        return sum((stage[0] for stage in self.stages), np.zeros(self.core.D.shape[1]))

    @property
    def outputs(self) -> Array:
        """The total delay of each output."""
        return sum((stage[1] for stage in self.stages), np.zeros(len(self.core.D)))

    @property
    def gain(self) -> float:
        """The most that the delays amplify a signal's energy norm: one, unless they vary."""
        count = sum(bool(lags.any()) for stage in self.stages for lags in stage)
        return (1 - self.core.rate) ** (-count / 2)

    def around(self, core: Realization) -> Realization:
        """The same delays round another core."""
        for inputs, outputs in reversed(self.stages):
            core = delayed(core, inputs, outputs)
        return core

    def around_factors(self, factors: Realization) -> Realization:
        """The stacked right factors [N; M] of the whole, from those of a core.

        What the inputs share commutes with M, and delays N. M makes up for the rest.
        """
        none = np.zeros(factors.D.shape[1])
        for inputs, outputs in reversed(self.stages):
            longest = inputs.max()
            factors = delayed(factors, none, np.append(longest + 0 * outputs, longest - inputs))
            factors = delayed(factors, none, np.append(outputs, none))
        return factors


def dead_time(real: Realization) -> DeadTime:
    """Take off every delay that acts on a whole input or a whole output."""
    stages = []
    while real.k:
        real, inputs = _without_input_delays(real)
        dual, outputs = _without_input_delays(real.dual())
        real = dual.dual()
        if not (inputs.any() or outputs.any()):
            break
        stages.append((inputs, outputs))
    return DeadTime(real, stages)


def _without_input_delays(real: Realization) -> tuple[Realization, Array]:
    only_inputs = count_nonzero(real.G, 1) + count_nonzero(real.H, 1) == 0
    lags = np.zeros(real.D.shape[1])
    for j in np.flatnonzero(~real.B.any(axis=0) & ~real.D.any(axis=0)):
        entered = real.J[:, j] != 0
        if only_inputs[entered].all() and len(set(real.lags[entered])) == 1:
            lags[j] = real.lags[entered][0]
    moved = real.J * (lags > 0)
    direct = real.but(
        B=real.B + real.F @ moved, D=real.D + real.L @ moved, J=real.J - moved + real.H @ moved
    )
    return direct.without_idle_channels(), lags
