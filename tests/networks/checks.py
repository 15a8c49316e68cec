"""Every answer about a network, against its scalar equations and direct solves."""

import warnings
from itertools import pairwise

import numpy as np
from support import dense

import control_mor_ext as mor

from .models import draw


def count(network, line=0, tau=None):
    return sum(one.count(tau or network.tau, line) for one in network.equations)


def scatter(network):
    """How far rounding the matrices may move a root, which is little if zeros show the stages."""
    rate = max(np.abs(np.roots(np.polyadd(one.p, one.q))).max() for one in network.equations)
    return 3 * rate * 1e-14 ** (1 / network.depth) if network.rotated else 1e-11 * rate


def is_open(network, line=0):
    """Whether rounding the matrices could move a root across a line."""
    return count(network, line - scatter(network)) != count(network, line + scatter(network))


def stability(network):
    try:
        verdict = mor.is_stable(network.model)
    except mor.StructureError as error:
        assert "undecidable" in str(error) and is_open(network)
    else:
        assert verdict == (count(network) == 0) or is_open(network)


def roots(network):
    found, tau = network.model.poles(), network.tau
    distances = np.min([one.distance(found, tau) for one in network.equations], axis=0)
    assert (distances <= 1e-8 * np.abs(found) + 10 * scatter(network)).all()
    assert (found.real > 0).sum() == count(network) or is_open(network)
    assert (np.diff(found.real) <= 0).all()
    line = -0.7321 / tau
    assert len(network.model.poles(right_of=line)) == count(network, line) or is_open(network, line)


def delays(network):
    up_to = 2.5 * network.tau
    try:
        found = mor.stable_delays(network.model, up_to)
    except mor.StructureError as error:
        assert "undecidable" in str(error) and network.rotated and network.depth > 1
        return
    edges = [0, up_to]
    for first, periods, _ in (one.crossings for one in network.equations):
        edges += [
            x
            for start, step in zip(first, periods, strict=True)
            for x in np.arange(start, up_to, step)
        ]
    edges, blur = np.unique(edges), scatter(network) * network.tau * 10 + 1e-8
    assert (np.abs(found.reshape(-1, 1) - edges).min(axis=1) <= blur * found.ravel()).all()
    for low, high in pairwise(edges):
        if high - low > 4 * blur * high:
            listed = ((found[:, 0] < (middle := (low + high) / 2)) & (middle < found[:, 1])).any()
            assert listed == (count(network, tau=middle) == 0)


def solved(G, omega, passes=2):
    """The response by elimination in the given order of states, refined in extended precision."""
    s = 1j * np.asarray(omega, np.longdouble)[:, None, None]
    K = s * dense(G.E) - dense(G.A0) - dense(G.Ad[0]) * np.exp(-s * G.tau[0])
    x = np.zeros((len(s), *G.B.shape), K.dtype)
    for _ in range(passes):
        x += np.linalg.solve(K.astype(complex), (G.B - K @ x).astype(complex))
    return (G.C @ x + G.D).astype(complex).ravel()


def swept_error(G, Gr):
    """The peaks of the error, of the gain, and of the rounding of a plain solve."""
    near = np.concatenate([one.poles() for one in (G, Gr)])
    near = np.unique(near[(near.imag > 0) & (np.abs(near.real) < 0.1 * near.imag)].round(12))
    near = near[np.argsort(np.abs(near.real))[:60]]
    beside = near.imag + np.outer(np.linspace(-2, 2, 8), near.real)
    omega = np.union1d(np.geomspace(1e-6, 300, 400) / G.tau[0], beside)
    gain = np.abs(solved(G, omega)).max()
    rounding = max(np.abs(solved(one, omega, 1) - solved(one, omega)).max() for one in (G, Gr))
    for _ in range(3):
        errors = np.abs(solved(G, omega) - solved(Gr, omega))
        tops = np.flatnonzero(np.diff(np.sign(np.diff(errors, prepend=-1, append=-1))) < 0)
        tops = tops[np.argsort(-errors[tops])[:6]]
        ends = omega[np.maximum(tops - 1, 0)], omega[np.minimum(tops + 1, len(omega) - 1)]
        omega = np.union1d(np.linspace(*ends, 13), omega[tops])
    return errors.max(), gain, rounding


def reduction(network):
    G, seed = network.model, network.seed
    method = (mor.balred, mor.interp_reduce)[seed % 2] if seed % 5 else mor.hinf_reduce
    try:
        Gr, info = method(G, min(G.nstates - 1, 2 + seed % 7), return_info=True)
        measured = info.error
    except mor.ReductionError as error:
        assert "pole on the stability boundary" in str(error) and is_open(network)
        return
    assert np.array_equal(Gr.tau, G.tau)
    assert info.stable == (is_stable(Gr) is True)
    assert info.stable or count(network) or is_open(network)
    if not (is_open(network) or info.factors):
        error, gain, rounding = swept_error(network.reference, Gr)
        noise = max(1e-8, 1e-12 * gain / np.abs(G.dcgain() or 1) * network.rotated) * gain
        assert measured >= 0.97 * error - noise, (measured, error, gain)
        # It is measured in double precision, which a multiple pole near the axis can spoil.
        assert measured <= 1.1 * error + noise + 10 * rounding, (measured, error, gain)
        assert info._proof or info.bound is None or error <= info.bound + noise


def is_stable(G):
    try:
        return mor.is_stable(G)
    except mor.StructureError:
        return None


def check(seed, names=()):
    network = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for test in (stability, roots, delays, reduction):
            if test.__name__ in names or not names:
                test(network)
