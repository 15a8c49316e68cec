"""Loose variables, as people leave them in a workspace."""

import shutil
import subprocess
import tracemalloc
import warnings
from contextlib import nullcontext, suppress
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same_response

import control_mor_ext as mor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B, C = np.array([[-2.0, 1], [0, -3]]), np.array([[1.0], [2]]), np.array([[1.0, 4]])
BASE, PLAIN = {"A": A, "B": B, "C": C}, ct.ss(A, B, C, 0)
OCTAVE = Path(__file__).parent / "octave"


def named(pattern, **others):
    return {pattern.format(key): M for key, M in (BASE | others).items()}


@pytest.mark.parametrize(
    "variables",
    [
        BASE | {"a": 1, "c": 0.3, "m": 2, "t": np.arange(9), "K": [[1, 2]], "data": "none"},
        BASE | {"a": 1, "b": 2, "c": 3, "D": 0},
        named("{}_hi") | {"gain": 2},
        named("{}1"),
        named("long_{}", D=0),
        {"mat_a": A, "mat_b": B, "mat_c": C},
        {"num": [9, 21], "den": [1, 5, 6]},
        {"numG": [[0], [9], [21]], "denG": [1, 5, 6], "number": 4},
    ],
)
def test_the_one_model_of_a_workspace(variables, written):
    G = mor.load(path := written(variables))
    assert_same_response(PLAIN, G)
    assert (G.dt, [entry[2:] for entry in mor.list_models(path)]) == (0, [(2, 1, 1)])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"D": np.eye(5)}, "D is not used: its shape"),
        ({"E": 2e11}, "E is not used"),
        ({"M": 2 * np.eye(2)}, "M is not used; if it is a mass matrix"),
        ({"tau": 3}, "tau is not used"),
        ({"alpha": 15, "speed": 100}, "alpha is not used"),
    ],
)
def test_a_namesake_that_does_not_fit_is_left_out(extra, message, written):
    with pytest.warns(UserWarning, match=message):
        assert_same_response(PLAIN, mor.load(written(BASE | extra)))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"dt": 0.01}, "dt is taken for the sample time"),
        ({"alpha": 0.5}, "alpha is taken for a fractional order"),
        ({"d": 2}, "d is taken for the model's D"),
    ],
)
def test_a_namesake_that_fits_is_used_with_a_warning(extra, message, written):
    with pytest.warns(UserWarning, match=message):
        mor.load(written(BASE | extra | {"speed": 100}))


def test_a_sampled_model_beside_its_continuous_one(written):
    sampled = PLAIN.sample(0.1)
    both = BASE | {"Ad": sampled.A, "Bd": sampled.B, "Ts": 0.1}
    for variables in (both, both | {"Cd": C, "Dd": 0}):
        with pytest.raises(ValueError, match=r"several models.*A, Ad$"):
            mor.load(path := written(variables))
        for name, expected in (("A", PLAIN), ("Ad", sampled)):
            assert mor.load(path, name).dt == expected.dt
            assert_same_response(expected, mor.load(path, name))
    with pytest.warns(UserWarning, match="no Ts; pass dt"):
        assert mor.load(written(named("{}d"))).dt is True
    assert mor.load(written(named("{}d")), dt=0.2).dt == 0.2


@pytest.mark.parametrize("stored", [np.asarray, sp.csc_array])
def test_second_order_matrices(stored, written):
    M, D, K = np.diag([1.0, 2]), 0.1 * np.eye(2), np.array([[2.0, -1], [-1, 1]])
    path = written({"M": stored(M), "D": stored(D), "K": stored(K), "B": B, "C": C})
    assert mor.list_models(path) == [("M", "second-order matrices", 4, 1, 1)]
    assert_allclose(mor.load(path)(2j), (C @ np.linalg.solve(K + 2j * D - 4 * M, B)).item())


def test_polynomials_with_several_outputs_and_a_sample_time(written):
    G = mor.load(written({"num": [[0, 1], [2, 3]], "den": [1, 0.5], "Ts": 0.1}))
    assert G.dt == 0.1
    assert_allclose(G(1j).ravel(), np.array([1, 3 + 2j]) / (0.5 + 1j))


def test_long_polynomials_are_refused_before_they_are_built(written):
    tracemalloc.start()
    with pytest.raises(ValueError, match="49,999 states, above the limit"):
        mor.load(written({"num": 1, "den": np.ones(50_000)}))
    with pytest.raises(ValueError, match="9,000 transfer functions, above the limit"):
        mor.load(written({"num": np.ones((9000, 2)), "den": [1, 1]}))
    assert tracemalloc.get_traced_memory()[1] < 3 * 10**7
    tracemalloc.stop()


def test_scalars_are_not_offered(written):
    path = written({"A": -0.5, "B": 2, "C": 3, "mass": 4})
    assert mor.list_models(path) == []
    with pytest.raises(ValueError, match="A, B, C are scalars; if they are a model, pass name='A'"):
        mor.load(path)
    assert mor.load(path, "A").dcgain() == 12
    assert mor.load(written({"A": -0.5, "B": 2, "C": 3})).dcgain() == 12


def test_a_message_about_many_models_is_short(written):
    path = written({key: M for i in range(200) for key, M in named(f"{{}}_{i}").items()})
    with pytest.raises(ValueError, match=r"A_0, A_1.* and 188 more \(list_models") as refusal:
        mor.load(path)
    assert len(str(refusal.value)) < len(str(path)) + 200
    assert len(mor.list_models(path)) == 200


