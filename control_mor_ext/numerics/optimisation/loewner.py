"""Stable systems that pass through samples of a frequency response: Mayo and Antoulas (2007).

For left points m and right points l, the Loewner matrix has the blocks (G(m) - G(l)) / (m - l),
and the shifted one (m G(m) - l G(l)) / (m - l). They are -E and -A of the interpolant.
"""

import numpy as np
import scipy.linalg as la

from ..functions.approximants import Quadruple
from ..linalg.matrices import Array

_LARGEST_MATRIX = 1000
# A singular value below this fraction of the largest is the rounding of the samples.
_ROUNDING = 1e-13
# A pole this far above all samples is a constant to them.
_BEYOND = 1e4


class Loewner:
    """The Loewner pencil of samples at positive frequencies, as (points, outputs, inputs)."""

    def __init__(self, omega: Array, values: Array) -> None:
        self._omega, self._values = omega, values
        count = min(len(omega), max(_LARGEST_MATRIX // max(values.shape[1:]), 4))
        chosen = np.unique(np.linspace(0, len(omega) - 1, count).round().astype(int))
        left, right = chosen[::2], chosen[1::2]
        # These weights make the singular values approach the Hankel singular values.
        rows, columns = (np.sqrt(np.gradient(omega)[part]) for part in (left, right))

        def real_form(shifted: bool) -> Array:
            mu, V = 1j * omega[left, None, None, None], values[left, :, None, :]
            sides = []
            for lam, W in (
                (1j * omega[right], values[right]),
                (-1j * omega[right], values[right].conj()),
            ):
                lam, W = lam[:, None], W.transpose(1, 0, 2)
                quotients = (mu * V - lam * W if shifted else V - W) / (mu - lam)
                weighted = quotients * rows[:, None, None, None] * columns[:, None]
                sides.append(weighted.reshape(len(left) * values.shape[1], -1))
            M = np.hstack([sides[0] + sides[1], (sides[0] - sides[1]) / 1j])
            return np.vstack([M.real, M.imag])

        Y, self._sizes, Xh = np.linalg.svd(real_form(False), full_matrices=False)
        B = (values[left] * rows[:, None, None]).reshape(-1, values.shape[2])
        self._A, self._B = Y.T @ real_form(True) @ Xh.T, Y.T @ np.vstack([B.real, B.imag])
        self.rank = int((self._sizes > _ROUNDING * self._sizes.max(initial=0)).sum())

    def system(self, order: int, feedthrough: bool) -> Quadruple:
        """At most `order` states: the pencil's poles, made stable, and the best C and D."""
        roots = self._sizes[:order] ** -0.5
        poles, vectors = np.linalg.eig(roots[:, None] * self._A[:order, :order] * roots)
        drives = np.linalg.lstsq(vectors, roots[:, None] * self._B[:order])[0]
        blocks, rows = [np.zeros((0, 0))], [np.zeros((0, drives.shape[1]))]
        for pole, drive in zip(poles, drives, strict=True):
            if pole.imag >= 0 and 0 < abs(pole) < _BEYOND * self._omega[-1] and drive.any():
                decay = -max(abs(pole.real), abs(pole) / _BEYOND**2)
                blocks.append(
                    np.array([[decay, -pole.imag], [pole.imag, decay]] if pole.imag else [[decay]])
                )
                rows.append(
                    np.array([drive.real, drive.imag])[: len(blocks[-1])] / np.abs(drive).max()
                )
        A, B = la.block_diag(*blocks), np.vstack(rows)
        return A, B, *self._outputs(blocks[1:], rows[1:], feedthrough)

    def _outputs(
        self, blocks: list[Array], rows: list[Array], feedthrough: bool
    ) -> tuple[Array, Array]:
        s, (count, p, m) = 1j * self._omega[:, None, None], self._values.shape
        states = [
            np.linalg.solve(s * np.eye(len(A)) - A, B[None])
            for A, B in zip(blocks, rows, strict=True)
        ]
        signals = np.concatenate(
            [*states, np.broadcast_to(np.eye(m) * feedthrough, (count, m, m))], axis=1
        )
        basis, wanted = (M.mT.reshape(count * m, -1) for M in (signals, self._values))
        basis, wanted = (np.vstack([M.real, M.imag]) for M in (basis, wanted))
        sizes = np.linalg.norm(basis, axis=0) + np.finfo(float).tiny
        both = (np.linalg.lstsq(basis / sizes, wanted)[0] / sizes[:, None]).T
        return both[:, :-m], both[:, -m:].reshape(p, m) * feedthrough
