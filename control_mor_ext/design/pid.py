"""`pidtune`: a survey of crossovers and shapes gives the starts, and a descent the result."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple, TypeAlias

import control as ct
import numpy as np
from scipy.optimize import approx_fprime, brentq

from ..analysis.guard import guarded
from ..errors import ReductionError, warn
from ..models.input import checks
from ..models.input.checks import Systems
from ..models.structured import from_formula, wrap
from ..models.symbolic.formula import Formula
from ..numerics.linalg.matrices import Array, gains
from ..numerics.optimisation.abscissa import lowered, with_units
from ..progress import progress_bar
from ..realization.base.form import Realization
from ..realization.frequency.evaluation import evaluate, response
from ..realization.hidden.cancellation import significant_dc_gain
from ..realization.transform.arithmetic import negated
from .peak_descent import Descent, Design, rank
from .pid_structure import FILTER, LoadResponse, Pid, laplace
from .plants import Plants, as_list, realized
from .stabilising import abscissa_of, system_matrix
from .tuning_info import margins, report

_KINDS = {"p": "p", "i": "i", "pi": "pi", "pd": "pd", "pid": "pid", "fopid": "pidf"}
# The shapes of the survey: (kp, ki, kd) for a crossover at 1 rad/s.
_SHAPES: dict[str, list[tuple[float, float, float]]] = {
    "p": [(1, 0, 0)],
    "i": [(0, 1, 0)],
    "pi": [(1, ki, 0) for ki in (0.02, 0.12, 0.35, 1, 3)],
    "pd": [(1, 0, kd) for kd in (0.15, 0.5, 1.5, 4)],
    "pid": [*product([1], (0.04, 0.3, 1), (0.15, 0.6, 2)), (1, 3, 0.03), (1, 8, 0.2)],
}
# The powers of the norm: every start takes the first, and the best one the others.
_OPENING, _CLOSING = (32,), (256, 2048)
# A loop that is still strong at this multiple of the plant's fastest rate has met no limit.
_UNLIMITED = 100.0
# Among starts, a peak that is 1% over its limit weighs as much as so many percent of the cost.
_PRICE = 8.0
# After the opening, a start within this factor of the best may still win.
_PROMISING = 1.1
# With an integrator of an order below one, the cost would grow without end towards zero frequency.
_BELOW_CROSSOVER = 1e3
_MOST_TESTS, _MOST_RESCUES = 12, 8

Tuned: TypeAlias = tuple[Pid, Design]


class _Start(NamedTuple):
    """A controller of the survey. `turns` is larger by one for each unstable root less."""

    turns: float
    excess: float
    cost: float
    structure: Pid
    x: Array

    @property
    def merit(self) -> float:
        """About the cost that it would have within the limits."""
        return float(self.cost * max(self.excess, 0.95) ** _PRICE)


def pidtune(
    plant: Systems,
    kind: str = "PI",
    wc: float | None = None,
    *,
    ms: float = 1.4,
    phase_margin: float = 60,
    tf: float | None = None,
    diagonal: bool = False,
    tau_range: Any = None,
    return_info: bool = False,
) -> Any:
    """Tune a PID controller on the exact plant, for the best rejection of a load step.

    The controller is ``C = kp + ki / s + kd * s / (tf * s + 1)``, in the loop ``u = C (r - y)``. It
    minimises the peak of ``S P / s``, while the peaks of ``S = 1 / (1 + P C)`` and of ``T = 1 - S``
    are at most `ms`. Without integral action it minimises the peak of ``S P``.

    Parameters
    ----------
    plant : system or list of systems
        Any proper model with as many inputs as outputs. A list is tuned for its worst case.
    kind : {'P', 'I', 'PI', 'PD', 'PID', 'FOPID'}, optional
        A FOPID is ``kp + ki / s**lam + kd * s**mu / ((tf * s)**mu + 1)``. For its cost,
        frequencies below a thousandth of the best PID's crossover do not count.
    wc : float, optional
        A crossover frequency in rad/s. The loop then meets it and `phase_margin`, as with MATLAB's
        `pidtune`, and `ms` only chooses among the controllers that do.
    ms : float, optional
        The limit on both peaks, above 1. 1.2 is cautious, and 2 is bold.
    phase_margin : float, optional
        In degrees. It is used only with `wc`.
    tf : float, optional
        The time constant of the derivative's filter. By default a tenth of ``kd / kp``.
    diagonal : bool, optional
        With several loops: let each input answer only to its own output.
    tau_range : pair or list of pairs, optional
        The range of each of the plant's delays, as in `error_bound`. The worst case is tuned for.
    return_info : bool, optional
        Also return a `TuningInfo`.

    Returns
    -------
    C : TransferFunction, or a fractional model
        For a discrete plant it is discrete, with the backward difference ``(1 - 1/z) / dt`` for s.
    info : TuningInfo
        Only with `return_info`.

    Raises
    ------
    ReductionError
        If no stabilising controller of the kind is found, or the plant sets no limit to the gain
        and there is no `wc`.

    Warns
    -----
    ReductionWarning
        If `ms` cannot be met; the result is then the most robust controller found. With `wc`, if
        the phase margin falls short.

    Examples
    --------
    >>> C, info = mor.pidtune(mor.exp(-mor.s) / mor.s, "PI", return_info=True)
    >>> round(info.parameters["kp"], 2), round(info.parameters["ki"], 3), round(info.ms, 2)
    (0.3, 0.041, 1.4)
    """
    terms = _KINDS[checks.choice("kind", kind, list(_KINDS))]
    if (ms := checks.number("ms", ms)) <= 1:
        raise ValueError(
            f"ms must be above 1, not {ms:g}: it is a factor, and S tends to 1 at high frequency; "
            "usual values are 1.2 to 2"
        )
    if not 0 < (phase_margin := checks.number("phase_margin", phase_margin)) < 180:
        raise ValueError(f"phase_margin must lie between 0 and 180 degrees, not {phase_margin:g}")
    tf = None if tf is None else checks.positive("tf", tf)
    wc = None if wc is None else checks.positive("wc", wc)
    with guarded(), np.errstate(all="ignore"):
        plants = _checked_plants(plant, terms, wc, tau_range)
        m, rates = plants.shape[0], [*plants.rates, *([1 / tf] if tf and "d" in terms else [])]
        pattern = np.eye(m, dtype=bool) | (not diagonal)
        structure = Pid(terms, pattern, tf if "d" in terms else None, plants.like)
        criterion = LoadResponse(plants, ms, "i" in terms, (min(rates), max(rates)))
        if wc is None:
            structure, design = plants.settled(partial(_best, structure, criterion))
        else:
            meet = partial(_at_crossover, replace(structure, rate=wc), criterion, phase_margin)
            structure, design = plants.settled(meet)
        parameters = structure.parameters(design.x)
        if "f" in terms:
            parameters = {"lambda": np.ones(m), "mu": np.ones(m)} | parameters
        parameters = {name: one.item() if m == 1 else one for name, one in parameters.items()}
        K = structure.realization(design.x)
        C = _as_model(K, parameters, as_list(plant)[0])
        return (C, report(plants, K, design.cost, parameters)) if return_info else C


def _checked_plants(plant: Systems, terms: str, wc: float | None, tau_range: Any) -> Plants:
    systems = realized("plant", plant, tau_range, exact=True)
    if (shape := systems[0].D.shape) != shape[::-1]:
        raise ValueError(
            f"a PID needs a square plant, not one with {shape[0]} outputs and {shape[1]} inputs; "
            "choose the signals of the loops, as in plant[0, 0], or use hinf_tune"
        )
    plants = Plants(list(map(negated, systems)), shape, tau_range, "pidtune")
    if plants.like.discrete and "f" in terms:
        raise ValueError("a FOPID needs a continuous plant; use kind='PID' for a discrete one")
    if wc is not None and wc >= plants.like.nyquist:
        raise ValueError(f"wc must be below the Nyquist frequency, {plants.like.nyquist:g} rad/s")
    return plants


def _as_model(K: Realization, parameters: dict[str, Any], plant: Any) -> Any:
    """The controller as it would be typed."""
    kp, ki, kd = (np.atleast_2d(parameters[name]) for name in ("kp", "ki", "kd"))
    tf, names = np.atleast_1d(parameters["tf"]), {"outputs": plant.input_labels}
    if "mu" in parameters and not K.discrete:
        if len(kp) > 1:
            return wrap(K, **names)
        s, lam, mu = from_formula(Formula(1.0, zeros=1.0)), parameters["lambda"], parameters["mu"]
        C = kp.item() + ki.item() / s**lam
        return C + kd.item() * s**mu / (tf.item() ** mu * s**mu + 1) if kd.any() else C
    variable = ct.tf([1, -1], [K.period, 0], K.dt) if K.discrete else ct.tf([1, 0], 1, K.dt)
    top, bottom = variable.num[0][0], variable.den[0][0]
    ratios = np.empty((2, *kp.shape), object)
    for at in np.ndindex(kp.shape):
        entry = ct.tf(kp[at], 1, K.dt) + (ct.tf(ki[at] * bottom, top, K.dt) if ki[at] else 0)
        entry += ct.tf(kd[at] * top, np.polyadd(tf[at[1]] * top, bottom), K.dt) if kd[at] else 0
        ratios[0][at], ratios[1][at] = entry.num[0][0], entry.den[0][0]
    return ct.TransferFunction(ratios[0].tolist(), ratios[1].tolist(), K.dt, **names)


def _best(structure: Pid, criterion: LoadResponse) -> Tuned:
    """The best controller of a kind. A FOPID starts from the best PID."""
    plants, whole = criterion.plants, replace(structure, terms=structure.terms.rstrip("f"))
    with progress_bar("Tuning", "steps") as bar:
        found: list[Tuned] = []
        for starts in _starts(whole, criterion):
            descents = [Descent(plants, x.structure, criterion, x.x, bar.update) for x in starts]
            found += _finished(descents, criterion)
            if any(design.excess == 1 for _, design in found):
                break
        if not found:
            raise _refusal(structure, plants)
        best = min(found, key=lambda tuned: rank(tuned[1]))
        if best[0].terms != whole.terms:
            best = _with_derivative(*best, whole.terms, criterion, bar.update)
        if "f" in structure.terms:
            best = _with_orders(*best, criterion, bar.update)
    if (excess := best[1].excess) > 1:
        warn(
            f"no {_name(structure)} controller was found that meets ms={criterion.ms:g}; this is "
            f"the most robust one, and its S or T peaks at {excess * criterion.ms:.4g}. It may be "
            "very slow, which an ms a little above that mends"
        )
    return best


def _finished(descents: list[Descent], criterion: LoadResponse) -> list[Tuned]:
    """Open all descents, and finish those that may still win."""
    for descent in descents:
        _require_limit(descent, criterion)
        descent.run(_OPENING)
        _require_limit(descent, criterion)
    descents = sorted(descents, key=lambda one: one.promise(_PRICE))
    found: list[tuple[Any, Design]] = []
    for descent in descents:
        near = descent.promise(_PRICE) < _PROMISING * descents[0].promise(_PRICE)
        new = all(_differ(descent.structure, descent.best.x, one, own.x, 0.2) for one, own in found)
        if not found or (new and (near or found[0][1].excess > 1)):
            descent.run(_CLOSING[:1], 1)
            descent.run(_CLOSING[1:])
            _require_limit(descent, criterion)
            if design := descent.verified(_CLOSING[-1]):
                found.append((descent.structure, design))
    return found


def _with_derivative(
    structure: Pid, design: Design, terms: str, criterion: LoadResponse, tick: Callable[[], object]
) -> Tuned:
    """Where the start without a derivative has won, try its result with a little of one."""
    plants, wider, m = criterion.plants, replace(structure, terms=terms), len(structure.pattern)
    x, found = design.x.copy(), [(structure, design)]
    x[2 * m : -2] = 0.05 * x[:m] * structure.rate / _crossover(structure, x, criterion)
    if plants.are_stabilised(wider.realization(x)):
        found += _finished([Descent(plants, wider, criterion, x, tick)], criterion)
    return min(found, key=lambda tuned: rank(tuned[1]))


def _with_orders(
    structure: Pid, design: Design, criterion: LoadResponse, tick: Callable[[], object]
) -> Tuned:
    """Free the orders of the best PID."""
    banded = replace(
        criterion, lowest=_crossover(structure, design.x, criterion) / _BELOW_CROSSOVER
    )
    free = replace(structure, terms=structure.terms + "f")
    found = _finished([Descent(criterion.plants, free, banded, design.x, tick)], banded)
    return min([(free, design), *found], key=lambda tuned: rank(tuned[1]))


def _crossover(structure: Pid, x: Array, criterion: LoadResponse) -> float:
    """Where the first plant's loop gain first falls below one; if never, the structure's rate."""
    omega = criterion.grid(plant := criterion.plants.members[0])
    logs = np.log(gains(response(plant.inner, omega) @ structure.response(x, omega)[0]))
    for i in np.flatnonzero((logs[:-1] >= 0) & (logs[1:] < 0)):
        return float(np.exp(np.interp(0, -logs[i : i + 2], np.log(omega[i : i + 2]))))
    return structure.rate


def _require_limit(descent: Descent, criterion: LoadResponse) -> None:
    """Refuse a loop that is strong, and robust enough, far beyond all of the plant's dynamics."""
    omega = np.minimum(
        criterion.rates[1] * np.geomspace(1, _UNLIMITED, 5), criterion.plants.like.nyquist
    )
    C = descent.structure.response(descent.best.x, omega)[0]
    for plant in criterion.plants.members:
        S = criterion.terms(criterion.samples(plant, omega), C, omega)[0][1].value * criterion.ms
        if not gains(S).max() < 0.3:
            return
    raise ReductionError(
        "the plant sets no limit to the gain of this controller: however fast the loop is, a "
        "faster one is as robust. Pass wc, the crossover frequency that you want in rad/s, or add "
        "the dead time or the lags that the model leaves out"
    )


