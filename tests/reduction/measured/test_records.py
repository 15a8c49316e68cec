"""Records as they are taken: not at rest, with long dead times, and with several signals."""

import warnings

import control as ct
import numpy as np
import pytest
import scipy.signal
import scipy.stats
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


SECONDS = np.arange(300.0)
STEP = np.where(SECONDS < 30, 30.0, 60)


def white(size, seed, count=300):
    return size * np.random.default_rng(seed).standard_normal(count)


@pytest.mark.filterwarnings("ignore:the rms misfit")
@pytest.mark.parametrize("lags", [2, 3, 4])
@pytest.mark.parametrize("noise", [0.05, 0.15, 0.3])
@pytest.mark.parametrize(
    ("order", "jitter"), [(1, 0), (1, 0.2), pytest.param(2, 0, marks=pytest.mark.slow)]
)
def test_a_step_test_of_a_higher_order_gets_no_earlier_step(lags, noise, order, jitter):
    y = 50 + 12 * scipy.stats.gamma.cdf(SECONDS - 30, lags, scale=15) + white(noise, lags)
    found = fitted(SECONDS, y, STEP + white(jitter, 0), order).parameters
    assert_allclose([found["gain"], found["input_offset"]], [0.4, 30], rtol=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_test_with_a_drift_a_slow_lag_or_a_tank_that_drains(seed):
    drifting = through_lag(SECONDS, STEP, 0.4, 40, 15, 30) + 0.01 * SECONDS + white(0.2, seed)
    # The drift adds a quarter to the rise, and nothing in the record tells the two apart.
    assert 0.4 < fitted(SECONDS, drifting, STEP).parameters["gain"] < 0.5
    slow = through_lag(SECONDS, STEP, 0.4, 600, 15, 30) + white(0.1, seed)
    assert_allclose(numbers(fitted(SECONDS, slow, STEP)), [0.4, 600, 15], rtol=0.25)
    level = 2 - 0.02 * SECONDS + 0.06 * np.maximum(SECONDS - 42, 0) + white(0.05, seed)
    found = fitted(SECONDS, level, STEP).parameters
    assert found["integrating"]
    expected = [0.002, 12, -0.02]
    assert_allclose([found["gain"], found["dead_time"], found["initial_state"][-1]], expected, 0.1)


def test_a_square_wave_that_was_already_running():
    t = np.arange(-1000.0, 1000)
    u = 40 + 20.0 * (t % 100 < 50)
    y = through_lag(t, u, 2, 20, 70)[1000:] + white(0.3, 0, 1000)
    with pytest.warns(mor.ReductionWarning, match="two dead times.* multiple of 50,"):
        fitted(t[1000:], y, u[1000:])


@pytest.mark.parametrize("smoothing", [0, 0.8])
def test_an_input_without_effect(smoothing):
    u = np.array([STEP, 1.0 * (SECONDS % 110 > 70)])
    noise = scipy.signal.lfilter([1 - smoothing], [1, -smoothing], white(0.2, 0))
    found = fitted(SECONDS, [through_lag(SECONDS, STEP, 0.4, 40, 15, 30) + noise], u).parameters
    assert_allclose(found["gain"], [[0.4, 0]], rtol=0.02)
    assert not found["integrating"].any()


def test_what_a_record_cannot_show_is_refused():
    with pytest.raises(mor.ReductionError, match="does not follow"):
        fitted(SECONDS, white(1, 0), STEP)
    with pytest.raises(ValueError, match="never moves"):
        mor.process_reduce(ct.forced_response(ct.ss(-0.2, 1, 0.4, 0), T, 1, X0=2), 1)


def two_steps():
    t = np.arange(0, 300.0)
    u = 10.0 * (t > 30) - 18 * (t > 140)
    return t, through_lag(t, u, 2, 30, 4) + 0.1 * np.random.default_rng(0).standard_normal(300), u


@pytest.mark.parametrize("reading", [0, -999])
def test_a_bad_reading_is_named(reading):
    """The larger leaves no plant to be found, which is an error. Warnings are raised here too."""
    t, y, u = two_steps()
    y[120] = reading
    with pytest.raises((mor.ReductionWarning, mor.ReductionError), match=f"sample 120, {reading},"):
        fitted(t, y, u)
    assert_allclose(numbers(fitted(*np.delete([t, y, u], 120, axis=1))), [2, 30, 4], rtol=0.03)


def test_inputs_that_only_the_rounding_of_a_file_parts():
    t, y, u = two_steps()
    with pytest.warns(mor.ReductionWarning, match="inputs 0 and 1 move almost together"):
        fitted(t, y, np.array([u, np.round(u / 3, 2)]))
