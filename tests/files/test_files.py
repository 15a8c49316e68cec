import codecs
import struct
import tracemalloc
import zlib
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import LOOPS, assert_same_response, data_file, dense, direct, one_of_each

import control_mor_ext as mor

A, B, C = np.array([[-2.0, 1], [0, -3]]), np.array([[1.0], [2]]), np.array([[1.0, 4]])
PLAIN = ct.ss(A, B, C, 0)
MODELS = one_of_each() | {
    "plain": ct.ss(A, B, C, 1, 0.1, name="Wärme", inputs="débit", outputs="y 1", states=["a", "b"]),
    "no timebase": ct.ss(A, B, C, 0, None),
    "no states": ct.ss([], [], [], [[1, 2]], True),
    "two delays": mor.delay_ss(A, [A / 9, 0 * A], B, C, 0, [2, 1], rate=0.2, E=np.diag([1, 2])),
    "sparse delay": mor.examples.rod(20),
    "sparse loop": mor.feedback(mor.with_delay(mor.examples.rod(20), 0.3)),
    "zero dead time": mor.with_delay(PLAIN),
    "alpha 1": mor.fractional_ss(A, B, C, 0, 1),
    "identity E": mor.descriptor_ss(A, B, C, 0),
    "reduced": mor.balred(mor.examples.du_ding(), 2),
    "order 0": mor.balred(mor.examples.du_ding(), 0),
}


def assert_same_model(G, loaded):
    assert (type(loaded), loaded.dt, type(loaded.dt) is bool) == (type(G), G.dt, G.dt is True)
    for key in (
        "input_labels",
        "output_labels",
        "state_labels",
        "alpha",
        "rate",
        "tau",
        "B",
        "C",
        "D1",
    ):
        assert_array_equal(getattr(loaded, key, 0), getattr(G, key, 0))
    for key in ("A", "A0", "E", "D"):
        assert sp.issparse(getattr(loaded, key, 0)) == sp.issparse(getattr(G, key, 0))
        assert_array_equal(dense(getattr(loaded, key, 0)), dense(getattr(G, key, 0)))
    for ours, theirs in zip(getattr(loaded, "Ad", ()), getattr(G, "Ad", ()), strict=True):
        assert_array_equal(dense(ours), dense(theirs))
    assert_same_response(G, loaded, 1e-13)


@pytest.mark.parametrize("G", MODELS.values(), ids=MODELS)
def test_what_is_saved_loads_unchanged(G, tmp_path):
    path = tmp_path / "modèle réduit.MAT"
    mor.save(path, G)
    assert_same_model(G, mor.load(path))
    assert mor.load(path).name == G.name
    assert scipy.io.loadmat(path)["control_mor_format"] == 1
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("kind", one_of_each())
def test_files_of_format_version_1_still_load(kind):
    """These files were written by the first release. They must never be regenerated."""
    loaded = mor.load(Path(__file__).parents[1] / "format_1" / f"{kind.replace(' ', '_')}.mat")
    assert type(loaded) is type(MODELS[kind])
    assert_same_response(MODELS[kind], loaded, 1e-6)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, *args, **options):
        file.write(b"half")
        raise OSError("disk full")

    mor.save(path := tmp_path / "model.mat", PLAIN)
    monkeypatch.setattr(scipy.io, "savemat", fail)
    with pytest.raises(OSError, match="disk full"):
        mor.save(path, MODELS["loop"])
    assert_same_response(PLAIN, mor.load(path))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "variables",
    [
        {"A": A, "B": B, "C": C, "notes": "unrelated", "x": np.arange(3)},
        {"a": A, "b": B.T, "c": C.T, "d": np.zeros((0, 0)), "e": np.zeros((0, 0)), "TS": 0},
        {"A": sp.csc_array(A), "B": B.astype(np.uint8), "C": sp.csc_array(C), "D": np.float32(0)},
        {"plant": {"A": 2 * A, "B": 2 * B, "C": C, "E": 2 * np.eye(2), "alpha": 1}},
        {"study": {"first": {"A": A.astype(np.int16), "B": B, "C": C}}},
    ],
)
@pytest.mark.parametrize("version", ["5", "7", "7.3"])
def test_matrices_in_any_spelling(variables, version, written, tmp_path):
    path = written(variables, do_compression=version == "7")
    if version == "7.3":
        stored = {key: value for key, value in scipy.io.loadmat(path).items() if key[0] != "_"}
        pytest.importorskip("matio").save_to_mat(str(path := tmp_path / "hdf5.mat"), stored, "v7.3")
    G = mor.load(path)
    assert (type(G), G.dt) == (ct.StateSpace, 0)
    assert_same_response(PLAIN, G)


