"""What the model classes share: being a `StateSpace` that is right or refuses."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, ClassVar, NoReturn, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..errors import StructureError, warn
from ..numerics.linalg.matrices import Array, Matrix
from ..pickling import Picklable
from ..realization.base.form import Realization
from ..realization.base.window import true_roots, with_stand_ins
from ..realization.base.wiring import side_by_side, star_product
from ..realization.hidden.cancellation import limit_values
from ..realization.hidden.minimal import TOLERANCE, minimal, with_windows_found
from ..realization.large.nearest_poles import any_poles
from ..realization.poles.loop_gain import chain_line
from ..realization.poles.search import modes, poles_in
from ..realization.poles.stability import known_stability, surely_stable
from ..realization.poles.zeros import zeros
from ..realization.rational.approximation import rational
from ..realization.rational.ratio_of_sums import Term, collected
from ..realization.transform import arithmetic
from ..realization.transform.arithmetic import entries
from ..realization.transform.discretisation import HOLDS, SUBSTITUTIONS, Method, sampled
from ..realization.transform.quotient import over
from .input import checks
from .input.checks import BandLike, Labels, Operand, System
from .input.convert import exact_form, exact_operand, repaired
from .support import display
from .support.plain import picklable
from .support.refusal import refusal, remedy_for_setting
from .symbolic.formula import Formula

_OPERANDS = (ct.StateSpace, ct.TransferFunction, numbers.Number, np.ndarray, list)


def read_only(M: Matrix) -> Matrix:
    """A matrix through which the model, and what is cached about it, cannot be changed."""
    if not isinstance(M, np.ndarray):
        return M.copy()
    view = M.view()
    view.flags.writeable = False
    return view


def _operator(
    combine: Callable[[Realization, Realization], Realization],
    on_paper: Callable[[Formula, Formula], Formula],
    reflected: bool = False,
) -> Callable[[StructuredStateSpace, Operand], ct.StateSpace]:
    def method(self: StructuredStateSpace, other: Operand) -> ct.StateSpace:
        if not isinstance(other, _OPERANDS):
            return NotImplemented
        return combined(combine, on_paper, (other, self) if reflected else (self, other))

    return method


def _minus(left: Realization, right: Realization) -> Realization:
    return arithmetic.plus(left, arithmetic.negated(right))


class StructuredStateSpace(Picklable, ct.StateSpace):
    """A `StateSpace` with more structure than (A, B, C, D) can say.

    python-control reads `A` from any `StateSpace` and would drop that structure without a word,
    so the matrix is `A0` here and reading `A` raises `StructureError`.
    """

    _classes: ClassVar[dict[str, type[StructuredStateSpace]]] = {}
    _kind: ClassVar[str]
    _equation: ClassVar[str]
    _formula: Formula | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._classes.setdefault(cls._kind, cls)

    def __init__(self, system: Realization, **names: Any) -> None:
        if not isinstance(system, Realization):
            raise TypeError(
                f"{type(self).__name__} is not built directly; use delay_ss, with_delay, "
                "fractional_ss, fractional_tf, descriptor_ss, mor.s or h2_reduce"
            )
        system = system.replace(held=()) if system.held else system  # its delays are plain ones now
        self._realization = repaired(system.untraced())
        sizes = {"inputs": system.D.shape[1], "outputs": len(system.D), "states": self._visible().n}
        given = {key: value for key, value in names.items() if value is not None}
        # StateSpace.__init__ would read A and make the matrices dense.
        ct.NonlinearIOSystem.__init__(self, self._rhs, self._out, dt=system.dt, **(sizes | given))
        for key, size in sizes.items():
            if (count := getattr(self, f"n{key}")) != size:
                raise ValueError(f"{key} has {count} labels, but the model has {size} {key}")

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name not in ("updfcn", "outfcn")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = {"updfcn": self._rhs, "outfcn": self._out}
        super().__setstate__(state | own | {"_realization": repaired(state["_realization"])})

    def __setattr__(self, name: str, value: Any) -> None:
        if remedy := remedy_for_setting(name):
            raise StructureError(f"{name} cannot be set on a {type(self).__name__}; {remedy}")
        super().__setattr__(name, value)

    def _visible(self) -> Realization:
        """The realization whose states and matrices the user sees."""
        return self._realization

    def _refuse(self, what: str) -> NoReturn:
        raise StructureError(refusal(what, type(self).__name__))

    @property
    def A(self) -> NoReturn:
        """Refused: it alone does not describe the dynamics. See `A0`."""
        self._refuse("Reading .A")

    @property
    def A0(self) -> Matrix:
        """The matrix of the undelayed state."""
        return read_only(self._visible().A)

    @property
    def B(self) -> Array:
        """The matrix of the undelayed input."""
        return read_only(self._visible().B)

    @property
    def C(self) -> Array:
        """The matrix from the undelayed state to the output."""
        return read_only(self._visible().C)

    @property
    def D(self) -> Array:
        """The undelayed feedthrough."""
        # python-control takes a system without states for the gain D, and never looks at A.
        if self._realization.n == 0 and self._realization.k:
            self._refuse("Reading .D of a pure delay")
        return read_only(self._realization.D)

    @property
    def E(self) -> Matrix:
        """The matrix in front of the derivative; the identity if none was given."""
        return read_only(self._visible().mass)

    @property
    def dt(self) -> float | None:
        """The timebase, as in python-control."""
        return self._realization.dt

    @dt.setter
    def dt(self, value: float | None) -> None:
        if bool(value) != self._realization.discrete:
            raise StructureError("dt cannot switch between continuous and discrete; use sample()")
        self._realization = self._realization.replace(dt=checks.timebase(value))

    def _rhs(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._refuse("Simulating or linearising with python-control")

    _out = dynamics = output = _rhs

    def lft(self, *args: Any, **kwargs: Any) -> ct.StateSpace:
        """The linear fractional transformation; see `control_mor_ext.lft`."""
        return star(self, *args, **kwargs)

    def minreal(self, tol: float = 0.0) -> ct.StateSpace:
        """The model without hidden states and delays; see `control_mor_ext.minreal`."""
        return minimal_model(self, tol)

    def horner(self, x: ArrayLike, warn_infinite: bool = True) -> Array:
        """The exact transfer function at the points x, as an array (outputs, inputs, points)."""
        points = np.atleast_1d(x).astype(complex)
        if points.ndim > 1:
            raise ValueError("input list must be 1D")
        values = limit_values(system := self._realization, points)
        if system.windows and not system.affordable:  # too large for limits at cancelled roots
            right = points.real >= 0
            values[right] = limit_values(with_stand_ins(system), points[right])
        if warn_infinite and not np.isfinite(values).all():
            warn("singular matrix in frequency response", RuntimeWarning)
        return values.transpose(1, 2, 0)

    def poles(self, right_of: float | None = None, *, region: ArrayLike | None = None) -> Array:
        """The poles.

        For continuous delays these are the rightmost characteristic roots, all those in the right
        half-plane among them. For a fractional model they are those on the principal sheet. A
        sparse model too large for dense methods gives about ten, the nearest to the boundary.

        Parameters
        ----------
        right_of : float, optional
            List every root whose real part exceeds this, and no other.
        region : (left, right, bottom, top), optional
            Instead, list every root in this rectangle, edges included. It may hold up to 2,000.

        Returns
        -------
        ndarray
            Each root as often as it occurs.

        Raises
        ------
        StructureError
            If the roots asked for are too many to list, or have no end.

        Warns
        -----
        UserWarning
            If rounding blurs some roots, or a neutral model has no end of unstable ones.

        Examples
        --------
        >>> mor.delay_ss(0, -1, 1, 1, 0, tau=1).poles(right_of=-1).round(4)
        array([-0.3181-1.3372j, -0.3181+1.3372j])
        """
        line = None if right_of is None else checks.number("right_of", right_of)
        if (box := checks.region(region)) and line is not None:
            raise ValueError("give right_of or region, not both")
        roots = poles_in(self._realization, box) if box else any_poles(self._realization, line)
        roots = roots[true_roots(self._realization, roots.values, box or line)]
        if roots.spread.any():
            warn(
                f"rounding leaves {np.count_nonzero(roots.spread)} of these roots open by up to "
                f"{roots.spread.max():.2g}: they are a cluster of nearly equal ones",
                UserWarning,
            )
        limit = chain_line(self._realization) if line is None and box is None else None
        if limit is not None and limit >= 0:
            warn(
                f"the model is neutral, and has no end of roots near the line Re s = {limit:.6g}; "
                "only those near the origin are listed, unless you give a region",
                UserWarning,
            )
        return roots.values

    def zeros(self, *, region: ArrayLike | None = None) -> Array:
        """The invariant zeros; for continuous delays inside the model, those near the origin.

        Parameters
        ----------
        region : (left, right, bottom, top), optional
            List every zero in this rectangle, and no other.

        Examples
        --------
        >>> (1 + mor.exp(-mor.s)).zeros(region=(-1, 1, 0, 10)).imag.round(4)
        array([3.1416, 9.4248])
        """
        found = zeros(self._realization, box := checks.region(region))
        return found[true_roots(self._realization, found, box)]

    def to_ss(self, order: int | None = None, *, band: BandLike = None) -> ct.StateSpace:
        """Convert to a plain `StateSpace`.

        The result is exact for discrete delays and for proper descriptor models. Continuous
        delays become Pade approximants, and fractional orders become Oustaloup's filters.

        Parameters
        ----------
        order : int, optional
            The states of each approximant. By default enough for `band`; 8 for a delay without.
        band : (float, float), optional
            The frequencies in rad/s over which the approximation should be good.

        Examples
        --------
        >>> mor.with_delay(ct.tf(1, [1, 1]), 0.5).to_ss(3).nstates
        4
        """
        order = None if order is None else checks.count("order", order)
        plain = rational(with_stand_ins(self._realization), order, checks.band(band))
        _warn_of_lost_stability(with_stand_ins(self._realization), plain)
        exact = plain.n == self.nstates and not (
            self._realization.k or self._realization.fractional
        )
        return wrap(plain, **signal_labels(self), states=self.state_labels if exact else None)

    def sample(
        self,
        Ts: float,
        method: str = "zoh",
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
        name: str | None = None,
        copy_names: bool = True,
        *,
        thiran: int | None = None,
        **kwargs: Labels,
    ) -> ct.StateSpace:
        """Convert to discrete time, with the arguments of `control.StateSpace.sample`.

        Holds are exact for all delays that lie on no loop, and substitutions such as 'tustin' for
        delays of whole samples. Other delays are approximated. Fractional orders become a small
        filter.

        Parameters
        ----------
        thiran : int, optional
            The highest order of the all-pass filter for a part of a sample; 0 rounds the delay. By
            default it is 3, with a warning.

        Warns
        -----
        UserWarning
            If the model is fractional, or if a delay is approximated and `thiran` is not given.

        Examples
        --------
        >>> mor.with_delay(ct.tf(1, [1, 1]), 0.5).sample(0.1).tau
        array([5.])
        """
        if self._realization.discrete:
            raise ValueError("only a continuous-time system can be sampled")
        Ts = warped = checks.positive("Ts", Ts)
        method = checks.choice("method", method, HOLDS + SUBSTITUTIONS)
        if method == "gbt" and not (alpha is not None and 0 <= checks.number("alpha", alpha) <= 1):
            raise ValueError(f"method 'gbt' needs an alpha in [0, 1], not {alpha}")
        tustin = method in ("bilinear", "tustin") or (method, alpha) == ("gbt", 0.5)
        if prewarp_frequency and tustin:
            warped = 2 * np.tan(prewarp_frequency * Ts / 2) / prewarp_frequency
        elif prewarp_frequency:
            warn("prewarp_frequency ignored: incompatible conversion", UserWarning)
        thiran = None if thiran is None else checks.count("thiran", thiran)
        system = sampled(self._realization, Ts, Method(method, alpha, warped, thiran))
        copied = self._names_for(system) | {"name": f"{self.name}$sampled"} if copy_names else {}
        return wrap(system, **copied | ({"name": name} if name else {}) | kwargs)

    def _names_for(self, system: Realization) -> dict[str, Any]:
        """The labels for another form of this model, which has its states if it has as many."""
        return signal_labels(self) | (
            {"states": self.state_labels} if system.n == self.nstates else {}
        )

    def feedback(self, other: Operand = 1, sign: float = -1, **names: Labels) -> System:
        """The loop with `other` in the feedback path; see `control_mor_ext.feedback`."""
        return closed_loop(self, other, sign, names)

    def append(self, other: Operand) -> System:
        """The system and `other` side by side; see `control_mor_ext.append`."""
        return wrap(side_by_side([self._realization, exact_operand(other)]))

    __add__ = _operator(arithmetic.plus, operator.add)
    __radd__ = _operator(arithmetic.plus, operator.add, reflected=True)
    __sub__ = _operator(_minus, lambda left, right: left + -right)
    __rsub__ = _operator(_minus, lambda left, right: left + -right, reflected=True)
    __mul__ = _operator(arithmetic.times, operator.mul)
    __rmul__ = _operator(arithmetic.times, operator.mul, reflected=True)
    __rtruediv__ = _operator(over, operator.truediv, reflected=True)

    def __truediv__(self, other: Operand) -> ct.StateSpace:
        if not isinstance(other, _OPERANDS):
            return NotImplemented
        formula = getattr(other, "_formula", None)
        invertible = isinstance(other, ct.TransferFunction) or (formula and not formula.delay)
        if invertible and self._formula is None:
            return self * (1 / cast(ct.LTI, other))
        return combined(over, operator.truediv, (self, other))

    def __ge__(self, other: object) -> NoReturn:
        """What `control.pade` does first with its delay."""
        self._refuse("Comparing it with a number")

    def __neg__(self) -> ct.StateSpace:
        if self._formula is not None:
            return from_formula(-self._formula)
        return wrap(arithmetic.negated(self._realization))

    def __pos__(self) -> ct.StateSpace:
        return self * 1

    def __pow__(self, exponent: float) -> ct.StateSpace:
        if self._formula is not None:
            return from_formula(self._formula ** checks.number("the exponent", exponent))
        if not isinstance(exponent, numbers.Integral):
            raise ValueError(f"the exponent must be an integer, not {exponent!r}")
        return wrap(arithmetic.power(self._realization, int(exponent)))

    def __rpow__(self, base: float) -> ct.StateSpace:
        return exponential(math.log(checks.positive("the base", base)) * self)  # type: ignore[no-any-return]

    def exp(self) -> ct.StateSpace:
        """What `numpy.exp` calls; see `control_mor_ext.exp`."""
        return exponential(self)  # type: ignore[no-any-return]

    def sqrt(self) -> ct.StateSpace:
        """What `numpy.sqrt` calls: the power 0.5 of a formula."""
        return self**0.5

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple) or len(key) != 2:
            raise IndexError("index a system as sys[outputs, inputs]")
        rows, columns = (
            _positions(key[0], self.output_labels),
            _positions(key[1], self.input_labels),
        )
        return self._selected(
            rows,
            columns,
            name=f"{self.name}$indexed",
            outputs=[self.output_labels[i] for i in rows],
            inputs=[self.input_labels[j] for j in columns],
        )

    def _selected(self, rows: list[int], columns: list[int], **names: Any) -> ct.StateSpace:
        return wrap(entries(self._realization, rows, columns), **names)

    def _structure(self) -> dict[str, Any]:
        """The numbers, beside the matrices, that define the model."""
        return {}

    def _matrices(self) -> dict[str, Matrix]:
        system = self._realization
        mass = {} if system.E is None else {"E": system.E}
        return mass | {"A0": system.A, "B": system.B, "C": system.C, "D": system.D}

    def _heading(self) -> tuple[str, dict[str, Any]]:
        return f"<{type(self).__name__}>: {self.name}", {
            f"Inputs ({self.ninputs})": display.labels(self.input_labels),
            f"Outputs ({self.noutputs})": display.labels(self.output_labels),
            f"States ({self.nstates})": display.labels(self.state_labels),
        } | _neutral_facts(self._realization)

    def _description(self) -> tuple[str, dict[str, Any], dict[str, Matrix]]:
        title, facts = self._heading()
        facts["Form"] = self._equation.replace("x'", "x(t+1)") if self.dt else self._equation
        facts |= ({} if self.dt == 0 else {"dt": self.dt}) | self._structure()
        return title, facts, self._matrices()

    def __str__(self) -> str:
        if self._formula is None:
            return display.as_text(*self._description())
        heading = display.as_text(*self._heading(), {})
        return f"{heading}\n\n{display.as_fraction(self._formula)}"

    def _repr_eval_(self) -> str:
        facts = {"states": self.nstates} | self._structure()
        if self._formula is not None:
            facts = {"states": self.nstates, "G(s)": display.as_line(self._formula)}
        return f"{self._repr_info_()[:-1]}, {', '.join(f'{k}={v}' for k, v in facts.items())}>"

    def _repr_html_(self) -> str:
        if self._formula is None:
            return display.as_html(*self._description())
        return display.as_html(*self._heading(), {}) + display.as_latex(self._formula)


def _warn_of_lost_stability(system: Realization, plain: Realization) -> None:
    approximate = system.fractional or (system.k and not system.discrete)
    if approximate and plain.n <= limits.QUICK_EIGENPROBLEM and not surely_stable(plain):
        is_clear = modes(plain).real.max() > 0  # rounding may hide a slow pole, which is no loss
        if is_clear and known_stability(system):
            warn(
                "the model is stable, but this approximation is not; raise the order, or pass a "
                "band that holds its dynamics",
                UserWarning,
            )


def _neutral_facts(system: Realization) -> dict[str, str]:
    limit = chain_line(system)
    return {} if limit is None else {"Neutral": f"a chain of roots tends to Re s = {limit:.6g}"}


def _positions(key: Any, labels: list[str]) -> list[int]:
    if isinstance(key, slice):
        return list(range(len(labels))[key])
    entries = [key] if np.ndim(key) == 0 else list(key)
    for entry in entries:
        known = entry in labels if isinstance(entry, str) else -len(labels) <= entry < len(labels)
        if not known:
            raise IndexError(f"there is no signal {entry!r} among {labels}")
    return [labels.index(entry) if isinstance(entry, str) else entry for entry in entries]


def is_structured(sys: Any) -> bool:
    """Whether `sys` is one of this package's models."""
    return isinstance(sys, StructuredStateSpace)


