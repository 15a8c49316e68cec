import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from support import adjusting, assert_same_response, seeds, swept_peak

import control_mor_ext as mor

s = mor.s
FOUR_LAGS = 1 / (s + 1) ** 4
# Skogestad, "Simple analytic rules for model reduction and PID controller tuning", 2003.
SKOGESTAD = (1 - 0.3 * s) * (1 + 0.08 * s) / (2 * s + 1) / (s + 1) / (0.4 * s + 1)
SKOGESTAD /= (0.2 * s + 1) * (0.05 * s + 1) ** 3


@pytest.mark.parametrize(
    ("G", "dead_time", "lags"),
    [
        (FOUR_LAGS, 2.5, [1.5]),
        (ct.tf(1, [1, 4, 6, 4, 1]), 1.5, [1.5, 1]),
        (SKOGESTAD, 1.47, [2.5]),
        (SKOGESTAD, 0.77, [2, 1.2]),
    ],
)
def test_the_half_rule(G, dead_time, lags):
    Gr, info = mor.process_reduce(G, len(lags), "Half_Rule", return_info=True)
    assert info.parameters["dead_time"] == pytest.approx(dead_time)
    assert_allclose(info.parameters["time_constants"], lags)
    assert_same_response(
        Gr, mor.exp(-dead_time * s) / np.prod([ct.tf([T, 1], 1) for T in lags]), 1e-6
    )


@pytest.mark.parametrize(
    ("G", "errors"), [(FOUR_LAGS, [0.1200, 0.0307]), (SKOGESTAD, [0.0805, 0.0113])]
)
def test_the_optimal_errors(G, errors):
    models, infos = mor.process_reduce(G, [1, 2], return_info=True)
    assert_allclose([swept_peak(G, Gr) for Gr in models], errors, rtol=3e-3)
    assert_allclose([info.error for info in infos], errors, rtol=3e-3)


def test_the_result_prints_as_its_formula():
    text = str(mor.process_reduce(3 * SKOGESTAD, 2, "half_rule"))
    assert "3 exp(-0.77 s)" in text
    assert "(2 s + 1) (1.2 s + 1)" in text


@pytest.mark.parametrize("dt", [0, 0.25])
def test_a_process_model_is_recovered(dt):
    G = -3 * mor.exp(-2 * s) / (4 * s**2 + 1.2 * s + 1)
    found = mor.process_reduce(G.sample(dt) if dt else G, 2, return_info=True)[1].parameters
    numbers = [found["gain"], found["dead_time"], *found["time_constants"], found["damping"]]
    assert_allclose(numbers, [-3, 2, 2, 0.3], rtol=0.01 if dt else 1e-6)


@pytest.mark.parametrize("method", ["optimal", "half_rule"])
def test_an_integrating_process_keeps_its_slope(method):
    G = 2 * mor.exp(-s) / (s * (3 * s + 1) * (s + 1))
    Gr, info = mor.process_reduce(G, 2, method, return_info=True)
    assert (info.parameters["integrating"], info.stable, Gr.nstates) == (True, False, 2)
    assert 1e-9j * Gr(1e-9j) == pytest.approx(2)
    assert swept_peak(G, Gr, band=(1e-5, 1e3)) == pytest.approx(info.error, rel=0.01)


@pytest.mark.parametrize(
    "G",
    [
        mor.exp(-s) / (s**0.9 + 1) ** 3,
        mor.feedback(0.5 * mor.exp(-s) / (s * (s + 1))),
        mor.examples.du_ding(),
        mor.descriptor_ss(
            np.eye(700, k=-1) / 2 - np.eye(700), np.eye(700, 1), np.eye(1, 700, 3), 0
        ),
    ],
    ids=["fractional", "loop", "discrete", "large"],
)
def test_every_class(G):
    with adjusting():
        Gr, info = mor.process_reduce(G, 2, return_info=True)
    assert (Gr.dt, Gr.dcgain()) == (G.dt, pytest.approx(G.dcgain()))
    assert swept_peak(G, Gr, count=200 if G.nstates > 100 else 2000) == pytest.approx(
        info.error, rel=0.01
    )


