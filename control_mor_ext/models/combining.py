"""`series`, `parallel`, `feedback` and `append` for any mix of systems."""

import operator
from collections.abc import Callable
from typing import Any

import control as ct

from ..realization import arithmetic
from ..realization.form import Realization
from ..realization.wiring import side_by_side
from .base import closed_loop, combined, is_structured
from .formula import Formula
from .plain import picklable
from .types import Labels, Operand, System


def _combined(
    plain: Callable[..., Any],
    combine: Callable[[Realization, Realization], Realization],
    on_paper: Callable[[Formula, Formula], Formula] | None,
    systems: tuple[Any, ...],
    names: dict[str, Any],
) -> Any:
    if not any(map(is_structured, systems)):
        return _of_plain_operands(plain(*systems, **names), systems)
    return combined(combine, on_paper, systems, **names)


def _of_plain_operands(result: Any, operands: tuple[Any, ...]) -> Any:
    return result if any(result is sys for sys in operands) else picklable(result)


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
        Of the simplest class that holds it. Plain operands are passed to `control.series`.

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
        Of the simplest class that holds it. Plain operands are passed to `control.parallel`.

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
        Of the simplest class that holds it. Plain operands are passed to `control.append`.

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
        Of the simplest class that holds it. Plain operands are passed to `control.feedback`.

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
    if not (is_structured(sys1) or is_structured(sys2)):
        return _of_plain_operands(ct.feedback(sys1, sys2, sign, **kwargs), (sys1, sys2))
    return closed_loop(sys1, sys2, sign, kwargs)
