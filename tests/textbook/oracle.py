"""What a closed formula says, worked out with none of the package's code."""

from functools import cached_property, lru_cache

import mpmath
import numpy as np
from numpy.polynomial.polynomial import polyval2d
from scipy.optimize import minimize_scalar

from .models import FIELD, x

STABLE, BOUNDARY, UNSTABLE, UNCLEAR = "stable", "boundary", "unstable", "unclear"


def table(polynomial, shift=0):
    """The coefficient of (x - shift)^i d^j at [i, j]."""
    if shift:
        polynomial = polynomial.compose(x.numer, x.numer + shift)
    found = np.zeros([max(polynomial.degree(i), 0) + 1 for i in (0, 1)])
    for powers, coefficient in polynomial.terms():
        found[powers] = coefficient
    return found


def precise(polynomial, at, delay):
    return sum(
        mpmath.mpf(c.numerator) / c.denominator * at**i * delay**j
        for (i, j), c in polynomial.terms()
    )


class Oracle:
    def __init__(self, model):
        self.dt, self.unit, self.modes = model.dt, model.unit, model.modes
        self.entries = [self._without_d(entry) for entry in model.formula.flat]
        self.shape, self.delayed = model.formula.shape, bool(np.any(getattr(model.sys, "tau", 0)))

    def _without_d(self, ratio):
        """In discrete time the delay is 1 / z."""
        if not self.dt:
            return ratio
        top, bottom = (
            sum((c * x ** (i - j) for (i, j), c in part.terms()), FIELD(0))
            for part in (ratio.numer, ratio.denom)
        )
        return top / bottom

    def points(self, omega):
        return np.exp(1j * np.asarray(omega) * self.dt) if self.dt else 1j * np.asarray(omega)

    def value(self, polynomial, s):
        """Factor by factor and in powers of z - 1, which keeps the digits near crowded roots."""
        constant, factors = _factorised(polynomial) if polynomial else (0, [])
        delay = np.exp(-s * self.unit) if polynomial.degree(1) > 0 else 0 * s
        shift = int(bool(self.dt))
        values = [polyval2d(s - shift, delay, table(f, shift)) ** power for f, power in factors]
        return float(constant) * np.prod([np.ones_like(s), *values], axis=0)

    def ratio(self, G, s):
        """In floating point, unless the powers of s overflow there."""
        values = self.value(G.numer, s) / self.value(G.denom, s)
        for i in np.flatnonzero(~np.isfinite(values) & (np.abs(s) > 100)):
            at = mpmath.mpc(s[i])
            delay = mpmath.exp(-at * self.unit)
            values[i] = complex(precise(G.numer, at, delay) / precise(G.denom, at, delay))
        return values

    def response(self, omega):
        s = self.points(omega)
        with np.errstate(all="ignore"):
            values = [self.ratio(G, s) for G in self.entries]
        return np.transpose(values).reshape(len(s), *self.shape)

    def precisely(self, omega):
        """The entries at one frequency, a hair off the axis."""
        with mpmath.workdps(400):
            s = mpmath.mpc("1e-30", omega)
            at, delay = (mpmath.exp(s * self.dt), 0) if self.dt else (s, mpmath.exp(-s * self.unit))
            values = [
                precise(G.numer, at, delay) / precise(G.denom, at, delay) for G in self.entries
            ]
            values = [
                np.inf if abs(v) > 1e20 else 0 if abs(v) < 1e-20 else complex(v) for v in values
            ]
        return np.reshape(values, self.shape)

    @cached_property
    def dc(self):
        return self.precisely(0).real

    @cached_property
    def ends(self):
        """The response at the lowest and the highest frequency."""
        return np.array([self.dc, self.precisely(np.pi / self.dt if self.dt else 1e15)])

    @cached_property
    def omega(self):
        """A fine grid that avoids round numbers, at which poles may lie."""
        top = np.pi / self.dt if self.dt else 60 / self.unit
        spread = np.geomspace(1.0007e-3 / (1 + 9 * self.dt), top if self.dt else 1e7, 6000)
        return np.union1d(spread, np.linspace(0, top, 12_008)[1:] * (1 - 1e-9))

    @cached_property
    def values(self):
        return self.response(self.omega)

    def has_pole_between_points(self):
        """For each step of the grid, whether the gain is far higher in its middle."""
        middle = self.response((self.omega[1:] + self.omega[:-1]) / 2)
        return ~(np.abs(middle) < 2 * np.abs(self.values[1:])).all(axis=(1, 2))

    def peak(self, far=False):
        """The peak gain. `far` follows the ripple thirty times as far."""

        def gain(w):
            return np.linalg.norm(self.precisely(w), 2)

        omega = (
            np.union1d(self.omega, np.linspace(1, 2000, 10**6) / self.unit) if far else self.omega
        )
        i = np.argmax(gains := np.linalg.norm(self.response(omega), 2, axis=(1, 2)))
        bounds = omega[i - 1] * (i > 0), omega[min(i + 1, len(gains) - 1)]
        found = minimize_scalar(lambda w: -gain(w), bounds=bounds, options={"xatol": 1e-9})
        return max(gain(0), gain(omega[i]), -found.fun)

    def h2(self):
        """By the trapezoidal rule, on a grid that is halved until it resolves each resonance."""
        omega = np.append(0, self.omega)
        density = np.append((self.dc**2).sum(), self._density(self.omega))
        for _ in range(12):
            total = np.trapezoid(density, omega)
            rough = np.flatnonzero(np.abs(np.diff(density)) * np.diff(omega) > 1e-5 * total)
            middle = (omega[rough] + omega[rough + 1]) / 2
            omega = np.insert(omega, rough + 1, middle)
            density = np.insert(density, rough + 1, self._density(middle))
        return np.sqrt(np.trapezoid(density, omega) / np.pi * (self.dt or 1))

    def _density(self, omega):
        """The squared gain. Where the grid skips periods of the ripple, its mean over one."""
        found = (np.abs(self.response(omega)) ** 2).sum(axis=(1, 2))
        if self.delayed and not self.dt and (far := omega > 60 / self.unit).any():
            period = np.add.outer(omega[far], np.linspace(-1, 1, 64, False) * np.pi / self.unit)
            squares = np.abs(self.response(period.ravel())) ** 2
            found[far] = squares.reshape(len(period), -1).sum(axis=1) / 64
        return found

    def visible_factors(self):
        """The irreducible factors of the denominators."""
        return _factors([G.denom for G in self.entries])

    @cached_property
    def excess(self):
        """By how much the degree of a numerator exceeds that of its denominator."""
        return max(G.numer.degree(0) - G.denom.degree(0) for G in self.entries)

    @cached_property
    def stability(self):
        """That of all modes."""
        return _worst(self._verdicts([self._without_d(self.modes).numer], at_dc=True))

    @cached_property
    def visible_stability(self):
        """That of the poles that do not cancel."""
        return _worst(self._visible_verdicts)

    @cached_property
    def visible_on_boundary(self):
        verdicts = self._visible_verdicts
        return UNCLEAR if UNCLEAR in verdicts else BOUNDARY in verdicts

    @cached_property
    def _visible_verdicts(self):
        denominators = [G.denom for G in self.entries]
        return self._verdicts(denominators, np.isinf(self.dc).any(), visible=True)

    @cached_property
    def advanced(self):
        """Whether a delayed term has the highest derivative."""
        return not self.dt and any(not table(f)[-1, 0] for f in _factors([self.modes.numer]))

    @cached_property
    def neutral(self):
        return not self.dt and any(table(f)[-1, 1:].any() for f in _factors([self.modes.numer]))

    def unstable_delay_roots(self):
        factors = [] if self.dt else map(table, _factors([self.modes.numer]))
        return sum(self._roots_beyond(one, 1e-3) for one in factors if one.shape[1] > 1)

    def _is_faint(self, factor, root):
        """Whether a pole's term is below 1e-11 of the response round it, in every entry.

        docs/limits.md counts a pole as cancelled at 1e-12 of the parts, which exceed their sum.
        """

        def size(G, at):
            delay = 0 if self.dt else mpmath.exp(-at * self.unit)
            return abs(precise(G.numer, at, delay) / precise(G.denom, at, delay))

        with mpmath.workdps(120):
            pole = mpmath.findroot(lambda at: precise(factor, at, 0), complex(root), verify=False)
            near, far = mpmath.mpf("1e-30"), mpmath.mpc(0.01, 0.007)
            return all(
                near * size(G, pole + near) <= 1e-11 * abs(far) * size(G, pole + far)
                for G in self.entries
            )

    def _verdicts(self, polynomials, at_dc, visible=False):
        verdicts = set()
        for factor in _factors(polynomials):
            if (coefficients := table(factor, int(bool(self.dt)))).shape[1] > 1:
                verdicts |= self._of_delay_factor(coefficients, at_dc)
                continue
            roots = np.roots(coefficients[::-1, 0]) + bool(self.dt)
            roots = roots if at_dc else roots[np.abs(roots - bool(self.dt)) > 1e-13]
            # An irreducible factor with a root on the boundary is its own mirror image.
            images = roots / np.maximum(np.abs(roots), 1e-150) ** 2 if self.dt else -roots.conj()
            mirrored = all(np.isclose(image, roots, atol=1e-6).any() for image in images)
            for root, beyond in zip(
                roots, np.abs(roots) - 1 if self.dt else roots.real, strict=True
            ):
                if visible and beyond > -1e-4 and self._is_faint(factor, root):
                    verdicts.add(UNCLEAR)
                    continue
                close = BOUNDARY if abs(beyond) < 1e-12 and mirrored else UNCLEAR
                verdicts.add(close if abs(beyond) < 1e-4 else UNSTABLE if beyond > 0 else STABLE)
        return verdicts

    def _of_delay_factor(self, coefficients, at_dc):
        """By the argument principle, on a line to either side of the axis."""
        leading = np.abs(coefficients[-1])
        if leading[1:].sum() > 0.95 * leading[0]:
            single = np.count_nonzero(leading[1:]) == 1 and leading[1:].sum() > 1.01 * leading[0]
            return {UNSTABLE, UNCLEAR} if single else {UNCLEAR}
        right, left = (self._roots_beyond(coefficients, side * 1e-3) for side in (1, -1))
        zero = abs(coefficients[0].sum()) < 1e-13 * np.abs(coefficients).max()
        verdicts = {UNSTABLE if right else STABLE} | ({BOUNDARY} if zero and at_dc else set())
        return verdicts | ({UNCLEAR} if left - right > zero else set())

    def _roots_beyond(self, coefficients, shift):
        def function(omega):
            s = shift + 1j * omega
            degree, delay = len(coefficients) - 1, np.exp(-s * self.unit)
            # In powers of 1 / s where that is small, so that a high degree does not overflow.
            monic, far = coefficients / coefficients[-1, 0], np.abs(s) > 1
            near = polyval2d(s * ~far, delay, monic) / (s * ~far + 1) ** degree
            return np.where(
                far, polyval2d(far / s, delay, monic[::-1]) / (1 + far / s) ** degree, near
            )

        omega = np.union1d(np.linspace(0, 300 / self.unit, 30_000), np.geomspace(1e-5, 1e7, 3000))
        for _ in range(30):
            turns = np.diff(np.unwrap(np.angle(function(omega))))
            if not (coarse := (np.abs(turns) > 0.5) & (omega[1:] < 300 / self.unit)).any():
                break
            omega = np.union1d(omega, (omega[:-1] + omega[1:])[coarse] / 2)
        return round((np.angle(function(omega[-1:]))[0] - turns.sum()) / np.pi)

    @cached_property
    def time_unit(self):
        """The unit of the delays; or less, if the response would soon overflow."""
        rates = [np.roots(table(G.denom)[::-1, 0]).real.max(initial=0) for G in self.entries]
        return min(self.unit, 100 / max(*rates, 1))

    def in_time(self, times, integrations):
        """The response to an impulse (0), a step (1) or a ramp (2), as (outputs, inputs, times)."""
        of = self._recursion if self.dt else self._method_of_steps
        return np.reshape([of(G, times, integrations) for G in self.entries], (*self.shape, -1))

    def _recursion(self, G, times, integrations):
        top, bottom = (
            [dict(part.terms()).get((i, 0), 0) for i in range(G.denom.degree(0), -1, -1)]
            for part in (G.numer, G.denom)
        )
        y, samples = [], np.round(np.asarray(times) / self.dt).astype(int)
        for k in range(samples.max() + 1):
            known = sum(a * past for a, past in zip(bottom[1:], y[::-1], strict=False))
            y.append(((top[k] if k < len(top) else 0) - known) / bottom[0])
        pulse = np.array(y, float)
        ramp = np.append(0, pulse.cumsum().cumsum()[:-1]) * self.dt
        return [pulse / self.dt, pulse.cumsum(), ramp][integrations][samples]

    def _method_of_steps(self, G, times, integrations):
        """Each power of d has a rational coefficient, which a circle round its poles inverts."""
        top, bottom = table(G.numer), table(G.denom)
        poles = np.append(np.roots(bottom[::-1, 0]), 0)
        angles = np.pi * (np.arange(800) + 0.5) / 800

        def term(k, t):
            # A Talbot contour, wide enough for every pole that has not long died away.
            alive = poles[poles.real * t > -40]
            height = np.abs(alive.imag).max() * 1.2 + 4 / t
            shape = angles / np.tan(angles)
            s = alive.real.max() + 3 / t * shape + 1j * height * angles
            slope = 3 / t * (1 / np.tan(angles) - angles / np.sin(angles) ** 2) + 1j * height
            N, D = (
                np.pad(np.polynomial.polynomial.polyval(s, M), ((0, k), (0, 0)))
                for M in (top, bottom)
            )
            series = []
            for j in range(k + 1):
                series.append((N[j] - sum(D[j - i] * series[i] for i in range(j))) / D[0])
            return (series[k] / s**integrations * np.exp(s * t) * slope).imag.mean()

        return [
            sum(term(k, t - k * self.unit) for k in range(int(t / self.unit) + 1)) for t in times
        ]


def _worst(verdicts):
    return next((v for v in (UNSTABLE, BOUNDARY, UNCLEAR) if v in verdicts), STABLE)


@lru_cache(maxsize=64)
def _factorised(polynomial):
    return polynomial.factor_list()


def _factors(polynomials):
    return {factor for polynomial in polynomials for factor, _ in _factorised(polynomial)[1]}
