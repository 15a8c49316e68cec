"""`info.error` and `info.lower_bound` of every method, and the advice that `balred` gives."""

import pickle
from functools import partial

import control as ct
import numpy as np
import pytest
from support import adjusting, evaluated, gains, lordejani, random_plain, swept_peak

import control_mor_ext as mor

PLAIN, E = random_plain(3, 7), mor.examples


@pytest.mark.parametrize(
    ("reduce", "G", "band"),
    [
        (mor.balred, PLAIN, None),
        (mor.balred, mor.with_delay(PLAIN, 0.4), None),
        (mor.balred, E.du_ding(), None),
        (mor.balred, E.rod(50), None),
        (mor.unstable_balred, E.yang(), None),
        (mor.coprime_balred, E.yoo(), None),
        (partial(mor.lowfreq_balred, epsilon=0.1), E.du_ding(), None),
        (mor.krylov_reduce, E.gao(), None),
        (mor.h2_reduce, PLAIN, None),
        (partial(mor.interp_reduce, band=(0.1, 1)), PLAIN, (0.1, 1)),
    ],
)
def test_the_error_is_the_peak_of_a_sweep(reduce, G, band):
    Gr, info = reduce(G, 3, return_info=True)
    assert "error:" not in str(info)
    info = pickle.loads(pickle.dumps(info))
    assert info.error == pytest.approx(swept_peak(G, Gr, band=band, count=2000), rel=0.01)
    assert f"error: {info.error:.4g}" in str(info)
    assert (info.lower_bound or 0) <= info.error


def test_the_error_at_a_root_that_lies_next_to_the_axis():
    G = mor.delay_ss(0, -1, 1, 1, 0, 1.5707) * ct.tf(1e-3, [1, 1]) + ct.tf(1, [1, 3, 2])
    Gr, info = mor.interp_reduce(G, 2, return_info=True)
    omega = np.append(np.linspace(0, 30, 3000), np.linspace(0.999, 1.001, 4000))
    error = gains(evaluated(G, omega) - evaluated(Gr, omega)).max()
    assert info.error == pytest.approx(error, rel=0.01)


def test_the_error_of_a_large_model():
    G, omega = E.fractional_plate(26), np.append(0, np.geomspace(0.01, 1e6, 300))
    Gr, info = mor.krylov_reduce(G, 3, return_info=True)
    error = gains(evaluated(G, omega) - evaluated(Gr, omega)).max()
    assert info.error == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(
    "reduce", [mor.balred, mor.h2_reduce, mor.interp_reduce, mor.krylov_reduce]
)
def test_the_lower_bound_is_the_next_singular_value(reduce):
    with adjusting():
        info = reduce(PLAIN, 4, return_info=True)[1]
    assert info.lower_bound == pytest.approx(ct.hsvd(PLAIN)[4])


def test_no_lower_bound_is_claimed_for_delays_or_fractional_orders():
    for G in (E.du_ding(), E.gao()):
        assert mor.balred(G, 2, return_info=True)[1].lower_bound is None


def test_a_moved_integrator_has_an_infinite_error():
    assert mor.coprime_balred(ct.tf(1, [1, 3, 2, 0]), 2, return_info=True)[1].error == np.inf


def test_later_changes_of_the_models_do_not_change_the_error():
    G = random_plain(3, 7)
    Gr, info = mor.balred(G, 3, return_info=True)
    expected = ct.linfnorm(G - Gr)[0]
    G.C *= 2
    Gr.B *= 3
    assert info.error == pytest.approx(expected, rel=1e-3)


def test_balred_names_hinf_reduce_where_its_guarantee_costs_too_much():
    with pytest.warns(mor.ReductionWarning, match="exceeds the model's peak gain.*use hinf_reduce"):
        Gr, info = mor.balred(lordejani(), 2, return_info=True)
    assert swept_peak(lordejani(), Gr) <= info.bound == pytest.approx(72, rel=0.05)
