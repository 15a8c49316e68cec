"""The lags and dead times from each input of a record to one of its outputs, by least squares.

    y = offset + sum over the inputs of  gain * path(u - resting) + the path's free motion

The gains, the offset, the resting inputs and the starting states enter linearly, and are solved for
at each step. Which of them the data call for is decided by Schwarz's criterion.

A dead time only shifts a path's responses. So their products with the output, and with all that is
fitted beside them, are cross-correlations. One FFT gives them, and the misfit, at every dead time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import least_squares

from ...numerics.identification.polish import scaled_solve
from ...numerics.linalg.matrices import Array, independent_columns
from .records import Path, Record

# A shifted response counts as explained by the other columns within this fraction of its energy.
_EXPLAINED = 1e-9
# A misfit below this fraction of the output's range is that of the search.
_EXACT = 1e-7
# Lags stay within this factor of the record's times. So many dead times of a scan are followed up.
_REACH, _FOLLOWED = 1e3, 4
# A start is not worth a search if its squared misfit is so many times the best, and more than this
# fraction of the output's variance.
_HOPELESS, _COARSE = 10, 0.05
# Fits within this factor of the least squared misfit are followed up.
_NEAR = 10
# Two fits are alike if their criteria differ by less than this.
_ALIKE = 6.0
# A misfit is smooth if neighbours are so correlated. It then counts as so many samples.
_SMOOTH, _FEWEST_INDEPENDENT = 0.5, 6
# An unknown costs at least this much, so that it must halve a misfit that is smooth.
_LEAST_COST = 9.0
# A start that explains so many times more than the input stands in for that input.
_STANDS_IN = 30
# An input may be left out only if that raises the squared misfit by less than this factor.
_WITHOUT = 1.5


def misfits_by_shift(times: Array, output: Array, shifted: list[Array], beside: Array) -> Array:
    """The least sum of squares, for each whole number of steps of an even grid as long as `times`.

    The rows of `shifted`, which are one or two, and those of `beside` each get their best factor.
    """
    count, even = len(times), np.linspace(0, times[-1], len(times))
    (output,), moved, beside = (
        np.array([np.interp(even, times, row) for row in rows])
        for rows in ([output], shifted, beside)
    )
    basis = independent_columns(beside.T).T
    rest, size = output - basis @ output @ basis, fft.next_fast_len(2 * count, real=True)
    spectra = fft.rfft(np.vstack([rest, basis]), size) * fft.rfft(moved, size).conj()[:, None]
    products = fft.irfft(spectra, size)[:, :, :count]
    energies = np.cumsum(moved[:, None] * moved, axis=2)[:, :, ::-1]
    left = energies - np.einsum("akl,bkl->abl", products[:, 1:], products[:, 1:])
    floors = _EXPLAINED * np.diag(energies[:, :, 0]) + np.finfo(float).tiny
    first, energy = products[0, 0], np.maximum(left[0, 0], 0) + floors[0]
    explained = first**2 / energy
    if len(moved) == 2:  # the second response counts with what the first leaves of it
        share = left[0, 1] / energy
        remainder = np.maximum(left[1, 1] - share * left[0, 1], 0) + floors[1]
        explained += (products[1, 0] - share * first) ** 2 / remainder
    return np.asarray(rest @ rest - explained)


class Start(NamedTuple):
    """How a record starts: the input before it is the "first", "zero" or "free"; at rest or not."""

    resting: str
    moving: bool


@dataclass(frozen=True, eq=False)
class OutputFit:
    """One output of a record. `states` are each path's output, and its slope, at the start."""

    record: Record
    paths: tuple[Path, ...]
    start: Start
    gains: Array
    resting: Array
    states: list[Array]
    offset: float
    misfit: Array
    is_sham: bool

    @cached_property
    def squares(self) -> float:
        """The mean of the squared misfit."""
        return float(np.mean(self.misfit**2))


def best_fits(record: Record, order: int) -> list[tuple[OutputFit, OutputFit | None]]:
    """For each output its fit, and any rival that does as well with another dead time."""
    searches = [_OutputSearch(record, output) for output in record.outputs]
    scored = [search.candidates(order) for search in searches]

    def total(resting: str) -> float:
        """All outputs have had the same input before the record."""
        return sum(
            min((scores[fit] for fit in scores if fit.start.resting == resting), default=np.inf)
            for scores in scored
        )

    resting = min(("first", "zero", "free"), key=total)
    shared = resting if total(resting) < np.inf else None
    return [one.chosen(scores, shared) for one, scores in zip(searches, scored, strict=True)]


