"""PID controllers as a family, and the criterion by which they are tuned.

    C(s) = kp + ki / s^lambda + kd s^mu / ((tf s)^mu + 1)

With several loops the gains are matrices. Each error signal, which is a column of C, has its own
filter and orders. In discrete time s stands for the backward difference (1 - 1/z) / dt.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..analysis.frequency.frequency_scan import Scan, swept_form
from ..numerics.linalg.matrices import Array, gains
from ..realization.base.form import Realization
from ..realization.base.wiring import side_by_side, star_product
from ..realization.frequency.evaluation import response
from ..realization.frequency.sweeps import frequency_grid, peaks
from .peak_descent import Criterion, Structure, Term, inverse
from .plants import Plant, Plants
from .tuning_info import peak, sensitivities

# Unless it is given, the filter's time is this fraction of the derivative time kd / kp.
FILTER = 0.1
# The orders stay within this distance of one. Towards two, the filter would become a resonator.
_ORDER_RANGE = 0.8
# The grid reaches so far beyond the plant's own rates.
_BEYOND = 1e5


def laplace(like: Realization, omega: Array) -> Array:
    """What stands for s at some frequencies."""
    return -np.expm1(-1j * omega * like.period) / like.period if like.discrete else 1j * omega


@dataclass(frozen=True, eq=False)
class Pid(Structure):
    """x stacks kp, ki and kd, and then a row for each order. It is for time in units of 1 / `rate`.

    The two orders are 1 + _ORDER_RANGE tanh of their rows. `terms` has letters of "pidf", where f
    frees the orders. The loop is u = C y, so the plants have their outputs negated.
    """

    terms: str
    pattern: Array
    tf: float | None
    like: Realization
    rate: float = 1.0

    @cached_property
    def free(self) -> Array:  # type: ignore[override]
        """The entries of `pattern` in each gain that the kind has."""
        orders = np.array([[letter in self.terms and "f" in self.terms] for letter in "id"])
        rows = [self.pattern & (letter in self.terms) for letter in "pid"]
        return np.vstack([*rows, np.repeat(orders, len(self.pattern), axis=1)])

    @cached_property
    def entries(self) -> tuple[Array, ...]:  # type: ignore[override]
        """A parameter moves only its own column of C."""
        return np.arange(self.free.sum()), np.nonzero(self.free)[1]

    def _parts(self, x: Array) -> tuple[Array, ...]:
        """The three gains, the two orders, and tf^mu."""
        kp, ki, kd = x[:-2].reshape(3, -1, x.shape[1])
        lam, mu = 1 + _ORDER_RANGE * np.tanh(x[-2:])
        if self.tf is not None:
            return kp, ki, kd, lam, mu, (self.tf * self.rate) ** mu
        return kp, ki, kd, lam, mu, FILTER * np.sqrt(_squares(kd, 0) / _squares(kp))

    def _bases(self, x: Array, omega: Array) -> tuple[Array, Array, Array]:
        """s, and what ki and kd multiply."""
        s, (*_, lam, mu, lag) = laplace(self.like, omega)[:, None, None] / self.rate, self._parts(x)
        powers = (s**lam, s**mu) if x[-2:].any() else (s, s)
        return s, 1 / powers[0], powers[1] / (lag * powers[1] + 1)

    def response(self, x: Array, omega: Array) -> tuple[Array, float]:
        """C. Its own poles never cross the axis."""
        (kp, ki, kd), (_, integral, derivative) = self._parts(x)[:3], self._bases(x, omega)
        return kp + ki * integral + kd * derivative, 1.0

    def slopes(self, x: Array, omega: Array) -> tuple[Array, Array]:
        """The change of a column for each parameter, also by way of a filter that follows them."""
        (kp, ki, kd, _, _, lag), (s, integral, derivative) = self._parts(x), self._bases(x, omega)
        m, by_lag = len(kp), -kd * derivative**2 * lag  # the slope in log(lag)
        slopes = np.zeros((len(omega), m, *x.shape), complex)
        for i, basis in enumerate((1, integral, derivative)):
            slopes[:, range(m), range(i * m, (i + 1) * m)] = basis
        if self.tf is None:
            slopes[:, :, :m] -= by_lag[:, :, None] * kp / _squares(kp)
            slopes[:, :, 2 * m : -2] += by_lag[:, :, None] * kd / _squares(kd)
        if "f" in self.terms:
            bend = _ORDER_RANGE / np.cosh(x[-2:]) ** 2
            slopes[:, :, -2] = -ki * integral * np.log(s) * bend[0]
            by_mu = kd * derivative * (1 - lag * derivative) * np.log(s)
            by_mu += 0 if self.tf is None else by_lag * np.log(self.tf * self.rate)
            slopes[:, :, -1] = by_mu * bend[1]
        return slopes[:, :, self.free], np.eye(m)

    def parameters(self, x: Array) -> dict[str, Any]:
        """The gains, the filter's time and the orders, for time in seconds."""
        kp, ki, kd, lam, mu, lag = self._parts(x)
        found = {"kp": kp, "ki": ki * self.rate**lam, "kd": kd / self.rate**mu}
        found["tf"] = lag ** (1 / mu) / self.rate * kd.any(axis=0)
        return found | ({"lambda": lam, "mu": mu} if "f" in self.terms else {})

    def realization(self, x: Array) -> Realization:
        """The states are the integrals of the errors, and then the filtered errors."""
        kp, ki, kd, lam, mu, lag = self._parts(x)
        one, integrated, filtered = np.eye(len(kp)), "i" in self.terms, kd.any(axis=0)
        ki, steep = ki * self.rate**lam, kd[:, filtered] / lag[filtered]
        speeds = (self.rate**mu)[filtered] / lag[filtered]
        A = np.diag(np.append(np.zeros(len(kp) * integrated), -speeds))
        B = np.vstack([one] * integrated + [speeds[:, None] * one[filtered]])
        C, D = np.hstack([ki] * integrated + [-steep]), kp + steep @ one[filtered]
        if self.like.discrete:  # x[k] = x[k - 1] + dt (A x[k] + B u[k]); the state is x[k - 1]
            A = np.diag(1 / (1 - self.like.period * A.diagonal()))
            B = self.like.period * A @ B
            C, D = C @ A, D + C @ B
        orders = np.append(lam if integrated else [], mu[filtered]) if x[-2:].any() else None
        return Realization.of(A, B, C, D, dt=self.like.dt, alpha=orders).with_one_order()


