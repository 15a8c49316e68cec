"""The models, by name. Each comes with a reference that is built from what its maker gave."""

import math
import operator
import warnings
from functools import cache, reduce

import control as ct
import mpmath
import numpy as np
import scipy.io
import scipy.linalg as la
from support import data_file

import control_mor_ext as mor

from . import designs
from .reference import DelayLoop, Plain, Typed, gains

COMPLEIB = """
    AC1 AC2 AC3 AC4 AC5 AC6 AC7 AC8 AC9 AC10 AC11 AC12 AC13 AC14 AC15 AC16 AC17 AC18 AGS BDT1 BDT2
    CDP CM1 CM1_IS CM2 CM2_IS CM3 CM3_IS CSE1 CSE2 DIS1 DIS2 DIS3 DIS4 DIS5 DLR1 DLR2 DLR3 EB1 EB2
    EB3 EB4 EB5 EB6 FS HE1 HE2 HE3 HE4 HE5 HE6 HE7 HF1 HF2D10 HF2D11 HF2D12 HF2D13 HF2D14 HF2D15
    HF2D16 HF2D17 HF2D18 HF2D_CD4 HF2D_CD5 HF2D_CD6 HF2D_IS5 HF2D_IS6 HF2D_IS7 HF2D_IS8 IH ISS1 ISS2
    JE1 JE2 JE3 LAH MFP NN1 NN2 NN3 NN4 NN5 NN6 NN7 NN8 NN9 NN10 NN11 NN12 NN13 NN14 NN15 NN16 NN17
    PAS PSM REA1 REA2 REA3 REA4 ROC1 ROC2 ROC3 ROC4 ROC5 ROC6 ROC7 ROC8 ROC9 ROC10 TF1 TF2 TF3 TG1
    TL TMD UWV WEC1 WEC2 WEC3
"""
SIZES = 2, 3, 5, 8, 10, 15, 20, 30, 50, 70, 100


class NoModel(Exception):  # noqa: N818
    """The other tool gives no right model here."""


def model(name):
    """The model and its reference, for a name such as "rss 20 1 17" or "tf AC1"."""
    kind, *words = name.split()
    return globals()[f"_{kind}"](*(int(word) if word.isdigit() else word for word in words))


def names(group, seeds=range(3)):
    plants = COMPLEIB.split()
    return {
        "random": [
            f"{kind} {n} {signals} {seed}"
            for seed in seeds
            for kind in ("rss", "drss")
            for n in SIZES
            for signals in (1, 3)
        ],
        **{kind: [f"{kind} {one}" for one in plants] for kind in ("plant", "tf", "sampled", "lqg")},
        "converted": [
            *(f"tf {kind} {one}" for kind in ("entry", "sampled") for one in plants),
            *(f"tf {kind} {n} 3 {i}" for i in seeds for kind in ("rss", "drss") for n in SIZES[:6]),
        ],
        "designs": [
            f"{part} {method}-{plant}"
            for plant in designs.PLANTS
            for method in ("mixsyn", "hinfsyn", "h2syn")
            for part in ("controller", "loop", "late")
        ],
        "pade": [f"pade {n} {form}" for n in (5, 10, 15, 20, 30, 40) for form in ("tf", "ss")],
        "typed": [f"typed {kind} {n}" for kind in TYPED for n in (3, 10, 40, 100)],
    }[group]


GROUPS = "random", "plant", "tf", "sampled", "converted", "lqg", "designs", "pade", "typed"


def _random(make, n, signals, seed):
    np.random.seed(seed)  # noqa: NPY002
    return (G := make(n, signals, max(signals - 1, 1))), Plain.of(G)


def _rss(*words):
    return _random(ct.rss, *words)


def _drss(*words):
    return _random(ct.drss, *words)


@cache
def _library():
    return scipy.io.loadmat(data_file("compleib"))


def _plant(name):
    G = ct.ss(*(_library()[name][key][0, 0].astype(float) for key in "ABC"), 0)
    return G, Plain.of(G)


def _tf(*words):
    """The transfer matrix of a plant, or of any other model here."""
    G, reference = model(" ".join(map(str, words))) if words[1:] else _plant(*words)
    if not (G.B.any() and G.C.any() and reference.values.any()):
        raise NoModel("it is zero")
    with warnings.catch_warnings():  # python-control turns NumPy's warnings on again
        warnings.simplefilter("ignore")
        converted = ct.tf(G)
        values = converted(reference.points(reference.omega), squeeze=False).transpose(2, 0, 1)
    misses = gains(np.nan_to_num(values - reference.values, nan=1e300, posinf=1e300, neginf=1e300))
    if not (misses <= 1e-9 * np.maximum(gains(reference.values), reference.typical_gain)).all():
        raise NoModel("its polynomials have lost the response")
    reference.noise = reference.noise + misses
    reference.given = G
    return converted, reference


def _entry(name):
    return (G := _plant(name)[0][-1, -1]), Plain.of(G)


def _sampled(name):
    G, reference = _plant(name)
    fastest = np.abs(reference.poles).max()
    sampled = G.sample(0.5 / fastest if fastest > 1e-3 else 0.1)
    return sampled, Plain.of(sampled)


