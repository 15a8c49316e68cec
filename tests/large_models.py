"""Sparse models of any size, whose structure differs from that of `mor.examples.plate`."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

import control_mor_ext as mor


def second_difference(k, free=False):
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k)).tolil()
    if free:
        T[0, 0] = T[-1, -1] = 1
    return (k + 1) ** 2 * sp.csc_array(T)


def bump(k, *centre):
    x = np.arange(1, k + 1) / (k + 1)
    return reduce(np.kron, [np.exp(-((x - one) ** 2) / 0.02) for one in centre[::-1]])


def membrane_matrices(k, free=False, by_mass=0.02):
    """M, D, K, B and C of a lightly damped membrane with k * k nodes."""
    T, M = second_difference(k, free), sp.eye_array(k * k)
    K = sp.kronsum(T, 1.37 * T)
    B = np.column_stack([bump(k, 0.3, 0.4), bump(k, 0.6, 0.2)])
    C = np.vstack([bump(k, 0.7, 0.65), bump(k, 0.2, 0.8)]) / k**2
    return M, by_mass * M + 1e-4 * K, K, B, C


def membrane(k, **options):
    return mor.second_order_ss(*membrane_matrices(k, **options))


def membrane_as_descriptor(k, symmetric=False):
    M, D, K, B, C = membrane_matrices(k)
    N = -K if symmetric else M
    A, E = sp.block_array([[None, N], [-K, -D]]), sp.block_diag([N, M])
    return mor.descriptor_ss(A, np.vstack([0 * B, B]), np.hstack([C, 0 * C]), 0, E)


def membrane_response(k, omega, free=False, by_mass=0.02):
    """The sum over its modes, which are products of those of a string."""
    values, shapes = np.linalg.eigh(second_difference(k, free).toarray())
    stiffness = np.add.outer(1.37 * values, values).ravel()
    stiffness[0] *= not free
    _, _, _, B, C = membrane_matrices(k, free)
    b, c = (np.array([(shapes.T @ x.reshape(k, k) @ shapes).ravel() for x in X]) for X in (B.T, C))
    residues = (c[:, None] * b).reshape(4, -1)
    seen = np.abs(residues).max(axis=0) > 1e-13 * np.abs(residues).max()
    s, stiffness = 1j * np.asarray(omega)[:, None], stiffness[seen]
    terms = (1 / (one**2 + (by_mass + 1e-4 * stiffness) * one + stiffness) for one in s)
    return np.array([residues[:, seen] @ one for one in terms]).reshape(-1, 2, 2)


def heat(k, dimensions=3, signals=4, drift=0.0, free=False, gain=0.0):
    """Conduction in a cube, with a drift along one edge and a source of `gain` everywhere."""
    T = -second_difference(k, free)
    slope = sp.diags_array([1.0, -1.0], offsets=[-1, 1], shape=(k, k)) * drift * (k + 1) / 2
    A = reduce(sp.kronsum, [T + slope] + [T] * (dimensions - 1)) + gain * sp.eye_array(
        k**dimensions
    )
    centres = np.random.default_rng(0).uniform(0.15, 0.85, (2, signals, dimensions))
    B, C = (np.array([bump(k, *centre) for centre in side]) for side in centres)
    return mor.descriptor_ss(A, B.T, C / k**dimensions, 0)


def renumbered(G):
    """A sparse model with one delay, with its states in a random order."""
    order = np.random.default_rng(0).permutation(G.nstates)
    A, Ad = (sp.csc_array(M)[order][:, order] for M in (G.A0, G.Ad[0]))
    return mor.delay_ss(A, Ad, G.B[order], G.C[:, order], 0, G.tau)


def beam(elements, free=False):
    """A bending beam of unit length, mass and stiffness, pushed and measured at its tip."""
    h = 1 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] * units / h**3
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] * units
    nodes, held = 2 * np.arange(elements)[:, None] + np.arange(4), 0 if free else 2
    places = np.repeat(nodes, 4, axis=1).ravel(), np.tile(nodes, 4).ravel()
    K, M = (
        sp.csc_array((np.tile(X.ravel(), elements), places))[held:, held:]
        for X in (bending, inertia * h / 420)
    )
    tip = np.eye(1, K.shape[0], K.shape[0] - 2)[0]
    return mor.second_order_ss(M, 0.05 * M + 1e-4 * K, K, tip, tip)


def cantilever_matrices(elements, free=False):
    """M, K and the tip of the same beam with lumped masses, so that no rotation has inertia."""
    K = beam(elements, free).stiffness
    M = sp.diags_array(np.tile([1 / elements, 0], K.shape[0] // 2)).tocsc()
    return M, K, np.eye(1, K.shape[0], K.shape[0] - 2)[0]


def rlc_mesh(k, ports=9, loss=0.02, leak=1e-3):
    """A power grid: a capacitor at each of k * k nodes, and a lossy coil between neighbours.

    The ports drive currents into some nodes and read their voltages. The units are nH and pF.
    """
    rng = np.random.default_rng(0)
    step, one = sp.eye_array(k - 1, k) - sp.eye_array(k - 1, k, k=1), sp.eye_array(k)
    N = sp.vstack([sp.kron(step, one), sp.kron(one, step)])
    coils, nodes = N.shape
    C, L = 1e-12 * rng.uniform(0.5, 1.5, nodes), 1e-9 * rng.uniform(0.5, 1.5, coils)
    G, R = sp.diags_array(leak * 3e10 * C), sp.diags_array(loss * 3e10 * L)
    A, B = sp.block_array([[-G, -N.T], [N, -R]]), np.zeros((nodes + coils, ports))
    B[rng.choice(nodes, ports, replace=False), range(ports)] = 1
    return mor.descriptor_ss(A, B, B.T, 0, sp.diags_array(np.append(C, L)))
