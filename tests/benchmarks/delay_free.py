"""The delay-free methods, against python-control and pyMOR."""

import subprocess
import sys
from functools import partial

import control as ct
import numpy as np
from measuring import data_models, quiet_pymor, row, timed
from scipy.linalg import block_diag

import control_mor_ext as mor


def balancing():
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import FDBTReductor

    quiet_pymor()
    for n, limit in ((8, 15), (30, 6), (100, 1.5)):
        G = mor.examples.random_delay(n, 1)
        stable = ct.ss(G.A0, G.B, G.C, 0)
        ours, peer = (timed(partial(one, stable, 4), 50)[0] for one in (mor.balred, ct.balred))
        measure, detail = "time / `control.balred`", f"{1e3 * ours:.1f} ms"
        yield row(f"plain, n = {n}", measure, ours / peer, at_most=limit, detail=detail)
    for n in (400, 1000):
        G = mor.examples.random_delay(n, 1)
        stable, case = ct.ss(G.A0, G.B, G.C, 0), f"plain, n = {n}"
        for orders, repeats in ((10, 5), (range(2, 12), 1)):
            ours = timed(lambda s=stable, r=orders: mor.balred(s, r), repeats)[0]
            peer = timed(lambda s=stable, r=orders: ct.balred(s, r), repeats)[0]
            if orders == 10:
                yield row(
                    case,
                    "time / `control.balred`",
                    ours / peer,
                    at_most=1.15,
                    detail=f"{ours:.2f} s",
                )
            else:
                yield row(case, "ten orders: `control.balred` / ours", peer / ours, at_least=5)
        matrices = G.A0 + np.diag(np.pad([2.0, 3, 4], (0, n - 3))), G.B, G.C
        ours = timed(lambda m=matrices: mor.unstable_balred(ct.ss(*m, 0), 10), 2)[0]
        peer = timed(lambda m=matrices: FDBTReductor(LTIModel.from_matrices(*m)).reduce(10))[0]
        yield row(f"unstable, n = {n}", "pyMOR's `FDBTReductor` / ours", peer / ours, at_least=3)


def h2():
    from pymor.models.iosys import LTIModel
    from pymor.reductors.h2 import IRKAReductor

    quiet_pymor()
    cases = {"build": (10, 0.1633), "CDplayer": (10, 6.061e-5), "iss": (20, 0.06808)}
    for name, G in data_models(*cases).items():
        order, listed = cases[name]
        ours, Gr = timed(lambda G=G, r=order: mor.h2_reduce(G, r), 2)
        peer = timed(
            lambda G=G, r=order: IRKAReductor(LTIModel.from_matrices(G.A, G.B, G.C)).reduce(r)
        )[0]
        case = f"{name}, r = {order}"
        yield row(case, "relative H2 error", ct.norm(G - Gr) / ct.norm(G), at_most=listed)
        yield row(case, "time / pyMOR's IRKA", ours / peer, at_most=1, detail=f"{ours:.2f} s")


def import_time():
    script = (
        "import time; clock = time.perf_counter; start = clock(); import control; middle = clock();"
        "import control_mor_ext; print((clock() - middle) / (middle - start))"
    )
    runs = [subprocess.check_output([sys.executable, "-c", script]) for _ in range(5)]
    yield row(
        "import",
        "% added to `import control`",
        100 * np.median([float(x) for x in runs]),
        at_most=20,
    )


def classical():
    """On a model of low numerical rank, and on a lightly damped one that has none to spare."""
    G, rng, n = mor.examples.random_delay(1000, 1), np.random.default_rng(0), 1000
    turn, forces = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal((n, 2))
    modes = [[[-0.005 * w, w], [-w, -0.005 * w]] for w in np.geomspace(1, 100, n // 2)]
    models = {
        "diffusive": ct.ss(G.A0, G.B, G.B.T, np.eye(2)),
        "resonant": ct.ss(turn @ block_diag(*modes) @ turn.T, forces, forces.T, np.eye(2)),
    }
    weight = ct.tf(1, [1, 1])
    methods = {
        "weights": (partial(mor.weighted_balred, input_weight=weight, output_weight=weight), 1.5),
        "a band": (partial(mor.weighted_balred, band=(2, 5)), 1.5),
        "a horizon": (partial(mor.weighted_balred, horizon=2), 1.5),
        "Hankel norm": (mor.hankel_reduce, 1.5),
        "modal": (mor.modal_reduce, 1.5),
        "relative": (mor.relative_balred, 8),
        "passive": (mor.passive_balred, 8),
    }
    for kind, model in models.items():
        peer = timed(partial(ct.balred, model, 10), 2)[0]
        for name, (method, limit) in methods.items():
            ours = timed(partial(method, model, 10))[0]
            yield row(
                f"{name}, {kind}, n = {n}",
                "time / `control.balred`",
                ours / peer,
                at_most=limit,
                detail=f"{ours:.1f} s",
            )
