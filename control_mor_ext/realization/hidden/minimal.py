"""Removing the states and delay channels that no input reaches, or that no output sees.

Among them are the copies of a pole that a transfer matrix gets, one for each row or column that has
it. No controller could move those. `control.tf` rounds each copy in its own way, so no test of
exact rank finds them. `without_copies` takes poles that lie close together as one group instead,
whose Hankel singular values fall to the rounding beyond its true order.

A root can also be hidden by a delay, as in (1 - exp(-h s)) / s. No state can go then, but one is a
distributed delay, and `with_windows_found` marks it.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, reduce
from itertools import product

import numpy as np
import scipy.linalg as la

from ... import limits
from ...errors import ReductionError
from ...numerics.equations.balancing import balance_stable
from ...numerics.linalg.block_forms import ModalGroups
from ...numerics.linalg.matrices import (
    EPS,
    Array,
    cancelling_product,
    embedded,
    gains,
    new_directions,
    norm2,
)
from ...numerics.linalg.spectrum import (
    BOUNDARY,
    STABLE,
    distance_past_boundary,
    reachable,
    schur_eigenvalues,
    sides,
    split_round_zero,
)
from ...numerics.linalg.triangular_form import TriangularForm, schur
from ..base.derivatives import with_derivatives
from ..base.form import Realization
from ..base.window import (
    blocks_of,
    closed,
    opened,
    to_states,
    windowed,
    windows_of,
    with_ports,
    with_stand_ins,
)
from ..base.wiring import add
from ..frequency.evaluation import evaluate, response, rounding_at
from ..frequency.sweeps import frequency_grid, natural_band
from ..poles.loop_gain import with_one_delay
from ..poles.stability import has_unstable_chains, surely_stable
from ..standard.modal_split import in_schur_form, separate, with_exact_integrators
from ..standard.scaling import well_scaled
from ..standard.simplify import connected_part, simplified, with_fewest_channels
from .cancellation import expansions

Step = Callable[[Realization, float], Realization]

# A coupling below this fraction of its scale is none, unless the user says otherwise.
TOLERANCE = 1e-10
# Where the user has not asked for any removal, only a coupling below this fraction is none.
_ROUNDING = 1e-12
# If a removal changes the response, these fractions of the tolerance are tried.
_STRICTER = 1, 1e-2, 1e-4
# The response may change by so many times the tolerance, and so many times its own rounding.
_ALLOWED, _ROUNDINGS = 100, 1e3
# Modes that a larger change of coordinates would part are tested together.
_LARGEST_STEP = 1e3
_MOST_PROBES = 10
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


def minimal(system: Realization, tol: float = TOLERANCE) -> Realization:
    """The same transfer function without hidden states. If there are none, in the same states."""
    system = connected_part(system.without_idle_channels())
    if system.windows and windows_of(system):
        with suppress(ReductionError):  # the inverse of a window is singular without it
            small = minimal(rest := opened(system), tol)
            same = (small.n, small.k) == (rest.n, rest.k)
            best = system if same else closed(small.replace(tau=system.tau), blocks_of(system))
            return best.with_delays_in_use()
    simple, polynomial_part = simplified(system, "minreal")
    small = _without_faint_paths(_without_faint_paths(simple).dual()).dual()
    check, size = _SameResponse(simple, tol), np.inf
    while small.n + small.k < size:
        size = small.n + small.k
        for step in (_by_modes, _by_staircase) if small.k or small.mixed else (_by_modes,):
            small = _checked(step, small, tol, check)
            small = _checked(step, small.dual(), tol, lambda dual: check(dual.dual())).dual()
    whole = min(
        with_derivatives(small, polynomial_part),
        with_derivatives(
            small.dual(), {power: term.dual() for power, term in polynomial_part.items()}
        ).dual(),
        key=lambda one: one.n,
    )
    best = whole if (whole.n, whole.k) < (system.n, system.k) else system
    return best.with_delays_in_use().replace(dt=system.dt).with_one_order()


def visible_part(system: Realization) -> Realization:
    """A simplified proper system, without the hidden modes if any mode is not stable.

    Rounding would excite those, and let them grow into the outputs.
    """
    system = simplified(connected_part(system), "removing hidden modes")[0]
    if system.fractional or surely_stable(system):
        return system
    with suppress(ReductionError, np.linalg.LinAlgError):  # its modes cannot be told apart
        system = simplified(minimal(system, _ROUNDING), "removing hidden modes")[0]
    return system


def without_hidden_chains(system: Realization) -> Realization:
    """A simplified system without the chains of roots on the axis that cancel, all at once."""
    if system.discrete or not has_unstable_chains(system):
        return system
    return simplified(minimal(with_one_delay(system) or system), "removing hidden modes")[0]


def _without_faint_paths(system: Realization) -> Realization:
    """The connected part, after cutting each input that adds only rounding to its feedthrough."""
    dynamic = system.replace(D=0 * system.D)

    def faint(values: Array) -> Array:
        return np.all(np.abs(values) <= EPS * np.abs(system.D), axis=(0, 1))

    # One point rules out nearly every model, and spares it the sweep.
    cut = system.D.any(axis=0) & (system.B.any(axis=0) | system.J.any(axis=0))
    if cut.any() and (cut := cut & faint(evaluate(dynamic, np.array([0.6 + 1.1j])))).any():
        cut &= faint(response(dynamic, frequency_grid(dynamic)))
        system = system.replace(B=system.B * ~cut, J=system.J * ~cut)
    return connected_part(system)


def _checked(
    step: Step, system: Realization, tol: float, check: Callable[[Realization], bool]
) -> Realization:
    for fraction in _STRICTER:
        if (smaller := step(system, fraction * tol)) is system or check(smaller):
            return smaller
    return system


class _SameResponse:
    """A test of each entry, in each decade. A weak coupling may be all there is far up a slope."""

    def __init__(self, system: Realization, tol: float) -> None:
        self._system, self._tol = system, tol

    @cached_property
    def _known(self) -> tuple[Array, Array, Array]:
        system = self._system
        low, high = natural_band(system, 0)
        count = int(np.clip(np.log10(high / low) + 2, 3, _MOST_PROBES))
        # Off the axis, no point falls on an undamped pole.
        rates = np.geomspace(0.93 * low, 1.07 * high, count) * np.exp(1.23j)
        points = np.exp(rates * system.period * 0.7) if system.discrete else rates
        return points, evaluate(system, points), _rounding(system, points)

    def __call__(self, other: Realization) -> bool:
        points, values, rounding = self._known
        allowed = _ALLOWED * self._tol * np.abs(values) + rounding
        changes = np.abs(evaluate(other, points) - values)
        if (changes <= allowed).all():
            return True
        return bool((changes <= allowed + _rounding(other, points, blurred=True)).all())


def _rounding(system: Realization, points: Array, blurred: bool = False) -> Array:
    """That of each entry. In a `blurred` system, each signal may have a fraction of the others'."""
    sizes = np.array([np.sum(rounding_at(system, s), axis=0) for s in points])
    shared = 1e-2 * sizes.max(axis=(1, 2), keepdims=True) * blurred
    return _ROUNDINGS * EPS * (sizes + shared)


