"""The systems of the five papers, and test models of any size."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp

from .errors import require_room
from .models.delay import DelayStateSpace, delay_ss
from .models.fractional import FractionalStateSpace, fractional_ss
from .models.input.checks import System
from .models.input.convert import realize
from .models.support.plain import picklable
from .numerics.linalg.matrices import gains
from .realization.base.form import Realization
from .realization.frequency.evaluation import response
from .realization.frequency.sweeps import peaks, sweep

__all__ = [
    "delayed_loop",
    "du_ding",
    "four_disks",
    "fractional_plate",
    "gao",
    "plate",
    "random_delay",
    "rod",
    "yang",
    "yoo",
    "zhang_bai",
]


def yang() -> ct.StateSpace:
    """The unstable discrete system of Yang, Wu, Xiong, Xu and Chen (2007).

    Examples
    --------
    >>> mor.is_stable(mor.examples.yang())
    False
    """
    A = np.diag([0.5, -0.7, 0.9, 1.2, -1.4, 1.5]) + np.diag([2, 1, 1, 1, 2], 1)
    return picklable(ct.ss(A, 0.5 * np.eye(6, 1, -5), 0.5 * np.eye(1, 6), 1, dt=1, name="yang"))


def four_disks(q: float = 1.0) -> tuple[ct.StateSpace, ct.StateSpace]:
    """Enns' (1984) four disks on a flexible shaft, and their LQG controller for ``u = -K y``.

    Parameters
    ----------
    q : float, optional
        The intensity of the process noise. The higher, the harder the controller is to reduce.

    Examples
    --------
    >>> G, K = mor.examples.four_disks()
    >>> mor.is_stable(mor.feedback(G * K))
    True
    """
    A, B = np.eye(8, k=-1), np.eye(8, 1)
    A[0, :6] = -np.array([0.161, 6.004, 0.58215, 9.9835, 0.40727, 3.982])
    C = np.array([[0, 0, 6.4432e-3, 2.3196e-3, 7.1252e-2, 1.0002, 0.10455, 0.99551]])
    H = np.array([[0, 0, 0, 0, 0.55, 11, 1.32, 18]])
    F, L = ct.lqr(A, B, 1e-6 * H.T @ H, 1)[0], ct.lqe(A, B, C, q, 1)[0]
    plant, controller = (
        ct.ss(A, B, C, 0, name="disks"),
        ct.ss(A - B @ F - L @ C, L, F, 0, name="lqg"),
    )
    return picklable(plant), picklable(controller)


def zhang_bai() -> ct.StateSpace:
    """The system with two outputs that Zhang and Bai reduce for the input sin(t).

    Examples
    --------
    >>> mor.examples.zhang_bai().shape
    (2, 1)
    """
    A = [[-0.2, 0.5, 0, 0], [-0.5, -0.2, 0, 0], [0, 0, -0.7, 0], [0, 0, 0, -1.2]]
    B, C = [[1.58], [0.4], [1.341], [6.588]], [[1.5, 0, 0.8, 1.2], [0.7, 0, 0, 1.7]]
    return picklable(ct.ss(A, B, C, 0, name="zhang_bai"))


def gao() -> FractionalStateSpace:
    """The fractional system of Gao (2016), with ten states.

    Examples
    --------
    >>> mor.examples.gao().alpha
    0.5
    """
    A = [
        [2, 11, 1, 16, 13, 15, 14, 9, 8, 1],
        [-2, -2, -2, 1, 5, 4, 2, 3, 3, 3],
        [-4, 0, -5, -4, 1, -3, -1, 6, -1, 4],
        [3, 30, 15, 11, 39, 26, 35, 31, 24, 23],
        [9, 4, 7, 6, 0, 8, 4, 8, 9, 5],
        [-10, -15, 3, -21, -19, -28, -20, -12, -9, 1],
        [-2, -21, -8, -10, -26, -17, -25, -22, -15, -15],
        [-3, -6, 4, -7, -7, -8, -5, -9, -3, 3],
        [1, -7, -14, 0, -11, -4, -11, -14, -18, -15],
        [4, 4, -5, 7, 5, 6, 5, 0, 0, -14],
    ]
    B, C = [2, -3, 2, 0, 0, 1, -1, 2, 2, -1], [1, -2, 0, 0, 1, 0, -2, 0, 0, -1]
    return fractional_ss(A, B, C, 0, 0.5, name="gao")


def yoo() -> DelayStateSpace:
    """The unstable system with a time-varying delay of Yoo (2004).

    Examples
    --------
    >>> mor.examples.yoo().rate
    0.1
    """
    A = [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [1, -2, -1, -3]]
    Ad = [[0, 0.1, 0, 0], [0, 0, 0.1, 0], [0, 0, 0, 0.1], [0, 0.1, 0, 0.1]]
    return delay_ss(A, Ad, [0, 0, 0, 1], [1, 0, 0, 0], 0, 1.0, rate=0.1, name="yoo")


def du_ding() -> DelayStateSpace:
    """The discrete system with a delay of five samples of Du and Ding (2015).

    Examples
    --------
    >>> round(float(mor.examples.du_ding().dcgain()), 4)
    6.4922
    """
    A = [
        [0.26, -0.12, 0.14, 0.21],
        [-0.13, 0.37, -0.19, -0.11],
        [0.12, -0.21, 0.31, 0.13],
        [-0.23, 0.32, -0.37, -0.48],
    ]
    Ad = [
        [0.13, -0.11, 0.02, -0.11],
        [0.1, 0.11, -0.12, 0.23],
        [0.21, -0.23, 0.25, 0.11],
        [0.04, -0.37, -0.23, 0.34],
    ]
    return delay_ss(A, Ad, [1, 0, 0, 0], [1, 0, 1, 1], 0, 5, dt=1, name="du_ding")


def random_delay(n: int, rank: int, seed: int = 0) -> DelayStateSpace:
    """A dense model with two inputs and two outputs that is stable for every delay.

    Parameters
    ----------
    n : int
        The number of states. Their rates run from 1 to 100.
    rank : int
        The rank of Ad. The loop through the delay has a peak gain of 0.6.
    seed : int, optional
        The seed of the random matrices.

    Examples
    --------
    >>> int(np.linalg.matrix_rank(mor.examples.random_delay(20, 3).Ad[0]))
    3
    """
    require_room(4 * n * n, f"a dense model of {n} states", "use plate, which is sparse")
    normal = np.random.default_rng(seed).standard_normal
    A = -np.diag(np.logspace(0, 2, n)) + 0.3 * normal((n, n)) / np.sqrt(n)
    F, G, B, C = normal((n, rank)), normal((rank, n)), normal((n, 2)), normal((2, n))
    # No mode is faster in oscillation than in decay, so the peak lies at a low frequency.
    loop = Realization.of(A, F, G, np.zeros((rank, rank)))
    gain = gains(response(loop, np.linspace(0, 2, 21))).max()
    return delay_ss(A, 0.6 / gain * F @ G, B, C, 0, 1.0, name="random_delay")


def delayed_loop(sys: System, tau: float) -> DelayStateSpace:
    """A stable square system under delayed feedback that is too weak to destabilise it.

    Parameters
    ----------
    sys : StateSpace or DescriptorStateSpace
        The system (A, B, C). The result has ``Ad = -0.5 B C / peak gain``.
    tau : float
        The delay.

    Examples
    --------
    >>> mor.examples.delayed_loop(ct.ss(-1, 1, 1, 0), 2.0).Ad
    (array([[-0.5]]),)
    """
    system = realize(sys).stored(sparse=False)
    gain = peaks(lambda omega: response(system, omega), *sweep(system), rounds=12)[1][0]
    Ad = -0.5 * system.B @ system.C / gain
    return delay_ss(system.A, Ad, system.B, system.C, system.D, tau, system.dt, E=system.E)


def rod(n: int) -> DelayStateSpace:
    """A sparse model of a rod heated through delayed feedback.

    Parameters
    ----------
    n : int
        The number of grid points.

    Examples
    --------
    >>> mor.examples.rod(10000).nstates
    10000
    """
    profile = sp.diags_array(np.sin(np.pi * np.arange(n) / (n - 1)), format="csc")
    A = ((n - 1) / np.pi) ** 2 * _second_difference(n) - 2 * profile
    B = np.ones(n) / np.sqrt(n)
    return delay_ss(A, 2 * profile[:, ::-1], B, B, 0, 1.0, name="rod")


def plate(k: int) -> DelayStateSpace:
    """A sparse model of convection and diffusion on a square, with delayed cooling.

    It is stable for its own delay of one second, but not for every delay.

    Parameters
    ----------
    k : int
        The grid points along a side. The model has k**2 states.

    Examples
    --------
    >>> mor.examples.plate(100).nstates
    10000
    """
    A, Ad, B, C = _plate_matrices(k)
    return delay_ss(A, Ad, B, C, 0, 1.0, name="plate")


def fractional_plate(k: int, alpha: float = 0.7) -> FractionalStateSpace:
    """The `plate` without its delay, as a model of anomalous diffusion.

    Parameters
    ----------
    k : int
        The grid points along a side. The model has k**2 states.
    alpha : float, optional
        The order of the time derivative.

    Examples
    --------
    >>> mor.examples.fractional_plate(20).alpha
    0.7
    """
    A, _, B, C = _plate_matrices(k)
    return fractional_ss(A, B, C, 0, alpha, name="fractional_plate")


def _second_difference(n: int) -> Any:
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def _plate_matrices(k: int) -> tuple[Any, ...]:
    require_room(30 * k * k, f"a plate of side {k}", "lower k")
    h = np.pi / (k + 1)
    x, y = (axis.ravel() for axis in np.meshgrid(*[h * np.arange(1, k + 1)] * 2))
    diffusion = _second_difference(k) / h**2
    drift = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(k, k)) / (2 * h)
    A = sp.kronsum(diffusion - 1.5 * drift, diffusion)
    Ad = sp.diags_array(-4 * np.sin(x) * np.sin(y))
    return A, Ad, 1.0 * ((x < 1) & (y < 1.5)), h**2 * ((x > 2) & (y > 1))
