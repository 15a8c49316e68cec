"""All poles and zeros in a rectangle."""

import control as ct
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import lambertw

import control_mor_ext as mor
from control_mor_ext import exp, s


def within(roots, region):
    x, y = roots.real, roots.imag
    return roots[(x >= region[0]) & (x <= region[1]) & (y >= region[2]) & (y <= region[3])]


def assert_same(found, exact, tolerance=1e-9):
    assert len(found) == len(exact)
    assert np.abs(found[:, None] - exact).min(axis=0, initial=np.inf).max(initial=0) < tolerance


@given(st.floats(-3, 3).filter(lambda k: abs(k) > 0.05), st.floats(-300, 300), st.floats(1, 60))
@example(-1.0, 0.0, 1.0)
def test_the_branches_of_lamberts_function(gain, bottom, height):
    # An edge may lie on the real roots, but rounding cannot tell one that misses them by 1e-260.
    region = -6.1, 1.3, round(bottom, 3), round(bottom + height, 3)
    exact = within(lambertw(-gain, np.arange(-70, 70)), region)
    assert_same((1 / (s + gain * exp(-s))).poles(region=region), exact)
    assert_same(((s + gain * exp(-s)) / (s + 7) ** 2).zeros(region=region), exact)


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")  # in qpmr
def test_a_neutral_chain_in_the_right_half_plane():
    from qpmr import qpmr

    G = 1 / (s - 0.25 + (1 / 3 - 0.75 * s) * exp(-s) + 0.5 * s * exp(-2.05 * s))
    found = G.poles(region=(-1, 1, 1, 200))
    rows, delays = np.array([[-0.25, 1], [1 / 3, -0.75], [0, 0.5]]), np.array([0, 1, 2.05])
    exact = qpmr(rows, delays, region=(-1, 1, 1, 200))[0]
    assert_same(found, exact, 1e-5)
    assert found[0].real == pytest.approx(0.159, abs=1e-3)


def test_fractional_roots():
    """They are those of s^0.5 exp(s) = -2, so 2 s is a branch of W(8)."""
    region, exact = (-2, 1, 0, 40), lambertw(8, np.arange(-30, 30)) / 2
    exact = within(exact[np.abs(exact**0.5 + 2 * np.exp(-exact)) < 1e-9], region)
    assert len(exact) == 6
    assert_same((1 / (s**0.5 + 2 * exp(-s))).poles(region=region), exact)
    assert_same(((s**0.5 + 2 * exp(-s)) / (s + 1)).zeros(region=region), exact)


def test_roots_on_the_edge_and_repeated_ones_count():
    assert_allclose(
        (1 / (s * (s + exp(-s) / np.e))).poles(region=(-2, 0, 0, 1)), [0, -1, -1], 0, 1e-6
    )
    assert_same((1 / (s + exp(-s)) ** 3).poles(region=(-1, 0, 0, 2)), np.full(3, lambertw(-1)))


def test_discrete_poles():
    exact = within(np.roots([1, -0.5, 0, 0, 0, 0.3]), (0, 1, -1, 1))
    assert_same(mor.delay_ss(0.5, -0.3, 1, 1, 0, 4, dt=1).poles(region=(0, 1, -1, 1)), exact)


def test_the_map_shows_the_region():
    region = -4, 1, -30, 30
    plot = mor.pole_zero_plot([1 / (s + exp(-s)), ct.tf([1, 2], [1, 6, 5])], region)
    drawn = [[line.get_xydata() @ [1, 1j] for line in lines] for lines in plot.lines[:, 0]]
    assert_same(drawn[0][0], within(lambertw(-1, np.arange(-9, 9)), region))
    assert_allclose([drawn[1][0], plot.lines[1, 1][0].get_xdata()], [[-1], [-2]])
    assert (*plot.axes[0, 0].get_xlim(), *plot.axes[0, 0].get_ylim()) == region


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"region": (0, 0, 1, 2)}, "empty"),
        ({"region": (-1, 1, 2, 1)}, "empty"),
        ({"region": (-1, 1)}, "left, right, bottom, top"),
        ({"region": (-1, 1, 0, np.inf)}, "infinity"),
        ({"region": (-30, 0, 0, 1e9)}, "too many roots"),
        ({"region": (-1, 1, 0, 1), "right_of": 0}, "not both"),
    ],
)
def test_bad_regions(options, cause):
    with pytest.raises((ValueError, mor.StructureError), match=cause):
        (1 / (s + exp(-s))).poles(**options)