def _name(structure: Pid) -> str:
    return "FOPID" if "f" in structure.terms else structure.terms.upper()


def _refusal(structure: Pid, plants: Plants) -> ReductionError:
    remedy = "use hinf_tune or stabilize with a higher order"
    if "d" not in structure.terms:
        remedy = f"try kind='PID', or {remedy}"
    dc = [significant_dc_gain(plant.inner) for plant in plants.members]
    if "i" in structure.terms and any(
        np.isfinite(one).all() and np.linalg.matrix_rank(one) < len(one) for one in dc
    ):
        remedy = "its DC gain is zero or singular, which cancels an integrator; use 'P' or 'PD'"
    return plants.refusal(f"{_name(structure)} controller", remedy)


def _directions(structure: Pid, plants: Plants, rate: float) -> list[Array]:
    """Real matrices R that part the loops of P R near a frequency, and give each a gain of one."""
    inner, m = plants.members[0].inner, len(structure.pattern)
    real = np.exp(rate * inner.period) if inner.discrete else rate
    steady, turning = evaluate(inner, np.array([1.01 * real, inner.points(np.array(rate))]))
    if not np.isfinite([steady, turning]).all():
        return []
    R = np.diag(np.where(steady.real.diagonal() > 0, -1.0, 1.0))
    if m > 1 and structure.pattern.all() and np.linalg.cond(steady) < 1e12:
        R = -np.linalg.inv(steady.real)
    R = R / np.abs(R).max()  # a dead time makes the inverse huge
    R = R / np.linalg.norm(turning @ R, axis=0)
    # In loops that interact strongly, one may need the sign that it would not have alone.
    flips = [] if structure.pattern.all() else list(1 - 2 * np.eye(m))
    return [R * signs for signs in (1, -1, *flips)] if np.isfinite(R).all() else []


