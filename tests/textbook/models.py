"""Small textbook blocks, joined at random, with exact arithmetic on their formulas beside them.

A formula is a ratio of polynomials in x (s or z) and d, the delay by one `unit` of time.
"""

from dataclasses import dataclass, replace

import control as ct
import numpy as np
from sympy import QQ, field

import control_mor_ext as mor
from control_mor_ext import limits

FIELD, x, d = field("x,d", QQ)

# The ways in which a model is given that must not change any result.
FORMS = "plain", "odd units", "penalties", "sections", "tiny entries", "size at a switch"
ODDS = 0.58, 0.14, 0.1, 0.07, 0.09, 0.02
# Models at the larger switches take too long here; test_routes.py moves those switches instead.
SWITCHES = limits.SOLVED_POINTWISE, limits.TINY, limits.SMALL_SPARSE, limits.SMALL


def exact(number):
    return QQ(round(number * 10**6), 10**6)


@dataclass(frozen=True)
class Textbook:
    """A model, its matrix of formulas, and its characteristic function with every mode in it."""

    sys: object
    formula: np.ndarray
    modes: object
    text: str
    unit: float
    dt: float

    @property
    def size(self):
        return len(self.formula)


def _coefficients(polynomial):
    terms = dict(polynomial.terms())
    return [float(terms.get((i, 0), 0)) for i in range(max(polynomial.degree(0), 0), -1, -1)]


def _in_state_space(sys, method="scipy"):
    """python-control would turn a mixed pair into transfer functions, and cancel modes."""
    if not isinstance(sys, ct.TransferFunction):
        return sys
    proper = len(sys.num[0][0]) <= len(sys.den[0][0])
    if not proper or len(sys.den[0][0]) == 1 or not sys.num[0][0].any():
        return ct.ss(sys) if proper else mor.with_delay(sys)
    return ct.tf2ss(sys, method=method)


def _canonical(ratio, dt):
    """A strictly proper block in controllable form, with no coefficient dropped."""
    top, bottom = (np.array(_coefficients(part)) for part in (ratio.numer, ratio.denom))
    n = len(bottom) - 1
    A = np.vstack([-bottom[1:] / bottom[0], np.eye(n - 1, n)])
    return ct.ss(A, np.eye(n, 1), np.pad(top / bottom[0], (n - len(top), 0)), 0, dt)


def _has_formula(tf, ratio):
    """Whether rounded coefficients still give a formula. Many poles near z = 1 lose it."""
    if not tf.dt or not ratio:
        return True
    z = 1 + exact(0.0107 * tf.dt)
    top, bottom = (
        np.polyval([QQ(*float(c).as_integer_ratio()) for c in part[0][0]], z)
        for part in (tf.num, tf.den)
    )
    return abs(top / bottom * ratio.denom(z, 1) / ratio.numer(z, 1) - 1) < QQ(1, 10**9)


def _is_off_boundary(sys):
    poles = np.linalg.eigvals(sys.A)
    return np.abs(np.abs(poles) - 1 if sys.dt else poles.real).min() > 5e-3


