"""Block diagrams. python-control reads the signal names, and the loops are closed here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from copy import copy, deepcopy
from typing import Any

import control as ct
import numpy as np

from ..errors import StructureError
from ..numerics.linalg.matrices import Array
from ..numerics.linalg.triangular_form import TriangularForm
from ..realization.base.form import Realization
from ..realization.base.wiring import close, is_ill_posed, side_by_side
from ..realization.transform.arithmetic import well_posed
from .input import checks
from .input.checks import System
from .input.convert import exact_form, is_model, realize
from .structured import is_structured, signal_labels, wrap
from .support.refusal import BESIDE_NONLINEAR


def interconnect(
    syslist: Sequence[System],
    connections: Any = None,
    inplist: Any = None,
    outlist: Any = None,
    params: dict[str, Any] | None = None,
    check_unused: bool = True,
    add_unused: bool = False,
    ignore_inputs: Sequence[Any] | None = None,
    ignore_outputs: Sequence[Any] | None = None,
    warn_duplicate: bool | None = None,
    debug: bool = False,
    **kwargs: Any,
) -> ct.StateSpace:
    """Connect systems by the names of their signals, exactly.

    The arguments are those of `control.interconnect`, and `control.summing_junction` makes the
    sums. Unlike there, an algebraic loop is solved, and two likely mistakes are errors.

    Parameters
    ----------
    syslist : list of systems
        The blocks. If one is nonlinear and all are plain, they go to `control.interconnect`.
    connections : list, optional
        Each an input followed by the outputs that feed it. By default, equal names are connected.
    inplist, outlist : list, optional
        The signals of the blocks that the result has; by default those of `inputs` and `outputs`.
    params, warn_duplicate, debug : optional
        As in python-control.
    check_unused : bool, optional
        Refuse an input that nothing feeds, and warn of an output that goes nowhere.
    add_unused : bool, optional
        Give such signals to the result instead.
    ignore_inputs, ignore_outputs : list, optional
        The signals that are meant to be unconnected.
    **kwargs
        `inputs`, `outputs`, `states`, `name` and `dt` of the result.

    Returns
    -------
    system
        Of the simplest class that holds it. Plain blocks give a `control.LinearICSystem`.

    Raises
    ------
    ValueError
        For an input that is not connected, a signal that two blocks give, an algebraic loop without
        a solution, mixed timebases, or a block of the wrong size.

    Examples
    --------
    >>> P = mor.with_delay(ct.tf(1, [1, 1]), 0.5, inputs="u", outputs="y")
    >>> C = ct.tf([1, 1], [1, 0], inputs="e", outputs="u")
    >>> T = mor.interconnect([P, C, ct.summing_junction(["r", "-y"], "e")], inputs="r", outputs="y")
    >>> T.tau, mor.is_stable(T)
    (array([0.5]), True)
    """
    blocks, ignored = (
        list(syslist),
        {"ignore_inputs": ignore_inputs, "ignore_outputs": ignore_outputs},
    )
    shared = {"params": params, "warn_duplicate": warn_duplicate, "debug": debug}
    lists = deepcopy((connections, inplist, outlist))
    if not _are_linear(blocks):
        return ct.interconnect(
            blocks,
            *lists,
            check_unused=check_unused,
            add_unused=add_unused,
            **ignored,
            **shared,
            **kwargs,
        )
    states, dt = kwargs.pop("states", None), checks.timebase(kwargs.pop("dt", None))
    _require_distinct(kwargs)
    options = {"add_unused": True, **ignored} if add_unused else {"check_unused": False}
    wiring = ct.interconnect(_outlines(blocks), *lists, **options, **shared, **deepcopy(kwargs))
    if connections is None:
        _require_one_source(
            blocks, wiring, outlist is None or all(isinstance(one, str) for one in outlist)
        )
    if check_unused and connections is not False and not add_unused:
        _require_connected(blocks, wiring, ignored)
    timebase = Realization.gain(np.zeros((0, 0))).replace(dt=dt)
    system = _closed(side_by_side([*map(exact_form, blocks), timebase]), blocks, wiring)
    labels = states or _state_labels(blocks, system.n)
    exact = wrap(system, name=wiring.name, states=labels, **signal_labels(wiring))
    if is_structured(exact) or any(map(is_structured, blocks)):
        return exact
    return _with_wiring(exact, blocks, wiring)


class _Wired(ct.LinearICSystem):
    """python-control's linear diagram, which cannot be pickled. This one leaves its wiring."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        names = {"name": self.name, "states": self.state_labels} | signal_labels(self)
        return copy, (wrap(realize(self), **names),)

    def __deepcopy__(self, memo: dict[int, Any]) -> _Wired:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(deepcopy(vars(self), memo))
        return twin


