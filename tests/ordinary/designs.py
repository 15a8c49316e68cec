"""Controllers by python-control's H-infinity synthesis, which can hang and so is not run in tests.

`python -m ordinary.designs` writes `designs.json` again.
"""

import json
import multiprocessing
import warnings
from pathlib import Path

import control as ct
import numpy as np

FILE = Path(__file__).with_suffix(".json")
s = ct.tf("s")


def _four_disks():
    """Enns (1984), with its double integrator moved off the axis."""
    A = np.eye(8, k=-1)
    A[0] = np.negative([0.161, 6.004, 0.58215, 9.9835, 0.40727, 3.982, 0, 0])
    C = [0, 0, 6.4432e-3, 2.3196e-3, 7.1252e-2, 1.0002, 0.10455, 0.99551]
    return ct.ss(A - 1e-3 * np.eye(8), np.eye(8, 1), C, 0)


def _column():
    """The lags of Wood and Berry's column (1973)."""
    gains, lags = [[12.8, -18.9], [6.6, -19.4]], [16.7, 21, 10.9, 14.4]
    B = np.tile(np.eye(2), (2, 1)) * (np.ravel(gains) / lags)[:, None]
    return ct.ss(-np.diag(np.reciprocal(lags)), B, np.kron(np.eye(2), [1, 1]), 0)


def _modes(count):
    omega = np.geomspace(10, 3e4, count)
    parts = [
        ct.ss([[0, w], [-w, -0.04 * w]], [0, w], [1 / k, 0], 0) for k, w in enumerate(omega, 1)
    ]
    return sum(parts[1:], parts[0])


# A plant, and the bandwidth that its design asks for.
PLANTS = {
    "lags": (ct.ss(200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)), 10),
    "motor": (ct.ss(0.027 / ((3.2e-6 * s + 3.5e-6) * (2.75e-6 * s + 4) + 0.027**2)), 500),
    "unstable": (ct.ss(4 / ((s - 1) * (0.02 * s + 1) ** 2)), 3),
    "pade": (ct.ss(ct.tf(*ct.pade(2, 5)) / (5 * s + 1)), 0.1),
    "zero": (ct.ss((1 - s) / ((s + 0.01) * (s**2 + 0.4 * s + 4))), 0.2),
    "disks": (_four_disks(), 0.1),
    "column": (_column(), 0.5),
    "modes": (_modes(12), 30),
}


def weights(name, effort):
    G, bandwidth = PLANTS[name]
    first = ct.ss((s / 1.5 + bandwidth) / (s + 1e-4 * bandwidth))
    second = ct.ss([], [], [], effort * np.eye(G.ninputs))
    return ct.append(*[first] * G.noutputs), second


def generalised_plant(name, effort):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of a function that augw itself calls
        return ct.augw(PLANTS[name][0], *weights(name, effort))


def _design(name, method):
    G = PLANTS[name][0]
    if method == "mixsyn":
        K = ct.mixsyn(G, *weights(name, 0.1))[0]
    else:
        K = ct.hinfsyn(generalised_plant(name, 1e-3), G.noutputs, G.ninputs)[0]
    return [M.tolist() for M in (K.A, K.B, K.C, K.D)]


def stored():
    return {name: ct.ss(*matrices) for name, matrices in json.loads(FILE.read_text()).items()}


if __name__ == "__main__":
    lines = []
    for plant in PLANTS:
        for method in ("mixsyn", "hinfsyn"):
            with multiprocessing.Pool(1) as pool:
                try:
                    found = pool.apply_async(_design, (plant, method)).get(timeout=20)
                    lines.append(f' "{method}-{plant}": {json.dumps(found)}')
                except (multiprocessing.TimeoutError, ArithmeticError) as error:
                    print(f"{method} fails on {plant}: {error!r}")
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
