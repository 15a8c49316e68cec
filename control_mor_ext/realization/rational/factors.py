"""A product of factors as a cascade. Multiplied out, it would lose its roots to rounding."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ...numerics.functions.exact_polynomial import exact_roots
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.pencils.polynomial_system import SAME_POWER
from ..base.dead_time import delayed
from ..base.form import Realization
from ..base.wiring import cascade
from .crowded_roots import as_sections
from .from_roots import from_roots
from .ratio_of_sums import ONE, Sum, product, ratio_of_sums

# A product of up to this degree keeps its digits, and as one polynomial it has no feedthrough
# between sections, which would blur the zeros.
_SHORT = 6


def cascade_of_factors(above: Sequence[Sum], below: Sequence[Sum]) -> Realization:
    """Each factor below the line is a section, but for those that the numerator needs with it."""
    short = _is_fractional(*above, *below) and len(below) <= _SHORT
    if not above[0] or short or any(map(_is_advanced, below)):
        return _multiplied_out(above, below)
    # The section with the numerator stays strictly proper if the whole is.
    spare = sum(map(_degree, below)) - sum(map(_degree, above))
    kept, sections = list(below), list[Sum]()
    for factor in sorted(below, key=lambda factor: (not _has_delays(factor), len(factor) > 1)):
        if _degree(factor) < spare - SAME_POWER and len(kept) > 1:
            kept.remove(factor)
            spare, sections = spare - _degree(factor), [*sections, factor]
    sections.sort(key=lambda factor: len(factor) == 1)  # integrators go last
    whole = reduce(cascade, (_section([ONE], [one]) for one in sections), _section(above, kept))
    return whole.replace(tau=np.sort(whole.tau), dt=0)


def _section(above: Sequence[Sum], below: Sequence[Sum]) -> Realization:
    degree = sum(map(_degree, below))
    rational = not (any(map(_has_delays, (*above, *below))) or _is_fractional(*above, *below))
    if not rational or sum(map(_degree, above)) > degree:
        return _multiplied_out(above, below)
    chain = None
    if len(below) == 1:
        top, bottom = _coefficients(reduce(product, above)), _coefficients(below[0])
        chain = as_sections(top, bottom, discrete=False)
    elif degree > _SHORT:
        chain = _from_factors(above, below)
    if chain is None:
        return _multiplied_out(above, below)
    return delayed(chain.replace(dt=0), np.array([above[0][0].delay]), np.zeros(1))


def _from_factors(above: Sequence[Sum], below: Sequence[Sum]) -> Realization | None:
    tops, bottoms = (list(map(_coefficients, factors)) for factors in (above, below))
    roots = [exact_roots(one) for one in tops + bottoms]
    if len(found := [one for one in roots if one is not None]) < len(roots):
        return None
    gain = np.prod([one[0] for one in tops]) / np.prod([one[0] for one in bottoms])
    zeros, poles = np.concatenate(found[: len(tops)]), np.concatenate(found[len(tops) :])
    return from_roots(zeros + 0j, poles + 0j, float(gain), discrete=False)


def _multiplied_out(above: Sequence[Sum], below: Sequence[Sum]) -> Realization:
    return ratio_of_sums(reduce(product, above), reduce(product, below, ONE))


def _degree(factor: Sum) -> float:
    return max(term.power for term in factor)


def _is_fractional(*factors: Sum) -> bool:
    return any(term.power % 1 for factor in factors for term in factor)


def _has_delays(factor: Sum) -> bool:
    """A delay that all its terms share is only a dead time."""
    return any(term.delay != factor[0].delay for term in factor)


def _is_advanced(factor: Sum) -> bool:
    return factor[0].power < _degree(factor)


def _coefficients(factor: Sum) -> Array:
    powers = [int(term.power) for term in factor]
    return np.bincount(powers, [term.coefficient for term in factor])[::-1]
