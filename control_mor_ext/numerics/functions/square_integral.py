"""A factor of the integral of X X^H, by adaptive quadrature. It is semidefinite by construction."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ...errors import warn
from ..linalg.linear_systems import chunks
from ..linalg.matrices import Array, compact_factor

_NODES, _WEIGHTS = legendre.leggauss(12)
# The two highest Legendre coefficients of X on a panel. Their square is about the rule's error.
_HIGHEST = (legendre.legvander(_NODES, 11) * _WEIGHTS[:, None] * np.sqrt(np.arange(12) + 0.5)).T[
    -2:
]
# As a fraction of each diagonal entry. A ripple that never ends cannot be resolved, so the
# tolerance rises after so many splits.
_TOLERANCE, _PATIENCE = 1e-11, 600
# Rows below this fraction of the largest may hold nothing but rounding.
_NOISE = 1e-14
_WORTH_A_WARNING = 1e-4
# Each compaction factors the old columns again, so they may pile up to this multiple of the rows.
_WIDEST = 4


def integral_factor(
    function: Callable[[Array], Array], panels: Array, shape: tuple[int, int]
) -> Array:
    """A real S with S S' the real part of the integral over `panels`, which are rows (from, to).

    `function` gives a matrix X of the given shape for each point, along the first axis.
    """
    S, splits, missed = np.zeros((shape[0], 0)), 0, 0.0
    while len(panels):
        tolerance, unresolved = _TOLERANCE * max(1, splits / _PATIENCE) ** 4, []
        for part in chunks(len(panels), len(_NODES) * shape[0] * shape[1]):
            X = _on_panels(function, panels[part])
            terms = X * np.sqrt(_WEIGHTS)[:, None, None]
            errors = _errors(
                X, np.einsum("ij,ij->i", S, S) + (np.abs(terms) ** 2).sum(axis=(0, 1, 3))
            )
            good = errors <= tolerance
            S, missed = _joined(S, terms[good]), missed + (errors[good] ** 2).sum()
            unresolved.append(panels[part][~good])
        left, right = np.concatenate(unresolved).T
        middle, splits = (left + right) / 2, splits + len(left)
        panels = np.column_stack([np.append(left, middle), np.append(middle, right)])
    if np.sqrt(missed) > _WORTH_A_WARNING:
        warn(f"the Gramian is only good to about {np.sqrt(missed):.0e}", UserWarning)
    return compact_factor(S) if S.shape[1] > len(S) else S


def _on_panels(function: Callable[[Array], Array], panels: Array) -> Array:
    """X at the nodes of each panel, times the root of half its width."""
    half = np.diff(panels) / 2
    values = function((panels[:, :1] + half * (1 + _NODES)).ravel())
    if not np.isfinite(values).all():
        raise np.linalg.LinAlgError("the integrand is not finite")
    return (
        values.reshape(len(panels), len(_NODES), *values.shape[1:]) * np.sqrt(half)[..., None, None]
    )


def _errors(X: Array, diagonal: Array) -> Array:
    unresolved = (np.abs(np.tensordot(_HIGHEST, X, (1, 1))) ** 2).sum(axis=(0, 3))
    return (unresolved / (diagonal + (_NOISE * diagonal.max() or 1))).max(axis=1)


def _joined(S: Array, terms: Array) -> Array:
    columns = np.moveaxis(terms, 2, 0).reshape(len(S), -1)
    S = np.hstack([S, columns.real, columns.imag])
    return compact_factor(S) if S.shape[1] > _WIDEST * len(S) else S
