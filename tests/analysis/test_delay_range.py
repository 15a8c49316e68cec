"""`with_tau`, and the argument `tau_range`."""

import control as ct
import numpy as np
import pytest

import control_mor_ext as mor
from control_mor_ext.analysis.delay_range import checked_range
from control_mor_ext.analysis.range_stability import stable_over
from control_mor_ext.models.input.convert import realize

s = mor.s
POINTS = 1j * np.array([0.1, 1.0, 7.0])


def two_delays(first=1.0, second=0.3):
    return mor.delay_ss(-3, [1, -0.5], 1, 1, 0, [first, second], inputs="f", states="q")


def test_with_tau_gives_the_model_that_would_be_built_with_those_delays():
    G = two_delays()
    moved = G.with_tau([0.2, 2.0])
    exact = 1 / (POINTS + 3 - np.exp(-0.2 * POINTS) + 0.5 * np.exp(-2 * POINTS))
    np.testing.assert_allclose(moved(POINTS), exact)
    assert (moved.tau.tolist(), G.tau.tolist()) == ([0.2, 2.0], [1.0, 0.3])
    assert (moved.input_labels, moved.state_labels) == (["f"], ["q"])
    assert G.with_tau([0.3, 1.0]).Ad[0] == 1
    assert G.with_tau([0.5, 0.5]).Ad == (0.5,)


def test_with_tau_moves_the_delay_of_a_formula_a_fractional_and_a_discrete_model():
    loop = mor.feedback(mor.exp(-s) / (s**0.7 + 1))
    exact = 1 / ((POINTS**0.7 + 1) * np.exp(0.4 * POINTS) + 1)
    np.testing.assert_allclose(loop.with_tau(0.4)(POINTS), exact)
    np.testing.assert_allclose((2 * loop.with_tau(0.4))(POINTS), 2 * exact)
    late = mor.with_delay(ct.tf(1, [1, -0.5], 0.1), 3)
    assert late.with_tau(5)(2.0) == pytest.approx(2.0**-5 / 1.5)
    assert late.with_tau(0).with_tau(1)(2.0) == pytest.approx(0.5 / 1.5)
    with pytest.raises(ValueError, match="whole samples"):
        late.with_tau(0.5)


@pytest.mark.parametrize(("tau", "cause"), [(1.0, "has 2 delays"), ([1, -1], "negative")])
def test_with_tau_refuses(tau, cause):
    with pytest.raises(ValueError, match=cause):
        two_delays().with_tau(tau)


def test_the_grid_of_a_range_holds_its_corners():
    ranges = checked_range([(0.5, 1.5), None], realize(two_delays()))
    assert ranges.grid(3).tolist() == [[0.5, 0.3], [1.0, 0.3], [1.5, 0.3]]
    assert ranges.pairs == [(0.5, 1.5), None]


@pytest.mark.parametrize(
    ("tau_range", "cause"),
    [
        ((0.5, 1.5), "has 1 ranges, but the model has 2 delays"),
        ([], "has 0 ranges"),
        ([(1.5, 0.5), None], "empty"),
        ([(-1, 1), None], "negative"),
        ([(1, 2, 3), None], "must be .low, high."),
        ([(1, np.inf), None], "tau_range"),
        (0.2, "must be .low, high."),
    ],
)
def test_a_bad_range_is_refused(tau_range, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        checked_range(tau_range, realize(two_delays()))


def is_stable_over(G, tau_range):
    return stable_over(realize(G), checked_range(tau_range, realize(G)))


def test_stability_over_a_range_agrees_with_the_published_window():
    G = 1 / (s**2 - 0.1 * s + 2 - mor.exp(-s))  # stable for 0.1001683 < tau < 1.7178582
    assert is_stable_over(G, (0.1002, 1.7178))
    assert not any(is_stable_over(G, ends) for ends in [(0.1001, 1), (1, 1.7179), (2, 3)])


def test_an_unstable_window_between_stable_ends_is_found():
    G = mor.feedback(ct.tf([1.001e-3, 0], [1, 1e-3, 5.1**2]), mor.exp(-s), sign=1)
    assert [mor.is_stable(G.with_tau(tau)) for tau in (0.9, 1, 1.232, 1.5)] == [1, 1, 0, 1]
    assert not is_stable_over(G, (0.9, 1.5))
    assert is_stable_over(G, (0.9, 1.2))


def test_stability_over_two_ranges_and_over_whole_samples():
    G = mor.delay_ss(0, [-1, -1], 1, 1, 0, [0.5, 0.6])  # with equal delays, up to pi / 4
    assert is_stable_over(G, [(0, 0.78), (0, 0.78)])
    assert not is_stable_over(G, [(0, 0.79), (0, 0.79)])
    G = mor.delay_ss(1, -0.3, 1, 1, 0, 2, dt=1)  # for 0.3 < 2 cos(d pi / (2 d + 1))
    assert (is_stable_over(G, (0, 4)), is_stable_over(G, (0, 5))) == (True, False)
