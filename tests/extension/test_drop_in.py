"""Every function of python-control that takes a system is right on our models, or refuses."""

import inspect
import re
import sys
from pathlib import Path

import control as ct
import control.matlab as matlab
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import evaluated, one_of_each

import control_mor_ext as mor
from control_mor_ext.analysis.frequency.frequency_data import Curves

ct.reset_defaults()  # importing control.matlab switches every plot to dB
pytestmark = pytest.mark.filterwarnings("ignore")

MODELS = one_of_each()
EXTENDED, PLAIN_ONLY = "Right with `extend_control`", "For rational models only"
W, T = np.geomspace(0.1, 3, 7), np.linspace(0, 2, 21)


def other(G):
    return ct.ss(-0.5, 1, 1, 0, G.dt)


def names(text):
    return text.split()


ALONE = names("""
    bandwidth bode bode_plot canonical_form connection_table damp dcgain get_input_ff_index
    get_output_fb_index hankel_singular_values hsvd impulse_response iosys_repr isctime isdtime
    ispassive issiso issys linfnorm margin minimal_realization minreal modal_form negate nichols
    nichols_plot nlsys norm nyquist nyquist_plot nyquist_response observable_form
    phase_crossover_frequencies phase_plane_plot pole_zero_map pole_zero_plot poles pzmap
    reachable_form rlocus root_locus root_locus_map root_locus_plot rootlocus_pid_designer
    singular_values_plot sisotool split_tf ss ss2io ss2tf ssdata stability_margins step_info
    step_response system_norm tf tf2io tf2ss tfdata timebase zeros impulse step stepinfo pole zero
""")
CALLS = {name: lambda f, G: f(G) for name in ALONE}
for group, call in {
    "append series parallel feedback common_timebase": lambda f, G: f(G, other(G)),
    "gangof4 gangof4_plot gangof4_response": lambda f, G: f(G, other(G), W),
    "frd freqresp frequency_response singular_values_response disk_margins": lambda f, G: f(G, W),
    "balanced_reduction balred": lambda f, G: f(G, 1),
    "model_reduction modred": lambda f, G: f(G, [0]),
    "c2d sample_system": lambda f, G: f(G, 0.001),
    "evalfr": lambda f, G: f(G, 0.3 + 1j),
    "gram": lambda f, G: f(G, "c"),
    "lqr dlqr": lambda f, G: f(G, np.eye(G.nstates), 1),
    "lqe dlqe create_estimator_iosystem": lambda f, G: f(G, [[1]], [[1]]),
    "h2syn hinfsyn": lambda f, G: f(mor.append(G, other(G)) + np.fliplr(np.eye(2)), 1, 1),
    "augw mixsyn": lambda f, G: f(G, other(G), ct.ss([], [], [], 1)),
    "forced_response input_output_response": lambda f, G: f(G, T, np.sin(T)),
    "initial_response initial": lambda f, G: f(G, T, 1),
    "lsim": lambda f, G: f(G, np.sin(T), T),
    "linearize find_eqpt find_operating_point trim": lambda f, G: f(G, np.zeros(G.nstates), [1]),
    "similarity_transform": lambda f, G: f(G, 2 * np.eye(G.nstates)),
    "connect": lambda f, G: f(G, [[1, -1]], [1], [1]),
    "interconnect": lambda f, G: f([G], inplist=[(0, 0)], outlist=[(0, 0)])(1j),
    "create_statefbk_iosystem": lambda f, G: f(G, np.ones((1, G.nstates))),
    "solve_passivity_LMI": lambda f, G: f(G, rho=0),
    "combine_tf": lambda f, G: f([[G]]),
    "describing_function_plot describing_function_response": lambda f, G: f(
        G, ct.saturation_nonlinearity(1), [1, 2], W
    ),
}.items():
    CALLS |= dict.fromkeys(names(group), call)

WITHOUT_A_SYSTEM = names("""
    acker bdschur box_grid care combine_time_responses correlation ctrb cvxopt_check dare db2mag
    describing_function dlyap drss eigensys_realization era get_plot_axes lyap mag2db markov
    nichols_grid obsv pade pandas_check phase_plot place place_acker place_varga pole_zero_subplots
    reset_defaults reset_rcParams rss set_defaults slycot_check summing_junction suptitle
    time_response_plot unwrap use_fbs_defaults use_legacy_defaults use_matlab_defaults white_noise
    zpk ngrid ss2zpk tf2zpk zpk2ss zpk2tf
""")
FUNCTIONS = {
    f"{module.__name__}.{name}": function
    for module in (ct, matlab)
    for name, function in inspect.getmembers(module, inspect.isfunction)
    if not name.startswith("_") and (module is ct or function is not getattr(ct, name, None))
}
WITH_A_SYSTEM = [name for name in FUNCTIONS if name.rpartition(".")[2] in CALLS]


