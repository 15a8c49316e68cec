"""`hinf_reduce`: its errors by a dense sweep, and its time against simpler methods."""

import warnings

import control as ct
import numpy as np
from measuring import data_models, quiet_pymor, row, timed
from support import lordejani, swept_peak

import control_mor_ext as mor

E, s = mor.examples, mor.s


def errors():
    warnings.simplefilter("ignore", mor.ReductionWarning)
    yield from _plain_errors()
    for name, G, order, most in (
        ("Random(100, 2)", E.random_delay(100, 2), 6, 6.4e-4),
        ("Random(30, 30)", E.random_delay(30, 30), 6, 2.3e-3),
        ("Plate(20)", E.plate(20), 4, 6.1e-5),
        ("Gao", E.gao(), 3, 3.4e-5),
    ):
        gain = mor.norm(G, "inf")
        ours, peer = (swept_peak(G, f(G, order)) / gain for f in (mor.hinf_reduce, mor.balred))
        case, detail = f"{name}, r = {order}", f"`balred`: {peer:.2g}"
        yield row(case, "error / peak gain", ours, at_most=most, detail=detail)
    for order, most in ((2, 0.299), (3, 0.0244), (4, 2.4e-4)):
        ours, peer = (
            swept_peak(G := lordejani(), f(G, order)) for f in (mor.hinf_reduce, mor.balred)
        )
        yield row(
            f"Lordejani, r = {order}", "error", ours, at_most=most, detail=f"`balred`: {peer:.3g}"
        )
    for name, G, most in (
        ("e^(-s)/(s + 1)", mor.exp(-s) / (s + 1), 0.0616),
        ("1/(s^0.5 + 1)", 1 / (s**0.5 + 1), 0.01),
    ):
        ours, peer = (
            swept_peak(G, Gr) for Gr in (mor.hinf_reduce(G, 6, rational=True), G.to_ss(5))
        )
        yield row(
            f"{name}, rational, r = 6", "error", ours, at_most=most, detail=f"`to_ss`: {peer:.3g}"
        )


def _plain_errors():
    cases = [("build", 10, 1.15), ("CDplayer", 10, 1.091), ("heat-cont", 4, 1.042)]
    cases += [("iss", 10, 1.032), ("iss", 20, 1.037)]
    for name, order, most in cases:
        for G in data_models(name).values():
            least = mor.hsvd(G)[order]
            ours, peer = (
                ct.linfnorm(G - f(G, order))[0] / least for f in (mor.hinf_reduce, mor.balred)
            )
            case, detail = f"{name}, r = {order}", f"`balred`: {peer:.2f}"
            yield row(case, "error / next singular value", ours, at_most=most, detail=detail)
    for G in data_models("CDplayer").values():
        Gr = mor.hinf_reduce(ct.frd(G, np.geomspace(0.1, 1e6, 400)), 10)
        error = ct.linfnorm(G - Gr)[0] / mor.hsvd(G)[10]
        yield row(
            "CDplayer from 400 samples, r = 10", "error / next singular value", error, at_most=1.3
        )


def speed():
    def against(case, G, order, name, peer, most, repeats):
        ours, theirs = (timed(lambda f=f: f(G, order), repeats)[0] for f in (mor.hinf_reduce, peer))
        case = f"{case}, r = {order}"
        return row(case, f"time / {name}", ours / theirs, at_most=most, detail=f"{ours:.1f} s")

    for G in data_models("iss").values():
        yield against("iss", G, 20, "pyMOR's IRKA", _irka, 5, 2)
    yield against("Random(100, 2)", E.random_delay(100, 2), 6, "`balred`", mor.balred, 10, 2)
    yield against("Plate(316)", E.plate(316), 8, "`interp_reduce`", mor.interp_reduce, 3, 1)


def _irka(G, order):
    from pymor.models.iosys import LTIModel
    from pymor.reductors.h2 import IRKAReductor

    quiet_pymor()
    return IRKAReductor(LTIModel.from_matrices(G.A, G.B, G.C)).reduce(order)
