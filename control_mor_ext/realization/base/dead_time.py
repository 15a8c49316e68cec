"""Delays on the inputs and outputs: adding them, and taking them off again."""

from dataclasses import dataclass

import numpy as np

from ...numerics.linalg.matrices import Array, cancelling_product, count_nonzero, distinct
from .form import Realization
from .wiring import cascade


def delayed(system: Realization, inputs: Array, outputs: Array) -> Realization:
    """The system with one delay for each input and each output."""
    tau = system.tau
    if inputs.any():
        system = cascade(_pure_delay(inputs, system), system)
    if outputs.any():
        system = cascade(system, _pure_delay(outputs, system))
    return system.replace(tau=distinct(np.append(tau, system.tau)))


def _pure_delay(delays: Array, like: Realization) -> Realization:
    late = np.eye(len(delays))[delays > 0]
    k = len(late)
    line = Realization.gain(np.diag(1.0 * (delays == 0)))
    line = line.replace(
        F=np.zeros((0, k)), G=np.zeros((k, 0)), H=np.zeros((k, k)), J=late, L=late.T
    )
    return line.replace(delays=delays[delays > 0], tau=delays[delays > 0], dt=like.dt)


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
        count = sum(bool(delays.any()) for stage in self.stages for delays in stage)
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


def dead_time(system: Realization) -> DeadTime:
    """Take off every delay that acts on a whole input or a whole output."""
    stages = []
    while system.k:
        system, inputs = _without_input_delays(system)
        dual, outputs = _without_input_delays(turned := system.dual())
        system = system if dual is turned else dual.dual()  # with all that is remembered of it
        if not (inputs.any() or outputs.any()):
            break
        stages.append((inputs, outputs))
    return DeadTime(system, stages)


def _without_input_delays(system: Realization) -> tuple[Realization, Array]:
    only_inputs = count_nonzero(system.G, 1) + count_nonzero(system.H, 1) == 0
    delays = np.zeros(system.D.shape[1])
    for j in np.flatnonzero(~system.B.any(axis=0) & ~system.D.any(axis=0)):
        entered = system.J[:, j] != 0
        if only_inputs[entered].all() and len(set(system.delays[entered])) == 1:
            delays[j] = system.delays[entered][0]
    if not delays.any():
        return system.without_idle_channels(), delays
    moved = system.J * (delays > 0)
    B, D, J = (cancelling_product(M, moved) for M in (system.F, system.L, system.H))
    direct = system.replace(B=system.B + B, D=system.D + D, J=system.J - moved + J)
    return direct.without_idle_channels(), delays
