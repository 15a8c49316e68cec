"""Random models, and frequency responses that use none of the package's numerics."""

import json
import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import strategies as st

import control_mor_ext as mor

seeds = st.integers(0, 10**6)
LOOPS = {"build": 0.1, "CDplayer": 0.01, "heat-cont": 1, "iss": 0.5}


def data_file(name, suffix=".mat"):
    folder = os.environ.get("CONTROL_MOR_DATA")
    if not folder:
        pytest.skip("CONTROL_MOR_DATA is not set")
    return Path(folder) / f"{name}{suffix}"


def slicot_example(name):
    """The matrices and the printed results of one of SLICOT's published examples."""
    example = json.loads(data_file("slicot_examples").with_suffix(".json").read_text())[name]
    printed = example["printed"]
    reduced = ct.ss(*(printed[f"{key}r"] for key in "ABCD"))

    def system(suffix=""):
        return ct.ss(*(example["inputs"][key + suffix] for key in "ABCD"))

    return system, reduced, printed["hsv"]


def ladder(cells, resistance=0.1):
    """The impedance of an RLC ladder behind a series resistance."""
    n = 2 * cells
    A = np.eye(n, k=-1) - np.eye(n, k=1) - np.diag(np.tile([0.05, 0.3], cells))
    return ct.ss(A, np.eye(n, 1), np.eye(1, n), resistance)