def signal_labels(sys: Any) -> dict[str, list[str]]:
    """The keywords that give another system the input and output labels of `sys`."""
    return {"inputs": sys.input_labels, "outputs": sys.output_labels}


def wrap(system: Realization, **names: Any) -> Any:
    """The simplest class that holds a realization."""
    if system.order_by_state and not system.fractional:
        system = system.replace(alpha=None)
    if system.tau.size:
        kind = "fractional delay" if system.fractional else "delay"
    elif system.alpha is not None:
        kind = "fractional"
    elif system.E is not None or system.sparse:
        kind = "descriptor"
    else:
        given = {key: value for key, value in names.items() if value is not None}
        matrices = system.A, system.B, system.C, system.D
        return picklable(ct.StateSpace(*matrices, system.dt, remove_useless_states=False, **given))
    return StructuredStateSpace._classes[kind](system, **names)


def from_formula(formula: Formula, **names: Any) -> Any:
    """The model of a formula."""
    return with_formula(formula.realization, formula, **names)


def with_formula(system: Realization, formula: Formula, **names: Any) -> Any:
    """The model of a realization, which remembers its formula."""
    if not is_structured(model := wrap(system, **names)):
        model = StructuredStateSpace._classes["rational"](system, **names)
    model._formula = formula
    return model


