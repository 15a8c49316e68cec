"""The block-triangular form of a square matrix, from its pattern of zeros alone."""

from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from ... import limits
from .matrices import Array, Matrix, paths


@dataclass(frozen=True, eq=False)
class TriangularForm:
    """Unknown i is solved from equation `rows[i]`, and lies in the diagonal block `labels[i]`.

    `links[i, j]` says that the equation of unknown i contains unknown j.
    """

    links: Matrix
    rows: Array
    labels: Array

    @classmethod
    def of(cls, links: Matrix, rows: Array | None = None) -> "TriangularForm":
        """The form of a pattern, whose rows are the equations `rows` or else in their own order."""
        n = links.shape[0]
        rows = np.arange(n) if rows is None else rows
        if n < 2 or (not sp.issparse(links) and links.all()):
            return cls(links, rows, np.zeros(n, int))
        if n <= limits.TINY and not sp.issparse(links):  # SciPy's checks would take longer
            reached = paths(links != 0)
            first = (reached & reached.T).argmax(axis=1)
            return cls(links, rows, np.cumsum(first == np.arange(n))[first] - 1)
        links = sp.csr_array(links)
        return cls(links, rows, connected_components(links, connection="strong")[1])

    @property
    def count(self) -> int:
        """The number of diagonal blocks."""
        return int(self.labels.max(initial=-1)) + 1

    @cached_property
    def members(self) -> list[Array]:
        """The unknowns of each block."""
        ends = np.cumsum(np.bincount(self.labels))
        return np.split(np.argsort(self.labels, kind="stable"), ends)[:-1]

    @cached_property
    def upper_order(self) -> Array:
        """An order of the unknowns that makes the matrix block upper triangular.

        Elimination with row pivoting then never mixes blocks, so that no rounding leads from the
        end of a chain back to its start.
        """
        if self.count < 2:
            return np.arange(len(self.labels))
        fed, feeding = (self.labels[ends] for ends in self.links.nonzero())
        sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(self.count), ()))
        for edge in np.unique((feeding.astype(np.int64) * self.count + fed)[fed != feeding]):
            sorter.add(*divmod(int(edge), self.count))
        return np.concatenate([self.members[label] for label in sorter.static_order()])

    def panels(self, size: int) -> list[slice]:
        """Runs of whole blocks in `upper_order`, of about a size unless one block is larger."""
        labels = self.labels[self.upper_order]
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        starts = starts[np.unique(starts // size, return_index=True)[1]]
        return list(map(slice, starts, [*starts[1:], len(labels)]))


def schur(A: Array) -> tuple[Array, Array]:
    """T and U with A = U T U', T in real Schur form. No rounding passes between the blocks of A."""
    if A.size == 0:
        return A.copy(), A.copy()
    form = TriangularForm.of(A != 0)
    if form.count in (1, len(A)):  # LAPACK finds a triangular order itself
        return la.schur(A, check_finite=False)
    order = form.upper_order
    T, U = la.schur(A[np.ix_(order, order)], check_finite=False)
    return T, U[np.argsort(order)]


def equations_of(pattern: Matrix) -> Array:
    """For each unknown an equation that contains it, if there is one each; else its own."""
    own = np.arange(pattern.shape[0])
    if pattern.diagonal().all():
        return own
    matching = maximum_bipartite_matching(sp.csr_array(pattern), perm_type="row")
    return matching if (matching >= 0).all() else own
