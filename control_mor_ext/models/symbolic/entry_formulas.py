"""The formulas of a matrix of dead-time entries, for display."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import StructureError
from ...numerics.linalg.matrices import Array
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.rational.approximation import absorbed
from ...realization.rational.ratio_of_sums import Sum, Term, collected
from ...realization.standard.simplify import simplified
from ...realization.transform.arithmetic import entries
from .formula import Formula

_MOST_ENTRIES, _MOST_STATES = 100, 8
# A coefficient below this fraction of the terms that it sums is zero.
_CANCELS = 1e-12


def entry_formulas(system: Realization) -> list[list[Formula]] | None:
    """Those of a system whose entries are small, and do not just share states and dead times."""
    p, m = system.D.shape
    if (
        system.fractional
        or system.sparse
        or p * m > _MOST_ENTRIES
        or system.n > p * m * _MOST_STATES
    ):
        return None
    parts = [[entries(system, [i], [j]) for j in range(m)] for i in range(p)]
    if sum(part.n for row in parts for part in row) > system.n and dead_time(system).core.k == 0:
        return None
    with suppress(StructureError, ValueError):
        return [[_formula(part) for part in row] for row in parts]
    return None


def _formula(entry: Realization) -> Formula:
    """In continuous time its lowest coefficient is one, so that time constants show."""
    split = dead_time(entry)
    simple, polynomial_part = simplified(split.core, "printing")
    delay = float(split.inputs[0] + split.outputs[0])
    core = absorbed(simple) if simple.discrete and simple.delays.sum() <= _MOST_STATES else simple
    if polynomial_part or core.k or core.n > _MOST_STATES:
        raise ValueError("the entry has no short formula")
    top, bottom = _polynomials(core)
    scale = 1 if core.discrete else abs(bottom[np.flatnonzero(bottom)[-1]])
    plain = Formula.of(_sum(top / scale), _sum(bottom / scale))
    return replace(plain, delay=delay * bool(top.any()))


def _polynomials(system: Realization) -> tuple[Array, Array]:
    poles = np.linalg.eigvals(system.A)
    poles[np.abs(poles) <= _CANCELS * np.abs(system.A).max(initial=0)] = 0
    bottom, sizes = (np.atleast_1d(np.poly(roots)).real for roots in (poles, -np.abs(poles)))
    bottom[np.abs(bottom) <= _CANCELS * sizes] = 0
    matrices = system.A, system.B, system.C, system.D
    markov, terms = _markov(*matrices), _markov(*map(np.abs, matrices))
    top = np.convolve(bottom, markov)[: system.n + 1]
    return top * (np.abs(top) > _CANCELS * np.convolve(sizes, terms)[: system.n + 1]), bottom


def _markov(A: Array, B: Array, C: Array, D: Array) -> list[float]:
    return [D.item(), *((C @ np.linalg.matrix_power(A, i) @ B).item() for i in range(len(A)))]


def _sum(coefficients: Array) -> Sum:
    return collected(Term(c, power, 0) for power, c in enumerate(coefficients[::-1]))
