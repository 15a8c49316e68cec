"""The poles nearest the boundary, and the stability, of a model of any size.

Where a sparse model's energy decides its stability, no eigenvalue is needed.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...errors import ReductionError, TooLargeError, UnsupportedError
from ...numerics.functions.root_search import Roots
from ...numerics.linalg.linear_systems import is_definite, negative_directions
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    count_nonzero,
    dense,
    embedded,
    is_symmetric,
    new_directions,
    unit_columns,
)
from ...numerics.linalg.spectrum import distance_past_boundary
from ...numerics.linalg.threads import one_thread_pool
from ..base.characteristic import Resolvent
from ..base.form import Realization
from ..base.kinematics import kinematic_pairs, with_plain_kinematics
from ..poles.parts import blocks_without_delays, delayed_blocks
from ..poles.search import pole_list, poles
from ..poles.stability import ON_BOUNDARY, all_stable, stable, unstable_roots
from ..structures.kelvin_tait import stability_of_structure, verdict
from ..structures.modal_coordinates import free_body
from ..structures.structure import SYMMETRIC, Structure
from .sample_points import PoleAtZeroError, Sampling
from .single_roots import some_unstable_roots
from .subspace import Subspace, is_costly

_MOST_PROBES = 16
# A channel is local if it ties at most so many pairs of states together.
_LOCAL = 100
# So many poles are found, not counting conjugates, in at most so many rounds.
_POLES, _ROUNDS = 6, 14
# A pole is found if a sample on it moves it by less than this fraction; of the fastest, if it is
# slower than the second fraction of that. After some rounds, what still moves it is rounding.
_SETTLED, _SLOW, _PATIENCE = 1e-6, 1e-2, 5
# Slow modes are sought from this fraction of the fastest rate, so that an integrator does no harm.
_NEAR_ZERO = 1e-10
# The response to the probes is matched to this fraction of its gain, at every frequency. The second
# is for structures, whose narrow resonances hardly show beside them.
_PROBED = 1e-4, 1e-6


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


def any_poles(system: Realization, right_of: float | None = None) -> Roots:
    """`poles` or, where a sparse model puts those out of reach, the nearest to the boundary."""
    if free := free_body(system):
        return pole_list(free, right_of)
    if not system.sparse or all(map(_has_listable_poles, _large_blocks(system))):
        return pole_list(system, right_of)
    with one_thread_pool():
        if exact := Subspace(system).condensed():
            return pole_list(exact.system, right_of)
        if right_of is None:
            return Roots.sharp(_nearest_poles(system))
    return pole_list(system, right_of)


def _large_blocks(system: Realization) -> list[Realization]:
    """The pieces of a sparse model that would each be made dense."""
    return [blocks_without_delays(system), *(block.system for block in delayed_blocks(system))]


def _has_listable_poles(block: Realization) -> bool:
    late = block.k > block.n / 4 and not block.discrete
    return block.n <= limits.DENSE and not (late and is_costly(block))


def any_stability(system: Realization) -> bool:
    """`stable`, which for a large sparse model raises if nothing decides it."""
    if not is_costly(system):
        return stable(system)
    if system.k and max(block.n for block in _large_blocks(system)) < system.n:
        return all_stable(any_stability, _large_blocks(system))
    with one_thread_pool():
        if (verdict := quick_stability(system)) is not None:
            return verdict
        if exact := (space := Subspace(system)).condensed():
            return stable(exact.system)
        if len(some_unstable_roots(system, space.fastest_rate(), enough=1)):
            return False
        if system.n <= limits.DENSE:
            return stable(system)
        with suppress(UnsupportedError):
            if _shows_instability(system):
                return False
    raise TooLargeError(
        "the stability of this model cannot be decided: it is too large for dense methods, and its "
        "energy can grow in too many directions to rule out a fast unstable mode; sys.poles() "
        "found none near the boundary, and interp_reduce keeps or reports any that shows"
    )


def quick_stability(system: Realization) -> bool | None:
    """What the energy of a sparse model decides, if anything."""
    system = with_plain_kinematics(system.without_idle_channels())
    for test in (stability_of_structure, stability_of_symmetric_network):
        if (verdict := test(system)) is not None:
            return verdict
    if (probes := revealing_signals(system)) is None:
        return None
    if not probes[0].size and not system.H.count_nonzero():
        return True
    space = _probed(system, *probes)
    try:
        sampling = Sampling(space, (0, system.nyquist), None, accuracy=_PROBED[bool(space.pairs)])
        sampling.refine(np.inf)
        if stable(small := sampling.projection.system):
            return True
        return False if any(map(sampling.confirms, unstable_roots(small)[:_POLES])) else None
    except PoleAtZeroError:
        return False
    except (ReductionError, UnsupportedError):
        return None


def _probed(system: Realization, B: Array, C: Array) -> Subspace:
    """A subspace for other inputs and outputs, which holds them from the start."""
    silent = system.without_signals()
    space = Subspace(
        silent.with_inputs(np.zeros((0, B.shape[1])))
        .with_outputs(np.zeros((len(C), 0)))
        .replace(B=B, C=C)
    )
    space.add_states(np.hstack([B, C.T]) / space.units[:, None])
    return space


def _shows_instability(system: Realization) -> bool:
    found = _nearest_poles(system)
    return bool(
        (distance_past_boundary(found, system.discrete) >= -ON_BOUNDARY * np.abs(found).max()).any()
    )


def _nearest_poles(system: Realization) -> Array:
    """Project on the slow modes and on samples up the axis; then sample at the rightmost poles."""
    probes = revealing_signals(system) or (system.B[:, :0], system.C[:0])
    space = _probed(system, np.hstack([system.B, probes[0]]), np.vstack([system.C, probes[1]]))
    pinned: list[complex] = []
    _explore(space)
    for turn in range(_ROUNDS):
        found = poles(space.projection().system)
        # Rounding may turn a double real pole into a pair.
        found = np.where(np.abs(found.imag) <= ON_BOUNDARY * np.abs(found), found.real, found)
        found = found[found.imag >= 0]
        # Of poles that are equally near, the slow ones go first.
        nearness = distance_past_boundary(found, system.discrete) - _SETTLED * np.abs(
            found - system.discrete
        )
        found = found[np.argsort(-nearness)][:_POLES]
        size = np.abs(found - system.discrete)
        near = (
            _SETTLED * 3 ** max(turn - _PATIENCE, 0) * np.maximum(size, _SLOW * size.max(initial=0))
        )
        moved = np.abs(found[:, None] - pinned).min(axis=1, initial=np.inf) > near
        if not moved.any():
            found = np.append(found, found[found.imag > 0].conj())
            return found[np.lexsort((found.imag, -distance_past_boundary(found, system.discrete)))]
        for pole, distance in zip(found[moved], near[moved], strict=True):
            _iterate(space, complex(pole + distance / 2), width=2, steps=2, keep_all=False)
            pinned.append(pole)
    raise TooLargeError(
        "the poles nearest the boundary did not settle, and the model is too large for dense "
        "methods; take the poles of a reduction by interp_reduce"
    )


def _explore(space: Subspace) -> None:
    full = space.full
    top = full.nyquist if full.discrete else space.fastest_rate() ** (1 / full.lowest_order)
    start = full.discrete + _NEAR_ZERO * (1 if full.discrete else top)
    _iterate(space, complex(start), width=3 if full.k else 8, steps=8, keep_all=True)
    for point in full.points(top * np.geomspace(1e-4, 1, 5)):
        with suppress(np.linalg.LinAlgError):
            space.add(Resolvent(full, complex(point)).right(), full.B[:, :0], sparingly=True)


def _resolvent_near(system: Realization, point: complex) -> Resolvent:
    """That at a point or, where rounding makes it a pole, a little to the right."""
    for fraction in np.append(0, np.geomspace(1e-4, 1e6, 6)):
        with suppress(np.linalg.LinAlgError):
            return Resolvent(system, point + fraction * abs(point - system.discrete))
    raise UnsupportedError("the model is singular at every frequency, so it has no poles")


def _iterate(space: Subspace, point: complex, width: int, steps: int, keep_all: bool) -> None:
    """Inverse iteration from random vectors. Take in the whole Krylov space, or its end."""
    full, rng = space.full, np.random.default_rng(space.size)
    resolvent, X = _resolvent_near(full, point), rng.standard_normal((full.n, width))
    known = X[:, :0]
    for _ in range(steps):
        X = unit_columns(resolvent.solve(full.mass @ X))
        if keep_all:
            known = np.hstack([known, X := new_directions(known, X, 0.0)])
    space.add(known if keep_all else X, full.B[:, :0])