@settings(max_examples=max(settings().max_examples // 3, 1))
@given(seeds)
def test_optimal_beats_the_half_rule_in_any_units(seed):
    rng = np.random.default_rng(seed)
    lags, wait, unit = 10 ** rng.uniform(-1, 1, 4), rng.uniform(0, 3), 10 ** rng.uniform(-6, 6)

    def error(unit, method):
        G = mor.with_delay(unit / np.prod([ct.tf([T * unit, 1], 1) for T in lags]), wait * unit)
        return mor.process_reduce(G, 2, method, return_info=True)[1].error / unit

    assert error(unit, "optimal") == pytest.approx(best := error(1, "optimal"), rel=0.01)
    assert best <= error(1, "half_rule")


@pytest.mark.parametrize("method", ["optimal", "half_rule"])
def test_a_lag_that_does_not_help_is_left_out(method):
    with pytest.warns(mor.ReductionWarning, match="no better than a lower one"):
        Gr = mor.process_reduce(G := 3 * mor.exp(-2 * s) / (5 * s + 1), 2, method)
    assert Gr.nstates == 1
    assert swept_peak(G, Gr) < 1e-6


@pytest.mark.parametrize(
    ("G", "arguments", "message"),
    [
        (mor.combine([[FOUR_LAGS, 1 / (s - 1)]]), [1], "from input 1 to output 0: .* stable"),
        (FOUR_LAGS, [3], "order 1 or 2"),
        (FOUR_LAGS, [1, "third_rule"], "half_rule"),
        (1 / (s - 1), [1], "stable, apart from one integrator"),
        (1 / s**2, [1], "stable, apart from one integrator"),
        (s * FOUR_LAGS, [1], "gain is zero"),
        (1 / (s**0.5 + 1), [1, "half_rule"], "needs time constants"),
    ],
)
def test_bad_input_names_its_cause(G, arguments, message):
    with pytest.raises(ValueError, match=message):
        mor.process_reduce(G, *arguments)


def ultimate_point(P):
    """The gain and the frequency at which the phase first falls to -180 degrees, by a sweep."""
    omega = np.geomspace(1e-3, np.pi / P.dt if P.dt else 1e3, 20_000)
    values = P(np.exp(1j * omega * P.dt) if P.dt else 1j * omega)
    phase = np.unwrap(np.angle(values * np.sign((values[0] * np.exp(0.8j)).real)))
    return np.array([1 / np.abs(values), omega])[:, np.argmax(phase < -np.pi)]


LEADING = 2 * (15 * s + 1) / ((20 * s + 1) * (s + 1) * (0.1 * s + 1) ** 2)


@pytest.mark.filterwarnings("ignore:order . fits no better")
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "P",
    [
        LEADING,
        1 / (s + 1) ** 4,
        1 / (s * (s + 1) ** 2),
        (1 - 2 * s) / (s + 1) ** 3,
        (1 - 5 * s) / (s + 1) ** 2,
        (0.17 * s + 1) ** 2 / (s * (s + 1) ** 2 * (0.028 * s + 1)),
        (6 * s + 1) * (3 * s + 1) * mor.exp(-0.3 * s) / ((10 * s + 1) * (8 * s + 1) * (s + 1)),
        -(2 * s + 1) * mor.exp(-s) / ((10 * s + 1) * (0.5 * s + 1)),
        9 / ((s + 1) * (s**2 + 2 * s + 9)),
        mor.exp(-s) / (s**0.7 + 1),
        (mor.exp(-s) / (s + 1) ** 3).sample(0.2),
    ],
)
def test_the_crossover_fit_has_the_ultimate_point(P, order):
    small = mor.process_reduce(P, order, "crossover")
    assert ultimate_point(small) == pytest.approx(ultimate_point(P), rel=0.005)


def test_the_crossover_fit_keeps_the_gain_and_finds_a_process_model_again():
    found = mor.process_reduce(LEADING, 1, "crossover", return_info=True)[1].parameters
    assert found["gain"] == pytest.approx(2)
    P = 3 * mor.exp(-2 * s) / ((5 * s + 1) * (s + 1))
    found = mor.process_reduce(P, 2, "crossover", return_info=True)[1].parameters
    assert [found["dead_time"], *found["time_constants"]] == pytest.approx([2, 5, 1], rel=0.01)


def test_the_crossover_fit_finds_a_resonant_process_again():
    P = mor.exp(-s) / (s**2 + 0.3 * s + 1)
    found = mor.process_reduce(P, 2, "crossover", return_info=True)[1].parameters
    assert [found[key] for key in ("gain", "dead_time", "damping")] == pytest.approx(
        [1, 1, 0.15], 0.01
    )


def test_a_default_that_is_unfit_for_tuning_says_so():
    with pytest.warns(mor.ReductionWarning, match="10.9 rad/s, but the result never does"):
        mor.process_reduce(LEADING, 1)
