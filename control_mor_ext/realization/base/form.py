"""The one form that every model takes inside the package, and where its states came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...errors import TooLargeError
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    cancelling_product,
    count_nonzero,
    dense,
    embedded,
    identity,
    scaled,
    stored,
    zeros,
)
from ...numerics.linalg.triangular_form import TriangularForm, equations_of, schur
from ...pickling import Picklable

Map: TypeAlias = Callable[[Array], Array]
T = TypeVar("T")
Band = tuple[float, float]

# A delay this near a whole number of samples is that number: 0.3 / 0.1 is not quite 3.
WHOLE_SAMPLE = 1e-9


def _same(X: Array) -> Array:
    return X


@dataclass(frozen=True)
class Origin:
    """A system is the projection of a model with V = `states`(I) and W = `equations`(I).

    They are functions, so that a chain of large bases is multiplied out from its small end.
    """

    states: Map = _same
    equations: Map = _same

    def through(self, W: Array | Map, V: Array | Map) -> "Origin":
        """That of a further projection."""
        left, right = (M if callable(M) else M.__matmul__ for M in (W, V))
        return Origin(lambda X: self.states(right(X)), lambda Y: self.equations(left(Y)))

    def dual(self) -> "Origin":
        """That of the transposed system."""
        return Origin(self.equations, self.states)


def joint_origin(origins: Sequence[Origin | None], sizes: Sequence[int]) -> Origin | None:
    """That of parts of one model side by side; None if some states come from elsewhere."""
    ends = np.cumsum(sizes)
    parts = [(one, slice(end - n, end)) for one, n, end in zip(origins, sizes, ends, strict=True)]
    known = [(one, own) for one, own in parts if one]
    if not known or any(one is None and own.stop > own.start for one, own in parts):
        return None
    return Origin(
        lambda X: np.sum([one.states(X[own]) for one, own in known], axis=0),
        lambda Y: np.sum([one.equations(Y[own]) for one, own in known], axis=0),
    )


@dataclass(frozen=True, eq=False)
class Window(Picklable):
    """The `states` that hold a distributed delay, of kernel expm(A t) B, of the z of `channels`."""

    A: Array
    B: Array
    states: Array
    channels: Array


def _among(windows: Sequence[Window], states: Array, channels: Array) -> tuple[Window, ...]:
    """What is left of some windows in a system with only these states and channels."""
    found = []
    for one in windows:
        rows, i = np.nonzero(one.states[:, None] == states)
        columns, j = np.nonzero(one.channels[:, None] == channels)
        if len(rows) and len(columns):
            found.append(Window(one.A[np.ix_(rows, rows)], one.B[np.ix_(rows, columns)], i, j))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Realization(Picklable):
    """A delay-free system closed through delay channels.

    ::

        E d(x) = A x + F w + B u
             z = G x + H w + J u        w[i](t) = z[i](t - delays[i])
             y = C x + L w + D u

    d is the derivative or the shift, and `E=None` is the identity. `alpha`, if set, is the order of
    the derivative: one number, or an array with one for each state. Orders and delays live side by
    side, and any real orders do.
    `tau` lists the model's distinct delays, including any that no channel uses at present.
    A, E, F, G and H are all dense or all sparse; the other matrices are dense. From `traced` on,
    `origin` follows the states through every change of coordinates.
    `windows` marks the distributed delays. `held` lists the lengths of those that have given way to
    stand-ins, and cannot be changed any more.
    """

    A: Matrix
    B: Array
    C: Array
    D: Array
    E: Matrix | None
    F: Matrix
    G: Matrix
    H: Matrix
    J: Array
    L: Array
    delays: Array
    tau: Array
    dt: float | None = 0
    alpha: float | Array | None = None
    rate: float = 0.0
    origin: Origin | None = field(default=None, repr=False)
    windows: tuple[Window, ...] = ()
    held: tuple[float, ...] = ()
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, A: Matrix, B: Array, C: Array, D: Array, E: Matrix | None = None, **rest: Any
    ) -> "Realization":
        """A realization without delay channels."""
        sparse = sp.issparse(A) or sp.issparse(E)
        n, (p, m) = A.shape[0], D.shape
        E = None if E is None else stored(E, sparse)
        channels = zeros(n, 0, sparse), zeros(0, n, sparse), zeros(0, 0, sparse)
        none = np.zeros(0)
        return cls(
            stored(A, sparse), B, C, D, E, *channels, zeros(0, m), zeros(p, 0), none, none, **rest
        )

    @classmethod
    def gain(cls, D: Array) -> "Realization":
        """A static gain, which fits any timebase."""
        return cls.of(zeros(0, 0), zeros(0, D.shape[1]), zeros(len(D), 0), D, dt=None)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"memo": {}, "origin": None}

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def k(self) -> int:
        """The number of delay channels."""
        return len(self.delays)

    @property
    def sparse(self) -> bool:
        """Whether the large matrices are sparse."""
        return not isinstance(self.A, np.ndarray)

    @property
    def affordable(self) -> bool:
        """Whether dense methods are a sensible default."""
        return self.n <= (limits.AFFORDABLE_SPARSE if self.sparse else limits.AFFORDABLE_DENSE)

    @property
    def discrete(self) -> bool:
        """Whether time is discrete. As in python-control's analysis, dt=None is continuous."""
        return bool(self.dt)

    @property
    def period(self) -> float:
        """The seconds in one unit of `delays`."""
        return float(self.dt or 1)

    @property
    def nyquist(self) -> float:
        """The highest frequency, in rad/s."""
        return np.pi / self.period if self.discrete else np.inf

    @property
    def orders(self) -> Array:
        """The order of each state's derivative."""
        return np.full(self.n, 1.0 if self.alpha is None else self.alpha)

    @property
    def order_groups(self) -> list[Array]:
        """The indices of the states of each order."""
        return [np.flatnonzero(self.orders == order) for order in np.unique(self.orders)]

    @property
    def lowest_order(self) -> float:
        """The smallest order, which sets how slowly the response approaches its asymptotes."""
        if isinstance(self.alpha, np.ndarray):
            return float(self.alpha.min()) if self.n else 1.0
        return float(self.alpha or 1)

    @property
    def order_by_state(self) -> bool:
        """Whether `alpha` is an array, even if of equal orders. Such a system is never lifted."""
        return isinstance(self.alpha, np.ndarray)

    @property
    def mixed(self) -> bool:
        """Whether the states differ in order."""
        return self.order_by_state and bool((self.orders != self.orders[:1]).any())

    @property
    def fractional(self) -> bool:
        """Whether an order differs from one."""
        return self.alpha is not None and (self.mixed or self.lowest_order != 1)

    @property
    def power(self) -> float:
        """The one order of a system that is not `mixed`."""
        assert not self.mixed
        return self.lowest_order

    @property
    def mass(self) -> Matrix:
        """E, spelled out if it is the identity."""
        return identity(self.n, self.sparse) if self.E is None else self.E

    @property
    def groups(self) -> list[Array]:
        """The indices of the channels of each delay in use."""
        return [np.flatnonzero(self.delays == delay) for delay in np.unique(self.delays)]

    @property
    def total_delay(self) -> float:
        """The sum of the distinct delays in use, which sets the ripple of the response."""
        return float(sum(sorted(set(self.delays.tolist()))))

    @property
    def blocks(self) -> TriangularForm:
        """Which states and channels feed each other. The channels follow the states in it."""
        return _triangular_form(self)

    @property
    def feedback_channels(self) -> Array:
        """A mask of the channels that lie on a loop. The others move no pole."""
        labels = self.blocks.labels
        return (np.bincount(labels)[labels[self.n :]] > 1) | (self.H.diagonal() != 0)

    def points(self, omega: Array) -> Array:
        """The values of s or z at the given frequencies."""
        return np.exp(1j * omega * self.period) if self.discrete else 1j * np.asarray(omega)

    def variable(self, s: Array) -> Array:
        """What multiplies E at the points s, unless the system is `mixed`."""
        return s**self.power if self.fractional else s

    def delay_factors(self, s: Array, delays: Array) -> Array:
        """The transfer functions of `delays` at the points s, along a new last axis."""
        s = np.asarray(s)[..., None]
        return s**-delays if self.discrete else np.exp(-s * delays)

    def replace(self, **changes: Any) -> "Realization":
        """A copy with some fields changed. A new A ends the trace, unless `origin` is given.

        A new A or new delays also end the `windows`, unless those are given.
        """
        if "A" in changes:
            changes.setdefault("origin", None)
        if self.windows and ("A" in changes or "delays" in changes):
            changes.setdefault("windows", ())
        # This is `dataclasses.replace`, at a fifth of its cost; small models spend much time here.
        copy = object.__new__(Realization)
        vars(copy).update(vars(self), **changes, memo={})
        return copy

    def traced(self) -> "Realization":
        """The system as the model that later states are related to."""
        return self.replace(origin=Origin())

    def untraced(self) -> "Realization":
        """The system without the bases that its origin holds on to."""
        return self.replace(origin=None) if self.origin else self

    def origin_through(self, W: Array | Map, V: Array | Map) -> Origin | None:
        """The origin of a projection of the system."""
        return self.origin.through(W, V) if self.origin else None

    def state_maps(self, model: "Realization") -> tuple[Array, Array] | None:
        """The matrices to this system's states from those of the traced `model`, and back."""
        if self.origin is None:
            return None
        left = (model.mass.T @ self.origin.equations(np.eye(self.n))).T
        left = left if self.E is None else np.linalg.lstsq(self.E, left)[0]
        return left, self.origin.states(np.eye(self.n))

    def with_one_order(self) -> "Realization":
        """The same system, with `alpha` as one number if all its states share that."""
        if not self.order_by_state or self.mixed:
            return self
        return self.replace(alpha=self.power if self.fractional else None)

    def without_signals(self) -> "Realization":
        """The system with no inputs and no outputs, which has the same poles."""
        p, m = self.D.shape
        return self.with_inputs(np.zeros((m, 0))).with_outputs(np.zeros((0, p)))

    def with_dynamics(self, A: Matrix, B: Array, C: Array, D: Array) -> "Realization":
        """A system without channels that has this one's timebase, order and list of delays."""
        alpha = None if self.alpha is None else self.power
        like = Realization.of(A, B, C, D, dt=self.dt, alpha=alpha, rate=self.rate)
        return like.replace(tau=self.tau)

    def dual(self) -> "Realization":
        """The transposed system. E must not couple states of different orders.

        Its `windows` do not hold, until it is transposed back.
        """
        E = None if self.E is None else self.E.T
        origin = self.origin.dual() if self.origin else None
        turned = self.replace(A=self.A.T, B=self.C.T, C=self.B.T, D=self.D.T, E=E, origin=origin)
        return turned.replace(
            F=self.G.T, G=self.F.T, H=self.H.T, J=self.L.T, L=self.J.T, windows=self.windows
        )

    def stored(self, sparse: bool) -> "Realization":
        """The same system in the given storage."""
        if sparse == self.sparse:
            return self
        large = {name: getattr(self, name) for name in "AEFGH"}
        large = {name: stored(M, sparse) for name, M in large.items() if M is not None}
        return self.replace(**large, origin=self.origin, windows=self.windows)

    def require_dense_size(self, purpose: str) -> None:
        """Refuse a system whose dense form would not fit in memory."""
        if self.n > limits.DENSE:
            raise TooLargeError(
                f"{purpose} needs dense matrices, and {self.n} states are too large for that (the "
                f"limit is {limits.DENSE}); reduce the model with interp_reduce or krylov_reduce"
            )

    def project(
        self, W: Array, V: Array, biorthogonal: bool = False, A: Array | None = None
    ) -> "Realization":
        """The Petrov-Galerkin projection. `biorthogonal` promises that W' E V = I.

        Each column of V must lie in the states of one order, which the new state takes. `A` is
        W' A V, where that is known already, with its exact zeros.
        """
        E = None if biorthogonal else W.T @ (V if self.E is None else self.E @ V)
        A = W.T @ (self.A @ V) if A is None else A
        states = self.replace(
            A=A, B=W.T @ self.B, C=self.C @ V, E=E, origin=self.origin_through(W, V)
        )
        if isinstance(self.alpha, np.ndarray):
            states = states.replace(
                alpha=self.alpha[np.abs(V).argmax(axis=0)] if self.n else self.alpha
            )
        return states.replace(F=(self.F.T @ W).T, G=self.G @ V).with_few_channels()

    def with_few_channels(self) -> "Realization":
        """After a projection, replace the state-to-state channels of a delay by at most n."""
        if self.k == 0:
            return self.replace(H=dense(self.H))
        inner = self.state_channels()
        outer = np.flatnonzero(~inner)
        F, G, delays = [self.F[:, outer]], [self.G[outer]], [self.delays[outer]]
        for group in (group[inner[group]] for group in self.groups):
            many = len(group) > self.n
            F.append(self.F[:, group] @ self.G[group] if many else self.F[:, group])
            G.append(np.eye(self.n) if many else self.G[group])
            delays.append(self.delays[group[: self.n]])
        extra = sum(map(len, delays[1:]))
        return self.replace(
            F=np.hstack(F),
            G=np.vstack(G),
            H=np.pad(dense(self.H[outer][:, outer]), (0, extra)),
            J=np.pad(self.J[outer], ((0, extra), (0, 0))),
            L=np.pad(self.L[:, outer], ((0, 0), (0, extra))),
            delays=np.concatenate(delays),
        )

    def state_channels(self) -> Array:
        """A mask of the channels that lead from the states straight back to the states."""
        ones, H = np.ones(self.k), abs(self.H)
        return (H @ ones + H.T @ ones == 0) & ~self.J.any(axis=1) & ~self.L.any(axis=0)

    def is_state_delay(self) -> bool:
        """Whether the matrices Ad say all there is about the delays, without becoming dense."""
        fill = count_nonzero(self.F, 0) @ count_nonzero(self.G, 1)
        return bool(self.state_channels().all() and (not self.sparse or fill <= 1000 * self.n))

    def rescaled(self, rows: Array, columns: Array) -> "Realization":
        """Scale the equations and the states. Without E, `rows` must be 1 / `columns`."""
        ones = np.ones(self.k)
        return self.replace(
            A=scaled(self.A, rows, columns),
            E=None if self.E is None else scaled(self.E, rows, columns),
            B=rows[:, None] * self.B,
            C=self.C * columns,
            F=scaled(self.F, rows, ones),
            G=scaled(self.G, ones, columns),
            origin=self.origin_through(rows[:, None].__mul__, columns[:, None].__mul__),
        )

    def with_channels(self, into: Matrix, out_of: Matrix, delays: Array) -> "Realization":
        """Change channel coordinates: the new z is `into` z, and w is `out_of` times the new w."""
        # Where two paths cancel, a remainder of rounding would pass for a weak path.
        F, H, L = (cancelling_product(M, out_of) for M in (self.F, into @ self.H, self.L))
        return self.replace(F=F, G=into @ self.G, H=H, J=into @ self.J, L=L, delays=delays)

    def with_channel_units(self, units: Array) -> "Realization":
        """The system whose z and w are counted in these units."""
        ones = np.ones(self.n)
        changed = self.replace(F=scaled(self.F, ones, units), G=scaled(self.G, 1 / units, ones))
        H, J = scaled(self.H, 1 / units, units), self.J / units[:, None]
        return changed.replace(H=H, J=J, L=self.L * units)

    def only_channels(self, kept: Array) -> "Realization":
        """Drop the channels whose indices are not in `kept`."""
        changed = self.replace(F=self.F[:, kept], G=self.G[kept], H=self.H[kept][:, kept])
        windows = self.windows and _among(self.windows, np.arange(self.n), kept)
        return changed.replace(
            J=self.J[kept], L=self.L[:, kept], delays=self.delays[kept], windows=windows
        )

    def only_states(self, kept: Array) -> "Realization":
        """Drop the states, and the equations, whose indices are not in `kept`."""
        A, E = (None if M is None else M[kept][:, kept] for M in (self.A, self.E))
        alpha = self.alpha[kept] if isinstance(self.alpha, np.ndarray) else self.alpha
        among_all = partial(embedded, rows=kept, count=self.n)
        return self.replace(
            A=A,
            E=E,
            alpha=alpha,
            B=self.B[kept],
            C=self.C[:, kept],
            F=self.F[kept],
            G=self.G[:, kept],
            origin=self.origin_through(among_all, among_all),
            windows=self.windows and _among(self.windows, kept, np.arange(self.k)),
        )

    def at_infinity(self) -> "Realization":
        """What passes through a system without E while its states stand still."""
        return self.only_states(np.zeros(0, int)).replace(alpha=None).without_idle_channels()

    def without_idle_channels(self) -> "Realization":
        """Drop the channels that nothing feeds, or that feed nothing."""
        fed = count_nonzero(self.G, 1) + count_nonzero(self.H, 1) + count_nonzero(self.J, 1)
        feeds = count_nonzero(self.F, 0) + count_nonzero(self.H, 0) + count_nonzero(self.L, 0)
        live = (fed > 0) & (feeds > 0)
        return (
            self if live.all() else self.only_channels(np.flatnonzero(live)).without_idle_channels()
        )

    def with_delays_in_use(self) -> "Realization":
        """The system without the entries of `tau` that no channel has."""
        return self.replace(tau=self.tau[np.isin(self.tau, self.delays)])

    def with_outputs(self, mix: Array) -> "Realization":
        """The system with outputs `mix` y."""
        return self.replace(C=mix @ self.C, L=mix @ self.L, D=mix @ self.D)

    def with_inputs(self, mix: Array) -> "Realization":
        """The system with u = `mix` times the new input."""
        return self.replace(B=self.B @ mix, J=self.J @ mix, D=self.D @ mix)

    def state_outputs(self) -> "Realization":
        """The system with the states as its outputs."""
        return self.replace(C=np.eye(self.n), L=zeros(self.n, self.k), D=np.zeros_like(self.B))

    def delay_free_part(self) -> "Realization":
        """The dense delay-free system from (u, w) to (y, z)."""
        B, C = np.hstack([self.B, self.F]), np.vstack([self.C, self.G])
        D = block([[self.D, self.L], [self.J, self.H]])
        return Realization.of(
            self.A, B, C, D, self.E, dt=self.dt, alpha=self.alpha, origin=self.origin
        )

    def with_delay_free_part(self, delay_free: "Realization") -> "Realization":
        """Undo `delay_free_part`: close this system's delays round the last signals of another."""
        p, m = len(delay_free.C) - self.k, delay_free.B.shape[1] - self.k
        B, C, D = delay_free.B, delay_free.C, delay_free.D
        alpha = (
            self.alpha if delay_free.alpha is None and not self.order_by_state else delay_free.alpha
        )
        outer = self.replace(
            A=delay_free.A, E=delay_free.E, alpha=alpha, B=B[:, :m], C=C[:p], D=D[:p, :m]
        )
        return outer.replace(
            F=B[:, m:], G=C[p:], H=D[p:, m:], J=D[p:, :m], L=D[:p, m:], origin=delay_free.origin
        )

    @property
    def schur(self) -> tuple[Array, Array]:
        """T and U with A = U T U', T in real Schur form. The methods and the sweeps share them."""
        return _schur_form(self)

    def loop(self) -> "Realization":
        """The dense delay-free system from w to z."""
        return Realization.of(self.A, self.F, self.G, self.H, self.E, dt=self.dt, alpha=self.alpha)