def _survey(structure: Pid, criterion: LoadResponse) -> list[_Start]:
    """Controllers c(s) R for many crossovers and shapes, judged by the eigenvalues of P R.

    A PID includes the PI: with the default filter, however little kd gives a gain of 11 kp.
    """
    plants, (low, high) = criterion.plants, criterion.rates
    top = min(10 * _UNLIMITED * high, 0.9 * plants.like.nyquist)
    crossovers = np.geomspace(low / 100, top, 2 + int(3 * np.log10(100 * top / low)))
    grids = [criterion.grid(plant) for plant in plants.members]
    samples = [-criterion.samples(*pair) for pair in zip(plants.members, grids, strict=True)]
    kinds = dict.fromkeys([structure.terms, structure.terms.replace("d", "")])
    listed = [(terms, shape) for terms in kinds for shape in _SHAPES[terms]]
    shapes, found = np.array([shape for _, shape in listed], float), []
    # Without an integrator, a loop may have no crossover at all.
    levels = np.array([1.0] if "i" in structure.terms else [1, 0.3, 0.05])
    for rate in crossovers:
        at = partial(_shapes_at, shapes, structure, rate)
        sizes = levels[:, None] / np.abs(at(np.array([rate]))[:, 0])
        for R in _directions(structure, plants, rate):
            figures = [
                _figures(sizes[..., None] * at(omega), P, P @ R, criterion.weight(omega))
                for omega, P in zip(grids, samples, strict=True)
            ]
            turns, (peak, cost) = np.sum(figures, axis=0)[0], np.max(figures, axis=0)[1:]
            for i, j in np.argwhere(np.isfinite(turns + peak + cost)):
                own = replace(structure, terms=listed[j][0], rate=rate)
                x = np.vstack([*(sizes[i, j] * gain * R for gain in shapes[j]), 0 * R[[0, 0]]])
                found.append(_Start(turns[i, j], peak[i, j] / criterion.ms, cost[i, j], own, x))
    return found


