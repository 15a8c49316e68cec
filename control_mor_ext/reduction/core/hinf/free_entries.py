"""A small model as one matrix, and which of its entries a fit may change."""

from dataclasses import dataclass

import numpy as np

from ....numerics.linalg.matrices import Array, count_nonzero
from ....realization.base.form import Realization
from ....realization.standard.scaling import well_scaled
from ....realization.standard.simplify import with_fewest_channels

# From this order on, A is kept in modal form if its eigenvectors have a condition below the second.
_MODAL_FROM, _MODAL_CONDITION = 3, 1e3


@dataclass(frozen=True)
class FreeEntries:
    """`system` as P = [A F B; G H J; C L D], of which the mask `free` may change."""

    system: Realization
    P: Array
    free: Array

    @classmethod
    def of(cls, start: Realization, full: Realization, keep_d: bool) -> "FreeEntries":
        """Everything that `full` has is free: its kinds of delayed terms, at any rank."""
        system, modal = _in_modal_form(well_scaled(start))
        n, (p, m) = system.n, system.D.shape
        by_terms = full.k and not (system.H.any() or count_nonzero(full.H, 0).any())
        system, late = _with_every_term(system, full, keep_d) if by_terms else (system, None)
        delay_free, k = system.delay_free_part(), system.k
        order = np.r_[:n, n + p : n + p + k, n : n + p], np.r_[:n, n + m : n + m + k, n : n + m]
        P = np.block([[delay_free.A, delay_free.B], [delay_free.C, delay_free.D]])[np.ix_(*order)]
        free = np.ones(P.shape, bool)
        free[:n, :n], free[n : n + k, n : n + k], free[n + k :, n + k :] = modal, False, not keep_d
        if late is not None:
            free[n : n + k], free[:n, n : n + k], free[n + k :, n : n + k] = False, late[0], late[1]
        elif keep_d:
            free[n : n + k, n + k :] = free[n + k :, n : n + k] = False
        return cls(system, P, free)

    def model(self, P: Array) -> Realization:
        """The model of a system matrix."""
        x, w, u = (
            slice(self.system.n),
            slice(self.system.n, self.system.n + self.system.k),
            slice(self.system.n + self.system.k, None),
        )
        outer = self.system.replace(A=P[x, x], B=P[x, u], C=P[u, x], D=P[u, u])
        whole = outer.replace(F=P[x, w], G=P[w, x], J=P[w, u], L=P[u, w])
        return with_fewest_channels(whole) if whole.k else whole


def _in_modal_form(system: Realization) -> tuple[Realization, Array]:
    """The system and the mask of its A. Blocks of two leave a pair free to become real."""
    n, everything = system.n, np.ones((system.n, system.n), bool)
    if n < (_MODAL_FROM if system.k == 0 else 4 * _MODAL_FROM) or system.mixed:
        return system, everything
    values, vectors = np.linalg.eig(system.A)
    pairs, single = np.flatnonzero(values.imag > 0), np.flatnonzero(values.imag == 0)
    single = single[np.argsort(values[single].real)]
    parts = np.stack([vectors[:, pairs].real, vectors[:, pairs].imag], axis=2)
    V = np.hstack([parts.reshape(n, -1), vectors[:, single].real])
    if not np.linalg.cond(V) < _MODAL_CONDITION:
        return system, everything
    modal = system.project(np.linalg.inv(V).T, V, biorthogonal=True)
    blocks = np.equal.outer(np.arange(n) // 2, np.arange(n) // 2)
    blocks[2 * len(pairs) :, 2 * len(pairs) :] |= (
        np.abs(np.subtract.outer(*[np.arange(len(single))] * 2)) == 1
    )
    return modal.replace(A=modal.A * blocks), blocks


def _with_every_term(
    system: Realization, full: Realization, keep_d: bool
) -> tuple[Realization, tuple[Array, Array]]:
    """The system with z = (x, u) for each delay, and which columns of F and of L are free."""
    n, m = system.n, system.D.shape[1]
    sources, gains, delays, free = [], [], [], []
    for group in full.groups:
        own = system.delays == (delay := full.delays[group[0]])
        # Whether the delay leads to (the states, the outputs) from (the states, the inputs).
        to = np.array([count_nonzero(M, 0)[group] > 0 for M in (full.F, full.L)])
        has = to @ np.array([count_nonzero(M, 1)[group] > 0 for M in (full.G, full.J)]).T
        has = np.repeat(has, [n, m], axis=1)
        used = has.any(axis=0)
        has[1, n:] &= not keep_d
        terms = np.vstack([system.F, system.L])[:, own] @ np.hstack([system.G, system.J])[own]
        sources.append(np.eye(n + m)[used])
        gains.append(terms[:, used])
        delays += [delay] * used.sum()
        free.append(has[:, used])
    (G, J), (F, L) = np.hsplit(np.vstack(sources), [n]), np.vsplit(np.hstack(gains), [n])
    wide = system.replace(F=F, G=G, H=np.zeros((len(G), len(G))), J=J, L=L, delays=np.array(delays))
    return wide, tuple(np.hstack(free))
