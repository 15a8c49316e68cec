"""Exact interconnection of realizations."""

from collections.abc import Sequence
from functools import reduce

import control as ct
import numpy as np

from ...numerics.linalg.equilibration import is_invertible
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    block_diagonal,
    count_nonzero,
    distinct,
    paths,
    stored,
    zeros,
)
from .form import Realization, Window, joint_origin
from .lifting import with_joint_orders

# An entry of I - D2 D1 below this fraction of the product is what rounding left of a zero.
_CANCELS = 1e-14


def side_by_side(parts: Sequence[Realization]) -> Realization:
    """The block-diagonal system, with a common timebase."""
    dt = _common_timebase(parts)
    parts, alpha = with_joint_orders(parts)
    sparse = any(part.sparse for part in parts)

    def stack(name: str) -> Matrix:
        large = name in ("A", "mass", "F", "G", "H")
        return block_diagonal([getattr(part, name) for part in parts], sparse and large)

    tau = distinct(np.concatenate([part.tau for part in parts]))
    return Realization(
        **{name: stack(name) for name in "ABCDFGHJL"},
        E=None if all(part.E is None for part in parts) else stack("mass"),
        delays=np.concatenate([part.delays for part in parts]),
        tau=tau,
        dt=dt,
        alpha=alpha,
        rate=max(part.rate for part in parts),
        origin=joint_origin([part.origin for part in parts], [part.n for part in parts]),
        windows=_joint_windows(parts),
        held=tuple(h for part in parts for h in part.held),
    )


def _joint_windows(parts: Sequence[Realization]) -> tuple[Window, ...]:
    windows, n, k = list[Window](), 0, 0
    for part in parts:
        windows += [Window(one.A, one.B, one.states + n, one.channels + k) for one in part.windows]
        n, k = n + part.n, k + part.k
    return tuple(windows)


def _common_timebase(parts: Sequence[Realization]) -> float | None:
    # A delay with dt=None is in seconds, so it must not be read as samples.
    steps = [0 if part.dt is None and part.k else part.dt for part in parts]
    if not any(steps):
        return next((step for step in steps if step is not None), None)
    try:
        return reduce(ct.common_timebase, steps)
    except ValueError as error:
        raise ValueError(
            f"the systems have incompatible timebases (dt = {steps}); sample the continuous ones "
            "with ct.c2d so that all share one dt"
        ) from error


def close(system: Realization, gain: Array) -> Realization:
    """The loop u = gain y + v, from v to y."""
    loop = np.eye(len(gain)) - (product := gain @ system.D)
    if is_ill_posed(product):
        if not count_nonzero(system.mass, 1).all():  # then the feedthrough is not in D alone
            return _close_algebraically(system, gain)
        raise ValueError(
            "the loop is ill-posed: I - sign * D2 * D1 is singular, so its algebraic equation has "
            "no unique solution; change the gain, or add a lag or a delay"
        )
    # Pivoting leaves rounding where no path leads, which would feed a series connection back.
    through = np.linalg.inv(loop) * paths(loop != 0) if product.any() else loop
    from_x, from_w = through @ gain @ system.C, through @ gain @ system.L
    if system.sparse and _fill(system.B, from_x) > 3 * system.A.nnz + 10_000:
        return _close_algebraically(system, gain)

    def plus(M: Matrix, left: Array, right: Array) -> Matrix:
        return stored(M + stored(left, system.sparse) @ stored(right, system.sparse), system.sparse)

    return system.replace(
        A=plus(system.A, system.B, from_x),
        F=plus(system.F, system.B, from_w),
        G=plus(system.G, system.J, from_x),
        H=plus(system.H, system.J, from_w),
        C=system.C + system.D @ from_x,
        L=system.L + system.D @ from_w,
        origin=system.origin,
        windows=system.windows,
    ).with_inputs(through)


def is_ill_posed(product: Array) -> bool:
    """Whether I - `product` is singular, counting what the subtraction rounds away."""
    fed, feeding = product.nonzero()
    if (fed > feeding).all() or (fed < feeding).all():  # no signal comes back
        return False
    loop = np.eye(len(product)) - product
    return not is_invertible(np.where(np.abs(loop) <= _CANCELS * np.abs(product), 0, loop))


def _fill(left: Array, right: Array) -> int:
    return int(np.count_nonzero(left, axis=0) @ np.count_nonzero(right, axis=1))


