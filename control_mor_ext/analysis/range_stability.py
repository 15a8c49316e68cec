"""Whether a model is stable over a whole range of delays.

Its roots move continuously with the delays. So if it is stable at one point of the range, and its
characteristic matrix is regular on the whole axis at all of them, it is stable at all.
"""

from contextlib import suppress

import numpy as np

from ..errors import ReductionError, UnsupportedError
from ..models.structured import wrap
from ..realization.base.form import Realization
from ..realization.poles.parts import delay_loops
from ..realization.poles.stability import surely_stable
from .delay_range import DelayRange
from .proven_peak import proven_peak
from .stable_delays import stable_delays


def moves_roots(system: Realization, ranges: DelayRange) -> bool:
    """Whether a delay that varies lies on a loop."""
    varying = np.isin(system.delays, ranges.tau[ranges.varies])
    return bool(varying.any() and (varying & system.feedback_channels).any())


def stable_over(system: Realization, ranges: DelayRange) -> bool:
    """Whether a model is proven to be stable for all constant delays of a range."""
    inside = ranges.inside()
    system = inside.form(ranges.at(system, inside.tau))
    if not (verdict := surely_stable(system)) or not moves_roots(system, inside):
        return verdict
    if system.windows:  # the proof would meet the root that cancels, so its crossings decide
        i = int(inside.varies.argmax())
        found = stable_delays(
            wrap(system.replace(tau=inside.tau, rate=0.0)), inside.high[i], which=i
        )
        spans = len(found) and found[-1, 0] <= inside.low[i] and found[-1, 1] == inside.high[i]
        return bool(spans) and all(surely_stable(inside.at(system, end)) for end in inside.corners)
    try:
        # A root that has crossed shows far sooner in a count than in the proof.
        if not all(surely_stable(inside.at(system, values)) for values in inside.corners):
            return False
    except ValueError:  # without a delay the loop is ill-posed
        return False
    loops = [loop for loop in delay_loops(system) if moves_roots(loop, inside)]
    return system.discrete or all(
        proven_peak([loop.without_signals()], inside).upper < np.inf for loop in loops
    )


def require_stable_over(system: Realization, ranges: DelayRange) -> None:
    """Refuse a model that is not stable over a whole range, and say where it is."""
    if not stable_over(system, ranges):
        raise ReductionError(
            f"the model is not stable over all of tau_range: {_stable_part(system, ranges)}; "
            "narrow the range"
        )


def _stable_part(system: Realization, ranges: DelayRange) -> str:
    inside = ranges.inside()
    system = ranges.at(system, inside.tau).replace(rate=0.0)
    system, words = system.replace(tau=inside.tau), []
    for i in np.flatnonzero(inside.varies):
        low, high, name = (
            inside.low[i],
            inside.high[i],
            f"tau[{i}]" if len(inside.tau) > 1 else "tau",
        )
        with suppress(UnsupportedError):
            found = stable_delays(wrap(system), high, which=int(i))
            parts = [f"from {max(a, low):.6g} to {b:.6g}" for a, b in found if b >= low]
            words.append(f"for {name} {' and '.join(parts)}" if parts else f"for no {name} in it")
    if not words:
        return "mor.is_stable and sys.with_tau show where it is"
    others = f", with the other delays as in {inside.tau.tolist()}" * (len(inside.tau) > 1)
    together = ", but not for all their combinations" * (len(words) > 1)
    return f"it is stable {', and '.join(words)}{others}{together}"