class _OutputSearch:
    """The search for one output."""

    def __init__(self, record: Record, output: Array) -> None:
        self._record, self._output = record, output
        self._size = float(np.ptp(output)) or 1.0
        self._unit = float(np.sqrt(record.step * record.times[-1]))
        self._span = float(np.log(record.times[-1] / self._unit))
        self._rows = lru_cache(4 * len(record.inputs) + 4)(_responses)
        known = record.pulse or not record.moves.any(axis=1).all()
        self._restings = ["zero"] if known else ["first", "zero", "free"]
        if not (known or record.inputs[:, 0].any()):
            self._restings.remove("zero")
        self._plain = Start("zero" if known or record.simulated else "first", False)

    def candidates(self, order: int) -> dict[OutputFit, float]:
        """Fits with paths of at most an order, each with a score for its start.

        A misfit that is smooth comes from the plant, and any further unknown would lower it.
        """
        # A free start can stand in for a single step, so the starts at rest get their own search.
        starts = [Start(one, one == "free") for one in self._restings]
        starts += [Start("zero", True)] * ("free" not in self._restings)
        found = [one for start in starts for one in self._from(start, order)]
        least = min((one for one in found if not one.is_sham), key=lambda one: one.squares)
        near = [one for one in found if not self._is_hopeless(one, least)]
        fits = [fit for one in near for fit in self._variants(one) if not fit.is_sham]
        if self._smoothness(min(fits, key=self._criterion)) <= _SMOOTH:
            return {fit: self._criterion(fit) for fit in fits}
        return {
            fit: self._criterion(fit, _FEWEST_INDEPENDENT) + _LEAST_COST * _surprise(fit)
            for fit in fits
        }

    def _from(self, start: Start, order: int) -> list[OutputFit]:
        """The best fits with one way to start. Several paths are searched in turn."""
        count = len(self._record.inputs)
        fit = self._linear(self._record, (Path(0.0, (self._unit,), False),) * count, start)
        kinds = [(n - one, bool(one)) for n in range(1, order + 1) for one in (0, 1)]
        # A first round takes the other inputs' effects out of the way.
        for choice in (kinds[:1], kinds)[count == 1 :]:
            for j in range(count):
                found = [one for kind in choice for one in self._with_path(fit, j, *kind)]
                found += [fit] * (choice is kinds and count > 1)
                fit = min(found, key=self._criterion)
        return [one for one in found if count == 1 and one.squares < _NEAR * fit.squares] or [fit]

    def _with_path(
        self, fit: OutputFit, j: int, lags: int, integrating: bool
    ) -> Iterator[OutputFit]:
        """The fits from the best dead times of a scan over the shapes of one path."""
        record, times = fit.record, fit.record.times
        blocks = self._columns(record, fit.paths, fit.start)
        others = [row for i, rows in enumerate(blocks) if i != j for row in rows]
        driven = 1 + (fit.start.resting == "free")
        spread = np.linspace(-self._span, self._span, 4 + int(3 * self._span))
        axes = [spread, np.log([0.1, 0.4, 1, 2])][:lags]
        shapes = [self._path(np.array([0, *x]), integrating) for x in product(*axes)]
        least, which = np.full(len(times), np.inf), np.zeros(len(times), int)
        for i, shape in enumerate(shapes):
            own = self._rows(record, j, shape, fit.start)
            beside = np.array([np.ones(len(times)), *own[driven:], *others])
            misfits = misfits_by_shift(times, self._output, own[:driven], beside) / len(times)
            least, which = np.fmin(least, misfits), np.where(misfits < least, i, which)
        padded = np.pad(least, 1, constant_values=np.inf)
        dips = np.flatnonzero((least < padded[:-2]) & (least <= padded[2:]))
        dips = dips[np.argsort(least[dips])][:_FOLLOWED]
        for shift in dips[least[dips] <= 1.5 * least.min() + _COARSE * np.var(self._output)]:
            path = replace(shapes[which[shift]], dead_time=times[-1] * shift / (len(times) - 1))
            yield self._polished(record, (*fit.paths[:j], path, *fit.paths[j + 1 :]), fit.start)

    def _variants(self, fit: OutputFit) -> Iterator[OutputFit]:
        """The same paths with the inputs held or interpolated, and with each simpler start."""
        other = self._polished(replace(fit.record, held=not fit.record.held), fit.paths, fit.start)
        for free in (fit, other)[: 1 + (other.squares < 1.5 * fit.squares)]:
            yield free
            for start in map(Start._make, product(self._restings, (False, True))):
                trial = self._linear(free.record, free.paths, start)
                if fit.start.moving and start != fit.start and not self._is_hopeless(trial, free):
                    yield self._polished(free.record, free.paths, start)

    def _is_hopeless(self, fit: OutputFit, best: OutputFit) -> bool:
        return bool(fit.squares > _HOPELESS * best.squares + _COARSE * np.var(self._output))

    def chosen(
        self, scores: dict[OutputFit, float], resting: str | None
    ) -> tuple[OutputFit, OutputFit | None]:
        """The start by its score, and then the shapes by the whole record; and any rival."""
        allowed = (fit for fit in scores if resting in (None, fit.start.resting))
        start = min(allowed, key=scores.__getitem__).start
        best = min((fit for fit in scores if fit.start == start), key=self._criterion)
        alike = self._smoothness(best)
        count = max(len(best.misfit) * (1 - alike) / (1 + alike), _FEWEST_INDEPENDENT)
        for j in range(len(best.paths)):
            paths = *best.paths[:j], Path(0.0, (), False), *best.paths[j + 1 :]
            without = self._polished(best.record, paths, start)
            if without.squares <= _WITHOUT * best.squares + (_EXACT * self._size) ** 2:
                best = min(without, best, key=lambda fit: self._criterion(fit, count))
        rivals = (
            fit
            for fit in scores
            if (fit.start == start or alike <= _SMOOTH)
            and _kinds(fit) == _kinds(best)
            and self._criterion(fit, count) < self._criterion(best, count) + _ALIKE
        )
        return best, next((fit for fit in rivals if self._differ(fit, best)), None)

    def _smoothness(self, fit: OutputFit) -> float:
        """The correlation of neighbouring misfits, unless they are those of the search."""
        energy = len(fit.misfit) * (fit.squares + (_EXACT * self._size) ** 2)
        return float(np.clip(fit.misfit[1:] @ fit.misfit[:-1] / energy, 0, 1))

    def _differ(self, first: OutputFit, second: OutputFit) -> bool:
        """Whether two dead times are farther apart than a lag could make up for."""
        return any(
            abs(a.dead_time - b.dead_time) > 3 * self._record.step + sum(b.coefficients[:1]) / 2
            for a, b in zip(first.paths, second.paths, strict=True)
        )

    def _criterion(self, fit: OutputFit, count: float | None = None) -> float:
        count = count or len(fit.misfit)
        # An integrator must earn its place too: a short record of a slow lag looks like one.
        size = sum(len(path.coefficients) + path.integrating / 2 for path in fit.paths)
        size -= 2 * sum(len(path.poles) == 0 for path in fit.paths)
        size += (fit.start.moving + (fit.start.resting == "free")) * len(fit.paths)
        usual = "zero" if self._record.simulated and "zero" in self._restings else "first"
        size += (fit.start.resting != usual) * (1 if self._record.simulated else 0.05)
        size += (fit.record.held != self._record.held) / 2
        # Under a periodic input, half a period less dead time and the other sign may fit as well.
        size += 0.1 * (fit.gains < 0).sum()
        squares = fit.squares + (_EXACT * self._size) ** 2
        return float(count * np.log(squares) + max(2 * np.log(count), _LEAST_COST) * size)

    def _path(self, x: Array, integrating: bool) -> Path:
        """The unknowns are the dead time, and the logarithms of T and of the damping ratio."""
        T, damping = self._unit * np.exp(x[1:2]), np.exp(x[2:])
        coefficients = np.append(2 * damping * T, T**2) if len(x) == 3 else T
        return Path(float(self._unit * x[0]), tuple(coefficients.tolist()), integrating)

    def _unknowns(self, path: Path) -> Array:
        c = np.array(path.coefficients)
        shape = (
            [c[1] ** 0.5 / self._unit, c[0] / c[1] ** 0.5 / 2] if len(c) == 2 else c / self._unit
        )
        return np.append(path.dead_time / self._unit, np.log(shape))

    def _polished(self, record: Record, paths: tuple[Path, ...], start: Start) -> OutputFit:
        parts = list(map(self._unknowns, paths))
        ends, limit = np.cumsum([len(x) for x in parts]), self._span + np.log(_REACH)
        is_delay = np.isin(np.arange(ends[-1]), np.append(0, ends[:-1]))
        bounds = np.where(is_delay, [[0], [np.exp(self._span)]], [[-limit], [limit]])
        x = np.clip(np.concatenate(parts), *bounds)
        # A jump between two samples shows its time no better than the scan has found it.
        sought = np.ones(len(x), bool)
        sought[is_delay] = [len(path.poles) > record.pulse for path in paths]

        def fit(x: Array) -> OutputFit:
            pairs = zip(np.split(x, ends[:-1]), paths, strict=True)
            return self._linear(
                record, tuple(self._path(a, b.integrating) for a, b in pairs), start
            )

        def misfit(values: Array) -> Array:
            x[sought] = values
            return fit(x).misfit / self._size

        if sought.any():
            options = {"x_scale": "jac", "gtol": 1e-14, "xtol": 1e-12, "max_nfev": 60}
            x[sought] = least_squares(misfit, x[sought], bounds=bounds[:, sought], **options).x
        return fit(x * ~(is_delay & (self._unit * x <= record.step / _REACH)))

    def _columns(self, record: Record, paths: tuple[Path, ...], start: Start) -> list[list[Array]]:
        return [self._rows(record, j, path, start) for j, path in enumerate(paths)]

    def _linear(self, record: Record, paths: tuple[Path, ...], start: Start) -> OutputFit:
        """The best gains, offset, resting inputs and states for given paths."""
        first, blocks = record.inputs[:, 0], self._columns(record, paths, start)
        columns = np.array(
            [np.ones(len(record.times)), *(row for rows in blocks for row in rows)]
        ).T
        factors = scaled_solve(columns, self._output[:, None])[:, 0]
        offset, *own = np.split(factors, np.cumsum([1, *map(len, blocks[:-1])]))
        gains, known = np.array([x[0] for x in own]), 1 + (start.resting == "free")
        resting = first * (start.resting != "zero")
        if start.resting == "free":
            resting = first - np.array([x[1] / (x[0] or 1) for x in own])
        states = [
            np.pad(x[known:], (len(path.poles) + path.integrating - len(x[known:]), 0))
            for x, path in zip(own, paths, strict=True)
        ]
        misfit = self._output - columns @ factors
        floor = np.std(misfit) + _EXACT * self._size
        sham = start != self._plain and any(
            _is_sham(record, j, x[0] * self._rows(record, j, path, self._plain)[0], x @ rows, floor)
            for j, (x, rows, path) in enumerate(zip(own, blocks, paths, strict=True))
        )
        return OutputFit(record, paths, start, gains, resting, states, offset.item(), misfit, sham)