def wood_berry():
    """The distillation column of Wood and Berry (1973), and its gains, lags and dead times."""
    K, T, L = np.array(
        [[[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]]
    )
    lags = ct.tf(K[..., None].tolist(), np.stack([T, T**0], axis=2).tolist())
    return mor.with_delay(lags, io_delay=L), K, T, L


def benchmark(name):
    """A model of the SLICOT collection as a StateSpace, and the file's other variables."""
    data = scipy.io.loadmat(data_file(name))
    return ct.ss(*(dense(data[key]).astype(float) for key in "ABC"), 0), data


def dense(M):
    return M.toarray() if sp.issparse(M) else np.asarray(M)


@contextmanager
def adjusting():
    """For random models, whose order may have to change."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mor.ReductionWarning)
        yield


def grid(sys, count=600, low=1e-3, high=1e3):
    if sys.dt:
        return np.union1d(np.linspace(0, np.pi, count), np.geomspace(1e-4, 1, 50)) / sys.dt
    return np.append(0, np.geomspace(low, high, count))


def direct(sys, omega, tau=None):
    """The response (frequencies, outputs, inputs) from the public matrices, a solve a point.

    `tau` replaces the delays of a model that has state delays only.
    """
    s = np.exp(1j * np.asarray(omega) * sys.dt) if sys.dt else 1j * np.asarray(omega)
    if isinstance(sys, ct.TransferFunction):
        return sys(s, squeeze=False).transpose(2, 0, 1)
    s = s[:, None, None]
    A = dense(sys.A0 if hasattr(sys, "A0") else sys.A)
    K = s ** getattr(sys, "alpha", 1) * dense(getattr(sys, "E", np.eye(len(A)))) - A
    if isinstance(sys, mor.DelayStateSpace):
        for Ad, lag in zip(sys.Ad, sys.tau if tau is None else tau, strict=True):
            K = K - dense(Ad) * (s**-lag if sys.dt else np.exp(-s * lag))
    D = sys.D0 + s * sys.D1 if isinstance(sys, mor.ImproperStateSpace) else sys.D
    return sys.C @ np.linalg.solve(K, np.broadcast_to(sys.B, (len(s), *sys.B.shape))) + D


def evaluated(sys, omega):
    """The response by the model's own evaluation, which the model tests check against `direct`."""
    if type(sys) is ct.StateSpace:  # python-control's own sweep fails on badly scaled states
        return direct(sys, omega)
    s = np.exp(1j * np.asarray(omega) * sys.dt) if sys.dt else 1j * np.asarray(omega)
    return sys(s, squeeze=False).transpose(2, 0, 1)


def gains(values):
    return np.linalg.norm(values, 2, axis=(1, 2))


def error_at(full, reduced, omega):
    """The largest error at some frequencies, for models too large for `peak_error`."""
    return gains(evaluated(full, omega) - evaluated(reduced, omega)).max()


def peak_error(full, reduced, omega=None, tau=None):
    omega = grid(full) if omega is None else omega
    return gains(direct(full, omega, tau) - direct(reduced, omega, tau)).max()


def assert_same_response(first, second, rtol=1e-9, omega=None):
    omega = grid(first, 60)[1:] if omega is None else omega
    expected = evaluated(first, omega)
    assert gains(evaluated(second, omega) - expected).max() <= rtol * gains(expected).max()


def random_matrices(seed, n=None, dt=0, margin=0.3):
    """(A, B, C, D) with the rightmost pole `margin` inside the boundary, and the generator."""
    rng = np.random.default_rng(seed)
    n, (p, m) = n or rng.integers(3, 9), rng.integers(1, 4, 2)
    A = rng.standard_normal((n, n))
    values = np.linalg.eigvals(A)
    A = A * (1 - margin) / abs(values).max() if dt else A - (values.real.max() + margin) * np.eye(n)
    return (A, *(rng.standard_normal(shape) for shape in ((n, m), (p, n), (p, m)))), rng


def random_plain(seed, n=None, dt=0, margin=0.3):
    return ct.ss(*random_matrices(seed, n, dt, margin)[0], dt)


def random_delayed(seed, dt=0, unstable=False, n=None):
    """One or two state delays of any rank; stable for every delay unless `unstable`."""
    (A, B, C, D), rng = random_matrices(seed, n, dt, -0.1 if unstable else 0.3)
    ranks = rng.integers(1, len(A) + 1, rng.integers(1, 3))
    F, G = rng.standard_normal((len(A), sum(ranks))), rng.standard_normal((sum(ranks), len(A)))
    rate = 0 if dt else rng.choice([0, 0.3])
    if unstable:
        F *= rng.uniform(0.02, 0.15) / np.linalg.norm(F @ G, 2)
    else:
        F *= rng.uniform(0.3, 0.95) * np.sqrt(1 - rate) / ct.linfnorm(ct.ss(A, F, G, 0, dt))[0]
    Ad = [F[:, part] @ G[part] for part in np.split(np.arange(sum(ranks)), ranks[:-1])]
    return mor.delay_ss(A, Ad, B, C, D, [2, 3][: len(Ad)], dt, rate=rate)


def one_of_each():
    """A SISO, stable model of each kind."""
    A, B, C = [[-2, 1], [0, -1]], [0.5, 1], [1, 0.3]
    lag = ct.tf([1, 3], [1, 3, 2])
    return {
        "state delay": mor.delay_ss(A, [[0, 0.3], [-0.4, 0]], B, C, 0, 0.8),
        "discrete delay": mor.delay_ss(
            np.add(A, 1.6 * np.eye(2)), [[0, 0.1], [-0.2, 0]], B, C, 0, 3, 0.1
        ),
        "dead time": mor.with_delay(lag, 0.5),
        "pure delay": mor.with_delay(ct.tf(0.5, 1), 0.5),
        "loop": mor.feedback(mor.with_delay(0.5 * lag, 0.5)),
        "fractional": mor.fractional_ss(A, B, C, 0, 0.6),
        "descriptor": mor.descriptor_ss(A, B, C, 0, [[2, 1], [0, 3]]),
        "sparse": mor.descriptor_ss(sp.csr_array(A), B, C, 0),
        "singular": mor.descriptor_ss(A, B, C, 0, [[2, 0], [0, 0]]),
        "improper": mor.h2_reduce(ct.tf([1, 5], [1, 3, 2]), 1, input="ramp"),
    }


def lordejani():
    """Lordejani, Besselink and van de Wouw (2020), as listed in the SSD toolbox."""
    A = [
        [-0.91, -0.62, 1.61, 0.06, 0.27, 0.38],
        [0.11, -0.18, -0.51, 0.04, 0.02, -0.08],
        [0.05, 0.03, -0.18, 0.02, 0.06, 0.17],
        [0.02, 0.29, 1.63, -0.80, -0.16, 0.05],
        [-0.10, -0.21, 0.01, 0.14, -0.11, 0.25],
        [-0.03, 0.46, -0.49, -0.03, -0.12, -1.11],
    ]
    Ad = [
        [0.74, 0.66, -0.34, -0.21, -0.21, 0.23],
        [-0.14, -0.26, 0.24, 0.11, 0.21, 0.07],
        [0.09, 0.04, -0.37, 0.05, -0.01, -0.06],
        [-0.35, 0.01, -1.01, -0.38, -0.71, -0.65],
        [0.39, 0.20, -0.12, 0, -0.08, 0.15],
        [-0.75, -0.33, 1.26, 0.07, 0.40, 0.01],
    ]
    B = [0.61, -0.11, 0.14, 0.31, 0.13, -0.27]
    C = [[3.2, -1, 29.5, 2, 8.4, 8.5], [-4.5, -38.2, -6.5, -5.6, 1.7, 2]]
    both = mor.delay_ss(A, Ad, B, C, [0.3, 0], 1.6)
    return mor.series(mor.with_delay(both, output_delay=[0, 1.6]), np.ones((1, 2)))


def swept_peak(full, reduced, band=None, count=6000, relative=False, **options):
    """The peak of a weighted error: a dense grid, and finer ones round its highest points."""
    low, high = band or (0, np.inf)
    high = min(high, np.pi / full.dt if full.dt else 1e12)

    def errors(omega):
        exact = evaluated(full, omega)
        error = exact - evaluated(reduced, omega)
        error = np.linalg.solve(exact, error) if relative else error
        if (W := options.get("output_weight")) is not None:
            error = evaluated(W, omega) @ error
        if (W := options.get("input_weight")) is not None:
            error = error @ evaluated(W, omega)
        return gains(error)

    lowest = [low, *np.geomspace(low or 1e-12, high, count)]
    omega = np.union1d(lowest, np.linspace(low, min(high, low + 30), count))
    tops = np.clip(np.argsort(-(sizes := errors(omega)))[: count // 200], 1, len(omega) - 2)
    return max(sizes.max(), errors(np.linspace(omega[tops - 1], omega[tops + 1], 30).ravel()).max())
