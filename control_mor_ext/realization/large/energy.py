"""What a sparse model's energy says about its stability, without any eigenvalue."""

import numpy as np
import scipy.sparse as sp

from ...numerics.linalg.definiteness import is_definite, negative_directions
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    count_nonzero,
    dense,
    embedded,
    is_symmetric,
    unit_columns,
)
from ..base.form import Realization
from ..base.kinematics import kinematic_pairs
from ..structures.kelvin_tait import verdict
from ..structures.structure import SYMMETRIC, Structure

_MOST_PROBES = 16
# A channel is local if it ties at most so many pairs of states together.
_LOCAL = 100


def stability_of_symmetric_network(system: Realization) -> bool | None:
    """The verdict on E x' = A x + Ad x(t - tau) with symmetric matrices; None if there is none.

    Each root is one of s = a + b exp(-s tau), with Rayleigh quotients a and b. That is stable if
    a + b < 0 and b > 2 a / pi - pi / (2 tau), and for a = 0 only then.
    """
    if (
        len(system.groups) != 1
        or system.fractional
        or system.discrete
        or not system.is_state_delay()
    ):
        return None
    E, A, Ad = system.mass, system.A, system.F @ system.G
    if not (all(is_symmetric(M, SYMMETRIC) for M in (E, A, Ad)) and is_definite(E)):
        return None
    if not is_definite(-A - Ad):
        return False
    if is_definite(system.delays[0] * (Ad - 2 / np.pi * A) + np.pi / 2 * E):
        return True
    return None if A.count_nonzero() else False


def revealing_signals(system: Realization) -> tuple[Array, Array] | None:
    """Inputs and outputs through which every mode that is not stable must show.

    Such a mode gains energy, so it has a part in the few directions in which energy can grow, or
    passes through a delay that is not local. None if there are too many of those.
    """
    pairs = None if system.fractional or system.discrete else kinematic_pairs(system)
    if pairs and verdict(Structure.among(system, *pairs)):
        return _round_a_structure(system, np.setdiff1d(np.arange(system.n), pairs))
    local = system.state_channels() & (
        count_nonzero(system.F, 0) * count_nonzero(system.G, 1) <= _LOCAL
    )
    local &= not system.discrete
    if (~local).sum() > _MOST_PROBES:
        return None
    sides = _growing(system) if system.discrete else [_active(system, np.flatnonzero(local))] * 2
    if sides[0] is None or sides[1] is None:
        return None
    wide = system.only_channels(np.flatnonzero(~local))
    B, C = np.hstack([sides[0], dense(wide.F)]), np.hstack([sides[1], dense(wide.G.T)])
    return unit_columns(B), unit_columns(C).T


def _round_a_structure(system: Realization, others: Array) -> tuple[Array, Array] | None:
    """A stable structure can turn unstable only through the other states and the delays."""
    if len(others) + system.k > _MOST_PROBES:
        return None
    own = embedded(np.eye(len(others)), others, system.n)
    return unit_columns(np.hstack([own, dense(system.F)])), unit_columns(
        np.hstack([own, dense(system.G.T)])
    ).T


def _growing(system: Realization) -> list[Array | None]:
    A, E = system.A, system.mass
    losses = E @ E.T - A @ A.T, E.T @ E - A.T @ A
    return [negative_directions(H, _MOST_PROBES) for H in losses]


def _active(system: Realization, local: Array) -> Array | None:
    E = system.mass
    diagonal = E.count_nonzero() == np.count_nonzero(E.diagonal() > 0)
    if system.orders.max() > 1 or not (diagonal or (not system.mixed and _is_mass(E))):
        return None
    late = abs(system.F[:, local]) @ abs(system.G[local])
    fed = sp.diags_array(np.ravel((late + late.T).sum(axis=1)))
    return negative_directions(-system.A - system.A.T - fed, _MOST_PROBES)


def _is_mass(E: Matrix) -> bool:
    held = np.flatnonzero(count_nonzero(E, 0))
    return is_symmetric(E, SYMMETRIC) and is_definite(E[held][:, held])
