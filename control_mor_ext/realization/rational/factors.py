"""A product of factors as a cascade. Multiplied out, it would lose its roots to rounding."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from ... import limits
from ...numerics.functions.exact_polynomial import exact_roots
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.pencils.polynomial_system import SAME_POWER
from ..base.dead_time import delayed
from ..base.form import Realization
from ..base.wiring import chain
from .crowded_roots import as_sections
from .from_roots import from_roots
from .ratio_of_sums import ONE, Sum, product, ratio_of_sums

# A product of up to this degree keeps its digits, and as one polynomial it has no feedthrough
# between sections, which would blur the zeros.
SHORT = 6


def cascade_of_factors(above: Sequence[Sum], below: Sequence[Sum], apart: bool) -> Realization:
    """Each factor below the line is a section, but for those that the numerator needs with it.

    The first factor above is one term. With `apart`, even short products are not multiplied out.
    """
    short = is_fractional(*above, *below) and len(below) <= SHORT and not apart
    if not above[0] or short or any(map(_is_advanced, below)):
        return _multiplied_out(above, below)
    pairs: list[tuple[Sum, Sum]] = []
    if (apart or len(above) > SHORT) and not _is_rational(*above, *below):
        above, below, pairs = _paired(above, below)
    # The section with the numerator stays strictly proper if the whole is.
    spare = sum(map(degree, below)) - sum(map(degree, above))
    kept, sections = list(below), list[Sum]()
    for factor in sorted(below, key=lambda factor: (not _has_delays(factor), len(factor) > 1)):
        if degree(factor) < spare - SAME_POWER and len(kept) > 1:
            kept.remove(factor)
            spare, sections = spare - degree(factor), [*sections, factor]
    sections.sort(key=lambda factor: len(factor) == 1)  # integrators go last
    later = (_section([top], [one]) for top, one in (*pairs, *((ONE, one) for one in sections)))
    whole = chain([_section(above, kept, apart), *later])
    return whole.replace(tau=np.sort(whole.tau), dt=0)


def _paired(
    above: Sequence[Sum], below: Sequence[Sum]
) -> tuple[list[Sum], list[Sum], list[tuple[Sum, Sum]]]:
    """What is left of both sides after each factor above has taken one below; and those pairs."""
    left, free, pairs = [above[0]], list(below), []
    spare = max(sum(map(degree, below)) - sum(map(degree, above)), 0)
    for top in above[1:]:
        fitting = (one for one in free if 0 <= degree(one) - degree(top) <= spare + SAME_POWER)
        if partner := min(fitting, key=degree, default=None):
            free.remove(partner)
            spare -= degree(partner) - degree(top)
            pairs.append((top, partner))
        else:
            left.append(top)
    return left, free, pairs


def _section(above: Sequence[Sum], below: Sequence[Sum], apart: bool = False) -> Realization:
    size = sum(map(degree, below))
    if not _is_rational(*above, *below) or sum(map(degree, above)) > size:
        return _multiplied_out(above, below)
    sections = None
    if size > (2 if apart else SHORT) and (apart or len(below) > 1):
        sections = _from_factors(above, below)
    elif len(below) == 1:
        top, bottom = _coefficients(reduce(product, above)), _coefficients(below[0])
        sections = as_sections(top, bottom, discrete=False)
    if sections is None:
        return _multiplied_out(above, below)
    return delayed(sections.replace(dt=0), np.array([above[0][0].delay]), np.zeros(1))


def _from_factors(above: Sequence[Sum], below: Sequence[Sum]) -> Realization | None:
    roots = [_roots(one) for one in (*above, *below)]
    if len(found := [one for one in roots if one is not None]) < len(roots):
        return None
    gain = np.prod([one[0].coefficient for one in above])
    gain /= np.prod([one[0].coefficient for one in below])
    zeros, poles = np.concatenate(found[: len(above)]), np.concatenate(found[len(above) :])
    return from_roots(zeros + 0j, poles + 0j, float(gain), discrete=False)


@lru_cache(maxsize=1024)  # a long product is realised again with each factor that joins it
def _roots(factor: Sum) -> Array | None:
    return exact_roots(_coefficients(factor)) if degree(factor) <= limits.EXACT_DEGREE else None


def _multiplied_out(above: Sequence[Sum], below: Sequence[Sum]) -> Realization:
    return ratio_of_sums(reduce(product, above), reduce(product, below, ONE))


def degree(factor: Sum) -> float:
    """The highest power of s."""
    return max(term.power for term in factor)


def is_fractional(*factors: Sum) -> bool:
    """Whether any power is no whole number."""
    return any(term.power % 1 for factor in factors for term in factor)


def _is_rational(*factors: Sum) -> bool:
    return not (is_fractional(*factors) or any(map(_has_delays, factors)))


def _has_delays(factor: Sum) -> bool:
    """A delay that all its terms share is only a dead time."""
    return any(term.delay != factor[0].delay for term in factor)


def _is_advanced(factor: Sum) -> bool:
    return factor[0].power < degree(factor)


def _coefficients(factor: Sum) -> Array:
    powers = [int(term.power) for term in factor]
    return np.bincount(powers, [term.coefficient for term in factor])[::-1]
