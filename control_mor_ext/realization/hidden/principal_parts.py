"""The plain system that has the poles of a model that are not stable, with their residues."""

from functools import reduce

import numpy as np

from ...errors import UnsupportedError
from ..base.form import Realization
from ..base.wiring import add
from ..poles.clusters import roots_of
from ..poles.stability import has_unstable_chains, surely_stable
from ..standard.modal_split import split_modes
from .cancellation import Expansion, expansions

# A direction of a residue below this fraction of the largest is rounding.
_NO_RESIDUE = 1e-11


def unstable_part(system: Realization) -> Realization:
    """That of a simplified system. What a fractional one has at its branch point is left out."""
    nothing = Realization.gain(0 * system.D).replace(dt=system.dt)
    if surely_stable(system):
        return nothing
    if has_unstable_chains(system) or not roots_of(system).complete:
        raise UnsupportedError(
            "the model has too many roots that are not stable for a plain system to keep them"
        )
    parts = [_principal_part(series) for series in expansions(system) if not series.cancels]
    modes = split_modes(reduce(add, parts, nothing), "keeping the poles that are not stable")
    return modes.kept


def _principal_part(series: Expansion) -> Realization:
    """By Ho and Kalman's factorisation; for a complex pole, together with its conjugate."""
    depth, p, m = series.poles.shape
    terms = np.pad(series.poles, ((0, depth), (0, 0), (0, 0)))
    terms = terms if (centre := series.cluster.centre).imag else terms.real
    hankel, shifted = (
        np.block([[terms[i + j + shift] for j in range(depth)] for i in range(depth)])
        for shift in (0, 1)
    )
    left, values, right = np.linalg.svd(hankel)
    roots = np.sqrt(values[values > _NO_RESIDUE * values[0]])
    left, right = left[:, : len(roots)], right[: len(roots)]
    chain = (left / roots).conj().T @ shifted @ (right.conj().T / roots)
    A = centre * np.eye(len(roots)) + series.radius * chain
    B, C = roots[:, None] * right[:, :m], series.radius * left[:p] * roots
    if centre.imag:
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        B, C = np.vstack([B.real, B.imag]), 2 * np.hstack([C.real, -C.imag])
    return Realization.of(A.real, B, C, np.zeros((p, m)), dt=series.system.dt)
