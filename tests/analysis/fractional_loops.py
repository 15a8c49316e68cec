"""Seeded fractional-PID loops, and an inverse Laplace transform that is none of the package's.

Run it for a count: python tests/analysis/fractional_loops.py 300
"""

import sys
from dataclasses import dataclass

import control as ct
import mpmath
import numpy as np

import control_mor_ext as mor


@dataclass(frozen=True)
class Loop:
    gains: tuple
    orders: tuple
    lags: list  # the plant is one over the sum of c s^p, for these (c, p)
    delay: float

    @classmethod
    def of(cls, seed):
        rng = np.random.default_rng(seed)
        a, b = rng.uniform(0.5, 5), rng.uniform(0.5, 3)
        lags = [
            [(a, 1), (1, 0)],
            [(a, 2), (b, 1), (1, 0)],
            [(a, 2), (1, 1)],
            [(a, rng.uniform(1.3, 2.4)), (b, rng.uniform(0.3, 1.1)), (1, 0)],
            [(a, rng.uniform(0.4, 1.7)), (1, 0)],
        ][seed // 2 % 5]
        gains = rng.uniform(0.2, 3), rng.uniform(0.05, 1), rng.uniform(0.05, 1)
        return cls(gains, tuple(rng.uniform(0.1, 1.9, 2)), lags, seed % 2 * rng.uniform(0.2, 1.5))

    @property
    def proper(self):
        """Without a delay the closed loop always is."""
        return not self.delay or self.orders[1] <= self.lags[0][1]

    def controller(self, s):
        return (
            self.gains[0]
            + self.gains[1] * s ** -self.orders[0]
            + self.gains[2] * s ** self.orders[1]
        )

    def plant(self, s):
        return 1 / sum(c * s**p for c, p in self.lags)

    def closed(self, on_paper):
        """The model, typed as one formula or joined from state-space parts."""
        plant = self.plant(mor.s)
        if not on_paper and isinstance(plant, mor.FractionalStateSpace):
            plant = mor.fractional_ss(plant.A0, plant.B, plant.C, 0, plant.alpha)
        elif not on_paper:
            plant = ct.ss(ct.tf(plant))
        return mor.feedback(self.controller(mor.s) * mor.exp(-self.delay * mor.s) * plant)

    def difference(self, s):
        """The characteristic function, over powers that make it tend to a constant."""
        lag, loop = 1 / self.plant(s), self.controller(s) * np.exp(-self.delay * s)
        highest = max(self.lags[0][1], self.orders[1]) + self.orders[0]
        return (lag + loop) * s ** self.orders[0] / (s + 1) ** highest

    def roots_beyond(self, shift):
        """By the turns along a line, ripple by ripple for as long as the loop is strong."""
        far = np.geomspace(1e-40, 1e65, 42_000)
        strong = far[
            np.abs(self.controller(shift + 1j * far) * self.plant(shift + 1j * far))
            * np.exp(-shift * self.delay)
            > 0.99
        ]
        top = strong.max(initial=1) * bool(self.delay)
        if top * self.delay > 2e4:
            return np.inf
        omega = np.union1d(far, np.linspace(0, 1.1 * top, 400_000)[1:] if top else [])
        phase = np.unwrap(np.angle(self.difference(shift + 1j * omega)))
        return round((phase[0] - phase[-1] + np.angle(np.exp(1j * phase[-1]))) / np.pi)

    def step(self, t):
        """The method of steps, with each term on Talbot's contour in high precision."""
        if not self.delay:
            return _talbot(lambda s: 1 / (1 + 1 / (self.controller(s) * self.plant(s))) / s, t)
        return sum(
            _talbot(
                lambda s, k=k: -((-self.controller(s) * self.plant(s)) ** k) / s, t - k * self.delay
            )
            for k in range(1, int(t / self.delay) + 1)
        )


def _talbot(transform, t):
    return float(mpmath.invertlaplace(transform, t, method="talbot", degree=60))


def errors(seed, on_paper=True):
    """The error of the step response, and whether `is_stable` agrees with the count of roots."""
    loop = Loop.of(seed)
    model, t = loop.closed(on_paper), np.linspace(0, 6, 61)
    agrees = mor.is_stable(model) == (loop.proper and loop.roots_beyond(0) == 0)
    if not loop.proper:
        return None, agrees
    y, at = mor.step_response(model, t).outputs, [1, 9, 17, 33, 60]
    expected = np.array([loop.step(time) for time in t[at]])
    return (np.abs(y[at] - expected) / np.maximum(np.abs(expected), 1)).max(), agrees


if __name__ == "__main__":
    for on_paper in (True, False):
        found, agreements = zip(
            *(errors(seed, on_paper) for seed in range(int(sys.argv[1]))), strict=True
        )
        proper = [error for error in found if error is not None]
        print(
            f"{on_paper=}: {len(proper)} proper, worst {max(proper):.1e}, {sum(agreements)} agree"
        )