def _close_algebraically(system: Realization, gain: Array) -> Realization:
    """Close a loop with u as extra, algebraic states. That inverts nothing, and fills no matrix."""
    m, sparse = len(gain), system.sparse
    return system.replace(
        alpha=np.pad(system.orders, (0, m), "edge") if system.order_by_state else system.alpha,
        A=block([[system.A, system.B], [gain @ system.C, gain @ system.D - np.eye(m)]], sparse),
        E=block_diagonal([system.mass, zeros(m, m, sparse)], sparse),
        B=np.eye(system.n + m, m, -system.n),
        C=np.hstack([system.C, system.D]),
        D=np.zeros_like(system.D),
        F=block([[system.F], [gain @ system.L]], sparse),
        G=block([[system.G, system.J]], sparse),
        J=np.zeros_like(system.J),
        windows=system.windows,
    )


def cascade(first: Realization, second: Realization) -> Realization:
    """The output of `first` drives `second`."""
    (p1, m1), (p2, m2) = first.D.shape, second.D.shape
    if p1 != m2:
        raise ValueError(
            f"incompatible sizes for a series connection: {p1} outputs cannot drive {m2} inputs"
        )
    gain = np.zeros((m1 + m2, p1 + p2))
    gain[m1:, :p1] = np.eye(p1)
    closed = close(side_by_side([first, second]), gain)
    return closed.with_inputs(np.eye(m1 + m2, m1)).with_outputs(np.eye(p2, p1 + p2, p1))


def chain(sections: Sequence[Realization]) -> Realization:
    """The cascade of many systems. It is built by halves, so that few steps are large."""
    if (half := len(sections) // 2) == 0:
        return sections[0]
    return cascade(chain(sections[:half]), chain(sections[half:]))


def add(first: Realization, second: Realization) -> Realization:
    """The sum of two systems."""
    if first.D.shape != second.D.shape:
        raise ValueError(
            "incompatible sizes for a sum: the (outputs, inputs) are "
            f"{first.D.shape} and {second.D.shape}"
        )
    for gain, other in ((first, second), (second, first)):
        if _is_gain_like(gain, other):
            return other.replace(D=first.D + second.D)
    p, m = first.D.shape
    both = side_by_side([first, second])
    return both.with_inputs(np.tile(np.eye(m), (2, 1))).with_outputs(np.tile(np.eye(p), 2))


def _is_gain_like(gain: Realization, other: Realization) -> bool:
    """Whether the first is a static gain that would pass nothing but its D on to a sum."""
    if gain.n or gain.tau.size or gain.k or gain.sparse or gain.rate or gain.E is not None:
        return False
    return gain.alpha is None and gain.dt is other.dt and other.tau.size == other.k == 0


def feed_back(forward: Realization, back: Realization, sign: float) -> Realization:
    """The loop u = v + sign back(y) round `forward`."""
    p, m = forward.D.shape
    if back.D.shape != (m, p):
        raise ValueError(
            f"incompatible sizes for feedback: a system with {m} inputs and {p} outputs needs one "
            f"with {p} inputs and {m} outputs, not {back.D.shape[1]} and {back.D.shape[0]}"
        )
    gain = block([[zeros(m, p), sign * np.eye(m)], [np.eye(p), zeros(p, m)]])
    closed = close(side_by_side([forward, back]), gain)
    return closed.with_inputs(np.eye(m + p, m)).with_outputs(np.eye(p, p + m))


def close_last(system: Realization, count: int) -> Realization:
    """Connect the last `count` outputs to the last `count` inputs, and hide both."""
    p, m = system.D.shape
    gain = block_diagonal([zeros(m - count, p - count), np.eye(count)])
    return close(system, gain).with_inputs(np.eye(m, m - count)).with_outputs(np.eye(p - count, p))


def star_product(first: Realization, second: Realization, nu: int, ny: int) -> Realization:
    """The last `ny` outputs of `first` drive the first inputs of `second`, and so back for `nu`."""
    (p1, m1), (p2, m2) = first.D.shape, second.D.shape
    gain = np.zeros((m1 + m2, p1 + p2))
    gain[m1 - nu : m1, p1 : p1 + nu], gain[m1 : m1 + ny, p1 - ny : p1] = np.eye(nu), np.eye(ny)
    closed = close(side_by_side([first, second]), gain)
    inputs, outputs = np.eye(m1 + m2)[:, ~gain.any(axis=1)], np.eye(p1 + p2)[~gain.any(axis=0)]
    return closed.with_inputs(inputs).with_outputs(outputs)


def solve_for_input(system: Realization) -> Realization:
    """For a system with outputs (y, u) and as many inputs as u: the system from u to y."""
    p, m = len(system.D) - system.D.shape[1], system.D.shape[1]
    inverse = np.linalg.inv(system.D[p:])
    lagging = system.replace(D=np.vstack([system.D[:p], zeros(m, m)]))
    closed = close(lagging, np.hstack([zeros(m, p), -inverse]))
    return closed.with_inputs(inverse).with_outputs(np.eye(p, p + m))
