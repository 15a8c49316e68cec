"""Platoons and consensus networks, against smaller ones, tdcpy and one sparse LU."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from measuring import row, timed
from networks.models import chain, consensus, platoon, rotated
from scipy.sparse.linalg import splu

import control_mor_ext as mor


def _fresh(task, build, repeats=5):
    """The model is built anew and outside the timing, so that nothing is remembered."""
    return min(timed(partial(task, build()))[0] for _ in range(repeats))


def _ring(n):
    L = 2.1 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    return mor.delay_ss(0 * L, -L, np.eye(n, 1), np.eye(1, n), 0, 0.2)


def _against_tdcpy(name, build):
    import tdcpy

    G = build()
    line = -1 / G.tau[0]
    # tdcpy 0.0.1 drops the delay of a model whose A0 is all below 1e-8.
    terms = np.stack([G.A0 - 1e-6 * np.eye(G.nstates), G.Ad[0]], axis=2)
    theirs = tdcpy.RDDE(A=terms, hA=np.array([0, G.tau[0]]))
    peer, (found, _) = timed(lambda: tdcpy.roots(theirs, r=float(line)), 3)
    ours = _fresh(lambda G: G.poles(right_of=line), build)
    detail = f"{1e3 * ours:.0f} ms; {len(G.poles(right_of=line))} roots, and tdcpy {len(found)}"
    return row(name, "`poles(right_of=-1/τ)`: time / tdcpy", ours / peer, at_most=1, detail=detail)


def speed():
    for name, task in {"`is_stable`": mor.is_stable, "`poles`": lambda G: G.poles()}.items():
        long, short = (_fresh(task, partial(platoon, cars, 0.3)) for cars in (200, 20))
        measure, detail = f"{name}: time / Platoon(20)", f"{1e3 * long:.0f} ms"
        yield row("Platoon(200)", measure, long / short, at_most=20, detail=detail)
    for name, build in {
        "Platoon(7)": partial(platoon, 7, 0.3),
        "Platoon(30)": partial(platoon, 30, 0.3),
        "Chain(20), gains 0.1% apart": partial(chain, 20, 0.3 * 1.001 ** np.arange(20)),
        "Chain(20), rotated": lambda: rotated(chain(20, 1)),
        "A ring of 20": partial(_ring, 20),
        "Consensus(7)": partial(consensus, 7, 0.1),
    }.items():
        yield _against_tdcpy(name, build)
    ours, peer = (
        _fresh(lambda G: mor.balred(G, 12), build, 3)
        for build in (partial(platoon, 30, 0.1, 1), partial(mor.examples.random_delay, 90, 30))
    )
    measure = "`balred`: time / Random(90, 30)"
    yield row("Platoon(30) with headway", measure, ours / peer, at_most=2, detail=f"{ours:.2f} s")
    build = partial(consensus, 100, 0.1, sparse=True)
    ours, matrix = _fresh(lambda G: mor.balred(G, 8), build, 2), build().Ad[0]
    peer = timed(lambda: splu(sp.csc_array(1j * sp.eye_array(10_000) - matrix)), 5)[0]
    measure = "`balred`: time / one complex LU"
    yield row("Consensus(100), sparse", measure, ours / peer, at_most=150, detail=f"{ours:.1f} s")