def _lqg(name):
    G = _plant(name)[0]
    (A, B, C), one = (G.A, G.B, G.C), np.eye(G.nstates)
    try:
        K = B.T @ la.solve_continuous_are(A, B, one, np.eye(G.ninputs))
        L = la.solve_continuous_are(A.T, C.T, one, np.eye(G.noutputs)) @ C.T
    except ValueError as error:
        raise NoModel("it has no LQG controller") from error
    return _with_dead_time(ct.ss(A - B @ K - L @ C, L, K, 0) * G)


def _with_dead_time(loop):
    """The dead time costs a tenth of a radian where the loop is last strong."""
    known = Plain.of(loop)
    sizes = gains(known.values)
    tau = float(f"{0.1 / known.omega[sizes >= min(0.5, sizes.max() / 2)].max():.2g}")
    closed = mor.feedback(mor.with_delay(loop, tau), np.eye(loop.ninputs))
    return closed, DelayLoop.round(loop, tau)


def _design(name):
    method, plant = name.split("-")
    G = designs.PLANTS[plant][0]
    if method != "h2syn":
        if name not in (stored := designs.stored()):
            raise NoModel("the synthesis fails")
        return G, stored[name]
    P = designs.generalised_plant(plant, 0.1)
    P.D[: -G.noutputs, : -G.ninputs] = 0
    try:
        return G, ct.h2syn(P, G.noutputs, G.ninputs)
    except ArithmeticError as error:
        raise NoModel("the synthesis fails") from error


def _controller(name):
    return (K := _design(name)[1]), Plain.of(K)


def _loop(name):
    G, K = _design(name)
    return (S := ct.feedback(ct.ss([], [], [], np.eye(G.noutputs)), G * K)), Plain.of(S)


def _late(name):
    return _with_dead_time(operator.mul(*_design(name)))


def _pade(order, form):
    """A lag behind a Pade approximant, whose roots the reference has from 60 digits."""
    top, bottom = ct.pade(2, order)
    G = ct.tf(top, bottom) * ct.tf(1, [3, 1])
    with mpmath.workdps(60):
        poles = np.array(mpmath.polyroots(bottom, maxsteps=2000, extraprec=400), complex)
    s, parts = ct.tf("s"), [ct.ss(ct.tf(1, [3, 1]))]
    for p in poles[poles.imag > -1e-9]:
        pair = (s**2 + 2 * p.real * s + abs(p) ** 2) / (s**2 - 2 * p.real * s + abs(p) ** 2)
        parts.append(ct.ss(pair if p.imag > 1e-9 else (-p.real - s) / (s - p.real)))
    reference = Plain.of(math.prod(parts))
    if form == "ss":
        G = ct.ss(G)
        if gains(Plain.of(G).response(reference.omega) - reference.values).max() > 1e-9:
            raise NoModel("its conversion has lost the response")
    reference.noise = reference.noise + gains(
        np.reshape(np.polyval(top, jw := 1j * reference.omega) / np.polyval(bottom, jw), (-1, 1, 1))
        / (3 * jw[:, None, None] + 1)
        - reference.values
    )
    return G, reference


def _modes(s, n):
    return [(-1) ** k * k / (s**2 + 0.02 * k * s + k * k) for k in range(1, n + 1)]


def _lags(s, n):
    return [1 / (s + (k - 0.5) ** 2 * np.pi**2) for k in range(1, n + 1)]


def _leads(s, n):
    return [(s / 1.1 ** (k + 0.5) + 1) / (s / 1.1**k + 1) for k in range(n)]


def _notches(s, n):
    return [(s**2 + 0.02 * k * s + (k + 0.4) ** 2) / (s**2 + 0.02 * k * s + k * k) for k in n]


def _sum(terms):
    return reduce(operator.add, terms)


# Each takes a way to write a term, a way to close a loop, and the terms' variable and number.
TYPED = {
    "modes": lambda one, loop, s, n: _sum(map(one, _modes(s, n))),
    "lags": lambda one, loop, s, n: _sum(map(one, _lags(s, n))),
    "chain": lambda one, loop, s, n: math.prod(one(1 / (s / k + 1)) for k in range(1, n + 1)),
    "leads": lambda one, loop, s, n: math.prod(map(one, _leads(s, n))),
    "notches": lambda one, loop, s, n: math.prod(map(one, _notches(s, range(1, n + 1)))),
    "filtered": lambda one, loop, s, n: one((s + 2) / (s + 5)) * _sum(map(one, _modes(s, n))),
    "squared": lambda one, loop, s, n: _sum(map(one, _lags(s, n))) * _sum(map(one, _modes(s, 9))),
    "pi_loop": lambda one, loop, s, n: loop(one(3 + 2 / s) * _sum(map(one, _lags(s, n)))),
    "mode_loop": lambda one, loop, s, n: loop(one(0.01 / (s + 1)) * _sum(map(one, _modes(s, n)))),
    "chain_loop": lambda one, loop, s, n: loop(
        0.5 * math.prod(one(1 / (s / k + 1)) for k in range(1, n + 1))
    ),
    "quotient": lambda one, loop, s, n: (L := _sum(map(one, _lags(s, n)))) / (1 + L),
}


def _typed(kind, n):
    def same(term):
        return term

    build = TYPED[kind]
    reference = Typed.of(
        build(ct.ss, ct.feedback, ct.tf("s"), n)
        if kind != "quotient"
        else ct.feedback(TYPED["lags"](ct.ss, None, ct.tf("s"), n))
    )
    reference.function = lambda s: build(same, lambda L: L / (1 + L), s + (s == 0) * 1e-30, n)
    return build(same, mor.feedback, mor.s, n), reference
