"""Bode and Nyquist plots, the gang of four, and the disk and delay margins."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from large_models import heat
from numpy.testing import assert_allclose
from support import evaluated, one_of_each, wood_berry

import control_mor_ext as mor

s, exp = mor.s, mor.exp
PLANT, PID = exp(-s) / (5 * s + 1), 2 * (1 + 1 / (5 * s) + 0.5 * s)


def curve(plot, row, column=0, index=0):
    return plot.lines[row, column][index].get_data()


def test_the_margins_of_an_unstable_loop_are_shown():
    L = mor.with_delay(ct.tf(40, [10, 1]), 0.5)
    plot = mor.bode_plot(L, display_margins=True)
    gm, pm, wcg, wcp = mor.margin(L)
    assert (round(gm, 2), round(pm)) == (0.8, -23)
    assert f"Gm = {gm:.2f}" in plot.axes[0, 0].get_title()
    assert f"Pm = {pm:.2f} deg" in plot.axes[0, 0].get_title()
    omega = curve(plot, 0)[0]
    assert omega[0] < min(wcg, wcp) / 3 and omega[-1] > 3 * max(wcg, wcp)
    assert -720 < plot.axes[1, 0].get_ylim()[0] < -180


@pytest.mark.parametrize("omega", [None, np.array([1, 3, 10.0])])
def test_the_phase_of_a_long_delay_is_continuous_on_any_grid(omega):
    omega, phase = curve(mor.bode_plot(mor.with_delay(ct.tf(0.5, [1, 1]), 100), omega), 1)
    assert_allclose(phase, -np.degrees(100 * omega + np.arctan(omega)))
    assert (omega[-1], round(phase[-1])) == (10, -57380)


def test_the_phase_is_continuous_through_delays_in_loops_and_sums():
    omega = np.geomspace(0.01, 1e6, 9)
    factor = 0.5 * np.exp(-1j * omega) / (1j * omega + 1)
    late = -omega - np.arctan(omega)
    for G, expected in (
        (mor.feedback(mor.with_delay(ct.tf(0.5, [1, 1]), 1)), late - np.angle(1 + factor)),
        (exp(-s) + 2 * exp(-3 * s), -3 * omega + np.angle(2 + np.exp(2j * omega))),
        (exp(-s) / s / (s**2 + 4), -omega - np.pi / 2 - np.pi * (omega > 2)),
    ):
        phase = curve(mor.bode_plot(G, omega, deg=False, ax=plt.subplots(2)[1]), 1)[1]
        assert_allclose(phase[:6], expected[:6])
        assert_allclose(phase, expected, rtol=1e-4)


def test_each_entry_of_a_matrix_has_its_own_phase():
    G, K, T, L = wood_berry()
    plot = mor.bode_plot([G, G.sample(1)], Hz=True, dB=True)
    for i, j in np.ndindex(2, 2):
        hertz, phase = curve(plot, 2 * i + 1, j)
        omega = 2 * np.pi * hertz
        assert_allclose(
            phase, -np.degrees(L[i, j] * omega + np.arctan(T[i, j] * omega)) - 180 * (K[i, j] < 0)
        )
        assert curve(plot, 2 * i, j, 1)[0].max() == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"wrap_phase": True}, {"initial_phase": 360}, {"plot_magnitude": False}]
)
def test_a_plain_system_is_drawn_as_python_control_draws_it(options):
    G, omega = ct.zpk([-0.1, 2], [-1, -1, -3], 5), np.geomspace(0.01, 100, 200)
    ours, theirs = (
        draw(G, omega, **options).lines[-1, 0][0].get_ydata()
        for draw in (mor.bode_plot, ct.bode_plot)
    )
    assert_allclose(ours, theirs)


def test_a_large_model_is_drawn_from_few_factorisations():
    G = heat(26, dimensions=2, signals=1)
    omega, gain = (data[::200] for data in curve(G.bode_plot(), 0))
    assert_allclose(gain, abs(evaluated(G, omega)).ravel(), rtol=1e-3)


def test_every_kind_of_model_is_drawn_without_arguments():
    models = list(one_of_each().values())
    plot = mor.bode_plot(models, display_margins="overlay")
    for i, G in enumerate(models):
        omega, gain = curve(plot, 0, index=i)
        assert_allclose(gain, abs(evaluated(G, omega)).ravel(), rtol=1e-7)
    counts = mor.nyquist_plot(models).axes[0, 0].texts[-1].get_text().partition(": ")[2].split(", ")
    assert [count == "0" for count in counts] == [mor.is_stable(mor.feedback(G)) for G in models]


def turns_of_a_lag(gain, delay):
    """The phase passes an odd multiple of 180 degrees so often while the gain exceeds one."""
    crossover = np.sqrt(gain**2 - 1)
    return 2 * int((delay * crossover + np.arctan(crossover) + np.pi) // (2 * np.pi))


@pytest.mark.parametrize(
    ("L", "count"),
    [
        (12 * exp(-100 * s) / ((s + 1) * (s + 2)), 100),
        (50 * exp(-1000 * s) / (s + 1), turns_of_a_lag(50, 1000)),
        (PLANT * PID, 0),
        (4.5 * PLANT * PID, 2),
        (2 * exp(-0.1 * s) / (s - 1), -1),
        (1e-7 * exp(-s) / s, 0),
        (-1e-7 * exp(-s) / s, 1),
        (exp(-s) / s**2, 2),
        (2 * exp(-s) / s**0.5, 2),
        (1 / s**2.5, 2),
        (1 - s, 1),
        ((s + 1) * exp(-0.1 * s) / s / (s**2 + 4), 2),
        (mor.with_delay(ct.tf(0.7, [1, -1], 1), 2), 2),
        (ct.tf(-3, [1, 1], 1), 1),
    ],
)
def test_the_count_of_encirclements(L, count):
    assert mor.nyquist_response(L).count == count
    assert mor.nyquist_response(L, omega_limits=(0.1, 1)).count == count


def test_a_neutral_loop_is_drawn_and_endless_circling_is_reported():
    x, y = mor.nyquist_plot(PLANT * PID).lines[0, 0][0].get_data()
    assert np.hypot(x, y).compressed()[-50:] == pytest.approx(0.2, rel=1e-2)
    with pytest.warns(UserWarning, match="without end"):
        assert mor.nyquist_response(6 * PLANT * PID).count == np.inf
    assert mor.nyquist_response(1 / s, indent_direction="left").count == -1


@pytest.mark.parametrize("dt", [0, 0.5])
def test_the_gang_of_four(dt):
    P, C = (PLANT.sample(dt), ct.tf([1.2, -1], [1, -1], dt)) if dt else (PLANT, PID)
    plot = mor.gangof4_plot(P, C)
    omega = curve(plot, 0)[0]
    plant, controller = (evaluated(one, omega).ravel() for one in (P, C))
    for at, top in zip(np.ndindex(2, 2), (plant * controller, plant, controller, 1), strict=True):
        assert_allclose(curve(plot, *at)[1], abs(top / (1 + plant * controller)), rtol=1e-7)
    assert omega[0] < mor.margin(P * C)[3] < omega[-1]


@pytest.mark.parametrize("skew", [0, 1, -0.5])
def test_disk_margins_agree_with_python_control_on_an_approximant(skew):
    omega, column = np.geomspace(0.01, 1.5, 60), wood_berry()[0] * np.diag([0.1, -0.03])
    for L in (PLANT * (2 + 0.4 / s), column):
        assert_allclose(
            mor.disk_margins(L, omega, skew, True),
            ct.disk_margins(L.to_ss(12), omega, skew, True),
            rtol=1e-5,
        )
        coarse, best = (mor.disk_margins(L, grid, skew)[0] for grid in (omega, None))
        assert 0.98 * coarse < best <= coarse


@pytest.mark.parametrize(
    "L",
    [
        PLANT * PID,
        2 * exp(-0.1 * s) / (s - 1),
        exp(-s) / s**0.7,
        0.3 / s + 0.2 / (s**2 + 0.1 * s + 1) * s,
        (PLANT * (2 + 0.4 / s)).sample(0.25),
    ],
)
def test_the_delay_margin_is_where_stability_ends(L):
    margin = mor.delay_margin(L)
    extra = (np.ceil(margin) - 1, np.ceil(margin)) if L.dt else (0.999 * margin, 1.001 * margin)
    assert [mor.is_stable(mor.feedback(mor.with_delay(L, one))) for one in extra] == [True, False]


def test_margins_at_their_extremes():
    assert (mor.delay_margin(0.5 * PLANT), mor.delay_margin(2 * (s + 2) / (s + 1))) == (np.inf, 0)
    for margins in (mor.delay_margin, mor.disk_margins):
        with pytest.warns(UserWarning, match="not stable"):
            assert not np.any(margins(20 * PLANT))
    with pytest.raises(ct.ControlMIMONotImplemented):
        mor.delay_margin(wood_berry()[0])