def _by_modes(system: Realization, tol: float) -> Realization:
    """Drop what neither inputs nor channels reach, mode by mode. That keeps Krylov spaces short."""
    if system.mixed or system.n == 0:
        return system
    T, U = schur(system.A)
    modes, B = (
        ModalGroups.of(T, _LARGEST_STEP, system.discrete),
        U.T @ _unit_signals(np.hstack([system.B, system.F])),
    )
    hidden, floor = [np.zeros((system.n, 0))], 100 * EPS * np.linalg.norm(T, 1)
    for own in modes.groups:
        W = np.linalg.qr(modes.W[:, own])[0]
        A = W.T @ T @ W - system.discrete * np.eye(len(own))
        size, centred = norm2(A), A - np.trace(A) / len(A) * np.eye(len(A))
        reached = reachable(centred, W.T @ B, max(tol * size, floor), tol)
        hidden.append(W @ _complement(reached))
    if not (hidden_modes := np.hstack(hidden)).size:
        return system
    return _restricted(system, _complement(U @ hidden_modes), tol)


def _by_staircase(system: Realization, tol: float) -> Realization:
    """Keep the smallest invariant space that has a part for each order and for each delay."""
    parts = [*system.order_groups, *(system.n + group for group in system.groups)]
    M = np.block([[system.A, system.F], [system.G, system.H]])
    bases = [np.zeros((len(own), 0)) for own in parts]
    fresh, sizes = _unit_signals(np.vstack([system.B, system.J])), np.ones(len(parts))
    while fresh.size:
        new = [
            new_directions(basis, fresh[own], tol * size)
            for basis, own, size in zip(bases, parts, sizes, strict=True)
        ]
        bases = [np.hstack(pair) for pair in zip(bases, new, strict=True)]
        fresh = np.hstack(
            [M[:, own] @ directions for own, directions in zip(parts, new, strict=True)]
        )
        sizes = np.array([np.abs(M[own]).max(initial=0) for own in parts])
    if sum(basis.shape[1] for basis in bases) == len(M):
        return system
    whole = np.hstack(
        [embedded(basis, own, len(M)) for basis, own in zip(bases, parts, strict=True)]
    )
    V, Z = (part[:, part.any(axis=0)] for part in np.vsplit(whole, [system.n]))
    delays = system.delays[np.abs(Z).argmax(axis=0)] if system.k else system.delays
    return _restricted(
        system.replace(L=_unless_blind(system.L, Z, tol)).with_channels(Z.T, Z, delays), V, tol
    )


