"""The plants that one controller must serve, and the checks of a loop on each as it was given.

Every plant has the inputs (w, u) and the outputs (z, y), and the loop is u = K y.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice, product
from typing import Any, TypeVar

import numpy as np

from .. import limits
from ..analysis.delay_range import DelayRange, checked_range
from ..analysis.frequency.frequency_scan import Scan, sweepable
from ..analysis.range_stability import stable_over
from ..errors import ReductionError, TooLargeError, UnsupportedError, warn
from ..models.delay import warn_of_combined_delays
from ..models.input.checks import Systems
from ..models.input.convert import exact_form, realize
from ..numerics.functions.approximants import pade_orders
from ..numerics.linalg.matrices import Array, unit_columns
from ..numerics.linalg.spectrum import distance_past_boundary
from ..realization.base.dead_time import dead_time
from ..realization.base.form import Band, Realization
from ..realization.base.lifting import unlifted
from ..realization.base.window import with_stand_ins
from ..realization.base.wiring import feed_back, side_by_side
from ..realization.frequency.evaluation import evaluate
from ..realization.frequency.sweeps import natural_band
from ..realization.large.nearest_poles import any_stability
from ..realization.poles.stability import surely_stable
from ..realization.rational.approximation import pade_approximant, proper_form, rational
from ..realization.standard.scaling import in_even_units
from ..realization.standard.simplify import simplified

# A search for stability sees the delays up to this phase of the longest, in radians.
PADE_PHASE = 6.0
# With a delay on most states, the approximants must share so many states for each radian.
_STATES_A_RADIAN = 25
# A mode is out of reach if a change of the plant by this fraction would cut it off.
_FIXED = 1e-10
_MOST_ROUNDS, _MOST_PATHS, _FARTHEST = 4, 9, 1e7

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Plant:
    """A plant as `given`, and the `model` that is tuned on: dense, and for a large one a surrogate.

    `shape` is that of the controller.
    """

    given: Realization
    model: Realization
    shape: tuple[int, int]

    @classmethod
    def of(cls, system: Realization, shape: tuple[int, int], purpose: str) -> "Plant":
        """Prepare a plant. All its modes stay, since a hidden one counts for stability."""
        split = dead_time(system := with_stand_ins(system).with_one_order().replace(rate=0.0))
        core = unlifted(sweepable(split.core))
        if core.E is not None and simplified(core, purpose)[1]:
            raise ValueError(
                f"{purpose} needs a proper plant, but this one differentiates its input; put a "
                "low-pass filter in series"
            )
        core = proper_form(core, purpose)
        return cls(system, split.around(core), shape)

    def ports(self, system: Realization) -> Realization:
        """The part from u to y of one of its forms."""
        (p, m), (nu, ny) = system.D.shape, self.shape
        return system.with_inputs(np.eye(m)[:, m - nu :]).with_outputs(np.eye(p)[p - ny :])

    @cached_property
    def inner(self) -> Realization:
        """The model from u to y."""
        return self.ports(self.model)

    def loop(self, K: Realization, given: bool = False) -> Realization:
        """The closed loop, from a disturbance of u to y."""
        return feed_back(self.ports(self.given) if given else self.inner, K, 1)

    def is_stabilised(self, K: Realization) -> bool:
        """Whether the loop round the model is well posed, and its root count finds it stable."""
        try:
            return surely_stable(self.loop(K))
        except ValueError:
            return False

    def confirms(self, K: Realization) -> bool:
        """The same for the plant as given."""
        try:
            return any_stability(self.loop(K, given=True))
        except TooLargeError:
            warn(
                "the loop is too large for a test of all its modes, so its stability was tested "
                "on a surrogate that matches the plant's response to nine digits"
            )
            return self.is_stabilised(K)
        except (ValueError, UnsupportedError):
            return False

    @cached_property
    def plain(self) -> Realization:
        """The usual approximant."""
        return self.approximant(PADE_PHASE)

    def approximant(self, phase: float) -> Realization:
        """A plain system like the model, whose eigenvalues guide a search."""
        system = self.model
        if system.k and not system.discrete:
            reach = phase / max(system.delays.max(), np.finfo(float).tiny)
            most = max(_STATES_A_RADIAN * phase // system.k, 2)
            system = pade_approximant(system, pade_orders(system.delays, reach).clip(max=most))
        return in_even_units(rational(system, None, None))

    @cached_property
    def break_points(self) -> Array:
        """The poles and zeros that shape its response, as points of the s-plane."""
        (nu, ny), poles = self.shape, Scan(self.model).pole_break_points
        paths = list(product(np.eye(ny)[:, None], np.eye(nu)[:, :, None]))[:_MOST_PATHS]
        scans = [Scan(self.inner.with_outputs(row).with_inputs(column)) for row, column in paths]
        scans = scans if len(scans) == 1 or self.model.n <= limits.TINY else []
        points = np.unique(np.concatenate([poles, *(scan.break_points for scan in scans)]))
        # Zeros that lie far beyond all poles are those at zero or infinity, moved by rounding.
        low, high = natural_band(self.model, 0, poles)
        return points[(np.abs(points) > low / _FARTHEST) & (np.abs(points) < high * _FARTHEST)]


@dataclass(frozen=True)
class _Family:
    """A plant over the ranges of its delays. Its `system` has the distributed delays that vary."""

    system: Realization
    plant: Plant
    ranges: DelayRange
    known: dict[tuple[float, ...], Plant]

    @property
    def samples(self) -> int:
        """The number of values of each delay that a search begins with."""
        return (1, 9, 4, 3)[int(self.ranges.varies.sum())]

    def at(self, values: Array) -> Plant:
        """The plant at some delays. A surrogate holds for any dead time, but for no other delay."""
        if (key := tuple(values)) not in self.known and self.system.windows:
            self.known[key] = Plant.of(
                self.ranges.at(self.system, values), self.plant.shape, "tuning"
            )
        elif key not in self.known:
            given, model = (
                self.ranges.at(one, values) for one in (self.plant.given, self.plant.model)
            )
            anew = not values.all() or (not given.affordable and dead_time(given).core.k)
            shape = self.plant.shape
            self.known[key] = (
                Plant.of(given, shape, "tuning") if anew else Plant(given, model, shape)
            )
        return self.known[key]

    def loop(self, K: Realization) -> Realization:
        """The closed loop, in a form whose delays can vary."""
        exact = self.system.windows
        return feed_back(self.plant.ports(self.system), K, 1) if exact else self.plant.loop(K)

    def worst(self, figures: Callable[[Plant], Array]) -> list[Plant]:
        """For each figure, the plant at which it is largest: on a grid, and then in finer steps."""
        ranges = self.ranges
        grid, found = list(ranges.grid(self.samples)), []
        spacing = np.diag(ranges.high - ranges.low)[ranges.varies] / max(self.samples - 1, 1)
        for i in range(len(figures(self.at(grid[0])))):
            tried = grid
            for halvings in range(1, _MOST_ROUNDS + 2):
                best = tried[np.argmax([figures(self.at(values))[i] for values in tried])]
                near = best + np.vstack([spacing, -spacing]) / 2**halvings
                near = near.clip(ranges.low, ranges.high)
                tried = [best, *(near.round() if ranges.discrete else near)]
            found.append(self.at(best))
        return list(dict.fromkeys(found))


class Plants:
    """One plant or a list of them, each also at the ends of the ranges of its delays."""

    def __init__(
        self,
        systems: Sequence[Realization],
        shape: tuple[int, int],
        tau_range: Any,
        purpose: str,
    ) -> None:
        self.shape = shape
        self.members, self._families = list[Plant](), list[_Family]()
        if any(system.rate and system.k for system in systems):
            warn(
                f"{purpose} takes the delays as constant, but the plant's may vary (it has a "
                "rate), which can make the loop unstable; check the loop with balred's bound"
            )
        for system in systems:
            if (ranges := checked_range(tau_range, system)) is None:
                self.members.append(Plant.of(system, shape, purpose))
                continue
            inside = ranges.inside()
            moved = ranges.at(ranges.form(system), inside.tau)
            family = _Family(moved, Plant.of(moved, shape, purpose), inside, {})
            self._families.append(family)
            self.members += map(family.at, inside.grid(2))
        self.dt = side_by_side([one.only_states(np.zeros(0, int)) for one in systems]).dt
        self.like = self.members[0].model.replace(dt=self.dt)

    @cached_property
    def rates(self) -> Band:
        """The slowest and the fastest of the plants' own rates, in rad/s."""
        bands = [natural_band(one.model, 0, one.break_points) for one in self.members]
        return min(band[0] for band in bands), max(band[1] for band in bands)

    def are_stabilised(self, K: Realization) -> bool:
        """Whether the loop is stable round every model."""
        return all(plant.is_stabilised(K) for plant in self.members)

    def confirm(self, K: Realization) -> bool:
        """Whether it is so round every plant as given, and at every delay of the ranges."""
        if not all(plant.confirms(K) for plant in self.members):
            return False
        for family in self._families:
            if not stable_over(family.loop(K), family.ranges):
                between = map(family.at, family.ranges.grid(4 * family.samples))
                self.members += islice((one for one in between if not one.is_stabilised(K)), 1)
                return False
        return True

    def worst(self, figures: Callable[[Plant], Array]) -> Array:
        """The largest of each figure of a loop. The delays at which they lie become members."""
        figures = cache(figures)
        for family in self._families:
            self.members += [one for one in family.worst(figures) if one not in self.members]
        return np.asarray(np.max(list(map(figures, self.members)), axis=0))

    def settled(self, design: Callable[[], T]) -> T:
        """The result of a design, which is begun again if it fails at a newly found delay."""
        for _ in range(_MOST_ROUNDS):
            known = len(self.members)
            try:
                return design()
            except ReductionError:
                if len(self.members) == known:
                    raise
        return design()

    def units(self, rate: float) -> tuple[Array, Array]:
        """Sizes of u and of y in which each has a gain of about one, near a frequency."""
        s = 1.2345 * rate * np.exp(1.1j)  # off the axis, and on no pole that anyone would type
        point = np.array([np.exp(s * self.like.period) if self.like.discrete else s])
        # Dead time only turns the phase on the axis, but here it would shrink the gain.
        cores = (dead_time(plant.inner).core for plant in self.members)
        sizes = np.nan_to_num(np.max([np.abs(evaluate(core, point)[0]) for core in cores], axis=0))
        u, y = np.ones(self.shape[0]), np.ones(self.shape[1])
        for _ in range(5):
            y = np.where((rows := np.linalg.norm(sizes * u, axis=1)) > 0, rows, y)
            u = 1 / np.where((columns := np.linalg.norm(sizes.T / y, axis=1)) > 0, columns, 1 / u)
        return u, y

    def refusal(self, what: str, remedy: str) -> ReductionError:
        """The error for a search that found nothing, with the cause if a mode is out of reach."""
        for plant in self.members:
            with suppress(np.linalg.LinAlgError, UnsupportedError):
                if cause := _fixed_mode(plant.ports(plant.plain)):
                    return ReductionError(f"no controller can stabilise the plant: {cause}")
        whom = "plant" if len(self.members) == 1 else "plants together"
        return ReductionError(f"no {what} was found that stabilises the {whom}; {remedy}")


