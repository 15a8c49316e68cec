"""Plants for the tuning functions, with the best figures that other searches have found."""

import os
from functools import cache
from pathlib import Path

import control as ct
import numpy as np
import scipy.io
import scipy.sparse as sp

import control_mor_ext as mor
from control_mor_ext import exp, s

# The plant, the kind, the options, and from a global search the gains and the cost.
PID_CASES = {
    "1/(s + 1)³": (lambda: 1 / (s + 1) ** 3, "PI", {"ms": 1.4}, (0.635, 0.3253), 3.074),
    "1/(s + 1)³, tf = 0.1": (
        lambda: 1 / (s + 1) ** 3,
        "PID",
        {"ms": 1.4, "tf": 0.1},
        (2.270, 1.863, 2.387),
        0.7319,
    ),
    "e^(-15s)/(s + 1)³": (
        lambda: exp(-15 * s) / (s + 1) ** 3,
        "PI",
        {"ms": 1.4},
        (0.164, 0.0266),
        37.56,
    ),
    "e^(-s)/s": (lambda: exp(-s) / s, "PI", {"ms": 1.4}, (0.298, 0.0410), 24.41),
    "e^(-0.2s)/(s - 1)": (lambda: exp(-0.2 * s) / (s - 1), "PI", {"ms": 2}, (2.630, 0.884), 1.131),
    "e^(-0.5s)/(2 s^1.3 + 1)": (
        lambda: exp(-0.5 * s) / (2 * s**1.3 + 1),
        "PI",
        {"ms": 1.5},
        (0.774, 0.418),
        2.390,
    ),
}
# For a plant of COMPleib and a dead time on u: the least peak from BFGS and Nelder-Mead.
STATIC_GAINS = {
    ("AC3", 0): 3.757,
    ("AC6", 0): 4.115,
    ("AC7", 0): 0.06509,
    ("AC15", 0): 15.21,
    ("AC17", 0): 6.612,
    ("HE2", 0): 4.249,
    ("DIS3", 0): 1.123,
    ("AC3", 0.2): 4.836,
    ("AC6", 0.05): 4.347,
    ("HE2", 0.1): 4.537,
}


def has_compleib():
    return bool(os.environ.get("CONTROL_MOR_DATA"))


@cache
def compleib_file():
    found = scipy.io.loadmat(Path(os.environ["CONTROL_MOR_DATA"]) / "compleib.mat")
    return {name: value[0, 0] for name, value in found.items() if not name.startswith("_")}


def compleib(name, tau=0):
    """The plant from (w, u) to (z, y), and the numbers of y and of u."""
    A, B1, B, C1, C, D11, D12, D21 = (
        sp.csr_array(compleib_file()[name][key].astype(float)).toarray()
        for key in ("A", "B1", "B", "C1", "C", "D11", "D12", "D21")
    )
    ny, nu = len(C), B.shape[1]
    D = np.block([[D11, D12], [D21, np.zeros((ny, nu))]])
    P = ct.ss(A, np.hstack([B1, B]), np.vstack([C1, C]), D)
    return (mor.with_delay(P, [0] * B1.shape[1] + [tau] * nu) if tau else P), ny, nu


def heat_exchanger():
    """Vyhlídal's model with y = x; and its delays with their matrices, the undelayed first."""
    A = np.zeros((5, 5))
    A[1, :2], A[2, 2], A[4, 3] = (1 / 3, -2 / 3), -1 / 3, -1
    terms = {
        2.8: (3, 2, 0.81 / 25),
        6.5: (0, 0, -1 / 14),
        9.2: (3, 3, -1 / 25),
        13: (1, 3, 1 / 3),
        18: (2, 1, 0.94 / 3),
        40: (0, 1, 0.24 / 14),
    }
    Ad = [gain * np.outer(np.eye(5)[i], np.eye(5)[j]) for i, j, gain in terms.values()]
    core = mor.delay_ss(A, Ad, np.eye(5, 1) * 0.39 / 14, np.eye(5), 0, list(terms))
    return mor.with_delay(core, 13.2), [0.0, *terms], [A, *Ad]
