"""Files that MATLAB's users saved, each against its raw numbers, and then reduced.

They come from these repositories on GitHub:

    idss                       Subhigupta/Advanced_Control_Algorithms_Implemented_On_TCLab
    idtf_io_delay              SPAM-UAV-Project/SPAM-UAV-SIM
    idtf_old                   SeRViCE-Lab/Matlab-Files
    long_tf, loose_discrete    soc-ucsd/h2_clp
    pid                        seantur/ECE414
    second_order               MORLab/sss
    ss_offsets                 YourBoiThommy/Robust
    ss_sampling_grid           tdehaeze/stewart-simscape
    suffixed_names             LukeDeWaal/AE4301_AFCSD
    unrelated_d                mpimd-csc/mmess
    version_4                  open-ideas/IDEAS
    wood_berry_loops           diegotrica/LMI_PIDloops
    workspace                  hokolomopo/Linear-Control-System-Projet
    zpk_and_frd                HoriFujimotoLab/FdiTools
"""

import tracemalloc
from functools import cache

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve
from support import data_file, dense, evaluated, gains

import control_mor_ext as mor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def raw(file):
    path = str(data_file(f"matlab/{file}"))
    if file in ("version_4", "second_order", "unrelated_d", "workspace", "suffixed_names"):
        return scipy.io.loadmat(path)
    return pytest.importorskip("matio").load_from_mat(path)


def data(file, variable, *fields):
    """The properties that hold an object's numbers, from the first element of each struct."""
    value = raw(file)[variable]
    for field in fields:
        value = value[field].flat[0]
    return value.properties["Data_"].properties


def resolvent(s, A, B, C, D=0, E=None):
    E = sp.eye_array(A.shape[0]) if E is None else E
    solved = spsolve(sp.csc_array(s * E - sp.csc_array(A)), dense(B).astype(complex))
    return dense(C) @ solved.reshape(A.shape[0], -1) + D


def loose(file, *names):
    return lambda s: resolvent(s, *(raw(file)[name] for name in names))


def state_space(*where):
    return lambda s: resolvent(s, *(data(*where)[key] for key in "abcd"))


def parameters(file, variable, *names):
    structure = data(file, variable)["Structure"].properties
    return [structure[name].properties["Value_"].astype(float) for name in names]


def entrywise(formula, keys, *where):
    return lambda s: np.vectorize(lambda *own: formula(s, *own))(*map(data(*where).get, keys))


def ratio(s, num, den):
    return np.polyval(num.ravel(), s) / np.polyval(den.ravel(), s)


def product(s, zeros, poles, gain):
    return gain * np.prod(s - zeros) / np.prod(s - poles)


def delayed_ratio(s):
    num, den, lag = parameters("idtf_io_delay", "tf_force_y", "Numerator", "Denominator", "IODelay")
    return ratio(s, num, den) * np.exp(-s * lag)


def impulse_estimate(z):
    num, den = parameters("idtf_old", "Imp", "num", "den")
    lag = data("idtf_old", "Imp")["Delay"]["Input"].item().astype(float)
    return ratio(1 / z, num[:, ::-1], den[:, ::-1]) * z**-lag


def pid(s):
    Kp, Ki, Kd, Tf = map(data("pid", "C").get, ("Kp", "Ki", "Kd", "Tf"))
    return Kp + Ki / s + Kd * s / (Tf * s + 1)


def second_order(s):
    M, D, K, B, C = (dense(raw("second_order")[key]) for key in "MDKBC")
    return C @ np.linalg.solve(M * s**2 + D * s + K, B)


def index_3(s):
    A, B, C, E = (raw("unrelated_d")[key] for key in "ABCE")
    return resolvent(s, A, B, C, E=E)


def long_ratio(variable, field):
    return entrywise(ratio, ("num", "den"), "long_tf", variable, "cl", field)


