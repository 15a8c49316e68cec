"""Imitations of MATLAB's objects. `test_real_files.py` reads those that MATLAB wrote."""

import tracemalloc

import control as ct
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from support import assert_same_response, evaluated

import control_mor_ext as mor
from control_mor_ext.files.recognition.transfer import from_zpk
from control_mor_ext.models.structured import wrap

matio = pytest.importorskip("matio")
Opaque = pytest.importorskip("matio.utils").MatlabOpaque

A, B, C = np.array([[-2.0, 1], [0, -3]]), np.array([[1.0], [2]]), np.array([[1.0, 4]])
MATRICES, PLAIN = {"a": A, "b": B, "c": C, "d": 0}, ct.ss(A, B, C, 0)
OMEGA = np.array([0.1, 0.9, 4])


def stored(value):
    if isinstance(value, dict):
        record = np.empty((1, 1), [(key, object) for key in value])
        for key, entry in value.items():
            record[key][0, 0] = np.array(entry, float).reshape(-1, 1)
        return record
    if isinstance(value, str):
        return np.array([value])
    return np.array([[float(value)]]) if np.isscalar(value) else value


def opaque(classname, **properties):
    return Opaque({key: stored(value) for key, value in properties.items()}, classname)


def lti_object(classname, data, delay=None, **outer):
    """A MATLAB object with the property layout of the Control System Toolbox."""
    inner = opaque(f"ltipack.{classname}data", **{"Ts": 0, "Delay": delay or {"Input": 0}} | data)
    return opaque(classname, Data_=inner, Version_=19, **outer)


def identified(classname, Ts=0, delay=None, **parameters):
    values = {key: opaque("param.Continuous", Value_=M) for key, M in parameters.items()}
    structure = opaque(f"pmodel.{classname[2:]}", **values)
    return lti_object(classname, {"Structure": structure, "NoiseVariance": 3, "Ts": Ts}, delay)


def cell(*entries):
    array = np.empty((len(entries), 1), object)
    for i, entry in enumerate(entries):
        array[i, 0] = np.array([entry])
    return array


@pytest.fixture(params=["v7", "v7.3"])
def loaded(request, tmp_path):
    def load(model, name=None, **others):
        matio.save_to_mat(str(tmp_path / "lti.mat"), {"sys": model} | others, request.param)
        return mor.load(tmp_path / "lti.mat", name)

    return load


def assert_response(G, formula):
    s = np.exp(1j * OMEGA * G.dt) if G.dt else 1j * OMEGA
    assert_allclose(evaluated(G, OMEGA).ravel(), formula(s), rtol=1e-10)


def test_ss_object_with_names_and_all_kinds_of_delay(loaded):
    data = {
        "a": A,
        "b": np.hstack([B, [[0], [1]]]),
        "c": np.vstack([C, [1, 0]]),
        "d": np.zeros((2, 2)),
    }
    names = {"Name_": np.array(["rig 1.5"]), "InputName_": cell("u.in"), "OutputName_": cell("y")}
    delays = {"Input": 2, "Output": 1, "Internal": 4}
    G = loaded(lti_object("ss", data | {"Ts": np.array([[0.1]])}, delays, **names))
    assert (G.name, G.input_labels, G.output_labels, G.dt) == ("rig 1_5", ["u_in"], ["y"], 0.1)
    assert_same_response(
        mor.with_delay(mor.delay_ss(A, [[0, 0], [1, 0]], B, C, 0, 4, 0.1), 2, 1), G
    )


def test_tf_and_zpk_objects(loaded):
    delays = {"Input": 0, "Output": [0, 0], "IO": [0.5, 0]}
    G = loaded(
        lti_object("tf", {"num": cell([0, 1.0], [2.0, 0]), "den": cell([1.0, 1], [1.0, 3])}, delays)
    )
    assert_allclose(G(1j).ravel(), [np.exp(-0.5j) / (1 + 1j), 2j / (3 + 1j)])
    zeros, poles = [-1.0], [-2 + 1j, -2 - 1j, -3, -4, -5]
    data = {"z": cell(zeros), "p": cell(poles), "k": np.array([[7.0]])}
    assert_same_response(ct.zpk(zeros, poles, 7), loaded(lti_object("zpk", data, {"Input": 0})))