def _with_wiring(exact: ct.StateSpace, blocks: list[System], wiring: Any) -> ct.StateSpace:
    """The result with the blocks and the maps that python-control's own has, and exact matrices."""
    parts = {id(one): _in_state_space(one) for one in blocks}
    diagram = ct.InterconnectedSystem(
        [parts[id(one)] for one in blocks],
        inplist=[[]] * exact.ninputs,
        outlist=[[]] * exact.noutputs,
        name=exact.name,
        dt=exact.dt,
        warn_duplicate=False,
        **signal_labels(exact),
    )
    if diagram.nstates != exact.nstates:
        return exact
    for name in ("connect_map", "input_map", "output_map", "connection_type"):
        setattr(diagram, name, getattr(wiring, name))
    diagram.set_states(exact.state_labels)
    return _Wired(diagram, exact, connection_type=wiring.connection_type)


def _in_state_space(block: System) -> Any:
    if isinstance(block, ct.StateSpace):
        return block
    return wrap(realize(block), name=block.name, **signal_labels(block))


def _are_linear(blocks: list[Any]) -> bool:
    for i, block in enumerate(blocks):
        if not isinstance(block, ct.InputOutputSystem):
            raise TypeError(
                f"block {i} is a {type(block).__name__}, which has no signal names; write a gain "
                "as ct.ss([], [], [], gain, inputs=..., outputs=...)"
            )
        if not is_model(block) and any(map(is_structured, blocks)):
            raise StructureError(
                f"block {block.name} is not a linear model, so it cannot be joined exactly; "
                + BESIDE_NONLINEAR
            )
    return all(map(is_model, blocks))


def _outlines(blocks: list[System]) -> list[ct.StateSpace]:
    """Blocks of zero gain with the same names. One that is listed twice stays one object."""
    made = {
        id(one): ct.ss([], [], [], np.zeros(one.shape), None, name=one.name, **signal_labels(one))
        for one in blocks
    }
    return [made[id(one)] for one in blocks]


def _require_distinct(names: dict[str, Any]) -> None:
    for side in ("inputs", "outputs"):
        labels = names.get(side)
        for label, count in Counter(labels if isinstance(labels, list | tuple) else []).items():
            if count > 1:
                raise ValueError(f"the signal {label!r} is named twice in {side}; list it once")


def _require_one_source(blocks: list[System], wiring: Any, by_name: bool) -> None:
    """python-control would add the outputs that share a name."""
    outputs = [(label, one.name) for one in blocks for label in one.output_labels]
    for row in np.vstack([wiring.connect_map, wiring.output_map[:, : len(outputs)] * by_name]):
        sources = [outputs[i] for i in np.flatnonzero(row)]
        if len(sources) > 1 and len({label for label, _ in sources}) == 1:
            raise ValueError(
                f"the signal {sources[0][0]!r} is named twice: it is an output of "
                f"{' and of '.join(name for _, name in sources)}; rename one, and add them with "
                "ct.summing_junction if that is meant"
            )


def _require_connected(blocks: list[System], wiring: Any, ignored: dict[str, Any]) -> None:
    if loose := sorted(wiring.check_unused_signals(**ignored, print_warning=False)[0]):
        names = ", ".join(
            f"{blocks[i].input_labels[j]!r} of block {blocks[i].name}" for i, j in loose
        )
        raise ValueError(
            f"the input {names} is not connected: no block gives that signal. Check its spelling "
            "and the sizes of the blocks, add it to inputs, or list it in ignore_inputs"
        )
    wiring.check_unused_signals(**ignored)


def _closed(system: Realization, blocks: list[System], wiring: Any) -> Realization:
    """The outputs of a diagram may be inputs of its blocks too."""
    gain, (p, m) = wiring.connect_map, system.D.shape
    if is_ill_posed(gain @ system.D):
        raise _algebraic_loop(gain @ system.D, blocks)
    both = system.with_outputs(np.eye(p + m, p))
    closed = close(both.replace(D=np.vstack([system.D, np.eye(m)])), np.pad(gain, ((0, 0), (0, m))))
    return well_posed(closed.with_inputs(wiring.input_map).with_outputs(wiring.output_map))


def _algebraic_loop(product: Array, blocks: list[System]) -> ValueError:
    inputs = np.array([f"{label!r} of {one.name}" for one in blocks for label in one.input_labels])
    labels = TriangularForm.of(product != 0).labels
    loops = (labels == label for label in np.unique(labels))
    own = next((own for own in loops if is_ill_posed(product[np.ix_(own, own)])), labels >= 0)
    return ValueError(
        f"the algebraic loop through the signals {', '.join(inputs[own])} is ill-posed: its gain "
        "is one, so it has no solution; change a gain, or add a lag or a delay"
    )


def _state_labels(blocks: list[System], count: int) -> list[str] | None:
    labels = [
        f"{one.name}_{label}"
        for one in blocks
        for label in (
            one.state_labels
            if one.nstates is not None
            else [f"x[{i}]" for i in range(realize(one).n)]
        )
    ]
    return labels if len(set(labels)) == len(labels) == count else None