# The file, the name, the timebase, the order to reduce to, and the response of the raw numbers.
MODELS = [
    ("ss_offsets", None, 0, 3, state_space("ss_offsets", "G")),
    ("ss_sampling_grid", "G.G_tran", 0, 12, state_space("ss_sampling_grid", "G", "G_tran")),
    ("zpk_and_frd", "mdl.Pv", 0, 6, entrywise(product, "zpk", "zpk_and_frd", "mdl", "Pv")),
    ("idss", None, 1, 2, lambda z: resolvent(z, *parameters("idss", "ss1", *"ABCD"))),
    ("idtf_io_delay", None, 0, 1, delayed_ratio),
    ("idtf_old", None, 0.05, 20, impulse_estimate),
    ("pid", None, 0, 0, pid),
    ("suffixed_names", None, 0, 14, loose("suffixed_names", "A_hi", "B_hi", "C_hi", "D_hi")),
    ("workspace", None, 0, 1, loose("workspace", *"ABCD")),
    ("unrelated_d", None, 0, 10, index_3),
    ("second_order", None, 0, 10, second_order),
    ("version_4", None, 0, 5, loose("version_4", *"ABCD")),
    ("loose_discrete", "A", True, 1, loose("loose_discrete", *"ABCD")),
    ("loose_discrete", "P", True, 1, state_space("loose_discrete", "P")),
    ("long_tf", "A", 0, 2, loose("long_tf", *"ABC")),
    ("long_tf", "Ad", 0.1, 2, loose("long_tf", "Ad", "Bd", "Cd")),
    ("long_tf", "infosls.cl.R", True, 10, long_ratio("infosls", "R")),
    ("long_tf", "infoiop.cl.Y", True, 10, long_ratio("infoiop", "Y")),
    (
        "wood_berry_loops",
        "rlt(1).TW.PI.Gload",
        0,
        6,
        state_space("wood_berry_loops", "rlt", "TW", "PI", "Gload"),
    ),
]


@pytest.mark.parametrize(
    ("file", "name", "dt", "order", "formula"), MODELS, ids=[f"{m[0]} {m[1]}" for m in MODELS]
)
def test_a_file_has_the_response_of_its_numbers_and_is_reduced(file, name, dt, order, formula):
    raw(file)
    G = mor.load(data_file(f"matlab/{file}"), name)
    assert (G.dt, G.dt is True) == (dt, dt is True)
    omega = np.geomspace(0.02, 3 if dt else 3000, 9)
    points = np.exp(1j * omega * dt) if dt else 1j * omega
    expected = np.array([np.reshape(formula(s), G.shape) for s in points])
    assert gains(evaluated(G, omega) - expected).max() <= 1e-8 * gains(expected).max()
    reduced, info = mor.balred(G, order, return_info=True)
    assert reduced.nstates < G.nstates
    error = gains(evaluated(reduced, omega) - expected).max()
    # A measured error cannot see what the last bits of the matrices move. The bound must.
    assert error <= max(info.error * (1 + 1e-3), 1e-11 * gains(expected).max())
    assert info.bound_on != "peak" or error <= info.bound


def test_measured_data():
    stored = data("zpk_and_frd", "frf", "Pv")
    G = mor.load(data_file("matlab/zpk_and_frd"), "frf.Pv")
    assert type(G) is ct.FrequencyResponseData
    assert_allclose(G.omega, stored["Frequency"].ravel())
    assert_allclose(G.frdata, stored["Response"])
    # The fit in the same file shows that the unit of frequency is the right one.
    fit = mor.load(data_file("matlab/zpk_and_frd"), "mdl.Pv")
    assert np.median(np.abs(fit(1j * G.omega) / G.frdata - 1)) < 0.2
    reduced, info = mor.hinf_reduce(G, 4, return_info=True)
    errors = gains((reduced(1j * G.omega) - G.frdata).transpose(2, 0, 1))
    assert errors.max() == pytest.approx(info.error, rel=1e-6)


def test_a_transfer_function_of_degree_5050_needs_little_memory():
    raw("long_tf")
    tracemalloc.start()
    mor.load(data_file("matlab/long_tf"), "infosls.cl.R")
    assert tracemalloc.get_traced_memory()[1] < 10**8
    tracemalloc.stop()
