"""The improper part of a model: separating it from the rest, and adding it again."""

from functools import reduce

import numpy as np

from ...errors import UnsupportedError
from ...numerics.equations.polynomial_system import CANCELS, PolynomialSystem, chain_breaks, snapped
from ...numerics.linalg.matrices import EPS, Array
from .form import Realization
from .wiring import add, cascade

# For each power of s, what multiplies it: a system without states, which may have delays.
Derivatives = dict[float, Realization]

# A derivative that has been handed on this often, for each channel, goes round a loop.
_MOST_HANDOVERS = 12
# A rearranged system may differ from the given one by this fraction of its terms, at these points.
_LOST_DIGITS, _PROBES = 1e-8, np.exp(0.7j) * np.logspace(-4, 4, 5)


class AdvancedError(UnsupportedError):
    """A delayed signal feeds its own derivative, so there are roots without end to the right."""


def polynomial(terms: list[Array], step: float = 1.0) -> Derivatives:
    """terms[0] s^step + terms[1] s^(2 step) + ..."""
    return {snapped((i + 1) * step): Realization.gain(term) for i, term in enumerate(terms)}


def with_derivatives(system: Realization, terms: Derivatives) -> Realization:
    """A dense system plus the terms, which are held through a singular E."""
    if not terms:
        return system
    m, alpha = system.D.shape[1], system.alpha
    if system.mixed or any(snapped(power / system.power) % 1 for power in terms):
        levels = chain_breaks(list(terms))
        orders = [snapped(gap) for gap in np.diff(levels)]
        alpha = np.repeat([*orders, orders[-1]], m)
    else:
        levels = list(system.power * np.arange(round(max(terms) / system.power) + 1))
        alpha = None if alpha is None else system.power
    size = len(levels) * m
    one = np.eye(size)
    chain = Realization.of(one, -one[:, :m], one, np.zeros((size, m)), np.eye(size, k=-m))
    taps = (
        term.with_inputs(np.eye(m, size, m * int(np.abs(np.subtract(levels, power)).argmin())))
        for power, term in terms.items()
    )
    return add(
        system, cascade(chain.replace(dt=system.dt, alpha=alpha), reduce(add, taps))
    ).replace(dt=system.dt)


def separated(system: Realization, step: float | None) -> tuple[Realization, Derivatives]:
    """A dense system without E, and its improper part. With a `step`, that is each state's order.

    A derivative commutes with a constant delay. So it is handed through the channels, first
    backwards and then forwards, until a state absorbs it or it has an input and an output only.
    """
    proper, terms = _handed_back(system, {}, step)
    if any(W[len(system.D) :].any() for W in terms.values()):
        dual, terms = _handed_back(proper.dual(), {power: W.T for power, W in terms.items()}, step)
        proper, terms = dual.dual(), {power: W.T for power, W in terms.items()}
    return proper, {power: _static_part(proper, W) for power, W in terms.items()}


def _equations(system: Realization, terms: dict[float, Array] | None = None) -> PolynomialSystem:
    """The equations of a dense system with its delays cut open. `terms` join its D."""
    delay_free, n = system.delay_free_part(), system.n
    parts = {power: np.pad(W, (n, 0)) for power, W in (terms or {}).items()}
    parts[0.0] = np.block([[delay_free.A, delay_free.B], [delay_free.C, delay_free.D]])
    for order in np.unique(system.orders):
        mass = np.pad(
            delay_free.mass * (system.orders == order), [(0, size) for size in delay_free.D.shape]
        )
        parts[order] = parts.get(order, 0) - mass
    return PolynomialSystem(parts, n)


def _separate(system: PolynomialSystem) -> None:
    """Regularise and divide, and refuse a result that has lost its digits on the way."""
    with np.errstate(all="ignore"):
        before = [system.values(s) for s in _PROBES]
        system.regularise()
        system.divide()
        # An improper result may be large terms that cancel. Those are only used to say that it is.
        after = [] if system.improper().any() else [system.values(s)[0] for s in _PROBES]
        # Far down its own slope, an entry has the rounding of its typical size.
        typical = np.max([sizes for _, sizes in before[1:-1]], axis=0)
        for (meant, sizes), found in zip(before, after, strict=False):
            # An entry that is zero has no terms but the rounding of its row and its column.
            beside = np.sqrt(np.outer(sizes.max(axis=1, initial=0), sizes.max(axis=0, initial=0)))
            if (
                np.abs(found - meant) > _LOST_DIGITS * sizes + 100 * EPS * (beside + typical)
            ).any():
                raise UnsupportedError(
                    "removing the derivatives from this model's equations loses too many digits; "
                    "type its SISO parts with mor.s, or give each derivative a low-pass filter"
                )


def _handed_back(
    system: Realization, terms: dict[float, Array], step: float | None
) -> tuple[Realization, dict[float, Array]]:
    """Replace each derivative of a w by a channel for that of its z."""
    equations, (p, m) = _equations(system, terms), system.D.shape
    _separate(equations)
    carried = [(i, 0.0) for i in range(system.k)]
    while found := _differentiated_channel(equations, m):
        power, j = found
        if (wanted := (carried[j][0], snapped(carried[j][1] + power))) not in carried:
            _require_no_loop(system, equations, len(carried))
            equations.add_channel(p + wanted[0], wanted[1])
            carried.append(wanted)
        W = equations.feedthrough()
        W[0][:, m + carried.index(wanted)] += W[power][:, m + j]
        W[power][:, m + j] = 0
    orders, A, B, C = equations.state_space(step)
    W, delays = equations.feedthrough(), system.delays[[i for i, _ in carried]]
    alpha = orders if step is None else None if system.alpha is None else step
    closed = system.replace(delays=delays, alpha=None).with_delay_free_part(
        Realization.of(A, B, C, W.pop(0), alpha=alpha)
    )
    return closed.with_one_order(), W


def _differentiated_channel(system: PolynomialSystem, m: int) -> tuple[float, int] | None:
    for power, W in reversed(system.feedthrough().items()):
        if power > 0 and W[:, m:].any():
            return power, int(np.argmax(W[:, m:].any(axis=0)))
    return None


def _require_no_loop(system: Realization, equations: PolynomialSystem, channels: int) -> None:
    if system.rate:
        raise UnsupportedError(
            "the model differentiates a signal whose delay varies; give the derivative a low-pass "
            "filter"
        )
    # The trace over the channels of one delay is a coefficient of the characteristic function.
    (p, m), terms = system.D.shape, equations.feedthrough()
    own = [
        np.diag(W[p:, m:])[group] for power, W in terms.items() if power for group in system.groups
    ]
    direct = channels == system.k and any(
        abs(part.sum()) > CANCELS * np.abs(part).sum() for part in own
    )
    if direct or channels > _MOST_HANDOVERS * (system.k + 1):
        raise AdvancedError(
            "a loop of the model has a delay and a gain that grows with frequency, so it is "
            "unstable and has no response in time; give the derivative in it a low-pass filter"
        )


def _static_part(system: Realization, W: Array) -> Realization:
    """The outputs W (u, w). The channels that they read are fed by no state."""
    D = np.vstack([W[: len(system.D)], np.hstack([system.J, system.H])])
    return (
        system.replace(alpha=None).with_delay_free_part(Realization.gain(D)).without_idle_channels()
    )
