import control as ct
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.integrate import quad
from support import direct, gains, one_of_each, random_delayed, random_plain, seeds

import control_mor_ext as mor


@pytest.mark.parametrize(("a", "h"), [(1, 1), (0.3, 0.2), (1.55, 1)])
def test_h2_norm_in_closed_form(a, h):
    expected = 36 * np.cos(a * h) / (2 * a * (1 - np.sin(a * h)))
    assert_allclose(mor.norm(mor.delay_ss(0, -a, 2, 3, 0, h), 2) ** 2, expected, rtol=1e-5)


def test_known_norms():
    G = mor.delay_ss(np.diag([-2, -0.9]), [[-1, 0], [-1, -1]], [-0.5, 1], [1, 0], 0, 0.846)
    assert_allclose(mor.norm(G, "inf"), 0.2364, atol=5e-5)
    assert_allclose(mor.norm(mor.examples.rod(100), 2), 0.4476, atol=1e-4)


def test_h2_norm_of_parallel_delays():
    lag = ct.tf(1, [1, 1])
    assert_allclose(mor.norm(mor.with_delay(lag, 2) + lag) ** 2, 1 + np.exp(-2), rtol=1e-5)


@given(seeds)
def test_discrete_norms_match_the_absorbed_model(seed):
    G = random_delayed(seed, dt=0.1)
    assert_allclose(mor.norm(G, 2), ct.norm(G.to_ss(), 2), rtol=1e-6)
    assert_allclose(mor.norm(G, "inf"), ct.linfnorm(G.to_ss())[0], rtol=1e-7)


@given(seeds)
def test_peak_gain_of_lightly_damped_models(seed):
    plain = random_plain(seed, margin=1e-4)
    assert_allclose(mor.norm(mor.with_delay(plain, 1), "inf"), ct.linfnorm(plain)[0], rtol=1e-6)


@given(seeds)
def test_peak_gain_is_not_below_a_dense_sweep(seed):
    G = random_delayed(seed)
    swept = gains(direct(G, np.append(np.linspace(0, 20, 8000), 1e9))).max()
    assert swept * (1 - 1e-9) <= mor.norm(G, "inf") <= swept * 1.001


@pytest.mark.parametrize("alpha", [0.55, 0.8, 1.5])
def test_fractional_h2_norm(alpha):
    def density(x):
        return np.exp(x) / abs((1j * np.exp(x)) ** alpha + 1) ** 2 / np.pi

    expected = quad(density, -40, 200, points=[0], limit=500)[0]
    assert_allclose(mor.norm(mor.fractional_tf(1, [1, 1], alpha)) ** 2, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("G", "p", "reason"),
    [
        (mor.fractional_tf(1, [1, 1], 0.5), 2, "falls too slowly"),
        (mor.delay_ss(0, -2, 1, 1, 0, 1), 2, "not stable"),
        (one_of_each()["pure delay"] + ct.tf(1, [1, 1]), 2, "feedthrough"),
        (one_of_each()["improper"], "inf", "improper"),
        (mor.with_delay(ct.tf(1, [1, 0, 1]), 1), "inf", "boundary"),
    ],
)
def test_infinite_norms_say_why(G, p, reason):
    with pytest.warns(UserWarning, match=reason):
        assert mor.norm(G, p) == np.inf


def test_peak_gain_and_bandwidth_of_a_large_sparse_model():
    G = mor.examples.fractional_plate(40)
    assert_allclose(mor.norm(G, "inf"), G.dcgain(), rtol=1e-7)
    assert_allclose(abs(G(1j * G.bandwidth())), G.dcgain() * 10**-0.15, rtol=1e-6)


@pytest.mark.parametrize(("gain", "tau"), [(1, 1), (1e-7, 3), (50, 0.01)])
def test_margins_of_a_delayed_integrator(gain, tau):
    expected = np.pi / (2 * gain * tau), 90 - np.degrees(gain * tau), np.pi / (2 * tau), gain
    assert_allclose(mor.margin(mor.with_delay(ct.tf(gain, [1, 0]), tau)), expected, rtol=1e-8)


def test_all_phase_crossovers_of_a_long_delay():
    wpc = mor.stability_margins(mor.with_delay(ct.tf(12, [1, 3, 2]), 100), returnall=True)[3]
    phases = 100 * wpc + np.arctan(wpc) + np.arctan(wpc / 2)
    assert len(wpc) > 100
    assert_allclose(phases / np.pi, 2 * np.arange(len(wpc)) + 1)


@pytest.mark.parametrize(
    "L",
    [
        ct.tf(4, [1, 3, 3, 1]),
        ct.tf([1, 1], [1, 10, 0, 0]),
        ct.tf(3, [1, 1, -2]),
        ct.tf(0.2, [1, -1.2, 0.4], 0.1),
    ],
)
def test_margins_match_python_control_without_a_delay(L):
    assert_allclose(mor.stability_margins(mor.with_delay(L)), ct.stability_margins(L), rtol=1e-4)


def test_margin_of_a_fractional_integrator():
    assert_allclose(mor.margin(mor.fractional_tf(8, [1, 0], 1.5)), [np.inf, 45, np.nan, 4])


def test_bandwidth():
    lag = ct.tf(-2, [1, 1])
    assert_allclose(ct.bandwidth(mor.with_delay(lag, 5)), np.sqrt(10**0.3 - 1))
    assert_allclose(
        mor.fractional_tf(1, [1, 1], 0.5).bandwidth(), (np.sqrt(10**0.3 - 0.5) - 0.5**0.5) ** 2
    )
    assert mor.bandwidth(one_of_each()["pure delay"]) == np.inf
    assert np.isnan(mor.bandwidth(mor.with_delay(ct.tf(1, [1, 0]), 1)))


def test_a_slow_undamped_mode_is_no_double_integrator():
    x = ct.tf("s")
    L = 2 / (x + 2) * (1 / (50 * x**2 + 2) + (4 - 2 * x) / (x + 2) ** 2)
    crossovers = mor.stability_margins(L, returnall=True)[4]
    assert np.abs(L(1j * crossovers)) == pytest.approx([1])
    assert abs(L(1j * mor.bandwidth(L))) == pytest.approx(L.dcgain() * 10**-0.15)


@pytest.mark.parametrize("excess", [1e-3, 1e-5, 1e-8])
def test_a_gain_that_barely_exceeds_one_has_two_crossovers(excess):
    zeta = 0.3
    gain = 2 * zeta * np.sqrt(1 - zeta**2) * (1 + excess)
    loop = mor.with_delay(ct.tf(gain, [1, 2 * zeta, 1]), 0.1)
    squares = np.roots([1, 4 * zeta**2 - 2, 1 - gain**2])
    found = mor.stability_margins(loop, returnall=True)[4]
    assert_allclose(found, np.sqrt(np.sort(squares)), rtol=1e-9)


def test_the_h2_norm_of_two_loops_with_a_long_sharp_ripple():
    loop = mor.feedback(mor.with_delay(ct.tf(0.99, [0.01, 1]), 50))
    assert mor.norm(mor.append(loop, 2 * loop)) == pytest.approx(5**0.5 * mor.norm(loop), rel=1e-5)
