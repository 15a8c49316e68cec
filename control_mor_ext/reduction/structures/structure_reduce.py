"""Reduction of a structure to a smaller one: by balancing, by modes, or after Craig and Bampton."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import ReductionError
from ...models.input import checks
from ...models.input.checks import BandLike, Orders, System
from ...models.input.convert import realize
from ...numerics.linalg.linear_systems import is_semidefinite, support
from ...numerics.linalg.matrices import Array, symmetric
from ...numerics.linalg.normal_modes import require_few_shapes
from ...progress import progress_bar
from ...realization.base.form import Realization
from ...realization.structures.modal_coordinates import is_hardly_damped
from ...realization.structures.structure import Structure
from ..framework.reducer import Reducer
from ..framework.request import Result, reduction, run
from .mode_selection import CraigBampton, DominantModes, LowestModes
from .second_order_balancing import SecondOrderBalancing
from .shape_reducer import Options

METHODS = ("balanced", "modal", "craig_bampton")


@reduction
def structure_reduce(
    sys: System,
    orders: Orders = None,
    method: str = "balanced",
    *,
    keep: ArrayLike | None = None,
    damping: ArrayLike | None = None,
    band: BandLike = None,
    progress: bool | None = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a structure to a smaller one, with its own mass, damping and stiffness.

    All three are projected on one set of shapes, `info.right`. So symmetric and definite matrices
    stay so, and a stable structure stays stable. Rigid-body modes are always kept.

    `info.error` is the measured peak error. A structure without damping has none: there it is the
    largest relative error of the natural frequencies, and `info.frequency_errors` has each.

    Parameters
    ----------
    sys : SecondOrderStateSpace
        The structure. A model whose states are positions and their velocities does too.
    orders : int or list of int, optional
        The number of states of the result, which is twice that of its coordinates; or several.
        It may be left out with 'modal' and a `band`, and with 'craig_bampton'.
    method : {'balanced', 'modal', 'craig_bampton'}, optional
        'balanced' takes the shapes that matter most from the inputs to the outputs. 'modal' takes
        the lowest undamped modes. 'craig_bampton' takes the coordinates in `keep`, and then the
        lowest modes with those held fixed; without such modes it is Guyan's reduction.
    keep : list of int, optional
        For 'craig_bampton': the coordinates that stay physical. They come first in the result.
    damping : float or list of float, optional
        A damping ratio to add to every mode of the result, or one for each, from the lowest.
    band : (float, float), optional
        The frequencies in rad/s that matter. 'modal' keeps only modes that lie there. Without
        `orders`, 'craig_bampton' takes the modes up to twice its end.
    progress : bool, optional
        Whether to show a progress bar. By default, for long runs on a terminal or in a notebook.
    tol : float, optional
        Instead of `orders`: use the smallest order whose error is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`.

    Returns
    -------
    reduced : SecondOrderStateSpace or list of them
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ReductionError
        If the model is no structure, or its mass is not positive semidefinite.
    ValueError
        For an index of `keep` that is out of range or repeated, an order too small for `keep`, or
        a negative damping ratio.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, or stability was lost.

    Examples
    --------
    >>> K = 2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1)  # a chain of nine masses
    >>> G = mor.second_order_ss(np.eye(9), 0, K, np.eye(9)[2], np.eye(9)[2])
    >>> Gr = mor.structure_reduce(G, 4, "modal", damping=0.02)
    >>> np.sqrt(Gr.stiffness.diagonal()).round(4)
    array([0.3129, 0.618 ])
    >>> mor.structure_reduce(G, method="craig_bampton", keep=[2]).stiffness.round(4)
    array([[0.4762]])
    """
    method = checks.choice("method", method, METHODS)
    structure, chosen = _structure_of(sys), orders is not None or tol is not None
    kept, ratios = _checked_keep(keep, method, structure.n), _checked_ratios(damping)
    band = checks.band(band)
    with progress_bar("Finding modes", "solves", progress) as bar:
        options = Options(band, ratios, tol is not None, return_info, progress, bar.update)

        def prepare(_: Realization) -> Reducer:
            _check_against_orders(orders, len(kept), options.ratios)
            if method == "craig_bampton":
                return CraigBampton(structure, options, kept, chosen)
            if method == "modal":
                return LowestModes(structure, options)
            undamped = not np.any(options.ratios) and is_hardly_damped(structure)
            return (DominantModes if undamped else SecondOrderBalancing)(structure, options)

        has_default = method == "craig_bampton" or (method == "modal" and band is not None)
        return run(sys, prepare, orders, tol, return_info, False, False, not has_default)


def _structure_of(sys: Any) -> Structure:
    system = realize(sys)
    structure = getattr(sys, "_second_order", None) or (
        None if system.D.any() else Structure.of(system)
    )
    if structure is None:
        raise ReductionError(
            "the model is no structure: its states are not positions and their velocities, or it "
            "has a delay or a feedthrough; build it with mor.second_order_ss, or use balred"
        )
    if not support(structure.M).any() or not is_semidefinite(symmetric(structure.M)):
        raise ReductionError(
            "the mass matrix M is zero or indefinite, but every motion must have a kinetic energy "
            "that is not negative; check its signs and the order of M, D and K, or use balred"
        )
    if structure.has_multipliers:
        raise ReductionError(
            "some coordinates have no mass and no positive stiffness, as electric potentials and "
            "Lagrange multipliers do, so the structure has no ordinary modes; condense them out of "
            "K first, or give the model some damping and use balred"
        )
    return structure


def _checked_keep(keep: Any, method: str, n: int) -> Array:
    if (keep is None) == (method == "craig_bampton"):
        raise ValueError(
            "keep and the method 'craig_bampton' go together: keep lists the coordinates that stay "
            "physical"
        )
    indices = np.atleast_1d([] if keep is None else keep)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise ValueError(f"keep must list the indices of coordinates, as whole numbers, not {keep}")
    if (outside := indices[(indices < -n) | (indices >= n)]).size:
        raise ValueError(
            f"keep has the index {outside[0]}, which is out of range: the structure has {n} "
            "coordinates, counted from 0"
        )
    indices = indices.astype(int) % n
    require_few_shapes(len(indices), "kept coordinates")
    if (counts := np.bincount(indices)).max(initial=0) > 1:
        raise ValueError(f"keep has the coordinate {counts.argmax()} twice; give each index once")
    return indices


def _checked_ratios(damping: Any) -> Array | None:
    if damping is None:
        return None
    ratios = np.atleast_1d(checks.real_array("damping", damping))
    if ratios.ndim != 1 or ratios.size == 0:
        raise ValueError("damping must be one damping ratio, or a list with one for each mode")
    if (ratios < 0).any():
        raise ValueError(f"damping must not be negative, but has the ratio {ratios.min():g}")
    return ratios


def _check_against_orders(orders: Any, kept: int, ratios: Array | None) -> None:
    if orders is None:
        return
    wanted = np.ravel(orders).tolist()
    if min(wanted) < 2 * kept:
        raise ValueError(
            f"the order {min(wanted)} is too small for keep: its {kept} coordinates take "
            f"{2 * kept} states"
        )
    if ratios is not None and len(ratios) not in (1, count := max(wanted) // 2):
        raise ValueError(
            f"damping has {len(ratios)} ratios, but order {max(wanted)} has {count} modes; give "
            "one ratio, or one for each mode"
        )