def _restricted(system: Realization, V: Array, tol: float) -> Realization:
    """The system on a reachable space, with exact zeros for the signals that do not see it."""
    blind = {name: _unless_blind(getattr(system, name), V, tol) for name in "CG"}
    small = system.replace(**blind).project(V, V, biorthogonal=True)
    if not small.mixed:
        small = with_exact_integrators(small, small.discrete, float(np.linalg.norm(system.A)))
    return with_fewest_channels(small)


def _unless_blind(M: Array, V: Array, tol: float) -> Array:
    return M * (np.linalg.norm(M @ V, axis=1) > tol * np.linalg.norm(M, axis=1))[:, None]


def _unit_signals(B: Array) -> Array:
    sizes = np.linalg.norm(B, axis=0)
    return B / np.where(sizes > 0, sizes, 1)


def _complement(basis: Array) -> Array:
    return la.qr(basis)[0][:, basis.shape[1] :] if basis.size else np.eye(len(basis))


def with_windows_found(system: Realization) -> Realization:
    """A minimal system, with a window for each root that is not stable and that a delay cancels."""
    if not system.k or system.discrete or system.fractional or system.rate or not system.affordable:
        return system
    whole, improper = simplified(with_stand_ins(system), "minreal")
    roots = [
        (series.cluster.centre, count)
        for series in expansions(whole)
        for count in range(series.cluster.count - len(series.poles), 0, -1)
    ]
    if improper or not roots:
        return system
    blocks = blocks_of(system)
    rest: Realization = simplified(opened(system) if blocks else system, "minreal")[0]
    known = len(blocks)
    for (root, count), turned in product(roots, (False, True)):
        A = _jordan_block(root, count, 1 / whole.delays.max())
        while found := _without_window(rest.dual() if turned else rest, A):
            rest = found[0].dual() if turned else found[0]
            blocks += [
                windowed(to_states(A.T if turned else A, np.eye(len(A))), h) for h in found[1]
            ]
    if len(blocks) == known:
        return system
    marked = closed(rest.replace(tau=system.tau), blocks).with_delays_in_use()
    return marked if _SameResponse(whole, TOLERANCE)(marked) else system


def _jordan_block(root: complex, count: int, rate: float) -> Array:
    one = [[root.real, root.imag], [-root.imag, root.real]] if root.imag else [[root.real]]
    return np.kron(np.eye(count), one) + np.kron(rate * np.eye(count, k=1), np.eye(len(one)))


def _without_window(system: Realization, A: Array) -> tuple[Realization, Array] | None:
    """The system `opened` at windows of kernel expm(A t), and their lengths, if it has any."""
    if (found := _window_equations(system, A)) is None:
        return None
    (P, b), n = found, system.n
    lengths, own = np.unique(system.delays[b.any(axis=0)]), _pivots(P)
    others, X = np.delete(np.arange(n), own), embedded(np.linalg.inv(P[:, own]), own, n)
    V = (np.eye(n) - X @ P)[:, others]
    # The states are V times the others plus X times the windows'. With this X, the others no longer
    # read the windows' channels.
    f = system.F[:, b.any(axis=0)]
    X += (f - X @ P @ f) @ np.linalg.pinv(P @ f, TOLERANCE)
    W = (np.eye(n) - X @ P)[others]
    sources = np.vstack([b * (system.delays == h) for h in lengths])
    wide = with_ports(system, np.tile(X, len(lengths)), sources)
    A, B, F = (cancelling_product(W, M, TOLERANCE) for M in (wide.A, wide.B, wide.F))
    A, C, G = (cancelling_product(M, V, TOLERANCE) for M in (A, wide.C, wide.G))
    return wide.replace(A=A, B=B, C=C, F=F, G=G).without_idle_channels(), lengths


def _window_equations(system: Realization, A: Array) -> tuple[Array, Array] | None:
    """P of full rank and b for which q = P x has q' = A q + b z - sum expm(A h[i]) b[:, i] w[i]."""
    (n, m), k, q = system.B.shape, system.k, len(A)
    if k == 0 or n < q:
        return None
    M = np.block([[-system.A, -system.F, -system.B], [system.G, system.H, system.J]])
    places, own = np.eye(n + k + m, n + k), np.append(np.full(n, -1), system.delays)
    equations = np.kron(np.eye(q), M.T) + np.kron(A, places * (own < 0))
    for h in np.unique(system.delays):
        equations -= np.kron(la.expm(h * A), places * (own == h))
    if not (null := la.null_space(equations, TOLERANCE).T).size:
        return None
    for row in np.linalg.solve(null[:, _pivots(null)], null):  # the sparsest solutions
        P, b = np.hsplit((row * (np.abs(row) > TOLERANCE)).reshape(q, -1), [n])
        if b.any() and np.linalg.matrix_rank(P, TOLERANCE**0.5) == q:
            return P, b
    return None


def _pivots(M: Array) -> Array:
    return np.asarray(la.qr(M, pivoting=True)[2][: len(M)])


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
    side[split_round_zero(values - 1, _SCATTERED, _CENTRED) & system.discrete] = BOUNDARY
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