def test_every_function_is_classified():
    assert {name.rpartition(".")[2] for name in FUNCTIONS} <= {*CALLS, *WITHOUT_A_SYSTEM}


def stand_in(G):
    """A plain system with nearly the same response at low frequency."""
    if isinstance(G, mor.ImproperStateSpace):
        return ct.ss(G.A0, G.B, G.C, G.D0) + ct.ss(ct.tf([G.D1.item(), 0], [1e-7, 1]))
    return G.to_ss(band=(1e-3, 10))


def numbers(result):
    """What a result says, as one array."""
    if isinstance(result, ct.FrequencyResponseData):
        return result.frdata.ravel()
    if isinstance(result, ct.LTI):
        return evaluated(result, W).ravel()
    if isinstance(result, dict | ct.TimeResponseData) or getattr(result, "dtype", None) == np.dtype(
        "O"
    ):
        result = list(
            result.values() if isinstance(result, dict) else getattr(result, "flat", result)
        )
    if isinstance(result, list | tuple):
        return np.concatenate([numbers(part) for part in result])
    return np.ravel(np.array(np.nan if result is None else result, complex))


def lines_of(plot):
    return [line for cell in np.ravel(plot.lines) for line in cell if line is not None]


def check_gain_plot(plot, G):
    omega, gain = lines_of(plot)[0].get_data()
    assert np.ptp(np.log10(omega)) >= 1
    assert_allclose(gain, np.abs(evaluated(G, omega)).ravel())


def check_roots(roots, G, zeros=False):
    """The transfer function blows up at a pole, and vanishes at a zero."""
    for root in np.ravel(roots):
        near, far = (abs(G(root + step * (1 + abs(root)))) for step in (1e-9, 1e-4))
        assert (near < far / 100 if zeros else near > 100 * far) or abs(root) < 1e-3


def check_pole_zero_plot(plot, G):
    poles, zeros = (
        np.array([complex(*xy) for line in cell for xy in line.get_xydata()])
        for cell in plot.lines[0]
    )
    assert len(poles) == len(G.poles())
    check_roots(poles, G)
    check_roots(zeros, G, zeros=True)


def check_nyquist(response, G):
    assert_allclose(response.response, G(response.contour))
    if not isinstance(G, mor.ImproperStateSpace):
        assert (response.count == 0) == mor.is_stable(mor.feedback(G))


def check_nyquist_plot(plot, G):
    check_nyquist(response := ct.nyquist_response(G), G)
    x, y = lines_of(plot)[0].get_data()
    assert_allclose((x + 1j * y).compressed()[:200], response.response[:200])


def check_nichols(plot, G):
    """Once extended, the curve ends a turn and a half beyond the crossover."""
    drawn, omega = lines_of(plot)[0].get_ydata(), ct.frequency_response(G).omega
    if len(drawn) != len(omega):
        omega = ct.frequency_response(G, [omega[0], Curves(G).past_crossover]).omega
    assert_allclose(drawn, 20 * np.log10(np.abs(evaluated(G, omega)).ravel()))


def check_bandwidth(omega, G):
    reached = abs(evaluated(G, [omega] if omega < np.inf else np.geomspace(1e-3, 1e3)))
    level = abs(G.dcgain()) * 10**-0.15
    assert np.allclose(reached, level) if omega < np.inf else (reached > level).all()


CHECKS = {}
for group, check in {
    "bode bode_plot singular_values_plot": check_gain_plot,
    "nichols nichols_plot": check_nichols,
    "nyquist nyquist_plot": check_nyquist_plot,
    "nyquist_response": check_nyquist,
    "poles pole": check_roots,
    "damp": lambda result, G: check_roots(result[2], G),
    "zeros zero": lambda result, G: check_roots(result, G, zeros=True),
    "pole_zero_map": lambda result, G: check_roots(result.poles, G),
    "pzmap pole_zero_plot": check_pole_zero_plot,
    "bandwidth": check_bandwidth,
    "iosys_repr": lambda text, G: assert_allclose(type(G).__name__ in text, True),
}.items():
    CHECKS |= {f"control.{name}": check for name in names(group)}
CHECKS |= {
    "control.matlab.bode": lambda r, G: assert_allclose(r[0], abs(evaluated(G, r[2])).ravel()),
    "control.matlab.nyquist": lambda r, G: assert_allclose(
        r[0] + 1j * r[1], G(ct.nyquist_response(G).contour)
    ),
    "control.matlab.pzmap": lambda result, G: check_roots(result[0], G),
    "control.matlab.pole": check_roots,
    "control.matlab.zero": CHECKS["control.zeros"],
}


def same_as(ours):
    """For results that depend on the states or on a default grid. Ours have tests of their own."""
    return lambda result, G: assert_allclose(numbers(result), numbers(ours(G)))


