"""`model_reduction`, against python-control and against the DC gain."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import random_delayed, random_plain

import control_mor_ext as mor

PLAIN = random_plain(3, 5)
A, B, C, D = PLAIN.A, PLAIN.B, PLAIN.C, PLAIN.D
NAMES = {"states": list("abcde")}
MODELS = {
    "discrete": lambda: ct.ss(A, B, C, D, **NAMES).sample(0.1),
    "state delay": lambda: mor.delay_ss(A, 0.1 * A.T, B, C, D, 0.7, **NAMES),
    "discrete delay": lambda: mor.delay_ss(0.1 * A, 0.05 * A.T, B, C, D, 3, 0.1, **NAMES),
    "dead time": lambda: mor.with_delay(ct.ss(A, B, C, D), 0.5, 0.2, **NAMES),
    "fractional": lambda: mor.fractional_ss(A, B, C, D, 0.6, **NAMES),
    "several orders": lambda: mor.fractional_ss(A, B, C, D, [0.5, 1, 0.7, 1, 1], **NAMES),
    "mass": lambda: mor.descriptor_ss(A, B, C, D, np.eye(5) + 0.1, **NAMES),
    "singular": lambda: mor.descriptor_ss(
        sp.csc_array(A), B, C, D, np.diag([1, 1, 0, 1, 0]), **NAMES
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_dc_gain_the_labels_and_the_structure_are_kept(kind):
    G = MODELS[kind]()
    Gr = mor.model_reduction(G, ["e", 1])
    assert_allclose(Gr.dcgain(), G.dcgain(), rtol=1e-10)
    assert (Gr.state_labels, Gr.dt, Gr.output_labels) == (list("acd"), G.dt, G.output_labels)
    assert_allclose(getattr(Gr, "tau", []), getattr(G, "tau", []))
    assert_allclose(getattr(Gr, "input_delay", 0), getattr(G, "input_delay", 0))
    if kind == "several orders":
        assert_allclose(Gr.alpha, [0.5, 0.7, 1])


@pytest.mark.parametrize("method", ["matchdc", "truncate"])
@pytest.mark.parametrize(
    "options",
    [
        {"elim_states": slice(3, None)},
        {"keep_states": ["d", "a"]},
        {"elim_states": 2, "keep_inputs": 0, "keep_outputs": "y[0]"},
    ],
)
def test_it_agrees_with_python_control_inside_a_dead_time(method, options):
    plain = ct.ss(A, B, C, D, **NAMES)
    theirs = ct.model_reduction(plain, method=method, **options)
    assert_allclose(mor.modred(plain, method=method, **options).A, theirs.A)
    with mor.extend_control():
        ours = ct.modred(mor.with_delay(plain, 0.5, **NAMES), method=method, **options)
    assert_allclose(ours(2j), theirs(2j) * np.exp(-1j))


@given(seed=st.integers(0, 1000), dt=st.sampled_from([0, 1]))
def test_a_delay_model_keeps_its_gain_and_its_delays(seed, dt):
    G = random_delayed(seed, dt, n=5)
    Gr = mor.model_reduction(G, [0, 3])
    assert_allclose(Gr.dcgain(), G.dcgain(), rtol=1e-8, atol=1e-10)
    assert_allclose(Gr.tau, G.tau)


def test_a_fast_state_that_only_a_delay_holds():
    G = mor.delay_ss([[-1, 1], [0, 0]], [[0, 0], [0, -100]], [0, 100], [1, 0], 0, 0.001)
    assert_allclose(mor.model_reduction(G, 1)(1j), 1 / (1j + 1))


def test_a_large_model_stays_sparse_on_the_way():
    G = mor.examples.plate(80)
    Gr = mor.model_reduction(mor.descriptor_ss(G.A0, G.B, G.C, 0), keep_states=[5, 3000])
    assert_allclose(Gr.dcgain(), mor.descriptor_ss(G.A0, G.B, G.C, 0).dcgain())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"elim_states": 7}, "counted from 0"),
        ({"elim_states": "z"}, "names 'z'"),
        ({"elim_states": 0, "keep_states": 1}, "both"),
        ({"elim_states": 0}, "no steady state"),
        ({"elim_inputs": 0}, "leaves no inputs"),
    ],
)
def test_bad_choices_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        mor.model_reduction(mor.descriptor_ss([[0, 1], [-1, -1]], [0, 1], [1, 0], 0), **options)
