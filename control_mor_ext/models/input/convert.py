"""Realizations of python-control's own systems, of polynomial ratios and of gains.

The rounding that `control.ss` and `control.tf` leave in place of zeros is repaired here, once.
"""

from collections.abc import Callable, Iterator
from itertools import takewhile
from typing import Any

import control as ct
import numpy as np

from ...errors import UnsupportedError
from ...numerics.functions.approximants import aligned, companion
from ...numerics.linalg.denoising import ROUNDING, SLOWEST_MEANT, without_noise
from ...numerics.linalg.matrices import EPS, Array, count_nonzero, dense
from ...realization.base.derivatives import polynomial, with_derivatives
from ...realization.base.form import Realization
from ...realization.base.window import with_stand_ins
from ...realization.base.wiring import side_by_side
from ...realization.hidden.minimal import without_copies
from ...realization.rational.factors import as_sections
from . import checks

# The rows of a matrix must agree on their poles, so there a coefficient is rounding up to this
# fraction, at the scale of its own polynomial.
_IN_A_MATRIX = 1e-12
# The roots that rounding makes do not add up to zero this exactly, as those of an undamped pair do.
_TYPED = 1e-6 * EPS


def repaired(system: Realization) -> Realization:
    """A dense system with exact zeros in its chains of integrators. Others are left as they are."""
    masses = np.ones(system.n) if system.E is None else system.E.diagonal()
    if system.sparse or not masses.all() or count_nonzero(system.mass, 1).max(initial=0) > 1:
        return system
    A, B = system.A / masses[:, None], np.hstack([system.B, system.F]) / masses[:, None]
    clean = without_noise(A, B, np.vstack([system.C, system.G]))
    return (
        system if clean is A else system.replace(A=system.A * (clean != 0), windows=system.windows)
    )


def with_exact_integrators_in(denominators: list[list[Array]]) -> list[list[Array]]:
    """The denominators of a continuous transfer matrix, with zeros for such coefficients."""
    fastest = max(_fastest(entry) for row in denominators for entry in row)
    wide = _IN_A_MATRIX * (len(denominators) > 1)

    def cleaned(entry: Array) -> Array:
        rising = entry[::-1]
        count = max(_count(rising, fastest, ROUNDING), _count(rising, _fastest(entry), wide))
        return entry * (np.arange(len(entry)) < len(entry) - count)

    return [list(map(cleaned, row)) for row in denominators]


def _fastest(coefficients: Array) -> float:
    """About the largest modulus of a root."""
    ratios = np.abs(coefficients[1:] / coefficients[0])
    return float((ratios ** (1 / np.arange(1, len(coefficients)))).max(initial=0))


def _count(rising: Array, rate: float, fraction: float) -> int:
    """The number of roots that a change of this fraction, at a rate, has moved away from zero."""
    slowest = min(fraction * rate, SLOWEST_MEANT)
    with np.errstate(all="ignore"):
        # The sum of those roots is rounding, which rules out nearly every count at once.
        counts = 1 + np.flatnonzero(np.abs(rising[:-1] / rising[1:]) <= slowest)
        for m in counts[::-1]:
            c = np.append(rising, 0) / rising[m]
            trace = c[m - 1] - c[m - 2] * c[m + 1]
            undamped = m > 1 and c[m - 2] > 0 and abs(trace) <= _TYPED * rate
            if (np.abs(c[:m]) <= fraction * rate ** np.arange(m, 0, -1.0)).all() and not undamped:
                return int(m)
    return 0


def is_model(sys: Any) -> bool:
    """Whether `realize` takes `sys`: it is linear, has inputs and outputs, and is not mere data."""
    return isinstance(sys, ct.StateSpace | ct.TransferFunction) and 0 not in sys.shape


def realize(sys: Any, shortest: bool = False) -> Realization:
    """The realization of a structured model, a `StateSpace` or a `TransferFunction`.

    A transfer matrix has no copies of the poles that are not stable; if `shortest`, of any pole.
    A distributed delay has given way to its stand-in, so that no algorithm meets a cancelled root.
    """
    return with_stand_ins(exact_form(sys, shortest))


def exact_form(sys: Any, shortest: bool = False) -> Realization:
    """`realize` with distributed delays as they are: for the models that users get back."""
    if isinstance(system := getattr(sys, "_realization", None), Realization):
        return system
    if isinstance(sys, ct.StateSpace):
        matrices = checks.system_matrices(sys.A, sys.B, sys.C, sys.D)
        return repaired(Realization.of(*matrices, dt=sys.dt))
    if isinstance(sys, ct.TransferFunction):
        system = ratio_matrix(sys.num_list, sys.den_list, dt=sys.dt)
        return system if sys.issiso() else without_copies(system, stable_too=shortest)
    remedy = "; mor.fit makes a model of samples" * isinstance(sys, ct.FrequencyResponseData)
    remedy += "; mor.process_reduce fits a record" * isinstance(sys, ct.TimeResponseData)
    raise TypeError(
        "sys must be a StateSpace, a TransferFunction or a model of control_mor_ext, "
        f"not {type(sys).__name__}{remedy}"
    )


def in_own_states(sys: Any, purpose: str) -> Realization:
    """`realize` for a result that refers to the states of `sys`, which a stand-in does not keep."""
    if (system := realize(sys)).held and system.n != exact_form(sys).n:
        raise UnsupportedError(
            f"{purpose} refers to a model's states, but those of a distributed delay have a root "
            "that only cancels; reduce the model with mor.balred, or pass sys.to_ss()"
        )
    return system