def _shapes_at(shapes: Array, structure: Pid, rate: float, omega: Array) -> Array:
    """The responses of scalar controllers, one in each row."""
    kp, ki, kd = shapes.T[:, :, None]
    z = laplace(structure.like, omega) / rate
    lag = structure.tf * rate if structure.tf else FILTER * kd
    return np.asarray(kp + ki / z + kd * z / (lag * z + 1))


def _figures(c: Array, P: Array, PR: Array, weight: Array) -> Array:
    """The half turns of det(I + P C) round zero, the peak of S and T, and the cost."""
    usable = np.isfinite(PR).all(axis=(1, 2))
    loci = PR[usable, 0] if PR.shape[1] == 1 else np.linalg.eigvals(PR[usable])
    difference = 1 + (L := c[..., usable, None] * loci)
    S, whole = 1 / np.abs(difference), difference.prod(axis=-1)
    # At an undamped pole of the plant the phase falls by half a turn, and never rises.
    steps = np.angle(whole[..., 1:] * whole[..., :-1].conj() * np.exp(0.5j)) - 0.5
    resolved = ((np.abs(steps) < 2) | (steps < 0.3 - np.pi)).all(axis=-1)
    peak = np.maximum(S, np.abs(L) * S).max(axis=(-1, -2))
    cost = (S.max(axis=-1) * (gains(P) * np.abs(weight))[usable]).max(axis=-1)
    return np.array([np.where(resolved, steps.sum(axis=-1) / np.pi, np.nan), peak, cost])