def test_models_in_cells_and_struct_arrays(written):
    runs = np.empty(2, object)
    runs[:] = BASE, BASE | {"D": 2}
    path = written(
        {"runs": runs, "rigs": np.array([(A, B, C)] * 2, [(key, object) for key in "ABC"])}
    )
    names = [entry.name for entry in mor.list_models(path)]
    assert names == ["runs{1}", "runs{2}", "rigs(1)", "rigs(2)"]
    assert mor.load(path, "runs{2}").D == 2


def test_version_4(written):
    assert_same_response(PLAIN, mor.load(written(BASE | {"A": sp.csc_array(A)}, format="4")))


@pytest.mark.parametrize("name", ["version_4", "version_6", "version_7", "text"])
def test_workspaces_that_octave_wrote(name):
    G = mor.load(OCTAVE / f"{name}.mat")
    assert_same_response(PLAIN, G)
    assert G.state_labels == ["x1", "x2"]
    assert G.input_labels == ["u[0]" if name == "version_4" else "δe"]


@pytest.mark.parametrize("name", ["objects", "objects_text"])
def test_objects_that_octave_wrote(name):
    G = mor.load(OCTAVE / f"{name}.mat", "sys")
    assert (G.dt, G.input_labels) == (0.1, ["u1"])
    assert_array_equal(G.A, A / 4)
    assert_same_response(ct.tf([1, 2], [1, 3, 4]), mor.load(OCTAVE / f"{name}.mat", "g"))


def test_the_binary_format_of_octave_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"save\('-v7'"):
        mor.load(OCTAVE / "binary.mat")


@pytest.mark.parametrize("name", ["version_4", "version_6", "text", "objects", "objects_text"])
def test_a_damaged_file_gives_a_model_or_a_clear_error(name, tmp_path):
    content, rng, refused = (OCTAVE / f"{name}.mat").read_bytes(), np.random.default_rng(0), 0
    for _ in range(100):
        damaged, at = bytearray(content), rng.integers(len(content))
        damaged[at : at + rng.choice([1, 1, 4, len(content)])] = [rng.choice(list(b"\0\xff\n19-"))]
        (path := tmp_path / "damaged.mat").write_bytes(damaged)
        refused += 1
        with warnings.catch_warnings(), suppress(ValueError):
            warnings.simplefilter("ignore")
            mor.load(path, "sys" if "objects" in name else None)
            refused -= 1
    assert refused > 20


LABELS = ["débit", "δ_e", "温度", "𝜔 rotor"]


@pytest.fixture
def labelled(tmp_path):
    G = ct.ss(-1, np.ones((1, 4)), 1, 0, inputs=LABELS, name="Wärme")
    mor.save(tmp_path / "labels.mat", G)
    return tmp_path / "labels.mat"


def test_labels_are_stored_as_matlab_stores_them(labelled):
    assert mor.load(labelled).input_labels == LABELS
    assert [entry.item() for entry in scipy.io.loadmat(labelled)["InputName"].flat] == LABELS
    assert "δ_e".encode("utf-16-le") in labelled.read_bytes()


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_octave_reads_the_labels_whole(labelled):
    script = r"load labels.mat; printf('%s\n', Name, InputName{:})"
    found = subprocess.run(
        ["octave-cli", "-qf", "--eval", script], cwd=labelled.parent, capture_output=True
    )
    assert found.stdout.decode().splitlines() == ["Wärme", *LABELS]


def test_a_range_in_a_text_file(tmp_path):
    text = "# name: num\n# type: scalar\n1\n# name: den\n# type: double_range\n# base, limit\n"
    (tmp_path / "range.mat").write_text(text + "0.1 0.3 0.1\n")
    assert_same_response(ct.tf(1, [0.1, 0.2, 0.3]), mor.load(tmp_path / "range.mat"))


def test_whose_sample_time_it_is(written):
    assert mor.load(written(named("{}c") | {"Ts": 0.1})).dt == 0
    with pytest.warns(UserWarning, match="Ts is taken for the sample time of A_lon"):
        assert mor.load(written(named("{}_lon") | {"Ts": 0.1})).dt == 0.1
    path = written(named("{}d") | {"Ts": 0.1, "dt": 0.001})
    with pytest.warns(UserWarning, match="dt is not used"):
        assert mor.load(path).dt == 0.1
    assert mor.load(path, dt=0.2).dt == 0.2


def save_shaft(path, **others):
    K = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    scipy.io.savemat(path, {"M": np.eye(4), "K": K, "B": np.eye(4, 1), "C": np.eye(1, 4)} | others)
    return path


@pytest.mark.parametrize(
    ("others", "words"),
    [
        ({"G": np.eye(4, k=1) - np.eye(4, k=-1)}, "G is not used; if it is a damping or a gyro"),
        ({"Damp": np.eye(4)}, "Damp is not used"),
        ({"C": np.ones((4, 4))}, "C is taken for 4 sensors"),
    ],
)
def test_a_matrix_that_may_belong_to_a_structure_is_named(tmp_path, others, words):
    with pytest.warns(UserWarning, match=words):
        assert not mor.load(save_shaft(tmp_path / "shaft.mat", **others)).damping.sum()


@pytest.mark.parametrize("name", ["G", "d", "D"])
def test_a_modulus_or_a_diameter_does_not_block_a_structure(tmp_path, name):
    others = {"C": 0.1 * np.eye(4), "F": np.eye(2, 4), name: 0.05}
    with nullcontext() if name == "G" else pytest.warns(UserWarning, match=f"{name} is not used"):
        G = mor.load(save_shaft(tmp_path / "shaft.mat", **others))
    assert (G.noutputs, G.damping[0, 0]) == (2, 0.1)
