"""Old objects, two-port plants, sets of MAT files, and variables that SciPy cannot use."""

import struct
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import data_file

import control_mor_ext as mor

A, B, C = np.array([[-2.0, 1], [1, -3]]), np.array([[1.0], [2]]), np.array([[3.0, 4]])


def is_the_plant(G):
    return all(map(np.array_equal, (G.A, G.B, G.C), (A, B, C)))


def test_objects_of_2009():
    pytest.importorskip("matio")
    path = data_file("matlab/objects_of_2009")
    raw = scipy.io.loadmat(path, simplify_cells=True)["PlantData"]
    s = 2j * np.pi * np.array([[100], [3000], [7000]])
    omega = 2 * np.pi * raw["MechFn"][:, None]
    modes = raw["MechGain"][:, None] / (s**2 + 2 * raw["MechZeta"][:, None] * omega * s + omega**2)
    nominal = mor.load(path, "PlantData.Pn")
    assert_allclose(nominal(s[:, 0]), raw["Kp"] * np.exp(-1e-5 * s[:, 0]) * modes[0, :, 0])
    assert_allclose(mor.load(path, "PlantData.Pf").input_delay, [1e-5])
    entries = mor.list_models(path)
    assert sum(one.name.startswith("PlantData.Pfpert(") for one in entries) == 18
    for entry in entries:
        assert mor.load(path, entry.name).nstates == entry.order


def test_a_member_of_an_array_by_both_its_indices():
    pytest.importorskip("matio")
    path = data_file("matlab/ss_array")
    first, second, other = (mor.load(path, f"Gss(:,:,{at})") for at in ("2,3", "10", "3,2"))
    assert_array_equal(first.A, second.A)
    assert not np.array_equal(first.A, other.A)


def test_a_plant_with_two_ports(tmp_path):
    blocks = {"B1": np.eye(2), "B2": B, "C1": C, "C2": np.eye(2), "D12": 5, "D21": 0}
    scipy.io.savemat(path := tmp_path / "P.mat", {"A": A, **blocks})
    P = mor.load(path)
    assert_array_equal(P.B, np.hstack([np.eye(2), B]))
    assert_array_equal(P.C, np.vstack([C, np.eye(2)]))
    assert_array_equal(P.D, [[0, 0, 5], [0, 0, 0], [0, 0, 0]])
    assert P.input_labels + P.output_labels == ["w[0]", "w[1]", "u[0]", "z[0]", "y[0]", "y[1]"]


def test_a_published_plant_with_two_ports():
    raw = scipy.io.loadmat(path := data_file("matlab/two_port_names"))
    assert_array_equal(mor.load(path).D[:16, 6:], raw["D12"])


@pytest.mark.parametrize("given", ["", "beam_A.mat", "beam_C.mat", "beam"])
def test_one_mat_file_for_each_matrix(tmp_path, given):
    for name, M in zip("ABC", (sp.csc_array(A), B, C), strict=True):
        scipy.io.savemat(tmp_path / f"beam_{name}.mat", {name: M})
    assert is_the_plant(mor.load(tmp_path / given))


def test_a_whole_model_beside_such_files_is_read_alone(tmp_path):
    scipy.io.savemat(tmp_path / "plant_a.mat", {"A": A, "B": B, "C": C})
    scipy.io.savemat(tmp_path / "plant_b.mat", {"A": 2 * A, "B": B, "C": C})
    assert is_the_plant(mor.load(tmp_path / "plant_a.mat"))


def big_endian(name, M):
    def element(kind, values, dtype):
        data = np.asarray(values, dtype).tobytes()
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    M = sp.csc_array(M)
    parts = [(6, [5, M.nnz], ">u4"), (5, M.shape, ">i4"), (1, [ord(name)], "u1")]
    parts += [(5, M.indices, ">i4"), (5, M.indptr, ">i4"), (9, M.data, ">f8")]
    body = b"".join(element(*part) for part in parts)
    return struct.pack(">II", 14, len(body)) + body


def test_big_endian_sparse_matrices(tmp_path):
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI"
    (path := tmp_path / "old.mat").write_bytes(head + b"".join(map(big_endian, "ABC", (A, B, C))))
    assert is_the_plant(mor.load(path))
    read = scipy.io.loadmat(path)
    assert is_the_plant(mor.descriptor_ss(*(read[name] for name in "ABC"), 0).to_ss())


def test_matrix_market_files_as_scipy_writes_them(tmp_path):
    repeated = sp.coo_array(([-1.0, -1, 0.5, 0.5, -3], ([0, 0, 1, 1, 1], [0, 0, 0, 0, 1])))
    scipy.io.mmwrite(tmp_path / "A.mtx", repeated, symmetry="symmetric")
    scipy.io.mmwrite(tmp_path / "B.mtx", B.astype(np.uint64))
    scipy.io.mmwrite(tmp_path / "C.mtx", sp.coo_array(C.astype(np.uint32)))
    assert is_the_plant(mor.load(tmp_path))


def test_unreadable_variables_beside_a_model_from_octave():
    with pytest.warns(UserWarning, match="cannot be read, and are left out"):
        assert is_the_plant(mor.load(Path(__file__).parent / "octave" / "unreadable.mat"))


def test_a_name_that_promises_another_format(tmp_path):
    with pytest.warns(UserWarning, match=r"always writes a MAT file.*\.h"):
        mor.save(tmp_path / "K.h", ct.ss(A, B, C, 0))
