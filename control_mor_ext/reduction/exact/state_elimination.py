"""Elimination of chosen states, inputs and outputs, with the arguments of python-control."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import control as ct
import numpy as np

from ... import limits
from ...errors import ReductionError, TooLargeError, warn
from ...models.input import checks
from ...models.input.convert import in_own_states, realize
from ...models.structured import is_structured, wrap
from ...numerics.linalg.equilibration import is_invertible
from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    block_diagonal,
    dense,
    identity,
    scaled,
    spectral_radius,
    stored,
)
from ...realization.base.form import Realization
from ...realization.poles.stability import known_stability
from ...realization.standard.simplify import has_invertible_mass, with_fewest_channels, without_mass
from ..balanced.truncation import METHODS

_SINGULAR = (
    "the eliminated states have no steady state of their own (their matrix A22 is singular): one "
    "may be an integrator; keep it, or use the method 'truncate'"
)
Selection: TypeAlias = int | str | slice | Sequence[int | str] | None


def residualized(system: Realization, kept: Array) -> Realization:
    """The dense system of some states, with the others at rest. It has the same DC gain."""
    if len(gone := np.setdiff1d(np.arange(system.n), kept)) == 0:
        return system
    if len(kept) + system.k > limits.DENSE:
        raise TooLargeError(
            f"'matchdc' couples all {len(kept)} kept states, which is too many for dense matrices; "
            "keep fewer, or use the method 'truncate'"
        )
    with suppress(ReductionError):
        small = _solved(system, kept, gone)
        if spectral_radius(np.abs(small.H)) < 1:
            return small
    # The delays alone hold those states, or their echoes would never die away.
    return _solved(_without_delays_among(system, gone), kept, gone)


def _solved(system: Realization, kept: Array, gone: Array) -> Realization:
    shifted = system.A - system.discrete * system.mass
    rows = [
        [shifted, system.B, system.F],
        [system.C, system.D, system.L],
        [system.G, system.J, system.H],
    ]
    S, n = block(rows, system.sparse), len(kept)
    left, right = (np.append(kept, np.arange(system.n, size)) for size in S.shape)
    lu = _regular(shifted[gone][:, gone])
    S = dense(S[left][:, right]) - S[left][:, gone] @ lu.solve(dense(S[gone][:, right]))
    small = system.only_states(kept).stored(sparse=False)
    A = S[:n, :n] + system.discrete * small.mass
    free = Realization.of(A, S[:n, n:], S[n:, :n], S[n:, n:], small.E, alpha=small.alpha)
    return with_fewest_channels(small.with_delay_free_part(free))


def _regular(M: Matrix) -> LU:
    try:
        if M.shape[0] <= limits.DENSE and not is_invertible(dense(M)):
            raise np.linalg.LinAlgError
        return LU(M)
    except np.linalg.LinAlgError:
        raise ReductionError(_SINGULAR) from None


def _without_delays_among(system: Realization, gone: Array) -> Realization:
    """At rest, a delay from these states to themselves does nothing. All other delays stay.

    Their equations get a copy of the channels, which they themselves do not feed.
    """
    own = np.isin(np.arange(system.n), gone)
    into, out_of = (
        scaled(system.F, 1.0 * own, np.ones(system.k)),
        scaled(system.G, np.ones(system.k), 1.0 * own),
    )
    through = out_of
    if abs(system.H).sum():
        through = _regular(identity(system.k, system.sparse) - system.H).solve(dense(out_of))
    if not abs(loop := stored(into @ through, system.sparse)).sum():
        return system
    F, G = (
        block([[system.F - into, into]], system.sparse),
        block([[system.G], [system.G - out_of]], system.sparse),
    )
    return system.replace(
        A=system.A + loop,
        F=F,
        G=G,
        H=block_diagonal([system.H] * 2, system.sparse),
        J=np.vstack([system.J] * 2),
        L=np.hstack([system.L, 0 * system.L]),
        delays=np.tile(system.delays, 2),
    ).without_idle_channels()


def model_reduction(
    sys: ct.StateSpace,
    elim_states: Selection = None,
    method: str = "matchdc",
    elim_inputs: Selection = None,
    elim_outputs: Selection = None,
    keep_states: Selection = None,
    keep_inputs: Selection = None,
    keep_outputs: Selection = None,
    warn_unstable: bool = True,
) -> ct.StateSpace:
    """Eliminate chosen states, inputs or outputs. `modred` is the same function.

    The result keeps the labels, the timebase, the delays and the fractional orders.

    Parameters
    ----------
    sys : system
        Any model of this package, or a `StateSpace`; continuous or discrete.
    elim_states, elim_inputs, elim_outputs : int, str, slice or list, optional
        What to eliminate, by index or by name.
    method : {'matchdc', 'truncate'}, optional
        'matchdc' holds the eliminated states at their steady state, which keeps the DC gain
        exactly. 'truncate' drops them.
    keep_states, keep_inputs, keep_outputs : int, str, slice or list, optional
        What to keep instead. It stays in the model's own order.
    warn_unstable : bool, optional
        Whether to warn if the model is not stable.

    Returns
    -------
    system

    Raises
    ------
    ValueError
        For an index or a name that the model does not have, both `elim_` and `keep_` of one kind,
        and with 'matchdc' for states that have no steady state of their own.

    Examples
    --------
    >>> G = ct.ss([[-1, 1], [0, -50]], [0, 50], [1, 0], 0, states=["speed", "current"])
    >>> Gr = mor.model_reduction(mor.with_delay(G, 0.2), 1)
    >>> Gr.nstates, Gr.tau, round(float(Gr.dcgain()), 6)
    (1, array([0.2]), 1.0)
    """
    if not isinstance(sys, ct.StateSpace):
        realize(sys)
        raise TypeError("system must be a StateSpace system: a transfer function has no states")
    method = checks.choice("method", method, METHODS)
    system = _explicit(in_own_states(sys, "modred"))
    labels = {"states": sys.state_labels, "inputs": sys.input_labels, "outputs": sys.output_labels}
    asked = (elim_states, keep_states), (elim_inputs, keep_inputs), (elim_outputs, keep_outputs)
    kept = {
        kind: _kept(kind, labels[kind], *pair) for kind, pair in zip(labels, asked, strict=True)
    }
    if is_structured(sys) and not (kept["inputs"].size and kept["outputs"].size):
        raise ValueError("that leaves no inputs, or no outputs; keep at least one of each")
    if warn_unstable and known_stability(system) is False:
        warn("System is unstable, so the eliminated states may never come to rest", UserWarning)
    # An improper model holds its derivative in further states, which stay.
    states = np.append(kept["states"], np.arange(sys.nstates, system.n))
    small = residualized(system, states) if method == "matchdc" else system.only_states(states)
    small = small.with_inputs(np.eye(sys.ninputs)[:, kept["inputs"]])
    small = small.with_outputs(np.eye(sys.noutputs)[kept["outputs"]])
    names = {kind: [labels[kind][i] for i in own] for kind, own in kept.items()}
    hidden = {"states": None} if system.n > sys.nstates else {}
    return wrap(_explicit(small).without_idle_channels(), **names | hidden)  # type: ignore[no-any-return]


modred = model_reduction


def _explicit(system: Realization) -> Realization:
    """Without E, if that keeps the states. Each equation then belongs to one state."""
    if system.E is None or system.mixed or (system.sparse and system.n > limits.AFFORDABLE_SPARSE):
        return system
    dense = system.stored(sparse=False)
    return without_mass(dense)[0] if has_invertible_mass(dense) else system


def _kept(kind: str, labels: list[str], eliminated: Any, kept: Any) -> Array:
    gone, stay = (
        _indices(f"elim_{kind}", labels, eliminated),
        _indices(f"keep_{kind}", labels, kept),
    )
    if gone and stay:
        raise ValueError(f"can't provide both 'keep' and 'elim' for the {kind}; give one of them")
    found = np.unique(stay) if stay else np.setdiff1d(np.arange(len(labels)), gone)
    return found


def _indices(name: str, labels: list[str], key: Any) -> list[int]:
    if key is None or isinstance(key, slice):
        return [] if key is None else list(range(len(labels))[key])
    if isinstance(key, str):
        if key not in labels:
            raise ValueError(f"{name} names {key!r}, but the model has only {labels[:12]}")
        return [labels.index(key)]
    if np.iterable(key):
        if isinstance(key, np.ndarray) and key.dtype == bool and key.shape == (len(labels),):
            return np.flatnonzero(key).tolist()  # type: ignore[no-any-return]
        return [index for one in key for index in _indices(name, labels, one)]
    if isinstance(key, bool | np.bool_) or not isinstance(key, numbers.Integral):
        raise ValueError(
            f"{name} must hold indices, names or slices, or be a mask as an array, not {key!r}"
        )
    if not -len(labels) <= int(key) < len(labels):
        raise ValueError(f"{name} has the index {key}, but there are {len(labels)}, counted from 0")
    return [int(key) % len(labels)]
