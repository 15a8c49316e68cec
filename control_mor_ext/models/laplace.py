"""`s` and `exp`, with which a model is typed as on paper."""

from __future__ import annotations

import control as ct

from .rational import RationalStateSpace  # noqa: F401  (defining it registers it)
from .structured import StructuredStateSpace, exponential, from_formula
from .symbolic.formula import Formula

s: StructuredStateSpace = from_formula(Formula(1.0, zeros=1.0), name="s")
s.__doc__ = """The Laplace variable, with ``+``, ``-``, ``*``, ``/`` and ``**`` to any real power.

    An expression in it is a model with no needless states, and prints as its formula. Numbers and
    SISO transfer functions may be part of it.

    Examples
    --------
    >>> s = mor.s
    >>> G = 5 / (0.8 * s**2.2 + 0.5 * s**0.9 + 1)
    >>> G.nstates, G.alpha
    (2, array([0.9, 1.3]))
    """


def exp(x: ct.StateSpace | ct.TransferFunction | float) -> StructuredStateSpace:
    """A delay, as it is written on paper.

    Parameters
    ----------
    x : system
        ``-tau * s``, written with `mor.s` or ``ct.tf('s')``. A constant may be added.

    Returns
    -------
    DelayStateSpace

    Raises
    ------
    ValueError
        If x is of another form, or the delay is negative and so not causal.

    Examples
    --------
    >>> s = mor.s
    >>> (3.13 * mor.exp(-50 * s) / (433 * s + 1)).input_delay
    array([50.])
    """
    return exponential(x)  # type: ignore[no-any-return]
