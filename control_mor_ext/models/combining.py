"""Series, parallel and feedback connections and block matrices, for any mix of systems."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import control as ct
import numpy as np

from ..realization.base.form import Realization
from ..realization.base.wiring import side_by_side
from ..realization.frequency.evaluation import evaluate
from ..realization.transform import arithmetic
from ..realization.transform.arithmetic import block_matrix
from .input.checks import Labels, Operand, System
from .input.convert import exact_operand, is_model, realize
from .structured import closed_loop, combined, is_structured, signal_labels, star, wrap
from .support.plain import picklable
from .symbolic.connections import probes
from .symbolic.formula import Formula

# A product that python-control multiplied out must keep the response to this fraction.
_KEPT = 1e-7


def _combined(
    plain: Callable[..., Any],
    combine: Callable[[Realization, Realization], Realization],
    on_paper: Callable[[Formula, Formula], Formula] | None,
    systems: tuple[Any, ...],
    names: dict[str, Any],
) -> Any:
    def exact() -> Any:
        return combined(combine, on_paper, systems, **names)

    if any(map(is_structured, systems)):
        return exact()
    return _of_plain_operands(plain(*systems, **names), systems, exact)


def _of_plain_operands(result: Any, operands: tuple[Any, ...], exact: Callable[[], Any]) -> Any:
    """python-control's result, unless its conversion of an operand has spoilt it."""
    if any(result is sys for sys in operands):
        return result
    if isinstance(result, ct.StateSpace):
        spoilt = any(map(_is_transfer_matrix, operands))
    else:
        converted = any(isinstance(sys, ct.StateSpace) and sys.nstates for sys in operands)
        spoilt = converted and is_model(result) and not _agree(result, exact())
    if not spoilt:
        return picklable(result)
    better = exact()
    better.update_names(name=result.name, **signal_labels(result))
    return better


def _is_transfer_matrix(sys: Any) -> bool:
    return isinstance(sys, ct.TransferFunction) and not sys.issiso()


def _agree(ratio: ct.TransferFunction, exact: ct.StateSpace) -> bool:
    system = realize(exact)
    if is_structured(exact):  # improper
        return True
    s = probes(np.abs(np.linalg.eigvals(system.A) - system.discrete))
    s = np.exp(s) if system.discrete else s
    with np.errstate(all="ignore"):
        true = evaluate(system, s)
        misses = np.abs(ratio.horner(s, warn_infinite=False).transpose(2, 0, 1) - true)
    sizes = np.abs(true).max(axis=(1, 2))
    return bool((misses.max(axis=(1, 2)) <= _KEPT * (sizes + np.median(sizes))).all())


def series(*sys: Operand, **kwargs: Labels) -> System:
    """Connect systems in series, exactly: the first one's output drives the second.

    Parameters
    ----------
    *sys : scalar, array or system
        The systems, in the order that the signal passes them.
    **kwargs
        `name`, `inputs`, `outputs` and `states` of the result.

    Returns
    -------
    system
        Of the simplest class that holds it. Plain operands give the class of `control.series`, or
        a `StateSpace` where a transfer function would lose digits.

    Examples
    --------
    >>> mor.series(ct.tf(1, [1, 1]), mor.with_delay(ct.tf(1, [1, 2]), 0.5)).tau
    array([0.5])
    """
    return _combined(
        ct.series, lambda first, second: arithmetic.times(second, first), operator.mul, sys, kwargs
    )


def parallel(*sys: Operand, **kwargs: Labels) -> System:
    """Add systems, exactly.

    Parameters
    ----------
    *sys : scalar, array or system
        The systems to add.
    **kwargs
        `name`, `inputs`, `outputs` and `states` of the result.

    Returns
    -------
    system
        Of the simplest class that holds it. Plain operands give the class of `control.parallel`,
        or a `StateSpace` where a transfer function would lose digits.

    Examples
    --------
    >>> float(mor.parallel(ct.tf(1, [1, 1]), mor.fractional_tf(1, [1, 1], 0.5)).dcgain())
    2.0
    """
    return _combined(ct.parallel, arithmetic.plus, operator.add, sys, kwargs)


def append(*sys: Operand, **kwargs: Labels) -> System:
    """Put systems side by side, with all their inputs and outputs.

    Parameters
    ----------
    *sys : scalar, array or system
        The diagonal blocks.
    **kwargs
        `name`, `inputs`, `outputs` and `states` of the result.

    Returns
    -------
    system
        Of the simplest class that holds it. Plain operands give the class of `control.append`.

    Examples
    --------
    >>> mor.append(ct.tf(1, [1, 1]), mor.with_delay(ct.tf(1, [1, 2]), 0.5)).shape
    (2, 2)
    """
    return _combined(
        ct.append, lambda first, second: side_by_side([first, second]), None, sys, kwargs
    )


