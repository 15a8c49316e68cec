"""Text files as editors and other programs leave them."""

import codecs
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import data_file, dense

import control_mor_ext as mor

OCTAVE = Path(__file__).parent / "octave" / "text.mat"
ENCODINGS = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_an_octave_text_file_in_any_encoding(encoding, tmp_path):
    (path := tmp_path / "model.mat").write_bytes(ENCODINGS[encoding](OCTAVE.read_text("utf-8")))
    entries = mor.list_models(OCTAVE)
    assert mor.list_models(path) == entries
    assert_allclose(*(mor.load(one, entries[0].name)(1j) for one in (path, OCTAVE)))


def write_set(folder, A, **options):
    for name, M in {"B": np.ones((3, 1)), "C": np.ones((1, 3))}.items():
        scipy.io.mmwrite(folder / f"{name}.mtx", M)
    scipy.io.mmwrite(folder / "A.mtx", A, **options)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("storage", [np.array, sp.coo_array])
@pytest.mark.parametrize(
    ("symmetry", "sign"), [("general", 2), ("symmetric", 1), ("skew-symmetric", -1)]
)
def test_every_kind_of_matrix_is_read_as_scipy_wrote_it(
    encoding, storage, symmetry, sign, tmp_path
):
    half = np.array([[-4, 0, 0], [1.5, -5, 0], [2, 3e-7, -6]])
    write_set(tmp_path, storage(A := half + sign * half.T), symmetry=symmetry)
    (tmp_path / "A.mtx").write_bytes(ENCODINGS[encoding]((tmp_path / "A.mtx").read_text()))
    assert_allclose(dense(mor.load(tmp_path, dt=0).A), A)


@pytest.mark.parametrize("entry", ["1 1 1,5", "1 1 1.5.3", "1 1", "1 1 2 3", "1.5 1 2", "1 4 2"])
def test_a_bad_entry_is_named(entry, tmp_path):
    write_set(tmp_path, np.eye(3))
    (tmp_path / "A.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real general\n3 3 2\n2 2 1\n{entry}\n"
    )
    with pytest.raises(ValueError, match=f"'{entry}' is not understood|index 4 is out of range"):
        mor.load(tmp_path)


def test_an_unrelated_empty_struct_does_no_harm(tmp_path):
    variables = {"A": -np.eye(2), "B": np.ones((2, 1)), "C": np.ones((1, 2)), "options": {}}
    pytest.importorskip("matio").save_to_mat(str(tmp_path / "model.mat"), variables, version="v7")
    assert mor.load(tmp_path / "model.mat").dcgain() == 2


@pytest.mark.filterwarnings("ignore:.*annotations")
def test_the_initial_state_of_an_identified_model_is_dropped():
    pytest.importorskip("matio")
    G = mor.load(data_file("matlab/idss_initial_state"), "sstestingdata")
    assert (G.nstates, G.dt) == (4, 0.05)


def test_the_command_lists_names_that_the_console_cannot_show(tmp_path):
    scalar = "# name: {}\n# type: matrix\n# rows: 1\n# columns: 2\n 1 2\n\n"
    text = "".join(scalar.format(role + name) for name in ("θ1", "θ2") for role in ("num", "den"))
    (path := tmp_path / "angles.mat").write_text(text, "utf-8")
    command = [sys.executable, "-m", "control_mor_ext", "info", str(path)]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, check=True
    )
    assert b"num\\u03b82" in done.stdout
