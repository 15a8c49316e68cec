"""Small textbook blocks, joined at random, with exact arithmetic on their formulas beside them.

A formula is a ratio of polynomials in x (s or z) and d, the delay by one `unit` of time.
"""

from dataclasses import dataclass, replace

import control as ct
import numpy as np
from sympy import QQ, field

import control_mor_ext as mor

FIELD, x, d = field("x,d", QQ)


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


class Generator:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.dt = float(rng.choice([0, 0, 0, 0.1, 1]))
        self.unit = self.dt or self.pick(0.1, 0.5, 1.0)
        self.delays, self.made = rng.random() < 0.65, []

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def block(self, ratio):
        tf = ct.tf(_coefficients(ratio.numer), _coefficients(ratio.denom), self.dt)
        sys = self.pick(tf, _in_state_space(tf, "slycot"), _in_state_space(tf, "slycot"))
        if type(sys) is ct.StateSpace and sys.nstates and self.rng.random() < 0.15:
            sys = mor.descriptor_ss(
                2 * sys.A, 2 * sys.B, sys.C, sys.D, 2 * np.eye(sys.nstates), self.dt
            )
        return Textbook(
            sys, np.array([[ratio]]), FIELD(ratio.denom), f"({ratio})", self.unit, self.dt
        )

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
        model = self.block(self.rational())
        return self.late(model) if self.delays and kind < 0.6 else model

    def joined(self, how, first, second):
        X, Y, F, G = first.sys, second.sys, first.formula, second.formula
        if how == "append" or not isinstance(X, ct.TransferFunction) or type(X) is not type(Y):
            X, Y = _in_state_space(X), _in_state_space(Y)
        modes = first.modes * second.modes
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
        text = f"({first.text} {how} {second.text})"
        return replace(first, sys=sys, formula=formula, modes=modes, text=text)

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


def textbook(seed):
    """The model of a seed."""
    generator = Generator(seed)
    return generator.mimo() if seed % 5 == 0 else generator.siso(generator.pick(1, 2, 2, 3, 3, 4))
