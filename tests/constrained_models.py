"""Sparse models of index two and three, each with an exact plain model from its null space."""

from dataclasses import dataclass, replace

import control as ct
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import control_mor_ext as mor


@dataclass(frozen=True)
class Constrained:
    """E x' = A x + F f + B u and N x = 0. The outputs are C x and the first of the forces f."""

    E: sp.sparray
    A: sp.sparray
    F: sp.sparray
    N: sp.sparray
    B: np.ndarray
    C: np.ndarray

    def matrices(self):
        count, n = self.N.shape
        A = sp.block_array([[self.A, self.F], [self.N, None]], format="csr")
        E = sp.block_diag([self.E, sp.csr_array((count, count))], format="csr")
        C = np.vstack([np.pad(self.C, ((0, 0), (0, count))), np.eye(1, n + count, n)])
        return A, np.pad(self.B, ((0, count), (0, 0))), C, E

    def model(self):
        A, B, C, E = self.matrices()
        return mor.descriptor_ss(A, B, C, 0, E)

    def plain(self, states=False):
        """The same response, or that of all the states, from dense matrices."""
        A, B, F = (self.E.diagonal()[:, None] ** -1.0 * M for M in self._dense())
        normals = [self.N.toarray()]
        if not (normals[0] @ F).any():  # a constraint on positions holds for velocities too
            normals.append(normals[0] @ A)
        forces = -np.linalg.solve(normals[-1] @ F, normals[-1] @ np.hstack([A, B]))
        A, B = np.split(np.hstack([A, B]) + F @ forces, [len(A)], axis=1)
        V = la.null_space(np.vstack(normals))
        whole = np.vstack([np.eye(len(A), forces.shape[1]), forces])
        C, D = np.split(whole if states else self.matrices()[2] @ whole, [len(A)], axis=1)
        return ct.ss(V.T @ A @ V, V.T @ B, C @ V, D)

    def _dense(self):
        return self.A.toarray(), self.B, self.F.toarray()


def chain(masses=310, joints=1, ground=1.0, leverage=1.0):
    """Masses on springs, with rigid bars between those at the ends.

    V. Mehrmann and T. Stykel, "Balanced truncation model reduction for large-scale systems in
    descriptor form", 2005, has one such bar. `leverage` scales its force on the far end.
    """
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(masses, masses)).tolil()
    T[0, 0] = T[-1, -1] = 1
    one = sp.eye_array(masses, format="csr")
    T, near = T + ground * one, 2 * np.arange(joints)
    A = sp.block_array([[None, one], [-2 * T, -5 * T]])
    N, pushes = (one[near] - k * one[masses - 1 - near] for k in (1, leverage))
    F, N = sp.hstack([0 * N, pushes]).T, sp.hstack([N, 0 * N])
    B, C = np.eye(2 * masses, 1, -masses), np.eye(2 * masses)[[0, masses - 2]]
    return Constrained(sp.block_diag([one, 100 * one]), A, F, N, B, C)


def stiff_chain():
    """A beam, whose stiffness is 1e7 times the entries of its constraints."""
    masses, base = 310, chain(joints=3)
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(masses, masses))
    K, one = 2e-4 * masses**4 * (T @ T), sp.eye_array(masses)
    A = sp.block_array([[None, one], [-K, -0.3 * K - 10 * one]])
    return replace(base, A=A, B=np.roll(base.B, 100), C=np.roll(base.C, 80))


def flow(cells=15, drift=0.0):
    """Stokes' equations in a square, on a staggered grid, with one pressure fixed."""

    def second_difference(k, wall):
        diagonal = np.full(k, 2.0)
        diagonal[[0, -1]] += wall
        sides = [-1 - drift, diagonal, -1 + drift]
        return cells**2 * sp.diags_array(sides, offsets=[-1, 0, 1], shape=(k, k))

    along, across = second_difference(cells - 1, 0), second_difference(cells, 1)
    A = -sp.block_diag([sp.kronsum(across, along), sp.kronsum(along, across)])
    slope = cells * sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells, cells - 1))
    one, n = sp.eye_array(cells), A.shape[0]
    N = sp.csr_array(sp.hstack([sp.kron(slope, one), sp.kron(one, slope)]))[1:]
    B, C = np.zeros((n, 1)), np.zeros((1, n))
    B[3 * cells + 2 : 3 * cells + 6] = C[0, 4 * cells + 3] = 1
    return Constrained(sp.eye_array(n), A, N.T, N, B, C)