def formula_of(value: Any) -> Formula | None:
    """The formula of a model that has one, of a continuous SISO transfer function, or a number."""
    if isinstance(value, ct.TransferFunction) and value.issiso() and not value.dt:
        top, bottom = (
            checks.real_array("the coefficients", part[0][0]) for part in (value.num, value.den)
        )
        return Formula.of(
            *(collected(Term(c, p, 0) for p, c in enumerate(part[::-1])) for part in (top, bottom))
        )
    if isinstance(value, numbers.Number | np.ndarray) and np.size(cast(Any, value)) == 1:
        return Formula(checks.number("the gain", value))
    return getattr(value, "_formula", None)


def exponential(x: Any) -> Any:
    """The delay exp(x), for x = constant - tau s."""
    formula = formula_of(x)
    terms = {(p, t): c for c, p, t in formula.numerator} if formula else {}
    is_polynomial = formula and not (formula.below or formula.poles or formula.connections)
    if not is_polynomial or not terms.keys() <= {(0, 0), (1, 0)}:
        raise ValueError(
            "x must be -tau * s, written with mor.s or ct.tf('s'); for a discrete system, or "
            "several channels, use mor.with_delay"
        )
    gain, delay = math.exp(terms.get((0, 0), 0)), -terms.get((1, 0), 0.0)
    return from_formula(Formula.of((Term(gain, 0.0, delay + 0.0),)))


