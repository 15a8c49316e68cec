"""`process_reduce` and `error_plot` on records and samples."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import data_file

import control_mor_ext as mor
from control_mor_ext import exp, s

T = np.linspace(0, 40, 201)
PLANTS = {
    "lag": (-2 * exp(-3 * s) / (5 * s + 1), 1),
    "lags": (2 * exp(-3 * s) / ((5 * s + 1) * (2 * s + 1)), 2),
    "resonance": (exp(-s) / (s**2 + 0.4 * s + 1), 2),
    "level": (0.3 * exp(-2 * s) / (s * (s + 1)), 2),
}


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("kind", ["step", "sines", "samples"])
def test_exact_data_give_the_process_back(name, kind):
    (G, order), omega = PLANTS[name], np.geomspace(0.01, 5, 40)
    data = {
        "step": lambda: mor.step_response(G, T),
        "sines": lambda: mor.forced_response(G, T, np.sin(T) + np.sin(0.23 * T)),
        "samples": lambda: ct.frd(G(1j * omega), omega),
    }[kind]()
    P, info = mor.process_reduce(data, order, return_info=True)
    assert_allclose(P(1j * omega), G(1j * omega), rtol=1e-4)
    assert info.parameters["integrating"] == (name == "level")


def noisy_step_test(dead_time):
    rng = np.random.default_rng(0)
    t = 100 + np.cumsum(rng.uniform(0.2, 0.8, 300))
    y = 70 - 1.5 * 10 * np.expm1(-np.maximum(t - t[20] - dead_time, 0) / 12)
    return ct.TimeResponseData(
        t, y + 0.1 * rng.standard_normal(300), inputs=np.where(t < t[20], 40, 50)
    )


def test_uneven_times_noise_and_an_operating_point():
    info = mor.process_reduce(noisy_step_test(4), 1, return_info=True)[1]
    found = [info.parameters[key] for key in ("gain", "dead_time", "offset", "input_offset")]
    assert_allclose([*found, *info.parameters["time_constants"]], [1.5, 4, 70, 40, 12], rtol=0.02)
    assert info.cost == pytest.approx(0.1, rel=0.1)
    with pytest.warns(mor.ReductionWarning, match="no better"):
        assert mor.process_reduce(noisy_step_test(4), 2).nstates == 1


def test_the_dead_time_is_never_negative():
    assert (
        mor.process_reduce(noisy_step_test(-2), 1, return_info=True)[1].parameters["dead_time"] == 0
    )


def test_the_heater():
    t, u, y = np.loadtxt(data_file("heater_step_test", ".csv"), delimiter=",").T
    info = mor.process_reduce(ct.TimeResponseData(t, y, inputs=u), 1, return_info=True)[1]
    found = [info.parameters[key] for key in ("gain", "dead_time", "offset")]
    expected = [0.361, 14.2, 299.7, 138, 0.381]
    assert_allclose([*found, *info.parameters["time_constants"], info.cost], expected, rtol=4e-3)


@pytest.mark.parametrize(
    ("outputs", "inputs", "cause"),
    [
        (T, 0 * T + 3, "never moves"),
        (np.where(T == 1, np.nan, T), T, "NaN"),
        (T, None, "no input"),
        (0 * T + 1, T, "does not follow"),
    ],
)
def test_bad_records_are_named(outputs, inputs, cause):
    with pytest.raises(ValueError, match=cause):
        mor.process_reduce(ct.TimeResponseData(T, outputs, inputs=inputs, issiso=False), 1)


def test_a_record_is_drawn_in_time_with_its_misfit():
    record = noisy_step_test(4)
    P, info = mor.process_reduce(record, 1, return_info=True)
    top, bottom = mor.error_plot(record, P, info).axes.ravel()
    assert (top.lines[0].get_linestyle(), bottom.get_xlabel()) == ("None", "Time [s]")
    assert np.std(bottom.lines[0].get_ydata()) == pytest.approx(info.cost, rel=0.02)


def test_a_fit_is_drawn_through_and_beyond_its_samples():
    omega = np.geomspace(0.1, 10, 30)
    data = ct.frd(1 / (1j * omega + 1) ** 3, omega)
    points, curve = mor.error_plot(data, *mor.fit(data, 2, return_info=True)).axes[0, 0].lines
    assert (points.get_linestyle(), len(points.get_xdata())) == ("None", 30)
    assert_allclose(curve.get_xdata()[[0, -1]], [0.01, 100])