@pytest.mark.filterwarnings("error")
def test_what_cannot_change_the_response_passes_in_silence(loaded):
    offsets = {"dx0": np.zeros((2, 1)), "x0": np.zeros((2, 1)), "u0": 0, "y0": 0}
    model = lti_object("ss", MATRICES | offsets | {"Scaled": 1}, SamplingGrid_={"Time": 3})
    assert_same_response(PLAIN, loaded(model))


@pytest.mark.parametrize(
    ("data", "outer", "message"),
    [
        ({"u0": 2}, {}, r"offsets \['u0'\] are dropped"),
        ({"Offsets": {"x": [1, 1]}}, {}, "offsets"),
        ({}, {"InputUnit_": cell("V")}, "InputUnit"),
        ({}, {"Owner_": "the pump group"}, "Owner"),
    ],
)
def test_what_is_dropped_gives_a_warning(data, outer, message, loaded):
    with pytest.warns(UserWarning, match=message):
        assert_same_response(PLAIN, loaded(lti_object("ss", MATRICES | data, **outer)))


def test_what_may_change_the_response_is_refused(loaded):
    for model, message in (
        (lti_object("ss", MATRICES, {"Input": 0, "Thiran": 1}), "Thiran"),
        (lti_object("ss", MATRICES, TimeUnit_="fortnights"), "chgTimeUnit"),
        (lti_object("ss", MATRICES, IOSize_=np.array([[2.0, 2]])), "sizes"),
        (lti_object("ss", {"a": A}), "lacks the property 'b'"),
        (lti_object("frd", MATRICES), "frd object"),
        (lti_object("zpk", {"z": cell([1j]), "p": cell([-1.0]), "k": 1}), "no conjugate"),
        (opaque("ss", a=A), "layout that is not understood"),
    ):
        with pytest.raises(ValueError, match=message):
            loaded(model)


@pytest.mark.parametrize("classname", ["idproc", "idpoly", "pid2", "uss", "sparss"])
def test_other_classes_are_refused_by_name(classname, loaded):
    with pytest.raises(ValueError, match=f"{classname} objects are not read; in MATLAB, convert"):
        loaded(lti_object(classname, {}))


def test_fomcons_objects_are_named(tmp_path):
    fields = np.zeros((1, 1), [(name, object) for name in ("a", "na", "b", "nb", "ioDelay")])
    fields[0, 0] = [1.0, 1.0], [0.5, 0.0], 1.0, 0.0, 0.0
    scipy.io.savemat(tmp_path / "G.mat", {"G": scipy.io.matlab.MatlabObject(fields, "fotf")})
    with pytest.raises(ValueError, match=r"fotf objects are not read.*fotfparam"):
        mor.load(tmp_path / "G.mat")


def test_minutes_become_seconds(loaded):
    def in_minutes(*args):
        with pytest.warns(UserWarning, match="minutes; the model is converted"):
            return loaded(lti_object(*args, TimeUnit_="minutes"))

    lag = {"num": cell([2.0]), "den": cell([3.0, 1])}
    G = in_minutes("tf", lag, {"Input": 0.01, "IO": 0.02})
    assert_response(G, lambda s: 2 * np.exp(-1.8 * s) / (180 * s + 1))
    G = in_minutes("tf", lag | {"Ts": 0.01}, {"Input": 2})
    assert G.dt == pytest.approx(0.6)
    assert_response(G, lambda z: 2 / (3 * z + 1) / z**2)
    loop = {"a": -1, "b": np.array([[1.0, -2]]), "c": np.ones((2, 1)), "d": np.zeros((2, 2))}
    G = in_minutes("ss", loop, {"Internal": 0.01})
    assert_response(G, lambda s: 1 / (60 * s + 1 + 2 * np.exp(-0.6 * s)))
    G = in_minutes("pid", {"Kp": 1, "Ki": 2, "Kd": 3, "Tf": 0})
    assert_response(G, lambda s: 1 + 2 / (60 * s) + 180 * s)
    G = in_minutes("pid", {"Kp": 1, "Ki": 2, "Kd": 0, "Tf": 0, "Ts": 0.01})
    assert_response(G, lambda z: 1 + 0.02 / (z - 1))