for group, ours in {
    "balanced_reduction balred": lambda G: mor.balred(G, 1),
    "hankel_singular_values hsvd": mor.hsvd,
    "gram": lambda G: mor.gram(G, "c"),
    "norm system_norm": mor.norm,
    "combine_tf split_tf": lambda G: G,
    "step_response": mor.step_response,
    "impulse_response": mor.impulse_response,
    "initial_response": lambda G: mor.initial_response(G, T, 1),
    "input_output_response": lambda G: mor.forced_response(G, T, np.sin(T)),
    "step_info matlab.stepinfo": mor.step_info,
    "matlab.step": lambda G: tuple(mor.step_response(G))[::-1],
    "matlab.impulse": lambda G: tuple(mor.impulse_response(G))[::-1],
    "matlab.initial": lambda G: tuple(mor.initial_response(G, T, 1))[::-1],
    "matlab.lsim": lambda G: (
        (found := mor.forced_response(G, T, np.sin(T))).outputs,
        T,
        found.states.T,
    ),
}.items():
    CHECKS |= {f"control.{name}": same_as(ours) for name in names(group)}


def is_refusal(error):
    """python-control sometimes wraps our error in one of its own."""
    return error is not None and (
        isinstance(error, mor.StructureError) or is_refusal(error.__context__)
    )


VERDICTS = {}


def is_right(name, G):
    """True if the function gives the right answer, False if it refuses; else the test fails."""
    module, _, short = name.rpartition(".")
    function = getattr(sys.modules[module], short)  # it may be extended
    # Many names are aliases, which need one trial.
    key = inspect.unwrap(function), hasattr(ct.margin, "__wrapped__"), CHECKS.get(name), id(G)
    if key not in VERDICTS:
        VERDICTS[key] = trial(name, function, CALLS[short], G), G
    return VERDICTS[key][0]


def trial(name, function, call, G):
    try:
        result = call(function, G)
    except Exception as error:
        if not is_refusal(error) and "planar" not in str(error):
            with pytest.raises((type(error), RuntimeError)):  # it fails on a plain system too
                call(function, stand_in(G))
        return False
    if name in CHECKS:
        CHECKS[name](result, G)
    elif isinstance(result, ct.NonlinearIOSystem) and not isinstance(result, ct.LTI):
        with pytest.raises(mor.StructureError):  # the refusal comes when it is used
            ct.input_output_response(result, T, 1)
        return False
    elif isinstance(result, ct.ControlPlot):
        drawn = np.concatenate([line.get_xydata().ravel() for line in lines_of(result)[:1]])
        expected = lines_of(call(function, stand_in(G)))[0].get_xydata().ravel()
        assert_allclose(drawn, expected, rtol=0.01, atol=0.01)
    elif hasattr(result, "N_vals"):
        assert_allclose(result.response.response, G(result.response.contour))
    else:
        expected = numbers(call(function, stand_in(G)))
        assert_allclose(numbers(result), expected, rtol=0.01, atol=0.003)
    return True


def documented(heading):
    page = (Path(__file__).parents[2] / "docs" / "python-control.md").read_text(encoding="utf-8")
    return set(re.findall(r"`([\w.]+)`", page.split(f"### {heading}\n")[1].split("\n#")[0]))


@pytest.mark.parametrize("name", WITH_A_SYSTEM)
def test_right_or_refused_as_documented(name):
    works = any([is_right(name, G) for G in MODELS.values()])  # noqa: C419  (all must be tried)
    listed = documented("Right") | documented("Right, on a grid that can mislead")
    assert (name.removeprefix("control.") in listed) == works
    assert name.removeprefix("control.") in listed | documented(EXTENDED) | documented(PLAIN_ONLY)


@pytest.mark.parametrize("name", WITH_A_SYSTEM)
def test_right_or_refused_when_extended(name):
    with mor.extend_control():
        works = [is_right(name, MODELS[kind]) for kind in ("dead time", "loop", "fractional")]
    assert (name.removeprefix("control.") in documented(PLAIN_ONLY)) != any(works)


@pytest.mark.parametrize("plot", ["bode_plot", "nyquist_plot", "singular_values_plot", "pzmap"])
@pytest.mark.parametrize("kind", MODELS)
def test_the_standard_plots_need_no_arguments(plot, kind):
    assert is_right(f"control.{plot}", MODELS[kind])


def test_a_plain_first_operand_is_refused():
    G = MODELS["dead time"]
    for call in (
        lambda: ct.feedback(other(G), G),
        lambda: ct.append(other(G), G),
        lambda: ct.tf(1, [1, 1]) * G,
    ):
        with pytest.raises(mor.StructureError):
            call()
    with pytest.raises(mor.StructureError):
        ct.tf(1, [1, 1]) * MODELS["pure delay"]


@pytest.mark.parametrize(("gain", "count"), [(1, 0), (3, 2)])
def test_nyquist_counts_encirclements(gain, count):
    assert ct.nyquist_response(mor.with_delay(ct.tf(gain, [1, 1]), 1)).count == count
