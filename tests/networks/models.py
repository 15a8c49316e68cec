"""Networks x' = (I kron a) x - (L kron b k) x(t - tau), and the named ones of the benchmarks."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import control_mor_ext as mor

from .oracle import Equation

SHAPES = "chain", "tree", "ring", "one-way ring", "star", "grid", "line"
COORDINATES = "plain", "permuted", "rescaled", "rotated", "sparse"


@dataclass
class Network:
    """A model, and one scalar equation for each node. `depth` like stages follow each other.

    `reference` is the model with its last stage first, in which elimination never mixes stages.
    """

    seed: int
    name: str
    model: mor.DelayStateSpace
    reference: mor.DelayStateSpace
    equations: list[Equation]
    tau: float
    depth: int
    rotated: bool


def grid_laplacian(side):
    ends = np.concatenate([[1], np.full(side - 2, 2), [1]])
    line = sp.diags_array([-1.0, ends, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csc_array(sp.kronsum(line, line))


def laplacian(shape, nodes, rng):
    """With the first node tied to the leader."""
    if shape == "grid":
        links = -grid_laplacian(max(int(nodes**0.5), 2)).toarray().clip(max=0)
    elif shape in ("tree", "star"):
        parents = [rng.integers(i) * (shape == "tree") for i in range(1, nodes)]
        links = np.vstack([np.zeros(nodes), np.eye(nodes)[parents]])
    else:
        links = np.eye(nodes, k=-1) + np.eye(nodes, k=nodes - 1) * ("ring" in shape)
    if shape in ("ring", "star", "line"):
        links = links + links.T
    return np.diag(links.sum(axis=1) + np.eye(len(links))[0]) - links


def stage(rng):
    """Its name, and p and q of its equation p(s) + lambda q(s) exp(-s tau) = 0."""
    u = rng.uniform
    return [
        ("integrator", [1, 0], [u(0.2, 2)]),
        ("lag", [1, u(0.1, 2)], [u(0.2, 2)]),
        ("car", [1, u(3, 6), 0, 0], [u(4, 10), u(1, 3.5)]),
        ("mass", [1, 0, u(0.5, 4)], [u(0.1, 0.6), 0]),
        ("damped mass", [1, u(0.2, 1), 0], [u(0.5, 1.5), u(0.1, 0.5)]),
    ][rng.integers(5)]


def in_coordinates(kind, A, Ad, B, C, rng):
    n = len(A)
    if kind == "sparse":
        return sp.csc_array(A), sp.csc_array(Ad), B, C
    V = np.eye(n)[:, rng.permutation(n) if kind != "plain" else slice(None)]
    V = np.linalg.qr(rng.standard_normal((n, n)))[0] if kind == "rotated" else V
    units = 10 ** rng.uniform(-5, 5, n) if kind == "rescaled" else np.ones(n)
    W, V = V.T / units[:, None], V * units
    return W @ A @ V, W @ Ad @ V, W @ B, C @ V


def draw(seed):
    rng = np.random.default_rng(seed)
    shape, coordinates = rng.choice(SHAPES), rng.choice(COORDINATES)
    kind, p, q = stage(rng)
    order, spread = len(p) - 1, rng.choice([0, 0, 1e-8, 1e-3, 0.1])
    one_way = shape in ("chain", "tree")
    most = 7 if one_way and coordinates == "rotated" else 36 // order
    L = laplacian(shape, int(rng.integers(3, most + 1)), rng)
    gains = 1 + spread * rng.uniform(-1, 1, nodes := len(L))
    if one_way or shape == "one-way ring":
        values = gains * np.diag(L) if one_way else np.linalg.eigvals(gains[:, None] * L)
    else:
        values = np.linalg.eigvalsh(np.sqrt(np.outer(gains, gains)) * L)
    speed = 10.0 ** rng.choice([0, 0, -3, 3])
    p, q = (np.multiply(c, speed ** np.arange(order + 1)[-len(c) :]) for c in (p, q))
    equations = [Equation(p, value * q) for value in values]
    limit = min(min(one.first_crossing() for one in equations), 3 / speed)
    factor = rng.choice([rng.uniform(0.1, 0.8), rng.uniform(1.2, 3), 1 - 1e-3, 1 + 1e-3, 1 - 1e-6])
    a, k = np.eye(order, k=1), np.zeros((order, order))
    a[-1], k[-1, : len(q)] = -p[:0:-1], q[::-1]
    units = speed ** np.arange(order)
    a, k = (M * units / units[:, None] for M in (a, k))
    A, Ad = np.kron(np.eye(nodes), a), -np.kron(gains[:, None] * L, k)
    B, C = speed * np.eye(len(A), 1, 1 - order), np.eye(1, len(A), len(A) - order)
    model = mor.delay_ss(*in_coordinates(coordinates, A, Ad, B, C, rng), 0, factor * limit)
    backwards = A[::-1, ::-1], Ad[::-1, ::-1], B[::-1], C[:, ::-1]
    reference = model if coordinates == "rotated" else mor.delay_ss(*backwards, 0, model.tau)
    name = f"{coordinates} {shape} of {nodes} {kind}, spread {spread}, {factor:g} of the limit"
    depth = nodes if one_way else 1
    return Network(
        seed, name, model, reference, equations, factor * limit, depth, coordinates == "rotated"
    )


def chain(n, k, dt=0):
    """x[i]' = k (x[i-1] - x[i])(t - 1). Its roots are the branches of W(-k), n times each."""
    Ad = np.reshape(k, (-1, 1)) * (np.eye(n, k=-1) - np.eye(n))
    B, C = -Ad[0, 0] * np.eye(n, 1), np.eye(1, n, n - 1)
    return mor.delay_ss(np.eye(n) * bool(dt), Ad, B, C, 0, 1, dt)


def platoon(cars, tau, headway=0):
    """Its roots are those of 0.25 s^3 + s^2 + ((2.5 + 0.875 headway) s + 0.875) exp(-s tau)."""
    car, b = [[0, 1, 0], [0, 0, 1], [0, 0, -4]], [[0], [0], [4]]
    Ad = np.kron(np.eye(cars, k=-1) - np.eye(cars), np.multiply(b, [0.875, 2.5, 0]))
    Ad -= np.kron(np.eye(cars), np.multiply(b, [0, 0.875 * headway, 0]))
    B, C = np.eye(3 * cars, 1, -2), np.eye(1, 3 * cars, 3 * cars - 3)
    return mor.delay_ss(np.kron(np.eye(cars), car), Ad, B, C, 0, tau)


def consensus(side, tau, sparse=False):
    """x' = -L x(t - tau) on a square grid, whose first node follows the input."""
    n = side**2
    L = grid_laplacian(side) + sp.diags_array(np.eye(1, n)[0])
    L = sp.csc_array(L) if sparse else L.toarray()
    return mor.delay_ss(0 * L, -L, np.eye(n, 1), np.eye(1, n, n - 1), 0, tau)


def rotated(G, seed=0):
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal((G.nstates,) * 2))[0]
    late = [Q.T @ Ad @ Q for Ad in G.Ad]
    return mor.delay_ss(Q.T @ G.A0 @ Q, late, Q.T @ G.B, G.C @ Q, G.D, G.tau, G.dt)