def _squares(gain: Array, least: float = np.finfo(float).tiny) -> Array:
    return np.maximum((gain**2).sum(axis=0), least)


@dataclass(frozen=True, eq=False)
class LoadResponse(Criterion):
    """The peak of S P / s, or without `integral` of S P, with S and T at most `ms`.

    Frequencies below `lowest` do not count in the cost.
    """

    plants: Plants
    ms: float
    integral: bool
    rates: tuple[float, float]
    lowest: float = 0.0

    def weight(self, omega: Array) -> Array:
        """What multiplies S P."""
        step = laplace(self.plants.like, omega) if self.integral else 1
        return np.asarray((omega >= self.lowest) / step)

    def terms(self, samples: Array, K: Array, omega: Array) -> tuple[list[Term], Array]:
        """The samples are those of -P, so dS = S samples dK S."""
        gain = samples @ K
        S, difference = inverse(np.eye(K.shape[1]) - gain)
        load = S @ samples
        cost, limited = load * self.weight(omega)[:, None, None], load / self.ms
        terms = [(cost, cost, load), (S / self.ms, limited, S), (S @ gain / self.ms, limited, S)]
        return [Term(*term) for term in terms], difference

    def grid(self, plant: Plant) -> Array:
        """Fine round the plant's own rates, and coarse far beyond them."""
        (low, high), top = self.rates, plant.model.nyquist
        grid = partial(frequency_grid, plant.model, break_points=plant.break_points)
        near, far = (low / 1e2, min(high * 1e2, top)), (low / _BEYOND, min(high * _BEYOND, top))
        omega = np.concatenate([grid(near, 14, 8), grid(far, 5, 0), [self.lowest]])
        return np.unique(omega[omega > 0])

    def peaks(self, plant: Plant, K: Realization) -> tuple[Array, Array]:
        """All three are blocks of one closed loop, so one sweep of the norm serves them."""
        m, one = plant.shape[0], np.eye(plant.shape[0])
        # The loop leads from r and the load to the error. The load is scaled to show in the sweep.
        size = 1 / gains(response(plant.loop(K), self.grid(plant)[::4])).max()
        ports = np.block([[0 * one, size * one, one], [one, 0 * one, 0 * one]])
        both = side_by_side([plant.inner, Realization.gain(one)]).with_inputs(ports)
        loop = star_product(both.with_outputs(np.tile(one, (2, 2))), K, m, m)
        scan = Scan(swept_form(loop))
        omega, values, _ = scan.sweep(lambda top: top / 4, for_peak=True)
        if self.integral:  # at zero frequency the cost is 0 / 0
            omega = np.union1d(omega, self.lowest)[1:]
            values = scan(omega)

        def term(i: int, omega: Array, values: Array | None = None) -> Array:
            S, load = np.split(scan(omega) if values is None else values, 2, axis=2)
            return (load * self.weight(omega)[:, None, None] / size, S, S - one)[i]

        found = [peaks(partial(term, i), omega, term(i, omega, values), 6) for i in range(3)]
        at, heights = np.array([(at[0], heights[0]) for at, heights in found]).T
        if loop.at_infinity().k and not loop.discrete:  # the ripple never ends
            heights[1:] = np.maximum(heights[1:], [peak(one)[0] for one in sensitivities(plant, K)])
        return np.maximum(at, self.rates[0] / _BEYOND**2), heights / [1, self.ms, self.ms]
