import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import evaluated, gains

import control_mor_ext as mor


def lines(plot, row=0):
    return {line.get_label().strip(): line.get_data() for line in plot.lines[row, 0]}


def test_hsv_plot_shows_values_bounds_and_kept_modes():
    G = ct.tf(1, np.poly([1, 0, -1, -2, -5]))
    plot = mor.hsv_plot(G, title="Plant")
    drawn = lines(plot)
    assert isinstance(plot, ct.ControlPlot)
    assert plot.axes[0, 0].get_title() == "Plant"
    assert_allclose(drawn["must be kept"][0], [1, 2])
    assert_allclose(drawn["singular values"], [[3, 4, 5], mor.hsvd(G)[2:]])
    for order, bound in zip(*drawn["bound on the peak error"], strict=True):
        assert (
            ct.linfnorm(ct.minreal(G - ct.tf(mor.balred(G, order)), 1e-6, False))[0]
            <= bound * 1.001
        )


def test_hsv_plot_names_what_it_bounds():
    _, axes = plt.subplots()
    plot = mor.hsv_plot([mor.examples.yoo(), mor.examples.plate(30)], ax=axes, label=["a", "b"])
    assert plot.axes[0, 0] is axes
    assert {
        "a: bound on the coprime factor error",
        "b: approximate singular values (no bound)",
    } < set(lines(plot))


def test_error_plot_draws_the_error_under_its_bound():
    G = mor.examples.du_ding()
    Gr, info = mor.balred(G, 2, return_info=True)
    drawn = lines(mor.error_plot(G, Gr, info, label="small"), 1)
    omega, error = drawn["small"]
    assert_allclose(error, gains(evaluated(G, omega) - evaluated(Gr, omega)))
    assert_allclose(drawn["its peak bound"][1], info.bound)
    assert omega[-1] == np.pi


@pytest.mark.parametrize(
    ("G", "reduce", "expected"),
    [
        (
            mor.examples.du_ding(),
            lambda *a, **k: mor.lowfreq_balred(*a, epsilon=1, **k),
            "zero frequency only",
        ),
        (mor.examples.yoo(), mor.coprime_balred, "bound on the coprime factor error"),
        (mor.examples.gao(), mor.krylov_reduce, "pointwise bound"),
        (mor.examples.plate(30), mor.balred, "estimated peak"),
    ],
)
def test_other_bounds_are_never_drawn_as_peak_bounds(G, reduce, expected):
    labels = " ".join(lines(mor.error_plot(G, *reduce(G, [3], return_info=True)), 1))
    assert expected in labels
    assert "peak bound" not in labels


def test_bad_arguments():
    G = mor.examples.du_ding()
    with pytest.raises(ValueError, match="info has 2"):
        mor.error_plot(G, G, [None, None])
    with pytest.raises(ValueError, match="timebase"):
        mor.error_plot(G, mor.examples.yoo())
    with pytest.raises(ValueError, match="ax must be 2"):
        mor.error_plot(G, G, ax=plt.gca())


def test_both_plots_show_the_measured_error_and_the_lower_bound():
    G = ct.ss(ct.tf(1, [1, 1]) ** 5)
    Gr, info = mor.hinf_reduce(G, 2, return_info=True)
    error, least = ct.linfnorm(G - Gr)[0], ct.hsvd(G).real[2]
    drawn = lines(mor.error_plot(G, Gr, info), 1)
    assert_allclose(drawn[f"its peak, {error:.3g}"][1], error, rtol=1e-4)
    assert_allclose(drawn[f"lower bound, {least:.3g}"][1], least)
    drawn = lines(mor.hsv_plot(G, [info, mor.balred(G, 2, return_info=True)[1]]))
    assert_allclose(drawn["lower bound"], [range(5), ct.hsvd(G).real], rtol=1e-6)
    marks = [data for label, data in drawn.items() if label.startswith("error of")]
    expected = [[2, error], [2, ct.linfnorm(G - mor.balred(G, 2))[0]]]
    assert_allclose(np.squeeze(marks), expected, rtol=1e-4)


def test_a_weighted_bound_is_drawn_with_the_weighted_error():
    G, W = ct.tf(1, [1, 1]) ** 5, ct.tf([1, 10], [1, 0.1])
    Gr, info = mor.hinf_reduce(G, 2, output_weight=W, return_info=True)
    drawn = lines(mor.error_plot(G, Gr, info), 1)
    omega, error = drawn["weighted error"]
    assert_allclose(error, abs(W(1j * omega) * (G(1j * omega) - Gr(1j * omega))), rtol=1e-6)
    assert "its peak bound" not in drawn
    assert_allclose(drawn["bound on the weighted error"][1], info.bound)


def test_samples_are_drawn_at_their_own_frequencies():
    data = ct.frd(ct.tf(1, [1, 1]) ** 5, np.geomspace(0.01, 10, 40))
    Gr, info = mor.hinf_reduce(data, 2, return_info=True)
    omega, error = lines(mor.error_plot(data, Gr, info), 1)["order 2"]
    assert_allclose(omega, data.omega)
    assert error.max() == pytest.approx(info.error)


@pytest.mark.parametrize("draw", [mor.bode_plot, mor.nyquist_plot, mor.hsv_plot])
@pytest.mark.parametrize(("name", "typeset"), [("cost $ per $", False), ("$G_1$", True)])
def test_dollar_signs_in_a_name(draw, name, typeset):
    plot = draw(ct.ss(-1, 1, 1, 0, name=name))
    texts = [text for text in plot.figure.findobj(plt.Text) if name in text.get_text()]
    assert {text.get_parse_math() for text in texts} == {typeset}