INTEGRATORS = {
    "F": lambda z: 0.1 / (z - 1),
    "B": lambda z: 0.1 * z / (z - 1),
    "T": lambda z: 0.05 * (z + 1) / (z - 1),
    "": lambda s: 1 / s,
}


@pytest.mark.parametrize("Tf", [0, 0.25])
@pytest.mark.parametrize("formulas", [("", ""), "FB", "BT", "TF"])
def test_pid_objects(formulas, Tf, loaded):
    first, second = (INTEGRATORS[letter] for letter in formulas)
    common = {"Kp": 2, "Ts": 0.1 * any(formulas)}
    common |= {"IFormula": formulas[0] or "F", "DFormula": formulas[1] or "F"}
    for name, gains in (
        ("pid", {"Ki": 0.5, "Kd": 6, "Tf": Tf}),
        ("pidstd", {"Ti": 4, "Td": 3, "N": 3 / Tf if Tf else np.inf}),
    ):
        G = loaded(lti_object(name, common | gains))
        assert_response(G, lambda s: 2 + 0.5 * first(s) + 6 / (Tf + second(s)))


def test_a_pid_has_no_states_for_the_terms_that_it_lacks(loaded):
    assert loaded(lti_object("pid", {"Kp": 2, "Ki": 0, "Kd": 0, "Tf": 1})).nstates == 0
    assert loaded(lti_object("pidstd", {"Kp": 2, "Ti": np.inf, "Td": 1, "N": 10})).nstates == 1


def test_identified_models(loaded):
    G = loaded(identified("idss", 0.1, {"Input": 2}, A=A, B=B, C=C, D=0, K=B))
    assert_same_response(mor.with_delay(ct.ss(A, B, C, 0, 0.1), 2), G)
    num, den = np.array([[1.0, 2]]), np.array([[1.0, 0.5, 0.2]])
    G = loaded(identified("idtf", Numerator=num, Denominator=den, IODelay=0.3))
    assert_response(G, lambda s: (s + 2) / (s**2 + 0.5 * s + 0.2) * np.exp(-0.3 * s))
    G = loaded(identified("idtf", 0.1, num=num, den=den, ioDelay=3))
    assert_response(G, lambda z: (1 + 2 / z) / (1 + 0.5 / z + 0.2 / z**2) / z**3)
    with pytest.warns(UserWarning, match="not causal"):
        G = loaded(identified("idtf", 0.1, {"Input": -2}, num=num, den=1, ioDelay=0))
    assert_response(G, lambda z: z**2 + 2 * z)


def test_frd_objects(loaded):
    values = (np.arange(6) + 1j).reshape(2, 1, 3)
    data = {"Frequency": OMEGA[:, None], "Response": values}
    G = loaded(lti_object("frd", data, {"Output": [0, 2]}, FrequencyUnit_="Hz"))
    assert type(G) is ct.FrequencyResponseData
    assert_allclose(G.omega, OMEGA)
    assert_allclose(G.frdata[:, 0], values[:, 0] * [np.ones(3), np.exp(-2j * OMEGA)])


def test_each_model_of_an_array_has_a_name(tmp_path):
    data = np.empty((2, 1), object)
    data[:, 0] = [lti_object("ss", MATRICES | {"d": d}).properties["Data_"] for d in (1, 2)]
    matio.save_to_mat(str(path := tmp_path / "array.mat"), {"sys": opaque("ss", Data_=data)}, "v7")
    assert [entry.name for entry in mor.list_models(path)] == ["sys(:,:,1)", "sys(:,:,2)"]
    assert mor.load(path, "sys(:,:,2)").D == 2


