"""Distributed delays: x(t) is the integral of expm(A r) B v(t - r) over 0 <= r <= h.

A model holds such a `Window` as x' = A x + B v - expm(A h) B v(t - h). That equation has the
eigenvalues of A as roots, and the integral has none. So the algorithms get a stand-in: a window
with a stable A, whose kernel is the same on [0, h] to rounding. Its roots cancel too, and harm
nothing. It holds for that h alone.
"""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import eval_laguerre

from ...errors import UnsupportedError
from ...numerics.functions.root_search import Rectangle
from ...numerics.linalg.matrices import EPS, Array, block, dense, embedded, stored, zeros
from ...numerics.linalg.spectrum import gathered_eigenvalues
from .form import Realization, Window, remembered
from .wiring import side_by_side, star_product

# A mode of a kernel needs no stand-in if it decays by this fraction over the window.
_DECAYS = 0.01
# A stand-in fits the kernel to this fraction, and a window's equations hold to a hundred times it.
_FITS = 1e-12
# Beyond h the two terms of a stand-in cancel. They may be so many times larger than the kernel.
_LARGEST_TAIL = 20.0
# The numbers of Laguerre functions that are tried, and their rates in units of that number / h.
_COUNTS, _RATES = (10, 12, 14, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256), (0.15, 0.3, 0.5, 0.8)
# A listed root within this fraction of a kernel's eigenvalue is that one, though it be multiple.
# At the edge of a list the eigenvalue may be missing, and only a far nearer root is taken for it.
_SAME_ROOT, _AT_AN_EDGE = 1e-4, 1e-7


def windowed(kernel: Realization, h: float) -> Realization:
    """The system whose impulse response is that of a dense, plain one up to h, and then zero."""
    (n, m), p = kernel.B.shape, len(kernel.C)
    system = kernel.replace(G=zeros(m, n), H=zeros(m, m), J=np.eye(m), L=zeros(p, m), dt=0)
    window = Window(kernel.A, kernel.B, np.arange(n), np.arange(m))
    F, tau = _leaving(window, h), np.array([h])
    return system.replace(F=F, delays=np.full(m, h), tau=tau, windows=(window,))


def _leaving(window: Window, h: float) -> Array:
    with np.errstate(all="ignore"):
        F = -la.expm(h * window.A) @ window.B
    if not np.isfinite(F).all():
        raise ValueError(f"the kernel grows beyond the range of floating point within h = {h:g}")
    return np.asarray(F)


def length(system: Realization, window: Window) -> float:
    """The h of a window."""
    return float(system.delays[window.channels[0]])


@remembered
def windows_of(system: Realization) -> tuple[Window, ...]:
    """The marked windows whose equations hold. A stale mark must never cancel a true root."""
    return tuple(window for window in system.windows if _holds(system, window))


def _holds(system: Realization, window: Window) -> bool:
    own, channels, n = window.states, window.channels, system.n
    rows = np.hstack([dense(M[own]) for M in (system.A, system.F, system.B)])
    v = np.hstack([dense(M[channels]) for M in (system.G, system.H, system.J)])
    rest = np.zeros(rows.shape)
    rest[:, own], rest[:, n + channels] = window.A, _leaving(window, length(system, window))
    sizes = (np.abs(window.B) @ np.abs(v) + np.abs(rest)).max(axis=1, keepdims=True)
    readers = np.vstack([dense(M[:, channels]) for M in (system.F, system.H, system.L)])
    unit = embedded(np.eye(len(own)), own, n)
    masses = () if system.E is None else (system.E[:, own], system.E[own].T)
    return bool(
        (np.abs(rows - window.B @ v - rest) <= 100 * _FITS * sizes).all()
        and not np.delete(readers, own, axis=0).any()
        and np.ptp(system.delays[channels]) == 0
        and (system.orders[own] == 1).all()
        and all(np.array_equal(dense(M), unit) for M in masses)
    )


def with_delays(system: Realization, delays: Array) -> Realization:
    """The system with these delays for its channels. A window takes its new length."""
    if system.held and np.isin(system.delays[delays != system.delays], system.held).any():
        raise UnsupportedError("the length of a distributed delay cannot vary here; use with_tau")
    if not system.windows:
        return system.replace(delays=delays)
    F, windows = sp.lil_array(system.F) if system.sparse else system.F.copy(), windows_of(system)
    for window in windows:
        F[np.ix_(window.states, window.channels)] = _leaving(window, delays[window.channels[0]])
    return system.replace(F=stored(F, system.sparse), delays=delays, windows=windows)


def with_ports(system: Realization, X: Array, Z: Array) -> Realization:
    """The system with more inputs, which it reads as states `X` u, and the more outputs `Z` z."""
    pairs = ("B", system.A), ("J", system.G), ("D", system.C)
    wide = system.replace(**{name: np.hstack([getattr(system, name), M @ X]) for name, M in pairs})
    pairs = ("C", wide.G), ("L", wide.H), ("D", wide.J)
    return wide.replace(**{name: np.vstack([getattr(wide, name), Z @ M]) for name, M in pairs})


def opened(system: Realization) -> Realization:
    """The system without its windows. Their x are its last inputs, and their v its last outputs."""
    own = np.concatenate([window.states for window in windows_of(system)])
    channels = np.concatenate([window.channels for window in windows_of(system)])
    X = embedded(np.eye(len(own)), own, system.n)
    rest = with_ports(system, X, np.eye(system.k)[channels]).replace(windows=(), origin=None)
    rest = rest.only_channels(np.delete(np.arange(system.k), channels))
    return rest.only_states(np.delete(np.arange(system.n), own))


