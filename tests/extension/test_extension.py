"""`extend_control`, and what a refusal says without it."""

import re
import subprocess
import sys

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same_response, one_of_each

import control_mor_ext as mor

s = mor.s
SCRIPT = """
import control as ct
import numpy as np
from control import feedback, matlab
C = ct.tf([1.2, 0.4], [1, 0])
L = C * G
T, S = feedback(L), ct.feedback(1, L)
t, w = np.linspace(0, 30, 151), np.geomspace(0.05, 2, 20)
found = [ct.dcgain(G), ct.bandwidth(T), *ct.margin(L), ct.stability_margins(L)[2]]
found += [ct.norm(S, "inf"), ct.norm(T, 2), *ct.linfnorm(S), *ct.disk_margins(L, w)]
found += [*ct.step_response(T, t).outputs, *ct.impulse_response(T * G, t).outputs]
found += [*ct.forced_response(S, t, np.sin(t)).outputs, *matlab.step(ct.feedback(C, G), t)[0][20:]]
found += [ct.step_info(T, t)[key] for key in ("RiseTime", "Peak")]
found += [*ct.frequency_response(ct.series(C, G), w).magnitude, *abs((C + G)(1j * w))]
found += [*matlab.lsim(ct.parallel(C, G), np.sin(t), t)[0], ct.nyquist_response(20 * L).count > 0]
ct.bode_plot(L, display_margins=True).figure.clear()
ct.nyquist_plot(L).figure.clear()
ct.gangof4_plot(G, C).figure.clear()
ct.nichols_plot(L)
G.update_names(inputs="u", outputs="y")
C.update_names(inputs="e", outputs="u")
loop = ct.interconnect([G, C, ct.summing_junction(["r", "-y"], "e")], inputs="r", outputs="y")
found += [*ct.input_output_response(loop, t, 1).outputs, *ct.append(C, G)(1j).real.ravel()]
found += [*abs(ct.balred(G, G.nstates)(1j * w)), abs((C / (1 + L))(1j)), abs(ct.minreal(L - C)(1j))]
"""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "plant",
    [
        lambda: mor.exp(-0.5 * s) / (2 * s + 1) / (s + 1),
        lambda: 1 / (2 * s**0.8 + 1) / (s**0.8 + 1) / (0.3 * s**0.8 + 1),
    ],
    ids=["delay", "fractional"],
)
def test_a_script_for_a_plain_plant_runs_unchanged(plant):
    G = plant()
    exact, approximate = {"G": G}, {"G": G.to_ss(band=(1e-5, 30))}
    with mor.extend_control():
        exec(SCRIPT, exact)
        ours = mor.step_response(exact["T"], exact["t"]).outputs
    exec(SCRIPT.replace("ct.balred(G, G.nstates)", "G").replace("(C + G)", "(G + C)"), approximate)
    ct.reset_defaults()  # importing control.matlab switches every plot to dB
    assert_allclose(exact["found"], approximate["found"], rtol=5e-3, atol=5e-3)
    assert_allclose(ours, ct.step_response(approximate["T"], exact["t"]).outputs, atol=2e-3)


def test_it_is_undone_and_twice_is_harmless():
    def state():
        return ct.step_response, ct.timeresp.step_response, ct.norm, ct.TransferFunction.__mul__

    before, G, lag = state(), one_of_each()["dead time"], ct.tf(1, [1, 1])
    with mor.extend_control():
        extended = state()
        with mor.extend_control():
            assert state() == extended != before
        assert state() == extended
        assert_same_response(lag * G - lag / (1 + G), G * lag - (1 + G) ** -1 * lag)
        assert type(lag * ct.ss(lag)) is ct.TransferFunction
        assert type(ct.series(ct.frd(lag, [1, 2]), G)) is ct.FrequencyResponseData
        assert ct.combine_tf([[lag, G]]).shape == (1, 2)
    assert state() == before