def test_structure_in_loose_variables(written):
    base, cell = {"A": A, "B": B, "C": C}, np.empty(2, object)
    cell[:] = A / 4, A / 8
    for Ad in (cell, np.dstack(cell)):
        G = mor.load(written(base | {"AD": Ad, "Tau": [3, 1], "Ts": -1}))
        assert_same_model(mor.delay_ss(A, list(cell), B, C, 0, [3, 1], True), G)
    assert mor.load(written(base | {"alpha": 0.5})).alpha == 0.5
    assert mor.load(written(base | {"dt": 0.5})).dt == 0.5
    assert mor.load(written(base | {"Ts": 0.5}), dt=2).dt == 2
    assert mor.load(written(base | {"InputDelay": 0.5})).input_delay == 0.5
    assert type(mor.load(written(base | {"E": np.diag([1, 0])}))) is mor.DescriptorStateSpace
    large = mor.load(written({"A": -sp.eye_array(3000), "B": np.ones(3000), "C": np.ones(3000)}))
    assert sp.issparse(large.A0)


def test_guesses_come_with_a_warning(written):
    with pytest.warns(UserWarning, match="C = B'"):
        assert_array_equal(mor.load(written({"A": A, "B": B})).C, B.T)
    with pytest.warns(UserWarning, match="looks discrete"):
        mor.load(written({"A": -A / 4, "B": B, "C": C}))


def test_a_sample_time_is_never_dropped_or_misapplied(written):
    with pytest.warns(UserWarning, match="outside the model's struct"):
        mor.load(written({"plant": {"A": A, "B": B, "C": C}, "Ts": 0.1}))
    with pytest.raises(ValueError, match="unit of its delays"):
        mor.load(written({"A": A, "B": B, "C": C, "Ts": 0, "InputDelay": 1}), dt=0.1)


def test_several_models_are_listed(written):
    path = written({"pump": {"A": A, "B": B, "C": C}, "valve": {"A": 2 * A, "B": B, "C": C}})
    with pytest.raises(ValueError, match=r"several models.*pump, valve"):
        mor.load(path)
    with pytest.raises(ValueError, match=r"no model named 'fan'.*pump, valve"):
        mor.load(path, "fan")
    assert_array_equal(mor.load(path, "valve").A, 2 * A)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"Ad": A}, "Ad and tau"),
        ({"ioDelay": 2}, "ioDelay is not understood"),
        ({"Ad": A, "tau": 1, "Bd": B}, "Bd is not understood"),
        ({"Ts": 1, "dt": 2}, "Ts and its dt differ"),
        ({"alpha": 0.5, "Ts": 1}, "fractional order"),
        ({"B": np.ones((3, 2))}, "B has shape"),
        ({"A": A * 1j}, "complex"),
        ({"A": "text"}, "must hold numbers"),
        ({"control_mor_format": 4}, "format version is 4"),
        ({"control_mor_format": 1}, "incomplete"),
    ],
)
def test_bad_contents(extra, message, written):
    with pytest.raises(ValueError, match=message):
        mor.load(written({"A": A, "B": B, "C": C} | extra))


def write_set(folder, pattern, edit=lambda content: content):
    folder.mkdir(exist_ok=True)
    for key, M in {"A": sp.coo_array(A), "B": B, "C": C}.items():
        with (folder / pattern.format(key)).open("w+b") as file:
            scipy.io.mmwrite(file, M)
            file.seek(0)
            content = file.read()
        (folder / pattern.format(key)).write_bytes(edit(content))
    return folder / pattern.format("A")


@pytest.mark.parametrize("pattern", ["model.{}", "{}.mtx", "{}.MTX", "mon modèle_{}.mtx"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda content: content,
        lambda content: codecs.BOM_UTF8 + content.replace(b"\n", b"\r\n"),
        lambda content: content.decode().encode("utf-16"),
        lambda content: content.replace(b"-3", b"-0.3D+01").replace(b"\n4", b"\n+4").rstrip(),
    ],
)
def test_matrix_market_sets(pattern, edit, tmp_path):
    path = write_set(tmp_path / "données 1", pattern, edit)
    for source in (path, path.parent, str(path.with_name(pattern.format("C")))):
        assert_same_response(PLAIN, mor.load(source))