def blocks_of(system: Realization) -> list[Realization]:
    """Each window by itself, from v to x."""
    return [windowed(to_states(one.A, one.B), length(system, one)) for one in windows_of(system)]


def to_states(A: Array, B: Array) -> Realization:
    """The plain system whose outputs are its states."""
    return Realization.of(A, B, np.eye(len(A)), 0 * B)


def closed(rest: Realization, blocks: Sequence[Realization]) -> Realization:
    """Undo `opened`. The states of the blocks come after the others."""
    whole = side_by_side(blocks)
    return star_product(rest, whole, *whole.D.shape)


def with_stand_ins(system: Realization) -> Realization:
    """The system with the same response and true roots, whose cancelled roots are stable."""
    return _with_stand_ins(system) if system.windows else system


@remembered
def _with_stand_ins(system: Realization) -> Realization:
    held = tuple(length(system, window) for window in windows_of(system))
    pairs = list(zip(windows_of(system), held, strict=True))
    if not all(_decaying(window, h)[2] == len(window.A) for window, h in pairs):
        n = system.n
        system = closed(opened(system), [windowed(stand_in(*pair), pair[1]) for pair in pairs])
        if system.n == n:  # callers tell by the number of states whether they are the model's own
            system = side_by_side([system, to_states(-np.eye(1), zeros(1, 0)).without_signals()])
    return system.replace(windows=(), held=system.held + held)


def _decaying(window: Window, h: float) -> tuple[Array, Array, int]:
    """T and V with A V = V T, where the first so many modes of the triangular T decay."""
    A, scaling = la.matrix_balance(window.A, permute=False)
    T, U, count = la.schur(A, sort=lambda real, _: real * h < -_DECAYS)
    return (T, scaling @ U, count) if count else (window.A, np.eye(len(A)), 0)


def stand_in(window: Window, h: float) -> Realization:
    """A stable system from v to x with the impulse response of a window's kernel on [0, h]."""
    T, V, kept = _decaying(window, h)
    B = la.solve(V, window.B)
    A, into, fit = _laguerre_fit(h * T[kept:, kept:], B[kept:] * (h > 0))
    A = block([[T[:kept, :kept], T[:kept, kept:] @ fit], [zeros(len(A), kept), A / (h or 1)]])
    C = np.hstack([V[:, :kept], V[:, kept:] @ fit])
    return Realization.of(A, np.vstack([B[:kept], into]), C, 0 * B)


def _laguerre_fit(A: Array, B: Array) -> tuple[Array, Array, Array]:
    """L, b and C with C expm(L t) b = expm(A t) B on [0, 1].

    For each input, state i of expm(L t) b is exp(-rate t) times Laguerre's polynomial of degree i
    at 2 rate t. These are orthogonal over all t > 0, so the size of C is that of the tail.
    """
    (n, m), one = B.shape, np.eye(B.shape[1])
    if not B.any():
        return zeros(0, 0), zeros(0, m), zeros(n, 0)
    speed = np.abs(np.linalg.eigvals(A)).max()
    for count in (count for count in _COUNTS if count > speed):
        t = (1 - np.cos(np.linspace(0, np.pi, 2 * count)))[:, None] / 2
        values = np.array([(la.expm(time * A) @ B).ravel() for time in t])
        sizes = np.abs(values).max(axis=0) + 100 * EPS / _FITS * np.abs(values).max()
        for rate in count * np.array(_RATES):
            basis = np.exp(-rate * t) * eval_laguerre(np.arange(count), 2 * rate * t)
            C = np.linalg.lstsq(basis, values, rcond=_FITS / 100)[0]
            tails = np.linalg.norm(C, axis=0) / np.sqrt(2 * rate)
            misfits = np.abs(basis @ C - values)
            if (misfits <= _FITS * sizes).all() and (tails <= _LARGEST_TAIL * sizes).all():
                L = -rate * (2 * np.tri(count) - np.eye(count))
                return np.kron(one, L), np.kron(one, np.ones((count, 1))), C.T.reshape(n, -1)
    raise UnsupportedError(
        "the kernel of a distributed delay grows or oscillates too fast to be followed: it has an "
        f"undamped pole of modulus {speed:.3g} / h; shorten h"
    )


def true_roots(system: Realization, roots: Array, within: Rectangle | float | None = None) -> Array:
    """A mask of those among some listed poles or zeros that no window cancels.

    The list is of the roots `within` a rectangle, or right of a line, or of the rightmost.
    """
    edges = astuple(within) if isinstance(within, Rectangle) else [within] * (within is not None)
    kept = np.ones(len(roots), bool)
    for window in windows_of(system) if len(roots) else ():
        for value in gathered_eigenvalues(window.A[None])[0]:
            distances = np.where(kept, np.abs(roots - value), np.inf)
            scale = abs(value) + 1 / (length(system, window) or 1)
            places = np.array([value.real, value.real, value.imag, value.imag])[: len(edges)]
            at_an_edge = (np.abs(places - edges) <= _SAME_ROOT * scale).any()
            near = (_AT_AN_EDGE if at_an_edge else _SAME_ROOT) * scale
            kept[distances.argmin()] &= distances.min() > near
    return kept