def _starts(structure: Pid, criterion: LoadResponse) -> Iterator[list[_Start]]:
    """A few stabilising controllers that promise most; and then others, in case those fail."""
    plants, survey = criterion.plants, sorted(_survey(structure, criterion), key=lambda x: x.merit)

    def stabilises(start: _Start) -> bool:
        return plants.are_stabilised(start.structure.realization(start.x))

    most = max((start.turns for start in survey), default=0)
    classes: dict[int, list[_Start]] = {}
    for start in survey:
        classes.setdefault(round(most - start.turns), []).append(start)
    for _, members in sorted(classes.items())[:3]:
        yield list(filter(stabilises, _varied(members)))
        safest = min(members, key=lambda start: (max(start.excess, 1), start.cost))
        if stabilises(safest):
            yield [safest]
            return
    hopeful = (start for _, own in sorted(classes.items())[:2] for start in _by_crossover(own))
    moved = (_stabilised(start, plants) for start in islice(hopeful, 2 * _MOST_RESCUES))
    yield list(islice(filter(stabilises, moved), 2))


def _varied(members: list[_Start]) -> list[_Start]:
    """The best, and good ones of another kind or speed."""
    chosen = members[:1]
    for start in members:
        if start.merit > 2 * members[0].merit or len(chosen) == 3:
            break
        if all(_differ(*start[3:], *one[3:], 4) for one in chosen):
            chosen.append(start)
    return chosen


def _differ(first: Any, x: Array, second: Pid, y: Array, fraction: float) -> bool:
    """Whether two controllers are of different kinds, or so far apart at either's rate."""
    omega = np.array([first.rate, second.rate])
    one, other = first.response(x, omega)[0], second.response(y, omega)[0]
    apart = gains(one - other) > fraction * np.minimum(gains(one), gains(other))
    return first.terms != second.terms or bool(apart.any())


def _by_crossover(members: list[_Start]) -> Iterator[_Start]:
    """The safest start at each crossover, the safest first."""
    safest: dict[float, _Start] = {}
    for start in sorted(members, key=lambda start: start.excess):
        safest.setdefault(start.structure.rate, start)
    return islice(safest.values(), _MOST_RESCUES)


def _stabilised(start: _Start, plants: Plants) -> _Start:
    """Move the poles of a start's loop towards the stable region."""
    structure = start.structure
    abscissa = abscissa_of(plants, structure.realization(start.x).n)
    units = with_units(start.x)[1] * structure.free

    def objective(x: Array) -> tuple[float, Array]:
        def matrix(step: Array) -> Array:
            return system_matrix(structure.realization(x + units * step.reshape(x.shape))).ravel()

        value, slope = abscissa(system_matrix(structure.realization(x)))
        chained = slope.ravel() @ approx_fprime(np.zeros(x.size), matrix).reshape(-1, x.size)
        return value, chained.reshape(x.shape) / np.where(structure.free, units, 1)

    return start._replace(x=lowered(objective, start.x, units, -np.inf, 60, 10)[-1][1])


