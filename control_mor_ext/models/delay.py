"""Delay models."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..errors import warn
from ..numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    count_nonzero,
    distinct,
    identity,
    stored,
    zeros,
)
from ..realization.base.dead_time import dead_time, delayed
from ..realization.base.form import Realization
from ..realization.base.window import length, windowed, windows_of, with_delays
from ..realization.standard.simplify import without_mass
from ..realization.transform.arithmetic import with_io_delays
from .fractional import FractionalStateSpace
from .input import checks
from .input.checks import Labels, MatrixLike, System
from .input.convert import exact_form, is_model
from .structured import StructuredStateSpace, signal_labels, with_formula, wrap
from .support import display
from .symbolic.entry_formulas import entry_formulas
from .symbolic.formula import Formula

_CHANNEL_FORM = "A0 x + F w + B u,  y = C x + L w + D u,  w = (G x + H w + J u) delayed"


class DelayStateSpace(StructuredStateSpace):
    """A system with state, input or output delays, made by `delay_ss` or `with_delay`.

    `A0`, `B`, `C` and `D` are the undelayed terms, so the column of `B` for a delayed input is
    zero. Reading `A` raises `StructureError`.

    Examples
    --------
    >>> G = mor.delay_ss(-2, 1, 1, 1, 0, tau=0.5)
    >>> G.tau, G.Ad
    (array([0.5]), (array([[1.]]),))
    """

    _kind = "delay"
    _equation = "E x' = A0 x + sum Ad[i] x(t - tau[i]) + B u,  y = C x + D u"

    @property
    def tau(self) -> Array:
        """The distinct delays: in seconds, or in samples for a discrete system."""
        return self._realization.tau.copy()

    @property
    def Ad(self) -> tuple[Matrix, ...]:
        """For each entry of `tau`, the matrix of the state delayed by it."""
        system = self._realization
        groups = (np.flatnonzero(system.delays == delay) for delay in system.tau)
        return tuple(system.F[:, group] @ system.G[group] for group in groups)

    @property
    def rate(self) -> float:
        """The bound on how fast the delays vary, which error bounds allow for."""
        return self._realization.rate

    @property
    def input_delay(self) -> Array:
        """The dead time of each input."""
        return dead_time(self._realization).inputs

    @property
    def output_delay(self) -> Array:
        """The dead time of each output."""
        return dead_time(self._realization).outputs

    def with_tau(self, tau: ArrayLike) -> DelayStateSpace:
        """The same model with other values of its delays.

        Parameters
        ----------
        tau : float or list of float
            One value for each entry of ``sys.tau``, in that order. Delays that become equal are
            one delay from then on.

        Returns
        -------
        DelayStateSpace

        Examples
        --------
        >>> G = mor.delay_ss(0, -1, 1, 1, 0, tau=1)
        >>> mor.is_stable(G.with_tau(1.5)), mor.is_stable(G.with_tau(1.6))
        (True, False)
        """
        system = self._realization
        if len(values := checks.delays("tau", tau, system.discrete)) != len(system.tau):
            raise ValueError(
                f"tau has {len(values)} values, but the model has {len(system.tau)} delays "
                f"(tau = {system.tau.tolist()}); give one value for each"
            )
        warn_of_combined_delays(self)
        moved: DelayStateSpace = wrap(
            at_delays(system, system.tau, values), **self._names_for(system)
        )
        return moved

    def _structure(self) -> dict[str, Any]:
        rate = {"rate": self.rate} if self.rate else {}
        lengths = [length(self._realization, one) for one in windows_of(self._realization)]
        spread = {"distributed": sorted(set(lengths))} if lengths else {}
        return super()._structure() | {"tau": self.tau.tolist()} | spread | rate

    def _description(self) -> tuple[str, dict[str, Any], dict[str, Matrix]]:
        title, facts, matrices = super()._description()
        if formulas := entry_formulas(self._realization):
            if not self.issiso():
                return (
                    title,
                    {key: facts[key] for key in facts if key != "Form"},
                    self._fractions(formulas),
                )
            facts["G(z)" if self.dt else "G(s)"] = display.as_line(formulas[0][0], bool(self.dt))
        for side, delays in (("Input", self.input_delay), ("Output", self.output_delay)):
            facts |= {f"{side} delay (part of the form)": delays.tolist()} if delays.any() else {}
        system, derivative = self._realization, facts["Form"].split(" = ")[0]
        if count_nonzero(system.H, 0).any() or (system.sparse and not system.is_state_delay()):
            facts["Form"] = f"{derivative} = {_CHANNEL_FORM}"
            facts["Delay of each w"] = np.array2string(system.delays, threshold=12)
            return title, facts, matrices | {name: getattr(system, name) for name in "FGHJL"}
        terms = _delayed_terms(system)
        late = {
            letter: f" + sum {letter}d[i] {signal}(t - tau[i])" * any(n[0] == letter for n in terms)
            for letter, signal in zip("ABCD", "xuxu", strict=True)
        }
        form = "{} = A0 x{A} + B u{B},  y = C x{C} + D u{D}".format(derivative, **late)
        return title, facts | {"Form": form}, matrices | terms

    def _fractions(self, formulas: list[list[Formula]]) -> dict[str, Matrix]:
        return {
            f"From {source} to {target}": display.as_fraction(row[j], bool(self.dt))
            for j, source in enumerate(self.input_labels)
            for target, row in zip(self.output_labels, formulas, strict=True)
        }


def warn_of_combined_delays(sys: Any) -> None:
    """A formula takes the shortest delay out of a sum, and multiplies the delays of a loop out."""
    if (formula := getattr(sys, "_formula", None)) is None or len(tau := exact_form(sys).tau) < 2:
        return
    shared = formula.delay and any(term.delay for terms in formula.above for term in terms)
    sums = [first + second for first, second in combinations(tau[tau > 0], 2)]
    if shared or np.isclose(np.reshape(sums, (-1, 1)), tau, atol=0).any():
        warn(
            f"the delays that vary are those of tau = {tau.tolist()}, and in a formula these can "
            "be sums or differences of the typed ones; to vary each typed delay, join blocks "
            "from mor.with_delay(ct.ss(...), delay)",
            UserWarning,
        )


class FractionalDelayStateSpace(DelayStateSpace, FractionalStateSpace):
    """A system with both delays and fractional orders. It has the attributes of both classes.

    Examples
    --------
    >>> G = mor.exp(-2 * mor.s) / (mor.s**0.5 + 1)
    >>> G.alpha, G.tau
    (0.5, array([2.]))
    """

    _kind = "fractional delay"
    _equation = DelayStateSpace._equation.replace("x'", "D^alpha x")


def at_delays(system: Realization, old: Array, new: Array) -> Realization:
    """A realization in which each of the `old` delays has its `new` value."""
    if np.array_equal(old, new):
        return system
    tau = distinct(renamed(system.tau, old, new))
    return with_delays(system, renamed(system.delays, old, new)).replace(tau=tau)


def renamed(delays: Array, old: Array, new: Array) -> Array:
    """Some delays, with its `new` value for each that is among the `old`."""
    table = dict(zip(old, new, strict=True))
    return np.array([table.get(delay, delay) for delay in delays], float)


def _delayed_terms(system: Realization) -> dict[str, Matrix]:
    """The matrices of the delayed states and inputs that are not zero, where H is zero."""
    factors = {"A": ("F", "G"), "B": ("F", "J"), "C": ("L", "G"), "D": ("L", "J")}
    terms = {
        f"{letter}d[{i}]": getattr(system, left)[:, group] @ getattr(system, right)[group]
        for letter, (left, right) in factors.items()
        for i, group in enumerate(np.flatnonzero(system.delays == delay) for delay in system.tau)
    }
    return {name: M for name, M in terms.items() if count_nonzero(M, 0).any()}


def delay_ss(
    A: MatrixLike,
    Ad: MatrixLike | Sequence[MatrixLike],
    B: MatrixLike,
    C: MatrixLike,
    D: MatrixLike,
    tau: ArrayLike,
    dt: float | None = 0,
    *,
    E: MatrixLike | None = None,
    rate: float = 0.0,
    alpha: ArrayLike | None = None,
    name: str | None = None,
    inputs: Labels = None,
    outputs: Labels = None,
    states: Labels = None,
) -> DelayStateSpace:
    """Create the system ``E x' = A x + sum(Ad[i] x(t - tau[i])) + B u``, ``y = C x + D u``.

    Parameters
    ----------
    A, B, C, D : array_like or sparse matrix
        The undelayed matrices. ``D=0`` means zeros of the right size.
    Ad : array_like or sparse matrix, or a list of them
        The matrix of each delayed state.
    tau : float or list of float
        The delays: in seconds, or in whole samples in discrete time.
    dt : float, True or None, optional
        The timebase, as in python-control; 0 is continuous time.
    E : array_like or sparse matrix, optional
        The identity by default.
    rate : float, optional
        A bound below 1 on the absolute value of d(tau)/dt, for time-varying delays.
    alpha : float or list of float, optional
        A fractional order in place of the first derivative, or one for each state.
    name, inputs, outputs, states : optional
        The name and labels, as in python-control.

    Returns
    -------
    DelayStateSpace

    Raises
    ------
    ValueError
        For mismatched shapes, entries that are not finite and real, or a bad delay or rate.

    Examples
    --------
    >>> G = mor.delay_ss([[-2, 0], [0, -0.9]], [[-1, 0], [-1, -1]], [-0.5, 1], [1, 0], 0, 0.846)
    >>> round(mor.norm(G, "inf"), 4)
    0.2364
    """
    system = Realization.of(*checks.system_matrices(A, B, C, D, E), dt=checks.timebase(dt))
    delays = checks.delays("tau", tau, system.discrete)
    terms: dict[float, Matrix] = {}
    for delay, term in zip(delays, _one_for_each_delay(Ad, len(delays), system.n), strict=True):
        matrix = checks.matrix("Ad", term, system.n, system.n)
        terms[delay] = terms[delay] + matrix if delay in terms else matrix
    system = _with_state_delays(system.replace(rate=checks.rate(rate)), terms)
    if alpha is not None and system.discrete:
        raise ValueError("alpha needs a continuous-time model, but dt is set")
    if alpha is not None and np.any((orders := checks.orders(alpha, system.n)) != 1):
        system = system.replace(alpha=orders, dt=0)
    return wrap(system, name=name, inputs=inputs, outputs=outputs, states=states)


def _one_for_each_delay(Ad: Any, count: int, n: int) -> list[Any]:
    listed = isinstance(Ad, list | tuple) or (isinstance(Ad, np.ndarray) and Ad.ndim in (1, 3))
    several = listed and len(Ad) > 0 and (n == 1 or _dimensions(Ad[0]) == 2)
    terms = list(Ad) if several else [Ad]
    if len(terms) != count:
        raise ValueError(
            f"Ad has {len(terms)} matrices but tau has {count} delays; give one of each, or two "
            "lists of the same length"
        )
    return terms


def _dimensions(value: Any) -> int:
    return (
        1 + _dimensions(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)
    )


def _with_state_delays(system: Realization, terms: dict[float, Matrix]) -> Realization:
    """One channel for each state that a delay uses, so that F G gives Ad back exactly."""
    sparse = system.sparse or any(map(sp.issparse, terms.values()))
    used = {delay: np.flatnonzero(count_nonzero(Ad, 0)) for delay, Ad in terms.items()}
    delays = np.concatenate([np.full(len(columns), delay) for delay, columns in used.items()])
    k, (p, m) = len(delays), system.D.shape
    return system.stored(sparse).replace(
        F=block([[stored(terms[delay], sparse)[:, used[delay]] for delay in terms]], sparse),
        G=block([[identity(system.n, sparse)[used[delay]]] for delay in terms], sparse),
        H=zeros(k, k, sparse),
        J=zeros(k, m),
        L=zeros(p, k),
        delays=delays,
        tau=np.array(list(terms)),
    )


def with_delay(
    sys: System,
    input_delay: ArrayLike = 0,
    output_delay: ArrayLike = 0,
    *,
    io_delay: ArrayLike = 0,
    name: str | None = None,
    inputs: Labels = None,
    outputs: Labels = None,
    states: Labels = None,
) -> DelayStateSpace:
    """Add dead time to the inputs, the outputs or the entries of a system.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    input_delay, output_delay : float or list of float, optional
        One delay for all channels or one for each: in seconds, or in samples in discrete time.
    io_delay : float or array_like, optional
        One more delay for each entry, as a matrix (outputs, inputs). States that several entries
        share are copied where their delays need it.
    name, inputs, outputs, states : optional
        The name and labels. The labels default to those of `sys`.

    Returns
    -------
    DelayStateSpace

    Raises
    ------
    ValueError
        For a negative delay, or a part of a sample in discrete time.

    Examples
    --------
    >>> G = mor.with_delay(ct.tf(2, [1, 0]), input_delay=1)
    >>> mor.is_stable(mor.feedback(G)), mor.is_stable(mor.feedback(0.5 * G))
    (False, True)
    """
    system = exact_form(sys)
    before = _for_each_channel("input_delay", input_delay, sys.ninputs, system.discrete)
    after = _for_each_channel("output_delay", output_delay, sys.noutputs, system.discrete)
    dt = (
        system.dt if system.n or system.dt else 0
    )  # a static gain has dt=None unless told otherwise
    each = _for_each_entry(io_delay, sys.shape, system.discrete)
    system = (system if system.fractional else system.replace(alpha=None)).replace(dt=dt)
    late = with_io_delays(system, each) if each.any() else system
    same = sys.nstates == late.n and np.array_equal(
        late.C + late.L @ late.G, system.C + system.L @ system.G
    )
    system = delayed(late, before, after).replace(dt=dt)
    own = signal_labels(sys) | {"states": sys.state_labels if same else None}
    given = {"inputs": inputs, "outputs": outputs, "states": states}
    names = {key: own[key] if value is None else value for key, value in given.items()}
    system = system if system.tau.size else system.replace(tau=np.zeros(1))
    if formula := getattr(sys, "_formula", None):
        formula *= Formula(1.0, delay=float(before[0] + after[0] + each[0, 0]))
        return with_formula(system, formula, name=name, **names)
    return wrap(system, name=name, **names)


def distributed_delay(
    h: float,
    kernel: System | None = None,
    *,
    name: str | None = None,
    inputs: Labels = None,
    outputs: Labels = None,
    states: Labels = None,
) -> DelayStateSpace:
    """Create the system whose y(t) is the integral of ``g(r) u(t - r)`` over 0 <= r <= h.

    It has no poles, whatever those of the kernel are. Typed as ``(1 - exp(-h * s)) / s``, it would
    have one that cancels, and that makes every loop unstable.

    Parameters
    ----------
    h : float
        The length of the window, in seconds. It is the model's `tau`.
    kernel : StateSpace or TransferFunction, optional
        A proper continuous system without delays, whose impulse response is g. It may be unstable,
        and have several inputs and outputs. By default g = 1.
    name, inputs, outputs, states : optional
        The name and labels. The signals' labels default to those of `kernel`.

    Returns
    -------
    DelayStateSpace

    Raises
    ------
    ValueError
        For a negative `h`, or a kernel that is discrete, improper or fractional, or has delays.

    Examples
    --------
    >>> G = 1 / (mor.s - 0.2 + mor.distributed_delay(1))
    >>> mor.is_stable(G), mor.stable_delays(G, 10).round(4)
    (True, array([[0.2   , 2.0413]]))
    """
    if (h := checks.number("h", h)) < 0:
        raise ValueError(f"h is negative ({h:g}); the length of a distributed delay must be >= 0")
    kernel = ct.tf(1, [1, 0]) if kernel is None else kernel
    given = {"name": name, "inputs": inputs, "outputs": outputs, "states": states}
    system = windowed(_plain_kernel(kernel), h)
    return wrap(
        system, **signal_labels(kernel) | {key: x for key, x in given.items() if x is not None}
    )


def _plain_kernel(kernel: Any) -> Realization:
    if not is_model(kernel):
        raise TypeError(
            f"kernel must be a system whose impulse response is g, not {type(kernel).__name__}; "
            "for a constant g, multiply distributed_delay(h) by it"
        )
    system = exact_form(kernel)
    system.require_dense_size("the kernel of a distributed delay")
    faults = {
        "is discrete": system.discrete,
        "has delays": system.k,
        "is fractional": system.fractional,
    }
    if not any(faults.values()):
        system, derivatives = without_mass(system.stored(sparse=False))
        faults = {"is improper": bool(derivatives), "is a static gain": system.n == 0}
    for fault in filter(faults.get, faults):
        raise ValueError(
            f"the kernel {fault}; it must be a proper continuous system with states, of integer "
            "order and without delays, such as 1 / s for g = 1"
        )
    return system.replace(alpha=None)


def _for_each_channel(name: str, value: Any, count: int, discrete: bool) -> Array:
    delays = checks.delays(name, value, discrete)
    if len(delays) not in (1, count):
        raise ValueError(f"{name} has {len(delays)} entries; give one, or one for each of {count}")
    return np.broadcast_to(delays, count)


def _for_each_entry(value: Any, shape: tuple[int, int], discrete: bool) -> Array:
    delays = checks.delays("io_delay", value, discrete)
    fits = (
        delays.size == 1
        or np.shape(value) == shape
        or (np.shape(value), 1) == ((max(shape),), min(shape))
    )
    if not fits:
        raise ValueError(
            f"io_delay has shape {np.shape(value)}; give one delay, or a matrix of shape {shape} "
            "with a row for each output"
        )
    return np.resize(delays, shape)
