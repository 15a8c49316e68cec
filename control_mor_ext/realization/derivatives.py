"""The improper part of a model: separating it from the rest, and adding it again."""

from functools import reduce

import numpy as np

from ..errors import UnsupportedError
from ..numerics.linalg.matrices import Array
from ..numerics.linalg.polynomial_system import PolynomialSystem, snapped
from .form import Realization
from .wiring import add, cascade

# For each power of s, what multiplies it: a system without states, which may have delays.
Derivatives = dict[float, Realization]

# A derivative that has been handed on this often, for each channel, goes round a loop.
_MOST_HANDOVERS = 12


class AdvancedError(UnsupportedError):
    """A delayed signal feeds its own derivative, so there are roots without end to the right."""


def polynomial(terms: list[Array], step: float = 1.0) -> Derivatives:
    """terms[0] s^step + terms[1] s^(2 step) + ..."""
    return {snapped((i + 1) * step): Realization.gain(term) for i, term in enumerate(terms)}


def with_derivatives(real: Realization, terms: Derivatives) -> Realization:
    """A dense system plus the terms, which are held through a singular E."""
    if not terms:
        return real
    m, levels = real.D.shape[1], {round(power / real.power): term for power, term in terms.items()}
    size = (max(levels) + 1) * m
    one = np.eye(size)
    chain = Realization.of(one, -one[:, :m], one, np.zeros((size, m)), np.eye(size, k=-m))
    taps = (term.with_inputs(np.eye(m, size, level * m)) for level, term in levels.items())
    improper = cascade(chain.but(dt=real.dt, alpha=real.alpha), reduce(add, taps))
    return add(real, improper).but(dt=real.dt)


def separated(real: Realization) -> tuple[Realization, Derivatives]:
    """A dense system without E, and its improper part.

    A derivative commutes with a constant delay. So it is handed through the channels, first
    backwards and then forwards, until a state absorbs it or it has an input and an output only.
    """
    proper, terms = _handed_back(real, {})
    proper, terms = _handed_back(proper.dual(), {power: W.T for power, W in terms.items()})
    return proper.dual(), {power: _static_part(proper.dual(), W.T) for power, W in terms.items()}


def _handed_back(
    real: Realization, terms: dict[float, Array]
) -> tuple[Realization, dict[float, Array]]:
    """Replace each derivative of a w by a channel for that of its z. `terms` join the opened D."""
    opened, n, (p, m) = real.opened(), real.n, real.D.shape
    parts = {power: np.pad(W, (n, 0)) for power, W in terms.items()}
    parts[0.0] = np.block([[opened.A, opened.B], [opened.C, opened.D]])
    mass = np.pad(-opened.mass, ((0, p + real.k), (0, m + real.k)))
    parts[real.power] = parts.get(real.power, 0) + mass
    system = PolynomialSystem(parts, n)
    system.regularise()
    system.divide()
    carried = [(i, 0.0) for i in range(real.k)]
    while found := _differentiated_channel(system, m):
        power, j = found
        if (wanted := (carried[j][0], snapped(carried[j][1] + power))) not in carried:
            _require_no_loop(real, len(carried))
            system.add_channel(p + wanted[0], wanted[1])
            carried.append(wanted)
        W = system.feedthrough()
        W[0][:, m + carried.index(wanted)] += W[power][:, m + j]
        W[power][:, m + j] = 0
    _, A, B, C = system.state_space(real.power)
    W, lags = system.feedthrough(), real.lags[[i for i, _ in carried]]
    return real.but(lags=lags).reclosed(Realization.of(A, B, C, W.pop(0))), W


def _differentiated_channel(system: PolynomialSystem, m: int) -> tuple[float, int] | None:
    for power, W in reversed(system.feedthrough().items()):
        if power > 0 and W[:, m:].any():
            return power, int(np.argmax(W[:, m:].any(axis=0)))
    return None


def _require_no_loop(real: Realization, channels: int) -> None:
    if real.rate:
        raise UnsupportedError(
            "the model differentiates a signal whose delay varies; give the derivative a low-pass "
            "filter"
        )
    if channels > _MOST_HANDOVERS * (real.k + 1):
        raise AdvancedError(
            "a loop of the model has a delay and a gain that grows with frequency, so it is "
            "unstable and has no response in time; give the derivative in it a low-pass filter"
        )


def _static_part(real: Realization, W: Array) -> Realization:
    """The outputs W (u, w). The channels that they read are fed by no state."""
    D = np.vstack([W[: len(real.D)], np.hstack([real.J, real.H])])
    return real.reclosed(Realization.gain(D)).but(alpha=None).without_idle_channels()