def _fixed_mode(system: Realization) -> str:
    """Words for a mode that is not stable and fails Hautus' test; empty if there is none."""
    values, size = np.linalg.eigvals(system.A), np.linalg.norm(system.A) or 1.0
    for value in values[distance_past_boundary(values, system.discrete) > -_FIXED * size]:
        for A, B, cause, remedy in (
            (system.A, system.B, "its inputs cannot reach", "an actuator"),
            (system.A.T, system.C.T, "its measurements do not show", "a sensor"),
        ):
            pencil = np.hstack([(A - value * np.eye(len(A))) / size, unit_columns(B)])
            if np.linalg.svd(pencil, compute_uv=False)[-1] < _FIXED:
                return (
                    f"{cause} the mode at {np.real_if_close(value):.4g}, which is not stable; add "
                    f"{remedy}, or if the mode is in a weight, move it into the stable region"
                )
    return ""


def as_list(plants: Systems) -> list[Any]:
    """One plant, or several."""
    return list(plants) if isinstance(plants, list | tuple) else [plants]


def realized(name: str, plants: Systems, tau_range: Any, exact: bool = False) -> list[Realization]:
    """The realizations of one plant or of a list, which must be of one size."""
    if not (listed := as_list(plants)):
        raise ValueError(f"{name} is an empty list; give at least one model")
    try:
        systems = [exact_form(one) if exact else realize(one) for one in listed]
    except TypeError as error:
        raise TypeError(str(error).replace("sys", name, 1)) from None
    if len(shapes := {system.D.shape for system in systems}) > 1:
        raise ValueError(
            f"the models in {name} must have one size, but their (outputs, inputs) are "
            f"{' and '.join(map(str, sorted(shapes)))}"
        )
    for one in listed if tau_range is not None else ():
        warn_of_combined_delays(one)
    return systems
