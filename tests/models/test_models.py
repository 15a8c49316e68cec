import copy
import inspect
import pickle

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    assert_same_response,
    direct,
    evaluated,
    grid,
    one_of_each,
    random_delayed,
    random_matrices,
    seeds,
)

import control_mor_ext as mor

MODELS = one_of_each()
each_model = pytest.mark.parametrize("G", MODELS.values(), ids=MODELS)
A, B, C = [[-2, 1], [0, -1]], [[0], [1]], [[1, 0]]


@given(seeds)
def test_evaluation_matches_a_direct_solve(seed):
    (A, B, C, D), rng = random_matrices(seed, n=[5, 40][seed % 2])
    n, store = len(A), [np.array, sp.csr_matrix][seed % 3 == 0]
    E = np.eye(n) + 0.1 * rng.standard_normal((n, n))
    Ad = [0.1 * np.outer(*rng.standard_normal((2, n))) for _ in range(2)]
    for G in (
        mor.delay_ss(store(A), Ad, B, C, D, [0.3, 1.7], E=E),
        mor.delay_ss(store(A), Ad, B, C, D, [1, 7], 0.5),
        mor.fractional_ss(store(A), B, C, D, rng.uniform(0.1, 1.9), E=E),
        mor.descriptor_ss(store(A), B, C, D, E * (np.arange(n) > 0)),
    ):
        omega = grid(G, 40)
        assert_allclose(evaluated(G, omega), direct(G, omega), rtol=1e-8, atol=1e-10)


def test_sweep_is_exact_where_the_undelayed_matrix_is_singular():
    A = -np.diag(np.arange(40.0))
    G = mor.delay_ss(A, -np.outer(np.eye(40)[0], np.eye(40)[0]), np.ones(40), np.ones(40), 0, 1)
    omega = np.append(0, np.geomspace(1e-12, 10, 50))
    assert_allclose(evaluated(G, omega), direct(G, omega), rtol=1e-10)


def test_a_pole_evaluates_to_infinity():
    G = mor.with_delay(ct.tf(1, [1, 0]), 1)
    assert G.dcgain() == np.inf
    with pytest.warns(RuntimeWarning, match="singular"):
        assert np.isinf(G(0))


@each_model
def test_reading_A_is_refused_with_the_remedy(G):
    with pytest.raises(mor.StructureError, match=r"mor\.step_response.*to_ss.*A0"):
        _ = G.A
    assert isinstance(G, ct.StateSpace)
    assert not hasattr(G, "A")
    assert "A0" in dict(inspect.getmembers(G, lambda member: not callable(member)))


@each_model
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_copies_and_pickles_are_the_same_model(G):
    for other in (copy.deepcopy(G), copy.copy(G), G.copy(), pickle.loads(pickle.dumps(G))):
        assert type(other) is type(G)
        assert (other.dt, other.state_labels) == (G.dt, G.state_labels)
        assert_same_response(G, other, 0)


@each_model
def test_printing_names_the_class(G):
    for text in (str(G), repr(G), G._repr_html_()):
        assert type(G).__name__ in text


def test_printing_shows_the_structure():
    assert "tau: [0.8]" in str(MODELS["state delay"])
    assert "Ad[0]" in str(MODELS["state delay"])
    assert "alpha: 0.6" in str(MODELS["fractional"])
    assert "Input delay" in str(MODELS["dead time"])
    assert "D1" in str(MODELS["improper"])
    assert len(str(mor.examples.plate(100))) < 1000


def test_labels_and_attributes():
    names = {"name": "tank", "inputs": "valve", "outputs": ["level"], "states": ["a", "b"]}
    G = mor.delay_ss(A, [np.eye(2), np.eye(2), -np.eye(2)], B, C, 0, [2, 1, 2], **names)
    assert (G.name, G.input_labels, G.output_labels) == ("tank", ["valve"], ["level"])
    assert_array_equal(G.tau, [2, 1])
    assert_array_equal(G.Ad, [np.zeros((2, 2)), np.eye(2)])
    late = mor.with_delay(G, 0.5, 0.25)
    assert (late.input_labels, late.state_labels) == (["valve"], ["a", "b"])
    assert (late.input_delay, late.output_delay) == (0.5, 0.25)


def test_a_model_shares_no_memory_with_its_arguments():
    matrix = np.array(A, float)
    G = mor.fractional_ss(matrix, B, C, 0, 0.5)
    matrix[0, 0] = 7
    assert G.A0[0, 0] == -2
    with pytest.raises(ValueError, match="read-only"):
        G.A0[0, 0] = 7


