"""Calls from scripts and courses, in the forms that python-control documents."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_mor_ext as mor
from control_mor_ext import exp, limits, s


@pytest.fixture
def hooked():
    with mor.extend_control():
        yield


@pytest.mark.parametrize("G", [s**0.5, 2 + s**-0.7 + 0.5 * s**0.6, exp(-0.01 * s) * s**0.3])
def test_a_fractional_derivative_becomes_a_proper_filter(G):
    points = 1j * np.geomspace(0.01, 100, 60)
    assert_allclose(G.to_ss(band=(0.01, 100))(points), G(points), rtol=2e-3)
    assert_allclose(G.to_ss(5, band=(0.01, 100))(points), G(points), rtol=0.12)


def test_a_whole_derivative_is_rolled_off_with_a_warning():
    with pytest.warns(UserWarning, match="rolled off.*100000 rad/s"):
        assert (1 + s**1.4).to_ss(band=(0.01, 100))(30j) == pytest.approx(
            1 + (30j) ** 1.4, rel=2e-3
        )


@pytest.mark.parametrize("delay", [2, 40])
def test_relative_degree_pays_for_a_discrete_delay(delay, hooked):
    G = (2 * exp(-delay * s) / (5 * s + 1)).sample(1)
    T = ct.tf(0.4, [1, -0.6, *[0] * delay], 1)
    assert (T / (1 - T) / G)(1j) == pytest.approx(T(1j) / (1 - T(1j)) / G(1j))
    with pytest.raises(ValueError, match="not causal"):
        ct.tf(1, [1, -0.5], 1) / G


def test_a_discrete_delay_adds_no_zeros(hooked):
    G = ct.c2d(3.13 * exp(-50 * s) / (433 * s + 1), 1)
    for found in (ct.tf(G), ct.ss2tf(G), ct.tf(*ct.tfdata(G), 1)):
        assert (len(found.zeros()), (found.poles() == 0).sum()) == (0, 50)
        assert found(1j) == pytest.approx(G(1j))
    loop = ct.tf(ct.feedback(G, 0.3))
    assert (len(loop.zeros()), loop(1j)) == (0, pytest.approx(G(1j) / (1 + 0.3 * G(1j))))


@pytest.mark.parametrize("L", [ct.tf(1, [1, 1, 0]), exp(-s) / (s**2 + s), 1 / (s**2 + 1) / (s + 1)])
def test_given_frequencies_on_a_pole_get_an_arc(L, hooked):
    omega = np.linspace(0, 10, 101)
    found = mor.nyquist_response(L, omega)
    assert np.isfinite(found.response).all()
    assert found.contour.real.max() > 0
    assert mor.nyquist_plot(L, omega).lines.size


PLAIN = ct.ss([[-1, 0.5], [0, -2]], np.eye(2), [[1, 1]], [[0, 0.5]])
T = np.linspace(0, 4, 41)
TIGHT = {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-11, "max_step": 0.02}}


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((T,), {"inputs": [np.sin(T), 0]}),
        ((T, [1, 2]), {}),
        ((T**1.5, np.array([np.cos(T), T])), {"X0": [1, 0]}),
        ((T, [1, np.sin(T)], [np.array([1.0]), 2], None, False), {"return_x": True}),
        ((T, [0, 1], 0, None, False, True), {}),
        ((), {"T": T, "U": [T, 1], "t_eval": [0.123, 2, 3.77], "squeeze": False}),
    ],
)
def test_input_output_response_takes_what_it_takes_for_a_plain_model(arguments, options, hooked):
    model = mor.descriptor_ss(2 * PLAIN.A, 2 * PLAIN.B, PLAIN.C, PLAIN.D, 2 * np.eye(2))
    ours, theirs = (
        ct.input_output_response(G, *arguments, **options, **TIGHT) for G in (model, PLAIN)
    )
    for one, two in zip(
        [*ours, ours.states, ours.inputs], [*theirs, theirs.states, theirs.inputs], strict=True
    ):
        assert_allclose(one, two, atol=1e-5, strict=True)


def test_a_number_of_points_means_nothing_in_discrete_time():
    G = ct.tf(1, [1, -0.99], 0.1)
    assert_allclose(mor.step_response(G, T_num=15).time, ct.step_response(G, T_num=15).time)
    delayed = mor.with_delay(G, 3)
    assert len(mor.step_response(delayed, T_num=15).time) == len(mor.step_response(delayed).time)


def test_a_diagram_of_plain_systems_is_python_controls(capsys):
    P = ct.ss(-1, 1, 1, 0, inputs="u", outputs="y", name="plant")
    K = ct.tf([2, 1], [1, 0], inputs="e", outputs="u", name="law")
    blocks = [P, K, ct.summing_junction(["r", "-y"], "e", name="sum")]
    ours, theirs = (module.interconnect(blocks, inputs="r", outputs="y") for module in (mor, ct))
    assert isinstance(ours, ct.LinearICSystem)
    assert_allclose(ours.connect_map, theirs.connect_map)
    assert [one.name for one in copy.deepcopy(ours).syslist] == ["plant", "law", "sum"]
    tables = [(one.connection_table(), capsys.readouterr().out)[1] for one in (ours, theirs)]
    assert tables[0] == tables[1]
    assert pickle.loads(pickle.dumps(ours))(1j) == pytest.approx(theirs(1j))
    assert_allclose(
        *(ct.input_output_response(one, T, 1).outputs for one in (ours, theirs)), atol=1e-3
    )


def test_the_first_argument_may_go_by_its_name(hooked):
    G = exp(-s) / (s + 1)
    assert ct.combine_tf(tf_array=[[G, 1]]).shape == (1, 2)
    assert ct.balred(sys=G, orders=1).nstates == ct.minreal(sys=G, verbose=False).nstates == 1
    assert ct.norm(system=G, p="inf") == ct.linfnorm(sys=G)[0] == pytest.approx(1)
    assert ct.step_response(sysdata=G, timepts=T).outputs[-1] == pytest.approx(1 - np.exp(-3))


def test_an_infinite_peak_has_its_frequency(hooked):
    assert ct.linfnorm(exp(-s) / (s**2 + 1)) == (np.inf, pytest.approx(1))
    assert ct.linfnorm(exp(-s) / s) == ct.linfnorm(s**-0.5) == (np.inf, 0)
    assert ct.linfnorm(exp(-s) * s) == (np.inf, np.inf)


def test_numpys_functions_take_s():
    assert (np.exp(-2 * s) / (np.sqrt(s) + 1))(1j) == pytest.approx(np.exp(-2j) / (1j**0.5 + 1))
    assert (np.e ** (-3 * s)).tau == 3
    with pytest.raises(ValueError, match="-tau"):
        np.exp(s**2)


def test_a_notebook_typesets_a_formula():
    html = (2e-7 * exp(-1.5 * s) / (s**1.25 + 1) ** 2)._repr_html_()
    assert r"$$\dfrac{2 \times 10^{-7} e^{-1.5 s}}{(s^{1.25} + 1)^{2}}$$" in html
    assert "<pre>" not in html


@pytest.mark.parametrize("kind", ["step", "impulse", "forced"])
def test_dead_times_are_shifts_at_any_size(kind, monkeypatch):
    G = mor.with_delay(ct.ss(PLAIN.A, PLAIN.B, np.eye(2), 0), [0.37, 1], [0.2, 0.55]) + exp(-s) / (
        s + 3
    )
    arguments = (
        (np.array([np.cos(T), T]), [1, 2] + [0] * (G.nstates - 2)) if kind == "forced" else ()
    )
    integrated = getattr(mor, f"{kind}_response")(G, T, *arguments)
    monkeypatch.setattr(limits, "SMALL", 0)
    shifted = getattr(mor, f"{kind}_response")(G, T, *arguments)
    assert_allclose(shifted.outputs, integrated.outputs, atol=1e-6)
    assert_allclose(shifted.states, integrated.states, atol=1e-6)


W, U, ONE = np.geomspace(0.1, 10, 7), np.sin(T), ct.ss(-2, 1, 3, 0)
FORMS = {
    "step to a time": lambda G: ct.step_response(G, 3, T_num=31).outputs,
    "step of one channel": lambda G: ct.step_response(G, T=T, input=1, output=0, X0=[1, 2]).outputs,
    "step of a list": lambda G: ct.step_response([G, G], T)[1].outputs,
    "transposed step": lambda G: ct.step_response(G, T, transpose=True, squeeze=False).outputs,
    "impulse": lambda G: (
        ct.impulse_response(G, timepts=T, input_indices=0, return_states=True).states
    ),
    "initial": lambda G: ct.initial_response(G, T, [[1], [2]], output=0).outputs,
    "forced by rows": lambda G: ct.forced_response(G, T, [U, T], X0=1, return_x=True).states,
    "forced by columns": lambda G: ct.forced_response(G, T, np.c_[U, T], transpose=True).outputs,
    "forced by a number": lambda G: ct.forced_response(G, T, 2.0).outputs,
    "step_info": lambda G: ct.step_info(G[0, 0], T=T * 5, SettlingTimeThreshold=0.05)[
        "SettlingTime"
    ],
    "frequencies": lambda G: ct.frequency_response(G, W, squeeze=False).complex,
    "limits": lambda G: ct.frequency_response(G, omega_limits=[0.1, 10], omega_num=7).complex,
    "hertz": lambda G: ct.frequency_response(G, omega_limits=(1, 2), omega_num=3, Hz=True).omega,
    "singular values": lambda G: ct.singular_values_response(G, W).magnitude,
    "margins": lambda G: np.hstack(ct.stability_margins(-4 * G[0, 0], True, method="best")[:2]),
    "disk margins": lambda G: ct.disk_margins(G[0, 0], W, skew=0.5, returnall=True)[0],
    "bandwidth": lambda G: ct.bandwidth(G[0, 0], dbdrop=-6),
    "norm": lambda G: ct.system_norm(G, p="inf", tol=1e-8, method="slycot"),
    "gramian": lambda G: ct.gram(G, type="c"),
    "hsv": lambda G: ct.hankel_singular_values(sys=G),
    "balred": lambda G: ct.balanced_reduction(G, [1, 2], method="matchdc")[0](1j),
    "modred": lambda G: ct.model_reduction(
        G, keep_states=[0], elim_inputs=slice(1), warn_unstable=False
    )(1j),
    "feedback": lambda G: ct.feedback(sys1=G[0, 0], sys2=ONE, sign=1, name="loop")(1j),
    "series": lambda G: ct.series(G, 2, ONE, outputs="z")(1j),
    "parallel": lambda G: ct.parallel(G, PLAIN, G, name="sum")(1j),
    "append": lambda G: ct.append(ONE, G, name="both")(1j),
    "sampling": lambda G: ct.c2d(G, 0.1, "gbt", alpha=0.3, name="sampled")(1j),
    "similarity": lambda G: ct.similarity_transform(G, [[1, 2], [0, 1]], inverse=True)(1j),
    "minreal": lambda G: ct.minimal_realization(G, tol=1e-9, verbose=False)(1j),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_argument_gives_what_it_gives_for_a_plain_model(form, hooked):
    model = mor.descriptor_ss(PLAIN.A, PLAIN.B, PLAIN.C, PLAIN.D)
    assert_allclose(FORMS[form](model), FORMS[form](PLAIN), rtol=1e-5, atol=1e-8)
