"""Adaptive Gauss-Legendre quadrature that evaluates many points at once.

SciPy's `quad` takes one point a call. Its `tanhsinh` does not split panels, and so misses the sharp
ripple of a long delay in a strong loop: by 0.7% for 0.99 exp(-50 s) / (0.01 s + 1).

An integral of X X^H, such as a Gramian, is kept as a factor, so that it stays semidefinite.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ...errors import warn
from ..linalg.linear_systems import chunks
from ..linalg.matrices import Array, compact_factor

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_PANELS, _MANY_PANELS = 200_000, 1000
# An integral that stops short of its tolerance is reported from this relative error on.
_WORTH_A_WARNING = 1e-4
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(12)
# The two highest Legendre coefficients of X on a panel. Their square is about the rule's error.
_HIGHEST = (
    legendre.legvander(_FINE_NODES, 11) * _FINE_WEIGHTS[:, None] * np.sqrt(np.arange(12) + 0.5)
).T[-2:]
# As a fraction of each diagonal entry. A ripple that never ends cannot be resolved, so the
# tolerance rises after so many splits.
_TOLERANCE, _PATIENCE = 1e-11, 600
# Rows below this fraction of the largest may hold nothing but rounding.
_NOISE = 1e-14
# Each compaction factors the old columns again, so they may pile up to this multiple of the rows.
_WIDEST = 4


def integrate(
    function: Callable[[Array], Array], edges: Array, tolerance: float, noise: Callable[[], float]
) -> float:
    """The integral of a positive function, halving the panels between `edges` as needed.

    `noise` gives the integral of its rounding. It is asked only if many panels do not suffice.
    """

    def gauss(left: Array, right: Array) -> Array:
        points = (left + right)[:, None] / 2 + (right - left)[:, None] / 2 * _NODES
        return function(points.ravel()).reshape(points.shape) @ _WEIGHTS * (right - left) / 2

    left, right = edges[:-1], edges[1:]
    values = gauss(left, right)
    errors = values.copy()
    # Errors of different panels partly cancel, so they are summed as squares.
    while (error := np.linalg.norm(errors)) > tolerance * values.sum():
        if len(values) > _MANY_PANELS + len(edges) and values.sum() <= noise():
            break
        if len(values) > _MOST_PANELS + len(edges):
            if error > _WORTH_A_WARNING * values.sum():
                warn(f"the integral is only good to about {error / values.sum():.0e}", UserWarning)
            break
        split = errors >= error / np.sqrt(2 * len(errors))
        middle = (left[split] + right[split]) / 2
        halves = gauss(left[split], middle), gauss(middle, right[split])
        change = np.abs(halves[0] + halves[1] - values[split]) / 2
        left = np.concatenate([left[~split], left[split], middle])
        right = np.concatenate([right[~split], middle, right[split]])
        values = np.concatenate([values[~split], *halves])
        errors = np.concatenate([errors[~split], change, change])
    return float(values.sum())


def trapezoid_weights(points: Array) -> Array:
    """What multiplies the value at each of some rising points, in the trapezoidal rule."""
    return np.diff(np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]]))


def integral_factor(
    function: Callable[[Array], Array], panels: Array, shape: tuple[int, int]
) -> Array:
    """A real S with S S' the real part of the integral over `panels`, which are rows (from, to).

    `function` gives a matrix X of the given shape for each point, along the first axis.
    """
    S, splits, missed = np.zeros((shape[0], 0)), 0, 0.0
    while len(panels):
        tolerance, unresolved = _TOLERANCE * max(1, splits / _PATIENCE) ** 4, []
        for part in chunks(len(panels), len(_FINE_NODES) * shape[0] * shape[1]):
            X = _on_panels(function, panels[part])
            terms = X * np.sqrt(_FINE_WEIGHTS)[:, None, None]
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
    values = function((panels[:, :1] + half * (1 + _FINE_NODES)).ravel())
    if not np.isfinite(values).all():
        raise np.linalg.LinAlgError("the integrand is not finite")
    return (
        values.reshape(len(panels), len(_FINE_NODES), *values.shape[1:])
        * np.sqrt(half)[..., None, None]
    )


def _errors(X: Array, diagonal: Array) -> Array:
    unresolved = (np.abs(np.tensordot(_HIGHEST, X, (1, 1))) ** 2).sum(axis=(0, 3))
    return (unresolved / (diagonal + (_NOISE * diagonal.max() or 1))).max(axis=1)


def _joined(S: Array, terms: Array) -> Array:
    columns = np.moveaxis(terms, 2, 0).reshape(len(S), -1)
    S = np.hstack([S, columns.real, columns.imag])
    return compact_factor(S) if S.shape[1] > _WIDEST * len(S) else S