class Prepared(Realization):
    """A realization that is dense and well scaled, with no E and no spare channel.

    `simplified` makes it, once for each model. Whatever is derived from it is a plain realization.
    """

    @classmethod
    def declared(cls, system: Realization) -> "Prepared":
        """The same system, with all that is remembered of it."""
        prepared = object.__new__(cls)
        vars(prepared).update(vars(system), memo=dict(system.memo))
        return prepared

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.replace().__reduce_ex__(protocol)


def remembered(function: Callable[[Realization], T]) -> Callable[[Realization], T]:
    """Compute a function of a realization once."""

    @wraps(function)
    def recall(system: Realization) -> T:
        if function not in system.memo:
            system.memo[function] = function(system)
        return system.memo[function]

    return recall


@remembered
def _schur_form(system: Realization) -> tuple[Array, Array]:
    return schur(system.A)


@remembered
def _triangular_form(system: Realization) -> TriangularForm:
    states = system.A != 0 if system.E is None else (system.A != 0) + (system.E != 0)
    rows = np.arange(system.n)
    if system.k == 0 and system.E is None and not system.sparse:
        return TriangularForm.of(states)
    if system.E is not None:  # the equations may come in any order
        rows = equations_of(states + (abs(system.F) @ abs(system.G) != 0) if system.k else states)
    links = block(
        [[states[rows], system.F[rows] != 0], [system.G != 0, system.H != 0]], system.sparse
    )
    return TriangularForm.of(links, np.append(rows, system.n + np.arange(system.k)))