class Generator:
    def __init__(self, seed, form=None):
        self.rng = rng = np.random.default_rng(seed)
        self.dt = float(rng.choice([0, 0, 0, 0.1, 1]))
        self.unit = self.dt or self.pick(0.1, 0.5, 1.0)
        self.delays, self.made = rng.random() < 0.65, []
        # The form has its own random numbers, so that it changes no seed's formula.
        self.forms = np.random.default_rng([seed, 1])
        self.form = self.forms.choice(FORMS, p=ODDS) if form is None else form

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def block(self, ratio):
        tf = ct.tf(_coefficients(ratio.numer), _coefficients(ratio.denom), self.dt)
        sys = self.pick(tf, _in_state_space(tf, "slycot"), _in_state_space(tf, "slycot"))
        if type(sys) is ct.StateSpace and sys.nstates and self.rng.random() < 0.15:
            sys = mor.descriptor_ss(
                2 * sys.A, 2 * sys.B, sys.C, sys.D, 2 * np.eye(sys.nstates), self.dt
            )
        return self.of(sys, ratio)

    def of(self, sys, ratio, note=""):
        formula, text = np.array([[ratio]]), f"({ratio}{note})"
        return Textbook(sys, formula, FIELD(ratio.denom), text, self.unit, self.dt)

    def in_form(self, model):
        """A block with sections or a supported mass in series, if that is the seed's form."""
        if self.form == "penalties" and not self.dt and self.forms.random() < 0.6:
            return self.joined("*", model, self.supported_mass())
        if self.form == "sections" and self.forms.random() < 0.5:
            return self.joined("*", model, self.sections())
        return model

    def supported_mass(self):
        """A mass on a spring, whose other end a penalty stiffness holds."""
        k, penalty = int(self.forms.choice([1, 4])), 10.0 ** self.forms.integers(16, 37)
        K = [[penalty, -k], [-k, k]]
        sys = mor.second_order_ss(np.eye(2), 0.5 * np.eye(2), K, [0, k], [0, 1])
        return self.of(sys, k / (x**2 + x / 2 + k), f", penalty {penalty:g}")

    def sections(self):
        """A low-pass filter of three sections, whose first one has all the gain."""
        s = (x - 1) / exact(self.dt) if self.dt else x
        corner = exact(self.forms.choice([0.01, 0.1]) / (self.dt or 0.03))
        sections = [1 / (s**2 + exact(c) * corner * s + corner**2) for c in (0.5, 1.4, 1.9)]
        sections[0] *= corner**6
        systems = [_canonical(section, self.dt) for section in sections]
        return self.of(ct.series(*systems), np.prod(sections), ", in sections")

    def rational(self):
        gain, a, b = (exact(self.pick(0.2, 0.5, 1, 1, 2, 3)) for _ in range(3))
        # The backward difference puts the poles where sampling would, with exact coefficients.
        s = (x - 1) / exact(self.dt) if self.dt else x
        if self.dt:
            a, b = (value / exact(5 * self.dt) for value in (a, b))
        zeta = exact(self.pick(0.02, 0.4, 0.7))
        return (
            self.pick(
                a / (s + a),
                a / (s + a),
                a / (s + a) ** 2,
                1 / (s + a) ** 3 * a**3,
                (s + b) / (s + a) if a != b else 1 / (10 * s + 1),
                (b - s) / (s + a) / (s + b),
                a**2 / (s**2 + 2 * zeta * a * s + a**2),
                1 / (x**2 - x + 1) if self.dt else a**2 / (s**2 + a**2),
                (s**2 + a**2) / (s + a) ** 2,
                1 / s,
                a / (s * (s + a)),
                (s + b / 4) / s**2,
                s / (s + a),
                1 / (s - a),
                (s - a) / (s + b),
                1 + a / 4 / s,
                1 + a / 4 / s + s / 4 / (x if self.dt else 1),
                FIELD(-1),
                1 / (x + exact(0.5)) if self.dt else 1 / (s / 100 + 1),
            )
            * gain
        )

    def late(self, model):
        count = self.pick(1, 1, 2, 3)
        lag = count if self.dt else count * self.unit
        sys = mor.with_delay(model.sys, *self.pick((lag, 0), (0, lag)))
        text = f"d^{count} {model.text}"
        return replace(model, sys=sys, formula=model.formula * d**count, text=text)

    def leaf(self):
        one, kind = self.block(FIELD(1)), self.rng.random()
        if self.made and kind < 0.2:  # a part used twice has modes that cancel
            return self.pick(*self.made)
        if self.delays and kind < 0.3:
            return self.late(one)
        if self.delays and kind < 0.37:
            difference = self.joined("-", one, self.late(one))
            return self.joined("*", difference, self.block(1 / (x - 1 if self.dt else x)))
        model = self.in_form(self.block(self.rational()))
        return self.late(model) if self.delays and kind < 0.6 else model

    def joined(self, how, first, second):
        X, Y, F, G = first.sys, second.sys, first.formula, second.formula
        if how == "append" or not isinstance(X, ct.TransferFunction) or type(X) is not type(Y):
            X, Y = _in_state_space(X), _in_state_space(Y)
        modes, unit = first.modes * second.modes, self.odd_unit(X, Y) if how == "*" else 1
        if unit != 1:
            # Each block takes the unit at its input or at its output, which its states then have.
            X, Y = (
                k * G if self.forms.integers(2) else G * k for G, k in ((X, 1 / unit), (Y, unit))
            )
        if how == "append":
            sys, formula = mor.append(X, Y), np.array([[F[0, 0], 0 * x], [0 * x, G[0, 0]]])
        elif how == "feedback":
            determinant, adjugate = _inverse_parts(np.eye(len(F), dtype=int).astype(object) + F @ G)
            if not _is_well_posed(determinant, self.dt):
                return first
            sys, formula, modes = (
                mor.feedback(X, Y),
                adjugate @ F / determinant,
                modes * determinant,
            )
        else:
            formula = {"+": F + G, "-": F - G, "*": F @ G}[how]
            if not any(formula.flat) and isinstance(X, ct.TransferFunction):
                X, Y = _in_state_space(X), _in_state_space(Y)  # a zero tf forgets its poles
            sys = X + Y if how == "+" else X - Y if how == "-" else X * Y
        if isinstance(sys, ct.TransferFunction) and not _has_formula(sys, formula[0, 0]):
            return self.joined(
                how, *(replace(G, sys=_in_state_space(G.sys)) for G in (first, second))
            )
        text = f"({first.text} {how}{f' [{unit:g}]' if unit != 1 else ''} {second.text})"
        return replace(first, sys=sys, formula=formula, modes=modes, text=text)

    def odd_unit(self, *systems):
        """The unit of the signal between two blocks in state space."""
        if self.form != "odd units" or not all(isinstance(one, ct.StateSpace) for one in systems):
            return 1
        return 10.0 ** self.forms.integers(-40, 41)

    def finished(self, model):
        """The model with tiny entries or with more states, if that is the seed's form."""
        if self.form == "size at a switch":
            return self.padded(model, self.forms.choice(SWITCHES) + self.forms.integers(2))
        # A tiny entry does matter to a response of zero, and to a pole on the boundary.
        wanted = self.form == "tiny entries" and any(model.formula.flat)
        sys = _in_state_space(model.sys) if wanted else None
        if type(sys) is ct.StateSpace and sys.nstates and _is_off_boundary(sys):
            tiny = 10.0 ** -self.forms.integers(25, 60, sys.A.shape)
            A = np.where((sys.A == 0) & (self.forms.random(sys.A.shape) < 0.3), tiny, sys.A)
            sys = ct.ss(A, sys.B, sys.C, sys.D, self.dt)
            return replace(model, sys=sys, text=f"{model.text} with tiny entries")
        return model

    def padded(self, model, states):
        """The same response from so many states. No input reaches the new ones."""
        sys = _in_state_space(model.sys)
        if (count := states - sys.nstates) <= 0:
            return model
        pole = exact(0.3 if self.dt else -1.7)
        A = float(pole) * np.eye(count) + 0.1 * np.eye(count, k=-1)
        B, C = np.zeros((count, model.size)), np.ones((model.size, count))
        sys = sys + ct.ss(A, B, C, 0, self.dt)
        text = f"{model.text} in {states} states"
        return replace(model, sys=sys, modes=model.modes * (x - pole), text=text)

    def siso(self, blocks):
        if blocks == 1:
            model = self.leaf()
        else:
            left = self.rng.integers(1, blocks)
            how = self.pick("+", "-", "*", "*", "*", "feedback", "feedback", "append")
            model = self.joined(how, self.siso(left), self.siso(blocks - left))
            model = self.entry(model) if model.size == 2 else model
        if self.rng.random() < 0.15:
            model = self.joined("feedback", model, self.block(FIELD(1)))
        self.made.append(model)
        return model

    def entry(self, model):
        i, j = (
            self.pick((0, 0), (1, 1)) if not model.formula[0, 1] else self.rng.integers(2, size=2)
        )
        formula, text = model.formula[[i]][:, [j]], f"{model.text}[{i}, {j}]"
        # Indexing our models drops the modes that the entry does not use; a product keeps them.
        plain = type(model.sys) in (ct.StateSpace, ct.TransferFunction)
        sys = model.sys[int(i), int(j)] if plain else np.eye(2)[[i]] * model.sys * np.eye(2)[:, [j]]
        return replace(model, sys=sys, formula=formula, text=text)

    def mimo(self):
        model = self.joined("append", self.siso(self.pick(1, 2)), self.siso(1))
        K = self.pick([[1, 0], [0, 1]], [[1, 1], [0, 1]], [[1, -1], [1, 2]])
        formula = np.array([[FIELD(k) for k in row] for row in K])
        gain = Textbook(
            ct.ss([], [], [], K, self.dt), formula, FIELD(1), str(K), self.unit, self.dt
        )
        model = self.joined(self.pick("*", "feedback", "+"), model, gain)
        return self.entry(model) if self.rng.random() < 0.3 else model


def _inverse_parts(M):
    if len(M) == 1:
        return M[0, 0], np.array([[FIELD(1)]])
    return M[0, 0] * M[1, 1] - M[0, 1] * M[1, 0], np.array(
        [[M[1, 1], -M[0, 1]], [-M[1, 0], M[0, 0]]]
    )


def _is_well_posed(determinant, dt):
    """Whether the loop's return difference does not vanish at once, or at infinite frequency."""
    top, bottom = (part.subs(d.numer, 0) for part in (determinant.numer, determinant.denom))
    return bool(top and bottom) and top.degree(0) >= bottom.degree(0)


def textbook(seed, form=None):
    """The model of a seed, in one of the `FORMS` or in the seed's own."""
    maker = Generator(seed, form)
    return maker.finished(maker.siso(maker.pick(1, 2, 2, 3, 3, 4)) if seed % 5 else maker.mimo())
