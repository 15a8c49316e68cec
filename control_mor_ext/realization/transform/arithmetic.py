"""Sums, products, loops and entries, with python-control's rules for scalars and SISO operands."""

from collections.abc import Sequence

import numpy as np

from ... import limits
from ...errors import NotCausalError, ReductionError, StructureError
from ...numerics.linalg.equilibration import is_invertible
from ...numerics.linalg.matrices import Array, block_diagonal, distinct
from ..base.dead_time import dead_time, delayed
from ..base.form import Realization
from ..base.wiring import add, cascade, feed_back, side_by_side, solve_for_input
from ..hidden.minimal import minimal
from ..poles.stability import known_stability
from ..standard.simplify import connected_part, without_mass

# Two rows of delays differ by a constant if they do so to this fraction.
_SAME_DELAY = 1e-14


def plus(left: Realization, right: Realization) -> Realization:
    """Left + right. A SISO operand is added to every entry of the other."""
    return add(_to_every_entry(left, right), _to_every_entry(right, left))


def times(left: Realization, right: Realization) -> Realization:
    """Left * right. A SISO operand acts on every signal between the two."""
    first, second = to_every_signal(right, left.D.shape[1]), to_every_signal(left, len(right.D))
    product = cascade(first, second)
    if product.E is None or product.k == 0 or product.rate:
        return product
    # An ideal PID would differentiate a dead time next to it. One that commutes is moved outside.
    inner, outer = dead_time(first), dead_time(second)
    between = inner.outputs + outer.inputs
    if not between.any() or np.ptp(between):
        return product
    cores = cascade(inner.core, outer.core).replace(
        tau=np.unique(np.append(inner.core.delays, outer.core.delays))
    )
    if cores.k == 0 and not (cores.sparse or cores.fractional):
        proper, polynomial_part = without_mass(cores)
        cores = cores if polynomial_part else proper
    return delayed(cores.replace(dt=product.dt), inner.inputs, outer.outputs + between[0])


def negated(system: Realization) -> Realization:
    """-real."""
    return system.with_outputs(-np.eye(len(system.D)))


def mirrored(system: Realization) -> Realization:
    """G(-s), for a plain continuous system."""
    return system.replace(A=-system.A, C=-system.C, origin=system.origin)


def loop(forward: Realization, back: Realization, sign: float) -> Realization:
    """The feedback loop. A SISO operand acts on every signal of a square other one."""
    forward, back = to_every_signal(forward, len(back.D)), to_every_signal(back, len(forward.D))
    return well_posed(feed_back(forward, back, sign))


def well_posed(closed: Realization) -> Realization:
    """A closed loop, unless a singular E hides an algebraic loop that has no solution."""
    if closed.E is not None and closed.k == 0 and closed.n <= limits.QUICK_EIGENPROBLEM:
        try:  # with a singular E the feedthrough is not in D alone
            without_mass(
                (closed.without_signals() if closed.fractional else closed).stored(sparse=False)
            )
        except ReductionError as error:
            raise ValueError(f"the loop is ill-posed: {error}") from error
    return closed


def power(system: Realization, exponent: int) -> Realization:
    """Real ** exponent."""
    p, m = system.D.shape
    if p != m:
        raise ValueError(f"a power needs a square system, not {p} outputs and {m} inputs")
    if exponent < 0:
        system = _inverse(system)
    result = Realization.gain(np.eye(m)).replace(dt=system.dt)
    for _ in range(abs(exponent)):
        result = cascade(result, system)
    return result


def _inverse(system: Realization) -> Realization:
    m = len(system.D)
    if not is_invertible(system.D):
        if dead_time(system).stages:
            raise NotCausalError("the inverse of a dead time is not causal: it is a negative delay")
        raise StructureError(
            "only a model with an invertible, undelayed feedthrough D takes a negative power; "
            "divide by it, as in 1 / sys, or use mor.feedback to form a closed loop"
        )
    both = side_by_side([Realization.gain(np.eye(m)), system])
    return solve_for_input(both.with_inputs(np.tile(np.eye(m), (2, 1))))


def _to_every_entry(system: Realization, other: Realization) -> Realization:
    if system.D.shape != (1, 1):
        return system
    p, m = other.D.shape
    return system.with_outputs(np.ones((p, 1))).with_inputs(np.ones((1, m)))


def to_every_signal(system: Realization, count: int) -> Realization:
    """A SISO system as one for so many signals; any other as it is."""
    return side_by_side([system] * count) if system.D.shape == (1, 1) and count > 1 else system


def entries(system: Realization, rows: Sequence[int], columns: Sequence[int]) -> Realization:
    """Some outputs and inputs, with only the states and delays that lie between them."""
    p, m = system.D.shape
    part = system.with_outputs(np.eye(p)[list(rows)]).with_inputs(np.eye(m)[:, list(columns)])
    return connected_part(part).with_delays_in_use()


def block_matrix(blocks: list[list[Realization]]) -> Realization:
    """The system whose rows of blocks are these. Their sizes must fit."""
    flat = [block for row in blocks for block in row]
    inputs = np.tile(np.eye(sum(block.D.shape[1] for block in blocks[0])), (len(blocks), 1))
    outputs = block_diagonal([np.tile(np.eye(len(row[0].D)), len(row)) for row in blocks])
    return side_by_side(flat).with_inputs(inputs).with_outputs(outputs)


def with_io_delays(system: Realization, delays: Array) -> Realization:
    """The system with a dead time for each entry. They act on inputs, unless that costs more."""
    by_rows = _row_by_row(system, delays)
    whole = (
        by_rows
        if by_rows.n <= system.n or system.windows
        else min(by_rows, _row_by_row(system.dual(), delays.T).dual(), key=lambda one: one.n)
    )
    return whole.replace(tau=distinct(np.append(system.tau, whole.tau)))


def _row_by_row(system: Realization, delays: Array) -> Realization:
    """Rows whose delays differ by a constant share one copy of the states."""
    offsets = delays - delays[:, :1]
    alike = np.abs(offsets[:, None] - offsets).max(axis=2) <= _SAME_DELAY * delays.max()
    groups = [
        np.flatnonzero(alike.argmax(axis=1) == first) for first in np.unique(alike.argmax(axis=1))
    ]
    parts = []
    for rows in groups:
        part, inputs = (
            system if len(groups) == 1 else _copy_for(system, rows),
            delays[rows].min(axis=0),
        )
        parts.append([delayed(part, inputs, delays[rows, 0] - inputs[0]).without_idle_channels()])
    return (
        block_matrix(parts)
        .with_outputs(np.eye(len(delays))[:, np.concatenate(groups)])
        .with_delays_in_use()
    )


def _copy_for(system: Realization, rows: Array) -> Realization:
    """A copy must not hide a mode that is not stable, or no controller could stabilise it."""
    part = entries(system, rows.tolist(), range(system.D.shape[1]))
    return minimal(part) if known_stability(part) is False else part