def test_sparse_stays_sparse():
    G = mor.examples.plate(30)
    for model in (G, 2 * G, mor.feedback(G, 3), mor.with_delay(G, 1), G * ct.tf(1, [1, 1])):
        assert sp.issparse(model.A0)
        assert model.A0.nnz < 10 * G.nstates
    assert sp.issparse(G.Ad[0])
    assert_allclose(mor.feedback(G, 3)(1j), G(1j) / (1 + 3 * G(1j)))


def test_a_loop_does_not_fill_a_large_sparse_model():
    G = mor.examples.plate(70)
    late = np.exp(-0.3j) * G(1j)
    assert mor.feedback(G, 3).A0.nnz < 10 * G.nstates
    assert_allclose(mor.feedback(G, 3)(1j), G(1j) / (1 + 3 * G(1j)))
    assert_allclose(mor.feedback(mor.with_delay(G, 0.3))(1j), late / (1 + late))


def test_fractional_tf_is_a_ratio_in_s_alpha():
    z = (2j) ** 0.3
    for num in ([2], [1, 0, 2], [1, 3, 0, 2]):
        G = mor.fractional_tf(num, [0, 2, 3, 1], 0.3)
        assert_allclose(G(2j), np.polyval(num, z) / np.polyval([2, 3, 1], z))


@given(seeds)
def test_discrete_delays_convert_exactly(seed):
    G = mor.with_delay(random_delayed(seed, dt=0.1), 2, 1)
    assert type(G.to_ss()) is ct.StateSpace
    assert_same_response(G, G.to_ss())


@pytest.mark.parametrize("name", ["descriptor", "sparse", "singular"])
def test_descriptor_models_convert_exactly(name):
    assert_same_response(MODELS[name], MODELS[name].to_ss(), 1e-12)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_to_ss_is_the_pade_approximant(order):
    assert_same_response(ct.tf(*ct.pade(0.5, order)) * 0.5, MODELS["pure delay"].to_ss(order))


@pytest.mark.parametrize(
    "G", [MODELS["loop"], *(mor.fractional_tf(1, [1, 1], a) for a in (0.3, 1.4))]
)
def test_to_ss_is_good_over_a_band(G):
    plain = G.to_ss(band=(0.01, 100))
    omega = np.geomspace(0.01, 100, 200)
    assert_allclose(evaluated(plain, omega), evaluated(G, omega), rtol=2e-3)
    assert_allclose(plain.dcgain(), G.dcgain())


def test_an_improper_model_has_no_plain_form():
    with pytest.raises(mor.StructureError, match="proper=True"):
        MODELS["improper"].to_ss()
    with pytest.raises(mor.StructureError, match="D0"):
        _ = MODELS["improper"].D


@pytest.mark.parametrize(("before", "after"), [(0.3, 0), (0.25, 0), (0.13, 0.2), (0, 0.47)])
def test_sampling_dead_time_keeps_the_step_response(before, after):
    G = ct.c2d(mor.with_delay(ct.tf([1, 3], [1, 1]), before, after), 0.1)
    t = np.arange(30) * 0.1
    late = t - before - after
    assert G.dt == 0.1
    assert_allclose(
        G.step_response(t).outputs, (late > -1e-9) * (3 - 2 * np.exp(-late)), atol=1e-12
    )


