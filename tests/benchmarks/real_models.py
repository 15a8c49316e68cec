"""Large models that are not regular meshes of our own, and what a user does next with them."""

import numpy as np
import scipy.sparse as sp
from large_models import heat, membrane, membrane_as_descriptor, membrane_response, renumbered
from measuring import data_models, in_own_process, quiet_pymor, row, timed
from scipy.sparse.linalg import splu
from support import evaluated, gains

import control_mor_ext as mor


def _one_lu(G):
    matrix = sp.csc_array(1j * G.E - G.A0)
    return timed(lambda: splu(matrix), 1 if G.nstates > 50_000 else 5)[0]


def _against_pymor(case, G, order, omega, faster):
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    quiet_pymor()
    A, E = (sp.csc_matrix(M) for M in (G.A0, G.E))
    ours, Gr = timed(lambda: mor.balred(G, order))
    peer, rom = timed(lambda: BTReductor(LTIModel.from_matrices(A, G.B, G.C, E=E)).reduce(order))
    exact, case = evaluated(G, omega), f"{case}, r = {order}"
    theirs = np.array([rom.transfer_function.eval_tf(1j * w) for w in omega])
    errors = [gains(exact - values).max() for values in (evaluated(Gr, omega), theirs)]
    yield row(
        case, "pyMOR's `BTReductor` / ours", peer / ours, at_least=faster, detail=f"{ours:.1f} s"
    )
    yield row(case, "peak error / pyMOR's", errors[0] / errors[1], at_most=1)


def files():
    for G in data_models("rail_20209").values():
        yield from _against_pymor("rail", G, 30, np.append(0, np.geomspace(1e-6, 1e2, 80)), 3)
    for G in data_models("bips98_606").values():
        damped = mor.descriptor_ss(G.A0 - 0.08 * G.E, G.B, G.C, G.D, G.E)
        yield from _network("bips98_606, r = 30", G, unstable=1)
        yield from _network("bips98_606 with A - 0.08 E, r = 30", damped, unstable=0)


def _network(case, G, unstable):
    seconds, (Gr, info) = timed(lambda: mor.balred(G, 30, return_info=True))
    omega = np.union1d(np.linspace(0, 15, 500), np.geomspace(1e-4, 1e4, 100))
    error = gains(evaluated(G, omega) - evaluated(Gr, omega)).max()
    yield row(
        case, "time / one complex LU", seconds / _one_lu(G), at_most=600, detail=f"{seconds:.1f} s"
    )
    yield row(
        case, "% from the estimate to a sweep", 100 * abs(info.estimate / error - 1), at_most=10
    )
    yield row(case, "unstable poles", (Gr.poles().real >= 0).sum(), at_most=unstable)


def cube():
    G, omega = heat(30), np.append(0, np.geomspace(10, 1e4, 9))
    yield from _against_pymor("Cube(30)", G, 20, omega, 1)


def _membrane(build, k):
    G = build(k)
    return timed(lambda: mor.balred(G, 40))


def structures():
    for k, most in ((100, 2), (300, 4)):
        omega, peer = np.linspace(0, 80, 16_000), _one_lu(membrane(k))
        exact = membrane_response(k, omega)
        for name, build in (
            ("second_order_ss", membrane),
            ("descriptor_ss", membrane_as_descriptor),
        ):
            seconds, Gr, memory = in_own_process(_membrane, build, k)
            error = gains(exact - evaluated(Gr, omega)).max() / gains(exact).max()
            case, verdict = (
                f"Membrane({k}) by `{name}`",
                "stable" if mor.is_stable(Gr) else "UNSTABLE",
            )
            yield row(
                case, "time / one complex LU", seconds / peer, at_most=40, detail=f"{seconds:.1f} s"
            )
            yield row(case, "peak memory in GB", memory, at_most=most)
            yield row(case, "relative peak error", error, at_most=2e-3, detail=verdict)


def plates():
    def seconds(G):
        return timed(lambda: mor.balred(G, 8))[0]

    plate = mor.examples.plate
    ratio = seconds(renumbered(plate(316))) / seconds(plate(316))
    yield row("Plate(316)", "time, numbered at random / in order", ratio, at_most=1.5)
    times = {k: seconds(plate(k)) for k in range(10, 31)}
    k = max(times, key=times.get)
    case, detail = "Plate(10) to Plate(30)", f"{times[k]:.1f} s, at Plate({k})"
    yield row(
        case, "longest time / that of Plate(30)", times[k] / times[30], at_most=5, detail=detail
    )
    peer, t = timed(lambda: mor.interp_reduce(plate(100), tol=1e-6))[0], np.linspace(0, 20, 400)
    for k in (20, 30, 100):
        ours = timed(lambda k=k: mor.step_response(plate(k), t))[0]
        measure = "step response / `interp_reduce` on Plate(100)"
        yield row(f"Plate({k})", measure, ours / peer, at_most=3, detail=f"{ours:.1f} s")