def _at_crossover(structure: Pid, criterion: LoadResponse, margin: float) -> Tuned:
    """The controller with a crossover at the structure's rate, and a phase margin there.

    That fixes two parameters. Of a PID's, the zeros are kept real, and the criterion decides.
    """
    plants, wc = criterion.plants, np.array([structure.rate])
    ratios = (4, 6, 10, 20, 50) if "pid" in structure.terms else (1,)
    orders = list(product(*[(0, -0.4, -0.2, 0.2, 0.4) if "f" in structure.terms else (0,)] * 2))
    grids = [
        (omega := criterion.grid(one), criterion.samples(one, omega)) for one in plants.members
    ]
    omega, samples = map(np.concatenate, zip(*grids, strict=True))
    found: list[tuple[float, float, float, Array]] = []
    for R in _directions(structure, plants, structure.rate):
        loops = np.array([-(response(one.inner, wc)[0] @ R).diagonal() for one in plants.members])
        own = []
        for ratio, order in product(ratios, orders):
            shapes = [_shape_for(structure, g, margin, ratio, order) for g in loops.T]
            columns, short = np.hstack([one[0] for one in shapes]), max(one[1] for one in shapes)
            x = np.vstack([*(R * row for row in columns[:3]), columns[3:]])
            terms = criterion.terms(samples, structure.response(x, omega)[0], omega)[0]
            cost, *limited = (np.nanmax(gains(term.value)) for term in terms)
            own.append((round(short, 1), max(*limited, 1), cost, x))
        # Other orders must not buy a little robustness with a higher cost than the PID's.
        whole = min((one for one in own if not one[3][-2:].any()), key=lambda one: one[:3])
        own = [
            one for one in own if not one[3][-2:].any() or one[0] < whole[0] or one[2] <= whole[2]
        ]
        ranked = sorted(own, key=lambda one: one[:3])[:_MOST_TESTS]
        stable = (one for one in ranked if plants.are_stabilised(structure.realization(one[3])))
        found += islice(stable, 1)
    for short, excess, _, x in sorted(found, key=lambda one: one[:3]):
        if plants.confirm(K := structure.realization(x)):
            banded = replace(
                criterion, lowest=structure.rate / _BELOW_CROSSOVER * ("f" in structure.terms)
            )
            cost = banded.worst(plants, K)[1][0]
            least = abs(margins(plants, K).get("phase_margin", margin - short))
            if least < margin - 0.1:
                warn(
                    f"with a crossover at {structure.rate:g} rad/s this {_name(structure)} "
                    f"controller has a phase margin of {least:.3g} degrees, not {margin:g}; try "
                    f"another wc, or {'a smaller tf' if 'd' in structure.terms else 'a PID'}"
                )
            return structure, Design(excess, cost, x)
    raise plants.refusal(
        f"{_name(structure)} controller with a crossover at {structure.rate:g} rad/s",
        "change wc, or leave it out",
    )


def _shape_for(
    structure: Pid, loops: Array, margin: float, ratio: float, orders: tuple[float, ...]
) -> tuple[Array, float]:
    """The x of one loop, and the degrees by which it misses the margin.

    `loops` are the plants' values at the crossover. The first sets the gain, and the one that lags
    most the phase. The integral time is `ratio` times the derivative time.
    """
    single, wc = replace(structure, pattern=np.ones((1, 1), bool)), np.array([structure.rate])

    def shape(time: float) -> Array:
        return np.array([1, np.exp(-time) / ratio, np.exp(time), *orders])[:, None] * single.free

    def value(time: float) -> complex:
        return complex(single.response(shape(time), wc)[0].item())

    wanted = (
        np.angle(-np.exp(1j * np.radians(margin)) / loops[0]) - np.angle(loops / loops[0]).min()
    )
    times = np.linspace(-7, 4.5, 24)
    spare = np.angle([value(time) for time in times]) - wanted
    time = times[first := np.argmax(spare >= 0 if spare.max() >= 0 else spare)]
    if first and spare[first] >= 0:
        time = brentq(lambda time: np.angle(value(time)) - wanted, times[first - 1], time)
    x = shape(time)
    x[:3] /= abs(value(time) * loops[0])
    return x, float(np.degrees(max(-spare.max(), 0)))