def combined(
    combine: Callable[[Realization, Realization], Realization],
    on_paper: Callable[[Formula, Formula], Formula] | None,
    operands: tuple[Any, ...],
    **names: Any,
) -> Any:
    """Combine operands from the left: on paper if one has a formula and all can have one."""
    if on_paper and any(getattr(one, "_formula", None) for one in operands):
        formulas = [formula for one in operands if (formula := formula_of(one))]
        if len(formulas) == len(operands):
            return from_formula(reduce(on_paper, formulas), **names)
    return wrap(reduce(combine, map(exact_operand, operands)), **names)


def closed_loop(forward: Any, back: Any, sign: float, names: dict[str, Any]) -> Any:
    """The feedback loop of two operands."""
    sign = checks.number("sign", sign)
    loops = partial(arithmetic.loop, sign=sign), partial(Formula.loop, sign=sign)
    return combined(*loops, (forward, back), **names)


def minimal_model(sys: Any, tol: float | None) -> Any:
    """The minimal form of a system, with its labels."""
    system = exact_form(sys, shortest=True)
    if tol is not None and not 0 <= (tol := checks.number("tol", tol)) < 1:
        raise ValueError(
            f"tol is a fraction of the couplings and must lie in [0, 1), but is {tol:g}"
        )
    small = with_windows_found(minimal(system, tol or TOLERANCE))
    same = small.n == system.n == sys.nstates and np.array_equal(small.B, system.B)
    return wrap(small, **signal_labels(sys), states=sys.state_labels if same else None)


def star(sys: Any, other: Any, nu: int = -1, ny: int = -1) -> Any:
    """The star product of two operands."""
    first, second = exact_operand(sys), exact_operand(other)
    counts = []
    for name, value, most in (
        ("nu", nu, min(first.D.shape[1], len(second.D))),
        ("ny", ny, min(len(first.D), second.D.shape[1])),
    ):
        counts.append(most if value == -1 else checks.count(name, value))
        if counts[-1] > most:
            raise ValueError(
                f"{name} is {value}, but the two systems can share only {most} signals"
            )
    closed = arithmetic.well_posed(star_product(first, second, *counts))
    if 0 in closed.D.shape:
        raise ValueError(
            "the lft uses up every input or every output; pass a smaller nu or ny, or use "
            "mor.feedback"
        )
    return wrap(closed)