def test_matrix_market_stems(tmp_path):
    for stem in ("first", "second"):
        write_set(tmp_path, stem + ".{}")
    assert_same_response(PLAIN, mor.load(tmp_path / "first"))
    with pytest.raises(ValueError, match="first, second"):
        mor.load(tmp_path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda content: content.replace(b"-3", b"-3,5"), "not understood"),
        (
            lambda content: content.replace(b"general", b"symmetric").replace(b"2 2 -3", b"2 1 1"),
            "both triangles",
        ),
        (lambda content: content[:-8], "truncated"),
        (lambda content: content.replace(b"2 2 3", b"2 2 3000000000"), "truncated"),
        (lambda content: content.replace(b"2 2 3", b"9000000000 9000000000 3"), "above the limit"),
        (lambda content: content.replace(b"\n2 1\n", b"\n900000 900000\n"), "above the limit"),
    ],
)
def test_bad_matrix_market_files(edit, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        mor.load(write_set(tmp_path, "model.{}", edit))


@pytest.mark.parametrize("compress", [False, True])
def test_a_truncated_file_never_loads_as_a_smaller_model(compress, written):
    path = written({"plant": {"A": A, "B": B, "C": C, "D": 1}}, do_compression=compress)
    content = path.read_bytes()
    for length in range(len(content) - 8):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"truncated|neither a MAT file|no model"):
            mor.load(path)


def test_files_of_other_kinds(tmp_path):
    (tmp_path / "picture.mat").write_bytes(b"\x89PNG" + bytes(500))
    with pytest.raises(ValueError, match="neither a MAT file"):
        mor.load(tmp_path / "picture.mat")
    with pytest.raises(FileNotFoundError):
        mor.load(tmp_path / "absent.mat")


def test_declared_sizes_are_refused_without_allocating(written):
    content = (path := written({"A": A})).read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, 4_000_000_000) + bytes(1000))
    tracemalloc.start()
    for forged in (
        content.replace(struct.pack("<ii", 2, 2), struct.pack("<ii", 10**6, 10**6)),
        content.replace(struct.pack("<ii", 2, 2), struct.pack("<ii", 10**4, 10**4)),
        content[:128] + struct.pack("<II", 15, len(packed)) + packed,
    ):
        path.write_bytes(forged)
        with pytest.raises(ValueError, match="declares"):
            mor.load(path)
    assert tracemalloc.get_traced_memory()[1] < 10**7
    tracemalloc.stop()


def test_bad_version_73_files(tmp_path):
    matio, h5py = pytest.importorskip("matio"), pytest.importorskip("h5py")
    matio.save_to_mat(str(path := tmp_path / "big.mat"), {"A": A, "B": B}, "v7.3")
    content = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.create_dataset("C", (10**6, 10**6), float, chunks=True)
    with pytest.raises(ValueError, match="above the limit"):
        mor.load(path)
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(ValueError, match="truncated"):
        mor.load(path)


@pytest.mark.parametrize("name", LOOPS)
def test_benchmark_responses(name):
    G, data = mor.load(data_file(name)), scipy.io.loadmat(data_file(name))
    magnitudes = np.abs(direct(G, data["w"].ravel())).transpose(0, 2, 1).reshape(data["mag"].shape)
    assert_allclose(magnitudes, data["mag"], rtol=1e-6, atol=1e-12 * data["mag"].max())


def test_discrete_benchmark():
    with pytest.warns(UserWarning, match="looks discrete"):
        mor.load(path := data_file("heat-disc"))
    assert_allclose(
        mor.hsvd(mor.load(path, dt=1))[:8], scipy.io.loadmat(path)["hsv"].ravel()[:8], rtol=1e-6
    )


def test_object_written_by_matlab():
    pytest.importorskip("matio")
    G = mor.load(data_file("statespace"))
    assert (G.nstates, G.shape, G.dt) == (3, (3, 2), 0)
    assert_allclose(G.A[2, 2], 0.72792555)


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (struct.pack("<4I", 6, 8, 6, 0), struct.pack("<4I", 6, 8, 0x806, 0)),  # marked complex
        (struct.pack("<2I", 9, 16), struct.pack("<2I", 14, 16)),  # a matrix in place of numbers
        (struct.pack("<5I", 5, 12, 0, 0, 1), struct.pack("<5I", 5, 12, 0, 0, 10**9)),  # a far row
    ],
)
def test_damage_that_would_crash_scipy_is_refused(good, bad, written):
    path = written({"A": sp.csc_array(A), "B": B, "C": C})
    path.write_bytes(path.read_bytes().replace(good, bad))
    with pytest.raises(ValueError, match="damaged"):
        mor.load(path)
