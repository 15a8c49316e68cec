"""Large models with constraints, against the plain models of their null spaces."""

from dataclasses import replace
from functools import cache

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from constrained_models import chain, flow, stiff_chain
from numpy.testing import assert_allclose
from support import data_file, error_at, evaluated, gains

import control_mor_ext as mor

MODELS = {
    "one bar": (chain, 0.2),
    "many bars": (lambda: chain(joints=120), 0.2),
    "levers": (lambda: chain(joints=3, leverage=2), 0.2),
    "stiff": (stiff_chain, 0.2),
    "Stokes": (flow, 300),
    "Oseen": (lambda: flow(drift=0.5), 300),
}


@cache
def case(name):
    """The model, its plain twin, and a grid round the frequency at which it acts."""
    build, rate = MODELS[name]
    return build().model(), build().plain(), rate * np.geomspace(0.01, 100, 120)


def assert_close_in_time(found, expected):
    peaks = np.abs(expected).max(axis=-1, keepdims=True)
    assert_allclose(found / peaks, expected / peaks, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_reported_error_is_that_of_a_sweep(name):
    G, _, omega = case(name)
    Gr, info = mor.balred(G, 10, return_info=True)
    assert info.stable and Gr.nstates == 10
    assert 0.8 * info.error <= error_at(G, Gr, omega) <= 1.01 * min(info.error, info.estimate)


@pytest.mark.parametrize("name", MODELS)
def test_the_step_response_is_that_of_the_null_space(name):
    G, plain, _ = case(name)
    t = np.linspace(0, 12 / MODELS[name][1], 25)
    assert_close_in_time(mor.step_response(G, t).y, ct.step_response(plain, t).y)


@pytest.mark.parametrize("name", ["one bar", "Stokes"])
def test_the_states_of_a_response_include_the_forces(name):
    build, rate = MODELS[name]
    t = np.linspace(0, 12 / rate, 25)
    u = np.cos(rate * t / 3)
    expected = ct.forced_response(build().plain(states=True), t, u).y
    found = mor.forced_response(build().model(), t, u).x
    assert_allclose(found, expected, rtol=0, atol=1e-4 * np.abs(expected).max())


def test_the_norm_and_the_modes_are_those_of_the_null_space():
    G, plain, omega = case("Stokes")
    peak = gains(evaluated(G, np.append(0, omega))).max()
    assert mor.norm(G, "inf") == pytest.approx(peak, rel=1e-6)
    kept = mor.modal_reduce(G, 3).poles()
    assert np.abs(kept[:, None] / plain.poles() - 1).min(axis=1).max() < 1e-6


def test_the_poles_of_a_flow_beyond_dense_size():
    """The first eigenvalue of Stokes' operator on the unit square is 52.3447."""
    assert flow(42).model().poles().real.max() == pytest.approx(-52.3447, rel=3e-3)


@pytest.mark.slow
def test_a_free_chain_keeps_its_rigid_motion():
    free = chain(ground=0)
    A, B, C, E = free.matrices()
    G = mor.descriptor_ss(A, B, C, 0, E / 1000)
    Gr, info = mor.balred(G, 12, return_info=True)
    assert np.sort(np.abs(Gr.poles()))[1] < 1e-6
    assert error_at(G, Gr, np.geomspace(0.1, 100, 60)) <= 1.01 * info.estimate


def test_a_loop_with_a_delay_round_a_force():
    pushed = replace(chain(), B=np.roll(chain().B, 1))
    G, plain, omega = pushed.model(), pushed.plain(), case("one bar")[2]
    loop, exact = (mor.feedback(one[2, 0], 0.5 * mor.exp(-3 * mor.s)) for one in (G, plain))
    Gr, info = mor.interp_reduce(loop, 8, return_info=True)
    assert error_at(loop, Gr, omega) <= 1.01 * info.estimate < 1e-3
    assert_allclose(evaluated(loop, omega[::40]), evaluated(exact, omega[::40]), rtol=1e-8)


def driven_flow(outputs):
    """Fluid is fed into one cell, so the pressure follows the derivative of the input."""
    A, B, C, E = flow().matrices()
    return mor.descriptor_ss(A, np.eye(len(B), 1, 100 - len(B)), C[outputs], 0, E)


def test_an_input_that_drives_a_constraint():
    G, omega = driven_flow([0]), np.geomspace(1, 1e5, 40)
    Gr, info = mor.balred(G, 10, return_info=True)
    assert error_at(G, Gr, omega) <= 1.01 * info.estimate < 1e-6 * mor.norm(G, "inf")
    t = np.linspace(0, 0.05, 20)
    assert_close_in_time(mor.forced_response(G, t, t).y, ct.forced_response(Gr, t, t).y)


def test_an_improper_model_needs_a_band():
    G = driven_flow([1])
    with pytest.warns(mor.ReductionWarning) as caught:
        mor.balred(G, 4)
    assert any("pass a band" in str(one.message) for one in caught)
    with pytest.warns(UserWarning, match="improper"):
        assert mor.norm(G, "inf") == np.inf


@pytest.mark.parametrize("hidden", ["reordered", "indirect"])
def test_a_constraint_that_does_not_show_in_the_pattern(hidden):
    A, B, C, E = chain().matrices()
    C = C[:2]
    if hidden == "reordered":
        rows = np.random.default_rng(0).permutation(len(B))
        A, B, E = A[rows], B[rows], E[rows]
    else:  # the bar's stretch is a state, which another equation sets to zero
        A, E = sp.block_diag([A, [[1.0]]], "lil"), sp.block_diag([E, [[0.0]]])
        A[-2, -1], B, C = 1, np.pad(B, ((0, 1), (0, 0))), np.pad(C, ((0, 0), (0, 1)))
    G = mor.descriptor_ss(A, B, C, 0, E)
    Gr, info = mor.balred(G, 12, return_info=True)
    assert info.stable and error_at(G, Gr, case("one bar")[2]) <= 1.01 * info.estimate < 1e-5


def test_the_file_of_index_three():
    with pytest.warns(UserWarning, match="D is not used"):
        G = mor.load(data_file("matlab/unrelated_d"))
    Gr, info = mor.balred(G, 14, return_info=True)
    assert error_at(G, Gr, np.linspace(0, 0.5, 100)) <= 1.01 * info.error < 1e-6
