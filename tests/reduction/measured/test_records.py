"""Records as they are taken: not at rest, with long dead times, and with several signals."""

import warnings

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import data_file, wood_berry

import control_mor_ext as mor
from control_mor_ext import exp, s


def through_lag(t, u, gain, lag, dead_time, before=0.0):
    """The response to a held input, as a sum of steps."""
    steps = np.diff(u, prepend=before)
    since = np.maximum(t[:, None] - t[steps != 0] - dead_time, 0)
    return -gain * np.expm1(-since / lag) @ steps[steps != 0]


def fitted(t, y, u, order=1):
    return mor.process_reduce(ct.TimeResponseData(t, y, inputs=u), order, return_info=True)[1]


def numbers(info):
    found = info.parameters
    return [found["gain"], found["time_constants"][0], found["dead_time"]]


def seeded(seed):
    """A noisy record of steps, a square wave or a random sequence; its noise, and its plant."""
    rng = np.random.default_rng(seed)
    gain, lag = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(-1, 2)
    wait, t = lag * rng.uniform(0, 30) * (seed % 7 > 0), lag * np.arange(0, 80, 0.1)
    u = [
        lambda: np.searchsorted(np.sort(rng.uniform(0, 40, 3)) * lag, t) % 2 + 1.0,
        lambda: np.sign(np.sin(t / lag / rng.uniform(1, 4) + 1e-3)),
        lambda: np.repeat(rng.choice([0.0, 1], 40), 20),
    ][seed % 3]()
    y = through_lag(t, u, gain, lag, wait, rng.choice([0, u[0], rng.normal()]))
    y += gain * (rng.normal() + rng.normal() * np.exp(-t / lag) * (seed % 2))
    noise = abs(gain) * 10 ** rng.uniform(-3, -1.3) * rng.standard_normal(len(t))
    return (t, y + noise, u), np.sqrt(np.mean(noise**2)), (gain, lag, wait)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 200))]
)
def test_a_seeded_record_is_fitted_to_its_noise(seed):
    record, noise, (gain, lag, wait) = seeded(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        info = fitted(*record)
    assert info.cost < 1.02 * noise
    assert all("two dead times" in str(one.message) for one in caught)
    if not caught:
        assert_allclose(np.divide(numbers(info), [gain, lag, lag]), [1, 1, wait / lag], atol=0.1)


T = np.arange(401) / 10


@pytest.mark.parametrize("u", [1.0 * (T < 10), np.where(T % 16 < 8, 1.0, -1), 1 + 0 * T])
def test_python_control_starts_from_zero(u):
    response = ct.forced_response(ct.tf(2, [5, 1]), T, u)
    info = mor.process_reduce(response, 1, return_info=True)[1]
    assert_allclose([*numbers(info), info.parameters["input_offset"]], [2, 5, 0, 0], atol=1e-6)


@pytest.mark.parametrize("G", [ct.tf(2, [5, 1]), ct.tf(2, [5, 1]).sample(0.1)])
def test_an_impulse_response(G):
    info = mor.process_reduce(ct.impulse_response(G, T), 1, return_info=True)[1]
    assert_allclose(numbers(info), [2, 5, 0], atol=1e-6)


def test_a_record_that_starts_away_from_rest():
    t = np.arange(400.0)
    u = np.array([0, 1, 3, 2, 0.5])[np.searchsorted([20, 110, 200, 290], t)]
    y = through_lag(t, u, 2, 30, 4) + 5 * np.exp(-t / 30)
    record = ct.TimeResponseData(t, y, inputs=u)
    P, info = mor.process_reduce(record, 1, return_info=True)
    assert_allclose([*numbers(info), *info.parameters["initial_state"]], [2, 30, 4, 5], rtol=1e-6)
    assert np.abs(mor.error_plot(record, P, info).axes[1, 0].lines[0].get_ydata()).max() < 0.05


def test_a_square_wave_that_is_shorter_than_twice_the_dead_time():
    t = np.arange(0, 300, 0.5)
    u = 1.0 * ((t - 5) % 40 < 20) * (t >= 5)
    assert_allclose(numbers(fitted(t, through_lag(t, u, 2, 5, 30), u)), [2, 5, 30], rtol=1e-6)
    # From the first row on, the record cannot tell this from a gain of -2 after 10 s.
    u = 1.0 * (t % 40 < 20)
    with pytest.warns(mor.ReductionWarning, match="two dead times.*gain of -2"):
        assert_allclose(numbers(fitted(t, through_lag(t, u, 2, 5, 30), u)), [2, 5, 30], rtol=1e-6)


@pytest.mark.parametrize("upset", [0.02 * T, 0.5 * (T > 27)])
def test_a_drift_or_a_load_step_is_reported(upset):
    u, noise = 1.0 * (T % 16 > 8), 0.005 * np.random.default_rng(0).standard_normal(len(T))
    with pytest.warns(mor.ReductionWarning, match="far above the noise"):
        fitted(T, through_lag(T, u, 2, 2, 1) + upset + noise, u)


def test_times_as_dates():
    u, clock = (
        1.0 * (T > 3),
        np.datetime64("2024-01-01") + np.arange(401) * np.timedelta64(100, "ms"),
    )
    assert_allclose(numbers(fitted(clock, through_lag(T, u, 2, 5, 1), u)), [2, 5, 1], rtol=1e-6)


@pytest.fixture(scope="module")
def heaters():
    table = np.loadtxt(data_file("two_heaters", ".csv"), delimiter=",", skiprows=1).T
    return table[0], table[3:], table[1:3]


def test_a_heater_that_is_on_from_the_first_row(heaters):
    t, y, u = heaters
    with pytest.warns(mor.ReductionWarning, match="another input"):
        info = fitted(t, y[0], u[0])
    assert_allclose([*numbers(info), info.cost], [0.552, 184, 15.6, 0.834], rtol=5e-3)


@pytest.mark.filterwarnings("ignore:the rms misfit")
def test_two_heaters(heaters):
    t, y, u = heaters
    P, info = mor.process_reduce(ct.TimeResponseData(t, y, inputs=u), 1, return_info=True)
    assert not info.parameters["input_offset"].any()
    assert (np.diag(info.parameters["gain"]) > 0.3).all()
    fine = np.linspace(0, t[-1], 40001)
    held = u[:, np.searchsorted(t, fine, "right") - 1]
    outputs = mor.forced_response(P, fine, held).outputs
    for i, most in enumerate([0.41, 0.25]):
        misfit = y[i] - info.parameters["offset"][i] - np.interp(t, fine, outputs[i])
        assert np.sqrt(np.mean(misfit**2)) <= most


@pytest.mark.parametrize("kind", ["model", "samples", "steps", "record"])
def test_a_matrix_of_lags_with_dead_times(kind):
    (G, K, lags, waits), t, omega = wood_berry(), np.arange(0, 200, 0.5), np.geomspace(0.01, 1, 30)
    u = np.array([1.0 * (t > 10) - (t > 120), 1.0 * (t > 60)])
    y = [
        sum(through_lag(t, u[j], K[i, j], lags[i, j], waits[i, j]) for j in (0, 1)) for i in (0, 1)
    ]
    data = {
        "model": lambda: G,
        "samples": lambda: ct.frd(G(1j * omega), omega),
        "steps": lambda: mor.step_response(G, t),
        "record": lambda: ct.TimeResponseData(t, np.array(y), inputs=u),
    }[kind]()
    P, info = mor.process_reduce(data, 1, return_info=True)
    found = info.parameters
    assert_allclose([found["gain"], found["time_constants"][..., 0]], [K, lags], rtol=1e-4)
    assert_allclose(found["dead_time"], waits, rtol=1e-4)
    assert_allclose(P(1j * omega), G(1j * omega), rtol=1e-3)
    assert "dead_time" in str(info)
    rows = {"steps": 8, "record": 4}.get(kind, 2)
    assert mor.error_plot(data, P, info).axes.shape == (rows, 1)


def test_a_matrix_with_an_entry_that_is_zero():
    G = mor.append(exp(-s) / (s + 1) ** 3, 2 / (s * (s + 1)))
    found = mor.process_reduce(G, 2, return_info=True)[1].parameters
    assert_allclose(found["gain"], np.diag([1, 2]))
    assert found["integrating"].tolist() == [[False, False], [False, True]]


@pytest.mark.parametrize(
    ("t", "u", "cause"),
    [
        (T, [T > 3, 0 * T], "input 1 never moves"),
        (T, [T > 3, 5 - 2 * (T > 3)], "inputs 0 and 1 always move together"),
        (np.abs(T - 1), [T > 3], "go back, first in sample 1"),
    ],
)
def test_bad_records_are_named(t, u, cause):
    with pytest.raises(ValueError, match=cause):
        fitted(t, T[None], np.array(u, float))


@pytest.mark.parametrize("held", [True, False])
def test_the_plot_holds_the_input_as_the_fit_does(held):
    t, G = np.arange(60.0), 2 * exp(-3.3 * s) / (5 * s + 1)
    u = 1.0 * (t > 5) - (t > 30)
    # A ramp over one sample is nearly a step half a sample earlier, but not quite.
    y = through_lag(t, u, 2, 5, 3.3) if held else mor.forced_response(G, t, u).outputs
    record = ct.TimeResponseData(t, y, inputs=u)
    P, info = mor.process_reduce(record, 1, return_info=True)
    assert info.parameters["held"] == held
    assert np.abs(mor.error_plot(record, P, info).axes[1, 0].lines[0].get_ydata()).max() < 0.01
