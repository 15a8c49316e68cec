"""The roots of p(s) + q(s) exp(-s tau), from polynomials alone.

As the delay grows from zero, a root crosses the axis only where |p(j w)| = |q(j w)|, and always in
the direction in which |p| - |q| grows with |w|.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial


@dataclass
class Equation:
    """p is real, and of higher degree than q. Both have their highest power first."""

    p: np.ndarray
    q: np.ndarray

    def shifted(self, line, tau):
        """The equation whose roots lie `line` further left."""
        p, q = (Polynomial(c[::-1])(Polynomial([line, 1])).coef[::-1] for c in (self.p, self.q))
        return Equation(p, q * np.exp(-line * tau))

    @cached_property
    def crossings(self):
        """For each frequency: the first delay, the period, and 1 if the root moves right."""
        p, q = (np.multiply(c, 1j ** np.arange(len(c))[::-1]) for c in (self.p, self.q))
        gap = np.polysub(np.polymul(p, p.conj()), np.polymul(q, q.conj())).real
        omega = np.roots(gap)
        omega = omega[(np.abs(omega.imag) < 1e-9 * np.abs(omega))].real
        phases = np.angle(-np.polyval(q, omega) / np.polyval(p, omega)) * np.sign(omega)
        directions = np.sign(np.polyval(np.polyder(gap), omega) * omega)
        return phases % (2 * np.pi) / np.abs(omega), 2 * np.pi / np.abs(omega), directions

    def first_crossing(self):
        return self.crossings[0].min(initial=np.inf)

    def count(self, tau, line=0):
        """The number of roots right of a line."""
        if line:
            return self.shifted(line, tau).count(tau)
        first, periods, directions = self.crossings
        without_delay = (np.roots(np.polyadd(self.p, self.q)).real > 0).sum()
        return int(without_delay + directions @ np.ceil((tau - first) / periods).clip(0))

    def distance(self, s, tau):
        """From points to the nearest root, by Newton's step."""
        p, q, theta = self.p, self.q, np.exp(-s * tau)
        late = np.polyval(np.polyder(q), s) - tau * np.polyval(q, s)
        value = np.polyval(p, s) + np.polyval(q, s) * theta
        return np.abs(value / (np.polyval(np.polyder(p), s) + late * theta))
