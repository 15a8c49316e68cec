"""What NumPy and SciPy say about a plain model, or about a plain loop round one dead time."""

from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize_scalar

EPS = np.finfo(float).eps


def gains(values):
    return np.linalg.norm(values, 2, axis=(1, 2))


@dataclass(eq=False)
class Plain:
    """(A, B, C, D), in balanced units."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float = 0
    # For a transfer matrix, the state-space model that it was converted from.
    given: ct.StateSpace | None = None

    @classmethod
    def of(cls, sys):
        A, units = la.matrix_balance(sys.A, permute=False) if sys.nstates else (sys.A, sys.A)
        return cls(A, np.linalg.solve(units, sys.B), sys.C @ units, sys.D, float(sys.dt or 0))

    def points(self, omega):
        return np.exp(1j * omega * self.dt) if self.dt else 1j * omega

    def solved(self, omega):
        pencils = (s * np.eye(len(self.A)) - self.A for s in self.points(np.asarray(omega)))
        return np.array([self.C @ np.linalg.solve(K, self.B) + self.D for K in pencils])

    response = solved

    def rounding(self, omega):
        """About how far the last bits of A move the response."""
        found = []
        for s in self.points(np.asarray(omega)):
            inverse = np.linalg.inv(s * np.eye(len(self.A)) - self.A)
            terms = np.abs(self.A) + abs(s) * np.eye(len(self.A))
            found.append(
                (np.abs(self.C @ inverse) @ terms + np.abs(self.C)) @ np.abs(inverse @ self.B)
            )
        return EPS * gains(np.array(found))

    @cached_property
    def poles(self):
        return np.linalg.eigvals(self.A) + 0j

    @cached_property
    def rates(self):
        """The poles in the s-plane."""
        return np.log(self.poles[self.poles != 0]) / self.dt if self.dt else self.poles

    @cached_property
    def growth(self):
        """How far each pole lies beyond the boundary, as a fraction of a typical pole."""
        if self.dt:
            return np.abs(self.poles) - 1
        sizes = np.abs(self.poles)
        return self.poles.real / np.maximum(sizes, np.median(sizes) or 1)

    @cached_property
    def is_clear(self):
        """Whether no pole lies near the boundary."""
        return bool((np.abs(self.growth) > 1e-7).all())

    @cached_property
    def stable(self):
        """None if a pole lies too near the boundary for NumPy to say."""
        if self.is_blurred and (self.growth > 0).any():
            return None
        if (self.growth > 1e-4).any() or self.is_clear:
            return bool((self.growth < 0).all())
        return False if (self.growth == 0).any() else None

    @cached_property
    def omega(self):
        """Frequencies among the poles and on each resonance, but none on an undamped one."""
        typical = 1 / self.dt if self.dt else np.median(np.abs(self.rates))
        slowest = 1e-6 * typical * (not self.is_clear)
        rates = self.rates[np.abs(self.rates) > slowest]
        sizes = np.abs(rates) if len(rates) else np.ones(1)
        top = np.pi / self.dt if self.dt else 30 * sizes.max()
        spread = np.geomspace(min(sizes.min(), top) / 30, top, 150) * (1 - 1e-9)
        damped = np.abs(rates.real) > 1e-7 * np.abs(rates)
        pairs = rates[(rates.imag > 0) & damped]
        omega = np.union1d(spread, pairs.imag)
        undamped = np.abs(rates[~damped].imag)
        near = np.abs(omega[:, None] - undamped) < 1e-3 * undamped
        return omega[~near.any(axis=1) & (omega <= top)]

    @cached_property
    def values(self):
        return self.response(self.omega)

    @cached_property
    def typical_gain(self):
        return np.quantile(gains(self.values), 0.75)

    @cached_property
    def noise(self):
        return self.rounding(self.omega)

    @cached_property
    def is_blurred(self):
        """Whether the last bits of the matrices move the response in its fourth digit."""
        return bool(self.is_clear and self.noise.max() > 1e-4 * gains(self.values).max())

    @cached_property
    def peak(self):
        """That of a model without poles on the boundary."""
        sharp = self.rates[np.abs(self.rates.real) < 0.02 * self.rates.imag]
        omega = np.union1d([0, *self.omega], sharp.imag + np.outer([-1, 1], sharp.real))
        sizes = gains(np.concatenate([self.response(omega[:1]), self.response(omega[1:])]))
        found = [sizes.max(), 0 if self.dt else np.linalg.norm(self.D, 2)]
        for i in np.argsort(-sizes)[:10]:
            for low, high in (omega[[max(i - 1, 0), i]], omega[[i, min(i + 1, len(omega) - 1)]]):
                best = minimize_scalar(
                    lambda w: -gains(self.response(np.array([w])))[0],
                    bounds=(low, high),
                    options={"xatol": 1e-7 * (high - low)},
                )
                found.append(-best.fun)
        return max(found)

    @cached_property
    def gramians(self):
        A, B, C = self.A, self.B, self.C
        if self.dt:
            solve = la.solve_discrete_lyapunov
            return solve(A, B @ B.T, "bilinear"), solve(A.T, C.T @ C, "bilinear")
        solve = la.solve_continuous_lyapunov
        return solve(A, -B @ B.T), solve(A.T, -C.T @ C)

    @cached_property
    def has_gramians(self):
        """Whether SciPy's are sound: the model is not too stiff, and they agree on its norm."""
        if EPS * np.abs(self.A).max() > 1e-6 * np.abs(self.rates.real).min(initial=np.inf):
            return False
        P, Q = self.gramians
        first, second = np.trace(self.C @ P @ self.C.T), np.trace(self.B.T @ Q @ self.B)
        return bool(abs(first - second) <= 1e-8 * first)

    def h2(self):
        if self.D.any() and not self.dt:
            return np.inf
        return np.sqrt(np.trace(self.C @ self.gramians[0] @ self.C.T) + (self.D**2).sum())

    def hsv(self):
        return -np.sort(-np.sqrt(np.abs(np.linalg.eigvals(np.matmul(*self.gramians)))))

    @cached_property
    def times(self):
        """A few periods of a typical pole, in which no mode overflows."""
        typical = np.median(np.abs(self.rates)) if len(self.rates) else 0
        end = 10 / max(typical, self.rates.real.max(initial=0)) if typical > 1e-6 else 10
        if self.dt:
            return self.dt * np.arange(int(np.clip(end / self.dt, 10, 100)))
        return np.linspace(0, end, 41)

    @cached_property
    def noise_in_time(self):
        return self.noise[self.omega * self.times[-1] > 1].max(initial=0)

    def step(self):
        """The response at `times`, as (outputs, inputs, times)."""
        return _stepped(self.A, self.B, self.C, self.D, self.times, bool(self.dt))