def test_names_that_were_imported_before_or_after_are_replaced():
    script = """
from control import margin
import control_mor_ext as mor
G = mor.exp(-mor.s) / mor.s
with mor.extend_control():
    from control.matlab import feedback, stepinfo
    print(round(margin(G)[0], 4), round(stepinfo(feedback(1, G) * G)["SteadyStateValue"], 4))
import control.matlab
print(hasattr(control.matlab.feedback, "__wrapped__"), hasattr(feedback, "__wrapped__"))
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert printed.stdout.split() == ["1.5708", "1.0", "False", "False"]


def test_calls_that_need_a_plain_model_get_it_only_if_it_is_exact():
    models = one_of_each()
    with mor.extend_control():
        for name in ("descriptor", "discrete delay"):
            assert_same_response(models[name], ct.tf(models[name]))
        for name in ("dead time", "fractional"):
            with pytest.raises(mor.StructureError, match=r"lqr.*rational model.*to_ss"):
                ct.lqr(models[name], np.eye(2), 1)


def saturated(G):
    limit = ct.nlsys(None, lambda t, x, u, params: np.clip(u, -1, 1), inputs=1, outputs=1)
    return ct.feedback(G[0, 0] * limit)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (ct.step_response, "step_response.*mor.step_response.*extend_control"),
        (ct.hsvd, "mor.hsvd"),
        (lambda G: ct.norm(G, 2), "mor.norm"),
        (lambda G: ct.feedback(1, G), "mor.feedback"),
        (lambda G: ct.tf(1, [1, 1]) * G, "TransferFunction.*mor.series"),
        (lambda G: ct.tf(1, [1, 1]) - G, "mor.parallel"),
        (lambda G: ct.interconnect([G], inplist=[(0, 0)], outlist=[(0, 0)]), "mor.interconnect"),
        (lambda G: ct.disk_margins(G, np.ones(1)), "mor.disk_margins"),
        (lambda G: ct.tf(1, [1, 1]) / G, r"ct.ss\(tf\) / sys"),
        (lambda G: ct.input_output_response(saturated(G), [0, 1], 1), "nonlinear blocks.*to_ss"),
        (ct.root_locus, "rational model.*to_ss"),
        (ct.ss, "to_ss.*update_names"),
    ],
)
def test_a_refusal_names_the_remedy_for_its_call(call, words):
    with pytest.raises((mor.StructureError, ValueError)) as caught:
        call(one_of_each()["dead time"])
    error = (
        caught.value if isinstance(caught.value, mor.StructureError) else caught.value.__context__
    )
    assert re.search(words, str(error)) and "A0" not in str(error)
    assert all(hasattr(mor, name) for name in re.findall(r"mor\.(\w+)", str(error)))


def test_frequency_data_have_the_margins_and_the_phase_of_their_model():
    unstable, slow = 40 * mor.exp(-0.5 * s) / (10 * s + 1), mor.exp(-100 * s) / (2 * s + 2)
    assert_allclose(ct.margin(unstable.frequency_response()), mor.margin(unstable), rtol=1e-3)
    with mor.extend_control():
        margins = ct.margin(ct.frequency_response(mor.exp(-s) / s))
        data = ct.frequency_response(slow, omega_limits=[0.01, 10])
        chart = ct.nichols_plot(slow)
    assert_allclose(margins[:2], [np.pi / 2, 90 - np.degrees(1)], rtol=1e-3)
    assert_allclose(np.unwrap(data.phase)[-1], -1000 - np.arctan(10))
    assert -600 < chart.lines[0][0].get_xdata().min() < -500


def test_a_response_at_some_of_its_times():
    G, t = mor.exp(-s) / (s + 1), np.linspace(0, 4, 41)
    with mor.extend_control():
        found = ct.input_output_response(G, t, 1, t_eval=t[::4])
        between = ct.input_output_response(G, t, 1, t_eval=[0.05, 2.05])
    assert_allclose(between.outputs, [0, -np.expm1(-1.05)], atol=1e-7)
    assert_allclose(found.outputs, -np.expm1(-np.maximum(found.time - 1, 0)), atol=1e-7)
    assert_allclose(found.time, t[::4])
