"""Circuits by modified nodal analysis. Node 0 is the ground; a part is (kind, from, to, value)."""

import numpy as np

import control_mor_ext as mor


def matrices(parts):
    """E, A and B. The parts "V" and "I" are the sources, whose responses B' gives."""
    nodes = max(max(a, b) for _, a, b, _ in parts)
    n = nodes + sum(kind in "LV" for kind, *_ in parts)
    E, A, B, branch = np.zeros((n, n)), np.zeros((n, n)), [], nodes
    for kind, a, b, value in parts:
        across = np.zeros(n + 1)
        across[[a, b]] = 1, -1
        across = across[1:]
        if kind == "R":
            A -= np.outer(across, across) / value
        elif kind == "C":
            E += np.outer(across, across) * value
        elif kind == "I":
            B.append(across)
        else:
            sign = 1 if kind == "L" else -1
            A[branch], A[:, branch], E[branch, branch] = sign * across, -sign * across, value
            B += [np.eye(n)[branch]] * (kind == "V")
            branch += 1
    return E, A, np.transpose(B)


def circuit(parts):
    E, A, B = matrices(parts)
    return mor.descriptor_ss(A, B, B.T, 0, E=E)


def solved(parts, omega):
    E, A, B = matrices(parts)
    return np.array([B.T @ np.linalg.solve(1j * w * E - A, B) for w in omega])


def ladder(stages, R, L, C):
    """Series R and L, and C to the ground, from node 1 to node 2 * stages + 1."""
    return [
        part
        for a in range(1, 2 * stages, 2)
        for part in (("R", a, a + 1, R), ("L", a + 1, a + 2, L), ("C", a + 2, 0, C))
    ]


def draw(seed):
    """A filter, cable, winding or decoupling network, and frequencies across its resonances."""
    rng = np.random.default_rng(seed)
    stages, L, C = (
        rng.integers(1, 4 + 12 * (seed % 4 == 1)),
        *10 ** rng.uniform([-9, -12], [-4, -6]),
    )
    Z, end = np.sqrt(L / C), 2 * stages + 1
    parts = ladder(stages, Z * 10 ** rng.uniform(-2.5, -1), L, C)
    if seed % 4 == 2:  # each turn of a winding has a capacitance across it
        parts += [("C", a, a + 2, C / 5) for a in range(1, end, 2)]
    if seed % 4 == 3:  # real capacitors beside the planes
        for k, a in enumerate(range(3, end + 1, 2)):
            b = end + 1 + 2 * k
            parts += [("R", a, b, Z / 20), ("L", b, b + 1, L / 3), ("C", b + 1, 0, 30 * C)]
    parts += [("R", end, 0, Z * rng.uniform(0.5, 5)), (rng.choice(["V", "I"]), 1, 0, 0)]
    parts += [("C", 1, 0, 2.5 * C)] * rng.integers(2) + [("I", end, 0, 0)] * rng.integers(2)
    return parts, np.geomspace(1e-3, 30, 150) / np.sqrt(L * C)