@pytest.mark.parametrize("stated", [{}, {"Ts": stored(0.0)}])
def test_loose_matrices_of_a_discrete_object_are_discrete(stated, loaded):
    with pytest.warns(UserWarning, match="A is that of the discrete object sys"):
        G = loaded(lti_object("ss", MATRICES | {"Ts": 0.5}), "A", A=A, B=B, C=C, **stated)
    assert G.dt == 0.5


def test_loose_matrices_of_a_continuous_object_do_not_take_a_stray_sample_time(loaded):
    with pytest.warns(UserWarning, match="continuous object sys"):
        assert loaded(lti_object("ss", MATRICES), "A", A=A, B=B, C=C, Ts=stored(0.1)).dt == 0


def test_long_transfer_functions_are_refused_before_they_are_built(loaded):
    long = np.linspace(1, 2, 40_000)
    tracemalloc.start()
    for model in (
        lti_object("tf", {"num": cell([1.0]), "den": cell(long)}),
        lti_object("tf", {"num": cell(long), "den": cell([1.0])}),
        lti_object("tf", {"num": cell([1.0]), "den": cell(long)}, {"IO": 1}),
        lti_object("tf", {"num": cell([1.0]), "den": cell([1.0]), "Ts": 1}, {"Input": -1e9}),
        lti_object("zpk", {"z": cell([1.0]), "p": cell(-long), "k": 1}),
    ):
        with pytest.raises(ValueError, match="states, above the limit"):
            loaded(model)
    assert tracemalloc.get_traced_memory()[1] < 3 * 10**7
    tracemalloc.stop()


def test_powers_of_z_that_cancel_do_not_count(loaded):
    num, den = (np.pad(M, (0, 5000)) for M in ([1.0, 2], [1.0, 0.5, 0]))
    G = loaded(lti_object("tf", {"num": cell(num), "den": cell(den), "Ts": 0.1}))
    assert G.nstates == 2
    assert_response(G, lambda z: (z + 2) / (z**2 + 0.5 * z))


def random_roots(rng, count, dt):
    """Over six decades, with pairs, repeats, zeros, and either side of the axis."""
    roots = []
    while len(roots) < count:
        size = 10 ** rng.uniform(-3, 3) * rng.choice([-1, 1, 0], p=[0.8, 0.1, 0.1])
        root = size * np.exp(1j * rng.uniform(0, 1.57))
        new = [root, root.conjugate()] if rng.random() < 0.5 else [size]
        roots += new * rng.choice([1, 2, 3], p=[0.8, 0.1, 0.1])
    return np.exp(np.array(roots, complex) * dt) if dt else np.array(roots, complex)


@pytest.mark.slow
def test_a_thousand_sets_of_roots_have_the_response_of_their_product():
    for seed in range(1000):
        rng, dt = np.random.default_rng(seed), 1e-3 * (seed % 3 == 0)
        count = rng.integers(0, 12)
        zeros, poles = (random_roots(rng, k, dt) for k in (rng.integers(0, count + 2), count))
        G = wrap(from_zpk(cell(zeros), cell(poles), [[-2.5]], np.zeros((1, 1)), dt))
        omega = np.logspace(-4, 3 if dt else 4, 12) * rng.uniform(1, 2)
        s = (np.exp(1j * omega * dt) if dt else 1j * omega)[:, None]
        expected = -2.5 * (s - zeros).prod(1) / (s - poles).prod(1)
        # No state space holds a response far below its peak: that is a difference of large terms.
        # Factors z - 1 that no pole takes, in a model that is not causal, cancel the most.
        floor = (1e-7 if dt and len(zeros) > len(poles) else 1e-11) * np.abs(expected).max()
        assert_allclose(G(s.ravel()), expected, rtol=1e-6, atol=floor, err_msg=f"seed {seed}")