def _stepped(A, B, C, D, times, discrete=False):
    n, m = B.shape
    if not discrete:
        both = la.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * times[1])
        A, B = both[:n, :n], both[:n, n:]
    x, found = np.zeros((n, m)), []
    for _ in times:
        found.append(C @ x + D)
        x = A @ x + B
    return np.transpose(found, (1, 2, 0))


class Typed(Plain):
    """A model whose response is a Python function of s."""

    def response(self, omega):
        return np.reshape(self.function(1j * np.asarray(omega)), (-1, 1, 1))


class DelayLoop(Plain):
    """Unity feedback round a strictly proper `loop` behind a dead time `tau`.

    The matrices are those with a Pade approximant. They serve for the roots alone, since the delay
    is short against the loop.
    """

    @classmethod
    def round(cls, loop, tau):
        pade = ct.ss(ct.tf(*ct.pade(1, 6)))
        late = ct.append(*[ct.ss(pade.A / tau, pade.B / tau, pade.C, pade.D)] * loop.ninputs)
        closed = cls.of(ct.feedback(loop * late, np.eye(loop.ninputs)))
        closed.loop, closed.tau = Plain.of(loop), tau
        return closed

    def response(self, omega):
        if not np.any(omega):  # the open loop may integrate, and the approximant is exact there
            return self.solved(omega)
        late = self.loop.solved(omega) * np.exp(-1j * np.asarray(omega) * self.tau)[:, None, None]
        return np.linalg.solve(np.eye(len(self.C)) + late, late)

    def rounding(self, omega):
        """An open loop with integrators of different orders is ill-conditioned at low frequency."""
        closing = np.linalg.cond(np.eye(len(self.C)) + self.loop.solved(omega))
        return super().rounding(omega) + EPS * closing

    has_gramians = False

    @cached_property
    def times(self):
        return self.tau * np.arange(25) / 8

    def step(self):
        """The method of steps: the signal goes round the loop once in each delay."""
        A, B, C = self.loop.A, self.loop.B, self.loop.C
        twice = np.block([[A, 0 * A], [B @ C, A]]), np.vstack([B, 0 * B]), np.kron(np.eye(2), C)
        first, second = np.split(_stepped(*twice, 0, self.times), 2)
        return _later(first, 8) - _later(second, 16)


def _later(values, samples):
    return np.pad(values, ((0, 0), (0, 0), (samples, 0)))[:, :, : values.shape[2]]