def feedback(sys1: Operand, sys2: Operand = 1, sign: float = -1, **kwargs: Labels) -> System:
    """Close a loop, exactly.

    Parameters
    ----------
    sys1, sys2 : scalar, array or system
        The forward and the feedback path. With a model of this package, a scalar k stands for
        k times the identity.
    sign : float, optional
        -1 (the default) for negative feedback, 1 for positive.
    **kwargs
        `name`, `inputs`, `outputs` and `states` of the result.

    Returns
    -------
    system
        Of the simplest class that holds it. Plain operands give the class of `control.feedback`,
        or a `StateSpace` for a transfer matrix and where a transfer function would lose digits.

    Raises
    ------
    ValueError
        For mixed timebases, mismatched sizes, or an ill-posed loop.

    Examples
    --------
    >>> loop = mor.feedback(mor.with_delay(ct.tf(1, [1, 0]), 1.0))
    >>> loop.poles()[:2].round(4)
    array([-0.3181-1.3372j, -0.3181+1.3372j])
    """
    both, exact = (sys1, sys2), partial(closed_loop, sys1, sys2, sign, kwargs)
    # python-control closes no loop round a transfer matrix.
    linear = all(is_model(sys) or not isinstance(sys, ct.InputOutputSystem) for sys in both)
    if any(map(is_structured, both)) or (linear and any(map(_is_transfer_matrix, both))):
        return exact()
    return _of_plain_operands(ct.feedback(sys1, sys2, sign, **kwargs), both, exact)


def lft(sys: Operand, other: Operand, nu: int = -1, ny: int = -1) -> ct.StateSpace:
    """The linear fractional transformation, or star product, of two systems, exactly.

    Parameters
    ----------
    sys, other : scalar, array or system
        The last `ny` outputs of `sys` drive the first inputs of `other`. The first `nu` outputs of
        `other` drive the last inputs of `sys`. The feedback is positive.
    nu, ny : int, optional
        As many as fit, by default.

    Returns
    -------
    system
        With the other inputs and outputs of `sys`, and then those of `other`.

    Raises
    ------
    ValueError
        For mixed timebases, sizes that do not fit, or an ill-posed loop.

    Examples
    --------
    >>> G = mor.exp(-mor.s) / (mor.s + 1)
    >>> S = mor.lft(mor.combine([[1, -G], [1, -G]]), 3)
    >>> round(float(S.dcgain()), 6)
    0.25
    """
    return star(sys, other, nu, ny)


def combine(blocks: Sequence[Sequence[Operand]], **kwargs: Labels) -> System:
    """Join systems and numbers into a block matrix, exactly.

    Parameters
    ----------
    blocks : list of lists
        The rows of blocks. A plain 0 takes the size that fits.
    **kwargs
        `name`, `inputs` and `outputs` of the result.

    Returns
    -------
    system
        A `TransferFunction` if no block is in state space; else the simplest class that holds it.

    Raises
    ------
    ValueError
        For mixed timebases, or a block of the wrong size.

    Examples
    --------
    >>> s = mor.s
    >>> G = mor.combine([[mor.exp(-s) / (s + 1), 0], [2 * mor.exp(-7 * s), 1 / (s + 2)]])
    >>> G.nstates, G[1, 0].input_delay
    (2, array([7.]))
    """
    rows = _fitted_blocks(blocks)
    if any(isinstance(block, ct.StateSpace) for row in rows for block in row):
        return wrap(block_matrix([list(map(exact_operand, row)) for row in rows]), **kwargs)
    return ct.combine_tf(rows, **kwargs)


def _fitted_blocks(blocks: Any) -> list[list[Any]]:
    """The blocks, with zeros of the right size for a plain 0."""
    listed = list | tuple | np.ndarray
    if not (
        isinstance(blocks, listed)
        and len(blocks)
        and all(isinstance(row, listed) and len(row) for row in blocks)
    ):
        raise TypeError("blocks must be a list of rows, each a list, as in [[G11, G12], [G21, 0]]")
    shapes = {
        (i, j): exact_operand(block).D.shape
        for i, row in enumerate(blocks)
        for j, block in enumerate(row)
        if not (isinstance(block, numbers.Number) and block == 0)
    }
    heights, widths = (
        {at[axis]: shape[axis] for at, shape in reversed(shapes.items())} for axis in (0, 1)
    )
    sizes = [
        [shapes.get((i, j), (heights.get(i, 1), widths.get(j, 1))) for j in range(len(row))]
        for i, row in enumerate(blocks)
    ]
    for i, row in enumerate(sizes):
        _require_fit(i, row, sum(width for _, width in sizes[0]))
    return [
        [block if (i, j) in shapes else np.zeros(sizes[i][j]) for j, block in enumerate(row)]
        for i, row in enumerate(blocks)
    ]


def _require_fit(i: int, row: list[tuple[int, ...]], inputs: int) -> None:
    for j, (height, _) in enumerate(row):
        if height != row[0][0]:
            raise ValueError(
                f"block [{i}][{j}] has the wrong size: {height} outputs, where block [{i}][0] has "
                f"{row[0][0]}"
            )
    if sum(widths := [width for _, width in row]) != inputs:
        raise ValueError(
            f"a block of row {i} has the wrong size: they have {' + '.join(map(str, widths))} "
            f"inputs, but those of row 0 have {inputs}"
        )
