"""The copies of a pole that a transfer matrix gets, one for each row or column that has it.

They are no modes of the plant, and no controller could move them. `control.tf` also rounds each
copy in its own way, so no test of exact rank finds them. Poles that lie close together are taken
as one group instead, whose Hankel singular values fall to the rounding beyond its true order.
"""

from contextlib import suppress
from functools import reduce

import numpy as np

from ... import limits
from ...errors import ReductionError
from ...numerics.linalg.matrices import EPS, Array, gains
from ...numerics.linalg.projection.balancing import balance_stable
from ...numerics.linalg.spectral.spectrum import (
    BOUNDARY,
    STABLE,
    distance_past_boundary,
    schur_eigenvalues,
    sides,
)
from ...numerics.linalg.triangular_form import TriangularForm
from ..base.form import Realization
from ..base.wiring import add
from ..frequency.evaluation import evaluate
from ..standard.modal_split import in_schur_form, separate, with_exact_integrators
from ..standard.scaling import well_scaled

# Poles within this fraction of their size are one group. Parting them would cost digits.
_NEAR = 0.05
# Rounding scatters up to four integrators by this fraction of the fastest pole.
_SCATTERED = 3e-4
# It moves their sum, in discrete time, by less than this.
_CENTRED = 1e-12
# A group is looked at from the boundary, but from no nearer than this fraction of its size.
_CLEARANCE = 1e-3
# A singular value below this fraction of the response beside its group is that of a copy.
_COPY = 1e-9
# A copy that is not stable does more harm if it stays, so for those this fraction holds.
_HARMFUL_COPY = 1e-7
# Without the copies, the response must be the same to this fraction.
_SAME = 1e-6


def without_copies(system: Realization, stable_too: bool) -> Realization:
    """A plain system without the copies of its poles that are not stable, or of all its poles."""
    if system.E is not None or system.blocks.count < 2 or system.n > limits.QUICK_EIGENPROBLEM:
        return system
    with suppress(ReductionError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if small := _merged(well_scaled(system), stable_too):
            return small
    return without_copies(system, False) if stable_too else system


def _merged(system: Realization, stable_too: bool) -> Realization | None:
    """None if no pole has a copy, or if the response would change."""
    rest = in_schur_form(system).replace(D=0 * system.D)
    values, side = schur_eigenvalues(rest.A), sides(rest.A, system.discrete)
    side[_integrators(values - 1) & system.discrete] = BOUNDARY
    labels, parts = _groups(values - system.discrete, side), []
    groups = [
        label
        for label in np.unique(labels if stable_too else labels[side != STABLE])
        if (values[labels == label].imag >= 0).sum() > 1
    ]
    if not groups:
        return None
    clearances = [_clearance(values, side, labels == label, system.discrete) for label in groups]
    centres = np.array([_upper(values[labels == label]).mean() for label in groups])
    points = centres + np.where(centres.real < system.discrete, 1.07, -1.07) * np.array(clearances)
    responses, left = evaluate(system, points), labels
    rows, columns = _units(responses)
    for label, clearance, beside in zip(groups, clearances, responses, strict=True):
        group, others = separate(rest, left == label)
        scaled = group.with_outputs(np.diag(rows)).with_inputs(np.diag(columns))
        gain = gains((rows[:, None] * beside * columns)[None]).item()
        on_boundary = (side[labels == label] == BOUNDARY).any()
        bases = _bases(scaled, clearance, gain, (side[labels == label] == STABLE).all())
        if bases[1].shape[1] < group.n or (on_boundary and system.discrete):
            small = group.project(*bases, biorthogonal=True)
            parts.append(_put_back(small, clearance) if on_boundary else small)
            rest, left = others, left[left != label]
    small = reduce(add, parts, rest).replace(D=system.D)
    misses = gains(rows[:, None] * (evaluate(small, points) - responses) * columns)
    sizes = gains(rows[:, None] * responses * columns)
    return small if parts and (misses <= _SAME * (sizes + 1e-3 * sizes.max())).all() else None


def _upper(values: Array) -> Array:
    return values.real + 1j * np.abs(values.imag)


def _integrators(offsets: Array) -> Array:
    """A mask of the poles round a point that add up to it, as those do that rounding scatters."""
    order = np.argsort(np.abs(offsets))
    fits = (np.abs(np.cumsum(offsets[order])) < _CENTRED) & (np.abs(offsets[order]) < _SCATTERED)
    return np.isin(np.arange(len(order)), order[: np.flatnonzero(fits).max(initial=-1) + 1])


def _groups(offsets: Array, side: Array) -> Array:
    """A label for each pole, which is given as its distance from zero frequency."""
    sizes, distances = np.abs(offsets), np.abs(_upper(offsets)[:, None] - _upper(offsets))
    slow = (side == BOUNDARY) & (sizes <= _SCATTERED * (sizes.max() or 1))
    links = (distances <= _NEAR * np.minimum.outer(sizes, sizes)) | np.outer(slow, slow)
    return TriangularForm.of(links).labels


def _clearance(values: Array, side: Array, own: Array, discrete: bool) -> float:
    """The distance from which a group is looked at. For integrators, that of the next pole."""
    sizes = np.abs(values - discrete)
    if (side[own] == BOUNDARY).all() and sizes[own].max() <= _SCATTERED * (sizes.max() or 1):
        return float(sizes[~own].min() / 3 if not own.all() else 1)
    nearest = np.abs(distance_past_boundary(values[own], discrete)).min()
    return float(max(nearest, _CLEARANCE * sizes[own].max()))


def _units(responses: Array) -> tuple[Array, Array]:
    """Factors that give each output and each input a gain of about one."""
    peaks = np.abs(np.nan_to_num(responses, posinf=0)).max(axis=0)
    rows = 1 / np.where(peaks.any(axis=1), peaks.max(axis=1), 1)
    return rows, 1 / np.where(peaks.any(axis=0), (rows[:, None] * peaks).max(axis=0), 1)


def _bases(group: Realization, clearance: float, gain: float, stable: bool) -> tuple[Array, Array]:
    """Those that leave out the copies. The pole itself always stays."""
    poles = schur_eigenvalues(group.A)
    shifted = group.A - (poles.real.max() + clearance) * np.eye(group.n)
    balancing = balance_stable(shifted, group.B, group.C, False)[0]
    count = int(
        (balancing.hsv > (_COPY if stable else _HARMFUL_COPY) * max(gain, balancing.hsv[0])).sum()
    )
    if (np.abs(poles.imag) > clearance).all():
        count = max(count + count % 2, 2)
    return balancing.bases(min(max(count, 1), balancing.rank))


def _put_back(group: Realization, clearance: float) -> Realization:
    """A group of poles on the boundary, which the rounding of its copies has moved off it."""
    dc = 1.0 * group.discrete
    exact = with_exact_integrators(group, dc, _COPY * clearance / EPS)
    poles = np.linalg.eigvals(exact.A)
    beyond = distance_past_boundary(poles, group.discrete).mean() if group.n else 0
    if abs(beyond) > _COPY * clearance or (poles == dc).any():
        return exact
    return exact.replace(A=exact.A / (1 + beyond) if dc else exact.A - beyond * np.eye(group.n))