def most_states(sys: ct.TransferFunction) -> int:
    """The states of a transfer matrix in which no two entries share any."""
    entries = zip(sys.num_array.flat, sys.den_array.flat, strict=True)
    return sum(max(len(top) * (len(top) > len(bottom)), len(bottom) - 1) for top, bottom in entries)


def operand(value: Any) -> Realization:
    """The realization of a system, a scalar or an array."""
    return with_stand_ins(exact_operand(value))


def exact_operand(value: Any) -> Realization:
    """The same with distributed delays as they are."""
    if isinstance(value, ct.InputOutputSystem):
        return exact_form(value)
    return Realization.gain(dense(checks.matrix("the gain", value)))


def ratio_matrix(
    numerators: Any,
    denominators: Any,
    check: Callable[[int], None] = lambda states: None,
    dt: float | None = None,
) -> Realization:
    """A matrix of polynomial ratios, given as lists of rows.

    python-control's own conversion drops states that it takes for non-minimal, which it does to
    true ones when the coefficients span many decades. This one only shares equal denominators.
    `check` is told the number of states before any matrix is made.
    """
    num = [[_polynomial("num", entry) for entry in row] for row in numerators]
    den = [[_polynomial("den", entry) for entry in row] for row in denominators]
    if not all(entry.any() for row in den for entry in row):
        raise ValueError("den must not be zero")
    if len(num) > 1:
        num, den = map(list, zip(*map(_without_padding, num, den), strict=True))
    if not dt:
        den = with_exact_integrators_in(den)
    turned = list(zip(*num, strict=True)), list(zip(*den, strict=True))
    by_input, by_output = (
        _state_count(num, den),
        _state_count(*turned) if len(num[0]) > 1 else np.inf,
    )
    check(int(min(by_input, by_output)))
    if by_input <= by_output:
        return _by_input(num, den, bool(dt)).replace(dt=dt)
    return _by_input(*turned, bool(dt)).dual().replace(dt=dt)


def _polynomial(name: str, coefficients: Any) -> Array:
    values = np.atleast_1d(np.squeeze(checks.real_array(name, coefficients)))
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a list of coefficients, highest power first")
    return values[(values != 0).argmax() :] if values.any() else np.zeros(1)


def _without_padding(num: list[Array], den: list[Array]) -> tuple[list[Array], list[Array]]:
    """`control.tf` brings the rows of a matrix to one degree by a power of s above and below."""
    used = [j for j, top in enumerate(num) if top.any()]
    sides = [side[j] for j in used for side in (num, den)]
    count = min((len(one) - len(np.trim_zeros(one, "b")) for one in sides), default=0)
    tops, bottoms = (
        [one[: len(one) - count * (j in used)] for j, one in enumerate(side)] for side in (num, den)
    )
    return tops, bottoms


def _sharing(num: Any, den: Any) -> Iterator[tuple[int, list[int]]]:
    """Each input, with each set of outputs that has one denominator."""
    for j in range(len(num[0])):
        groups: dict[bytes, list[int]] = {}
        for i in (i for i in range(len(num)) if num[i][j].any()):
            groups.setdefault((den[i][j] / den[i][j][0]).tobytes(), []).append(i)
        yield from ((j, rows) for rows in groups.values())


def _state_count(num: Any, den: Any) -> int:
    """An improper column has a state for each power of its numerator."""
    return sum(
        max(
            len(den[rows[0]][j]) - 1,
            *(len(num[i][j]) * (len(num[i][j]) > len(den[i][j])) for i in rows),
        )
        for j, rows in _sharing(num, den)
    )


def _by_input(num: Any, den: Any, discrete: bool) -> Realization:
    p, m = len(num), len(num[0])
    if p == m == 1 and num[0][0].any():
        return _column(num[0], den[0][0], discrete)
    parts = [Realization.gain(np.zeros((p, m)))]
    inputs, outputs = list(range(m)), list(range(p))
    for j, rows in _sharing(num, den):
        lead = den[rows[0]][j]
        parts.append(_column([num[i][j] * (lead[0] / den[i][j][0]) for i in rows], lead, discrete))
        inputs, outputs = [*inputs, j], outputs + rows
    return side_by_side(parts).with_inputs(np.eye(m)[inputs]).with_outputs(np.eye(p)[:, outputs])


def _column(numerators: list[Array], denominator: Array, discrete: bool) -> Realization:
    chains = list(takewhile(bool, (as_sections(top, denominator, discrete) for top in numerators)))
    if len(chains) == len(numerators):  # crowded poles: each output has its own sections
        return side_by_side(list(filter(None, chains))).with_inputs(np.ones((len(chains), 1)))
    n = len(denominator) - 1
    extra_degree = max(max(map(len, numerators)) - 1 - n, 0)
    rows = aligned(numerators, n + extra_degree + 1)
    terms = []
    for i in range(extra_degree):  # long division, down to a proper remainder
        terms.append(rows[:, i : i + 1] / denominator[0])
        rows[:, i : i + n + 1] -= terms[-1] * denominator
    proper = Realization.of(*companion(list(rows[:, extra_degree:]), denominator), dt=None)
    return with_derivatives(proper, polynomial(terms[::-1]))
