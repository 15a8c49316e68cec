"""Dividing by a system that has dead time, or no feedthrough."""

from dataclasses import replace

import numpy as np

from ... import limits
from ...errors import NotCausalError, ReductionError, StructureError, UnsupportedError
from ...numerics.functions.approximants import shift_register
from ...numerics.linalg.equilibration import is_invertible
from ...numerics.linalg.matrices import Array, cancelling_product
from ..base.dead_time import dead_time, delayed
from ..base.form import Realization
from ..frequency.evaluation import response
from ..hidden.minimal import minimal
from ..rational.approximation import absorbed
from ..rational.ratio_of_sums import delay_sum
from ..standard.simplify import simplified
from .arithmetic import power, times, to_every_signal
from .retiming import retimed, unrolled


def over(left: Realization, right: Realization) -> Realization:
    """Left / right, which is left times the inverse of right."""
    if len(right.D) != right.D.shape[1] or (right.E is None and is_invertible(right.D)):
        return times(left, power(right, -1))
    # Retiming would part a distributed delay from its states.
    split = (dead_time if right.windows else retimed)(to_every_signal(right, left.D.shape[1]))
    if np.ptp(split.outputs):
        raise NotCausalError(
            "the inverse of unequal output delays is not causal; divide entry by entry, and join "
            "the results with mor.combine"
        )
    if (left := to_every_signal(left, len(split.inputs))).D.shape[1] != len(split.inputs):
        raise ValueError(f"incompatible sizes for a quotient: {left.D.shape} and {right.D.shape}")
    top = dead_time(_earlier(left, split.inputs + split.outputs[0]))
    return delayed(*_quotient(top.core, split.core, top.inputs), top.outputs)


def _earlier(system: Realization, delays: Array) -> Realization:
    """The system with so much less dead time on each input."""
    split, m = dead_time(system), len(delays)
    if (_differences(split.inputs + split.outputs.min(), delays) < 0).any() and not system.windows:
        split = retimed(system)
    shared = split.outputs.min()
    if (rest := _differences(split.inputs + shared, delays)).min() >= 0:
        return delayed(split.core.with_delays_in_use(), rest, split.outputs - shared)
    movable = split.core.k and system.affordable and not system.windows
    if movable and (paths := unrolled(system.stored(sparse=False))):
        rest = _differences(paths.inputs + shared, delays[paths.sources])
        if rest.min(initial=0) >= 0:
            return replace(paths, inputs=rest, outputs=paths.outputs - shared).around(paths.core, m)
    if system.discrete and (ahead := _advanced(split.core, np.maximum(-rest, 0).astype(int))):
        return delayed(ahead.with_delays_in_use(), np.maximum(rest, 0), split.outputs - shared)
    raise NotCausalError(
        f"the quotient is not causal: it needs a negative delay of {-rest.min():g}; give the "
        "numerator at least the dead time of the denominator"
    )


def _advanced(core: Realization, samples: Array) -> Realization | None:
    """A discrete system whose inputs act so many samples sooner, if its relative degrees allow."""
    system: Realization
    system, improper = simplified(core, "a quotient")
    for step in range(samples.max()):
        moved = samples > step
        if improper or system.D[:, moved].any() or system.J[:, moved].any():
            return None
        changes = {
            name: np.where(moved, cancelling_product(M, system.B), getattr(system, name))
            for name, M in (("B", system.A), ("D", system.C), ("J", system.G))
        }
        system = system.replace(**changes)
    return system


def _differences(first: Array, second: Array) -> Array:
    return np.array([delay_sum(a, -b) for a, b in zip(first, second, strict=True)])


def _quotient(left: Realization, right: Realization, delays: Array) -> tuple[Realization, Array]:
    """The quotient of two cores, and the delays that stand on its inputs."""
    right.require_dense_size("dividing by a model")
    right = right.stored(sparse=False).with_delays_in_use()
    if right.discrete and right.k and right.delays.sum() <= limits.SMALL:
        right = absorbed(simplified(right, "dividing by a model")[0])
    if np.ptp(delays) and not _is_diagonal(right):  # these delays do not commute with the inverse
        left, delays = (
            delayed(left, delays - delays.min(), np.zeros(1)),
            np.full(len(delays), delays.min()),
        )
    whole = times(left.with_delays_in_use(), _inverse(right))
    try:
        # In discrete time, samples of dead time make up for an inverse that looks ahead.
        while (
            whole.discrete
            and delays.min() >= 1
            and whole.affordable
            and simplified(whole, "a quotient")[1]
        ):
            whole, delays = (
                times(whole, Realization.of(*shift_register(1), dt=whole.dt)),
                delays - 1,
            )
        return minimal(whole) if whole.affordable else whole, delays
    except ReductionError:
        raise ZeroDivisionError("the divisor is singular for every s") from None
    except UnsupportedError:
        raise StructureError(
            "the divisor's delays leave it without a causal inverse; use mor.feedback to form a "
            "closed loop"
        ) from None


def _is_diagonal(system: Realization) -> bool:
    values = response(system, np.array([0.37, 1.9]) / system.period)
    return not (values * (1 - np.eye(len(system.D)))).any()


def _inverse(system: Realization) -> Realization:
    """The input becomes a state, and the output an equation."""
    (n, m), orders = system.B.shape, system.orders
    alpha = (
        np.pad(orders, (0, m), "edge")
        if system.order_by_state and n
        else None
        if system.order_by_state
        else system.alpha
    )
    return system.replace(
        A=np.block([[system.A, system.B], [system.C, system.D]]),
        E=np.pad(system.mass, (0, m)),
        B=-np.eye(n + m, m, -n),
        C=np.eye(m, n + m, n),
        D=np.zeros((m, m)),
        F=np.vstack([system.F, system.L]),
        G=np.hstack([system.G, system.J]),
        J=0 * system.J,
        L=0 * system.L,
        alpha=alpha,
        windows=system.windows,
    )
