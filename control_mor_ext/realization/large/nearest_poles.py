"""The poles nearest the boundary, and the stability, of a model of any size."""

from contextlib import suppress

import numpy as np

from ... import limits
from ...errors import ReductionError, TooLargeError, UnsupportedError
from ...numerics.functions.polishing import Roots
from ...numerics.linalg.matrices import Array, new_directions, unit_columns
from ...numerics.linalg.spectral.spectrum import excess
from ...numerics.linalg.threads import one_thread_pool
from ..base.blocks import delayed_blocks, undelayed_part
from ..base.characteristic import Resolvent
from ..base.form import Realization
from ..base.second_order import with_plain_kinematics
from ..poles.classification import ON_BOUNDARY
from ..poles.search import pole_list, poles
from ..poles.stability import all_stable, stable, unstable_roots
from .energy import stability_of_structure, stability_of_symmetric_network, telling_probes
from .sample_points import PoleAtZeroError, Sampling
from .subspace import Subspace, is_costly

# So many poles are found, not counting conjugates, in at most so many rounds.
_POLES, _ROUNDS = 6, 14
# A pole is found if a sample on it moves it by less than this share; of the fastest, if it is
# slower than the second share of that. After some rounds, what still moves it is rounding.
_SETTLED, _SLOW, _PATIENCE = 1e-6, 1e-2, 5
# Slow modes are sought from this share of the fastest rate, so that an integrator does no harm.
_NEAR_ZERO = 1e-10
# The response to the probes is matched to this share of its gain, at every frequency. The second
# is for structures, whose narrow resonances hardly show beside them.
_PROBED = 1e-4, 1e-6


def any_poles(real: Realization, right_of: float | None = None) -> Roots:
    """`poles` or, where a sparse model puts those out of reach, the nearest to the boundary."""
    if not real.sparse or all(map(_has_listable_poles, _large_blocks(real))):
        return pole_list(real, right_of)
    with one_thread_pool():
        if exact := Subspace(real).condensed():
            return pole_list(exact.real, right_of)
        if right_of is None:
            return Roots.sharp(_nearest_poles(real))
    return pole_list(real, right_of)


def _large_blocks(real: Realization) -> list[Realization]:
    """The pieces of a sparse model that would each be made dense."""
    return [undelayed_part(real), *(block.system for block in delayed_blocks(real))]


def _has_listable_poles(block: Realization) -> bool:
    late = block.k > block.n / 4 and not block.discrete
    return block.n <= limits.DENSE and not (late and is_costly(block))


def any_stability(real: Realization) -> bool:
    """`stable`, which for a large sparse model raises if nothing decides it."""
    if not is_costly(real):
        return stable(real)
    if real.k and max(block.n for block in _large_blocks(real)) < real.n:
        return all_stable(any_stability, _large_blocks(real))
    with one_thread_pool():
        if (verdict := quick_stability(real)) is not None:
            return verdict
        if exact := Subspace(real).condensed():
            return stable(exact.real)
        if real.n <= limits.DENSE:
            return stable(real)
        with suppress(UnsupportedError):
            if _shows_instability(real):
                return False
    raise TooLargeError(
        "the stability of this model cannot be decided: it is too large for dense methods, and its "
        "energy can grow in too many directions to rule out a fast unstable mode; sys.poles() "
        "found none near the boundary, and interp_reduce keeps or reports any that shows"
    )


def quick_stability(real: Realization) -> bool | None:
    """What the energy of a sparse model decides, if anything."""
    real = with_plain_kinematics(real.without_idle_channels())
    for test in (stability_of_structure, stability_of_symmetric_network):
        if (verdict := test(real)) is not None:
            return verdict
    if (probes := telling_probes(real)) is None:
        return None
    if not probes[0].size and not real.H.count_nonzero():
        return True
    space = _probed(real, *probes)
    try:
        sampling = Sampling(space, (0, real.nyquist), None, accuracy=_PROBED[bool(space.pairs)])
        sampling.refine(np.inf)
        if stable(small := sampling.projection.real):
            return True
        return False if any(map(sampling.confirms, unstable_roots(small)[:_POLES])) else None
    except PoleAtZeroError:
        return False
    except (ReductionError, UnsupportedError):
        return None


def _probed(real: Realization, B: Array, C: Array) -> Subspace:
    """A subspace for other inputs and outputs, which holds them from the start."""
    silent = real.without_signals()
    space = Subspace(
        silent.with_inputs(np.zeros((0, B.shape[1])))
        .with_outputs(np.zeros((len(C), 0)))
        .but(B=B, C=C)
    )
    space.add_states(np.hstack([B, C.T]) / space.units[:, None])
    return space


def _shows_instability(real: Realization) -> bool:
    found = _nearest_poles(real)
    return bool((excess(found, real.discrete) >= -ON_BOUNDARY * np.abs(found).max()).any())


def _nearest_poles(real: Realization) -> Array:
    """Project on the slow modes and on samples up the axis; then sample at the rightmost poles."""
    probes = telling_probes(real) or (real.B[:, :0], real.C[:0])
    space = _probed(real, np.hstack([real.B, probes[0]]), np.vstack([real.C, probes[1]]))
    pinned: list[complex] = []
    _explore(space)
    for turn in range(_ROUNDS):
        found = poles(space.projection().real)
        # Rounding may turn a double real pole into a pair.
        found = np.where(np.abs(found.imag) <= ON_BOUNDARY * np.abs(found), found.real, found)
        found = found[found.imag >= 0]
        # Of poles that are equally near, the slow ones go first.
        nearness = excess(found, real.discrete) - _SETTLED * np.abs(found - real.discrete)
        found = found[np.argsort(-nearness)][:_POLES]
        size = np.abs(found - real.discrete)
        near = (
            _SETTLED * 3 ** max(turn - _PATIENCE, 0) * np.maximum(size, _SLOW * size.max(initial=0))
        )
        moved = np.abs(found[:, None] - pinned).min(axis=1, initial=np.inf) > near
        if not moved.any():
            found = np.append(found, found[found.imag > 0].conj())
            return found[np.lexsort((found.imag, -excess(found, real.discrete)))]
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


def _resolvent_near(real: Realization, point: complex) -> Resolvent:
    """That at a point or, where rounding makes it a pole, a little to the right."""
    for share in np.append(0, np.geomspace(1e-4, 1e6, 6)):
        with suppress(np.linalg.LinAlgError):
            return Resolvent(real, point + share * abs(point - real.discrete))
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