def test_tustin_keeps_an_inner_delay_and_an_approximation_warns():
    G = MODELS["state delay"]
    z = np.exp(0.3j)
    K = 20 * (z - 1) / (z + 1) * np.eye(2) - G.A0 - G.Ad[0] * z**-8
    assert_allclose(G.sample(0.1, "tustin")(z), (G.C @ np.linalg.solve(K, G.B)).item())
    for model, options in ((G, (0.1,)), (G, (0.3, "tustin")), (MODELS["fractional"], (0.1,))):
        with pytest.warns(UserWarning, match="is approximate|no exact discrete equivalent"):
            model.sample(*options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mor.delay_ss([[1, 2]], 1, 1, 1, 0, 1), "A must be square"),
        (lambda: mor.delay_ss(A, np.eye(3), B, C, 0, 1), r"Ad has shape \(3, 3\)"),
        (lambda: mor.delay_ss(A, A, [1, 2, 3], C, 0, 1), "B has shape"),
        (lambda: mor.delay_ss(A, A, B, [[1], [2]], 0, 1), "C has shape"),
        (lambda: mor.delay_ss(A, A, B, C, [1, 2], 1), "D has shape"),
        (lambda: mor.delay_ss(A, A, B, C, 0, 1, E=1), "E has shape"),
        (lambda: mor.delay_ss(A, A, B, C, 0, [1, 2]), "same length"),
        (lambda: mor.delay_ss(A, A, B, C, 0, -1), "negative delay"),
        (lambda: mor.delay_ss(A, A, B, C, 0, 1.5, dt=1), "whole samples"),
        (lambda: mor.delay_ss(A, A, B, C, 0, 1, dt=-1), "dt must be"),
        (lambda: mor.delay_ss(A, A, B, C, 0, 1, rate=1), "rate"),
        (lambda: mor.delay_ss(A, A, B, C, 0, 1, inputs=["a", "b"]), "inputs has 2 labels"),
        (lambda: mor.delay_ss(A, [[np.nan, 0], [0, 0]], B, C, 0, 1), "Ad contains NaN"),
        (lambda: mor.descriptor_ss(sp.csr_array([[np.inf]]), 1, 1, 0), "A contains NaN or inf"),
        (lambda: mor.descriptor_ss([[1, 2], [3]], B, C, 0), "rectangular"),
        (lambda: mor.descriptor_ss(1j, 1, 1, 0), "A is complex"),
        (lambda: mor.fractional_ss(A, B, C, 0, 2), r"\(0, 2\)"),
        (lambda: mor.fractional_tf(1, [1, 1], 0), r"\(0, 2\)"),
        (lambda: mor.fractional_tf(1, [0], 0.5), "den must not be zero"),
        (lambda: mor.with_delay(ct.ss(A, B, C, 0), [1, 2]), "input_delay has 2"),
        (lambda: mor.with_delay(ct.ss(A, B, C, 0, 1), 0, 0.5), "whole samples"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.3, 0.9, 1.0, 1.7])
def test_default_fractional_approximation_is_stable_with_the_exact_dc_gain(alpha):
    G = mor.fractional_tf(1, [1, 1], alpha)
    assert mor.is_stable(G.to_ss())
    assert_allclose([G.to_ss().dcgain(), G.to_ss()(1j)], [1, G(1j)], rtol=2e-3)


def test_to_ss_of_a_badly_scaled_model_suits_python_control():
    units = np.array([1e-8, 1, 1e8])
    A = (np.ones((3, 3)) - np.diag([3, 4, 5])) * units / units[:, None]
    G = mor.delay_ss(A, 0.1 * A, 1 / units, units, 0, 1)
    assert_allclose(G.to_ss()(1j), G(1j))


def test_a_cancelled_pole_evaluates_to_the_limit():
    hold = (1 - mor.with_delay(ct.tf(1, 1), 2)) * ct.tf(1, [1, 0])
    assert_allclose(hold.dcgain(), 2)
    assert_allclose(mor.append(hold, ct.tf(1, [1, 0])).dcgain(), [[2, 0], [0, np.inf]])


def test_what_is_printed_is_what_the_attributes_hold():
    text = str(P := mor.with_delay(ct.tf([1, 2], [1, 1]), 2))
    assert (P.B, P.D, P.input_delay) == (0, 0, 2)
    for line in ("B = [[0.]]", "D = [[0.]]", "Bd[0] = [[1.]]", "Dd[0] = [[1.]]"):
        assert f"\n{line}" in text
    assert "sum Bd[i] u(t - tau[i])" in text


@each_model
@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("InputDelay", "with_delay"),
        ("output_delay", "with_delay"),
        ("tau", "delay_ss"),
        ("B", "new model"),
        ("A", "new model"),
        ("alpha", "fractional_ss"),
        ("Ts", "sample"),
        ("InputName", "update_names"),
    ],
)
def test_setting_what_would_do_nothing_names_the_way(G, name, way):
    with pytest.raises(mor.StructureError, match=way):
        setattr(G, name, 5)


def test_names_and_notes_can_be_set():
    G = mor.with_delay(ct.tf(1, [1, 1]), 1)
    G.name, G.source = "tank", "a bump test"
    G.update_names(inputs="valve")
    assert (G.name, G.source, G.input_labels) == ("tank", "a bump test", ["valve"])


@pytest.mark.filterwarnings("ignore:prewarp_frequency ignored")
@pytest.mark.parametrize(
    "method", ["euler", "forward_diff", "backward_diff", "tustin", "gbt", "foh"]
)
def test_sampling_is_that_of_python_control(method):
    names = {"name": "tank", "states": ["level"]}
    ours = mor.descriptor_ss(-1, 1, 1, 0, **names).sample(0.5, method.upper(), 0.5, 3)
    theirs = ct.ss(-1, 1, 1, 0, **names).sample(0.5, method, 0.5, 3)
    assert_allclose([ours.A, ours.B, ours.C, ours.D], [theirs.A, theirs.B, theirs.C, theirs.D])
    assert (ours.name, ours.state_labels) == ("tank$sampled", ["level"])