def _responses(record: Record, j: int, path: Path, start: Start) -> list[Array]:
    """That to an input; if the start has them, that to the earlier input and the free motions."""
    if len(path.poles) == 0:
        return [0 * record.times] * (1 + (start.resting == "free"))
    rows = [path.to_moves(record, j)]
    if start.resting == "zero":
        rows[0] = rows[0] + record.inputs[j, 0] * path.to_step(record.times)
    elif start.resting == "free":
        rows.append(path.to_step(record.times))
    # The first free motion of an integrator is the offset.
    return [*rows, *path.free(record.times)[int(path.integrating) :]] if start.moving else rows


def _is_sham(record: Record, j: int, driven: Array, whole: Array, noise: float) -> bool:
    """Whether a start takes the place of the input, so that the gain and the dead time are false.

    The step of an earlier input looks like any other. If the record has only one, the start is
    believed only where it shows before that.
    """
    own, before = np.std(whole - driven), (whole - driven)[: record.first_moves[j]]
    if own < noise / 10:
        return False
    if np.std(driven) < 3 * noise and own > _STANDS_IN * np.std(driven):
        return True
    return record.swings[j] < 2 and not (len(before) and np.ptp(before) > 4 * noise)


def _surprise(fit: OutputFit) -> int:
    """One for a start not at rest; two if it shows so late that the first move could cause it."""
    record = fit.record
    if record.simulated or np.array_equal(fit.resting, record.inputs[:, 0]):
        return int(fit.start.moving)
    first_moves = record.times[record.first_moves]
    return 1 + int((np.array([path.dead_time for path in fit.paths]) > first_moves / 2).all())


def _kinds(fit: OutputFit) -> list[tuple[int, bool]]:
    return [(len(path.coefficients), path.integrating) for path in fit.paths]
